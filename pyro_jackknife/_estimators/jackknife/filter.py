"""The method itself: its options, and the fit that a run of its schedule comes to."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._arguments import Names, check_count, check_names, check_number, listed
from ..._driver.algorithm import Algorithm, Live
from ..._driver.keep import check_members
from ..._driver.outcome import Outcome
from ..._driver.problem import Problem
from ..._driver.settings import Settings
from ..._filters.kalman import EKF, GaussianFilter
from ..._fitting.derivatives import Differentiated, DifferentiatedFilter
from ..._fitting.objective import for_fitting
from ..._fitting.readings import Tally, tally
from ..._fitting.starts import with_offset
from ..._fitting.verdict import Evidence, require_unknowns
from ..._fitting.walk import Surface
from ..._integrate.loop import Carry
from ..._model.estimands import Estimands, placeholder
from ..._model.layout import Auxiliary, Block, ParameterLayout
from ..._model.values import Needs, correlated_names
from ..._ops.nested import Tensors
from ..._results.posterior import Posterior
from ..._results.record import Record
from ..handover import HandingOver, Handover, Successor
from .members import GROUPS
from .online import Online, OnlineParameters
from .report import check_noise_levels, drift_scores, fit_of, remarks
from .schedule import Progress, Schedule
from .settling import Watch, settled_rows
from .tuning import Tuning
from .width import posterior_skew

_STEP_NAMES = {
    "cov": ("factor",),
    "param_history": ("param_history", "param_std"),
    "prior": ("prior_mean", "prior_factor"),
    "some_prior": ("prior_mean", "prior_factor"),
}
"""The online step's names for some of the history."""


class JackknifeCarry(NamedTuple):
    progress: Progress
    readings: Tally
    cov: Tensor
    watch: Watch
    handover: Handover


@dataclass(eq=False, repr=False)
class JackknifeFilter(HandingOver, Settings):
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
    """Which of `"process_cov"` and `"observation_cov"` get cross terms; True for both.

    By default they get them where the data ask for them. False keeps both diagonal.
    """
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
    _uses_priors = True
    _tuning = Tuning()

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

    @property
    def _crosses(self) -> bool:
        return self.correlated == ()

    def _likelihood(self) -> GaussianFilter:
        made = self.inner(self.model) if isinstance(self.inner, type) else self.inner
        if not isinstance(made, GaussianFilter):
            raise TypeError(f"`inner` must be pj.EKF, pj.UKF or pj.CKF, not {self.inner!r}.")
        return replace(made, gate=self.gate, **self._options())

    def _prepare(self, problem: Problem) -> Problem:
        check_members(self.members, GROUPS)
        declared = [name for name, v in problem.estimands.items() if not v.unset]
        check_names("drifting", listed(self.drifting), declared)
        problem = for_fitting(self._likelihood()._prepare(problem))
        return replace(problem, system=problem.system.integrated())

    def _drifting(self, problem: Problem) -> ParameterLayout:
        return ParameterLayout(problem.estimands[name].block for name in self.drifting or ())

    def _estimands(self, problem: Problem) -> Estimands:
        """Each coordinate that drifts adds the variance of its walk."""
        estimands = with_offset(problem)
        if self.drifting:
            size = self._drifting(problem).size
            entries = tuple(None if i == j else 0.0 for i in range(size) for j in range(size))
            block = Block(Auxiliary.WALK, (size, size), "noise", entries)
            estimands[Auxiliary.WALK] = placeholder(block)
        return estimands

    def _model(self, problem: Problem) -> DifferentiatedFilter:
        tracked = self._drifting(problem)
        system = problem.system.tracking(tracked, tuple(range(tracked.size)))
        return DifferentiatedFilter(
            self._likelihood()._step(system), self._estimands(problem).layout
        )

    def _wanted(self, keep: frozenset[str]) -> frozenset[str]:
        """The step's names for the history to keep, and for what the checks need."""
        wanted = {name for k in keep for name in _STEP_NAMES.get(k, (k,))}
        if self.handover is not None:
            wanted = wanted - {"std"} | {"mean", "factor", "param_history", "param_factor"}
        return frozenset(wanted | {"innovations", "step_log_likelihood"})

    def _stage(self, problem: Problem, keep: frozenset[str]) -> tuple[Outcome, Tensor]:
        earlier = problem.carried(JackknifeCarry)
        estimands = self._estimands(problem)
        require_unknowns(problem, estimands)
        online = Online(self._model(problem), self._wanted(keep), self._tuning)
        schedule = Schedule(self, problem, estimands, online, earlier and earlier.progress)
        progress = schedule.run()
        log = schedule.log
        history = log.history
        scores = history.pop("scores")
        if not (self.drifting or self.forgetting):
            history["scores"] = drift_scores(schedule, progress, scores)
        readings = tally(problem.each_rows().y, earlier and earlier.readings)
        fit, biased = fit_of(schedule, progress, readings)
        handover = self._earlier(problem)
        watch, settled = settled_rows(
            earlier and earlier.watch,
            history["innovations"],
            history["leverage"],
            schedule.number[:, log.offset :],
            self.burn_in,
            handover.step < 0,
        )
        outcome = Outcome(
            history,
            JackknifeCarry(progress, readings, fit.posterior.cov, watch, handover),
            history["step_log_likelihood"].sum(1),
            progress.carry.fault,
            log.engine,
            fixed=self._noise(problem, fit.posterior),
            revised=log.revised,
        )
        evidence = Evidence(
            readings, progress.carry.log_likelihood, progress.misfit.readings.sum(1)
        )
        outcome = self._judged(problem, fit, outcome, evidence)
        return remarks(schedule, progress, biased, outcome), settled

    def _live(self, problem: Problem, keep: frozenset[str]) -> Live | None:
        """Between refits, and after them."""
        earlier = problem.carried(JackknifeCarry)
        if earlier is None or self.handover is not None:
            return None
        carry, refit, *_ = earlier.progress
        online = Online(self._model(problem), keep, self._tuning)
        rows = Schedule(self, problem, self._estimands(problem), online, earlier.progress).respite()
        if rows == 0 or refit.effort.stiff is not None and refit.effort.stiff.any():
            return None
        moving = torch.ones_like(refit.psi[:, 0])
        forgetting = None if self.forgetting is None else self.forgetting * moving
        p = OnlineParameters(problem.p, refit.penalty, refit.inflation, moving, forgetting)
        return Live(online, carry, p, rows)

    def _carry_kind(self, problem: Problem) -> Any:
        return JackknifeCarry

    def _posterior(self, problem: Problem, result: Record) -> Posterior:
        assert result._state is not None
        progress, _, cov, *_ = self._carry_of(problem, result._state)
        model = self._model(problem)
        skew = posterior_skew(model, progress.refit.skew)
        return Posterior(model.layout, progress.carry.belief.psi, cov, skew=skew)

    def _start(self, problem: Problem, posterior: Posterior) -> Carry[Differentiated] | None:
        """The stream's belief, moved to where the later estimates would have put it."""
        earlier = problem.carried(JackknifeCarry)
        if earlier is None:
            return None
        carry = earlier.progress.carry
        (belief, sensitivity), psi, *_ = carry.belief
        mean = belief.mean + ((posterior.center - psi)[:, None] @ sensitivity.mean)[:, 0]
        return Carry(Differentiated(belief._replace(mean=mean), sensitivity), *carry[1:])

    def _predictive(self, problem: Problem, result: Record) -> Tensors:
        """Its own, unless a successor holds the final estimates for most of the rows."""
        if self.handover is None:
            return Algorithm._predictive(self, problem, result)
        return super()._predictive(problem, result)

    @torch.no_grad()
    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        history = super()._smooth(problem, result)
        if self.forgetting or self.drifting:
            astray = check_noise_levels(self._delta_of(problem, result))
            history["poor"] = astray[:, None].to(history["mean"]).expand(history["mean"].shape[:2])
        return history

    def _surface(self, problem: Problem, result: Record) -> Surface:
        if self.drifting or self.forgetting:
            raise ValueError(
                "With `drifting` or `forgetting` there is no one likelihood to profile."
            )
        return super()._surface(problem, result)
