"""The particle filter's rows in the engine, which moves, weighs and branches in one native loop.

What that loop stores is then summarised for many rows at once, by the code that does it for one.
"""

from functools import cached_property
from typing import Any

import torch

from .._engine import Resampled, Schedule, Swept, Weighing
from .._integrate.loop import Budgeted
from .._integrate.sampled import Member
from .._ops.nested import Tensors, map_tensors
from .._status import Status
from .gaussian import PRIORS
from .mover import Ensemble
from .particles import Branching
from .summaries import describe

_STORED = 2**17
"""Particles that are stored for their summaries at once. More would leave the processor's cache."""
_UNSTORED = frozenset(["step_log_likelihood", "ess", "outliers"])
"""The history that needs no particles."""


class Sweeping(Branching):
    """It gives the numbers of `Branching`, whose rows it falls back on."""

    steering: Tensors = {}
    """Values of the unknowns that change from row to row, `(series, T, ...)`."""

    def step(self, before: Ensemble, row: int, values: Tensors) -> tuple[Ensemble, Tensors]:
        return super().step(before, row, values | {k: v[:, row] for k, v in self.steering.items()})

    @cached_property
    def _plain(self) -> bool:
        """Whether the engine has all the options that were chosen."""
        method = self.method
        special = method.gate is not None or method.jitter or any(self.angles)
        special = special or method.branching != "coupled" or "smoother" in self.keep
        return not special and method.dtype is torch.float64 and self.even.is_cpu

    @cached_property
    def _engine(self) -> Resampled:
        return Resampled(self.mover.stepper)

    @cached_property
    def _timed(self) -> Tensors:
        return {k: v.transpose(0, 1).contiguous() for k, v in self.steering.items()}

    @cached_property
    def _parameters(self) -> Any:
        p = self.mover.p.given({k: v[0] for k, v in self._timed.items()})
        return Budgeted(p, self.problem.budget) if self.problem.system.stepped else p

    def _given(self, members: Member) -> Any:
        return self.mover.blank._replace(belief=members) if self.problem.system.stepped else members

    def _places(self) -> list[tuple[int, int]]:
        places = self.mover.stepper.places(self._parameters)
        assert places is not None
        strides = {v.data_ptr(): 8 * v.stride(0) for v in self._timed.values()}
        return [(at, strides.get(at, stride)) for at, stride in places]

    def rows(self, belief: Ensemble, first: int, end: int) -> tuple[Ensemble, Tensors]:
        if not self._plain or self.problem.differentiated and torch.is_grad_enabled():
            return super().rows(belief, first, end)
        if not self.mover.stepper.compiled(self._given(belief.members), first, self._parameters):
            return super().rows(belief, first, end)
        blocks = []
        while first < end:
            last = self._reach(first, end)
            if first < self.reached:  # torch has taken the particles across these rows already
                last = min(self.reached, end)
            found = None if first < self.reached else self._swept(belief, first, last)
            belief, block = found or super().rows(belief, first, last)
            blocks.append(block)
            first = last
        return belief, {name: torch.cat([v[name] for v in blocks], 1) for name in blocks[0]}

    def _reach(self, first: int, end: int) -> int:
        """The end of the rows that can be stored together."""
        if self.keep <= _UNSTORED:
            return end
        weighed = [row for row in range(first, end) if row not in self.unread]
        most = max(_STORED // self.even.numel(), 1)
        return weighed[most] if len(weighed) > most else end

    def _swept(self, before: Ensemble, first: int, end: int) -> tuple[Ensemble, Tensors] | None:
        """None if a particle needs the stiff solver."""
        assert before.log_weights is not None
        mover = self.mover
        engine = self._engine
        state, logs = (
            v.detach().clone(memory_format=torch.contiguous_format)
            for v in (before.members.state, before.log_weights)
        )
        moved = engine.carry
        flags = None
        if self.problem.system.stepped:
            flags = moved.fault.status
            moved = moved.belief
        offsets = self.offsets.between(first, end)[..., 0].T
        if not self.whole:
            offsets = offsets.masked_fill(mover.readings[first:end].isnan().all(2), -1.0)
        weighed = [row == first or row not in self.unread for row in range(first, end)]
        least = torch.inf if self.method.threshold >= 1 else self.least_ess
        kept = {}
        if not self.keep <= _UNSTORED:
            kept = {"moved": moved.state, "weights": engine.weights}
            kept |= {k: v for k, v in engine.outputs.items() if k != "log_prob"}
            kept |= {"prior": engine.prior} if self.predicts or self.keep & PRIORS else {}
        with mover.interruptible:
            swept = engine(
                self._given(Member(state)),
                self._places(),
                Weighing(state, logs, moved.state, engine.outputs["log_prob"], flags),
                Schedule(first, offsets, weighed, least, self.lenient),
                kept,
            )
        if flags is not None:
            if mover.switches and (swept.flag >= Status.STIFF).any():
                return None
            mover.cause = torch.maximum(mover.cause, swept.flag.amax(0))
        self._watch(swept.lost.T, swept.ess.T, first)
        after = Ensemble(Member(state), before.surprises, logs)
        return after, map_tensors(lambda v: v.transpose(0, 1), self._history(swept, first, weighed))

    def _history(self, swept: Swept, first: int, weighed: list[bool]) -> Tensors:
        """`(rows, series, ...)`. That of a row which was not weighed will be dropped."""
        record = {"step_log_likelihood": swept.density}
        record |= {"ess": swept.ess} if "ess" in self.keep else {}
        if not swept.stored:
            return record
        rows, series = swept.density.shape
        marks = torch.tensor(weighed, device="cpu")
        stored = {k: v.flatten(0, 1) for k, v in swept.stored.items()}
        found = describe(self.problem, self.keep, stored["moved"], stored["weights"])
        if "prior" in stored:
            found |= self._prior(stored, stored["prior"])
        if self.predicts:
            y = self.mover.readings[first : first + rows][marks].expand(-1, series, -1)
            found |= self._predict(stored, stored["prior"].softmax(1), y.flatten(0, 1))[0]
        found = {k: v.unflatten(0, (-1, series)) for k, v in found.items()}
        if not all(weighed):
            found = {k: v[marks.cumsum(0) - 1] for k, v in found.items()}
        return found | record
