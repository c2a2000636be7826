"""Run a recursion over all rows in one scan."""

import math
from typing import Any

import torch

from .._engine import Recurrence, Scanned, Tensors, scan
from .._model.problem import Problem
from .._model.stepping import Recursion, bookkeeping, recurrence
from .._ops.batches import join, within


def substeps(problem: Problem) -> int | None:
    """On a GPU with a fixed step, the most substeps that a gap takes."""
    longest, when = problem.system.solver.max_step, problem.rows.xs["when"]
    if longest is None or when.is_cpu:
        return None
    return max(math.ceil((when[..., 1] - when[..., 0]).max().item() / longest), 1)


def scan_rows(
    recursion: Recursion,
    problem: Problem,
    carry: Tensors | None = None,
    xs: Tensors | None = None,
    p: Tensors | None = None,
    lanes: int | None = None,
) -> Scanned:
    """Scan the problem's rows and parameters, or others in their place."""
    return scan(
        recurrence(recursion, substeps(problem)),
        carry,
        xs or problem.rows.xs,
        p or problem.p,
        engine=problem.settings.engine,
        lanes=lanes or problem.count,
    )


def once(key: Any, fn: Any, problem: Problem, p: Tensors, lanes: int | None = None) -> Tensors:
    """Apply `fn(p) -> tensors` to each lane, on the engine."""
    recurrence = Recurrence(lambda carry, row, p: (carry, {}), fn, key=("once", key))
    return scan(recurrence, None, {}, p, engine=problem.settings.engine, lanes=lanes).carry


def begin(recursion: Recursion, problem: Problem, p: Tensors, lanes: int | None = None) -> Tensors:
    """The first carry of a recursion."""
    return once(
        recursion,
        lambda p: {**recursion.start(p), **bookkeeping(recursion.system, p["@constants"])},
        problem,
        p,
        lanes or problem.count,
    )


def resumed(problem: Problem) -> Tensors | None:
    """The carry of a stream, with the likelihood's total set back to zero."""
    carry = problem.carry
    return carry and {**carry, "total": torch.zeros_like(carry["total"])}


def with_held_rows(problem: Problem) -> tuple[Tensors, int]:
    """The rows that a stream kept under `"rows."`, followed by this run's; and how many it kept."""
    held = within("rows.", problem.carry)
    if not held:
        return problem.xs, 0
    return {k: join([held[k], v], 1) for k, v in problem.xs.items()}, held["y"].shape[1]
