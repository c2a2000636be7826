"""Compile LLVM text for the processor that we are running on."""

import ctypes
import functools
import os
import platform
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

_lock = threading.RLock()
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)

if hasattr(os, "register_at_fork"):
    # A child must not inherit a compiler that another thread is half-way through.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@functools.cache
def _features() -> dict[str, bool]:
    try:
        return dict(llvm.get_host_cpu_features())
    except RuntimeError:
        return {}


@functools.cache
def simd_width() -> int:
    """How many float64 numbers one vector register holds."""
    return 8 if _features().get("avx512f") else 4 if _features().get("avx2") else 2


@functools.cache
def vector_function(name: str, arity: int) -> str | None:
    """The symbol of glibc's full-width form of a maths function, where it has one."""
    arm = platform.machine().lower() in ("aarch64", "arm64")
    width = simd_width()
    symbol = f"_ZGV{'n' if arm else {8: 'e', 4: 'd', 2: 'b'}[width]}N{width}{'v' * arity}_{name}"
    try:
        function = getattr(ctypes.CDLL("libmvec.so.1"), symbol)
    except (OSError, AttributeError):
        return None
    llvm.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)
    return symbol


class Compiled:
    """The function `kernel` of an LLVM module. Its code lives as long as this object."""

    def __init__(self, text: str) -> None:
        with _lock:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            features = ",".join(("+" if on else "-") + name for name, on in _features().items())
            machine = llvm.Target.from_default_triple().create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True
            )
            # A context of its own lets the module's constants be freed with it.
            self._context = llvm.create_context()
            module = llvm.parse_assembly(text, context=self._context)
            module.triple = llvm.get_process_triple()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self.call: Callable[..., None] = _SIGNATURE(self._engine.get_function_address("kernel"))

    def __del__(self) -> None:
        if hasattr(self, "_engine"):
            self._engine.close()  # before its context
