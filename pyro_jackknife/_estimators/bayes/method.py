"""The method itself: pose the density, find its optima, and sample it."""

import functools
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._arguments import Names, check_count
from ..._data.rows import Row
from ..._driver.algorithm import Algorithm
from ..._driver.keep import widening
from ..._driver.outcome import Outcome
from ..._driver.problem import Problem
from ..._filters.base import Filter
from ..._filters.kalman import EKF
from ..._fitting.guesses import rough_fit, with_fitted_units
from ..._fitting.identifiability import Curvature
from ..._fitting.objective import Objective
from ..._fitting.penalty import Penalty, weak_penalty
from ..._fitting.pooling import Joined
from ..._fitting.readings import Tally
from ..._fitting.search import Optima
from ..._fitting.starts import first_guesses
from ..._fitting.summing import Summing
from ..._fitting.verdict import Marks, counted
from ..._integrate.switching import Effort
from ..._model.base import StateSpaceModel
from ..._model.layout import Auxiliary
from ..._ops.batches import choose_each, for_each
from ..._ops.factors import scaled_inverse
from ..._ops.nested import Tensors, map_tensors
from ..._ops.random import content_keys, fold
from ..._ops.resampling import stratified
from ..._results.posterior import Posterior
from ..._results.record import Record
from ..._sampling.smc import MOST_UNKNOWNS, Sampled, Sampler, Tuning
from ..._sampling.students import Students
from ..._status import Status
from ..base import Fit
from ..sharing import SharingEstimator
from .density import CAPPED, Posed
from .labels import in_one_order
from .prior import Prior, Spread
from .start import likeliest_draws, optima

_MODES = 4
"""The most optima that the sampler starts from."""
_NEGLIGIBLE = 15.0
"""An optimum whose Laplace mass is lower by so much in its logarithm is not one of them."""
_POINTS = 2**17
"""Draws of all the series that are sampled together, which bounds the memory."""


class Stream(NamedTuple):
    """The posterior of all the rows so far needs those rows."""

    posterior: Posterior
    rows: Row


@dataclass(eq=False, repr=False)
class Bayes(SharingEstimator):
    """The posterior of each series, and its evidence, by sequential Monte Carlo.

    It is exact for the filter's likelihood, and for the model's own with `KalmanFilter`, `OpenLoop`
    or `BranchingFilter`. `params` are posterior medians, and all else comes from the draws. An
    unknown with no prior gets a wide default, which `notes` states. At most 50 unknown numbers.
    """

    filter: Filter
    """Any filter, or `OpenLoop`."""
    draws: int = 1000
    """Of each series' unknowns. Most are effective: `summary()` says how many."""
    _: KW_ONLY
    shared: Names | bool = ()
    """Names of unknowns that all series have in common; True for all but the initial state."""
    starts: int = 5
    """The guess, and points scattered about it, from which the posterior's modes are sought."""
    seed: int = 0
    """With each series' own data, it fixes the draws, whatever else is in the batch."""

    _command = "bayes"
    _uses_priors = True
    _exact_priors = True
    _resumed_with = ("shared",)
    _tuning = Tuning()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("draws", self.draws, 2)
        check_count("starts", self.starts, 1)
        check_count("seed", self.seed, 0)
        self._needs = self._needs._replace(priors=True)

    @classmethod
    def _with_defaults(cls, model: StateSpaceModel) -> Self:
        return cls(EKF(model))

    @property
    def _streams(self) -> bool:
        return True

    @property
    def _crosses(self) -> bool:
        return True

    def _all_declared(self, problem: Problem) -> bool:
        return all(v.prior for v in self._estimands(problem).values())

    def _require(self, problem: Problem) -> None:
        """With priors for all, any number of readings will do."""
        super()._require(replace(problem, piece=problem.piece or self._all_declared(problem)))
        size = self._joined(problem).size
        if size > MOST_UNKNOWNS:
            raise ValueError(
                f"This posterior has {size} unknown numbers, and Bayes takes at most "
                f"{MOST_UNKNOWNS}. Use NUTS on the filter's pyro_model, or fix some with params=."
            )

    def _lacking(self, problem: Problem, seen: Tally) -> Marks:
        return {} if self._all_declared(problem) else super()._lacking(problem, seen)

    def _joined(self, problem: Problem) -> Joined:
        return Joined.of(
            self._shared(problem), self._estimands(problem).layout.size, problem.everyone
        )

    def _mixture(self, joined: Joined, spread: Spread, found: Optima | None) -> Students:
        """A Student about each optimum, and a wide one. With no optimum, a wide one is refitted."""
        center, scale = (joined.together(v[:, None])[:, 0].double() for v in spread)
        centers = center[:, None].repeat(1, _MODES, 1)
        covs = torch.diag_embed(scale**2)[:, None].repeat(1, _MODES, 1, 1)
        log_mass = torch.full_like(centers[..., 0], -torch.inf)
        log_mass[:, 0] = 0.0
        if found is not None:
            minima, distinct = map_tensors(lambda v: v[:, :_MODES], found)
            information = joined.information(minima.information.double())
            mass = -joined.total(minima.cost.double()) - information.logdet() / 2
            mass = mass.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            mass = mass.where(distinct[: len(mass)], -torch.inf)
            usable = mass > mass.amax(1, keepdim=True) - _NEGLIGIBLE
            own = slice(mass.shape[1])
            centers[:, own] = joined.together(minima.theta).where(
                usable[..., None], centers[:, own]
            )
            covs[:, own] = scaled_inverse(information).where(usable[..., None, None], covs[:, own])
            log_mass[:, own] = mass.where(
                usable, log_mass[:, own].where(~usable.any(1, True), -torch.inf)
            )
        return Students.about((center, 1.5 * scale), centers, covs, log_mass)

    def _posed(self, problem: Problem, joined: Joined) -> tuple[Posed, Penalty, Optima | None]:
        """The density; the penalty that has its scales; and its optima, if they can be sought."""
        estimands = self._estimands(problem)
        rows = self._rows(problem)
        prior = Prior.of(problem.system, estimands)

        def posed(method: Filter, penalty: Penalty, effort: Effort) -> Posed:
            spread = Spread(*map(joined.common, Spread.of(penalty)))
            return Posed(replace(problem, unroll=None), method, rows, prior, spread, effort)

        self._require_guesses(problem)
        if problem.system.regime is not None:
            penalty = first_guesses(problem, estimands, rows, problem.p).penalty
            return posed(self.filter, penalty, Effort()), penalty, None
        if "observe" not in problem.system.trace:
            guess, scale = (for_each(v[None], problem.count) for v in estimands.guesses(rows.y))
            penalty = weak_penalty(estimands, guess, scale, torch.zeros_like(guess))
            return posed(self.filter, penalty, Effort()), penalty, None
        objective, cold = self._objective(problem)
        model = objective.summing.filter
        summing = Summing(model.exact() if model.noise_free else model, priors=True)
        fit = rough_fit(replace(objective, summing=summing), estimands, cold)
        hidden = fit.minimum.converged & problem.system.has_hidden_states
        fit = with_fitted_units(fit, estimands, hidden)
        penalty = fit.objective.penalty
        smooth = self.filter if self.filter._has_step else EKF(**self.filter._options())
        drawn = likeliest_draws(posed(smooth, penalty, objective.effort), estimands, fit, self.seed)
        found = optima(fit, estimands, cold, drawn, self.starts, self.seed, joined.shared)
        at_best = penalty._replace(center=found.best.theta)
        effort = Objective(problem, summing, rows, problem.p, at_best).effort
        return posed(self.filter, penalty, effort), penalty, found

    def _sample(self, posed: Posed, joined: Joined, start: Students) -> Sampled:
        """A block of problems at a time."""
        problem = posed.problem
        rows = posed.rows
        data = (rows.y, rows.time, rows.input, rows.event, problem.values)
        own_keys = content_keys(self.seed, data, problem.count)
        keys = fold(joined.total(own_keys.long()), 0)
        # The prior of a shared unknown counts once, and not once for each series.
        firsts = [at.start for at in posed.prior.layout.slices.values()]
        shares = own_keys.new_ones(len(firsts))
        if joined.shared is not None:
            shares = shares.where(~joined.shared[firsts], 1 / problem.count)

        def log_density(block: Tensor, points: Tensor, problems: Tensor, streams: Tensor) -> Tensor:
            series = block[problems] if joined.shared is None else problem.everyone
            if not self.filter._needs.density:  # an ensemble is smooth at fixed random numbers
                streams = torch.zeros_like(streams)
            scores = posed(joined.apart(points), series, fold(own_keys[series, None], streams))
            return joined.total(scores.log_likelihood + scores.log_priors @ shares)

        found = []
        points = _POINTS * widening(problem.device)
        for block in problem.everyone[: len(keys)].split(max(points // self.draws, 1)):
            sampler = Sampler(functools.partial(log_density, block), self._tuning)
            found.append(
                sampler.sample(Students(*(v[block] for v in start)), keys[block], self.draws)
            )
        return map_tensors(lambda *v: torch.cat(v), *found)

    def _in_one_order(self, posed: Posed, joined: Joined, sampled: Sampled) -> Sampled:
        """Sample again the problems whose labels swap. Their evidence is that of every order."""
        ordered = in_one_order(posed, joined.apart(sampled.draws))
        if ordered is None:
            return sampled
        again = self._sample(ordered, joined, self._mixture(joined, posed.spread, None))
        again = again._replace(
            log_evidence=sampled.log_evidence, log_evidence_error=sampled.log_evidence_error
        )
        return choose_each(joined.total((ordered.order >= 0).long()) > 0, again, sampled)

    def _rescored(self, posed: Posed, draws: Tensor, found: Optima | None) -> tuple[Tensor, Tensor]:
        """Whether over one draw in a hundred is near the cap on its substeps; and the greatest
        log-likelihood among the mode and some draws, for information criteria."""
        everyone = posed.problem.everyone
        unknown = torch.full_like(draws[:, 0, 0], torch.nan)
        smooth = self.filter._has_step
        if found is None or (posed.effort.budget is None and not smooth):
            return torch.zeros_like(everyone, dtype=torch.bool), unknown
        few = torch.cat([found.best.theta[:, None], draws[:, : self._tuning.fewest]], 1)
        scores = posed(few, everyone, torch.zeros_like(few[..., 0], dtype=torch.float64))
        capped = posed.capped(scores)
        if not smooth:
            return capped, unknown
        totals = scores.log_likelihood.nan_to_num(-torch.inf)
        best = (totals.sum(0).expand_as(totals) if self.shared else totals).argmax(1, keepdim=True)
        return capped, totals.gather(1, best)[:, 0]

    def _fit(self, problem: Problem) -> Fit:
        layout = self._estimands(problem).layout
        joined = self._joined(problem)
        posed, penalty, found = self._posed(problem, joined)
        sampled = self._sample(posed, joined, self._mixture(joined, posed.spread, found))
        if problem.system.regime is not None:
            sampled = self._in_one_order(posed, joined, sampled)
        draws = joined.apart(sampled.draws).to(problem.settings.dtype)
        effective = joined.apart(sampled.effective_draws[:, None])[:, 0]
        each = for_each(sampled, problem.count)
        usable = each.log_evidence.isfinite()
        capped, best = self._rescored(posed, draws, found)
        capped &= usable
        cautions = counted(capped, CAPPED)
        cautions += counted(
            usable & ~each.converged,
            "In {} series the sampler's islands disagree, so its draws are not to be trusted. Give "
            "more `draws` or `particles`, or tighter priors; or use NUTS.",
        )
        posterior = Posterior.of_draws(layout, joined.apart(stratified(sampled.draws)).to(draws))
        return Fit(
            posterior,
            {Status.UNFITTED: ~usable, Status.NOT_CONVERGED: ~each.converged | capped},
            Curvature(scaled_inverse(posterior.cov), penalty, penalized=True),
            details={
                "log_evidence": each.log_evidence,
                "log_evidence_error": each.log_evidence_error,
                "best_log_likelihood": best,
                "pooled": torch.full_like(usable, joined.shared is not None),
                "effective_draws": effective[:, : layout.public.size],
                "evaluations": each.evaluations.long(),
                "prior_center": posed.spread.center,
                "prior_scale": posed.spread.scale,
            },
            modes={} if found is None else found.table(layout),
            notes=posed.prior.notes(posed.spread),
            cautions=cautions,
        )

    def _noise(self, problem: Problem, posterior: Posterior) -> Tensors:
        """Each draw has its own start, exactly; unless that is an offset, which `params` lacks."""
        found = super()._noise(problem, posterior)
        if "initial_cov" in found and Auxiliary.OFFSET not in posterior.layout.slices:
            found["initial_cov"] = torch.zeros_like(found["initial_cov"][:1]).nan_to_num()
        return found

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        outcome = super()._solve(problem, keep)
        assert isinstance(outcome.carry, Posterior)
        return replace(outcome, carry=Stream(outcome.carry, self._rows(problem)))

    def _carry_kind(self, problem: Problem) -> Any:
        return Stream

    _carry_of = Algorithm._carry_of

    def _posterior(self, problem: Problem, result: Record) -> Posterior:
        assert result._state is not None
        stored = self._carry_of(problem, result._state).posterior
        return stored._replace(layout=self._estimands(problem).layout)
