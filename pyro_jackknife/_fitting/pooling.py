"""Series that share some unknowns: their start, their joint posterior, and their one likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._model.layout import Auxiliary, Block, ParameterLayout
from .._ops.factors import masked, scaled_inverse, symmetric_factor
from .._results.posterior import Posterior
from .search import Density
from .summing import Totals
from .verdict import MOST_UNKNOWNS
from .walk import Surface


def pooled_density(density: Density, shared: Tensor) -> Density:
    """A shared coordinate gets the widest of the series' bounds."""
    penalty = density.penalty
    low = torch.where(shared, penalty.low.amin(0), penalty.low)
    high = torch.where(shared, penalty.high.amax(0), penalty.high)
    return density._replace(penalty=penalty._replace(low=low, high=high), shared=shared)


def pooled_starts(starts: Tensor, shared: Tensor, usable: Tensor) -> Tensor:
    """Shared coordinates start at the median of the `usable` series. The others take no part."""
    starts = starts.where(usable[:, None, None], torch.nan)
    return torch.where(shared & usable[:, None, None], starts.nanmedian(0).values, starts)


def pooled_posterior(
    layout: ParameterLayout, theta: Tensor, information: Tensor, shared: Tensor, live: Tensor
) -> Posterior:
    """From each series' information, which includes what the others say of the `shared` part.

    Given that part, the series are independent. It alone is behind the common factors.
    """
    first = live.byte().argmax()
    own = (~shared).to(theta.dtype)
    within = scaled_inverse(masked(information, own)) * own * own[:, None]
    regression = (torch.diag(1 - own) - within @ (information * (1 - own)))[:, :, shared]
    regression[:, shared] = torch.diag(1 - own)[shared][:, shared]
    loadings = regression @ symmetric_factor(scaled_inverse(information[first])[shared][:, shared])
    center = torch.where(shared & live[:, None], theta[first], theta)
    return Posterior(layout, center, within + loadings @ loadings.mT, loadings=loadings)


@dataclass(frozen=True)
class Joined:
    """Series as problems: each its own, or all as one if they share coordinates.

    That one problem's coordinates are the shared ones, and then each series' own. Tensors have the
    axes `(series or problems, count)` in front.
    """

    size: int
    """Of a problem."""
    shared: Tensor | None = None
    places: Tensor | None = None
    """Of each series' coordinates, `(series, p)`."""

    @classmethod
    def of(cls, shared: Tensor | None, size: int, series: Tensor) -> "Joined":
        if shared is None:
            return cls(size)
        common = int(shared.sum())
        numbers = torch.arange(common + (size - common) * len(series), device=series.device)
        places = numbers.new_empty(len(series), size)
        places[:, shared] = numbers[:common]
        places[:, ~shared] = numbers[common:].view(len(series), size - common)
        return cls(len(numbers), shared, places)

    def common(self, values: Tensor) -> Tensor:
        """With each shared coordinate at its median over the series."""
        if self.shared is None:
            return values
        return torch.where(self.shared, values.nanmedian(0).values, values)

    def together(self, points: Tensor) -> Tensor:
        if self.places is None:
            return points
        joined = points.new_zeros(points.shape[1], self.size)
        joined[:, self.places] = self.common(points).transpose(0, 1)
        return joined[None]

    def apart(self, points: Tensor) -> Tensor:
        return points if self.places is None else points[0][:, self.places].transpose(0, 1)

    def total(self, terms: Tensor) -> Tensor:
        return terms if self.places is None else terms.sum(0, keepdim=True)

    def _design(self, like: Tensor) -> Tensor:
        assert self.places is not None
        return torch.nn.functional.one_hot(self.places, self.size).to(like)

    def gradient(self, each: Tensor) -> Tensor:
        return each if self.places is None else self.total(each @ self._design(each))

    def information(self, each: Tensor) -> Tensor:
        if self.places is None:
            return each
        design = self._design(each)
        return torch.einsum("spi,slpj->lij", design, each @ design[:, None])[None]


def pooled_surface(surface: Surface, shared: Tensor) -> Surface:
    """The one likelihood of all the usable series."""
    series = surface.theta.isfinite().all(1).nonzero()[:, 0]
    joined = Joined.of(shared, len(shared), series)
    if joined.size > MOST_UNKNOWNS:
        raise ValueError(
            f"This pooled fit has {joined.size} unknown numbers. Profile a `Population`."
        )

    def evaluate(theta: Tensor, which: Tensor) -> Totals:
        points = joined.apart(theta[None])
        found = surface.evaluate(points.flatten(0, 1), series.repeat_interleave(len(theta)))
        cost, gradient, information = (v.unflatten(0, points.shape[:2]) for v in found)
        return Totals(cost.sum(0), joined.gradient(gradient)[0], joined.information(information)[0])

    theta, scale, guess = (
        joined.together(v[series, None])[0] for v in (surface.theta, surface.scale, surface.guess)
    )
    blocks = [b for b in surface.layout if shared[surface.layout.slices[b.name].start]]
    own = joined.size - int(shared.sum())
    blocks += [Block(Auxiliary.OWN, (own,))] if own else []
    return Surface(evaluate, ParameterLayout(blocks), theta, scale, torch.Size(), guess)
