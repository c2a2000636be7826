"""How a Gaussian passes through a nonlinear map. That is all that Gaussian filters differ in.

Equation numbers are those of Matzuka and others (2012), "Nonlinear Filtering Methodologies for
Parameter Estimation".
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._integrate.advance import Map
from .._model.system import System
from .._ops.derivatives import value_and_jacobians
from .._ops.factors import safe_sqrt
from .._ops.gaussian import wrap

_INSIDE = 0.99
"""A point may go this share of the way from a positive state's mean to zero."""
_LEAST_RADIUS = 1e-6
"""In standard deviations. Differences over less would be mostly round-off."""


class Image(NamedTuple):
    """f(mean + L w) is about `mean + first @ w + second @ e`, for independent standard w and e."""

    mean: Tensor
    first: Tensor
    second: Tensor


class Target(NamedTuple):
    """What a map gives."""

    angles: tuple[bool, ...]
    """Which components wrap."""
    state: bool
    """Whether it is the next state, and so lies near its argument."""


def linear_image(mean: Tensor, first: Tensor) -> Image:
    return Image(mean, first, first[:, :0])


@dataclass(frozen=True)
class Rule:
    """Write `image`. A rule holds only plain numbers, since it keys the compiled code."""

    square: ClassVar[bool] = True
    """Whether it needs a square factor. It is then spared the maps that are affine."""

    def image(self, system: System, fn: Map, mean: Tensor, factor: Tensor, to: Target) -> Image:
        raise NotImplementedError

    def reach(self, size: int) -> float:
        """How many standard deviations from the mean it evaluates a map."""
        return 1.0

    def check(self, size: int) -> None:
        """Refuse a state for which its settings are unsound."""

    def average_noise(self, system: System, gain: Map, mean: Tensor, factor: Tensor) -> Tensor:
        """A factor of the mean of gain gain', by the cubature rule, whose weights are positive."""
        offsets = _radius(system, mean, factor, math.sqrt(len(mean))) * factor.T
        gains = torch.func.vmap(gain)(mean + torch.cat([offsets, -offsets]))
        gains = gains * (2 * len(mean)) ** -0.5
        if gains.dim() == 2:
            return safe_sqrt((gains * gains).sum(0))
        return gains.transpose(0, 1).flatten(1)


def _radius(system: System, mean: Tensor, factor: Tensor, radius: float) -> Tensor | float:
    """Points are drawn in until positive states stay so, and angles turn by under a quarter."""
    room = [(i, _INSIDE * mean[i]) for i, m in enumerate(system.positive_states) if m]
    room += [(i, mean.new_full((), math.pi / 2)) for i, m in enumerate(system.state_angles) if m]
    if not room:
        return radius
    widest, limit = factor[[i for i, _ in room]].abs().amax(1), torch.stack([v for _, v in room])
    tight = radius * widest > limit
    allowed = torch.where(tight, limit / torch.where(tight, widest, 1.0), radius)
    return allowed.amin().clamp(min=_LEAST_RADIUS)


@dataclass(frozen=True)
class Jacobian(Rule):
    """The extended filter's rule, (39) and (41): the map's tangent at the mean."""

    square = False

    def reach(self, size: int) -> float:
        return 1e-3  # a tangent feels only the mean's neighbourhood

    def image(self, system: System, fn: Map, mean: Tensor, factor: Tensor, to: Target) -> Image:
        value, (jacobian,) = value_and_jacobians(fn, mean)
        return linear_image(value, jacobian @ factor)


@dataclass(frozen=True)
class SigmaPoints(Rule):
    """The scaled unscented transform, (42) to (48), written in first and second differences.

    That form gives a factor directly, whatever the sign of the centre's weight.
    """

    alpha: float
    beta: float
    kappa: float

    def reach(self, size: int) -> float:
        return self.alpha * math.sqrt(size + self.kappa)

    def check(self, size: int) -> None:
        if size + self.kappa <= 0 or self.alpha**2 * self.kappa + self.beta * size < -1e-12:
            raise ValueError(
                f"With {size} states, alpha={self.alpha}, beta={self.beta} and kappa={self.kappa} "
                "can make a variance negative. Use kappa >= 0, or beta >= alpha**2 with kappa > "
                "-states."
            )

    def image(self, system: System, fn: Map, mean: Tensor, factor: Tensor, to: Target) -> Image:
        size, nominal = len(mean), self.reach(len(mean))
        radius = _radius(system, mean, factor, nominal)
        offsets = torch.cat([factor.new_zeros(1, size), radius * factor.T, -(radius * factor.T)])
        values = torch.func.vmap(fn)(mean + offsets)  # (42), (46)
        center, away = values[0], values[1:] - values[0]
        if any(to.angles):
            expected = offsets[1:, : len(center)] if to.state else 0.0
            away = wrap(away - expected, to.angles[: len(center)]) + expected
        first = (away[:size] - away[size:]).T * (0.5 / radius)
        second = (away[:size] + away[size:]).T * (0.5 / nominal)
        total = second.sum(1)
        # The centre's weight (44) becomes a mixing of the second differences, which keeps (48).
        root = math.sqrt(max(1 + (self.beta - self.alpha**2) * size / nominal**2, 0.0))
        mixed = second + (root - 1) / size * total[:, None]
        return Image(center + total * (1 / nominal), first, mixed)  # (47)


CUBATURE = SigmaPoints(1.0, 0.0, 0.0)
"""2n points of equal weight."""
