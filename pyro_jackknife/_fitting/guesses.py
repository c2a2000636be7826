"""A guess is a start and no prior: loosen the penalty about one that the data contradict.

A real parameter takes its scale from the size of its guess, which says nothing if that is zero or
far too small. The weak penalty is then a tight prior. So it is on a hidden state and its noise,
whose units come from running the model at the guesses.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.estimands import Estimands
from .._ops.factors import diagonal, scaled_inverse, standard_errors
from .._ops.least_squares import Minimum, Search
from .._ops.nested import map_tensors
from .curvature import DETERMINED
from .objective import Objective
from .penalty import WIDTH, Penalty
from .search import ROUGH, cheapest, descend
from .starts import first_guesses

_ROUNDS = 4
"""Each widens a scale to what the data ask for, so more are needed only on a curved path."""


class Solution(NamedTuple):
    """A minimum for each series, and the objective whose penalty it was found under."""

    objective: Objective
    minimum: Minimum

    def refitted(self, penalty: Penalty, start: Tensor, which: Tensor) -> "Solution":
        """Under another penalty, which differs only for the series that `which` marks."""
        objective = replace(self.objective, penalty=penalty)
        index = which.nonzero()[:, 0]
        if not len(index):
            return Solution(objective, self.minimum)
        found = descend(objective.density, start[index, None], ROUGH, series=index)
        return Solution(objective, self.minimum.replaced(index, cheapest(found)))


def free_scales(estimands: Estimands, like: Tensor) -> Tensor:
    """The coordinates whose scale is only that of their guess."""
    return estimands.marks(like, lambda v: v.block.real and not (v.unset or v.prior))


def _wanted_scale(fit: Solution, start: Tensor) -> Tensor:
    """For each coordinate, a scale at which the penalty would not hold it back.

    The scale of a `start` is too small where several states cancel in an output. So it yields to
    less evidence: a move of one scale, if the data alone would go beyond the penalty's width.
    """
    penalty = fit.objective.penalty
    information = fit.minimum.information
    readings = fit.objective.readings[:, None]
    away = (fit.minimum.theta - penalty.center).abs()
    conditional = diagonal(information) - penalty.precision
    marginal = (1 / diagonal(scaled_inverse(information)) - penalty.precision).clamp(min=0)
    bias = penalty.precision * away / marginal
    beyond = away > WIDTH * penalty.scale
    conflict = beyond | (bias**2 * marginal > WIDTH**2)
    # For a guess of zero: the move that would shift each reading by its noise.
    unitless = (penalty.center == 0) & (penalty.scale == 1)
    unitless &= conditional < WIDTH**2 * penalty.precision * readings
    wanted = torch.maximum((away + bias) * conflict, (readings / conditional).sqrt() * unitless)
    cautious = (away + bias).minimum(2 * WIDTH * penalty.scale) * (away > penalty.scale)
    return wanted.where(~start | beyond, cautious).nan_to_num(0.0, 0.0, 0.0)


def rough_fit(
    objective: Objective, estimands: Estimands, starts: Tensor, rule: Search = ROUGH
) -> Solution:
    """Each series' best fit from its starts, with the penalty widened wherever it has to be."""
    fit = Solution(objective, cheapest(descend(objective.density, starts, rule)))
    start = estimands.layout.initial_state(starts) & ~estimands.parameters(starts)
    strained = (fit.minimum.theta - objective.penalty.center).abs() > objective.penalty.scale
    free = free_scales(estimands, starts) | start & strained
    for _ in range(_ROUNDS if free.any() else 0):
        penalty = fit.objective.penalty
        wanted = _wanted_scale(fit, start)
        wider = free & (wanted > WIDTH * penalty.scale)
        if not wider.any():
            break
        widened = penalty.widened(wanted.where(wider, penalty.scale))
        fit = fit.refitted(widened, fit.minimum.theta, wider.any(1))
    return fit


def no_tighter(penalty: Penalty, other: Penalty, estimands: Estimands) -> Penalty:
    """With the scales that are free in `other` if larger, and the states' units if far larger."""
    layout = estimands.layout
    unset = ~estimands.parameters(penalty.scale)
    factor = other.scale / penalty.scale
    wider = free_scales(estimands, factor) & (factor > 1)
    wider |= layout.initial_state(factor) & unset & (factor > WIDTH)
    rise = (other.center - penalty.center) * (layout.log_variances(factor, "process_cov") & unset)
    rise = rise.where(rise > 2 * math.log(WIDTH), 0.0)
    raised = penalty._replace(center=penalty.center + rise, high=penalty.high + rise)
    return raised.widened(other.scale.where(wider, penalty.scale))


def with_fitted_units(fit: Solution, estimands: Estimands, which: Tensor) -> Solution:
    """The fit once some series' hidden states have been given units by the fitted parameters.

    So have those of any series with noise that no reading feels, whose guess is all that it has.
    """
    objective, (theta, _, _, information, _) = fit
    penalty = objective.penalty
    guessed = penalty.alone(information)
    which = which | (guessed & estimands.layout.log_variances(theta, "process_cov")).any(1)
    if not which.any():
        return fit
    parameters = estimands.parameters(theta)
    known = parameters & (standard_errors(information) < DETERMINED * penalty.scale)
    known &= which[:, None]
    if not known.any():
        return fit
    better = theta.where(known, torch.nan)
    other = first_guesses(
        objective.problem, estimands, objective.rows, objective.known, better=better
    ).penalty
    guessed = guessed & known.any(1, keepdim=True) & ~parameters
    loose = map_tensors(
        lambda a, b: a.where(guessed, b), other, no_tighter(penalty, other, estimands)
    )
    changed = (loose.scale != penalty.scale) | (loose.center != penalty.center)
    return fit.refitted(loose, loose.center.where(guessed, theta), changed.any(1))
