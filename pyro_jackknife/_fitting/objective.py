"""The prediction-error objective of a batch of series, and its minimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.problem import Problem
from .._engine import TINY_STEP, unroll_limit
from .._filters.open_loop import Trajectory
from .._integrate.loop import B, Carry, FilterStep, P
from .._integrate.switching import Effort, Filtered
from .._model.layout import ParameterLayout
from .._model.system import Parameters, System
from .._ops.batches import for_each, select
from .._ops.least_squares import Fit, Search, levenberg_marquardt
from .._ops.nested import map_tensors, tensors_in
from .._progress import progress
from .curvature import observed_where_loose, set_apart, without_effect
from .derivatives import At, Differentiated, DifferentiatedFilter
from .penalty import Penalty
from .summing import Penalized, Summing, Sums, Totals

Evaluate = Callable[[Tensor, Tensor, Tensor | None], Totals]
"""Of coordinates, the series that each lane belongs to, and the rows' weights."""
ROUGH = Search(tolerance=0.01, trials=60, retreat=0.01)
"""Stops a tenth of a standard error from the minimum."""
_VARIANCE_STEP = 2.0
"""The longest step of a log variance. The cost is far from quadratic over more."""
_LEAP = 3.0
"""The longest step of a logarithm in the last stage of a least-squares fit: a factor of twenty."""
_PASSES = 60
"""A fit takes about this many passes over the rows, each of a few substeps."""
_MORE_TRIES, _LEAST_TRIES = 10, 60
"""A fit is allowed this multiple of the substeps that its guess needs, and at least so many. On a
series with no signal a rate can run away, and each trial would be slower than the last."""


def for_fitting(problem: Problem) -> Problem:
    """The problem, marked with what its fit is worth compiling.

    A fit builds several kernels, so only a large batch or a long series repays unrolling them.
    """
    rows = problem.count * problem.grid.times.shape[1]
    return replace(problem, unroll=unroll_limit(rows * _PASSES, TINY_STEP))


def noise_free(system: System, layout: ParameterLayout, *keep: str) -> DifferentiatedFilter:
    return DifferentiatedFilter(Trajectory(system), layout, frozenset(keep))


def scan_lanes(
    problem: Problem,
    step: FilterStep[B, P],
    given: tuple[Carry[B] | None, Row, P],
    lanes: int,
    effort: Effort = Effort(),
) -> Filtered[B]:
    """One lane is unrolled as two, so that a shrinking batch never needs a second kernel."""
    if lanes > 1 or problem.unroll == TINY_STEP:
        return problem.scan(step, *given, lanes, effort)
    shared = set(map(id, tensors_in((problem.p, given[1]._replace(y=given[1].time, weight=None)))))
    given, effort = map_tensors(lambda v: v if id(v) in shared else for_each(v, 2), (given, effort))
    return map_tensors(lambda v: v[:1], problem.scan(step, *given, 2, effort))


@dataclass
class Objective:
    """The penalty and `rows.y` have a row for each series in hand. The rest may be shared."""

    problem: Problem
    summing: Summing
    rows: Row
    known: Parameters
    penalty: Penalty
    effort: Effort = Effort()
    forgetting: Tensor | None = None
    engine: str = "native"

    def __post_init__(self) -> None:
        system, center = self.summing.system, self.penalty.center
        if system.stepped and system.solver.max_step is None and self.effort.budget is None:
            self.effort = Effort(torch.full_like(center[:, 0], torch.inf))
            run = self._sum(center, torch.arange(len(center), device=center.device))
            budget = (_MORE_TRIES * run.carry.most_tries).clamp(min=_LEAST_TRIES)
            self.effort = map_tensors(lambda v: v.to(center.dtype), Effort(budget, run.stiff))

    @property
    def layout(self) -> ParameterLayout:
        return self.summing.filter.layout

    @property
    def has_hidden_states(self) -> bool:
        return self.summing.system.has_hidden_states

    def _scan(
        self, step: FilterStep[B, P], p: P, series: Tensor, weight: Tensor | None
    ) -> Filtered[B]:
        # Even a single series gives each lane its own readings, so that the kernel stays the same.
        y, effort = map_tensors(lambda v: v.index_select(0, series), (self.rows.y, self.effort))
        rows = select(self.rows._replace(y=y[:1]), series)._replace(y=y, weight=weight)
        run = scan_lanes(self.problem, step, (None, rows, p), len(series), effort)
        self.engine = run.engine
        return run

    def _sum(self, psi: Tensor, series: Tensor, weight: Tensor | None = None) -> Filtered[Sums]:
        own = map_tensors(lambda v: v.index_select(0, series), (self.penalty, self.forgetting))
        return self._scan(
            self.summing, Penalized(At(select(self.known, series), psi), *own), series, weight
        )

    def responses(self, psi: Tensor, series: Tensor, *keep: str) -> Filtered[Differentiated]:
        """The filter at coordinates `(lanes, p)`, each lane on the data of its `series`."""
        step = replace(self.summing.filter, keep=frozenset(keep))
        return self._scan(step, At(select(self.known, series), psi), series, None)

    def last_belief(self, psi: Tensor, series: Tensor) -> Differentiated:
        return self._sum(psi, series).carry.belief.filter

    def evaluate(self, psi: Tensor, series: Tensor, weight: Tensor | None = None) -> Totals:
        sums, _, fault, _ = self._sum(psi, series, weight).carry
        cost, gradient = sums.penalty
        return Totals(
            torch.where(fault.happened, torch.inf, cost + sums.terms.cost).to(psi.dtype),
            sums.terms.gradient + gradient,
            sums.terms.information + torch.diag_embed(self.penalty.curvature[series]),
        )

    def minimize(
        self,
        starts: Tensor,
        search: Search,
        *,
        weights: Tensor | None = None,
        series: Tensor | None = None,
        evaluate: Evaluate | None = None,
        shared: Tensor | None = None,
        bold: bool = False,
    ) -> Fit:
        """From starts `(series, count, p)`, with row weights `(series, count, T)`; flat lanes.

        `series` says which series the starts are for, if not for all. Near a minimum, `bold` lifts
        the limits on a step, but for a logarithm, which could leap to overflow.
        """
        series = torch.arange(len(starts), device=starts.device) if series is None else series
        series, evaluate = series.repeat_interleave(starts.shape[1]), evaluate or self.evaluate
        weight = None if weights is None else weights.flatten(0, 1)
        scale, bounds = (
            self.penalty.scale[series],
            (self.penalty.low[series], self.penalty.high[series]),
        )
        limit = torch.where(self.layout.log_variances(scale), _VARIANCE_STEP, scale)
        if bold:
            limit = torch.where(self.layout.transformed(scale), _LEAP, scale + torch.inf)
        return levenberg_marquardt(
            lambda psi, lanes: evaluate(
                psi, series[lanes], None if weight is None else weight[lanes]
            ),
            starts.flatten(0, 1).clamp(*bounds),
            search,
            limit=limit,
            bounds=bounds,
            shared=shared,
            watch=lambda trials: progress(iter(trials), "search steps"),
        )

    def unbounded(self, fit: Fit, scale: Tensor) -> Tensor:
        """The constrained parameters that have run to where they have no effect."""
        constrained = self.layout.marks(scale, lambda b: not b.real and b.kind != "noise")
        return without_effect(fit.information, scale) & constrained

    def information(self, fit: Fit, parameters: Tensor) -> Tensor:
        """The information for the intervals of a fit with equally many lanes for each series."""
        series = torch.arange(len(self.penalty.scale), device=parameters.device)
        series = series.repeat_interleave(len(fit.cost) // len(series))
        scale = self.penalty.scale[series]
        return observed_where_loose(
            lambda psi, lanes: self.evaluate(psi, series[lanes]).gradient,
            fit._replace(information=set_apart(fit.information, self.unbounded(fit, scale))),
            scale,
            parameters,
        )

    def unpenalized(self) -> "Objective":
        return replace(self, penalty=self.penalty.removed())
