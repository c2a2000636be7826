"""The loop over rows that the ensemble and particle filters share."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from .._arguments import check_count
from .._driver.outcome import Outcome, no_fault
from .._driver.problem import Problem
from .._integrate.loop import Fault
from .._integrate.sampled import Member, Stream
from .._model.values import Needs
from .._ops.batches import choose_each, gather_steps
from .._ops.nested import Tensors, tensors_in
from .._ops.random import fold, normal
from .._progress import progress
from .._results.record import Record
from .._status import Status
from .base import Filter
from .dual import DualSampled, Pair
from .mover import BLOCK, Assimilation, B, Ensemble

_HELD = 20_000
"""Readings whose records are held at once. More, among large temporaries, fragment the heap."""


class SampledCarry(NamedTuple, Generic[B]):
    belief: B
    keys: Tensor
    """Each series' random stream."""
    fault: Fault


def assimilate(
    problem: Problem, run: Assimilation[B], keep: frozenset[str], cause: Status
) -> Outcome:
    """Nothing here waits for the device. `cause` is that of a likelihood that is not finite."""
    rows, carry = problem.rows, problem.carried(SampledCarry)
    belief = run.start() if carry is None else carry.belief
    total, alive = rows.time.new_zeros(problem.count), rows.time.new_zeros(problem.count)
    history: Tensors = {}
    length = max(min(BLOCK, _HELD // (problem.count * len(problem.system.observed))), 2)
    for first in progress(range(0, rows.length, length), "blocks of rows"):
        belief, block = run.rows(belief, first, min(first + length, rows.length))
        running = total[:, None] + block["step_log_likelihood"].cumsum(1, dtype=total.dtype)
        total, alive = running[:, -1], alive + running.isfinite().sum(1)
        for name, v in block.items():
            if name != "step_log_likelihood" or name in keep:
                if not first:
                    history[name] = v.new_empty(len(v), rows.length, *v.shape[2:])
                history[name][:, first : first + length] = v
    states = tensors_in(belief)[0]  # every belief begins with them
    broken = (alive < rows.length) | ~states.isfinite().all(2).any(1)
    last = alive.long().clamp(max=rows.length - 1)[:, None]
    status = torch.where(run.mover.cause > Status.OK, run.mover.cause, cause) * broken
    fault = Fault(status, *(gather_steps(v, last)[:, 0] for v in (rows.number, rows.time)))
    fault = fault if carry is None else choose_each(carry.fault.happened, carry.fault, fault)
    after, total = SampledCarry(belief, run.mover.keys, fault), total.to(problem.settings.dtype)
    cut_off = run.mover.cause == Status.STIFF
    outcome = Outcome(history, after, total, fault, run.mover.engine, cut_off=cut_off)
    run.finish(belief, outcome)
    return outcome


@dataclass(eq=False, repr=False)
class SampledFilter(Filter):
    """A filter whose belief is a set of samples. A subclass gives its `_assimilation`."""

    _: KW_ONLY
    seed: int | None = None
    """Fixes the random numbers, and leaves torch's global generator alone."""

    _arrangements = frozenset(["Joint", "Dual"])
    _needs = Needs(draws=True)
    _cause = Status.DIVERGED

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is not None:
            check_count("seed", self.seed, 0)

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> Assimilation:
        raise NotImplementedError

    def _keys(self, problem: Problem) -> Tensor:
        carry = problem.carried(SampledCarry)
        return problem.random_keys(self.seed) if carry is None else carry.keys

    def _starting(self, problem: Problem, states: Tensor) -> SampledCarry[Ensemble]:
        """A carry that holds these samples, `(series, count, size)`."""
        keys = self._keys(problem)
        first = self._assimilation(problem, frozenset(), keys).start()
        return SampledCarry(first._replace(members=Member(states)), keys, no_fault(problem))

    def _adopt(self, problem: Problem, mean: Tensor, factor: Tensor) -> SampledCarry[Ensemble]:
        n = problem.system.n
        white = normal(fold(self._keys(problem), Stream.START), self._samples * n)
        spread = white.unflatten(1, (-1, n)).to(mean.dtype) @ factor.mT
        return self._starting(problem, mean[:, None] + spread)

    def _carry_kind(self, problem: Problem) -> Any:
        return SampledCarry[Pair[Ensemble]] if problem.dual else SampledCarry[Ensemble]

    def _sample_paths(self, problem: Problem, count: int, seed: int | None) -> Tensor:
        """Of the whole state, `(series, count, T, size)`."""
        raise NotImplementedError

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        paths = self._sample_paths(problem, count, seed)
        return result._posterior.beside(paths, seed) if problem.dual else paths

    @torch.no_grad()
    def _noise_free(self, problem: Problem, result: Record) -> tuple[Filter, Problem]:
        first = self._paths(problem, result, self._samples, self.seed or 0)[:, :, 0]
        problem = replace(problem, system=replace(problem.system, noisy_states=False), dual=False)
        return self, replace(problem, carry=self._starting(problem, first))

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        if problem.system.switches and problem.budget is None and not problem.rows.time.is_cpu:
            # To ask on each row whether the stiff solver is needed would be to wait on each row.
            hopeful = replace(problem, budget=problem.rows.time.new_full((1,), torch.inf))
            outcome = self._solve(hopeful, keep)
            if outcome.cut_off is None or not outcome.cut_off.any():
                return outcome
        make, keys = self._assimilation, self._keys(problem)
        run = DualSampled(make, problem, keep, keys) if problem.dual else make(problem, keep, keys)
        return assimilate(problem, run, keep, self._cause)
