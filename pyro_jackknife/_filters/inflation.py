"""Inflation that each analysis estimates for itself, from its innovation.

A gain from N members is itself uncertain. That adds (I - K H) P (I - K H)' |w|^2 / (N - 1) to the
error of the updated mean, where w is the update's weights on the members. The size is that of the
finite-size filter of Bocquet (2011), "Ensemble Kalman Filtering Without the Intrinsic Need for
Inflation", to first order. The share of each state is that of Sacher and Bartello (2008), "Sampling
Errors in Ensemble Kalman Filtering. Part I: Theory".

So a state that no reading shows gets back, on average, just what chance correlations took from it,
and the inflation vanishes as the ensemble grows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.factors import diagonal
from .analysis import Transform

_PERTURBED = 2.0
"""Perturbed readings add sampling error of their own, in states that do learn from them. With 1 in
its place, 40 members follow Lorenz-96 a tenth less well."""


class SamplingError(NamedTuple):
    inflation: Tensor
    """The factor on each column's variance, `(..., 1, n)`."""
    spurious: Tensor
    """The share of any variance that chance correlations take, `(..., 1, 1)`."""
    taken: Tensor
    """The share of each column's variance that the update took. NaN for one that has none."""


def _variances(columns: Tensor) -> Tensor:
    return columns.square().sum(-2, keepdim=True)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """Zero for a column with no spread."""
    return above / below.where(below > 0, torch.inf)


def sampling_error(
    transform: Transform, anomalies: Tensor, misfit: Tensor, perturbed: bool
) -> SamplingError:
    """Of the update that `analysis` makes with the same arguments."""
    count = transform.members
    size = transform.gram.shape[-1]
    once = transform(torch.cat([anomalies, transform.outputs @ misfit.mT], -1))
    twice = _variances(transform(once))
    weights = twice[..., -1:] / (count - 1)
    before = _variances(anomalies)
    after = _variances(once[..., :-1])

    root = torch.eye(size, dtype=once.dtype, device=once.device) - transform.shrink @ transform.gram
    kept = root @ root
    signal = (size - diagonal(kept).sum(-1))[..., None, None]  # its degrees of freedom
    spurious = signal / (count - 1)
    # Chance correlations shrink (I - K H) P (I - K H)' too, by this factor.
    left = (count - size + kept.square().sum((-2, -1), keepdim=True)) / (count - 1)
    exposed = twice[..., :-1] / left
    added = exposed * weights
    if perturbed:
        learnt = _ratio(before - after - exposed * spurious, before)
        spread = diagonal(transform.gram).sum(-1)[..., None, None]
        # Against what the outputs learn. For a state that learns nothing, its mean is zero.
        share = _ratio(learnt * spread, spread - signal).clamp(-1 / _PERTURBED, 2)
        added = added * (1 + _PERTURBED * share)
    return SamplingError(1 + _ratio(added, after), spurious, (1 - after / before).detach())
