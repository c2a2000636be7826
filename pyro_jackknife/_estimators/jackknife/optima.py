"""The local optima that a stream remembers, and whether anything decides between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.objective import Objective
from ..._fitting.search import Optima
from ..._fitting.ties import UNDECIDED, disputed


class Remembered(NamedTuple):
    """With the axes `(series, count)` in front, the chosen one first."""

    theta: Tensor
    cost: Tensor
    """Without the penalties on process variances and about the guesses."""
    distinct: Tensor
    disputed: Tensor
    """Of each coordinate, `(series, p)`."""

    @classmethod
    def of(
        cls, objective: Objective, series: Tensor, optima: Optima, parameters: Tensor
    ) -> "Remembered":
        marks = disputed(objective, series, optima)
        return cls(optima.minima.theta, optima.minima.cost, optima.distinct, marks & parameters)

    @classmethod
    def only(cls, theta: Tensor, cost: Tensor) -> "Remembered":
        none = torch.zeros_like(theta, dtype=torch.bool)
        return cls(theta[:, None], cost[:, None], ~none[:, :1], none)

    def resized(self, count: int) -> "Remembered":
        """The first so many. Any that are lacking repeat the chosen one."""
        places = torch.arange(count, device=self.cost.device)
        real = places < self.cost.shape[1]
        theta, cost, distinct = (v[:, places * real] for v in self[:3])
        return Remembered(theta, cost, distinct & real, self.disputed)

    def within(self, excess: float) -> Tensor:
        """Whether each series has a second minimum whose cost is higher by less than `excess`."""
        return (self.distinct & (self.cost < self.cost[:, :1] + excess))[:, 1:].any(1)

    @property
    def undecided(self) -> Tensor:
        return self.within(UNDECIDED) | self.disputed.any(1)
