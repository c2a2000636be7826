"""Choose a back end, and keep the traced recurrences."""

import logging
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch.autograd import forward_ad

from .eager import run_eager
from .graph import UnsupportedError
from .native import Native
from .recurrence import Recurrence, Tensors

ENGINES = ("auto", "native", "torch", "compile")
CACHE_SIZE = 128

_log = logging.getLogger("pyro_jackknife.engine")
_cache: dict[Hashable, Native | str] = {}


class Scanned(NamedTuple):
    carry: Tensors
    """The final carry, `(lanes, ...)`."""
    outputs: Tensors
    """`(lanes, steps, ...)`."""
    engine: str


def scan(
    recurrence: Recurrence,
    carry: Tensors | None,
    xs: Tensors,
    params: Tensors,
    *,
    engine: str = "auto",
    lanes: int | None = None,
) -> Scanned:
    """Run a recurrence over the second axis of `xs`, for every lane. No `xs` means one step.

    Each tensor has a leading axis whose length divides the number of lanes; a row serves a run of
    consecutive lanes. `"auto"` falls back to torch and logs why, where `"native"` raises.
    """
    groups = (carry or {}, xs, params)
    sizes = {v.shape[0] for group in groups for v in group.values()}
    lanes = lanes or max(sizes)
    lengths = {v.shape[1] for v in xs.values()} or {1}
    if len(lengths) > 1 or any([size == 0 or lanes % size for size in sizes]):
        raise ValueError(f"scan got {sizes} rows for {lanes} lanes, and {lengths} steps")
    steps = lengths.pop()
    if engine in ("auto", "native"):
        try:
            return Scanned(
                *find_native(recurrence, carry, xs, params)(carry, xs, params, lanes, steps),
                "native",
            )
        except UnsupportedError as error:
            if engine == "native":
                raise UnsupportedError(f'{error}. Use engine="auto" or engine="torch".') from None
            _log.info("using the torch engine: %s", error)
    return Scanned(
        *run_eager(recurrence, carry, xs, params, lanes, steps, engine == "compile"), "torch"
    )


def find_native(
    recurrence: Recurrence, carry: Tensors | None, xs: Tensors, params: Tensors
) -> Native:
    if torch._C._functorch.peek_interpreter_stack() is not None or forward_ad._current_level >= 0:
        raise UnsupportedError("the call is inside a torch.func transform or forward-mode autograd")
    key: list[Hashable] = [recurrence.key]
    for group, axes in ((carry or {}, 1), (xs, 2), (params, 1)):
        key.append(axes)
        for name, v in group.items():
            if not v.is_cpu:
                raise UnsupportedError(f"the data are on {v.device}, not on the CPU")
            key.append((name, v.shape[axes:], v.dtype))
    found = _cache.pop(tuple(key), None)
    if found is None:
        try:
            found = Native(recurrence, carry, xs, params)
        except UnsupportedError as error:
            found = str(error)
    if recurrence.key is not None:
        _cache[tuple(key)] = found
        if len(_cache) > CACHE_SIZE:
            _cache.pop(list(_cache)[0], None)
    if isinstance(found, str):
        raise UnsupportedError(found)
    return found
