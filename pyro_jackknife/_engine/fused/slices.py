"""Launch a fused kernel on slices of time, with its buffers laid out lane last."""

import functools
import itertools
import threading
from types import ModuleType

import drjit as dr
import torch
from torch import Tensor

from ..launch import Buffer
from ..targets import TIMED, Groups, Program, buffers_of
from .device import backend_of, in_order, make_room
from .kernel import FusedScan
from .maths import Lanes

SLICE_NUMBERS = {"cpu": 2**22, "cuda": 2**25}
"""In the buffers of one launch: what a processor's last cache holds, and 256 MB of a device's."""
_SLICE_WORK = {"cpu": 2e9, "cuda": 2e11}
"""Scalar operations in one launch, which then lasts well under a second for each substep."""
_SKEW = 16
"""Numbers in the 128 bytes that a device reads at once."""
_MOST_NUMBERS = 2**31
"""Places in a buffer are 32-bit integers."""


def borrow(kind: type, tensor: Tensor) -> Lanes:
    """The same memory as a Dr.Jit array."""
    return kind(tensor)


@functools.lru_cache(maxsize=256)
def _table(backend: ModuleType, device: torch.device, entries: tuple[int, ...]) -> Lanes:
    """Kept on the device, so that a warm launch copies nothing to it."""
    table = backend.UInt32(entries)
    dr.make_opaque(table)
    return table


def _distinct(*sizes: int) -> list[int]:
    """Dr.Jit records anew when an array has one entry, or comes to share its size with another."""
    found = [1]
    for size in sizes:
        found.append(next(n for n in itertools.count(max(size, 1)) if n not in found))
    return found[1:]


def _pitch(like: Tensor) -> int:
    """Between a lane's numbers. At a power of two, all would compete for one line of the cache."""
    return len(like) + _SKEW * (len(like) % (2 * _SKEW) == 0)


def _room(like: Tensor) -> int:
    return like.shape[1:].numel() * _pitch(like)


def _lane_last(flat: Tensor, offset: int, like: Tensor) -> Tensor:
    """A view of the flat array in the shape of a tensor."""
    room = flat[offset : offset + _room(like)].view(*like.shape[1:], _pitch(like))
    return room[..., : len(like)].movedim(-1, 0)


class FusedKernel:
    """A program on one device. It is recorded at its first launch, and replayed from then on."""

    def __init__(self, program: Program, device: torch.device) -> None:
        self.program, self.device, self.backend = program, device, backend_of(device)
        self.frozen, self.lock = dr.freeze(self._record(), auto_opaque=False), threading.Lock()
        self.buffers: tuple[Buffer, ...] = ()
        self.target: Lanes = None

    def _record(self) -> Lanes:
        def record(lane: Lanes, table: Lanes, source: Lanes, target: Lanes) -> None:
            # Dr.Jit copies an argument before it writes to it. But it knows arrays by their
            # addresses, so a write to a second handle is recorded as one to the argument itself.
            traced, blocks, _ = self.program
            arrays = (lane, table, source, self.target)
            FusedScan(self.backend, traced, blocks, self.buffers, arrays).record()
            dr.eval()

        return record

    def _launch(self, read: Groups, written: Groups, lanes: int, steps: int, first: bool) -> None:
        sides = [[v for g in side.values() for v in g.values()] for side in (read, written)]
        offsets = [[0, *itertools.accumulate(map(_room, side))] for side in sides]
        entries = [steps, lanes, int(first)]
        for side, places in zip(sides, offsets, strict=True):
            entries += [
                n
                for v, place in zip(side, places, strict=False)
                for n in (place, len(v), _pitch(v))
            ]
        sizes = _distinct(lanes, len(entries), offsets[0][-1], offsets[1][-1])
        if max(sizes) > _MOST_NUMBERS:
            raise MemoryError(
                f"One row of {lanes} lanes is too large for a kernel. At most "
                f"{lanes * _MOST_NUMBERS // max(sizes)} fit: split the batch with run_in_chunks."
            )
        source = torch.empty(sizes[2], dtype=torch.float64, device=self.device)
        target = torch.empty(sizes[3], dtype=torch.float64, device=self.device)
        make_room(self.device, lanes)
        for v, offset in zip(sides[0], offsets[0], strict=False):
            _lane_last(source, offset, v).copy_(v)
        backend, entries = self.backend, entries + [0] * (sizes[1] - len(entries))
        # Fast maths would fold zero times infinity, and so hide a breakdown.
        with self.lock, dr.scoped_set_flag(dr.JitFlag.FastMath, False):
            self.buffers = self.buffers or buffers_of(read | written)
            self.target = borrow(backend.Float64, target)
            self.frozen(
                _counting(backend, self.device, sizes[0]),
                _table(backend, self.device, tuple(entries)),
                borrow(backend.Float64, source),
                borrow(backend.Float64, target),
            )
            self.target = None
            if backend.__name__ == "drjit.llvm":  # a device's stream keeps the order by itself
                dr.sync_thread()
        for v, offset in zip(sides[1], offsets[1], strict=False):
            v.copy_(_lane_last(target, offset, v))

    def _slices(self, groups: Groups, lanes: int, steps: int) -> list[slice]:
        numbers = sum(v.numel() for g in TIMED for v in groups.get(g, {}).values()) // steps
        work, kind = lanes * len(self.program.traced.graph.nodes), self.device.type
        kind = kind if kind in SLICE_NUMBERS else "cpu"
        rows = max(int(min(SLICE_NUMBERS[kind] // max(numbers, 1), _SLICE_WORK[kind] // work)), 1)
        return [slice(first, min(first + rows, steps)) for first in range(0, steps, rows)]

    def run(self, groups: Groups, lanes: int, steps: int) -> None:
        """Fill the groups that the program writes. The carry passes from slice to slice."""
        backward, groups = bool(self.program.blocks.step_back), dict(groups)
        entering, leaving = ("d_final", "d_given") if backward else ("given", "final")
        writes = ("d_x", "d_params", "d_given") if backward else ("outputs", "trail", "final")
        empty = functools.partial(torch.empty, dtype=torch.float64, device=self.device)
        with in_order(self.device), torch.no_grad():
            ends, totals = groups[leaving], groups.get("d_params", {})
            groups[leaving] = {
                k: ends[k] if k in ends else empty(lanes, *shape)
                for k, shape in self.program.traced.shapes[0].items()
            }
            # A scan that makes its own first carry reads none, so anything can stand in for it.
            groups[entering] = {
                k: groups[entering].get(k, v[:1]) for k, v in groups[leaving].items()
            }
            for number, rows in enumerate(self._slices(groups, lanes, steps)[:: 1 - 2 * backward]):
                part = {
                    g: {k: v[:, rows] for k, v in members.items()} if g in TIMED else members
                    for g, members in groups.items()
                }
                if number and backward:
                    part["d_params"] = {k: torch.empty_like(v) for k, v in totals.items()}
                written = {g: part.pop(g) for g in writes if g in part}
                self._launch(part, written, lanes, rows.stop - rows.start, rows.start == 0)
                for name, total in totals.items() if number else ():
                    total += written["d_params"][name]
                groups[entering] = groups[leaving]


@functools.lru_cache(maxsize=16)
def _counting(backend: ModuleType, device: torch.device, count: int) -> Lanes:
    lanes = dr.arange(backend.UInt32, count)
    dr.make_opaque(lanes)
    return lanes
