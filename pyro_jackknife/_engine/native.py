"""Run a scan as native code, and scan backwards for its gradients."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import UnsupportedError
from .._ops.internals import has_storage
from .._ops.nested import Tensors
from .eager import run_eager
from .fallback import fall_back
from .fused.checked import launch_fused
from .fused.device import backend_of
from .launch import Kernel, launch
from .targets import LARGE_STEP, Groups, Program, Targets
from .tracing.blocks import Traced, Wanted

_PASSES = 20
"""A guess at the passes of an inner loop, which only decides whether threads are started."""
_CHECKED_PASSES = 2048
"""Room for the substeps of the few rows on which a fused kernel is checked."""
_SPARE_PASSES = 8
"""Round-off can give the backward kernel's replay of a gap a few more substeps."""


def _empty(
    lead: tuple[int, ...], shapes: dict[str, tuple[int, ...]], device: torch.device | None = None
) -> Tensors:
    """NumPy is quicker at this, and its huge pages spare a long history most of its page faults."""
    if device is not None and device.type != "cpu":
        return {
            k: torch.empty(lead + v, dtype=torch.float64, device=device) for k, v in shapes.items()
        }
    empty, wrap = np.empty, torch.from_numpy
    return {k: wrap(empty(lead + shape)) for k, shape in shapes.items()}


def work(program: Program, kernel: Kernel, rows: int) -> int:
    """A rough count of operations."""
    return rows * (kernel.operations + 50) * (1 if program.blocks.pending is None else _PASSES)


def _launch(program: Program, groups: Groups, lanes: int, steps: int, passes: int = 0) -> int:
    kernel, table = program.kernel(groups, lanes)
    return launch(kernel, table, lanes, steps, work(program, kernel, lanes * steps), passes)


def _forward(call: "_Call", inputs: Groups, trail: bool) -> tuple[Groups, int]:
    """Run the scan. With `trail`, also store the carry before every step."""
    targets, program, _, lanes, steps, _, device = call
    (carry, outputs), empty = program.traced.shapes, functools.partial(_empty, device=device)
    made = {"final": empty((lanes,), carry), "outputs": empty((lanes, steps), outputs)}
    if trail:
        made["trail"] = empty((lanes, steps), carry)
    if device is None:
        groups = {g: _plain(v) for g, v in inputs.items()} | made
        return made, _launch(program, groups, lanes, steps)
    launch_fused(
        program, inputs | made, (lanes, steps), device, lambda *a: _launch(targets.forward(0), *a)
    )
    return made, 0


def _typed(traced: Traced, made: Groups) -> tuple[Tensors, Tensors]:
    """The final carry and the outputs, in the precision that the step gives them."""
    if not traced.narrow:
        return made["final"], made["outputs"]
    return (
        {k: v.to(traced.carry[k].dtype) for k, v in made["final"].items()},
        {k: v.to(traced.outputs[k].dtype) for k, v in made["outputs"].items()},
    )


def are_plain(tensors: list[Tensor]) -> bool:
    """Whether a kernel can read them, with no gradient to record."""
    free = not torch.is_grad_enabled()
    return all(
        [v.dtype is torch.float64 and v.is_cpu and (free or not v.requires_grad) for v in tensors]
    )


class Repeat:
    """A forward scan that has been run, ready for other plain tensors of the same shapes."""

    def __init__(self, program: Program, groups: Groups, lanes: int, steps: int) -> None:
        self.kernel, self.table = program.kernel(groups, lanes)
        self.lanes, self.steps, self.work = lanes, steps, work(program, self.kernel, lanes * steps)
        self.shapes = [
            {k: tuple(v.shape) for k, v in groups[g].items()} for g in ("final", "outputs")
        ]

    def empty(self) -> tuple[Tensors, Tensors]:
        """Room for the final carry and the outputs."""
        return _empty((), self.shapes[0]), _empty((), self.shapes[1])

    def __call__(self, addresses: list[int]) -> tuple[Tensors, Tensors]:
        """Of the carry, the rows and the parameters, each contiguous."""
        final, outputs = self.empty()
        table = self.table.copy()
        table[::2] = addresses + [v.data_ptr() for v in (*final.values(), *outputs.values())]
        launch(self.kernel, table, self.lanes, self.steps, self.work)
        return final, outputs


class _Call(NamedTuple):
    """All of a differentiable scan but its tensors."""

    targets: Targets
    program: Program
    names: list[tuple[str, str]]
    lanes: int
    steps: int
    engine: str
    device: torch.device | None
    """Of a fused kernel. None for the CPU's own targets."""


def run_native(
    targets: Targets, inputs: Groups, lanes: int, steps: int, limit: int, engine: str
) -> tuple[Tensors, Tensors]:
    """`inputs` has the groups `"given"`, `"x"` and `"params"`."""
    flat = [v for group in inputs.values() for v in group.values()]
    differentiated = torch.is_grad_enabled() and any([v.requires_grad for v in flat])
    if device := flat[0].device if engine == "fused" else None:
        backend_of(device)
        program = targets.for_a_thread(limit)
    else:  # a gradient is seldom asked for once: an optimiser or a sampler will repay the compile
        program = targets.forward(LARGE_STEP if limit and differentiated else limit)
    names = [(group, k) for group, members in inputs.items() for k in members]
    call = _Call(targets, program, names, lanes, steps, engine, device)
    if not differentiated:
        return _typed(program.traced, _forward(call, inputs, trail=False)[0])
    results = iter(_Scan.apply(call, *flat))
    carry, outputs = ({k: next(results) for k in group} for group in program.traced.shapes)
    return carry, outputs


def _plain(tensors: Tensors) -> Tensors:
    return {
        k: (v if v.dtype is torch.float64 else v.double()).contiguous() for k, v in tensors.items()
    }


def _grouped(names: list[tuple[str, str]], flat: Any) -> Groups:
    groups: Groups = {"given": {}, "x": {}, "params": {}}
    for (group, name), tensor in zip(names, flat, strict=True):
        groups[group][name] = tensor
    return groups


class _Scan(torch.autograd.Function):
    """The native scan, whose backward pass replays the stored carries in reverse."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *flat: Tensor) -> tuple:
        inputs = _grouped(call.names, flat)
        made, ctx.passes = _forward(call, inputs, trail=True)
        ctx.call = call
        ctx.save_for_backward(*flat, *made["trail"].values())
        ctx.set_materialize_grads(False)
        return tuple(v for group in _typed(call.program.traced, made) for v in group.values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple:
        call, saved, needs = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        flat, trail = saved[: len(needs)], saved[len(needs) :]
        if torch.is_grad_enabled() or not all(g is None or has_storage(g) for g in grads):
            # No native kernel could serve these, so even engine="native" lets them through.
            fall_back("auto", _DIFFERENTIATED_AGAIN, "The backward pass")
        else:
            try:
                return None, *_native_gradients(call, flat, needs, grads, trail, ctx.passes)
            except UnsupportedError as error:
                fall_back(call.engine, error, "The backward pass")
        return None, *_torch_gradients(call, flat, needs, grads)


_DIFFERENTIATED_AGAIN = UnsupportedError(
    "it is batched, or is to be differentiated again",
    "Take plain first derivatives, and their finite differences for a Hessian.",
)


def _native_gradients(
    call: _Call, flat: Any, needs: Any, grads: Any, trail: Any, passes: int
) -> list[Tensor | None]:
    traced, inputs, lanes = call.program.traced, _grouped(call.names, flat), call.lanes
    wanted = {
        g: tuple(k for k, need in members.items() if need)
        for g, members in _grouped(call.names, needs).items()
    }
    d_outputs = {
        k: g
        for k, g in zip(traced.outputs, grads[len(traced.carry) :], strict=True)
        if g is not None
    }
    asked = Wanted(wanted["x"], wanted["params"], tuple(d_outputs)), wanted["given"]
    program = call.targets.backward(call.program, *asked)
    options: dict[str, Any] = {"dtype": torch.float64, "device": flat[0].device}
    d_final = {
        k: torch.zeros((1, *v.shape), **options) if g is None else g
        for (k, v), g in zip(traced.carry.items(), grads, strict=False)
    }
    made = {
        f"d_{group}": {
            k: torch.empty((lanes, *inputs[group][k].shape[1:]), **options) for k in chosen
        }
        for group, chosen in wanted.items()
    }
    groups = {
        "x": _plain(inputs["x"]),
        "params": _plain(inputs["params"]),
        "trail": dict(zip(traced.carry, trail, strict=True)),
        "d_final": _plain(d_final),
        "d_outputs": _plain(d_outputs),
        **made,
    }
    if call.device is None:
        _launch(program, groups, lanes, call.steps, passes and passes + _SPARE_PASSES)
    elif program.traced is not traced:
        raise UnsupportedError("its step is too large for one thread", "Move the data to the CPU.")
    else:

        def on_cpu(few: Groups, lanes: int, steps: int) -> None:
            _launch(
                call.targets.backward(call.targets.forward(0), *asked),
                few,
                lanes,
                steps,
                _CHECKED_PASSES,
            )

        launch_fused(program, groups, (lanes, call.steps), call.device, on_cpu)
    results: list[Tensor | None] = []
    for (group, name), tensor in zip(call.names, flat, strict=True):
        grad = made[f"d_{group}"].get(name)
        if grad is not None and len(tensor) != lanes:
            grad = grad.unflatten(0, (len(tensor), -1)).sum(1)
        results.append(grad)
    return results


def _torch_gradients(call: _Call, flat: Any, needs: Any, grads: Any) -> tuple:
    """The same gradients through the torch back end, which can be differentiated again."""
    again, traced = torch.is_grad_enabled(), call.program.traced
    with torch.enable_grad():
        # Aliases keep one input's gradient from flowing on into another that it was made from.
        flat = [v.view_as(v) for v in flat]
        inputs = _grouped(call.names, flat)
        given = inputs["given"] if traced.blocks.start is None else None
        final, outputs = run_eager(
            traced.recurrence, given, inputs["x"], inputs["params"], call.lanes, call.steps
        )
        results = [*(final[k] for k in traced.carry), *(outputs[k] for k in traced.outputs)]
        pairs = [
            (r, g) for r, g in zip(results, grads, strict=True) if g is not None and r.requires_grad
        ]
        if not pairs:
            return (None,) * len(flat)
        varied = [v for v, need in zip(flat, needs, strict=True) if need]
        found = iter(
            torch.autograd.grad(
                [r for r, _ in pairs],
                varied,
                [g for _, g in pairs],
                create_graph=again,
                allow_unused=True,
            )
        )
    return tuple(next(found) if need else None for need in needs)
