"""The jackknife ensemble over prediction-error terms, kept as running sums.

Terms are dealt in turn into a fixed number of groups, and each member keeps a fixed subset of the
groups. So a term costs the same however many members there are, and memory never grows.
"""

import functools
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._arguments import CPU
from ..._driver.problem import Problem
from ..._engine import Recurrence, scan
from ..._fitting.subsets import jackknife_cov
from ..._ops.batches import choose
from ..._ops.factors import solve
from ..._ops.nested import Tensors
from ..._ops.random import series_keys, uniform
from .tuning import Options

GROUPS = 251
"""A prime, so that no usual season puts like terms in one group."""
_AT_ONCE = 256
"""Series whose members are solved together, which bounds the memory."""


class Terms(NamedTuple):
    """With the axes `(series, rows or groups)` in front."""

    gradient: Tensor
    information: Tensor


def empty_groups(count: int, size: int, like: Tensor) -> Terms:
    return Terms(like.new_zeros(count, GROUPS, size), like.new_zeros(count, GROUPS, size, size))


def add_terms(
    groups: Terms,
    series: Tensor,
    before: Tensor,
    seen: Tensor,
    terms: Terms,
    forgetting: float | None,
) -> None:
    """Add in place the terms of some series' `seen` rows `(series, T)`, after `before` others."""
    number = before[:, None] + seen.cumsum(1)
    places = (number - 1) % GROUPS + GROUPS * series[:, None]

    def faded(v: Tensor, age: Tensor, factor: float) -> Tensor:
        return v * factor ** age.to(v.dtype).view(*age.shape, *(1,) * (v.dim() - 2))

    for sums, new in zip(groups, terms, strict=True):
        if forgetting is not None:
            sums[series] = faded(sums[series], seen.sum(1, keepdim=True), forgetting)
            new = faded(new, number[:, -1:] - number, forgetting)
        new = new if seen.all() else choose(~seen, 0.0, new)
        sums.view(-1, *sums.shape[2:]).index_add_(0, places.flatten(), new.flatten(0, 1))


@functools.lru_cache(maxsize=8)
def _weights(members: int, fraction: float, seed: int) -> Tensor:
    return (uniform(series_keys(seed, members, 0, CPU), GROUPS) < fraction).double() / fraction


def _newton(carry: tuple, row: None, total: Terms) -> tuple[tuple, Tensors]:
    """The information is its lower triangle, row by row."""
    size = range(len(total.gradient))
    places = [[max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for j in size] for i in size]
    information = total.information[torch.tensor(places, device=total.gradient.device)]
    return carry, {"move": -solve(information, total.gradient[:, None])[:, 0]}


def member_cov(groups: Terms, curvature: Tensor, options: Options, problem: Problem) -> Tensor:
    """The covariance (19) of the members, each of which is one Gauss-Newton step from the fit.

    `curvature` `(series, p, p)` is the part of the information that belongs to no term.
    """
    size = curvature.shape[1]
    weights = _weights(options.members, options.fraction, options.seed)
    weights = weights[:, : groups.gradient.shape[1]].to(curvature)
    rows, columns = torch.tril_indices(size, size, device=curvature.device)
    step = Recurrence(_newton, key="members")
    engine = problem.settings.engine
    parts = []
    blocks = (v.split(_AT_ONCE) for v in (*groups, curvature))
    for gradients, informations, common in zip(*blocks, strict=True):
        lower = informations.flatten(2).transpose(0, 1)[..., rows * size + columns]
        totals = Terms(  # the gradient of all the terms and the penalty together is zero
            ((weights - 1) @ gradients.transpose(0, 1).flatten(1)).view(-1, size),
            common[:, rows, columns].flatten().addmm(weights, lower.flatten(1)).view(-1, len(rows)),
        )
        run = scan(step, cast(tuple, ()), None, totals, engine=engine, unroll=problem.unroll)
        moves = run.outputs["move"].view(options.members, len(common), -1).transpose(0, 1)
        parts.append(jackknife_cov(moves, options.fraction / (1 - options.fraction)))
    return torch.cat(parts)
