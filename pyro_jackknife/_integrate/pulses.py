"""Keep a step from passing over a pulse in time, which an error estimate cannot see.

A pulse is made of terms that switch where a function of the time alone passes through zero, such as
`t > 1.1`, or that repeat, such as `t % 24`. The trace shows them. A step may hold one switch, which
the error estimate then resolves, and no more.
"""

import torch
from torch import Tensor

from .._model.system import Parameters, System
from .._trace.trace import Marks
from .advance import Span

_INSIDE = 0.382
"""Where a step is probed. Its middle would miss what is odd about it."""
_TOGETHER = 1e-9
"""Switches whose shares of the step differ by less are one."""
_REJECTED = 100.0
"""As an error, in multiples of what is allowed. It cuts the step to 0.4 of its length."""


def pulse_error(system: System, p: Parameters, x: Tensor, span: Span) -> Tensor:
    """Zero if no pulse can lie hidden within the step from a whole state `x`."""
    values, own = system.split(p, x)

    def marks(share: float) -> Marks:
        t = span.t + share * span.h
        found = Marks([], [], [])
        system.evaluate("drift", values, found, x=own, t=t, u=span.u(t))
        return found

    start, inside, end = map(marks, (0.0, _INSIDE, 1.0))
    hidden = []
    if start.cycles:
        hidden.append(((torch.cat(end.cycles) - torch.cat(start.cycles)).abs() > 0.5).any())
    if start.levels:
        first, middle, last = (torch.cat(v.levels) for v in (start, inside, end))
        crossed = (first > 0) != (last > 0)
        shares = first / torch.where(crossed, first - last, 1.0)
        apart = shares.where(crossed, 0.0).amax() - shares.where(crossed, 1.0).amin()
        # A level that is nearly straight cannot have touched zero and come back.
        bend = (middle - torch.lerp(first, last, _INSIDE)).abs()
        room = torch.minimum(first.abs(), last.abs()) + _TOGETHER * (first - last).abs()
        hidden += [apart > _TOGETHER, (~crossed & (bend > room / 2)).any()]
    return torch.where(torch.stack(hidden).any(), _REJECTED, torch.zeros_like(x[0]))
