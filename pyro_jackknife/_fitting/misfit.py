"""Running sums of the prediction errors, which say whether a fit is grossly wrong."""

from typing import NamedTuple

import torch
from torch import Tensor

_GROSS_SQUARE = 4.0
"""A poor fit has errors of twice their predicted size."""
_GROSS_CORRELATION = 0.8
"""Or it has errors that mostly repeat the one before."""
_JUDGED = 30
"""Over fewer readings than this, chance can give either."""


class Misfit(NamedTuple):
    """Each field is `(series, m)`."""

    squares: Tensor
    readings: Tensor
    products: Tensor
    """Of each error with the one before."""
    pairs: Tensor
    last: Tensor

    def exceeds(self, mean_square: float) -> Tensor:
        return self.squares.sum(1) > mean_square * self.readings.sum(1)

    @property
    def gross(self) -> Tensor:
        lagged = (self.products * self.readings / (self.pairs * self.squares)).nan_to_num()
        large = self.exceeds(_GROSS_SQUARE)
        return (large | (lagged.amax(1) > _GROSS_CORRELATION)) & (self.readings.sum(1) >= _JUDGED)


def misfit(
    errors: Tensor, gate: float | None, earlier: Misfit | None = None, rows: Tensor | None = None
) -> Misfit:
    """Add errors `(series, T, m)`, of which each series has `rows`. Gated ones do not count."""
    errors = errors if gate is None else errors.where(errors.abs() <= gate, torch.nan)
    zero = torch.zeros_like(errors[:, 0])
    earlier = earlier or Misfit(zero, zero, zero, zero, zero + torch.nan)
    joined = torch.cat([earlier.last[:, None], errors], 1)
    products = errors * joined[:, :-1]
    return Misfit(
        earlier.squares + errors.square().nansum(1),
        earlier.readings + (errors == errors).sum(1),
        earlier.products + products.nansum(1),
        earlier.pairs + (products == products).sum(1),
        joined[:, -1] if rows is None else joined[torch.arange(len(joined)), rows],
    )
