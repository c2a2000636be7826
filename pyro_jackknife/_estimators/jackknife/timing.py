"""When the jackknife filter refits, by each series' own count of observed rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from .tuning import Options


class Timetable(NamedTuple):
    counts: list[int]
    """Of observed rows, at each refit."""
    usual: int
    """How many of them every series gets. The rest are for one that has not settled."""


def timetable(options: Options) -> Timetable:
    tuning = options._tuning
    last = float(options.refit_until)
    latest = tuning.overtime * options.refit_until
    if options.forgetting is not None and options.forgetting < 1:
        last = min(last, tuning.memories / (1 - options.forgetting))
        latest = int(last)
    counts = [options.burn_in]
    while math.ceil(tuning.growth * counts[-1]) <= latest:
        counts.append(math.ceil(tuning.growth * counts[-1]))
    return Timetable(counts, max(sum(count <= last for count in counts), 1))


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
