"""A guess is a start and no prior: loosen the penalty about one that the data contradict.

A real parameter takes its scale from the size of its guess, which says nothing if that is zero or
far too small. The weak penalty is then a tight prior. So it is on a hidden state and its noise,
whose units come from running the model at the guesses.
"""

import math

import torch
from torch import Tensor

from .._model.estimands import Estimands
from .._ops.factors import diagonal, scaled_inverse, standard_errors
from .._ops.least_squares import Fit, Search
from .._ops.nested import map_tensors
from .objective import ROUGH, Objective
from .penalty import WIDTH, Penalty
from .starts import first_guesses

_CONFLICT = 9.0
"""The data alone put the parameter three standard errors from where the penalty holds it."""
_ROUNDS = 4
"""Each widens a scale to what the data ask for, so more are needed only on a curved path."""
_STRIDE = 6.0
"""The most that a round widens a start's scale on weak evidence."""
_DETERMINED = 0.5
"""In scales. An estimate with a smaller standard error is a better guide than a guess."""
_MISJUDGED = 3.0
"""A state's scale is replaced only if it was too small by this factor."""


def free_scales(estimands: Estimands, like: Tensor) -> Tensor:
    """The coordinates whose scale is only that of their guess."""
    return estimands.marks(like, lambda v: v.block.real and not (v.unset or v.prior))


def _wanted(penalty: Penalty, fit: Fit, readings: Tensor, start: Tensor) -> Tensor:
    """For each coordinate, a scale at which the penalty would not hold it back.

    The scale of a `start` is too small where several states cancel in an output. So it yields to
    less evidence: a move of one scale, if the data alone would go beyond the penalty's width.
    """
    away, stiffness = (fit.theta - penalty.center).abs(), penalty.stiffness
    own = diagonal(fit.information) - stiffness
    marginal = (1 / diagonal(scaled_inverse(fit.information)) - stiffness).clamp(min=0)
    bias = stiffness * away / marginal
    conflict = (away > WIDTH * penalty.scale) | (bias**2 * marginal > _CONFLICT)
    # For a guess of zero: the move that would shift each reading by its noise.
    unitless = (
        (penalty.center == 0) & (penalty.scale == 1) & (own < WIDTH**2 * stiffness * readings)
    )
    wanted = torch.maximum((away + bias) * conflict, (readings / own).sqrt() * unitless)
    alone = (away + bias).minimum(_STRIDE * penalty.scale) * (start & (away > penalty.scale))
    return wanted.where(~start | (away > WIDTH * penalty.scale), alone).nan_to_num(0.0, 0.0, 0.0)


def loosened(objective: Objective, estimands: Estimands, fit: Fit) -> Fit:
    """The fit once the objective's penalty has been widened, in place, where it has to be."""
    penalty, free = objective.penalty, free_scales(estimands, fit.theta)
    start = estimands.layout.initial_state(free) & ~estimands.parameters(free)
    strained = start & ((fit.theta - penalty.center).abs() > penalty.scale)
    if not (free := free | strained).any():
        return fit
    readings = (~objective.rows.y.isnan()).sum((1, 2))[:, None]
    for _ in range(_ROUNDS):
        penalty = objective.penalty
        wanted = _wanted(penalty, fit, readings, start)
        wider = free & (wanted > WIDTH * penalty.scale)
        if not len(index := wider.any(1).nonzero()[:, 0]):
            break
        objective.penalty = penalty.widened(wanted.where(wider, penalty.scale))
        fit.put(index, objective.minimize(fit.theta[index, None], ROUGH, series=index))
    return fit


def no_tighter(penalty: Penalty, other: Penalty, estimands: Estimands) -> Penalty:
    """With the scales that are free in `other` if larger, and the states' units if far larger."""
    layout, scale = estimands.layout, penalty.scale
    start, unset = layout.initial_state(scale), ~estimands.parameters(scale)
    factor = other.scale / scale
    wider = free_scales(estimands, scale) & (factor > 1) | start & unset & (factor > _MISJUDGED)
    rise = (other.center - penalty.center) * (layout.log_variances(scale, "process_cov") & unset)
    rise = rise.where(rise > 2 * math.log(_MISJUDGED), 0.0)
    raised = penalty._replace(center=penalty.center + rise, high=penalty.high + rise)
    return raised.widened(other.scale.where(wider, scale))


def resurveyed(objective: Objective, estimands: Estimands, fit: Fit, which: Tensor) -> Fit:
    """The fit once some series' hidden states have been given units by the fitted parameters.

    So have those of any series with noise that no reading feels, whose guess is all that it has.
    """
    penalty, process = objective.penalty, estimands.layout.log_variances(fit.theta, "process_cov")
    guessed = penalty.alone(fit.information)
    if not (which := which | (guessed & process).any(1)).any():
        return fit
    errors = standard_errors(fit.information)
    known = estimands.parameters(errors) & (errors < _DETERMINED * penalty.scale) & which[:, None]
    if not known.any():
        return fit
    given = objective.problem, estimands, objective.rows, objective.known
    other = first_guesses(*given, better=fit.theta.where(known, torch.nan))[0]
    guessed = guessed & known.any(1, keepdim=True) & ~estimands.parameters(errors)
    loose = map_tensors(
        lambda a, b: a.where(guessed, b), other, no_tighter(penalty, other, estimands)
    )
    objective.penalty, start = loose, loose.center.where(guessed, fit.theta)
    changed = ((loose.scale != penalty.scale) | (loose.center != penalty.center)).any(1)
    if len(index := changed.nonzero()[:, 0]):
        fit.put(index, objective.minimize(start[index, None], ROUGH, series=index))
    return fit


def rough_fit(
    objective: Objective, estimands: Estimands, starts: Tensor, search: Search = ROUGH
) -> Fit:
    """The best fit of each series from its starts `(series, count, p)`."""
    return loosened(
        objective, estimands, objective.minimize(starts, search).best_of(starts.shape[1])
    )
