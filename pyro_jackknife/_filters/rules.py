"""How a Gaussian passes through a nonlinear map: by its Jacobian, or by sigma points."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.advance import Map
from .._model.system import System
from .._ops.derivatives import value_and_jacobians
from .._ops.factors import safe_sqrt
from .._ops.gaussian import wrap


class Image(NamedTuple):
    """f(mean + L w) is about `mean + first @ w + second @ e`, for independent standard w and e."""

    mean: Tensor
    first: Tensor
    second: Tensor


def affine_image(fn: Map, mean: Tensor, factor: Tensor) -> Image:
    value = fn(mean)
    first = torch.func.vmap(fn, 1, 1)(factor) - fn(torch.zeros_like(mean))[:, None]
    return Image(value, first, first[:, :0])


@dataclass(frozen=True)
class Jacobian:
    square = False
    """Whether the rule needs a square factor."""

    def reach(self, size: int) -> float:
        return 1e-3

    def image(
        self,
        system: System,
        fn: Map,
        mean: Tensor,
        factor: Tensor,
        angles: tuple[bool, ...],
        moving: bool,
    ) -> Image:
        value, (jacobian,) = value_and_jacobians(fn, mean)
        first = jacobian @ factor
        return Image(value, first, first[:, :0])

    def average_noise(self, system: System, gain: Map, mean: Tensor, factor: Tensor) -> Tensor:
        return gain(mean)


@dataclass(frozen=True)
class SigmaPoints:
    """The scaled unscented transform, written in first and second differences.

    That form gives a factor directly, whatever the sign of the centre's weight.
    """

    alpha: float
    beta: float
    kappa: float
    square = True

    def reach(self, size: int) -> float:
        return self.alpha * math.sqrt(size + self.kappa)

    def check(self, size: int) -> None:
        if size + self.kappa <= 0 or self.alpha**2 * self.kappa + self.beta * size < -1e-12:
            raise ValueError(
                f"With {size} states, alpha={self.alpha}, beta={self.beta} and kappa={self.kappa} "
                "can make a variance negative. Use kappa >= 0, or beta >= alpha**2 with kappa > "
                "-states."
            )

    def _radius(
        self, system: System, mean: Tensor, factor: Tensor, radius: float
    ) -> Tensor | float:
        """Points are drawn in until positive states stay so, and angles turn by under a quarter."""
        room = [0.99 * mean[i] for i, m in enumerate(system.marks(system.positive)) if m]
        rows = [i for i, m in enumerate(system.marks(system.positive)) if m]
        for i in [i for i, m in enumerate(system.marks(system.angles)) if m]:
            room.append(torch.full_like(mean[0], math.pi / 2))
            rows.append(i)
        if not rows:
            return radius
        widest = factor[rows].abs().amax(1)
        tight = radius * widest > torch.stack(room)
        return (
            torch.where(tight, torch.stack(room) / torch.where(tight, widest, 1.0), radius)
            .amin()
            .clamp(min=1e-6)
        )

    def image(
        self,
        system: System,
        fn: Map,
        mean: Tensor,
        factor: Tensor,
        angles: tuple[bool, ...],
        moving: bool,
    ) -> Image:
        size, nominal = len(mean), self.reach(len(mean))
        radius = self._radius(system, mean, factor, nominal)
        offsets = torch.cat([factor.new_zeros(1, size), radius * factor.T, -(radius * factor.T)])
        values = torch.func.vmap(fn)(mean + offsets)
        center, away = values[0], values[1:] - values[0]
        if any(angles):
            expected = offsets[1:, : len(center)] if moving else 0.0
            away = wrap(away - expected, angles[: len(center)]) + expected
        first = (away[:size] - away[size:]).T * (0.5 / radius)
        second = (away[:size] + away[size:]).T * (0.5 / nominal)
        total = second.sum(1)
        mixing = (
            math.sqrt(max(1 + (self.beta - self.alpha**2) * size / nominal**2, 0.0)) - 1
        ) / size
        return Image(center + total * (1 / nominal), first, second + mixing * total[:, None])

    def average_noise(self, system: System, gain: Map, mean: Tensor, factor: Tensor) -> Tensor:
        """A factor of the mean of gain gain', by the cubature rule, whose weights are positive."""
        offsets = self._radius(system, mean, factor, math.sqrt(len(mean))) * factor.T
        gains = (
            torch.func.vmap(gain)(mean + torch.cat([offsets, -offsets])) * (2 * len(mean)) ** -0.5
        )
        return (
            safe_sqrt((gains * gains).sum(0))
            if gains.dim() == 2
            else gains.transpose(0, 1).flatten(1)
        )


Rule = Jacobian | SigmaPoints
