"""One fit to all the rows so far: its starts, its search, and what it leaves for later rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._driver.problem import Problem
from ..._fitting.guesses import Solution, no_tighter, rough_fit, with_fitted_units
from ..._fitting.identifiability import selection_factor
from ..._fitting.objective import Objective
from ..._fitting.penalty import Penalty
from ..._fitting.readings import tally, varied
from ..._fitting.search import ROUGH, decrement
from ..._fitting.starts import first_guesses
from ..._fitting.summing import Summing
from ..._integrate.switching import Effort
from ..._model.estimands import Estimands
from ..._model.system import Parameters
from .bias import too_nonlinear
from .optima import Remembered
from .search import REFIT, Previous, Searched, Searcher
from .tuning import Options
from .width import data_cost, lightened, pulled, tails


class Refit(NamedTuple):
    """What a series' last fit to all its rows has left."""

    penalty: Penalty
    psi: Tensor
    extra_curvature: Tensor
    """The information that belongs to no term and no penalty."""
    inflation: Tensor
    """The ratio of the reported variances to those that the information gives."""
    least_inflation: Tensor
    """It is above one where Q is vague, or its penalty led the fit."""
    skew: Tensor
    optima: Remembered
    agreed: Tensor
    """Whether the cold starts found no second optimum."""
    fitted: Tensor
    stuck: Tensor
    """Whether the search ended far from a minimum."""
    flat: Tensor
    unread: Tensor
    """The outputs that had no reading."""
    refuted: Tensor
    """Whether this or an earlier refit moved the initial state to where it had been ruled out."""
    nonlinear: Tensor
    """Whether the state's spread is too wide for the EKF's linearisation."""
    effort: Effort = Effort()


class Given(NamedTuple):
    """Of the series in hand."""

    rows: Row
    known: Parameters
    forgetting: Tensor | None
    short: Tensor
    """Whether the series ends within its burn-in."""
    last: Refit | None
    psi: Tensor | None
    """Where the online steps have gone since that."""


@dataclass(frozen=True)
class Refitter:
    options: Options
    problem: Problem
    estimands: Estimands
    summing: Summing

    def __call__(self, given: Given, stage: int) -> tuple[Refit, Tensor]:
        """The fit after `stage` earlier ones, and its information."""
        tuning = self.options._tuning
        objective, found, least = self._minimum(given, stage)
        fit = found.minimum
        parameters = self.estimands.parameters(fit.theta)
        information = objective.information(fit, parameters)
        skew, student = tails(Solution(objective, fit), information, parameters, tuning)
        least = least.maximum(student)
        if given.short.any():  # it was picked out as a series with a signal
            score = -data_cost(fit, objective.penalty)
            factor = selection_factor(self.problem, objective.layout, tally(given.rows.y), score)
            selected = given.short[:, None] & ~objective.layout.log_variances(factor)
            least = least * torch.where(selected, factor**2, 1.0)
        stuck = ~fit.converged
        if stuck.any():
            stuck &= decrement(fit.gradient, fit.information) > tuning.far**2
        refit = Refit(
            penalty=objective.penalty,
            psi=fit.theta,
            extra_curvature=information - fit.information,
            inflation=torch.ones_like(fit.theta),
            least_inflation=least,
            skew=skew,
            optima=found.optima,
            agreed=found.agreed,
            fitted=fit.cost.isfinite(),
            stuck=stuck,
            flat=~varied(given.rows.y)[:, -1],
            unread=given.rows.y.isnan().all(1),
            refuted=given.last.refuted if given.last else torch.zeros_like(stuck),
            nonlinear=too_nonlinear(objective, fit, tuning),
            effort=objective.effort,
        )
        return refit, information

    def _minimum(self, given: Given, stage: int) -> tuple[Objective, Searched, Tensor]:
        """With the objective under its final penalty, and the least inflation of each variance."""
        rows, known, forgetting, short, last, psi = given
        estimands = self.estimands
        tuning = self.options._tuning
        system = self.summing.system
        penalty, cold = first_guesses(
            self.problem, estimands, rows, known, (*system.tracked.slices,)
        )
        unsettled = torch.ones_like(short)
        if last is not None:
            penalty = no_tighter(penalty, last.penalty, estimands)  # a widened scale stays so
            unsettled = ~last.agreed | last.unread.any(
                1
            )  # a fit may yet tell much of hidden states
        objective = Objective(
            self.problem, self.summing, rows, known, penalty, forgetting=forgetting
        )
        warm = cold if psi is None else psi[:, None]
        fit = rough_fit(objective, estimands, warm, REFIT if stage else ROUGH)
        due = system.has_hidden_states and stage % tuning.doubling == 0
        objective, minimum = with_fitted_units(fit, estimands, unsettled & due)
        before = last and Previous(last.psi, last.optima, last.agreed)
        found = Searcher(objective, estimands, self.options, stage).search(minimum, cold, before)
        led = short & (objective.readings < tuning.readings_each * cold.shape[2])
        if system.has_hidden_states:
            led = led | pulled(objective, found.minimum, estimands.parameters(cold), tuning)
        index = (led & found.minimum.cost.isfinite()).nonzero()[:, 0]
        if not len(index):
            return objective, found, torch.ones_like(minimum.theta)
        (objective, minimum), least = lightened(
            Solution(objective, found.minimum), cold, index, tuning
        )
        searcher = Searcher(objective, estimands, self.options, stage)
        return objective, searcher.search_again(found, minimum, cold[:, 0]), least
