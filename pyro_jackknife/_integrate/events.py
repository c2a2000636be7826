"""Changes of the state that take no time: an event, and the restart of the accumulators."""

import torch
from torch import Tensor

from .._data.rows import Row
from .._model.system import Parameters, System
from .advance import Jump, moved


def restart(row: Row) -> Jump:
    assert row.restarts is not None
    due = row.restarts > 0

    def fn(system: System, p: Parameters, x: Tensor) -> Tensor:
        parts = zip(system.states, x, strict=False)
        return torch.stack(
            [torch.where(due, 0.0, v) if k in system.accumulators else v for k, v in parts]
        )

    return Jump(fn, True)


def event(system: System, row: Row) -> Jump:
    """An event that comes later by dt acts on a state that is dt further on, and is then dt behind.

    `row.delay` is such a dt of zero, which carries the derivative in the event's time.
    """
    assert row.happens is not None
    due, t, delay = row.happens > 0, row.time, row.delay

    def fn(system: System, p: Parameters, x: Tensor) -> Tensor:
        before, when = x, t if delay is None else t + delay
        if delay is not None:
            before = system.whole(moved(system, p, t, x, delay, row.drive), x)
        after = system.call("on_event", p, before, t=when, e=row.event, u=row.input)
        after = after.reshape(system.n)
        if delay is not None:
            after = moved(system, p, t, system.whole(after, x), -delay, lambda t: row.input)
        return torch.where(due, after, x[: system.n])

    return Jump(fn, delay is None and system.affine("on_event"))
