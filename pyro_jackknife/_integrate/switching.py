"""The default solver: RK4, and the stiff one for the series that RK4 cannot carry."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._data.rows import Row
from .._engine import Scanned
from .._model.system import System
from .._ops.batches import any_of
from .._ops.nested import Tensors, map_tensors
from .._status import Status
from .loop import PATIENCE, B, Budgeted, Carry, FilterStep, P

T = TypeVar("T")
_ATTEMPTS = ((None, torch.inf), ("stiff", PATIENCE), ("rk4", torch.inf), ("stiff", torch.inf))
"""Many substeps mean stiffness, or only a long gap, where RK4 is the cheaper. So each solver first
gets a limited number of tries. The default one has that limit built in."""
_MORE_TRIES = 10
"""A fit may take this multiple of the substeps that its guess needs. On a series with no signal a
rate can run away, and each trial would be slower than the last."""
_LEAST_TRIES = 60
"""But it may always take so many, since a guess can be far too slow."""


class Effort(NamedTuple):
    """What an earlier run has shown of each lane's needs."""

    budget: Tensor | None = None
    """The most tries to allow in a gap."""
    stiff: Tensor | None = None
    """1 for a lane that the stiff solver carried, which spares it RK4's attempt."""
    final: bool = False
    """Whether the budget is too small for any lane to switch, so that none need be asked."""

    @classmethod
    def after(cls, run: "Filtered") -> "Effort":
        return cls((_MORE_TRIES * run.carry.most_tries).clamp(min=_LEAST_TRIES), run.stiff)


class Filtered(NamedTuple, Generic[B]):
    """A filter's pass over the rows."""

    carry: Carry[B]
    outputs: Tensors
    engine: str
    stiff: Tensor | None = None


def _with_solver(value: T, name: str | None) -> T:
    """A step in which every system has another solver."""
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return value
    if isinstance(value, System):
        return dataclasses.replace(value, solver=value.solver._replace(name=name))
    parts = {f.name: _with_solver(getattr(value, f.name), name) for f in dataclasses.fields(value)}
    return dataclasses.replace(value, **parts)


def gave_up(carry: Carry) -> bool:
    """Whether the solver left any lane for lack of substeps."""
    return any_of(carry.fault.status) and any_of(carry.fault.status == Status.STIFF)


def scan_switching(
    scan: Callable[[FilterStep[B, P], Carry[B] | None, Row, Budgeted[P], int], Scanned[Carry[B]]],
    step: FilterStep[B, P],
    given: tuple[Carry[B] | None, Row, P],
    lanes: int,
    effort: Effort,
) -> Filtered[B]:
    """Scan, and scan again from the same start those lanes for which a solver gives up."""
    carry, rows, p = given
    budget, known, final = effort
    first = None
    if not step.system.switches or known is None or not known.any():
        first = scan(step, carry, rows, Budgeted(p, budget), lanes)
        if final or not (step.system.switches and gave_up(first.carry)):
            return Filtered(*first)
    everyone = torch.arange(lanes, device=rows.time.device)

    def some(tree: T, index: Tensor) -> T:
        return map_tensors(lambda v: v if len(v) == 1 else v[index // (lanes // len(v))], tree)

    def attempt(name: str | None, limit: float, index: Tensor) -> Scanned[Carry[B]]:
        most = some(budget, index)
        if name == "stiff":
            most = rows.time.new_full((1,), limit) if most is None else most.clamp(max=limit)
        own = Budgeted(some(p, index), most)
        return scan(
            _with_solver(step, name), some(carry, index), some(rows, index), own, len(index)
        )

    waiting, stiff = torch.ones_like(everyone, dtype=torch.bool), torch.zeros_like(everyone)
    places, runs = [], []
    for stage, (name, limit) in enumerate(_ATTEMPTS):
        index = everyone[waiting if stage or known is None else known.expand(lanes) == 0]
        if not len(index):
            continue
        run = first if first is not None and not stage else attempt(name, limit, index)
        # A lane that only exceeds its own budget, or that came in broken, goes no further.
        again = (run.carry.fault.status == Status.STIFF) & (run.carry.most_tries > PATIENCE)
        again &= stage < len(_ATTEMPTS) - 1
        if carry is not None:
            again &= ~some(carry.fault, index).happened
        if again.all():
            continue
        if again.any():
            index = index[~again]
            if run.carry.log_likelihood.requires_grad:  # none may pass through those that gave up
                run = attempt(name, limit, index)
            else:
                run = map_tensors(
                    functools.partial(torch.index_select, dim=0, index=(~again).nonzero()[:, 0]),
                    run,
                )
        waiting[index], stiff[index] = False, name == "stiff"
        places.append(index)
        runs.append(run)
    order = torch.cat(places).argsort()
    whole = map_tensors(lambda *parts: torch.cat(parts)[order], *runs)
    engine = "torch" if any(run.engine == "torch" for run in runs) else runs[0].engine
    return Filtered(whole.carry, whole.outputs, engine, stiff if stiff.any() else None)
