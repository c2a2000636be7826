"""Carry a belief through one noisy step: a transition, or a substep of a continuous model."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._model.system import Parameters, System
from .._ops.derivatives import value_and_jacobians
from .._ops.gaussian import dense
from .._trace.trace import Draw
from .external import external
from .jumps import saltation
from .solvers import SOLVERS, Slope, damped_noise, exact_linear

B = TypeVar("B")
Map = Callable[[Tensor], Tensor]
Drive = Callable[[Tensor], Tensor | None]
"""The input as a function of time, within one gap."""


class Span(NamedTuple):
    """A step from `t` to `t + h`. No two steps of a run share a `number`."""

    t: Tensor
    h: Tensor
    u: Drive
    number: Tensor
    jump: "Jump | None" = None
    """If there is one, it is the whole step, and takes no time."""


class Jump(NamedTuple):
    fn: Callable[[System, Parameters, Tensor], Tensor]
    """The model's own states after it, from a whole state."""
    affine: bool


class Algebra(Protocol[B]):
    """The two things that a step does to a belief, be it a Gaussian or a single draw."""

    def move(self, belief: B, fn: Map, affine: bool) -> B:
        """Apply `fn`, which gives the model's own states from the whole state."""

    def add_noise(self, belief: B, source: B, gain: Map, varies: bool) -> B:
        """Add noise whose factor is `gain` of the state in `source`."""


def _slope(system: System, p: Parameters, u: Drive) -> Slope:
    return lambda t, x: system.evaluate("drift", p, x=x, t=t, u=u(t)).reshape(system.n)


def moved(
    system: System,
    p: Parameters,
    t: Tensor,
    x: Tensor,
    h: Tensor,
    u: Drive,
    draw: Draw | None = None,
) -> Tensor:
    """The model's own states after a noise-free step of length `h`, from a whole state."""
    p, x = system.split(p, x)
    if system.kind in ("transition", "flow"):
        return system.evaluate(system.kind, p, None, draw, x=x, t=t, u=u(t + h / 2), dt=h).reshape(
            system.n
        )
    if system.solver.external:
        return external(system, p, t, x, h, (u(t), u(t + h)))
    return SOLVERS[system.solver.name or "rk4"](_slope(system, p, u), t, x, h)


def advance(
    system: System,
    algebra: Algebra[B],
    belief: B,
    span: Span,
    p: Parameters,
    draw: Draw | None = None,
) -> B:
    """Noise enters a substep at its start, middle and end, with the weights of Simpson's rule.

    For a linear drift the covariance is then as accurate as the Runge-Kutta mean. A path gives
    `draw`, for the sample statements of a transition.
    """
    t, h, u, _, jump = span
    if jump is not None:
        return algebra.move(belief, lambda x: jump.fn(system, p, x), jump.affine)

    def project(belief: B) -> B:
        if "project" not in system.trace:
            return belief
        return algebra.move(belief, lambda x: system.call("project", p, x), False)

    def move(belief: B, t: Tensor, h: Tensor) -> B:
        affine = system.affine(system.kind)

        def fn(x: Tensor) -> Tensor:
            end = moved(system, p, t, x, h, u, draw)
            if (
                system.kind != "drift"
                or system.solver.external
                or not system.trace.switches("drift")
            ):
                return end
            values, start = system.split(p, x)
            return end + saltation(system, values, t, (start, end), h, u)

        return algebra.move(belief, fn, affine)

    def add_noise(belief: B, source: B, t: Tensor, share: Tensor | float) -> B:
        def gain(x: Tensor) -> Tensor:
            return system.gain(p, t, x, u(t), draw is not None) * share**0.5

        return project(
            algebra.add_noise(belief, source, gain, system.gain_varies) if system.noisy else belief
        )

    def damped_gain(x: Tensor) -> Tensor:
        """Of the noise that the whole step gathers, under the drift linearised at its middle."""
        now = t + h / 2
        _, (own,) = value_and_jacobians(
            lambda x: system.call("drift", p, x, t=now, u=u(now)).reshape(system.n), x
        )
        jacobian = torch.cat([own, own.new_zeros(system.tracked.size, system.size)])
        return damped_noise(jacobian, dense(system.gain(p, now, x, u(now))), h.to(x.dtype))

    if system.kind == "transition":
        return add_noise(move(belief, t, torch.zeros_like(h)), belief, t, 1.0)
    if system.kind == "linear":
        zero = p.constants.new_zeros(system.n)
        gain = dense(system.gain(p, t, zero, u(t))) if system.noisy else None
        change, shift, factor = exact_linear(_slope(system, p, u), t, zero, h, gain)
        after = algebra.move(belief, lambda x: x + change @ x + shift, True)
        return after if factor is None else algebra.add_noise(after, after, lambda x: factor, False)
    if not system.noisy and (system.solver.max_step is not None or not system.stepped):
        return project(move(belief, t, h))
    if (
        system.stiff and system.noisy
    ):  # Simpson's rule would need steps as short as the fastest mode
        middle = move(belief, t, h / 2)
        end = move(middle, t + h / 2, h / 2)
        return project(algebra.add_noise(end, middle, damped_gain, system.gain_varies))
    for i, share in enumerate((1 / 6, 2 / 3)):
        belief = move(add_noise(belief, belief, t + i * h / 2, share * h), t + i * h / 2, h / 2)
    return add_noise(belief, belief, t + h, h / 6)
