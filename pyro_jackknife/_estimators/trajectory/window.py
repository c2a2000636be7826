"""The ensemble of trajectory fits, on a window of rows.

Each mode of each series is a lane with its own members. A member's coordinates are the state at
the start of the window, and then the parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._driver.problem import Problem
from ..._fitting.derivatives import noise_free
from ..._fitting.objective import Objective
from ..._fitting.penalty import quadratic
from ..._fitting.search import descend
from ..._fitting.subsets import jackknife_cov, sampled
from ..._fitting.summing import Summing
from ..._integrate.switching import Effort
from ..._model.layout import Auxiliary, Block, ParameterLayout
from ..._ops.batches import choose_each, select
from ..._ops.gaussian import wrap
from ..._ops.least_squares import Search
from ..._ops.nested import map_tensors
from ..._ops.random import fold, series_keys

_MEMBERS = Search(tolerance=1e-3, trials=5)
"""Members differ by about a standard error, and each is found within a thirtieth of that. They
start next to their minima, except at the burn-in, which gets six times the trials."""


class Options(Protocol):
    members: int
    kept: int
    scaling: str
    process: str
    seed: int


class Statistics(NamedTuple):
    """Of the ensemble."""

    members: Tensor
    center: Tensor
    cov: Tensor
    rows: Tensor
    """The observed rows behind it."""
    bias: Tensor
    """The mean of the residuals that the members left out."""
    square: Tensor
    """Their mean square."""
    spread: Tensor
    """The part of that which is the members' own error."""


class Lanes(NamedTuple):
    statistics: Statistics
    first: Tensor
    """The burn-in's fit of all the unknowns, which still gives those that members lack."""
    first_cov: Tensor
    fitted: Tensor
    scale: Tensor
    log_weight: Tensor
    """Of the lane's mode."""
    seen: Tensor
    """The rows so far."""
    slid: Tensor
    """Those that have left the window."""
    agreed: Tensor
    """The rows in a row on which the Kalman update and the jackknife have agreed."""
    process_cov: Tensor
    """Of the augmented state, (38)."""


class Path(NamedTuple):
    """A trajectory over the window, with its sensitivities to the coordinates."""

    mean: Tensor
    state_sensitivity: Tensor
    predicted: Tensor
    sensitivity: Tensor
    spread: Tensor
    """A factor of the readings' noise."""
    engine: str

    def augmented(self, psi: Tensor, row: int) -> tuple[Tensor, Tensor]:
        """The augmented state (37) at a row, and its Jacobian in the coordinates."""
        n = self.mean.shape[2]
        jacobian = torch.diag_embed(torch.ones_like(psi))
        jacobian[:, :n] = self.state_sensitivity[:, row].mT
        return torch.cat([self.mean[:, row], psi[:, n:]], 1), jacobian


def paths(objective: Objective, *points: Tensor) -> list[Path]:
    """From each of some coordinates `(lanes, p)`."""
    lanes = objective.everyone.repeat(len(points))
    names = Path._fields[:-1]
    _, outputs, engine, _ = objective.history(torch.cat(points), lanes, *names)
    parts = zip(*(outputs[name].chunk(len(points)) for name in names), strict=True)
    return [Path._make([*part, engine]) for part in parts]


def _members_history(objective: Objective, members: Tensor, name: str) -> Tensor:
    """`(lanes, members, T, ...)`."""
    lanes = objective.everyone.repeat_interleave(members.shape[1])
    found = objective.history(members.flatten(0, 1), lanes, name).outputs[name]
    return found.unflatten(0, members.shape[:2])


@dataclass(frozen=True)
class Ensemble:
    """Each function takes the lanes, and gives the next ones."""

    options: Options
    problem: Problem

    @property
    def printed(self) -> bool:
        return self.options.scaling == "printed"

    @cached_property
    def unknowns(self) -> ParameterLayout:
        return self.problem.estimands.layout

    @cached_property
    def layout(self) -> ParameterLayout:
        """Of a member."""
        moving = [b for b in self.unknowns if b.name != "initial_mean" and b.kind != "noise"]
        return ParameterLayout([Block(Auxiliary.STATE, (self.problem.system.n,)), *moving])

    @cached_property
    def places(self) -> list[int]:
        """Of a member's parameters, among all the unknowns."""
        return self.unknowns.places(block.name for block in self.layout[1:])

    def for_lanes(self, rows: Row, count: int) -> tuple[Tensor, Row]:
        """The series that each of so many lanes belongs to, and its rows."""
        series = self.problem.everyone.repeat_interleave(count // self.problem.count)
        return series, select(rows, series)._replace(y=rows.y[series])

    def objective(self, lanes: Lanes, rows: Row) -> Objective:
        """Least squares, weighted by the first fit's noise, and weakly held to the estimate."""
        problem = self.problem
        series, rows = self.for_lanes(rows, len(lanes.first))
        first = self.unknowns.decode(lanes.first)
        fixed = {name: v for name, v in first.items() if name not in self.layout.slices}
        summing = Summing(noise_free(problem.system, self.layout))
        known = select(problem.p, series).given(fixed)
        penalty = quadratic(lanes.statistics.center, lanes.scale)
        return Objective(problem, summing, rows, known, penalty, Effort(budget=penalty.high[:, 0]))

    def resampled(self, lanes: Lanes, objective: Objective, newest: bool) -> Lanes:
        """Refit the members on new subsets, and take the statistics of what they left out.

        With `newest`, each subset has the last row, and the statistics are blended with the old.
        """
        options = self.options
        old = lanes.statistics
        y = objective.rows.y
        seen = ~y.isnan().all(2)
        rows = seen.sum(1)
        kept = (rows - 1).clamp(min=1, max=options.kept)
        keys = fold(series_keys(options.seed, options.members, 0, y.device), lanes.seen[:1])
        subsets = sampled(seen[:, :-1] if newest else seen, kept - int(newest), keys)
        subsets = torch.cat([subsets, torch.ones_like(subsets[..., :1])], 2) if newest else subsets
        rule = _MEMBERS if newest else _MEMBERS._replace(trials=6 * _MEMBERS.trials)
        fit = descend(objective.density, old.members, rule, weights=subsets.to(y.dtype))
        usable = fit.cost.isfinite()
        members = torch.where(usable[..., None], fit.theta, old.center[:, None])
        predicted = _members_history(objective, members, "predicted")
        held = (~subsets & usable[..., None])[..., None] & ~y.isnan()[:, None]
        count = held.sum((1, 2)).clamp(min=1)
        residuals = wrap(y[:, None] - predicted, self.problem.system.output_angles).where(held, 0.0)
        away = predicted - predicted.mean(1, keepdim=True)
        ratio = (kept / (rows - kept).clamp(min=1)).to(y.dtype)
        square = residuals.square().sum((1, 2)) / count
        if self.printed:  # the factor d / r, and 1 / m^2 in (31); (34) is taken at the newest row
            square = square / (ratio[:, None] * options.members)
            spread = ratio[:, None] * away[:, :, -1].square().mean(1)
        else:  # a member errs by the whole fit's error and by its own distance from that fit
            spread = (1 + ratio[:, None]) * away.where(held, 0.0).square().sum((1, 2)) / count
        cov = jackknife_cov(members, ratio, usable)
        bias = residuals.sum((1, 2)) / count
        new = Statistics(members, members.mean(1), cov, rows, bias, square, spread)
        if newest:
            new = choose_each(
                seen[:, -1] & usable.any(1), self._blend(lanes, new, kept, usable), old
            )
        return lanes._replace(statistics=new)

    def _blend(self, lanes: Lanes, new: Statistics, kept: Tensor, usable: Tensor) -> Statistics:
        """(24), (25), (32), (33). Old and new form a mixture, so the weights are not squared."""
        old = lanes.statistics
        a = (kept / (lanes.seen if self.printed else new.rows)).to(new.center)[:, None]
        power = 2 if self.printed else 1
        center = a * new.center + (1 - a) * old.center
        cov = new.cov
        if self.printed:
            cov = jackknife_cov(new.members, (kept / (new.rows - kept + 1)).to(cov), usable, center)
        return new._replace(
            center=center,
            cov=a[..., None] ** power * cov + (1 - a[..., None]) ** power * old.cov,
            bias=a * new.bias + (1 - a) * old.bias,
            square=a**power * new.square + (1 - a) ** power * old.square,
            spread=a**power * new.spread + (1 - a) ** power * old.spread,
        )

    def slid(self, lanes: Lanes, oldest: Row) -> Lanes:
        """Drop the oldest row: every trajectory now starts from its state there."""
        old = lanes.statistics
        objective = self.objective(lanes, oldest)
        states = _members_history(objective, old.members, "mean")[:, :, 0]
        members = torch.cat([states, old.members[..., states.shape[2] :]], 2)
        center, jacobian = paths(objective, old.center)[0].augmented(old.center, 0)
        new = old._replace(members=members, center=center, cov=jacobian @ old.cov @ jacobian.mT)
        return lanes._replace(statistics=new, slid=lanes.slid + 1)

    def likeliest(self, lanes: Lanes) -> tuple[Lanes, Tensor]:
        """Each series' lane of the greatest weight, and its place."""
        weights = lanes.log_weight.view(self.problem.count, -1)
        index = weights.argmax(1) + weights.shape[1] * self.problem.everyone
        return map_tensors(lambda v: v[index], lanes), index
