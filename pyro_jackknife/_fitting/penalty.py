"""The priors and weak penalties that steady a fit, with each coordinate's scale and bounds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.estimands import Estimands
from .._model.layout import Auxiliary
from .._ops.derivatives import identity, push_forward
from .._ops.factors import diagonal
from .derivatives import At, DifferentiatedFilter

WIDTH = 3.0
"""The standard deviation of the weak penalty about a guess, in the coordinate's scales."""
TURNING_POINT = 1 + math.log(2)
"""At twice its start, a variance alone explains the jumps in the data. From there the penalty on
small variances fades, and this far above the start's logarithm it has become one on large ones."""
_CORRELATION = 2.0
"""The weight of that penalty on a partial correlation r = tanh(z). It leaves 1 - r^2 of a variance,
whose logarithm falls as -2|z|. Unchecked, it would let some blend of the outputs lose its noise."""
_BELOW = 25.0
"""The bound on a log variance below its start. What lies under it is round-off."""
_ABOVE = 12.0
"""And the bound above, which is far beyond anything in the data."""
_UNPENALIZED = 15.0
"""How much further a variance may fall under the pure likelihood, whose maximum can be at zero."""


class Penalty(NamedTuple):
    """Each field has an entry for each coordinate."""

    center: Tensor
    scale: Tensor
    """The size of a large move."""
    precision: Tensor
    """Of the quadratic penalty."""
    variance_penalty: Tensor
    """The weight of -log(variance), which keeps a variance from collapsing."""
    prior: Tensor
    """1 where the model has a prior."""
    curvature: Tensor
    """What all these add to the information."""
    low: Tensor
    high: Tensor

    def on_variances(self, psi: Tensor) -> Tensor:
        """Huber's loss, whose slope is -1 well below the centre."""
        away = psi - self.center
        near = away.clamp(-1, 1)
        return self.variance_penalty * near * (away - near / 2)

    def cost(self, model: DifferentiatedFilter, at: At, priors: bool) -> tuple[Tensor, Tensor]:
        """The cost, with or without that of the model's priors, and its gradient."""
        system = model.system
        layout = model.layout

        def cost(psi: Tensor) -> Tensor:
            total = (self.precision * (psi - self.center) ** 2 / 2 + self.on_variances(psi)).sum()
            if priors and "log_prior" in system.trace:
                total = (
                    total - system.evaluate("log_prior", at.known.given(layout.decode(psi))).sum()
                )
                for block in [block for block in layout if block.kind != "noise"]:
                    own = layout.slices[block.name]
                    total = total - self.prior[own.start] * block.log_jacobian(psi[own])
            return total

        return push_forward(cost, (at.psi,), (identity(at.psi),))

    def alone(self, information: Tensor) -> Tensor:
        """The coordinates on which the data have added nothing to this penalty's information."""
        return diagonal(information) <= self.curvature

    def widened(self, scale: Tensor) -> "Penalty":
        """With larger scales for some coordinates that have only the quadratic penalty."""
        precision = self.precision * (self.scale / scale) ** 2
        curvature = self.curvature - self.precision + precision
        return self._replace(scale=scale, precision=precision, curvature=curvature)

    def removed(self) -> "Penalty":
        """Only the scales and the bounds are left."""
        zero = torch.zeros_like(self.center)
        return self._replace(
            precision=zero, variance_penalty=zero, curvature=zero, low=self.low - _UNPENALIZED
        )


def quadratic(center: Tensor, scale: Tensor) -> Penalty:
    """A Gaussian about each guess, with no bounds."""
    precision = (WIDTH * scale) ** -2
    zero = torch.zeros_like(scale)
    return Penalty(
        center, scale, precision, zero, zero, precision, zero - torch.inf, zero + torch.inf
    )


def weak_penalty(estimands: Estimands, guess: Tensor, scale: Tensor, turning: Tensor) -> Penalty:
    """`turning` is how far above its guess each variance's penalty turns round.

    If it did not, it would drive up a hidden state's noise, along with parameters that hide it.
    """
    prior = estimands.marks(guess, lambda v: v.prior)
    variance = estimands.layout.log_variances(guess)
    held_up = variance & ~estimands.layout.log_variances(guess, Auxiliary.WALK)
    weight = held_up.to(guess) + _CORRELATION * estimands.layout.correlations(guess)
    precision = (WIDTH * scale) ** -2 * ~(prior | held_up)
    return Penalty(
        center=guess + held_up * turning,
        scale=scale,
        precision=precision,
        variance_penalty=weight.expand_as(guess),
        prior=prior.to(guess).expand_as(guess),
        curvature=precision + weight + prior / scale**2,
        low=torch.where(variance, guess - _BELOW, -torch.inf),
        high=torch.where(variance, guess + _ABOVE, torch.inf),
    )
