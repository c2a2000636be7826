"""The parts of a sampled filter's row: the engine moves the samples, and torch weighs them."""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._engine import Recurrence, Stepper
from .._integrate.loop import Budgeted, Carry, FilterStep, P, first_carry, recurrence, take_row
from .._integrate.sampled import Member, Particle, Stream
from .._integrate.switching import gave_up
from .._ops.batches import choose
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold

B = TypeVar("B")
BLOCK = 256
"""Rows whose small tensors are handled together, which spreads the cost of a torch call."""
_DRAWN_AT_ONCE = 100_000
"""Random numbers. More would leave the processor's cache."""


class Ensemble(NamedTuple):
    """The belief of a sampled filter. Members have the axes `(series, count)` in front."""

    members: Member
    surprises: Tensor
    """Each output's readings in a row that lay beyond a gate."""
    log_weights: Tensor | None = None
    """Of particles. They sum to the population over its target."""


class Mover(Generic[P]):
    """Takes every member of every series across one row."""

    def __init__(
        self, problem: Problem, step: FilterStep[Member, P], count: int, keys: Tensor
    ) -> None:
        self.problem, self.step, self.keys, self.lead = problem, step, keys, (len(keys), count)
        lanes = fold(keys[:, None], torch.arange(count, device=keys.device)).flatten()
        self.p = problem.p._replace(key=lanes)
        self.blank = first_carry(step.system, Member(keys), (1, 1))

        def bare(member: Member, row: Row, p: P) -> tuple[Member, Tensors]:
            return take_row(step, member, row, p)[:2]

        steps: Recurrence = Recurrence(bare, key=(step, "bare"))
        if step.system.stepped:  # only substeps need the clock, which would slow a short step
            steps = recurrence(step, problem.substeps)
        self.stepper = Stepper(steps, problem.rows, self.lead, problem.settings.engine)
        self.interruptible = problem.interruptible(self.stepper.lanes)
        self.switches = step.system.switches and problem.budget is None
        self.readings = self.stepper.xs.y
        """`(T, 1 or series, m)`."""
        self.cause, self.engine = torch.zeros_like(keys), "native"

    def start(self, p: P) -> Member:
        members = self.problem.apply((self.step, "start"), self.step.start, p, self.stepper.lanes)
        return map_tensors(lambda v: v.unflatten(0, self.lead), members)

    def _switching(self, carry: Carry[Member], row: int, p: P) -> tuple[Carry[Member], Tensors]:
        carry, rows = map_tensors(lambda v: v.flatten(0, 1), carry), self.problem.rows
        run = self.problem.scan(self.step, carry, rows.during(row, row + 1), p, self.stepper.lanes)
        moved = run.carry, {k: v[:, 0] for k, v in run.outputs.items()}
        return map_tensors(lambda v: v.unflatten(0, self.lead), moved)

    def across(self, members: Member, first: int, end: int, p: P) -> Member:
        """The members after several rows at which nothing is recorded, from one scan."""
        carry = map_tensors(lambda v: v.flatten(0, 1), self.blank._replace(belief=members))
        step, rows = Particle(self.step.system), self.problem.rows.during(first, end)
        after = self.problem.scan(cast(FilterStep, step), carry, rows, p, self.stepper.lanes).carry
        state = choose(after.fault.happened, torch.nan, after.belief.state)
        return Member(state.unflatten(0, self.lead))

    def __call__(self, members: Member, row: int, p: P) -> tuple[Member, Tensors]:
        """The members at a row, and their outputs. A member that broke down turns NaN."""
        if not self.step.system.stepped:
            members, outputs, self.engine = self.stepper(members, row, p)
            return members, outputs
        before = self.blank._replace(belief=members)
        with self.interruptible:
            carry, outputs, self.engine = self.stepper(
                before, row, Budgeted(p, self.problem.budget)
            )
        if self.switches and gave_up(carry):
            carry, outputs = self._switching(before, row, p)
        members, lost = carry.belief, carry.fault.happened
        self.cause = torch.maximum(self.cause, carry.fault.status.amax(1))
        if "log_prob" in outputs:
            return members, outputs | {"log_prob": choose(lost, torch.nan, outputs["log_prob"])}
        return members._replace(state=choose(lost, torch.nan, members.state)), outputs


class Assimilation(Protocol[B]):
    """One run of a sampled filter."""

    mover: Mover

    def start(self) -> B:
        """The first belief."""

    def step(self, belief: B, row: int, values: Tensors, /) -> tuple[B, Tensors]:
        """The next belief, and the row's history. `values` overrides some of the unknowns."""

    def rows(self, belief: B, first: int, end: int, /) -> tuple[B, Tensors]:
        """The belief after some rows, and their history `(series, rows, ...)`."""
        records = []
        for row in range(first, end):
            belief, record = self.step(belief, row, {})
            records.append(record)
        return belief, {name: torch.stack([r[name] for r in records], 1) for name in records[0]}

    def finish(self, belief: B, outcome: Outcome, /) -> None:
        """Add estimates, details and cautions."""


class RandomRows:
    """Random tensors of some `size` for the analysis of each row, made many rows at a time."""

    def __init__(
        self, mover: Mover, purpose: int, size: int, make: Callable[[Tensor], Tensor]
    ) -> None:
        self.mover = mover
        self.purpose = purpose
        self.make = make
        self.numbers = mover.problem.rows.number
        self.length = max(1, min(BLOCK, _DRAWN_AT_ONCE // (size * len(mover.keys))))
        self.first = 0
        self.block = self.numbers[:, :0]

    @cached_property
    def keys(self) -> Tensor:
        return fold(fold(self.mover.keys, Stream.ANALYSIS), self.purpose)[:, None]

    def between(self, first: int, end: int) -> Tensor:
        """`(series, rows, ...)`."""
        if not (self.first <= first and end <= self.first + self.block.shape[1]):
            self.first = first
            last = max(end, first + self.length)
            self.block = self.make(fold(self.keys, self.numbers[:, first:last]))
        return self.block[:, first - self.first : end - self.first]

    def __getitem__(self, row: int) -> Tensor:
        return self.between(row, row + 1)[:, 0]
