"""Leave out a series that cannot belong to the population, so that it spoils no other's answer.

A reading in the wrong unit, or a code for a missing one, would raise the shared noise level until
it fitted. So a suspect is judged under a fit that was made without it.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._ops.batches import for_each
from .marginal import Marginal
from .typical import Typical

_OUTLYING = 12.5
"""In cost for each reading, above the median series'. It is that of errors of five deviations."""
_SUSPECT = 2.0
"""And that of a series which has had the fit move its way. Chance gives a tenth as much."""
_MOST = 0.25
"""Of the series. More than that are part of the population, which its model fails to describe."""


def _costly(marginal: Marginal, series: Tensor, costs: Tensor, limit: float) -> Tensor:
    """Marks, among all the series, those of `series` whose `costs` exceed the usual by `limit`."""
    readings = marginal.objective.readings
    each = (costs / readings[series]).where(readings[series] > 0, torch.nan)
    excess = each - each.nanmedian()
    # One or two readings are costly by chance.
    marked = (excess > limit) & (excess * readings[series] > _OUTLYING) & costs.isfinite()
    marked &= marked.sum() <= _MOST * len(series)
    return torch.zeros_like(readings, dtype=torch.bool).index_copy(0, series, marked)


def without_outlying(
    marginal: Marginal, guess: Tensor, fit: Callable[[Marginal], Typical]
) -> tuple[Typical, Tensor]:
    """The `fit` to the rest, and the marks of the series that were left out."""
    everyone = marginal.series

    @functools.cache
    def without(*left_out: int) -> Typical:
        return fit(replace(marginal, series=everyone[~torch.isin(everyone, everyone[[*left_out]])]))

    costs = marginal.objective.evaluate(for_each(guess, len(everyone)), everyone).cost
    suspects = _costly(marginal, everyone, costs, _OUTLYING)
    first = without(*everyone[suspects].tolist())
    suspects |= _costly(marginal, first.marginal.series, first.terms.totals.cost[0], _SUSPECT)
    if not suspects.any():
        return first, suspects
    others = without(*everyone[suspects].tolist()).posterior.center
    costs = marginal.terms(others).totals.cost[0]
    outlying = suspects & (_costly(marginal, everyone, costs, _OUTLYING) | ~costs.isfinite())
    return without(*everyone[outlying].tolist()), outlying
