"""The jackknife ensemble over prediction-error terms, kept as running sums.

Terms are dealt in turn into a fixed number of groups, and each member keeps a fixed subset of the
groups. So a term costs the same however many members there are, and memory never grows.
"""

import functools

import torch
from torch import Tensor

from .._engine import Recurrence, Tensors, scan
from .._ops.factors import solve
from .._ops.random import series_keys, uniform
from .subsets import jackknife_cov

GROUPS = 251
"""A prime, so that no usual season puts like terms in one group."""


def empty_sums(count: int, size: int, like: Tensor) -> Tensor:
    """Each group's information `(p, p)` with its gradient as a last column."""
    return like.new_zeros(count, GROUPS, size, size + 1)


def add_terms(
    sums: Tensor,
    before: Tensor,
    seen: Tensor,
    gradient: Tensor,
    root: Tensor,
    forgetting: float | None,
) -> Tensor:
    """Add the terms of the `seen` rows `(series, T)`, after `before` earlier ones."""
    number = before[:, None] + seen.cumsum(1)
    terms = root.new_empty(*gradient.shape, gradient.shape[-1] + 1)
    terms[..., -1], information = gradient, terms[..., :-1]
    if root.shape[-1] == 2:  # for one output, two products are quicker than a matrix product
        first, second = root.unsqueeze(-2).unbind(-1)
        torch.mul(first, first.mT, out=information).addcmul_(second, second.mT)
    else:
        information[:] = root @ root.mT
    if forgetting is not None:
        terms = terms * (forgetting ** (number[:, -1:] - number).to(terms.dtype))[..., None, None]
        sums = sums * (forgetting ** seen.sum(1).to(terms.dtype))[:, None, None, None]
    places = (number - 1) % GROUPS + GROUPS * torch.arange(len(sums), device=sums.device)[:, None]
    terms = terms if seen.all() else torch.where(seen[..., None, None], terms, 0.0)
    return sums.flatten(0, 1).index_add_(0, places.flatten(), terms.flatten(0, 1)).view_as(sums)


@functools.lru_cache(maxsize=8)
def _weights(members: int, fraction: float, seed: int) -> Tensor:
    return (
        uniform(series_keys(seed, members, 0, torch.device("cpu")), GROUPS) < fraction
    ).double() / fraction


def _step(carry: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors]:
    table = p["table"]
    return {}, {
        "move": solve(
            table[:, :-1] + torch.diag(p["curvature"]), p["gradient"][:, None] - table[:, -1:]
        )[:, 0]
    }


def member_cov(
    sums: Tensor, curvature: Tensor, members: int, fraction: float, seed: int, engine: str
) -> Tensor:
    """The covariance of the members, each of which is one Gauss-Newton step from the fit."""
    weights, parts = _weights(members, fraction, seed)[:, : sums.shape[1]].to(sums), []
    for own, prior in zip(sums.split(256), curvature.split(256), strict=True):
        tables = (weights @ own.flatten(2)).view(-1, *own.shape[2:])
        p = {"table": tables, "curvature": prior, "gradient": own[..., -1].sum(1)}
        moves = scan(Recurrence(_step, key="members"), {}, {}, p, engine=engine).outputs["move"]
        parts.append(jackknife_cov(moves.view(len(own), members, -1), fraction / (1 - fraction)))
    return torch.cat(parts)
