"""The particle prediction error identification method of the paper by Kouritzin and others."""

from __future__ import annotations

import functools
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import ModelError
from .._filters.branching import Branching, BranchingFilter
from .._filters.method import Method
from .._filters.outcome import Outcome
from .._model.advance import Probe, Span
from .._model.arguments import by_name, check_choice, check_number
from .._model.coding import Coding
from .._model.problem import Problem
from .._model.resolver import Needs
from .._model.sampled import Sampled
from .._model.stepping import series_label
from .._model.system import System
from .._model.unknowns import as_tensor, names_of
from .._ops.derivatives import push_forward
from .._ops.factors import scaled_inverse
from .._ops.gaussian import wrap
from .._results.estimates import Estimates
from .._results.result import NOT_CONVERGED, OK

_EXPLODED = 1e3
"""How far the sensitivities may outgrow those of the first rows."""


@dataclass(frozen=True)
class Sensitive:
    """A particle with its derivative in the coordinates `p["@psi"]`, at fixed noise."""

    system: System
    keep: tuple[str, ...]
    coding: Coding

    def _values(self, psi: Tensor, p: Tensors) -> Tensors:
        return p | self.coding.decode(psi)

    def _push(self, fn: Any, belief: Tensors, p: Tensors) -> tuple[Any, Any]:
        psi = p["@psi"]
        directions = (belief["d_state"], torch.eye(len(psi), dtype=psi.dtype, device=psi.device))
        return push_forward(
            lambda x, psi: fn(x, self._values(psi, p)), (belief["state"], psi), directions
        )

    def start(self, p: Tensors) -> Tensors:
        zero = p["@psi"].new_zeros(self.coding.size, self.system.n)
        x, slope = self._push(
            lambda _, values: Sampled(self.system).start(values)["state"],
            {"state": zero[0], "d_state": zero},
            p,
        )
        return {"state": x, "d_state": slope}

    def predict(self, belief: Tensors, span: Span, p: Tensors) -> Tensors:
        x, slope = self._push(
            lambda x, values: Sampled(self.system).predict({"state": x}, span, values)["state"],
            belief,
            p,
        )
        return {"state": x, "d_state": slope}

    def probe(self, belief: Tensors, p: Tensors) -> tuple[Probe, Tensors]:
        return Probe(belief["state"], None), self._values(p["@psi"], p)

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        after, outputs, code = Sampled(self.system, self.keep).update(
            belief, row, self._values(p["@psi"], p)
        )
        seen, response = self._push(
            lambda x, values: self.system.observe(values, row["when"][1], x, row.get("input")),
            belief,
            p,
        )
        noise = self.system.noise(
            self._values(p["@psi"], p), row["when"][1], belief["state"], row.get("input")
        )
        # One table, so that one weighted mean gives the prediction, its noise and its gradient.
        table = torch.cat(
            [seen[None], (noise**2 if noise.dim() == 1 else noise.square().sum(1))[None], response]
        )
        outputs["table"] = torch.where(table.sum().abs() < torch.inf, table, 0.0)
        return after | {"d_state": after["d_state"] * p["@memory"]}, outputs, code


class _Run(Branching):
    def __init__(self, method: PPEIM, problem: Problem, keep: frozenset[str], keys: Tensor) -> None:
        free, like = problem.free, problem.p["@constants"]
        self.options, self.coding = method, problem.coding
        self.guess, self.scale = (
            torch.cat([get(v) for v in free.values()]).to(like).expand(problem.count, -1)
            for get in (lambda v: v.center, lambda v: v.scale)
        )
        self.low, self.high = method._box(problem)
        p = problem.p | {"@psi": self.guess, "@memory": like.new_full((1,), method.memory)}
        super().__init__(
            method,
            replace(problem, p=p),
            keep,
            keys,
            functools.partial(Sensitive, coding=self.coding),
        )

    def start(self) -> Tensors:
        zeros = self.guess.new_zeros(len(self.guess))
        square = self.guess.new_zeros(*self.guess.shape, self.coding.size)
        first = (
            square
            if self.options.information is None
            else square + self.options.information * torch.diag_embed(torch.ones_like(self.guess))
        )
        tallies = dict.fromkeys(("count", "resets", "usual", "worst"), zeros)
        return (
            super().start()
            | tallies
            | {"psi": self.guess, "average": self.guess, "matrix": first, "scores": square}
        )

    def step(self, carry: Tensors, row: int, values: Tensors) -> tuple[Tensors, Tensors]:
        """(17) to (19), and then the filter's own step."""
        method, psi = self.options, carry["psi"]
        moved = self.mover({k: carry[k] for k in ("state", "d_state")}, row, {"@psi": psi})
        y = self.mover.stepper.xs["y"][row]
        table = (carry["log_weights"].softmax(1)[:, None] @ moved["table"].flatten(2)).view(
            len(psi), -1, y.shape[1]
        )
        present = ~y.isnan()
        weight = present * (table[:, 1].rsqrt().nan_to_num(0.0, 0.0) if method.weighted else 1.0)
        phi = table[:, 2:] * weight[:, None]
        score = (
            phi
            @ (wrap(y.nan_to_num() - table[:, 0], self.problem.system.output_angles) * weight)[
                ..., None
            ]
        )
        seen = present.any(1).to(psi.dtype)
        count = carry["count"] + seen
        gain = (seen * (count + method.delay).clamp(min=1) ** -method.exponent)[:, None, None]
        outer = phi @ phi.mT
        matrix = torch.lerp(carry["matrix"], outer, gain)
        scores = torch.lerp(carry["scores"], score * score.mT, gain)
        direction = score
        if method.gauss_newton:
            # With no first matrix given, a fading ridge of the present one's size stands in.
            diagonal = matrix.diagonal(dim1=1, dim2=2)
            ridge = (
                1e-9
                if method.information is not None
                else 1e-9 + (method.delay / count.clamp(min=1)[:, None]) ** 2
            )
            direction = torch.linalg.solve_ex(
                matrix + torch.diag_embed(ridge * diagonal + (diagonal == 0)), score
            ).result
        step = (method.gain * gain * direction)[..., 0].nan_to_num(0.0, 0.0, 0.0)
        proposal = psi + (
            step / (2 * step.abs() / self.scale).amax(1, keepdim=True).clamp(min=1)
            if method.box is None
            else step
        )
        inside = proposal.clamp(self.low, self.high)
        left = (inside != proposal).any(1)
        psi = (
            torch.where(left[:, None], self.guess, proposal)
            if method.boundary == "reset"
            else inside
        )
        size = outer.diagonal(dim1=1, dim2=2).sum(1).nan_to_num(torch.inf)
        own = {
            "psi": psi,
            "matrix": matrix,
            "scores": scores,
            "count": count,
            "resets": carry["resets"] + left,
            "average": torch.lerp(carry["average"], psi, (2 * seen / (count + 1))[:, None]),
            "usual": torch.where(count <= 10, torch.maximum(carry["usual"], size), carry["usual"]),
            "worst": torch.maximum(carry["worst"], size),
        }
        after, record = self.weigh(carry, moved, row)
        if "param_history" in self.keep:
            record["param_history"] = own["average" if method.averaging else "psi"]
        return after | own, record

    def finish(self, outcome: Outcome) -> None:
        super().finish(outcome)
        carry, method = outcome.carry, self.options
        # The prediction-error method's sandwich; a gain that falls slower than 1 / n adds to it.
        inverse, count = scaled_inverse(carry["matrix"]), carry["count"].clamp(min=1)
        share = (
            1 / count
            if method.averaging or method.exponent == 1
            else method.gain * (count + method.delay) ** -method.exponent / 2
        )
        cov = inverse @ carry["scores"] @ inverse * share[:, None, None]
        outcome.estimates = Estimates(
            {}, self.coding, carry["average" if method.averaging else "psi"], cov
        )
        exploded = (
            (carry["worst"] > _EXPLODED**2 * carry["usual"])
            & (carry["usual"] > 0)
            & (method.memory > 0)
        )
        outcome.status = torch.where(exploded, NOT_CONVERGED, OK)
        outcome.details["left_box"] = carry["resets"].long()
        if exploded.any():
            outcome.cautions.append(
                "The sensitivities of "
                f"{series_label(int(exploded.nonzero()[0]), self.problem.batch)} exploded, since "
                "the model does not contract, so the estimates are not to be trusted. Lower "
                f"`memory` from {method.memory:g}; 0 is always stable."
            )


@dataclass(eq=False, repr=False)
class PPEIM(BranchingFilter):
    """Online estimates from prediction errors, with a branching filter for the states.

    Autograd carries each particle's sensitivity to the unknowns through the transition, the noise
    and `project`. An unknown that does not move the predicted mean, such as R, cannot be learned.
    """

    particles: int = 100
    """The target population."""
    _: KW_ONLY
    memory: float = 0.5
    """The share of a sensitivity that is carried to the next row: 1 is the paper's recursion."""
    gauss_newton: bool = True
    """Scale the step by the inverse of the matrix (18), and not by the identity."""
    information: float | None = None
    """That matrix's first value, times the identity. The default takes its size from the data."""
    weighted: bool = True
    """Divide each prediction error by the standard deviation of its noise. The paper does not."""
    gain: float = 1.0
    """Row m moves the estimate by `gain / (m + delay) ** exponent` of a full step."""
    delay: float = 20.0
    """See `gain`."""
    exponent: float = 1.0
    """See `gain`."""
    averaging: bool = False
    """Report the Polyak average of the estimates, weighted towards the later ones."""
    box: Any = None
    """`(low, high)` for all the unknowns, or a dictionary of such pairs by name."""
    boundary: str = "project"
    """An estimate that leaves the box goes to its edge, or with `"reset"` to its first guess."""

    _needs = Needs(unknowns=True, density=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("memory", self.memory, 0, 1, closed=True)
        check_number("gain", self.gain, 0, closed=True)
        check_number("delay", self.delay, 0, closed=True)
        check_number("exponent", self.exponent, 0, 1)
        check_choice("boundary", self.boundary, ("project", "reset"))

    def _likelihood(self) -> Method:
        return BranchingFilter(**self._options(BranchingFilter))

    def _shape(self, problem: Problem) -> Problem:
        tape = problem.system.tape
        if not problem.free:
            raise ValueError(
                "There is no unknown to estimate. Declare some as PyroParam or PyroSample, or "
                "use BranchingFilter."
            )
        if "observe" not in tape:
            raise ModelError(
                "PPEIM predicts the observations' mean, and `observation_dist` has none. Use "
                "Joint(BranchingFilter(...))."
            )
        moving = {
            name
            for k in tape.outputs
            if k not in ("observation_cov", "observation_factor", "log_prob", "joint_log_prob")
            for name in tape.reads(k)
        }
        if idle := [name for name in problem.free if name not in moving]:
            raise ModelError(
                f"{names_of(idle)} cannot move the predicted mean, so PPEIM cannot learn it. Fix "
                "it with params=, or use MaximumLikelihood."
            )
        return replace(super()._shape(problem), system=problem.system.integrated())

    def _box(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The box in unconstrained coordinates."""
        given = by_name("box", self.box, problem.free)
        sides = []
        for name, free in problem.free.items():
            ends = torch.tensor([[-torch.inf], [torch.inf]], device=problem.device).expand(
                2, free.block.size
            )
            if name in given:
                coded = torch.stack(
                    [
                        free.block.encode(as_tensor(v, problem.device).expand(free.block.shape))
                        for v in given[name]
                    ]
                )
                ends = torch.where(coded.isnan(), ends, coded).sort(0).values
                if ((free.center.to(ends) < ends[0]) | (free.center.to(ends) > ends[1])).any():
                    raise ValueError(
                        f"The first guess of `{name}` lies outside `box`. Move one of them."
                    )
            sides.append(ends.to(self.dtype))
        low, high = torch.cat(sides, 1)
        return low, high

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> Any:
        return _Run(self, problem, keep, keys)

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        return super()._solve(problem, keep)
