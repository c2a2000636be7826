"""Add rows with no reading: at the inputs' times, at events, and at the steps of a transition."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.batches import for_each, gather_steps, join
from .._ops.nested import map_tensors
from .events import EventTable, before, only

_MOST_STEPS = 10**7
"""Without a reading. More would fill the memory, and suggest times in the wrong unit."""


class Timeline(NamedTuple):
    """The times of the rows so far, `(series, rows)`, and the places of those that matter."""

    times: Tensor
    own: Tensor | None = None
    """Of the data's rows, once others have been added."""
    events: Tensor | None = None
    asked: Tensor | None = None
    """Of other times at which the states are wanted."""

    def moved(self, times: Tensor, places: Tensor) -> "Timeline":
        """With more rows, among which the present ones have these `places`."""
        own = places if self.own is None else gather_steps(places, self.own)
        others = map_tensors(lambda v: gather_steps(places, v), (self.events, self.asked))
        return Timeline(times, own, *others)

    def spread(self, values: Tensor, places: Tensor, blank: float) -> Tensor:
        """`values` `(series, count, ...)` at their places, and `blank` in the other rows."""
        values, places = for_each((values, places), max(len(values), len(places)))
        whole = values.new_full((len(values), self.times.shape[1], *values.shape[2:]), blank)
        return whole.index_put(
            (torch.arange(len(values), device=places.device)[:, None], places), values
        )


def _end(times: Tensor) -> Tensor:
    return times.nan_to_num(nan=-torch.inf).amax(1, keepdim=True)


def with_asked(line: Timeline, asked: Tensor) -> Timeline:
    """A row at each of some rising times that has none yet. NaN stands for a padded row."""
    times, asked = for_each((line.times, asked), max(len(line.times), len(asked)))

    def last_at(rows: Tensor) -> Tensor:
        """The last of the rows that is no later than each asked time."""
        ordered = rows.nan_to_num(torch.inf).contiguous()
        limits = asked.nan_to_num(torch.finfo(asked.dtype).max).contiguous()
        return (torch.searchsorted(ordered, limits, right=True) - 1).clamp(min=0)

    repeated = torch.nn.functional.pad(asked.diff(dim=1) == 0, (1, 0))
    new = asked.where((times.gather(1, last_at(times)) != asked) & ~repeated, torch.nan)
    merged, order = join(times, new[:, (~new.isnan()).any(0)]).sort(dim=1, stable=True)
    return line.moved(merged, order.argsort(1)[:, : times.shape[1]])._replace(asked=last_at(merged))


def with_restarts(line: Timeline, origin: Tensor) -> Timeline:
    """A row of no length before each gap, in which a continuous model's accumulators restart."""
    since = join(origin, line.times)[:, :-1]
    since = since.where(~line.times.isnan(), torch.nan)
    times = torch.stack(torch.broadcast_tensors(since, line.times), 2).flatten(1)
    return line.moved(times, torch.arange(1, times.shape[1], 2, device=times.device)[None])


def with_inputs(line: Timeline, grid: Tensor, origin: Tensor) -> Timeline:
    """A row at each of the inputs' times that falls strictly inside a gap."""
    repeated = torch.isin(grid, line.times[0] if len(line.times) == 1 else grid[:0])
    inside = (grid > origin) & (grid < _end(line.times)) & ~repeated
    extra = torch.where(inside, grid, torch.nan)[:, inside.any(0)]
    merged, order = join(line.times, extra).sort(dim=1, stable=True)
    return line.moved(merged, order.argsort(1)[:, : line.times.shape[1]])


def with_events(line: Timeline, events: EventTable) -> tuple[Timeline, EventTable, EventTable]:
    """A row for each event before the last reading. Also returns those events, and the later."""
    due = before(events, _end(line.times))
    events, later = only(events, due), only(events, ~due & ~events.times.isnan())
    count, length = events.times.shape[1], line.times.shape[1]
    times = join(line.times, events.times.detach())
    rising = line.times.nan_to_num(torch.inf).contiguous()
    tied_before = torch.arange(length, device=times.device) - torch.searchsorted(rising, rising)
    rank = for_each(join(tied_before.to(times), 1 / events.first - 1.5), len(times))
    order = rank.argsort(dim=1, stable=True)
    merged, second = times.gather(1, order).sort(dim=1, stable=True)
    own, places = order.gather(1, second).argsort(1).split([length, count], 1)
    return line.moved(merged, own)._replace(events=places), events, later


def in_steps(line: Timeline, interval: Tensor, origin: Tensor) -> Timeline:
    """Rows by which a discrete model steps once in each `interval`."""
    times = line.times
    gaps = join(origin, times).diff(dim=1)
    steps = (gaps / interval[:, None]).nan_to_num().round().clamp(min=1).long()
    own = steps.cumsum(1) - 1
    if (added := int(own.max()) - times.shape[1]) > _MOST_STEPS:
        raise ValueError(
            f"These times lie {added:.3g} steps of `transition` apart. Check that they are in the "
            "unit of the data's times, and of `transition_interval`."
        )
    places = torch.arange(int(own.max()) + 1, device=own.device).expand(len(own), -1).contiguous()
    row = torch.searchsorted(own, places).clamp(max=own.shape[1] - 1)
    early = own.gather(1, row) - places
    merged = gather_steps(times, row) - early * gather_steps(gaps / steps, row)
    return line.moved(merged.where(early >= 0, torch.nan), own)
