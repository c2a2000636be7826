"""Prior times likelihood, posed once and then called on many draws of each series.

Only values are computed. Each draw is a lane, and all the lanes of a series read one copy of its
data.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._driver.keep import widening
from ..._driver.problem import Problem
from ..._filters.base import Filter
from ..._fitting.derivatives import At, DifferentiatedFilter
from ..._integrate.loop import PATIENCE, Carry, first_carry
from ..._integrate.switching import Effort
from ..._model.layout import Auxiliary
from ..._model.system import Parameters
from ..._ops.batches import select
from ..._ops.nested import Tensors, map_tensors
from ..._results.record import AT_ONCE
from .prior import Prior, Spread

CAPPED = (
    "In {} series the posterior reaches values at which the equations need over ten times the "
    "substeps of its mode, and those were cut off. Give a prior that rules them out, or fix the "
    "step with max_step=."
)


class _Decoded(NamedTuple):
    values: Tensors
    log_priors: Tensor
    carry: Carry | None = None


class Scores(NamedTuple):
    """With the axes `(series, count)` in front."""

    log_priors: Tensor
    """Of each unknown."""
    log_likelihood: Tensor
    tries: Tensor
    """The most substeps that the integrator took in one gap."""


@dataclass(frozen=True)
class Posed:
    problem: Problem
    filter: Filter
    rows: Row
    prior: Prior
    spread: Spread
    effort: Effort
    """A wild draw gets no more substeps than this allows, and is then taken as impossible."""

    def _decoded(self, given: tuple[Parameters, Tensor, Spread]) -> _Decoded:
        known, psi, spread = given
        prior = self.prior
        values = prior.system.decode(prior.layout, psi)
        found = _Decoded(values, prior.log_probs(psi, known.given(values), spread))
        if Auxiliary.OFFSET not in values:
            return found
        model = DifferentiatedFilter(self.filter._step(prior.system), prior.layout)
        return found._replace(carry=first_carry(prior.system, model.first(At(known, psi))))

    def _block(self, psi: Tensor, series: Tensor, keys: Tensor) -> Scores:
        problem = self.problem
        count = psi.shape[1]
        lanes = len(series) * count
        known, rows, spread, effort = select(
            (problem.p, self.rows, self.spread, self.effort), series
        )
        dtype = problem.settings.dtype
        given = (known, psi.flatten(0, 1).to(dtype), map_tensors(lambda v: v.to(dtype), spread))
        key = ("prior", self.prior, self.filter._step(problem.system))
        values, log_priors, carry = problem.apply(key, self._decoded, given, lanes)
        if self.filter._has_step:
            stiff = map_tensors(
                lambda v: v.expand(len(series)).repeat_interleave(count), effort.stiff
            )
            step = self.filter._step(problem.system)
            effort = effort._replace(stiff=stiff, final=self._never_switches)
            carry = problem.scan(step, carry, rows, known.given(values), lanes, effort).carry
            total = carry.log_likelihood
            fault = carry.fault
            tries = carry.most_tries
        else:
            grid = problem.grid._replace(own=self._own)
            own = replace(problem, p=known, rows=rows, grid=grid, scoring=True)
            places = torch.arange(lanes, device=series.device) // count
            wide = own.lanes(places, keys.flatten())
            if effort.budget is not None and effort.stiff is None:
                wide.budget = effort.budget.double().expand(len(series)).repeat_interleave(count)
            found = self.filter._solve(wide.fixing(values), frozenset())
            total = found.log_likelihood
            fault = found.fault
            tries = torch.zeros_like(total)
            if wide.budget is not None and found.cut_off is not None:
                tries = wide.budget * found.cut_off
        scores = Scores(log_priors, total.where(~fault.happened, -torch.inf), tries)
        return map_tensors(lambda v: v.double().unflatten(0, (-1, count)), scores)

    def capped(self, scores: Scores) -> Tensor:
        """Whether over one in a hundred of each series' draws was near the cap on its substeps."""
        if self.effort.budget is None:
            return torch.zeros_like(scores.tries[:, 0], dtype=torch.bool)
        return (scores.tries > 0.8 * self.effort.budget[:, None]).double().mean(1) > 0.01

    @functools.cached_property
    def _never_switches(self) -> bool:
        """Whether every draw is cut off before the stiff solver would be asked."""
        budget = self.effort.budget
        return budget is not None and bool(budget.max() < PATIENCE - 1)

    @property
    def _own(self) -> Tensor | None:
        """Which rows are the data's, if that is known: it lets particles skip the others."""
        return self.problem.grid.own if self.rows.length == self.problem.rows.length else None

    def __call__(self, psi: Tensor, series: Tensor, keys: Tensor) -> Scores:
        """At coordinates `(series, count, p)`. Each has a random key, for a sampled filter."""
        system = self.problem.system
        each = max(self.filter._samples, system.n + 8) * (system.n + len(system.observed))
        lanes = max(AT_ONCE * widening(psi.device) // each, 1)
        # A sampled filter takes rows for each draw, unless all its draws are of one series.
        rows = 1 if self.filter._samples else max(lanes // psi.shape[1], 1)
        blocks = []
        for part, which, streams in zip(*(v.split(rows) for v in (psi, series, keys)), strict=True):
            pieces = zip(part.split(lanes, 1), streams.split(lanes, 1), strict=True)
            found = [self._block(points, which, own) for points, own in pieces]
            blocks.append(map_tensors(lambda *v: torch.cat(v, 1), *found))
        return map_tensors(lambda *v: torch.cat(v), *blocks)
