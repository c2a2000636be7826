"""Choose between the native targets for a recurrence, and keep the kernels built from it."""

import copy
import functools
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from .._errors import UnsupportedError
from .._ops.internals import TRANSFORMS
from .._ops.nested import Tensors
from .arrays.graph import ArrayGraph
from .arrays.kernel import ArrayKernel
from .fallback import CHANGED_TORCH
from .jit import simd_width
from .launch import GROUPED, OWN, SHARED, Buffer, Kernel
from .recurrence import Flat
from .scalars.graph import NotUnrolled, ScalarGraph
from .scalars.kernel import ScalarKernel
from .tracing.blocks import Blocks, Examples, Traced, Wanted

Groups = dict[str, Tensors]

TINY_STEP = 1000
"""A step of so many scalar operations compiles as quickly as the loops that arrays would need."""
SMALL_STEP = 12_000
"""A step of so many scalar operations compiles in about half a second, so it is always unrolled."""
LARGE_STEP = 40_000
"""Beyond this, unrolled code outgrows the processor's caches, and is no quicker than arrays."""
THREAD_STEP = 100_000
"""The most for one thread of a device. Such a step takes about a minute to compile."""
REPAYING_ROWS = 100_000
"""Rows times lanes from which unrolling repays its compile. Both grow with the step's size."""
_REPAYING_ON_DEVICE = 1_000_000
"""The same for a device, against a CPU that needs no long compile."""
_OPERATIONS_EACH = 16
"""A step takes at least this many operations for each number that it reads."""
_BACKWARD = 4
"""A step and its vjp together are at most about this many times the step."""
_INTERLEAVED = 1000
"""Lanes share vectors while no tensor is larger. Longer ones fill them alone, in less cache."""
_MANY_LANES = 200
"""One step of so many lanes, such as particles, gets a kernel of its own."""
_SHORT_STEP = 400
_REGISTERS = 4
"""A step of so few operations waits on its own results, so it takes several vectors at once."""
TIMED = ("x", "d_x", "outputs", "d_outputs", "trail")


def unroll_limit(rows: int, otherwise: int = SMALL_STEP) -> int:
    """The most scalar operations that are worth unrolling, for so many rows of all the lanes."""
    return LARGE_STEP if rows >= REPAYING_ROWS else otherwise


def thread_limit(rows: int) -> int:
    """The most scalar operations that are worth compiling for a device."""
    return THREAD_STEP if rows >= _REPAYING_ON_DEVICE else SMALL_STEP


def buffers_of(groups: Groups) -> tuple[Buffer, ...]:
    return tuple(
        Buffer(group, name, v.shape[1 + (group in TIMED) :].numel(), group in TIMED)
        for group, members in groups.items()
        for name, v in members.items()
    )


class Program(NamedTuple):
    """One direction of a scan, in the graph of one target."""

    traced: Traced
    blocks: Blocks
    kernels: dict[tuple, Any]

    def kernel(self, groups: Groups, lanes: int) -> tuple[Kernel, list[int]]:
        """The code for this layout of tensors, and the table of buffers that it takes."""
        table = [
            n
            for g in groups.values()
            for v in g.values()
            for n in (v.data_ptr(), lanes // v.shape[0])
        ]
        graph, width = self.traced.graph, simd_width()
        if isinstance(graph, ScalarGraph):
            sharing = [OWN if n == 1 else SHARED if n == lanes else GROUPED for n in table[1::2]]
            timed = [v for group in TIMED for v in groups.get(group, {}).values()]
            once = lanes >= _MANY_LANES and bool(timed) and timed[0].shape[1] == 1
            if once and self.blocks.pending is None and len(graph.nodes) <= _SHORT_STEP:
                width *= _REGISTERS
            layout = (len(table), 1 if lanes == 1 else width, once, *sharing)
        else:  # arrays read the sharing as they run
            layout = (
                len(table),
                width if lanes >= 2 * width and self.traced.largest <= _INTERLEAVED else 1,
                False,
            )
        if (kernel := self.kernels.get(layout)) is None:
            with TRANSFORMS:
                kernel = self.kernels.get(layout) or self._build(groups, layout)
                self.kernels[layout] = kernel
        return kernel, table

    def _build(self, groups: Groups, layout: tuple[int, ...]) -> Kernel:
        _, width, once, *sharing = layout
        graph = self.traced.graph
        buffers = buffers_of(groups)
        if isinstance(graph, ScalarGraph):
            shared = tuple(b._replace(sharing=s) for b, s in zip(buffers, sharing, strict=True))
            return ScalarKernel(graph, self.blocks, shared, width, bool(once))
        return ArrayKernel(graph, self.blocks, buffers, width)


class Targets:
    """The traces of a recurrence, for one set of shapes. Each is made when it is first needed.

    The target depends on the call alone, and never on earlier calls, so a run repeats to the bit.
    """

    def __init__(self, recurrence: Flat, examples: Examples) -> None:
        loop = recurrence.loop and recurrence.loop._replace(passes=None)  # those are one run's
        self.recurrence, self.examples = recurrence._replace(loop=loop), examples
        numbers = sum(v.numel() for group in examples for v in (group or {}).values())
        self.operations = _OPERATIONS_EACH * numbers
        """A lower bound on the unrolled size, until the step has been unrolled."""
        self.programs: dict[Any, Program | UnsupportedError] = {}

    def _made(self, key: Any, make: Any) -> Program:
        if (found := self.programs.get(key)) is None:
            with TRANSFORMS:
                try:
                    found = self.programs.get(key) or make()
                except UnsupportedError as error:
                    found = copy.copy(error)  # without the frames that it holds
                except (MemoryError, Warning):
                    raise
                except Exception as error:  # a change in torch, most likely
                    found = UnsupportedError(
                        f"the step could not be traced ({error!r})", CHANGED_TORCH
                    )
                self.programs[key] = found
        if isinstance(found, UnsupportedError):
            raise copy.copy(found)
        return found

    def _trace(self, graph: ScalarGraph | ArrayGraph) -> Program:
        traced = Traced(graph, self.recurrence, self.examples)
        if isinstance(graph, ScalarGraph) and not graph.lookups:
            self.operations = max(self.operations, len(graph.nodes))
        return Program(traced, traced.blocks, {})

    def _arrays(self) -> Program:
        return self._made("arrays", lambda: self._trace(ArrayGraph()))

    def forward(self, limit: int) -> Program:
        """Unrolled, if that takes at most `limit` operations."""
        if self.operations <= limit:
            try:
                return self._made("scalars", lambda: self._trace(ScalarGraph(limit)))
            except NotUnrolled:
                self.operations = limit + 1
                self.programs.pop("scalars", None)
        return self._arrays()

    def for_a_thread(self, limit: int) -> Program:
        """Unrolled for a device, if that takes at most `limit` operations."""
        for most in (SMALL_STEP, THREAD_STEP):
            with suppress(NotUnrolled):
                if self.operations <= most <= limit:
                    graph = ScalarGraph(most, True)
                    return self._made(("thread", most), functools.partial(self._trace, graph))
        if limit < THREAD_STEP:
            raise UnsupportedError(
                "its step would take longer to compile for the device than to run on the CPU",
                'To compile it all the same, pass engine="fused".',
            )
        raise UnsupportedError(
            f"its step has over {THREAD_STEP:,} operations, too many for one thread of a device",
            'For large matrices on the device, try engine="torch".',
        )

    def backward(self, forward: Program, wanted: Wanted, given: tuple[str, ...]) -> Program:
        traced = forward.traced
        if isinstance(traced.graph, ScalarGraph):
            largest = THREAD_STEP if traced.graph.lookups else LARGE_STEP
            traced.graph.limit = len(traced.graph.nodes) + _BACKWARD * largest
        try:
            key = traced, wanted, given
            return self._made(key, lambda: Program(traced, traced.backward(wanted), {}))
        except NotUnrolled:
            return self.backward(self._arrays(), wanted, given)


def examples_of(carry: Tensors | None, xs: Tensors, params: Tensors) -> Examples:
    def one(tensors: Tensors, axes: int) -> Tensors:
        return {
            k: torch.ones(v.shape[axes:], dtype=v.dtype, device="cpu") for k, v in tensors.items()
        }

    return Examples(None if carry is None else one(carry, 1), one(xs, 2), one(params, 1))
