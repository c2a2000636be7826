"""What the EKF's linearisation does to the estimates of a long series.

It predicts the function of a mean, where the mean of the function is due. The bias from that does
not shrink with more rows, as standard errors do. So the early rows are run once more by the
cubature rule, which gets that mean right to second order. The gradient's change gives the bias.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._filters.rules import CUBATURE, Jacobian
from ..._fitting.derivatives import DifferentiatedFilter
from ..._fitting.objective import Objective
from ..._ops.factors import scaled_inverse
from ..._ops.least_squares import Minimum
from .tuning import Tuning


def linearises(model: DifferentiatedFilter) -> bool:
    system = model.system
    linear = system.affine(system.kind) and system.affine("observe")
    return model.inner.rule == Jacobian() and not linear


def _cubature(objective: Objective) -> Objective:
    model = objective.summing.filter
    model = replace(model, inner=replace(model.inner, rule=CUBATURE))
    return replace(objective, summing=replace(objective.summing, filter=model))


def too_nonlinear(objective: Objective, fit: Minimum, tuning: Tuning) -> Tensor:
    """The long series whose predictions are good only if the model is taken as linear.

    So it is when a state goes unseen until its spread reaches round a curve of the model. The EKF
    then draws information from that curve, and is sure of a state that nothing has shown.
    """
    found = torch.zeros_like(fit.converged)
    long = ((~objective.rows.y.isnan()).any(2).sum(1) >= tuning.long).nonzero()[:, 0]
    if len(long) and linearises(objective.summing.filter):
        loss = _cubature(objective).evaluate(fit.theta[long], long).cost - fit.cost[long]
        found[long] = loss.isfinite() & (loss > tuning.loss_each * objective.readings[long])
    return found


class Bias(NamedTuple):
    checked: Tensor
    step: Tensor
    """The Newton step from the one rule's estimates to the other's, on the early rows."""
    gradient: Tensor
    """The gradient behind it, for each row."""
    early: Row | None = None
    """Kept until every series has been checked."""

    @classmethod
    def unchecked(cls, psi: Tensor) -> "Bias":
        zero = torch.zeros_like(psi)
        return cls(zero[:, 0].bool(), zero, zero)

    @classmethod
    def measured(cls, objective: Objective, psi: Tensor) -> "Bias":
        own = objective.evaluate(psi, objective.everyone)
        better = _cubature(objective).evaluate(psi, objective.everyone)
        change = (better.gradient - own.gradient).where(better.cost.isfinite()[:, None], 0.0)
        step = (scaled_inverse(own.information) @ change[..., None])[..., 0]
        rows = (~objective.rows.y.isnan().all(2)).sum(1, keepdim=True)
        return cls(torch.ones_like(objective.everyone).bool(), step, change / rows)

    def size(self, inverse: Tensor, seen: Tensor) -> Tensor:
        """In each coordinate, after `seen` rows whose information has this `inverse`.

        Two figures agree if all rows are like the early ones. The step is too large if later rows
        say more than those, and the gradient of so many rows if they say less.
        """
        extended = (inverse @ self.gradient[..., None])[..., 0] * seen[:, None]
        return torch.minimum(self.step.abs(), extended.abs()).nan_to_num(0.0, 0.0)
