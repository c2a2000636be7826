"""A batch of one linear model has one sequence of covariances, which is computed once.

The first series gives the gains. Every series then carries only its mean.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.problem import Problem
from .._engine import Recurrence, scan
from .._integrate.loop import Carry, arrive
from .._integrate.switching import Filtered
from .._model.system import Parameters
from .._ops.batches import for_each
from .._ops.gaussian import prediction_error, whiten
from .._ops.nested import Tensors, tensors_in
from .gaussian import PRIORS, Belief, Gaussian

_REPAYING = 100_000
"""Rows times series, from which the second kernel repays its compile."""


class _Gained(NamedTuple):
    row: Row
    gain: Tensor
    lower: Tensor


class _Mean(NamedTuple):
    mean: Tensor
    log_likelihood: Tensor


def _shares_covariances(problem: Problem, step: Gaussian) -> bool:
    rows = problem.rows
    system = problem.system
    if len(rows.y) == 1 or problem.count * rows.length < _REPAYING or not rows.y.is_cpu:
        return False
    special = step.gate is not None or system.stepped or step.keep & (PRIORS | {"smoother"})
    if special or not system.linear_gaussian or problem.carry or problem.differentiated:
        return False
    if any(len(v) > 1 for v in tensors_in((problem.p, rows._replace(y=rows.time)))):
        return False
    if not rows.y.sum().isnan():
        return True
    missing = rows.y.isnan()
    return bool((missing == missing[:1]).all())


def _means(step: Gaussian) -> Recurrence[_Mean, _Gained, Parameters]:
    system = step.system

    def start(p: Parameters) -> _Mean:
        mean = step.start(p).mean
        return _Mean(mean, mean.new_zeros((), dtype=torch.float64))

    def take(now: _Mean, given: _Gained, p: Parameters) -> tuple[_Mean, Tensors]:
        row = given.row
        present = row.y == row.y
        sure = Belief(now.mean, now.mean.new_zeros(system.n, system.n))
        mean = arrive(step, sure, row, p).mean
        predicted = system.observe(p, row.time, mean, row.input)
        error = prediction_error(row.y, predicted, system.output_angles)
        white, density = whiten(error, given.lower.tril(), present)
        outputs = {
            "mean": mean + given.gain @ white,
            "predicted": predicted,
            "innovations": white.where(present, torch.nan),
            "step_log_likelihood": density,
        }
        after = _Mean(outputs["mean"], now.log_likelihood + density)
        return after, {name: v for name, v in outputs.items() if name in step.keep}

    return Recurrence(take, start, key=("means", step))


def scan_sharing(problem: Problem, step: Gaussian) -> Filtered[Belief] | None:
    """None unless the series share their covariances, and all of them are sound."""
    if not _shares_covariances(problem, step):
        return None
    rows = problem.rows
    first = rows._replace(y=rows.y[:1])
    one = problem.scan(replace(step, keep=step.keep | {"gains"}), None, first, problem.p, 1)
    gained = _Gained(rows, one.outputs.pop("gain"), one.outputs.pop("lower"))
    singular = (gained.lower.diagonal(dim1=2, dim2=3) == 0) & ~first.y.isnan()
    if one.carry.fault.happened.any() or singular.any():
        return None
    run = scan(_means(step), None, gained, problem.p, engine=problem.settings.engine)
    if not run.carry.log_likelihood.isfinite().all():
        return None
    (_, factor, _), _, fault, clock = for_each(one.carry, problem.count)
    carry = Carry(Belief(run.carry.mean, factor), run.carry.log_likelihood, fault, clock)
    return Filtered(carry, for_each(one.outputs, problem.count) | run.outputs, run.engine)
