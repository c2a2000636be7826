"""The law of the unknowns given the data: a Gaussian in unconstrained coordinates, or draws.

Every interval, draw and derived number of every method is read from this one record.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.layout import Block, ParameterLayout
from .._ops.factors import diagonal, inflated, symmetric_factor
from .._ops.nested import Tensors, map_tensors
from .._ops.random import normal, resolve_seed, series_keys, uniform

DRAWS = 4000
"""Enough to place a 2.5% quantile within a twentieth of a standard deviation."""
_LOG_TWENTY = 3.0
"""A skew moves a value by at most e to this, so that each draw is usable. From there on, too, a
variance's upper bound grows only linearly."""
_LEAST = 1e-8
"""A drawn variance is at least this share of its estimate, so that a filter can run with it."""
STEP = 1e-4
"""Of the delta method's central differences, in standard errors."""
_UNBOUNDED = 30.0
"""A logarithm with a larger standard error is one that the data do not bound."""


def _of_variance(deviation: Tensor, floor: float) -> Tensor:
    """The change in a variance's logarithm, at a Gaussian deviation.

    Below its estimate a variance is Gaussian itself, and not its logarithm, so its interval can
    reach zero. Far above, it is so again: an estimate next to zero still gets an upper bound.
    """
    excess = (deviation - _LOG_TWENTY).clamp(min=0)
    above = deviation.clamp(max=_LOG_TWENTY) + (excess / math.exp(_LOG_TWENTY)).log1p()
    return torch.where(deviation < 0, (1 + deviation).clamp(min=floor).log(), above)


def _skewed(deviation: Tensor, power: Tensor) -> Tensor:
    """The change in a logarithm whose Box-Cox transform of this `power` is the Gaussian one.

    The power was measured at the estimate, and holds less the further one goes. So it is moved by
    half the deviation, towards a longer one and as far as 1 or -1. No deviation is shortened.
    """
    bent = (power - deviation / 2).clamp(-1, 1) * deviation
    extra = deviation * (bent.clamp(min=-1).log1p() / bent - 1).where(bent < 0, 0.0)
    return deviation + extra.clamp(-_LOG_TWENTY, _LOG_TWENTY)


class Posterior(NamedTuple):
    """Each tensor has a row for each series. With no unknowns, the layout is empty."""

    layout: ParameterLayout = ParameterLayout()
    center: Tensor = torch.zeros(1, 0, device="cpu")
    """The estimates, `(series, p)`."""
    cov: Tensor = torch.zeros(1, 0, 0, device="cpu")
    """Each series' marginal covariance, `(series, p, p)`."""
    draws: Tensor | None = None
    """`(series, count, p)`, of equal weight. If present, they and not the Gaussian are the answer.

    The draws with one index belong together, so they keep any dependence between series.
    """
    loadings: Tensor | None = None
    """`(series, p, k)`, on standard normal factors that all series have in common.

    The covariance between two series is the product of their loadings. A coordinate that has no
    variance beyond them is shared: it is one number for the whole batch.
    """
    skew: Tensor | None = None
    """`(series, p)`. The Box-Cox power of each bounded parameter; NaN where there is none."""
    variance_power: Tensor | None = None
    """`(series, p)`. For a noise level that is estimated as zero, the power of it that is a
    variance; otherwise 0."""
    population: Posterior | None = None
    """Of the typical values and the covariance between series, in one row, if those were fitted."""

    @classmethod
    def of_draws(cls, layout: ParameterLayout, draws: Tensor) -> Posterior:
        """From coordinates `(series, count, p)`. The estimates are their medians."""
        deviations = draws - draws.mean(1, keepdim=True)
        cov = deviations.mT @ deviations / max(draws.shape[1] - 1, 1)
        return cls(layout, draws.median(1).values, cov, draws)

    @property
    def values(self) -> Tensors:
        return self.layout.decode(self.center)

    def marginal(self, layout: ParameterLayout) -> Posterior:
        """Of the leading unknowns, which `layout` lists."""
        own = slice(layout.size)
        return Posterior(
            layout,
            self.center[:, own],
            self.cov[:, own, own],
            map_tensors(lambda v: v[..., own], self.draws),
            *map_tensors(lambda v: v[:, own], (self.loadings, self.skew, self.variance_power)),
            population=self.population,
        )

    def with_upper_bounds(self, variance_power: Tensor) -> Posterior:
        """With that field, in the population's posterior too."""
        population = self.population
        if population is not None:
            spreads = population.layout.size - self.layout.size
            own = torch.nn.functional.pad(variance_power.amax(0, keepdim=True), (0, spreads))
            population = population._replace(variance_power=own)
        return self._replace(
            variance_power=variance_power[:, : self.layout.size], population=population
        )

    def tamed(self) -> Posterior:
        """With no vast errors, for carrying the unknowns' errors into the states.

        The logarithm of a variance next to zero has one, which means nothing. So has that of a rate
        which the data do not bound. Each is taken as one.
        """
        variances = diagonal(self.cov)
        vast = self.layout.transformed(variances) & (variances > _UNBOUNDED**2)
        vast = vast | self.layout.log_variances(variances)
        shares = (1 / variances.clamp(min=1)).where(vast, 1.0)
        loadings = map_tensors(lambda v: v * shares.sqrt()[..., None], self.loadings)
        return self._replace(cov=inflated(self.cov, shares), loadings=loadings)

    def _own_cov(self) -> Tensor:
        """What is left of `cov` given the common factors. It is exactly zero where shared."""
        if self.loadings is None:
            return self.cov
        own = self.cov - self.loadings @ self.loadings.mT
        varies = ~(diagonal(own) <= torch.finfo(own.dtype).eps ** 0.5 * diagonal(self.cov))
        return own * varies[:, None] * varies[..., None]

    def factor(self) -> Tensor:
        """A factor `(series, p, p + k)` of `cov`, whose last columns are the common ones."""
        own = self._own_cov()
        if self.loadings is None:
            return symmetric_factor(own)
        return torch.cat([symmetric_factor(own) * (diagonal(own) > 0)[..., None], self.loadings], 2)

    def normals(self, count: int, seed: int | None, alike: bool = False) -> Tensor:
        """Standard normal draws `(series, count, p + k)`, for the columns of `factor`.

        With `alike`, all series get the same ones, which serves only their marginal laws.
        """
        series, size = self.center.shape
        width = size + (0 if self.loadings is None else self.loadings.shape[2])
        keys = series_keys(resolve_seed(seed), series, 0, self.center.device)
        draws = normal(keys, count * width).view(series, count, width).to(self.center.dtype)
        return draws.where(torch.arange(width, device=keys.device) < size * (not alike), draws[:1])

    def _displaced(self, deviation: Tensor, floor: float) -> Tensor:
        """The coordinates at Gaussian deviations `(..., series, p)` from the centre."""
        if self.skew is not None:
            deviation = deviation.where(self.skew.isnan(), _skewed(deviation, self.skew))
        power = self.layout.log_variances(deviation).to(deviation.dtype)
        if self.variance_power is not None:
            power = power + self.variance_power
        change = _of_variance(power * deviation, floor) / power
        return self.center + change.where(power > 0, deviation)

    def coordinates(self, count: int, seed: int | None, alike: bool = False) -> Tensor:
        """Joint draws of all the series, `(count, series, p)`. `alike` is as for `normals`."""
        if self.draws is None:
            deviations = self.normals(count, seed, alike) @ self.factor().mT
            return self._displaced(deviations.transpose(0, 1), _LEAST)
        stored = self.draws.shape[1]
        order = uniform(series_keys(seed, 1, 0, self.center.device)[0], stored).argsort()
        return self.draws[:, order.repeat(-(-count // stored))[:count]].transpose(0, 1)

    def balanced(self, pairs: int, first: int) -> Tensor:
        """Antithetic draws `(2 pairs, series, p)` from the Gaussian, with exactly its covariance.

        `first` is the place of the first series in its whole batch.
        """
        series, size = self.center.shape
        factor = self.factor()
        keys = series_keys(0, series, first, self.center.device)
        own = normal(keys, pairs * size).view(series, pairs, size)
        common = normal(keys[:1] * 0, pairs * (factor.shape[2] - size)).view(1, pairs, -1)
        # The common columns go first, so that making all orthogonal keeps them common.
        normals = torch.cat([common.expand(series, -1, -1), own], 2)
        normals = torch.linalg.qr(normals).Q.roll(size, 2).to(factor) * pairs**0.5
        deviations = (normals @ factor.mT).transpose(0, 1)
        return self._displaced(torch.cat([deviations, -deviations]), _LEAST)

    def beside(self, states: Tensor, seed: int | None) -> Tensor:
        """States `(series, count, T, n)`, each followed by the coordinates that `seed` draws."""
        draws = self.coordinates(states.shape[1], seed).transpose(0, 1)[:, :, None]
        return torch.cat([states, draws.expand(*states.shape[:3], -1).to(states.dtype)], 3)

    def sample(self, count: int, seed: int | None) -> Tensors:
        """Values of shape `(count, series, ...)`."""
        return self.layout.decode(self.coordinates(count, seed)) if self.layout else {}

    def quantiles(self, levels: Tensor) -> Tensors:
        """Values of shape `(levels, series, ...)`, exact where an entry has its own coordinate."""
        levels = levels.to(self.center)
        if self.draws is not None:
            return {k: v.quantile(levels, dim=1) for k, v in self.layout.decode(self.draws).items()}
        return {block.name: self._quantiles_of(block, levels) for block in self.layout}

    def _quantiles_of(self, block: Block, levels: Tensor) -> Tensor:
        own = self.layout.slices[block.name]
        deviation = torch.special.ndtri(levels)[:, None, None] * diagonal(self.cov).sqrt()
        if block.kind.endswith("root") and block.size == block.shape[0]:
            # A spread that the data cannot tell from zero has no lower end.
            return torch.diag_embed((self.center.abs() + deviation)[..., own].clamp(min=0) ** 2)
        if block.high and not block.low:  # this map runs downwards
            deviation = -deviation
        exact = block.decode(self._displaced(deviation, 0.0)[..., own])
        if block.kind in ("bounded", "noise") and not block.correlations:
            return exact
        drawn = block.decode(self.coordinates(DRAWS, 0, alike=True)[..., own]).sort(0).values
        drawn = drawn[(levels * (DRAWS - 1)).round().long()]
        if block.correlations:
            return drawn.diagonal_scatter(diagonal(exact), dim1=-2, dim2=-1)
        return drawn

    def std(self, fn: Callable[[Tensors], Tensors] = dict) -> Tensors:
        """Of a function of each series' own values: from the draws, or by the delta method.

        `fn` takes and gives tensors with the axes `(points, series)` in front.
        """
        if self.draws is not None:
            found = fn(self.layout.decode(self.draws.transpose(0, 1)))
            return {name: v.std(0) for name, v in found.items()}
        directions = symmetric_factor(self.cov).permute(2, 0, 1)
        # The logarithm of a value that the data do not bound has a vast error, and no such step.
        steps = STEP / (directions.abs() * self.layout.transformed(self.cov)).amax(2).clamp(min=1)
        above = fn(self.layout.decode(self.center + steps[..., None] * directions))
        below = fn(self.layout.decode(self.center - steps[..., None] * directions))
        return {
            name: ((v - below[name]).movedim((0, 1), (-2, -1)) / (2 * steps))
            .norm(dim=-2)
            .movedim(-1, 0)
            for name, v in above.items()
        }
