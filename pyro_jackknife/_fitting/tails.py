"""Where a Gaussian interval is too short, as told by how its width changes near the estimate.

A rate is fitted by its logarithm, but the predictions may be linear in the rate itself, or in its
reciprocal. An interval that is symmetric in the logarithm then shuts out a zero, or an infinity,
that the data allow. So the Box-Cox power is found under which the standard error stays constant
along the parameter's profile. That power is its skew: 1 for the rate, and -1 for the reciprocal.

A standard error that rests on a vague Q is itself vague, however many rows there are. It gets
Student's width, with Satterthwaite's degrees of freedom for a common factor on all of Q.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import Fit
from .curvature import PROBE, probe
from .objective import Objective

_LOOSE = 0.1
"""With a smaller standard error, a skew of 1 moves an end by under a twentieth of the interval."""
_MANY = 40.0
"""With more degrees of freedom, Student's interval is within 3% of the normal's."""


class Tails(NamedTuple):
    """Each is `(series, p)`."""

    skew: Tensor | None
    """Zero where it does not matter. None if no steady unknown has a bound."""
    stretch: Tensor
    """Student's width over the normal's."""


def student(freedom: Tensor) -> Tensor:
    """The ratio of Student's 97.5% point to the normal's, by Fisher's expansion."""
    return 1 + 1.21 / freedom + 1.44 / freedom**2


def tails(objective: Objective, fit: Fit, mended: Tensor, parameters: Tensor) -> Tails:
    """`mended` is the information behind the intervals. What it adds to the fit's is held fixed."""
    layout, drifting = objective.layout, objective.summing.system.tracked.slices
    bounded = layout.bounded(fit.theta) & layout.marks(fit.theta, lambda b: b.name not in drifting)
    skew, stretch = torch.zeros_like(fit.theta), torch.ones_like(fit.theta)
    found = Tails(skew if bounded.any() else None, stretch)
    if not (bounded | parameters).any():
        return found
    cov, process = scaled_inverse(mended), layout.log_variances(fit.theta, "process_cov").to(skew)
    freedom = 2 * mended @ process @ process
    vague = ((freedom > 0) & (freedom < _MANY) & parameters.any()).nonzero()[:, 0]
    loose, own = (bounded & (diagonal(cov) > _LOOSE**2)).nonzero().T
    if not len(series := torch.cat([loose, vague])):
        return found
    move = probe(cov[loose, own], objective.penalty.scale[loose])
    moves = torch.cat([move, PROBE * process.expand(len(vague), -1)])
    information = objective.evaluate(fit.theta[series] + moves, series).information
    moved = scaled_inverse(information + (mended - fit.information)[series])
    along, noisier = (diagonal(moved) / diagonal(cov)[series]).log().split([len(loose), len(vague)])
    power = (-along / (2 * move)).gather(1, own[:, None])[:, 0]
    skew[loose, own] = power.nan_to_num(0.0).clamp(-1, 1)
    share = (noisier / PROBE).nan_to_num(0.0).clamp(0, 1)
    stretch[vague] = student(freedom[vague, None] / (share * parameters) ** 2)
    return found
