"""Let a plain filter take over from an online estimator, with the estimates frozen."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import window
from .._driver.algorithm import pose_for
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._filters.base import Filter
from .._model.base import StateSpaceModel
from .._ops.batches import as_batch, choose, choose_each
from .._ops.factors import symmetric_factor
from .._ops.nested import Tensors

Successor = Filter | Callable[[StateSpaceModel], Filter] | None
_FIRST_STAGE, _STAGE_GROWTH = 256, 1.5
"""In observed rows. Few series settle sooner, and at most a third of the work is lost."""


class Frozen(NamedTuple):
    center: Tensor
    factor: Tensor
    values: Tensors = {}
    """Estimates that have no coordinates."""
    skew: Tensor | None = None


class Handover(NamedTuple):
    step: Tensor
    """The row of the stream at which the estimates settled, or -1."""
    frozen: Frozen | None = None
    filter: object = None
    """The successor's carry."""


def not_yet(problem: Problem) -> Handover:
    return Handover(torch.full_like(problem.everyone, -1))


def _is_complete(handover: Handover | None, choice: Successor) -> bool:
    return choice is not None and handover is not None and bool((handover.step >= 0).all())


def own_rows(problem: Problem, earlier: Handover | None, choice: Successor) -> Problem:
    """What is left for the estimator. Once every series is handed over, that is one idle row."""
    if not _is_complete(earlier, choice):
        return problem
    row = problem.rows.during(0, 1)
    return replace(problem, rows=row._replace(time=row.since, y=row.y * torch.nan).idle())


def in_stages(problem: Problem, solve: Callable[[Problem], Outcome], choice: Successor) -> Outcome:
    """Solve ever longer stretches, so that the estimator stops soon after the last hand-over."""
    rows, parts, first = problem.rows, list[Outcome](), 0
    if choice is None or rows.length < 2 * _FIRST_STAGE:
        return solve(problem)
    end = int(((~rows.y.isnan().all(2)).cumsum(1) < _FIRST_STAGE).sum(1).max()) + 1
    while first < rows.length:
        carry = parts[-1].carry if parts else problem.carry
        end = rows.length if _is_complete(getattr(carry, "handover", None), choice) else end
        parts.append(solve(replace(problem, rows=rows.during(first, end), carry=carry)))
        first, end = end, math.ceil(end * _STAGE_GROWTH)
    return replace(
        parts[-1],
        history={k: torch.cat([part.history[k] for part in parts], 1) for k in parts[-1].history},
        log_likelihood=torch.stack([part.log_likelihood for part in parts]).sum(0),
        notes=list(dict.fromkeys(parts[0].notes[:1] + parts[-1].notes)),
        revised=parts[0].revised,
    )


def _successor(choice: Successor, problem: Problem) -> Filter:
    """A class, or a function of the model, gets the estimator's settings."""
    if isinstance(choice, Filter):
        return choice
    if not isinstance(
        made := choice(problem.settings.model) if callable(choice) else choice, Filter
    ):
        raise TypeError(
            f"`handover` must be a filter or its class, such as pj.ETKF, not {choice!r}."
        )
    return replace(replace(made, **problem.settings._options()), model=made.model)


def hand_over(
    problem: Problem,
    outcome: Outcome,
    earlier: Handover,
    passed: Tensor,
    choice: Successor,
    keep: frozenset[str],
    *others: str,
) -> Handover:
    """Note the first row that `passed`. A successor rewrites the outcome from there.

    The history must hold `mean`, `factor`, `param_history`, `param_factor`, and the `others`:
    further estimates to freeze.
    """
    history, estimates, length = outcome.history, outcome.estimates, problem.rows.length
    fresh, row = earlier.step < 0, passed.byte().argmax(1)
    step = torch.where(passed.any(1), problem.rows.number[:, 0].long() + row, -1)
    step = outcome.details["handover_step"] = step.where(fresh, earlier.step)
    if choice is None:
        return Handover(step)
    method, taken = _successor(choice, problem), step >= 0
    if not taken.any():
        return Handover(step)
    row = torch.where(fresh, row.where(taken, length - 1), -1)
    names = "mean", "factor", "param_history", "param_factor", *others
    mean, factor, center, spread, *rest = (history[k][problem.everyone, row] for k in names)
    skew = history["param_skew"][problem.everyone, row] if "param_skew" in history else None
    frozen = Frozen(center, spread, dict(zip(others, rest, strict=True)), skew)
    frozen = choose_each(fresh, frozen, earlier.frozen or frozen)
    values = (
        problem.values | estimates.fixed | estimates.layout.decode(frozen.center) | frozen.values
    )
    params = as_batch(values, problem.batch)
    posed = pose_for(method, problem.data, params, batch=problem.batch, validate=False)
    posed.streams = problem.streams
    carry = method._adopt(posed, mean, factor)
    rows = problem.rows
    if not (complete := _is_complete(earlier, choice)):
        rows, steps, real = window(rows, row + 1, torch.full_like(row, length))
    wanted = keep - {"param_history"}
    if not keep.isdisjoint(("std", "cov")):
        wanted = wanted - {"std"} | {"cov"}
    posed = replace(posed, rows=rows, carry=choose_each(fresh, carry, earlier.filter or carry))
    run = method._solve(posed, wanted | {"step_log_likelihood"})
    steady = {"param_history": frozen.center, "param_factor": frozen.factor}
    steady["param_std"] = frozen.factor.norm(dim=-1)
    if frozen.skew is not None and estimates.skew is not None:
        steady["param_skew"] = frozen.skew
        estimates.skew = choose(taken, frozen.skew, estimates.skew)
    later = run.history | {
        k: v[:, None].expand(-1, rows.length, *v.shape[1:]) for k, v in steady.items()
    }
    later |= {"factor": symmetric_factor(later["cov"])} if "cov" in later else {}
    if complete:
        own = {k: v.expand(-1, length, *v.shape[2:]) for k, v in history.items()}
        history.update(own | {k: v for k, v in later.items() if k in history})
    else:
        series, place = real.expand(problem.count, -1).nonzero(as_tuple=True)
        for name in history.keys() & later.keys():
            history[name][series, steps[series % len(steps), place]] = later[name][series, place]
    estimates.center = choose(taken, frozen.center, estimates.center)
    estimates.cov = choose(taken, frozen.factor @ frozen.factor.mT, estimates.cov)
    estimates.fixed |= choose_each(taken, frozen.values, estimates.fixed)
    outcome.log_likelihood = history["step_log_likelihood"].sum(1)
    outcome.fault = choose_each(taken, run.fault, outcome.fault)
    outcome.notes.append(
        f"{method._name} has taken over {int(taken.sum())} of {problem.count} series, with the "
        "estimates frozen."
    )
    return Handover(step, frozen, run.carry)
