"""The prior of every unknown: the model's own, or a default about the guess.

A guess is no Gaussian prior, since it may be far off. So the default is Student's law with 3
degrees of freedom, two scales wide, in the unconstrained coordinate. An unset noise's standard
deviation is half-Cauchy, at about the size of the data's jumps (Gelman, 2006, "Prior Distributions
for Variance Parameters in Hierarchical Models").
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.penalty import Penalty
from ..._model.base import components
from ..._model.estimands import Estimands
from ..._model.layout import ParameterLayout
from ..._model.system import Parameters, System

_SCALES = 2.0
"""The default's width. A positive parameter is then within a factor of seven 61% of the time."""


class Spread(NamedTuple):
    """Of each coordinate's prior. For a default, these are its parameters."""

    center: Tensor
    scale: Tensor

    @classmethod
    def of(cls, penalty: Penalty) -> "Spread":
        return cls(penalty.center, torch.where(penalty.prior > 0, 1.0, _SCALES) * penalty.scale)


@dataclass(frozen=True)
class Prior:
    system: System
    layout: ParameterLayout
    declared: tuple[str, ...]
    """The unknowns that have priors of their own."""

    @classmethod
    def of(cls, system: System, estimands: Estimands) -> "Prior":
        return cls(system, estimands.layout, tuple(k for k, v in estimands.items() if v.prior))

    def log_probs(self, psi: Tensor, values: Parameters, spread: Spread) -> Tensor:
        """The log density of each unknown's coordinates, at one point and its decoded `values`."""
        z = (psi - spread.center) / spread.scale
        student = math.log(2 / (math.pi * 3**0.5)) - spread.scale.log() - 2 * (z * z / 3).log1p()
        # For a log variance the half-Cauchy law is sech(u / 2) / (2 pi), at u from its centre.
        away = (psi - spread.center).abs()
        half_cauchy = -math.log(math.pi) - away / 2 - (-away).exp().log1p()
        default = torch.where(self.layout.log_variances(psi), half_cauchy, student)
        own = self.system.evaluate("log_prior", values) if self.declared else psi
        terms = [
            own[self.declared.index(block.name)] + block.log_jacobian(psi[at])
            if block.name in self.declared
            else default[at].sum()
            for block, at in zip(self.layout, self.layout.slices.values(), strict=True)
        ]
        return torch.stack(terms)

    def notes(self, spread: Spread) -> list[str]:
        """What the defaults are. For a batch, each number is the median over the series."""
        center, scale = (v.nanmedian(0).values for v in spread)
        labels = self.layout.labels(components(self.system.states, self.system.observed))
        variances = self.layout.log_variances(center)
        laws = []
        for block in [block for block in self.layout if block.name not in self.declared]:
            at = self.layout.slices[block.name]
            values = block.decode(center[at]).flatten() if block.kind == "bounded" else center[at]
            for i, value in zip(range(at.start, at.stop), values.tolist(), strict=True):
                if variances[i]:
                    laws.append(f"the root of {labels[i]} ~ HalfCauchy({math.exp(value / 2):.3g})")
                else:
                    where = "" if block.real else " unconstrained,"
                    about = f"about {value:.3g},{where} of scale {scale[i]:.3g}"
                    laws.append(f"{labels[i]} ~ StudentT(3) {about}")
        typical = " (medians over the series)" if len(spread.center) > 1 else ""
        return [f"Default priors{typical}: {'; '.join(laws)}."] if laws else []
