"""Choose a back end, and keep the traced recurrences."""

from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from .._errors import UnsupportedError
from .._ops import internals
from .._ops.nested import Tensors, flatten, map_tensors, tensors_in, unflatten
from .eager import run_eager
from .fallback import CHANGED_TORCH, fall_back, left_to_the_cpu
from .native import Repeat, are_plain, run_native
from .recurrence import C, Flat, P, Recurrence, X, flattened
from .targets import THREAD_STEP, Groups, Targets, examples_of, thread_limit, unroll_limit

ENGINES = ("auto", "native", "fused", "torch", "compile")
CACHE_SIZE = 128

T = TypeVar("T")
_cache: dict[Hashable, Targets] = {}
_repeats: dict[Hashable, Repeat] = {}
"""By the whole shape of a call. They halve the fixed cost of a short scan."""


class Scanned(NamedTuple, Generic[C]):
    carry: C
    """The final carry, `(lanes, ...)`."""
    outputs: Tensors
    """`(lanes, steps, ...)`."""
    engine: str


def scan(
    recurrence: Recurrence[C, X, P],
    carry: C | None,
    xs: X,
    params: P,
    *,
    engine: str = "auto",
    lanes: int | None = None,
    unroll: int | None = None,
) -> Scanned[C]:
    """Run a recurrence over the second axis of `xs`, for every lane. No `xs` means one step.

    Each tensor has a leading axis whose length divides the number of lanes; a row serves a run of
    consecutive lanes. `"auto"` falls back to torch with a warning, where `"native"` raises.
    A caller that knows how much work is to come gives its own `unroll_limit` as `unroll`.
    """
    inputs = {"given": flatten(carry), "x": flatten(xs), "params": flatten(params)}
    tensors, call = [v for group in inputs.values() for v in group.values()], None
    fused = engine == "fused" or (engine == "auto" and not tensors[0].is_cpu)
    native = engine in ("auto", "native") and not fused
    if (
        native
        and recurrence.key is not None
        and are_plain(tensors)
        and internals.outside_transforms()
    ):
        call = (
            recurrence.key,
            lanes,
            unroll,
            *map(tuple, inputs.values()),
            *[v.shape for v in tensors],
        )
        if repeat := _repeats.get(call):
            tensors = [v.contiguous() for v in tensors]
            final, outputs = repeat([v.data_ptr() for v in tensors])
            return Scanned(unflatten(final), outputs, "native")
    sizes, lengths = {len(v) for v in tensors}, {v.shape[1] for v in inputs["x"].values()} or {1}
    lanes = lanes or max(sizes)
    if len(lengths) > 1 or any([size == 0 or lanes % size for size in sizes]):
        raise ValueError(f"scan got {sizes} rows for {lanes} lanes, and {lengths} steps")
    steps, given = lengths.pop(), None if carry is None else inputs["given"]
    arguments = flattened(recurrence), given, inputs["x"], inputs["params"]
    if native or fused:
        limit = unroll_limit(lanes * steps) if unroll is None else unroll
        try:
            if native and not tensors[0].is_cpu:
                raise UnsupportedError(f"the data are on {tensors[0].device}, not on the CPU")
            targets = find_targets(*arguments)
            if fused:
                most = THREAD_STEP if engine == "fused" else thread_limit(lanes * steps)
                return _fused(targets, inputs, lanes, steps, most, limit)
            final, outputs = run_native(targets, inputs, lanes, steps, limit, engine)
            if call is not None and not (program := targets.forward(limit)).traced.narrow:
                groups = inputs | {"final": final, "outputs": outputs}
                keep_latest(_repeats, call, Repeat(program, groups, lanes, steps))
            return Scanned(unflatten(final), outputs, "native")
        except UnsupportedError as error:
            fall_back(engine, error)
    final, outputs = run_eager(*arguments, lanes, steps, engine == "compile")
    return Scanned(unflatten(final), outputs, "torch")


def _fused(
    targets: Targets, inputs: Groups, lanes: int, steps: int, most: int, unroll: int
) -> Scanned:
    """On the device, if the step has at `most` so many operations. Otherwise the CPU takes it."""
    try:
        final, outputs = run_native(targets, inputs, lanes, steps, most, "fused")
        return Scanned(unflatten(final), outputs, "fused")
    except UnsupportedError as error:
        device = tensors_in(inputs)[0].device
        on_host = map_tensors(Tensor.cpu, inputs)
        found = run_native(targets, on_host, lanes, steps, unroll, "auto")
        left_to_the_cpu(error)
    final, outputs = map_tensors(lambda v: v.to(device), found)
    return Scanned(unflatten(final), outputs, "native")


def keep_latest(cache: dict[Hashable, T], key: Hashable, value: T) -> None:
    """Put a value last in a cache, which drops its first when it is full."""
    cache[key] = cache.pop(key, value)
    if len(cache) > CACHE_SIZE:
        cache.pop(list(cache)[0], None)


def find_targets(recurrence: Flat, carry: Tensors | None, xs: Tensors, params: Tensors) -> Targets:
    try:
        transformed = internals.in_transform()
    except AttributeError as error:
        raise UnsupportedError(
            f"torch lacks a part that it needs ({error})", CHANGED_TORCH
        ) from None
    if transformed:
        raise UnsupportedError(
            "the call is inside a torch.func transform or forward-mode autograd",
            "Give the batch as axes of params=, and take gradients with torch.autograd.grad.",
        )
    key: list[Hashable] = [recurrence.key, carry is None]
    for group, axes in ((carry or {}, 1), (xs, 2), (params, 1)):
        key.append(axes)
        for name, v in group.items():
            key.append((name, v.shape[axes:], v.dtype))
    found = _cache.get(tuple(key)) or Targets(recurrence, examples_of(carry, xs, params))
    if recurrence.key is not None:
        keep_latest(_cache, tuple(key), found)
    return found
