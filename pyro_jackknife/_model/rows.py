"""Turn data into rows: each says how to cross the gap before an observation, and holds it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine import Tensors
from .data import Data, flatten, gather_steps, join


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


def make_rows(
    data: Data, batch: torch.Size, position: Tensors | None, discrete: bool, dtype: torch.dtype
) -> Rows:
    """`position` is that of a stream to continue."""
    y = flatten(data.y, batch, 2)
    counter = torch.arange(y.shape[1], dtype=torch.float64, device=y.device)[None]
    if data.times is not None:
        given = flatten(data.times, batch, 1)
    else:
        given = (
            counter if position is None else (position["time"][:, None] + 1).nan_to_num() + counter
        )
    times, own = given, None
    if position is not None:
        if data.start_time is not None:
            raise ValueError(
                "Give `state` or `start_time`, not both: a state carries its own time."
            )
        # A series that has had only padding so far starts with its first real row.
        fresh = position["time"].isnan()[:, None]
        origin, first_moves = torch.where(fresh, times[:, :1], position["time"][:, None]), ~fresh
    elif data.start_time is not None:
        origin = flatten(data.start_time, batch, 0)[:, None]
        first_moves = origin < times[:, :1]
    else:
        origin, first_moves = times[:, :1], None
    if first_moves is not None and (origin > times[:, :1]).any():
        source = "`start_time`" if position is None else "the time at which `state` stopped"
        raise ValueError(
            f"The first of `times` is earlier than {source}. Time cannot run backwards."
        )
    if data.input_times is not None and not discrete:
        times, y, own = _merge(data.input_times, origin, times, y)
        counter = torch.arange(y.shape[1], dtype=torch.float64, device=y.device)[None]
    moves = counter > 0 if first_moves is None else (counter > 0) | first_moves
    clock, last = join([origin, times], 1), None
    live = None if not data.padded and own is None else ~times.isnan()
    number = counter if position is None else counter + position["row"][:, None]
    if live is not None:
        # A padded row repeats the time and the input before it, so that it changes nothing.
        last = torch.where(live, counter + 1, 0).long().cummax(1).values
        clock, moves = join([origin, gather_steps(clock, last)], 1), moves & live
    after = {
        "time": clock[:, -1],
        "row": number[:, 0] + (y.shape[1] if live is None else live.sum(1)),
    }
    clock = clock if live is None else clock.nan_to_num()
    since, now = clock[:, :-1], clock[:, 1:]
    xs = {
        "when": torch.stack(torch.broadcast_tensors(since, now, moves.double(), number), -1),
        "y": y.to(dtype),
    }
    if data.inputs is not None:
        u = flatten(data.inputs, batch, 2)
        if data.input_times is not None:
            u = _interpolate(data, u, clock)
        else:
            u = join(
                [
                    u[:, :1]
                    if position is None
                    else torch.where(fresh[..., None], u[:, :1], position["input"][:, None]),
                    u,
                ],
                1,
            )
            u = u if last is None else join([u[:, :1], gather_steps(u, last)], 1).nan_to_num()
        xs["held"], xs["input"], after["input"] = (
            u[:, :-1].to(dtype),
            u[:, 1:].to(dtype),
            u[:, -1].detach(),
        )
        if data.interpolation == "linear" and not discrete:
            gap = (now - since)[..., None]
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
