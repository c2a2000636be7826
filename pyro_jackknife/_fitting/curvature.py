"""Mend the expected information where it misleads about the intervals."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import Minimum, secant_update

_FAINT = 1e-3
"""With less information than this, a standard error is over thirty times a coordinate's scale."""
DETERMINED = 0.5
"""In scales. An estimate with a smaller standard error is a better guide than a guess."""
PROBE = 0.02
"""In scales: a move over which a curvature is measured. It is far above an integrator's error."""
_STEEPER = 4.0
"""Chance seldom makes the observed curvature this many times the expected."""


def without_effect(information: Tensor, scale: Tensor) -> Tensor:
    """Which coordinates the data hardly feel, even with all the others known.

    Such is a rate that has run to zero or infinity, where the data bound it on one side only.
    """
    return diagonal(information) * scale**2 < _FAINT


def set_apart(information: Tensor, which: Tensor) -> Tensor:
    """The information, with some coordinates cut off from all the others.

    A quadratic would let a coordinate without effect imitate the others, by a move so vast that the
    quadratic no longer holds. That would widen their intervals for no reason.
    """
    alone = torch.diag_embed(diagonal(information))
    return torch.where(which[..., None] | which[..., None, :], alone, information)


def probe(direction: Tensor, scale: Tensor) -> Tensor:
    """A move along each `direction`, in which the longest coordinate goes `PROBE` of its scale."""
    return PROBE * direction / (direction / scale).abs().amax(1, keepdim=True)


def observed_where_loose(
    gradient: Callable[[Tensor, Tensor], Tensor], fit: Minimum, scale: Tensor, parameters: Tensor
) -> Tensor:
    """The information, with the observed curvature along the loosest of the `parameters`.

    Where two rates could nearly swap roles, the predictions move only to second order. The expected
    information is then next to nothing, though the likelihood falls off at the usual pace.
    `gradient` takes coordinates and the lanes of the fit that they belong to.
    """
    cov = scaled_inverse(fit.information)
    felt = parameters & (diagonal(fit.information) * scale**2 > DETERMINED**-2)
    errors, loosest = (diagonal(cov).sqrt() / scale * felt).max(1)
    lanes = ((errors > DETERMINED) & fit.converged).nonzero()[:, 0]
    if not len(lanes):
        return fit.information
    move = probe(cov[lanes, loosest[lanes]], scale[lanes])
    around = torch.cat([fit.theta[lanes] + move, fit.theta[lanes] - move])
    ahead, behind = gradient(around, lanes.repeat(2)).chunk(2)
    # Along an exact ridge, such as that of a product, only round-off is seen: so a real gain too.
    change = (ahead - behind) / 2
    change = change * ((change * move).sum(1, keepdim=True) > PROBE**2)
    mended = secant_update(fit.information[lanes], move, change, _STEEPER, torch.inf)
    return fit.information.index_copy(0, lanes, mended)
