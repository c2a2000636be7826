"""The asymptotic method of moments of Kouritzin and others (2003), section 2.1."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._arguments import check_choice, check_count
from .._driver.algorithm import Algorithm
from .._driver.keep import default_keep
from .._driver.outcome import Outcome, no_fault
from .._driver.problem import Problem
from .._driver.settings import Settings
from .._filters.branching import BranchingFilter
from .._filters.mover import Ensemble
from .._filters.sampled import SampledCarry, assimilate
from .._filters.sweep import Sweeping
from .._fitting.identifiability import Curvature
from .._fitting.penalty import quadratic
from .._fitting.subsets import jackknife_cov
from .._fitting.verdict import Evidence
from .._model.values import Needs
from .._ops.batches import series_label
from .._ops.factors import diagonal, scaled_inverse
from .._ops.nested import Tensors
from .._results.posterior import Posterior
from .._results.record import Record
from .._status import Status
from .base import Estimator, Fit
from .family import Family, family_of
from .moments import hermite, solve_moments

_BLOCKS = 64
"""The most blocks of running sums. When all are full, they merge in pairs."""
_AT_ONCE = 2**18
"""Readings whose powers are taken together, which bounds the memory."""
_SHORT = 10_000
"""A record of up to so many rows is filtered at once, since that takes only seconds."""
_READINGS_EACH = 10
"""For each unknown. With fewer, the system (3) is hardly solvable."""
_ALIKE = 0.45
"""Neighbouring blocks that are more correlated show a signal that has not forgotten its past."""
_WILD = 10.0
"""Early estimates can be so many scales off, and particles need a drift that they can follow."""


class Moments(NamedTuple):
    sums: Tensor
    """Of unbiased powers of the state, from the zeroth, in blocks of time."""
    rows: Tensor
    filter: SampledCarry[Ensemble] | None = None


def _block_length(rows: int) -> int:
    return 1 << (max(rows - 1, 0) // _BLOCKS).bit_length()


def _estimate(family: Family, sums: Tensor) -> Tensor:
    return solve_moments(sums / sums[..., :1], family.base, family.directions)


def _accumulate(
    family: Family, y: Tensor, earlier: Moments | None, running: bool
) -> tuple[Moments, list[Tensor]]:
    """Add to the blocks' sums. If asked, also give the totals after each row, in pieces."""
    sums = earlier.sums if earlier else y.new_zeros(len(y), _BLOCKS, len(family.inverse))
    rows = int(earlier.rows[0]) if earlier else 0
    totals = []
    for part in y.split(max(_AT_ONCE // len(y), 1), 1):
        terms = hermite(part, family.variance, family.inverse.shape[1] - 1) @ family.inverse.T
        terms = terms.masked_fill(part.isnan()[..., None], 0.0)
        totals += [sums.sum(1, keepdim=True) + terms.cumsum(1)] if running else []
        length = _block_length(rows + part.shape[1])
        for _ in range(length.bit_length() - _block_length(rows).bit_length()):
            sums = torch.nn.functional.pad(sums[:, ::2] + sums[:, 1::2], (0, 0, 0, _BLOCKS // 2))
        sums = sums.index_add(
            1, (rows + torch.arange(part.shape[1], device=y.device)) // length, terms
        )
        rows += part.shape[1]
    return Moments(sums, torch.full((len(y),), rows, device=y.device)), totals


@dataclass(eq=False, repr=False)
class AMM(Estimator, Settings):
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

    _command = "amm"
    _online = True
    _remarks = frozenset[str]()
    _needs = Needs(unknowns=True, density=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("inverse", self.inverse, ("auto", "chebyshev", "bernstein"))
        check_count("degree", self.degree, 1)
        self._likelihood()

    def _likelihood(self) -> BranchingFilter:
        return BranchingFilter(particles=self.particles, seed=self.seed, **self._options())

    @property
    def _sampled(self) -> bool:
        return True

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        earlier = problem.carried(Moments)
        names = ("mean", "std", "step_log_likelihood", "param_history")
        filtered = problem.rows.length <= _SHORT and (earlier is None or earlier.filter is not None)
        return default_keep(problem, names if filtered else ())

    def _has_errors(self, keep: frozenset[str]) -> bool:
        return bool(keep)

    def _fit_moments(self, problem: Problem, family: Family, sums: Tensor) -> Fit:
        """Each member of the jackknife leaves out a block of time."""
        layout = problem.estimands.layout
        counts, firsts = sums.unbind(-1)[:2]
        filled = counts > 0.5
        center = _estimate(family, sums.sum(1))
        members = _estimate(family, sums.sum(1, keepdim=True) - sums)
        cov = jackknife_cov(members, (filled.sum(1) - 1).to(sums.dtype), filled)
        needed = _READINGS_EACH * layout.size
        short = (counts.sum(1) < needed) | ~(center.sum(1) + cov.sum((1, 2))).isfinite()
        if short.all() and problem.carry is None and not problem.streaming:
            raise ValueError(
                f"`y` has too few points: AMM needs many thousands, and at least {needed}. Use "
                "PPEIM on short records."
            )
        guess, scale = problem.estimands.guesses(center)
        size = torch.maximum(scale, center.abs().amax(1, keepdim=True) / 2).expand_as(center)
        means = (firsts / counts - (firsts.sum(1) / counts.sum(1))[:, None]).where(filled, 0.0)
        slow = (means[:, 1:] * means[:, :-1]).sum(1) > _ALIKE * means.square().sum(1)
        # This is stricter than the common rule, since these errors are themselves very rough.
        vague = slow[:, None] | (diagonal(cov).sqrt() > size)
        doubtful = (vague.any(1) & ~short).nonzero()
        cautions = []
        if len(doubtful) and not problem.streaming:
            cautions.append(
                f"The data of {series_label(int(doubtful[0]), problem.batch)} cannot support the "
                "answer: the record is too short to show the long-run law, or too noisy for its "
                "high moments. Use a longer record, or PPEIM."
            )
        curvature = Curvature(scaled_inverse(cov), quadratic(guess.expand_as(size), size), True)
        posterior = Posterior(layout, center, cov)
        return Fit(posterior, {Status.TOO_SHORT: short}, curvature, vague, cautions=cautions)

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        family = family_of(problem, self.inverse, self.degree)
        earlier = problem.carried(Moments)
        y = problem.each_rows().y[..., 0].double()
        moments, totals = _accumulate(family, y, earlier, bool(keep))
        fit = self._fit_moments(problem, family, moments.sums)
        if keep:
            running = _estimate(family, torch.cat(totals, 1))
            outcome = self._filter(problem, keep, running, earlier and earlier.filter)
            outcome.history |= {"param_history": running} if "param_history" in keep else {}
        else:
            note = (
                "The states were not filtered, so there is no likelihood. Ask for them with keep=."
            )
            outcome = Outcome(
                {}, None, y[:, 0] * torch.nan, no_fault(problem), "torch", notes=[note]
            )
        carry = moments._replace(filter=cast(SampledCarry | None, outcome.carry))
        return self._judged(problem, fit, replace(outcome, carry=carry), Evidence())

    def _filter(
        self, problem: Problem, keep: frozenset[str], running: Tensor, carry: SampledCarry | None
    ) -> Outcome:
        """The particles, steered by the `running` estimates `(series, T, p)`."""
        method = self._likelihood()
        guess, scale = problem.estimands.guesses(running)
        tame = ((running - guess).abs() < _WILD * scale).all(2, keepdim=True)
        steering = problem.estimands.layout.decode(running.where(tame, guess).to(self.dtype))
        fixed = method._prepare(problem.fixing({k: v[:, 0] for k, v in steering.items()}, carry))
        run = Sweeping(method, fixed, keep, method._keys(fixed))
        run.steering = steering
        return assimilate(fixed, run, keep, Status.IMPOSSIBLE)

    def _carry_kind(self, problem: Problem) -> Any:
        return Moments

    def _start(self, problem: Problem, posterior: Posterior) -> SampledCarry | None:
        return getattr(problem.carry, "filter", None)

    def _predictive(self, problem: Problem, result: Record) -> Tensors:
        return Algorithm._predictive(self, problem, result)
