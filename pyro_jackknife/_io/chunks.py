"""Run a batch in pieces, here or on an executor, and put the pieces together."""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times, as_tensor, check_count, device_of
from .._context import Holding
from .._data.data import Data, Inputs, Readings, as_one_batch
from .._data.events import Events, EventTable
from .._driver.algorithm import pose_for
from .._driver.keep import Keep, chosen_keep
from .._driver.method import Method
from .._driver.rerun import Rerun, result_of
from .._errors import HELD, FilterWarning, warn
from .._progress import progress as counted
from .._progress import showing
from .._results.merge import merge
from .._results.result import Result
from .._results.state import State

Device = torch.device | str
_LEAST_AHEAD = 16
"""Chunks that wait at once on an executor that is small, or does not say how large it is."""


class _Done(NamedTuple):
    result: Result
    cautions: list[str]
    """About its own series."""
    warnings: list[Warning]
    """Any others, if it ran where the caller could not hear them."""
    keys: Tensor | None
    """Its random streams."""


def _room_on(executor: Any) -> int:
    """Two chunks for each worker keep them all busy, and bound the memory that chunks take."""
    if hasattr(executor, "nthreads"):
        workers = sum(executor.nthreads().values())
    else:
        workers = getattr(executor, "_max_workers", 0)
    return max(2 * workers, _LEAST_AHEAD)


@dataclass
class _Chunk:
    """What a task needs. `first` is the index of its first series in the whole batch."""

    method: Method
    data: Data
    params: dict[str, Tensor]
    state: State | None
    first: int
    keep: Keep
    on_failure: str
    device: Any
    crossed: tuple[str, ...]

    def run_elsewhere(self) -> _Done:
        held: list[Warning] = []
        with Holding(HELD, held):
            return self.run()._replace(warnings=held)

    def run(self) -> _Done:
        data = self.data if self.device is None else self.data.to(torch.device(self.device))
        params = {k: v.to(data.y.device) for k, v in self.params.items()}
        problem = pose_for(self.method, data, params, self.state, crossed=self.crossed)
        messages: list[str] = []
        problem.streams.first, problem.piece = self.first, True
        with torch.no_grad(), showing(False):
            result = result_of(self.method, problem, self.keep, self.on_failure, messages.append)
            result._complete(self.first)
        if chosen_keep(self.keep) is not None:
            del result._history["y"]
        home, keys = self.data.y.device, problem.streams.keys
        return _Done(result._moved(home), messages, [], None if keys is None else keys.to(home))


def _piece(value: Any, rank: int, axes: int, part: slice) -> Any:
    """The share of an argument that belongs to some rows of the first batch axis."""
    if isinstance(value, Readings):
        return Readings(*(_piece(v, rank, axes, part) for v in vars(value).values()))
    if isinstance(value, Inputs):
        return replace(value, values=_piece(value.values, rank, axes, part))
    if value is None or np.ndim(value) - rank < axes or len(value) == 1:
        return value
    piece = value[part]  # a mask or labels stay on it, for `read_data`
    return piece.compute() if hasattr(piece, "compute") else piece


def _state_piece(state: State, part: slice) -> State:
    total, *inner = state._batch
    piece = state._map(
        lambda v: v if len(v) == 1 else v.unflatten(0, (total, -1))[part].flatten(0, 1).clone()
    )
    return replace(piece, _batch=torch.Size([len(range(total)[part]), *inner]))


def _crossed(piece: Result) -> tuple[str, ...]:
    return tuple(piece._state._identity.get("crossed", ())) if piece._state else ()  # type: ignore[arg-type]


def run_in_chunks(
    method: Method,
    y: Any,
    times: Times | None = None,
    *,
    inputs: Numbers | Inputs | None = None,
    params: Params | None = None,
    start_time: Times | None = None,
    events: Events | None = None,
    state: State | None = None,
    keep: Keep = "all",
    on_failure: str | None = None,
    chunk_size: int = 256,
    executor: Executor | None = None,
    progress: bool | None = None,
    devices: Device | Sequence[Device] | None = None,
) -> Result:
    """`method.run`, on `chunk_size` rows of the first batch axis at a time. The result is the same.

    `y` may be a memory-mapped or Dask array, of which only the chunks in hand are read. `executor`
    is a `distributed.Client` or any `concurrent.futures` executor; the default runs here. Each
    chunk is computed on one of the `devices`, in turn, and its result comes back to where `y` is.
    For workers that each own a GPU, give `devices="cuda"`.
    """
    check_count("chunk_size", chunk_size, 1)
    places = list(devices) if isinstance(devices, list | tuple) and devices else [devices or None]
    policy = method._policy(on_failure)
    known = state._calendar if state else None
    model = method._settings.model
    y, times, inputs, calendar = as_one_batch(model, y, times, inputs, start_time, known)
    y = y if hasattr(y, "shape") else as_tensor(y)
    if len(y.shape) < 3:
        raise ValueError(
            f"`y` has shape {tuple(y.shape)}, with no batch axis to split. Give (*batch, T, m), "
            "or use run."
        )
    if method._pooled:
        raise ValueError(
            "Series that share unknowns cannot be fitted apart. Use run, or drop `shared`."
        )
    (total, *inner), axes = y.shape[:-2], len(y.shape) - 2
    given = {k: as_tensor(v, device_of(v)).detach() for k, v in (params or {}).items()}

    def data(part: slice) -> Data:
        arguments = (y, 2), (times, 1), (inputs, 2), (start_time, 0)
        readings, when, driven, start = (_piece(v, rank, axes, part) for v, rank in arguments)
        found = method._read(readings, when, driven, start, state, events)
        found.calendar = found.calendar or calendar
        if found.events is not None:
            parts = zip(found.events, (1, 2, 1), strict=True)
            found.events = EventTable(*(_piece(v, rank, axes, part) for v, rank in parts))
        return found

    probe = pose_for(method, data(slice(1)), given)
    if (
        len(probe.batch) > axes
        or probe.batch[0] not in (1, total)
        or list(probe.batch[1:]) != inner
    ):
        raise ValueError(
            "`params` and `times` may not widen the batch of `y` here. Expand `y` to the "
            "whole batch."
        )
    ranks = {
        k: probe.values[k].dim() - 1 if k in probe.values else v.dim() for k, v in given.items()
    }

    def results(executor: Executor | None, crossed: tuple[str, ...]) -> Iterator[_Done]:
        waiting: deque = deque()
        for first, device in zip(range(0, total, chunk_size), itertools.cycle(places)):
            part = slice(first, first + chunk_size)
            own = {k: _piece(v, ranks[k], axes, part) for k, v in given.items()}
            earlier = state and _state_piece(state, part)
            before = first * math.prod(inner)
            task = _Chunk(method, data(part), own, earlier, before, keep, policy, device, crossed)
            if executor is None:
                yield task.run()
                continue
            options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
            waiting.append(executor.submit(task.run_elsewhere, **options))
            if len(waiting) > _LEAST_AHEAD and len(waiting) > _room_on(executor):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def finished(crossed: tuple[str, ...]) -> list[_Done]:
        with method._showing(progress):
            firsts = counted(range(0, total, chunk_size), "chunks")
        several = executor is None and len(places) > 1  # a thread for each keeps all devices busy
        with ThreadPoolExecutor(len(places)) if several else nullcontext(executor) as pool:
            return [found for _, found in zip(firsts, results(pool, crossed), strict=True)]

    done = finished(())
    forms = {_crossed(piece) for piece, *_ in done}
    crossed = max(forms, key=len)
    if len(forms) > 1:  # cross terms that one chunk needs are part of the model for all
        done = finished(crossed)
    for heard in {repr(v): v for chunk in done for v in chunk.warnings}.values():
        warn(str(heard), type(heard))
    for number, chunk in enumerate(done):
        for message in chunk.cautions:
            warn(f"Counting from series {number * chunk_size}: {message}", FilterWarning)
    pieces = [piece for piece, *_ in done]
    keys = [streams for *_, streams in done if streams is not None]
    result = merge(pieces)
    if chosen_keep(keep) is None and result._state is not None:
        kept = result._shaped(result._history["y"])
        readings = replace(y, y=kept) if isinstance(y, Readings) else kept
        whole = method._read(readings, times, inputs, start_time, state, events)
        problem = pose_for(method, whole, given, state, crossed=crossed)
        problem.streams.keys = torch.cat(keys) if len(keys) == len(pieces) else None
        result._origin = Rerun(method, whole, state, posed=problem)
    return result
