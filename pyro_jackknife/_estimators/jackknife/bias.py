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

LONG = 400
"""In rows. The check compiles one more kernel, and a shorter series seldom shows the bias."""


def linearises(model: DifferentiatedFilter) -> bool:
    system = model.system
    linear = system.affine(system.kind) and system.affine("observe")
    return model.inner.rule == Jacobian() and not linear


class Bias(NamedTuple):
    checked: Tensor
    step: Tensor
    """The Newton step from the one rule's estimates to the other's, on the early rows."""
    slope: Tensor
    """The gradient behind it, for each row."""
    early: Row | None = None
    """Kept until every series has been checked."""

    @classmethod
    def unchecked(cls, psi: Tensor) -> "Bias":
        zero = torch.zeros_like(psi)
        return cls(zero[:, 0].bool(), zero, zero.clone())

    @classmethod
    def measured(cls, objective: Objective, psi: Tensor) -> "Bias":
        model, series = objective.summing.filter, torch.arange(len(psi), device=psi.device)
        cubature = replace(model, inner=replace(model.inner, rule=CUBATURE))
        other = replace(objective, summing=replace(objective.summing, filter=cubature))
        own, better = objective.evaluate(psi, series), other.evaluate(psi, series)
        change = (better.gradient - own.gradient).where(better.cost.isfinite()[:, None], 0.0)
        step = (scaled_inverse(own.information) @ change[..., None])[..., 0]
        rows = (~objective.rows.y.isnan().all(2)).sum(1, keepdim=True)
        return cls(torch.ones_like(series).bool(), step, change / rows)

    def size(self, inverse: Tensor, seen: Tensor) -> Tensor:
        """In each coordinate, after `seen` rows whose information has this `inverse`.

        Two figures agree if all rows are like the early ones. The step is too large if later rows
        say more than those, and the gradient of so many rows if they say less.
        """
        extended = (inverse @ self.slope[..., None])[..., 0] * seen[:, None]
        return torch.minimum(self.step.abs(), extended.abs()).nan_to_num(0.0, 0.0)


def bias_notes(in_errors: Tensor) -> list[str]:
    """Of the bias `(series, p)` in standard errors."""
    count = int((in_errors > 1).any(1).sum())
    message = (
        f"In {count} series the EKF's linearisation biases a parameter by more than its standard "
        "error. The intervals allow for that; inner=pj.CKF would make them narrower."
    )
    return [message] if count else []
