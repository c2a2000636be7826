"""Offline maximum likelihood through any filter."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._arguments import Names, check_count
from .._driver.problem import Problem
from .._filters.base import Filter
from .._filters.kalman import EKF
from .._fitting.approach import exchanged_starts
from .._fitting.curvature import set_apart, without_effect
from .._fitting.diffuse import diffuse
from .._fitting.guesses import rough_fit
from .._fitting.identifiability import Curvature
from .._fitting.objective import Objective
from .._fitting.pooling import pooled_density, pooled_posterior, pooled_starts
from .._fitting.readings import tally
from .._fitting.search import PRECISE, ROUGH, Evaluate, decrement, descend, ranked
from .._fitting.starts import scattered
from .._fitting.summing import Totals
from .._fitting.ties import SECOND_WAY, disputed
from .._fitting.verdict import counted
from .._model.base import StateSpaceModel
from .._model.values import correlated_names
from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import Search, pool
from .._results.posterior import Posterior
from .._status import Status
from .base import Fit
from .sharing import SharingEstimator

_SAMPLED = Search(tolerance=0.02, trials=15, retreat=0.1)
"""A sampled likelihood is too rough for a closer search."""
_REGIME_STARTS = 7
"""A regime's likelihood has several optima, and a saddle wherever two labels are alike."""
_WIDEST_DIFFERENCE = 0.3
"""In scales. It is taken over one standard error if the likelihood is sampled, or else over a
thousandth of that."""


def _differenced(method: Filter, objective: Objective, steps: Tensor) -> Evaluate:
    """Scores of each row by central differences, and their outer product as the information."""
    problem = objective.problem
    keys = problem.random_keys(getattr(method, "seed", None)) if method._samples else None

    def evaluate(psi: Tensor, series: Tensor, weight: Tensor | None) -> Totals:
        size = psi.shape[1]
        moves = torch.diag_embed(steps[series])
        around = psi[:, None] + torch.cat([torch.zeros_like(psi[:, None]), moves, -moves], 1)
        lanes = series.repeat_interleave(2 * size + 1)
        wide = problem.lanes(lanes, None if keys is None else keys[lanes])
        fixed = wide.fixing(objective.layout.decode(around.flatten(0, 1)))
        found = method._solve(fixed, frozenset(["step_log_likelihood"]))
        terms = found.history["step_log_likelihood"].where(
            ~found.fault.happened[:, None], torch.nan
        )
        here, above, below = terms.unflatten(0, (len(psi), -1)).split([1, size, size], 1)
        scores = (below - above) / (2 * steps[series][..., None])
        return Totals(-here.sum((1, 2)), scores.sum(2), scores @ scores.mT)

    return evaluate


@dataclass(eq=False, repr=False)
class MaximumLikelihood(SharingEstimator):
    """Maximises a filter's likelihood, and takes standard errors from its information.

    Priors only suggest where to start. With a Gaussian filter an unset initial state is diffuse.
    """

    filter: Filter
    """Any filter, or `OpenLoop`. A sampled one is fitted with fixed random numbers."""
    shared: Names | bool = ()
    """Names of unknowns that all series have in common; True for all but the initial state."""
    _: KW_ONLY
    correlated: Names | bool = ()
    """Which of `"process_cov"` and `"observation_cov"` get cross terms; True for both.

    By default they get them where the data ask for them. False keeps both diagonal.
    """
    progress: bool | None = None
    """Whether a long fit shows its progress. By default the filter's own setting holds."""
    starts: int = 1
    """The guess, and points scattered about it. `modes` holds the optima that they reach."""

    _command = "ml"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1)
        self._needs = self._needs._replace(correlated=correlated_names(self.correlated))

    @classmethod
    def _with_defaults(cls, model: StateSpaceModel) -> Self:
        return cls(EKF(model))

    @property
    def _crosses(self) -> bool:
        return self.correlated == ()

    def _approach(self, problem: Problem) -> tuple[Objective, Tensor, Tensor]:
        """The objective, starts near its optima, and rough standard errors.

        The weak penalty leads the way there, under the EKF if the filter cannot be differentiated.
        """
        estimands = self._estimands(problem)
        has_mean = "observe" in problem.system.trace
        self._require_guesses(problem)
        objective, cold = self._objective(problem)
        errors = _WIDEST_DIFFERENCE * objective.penalty.scale
        if not has_mean or problem.system.regime:  # the EKF cannot stand in
            count = max(self.starts, _REGIME_STARTS) if problem.system.regime else self.starts
            return objective, scattered(estimands, objective.penalty, cold[:, :1], count, 0), errors
        objective, rough = rough_fit(objective, estimands, cold)
        others = scattered(estimands, objective.penalty, cold[:, :1], self.starts, 0)[:, 1:]
        if self.starts > 1:
            others = descend(objective.density, others, ROUGH).theta
        if self.filter._has_step and not self._pooled:  # the penalty would drive these back
            everyone = objective.everyone
            swapped = exchanged_starts(objective, estimands, rough.theta, cold[:, 0], everyone)
            others = torch.cat([others, *(start[:, None] for start in swapped)], 1)
        errors = errors.minimum(diagonal(rough.information).rsqrt().nan_to_num(torch.inf))
        return objective, torch.cat([rough.theta[:, None], others], 1), errors

    def _fit(self, problem: Problem) -> Fit:
        estimands = self._estimands(problem)
        shared = self._shared(problem)
        rough, starts, errors = self._approach(problem)
        objective = rough.unpenalized()
        sampled = bool(self.filter._samples)
        differenced = "log_prob" in problem.system.trace or not self.filter._has_step
        if differenced:
            evaluate = _differenced(self.filter, objective, errors if sampled else errors / 1000)
            density = objective.density._replace(evaluate=evaluate)
        else:
            objective = replace(objective, summing=diffuse(objective.summing.filter, estimands))
            density = objective.density
        if shared is not None:
            short, flat = self._lacking(problem, tally(objective.rows.y)).values()
            starts = pooled_starts(starts, shared, ~(short | flat))
            density = pooled_density(density, shared)
        parameters = estimands.parameters(starts)
        ends = descend(density, starts, _SAMPLED if sampled else PRECISE)
        if starts.shape[1] > 1 and shared is None and not differenced:
            # A diffuse start's volume depends on its units, which another optimum may change.
            owners = rough.everyone.repeat_interleave(starts.shape[1])
            plain = rough.unpenalized().evaluate(ends.theta.flatten(0, 1), owners).cost
            ends = ends._replace(
                cost=plain.view_as(ends.cost).where(ends.cost.isfinite(), ends.cost)
            )
        optima = ranked(ends, density.penalty, parameters, pooled=shared is not None)
        best = optima.best
        live = best.cost.isfinite()
        if shared is not None:
            gradient, information = pool(best.gradient[live], best.information[live], shared)
            best.gradient[live] = gradient
            best.information[live] = information
        # Scoring can circle a flat maximum, and a sampled gradient is rough.
        faint = without_effect(best.information, rough.penalty.scale)
        left = decrement(best.gradient * ~faint, set_apart(best.information, faint))
        near = estimands.layout.size if sampled else ROUGH.tolerance
        best = best._replace(converged=best.converged | (left < near))
        # The objective's own gradient is the fit's only if that is neither pooled nor differenced.
        information = objective.information(best, parameters & (shared is None and not differenced))
        posterior = Posterior(estimands.layout, best.theta, scaled_inverse(information))
        if shared is not None:
            posterior = pooled_posterior(estimands.layout, best.theta, information, shared, live)
        tied = torch.zeros_like(best.theta, dtype=torch.bool)
        if shared is None and self.filter._has_step and "observe" in problem.system.trace:
            tied = disputed(rough, rough.everyone, optima) & parameters
        return Fit(
            posterior,
            {Status.UNFITTED: ~live, Status.NOT_CONVERGED: ~best.converged},
            Curvature(information, rough.penalty),
            disputed=tied,
            modes=optima.table(estimands.layout) if starts.shape[1] > 1 else {},
            cautions=counted(tied.any(1), SECOND_WAY),
        )
