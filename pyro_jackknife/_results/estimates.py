"""The distribution of the unknowns: Gaussian in unconstrained coordinates, or a set of draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._model.layout import ParameterLayout
from .._ops.factors import diagonal, symmetric_factor
from .._ops.nested import Tensors
from .._ops.random import normal, series_keys, uniform
from .._ops.resampling import pick

DRAWS = 4000
"""Enough to place a 2.5% quantile within a twentieth of a standard deviation."""
_FAR = 3.0
"""Past e to this, twenty times its estimate, a variance's upper bound grows only linearly."""
_LEAST = 1e-8
"""A drawn variance is at least this share of its estimate, so that a filter can run with it."""
_MOST_SKEW = 3.0
"""A skew moves a value by at most e to this, a factor of twenty, so that each draw is usable."""
_STEP = 1e-4
"""Of the delta method's central differences, in standard errors."""


def offset(layout: ParameterLayout, center: Tensor, deviation: Tensor, floor: float) -> Tensor:
    """Coordinates at a Gaussian deviation from the centre.

    Below its estimate a noise variance is Gaussian itself, and not its logarithm, so its interval
    can reach zero. Far above, it is so again: an estimate next to zero still gets an upper bound.
    """
    variance = layout.log_variances(center)
    linear = (1 + deviation).clamp(min=floor).log()
    above = torch.where(
        deviation > _FAR,
        _FAR + (1 + (deviation - _FAR).clamp(min=0) / math.exp(_FAR)).log(),
        deviation,
    )
    return center + torch.where(variance, torch.where(deviation < 0, linear, above), deviation)


def skewed(deviation: Tensor, power: Tensor) -> Tensor:
    """The deviation of a logarithm whose Box-Cox transform of this `power` is the Gaussian one.

    The power was measured at the estimate, and holds less the further one goes. So it is moved by
    half the deviation, towards a longer one and as far as 1 or -1. No deviation is shortened.
    """
    bent = (power - deviation / 2).clamp(-1, 1) * deviation
    extra = deviation * (bent.clamp(min=-1).log1p() / bent - 1).where(bent < 0, 0.0)
    return deviation + extra.clamp(-_MOST_SKEW, _MOST_SKEW)


@dataclass
class Estimates:
    """Tensors have one row for each series; a fixed value may have one row for all."""

    fixed: Tensors = field(default_factory=dict)
    layout: ParameterLayout = ParameterLayout()
    center: Tensor = torch.zeros(1, 0, device="cpu")
    cov: Tensor = torch.zeros(1, 0, 0, device="cpu")
    draws: Tensor | None = None
    """`(series, count, p)`. If present, they and not the Gaussian describe the uncertainty."""
    population: "Estimates | None" = None
    """The typical values and the covariance between series, in one row, if those were fitted."""
    skew: Tensor | None = None
    """`(series, p)`. The Box-Cox power of each constrained parameter, where it was measured."""

    @property
    def values(self) -> Tensors:
        return self.layout.decode(self.center)

    def _deviating(self, deviation: Tensor, floor: float) -> Tensor:
        if self.skew is not None:
            deviation = skewed(deviation, self.skew).where(
                self.layout.bounded(self.skew), deviation
            )
        return offset(self.layout, self.center, deviation, floor)

    def coordinates(self, count: int, seed: int | None, common: bool = False) -> Tensor:
        """Draws `(count, series, p)`, from random numbers that the series may have in `common`."""
        series, size = self.center.shape
        series = 1 if common and self.draws is None else series
        keys = series_keys(seed, series, 0, self.center.device)
        if self.draws is not None:
            return pick(self.draws, (uniform(keys, count) * self.draws.shape[1]).long()).transpose(
                0, 1
            )
        white = normal(keys, count * size).reshape(series, count, size).to(self.center.dtype)
        return self._deviating((white @ symmetric_factor(self.cov).mT).transpose(0, 1), _LEAST)

    def sample(self, count: int, seed: int | None) -> Tensors:
        """Values of shape `(count, series, ...)`."""
        return self.layout.decode(self.coordinates(count, seed)) if self.layout else {}

    def quantiles(self, levels: Tensor) -> Tensors:
        """Values of shape `(levels, series, ...)`, exact where an entry has its own coordinate."""
        if not self.layout:
            return {}
        levels = levels.to(self.center)
        if self.draws is not None:
            return {k: v.quantile(levels, dim=1) for k, v in self.layout.decode(self.draws).items()}
        deviation = torch.special.ndtri(levels)[:, None, None] * diagonal(self.cov).sqrt()
        found = self.layout.decode(self._deviating(deviation, 0.0))
        drawn: Tensors = {}
        for block in self.layout:
            if block.high and not block.low:  # this map runs downwards
                found[block.name] = block.decode(
                    self._deviating(-deviation, 0.0)[..., self.layout.slices[block.name]]
                )
            elif block.correlations or block.kind not in ("bounded", "noise"):
                drawn = drawn or self.sample(DRAWS, 0)
                sampled = drawn[block.name].sort(0).values[(levels * (DRAWS - 1)).round().long()]
                exact = (
                    torch.eye(block.shape[0], dtype=torch.bool, device=levels.device)
                    if block.correlations
                    else None
                )
                found[block.name] = (
                    sampled if exact is None else torch.where(exact, found[block.name], sampled)
                )
            if block.root_entries:  # a spread that the data cannot tell from zero has no lower end
                own, size = self.layout.slices[block.name], block.shape[0]
                roots = (self.center.abs() + deviation)[..., own][..., :size].clamp(min=0)
                if size == block.size:
                    found[block.name] = torch.diag_embed(roots**2)
        return found

    def std(self, fn: Callable[[Tensors], Tensors] = dict) -> Tensors:
        """Of `fn` of the values, `(series, ...)`: from the draws, or else by the delta method."""
        if self.draws is not None:
            return {
                k: v.std(0) for k, v in fn(self.layout.decode(self.draws.transpose(0, 1))).items()
            }
        root = symmetric_factor(self.cov)
        # The logarithm of a value that the data do not bound has a vast error, and no such step.
        curved = self.layout.transformed(root)
        size = _STEP / (root.abs() * curved[:, None]).amax(1).clamp(min=1).T
        steps = size[..., None] * root.permute(2, 0, 1)
        above, below = (fn(self.layout.decode(self.center + sign * steps)) for sign in (1, -1))
        slopes = {k: (above[k] - below[k]).movedim((0, 1), (-2, -1)) / (2 * size) for k in above}
        return {k: v.square().sum(-2).sqrt().movedim(-1, 0) for k, v in slopes.items()}
