"""Compile LLVM text for the processor that we are running on."""

import ctypes
import functools
import platform
import sys
from collections.abc import Callable

import llvmlite.binding as llvm

from .._ops.internals import TRANSFORMS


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


@functools.cache
def _initialize() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":  # there, a function with a large stack frame calls this first
        probe = getattr(ctypes.WinDLL("ntdll"), "__chkstk")
        llvm.add_symbol("__chkstk", ctypes.cast(probe, ctypes.c_void_p).value)


class Compiled:
    """The functions of an LLVM module. Their code lives as long as this object."""

    def __init__(self, text: str) -> None:
        with TRANSFORMS:
            _initialize()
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

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)

    def function(self, name: str, arity: int) -> Callable[..., None]:
        """It takes 64-bit integers and addresses, and releases the GIL."""
        return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arity)(self.address(name))

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        # At exit, llvmlite's own globals may be gone, and the system frees the code anyway.
        if hasattr(self, "_engine") and not exiting():
            self._engine.close()  # before its context
