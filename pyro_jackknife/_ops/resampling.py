"""Branching, and summaries of weighted samples. Samples lie along the second axis."""

import torch
from torch import Tensor


def _ancestors(totals: Tensor, slots: int) -> Tensor:
    """The parent of each slot, from the running totals of offspring, in linear time."""
    marks = torch.zeros(len(totals), slots + 1, dtype=torch.int64, device=totals.device)
    marks.scatter_add_(1, totals.long().clamp(0, slots), marks.new_ones(()).expand_as(totals))
    return marks[:, :-1].cumsum(1).clamp(max=totals.shape[1] - 1)


def systematic(weights: Tensor, offset: Tensor, count: int) -> Tensor:
    """Parents `(B, count)` from one uniform `(B, 1)` a row. A zero weight is never picked."""
    shares = weights.cumsum(1, dtype=torch.float64)
    return _ancestors(torch.add(offset, shares / shares[:, -1:], alpha=count), count)


def independent(weights: Tensor, offsets: Tensor, target: int) -> tuple[Tensor, Tensor]:
    """Each particle rounds `target * weight` on its own. Returns parents and the population."""
    expected = target * weights.double()
    totals = (expected.floor() + (offsets < expected.frac())).cumsum(1)
    return _ancestors(totals, weights.shape[1]), totals[:, -1]


def pick(samples: Tensor, parents: Tensor) -> Tensor:
    """`samples[b, parents[b, i]]`."""
    rest = samples.shape[2:]
    return samples.gather(1, parents.view(*parents.shape, *(1,) * len(rest)).expand(-1, -1, *rest))


def stratified(samples: Tensor) -> Tensor:
    """`(B, N, n)` samples in the order of a k-d tree, which halves each component in turn.

    Evenly spaced ones then stand for the whole better than as many random ones do.
    """
    count, size = samples.shape[1:]
    places = torch.arange(count, device=samples.device)
    for level in range(count.bit_length() - 1):
        ranks = samples[..., level % size].argsort(dim=1, stable=True).argsort(1)
        cells = places * 2**level // count
        samples = pick(samples, (cells * count + ranks).argsort(1))
    return samples


def moments(samples: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean `(B, n)` of `(B, N, n)` samples, and a factor `(B, n, N)` of their covariance."""
    if weights is None:
        mean = samples.mean(1, keepdim=True)
        return mean[:, 0], (samples - mean).mT * (samples.shape[1] - 1) ** -0.5
    mean = weights.unsqueeze(1) @ samples
    # The offset keeps the root's derivative finite at a weight of zero.
    roots = (weights + torch.finfo(weights.dtype).tiny if weights.requires_grad else weights).sqrt()
    return mean[:, 0], (samples - mean).mT * roots.unsqueeze(1)


def weighted_quantiles(samples: Tensor, weights: Tensor | None, levels: Tensor) -> Tensor:
    """`(B, levels, n)` from `(B, N, n)` samples. Those that are NaN count for nothing."""
    ordered, order = samples.mT.sort(-1)
    shares = (
        torch.ones_like(ordered)
        if weights is None
        else weights[:, None].expand_as(ordered).gather(-1, order)
    )
    totals = (shares * ~ordered.isnan()).cumsum(-1)
    places = torch.searchsorted(totals, (levels.clamp(min=1e-30) * totals[..., -1:]).contiguous())
    return ordered.gather(-1, places.clamp(max=samples.shape[1] - 1)).mT
