"""Look for other minima than the one in hand, and choose among them.

The penalty on a small process variance would be a bad judge: it favours whichever minimum hides the
noise best, such as one with a state that decays at once. So minima are compared without it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.objective import ROUGH, Objective
from ..._fitting.optima import ranked
from ..._fitting.summing import Totals
from ..._model.estimands import Estimands
from ..._ops.batches import choose
from ..._ops.factors import diagonal, scaled_inverse
from ..._ops.least_squares import RIVAL, Fit
from ..._ops.nested import map_tensors
from ..._results.diagnostics import Z95

REFIT = ROUGH._replace(trials=30)
_SETTLE = ROUGH._replace(tolerance=1.0, trials=10)
LINEAR = 0.1
"""In scales. Over a standard error of less, the predictions are nearly linear in a parameter."""
_SAME = 0.1
"""Two fits whose costs differ by less than this have found the same minimum, or its mirror."""
_UNDECIDED = Z95**2 / 2
"""The data do not reject a minimum whose log-likelihood is lower by less than this."""
_ENTANGLED = 10.0
"""From this inflation of its variance, other unknowns can stand in for a parameter."""
_OPEN = 1.0
"""In scales. With so large a standard error, the fit may be on a plateau far from the minimum."""


class Optima(NamedTuple):
    """With the axes `(series, count)` in front, the chosen one first."""

    theta: Tensor
    cost: Tensor
    """Without the penalty on process variances."""
    new: Tensor
    """Whether it is apart from all the earlier ones."""

    @property
    def undecided(self) -> Tensor:
        """Whether each series has a second minimum that its data do not reject."""
        return (self.new & (self.cost < self.cost[:, :1] + _UNDECIDED))[:, 1:].any(1)


def only(fit: Fit, count: int) -> Optima:
    """Each series' fit, with no rival."""
    theta, cost = (v[:, None].repeat_interleave(count, 1) for v in (fit.theta, fit.cost))
    return Optima(theta, cost, (torch.arange(count, device=cost.device) == 0).repeat(len(cost), 1))


def doubtful(objective: Objective, estimands: Estimands, fit: Fit) -> Tensor:
    """The series whose fit is of a kind that often has a better one elsewhere."""
    system, variances = objective.summing.system, diagonal(scaled_inverse(fit.information))
    errors = variances.sqrt() / objective.penalty.scale
    entangled = (errors > LINEAR) & (variances * diagonal(fit.information) > _ENTANGLED)
    suspect = (errors > _OPEN) | (entangled & (system.n > len(system.observed)))
    return ((suspect | ~fit.converged[:, None]) & estimands.parameters(errors)).any(1)


def exchanged(
    objective: Objective, estimands: Estimands, fit: Fit, cold: Tensor, wide: Tensor
) -> Tensor:
    """Starts at which parameters have changed places, as two rates behind a hidden state can.

    They take the order of their guesses. If they have it already, the closest two change places
    where the search is `wide`. Constrained parameters and the others each give one start.
    """
    system, parameters = objective.summing.system, estimands.parameters(cold)
    transformed, starts = estimands.layout.transformed(cold), [cold[:, :0]]
    for kind in (transformed, ~transformed) if system.n > len(system.observed) else ():
        if len(places := (parameters & kind).nonzero()[:, 0]) < 2:
            continue
        values, order = fit.theta[:, places].sort(dim=1, stable=True)
        guessed = cold[:, 0, places].argsort(dim=1, stable=True)
        ordered = (guessed == order).all(1)
        pair = values.diff(dim=1).argmin(1, keepdim=True) + torch.arange(2, device=cold.device)
        wanted = choose(ordered, order.scatter(1, pair, order.gather(1, pair.flip(1))), guessed)
        start = fit.theta.where(parameters, cold[:, 0]).scatter(1, places[wanted], values)
        if len(index := (wide | ~ordered).nonzero()[:, 0]):
            found = _states_for(objective, start[index], index, ~parameters)
            starts.append(torch.full_like(start, torch.nan).index_copy(0, index, found)[:, None])
    return torch.cat(starts, 1)


def _states_for(objective: Objective, start: Tensor, index: Tensor, free: Tensor) -> Tensor:
    """Fit only the `free` coordinates. Otherwise the parameters would slide back meanwhile."""

    def evaluate(psi: Tensor, series: Tensor, weight: Tensor | None) -> Totals:
        cost, gradient, information = objective.evaluate(psi, series, weight)
        return Totals(cost, gradient * free, information * free * free[:, None])

    return objective.minimize(start[:, None], _SETTLE, series=index, evaluate=evaluate).theta


def compared(
    objective: Objective, estimands: Estimands, fit: Fit, index: Tensor, starts: Tensor
) -> tuple[Optima, Tensor]:
    """Fit the series of `index` from `starts`, which may be NaN, and put the choice into `fit`.

    Of minima that the data cannot tell apart, it is the nearest to the guesses. Also returns
    whether every start came to the fit's own minimum or to a far worse one.
    """
    others, penalty = objective.minimize(starts, REFIT, series=index), objective.penalty
    every = map_tensors(
        lambda own, v: torch.cat([own[:, None], v.unflatten(0, starts.shape[:2])], 1),
        fit.take(index),
        others,
    )
    penalty = map_tensors(lambda v: v[index], penalty)
    process = objective.layout.log_variances(starts, "process_cov")

    def held_up(theta: Tensor) -> Tensor:
        return (penalty.on_variances(theta.transpose(0, 1)) * process).sum(2).T

    cost = (every.cost - held_up(every.theta)).nan_to_num(torch.inf, torch.inf)
    same = (every.cost - every.cost[:, :1]).abs() < _SAME
    agreed = (same | (cost > cost[:, :1] + RIVAL)).all(1)
    # A search that has not ended may only be passing through small variances.
    ended = every.converged | (every.cost == every.cost.amin(1, keepdim=True))
    every = every._replace(cost=cost.where(ended, torch.inf))
    lanes = map_tensors(lambda v: v.flatten(0, 1), every)
    every, new = ranked(lanes, penalty, estimands.parameters(starts), _UNDECIDED)
    best = every._replace(cost=(every.cost + held_up(every.theta)).nan_to_num(torch.inf, torch.inf))
    fit.put(index, map_tensors(lambda v: v[:, 0], best))
    return Optima(every.theta, every.cost, new), agreed
