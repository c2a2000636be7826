"""Run a program as a fused kernel, once a few of its rows have matched the CPU's."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._errors import EngineWarning, UnsupportedError, warn
from ..._ops.internals import TRANSFORMS
from ..targets import SMALL_STEP, TIMED, Groups, Program
from .device import backend_of

_ROWS = 3
"""Enough to pass through the start, a gap and a reading."""
_TOLERANCE = {torch.float64: 1e-5, torch.float32: 1e-2}
"""Of a tensor's largest entry. Round-off may change a substep, and so the result by its error."""
_SLIGHT = 1e-3
"""A tensor of smaller numbers may be all round-off, so it is compared as if it had this size."""


def _sample(groups: Groups, device: torch.device | str) -> Groups:
    """Copies of the first rows of the first and the last lane."""

    def few(v: Tensor, timed: bool) -> Tensor:
        v = v[:, :_ROWS] if timed else v
        return torch.stack([v[0], v[-1]]).detach().to(device, torch.float64).contiguous()

    return {g: {k: few(v, g in TIMED) for k, v in own.items()} for g, own in groups.items()}


def _agree(program: Program, found: Groups, expected: Groups) -> bool:
    traced = program.traced
    dtype = torch.float32 if traced.narrow else torch.float64
    for group, members in expected.items():
        for name, right in members.items():
            example = traced.carry.get(name) if group in ("final", "trail") else None
            if not right.numel() or (example is not None and example.dtype is not dtype):
                continue  # beside float32 numbers, these count the substeps, which may differ
            slack = _TOLERANCE[dtype] * float(right.nan_to_num(0, 0, 0).abs().max() + _SLIGHT)
            if not torch.allclose(found[group][name].cpu(), right, 0, slack, equal_nan=True):
                return False
    return True


def launch_fused(
    program: Program,
    groups: Groups,
    size: tuple[int, int],
    device: torch.device,
    on_cpu: Callable[[Groups, int, int], object],
) -> None:
    """`size` is the lanes and the steps. `on_cpu` runs the same scan with another target."""
    backend_of(device)
    from .slices import FusedKernel

    key = (device, *[(group, *members) for group, members in groups.items()])
    if key not in program.kernels:
        operations = len(program.traced.graph.nodes)
        if device.type != "cpu" and operations > SMALL_STEP:
            warn(
                f"Compiling a kernel of {operations:,} operations for {device}. That can take a "
                "minute, once. On the CPU the run would start at once.",
                EngineWarning,
            )
        with TRANSFORMS:
            kernel = FusedKernel(program, device)
            steps = min(size[1], _ROWS)
            found = _sample(groups, device)
            expected = _sample(groups, "cpu")
            kernel.run(_sample(groups, device), 2, steps)  # records it: the replay is what counts
            kernel.run(found, 2, steps)
            on_cpu(expected, 2, steps)
            program.kernels[key] = kernel if _agree(program, found, expected) else None
    if (kernel := program.kernels[key]) is None:
        raise UnsupportedError(
            f"its kernel on {device} gave other numbers than the CPU did",
            "Move the data to the CPU, and report this with the versions of Dr.Jit and the driver.",
        )
    kernel.run(groups, *size)
