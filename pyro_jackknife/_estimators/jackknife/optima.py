"""The minima that a search has found, and whether anything decides between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.objective import Objective
from ..._fitting.penalty import Penalty
from ..._ops.batches import select
from ..._ops.factors import diagonal, scaled_inverse
from ..._ops.least_squares import RIVAL, Fit
from ..._ops.nested import map_tensors
from ..._results.diagnostics import Z95

UNDECIDED = Z95**2 / 2
"""The data do not reject a minimum whose log-likelihood is lower by less than this."""
_OFTEN_OFF = 1.7
"""In scales: a factor of five, and a tenth more for the error of an estimate."""


def left_open(theta: Tensor, penalty: Penalty, parameters: Tensor) -> Tensor:
    """Which of the points `(series, count, p)` suit the guesses about as well as the first.

    For this a guess counts as a prior, one scale wide: a factor of e for a positive parameter. But
    it never rules out a point from which every guess is off by no more than guesses often are.
    """
    weight = parameters * (1 - penalty.prior) / penalty.scale
    away = ((theta - penalty.center[:, None]) * weight[:, None]).abs()
    cost = away.square().sum(2) / 2
    return (cost < cost[:, :1] + UNDECIDED) | (away < _OFTEN_OFF).all(2)


def _mirrored(values: Tensor, errors: Tensor) -> Tensor:
    """Which minima hold the first one's numbers under other names or signs, `(series, count)`."""
    sizes, order = values.abs().sort(dim=2)
    errors = errors.gather(2, order)
    return ((sizes - sizes[:, :1]).abs() <= Z95 * torch.minimum(errors, errors[:, :1])).all(2)


def disputed(
    objective: Objective, series: Tensor, ranked: Fit, new: Tensor, parameters: Tensor
) -> Tensor:
    """The `parameters` on which each series' first minimum differs from one with as good a claim.

    A rival has a claim unless the data or the guesses reject it. A mirror image has none: if the
    states change names along with the unknowns, it is the same answer.
    """
    theta, cost, layout = ranked.theta, ranked.cost, objective.layout
    # The penalty holds each process variance off its best value, by up to a unit of cost.
    margin = min(UNDECIDED + int(layout.log_variances(theta, "process_cov").sum()), RIVAL)
    claim = new & (cost < cost[:, :1] + margin)
    if claim[:, 1:].any():
        claim &= left_open(theta, select(objective.penalty, series), parameters)
    if not claim[:, 1:].any():
        return torch.zeros_like(theta[:, 0], dtype=torch.bool)
    cov, signal = scaled_inverse(ranked.information), ~layout.log_variances(theta)
    last = objective.last_belief(theta.flatten(0, 1), series.repeat_interleave(theta.shape[1]))
    state, slopes = map_tensors(lambda v: v.unflatten(0, cost.shape), last)
    spread = diagonal(state.factor @ state.factor.mT + slopes.mean.mT @ cov @ slopes.mean).sqrt()
    errors = diagonal(cov).sqrt()
    claim &= ~(_mirrored(theta[..., signal], errors[..., signal]) & _mirrored(state.mean, spread))
    differs = (theta - theta[:, :1]).abs() > Z95 * errors[:, :1]
    return (differs & claim[..., None]).any(1) & parameters


class Optima(NamedTuple):
    """With the axes `(series, count)` in front, the chosen one first."""

    theta: Tensor
    cost: Tensor
    """Without the penalty on process variances."""
    new: Tensor
    """Whether it is apart from all the earlier ones."""
    disputed: Tensor
    """Of each coordinate, `(series, p)`."""

    @classmethod
    def only(cls, fit: Fit, count: int) -> "Optima":
        theta, cost = (v[:, None].repeat_interleave(count, 1) for v in (fit.theta, fit.cost))
        new, disputed = (torch.zeros_like(v, dtype=torch.bool) for v in (cost, fit.theta))
        return cls(theta, cost, new, disputed).led_by(fit.theta)

    def first(self, count: int) -> "Optima":
        return Optima(
            self.theta[:, :count], self.cost[:, :count], self.new[:, :count], self.disputed
        )

    def led_by(self, theta: Tensor) -> "Optima":
        """With the chosen minimum where it is now."""
        first = torch.arange(self.new.shape[1], device=theta.device) == 0
        theta = theta[:, None].where(first[:, None], self.theta)
        return self._replace(theta=theta, new=self.new | first)

    def within(self, excess: float) -> Tensor:
        """Whether each series has a second minimum whose cost is higher by less than `excess`."""
        return (self.new & (self.cost < self.cost[:, :1] + excess))[:, 1:].any(1)

    def cautions(self, usable: Tensor) -> list[str]:
        undecided = (self.within(UNDECIDED) | self.disputed.any(1)) & usable
        message = (
            f"{int(undecided.sum())} series can be fitted about as well in a second way. Estimates "
            "and intervals are those of the fit nearest the guesses; see `modes` for the other. To "
            "decide between them, give a prior or the initial state."
        )
        return [message] if undecided.any() else []
