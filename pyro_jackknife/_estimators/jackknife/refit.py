"""One fit to all the rows so far: its starts, its search, and what it leaves for later rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._driver.problem import Problem
from ..._fitting.guesses import no_tighter, resurveyed, rough_fit
from ..._fitting.identifiability import narrowly_passed
from ..._fitting.objective import ROUGH, Objective
from ..._fitting.penalty import Penalty
from ..._fitting.readings import tally, varied
from ..._fitting.short import READINGS_EACH, Short, data_cost, profiled, pulled
from ..._fitting.starts import first_guesses
from ..._fitting.summing import Summing
from ..._fitting.tails import tails
from ..._integrate.switching import Effort
from ..._model.estimands import Estimands
from ..._model.system import Parameters
from ..._ops.factors import scaled_inverse
from ..._ops.least_squares import Fit
from .bias import overstretched
from .optima import Optima
from .rivals import REFIT, Rivals, Searched
from .timing import DOUBLING, Options

_FAR = 3.0
"""In standard errors, along a Newton step. Nearer than this, the online steps finish the search."""


class Refit(NamedTuple):
    """What a series' last fit to all its rows has left."""

    penalty: Penalty
    psi: Tensor
    extra_curvature: Tensor
    """The information that belongs to no term and no penalty."""
    stretch: Tensor
    fitted: Tensor
    agreed: Tensor
    """Whether the cold starts found no rival."""
    flat: Tensor
    effort: Effort = Effort()
    unread: Tensor | None = None
    """The outputs that had no reading."""
    optima: Optima | None = None
    least: Tensor | None = None
    """The least stretch, which is above one where Q is vague or its penalty led the fit."""
    stuck: Tensor | None = None
    """Whether the search ended far from a minimum."""
    skew: Tensor | None = None
    refuted: Tensor | None = None
    """Whether this or an earlier refit moved the initial state to where it had been ruled out."""
    overstretched: Tensor | None = None
    """Whether the state's spread is too wide for the EKF's linearisation."""


def _stuck(fit: Fit) -> Tensor:
    if fit.converged.all():
        return ~fit.converged
    slope = fit.gradient[:, None]
    decrement = (slope @ scaled_inverse(fit.information) @ slope.mT)[:, 0, 0]
    return ~fit.converged & (decrement > _FAR**2)


class Earlier(NamedTuple):
    refit: Refit
    psi: Tensor
    """Where the online steps have gone since."""


class Given(NamedTuple):
    """Of the series in hand."""

    rows: Row
    known: Parameters
    forgetting: Tensor | None
    short: Tensor
    """Whether the series ends within its burn-in."""
    earlier: Earlier | None


@dataclass
class Refitter:
    options: Options
    problem: Problem
    estimands: Estimands
    summing: Summing

    def __call__(self, given: Given, stage: int) -> tuple[Refit, Tensor]:
        """The fit after `stage` earlier ones, and its information."""
        objective, (fit, least), found = self._minimum(given, stage)
        parameters = self.estimands.parameters(fit.theta)
        information = objective.information(fit, parameters)
        skew, student = tails(objective, fit, information, parameters)
        least = least.maximum(student)
        if given.short.any():
            least = least * self._allowance(objective, fit).where(given.short[:, None], 1.0)
        refuted = given.earlier and given.earlier.refit.refuted
        refit = Refit(
            penalty=objective.penalty,
            psi=fit.theta,
            extra_curvature=information - fit.information,
            stretch=torch.ones_like(fit.theta),
            fitted=fit.cost.isfinite(),
            agreed=found.agreed,
            flat=~varied(given.rows.y)[:, -1],
            effort=objective.effort,
            unread=given.rows.y.isnan().all(1),
            optima=found.optima,
            least=least,
            stuck=_stuck(fit),
            refuted=torch.zeros_like(fit.converged) if refuted is None else refuted.clone(),
            skew=skew,
            overstretched=overstretched(objective, fit),
        )
        return refit, information

    def _allowance(self, objective: Objective, fit: Fit) -> Tensor:
        """For having been picked out as a series with a signal, `(series, p)`."""
        layout, seen = objective.layout, tally(objective.rows.y)
        factor = narrowly_passed(self.problem, layout, seen, -data_cost(fit, objective.penalty))
        return torch.where(layout.log_variances(factor), 1.0, factor)

    def _minimum(self, given: Given, stage: int) -> tuple[Objective, Short, Searched]:
        problem, estimands = self.problem, self.estimands
        rows, known, forgetting, short, earlier = given
        drifting = tuple(self.summing.system.tracked.slices)
        penalty, starts = first_guesses(problem, estimands, rows, known, drifting)
        warm, before, unsettled = starts, None, torch.ones_like(short)
        if earlier is not None:
            last, psi = earlier
            penalty = no_tighter(penalty, last.penalty, estimands)  # a widened scale stays so
            warm, before = psi[:, None], Searched(last.psi, last.agreed, last.optima)
            if last.unread is not None:  # a fit may yet tell much more of the hidden states
                unsettled = ~last.agreed | last.unread.any(1)
        objective = Objective(problem, self.summing, rows, known, penalty, forgetting=forgetting)
        fit = rough_fit(objective, estimands, warm, REFIT if stage else ROUGH)
        due = objective.has_hidden_states and stage % DOUBLING == 0
        fit = resurveyed(objective, estimands, fit, unsettled & due)
        rivals = Rivals(objective, estimands, self.options, stage)
        found = rivals.search(fit, starts, before)
        led = short & ((~rows.y.isnan()).sum((1, 2)) < READINGS_EACH * starts.shape[2])
        if objective.has_hidden_states:
            led = led | pulled(objective, fit, estimands.parameters(fit.theta))
        if len(index := (led & fit.cost.isfinite()).nonzero()[:, 0]):
            lighter = profiled(objective, fit, starts, index)
            return objective, lighter, rivals.search_again(fit, starts[:, 0], found)
        return objective, Short(fit, torch.ones_like(fit.theta)), found
