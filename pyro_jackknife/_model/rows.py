"""Turn data into rows: each says how to cross the gap before an observation, and holds it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine import Tensors
from .._ops.batches import flatten, from_host, gather_steps, join, on_host
from .data import Data


class Rows(NamedTuple):
    xs: Tensors
    """`"when"`, `"y"`, and with inputs `"held"`, `"input"` and perhaps `"slope"`."""
    times: Tensor
    """The data's own times, `(1 or series, T)`."""
    position: Tensors
    """Where the stream stands after the last row: its `"time"`, `"row"` and `"input"`."""
    own: Tensor | None = None
    """Which rows are the data's, when the inputs' times have been merged in."""

    def restrict(self, outputs: Tensors) -> Tensors:
        own = self.own
        return outputs if own is None else {k: gather_steps(v, own) for k, v in outputs.items()}

    def locate(self, fault: Tensor) -> Tensor:
        """Faults with their row numbers counted among the data's own rows of this run."""
        row = fault[:, 1] - self.xs["when"][:, 0, 3]
        row = row if self.own is None else (self.own < row[:, None]).sum(1)
        return torch.stack([fault[:, 0], row, fault[:, 2]], 1)


def _interpolate(data: Data, values: Tensor, times: Tensor) -> Tensor:
    grid = data.input_times
    assert grid is not None
    before = (torch.searchsorted(grid, times.contiguous(), right=True) - 1).clamp(min=0)
    held = gather_steps(values, before)
    if data.interpolation == "hold" or len(grid) == 1:
        return held
    after = (before + 1).clamp(max=len(grid) - 1)
    share = torch.where(after > before, (times - grid[before]) / (grid[after] - grid[before]), 0.0)
    return held + share.clamp(min=0)[..., None] * (gather_steps(values, after) - held)


def _merge(grid: Tensor, origin: Tensor, times: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Add a row without an observation at each input time that falls strictly inside a gap."""
    end = times.nan_to_num(nan=-torch.inf).amax(1, keepdim=True)
    inside = (
        (grid > origin)
        & (grid < end)
        & ~torch.isin(grid, times[0] if len(times) == 1 else grid[:0])
    )
    extra = torch.where(inside, grid, torch.nan)[:, inside.any(0)]
    merged, order = join([times, extra], 1).sort(dim=1, stable=True)
    blank = y.new_full((1, extra.shape[1], y.shape[2]), torch.nan)
    return merged, gather_steps(join([y, blank], 1), order), order.argsort(1)[:, : times.shape[1]]


def _origin(
    data: Data, batch: torch.Size, position: Tensors | None, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each series' time begins, and whether it moves from there to its `first` time."""
    if position is not None:
        if data.start_time is not None:
            raise ValueError(
                "Give `state` or `start_time`, not both: a state carries its own time."
            )
        # A series that has had only padding so far starts with its first real row.
        stopped = on_host(position["time"])[:, None]
        moves, source = stopped == stopped, "the time at which `state` stopped"
        origin = np.where(moves, stopped, first)
    elif data.start_time is not None:
        origin, source = on_host(flatten(data.start_time, batch, 0))[:, None], "`start_time`"
        moves = origin < first
    else:
        return first, np.zeros((1, 1), bool)
    if (origin > first).any():
        raise ValueError(
            f"The first of `times` is earlier than {source}. Time cannot run backwards."
        )
    return origin, moves


def _timetable(
    origin: np.ndarray, moves: np.ndarray, times: np.ndarray, before: np.ndarray, padded: bool
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray | None]:
    """Each row's `"when"`, the position after them all, and which real row each one follows.

    `before` counts the earlier rows of a stream.
    """
    length, last = times.shape[1], None
    counter, when = np.arange(length), np.empty((max(map(len, (origin, times, before))), length, 4))
    when[:, :1, 0], when[:, 1:, 0], when[..., 1] = origin, times[:, :-1], times
    when[:, :1, 2], when[:, 1:, 2], when[..., 3] = moves, 1, before + counter
    if padded:  # such a row repeats the time and the input before it, so that it changes nothing
        live = ~np.isnan(when[..., 1])
        last = np.maximum.accumulate(np.where(live, counter + 1, 0), 1)
        now = np.take_along_axis(np.concatenate([when[:, :1, 0], when[..., 1]], 1), last, 1)
        when[:, 1:, 0], when[..., 1], when[..., 2] = now[:, :-1], now, when[..., 2] * live
    after = {
        "time": when[:, -1, 1].copy(),
        "row": before[:, 0] + (live.sum(1) if padded else length),
    }
    return np.nan_to_num(when) if padded else when, after, last


def _drive(
    data: Data, u: Tensor, when: Tensor, position: Tensors | None, last: np.ndarray | None
) -> Tensor:
    """The inputs at the origin and then at each row."""
    if data.input_times is not None:
        return _interpolate(data, u, torch.cat([when[:, :1, 0], when[..., 1]], 1))
    first = u[:, :1]
    if position is not None:
        first = torch.where(
            position["time"].isnan()[:, None, None], first, position["input"][:, None]
        )
    u = join([first, u], 1)
    if last is None:
        return u
    return join([first, gather_steps(u, from_host(last, u.device))], 1).nan_to_num()


def make_rows(
    data: Data, batch: torch.Size, position: Tensors | None, discrete: bool, dtype: torch.dtype
) -> Rows:
    """`position` is that of a stream to continue."""
    y, own, device = flatten(data.y, batch, 2), None, data.y.device
    if data.times is not None:
        given = flatten(data.times, batch, 1)
    else:
        begin = np.zeros(1) if position is None else np.nan_to_num(on_host(position["time"]) + 1)
        given = from_host(begin[:, None] + np.arange(y.shape[1]), device)
    times = on_host(given)
    origin, moves = _origin(data, batch, position, times[:, :1])
    if data.input_times is not None and not discrete:
        merged, y, own = _merge(data.input_times, from_host(origin, device), given, y)
        times = on_host(merged)
    before = np.zeros((1, 1)) if position is None else on_host(position["row"])[:, None]
    table, reached, last = _timetable(origin, moves, times, before, data.padded or own is not None)
    when, after = from_host(table, device), {k: from_host(v, device) for k, v in reached.items()}
    xs = {"when": when, "y": y if y.dtype is dtype else y.to(dtype)}
    if data.inputs is not None:
        u = _drive(data, flatten(data.inputs, batch, 2), when, position, last)
        xs["held"], xs["input"] = u[:, :-1].to(dtype), u[:, 1:].to(dtype)
        after["input"] = u[:, -1].detach()
        if data.interpolation == "linear" and not discrete:
            gap = when[..., 1:2] - when[..., :1]
            xs["slope"] = (u.diff(dim=1) / torch.where(gap > 0, gap, 1.0)).to(dtype)
    return Rows(xs, given, after, own)


def window(xs: Tensors, first: Tensor, end: Tensor) -> tuple[Tensors, Tensor, Tensor]:
    """Rows `first[s]` to `end[s]` of each series, padded with rows that change nothing.

    Also returns the index of each row, and whether it is real.
    """
    if (first == first[0]).all() and (end == end[0]).all():
        first, end = first[:1], end[:1]
    steps = first[:, None] + torch.arange(max(int((end - first).max()), 1), device=first.device)
    real = steps < end[:, None]
    steps = torch.minimum(steps, end[:, None] - 1).clamp(min=0)
    rows = {k: gather_steps(v, steps) for k, v in xs.items()}
    if not real.all():
        when = rows["when"]
        idle = torch.stack(
            [when[..., 1], when[..., 1], torch.zeros_like(when[..., 2]), when[..., 3]], -1
        )
        rows["when"] = torch.where(real[..., None], when, idle)
        rows["y"] = torch.where(real[..., None], rows["y"], torch.nan)
    return rows, steps, real
