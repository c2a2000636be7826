"""The asymptotic method of moments of the paper by Kouritzin and others."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import ModelError
from .._filters.branching import BranchingFilter
from .._filters.cloud import assimilate, random_streams
from .._filters.keep import default_keep
from .._filters.method import Method
from .._filters.outcome import Outcome
from .._jackknife.subsets import jackknife_cov
from .._model.arguments import check_choice, check_count
from .._model.problem import Problem, Settings
from .._model.resolver import Needs
from .._model.stepping import IMPOSSIBLE, series_label
from .._ops.batches import without
from .._results.estimates import Estimates
from .._results.result import NOT_IDENTIFIED, OK, TOO_SHORT, Result
from .moments import hermite, inverse_powers, solve_moments

_BLOCKS = 64
"""The most blocks of running sums. When all are full, they merge in pairs."""


class Family(NamedTuple):
    """The model, as the method sees it."""

    base: Tensor
    directions: Tensor
    inverse: Tensor
    """Maps the moments of the noise-free readings to those of the state."""
    variance: Tensor


def _refuse(reason: str) -> ModelError:
    return ModelError(f"AMM cannot serve this model: {reason}. PPEIM and Joint take any model.")


def _family(problem: Problem, method: str, degree: int) -> Family:
    """Check numerically that the model is a reflected diffusion with a polynomial drift."""
    system, coding, tape = problem.system, problem.coding, problem.system.tape
    if system.n != 1 or len(system.observed) != 1 or problem.settings.model.inputs:
        raise _refuse("it needs one state, one output and no inputs")
    if not coding or any(b.kind != "bounded" or b.low or b.high for b in coding):
        raise _refuse("it needs unknowns, with no constraints, that are coefficients of the drift")
    if any(len(v) > 1 for v in problem.values.values()) or any(
        "@t" in tape.reads(k) for k in tape.outputs
    ):
        raise _refuse("it must be the same at all times and for every series")
    drift = "transition" if system.kind == "transition" else "drift"
    fixed = [k for k in tape.outputs if k not in (drift, "flow", "initial_mean", "initial_cov")]
    if (
        "log_prob" in tape
        or system.noise_varies
        or system.gain_varies
        or not system.shaken
        or any(tape.reads(k) & coding.slices.keys() for k in fixed)
    ):
        raise _refuse(
            "its noise must be Gaussian, known and independent of the state, and only its drift "
            "may be unknown"
        )
    p = {k: v[0].detach().double() for k, v in problem.p.items()}

    def on(output: str, x: Tensor, psi: Tensor | None = None) -> Tensor:
        values = p if psi is None else p | coding.decode(psi)
        return torch.func.vmap(lambda x: tape.run(output, values, x=x[None]).reshape(()))(x)

    grid = torch.linspace(0, 1, 65, dtype=torch.float64, device=problem.device)
    if (
        drift not in tape
        or "project" not in tape
        or not torch.allclose(on("project", torch.cat([-grid, grid, 2 - grid])), grid.repeat(3))
    ):
        raise _refuse(
            "it needs a `drift` or `transition`, and a `project` that reflects into [0, 1]"
        )
    steps = on("observe", grid).diff()
    if not ((steps > 0).all() or (steps < 0).all()):
        raise _refuse("`observe` must rise or fall throughout [0, 1]")
    noise = system.gain(p, grid[0], grid[32:33], None).square().sum()
    test = torch.arange(coding.size, device=grid.device).add(1.3).cos().double()
    points = torch.cat([test[None] * 0, torch.diag(torch.ones_like(test)), test[None]])
    ratios = (
        torch.stack(
            [on(drift, grid, psi) - (grid if drift == "transition" else 0) for psi in points]
        )
        / noise
    )
    ratios[1:] -= ratios[0].clone()
    slack = 1e-8 * ratios.abs().max()
    if (ratios[-1] - test @ ratios[1:-1]).abs().max() > slack:
        raise _refuse("its drift is not linear in the unknowns")
    for width in range(1, 10):
        powers = torch.vander(grid, width, increasing=True)
        fitted = torch.linalg.lstsq(powers, ratios[:-1].T).solution
        if (powers @ fitted - ratios[:-1].T).abs().max() <= slack:
            break
    else:
        raise _refuse("its drift is not a polynomial of degree 8 or less")
    inverse = inverse_powers(
        lambda x: on("observe", torch.from_numpy(x).to(grid)).cpu().numpy(),
        coding.size + width,
        method,
        degree,
    )
    variance = system.noise(p, grid[0], grid[32:33], None).square().sum()
    return Family(fitted[:, 0], fitted[:, 1:].T, torch.from_numpy(inverse).to(grid), variance)


class _Scheduled:
    """The paper's combined loop: the particles move under the latest estimate, then branch."""

    def __init__(self, run: Any, problem: Problem, psi: Tensor) -> None:
        self.run, self.mover, self.start, self.finish = run, run.mover, run.start, run.finish
        self.values = problem.coding.decode(psi.transpose(0, 1))

    def step(self, carry: Tensors, row: int, values: Tensors) -> tuple[Tensors, Tensors]:
        return self.run.step(carry, row, {k: v[row] for k, v in self.values.items()})


@dataclass(eq=False, repr=False)
class AMM(Method, Settings):
    """The drift of a diffusion on [0, 1] from the long-run moments of its noisy readings.

    The drift must be a polynomial that is linear in the unknowns. Standard errors come from a
    jackknife over blocks of time. The states are filtered only if they are asked for, by `keep=`
    or by reading them from the result, since that takes far longer than the estimate.
    """

    particles: int = 200
    """The population of the branching filter."""
    _: KW_ONLY
    inverse: str = "auto"
    """How to invert `observe`: `"chebyshev"`, `"bernstein"`, or exactly if it is possible."""
    degree: int = 12
    """The degree of that approximation."""
    seed: int | None = None
    """Fixes the filter's random numbers."""

    _needs = Needs(unknowns=True, density=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("inverse", self.inverse, ("auto", "chebyshev", "bernstein"))
        check_count("degree", self.degree, 1)
        self._likelihood()

    def _likelihood(self) -> BranchingFilter:
        return BranchingFilter(particles=self.particles, seed=self.seed, **self._options())

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        # A short record, or a piece of a stream, is filtered at once.
        short = problem.rows.times.shape[1] <= 10_000 and (
            problem.carry is None or "state" in problem.carry
        )
        return (
            default_keep(problem, ("mean", "std", "step_log_likelihood", "param_history"))
            if short
            else frozenset()
        )

    def _accumulate(
        self, family: Family, y: Tensor, carry: Tensors, trace: bool
    ) -> tuple[Tensors, Tensor | None]:
        """Add to the blocks' sums. With `trace`, also give the running moments after each row."""
        width = family.inverse.shape[0]
        sums = carry.get("#sums", y.new_zeros(len(y), _BLOCKS, width))
        rows = int(carry["#rows"][0]) if carry else 0
        traces = []
        for part in y.split(max(2**18 // len(y), 1), 1):
            terms = (
                hermite(part, family.variance, family.inverse.shape[1] - 1) @ family.inverse.T
            ).masked_fill(part.isnan()[..., None], 0.0)
            traces += [sums.sum(1, keepdim=True) + terms.cumsum(1)] * trace
            length = _block_length(rows + part.shape[1])
            for _ in range(length.bit_length() - _block_length(rows).bit_length()):
                sums = torch.nn.functional.pad(
                    sums[:, ::2] + sums[:, 1::2], (0, 0, 0, _BLOCKS // 2)
                )
            sums = sums.index_add(
                1, (rows + torch.arange(part.shape[1], device=y.device)) // length, terms
            )
            rows += part.shape[1]
        return {"#sums": sums, "#rows": torch.full((len(y),), rows, device=y.device)}, torch.cat(
            traces, 1
        ) if trace else None

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        family = _family(problem, self.inverse, self.degree)
        carry = problem.carry or {}
        coding = problem.coding
        y = problem.rows.xs["y"][..., 0].double().expand(problem.count, -1)
        own, trace = self._accumulate(family, y, carry, bool(keep))

        def estimate(sums: Tensor) -> Tensor:
            return solve_moments(sums / sums[..., :1], family.base, family.directions)

        sums = own["#sums"]
        total, filled = sums.sum(1), sums[..., 0] > 0.5
        center = estimate(total)
        cov = jackknife_cov(
            estimate(total[:, None] - sums), (filled.sum(1) - 1).to(y.dtype), filled
        )
        short = (total[:, 0] < 10 * coding.size) | ~(center.sum(1) + cov.sum((1, 2))).isfinite()
        if short.all() and not carry and not problem.patient:
            raise ValueError(
                "`y` has too few points: AMM needs many thousands, and at least "
                f"{10 * coding.size}. Use PPEIM on short records."
            )
        guess, scale = (
            torch.cat([get(v) for v in problem.free.values()]).to(center)
            for get in (lambda v: v.center, lambda v: v.scale)
        )
        vague = (
            cov.diagonal(dim1=1, dim2=2).sqrt()
            > torch.maximum(scale, center.abs().amax(1, keepdim=True) / 2)
        ).any(1)
        # If neighbouring blocks are alike, the signal has not forgotten its past within one.
        means = torch.where(filled, sums[..., 1] / sums[..., 0] - total[:, 1:2] / total[:, :1], 0.0)
        slow = (means[:, 1:] * means[:, :-1]).sum(1) > 0.45 * means.square().sum(1)
        status = torch.where(short, TOO_SHORT, torch.where(vague | slow, NOT_IDENTIFIED, OK))
        if keep:
            assert trace is not None
            running = estimate(trace)
            # Early estimates are wild, and the particles need a drift that they can follow.
            steering = torch.where(
                (running.isfinite() & ((running - guess).abs() < 10 * scale)).all(2, keepdim=True),
                running,
                guess,
            ).to(self.dtype)
            outcome = self._filter(problem, keep, steering)
            outcome.history |= {"param_history": running} if "param_history" in keep else {}
        else:
            outcome = Outcome(
                {}, {}, torch.full_like(total[:, 0], torch.nan), y.new_zeros(len(y), 3), "torch"
            )
            outcome.notes.append(
                "The states were not filtered, so there is no likelihood. Ask for them with keep=."
            )
        if (doubtful := (status == NOT_IDENTIFIED).nonzero()).numel() and not problem.patient:
            outcome.cautions.append(
                f"The data of {series_label(int(doubtful[0]), problem.batch)} cannot support the "
                "answer: the record is too short to show the long-run law, or too noisy for its "
                "high moments. Use a longer record, or PPEIM."
            )
        outcome.carry |= own
        return replace(outcome, estimates=Estimates({}, coding, center, cov), status=status)

    def _filter(self, problem: Problem, keep: frozenset[str], steering: Tensor) -> Outcome:
        method = self._likelihood()
        carry = without("#", problem.carry)
        keys = carry["keys"] if carry else random_streams(replace(problem, carry=None), self.seed)
        fixed = replace(
            method._shape(problem.fixing(problem.coding.decode(steering[:, 0]))),
            carry=carry or None,
        )
        return assimilate(
            fixed,
            _Scheduled(method._assimilation(fixed, keep, keys), problem, steering),
            keep,
            IMPOSSIBLE,
        )

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        return self._likelihood()._smooth(
            problem.fixing(problem.coding.decode(result._estimates.center)), result, levels
        )

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        return self._likelihood()._paths(
            problem.fixing(problem.coding.decode(result._estimates.center)), result, count, seed
        )


def _block_length(rows: int) -> int:
    return 1 << (max(rows - 1, 0) // _BLOCKS).bit_length()
