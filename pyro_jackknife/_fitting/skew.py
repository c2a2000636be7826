"""On which side of a loose, constrained parameter the likelihood falls off slowly.

A rate is fitted by its logarithm, but the predictions may be linear in the rate itself, or in its
reciprocal. An interval that is symmetric in the logarithm then shuts out a zero, or an infinity,
that the data allow. So the Box-Cox power is found under which the standard error stays constant
along the parameter's profile. That power is its skew: 1 for the rate, and -1 for the reciprocal.
"""

import torch
from torch import Tensor

from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import Fit
from .objective import Objective

_LOOSE = 0.1
"""With a smaller standard error, a skew of 1 moves an end by under a twentieth of the interval."""
_PROBE = 0.02
"""The longest move in any coordinate's scales. It is far above an integrator's error."""


def skew(objective: Objective, fit: Fit, mended: Tensor) -> Tensor | None:
    """`(series, p)`, and zero where it does not matter. None if no steady unknown has a bound.

    `mended` is the information behind the intervals. What it adds to the fit's is held constant.
    """
    layout, drifting = objective.layout, objective.summing.system.tracked.slices
    wanted = layout.bounded(fit.theta) & layout.marks(fit.theta, lambda b: b.name not in drifting)
    if not wanted.any():
        return None
    found, cov = torch.zeros_like(fit.theta), scaled_inverse(mended)
    series, own = (wanted & (diagonal(cov) > _LOOSE**2)).nonzero().T
    if not len(series):
        return found
    trace, lanes = cov[series, own], torch.arange(len(series), device=series.device)
    move = _PROBE * trace / (trace / objective.penalty.scale[series]).abs().amax(1, keepdim=True)
    around = torch.cat([fit.theta[series] + move, fit.theta[series] - move])
    both = series.repeat(2)
    information = objective.evaluate(around, both).information + (mended - fit.information)[both]
    ahead, behind = diagonal(scaled_inverse(information)).view(2, len(series), -1)[:, lanes, own]
    found[series, own] = (behind / ahead).log() / (4 * move[lanes, own])
    return found.nan_to_num(0.0).clamp(-1, 1)
