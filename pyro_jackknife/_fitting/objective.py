"""The prediction-error objective of a batch of series."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.problem import Problem
from .._engine import TINY_STEP, unroll_limit
from .._integrate.loop import B, Carry, Fault, FilterStep, P
from .._integrate.switching import Effort, Filtered
from .._model.layout import ParameterLayout
from .._model.system import Parameters
from .._ops.batches import for_each, select
from .._ops.least_squares import Minimum
from .._ops.nested import map_tensors, tensors_in
from .curvature import observed_where_loose, set_apart, without_effect
from .derivatives import At, Differentiated
from .diffuse import WIDE, Diffuse
from .linear import LinearSumming
from .penalty import Penalty
from .search import ROUGH, Density
from .summing import Penalized, Summing, Sums, Totals

_FILLS_VECTORS = 10
"""One series of so many states runs as quickly on arrays as unrolled, where a lane is idle."""


def for_fitting(problem: Problem, passes: int = ROUGH.trials) -> Problem:
    """The problem, marked with what a fit of so many passes over the rows is worth compiling.

    A fit builds several kernels, so only a large batch or a long series repays unrolling them.
    """
    rows = problem.count * problem.grid.times.shape[1]
    if problem.count == 1 and problem.system.n >= _FILLS_VECTORS:
        return replace(problem, unroll=TINY_STEP)
    return replace(problem, unroll=unroll_limit(rows * passes, TINY_STEP))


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
    """If it is not given, it is measured at the penalty's centre."""
    forgetting: Tensor | None = None
    weighted: bool = False
    """Whether some calls will weigh the rows. Then all do, so that one kernel serves them."""

    def __post_init__(self) -> None:
        system = self.summing.system
        if system.stepped and system.solver.max_step is None and self.effort.budget is None:
            center = self.penalty.center
            self.effort = Effort(torch.full_like(center[:, 0], torch.inf))
            run = self._sum(center, self.everyone)
            self.effort = map_tensors(lambda v: v.to(center.dtype), Effort.after(run))

    @property
    def layout(self) -> ParameterLayout:
        return self.summing.filter.layout

    @property
    def everyone(self) -> Tensor:
        return torch.arange(len(self.rows.y), device=self.rows.y.device)

    @property
    def readings(self) -> Tensor:
        """How many each series has."""
        return (~self.rows.y.isnan()).sum((1, 2))

    @property
    def density(self) -> Density:
        return Density(self.evaluate, self.layout, self.penalty)

    def unpenalized(self) -> "Objective":
        return replace(self, penalty=self.penalty.removed())

    def _scan(
        self, step: FilterStep[B, P], p: P, series: Tensor, weight: Tensor | None
    ) -> Filtered[B]:
        # Even a single series gives each lane its own readings, so that the kernel stays the same.
        y, effort = map_tensors(lambda v: v.index_select(0, series), (self.rows.y, self.effort))
        if weight is None and self.weighted and isinstance(step, Summing):
            weight = torch.ones_like(y[..., 0])
        rows = select(self.rows._replace(y=y[:1]), series)._replace(y=y, weight=weight)
        return scan_lanes(self.problem, step, (None, rows, p), len(series), effort)

    def _sum(self, psi: Tensor, series: Tensor, weight: Tensor | None = None) -> Filtered[Sums]:
        own = map_tensors(lambda v: v.index_select(0, series), (self.penalty, self.forgetting))
        p = Penalized(At(select(self.known, series), psi), *own)
        return self._scan(self.summing, p, series, weight)

    def history(self, psi: Tensor, series: Tensor, *keep: str) -> Filtered[Differentiated]:
        """The filter at coordinates `(lanes, p)`, each lane on the data of its `series`."""
        step = replace(self.summing.filter, keep=frozenset(keep))
        return self._scan(step, At(select(self.known, series), psi), series, None)

    def last_belief(self, psi: Tensor, series: Tensor) -> Differentiated:
        return self._sum(psi, series).carry.belief.filter

    @property
    def _is_linear(self) -> bool:
        """Whether `LinearSumming` gives the same sums. It needs a start that is not vague."""
        model = self.summing.filter
        system = model.system
        plain = self.forgetting is None and model.inner.gate is None
        plain &= system.kind == "transition" and self.rows.y.dtype is torch.float64
        return plain and model.linear_start is not None and "initial_cov" not in system.trace

    def _linear_sums(self, psi: Tensor, series: Tensor) -> tuple[Any, Fault]:
        step = LinearSumming(self.summing.filter, self.summing.priors)
        penalty = map_tensors(lambda v: v.index_select(0, series), self.penalty)
        p = Penalized(At(select(self.known, series), psi), penalty)
        sums, _, fault, _ = self._scan(step, p, series, None).carry
        if isinstance(self.summing, Diffuse):
            widths = WIDE * penalty.scale[:, self.summing.filter.linear_start]
            sums = sums._replace(terms=step.integrated(sums, widths))
        return sums, fault

    def evaluate(self, psi: Tensor, series: Tensor, weight: Tensor | None = None) -> Totals:
        """With the penalty. A lane that breaks down has an infinite cost."""
        if weight is None and self._is_linear:
            sums, fault = self._linear_sums(psi, series)
        else:
            sums, _, fault, _ = self._sum(psi, series, weight).carry
        cost, gradient = sums.penalty
        return Totals(
            torch.where(fault.happened, torch.inf, cost + sums.terms.cost).to(psi.dtype),
            sums.terms.gradient + gradient,
            sums.terms.information + torch.diag_embed(self.penalty.curvature[series]),
        )

    def information(self, fit: Minimum, parameters: Tensor) -> Tensor:
        """The information for the intervals of a fit with equally many lanes for each series."""
        series = self.everyone.repeat_interleave(len(fit.cost) // len(self.rows.y))
        scale = self.penalty.scale[series]
        constrained = self.layout.marks(scale, lambda b: not b.real and b.kind != "noise")
        unbounded = without_effect(fit.information, scale) & constrained
        return observed_where_loose(
            lambda psi, lanes: self.evaluate(psi, series[lanes]).gradient,
            fit._replace(information=set_apart(fit.information, unbounded)),
            scale,
            parameters,
        )
