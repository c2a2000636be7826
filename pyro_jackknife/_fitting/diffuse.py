"""The diffuse likelihood, in which an unknown initial state is integrated out and not maximised.

Maximising over many initial states leaves the variances too small, as it does in a regression.
The remedy adds half the log determinant of those states' information to the cost (de Jong, 1991,
"The Diffuse Kalman Filter"). That term is the growth in the prediction errors' log determinants
when the filter starts wide, so one more covariance along the same path gives it, and its gradient.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.rows import Row
from .._filters.gaussian import Gaussian
from .._filters.rules import Jacobian
from .._integrate.advance import Span
from .._model.estimands import Estimands
from .._model.layout import Auxiliary
from .._ops.factors import diagonal
from .derivatives import Differentiated, DifferentiatedFilter, Term
from .summing import Penalized, Summing, Sums, Totals

WIDE = 1e5
"""The wide start, in the states' own scales. It is finite, for a state that is never seen."""


def _factor(now: Differentiated) -> tuple[Tensor, Tensor]:
    return now.belief.factor, now.sensitivity.factor


def _with_factor(now: Differentiated, factor: Tensor, sensitivity: Tensor) -> Differentiated:
    return Differentiated(
        now.belief._replace(factor=factor), now.sensitivity._replace(factor=sensitivity)
    )


def _log_volume(term: Term) -> tuple[Tensor, Tensor]:
    """Half the log determinant of a prediction's covariance, and its gradient."""
    pivots = torch.where(diagonal(term.found.lower) > 0, diagonal(term.found.lower), 1.0)
    return pivots.log().sum(), (diagonal(term.sensitivity.lower) / pivots).sum(1)


@dataclass(frozen=True)
class Diffuse(Summing):
    """Carries a wide factor; and a narrow one, unless the filter is the EKF, whose own serves."""

    start_name: str = "initial_mean"

    @property
    def _linearized(self) -> DifferentiatedFilter:
        """Sigma points could not be so far apart, and the mean is not to be bounded twice."""
        return replace(self.filter, inner=Gaussian(replace(self.system, positive=()), Jacobian()))

    def start(self, p: Penalized) -> Sums:
        sums = super().start(p)
        units = p.penalty.scale[self.filter.layout.slices[self.start_name]]
        wide = self.system.whole(WIDE * units, torch.zeros_like(sums.filter.belief.mean))
        narrow = [] if self.filter.inner.rule == Jacobian() else [_factor(sums.filter)]
        return sums._replace(factors=((torch.diag(wide), sums.filter.sensitivity.factor), *narrow))

    def predict(self, sums: Sums, span: Span, p: Penalized) -> Sums:
        moved = (
            self._linearized.predict(_with_factor(sums.filter, *v), span, p.at)
            for v in sums.factors
        )
        return super().predict(sums, span, p)._replace(factors=tuple(map(_factor, moved)))

    def _added(self, sums: Sums, term: Term, row: Row, p: Penalized) -> tuple[Sums, Totals]:
        row = row._replace(y=torch.where(term.found.skipped > 0, torch.nan, row.y))
        terms = [
            self._linearized.term(_with_factor(sums.filter, *v), row, p.at)
            for v in (*sums.factors, _factor(sums.filter))[:2]
        ]
        (wide, d_wide), (narrow, d_narrow) = map(_log_volume, terms)
        # The initial state itself stays where the likelihood is greatest.
        others = self.filter.layout.marks(wide, lambda block: block.name != self.start_name)
        gradient = term.gradient + (d_wide - d_narrow) * others.to(wide.dtype)
        factors = tuple(_factor(other.after) for other in terms[: len(sums.factors)])
        added = Totals(wide - narrow - term.found.density, gradient, term.information)
        return sums._replace(factors=factors), added


def diffuse(model: DifferentiatedFilter, estimands: Estimands, priors: bool = False) -> Summing:
    """The diffuse likelihood, if a filter's initial state is unset; otherwise the plain one."""
    name = next(filter(estimands.is_unset, ("initial_mean", Auxiliary.OFFSET)), None)
    return (
        Summing(model, priors) if name is None or model.noise_free else Diffuse(model, priors, name)
    )
