"""The derivatives of a step in which the drift jumps, as with `where(t > lag, rate, 0)`.

Autograd sees the branches, and not that the moment of the switch moves with the state and the
unknowns. A switch that comes later by dt leaves the state ahead by (before - after) dt, where those
are the two drifts. This is known as the saltation term.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._model.system import Parameters, System
from .._trace.trace import Marks

_ASIDE = 1e-3
"""The share of the step, on each side of the switch, at which the two drifts are read."""


def saltation(
    system: System,
    p: Parameters,
    t: Tensor,
    ends: tuple[Tensor, Tensor],
    h: Tensor,
    u: Callable[[Tensor], Tensor | None],
) -> Tensor:
    """Zero, with the missing derivatives of a step between two states. The first switch counts."""
    start, chord = ends[0].detach(), (ends[1] - ends[0]).detach()

    def drift(share: Tensor | float, x: Tensor) -> tuple[Tensor, Tensor]:
        now, marks = t + share * h, Marks([], [], [])
        slope = system.evaluate("drift", p, marks, x=x, t=now, u=u(now))
        return slope.reshape(system.n).detach(), torch.cat(marks.margins)

    first, last = drift(0.0, start)[1].detach(), drift(1.0, start + chord)[1].detach()
    # A margin of exactly zero counts as crossed in the step that leaves it, and so only once.
    crossed = (first * last <= 0) & (last != 0)
    shares = torch.where(crossed, first / torch.where(crossed, first - last, 1.0), 2.0)
    share, which = shares.amin().clamp(max=1), (crossed & (shares == shares.amin())).to(start.dtype)
    far, before, after, beyond = (
        drift(share + k * _ASIDE, start + (share + k * _ASIDE) * chord)[0] for k in (-2, -1, 1, 2)
    )
    before, after = 2 * before - far, 2 * after - beyond  # so a mere kink has no jump
    margin, there = drift(share, ends[0] + share * chord)[1], start + share * chord
    closing, leaving = (
        (drift(share + 1, there + h * slope)[1] - margin).detach() for slope in (before, after)
    )
    # A state that slides along the switch has no moment of crossing.
    through = (which > 0) & (closing * leaving > 0)
    delays = torch.where(through, margin.detach() - margin, 0.0) / torch.where(
        through, closing, 1.0
    )
    jump = torch.where(through.any(), before - after, 0.0)
    return (jump * (h * delays.sum() / which.sum().clamp(min=1))).to(start.dtype)
