"""Steps by torchdiffeq's solvers, with derivatives that `torch.func` can use."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._model.hazards import ADAPTIVE
from .._model.system import Parameters, System
from .._ops.derivatives import value_and_jacobians
from .._ops.internals import refuse_tracing
from .._ops.nested import refilled, tensors_in

Slope = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""Of the share of the step that is done, the state, the flat parameters, and the time and step."""
_MOST_STEPS = 2000
"""In one gap. Past this, a series that has blown up only costs time."""
_ABSOLUTE = 1e-2
"""The absolute tolerance, as a share of the relative one times the size of each state."""


def external(
    system: System,
    p: Parameters,
    t: Tensor,
    x: Tensor,
    h: Tensor,
    inputs: tuple[Tensor | None, Tensor | None],
) -> Tensor:
    """Hand a step to torchdiffeq. The input runs in a line between the two `inputs`."""
    read = system.trace.reads("drift")
    parts = Parameters(p.constants, {k: v for k, v in p.values.items() if k in read}), *inputs
    shapes, dtype = [v.shape for v in tensors_in(parts)], x.dtype

    def slope(s: Tensor, x: Tensor, theta: Tensor, clock: Tensor) -> Tensor:
        pieces = zip(theta.split([shape.numel() for shape in shapes]), shapes, strict=True)
        q, first, last = refilled(parts, [v.reshape(shape) for v, shape in pieces])
        u = None if first is None or last is None else first + s * (last - first)
        t, h = clock
        return (h * system.evaluate("drift", q, x=x, t=t + s * h, u=u).reshape(x.shape)).to(dtype)

    theta = torch.cat([v.flatten() for v in tensors_in(parts)])
    name, rtol, _ = system.solver
    return _Solve.apply(x, theta, torch.stack([t, h]).detach(), slope, name, rtol)


def _odeint(
    x: Tensor, theta: Tensor, clock: Tensor, slope: Slope, method: str, rtol: float
) -> Tensor:
    """Solve over [0, 1] for a batch. A series that the solver cannot finish becomes NaN."""
    from torchdiffeq import odeint

    if method in (*ADAPTIVE, "scipy_solver"):
        refuse_tracing(f'solver="{method}" chooses its steps in Python', "Use the default solver.")
    many = torch.func.vmap(slope, in_dims=(None, 0, 0, 0))
    span = torch.tensor([0.0, 1.0], dtype=torch.float64, device=x.device)
    # A state at zero takes its size from its first move, or else from the largest state.
    reach = x.abs() + 1e-3 * many(span[0], x, theta, clock).abs()
    atol = _ABSOLUTE * rtol * torch.where(reach > 0, reach, 1e-6 * reach.amax(-1, keepdim=True))
    options: dict[str, object] = {
        "norm": lambda error: error.abs().max(),
        "max_num_steps": _MOST_STEPS,
        "first_step": 0.25,
        "step_t": span[1:],  # or it would step past the end, and interpolate
    }
    if method not in ADAPTIVE:
        options = {} if method == "scipy_solver" else {"step_size": 1.0}
    try:
        atol = atol + torch.finfo(x.dtype).tiny if method in ADAPTIVE else atol.min()
        return odeint(
            lambda s, x: many(s, x, theta, clock),
            x,
            span,
            rtol=rtol,
            atol=atol,
            method=method,
            options=options,
        )[1]
    except AssertionError:  # this is how torchdiffeq reports a step that has underflowed
        if len(x) == 1:
            return torch.full_like(x, torch.nan)
        halves = zip(x.chunk(2), theta.chunk(2), clock.chunk(2), strict=True)
        return torch.cat([_odeint(*half, slope, method, rtol) for half in halves])


class _Solve(torch.autograd.Function):
    """torchdiffeq under `torch.func`. Derivatives solve the variational equation, to any order."""

    @staticmethod
    def forward(x: Tensor, theta: Tensor, clock: Tensor, *how: Any) -> Tensor:
        flat, theta, clock = (v.reshape(-1, v.shape[-1]) for v in (x, theta, clock))
        return _odeint(flat, theta, clock, *how).reshape(x.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3])
        ctx.save_for_forward(*inputs[:3])
        ctx.how = inputs[3:]

    @staticmethod
    def vmap(info: Any, axes: tuple, *args: Tensor) -> tuple[Tensor, int]:
        batched = [
            v.expand(info.batch_size, *v.shape) if axis is None else v.movedim(axis, 0)
            for v, axis in zip(args[:3], axes, strict=False)
        ]
        return _Solve.apply(*batched, *args[3:]), 0

    @staticmethod
    def _jacobian(ctx: Any, with_theta: bool) -> Tensor:
        x, theta, clock = ctx.saved_tensors
        slope, n = ctx.how[0], x.shape[-1]
        width = n + with_theta * theta.shape[-1]

        def variational(s: Tensor, z: Tensor, theta: Tensor, clock: Tensor) -> Tensor:
            value, (in_x, in_theta) = value_and_jacobians(
                lambda x, q: slope(s, x, q, clock), z[:n], theta
            )
            forcing = torch.cat([torch.zeros_like(in_x), in_theta[:, : width - n]], 1)
            return torch.cat([value, (in_x @ z[n:].reshape(n, width) + forcing).flatten()])

        start = (
            torch.eye(n, width, dtype=x.dtype, device=x.device).flatten().expand(*x.shape[:-1], -1)
        )
        solved = _Solve.apply(torch.cat([x, start], -1), theta, clock, variational, *ctx.how[1:])
        return solved[..., n:].unflatten(-1, (n, width))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        n, with_theta = grad.shape[-1], ctx.needs_input_grad[1]
        pulled = (grad[..., None] * _Solve._jacobian(ctx, with_theta)).sum(-2)
        return pulled[..., :n], pulled[..., n:] if with_theta else None, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, d_x: Tensor, d_theta: Tensor, *_: object) -> Tensor:
        return (_Solve._jacobian(ctx, True) * torch.cat([d_x, d_theta], -1)[..., None, :]).sum(-1)
