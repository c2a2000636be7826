"""The method itself: its options, the verdict on each series, and the hand-over."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._arguments import Names, check_count, check_names, check_number, listed
from ..._driver.keep import check_members, kept_history
from ..._driver.method import Method
from ..._driver.outcome import Outcome
from ..._driver.problem import Problem
from ..._driver.settings import Settings
from ..._filters.kalman import EKF, GaussianFilter
from ..._fitting.derivatives import DifferentiatedFilter
from ..._fitting.fitted import initial_cov
from ..._fitting.handover import Handover, Successor, hand_over, in_stages, not_yet, own_rows
from ..._fitting.identifiability import guessed_noise_notes, require_unknowns, unidentified_cautions
from ..._fitting.objective import for_fitting
from ..._fitting.optima import described
from ..._fitting.profiles import profile
from ..._fitting.readings import Tally, tally
from ..._fitting.smoothing import Smoothing
from ..._fitting.starts import with_offset
from ..._fitting.surfaces import surface_of
from ..._fitting.whiteness import Watch, settled_rows
from ..._model.estimands import Estimands, placeholder
from ..._model.layout import Auxiliary, Block, ParameterLayout
from ..._model.values import Needs, correlated_names
from ..._ops.factors import diagonal, symmetric_factor
from ..._ops.nested import Tensors
from ..._results.estimates import Estimates
from ..._results.profile import Profile
from ..._results.record import Record
from ..._status import has_failed, lacks_data
from .bias import bias_notes, overstretched_cautions
from .members import GROUPS
from .online import Online
from .schedule import Progress, Schedule
from .verdict import judge


class JackknifeCarry(NamedTuple):
    progress: Progress
    readings: Tally
    cov: Tensor
    watch: Watch
    handover: Handover


@dataclass(eq=False, repr=False)
class JackknifeFilter(Method, Settings):
    """States, parameters and noise levels, online, from a model's equations and the data alone.

    Whatever the model leaves unknown or unset is estimated, for each series on its own. The first
    `burn_in` rows are fitted together, so their results use later data.
    """

    members: int = 200
    """The size of the jackknife ensemble."""
    _: KW_ONLY
    burn_in: int = 50
    """The number of observed rows in the first fit."""
    refit_until: int = 200
    """Refit on all the data each time they have grown by a quarter, up to this many rows.

    Refits go on to 25 times as many while a parameter is loose, Q may be zero, or an output or
    input is awaited.
    """
    fraction: float = 0.8
    """The share of the prediction errors that each member keeps."""
    drifting: Names = ()
    """Names of unknowns that follow a random walk, whose variance is estimated too."""
    forgetting: float | None = None
    """Weigh each earlier row by this factor for each later one; 0.98 remembers about 50 rows."""
    gate: float | None = None
    """Discount a reading this many standard deviations from its prediction; 4 suits outliers."""
    correlated: Names | bool = ()
    """Which of `"process_cov"` and `"observation_cov"` get cross terms; True for both."""
    inner: type[GaussianFilter] | GaussianFilter = EKF
    """The filter that makes the predictions: `EKF`, `UKF` or `CKF`."""
    handover: Successor = None
    """A filter, or its class, that takes over with frozen estimates once they have settled."""
    seed: int = 0
    """Picks the members' subsets and the starts, which are the same for every series."""
    starts: int = 1
    """The guess, and points scattered about it, for each refit. `modes` holds the optima.

    A doubtful fit gets five in any case.
    """

    _command = "jackknife"
    _resumed_with = ("burn_in", "refit_until", "forgetting", "gate", "drifting")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("burn_in", self.burn_in, 5)
        check_count("refit_until", self.refit_until, 0)
        check_count("members", self.members, 2)
        check_count("starts", self.starts, 1)
        check_number("fraction", self.fraction, 0, 0.99)
        self.seed = self.seed or 0
        if self.forgetting is not None:
            check_number("forgetting", self.forgetting, 0.5, 1)
        self.drifting = listed(self.drifting)
        if self.drifting and self.handover is not None:
            raise ValueError(
                "`handover` freezes the estimates, so it cannot go with `drifting`. Drop one "
                "of them."
            )
        self._needs = Needs(unknowns=True, unset=True, correlated=correlated_names(self.correlated))
        self._likelihood()

    def _likelihood(self) -> GaussianFilter:
        made = self.inner(self.model) if isinstance(self.inner, type) else self.inner
        if not isinstance(made, GaussianFilter):
            raise TypeError(f"`inner` must be pj.EKF, pj.UKF or pj.CKF, not {self.inner!r}.")
        return replace(made, gate=self.gate, **self._options())

    def _prepare(self, problem: Problem) -> Problem:
        check_members(self.members, GROUPS)
        problem = for_fitting(self._likelihood()._prepare(problem))
        return replace(problem, system=problem.system.integrated())

    def _arrange(self, problem: Problem) -> tuple[Estimands, DifferentiatedFilter]:
        estimands, system = with_offset(problem), problem.system
        if drifting := listed(self.drifting):
            check_names("drifting", drifting, [k for k, v in estimands.items() if not v.unset])
            tracked = ParameterLayout(estimands[name].block for name in drifting)
            size, system = tracked.size, system.tracking(tracked, tuple(range(tracked.size)))
            entries = tuple(None if i == j else 0.0 for i in range(size) for j in range(size))
            estimands[Auxiliary.WALK] = placeholder(
                Block(Auxiliary.WALK, (size, size), "noise", entries)
            )
        return estimands, DifferentiatedFilter(self._likelihood()._step(system), estimands.layout)

    def _wanted(self, keep: frozenset[str]) -> frozenset[str]:
        """The step's names for the history to keep, and for what the checks need."""
        aliases = {"cov": ("factor",), "param_history": ("param_history", "param_std")}
        wanted = {name for k in keep for name in aliases.get(k, (k,))}
        if self.handover is not None:
            wanted = wanted - {"std"} | {"mean", "factor", "param_history", "param_factor"}
        return frozenset(wanted | {"innovations", "step_log_likelihood"})

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        return in_stages(problem, lambda part: self._stage(part, keep), self.handover)

    def _stage(self, whole: Problem, keep: frozenset[str]) -> Outcome:
        earlier = whole.carried(JackknifeCarry)
        problem = own_rows(whole, earlier.handover if earlier else None, self.handover)
        estimands, model = self._arrange(problem)
        needed, online = require_unknowns(problem, estimands), Online(model, self._wanted(keep))
        schedule = Schedule(self, problem, estimands, online, earlier.progress if earlier else None)
        progress = schedule.run()
        history, layout, now = schedule.history, model.layout, progress.carry.belief
        inverse, stretch = schedule.covariance(problem.everyone)
        bias = torch.zeros_like(stretch)
        if progress.bias is not None:
            bias = progress.bias.size(inverse, progress.seen) / diagonal(inverse).sqrt()
            bias = bias.nan_to_num() * estimands.parameters(bias)
        stretch = stretch.hypot(bias)
        cov = inverse * stretch[:, None] * stretch[..., None]
        _, center, factor = online.uncertain(now, symmetric_factor(cov))
        fixed = initial_cov(problem, layout, now.psi, cov)
        seen = tally(problem.each_rows().y, earlier.readings if earlier else None)
        status, weak = judge(schedule, progress, seen, inverse, needed)
        skew = None if progress.refit.skew is None else progress.refit.skew[:, : center.shape[1]]
        outcome = Outcome(
            history,
            None,
            history["step_log_likelihood"].sum(1),
            progress.carry.fault.only(~lacks_data(status)),
            schedule.engine,
            estimates=Estimates(fixed, layout.public, center, factor @ factor.mT, skew=skew),
            status=status,
            unidentified=weak[:, : center.shape[1]],
            revised=schedule.revised,
        )
        if progress.refit.optima is not None:
            optima = progress.refit.optima.led_by(now.psi)
            outcome.modes = described(layout, optima.theta, optima.cost, optima.new)
            weak = weak & ~optima.disputed  # those have a caution of their own
            if not problem.streaming:
                outcome.cautions += optima.cautions(~has_failed(status))
        if not problem.streaming:
            guessed = progress.refit.penalty.alone(now.information)[~has_failed(status)]
            outcome.notes += guessed_noise_notes(problem, layout, guessed) + bias_notes(bias)
            outcome.cautions += overstretched_cautions(progress.refit.overstretched)
        if schedule.restarted.any():
            outcome.notes.append(
                f"The filter lost {int(schedule.restarted.sum())} series and found them again. "
                "Their rows up to then were fitted together, so those results use later data."
            )
        if self.drifting:
            outcome.details["walk"] = diagonal(layout.decode(now.psi)[Auxiliary.WALK])
        if earlier is None:
            outcome.notes.append(
                f"The first {self.burn_in} readings were fitted together, so their results use "
                "later data."
            )
            if not problem.streaming:
                outcome.cautions += unidentified_cautions(problem, layout, weak, status)
        watch, handover = (earlier.watch, earlier.handover) if earlier else (None, not_yet(problem))
        number, errors = (
            schedule.number[:, schedule.offset :],
            (history["innovations"], history["leverage"]),
        )
        watch, passed = settled_rows(watch, *errors, number, self.burn_in, handover.step < 0)
        handover = hand_over(whole, outcome, handover, passed, self.handover, keep)
        carry = JackknifeCarry(progress, seen, cov, watch, handover)
        return replace(outcome, history=kept_history(history, keep), carry=carry)

    def _profile(self, problem: Problem, result: Record, names: Names, level: float) -> Profile:
        if self.drifting or self.forgetting:
            raise ValueError(
                "With `drifting` or `forgetting` there is no one likelihood to profile."
            )
        psi = result._carried(JackknifeCarry).progress.carry.belief.psi
        return profile(
            surface_of(problem, *self._arrange(problem), result, psi), result, names, level
        )

    def _smoothing(self, problem: Problem, result: Record) -> Smoothing:
        final, changing = result._carried(JackknifeCarry), bool(self.forgetting or self.drifting)
        psi, model = final.progress.carry.belief.psi, self._arrange(problem)[1]
        earlier = problem.carried(JackknifeCarry)
        then = earlier.progress.carry.belief[:2] if earlier else None
        return Smoothing(problem, model, psi, final.cov, changing, then)

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        return self._smoothing(problem, result).smooth()

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        return self._smoothing(problem, result).paths(count, seed)
