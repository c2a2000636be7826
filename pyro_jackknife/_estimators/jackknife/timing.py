"""When the jackknife filter refits, by each series' own count of observed rows."""

import math
from typing import Protocol

import torch
from torch import Tensor

from ..._data.rows import Row

_GROWTH = 1.25
"""Of the data between refits. The online steps keep up with the minimum over so much."""
DOUBLING = 3
"""The data double in so many refits."""
_MEMORIES = 1.5
"""With forgetting, a refit after more memories has no more data, and may leave a good minimum."""
_OVERTIME = 25
"""A series that has not settled goes on being refitted up to this multiple of `refit_until`."""


class Options(Protocol):
    members: int
    burn_in: int
    refit_until: int
    fraction: float
    forgetting: float | None
    gate: float | None
    seed: int
    starts: int


def refit_counts(options: Options) -> tuple[list[int], int]:
    """The counts, and how many of them every series gets."""
    counts, last, latest = (
        [options.burn_in],
        float(options.refit_until),
        _OVERTIME * options.refit_until,
    )
    if options.forgetting is not None and options.forgetting < 1:
        latest = int(last := min(last, _MEMORIES / (1 - options.forgetting)))
    while math.ceil(_GROWTH * counts[-1]) <= latest:
        counts.append(math.ceil(_GROWTH * counts[-1]))
    return counts, max(sum(count <= last for count in counts), 1)


def rows_to_reach(number: Tensor, count: int) -> Tensor:
    """How many rows each series' running `number` takes to reach `count`, or else all of them."""
    return ((number < count).sum(1) + 1).clamp(max=number.shape[1])


def begun(rows: Row) -> Tensor:
    """Whether each output has been read, and each input has changed, by each row."""
    marks = ~rows.y.isnan()
    if rows.input is not None and rows.held is not None:
        moved = (rows.input != rows.input[:, :1])[..., : rows.held.shape[2]]
        marks = torch.cat([marks, moved.expand(len(marks), -1, -1)], 2)
    return marks.cummax(1).values


def burning_in(started: Tensor, number: Tensor, burn_in: int) -> Tensor:
    """The first rows of a channel that began late, `(series, T)`. They are its own burn-in."""
    onset = number[..., None].where(~started, 0).amax(1, keepdim=True)
    return (started & (onset > burn_in // 2) & (number[..., None] <= onset + burn_in)).any(2)
