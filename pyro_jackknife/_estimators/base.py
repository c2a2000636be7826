"""What every estimator is: a fit that gives a posterior, and all that follows from one.

A subclass writes `_fit`. Its status, states, forecasts, paths, profiles and checkpoints are written
here, once. A Gaussian posterior reaches the states by the delta method, if the filter can be
differentiated. Otherwise the filter runs at draws from the posterior, and those runs are pooled.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import Names
from .._data.rows import Row
from .._driver.algorithm import Algorithm
from .._driver.keep import kept_history
from .._driver.method import Method
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._filters.base import Filter, OverFilter
from .._fitting.delta import SCORES, Delta, initial_cov
from .._fitting.derivatives import At, Differentiated, DifferentiatedFilter
from .._fitting.diffuse import diffuse
from .._fitting.identifiability import Curvature, identification, variance_powers, without_signal
from .._fitting.lanes import after_rows, at_draws, pooled_history
from .._fitting.objective import Objective, for_fitting
from .._fitting.penalty import quadratic
from .._fitting.profiles import profile
from .._fitting.readings import Tally, tally
from .._fitting.starts import first_guesses, with_offset
from .._fitting.summing import Summing
from .._fitting.verdict import (
    Evidence,
    Marks,
    gravest,
    is_flat,
    named,
    one_sided,
    parameter_scores,
    readings_needed,
    require_unknowns,
    sides_of,
    swayed_by_priors,
)
from .._fitting.walk import Surface
from .._integrate.loop import Carry
from .._model.checks import defines
from .._model.estimands import Estimands
from .._model.layout import ParameterLayout
from .._model.values import is_set
from .._ops.batches import for_each
from .._ops.factors import scaled_inverse, symmetric_factor, triangularize
from .._ops.nested import Tensors
from .._results.checks import SHORTEST
from .._results.posterior import Posterior
from .._results.profile import Profile
from .._results.record import Record
from .._results.state import State
from .._status import Status, has_failed, lacks_data


class Fit(NamedTuple):
    """What an estimator finds. Only the posterior is needed."""

    posterior: Posterior
    """Over the coordinates of its `_estimands`."""
    findings: Marks = {}
    """What only this method can tell, such as a search that did not converge."""
    curvature: Curvature | None = None
    """By default that of the posterior, with the scales of the declared guesses."""
    disputed: Tensor | None = None
    """Further coordinates that are not identified, for which it gives a caution of its own."""
    reported: Posterior | None = None
    """Of the model's own unknowns, if that is not simply their marginal."""
    log_likelihood: Tensor | None = None
    """If it is not the filter's at the estimates."""
    details: Tensors = {}
    modes: Tensors = {}
    notes: list[str] = []
    cautions: list[str] = []


class Fitted(NamedTuple):
    """In place of a fit, for later rows or for more of the history."""

    posterior: Posterior
    filter: Carry[Differentiated] | None = None
    """Where the rows before these left the filter."""
    rows: Row | None = None
    """Or those rows themselves, if the method holds them."""


class Estimator(Method):
    """An online one writes `_solve` in place of `_fit`, and passes its fit to `_judged`."""

    _online = False
    _judged_at_once = True
    _uses_priors = False
    _exact_priors = False
    """Whether it gives the posterior under a declared prior, however little the data add to it."""
    _exact_start = False
    """Whether an unset `initial_cov` is zero, and not the error of the fitted start."""

    def _fit(self, problem: Problem) -> Fit:
        raise NotImplementedError

    def _likelihood(self) -> Filter:
        raise NotImplementedError

    @property
    def _sampled(self) -> bool:
        return bool(self._needs.draws or self._samples)

    # What is estimated, and by which objective.

    def _estimands(self, problem: Problem) -> Estimands:
        needs = self._needs
        shifts = needs.unset and not (needs.noise_free or needs.draws or self._exact_start)
        return with_offset(problem) if shifts else problem.estimands

    def _model(self, problem: Problem) -> DifferentiatedFilter:
        """The filter itself, or the EKF in place of one that cannot be differentiated."""
        step = self._likelihood()._step(problem.system.integrated())
        return DifferentiatedFilter(step, self._estimands(problem).layout)

    def _held(self, problem: Problem) -> Row | None:
        """A stream's earlier rows, for a method that fits them all again."""
        return None if self._online else getattr(problem.carry, "rows", None)

    def _rows(self, problem: Problem) -> Row:
        return problem.each_rows(self._held(problem))

    def _require_guesses(self, problem: Problem) -> None:
        if "observe" not in problem.system.trace and any(
            v.unset for v in problem.estimands.values()
        ):
            raise ValueError(
                "Without a mean for the observations there is no first guess for what is unset. "
                "Make it a PyroParam."
            )

    def _objective(self, problem: Problem) -> tuple[Objective, Tensor]:
        """That filter's likelihood under the weak penalty, and starts `(series, count, p)`."""
        rows = self._rows(problem)
        penalty, starts = first_guesses(problem, self._estimands(problem), rows, problem.p)
        return Objective(problem, Summing(self._model(problem)), rows, problem.p, penalty), starts

    # The fit, and the verdict on it.

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        if isinstance(problem.carry, Fitted):
            outcome = self._follow(problem, problem.carry, keep)
            return replace(outcome, history=kept_history(outcome.history, keep))
        self._require(problem)
        fit = self._fit(problem)
        outcome = self._follow(problem, Fitted(fit.posterior), keep)
        evidence = Evidence(
            readings=tally(self._rows(problem).y),
            log_likelihood=None if self._held(problem) else outcome.log_likelihood,
            exact=(sides_of(problem, self._rows(problem)) == 0).sum((1, 2)),
        )
        outcome = self._judged(problem, fit, outcome, evidence)
        return replace(outcome, history=kept_history(outcome.history, keep))

    def _require(self, problem: Problem) -> None:
        """Refuse a problem that cannot be fitted."""
        require_unknowns(problem, self._estimands(problem), self._pooled)

    def _lacking(self, problem: Problem, seen: Tally) -> Marks:
        """The series whose readings cannot support a fit."""
        short = seen.readings.sum(1) < readings_needed(self._estimands(problem))
        return {Status.TOO_SHORT: short, Status.FLAT: is_flat(problem, seen)}

    def _judged(self, problem: Problem, fit: Fit, outcome: Outcome, evidence: Evidence) -> Outcome:
        """The outcome with the fit's posterior, and with a status by the rules that all share."""
        estimands = self._estimands(problem)
        layout = estimands.layout
        psi = fit.posterior.center
        curvature = fit.curvature
        if curvature is None:
            guesses = for_each(tuple(v[None] for v in estimands.guesses(psi)), len(psi))
            curvature = Curvature(scaled_inverse(fit.posterior.cov), quadratic(*guesses))
        weak, vanished = identification(problem, estimands, psi, curvature)
        lacking = {}
        if evidence.readings is not None:
            lacking = self._lacking(problem, evidence.readings)
            if not self._pooled and evidence.log_likelihood is not None:
                weak |= without_signal(problem, layout, evidence.readings, evidence.log_likelihood)
        if problem.system.remarked and evidence.exact is not None:
            exact = evidence.exact.sum().expand(len(psi)) if self._pooled else evidence.exact
            weak |= one_sided(problem, estimands, exact)[:, None]
        weak &= ~estimands.marks(psi, lambda v: v.prior and self._exact_priors)
        disputed = torch.zeros_like(weak) if fit.disputed is None else fit.disputed
        common = {
            Status.UNFITTED: ~psi.isfinite().all(1),
            Status.NOT_IDENTIFIED: (weak | disputed).any(1),
        }
        status = gravest(common, lacking, fit.findings)
        usable = ~has_failed(status)
        reported = fit.reported or fit.posterior.marginal(layout.public)
        if not curvature.penalized and reported.draws is None and vanished[usable].any():
            powers = variance_powers(problem, layout, curvature.penalty.center[usable][0])
            reported = reported.with_upper_bounds(powers * vanished)
        notes = list(fit.notes)
        cautions = list(fit.cautions)
        if problem.carry is None and not problem.streaming and usable.any():
            alone = (weak & ~disputed)[usable]  # a dispute has a caution of its own
            if alone.any(1).all():
                cautions.append(
                    f"The data do not identify {named(problem, layout, alone.any(0))}. Fix some of "
                    "them, or see pj.subset_selection. With priors for them, pj.Bayes gives what "
                    "can be known."
                )
            if not self._uses_priors and any(v.prior for v in estimands.values()):
                swayed = swayed_by_priors(estimands, fit.posterior)[usable].any(0)
                (cautions if swayed.any() else notes).append(self._on_priors(problem, swayed))
        return replace(
            outcome,
            log_likelihood=outcome.log_likelihood
            if fit.log_likelihood is None
            else fit.log_likelihood,
            fault=outcome.fault.only(~lacks_data(status) if self._online else usable),
            posterior=reported,
            status=status,
            unidentified=(weak | disputed)[:, : layout.public.size],
            details=outcome.details | fit.details,
            modes=fit.modes,
            notes=outcome.notes + notes,
            cautions=outcome.cautions + cautions,
        )

    def _on_priors(self, problem: Problem, swayed: Tensor) -> str:
        names = named(problem, self._estimands(problem).layout, swayed)
        effect = f", though they would change the answer for {names}" if swayed.any() else ""
        return (
            f"The priors were not used{effect}: to {self._name} they only suggest where to start. "
            "For the posterior, use pj.Bayes."
        )

    # From the posterior to the states.

    def _delta(
        self, problem: Problem, posterior: Posterior, start: Carry[Differentiated] | None = None
    ) -> Delta | None:
        """The delta method, if it serves this posterior and this filter."""
        smooth = self._likelihood()._has_step and "observe" in problem.system.trace
        if posterior.draws is not None or not smooth:
            return None
        return Delta(problem, self._model(problem).exact(), posterior, start)

    def _noise(self, problem: Problem, posterior: Posterior) -> Tensors:
        """The unset covariances that are not estimated, so that `params` serve any filter."""
        model = problem.settings.model
        system = problem.system
        zero = posterior.center.new_zeros(1, system.n, system.n)
        ignored = self._needs.noise_free
        found = {}
        if not ("initial_cov" in system.trace or ignored and is_set(model, "initial_cov")):
            found["initial_cov"] = zero if self._exact_start else initial_cov(problem, posterior)
        noisy = is_set(model, "process_cov") or defines(model, "diffusion") or system.trace.sites()
        if ignored and not (noisy or self._exact_start):
            found["process_cov"] = zero
        return found

    def _scored(
        self, problem: Problem, posterior: Posterior, noise: Tensors, keep: frozenset[str]
    ) -> Outcome:
        """The filter at the estimates, as a user would run it from `params`."""
        method = self._likelihood()
        fixed = problem.fixing(posterior.values)
        if "initial_cov" in noise and not self._needs.noise_free and noise["initial_cov"].any():
            model = self._model(problem)
            mean = problem.apply(
                (model, "first"), model.first, At(problem.p, posterior.center)
            ).mean
            factor = torch.func.vmap(triangularize)(symmetric_factor(noise["initial_cov"]))
            fixed.carry = method._adopt(fixed, mean, factor)
        return method._solve(after_rows(method, fixed, self._held(problem)), keep & SCORES)

    def _can_drift(self, problem: Problem) -> bool:
        """Whether the rows' scores could show that a parameter changes."""
        smooth = self._likelihood()._has_step and "observe" in problem.system.trace
        declared = any(not v.unset for v in problem.estimands.values())
        whole = problem.state is None and problem.rows.length >= 2 * SHORTEST
        return smooth and declared and whole and not self._needs.noise_free

    def _follow(self, problem: Problem, fitted: Fitted, keep: frozenset[str]) -> Outcome:
        """The history under a posterior. The likelihood is the filter's at the estimates."""
        posterior = fitted.posterior
        noise = self._noise(problem, posterior)
        delta = self._delta(problem, posterior, fitted.filter)
        bands = keep - SCORES - {"param_history", "scores"}
        if delta is not None and (self._needs.noise_free or fitted.filter is not None):
            outcome = delta.filtered(keep)
            outcome.history["prior_mean"] = outcome.history["mean"][:, :, None]
        else:
            outcome = self._scored(problem, posterior, noise, keep)
            if bands and delta is not None:
                outcome.history = delta.filtered(keep).history | outcome.history
            elif bands:
                given = (problem, posterior, self._held(problem), bands)
                outcome.history |= pooled_history(self._likelihood(), *given)
        scores = outcome.history.pop("scores", None)
        if "scores" in keep and self._can_drift(problem):
            if scores is None:
                own = Delta(problem, self._model(problem).exact(), posterior)
                scores = own.scan("scores").outputs["scores"]
            outcome.history["scores"] = parameter_scores(problem, self._estimands(problem), scores)
        return replace(
            outcome,
            carry=posterior._replace(layout=ParameterLayout(), population=None),
            posterior=posterior.marginal(posterior.layout.public),
            fixed=noise,
            pooled=delta is None,
        )

    def _carry_kind(self, problem: Problem) -> Any:
        return Posterior

    def _carry_of(self, problem: Problem, state: State) -> Any:
        """Only the posterior is stored, so for a forecast the filter runs over `problem` again."""
        stored = super()._carry_of(problem, state)
        if self._online:
            return stored
        posterior = stored._replace(layout=self._estimands(problem).layout)
        delta = self._delta(problem, posterior, self._start(problem, posterior))
        with torch.no_grad():
            return Fitted(posterior, None if delta is None else delta.scan().carry)

    def _posterior(self, problem: Problem, result: Record) -> Posterior:
        """That behind a result's states, over all the coordinates."""
        if self._online:
            return result._posterior
        assert result._state is not None
        stored = super()._carry_of(problem, result._state)
        return stored._replace(layout=self._estimands(problem).layout)

    def _start(self, problem: Problem, posterior: Posterior) -> Any:
        """The filter's carry before these rows, if they follow others."""
        return problem.carry.filter if isinstance(problem.carry, Fitted) else None

    def _again(self, problem: Problem, result: Record) -> Problem:
        if self._online or isinstance(problem.carry, Fitted):
            return problem
        fitted = Fitted(self._posterior(problem, result), rows=self._held(problem))
        return replace(problem, carry=fitted)

    def _at_draws(self, problem: Problem, result: Record) -> tuple[Algorithm, Problem] | None:
        method = self._likelihood()
        posterior = self._posterior(problem, result)
        if self._delta(problem, posterior):
            return None
        start = self._start(problem, posterior)
        return method, at_draws(method, problem, posterior, start, self._held(problem))

    def _delta_of(self, problem: Problem, result: Record) -> Delta:
        posterior = self._posterior(problem, result)
        delta = self._delta(problem, posterior, self._start(problem, posterior))
        assert delta is not None
        return delta

    @torch.no_grad()
    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        return self._delta_of(problem, result).smoothed()

    @torch.no_grad()
    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        return self._delta_of(problem, result).paths(count, seed)

    @torch.no_grad()
    def _noise_free(self, problem: Problem, result: Record) -> tuple[Filter, Problem]:
        return self._delta_of(problem, result).noise_free()

    @torch.no_grad()
    def _predictive(self, problem: Problem, result: Record) -> Tensors:
        if result._served is not result._source:
            return {}
        return self._delta_of(problem, result).predictive()

    # Profiles.

    def _surface(self, problem: Problem, result: Record) -> Surface:
        """Each series' likelihood, with no penalty. A filter's unknown start is diffuse."""
        estimands = self._estimands(problem)
        rows = problem.each_rows()
        failed = result.failed.flatten()[:, None]
        psi = self._posterior(problem, result).center.where(~failed, torch.nan)
        penalty = first_guesses(problem, estimands, rows, problem.p).penalty
        # The solver's effort is judged at the estimates, which may be far stiffer than the guesses.
        at_fit = penalty.removed()._replace(center=psi.where(~failed, penalty.center))
        summing = diffuse(self._model(problem).exact(), estimands)
        evaluate = Objective(problem, summing, rows, problem.p, at_fit).evaluate
        return Surface(
            evaluate, estimands.layout, psi, penalty.scale, problem.batch, penalty.center
        )

    def _profile(self, problem: Problem, result: Record, names: Names, level: float) -> Profile:
        if not self._likelihood()._has_step:
            raise ValueError("A sampled likelihood is too rough to profile. Use a Gaussian filter.")
        if problem.state is not None:
            raise ValueError("A profile needs all the data. Fit them in one run, with no `state`.")
        return profile(self._surface(problem, result), result, names, level)


@dataclass(eq=False, repr=False)
class FilterEstimator(OverFilter, Estimator):
    """An estimator whose first option is the filter that gives its likelihood."""

    filter: Filter

    def __post_init__(self) -> None:
        super().__post_init__()
        self._needs = self.filter._needs._replace(unknowns=True, unset=True)

    def _prepare(self, problem: Problem) -> Problem:
        return for_fitting(self.filter._prepare(problem))
