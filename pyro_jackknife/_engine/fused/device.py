"""Find Dr.Jit's back end for a torch device, and order its work with torch's."""

import ctypes
import functools
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import torch

from ..._errors import UnsupportedError

_BLOCK = 64
"""Lanes that one core takes at a time. Dr.Jit's 16,384 suit short kernels, and not whole scans."""
_OLDEST_LLVM = 17
"""Earlier ones abort the process on the maximum of two doubles, as Dr.Jit writes it for x86."""
_SPARE_BYTES = 2**29
"""Of a device's memory, for the code of a kernel and the registers that its threads spill."""


def backend_of(device: torch.device) -> ModuleType:
    if device.type not in ("cpu", "cuda"):
        raise UnsupportedError(
            f"there are no kernels for {device}", "Move the data to the CPU or to a CUDA device."
        )
    if sys.platform == "linux" and torch.cuda.is_available():
        # Dr.Jit looks for libcuda.so, which only a driver's development package has.
        os.environ.setdefault("DRJIT_LIBCUDA_PATH", "libcuda.so.1")
    try:
        dr = importlib.import_module("drjit")
    except ImportError:
        raise UnsupportedError(
            "Dr.Jit is not installed", 'Install it: pip install "pyro-jackknife[gpu]".'
        ) from None
    if device.type == "cuda" and not dr.has_backend(dr.JitBackend.CUDA):
        raise UnsupportedError("Dr.Jit finds no CUDA device that it supports", "Update the driver.")
    if device.type == "cpu" and not (
        dr.has_backend(dr.JitBackend.LLVM) and dr.detail.llvm_version()[0] >= _OLDEST_LLVM
    ):
        raise UnsupportedError(
            f"Dr.Jit finds no libLLVM of version {_OLDEST_LLVM} or later",
            "Install one, or name it in DRJIT_LIBLLVM_PATH. The default engine needs none.",
        )
    return importlib.import_module("drjit.cuda" if device.type == "cuda" else "drjit.llvm")


def make_room(device: torch.device, lanes: int) -> None:
    """Dr.Jit ends the process if the device is full, so what it will ask for is checked first."""
    if device.type != "cuda":
        return
    needed = _SPARE_BYTES + 8 * lanes  # a lane's number takes 4, in a block of up to twice the size
    if torch.cuda.mem_get_info(device)[0] < needed:
        torch.cuda.empty_cache()
        if (free := torch.cuda.mem_get_info(device)[0]) < needed:
            raise MemoryError(
                f"A kernel needs {needed / 1e9:.2g} GB of {device}, and {free / 1e9:.2g} GB are "
                "free. Split the batch with run_in_chunks."
            )


@functools.cache
def _core() -> ctypes.CDLL:
    folder = Path(str(importlib.import_module("drjit").__file__)).parent
    return ctypes.CDLL(str(folder / "libdrjit-core.so"))


def _choose(index: int) -> None:
    """Dr.Jit chooses a device for each thread, by a function that it has only in C++."""
    try:
        core = _core()
        for own in range(core._Z21jit_cuda_device_countv()):
            if core._Z19jit_cuda_device_rawv() != index:
                core._Z19jit_cuda_set_devicei(own)
        found = core._Z19jit_cuda_device_rawv()
    except (OSError, AttributeError):
        found = 0
    if found != index:
        raise UnsupportedError(
            f"Dr.Jit cannot reach cuda:{index}", "Choose the device with CUDA_VISIBLE_DEVICES."
        )


@contextmanager
def _small_blocks() -> Iterator[None]:
    """Share the lanes between a processor's cores. This setting, too, is only in C++."""
    choose: Callable[[int], object]
    try:
        usual, choose = _core()._Z19jit_llvm_block_sizev(), _core()._Z23jit_llvm_set_block_sizej
    except (OSError, AttributeError):
        usual, choose = 0, int
    choose(_BLOCK)
    try:
        yield
    finally:
        choose(usual)


@contextmanager
def in_order(device: torch.device) -> Iterator[None]:
    """Inside the block, Dr.Jit's work follows torch's earlier work and precedes its later work.

    Dr.Jit's stream is a blocking one, which CUDA orders with the default stream. So that stream
    stands in for torch's current one. The host waits for neither.
    """
    if device.type != "cuda":
        with _small_blocks():
            yield
        return
    _choose(device.index)
    current, default = torch.cuda.current_stream(device), torch.cuda.default_stream(device)
    default.wait_stream(current)
    try:
        with torch.cuda.stream(default):
            yield
    finally:
        current.wait_stream(default)
