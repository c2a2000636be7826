"""Delete-d subsets and the jackknife variance estimators of Busch and Moehlis (2014)."""

import itertools
import math

import torch
from torch import Tensor

from .._ops.batches import choose
from .._ops.factors import diagonal, inflated
from .._ops.random import series_keys, uniform

_MOST_SUBSETS = 1_000_000
"""Each is a fit, and more would take hours."""


def delete_d(n: int, deleted: int, members: int | None, seed: int, device: torch.device) -> Tensor:
    """Which of n points each member keeps, `(members, n)`: every subset, if they are so few."""
    if members is None or math.comb(n, deleted) <= members:
        if math.comb(n, deleted) > _MOST_SUBSETS:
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
    places = (present.cumsum(1) - 1).clamp(min=0)
    scores = uniform(keys, present.shape[1])[:, places].transpose(0, 1).where(present[:, None], 2.0)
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

    def used(v: Tensor) -> Tensor:
        return v if usable is None else choose(~usable, 0.0, v)

    count = members.shape[-2] if usable is None else usable.sum(-1)[..., None, None]
    mean = used(members).sum(-2, keepdim=True) / count
    away = used(members - (mean if center is None else center.unsqueeze(-2)))
    factor = ratio[..., None, None] if isinstance(ratio, Tensor) else ratio
    return factor * (away.mT @ away) / count


def at_least(cov: Tensor, floor: Tensor) -> Tensor:
    """`cov`, inflated so that no variance is below that in `floor`."""
    own = diagonal(cov)
    raised = inflated(cov, (diagonal(floor) / own).clamp(min=1))
    return torch.where((own > 0).all(-1)[..., None, None], raised, floor)
