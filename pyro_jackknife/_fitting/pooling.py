"""Series that share some unknowns: their start, their joint posterior, and their one likelihood."""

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


def pooled_surface(surface: Surface, shared: Tensor) -> Surface:
    """One problem, whose coordinates are the shared ones and then each usable series' own."""
    series = surface.theta.isfinite().all(1).nonzero()[:, 0]
    common = int(shared.sum())
    own = len(shared) - common
    size = common + own * len(series)
    if size > MOST_UNKNOWNS:
        raise ValueError(f"This pooled fit has {size} unknown numbers. Profile a `Population`.")
    numbers = torch.arange(size, device=series.device)
    places = torch.empty_like(surface.theta[series], dtype=torch.int64)
    places[:, shared] = numbers[:common]
    places[:, ~shared] = numbers[common:].view(len(series), own)
    design = torch.nn.functional.one_hot(places, size).to(surface.theta)

    def evaluate(theta: Tensor, which: Tensor) -> Totals:
        found = surface.evaluate(theta[:, places].flatten(0, 1), series.repeat(len(theta)))
        cost, gradient, information = (v.unflatten(0, (len(theta), -1)) for v in found)
        return Totals(
            cost.sum(1),
            torch.einsum("lsp,spi->li", gradient, design),
            torch.einsum("spi,lspj->lij", design, information @ design),
        )

    theta, scale, guess = (
        v.new_zeros(size).index_put((places,), v[series])[None]
        for v in (surface.theta, surface.scale, surface.guess)
    )
    blocks = [b for b in surface.layout if shared[surface.layout.slices[b.name].start]]
    blocks += [Block(Auxiliary.OWN, (size - common,))] if own else []
    return Surface(evaluate, ParameterLayout(blocks), theta, scale, torch.Size(), guess)
