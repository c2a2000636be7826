"""Record the ATen calls of a step once, and then run them as a plain Python function.

`torch.func` and the model's trace are entered only for the recording.
"""

import functools
import logging
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import UnsupportedError
from .._ops import internals
from .._ops.nested import Tensors, map_tensors, tensors_in
from .rewriting import Call, Calls, Slot, Writer, slots_in

CACHE_SIZE = 128
_PATIENCE = 3
"""A recording costs as much as a few plain calls, so it waits until there have been so many."""
_KEPT = 10**6
"""The most numbers that a step keeps. With more, its arithmetic outweighs its calls."""
_ARITHMETIC = ("add", "sub", "rsub", "mul", "div", "lt", "le", "gt", "ge", "eq", "ne")

_log = logging.getLogger("pyro_jackknife.engine")
_cache: dict[Hashable, "int | Recording | None"] = {}
"""For each step and shapes: the calls so far, then the recording, or None if there can be none."""


class Recording(NamedTuple):
    prepare: Callable[..., tuple[Callable[..., Any], Callable[..., Any]]]
    """From the parameters' tensors, to two functions of those of the carry and the row. The first
    is the step. The second keeps every tensor, and returns a function that renews them in place."""
    numbers: int
    """In all those tensors."""


class _Replay:
    """A recording with its parameters. A small step comes to run in tensors that it keeps, which
    spares it every view and allocation."""

    def __init__(self, recording: Recording, params: Tensors) -> None:
        self.step, self.keep = recording.prepare(*[v.contiguous() for v in params.values()])
        self.waiting = _PATIENCE if recording.numbers < _KEPT else math.inf
        self.kept: tuple[list[Tensor], Callable[[], Any]] | None = None

    def without_gradients(self, tensors: list[Tensor]) -> Any:
        with torch.inference_mode():  # which skips autograd's share of each call
            self.waiting -= 1
            if self.waiting > 0:
                return self.step(*[v.contiguous() for v in tensors])
            if self.kept is None:
                own = [v.clone(memory_format=torch.contiguous_format) for v in tensors]
                self.kept = own, self.keep(*own)
            for own_one, tensor in zip(self.kept[0], tensors, strict=True):
                own_one.copy_(tensor)
            return self.kept[1]()


def _as_tensor(tensor: Any, number: Any = None, *rest: Any) -> Tensor | None:
    """A Python operand as a tensor, which torch would otherwise make of it at every call."""
    plain = isinstance(tensor, Tensor) and tensor.is_floating_point() and tensor.is_cpu
    return (
        _number(repr(number), tensor.dtype)
        if plain and not rest and type(number) in (int, float)
        else None
    )


@functools.lru_cache(maxsize=1024)
def _number(text: str, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(float(text), dtype=dtype, device="cpu")


class _Recorder(Calls):
    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, tuple[weakref.ref, int]] = {}
        self.numbers = 0

    def add(self, tensor: Tensor, like: int | None = None) -> int:
        number, self.numbers = len(self.storage), self.numbers + tensor.numel()
        self.storage.append(number if like is None else self.storage[like])
        self.known[id(tensor)] = weakref.ref(tensor), number
        return number

    def slot(self, tensor: Tensor) -> Slot:
        reference, number = self.known.get(id(tensor), (None, 0))
        if reference is None or reference() is not tensor:
            self.outside[number := self.add(tensor)] = tensor
        return Slot(number)

    def __call__(self, operation: Any, args: tuple, kwargs: dict) -> Any:
        name = operation.overloadpacket.__name__
        shaped_by_values = torch.Tag.dynamic_output_shape in operation.tags and name != "index"
        if shaped_by_values or torch.Tag.data_dependent_output in operation.tags:
            raise UnsupportedError(f"what follows {operation} depends on the values")
        result = operation(*args, **kwargs)
        if isinstance(result, tuple) and any(v is None for v in result):
            raise UnsupportedError(f"{operation} leaves some of its results out")
        if name in ("new_zeros", "zeros_like"):  # these read only a shape, so they can be made once
            operation, args = torch.ops.aten.zeros.default, (result.shape,)
            kwargs = {"dtype": result.dtype, "device": result.device}
            result = operation(*args, **kwargs)
        elif name == "slice" and len(args) == 4:
            start = range(args[0].shape[args[1]])[args[2] :].start
            operation, args = (
                torch.ops.aten.narrow.default,
                (*args[:2], start, result.shape[args[1]]),
            )
        elif name in _ARITHMETIC and not kwargs and (number := _as_tensor(*args)) is not None:
            operation = getattr(torch.ops.aten, name.removeprefix("r")).Tensor
            args = (number, args[0]) if name == "rsub" else (args[0], number)
        elif name == "rsub" and not kwargs and len(args) == 2 and isinstance(args[1], Tensor):
            operation, args = torch.ops.aten.sub.Tensor, args[::-1]
        elif torch.Tag.inplace_view in operation.tags:  # a kept tensor must keep its shape
            if name not in ("squeeze_", "unsqueeze_", "t_", "transpose_", "detach_"):
                raise UnsupportedError(f"{operation} changes a tensor's layout in place")
            operation = getattr(
                getattr(torch.ops.aten, name[:-1]), operation.__name__.split(".")[1]
            )
        slots: tuple[Any, Any] = map_tensors(self.slot, (args, kwargs))
        in_place = internals.writes_in_place(operation)
        if name == "lift_fresh":  # a new constant, which the step may go on to write to
            operation, result = torch.ops.aten.clone.default, result.clone()
        shares = in_place or operation.is_view or name == "_unsafe_view"
        like = slots_in(slots)[0] if shares else None
        if like is not None and in_place:
            self.written.add(self.storage[like])
        if results := [self.add(tensor, like) for tensor in tensors_in(result)]:
            self.calls.append(Call(operation, *slots, results, not isinstance(result, Tensor)))
        return result


def _record(fn: Callable[..., Any], *groups: Tensors) -> Recording:
    recorder, grad = _Recorder(), torch.is_grad_enabled()
    # Inference mode would record composite calls whole, though some may be a view or a copy.
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        groups = map_tensors(lambda v: v.detach().contiguous().clone(), groups)
        carry, x, params = ([recorder.add(v) for v in group.values()] for group in groups)
        with internals.watching(recorder):
            outputs = fn(*groups)
    slots = map_tensors(recorder.slot, outputs)
    if not recorder.written.isdisjoint([*carry, *x, *params, *recorder.outside]) or any(
        v.requires_grad for v in recorder.outside.values()
    ):
        raise UnsupportedError("the step changes, or is differentiated in, a tensor from outside")
    writer = Writer(recorder)
    exec(writer.source(carry + x, params, slots), writer.namespace)
    return Recording(writer.namespace["prepare"], recorder.numbers)


class Replayer:
    """`fn(carry, x, params)` for one scan. Equal keys promise equal functions."""

    def __init__(self, fn: Callable[..., Any], params: Tensors, key: Hashable | None) -> None:
        self.fn, self.params, self.key = fn, params, key or object()
        self.replays: dict[Hashable, _Replay] = {}
        self.differentiated = any(v.requires_grad for v in params.values())
        self.plain = not internals.tensors_are_plain()

    def __call__(self, carry: Tensors, x: Tensors) -> Any:
        shapes = tuple([(k, v.shape, v.dtype) for group in (carry, x) for k, v in group.items()])
        replay = None if self.plain else self.replays.get(shapes) or self._find(shapes, carry, x)
        if replay is None:
            return self.fn(carry, x, self.params)
        tensors = [*carry.values(), *x.values()]
        if self.differentiated or any([v.requires_grad for v in tensors]):
            return replay.step(*[v.contiguous() for v in tensors])
        return map_tensors(Tensor.clone, replay.without_gradients(tensors))

    def _find(self, shapes: Hashable, carry: Tensors, x: Tensors) -> _Replay | None:
        modes = (
            torch.is_grad_enabled(),
            torch.is_inference_mode_enabled(),
            torch.get_default_dtype(),
        )
        devices = frozenset(v.device for group in (carry, x, self.params) for v in group.values())
        key = (
            self.key,
            shapes,
            modes,
            devices,
            *[(k, v.shape, v.dtype) for k, v in self.params.items()],
        )
        found = _cache.pop(key, 0)
        if isinstance(found, int) and (found := found + 1) > _PATIENCE:
            try:
                found = _record(self.fn, carry, x, self.params)
            except Exception as error:  # the plain call that follows raises any error of the step
                _log.info("the step is not replayed: %r", error)
                found = None
        _cache[key] = found
        if len(_cache) > CACHE_SIZE:
            _cache.pop(list(_cache)[0], None)
        if not isinstance(found, Recording):
            return None
        self.replays[shapes] = _Replay(found, self.params)
        return self.replays[shapes]
