"""Tests of the one-step prediction errors, which are independent standard normals if all is well.

Each output is judged by itself, and a lag is counted in its own readings. A finding has two depths.
It is *found* if chance hardly explains it and it is not trifling; the diagnostics report those. It
is *grave* if it is beyond doubt and large enough to spoil the intervals; that makes a poor fit.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.random import fold, series_keys, uniform

LAGS = 10
"""The usual number for a portmanteau test: more would dilute a fault at the first few."""
Z95 = 1.959964
"""The standard normal's 97.5% point."""
RANKED = 64
"""Draws among which a reading is ranked. One beyond them all then has a mean square of 6."""


class Depth(NamedTuple):
    """What it takes to make a finding."""

    chance: float
    """The p-value of one test, over all the outputs."""
    mean_square: float
    predictable: float
    """The share of the errors' variance that earlier errors, or another output's, explain."""
    noise_ratio: float
    """Between the mean squares before and after a change."""
    outlying: float
    """The outliers' share of the sum of squares."""
    drift_chance: float
    """A drift that shows at all spans some seven standard errors, so any that is found is grave."""


FOUND = Depth(0.002, 1.2, 0.0, 1.5, 0.0, 0.01)
"""A sound series passes 98 times in 100. A mean square of 1.2 changes intervals by a tenth."""
GRAVE = Depth(1e-4, 1.5, 0.1, 2.5, 0.25, 0.01)
"""Each of these sizes takes the coverage of some 95% interval below 0.89."""
_OUTLYING = 4.0
"""In robust standard deviations. Errors are drawn in to this, so that a few decide no test."""
_SMOOTH = 0.45
"""Errors with such a lag-1 correlation come from the dynamics, whatever else they seem to show."""
SHORTEST = 15
"""Readings on each side of a change."""
_LEAST_SHARE = 0.01
"""Of the variance, likewise. Rows that say less, such as sure zeros, have scores of one sign."""


class Cause(IntEnum):
    """An earlier one can bring about the later ones, and so is the one to name."""

    OUTLIERS = 0
    CHANGING_NOISE = 1
    DRIFT = 2
    CORRELATED = 3
    CROSSED = 4
    NARROW = 5
    WIDE = 6


def autocorrelations(errors: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """About zero, `(..., lags, m)` from `(..., T, m)` with NaNs; and the pairs behind each."""
    z = packed(errors)[0].nan_to_num()
    readings = (~errors.isnan()).sum(-2, keepdim=True)
    sums = [(z[..., k:, :] * z[..., :-k, :]).sum(-2) for k in range(1, lags + 1)]
    pairs = (readings - torch.arange(1, lags + 1, device=z.device)[:, None]).clamp(min=0).to(z)
    square = (z * z).sum(-2, keepdim=True) / readings
    return (torch.stack(sums, -2) / (pairs * square)).nan_to_num(), pairs


def portmanteau(correlation: Tensor, pairs: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    """Box and Pierce's p-value, of autocorrelations `(..., lags, m)` and their pairs."""
    statistic = (pairs * correlation**2).sum(axes)
    freedom = (pairs > 0).sum(axes).clamp(min=1).to(statistic.dtype)
    return torch.special.gammaincc(freedom / 2, statistic / 2)


def packed(values: Tensor) -> tuple[Tensor, Tensor]:
    """`(..., T, m)` with each column's NaNs at its end; and the row that each entry came from."""
    absent = values.isnan()
    if not absent.any():
        rows = torch.arange(values.shape[-2], device=values.device)
        return values, rows[:, None].expand_as(values)
    rows = absent.byte().argsort(dim=-2, stable=True)
    return values.gather(-2, rows), rows


def quantile_residuals(y: Tensor, draws: Tensor, rows: Tensor) -> Tensor:
    """Of readings `(cells, m)` among draws `(cells, count, m)`. Their `rows` break the ties."""
    below = (draws < y[:, None]).sum(1)
    tied = (draws == y[:, None]).sum(1)
    drawn = (~draws.isnan()).sum(1)
    share = uniform(fold(series_keys(0, 1, -2, y.device), rows), y.shape[1])
    residuals = torch.special.ndtri((below + share * (tied + 1)) / (drawn + 1))
    return residuals.where(~y.isnan() & (drawn > 0), torch.nan)


class Change(NamedTuple):
    """The likeliest change in the mean of each column, `(series, columns)`."""

    chance: Tensor
    row: Tensor
    before: Tensor
    after: Tensor
    """The two means."""


def change(values: Tensor, scores: bool = False) -> Change:
    """By the exponential mean of the squared, standardised cumulative sums.

    Andrews and Ploberger (1994), "Optimal Tests when a Nuisance Parameter is Present Only Under the
    Alternative". Its tail is near exp(-x) / 4. Each of a fit's `scores` has a variance of its own,
    for which its square stands, as in Nyblom's (1989) test; other values all have the same one.
    """
    values, rows = packed(values)
    place = (~values.isnan()).cumsum(1)
    count = place[:, -1:]
    sums = values.nan_to_num().cumsum(1)
    if scores:
        spread = values.nan_to_num().square().cumsum(1)
    else:
        spread = (values - sums[:, -1:] / count).square().nanmean(1, keepdim=True) * place
    share = spread / spread[:, -1:]
    halves = ((sums - share * sums[:, -1:]).square() / (2 * spread * (1 - share))).nan_to_num(0, 0)
    inside = (place >= SHORTEST) & (place <= count - SHORTEST)
    inside &= (share - 0.5).abs() < 0.5 - _LEAST_SHARE
    halves = halves.where(inside, -torch.inf)
    chance = inside.sum(1, keepdim=True) / 4 * (-halves.logsumexp(1, keepdim=True)).exp()
    chance = chance.nan_to_num(1.0, 1.0).clamp(max=1)
    at = halves.argmax(1, keepdim=True)
    before = sums.gather(1, at)
    means = (before / (at + 1), (sums[:, -1:] - before) / (count - at - 1))
    return Change(*(v[:, 0] for v in (chance, rows.gather(1, at) + 1, *means)))


def _outliers(errors: Tensor, scale: Tensor, noise: Change, chance: float) -> Tensor:
    """Errors beyond `chance`, and far beyond the usual size of those about them.

    An estimate of the noise grows to hide its outliers. So where there are readings enough to give
    a robust `scale`, chance is measured by that too.
    """
    readings = (~errors.isnan()).sum(1, keepdim=True).to(errors)
    by_chance = -torch.special.ndtri(chance / (2 * errors.shape[2] * readings))
    rows = torch.arange(errors.shape[1], device=errors.device)[:, None]
    near = torch.where(rows < noise.row[:, None], noise.before[:, None], noise.after[:, None])
    scale = scale.maximum(near.where(noise.chance[:, None] < FOUND.chance, 0.0) / 0.7979)
    # A median's relative variance is 1.36 over the count.
    by_scale = by_chance * scale / (1 - 1.36 * by_chance**2 / readings).sqrt()
    return errors.abs() > (_OUTLYING * scale).maximum(by_chance.fmin(by_scale)).clamp(min=3)


def _crossed(z: Tensor) -> tuple[Tensor, Tensor]:
    """The p-value and the squared correlation of each series' most correlated pair of outputs."""
    present = (~z.isnan()).to(z)
    z = z.nan_to_num()
    own = (z * z).mT @ present
    squares = ((z.mT @ z) ** 2 / (own * own.mT)).nan_to_num().tril(-1).flatten(1)
    statistic, at = (squares * (present.mT @ present).flatten(1)).max(1, keepdim=True)
    pairs = z.shape[2] * (z.shape[2] - 1) / 2
    return pairs * torch.erfc((statistic[:, 0] / 2).sqrt()), squares.gather(1, at)[:, 0]


class Checks(NamedTuple):
    """Figures `(series, m)`, unless they say otherwise."""

    readings: Tensor
    mean_square: Tensor
    correlations: Tensor
    """`(series, lags, m)`."""
    whiteness: Tensor
    """The p-value of those."""
    predictable: Tensor
    """The sum of their squares, less what chance gives."""
    outliers: Tensor
    """`(series, T, m)`."""
    extreme: Tensor
    """Whether one of them is beyond doubt."""
    outlying: Tensor
    noise: Change
    """In the size of the errors."""
    drift: Change | None
    """In the scores of each coordinate, if there are any."""
    crossed: tuple[Tensor, Tensor] | None
    """`(series,)`, if the errors of several outputs should be independent."""

    @classmethod
    def of(cls, errors: Tensor, scores: Tensor | None, whitened: bool) -> "Checks":
        """`errors` are `(series, T, m)`, and `scores` the rows' gradients `(series, T, p)`."""
        errors = errors.detach().double()
        m = errors.shape[2]
        readings = (~errors.isnan()).sum(1).double()
        squares = errors.square()
        scale = errors.abs().nanmedian(1, keepdim=True).values / 0.6745
        tamed = errors.where(scale == 0, errors.clamp(-_OUTLYING * scale, _OUTLYING * scale))
        noise = change(tamed.abs())
        outliers = _outliers(errors, scale, noise, FOUND.chance)
        extreme = outliers.any(1)
        if extreme.any():
            extreme = _outliers(errors, scale, noise, GRAVE.chance).any(1)
        correlations, pairs = autocorrelations(tamed, LAGS)
        # Long lags of a short series rest on a few pairs, and are far from normal.
        pairs = pairs * (pairs >= readings[:, None] / 2)
        drift = None if scores is None else change(scores.double(), scores=True)
        return cls(
            readings,
            squares.nansum(1) / readings,
            correlations,
            portmanteau(correlations, pairs, (1,)),
            (correlations**2 - 1 / pairs).where(pairs > 0, 0.0).sum(1),
            outliers,
            extreme,
            squares.where(outliers, 0.0).sum(1) / squares.nansum(1),
            noise,
            drift,
            _crossed(tamed) if whitened and m > 1 else None,
        )

    def findings(self, depth: Depth) -> Tensor:
        """`(series, causes, m)`. One that belongs to no output is marked for all."""
        m = self.readings.shape[1]
        chance = depth.chance / m
        half = self.readings / 2
        below = torch.special.gammainc(half, half * self.mean_square)
        ratio = (self.noise.after / self.noise.before).square()
        changing = (self.noise.chance < chance) & (ratio.maximum(1 / ratio) > depth.noise_ratio)
        correlated = (self.whiteness < chance) & (self.predictable > depth.predictable)
        smooth = (correlated & (self.correlations[:, 0] > _SMOOTH)).any(1, keepdim=True)
        smooth &= ~(self.outlying > 1 - _SMOOTH**2).any(1, keepdim=True)
        outlying = self.extreme if depth.chance <= GRAVE.chance else self.outliers.any(1)
        none = torch.zeros_like(smooth)
        found = {
            Cause.OUTLIERS: outlying & (self.outlying > depth.outlying) & ~smooth,
            Cause.CHANGING_NOISE: changing & ~smooth,
            Cause.DRIFT: none,
            Cause.CORRELATED: correlated,
            Cause.CROSSED: none,
            Cause.NARROW: (below > 1 - chance / 2) & (self.mean_square > depth.mean_square),
            Cause.WIDE: (below < chance / 2) & (self.mean_square < 1 / depth.mean_square),
        }
        if self.drift is not None:
            tested = self.drift.after.isfinite().sum(1, keepdim=True).clamp(min=1)
            drifts = self.drift.chance.amin(1, keepdim=True) < depth.drift_chance / tested
            found[Cause.DRIFT] = drifts & ~smooth
        if self.crossed is not None:
            crossed = (self.crossed[0] < depth.chance) & (self.crossed[1] > depth.predictable)
            found[Cause.CROSSED] = crossed[:, None]
        return torch.stack(torch.broadcast_tensors(*found.values()), 1)

    def grave(self, noise_free: bool) -> Tensor:
        """Intervals that are only too wide are still true.

        Those of a fit that allows for no process noise survive no correlation at all.
        """
        found = self.findings(GRAVE._replace(predictable=0.0) if noise_free else GRAVE)
        found[:, Cause.WIDE] = False
        return found
