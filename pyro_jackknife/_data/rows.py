"""Turn data into rows: each says how to cross the gap before an observation, and holds it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._ops.batches import as_series, for_each, from_host, gather_steps, join, on_host
from .._ops.nested import Tensors, map_tensors
from .data import Data
from .events import EventTable, Reached, joined, resumed, snapped
from .insertion import Timeline, in_steps, with_asked, with_events, with_inputs, with_restarts

_UNEVEN = 0.2
"""Gaps within this share of each other count as equal, as months do."""
_MOST_MISSING = 0.2
"""With more dates absent, such as every weekend, it is in doubt whether they are steps at all."""


class Row(NamedTuple):
    """One row of one series; or all of them, with the axes `(1 or series, T)` in front."""

    since: Tensor
    """The time of the row before."""
    time: Tensor
    moves: Tensor
    """1 if the state moves before this reading, and 0 at the start and in padding."""
    number: Tensor
    """The row's place in its stream."""
    y: Tensor
    held: Tensor | None = None
    """The input at the start of the gap."""
    input: Tensor | None = None
    """The input at the reading."""
    slope: Tensor | None = None
    """The rate at which an interpolated input changes."""
    weight: Tensor | None = None
    """The weight of this row's term in a fit."""
    restarts: Tensor | None = None
    """1 if the accumulators restart before the gap."""
    happens: Tensor | None = None
    """1 if the gap ends in an event."""
    event: Tensor | None = None
    """Its values."""
    delay: Tensor | None = None
    """Zero, with the derivative of its time, if that has one."""

    def drive(self, t: Tensor) -> Tensor | None:
        """The input at a time within the gap."""
        if self.slope is None or self.held is None:
            return self.held
        return self.held + (t - self.since).to(self.slope.dtype) * self.slope

    def duration(self, discrete: bool) -> Tensor:
        """The gap, in the unit that `process_cov` refers to."""
        return self.moves if discrete else self.time - self.since

    @property
    def length(self) -> int:
        return self.time.shape[1]

    def during(self, first: int | None, end: int | None) -> "Row":
        return map_tensors(lambda v: v[:, first:end], self)

    def idle(self) -> "Row":
        """The same rows, with no gap before them."""
        return self.only(torch.zeros_like(self.moves, dtype=torch.bool))

    def only(self, real: Tensor) -> "Row":
        """Nothing moves or happens in the rows that are not `real`."""
        moves, restarts, happens = map_tensors(real.mul, (self.moves, self.restarts, self.happens))
        since = torch.where(real, self.since, self.time)
        return self._replace(since=since, moves=moves, restarts=restarts, happens=happens)

    def after(self, earlier: "Row") -> "Row":
        """Joined to the earlier rows of a stream, which may have had no events."""
        lacking = {
            name: v.new_full((1, earlier.length, *v.shape[2:]), name == "event")
            for name in ("happens", "event")
            if getattr(earlier, name) is None and (v := getattr(self, name)) is not None
        }
        return map_tensors(join, earlier._replace(delay=None, **lacking), self._replace(delay=None))


class Position(NamedTuple):
    """Where a stream stands after its last row."""

    time: Tensor
    """NaN for a series that has had only padding so far."""
    rows: Tensor
    input: Tensor | None = None
    waiting: EventTable | None = None
    """The events that it has been given and has not reached."""
    reached: Reached | None = None


class Stepping(NamedTuple):
    """What the rows need to know of the model."""

    discrete: bool
    accumulates: bool = False
    interval: Tensor | None = None
    """Of a discrete step. Without one, there is a step for each row."""
    declared: bool = True
    """False if the interval is only that of earlier data, so that each step stands for a row."""
    remarked: bool = False


class Grid(NamedTuple):
    """How the rows relate to the data, among whose times those of the inputs may be merged."""

    times: Tensor
    """The data's own, `(1 or series, T)`."""
    end: Position
    own: Tensor | None = None
    """After a merge, which rows are the data's."""

    def restrict(self, outputs: Tensors) -> Tensors:
        own = self.own
        return outputs if own is None else {k: gather_steps(v, own) for k, v in outputs.items()}


def _interpolate(data: Data, grid: Tensor, values: Tensor, times: Tensor) -> Tensor:
    before = (torch.searchsorted(grid, times.contiguous(), right=True) - 1).clamp(min=0)
    held = gather_steps(values, before)
    if data.interpolation == "hold" or len(grid) == 1:
        return held
    after = (before + 1).clamp(max=len(grid) - 1)
    share = torch.where(after > before, (times - grid[before]) / (grid[after] - grid[before]), 0.0)
    return held + share.clamp(min=0)[..., None] * (gather_steps(values, after) - held)


def usual_interval(rows: Row) -> Tensor:
    """The gap between each series' rows, or NaN where they are not evenly spaced."""
    gaps = rows.duration(False).where(rows.moves > 0, torch.nan)
    usual = gaps.nanmean(1, keepdim=True)
    return usual.where(~((gaps - usual).abs() > _UNEVEN * usual).any(1, keepdim=True), torch.nan)[
        :, 0
    ]


def interval_of_dates(data: Data, position: Position | None) -> float | None:
    """The usual gap, if a few of its multiples have no row. A stream's is that of its steps so far.

    Its calendar starts at its first row.
    """
    assert data.times is not None
    gaps = np.diff(on_host(data.times)).ravel()
    if position is not None and on_host(position.rows).max() > 1:
        times, rows = (on_host(v).max() for v in (position.time, position.rows))
        gaps = np.append(gaps, np.nanmin(on_host(data.times)) - times)
        usual = times / (rows - 1)
        return float(usual) if usual > 0 and np.nanmax(gaps) > 1.5 * usual else None
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    steps = (gaps / np.quantile(gaps, 0.5, method="lower")).round().clip(min=1)
    missing = 1 - len(gaps) / steps.sum()
    return float(gaps.sum() / steps.sum()) if 0 < missing <= _MOST_MISSING else None


def check_spacing(rows: Row, interval: float | None) -> None:
    """The rows of a discrete model are one step apart, so their times should say the same."""
    gaps = (on_host(rows.time) - on_host(rows.since))[on_host(rows.moves) > 0]
    if interval is not None and (abs(gaps - interval) > _UNEVEN * interval).any():
        raise ValueError(
            f"The gaps between `times` must be multiples of `transition_interval`, {interval:g}. "
            "Round the times, or shorten the interval."
        )
    if interval is not None or len(gaps) < 2 or np.ptp(gaps) <= _UNEVEN * gaps.mean():
        return
    if (usual_interval(rows).isnan() & (rows.moves > 0).any(1)).any():
        raise ValueError(
            "The times are unevenly spaced, but `transition` takes one step for each row. If a "
            "step takes a fixed time, declare it on the model as `transition_interval`. If each "
            "row is one step, as trading days are, give times=range(len(y))."
        )


def check_inputs(data: Data, batch: torch.Size, rows: Row) -> None:
    """Inputs on their own grid must cover the start, and say nothing of a time before it."""
    assert data.input_times is not None and data.inputs is not None
    grid = data.input_times
    origin = rows.since[:, :1]
    slack = data.precision * origin.abs()
    if (grid[0] > origin + slack).any():
        raise ValueError(
            f"The inputs begin at {float(grid[0]):g}, and the run at {float(origin.min()):g}. Give "
            "them a value at its start: zero, if nothing ran before."
        )
    acting = (as_series(data.inputs, batch, 2) != 0).any(2)
    if data.interpolation == "linear":
        acting = acting | torch.nn.functional.pad(acting[:, 1:], (0, 1))
    if data.start_time is None and (acting & (grid < origin - slack)).any():
        raise ValueError(
            f"The inputs begin at {float(grid[0]):g}, before the first reading at "
            f"{float(origin.max()):g}. Give `start_time`, at which the initial state holds: the "
            "first if they act on it, or the second if not."
        )


def check_steps(own: Row, more: Row, interval: Tensor) -> None:
    """Rows that were added to a discrete model's `own` must lie on its steps."""
    gaps = more.duration(False).where(more.moves > 0, torch.nan)
    end = own.time[:, -1:]
    added = (more.moves * (more.time <= end)).sum(1) > own.moves.sum(1)
    if added.any() or ((gaps - interval[:, None]).abs() > _UNEVEN * interval[:, None]).any():
        raise ValueError(
            "A model with a `transition` has no state between its steps. Give `times` that lie on "
            "them; for shorter steps, declare `transition_interval`."
        )


def _origin(
    data: Data, batch: torch.Size, position: Position | None, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each series' time begins, and whether it moves from there to its `first` time."""
    if position is not None:
        if data.start_time is not None:
            raise ValueError(
                "Give `state` or `start_time`, not both: a state carries its own time."
            )
        stopped = on_host(position.time)[:, None]
        moves, source = stopped == stopped, "the time at which `state` stopped"
        origin = np.where(moves, stopped, first)
    elif data.start_time is not None:
        origin, source = on_host(as_series(data.start_time, batch, 0))[:, None], "`start_time`"
        moves = origin < first
    else:
        return first, np.zeros((1, 1), bool)
    if (origin > first).any():
        what = "`times`" if data.events is None else "`times` or of the events"
        raise ValueError(
            f"The first of {what} is earlier than {source}. Time cannot run backwards."
        )
    return origin, moves


def _timetable(
    origin: np.ndarray, moved: np.ndarray, times: np.ndarray, before: np.ndarray, padded: bool
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray | None]:
    """The first four fields of the rows; the position after them; and the real row each follows.

    `before` counts the earlier rows of a stream.
    """
    shape, last = (max(len(origin), len(times), len(before)), times.shape[1]), None
    ends, moves, counter = np.empty((shape[0], shape[1] + 1)), np.empty(shape), np.arange(shape[1])
    ends[:, :1], ends[:, 1:], moves[:, :1], moves[:, 1:] = origin, times, moved, 1
    counts = shape[1]
    if padded:  # such a row repeats the time and the input before it, so that it changes nothing
        live = ~np.isnan(ends[:, 1:])
        last, counts = np.maximum.accumulate(np.where(live, counter + 1, 0), 1), live.sum(1)
        ends[:, 1:], moves = np.take_along_axis(ends, last, 1), moves * live
    end, ends = [ends[:, -1].copy(), before[:, 0] + counts], np.nan_to_num(ends) if padded else ends
    return [ends[:, :-1].copy(), ends[:, 1:].copy(), moves, before + counter], end, last


def _drive(
    data: Data, u: Tensor, rows: Row, position: Position | None, last: np.ndarray | None
) -> Tensor:
    """The inputs at the origin and then at each row."""
    if data.input_times is not None:
        grid, times = data.input_times, join(rows.since[:, :1], rows.time)
        found = _interpolate(data, grid, u, times)
        if position is None or position.input is None:
            return found
        # Up to the first of the new inputs, a stream goes on from the last one that it had.
        early = (times < grid[0]) & ~position.time.isnan()[:, None]
        share = (times - times[:, :1]) / (grid[0] - times[:, :1]) * (data.interpolation == "linear")
        before = position.input[:, None]
        return (before + share.nan_to_num(0, 0, 0)[..., None] * (found - before)).where(
            early[..., None], found
        )
    first = u[:, :1]
    if position is not None and position.input is not None:
        first = torch.where(position.time.isnan()[:, None, None], first, position.input[:, None])
    u = join(first, u)
    if last is None:
        return u
    return join(first, gather_steps(u, from_host(last, u.device))).nan_to_num()


def _events(
    data: Data, batch: torch.Size, position: Position | None, times: Tensor
) -> EventTable | None:
    """With one axis of series, and with those that a stream was waiting for."""
    new = data.events and EventTable(
        *(as_series(v, batch, rank) for v, rank in zip(data.events, (1, 2, 1), strict=True))
    )

    def at(events: EventTable | None, times: Tensor) -> EventTable | None:
        if events is None:
            return None
        own = snapped(events.times, times, data.precision)
        return for_each(events._replace(times=own), len(own))

    if data.start_time is not None:
        new = at(new, as_series(data.start_time, batch, 0)[:, None])
    if position is not None:
        earlier = position.reached and position.reached.events
        new = at(at(new, earlier.times) if earlier else new, position.time[:, None])
        new = resumed(new, position.waiting, position.time, position.reached)
    return at(new, times)


def _marked(rows: Row, line: Timeline, events: EventTable, stepping: Stepping, own: Tensor) -> Row:
    """The rows with their events. A discrete model takes no step between tied rows."""
    assert line.events is not None
    real = ~events.times.isnan()
    happens = line.spread(real.to(rows.time.dtype), line.events, 0.0)
    # Where nothing happens `on_event` is still computed, at values for which it should be finite.
    values = line.spread(events.values.where(real[..., None], 1.0), line.events, 1.0)
    rows = rows._replace(happens=happens, event=values.to(rows.y.dtype))
    if events.times.requires_grad and not stepping.discrete:
        delay = (events.times - events.times.detach()).where(real, 0.0)
        rows = rows._replace(delay=line.spread(delay, line.events, 0.0))
    if not stepping.discrete:
        return rows
    stops = join(rows.since[:, :1], own)
    if (
        stepping.interval is None
        and (real & ~(events.times[..., None] == stops[:, None]).any(2)).any()
    ):
        raise ValueError(
            "`transition` takes one step for each row, so each event must be at the time of a row. "
            "Add a row of NaN there, or declare `transition_interval`."
        )
    beside = happens + join(torch.zeros_like(happens[:, :1]), happens)[:, :-1] > 0
    return rows._replace(moves=rows.moves * ~(beside & (rows.since == rows.time)))


def _restarts(rows: Row, line: Timeline, stepping: Stepping, before: Tensor) -> Tensor:
    """The row that follows one of the data's; `before` counts the earlier rows of a stream."""
    ends = torch.ones_like(rows.time)
    if line.own is not None and stepping.declared:
        ends = line.spread(torch.ones_like(line.own).to(ends), line.own, 0.0)
    return join((before > 0).to(ends), ends)[:, :-1] * ~line.times.isnan()


def make_rows(
    data: Data,
    batch: torch.Size,
    position: Position | None,
    stepping: Stepping,
    dtype: torch.dtype,
    asked: Tensor | None = None,
) -> tuple[Row, Grid]:
    """`position` is that of a stream to continue. With `asked` times, the grid is of those."""
    y, device, discrete = as_series(data.y, batch, 2), data.y.device, stepping.discrete
    if data.times is not None:
        given = as_series(data.times, batch, 1)
    else:
        begin = np.zeros(1) if position is None else np.nan_to_num(on_host(position.time) + 1)
        given = from_host(begin[:, None] + np.arange(y.shape[1]), device)
    times, line = on_host(given), Timeline(given)
    events = _events(data, batch, position, given)
    first = times[:, :1]
    if events is not None:
        earliest = np.fmin.reduce(on_host(events.times), 1, keepdims=True)
        first = np.where(earliest < first, earliest, first)
    origin, moves = _origin(data, batch, position, first)
    if asked is not None:
        line = with_asked(line, asked)
    if stepping.accumulates and not discrete:
        line = with_restarts(line, from_host(origin, device))
    if events is not None:
        line, events, later = with_events(line, events)
    if data.input_times is not None and not discrete:
        line = with_inputs(line, data.input_times, from_host(origin, device))
    elif stepping.interval is not None:
        line = in_steps(line, stepping.interval, from_host(origin, device))
    if (own := line.own) is not None:
        times, y = on_host(line.times), line.spread(y, own, torch.nan)
    before = np.zeros((1, 1)) if position is None else on_host(position.rows)[:, None]
    table, reached, last = _timetable(origin, moves, times, before, data.padded or own is not None)
    since, time, moving, number = [from_host(v, device) for v in table]
    rows = Row(since, time, moving, number, y if y.dtype is dtype else y.to(dtype))
    end = Position(*[from_host(v, device) for v in reached])  # type: ignore[arg-type]
    if stepping.accumulates:
        rows = rows._replace(restarts=_restarts(rows, line, stepping, from_host(before, device)))
    if events is not None:
        rows = _marked(rows, line, events, stepping, given)
        had = position and position.reached or Reached(torch.full_like(given[:1, 0], -torch.inf))
        had = had._replace(events=joined(had.events, map_tensors(Tensor.detach, events)))
        end = end._replace(waiting=map_tensors(Tensor.detach, later), reached=had)
    if data.inputs is not None:
        u = as_series(data.inputs, batch, 2)
        if own is not None and data.input_times is None:  # each holds until the next reading
            places = torch.arange(rows.length, device=device).expand(len(own), -1).contiguous()
            held = None if position is None else position.input
            u = join(u[:, :1] if held is None else held[:, None], u)
            u = gather_steps(u, torch.searchsorted(own.contiguous(), places, right=True))
        u = _drive(data, u, rows, position, last)
        rows = rows._replace(held=u[:, :-1].to(dtype), input=u[:, 1:].to(dtype))
        end = end._replace(input=u[:, -1].detach())
        if data.interpolation == "linear" and not discrete:
            gap = rows.duration(discrete)[..., None]
            rows = rows._replace(slope=(u.diff(dim=1) / torch.where(gap > 0, gap, 1.0)).to(dtype))
    if stepping.remarked:  # they go with the input at the reading, which the system then parts
        extra = rows.y.new_zeros(1, rows.length, 2 * y.shape[2])
        if data.remarks is not None:
            extra = as_series(data.remarks, batch, 2).to(dtype)
            extra = extra if own is None else line.spread(extra, own, 0.0)
        parts = [extra] if rows.input is None else [rows.input, extra]
        rows = rows._replace(input=torch.cat(for_each(parts, max(map(len, parts))), 2))
    return rows, Grid(given, end, own) if asked is None else Grid(asked, end, line.asked)


class Window(NamedTuple):
    rows: Row
    steps: Tensor
    """Where each comes from."""
    real: Tensor
    """False for the padding, which changes nothing."""


def window(rows: Row, first: Tensor, end: Tensor) -> Window:
    """Rows `first[s]` to `end[s]` of each series."""
    if (first == first[0]).all() and (end == end[0]).all():
        first, end = first[:1], end[:1]
    steps = first[:, None] + torch.arange(max(int((end - first).max()), 1), device=first.device)
    real = steps < end[:, None]
    steps = torch.minimum(steps, end[:, None] - 1).clamp(min=0)
    rows = map_tensors(lambda v: gather_steps(v, steps), rows)
    if not real.all():
        rows = rows.only(real)._replace(y=rows.y.where(real[..., None], torch.nan))
    return Window(rows, steps, real)
