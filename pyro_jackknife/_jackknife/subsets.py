"""Delete-d subsets and the jackknife variance estimators of Busch and Moehlis."""

import itertools
import math

import torch
from torch import Tensor

from .._ops.random import series_keys, uniform


def delete_d(n: int, deleted: int, members: int | None, seed: int, device: torch.device) -> Tensor:
    """Which of n points each member keeps, `(members, n)`: every subset, if there are no more
    than that.
    """
    if members is None or math.comb(n, deleted) <= members:
        if math.comb(n, deleted) > 1_000_000:
            raise ValueError(
                f"Deleting {deleted} of {n} points gives too many subsets to fit them all. Set "
                "`members`."
            )
        gone = torch.tensor(list(itertools.combinations(range(n), deleted)), device=device)
        return torch.ones(len(gone), n, dtype=torch.bool, device=device).scatter(1, gone, False)
    present = torch.ones(1, n, dtype=torch.bool, device=device)
    return sampled(
        present, torch.tensor([n - deleted], device=device), series_keys(seed, members, 0, device)
    )[0]


def sampled(present: Tensor, kept: Tensor, keys: Tensor) -> Tensor:
    """For each key, `kept[s]` of the `present` rows of each series: `(series, members, rows)`.

    The choice goes by a row's place among the present ones, so it is the same for every series.
    """
    scores = uniform(keys, present.shape[1])[:, (present.cumsum(1) - 1).clamp(min=0)].transpose(
        0, 1
    )
    scores = torch.where(present[:, None], scores, 2.0)
    last = scores.sort(2).values.gather(
        2, (kept - 1).clamp(min=0)[:, None, None].expand(-1, len(keys), 1)
    )
    return (scores <= last) & present[:, None] & (kept > 0)[:, None, None]


def jackknife_cov(
    members: Tensor,
    ratio: Tensor | float,
    usable: Tensor | None = None,
    center: Tensor | None = None,
) -> Tensor:
    """r / d times the mean squared deviation of `(..., members, p)` estimates.

    About `center`, the fit to all the data, this is (16), or (18) for sampled subsets. About the
    members' own mean it is (17) or (19).
    """
    weights = (
        torch.ones_like(members[..., :1]) if usable is None else usable[..., None].to(members.dtype)
    )
    members, weights = (
        torch.where(weights > 0, members, 0.0),
        weights / weights.sum(-2, keepdim=True),
    )
    away = members - (
        (weights * members).sum(-2, keepdim=True) if center is None else center.unsqueeze(-2)
    )
    return (ratio[..., None, None] if isinstance(ratio, Tensor) else ratio) * (
        (weights * away).mT @ away
    )


def at_least(cov: Tensor, floor: Tensor) -> Tensor:
    """`cov`, stretched so that no variance is below that in `floor`."""
    own, least = (v.diagonal(dim1=-2, dim2=-1) for v in (cov, floor))
    stretch = (least / own).clamp(min=1).sqrt()
    return torch.where(
        (own > 0).all(-1)[..., None, None], cov * stretch[..., None] * stretch[..., None, :], floor
    )
