"""The one search for several optima: descend from each start, and rank the ends.

Starts are plain tensors `(series, count, p)`. Each is a lane of one batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.layout import ParameterLayout
from .._ops.batches import choose
from .._ops.factors import scaled_inverse
from .._ops.least_squares import Minimum, Search, levenberg_marquardt
from .._ops.nested import Tensors, map_tensors
from .._ops.resampling import pick
from .._progress import progress
from .penalty import WIDTH, Penalty
from .summing import Totals

Evaluate = Callable[[Tensor, Tensor, Tensor | None], Totals]
"""Of coordinates `(lanes, p)`, the series that each lane belongs to, and the rows' weights."""
ROUGH = Search(tolerance=0.01, trials=60, retreat=0.01)
"""Stops a tenth of a standard error from the minimum."""
PRECISE = Search(tolerance=1e-9, trials=300, secant=True)
"""Gives a maximum of the likelihood to more digits than anyone reports."""
TIE = 0.02
"""Log-likelihoods that differ by less are equal, as when two rates swap their roles."""
_APART = 5.0
"""A distinct optimum lies so many standard errors from every better one, by both their measures."""
_VARIANCE_STEP = 2.0
"""The longest step of a log variance. The cost is far from quadratic over more."""


class Density(NamedTuple):
    """Minus a log density for each series, with its gradient and information."""

    evaluate: Evaluate
    layout: ParameterLayout
    penalty: Penalty
    """Gives the guesses, the scales and the bounds."""
    shared: Tensor | None = None
    """The coordinates that all series have in common, which make the batch a single problem."""


class Optima(NamedTuple):
    """Each series' local optima, with the axes `(series, count)` in front and the best first."""

    minima: Minimum
    distinct: Tensor
    """False for one that only repeats a better one, or whose search did not end."""

    @property
    def best(self) -> Minimum:
        return map_tensors(lambda v: v[:, 0], self.minima)

    def table(self, layout: ParameterLayout) -> Tensors:
        return mode_table(layout, self.minima.theta, self.minima.cost, self.distinct)


def mode_table(layout: ParameterLayout, theta: Tensor, cost: Tensor, distinct: Tensor) -> Tensors:
    """As a result's `modes`. A series with fewer optima repeats its best, with no weight."""
    distinct = distinct[:, : int(distinct.sum(1).max())]
    places = torch.arange(distinct.shape[1], device=distinct.device) * distinct
    weight = torch.where(distinct, -pick(cost, places), -torch.inf).nan_to_num().softmax(1)
    return {"weight": weight, **layout.public.decode(pick(theta, places))}


def peaks(points: Tensor, scores: Tensor, count: int) -> Tensor:
    """The places of `count` starts among each series' scaled points `(series, many, p)`.

    Of the best tenth, they are those that lie farthest from any better point, and so on different
    hills (Preuss, 2010, "Niching the CMA-ES via Nearest-Better Clustering").
    """
    best = scores.nan_to_num(-torch.inf).topk(scores.shape[1] // 10, 1).indices
    points = pick(points, best).nan_to_num()
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    better = torch.ones_like(distances, dtype=torch.bool).tril(-1)
    return best.gather(1, distances.where(better, torch.inf).amin(2).topk(count, 1).indices)


def descend(
    density: Density,
    starts: Tensor,
    rule: Search,
    *,
    series: Tensor | None = None,
    weights: Tensor | None = None,
    bold: bool = False,
) -> Minimum:
    """Where each start leads, with the axes `(series, count)` in front.

    `series` says whose the starts are, if not everyone's, and `weights` `(series, count, T)` are
    those of the rows. Near a minimum, `bold` lifts the limits on a step, but for a logarithm, which
    could leap to overflow.
    """
    count = starts.shape[1]
    if density.shared is not None and count > 1:
        ends = [descend(density, start, rule) for start in starts.split(1, 1)]
        return map_tensors(lambda *v: torch.cat(v, 1), *ends)
    if series is None:
        series = torch.arange(len(starts), device=starts.device)
    owners = series.repeat_interleave(count)
    weight = None if weights is None else weights.flatten(0, 1)
    penalty = density.penalty
    scale = penalty.scale[owners]
    bounds = (penalty.low[owners], penalty.high[owners])
    limit = torch.where(density.layout.log_variances(scale), _VARIANCE_STEP, scale)
    if bold:
        limit = torch.where(density.layout.transformed(scale), WIDTH, scale + torch.inf)
    found = levenberg_marquardt(
        lambda psi, lanes: density.evaluate(
            psi, owners[lanes], None if weight is None else weight[lanes]
        ),
        starts.flatten(0, 1).clamp(*bounds),
        rule,
        limit=limit,
        bounds=bounds,
        shared=density.shared,
        watch=lambda trials: progress(iter(trials), "search steps"),
    )
    return map_tensors(lambda v: v.unflatten(0, starts.shape[:2]), found)


def cheapest(minima: Minimum) -> Minimum:
    """Of each series' `(series, count)`."""
    return map_tensors(lambda v: v.flatten(0, 1), minima).best_of(minima.cost.shape[1])


def ranked(
    minima: Minimum, penalty: Penalty, parameters: Tensor, tie: float = TIE, pooled: bool = False
) -> Optima:
    """Order each series' minima. Of tied ones, that with `parameters` nearest the guesses leads."""
    live = minima.cost.isfinite().any(1)

    def of_the_problem(figures: Tensor) -> Tensor:
        """Series that share unknowns are judged together."""
        if not pooled:
            return figures
        return choose(~live, 0.0, figures).sum(0).expand_as(figures)

    by_cost = of_the_problem(minima.cost).argsort(dim=1, stable=True)
    minima = map_tensors(lambda v: pick(v, by_cost), minima)
    moved = (minima.theta - penalty.center[:, None]) / penalty.scale[:, None] * parameters
    steps = minima.theta[:, :, None] - minima.theta[:, None]
    distance = of_the_problem(((steps @ minima.information) * steps).sum(-1))
    worse = torch.ones_like(distance, dtype=torch.bool).triu()
    distinct = ((torch.minimum(distance, distance.mT) > _APART**2) | worse).all(2)
    distinct &= of_the_problem((~minima.converged).to(distance)) == 0
    distinct[:, 0] = True
    excess = of_the_problem(minima.cost - minima.cost[:, :1])
    nearness = 1 / (1 + of_the_problem(moved.square().sum(2)))
    rank = torch.where(excess < tie, -nearness, excess).nan_to_num(torch.inf)
    order = rank.where(distinct, torch.inf).argsort(dim=1, stable=True)
    return map_tensors(lambda v: pick(v, order), Optima(minima, distinct))


def search(density: Density, starts: Tensor, rule: Search, parameters: Tensor) -> Optima:
    """The optima that the starts lead to. `parameters` marks the coordinates that have guesses."""
    ends = descend(density, starts, rule)
    return ranked(ends, density.penalty, parameters, pooled=density.shared is not None)


def decrement(gradient: Tensor, information: Tensor) -> Tensor:
    """Newton's: the squared distance to the minimum in standard errors, `(series,)`."""
    return (gradient[:, None] @ scaled_inverse(information) @ gradient[..., None])[:, 0, 0]
