"""The one time loop: cross each gap, in substeps if need be, and then take in the observation."""

import functools
from collections.abc import Hashable
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._data.rows import Row
from .._engine import Loop, Recurrence
from .._model.system import System
from .._ops.batches import choose_each
from .._ops.nested import Tensors, map_tensors, tensors_in
from .._status import Status
from .advance import Span
from .error import Probe, step_error
from .events import event, restart

B = TypeVar("B")
P = TypeVar("P")
P_in = TypeVar("P_in", contravariant=True)

PATIENCE = 1000
"""A solver gets this many tries in one gap before another is asked, or the gap is judged."""
_MOST_TRIES = 100_000
"""A gap that would take more, at the pace so far, is given up."""
_NUMBERS_EACH = 2**20
"""Step numbers that are set aside for each row. They are more than its tries."""
_GROWTH = ((1e3, 0.4), (30.0, 0.6), (1.0, 1.0), (0.2, 1.3), (5e-3, 2.5), (1e-4, 5.0))
"""For an error below each multiple of the tolerance, the factor on the next step. The ladder
follows the usual fifth root, but gives every engine the very same steps."""
_RETREAT = 0.2
"""That factor for any larger error."""
_SHORTEST = 1e-9
"""No step is short enough for a jump in the drift, so this share of a gap is always taken."""
_SLIVER = 1e-6
"""Less than this share of a step, left by round-off, gets no step of its own."""
_STEPS_TO_PROJECT = 4
"""The fewest in a gap of a noisy model with `project`, whose effect no error estimate sees."""


class Update(NamedTuple, Generic[B]):
    """What a filter makes of a row."""

    belief: B
    outputs: Tensors
    """The row's history, by name."""
    density: Tensor
    """The log density of the reading, given those before it."""
    status: Tensor


class FilterStep(Hashable, Protocol[B, P_in]):
    """A filter for one series, on beliefs `B`. Equal steps must compute the same thing."""

    @property
    def system(self) -> System:
        """What is filtered."""

    def start(self, p: P_in) -> B:
        """The first belief."""

    def predict(self, belief: B, span: Span, p: P_in) -> B:
        """The belief after one step of time."""

    def probe(self, belief: B, p: P_in) -> Probe:
        """Where to test the integrator."""

    def update(self, belief: B, row: Row, p: P_in) -> Update[B]:
        """Take in a reading."""


class Fault(NamedTuple):
    """The first breakdown of a series."""

    status: Tensor
    """`Status.OK` while there has been none."""
    row: Tensor
    time: Tensor

    @property
    def happened(self) -> Tensor:
        return self.status > Status.OK

    def note(self, status: Tensor, row: Row, time: Tensor) -> "Fault":
        new = Fault(status.to(time.dtype), row.number, time.detach())
        return choose_each((status != Status.OK) & ~self.happened, new, self)

    def only(self, which: Tensor) -> "Fault":
        return self._replace(status=self.status * which)


class Clock(NamedTuple):
    """The integrator's progress through a gap."""

    crossed: Tensor
    step: Tensor
    tries: Tensor
    most_tries: Tensor
    """In any gap so far."""


class Carry(NamedTuple, Generic[B]):
    """What passes from one row to the next."""

    belief: B
    log_likelihood: Tensor
    fault: Fault
    clock: Clock | None = None

    def resumed(self) -> "Carry[B]":
        """To continue a stream, whose runs each count their own rows."""
        return self._replace(log_likelihood=torch.zeros_like(self.log_likelihood))

    @property
    def most_tries(self) -> Tensor:
        return self.clock.most_tries if self.clock else torch.zeros_like(self.log_likelihood)


class Budgeted(NamedTuple, Generic[P]):
    """A step's parameters, and the most tries that a gap may take."""

    own: P
    budget: Tensor | None = None


def first_carry(system: System, belief: B, lead: tuple[int, ...] = ()) -> Carry[B]:
    zero = tensors_in(belief)[0].new_zeros(lead, dtype=torch.float64)
    clock = Clock(zero, zero + torch.inf, zero, zero) if system.stepped else None
    return Carry(belief, zero, Fault(zero, zero, zero), clock)


def _pending(carry: Carry[B], row: Row, p: Budgeted[P]) -> Tensor:
    assert carry.clock is not None
    return (carry.clock.crossed < row.time - row.since) & ~carry.fault.happened


def _substep(step: FilterStep[B, P], carry: Carry[B], row: Row, p: Budgeted[P]) -> Carry[B]:
    """One try. If its error is too large, it is taken with a length of zero."""
    assert carry.clock is not None
    system, fault, gap = step.system, carry.fault, row.time - row.since
    crossed, length, tries, most = map_tensors(Tensor.detach, carry.clock)
    fixed = system.solver.max_step
    longest = length if fixed is None else length.clamp(max=fixed)
    if system.noisy and "project" in system.trace and fixed is None:
        longest = torch.minimum(longest, gap / _STEPS_TO_PROJECT)
    left = gap - crossed
    count = torch.where(left > 0, left / longest * (1 - _SLIVER), 1.0).ceil().clamp(min=1)
    span = Span(row.since + crossed, left / count, row.drive, row.number * _NUMBERS_EACH + tries)
    reached = torch.where(count == 1, gap, crossed + span.h)
    if fixed is None:
        probe = step.probe(map_tensors(Tensor.detach, carry.belief), p.own)
        error = step_error(system, probe, span, gap).detach()
        factor = torch.full_like(length, _RETREAT)
        for level, growth in _GROWTH:
            factor = torch.where(error <= level, growth, factor)
        length = torch.where(factor > 1, torch.maximum(length, factor * span.h), factor * span.h)
        length = length.clamp(min=_SHORTEST / 2 * gap)
        shortest = span.h <= _SHORTEST * gap
        hopeless = tries > PATIENCE
        hopeless = hopeless if system.switches else hopeless & (tries * gap > _MOST_TRIES * crossed)
        hopeless = hopeless if p.budget is None else hopeless | (tries > p.budget)
        status = torch.where(hopeless, Status.STIFF, Status.OK)
        status = torch.where(shortest & ~(error < torch.inf), Status.DIVERGED, status)
        fault, taken = fault.note(status, row, span.t), (error <= 1) | shortest
        span = span._replace(h=torch.where(taken, span.h, 0.0))
        reached = torch.where(taken, reached, crossed)
    clock = Clock(reached, length, tries + 1, torch.maximum(most, tries + 1))
    return Carry(step.predict(carry.belief, span, p.own), carry.log_likelihood, fault, clock)


def whole_gap(row: Row) -> Span:
    return Span(row.since, row.time - row.since, row.drive, row.number * _NUMBERS_EACH)


def arrive(step: FilterStep[B, P], belief: B, row: Row, p: P) -> B:
    """Restart the accumulators, cross the gap unless substeps have done so, and apply an event."""
    system, span = step.system, whole_gap(row)
    if row.restarts is not None:
        belief = step.predict(belief, span._replace(jump=restart(row)), p)
    if not system.stepped:
        belief = choose_each(row.moves > 0, step.predict(belief, span, p), belief)
    if row.happens is not None:
        belief = step.predict(belief, span._replace(jump=event(system, row)), p)
    return belief


def take_row(step: FilterStep[B, P], belief: B, row: Row, p: P) -> Update[B]:
    return step.update(arrive(step, belief, row, p), row, p)


@functools.lru_cache(maxsize=128)
def recurrence(
    step: FilterStep[B, P], passes: int | None = None
) -> Recurrence[Carry[B], Row, Budgeted[P]]:
    """The engine's form of a filter."""

    def take(carry: Carry[B], row: Row, p: Budgeted[P]) -> tuple[Carry[B], Tensors]:
        belief, outputs, density, status = take_row(step, carry.belief, row, p.own)
        zero, clock = torch.zeros_like(row.time), map_tensors(Tensor.detach, carry.clock)
        clock = clock and clock._replace(crossed=zero, tries=zero)
        fault = carry.fault.note(status, row, row.time)
        return Carry(belief, carry.log_likelihood + density, fault, clock), outputs

    whole = Recurrence(take, lambda p: first_carry(step.system, step.start(p.own)), key=step)
    if not step.system.stepped:
        return whole
    return whole._replace(loop=Loop(_pending, lambda *args: _substep(step, *args), passes))
