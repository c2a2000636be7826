"""Every use of a private part of torch.

Each is looked up when it is called, so a torch release that drops one cannot break the import. The
engines catch the error and go on in plain torch.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._errors import UnsupportedError
from .nested import map_tensors, tensors_in

F = TypeVar("F", bound=Callable)
TRANSFORMS = threading.RLock()
"""Held in forward mode and while tracing, whose settings torch shares between all threads."""

if hasattr(os, "register_at_fork"):
    # A child must not inherit a trace or a compile that another thread is half-way through.
    os.register_at_fork(
        before=TRANSFORMS.acquire,
        after_in_parent=TRANSFORMS.release,
        after_in_child=TRANSFORMS.release,
    )


def in_transform() -> bool:
    """Whether this thread is inside `torch.func` or forward-mode autograd."""
    if torch._C._functorch.peek_interpreter_stack() is not None:
        return True
    if torch.autograd.forward_ad._current_level < 0:
        return False
    with TRANSFORMS:  # the level may belong to another of our threads
        return torch.autograd.forward_ad._current_level >= 0


def outside_transforms() -> bool:
    """False too if there is no telling."""
    try:
        return not in_transform()
    except AttributeError:
        return False


def tensors_are_plain() -> bool:
    """Whether no transform or dispatch mode stands between this thread and its tensors."""
    try:
        return (
            torch._C._functorch.peek_interpreter_stack() is None
            and not torch._C._len_torch_dispatch_stack()
        )
    except AttributeError:
        return False


def has_storage(tensor: Tensor) -> bool:
    """False for the stand-ins that `vmap` and batched gradients pass around."""
    try:
        return torch._C._has_storage(tensor)
    except AttributeError:
        return False


def is_vmapped(tensor: Tensor) -> bool:
    try:
        functorch = torch._C._functorch
        while functorch.is_gradtrackingtensor(tensor):
            tensor = functorch.get_unwrapped(tensor)
        return functorch.is_batchedtensor(tensor)
    except AttributeError:
        return False


def handlers() -> list[Any]:
    """Pyro's effect handlers that are active, outermost first."""
    from pyro.poutine.runtime import _PYRO_STACK

    return _PYRO_STACK


def uncompiled(fn: F) -> F:
    """`torch.compile` goes round a function that is marked so: it is compiled in its own way."""

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (torch.compiler.disable(fn) if torch.compiler.is_compiling() else fn)(
            *args, **kwargs
        )

    return cast(F, call)


def is_symbolic_zero(tensor: Tensor) -> bool:
    """Forward mode writes a zero derivative as a tensor with no memory."""
    return tensor._is_zerotensor()


def viewed(tensor: Tensor) -> Tensor:
    """The tensor that this one is a view of, or else itself."""
    return tensor if tensor._base is None else tensor._base


def decomposition(operation: Any) -> Callable[..., Any] | None:
    """torch's own spelling of an ATen operation in simpler ones."""
    from torch._decomp import decomposition_table

    return decomposition_table.get(operation)


def writes_in_place(operation: Any) -> bool:
    return operation._schema.is_mutable


def reads_a_number(operation: Any) -> bool:
    """Whether an ATen operation is the one behind `.item()` and `if tensor`."""
    return operation is torch.ops.aten._local_scalar_dense.default


@functools.cache
def _watcher() -> type:
    from torch.utils._python_dispatch import TorchDispatchMode

    class Watcher(TorchDispatchMode):
        def __init__(self, handler: Callable[[Any, tuple, dict], Any]) -> None:
            super().__init__()
            self.handler = handler

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # the default imports torch._dynamo, which takes seconds

        def __torch_dispatch__(
            self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
        ) -> Any:
            return self.handler(func, args, kwargs or {})

    return Watcher


_WATCHED: ContextVar[bool] = ContextVar("watched", default=False)


@contextmanager
def watching(handler: Callable[[Any, tuple, dict], Any]) -> Iterator[None]:
    """Inside the block, each ATen call goes to `handler(operation, args, kwargs)`."""
    token = _WATCHED.set(True)
    try:
        with TRANSFORMS, _watcher()(handler):
            yield
    finally:
        _WATCHED.reset(token)


def refuse_tracing(reason: str, remedy: str) -> None:
    """Call this before work that bypasses the dispatcher, which a trace would take as constant."""
    if _WATCHED.get():
        raise UnsupportedError(reason, remedy)


def vjp(fn: Callable[..., Any], *args: Any) -> tuple[Any, Callable[[Any], tuple]]:
    """`torch.func.vjp`, whose first use imports torch's compiler, which takes over a second.

    A trace spares that by taking the same steps itself, if this release of torch has their parts.
    """
    try:
        functorch, run = torch._C._functorch, torch.autograd.graph._engine_run_backward
        enter, leave = functorch._grad_increment_nesting, functorch._grad_decrement_nesting
        wrap, unwrap = functorch._wrap_for_grad, functorch._unwrap_for_grad
        allowed = torch._functorch.eager_transforms.enable_inplace_requires_grad
    except AttributeError:
        return torch.func.vjp(fn, *args)[:2]
    if not _WATCHED.get():
        return torch.func.vjp(fn, *args)[:2]
    level = enter()
    try:
        with torch.enable_grad():
            with allowed(True):
                leaves = map_tensors(lambda v: wrap(v, level).requires_grad_(), args)
            outputs = fn(*leaves)
            values = map_tensors(lambda v: unwrap(v, level), outputs)
    finally:
        leave()

    def pull(cotangents: Any) -> tuple:
        pairs = zip(tensors_in(outputs), tensors_in(cotangents), strict=True)
        live, inputs = [pair for pair in pairs if pair[0].requires_grad], tuple(tensors_in(leaves))
        grads: Iterator[Tensor | None] = itertools.repeat(None)
        if live and inputs:
            options = {"allow_unreachable": True, "accumulate_grad": False}
            roots, seeds = zip(*live, strict=True)
            grads = iter(run(roots, seeds, True, torch.is_grad_enabled(), inputs, **options))
        return map_tensors(
            lambda v: torch.zeros_like(v) if (g := next(grads)) is None else g, leaves
        )

    return values, pull
