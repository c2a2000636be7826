"""Figures of the readings `(series, T, m)` themselves, with no model."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SAMPLES = 5
"""Evenly spaced readings, whose median state is typical even if two of them are not."""
_ROUND_OFF = 1e-13
"""Readings whose spread is a smaller share of their size are constant."""
_STAND_IN = 1e-3
"""The share of its size that serves as the spread of an output that never moves."""
_STRAIGHT = 1e-10
"""Differences with less than this share of the readings' spread lie on a line. A hundredth of the
spread then stands in for them."""


class Spread(NamedTuple):
    """What the readings say about units, `(series, m)`."""

    samples: Tensor
    """The first reading and some later ones, `(series, k, m)`."""
    size: Tensor
    """Their standard deviation."""
    jump: Tensor
    """The variance of their successive differences."""
    moved: Tensor
    """Whether they differ at all. If not, the two above are stand-ins."""


def spread_of(y: Tensor) -> Spread:
    present = ~y.isnan()
    whole = bool(present.all())
    packed = y if whole else y.gather(1, (~present).byte().argsort(dim=1, stable=True))

    def variance(v: Tensor) -> Tensor:
        mean = torch.mean if whole else torch.nanmean
        return mean((v - mean(v, 1, keepdim=True)).square(), 1).nan_to_num()

    first = packed[:, 0].nan_to_num()
    size = variance(y).sqrt()
    moved = size > _ROUND_OFF * first.abs()
    size = torch.where(moved, size, torch.where(first == 0, 1.0, _STAND_IN * first.abs()))
    jump = variance(packed.diff(dim=1))
    places = (
        present.sum(1, keepdim=True) * torch.arange(_SAMPLES, device=y.device)[:, None] // _SAMPLES
    )
    return Spread(
        packed.gather(1, places).nan_to_num(),
        size,
        torch.where(jump > (_STRAIGHT * size) ** 2, jump, (size / 100) ** 2),
        moved,
    )


def varied(y: Tensor) -> Tensor:
    """Whether any output has changed by each row, `(series, T)`."""
    high = y.nan_to_num(-torch.inf).cummax(1).values
    return (high > y.nan_to_num(torch.inf).cummin(1).values).any(2)


class Tally(NamedTuple):
    """Running figures of each output, `(series, m)`."""

    readings: Tensor
    repeats: Tensor
    resolution: Tensor
    """The smallest change."""
    low: Tensor
    high: Tensor
    last: Tensor
    mean: Tensor
    squares: Tensor
    """About the mean."""

    @property
    def constant_score(self) -> Tensor:
        """The log-likelihood of the readings as independent Gaussian noise about a constant."""
        costs = self.readings / 2 * (2 * math.pi * math.e * self.squares / self.readings).log()
        return -torch.where(self.squares > 0, costs, 0.0).sum(1)  # one reading has no spread


def tally(y: Tensor, earlier: Tally | None = None) -> Tally:
    """Of some rows, and the `earlier` ones of their stream."""
    if earlier is None:
        zero = torch.zeros_like(y[:, 0])
        far = zero + torch.inf
        earlier = Tally(zero, zero, far, far, -far, zero + torch.nan, zero, zero)
    values = torch.cat([earlier.last[:, None], y], 1)
    rows = torch.arange(values.shape[1], device=y.device)[:, None]
    held = values.gather(1, torch.where(values.isnan(), 0, rows).cummax(1).values)
    change = (y - held[:, :-1]).abs()
    readings = earlier.readings + (~y.isnan()).sum(1)
    mean = earlier.mean + (y - earlier.mean[:, None]).nansum(1) / readings.clamp(min=1)
    squares = (y - mean[:, None]).square().nansum(1) + earlier.readings * (mean - earlier.mean) ** 2
    return Tally(
        readings=readings,
        repeats=earlier.repeats + (change == 0).sum(1),
        resolution=earlier.resolution.minimum(change.where(change > 0, torch.inf).amin(1)),
        low=earlier.low.minimum(y.nan_to_num(torch.inf).amin(1)),
        high=earlier.high.maximum(y.nan_to_num(-torch.inf).amax(1)),
        last=held[:, -1],
        mean=mean,
        squares=earlier.squares + squares,
    )
