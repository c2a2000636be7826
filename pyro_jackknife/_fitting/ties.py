"""Whether a second optimum fits as well as the first, and is another answer."""

import torch
from torch import Tensor

from .._ops.batches import select
from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import REJECTED
from .._ops.nested import map_tensors
from .._results.checks import Z95
from .objective import Objective
from .search import Optima

UNDECIDED = Z95**2 / 2
"""The data do not reject a minimum whose log-likelihood is lower by less than this."""
SECOND_WAY = (
    "{} series can be fitted about as well in a second way. Estimates and intervals are those of "
    "the fit nearest the guesses; see `modes` for the other. To decide between them, give a prior, "
    "a bound or the initial state."
)


def _mirrored(values: Tensor, errors: Tensor) -> Tensor:
    """Which minima hold the first one's numbers under other names or signs, `(series, count)`."""
    sizes, order = values.abs().sort(dim=2)
    errors = errors.gather(2, order)
    return ((sizes - sizes[:, :1]).abs() <= Z95 * torch.minimum(errors, errors[:, :1])).all(2)


def disputed(objective: Objective, series: Tensor, optima: Optima) -> Tensor:
    """The coordinates in which each series' first minimum differs from one that fits as well.

    A guess is no evidence between them. A mirror image is no second answer: in that, the states
    change names along with the unknowns. Nor is a point on a plateau, such as a rate so quick that
    no reading sees it: there a standard error is over a scale, and only a penalty makes a minimum.
    """
    theta, cost, _, information, _ = optima.minima
    # Each process variance can mop up a unit of misfit, or be held that far off by a penalty.
    margin = min(
        UNDECIDED + int(objective.layout.log_variances(theta, "process_cov").sum()), REJECTED
    )
    claim = optima.distinct & (cost < cost[:, :1] + margin)
    if not claim[:, 1:].any():
        return torch.zeros_like(theta[:, 0], dtype=torch.bool)
    cov = scaled_inverse(information)
    errors = diagonal(cov).sqrt()
    last = objective.last_belief(theta.flatten(0, 1), series.repeat_interleave(theta.shape[1]))
    state, sensitivity = map_tensors(lambda v: v.unflatten(0, cost.shape), last)
    state_cov = state.factor @ state.factor.mT + sensitivity.mean.mT @ cov @ sensitivity.mean
    signal = ~objective.layout.log_variances(theta)
    scale = select(objective.penalty, series).scale[:, None]
    rates = signal & ~objective.layout.initial_state(theta)
    plateau = ((errors > scale) & rates).any(2)
    claim &= ~plateau | plateau[:, :1]
    mirrored = _mirrored(theta[..., signal], errors[..., signal])
    mirrored &= _mirrored(state.mean, diagonal(state_cov).sqrt())
    differs = (theta - theta[:, :1]).abs() > Z95 * errors[:, :1]
    return (differs & (claim & ~mirrored)[..., None]).any(1)
