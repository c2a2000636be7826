"""Further starts for a search, each of which suits a kind of local optimum."""

from dataclasses import replace

import torch
from torch import Tensor

from .._model.estimands import Estimands
from .._ops.batches import choose
from .objective import Objective
from .penalty import Penalty
from .search import ROUGH, descend
from .summing import Totals

_LEADING_SHARES = (0.25, 0.5)
"""A trajectory that is far off fits a short stretch more easily, and so is led in by degrees."""
_OTHER_UNITS = 30.0
"""A hidden state's units change by the ratio of the two parameters, which is seldom more."""
_QUIET = 4.0
"""An exchanged start lowers each log process variance so much. A hidden state's units change with
the exchange, and too much noise in it would let the search slide back."""


def led_in(objective: Objective, starts: Tensor) -> Tensor:
    """Where the starts `(series, count, p)` lead on growing shares of the rows."""
    y = objective.rows.y
    seen = ~y.isnan().all(2)
    share = seen.cumsum(1) / seen.sum(1, keepdim=True)
    for part in _LEADING_SHARES:
        early = replace(
            objective, rows=objective.rows._replace(y=choose(share > part, torch.nan, y))
        )
        starts = descend(early.density, starts, ROUGH._replace(tolerance=0.5, trials=10)).theta
    return starts


def _exchanged(estimands: Estimands, theta: Tensor, guess: Tensor) -> list[Tensor]:
    """Points at which parameters have changed places, as two rates behind a hidden state can.

    They take the order of their guesses, or if they have it already, the closest two change places.
    Constrained parameters and the others each give one point. The initial state is the guess's.
    """
    layout = estimands.layout
    parameters = estimands.parameters(guess)
    quiet = theta - _QUIET * layout.log_variances(guess, "process_cov")
    base = guess.where(layout.initial_state(guess) & ~parameters, quiet)
    points = []
    for kind in (layout.transformed(guess), ~layout.transformed(guess)):
        places = (parameters & kind).nonzero()[:, 0]
        if len(places) < 2:
            continue
        values, order = theta[:, places].sort(dim=1, stable=True)
        guessed = guess[:, places].argsort(dim=1, stable=True)
        pair = values.diff(dim=1).argmin(1, keepdim=True) + torch.arange(2, device=guess.device)
        swapped = order.scatter(1, pair, order.gather(1, pair.flip(1)))
        wanted = choose((guessed == order).all(1), swapped, guessed)
        points.append(base.scatter(1, places[wanted], values))
    return points


def with_free_start(penalty: Penalty, free: Tensor) -> Penalty:
    """With room for the `free` initial state in the units that an exchange may give it."""
    return penalty.widened(penalty.scale * torch.where(free, _OTHER_UNITS, 1.0))


def _with_fitted_start(
    objective: Objective, free: Tensor, points: Tensor, series: Tensor
) -> Tensor:
    """Exchanged points with their `free` initial state fitted, while the parameters are held.

    Otherwise those would slide back meanwhile.
    """
    objective = replace(objective, penalty=with_free_start(objective.penalty, free))

    def held(psi: Tensor, series: Tensor, weight: Tensor | None) -> Totals:
        cost, gradient, information = objective.evaluate(psi, series, weight)
        return Totals(cost, gradient * free, information * free * free[:, None])

    density = objective.density._replace(evaluate=held)
    within_one_error = ROUGH._replace(tolerance=1.0, trials=10)
    return descend(density, points[:, None], within_one_error, series=series).theta[:, 0]


def exchanged_starts(
    objective: Objective, estimands: Estimands, theta: Tensor, guess: Tensor, series: Tensor
) -> list[Tensor]:
    """From the fits `theta` of some `series`. Only hidden states let parameters change places."""
    if not objective.summing.system.has_hidden_states:
        return []
    free = estimands.layout.initial_state(guess) & ~estimands.parameters(guess)
    points = _exchanged(estimands, theta, guess)
    return [_with_fitted_start(objective, free, point, series) for point in points]
