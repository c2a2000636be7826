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
from ..._ops.least_squares import Fit

LONG = 400
"""In rows. The check compiles one more kernel, and a shorter series seldom shows the bias."""
_LOSS_EACH = 0.1
"""The log-likelihood that the cubature rule may lose on each reading. A bias costs far less."""


def linearises(model: DifferentiatedFilter) -> bool:
    system = model.system
    linear = system.affine(system.kind) and system.affine("observe")
    return model.inner.rule == Jacobian() and not linear


def _cubature(objective: Objective) -> Objective:
    model = objective.summing.filter
    model = replace(model, inner=replace(model.inner, rule=CUBATURE))
    return replace(objective, summing=replace(objective.summing, filter=model))


def overstretched(objective: Objective, fit: Fit) -> Tensor:
    """The long series whose predictions are good only if the model is taken as linear.

    So it is when a state goes unseen until its spread reaches round a curve of the model. The EKF
    then draws information from that curve, and is sure of a state that nothing has shown.
    """
    seen, found = ~objective.rows.y.isnan(), torch.zeros_like(fit.converged)
    long = (seen.any(2).sum(1) >= LONG).nonzero()[:, 0]
    if len(long) and linearises(objective.summing.filter):
        loss = _cubature(objective).evaluate(fit.theta[long], long).cost - fit.cost[long]
        found[long] = loss.isfinite() & (loss > _LOSS_EACH * seen[long].sum((1, 2)))
    return found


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
        series = torch.arange(len(psi), device=psi.device)
        own, better = objective.evaluate(psi, series), _cubature(objective).evaluate(psi, series)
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


def overstretched_cautions(found: Tensor | None) -> list[str]:
    count = 0 if found is None else int(found.sum())
    message = (
        f"In {count} series a state is so uncertain that the model is far from linear across its "
        "spread, and the EKF's bands for it are too narrow. Begin at the row from which every "
        "state can be observed, or use a particle filter."
    )
    return [message] if count else []
