"""The native back end: trace once, compile for each layout, and scan backwards for gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .eager import run_eager
from .graph import Graph, UnsupportedError
from .jit import simd_width
from .kernel import GROUPED, OWN, SHARED, Blocks, Buffer, Kernel
from .launch import launch
from .recurrence import Recurrence, Tensors
from .trace import trace

_F64: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
Groups = dict[str, Tensors]
MAX_ELEMENTS = 2500


def _example(tensors: Tensors, axes: int) -> Tensors:
    return {k: torch.ones(v.shape[axes:], dtype=v.dtype, device="cpu") for k, v in tensors.items()}


def _empty(lead: tuple[int, ...], shapes: dict[str, tuple[int, ...]]) -> Tensors:
    """NumPy is quicker at this, and its huge pages spare a long history most of its page faults."""
    return {k: torch.from_numpy(np.empty(lead + shape)) for k, shape in shapes.items()}


def _check_size(*groups: Tensors) -> None:
    if (size := sum(v.numel() for group in groups for v in group.values())) > MAX_ELEMENTS:
        raise UnsupportedError(f"the step reads or writes {size:,} numbers, too many to unroll")


def _pullback(fn: Callable[..., tuple[Tensors, ...]], wanted: tuple[tuple[str, ...], ...]) -> Any:
    """`fn`'s vjp, as a function of its arguments and then of its outputs' cotangents."""

    def pull(*groups: Tensors) -> tuple[Tensors, ...]:
        args, cotangents = groups[: len(wanted)], groups[len(wanted) :]

        def partial(*varied: Tensors) -> tuple[Tensors, ...]:
            outputs = fn(*[{**a, **v} for a, v in zip(args, varied, strict=True)])
            return tuple({k: o[k] for k in c} for o, c in zip(outputs, cotangents, strict=True))

        varied = [{k: a[k] for k in names} for a, names in zip(args, wanted, strict=True)]
        return torch.func.vjp(partial, *varied)[1](cotangents)

    return pull


class Native:
    """A recurrence traced for one set of shapes, with the kernels built from it so far."""

    def __init__(
        self, recurrence: Recurrence, carry: Tensors | None, xs: Tensors, params: Tensors
    ) -> None:
        self.recurrence, self.graph = recurrence, Graph()
        self.x, self.params = _example(xs, 2), _example(params, 1)
        self.starts = carry is None
        _check_size(self.x, self.params, _example(carry or {}, 1))
        start, pending = None, None
        body: dict[str, Any] = {}
        if carry is None:
            (start,), (self.carry,) = trace(self.graph, self._start, params=self.params)
        else:
            self.carry = _example(carry, 1)
        args = {"carry": self.carry, "x": self.x, "params": self.params}
        (after, outputs), (_, self.outputs) = trace(self.graph, recurrence.step, **args)
        _check_size(self.carry, self.outputs)
        if (loop := recurrence.loop) is not None:
            (body, test), _ = trace(
                self.graph, lambda *a: (loop.body(*a), {"": loop.pending(*a)}), **args
            )
            pending = int(test[""])
        self.blocks = Blocks(after, outputs, start, pending, body)
        roots = [
            n for g in (after, outputs, body) for ids in g.values() for n in ids.ravel().tolist()
        ]
        self.operations = sum(bool(self.graph.operands(n)) for n in self.graph.needed(roots))
        self.shapes = [
            {k: tuple(v.shape) for k, v in g.items()} for g in (self.carry, self.outputs)
        ]
        self.narrow = any(
            v.dtype is not torch.float64 for g in (self.carry, self.outputs) for v in g.values()
        )
        self.kernels: dict[tuple, Kernel] = {}
        self.backward_blocks: dict[tuple, Blocks | None] = {}

    def _start(self, params: Tensors) -> tuple[Tensors]:
        assert self.recurrence.start is not None
        return (self.recurrence.start(params),)

    def kernel(
        self, key: Any, blocks: Blocks, groups: Groups, lanes: int
    ) -> tuple[Kernel, list[int]]:
        """The code for this layout of tensors, and the table of buffers that it takes."""
        table = [
            n
            for g in groups.values()
            for v in g.values()
            for n in (v.data_ptr(), lanes // v.shape[0])
        ]
        sharing = tuple([OWN if n == 1 else SHARED if n == lanes else GROUPED for n in table[1::2]])
        width = 1 if lanes == 1 else simd_width()
        kernel = self.kernels.get((key, sharing, width))
        if kernel is None:
            buffers: list[Buffer] = []
            for group, members in groups.items():
                timed = group in ("x", "d_x", "outputs", "d_outputs", "trail")
                for name, v in members.items():
                    size = v.shape[1 + timed :].numel()
                    buffers.append(Buffer(group, name, size, timed, sharing[len(buffers)]))
            kernel = Kernel(self.graph, blocks, tuple(buffers), width)
            self.kernels[key, sharing, width] = kernel
        return kernel, table

    def work(self, lanes: int, steps: int) -> int:
        """A rough count of operations; an inner loop may run many times."""
        return lanes * steps * (self.operations + 50) * (1 if self.blocks.pending is None else 20)

    def _launch(
        self, key: Any, blocks: Blocks, groups: Groups, lanes: int, steps: int, passes: int = 0
    ) -> int:
        kernel, table = self.kernel(key, blocks, groups, lanes)
        return launch(kernel, table, lanes, steps, self.work(lanes, steps), passes)

    def forward(self, inputs: Groups, lanes: int, steps: int, trail: bool) -> tuple[Groups, int]:
        """Run the scan. With `trail`, also store the carry before every step."""
        carry, outputs = self.shapes
        made = {"final": _empty((lanes,), carry), "outputs": _empty((lanes, steps), outputs)}
        if trail:
            made["trail"] = _empty((lanes, steps), carry)
        return made, self._launch(trail, self.blocks, inputs | made, lanes, steps)

    def trace_backward(self, key: tuple) -> Blocks | None:
        """The vjps for some inputs and outputs, or None if they cannot run natively."""
        if key not in self.backward_blocks:
            xs, params, outputs = key
            loop, wanted = self.recurrence.loop, (tuple(self.carry), xs, params)
            args = {"carry": self.carry, "x": self.x, "params": self.params, "d_carry": self.carry}
            d_outputs = {k: self.outputs[k] for k in outputs}
            try:
                back = _pullback(self.recurrence.step, wanted)
                blocks = self.blocks._replace(
                    step_back=trace(self.graph, back, **args, d_outputs=d_outputs)[0]
                )
                if loop is not None:
                    back = _pullback(lambda *a: (loop.body(*a),), wanted)
                    blocks = blocks._replace(body_back=trace(self.graph, back, **args)[0])
                if self.starts and params and self.carry:
                    back = _pullback(self._start, (params,))
                    (first,), _ = trace(self.graph, back, params=self.params, d_carry=self.carry)
                    blocks = blocks._replace(start_back=first)
                self.backward_blocks[key] = blocks
            except UnsupportedError:
                self.backward_blocks[key] = None
        return self.backward_blocks[key]

    def __call__(
        self, carry: Tensors | None, xs: Tensors, params: Tensors, lanes: int, steps: int
    ) -> tuple[Tensors, Tensors]:
        inputs = {"given": carry or {}, "x": xs, "params": params}
        flat = [v for group in inputs.values() for v in group.values()]
        if torch.is_grad_enabled() and any([v.requires_grad for v in flat]):
            names = [(group, k) for group, members in inputs.items() for k in members]
            results = iter(_Scan.apply(self, names, lanes, steps, *flat))
            return {k: next(results) for k in self.carry}, {k: next(results) for k in self.outputs}
        made, _ = self.forward({g: _plain(v) for g, v in inputs.items()}, lanes, steps, trail=False)
        return self.typed(made)

    def typed(self, made: Groups) -> tuple[Tensors, Tensors]:
        """The final carry and the outputs, in the precision that the step gives them."""
        if not self.narrow:
            return made["final"], made["outputs"]
        return (
            {k: v.to(self.carry[k].dtype) for k, v in made["final"].items()},
            {k: v.to(self.outputs[k].dtype) for k, v in made["outputs"].items()},
        )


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
    def forward(
        ctx: Any, native: Native, names: list, lanes: int, steps: int, *flat: Tensor
    ) -> tuple:
        inputs = {g: _plain(v) for g, v in _grouped(names, flat).items()}
        made, passes = native.forward(inputs, lanes, steps, trail=True)
        ctx.call = native, names, lanes, steps, passes
        ctx.save_for_backward(*flat, *made["trail"].values())
        ctx.set_materialize_grads(False)
        return tuple(v for group in native.typed(made) for v in group.values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple:
        native, names, lanes, steps, passes = ctx.call
        saved = ctx.saved_tensors
        flat, needs = saved[: len(names)], ctx.needs_input_grad[4:]
        inputs = _grouped(names, flat)
        wanted = {
            g: tuple(k for k, need in members.items() if need)
            for g, members in _grouped(names, needs).items()
        }
        d_outputs = {
            k: g
            for k, g in zip(native.outputs, grads[len(native.carry) :], strict=True)
            if g is not None
        }
        key = wanted["x"], wanted["params"], tuple(d_outputs)
        batched = any(g is not None and not torch._C._has_storage(g) for g in grads)
        blocks = None if torch.is_grad_enabled() or batched else native.trace_backward(key)
        if blocks is None:
            return (None,) * 4 + _torch_gradients(native, names, flat, needs, grads, lanes, steps)
        d_final = {
            k: torch.zeros((1, *v.shape), **_F64) if g is None else g
            for (k, v), g in zip(native.carry.items(), grads, strict=False)
        }
        made = {
            f"d_{group}": {
                k: torch.empty((lanes, *inputs[group][k].shape[1:]), **_F64) for k in chosen
            }
            for group, chosen in wanted.items()
        }
        groups = {
            "x": _plain(inputs["x"]),
            "params": _plain(inputs["params"]),
            "trail": dict(zip(native.carry, saved[len(names) :], strict=True)),
            "d_final": _plain(d_final),
            "d_outputs": _plain(d_outputs),
            **made,
        }
        native._launch((key, wanted["given"]), blocks, groups, lanes, steps, passes)
        results: list[Tensor | None] = [None] * 4
        for (group, name), tensor in zip(names, flat, strict=True):
            grad = made[f"d_{group}"].get(name)
            if grad is not None and len(tensor) != lanes:
                grad = grad.unflatten(0, (len(tensor), -1)).sum(1)
            results.append(grad)
        return tuple(results)


def _torch_gradients(
    native: Native, names: list, flat: Any, needs: Any, grads: Any, lanes: int, steps: int
) -> tuple:
    """The same gradients through the torch back end, which can be differentiated again."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep one input's gradient from flowing on into another that it was made from.
        flat = [v.view_as(v) for v in flat]
        inputs = _grouped(names, flat)
        given = None if native.starts else inputs["given"]
        final, outputs = run_eager(
            native.recurrence, given, inputs["x"], inputs["params"], lanes, steps
        )
        results = [*(final[k] for k in native.carry), *(outputs[k] for k in native.outputs)]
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
