"""A live stream: one row at a time, on a model that is fixed once.

A plain row goes straight to the method's kernel, and is set aside. Those rows are run once more,
together and in the ordinary way, when the state is wanted. So a state has one source, whatever a
method keeps in it. Any other row is an ordinary `step`.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from datetime import date, datetime
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times
from .._data.data import Readings
from .._data.dates import TIME_UNITS
from .._data.events import Events
from .._engine import Pinned
from .._integrate.loop import Budgeted, recurrence
from .._ops.batches import for_each
from .._results.result import Result
from .._results.state import State
from .algorithm import Live
from .problem import Problem

_KEPT = ("mean", "std", "predicted", "step_log_likelihood")
_HISTORY = (*_KEPT, "innovations")
"""The errors go into the state, by which later rows are judged."""
_ROWS = 1024
"""The most that are set aside. Running them again is then under one update in a thousand."""
_NUMBERS = 2**20
"""Nor more readings than these."""
_SAME_GAP = 1e-6
"""The gaps of a discrete model are alike within this share, which is far above round-off."""
_NO_ROW = "The stream has had no row yet. Call `update` first."


class Online(Protocol):
    """What a stream asks of a `Method`."""

    @property
    def run(self) -> Callable[..., Result]: ...

    @property
    def _posed_row(self) -> Callable[..., Problem]: ...

    @property
    def _stepped(self) -> Callable[..., Result]: ...

    def _live(self, problem: Problem, keep: frozenset[str]) -> Live | None: ...


class Latest:
    """What a stream knows after a row."""

    __slots__ = ("_get",)

    def __init__(self, get: Callable[[str], Tensor]) -> None:
        self._get = get

    @property
    def mean(self) -> Tensor:
        """The states, `(*batch, n)`."""
        return self._get("mean")

    @property
    def std(self) -> Tensor:
        """Their standard deviations, `(*batch, n)`."""
        return self._get("std")

    @property
    def predicted(self) -> Tensor:
        """The prediction of this row from those before it, `(*batch, m)`."""
        return self._get("predicted")

    @property
    def log_likelihood(self) -> Tensor:
        """Of this row, given those before it, `(*batch,)`."""
        return self._get("step_log_likelihood")

    def __repr__(self) -> str:
        return f"Latest(mean={self.mean}, std={self.std})"


def _array(value: object, shape: tuple[int, ...]) -> Any:
    """Plain numbers that fill the shape exactly; or None, for whatever needs a closer look."""
    if isinstance(value, Tensor):
        if value.requires_grad or not value.is_cpu:
            return None
        value = value.numpy()
    elif isinstance(value, list | tuple):
        value = np.asarray(value) if all([isinstance(v, int | float) for v in value]) else None
    if type(value) is np.ndarray:
        return value if value.shape == shape and value.dtype.kind in "fi" else None
    return value if isinstance(value, int | float) and shape == (1,) else None


class _Direct:
    """The way to the kernel, for rows like the one that `problem` poses."""

    def __init__(self, problem: Problem, pinned: Pinned, state: State, most: int) -> None:
        system = problem.system
        rows = pinned.x
        self.batch = tuple(problem.batch)
        self.timed = problem.data.times is not None
        self.time = float(rows.since)
        self.number = float(rows.number)
        self.gap = float(rows.time) - self.time if problem.stepping.discrete else None
        self.calendar = state._calendar
        self.origin = self.calendar and datetime.fromisoformat(self.calendar.origin)
        self.clock = [v.numpy().reshape(1) for v in (rows.since, rows.time, rows.number)]
        self.y = rows.y.numpy().reshape(*self.batch, -1)
        self.u = self.held = None
        if rows.input is not None:
            shape = (*self.batch, -1) if len(rows.input) > 1 else (-1,)
            self.u, self.held = (v.numpy().reshape(shape) for v in (rows.input, rows.held))
        self.halves = [(call, after.fault.status.numpy()) for call, after in pinned.halves]
        self.pinned = pinned
        sizes = {"mean": (system.n,), "std": (system.n,), "predicted": (len(system.observed),)}
        self.shapes = {name: (*self.batch, *sizes.get(name, ())) for name in _KEPT}

        self.count = 0
        self.room = max(min(_ROWS, most, _NUMBERS // self.y.size), 1)
        self.times = np.empty(self.room)
        self.readings = np.empty((self.room, *problem.data.y.shape[:-2], self.y.shape[-1]))
        self.inputs = None if self.u is None else np.empty((self.room, *self.u.shape))

    @classmethod
    def of(cls, problem: Problem, live: Live) -> _Direct | None:
        """None unless the row is nothing but a time, readings and inputs."""
        rows = problem.rows
        system = problem.system
        plain = rows.length == 1 and rows.happens is None and rows.slope is None
        plain &= len(rows.time) == len(rows.number) == 1 and bool(rows.moves.all())
        plain &= not (system.remarked or "joint_log_prob" in system.trace)
        if not plain or problem.settings.engine not in ("auto", "native"):
            return None
        assert problem.state is not None
        carry = for_each(live.carry, problem.count)
        rows = rows._replace(y=for_each(rows.y, problem.count))
        if rows.input is not None and rows.held is not None:
            count = max(len(rows.input), len(rows.held))
            rows = rows._replace(input=for_each(rows.input, count), held=for_each(rows.held, count))
        pinned = Pinned.of(recurrence(live.step), carry, rows, Budgeted(live.parameters))
        return None if pinned is None else cls(problem, pinned, problem.state, live.rows or _ROWS)

    def _time(self, time: object) -> float:
        """NaN for one that is not plainly the next."""
        if not self.timed:
            return self.time + 1 if time is None else math.nan
        if type(time) is date:
            time = datetime(time.year, time.month, time.day)
        if isinstance(time, datetime) and self.calendar and self.origin:
            if not self.calendar.settled or (time.tzinfo is None) != (self.origin.tzinfo is None):
                return math.nan
            time = (time - self.origin).total_seconds() / TIME_UNITS[self.calendar.unit]
        elif isinstance(time, Tensor | np.generic) and not time.ndim:
            time = time.item() if str(time.dtype).endswith(("float64", "int64")) else None
        if not isinstance(time, int | float):
            return math.nan
        if self.gap is not None and not abs(time - self.time - self.gap) <= _SAME_GAP * self.gap:
            return math.nan
        return time

    def update(self, y: object, time: object, inputs: object) -> Latest | None:
        """None, with nothing changed, for a row that is not plain or that breaks a series."""
        now = self._time(time)
        y = _array(y, self.readings.shape[1:])
        if y is None or not self.time <= now < math.inf:
            return None
        if self.u is not None and self.inputs is not None:
            u = _array(inputs, self.u.shape)
            if u is None or not np.isfinite(u).all():
                return None
            self.u[...] = self.inputs[self.count] = u
        elif inputs is not None:
            return None
        since, until, number = self.clock
        since[0] = self.time
        until[0] = self.times[self.count] = now
        number[0] = self.number + self.count
        self.y[...] = self.readings[self.count] = y
        call, status = self.halves[self.count & 1]
        call()
        # An infinite reading breaks its series, unless a gate hides it.
        if np.count_nonzero(status) or np.count_nonzero(np.isinf(self.y)):
            return None
        if self.held is not None:
            self.held[...] = self.u
        self.time = now
        self.count += 1
        flat = self.pinned.flat.copy()
        places = self.pinned.places
        shapes = self.shapes
        return Latest(lambda name: torch.from_numpy(flat[places[name]].reshape(shapes[name])))

    def set_aside(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The readings, times and inputs of the rows that it has taken."""
        y = torch.from_numpy(self.readings[: self.count]).movedim(0, -2)
        u = None
        if self.inputs is not None:
            u = torch.from_numpy(self.inputs[: self.count]).movedim(0, -2)
        return y, torch.from_numpy(self.times[: self.count]) if self.timed else None, u


class Stream:
    """A method that takes rows as they arrive. Make one with the method's `stream`."""

    def __init__(
        self, method: Online, params: Params | None, start_time: Times | None, state: State | None
    ) -> None:
        self._method = copy.deepcopy(method)
        self._params = params and {
            k: v.detach().clone() if isinstance(v, Tensor) else copy.deepcopy(v)
            for k, v in params.items()
        }
        self._start_time = start_time
        self._state = state
        self._latest: Result | None = None
        self._direct: _Direct | None = None

    def update(
        self,
        y: Numbers | Readings,
        time: Times | None = None,
        inputs: Numbers | None = None,
        *,
        events: Events | None = None,
    ) -> Latest:
        """Take in one row, given as for `step`. A row that is refused changes nothing."""
        direct = self._direct
        if direct is not None and events is None and direct.count < direct.room:
            found = direct.update(y, time, inputs)
            if found is not None:
                return found
        return self._update(y, time, inputs, events)

    @torch.no_grad()
    def _update(self, y: Any, time: Any, inputs: Any, events: Events | None) -> Latest:
        self._catch_up()
        method = self._method
        given = (self._params, self._start_time, events, self._state)
        problem = method._posed_row(y, time, inputs, *given)
        plain = events is None and isinstance(y, Tensor | np.ndarray | list | tuple | int | float)
        live = method._live(problem, frozenset(_KEPT)) if plain and self._state else None
        self._direct = None if live is None else _Direct.of(problem, live)
        found = None if self._direct is None else self._direct.update(y, time, inputs)
        if found is not None:
            return found
        self._direct = None
        result = method._stepped(problem, _HISTORY, None)
        self._reach(result)
        return Latest(lambda name: getattr(result, name).select(len(problem.batch), 0))

    def _reach(self, result: Result) -> None:
        self._latest = result
        self._state = result.state
        self._start_time = None

    @torch.no_grad()
    def _catch_up(self) -> None:
        if self._direct is not None and self._direct.count:
            y, times, u = self._direct.set_aside()
            options: dict[str, Any] = {"keep": _HISTORY, "on_failure": "ignore"}
            given = {"inputs": u, "params": self._params, "state": self._state}
            self._reach(self._method.run(y, times, **given, **options, progress=False))
        self._direct = None

    @property
    def result(self) -> Result:
        """That of the latest rows, for the `params`, the `status` and a `forecast`."""
        self._catch_up()
        if self._latest is None:
            raise ValueError(_NO_ROW)
        return self._latest

    @property
    def state(self) -> State:
        """What `run`, `step` and `stream` go on from, and `save` stores."""
        self._catch_up()
        if self._state is None:
            raise ValueError(_NO_ROW)
        return self._state

    def __getstate__(self) -> dict[str, object]:
        self._catch_up()
        return vars(self)

    def __repr__(self) -> str:
        return f"<Stream of {self._method!r}>"
