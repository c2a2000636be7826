"""The local optima that a stream remembers, and whether anything decides between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.objective import Objective
from ..._fitting.penalty import Penalty
from ..._fitting.search import Optima
from ..._ops.batches import select
from ..._ops.factors import diagonal, scaled_inverse
from ..._ops.least_squares import REJECTED
from ..._ops.nested import map_tensors
from ..._results.checks import Z95
from .tuning import Tuning

UNDECIDED = Z95**2 / 2
"""The data do not reject a minimum whose log-likelihood is lower by less than this."""


def suits_guesses(theta: Tensor, penalty: Penalty, parameters: Tensor, tuning: Tuning) -> Tensor:
    """Which of the points `(series, count, p)` suit the guesses about as well as the first.

    For this a guess counts as a prior, one scale wide: a factor of e for a positive parameter. But
    it never rules out a point from which every guess is off by no more than guesses often are.
    """
    weight = parameters * (1 - penalty.prior) / penalty.scale
    away = ((theta - penalty.center[:, None]) * weight[:, None]).abs()
    cost = away.square().sum(2) / 2
    return (cost < cost[:, :1] + UNDECIDED) | (away < tuning.often_off).all(2)


def _mirrored(values: Tensor, errors: Tensor) -> Tensor:
    """Which minima hold the first one's numbers under other names or signs, `(series, count)`."""
    sizes, order = values.abs().sort(dim=2)
    errors = errors.gather(2, order)
    return ((sizes - sizes[:, :1]).abs() <= Z95 * torch.minimum(errors, errors[:, :1])).all(2)


def _disputed(
    objective: Objective, series: Tensor, optima: Optima, parameters: Tensor, tuning: Tuning
) -> Tensor:
    """The `parameters` on which each series' first minimum differs from one with as good a claim.

    A minimum has a claim unless the data or the guesses reject it. A mirror image has none: if the
    states change names along with the unknowns, it is the same answer.
    """
    theta, cost, _, information, _ = optima.minima
    layout = objective.layout
    # The penalty holds each process variance off its best value, by up to a unit of cost.
    margin = min(UNDECIDED + int(layout.log_variances(theta, "process_cov").sum()), REJECTED)
    claim = optima.distinct & (cost < cost[:, :1] + margin)
    if claim[:, 1:].any():
        claim &= suits_guesses(theta, select(objective.penalty, series), parameters, tuning)
    if not claim[:, 1:].any():
        return torch.zeros_like(theta[:, 0], dtype=torch.bool)
    cov = scaled_inverse(information)
    errors = diagonal(cov).sqrt()
    last = objective.last_belief(theta.flatten(0, 1), series.repeat_interleave(theta.shape[1]))
    state, sensitivity = map_tensors(lambda v: v.unflatten(0, cost.shape), last)
    state_cov = state.factor @ state.factor.mT + sensitivity.mean.mT @ cov @ sensitivity.mean
    signal = ~layout.log_variances(theta)
    mirrored = _mirrored(theta[..., signal], errors[..., signal])
    mirrored &= _mirrored(state.mean, diagonal(state_cov).sqrt())
    differs = (theta - theta[:, :1]).abs() > Z95 * errors[:, :1]
    return (differs & (claim & ~mirrored)[..., None]).any(1) & parameters


class Remembered(NamedTuple):
    """With the axes `(series, count)` in front, the chosen one first."""

    theta: Tensor
    cost: Tensor
    """Without the penalty on process variances."""
    distinct: Tensor
    disputed: Tensor
    """Of each coordinate, `(series, p)`."""

    @classmethod
    def of(
        cls,
        objective: Objective,
        series: Tensor,
        optima: Optima,
        parameters: Tensor,
        tuning: Tuning,
    ) -> "Remembered":
        disputed = _disputed(objective, series, optima, parameters, tuning)
        return cls(optima.minima.theta, optima.minima.cost, optima.distinct, disputed)

    @classmethod
    def only(cls, theta: Tensor, cost: Tensor) -> "Remembered":
        disputed = torch.zeros_like(theta, dtype=torch.bool)
        return cls(theta[:, None], cost[:, None], ~disputed[:, :1], disputed)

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
