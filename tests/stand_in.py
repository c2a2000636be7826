"""A device that is not there. Its tensors hold real numbers, and refuse to mix with the CPU's."""

import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    return_and_correct_aliasing,
)
from torch.utils._pytree import tree_leaves, tree_map

from pyro_jackknife import _arguments
from pyro_jackknife._engine import native, targets
from pyro_jackknife._engine.fused import checked, slices
from pyro_jackknife._engine.fused.device import backend_of

CPU, DEVICE = torch.device("cpu"), torch.device("meta")
aten = torch.ops.aten
_MAY_MIX = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_SIZED_BY_VALUES = {aten.nonzero, aten.masked_select, aten._unique2, aten.unique_dim, aten.bincount}
_CHECKED = {aten._linalg_eigh, aten._linalg_svd, aten._linalg_check_errors, aten.linalg_pinv}
_READ = {aten._local_scalar_dense, aten.equal, aten.allclose, aten.is_nonzero}
_INDEXING = _MAY_MIX - {aten.copy_}

WAITS, LAUNCHES = Counter(), Counter()
"""Since a test last cleared them: waits by the line of ours that caused them; torch's launches,
our kernels' launches, and the numbers allocated."""


def _waits(func, args, kwargs, tensors):
    """Whether the host would wait for a CUDA device. A blocking copy does, in either direction."""
    name = func.overloadpacket
    if name in _INDEXING and any(v is not None and v.dtype is torch.bool for v in args[1]):
        return True
    if name is aten.copy_ or name in _INDEXING:
        return any(v.is_cpu and (v.dim() or v is args[0]) for v in tensors)
    if name is aten._to_copy:
        return kwargs.get("device") not in (None, args[0].device)
    return name in _SIZED_BY_VALUES | _CHECKED | _READ or func is aten.repeat_interleave.Tensor


def _our_line():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("pyro_jackknife"):
        frame = frame.f_back
    return frame and f"{frame.f_globals['__name__']}:{frame.f_lineno}"


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _Dispatch().__torch_dispatch__(func, types, args, kwargs)


class _Dispatch(TorchDispatchMode):
    float64 = True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func.overloadpacket is aten.to:  # arrives whole if its tensor was made in inference mode
            with self:
                return func.decompose(*args, **kwargs)
        tensors = [v for v in tree_leaves((args, kwargs)) if isinstance(v, torch.Tensor)]
        there = any(isinstance(v, OnDevice) for v in tensors)
        if not there and kwargs.get("device") != DEVICE:
            return func(*args, **kwargs)
        strays = [v for v in tensors if v.is_cpu and v.dim()]
        if there and strays and (func.overloadpacket not in _MAY_MIX or strays[0] is args[0]):
            assert func.overloadpacket is aten.copy_, f"{func} got tensors on two devices"
        if _waits(func, args, kwargs, tensors):
            WAITS[_our_line()] += 1
        LAUNCHES["torch"] += not func.is_view
        stays = kwargs.get("device") in (None, DEVICE)
        kwargs |= {"device": CPU} if kwargs.get("device") else {}
        inner, options = tree_map(lambda v: getattr(v, "held", v), (args, kwargs))
        result = func(*inner, **options)
        if torch.Tag.inplace_view in func.tags:  # such as squeeze_, which changes the shape
            return return_and_correct_aliasing(func, args, kwargs, args[0])
        if func._schema.is_mutable:
            return args[0]

        def placed(v):
            if not (stays and isinstance(v, torch.Tensor)):
                return v
            if v.dtype is torch.float64 and not self.float64:
                raise TypeError("This device has no float64.")
            return OnDevice(v)

        if not func.is_view:
            LAUNCHES["numbers"] += sum(v.numel() for v in tree_leaves(result) if torch.is_tensor(v))
        return tree_map(placed, result)


class _Constructors(TorchFunctionMode):
    """What torch does not send through its dispatcher for the meta device."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor and args[0].device == DEVICE:
            func, kwargs, args = torch.tensor, {"dtype": args[0].dtype, "device": DEVICE}, args[1:]
        builds = func in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
        if builds and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(i).long() if isinstance(i, list) else i for i in index)
            args = (args[0], index, *args[2:]) if args[0].device == DEVICE else args
        reads = func is torch.Tensor.tolist or (func is torch.Tensor.numpy and kwargs.get("force"))
        if reads and args[0].device == DEVICE:
            return func(args[0].detach().cpu())
        if func is torch.Tensor.__format__ and args[0].device == DEVICE:
            return format(args[0].cpu(), *args[1:])
        return func(*args, **kwargs)


def _unwatched(fn):
    def call(*args):
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            return fn(*args)

    return call


def _launching(device, lanes):
    LAUNCHES["fused"] += 1


@contextmanager
def stand_in(float64=True):
    """Dr.Jit's LLVM back end serves as the device's."""
    dispatch, llvm = _Dispatch(), backend_of(CPU)
    dispatch.float64 = float64
    _arguments._has_float64.cache_clear()
    with (
        patch.object(native, "backend_of", lambda device: llvm),
        patch.object(checked, "backend_of", lambda device: llvm),
        patch.object(slices, "backend_of", lambda device: llvm),
        patch.object(slices, "borrow", _unwatched(lambda kind, v: kind(getattr(v, "held", v)))),
        patch.object(slices, "make_room", _launching),
        patch.object(targets.Targets, "_made", _unwatched(targets.Targets._made)),
        _Constructors(),
        dispatch,
    ):
        yield DEVICE
    _arguments._has_float64.cache_clear()


gpu = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")]
PLACES = [pytest.param("stand-in", marks=pytest.mark.slow), pytest.param("cuda", marks=gpu)]
BACK_ENDS = ["cpu", pytest.param("cuda", marks=gpu)]


def on(place):
    return stand_in() if place == "stand-in" else nullcontext(torch.device(place))
