"""The torch back end: `vmap` over lanes and a Python loop over time."""

from collections.abc import Callable
from typing import Any

import torch

from .recurrence import Recurrence, Tensors


def _spread(tensors: Tensors, lanes: int) -> tuple[Tensors, dict[str, int | None]]:
    """The tensors as `vmap` takes them, and their lane axes."""
    spread = {k: v[0] if len(v) == 1 else v for k, v in tensors.items()}
    for name, v in tensors.items():
        if 1 < len(v) < lanes:
            spread[name] = v.repeat_interleave(lanes // len(v), 0)
    return spread, {k: None if len(v) == 1 else 0 for k, v in tensors.items()}


def run_eager(
    recurrence: Recurrence,
    carry: Tensors | None,
    xs: Tensors,
    params: Tensors,
    lanes: int,
    steps: int,
    compiled: bool = False,
) -> tuple[Tensors, Tensors]:
    """Scan with torch. `compiled` passes the step through `torch.compile`."""
    xs, x_axes = _spread(xs, lanes)
    params, axes = _spread(params, lanes)

    def lift(fn: Callable[..., Any]) -> Callable[..., Any]:
        fn = fn if lanes == 1 else torch.func.vmap(fn, in_dims=(0, x_axes, axes))
        return _compile(fn) if compiled else fn

    start, loop = recurrence.start, recurrence.loop
    if carry is None:
        assert start is not None
        if 0 in axes.values():
            carry = torch.func.vmap(start, in_dims=(axes,))(params)
        else:
            carry = {k: v[None] for k, v in start(params).items()}
    carry = {k: v.repeat_interleave(lanes // len(v), 0) for k, v in carry.items()}
    if lanes == 1:
        carry = {k: v[0] for k, v in carry.items()}

    step = lift(recurrence.step)
    if loop is not None:
        pending, body = lift(loop.pending), lift(loop.body)
    history: dict[str, list[torch.Tensor]] = {}
    for k in range(steps):
        x = {name: v[k] if x_axes[name] is None else v[:, k] for name, v in xs.items()}
        for _ in () if loop is None else range(loop.passes or 2**62):
            active = pending(carry, x, params)
            if not (loop and loop.passes) and not active.any():
                break
            carry = {
                name: torch.where(
                    active.reshape(active.shape + (1,) * (v.dim() - active.dim())), v, carry[name]
                )
                for name, v in body(carry, x, params).items()
            }
        carry, outputs = step(carry, x, params)
        for name, value in outputs.items():
            history.setdefault(name, []).append(value)
    if lanes == 1:
        return {k: v[None] for k, v in carry.items()}, {
            k: torch.stack(v)[None] for k, v in history.items()
        }
    return carry, {k: torch.stack(v, 1) for k, v in history.items()}


def _compile(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Flatten `fn` to ATen operations on its first call, and compile those."""
    from torch.fx.experimental.proxy_tensor import make_fx

    graphs: list[Callable[..., Any]] = []

    def call(*groups: Tensors) -> Any:
        groups = tuple({k: group[k].contiguous() for k in sorted(group)} for group in groups)
        if not graphs:
            graphs.append(
                torch.compile(make_fx(lambda c, x, p: fn(c, x, p))(*groups), dynamic=False)
            )
        return graphs[0](*groups)

    return call
