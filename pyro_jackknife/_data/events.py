"""Events, such as doses: the record that users pass, its checks, and what a stream holds back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import Numbers, Times
from .._ops.batches import for_each, gather_steps, join


@dataclass(frozen=True)
class Events:
    """Times at which the model's `on_event(t, x, e)` changes the state, each with its values `e`.

    `times` is `(E,)` or `(*batch, E)`, in any order and padded with NaN. `values` is `(..., E, k)`;
    or, with no more axes than `times`, one value for each event. At a tied time the reading comes
    first, unless `first` is true, for all events or for each. Such an event still comes `after` so
    many of the tied rows, as a dose does between a trough and a peak. Tied events keep their order.
    By default the initial distribution holds at the first reading or event, whichever is earlier.
    Events after the last reading wait for a forecast, or for the next rows of a stream.
    """

    times: Times
    values: Numbers
    first: bool | Numbers = False
    after: int | Numbers = 0


class EventTable(NamedTuple):
    """Checked events, with their batch axes or with one axis of series."""

    times: Tensor
    values: Tensor
    first: Tensor
    """For each event, 1 / (1 + the rows at its time that it follows): 0 if it follows them all."""


def read_events(events: object, numbers: Callable[[str, object], Tensor]) -> EventTable:
    if not isinstance(events, Events):
        raise TypeError(
            f"`events` must be pj.Events(times, values), not a {type(events).__name__}."
        )
    single = hasattr(events.times, "isoformat")
    times = torch.atleast_1d(numbers("events.times", [events.times] if single else events.times))
    values = numbers("events.values", events.values)
    values = values[..., None] if values.dim() <= times.dim() else values
    try:
        shape = torch.broadcast_shapes(times.shape, values.shape[:-1])
    except RuntimeError:
        shape = None
    if shape is None or shape[-1] != times.shape[-1] or not values.shape[-1]:
        raise ValueError(
            f"`events.values` has shape {tuple(values.shape)} for times of shape "
            f"{tuple(times.shape)}. Give (..., E, k): for one value in each, add an axis."
        )
    times, values = times.expand(shape), values.expand(*shape, -1)
    if times.isinf().any() or (~values.isfinite().all(-1) & ~times.isnan()).any():
        raise ValueError(
            "An event has an infinite time, or a value that is not finite. To leave one out, make "
            "its time NaN."
        )
    if not shape[-1]:
        times, values = times.new_full((1,), torch.nan), values.new_ones(1, values.shape[-1])
    first = numbers("events.first", events.first)
    after = numbers("events.after", events.after)
    if any(v.dim() and v.shape != times.shape for v in (first, after)) or (after < 0).any():
        raise ValueError(
            "`events.first` must be true or false, and `events.after` a count: each for all the "
            "events, or in the shape of their times."
        )
    return EventTable(times, values, (1 / (1 + after)).where(first > 0, 0.0).expand_as(times))


def only(events: EventTable, wanted: Tensor) -> EventTable:
    """Some events `(series, E)`, in the order of time, with as few columns as hold them."""
    times = events.times.where(wanted, torch.nan)
    order = times.detach().argsort(dim=1, stable=True)[:, : max(int(wanted.sum(1).max()), 1)]
    return EventTable(*(gather_steps(v, order) for v in (times, *events[1:])))


def snapped(times: Tensor, rows: Tensor, precision: float) -> Tensor:
    """Each of `times` `(series, E)` at the row's time from which only round-off parts it."""
    count = max(len(times), len(rows))
    plain, rows = for_each((times.detach(), rows.nan_to_num(torch.inf)), count)
    slack = precision * plain.abs()
    places = torch.searchsorted(rows.contiguous(), (plain - slack).nan_to_num().contiguous())
    nearest = rows.gather(1, places.clamp(max=rows.shape[1] - 1))
    moved = ((nearest - plain).abs() <= slack) & (nearest != plain)
    return (times - plain + nearest).where(moved, times) if moved.any() else times


def before(events: EventTable, time: Tensor) -> Tensor:
    """Which events precede a reading at a time `(series, 1)`."""
    return (events.times < time) | (events.times == time) & (events.first > 0)


def _among(events: EventTable, others: EventTable) -> Tensor:
    """Which of the `events` are also among the `others`."""
    same = events.times[:, :, None] == others.times[:, None]
    return (same & (events.values[:, :, None] == others.values[:, None]).all(3)).any(2)


def joined(first: EventTable | None, second: EventTable) -> EventTable:
    if first is None:
        return second
    both = EventTable(*map(join, first, second))
    return only(for_each(both, max(map(len, both))), ~both.times.isnan())


class Reached(NamedTuple):
    """The events that a stream has taken in."""

    unrecorded: Tensor
    """Of those up to this time it holds no record."""
    events: EventTable | None = None


def resumed(
    new: EventTable | None, waiting: EventTable | None, stopped: Tensor, reached: Reached | None
) -> EventTable | None:
    """The events ahead of a stream. One that is given again replaces the one that was waiting."""
    if new is None:
        return waiting
    if waiting is not None and waiting.values.shape[-1] != new.values.shape[-1]:
        raise ValueError("`events` must have as many values in each as earlier in the stream.")
    past = before(new, stopped[:, None])
    missed = past
    if reached is not None:
        missed = missed & (new.times > reached.unrecorded[:, None])
        missed = missed if reached.events is None else missed & ~_among(new, reached.events)
    if missed.any():
        raise ValueError(
            "An event lies before the time at which `state` stopped, and the stream has not had "
            "it. Give each event no later than with the first reading after it."
        )
    new = only(new, ~past & ~new.times.isnan())
    if waiting is None:
        return new
    again = (waiting.times[:, :, None] == new.times[:, None]).any(2)
    return joined(only(waiting, ~again & ~waiting.times.isnan()), new)
