"""Decide when the estimates have settled, and let a plain filter take over."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.filter import Filter
from .._filters.outcome import Outcome
from .._model.problem import Problem
from .._model.rows import window
from .._ops.batches import choose, prefixed, unflatten, within
from .._ops.factors import symmetric_factor
from .._results.diagnostics import LAGS, portmanteau

EARLIEST, RECENT = 200, 100


def successor(handover: Any, problem: Problem) -> Filter:
    """The filter that `handover=` asks for: a class, a function of the model, or an instance."""
    if isinstance(handover, Filter):
        return handover
    made = handover(problem.settings.model) if callable(handover) else handover
    if not isinstance(made, Filter):
        raise TypeError(
            f"`handover` must be a filter or its class, such as pj.ETKF, not {handover!r}."
        )
    options: dict[str, Any] = problem.settings._options() | {"model": made.model}
    return replace(made, **options)


def _lag_products(both: Tensor, rows: int) -> Iterator[Tensor]:
    """For each lag from 0, the last `rows` of `(series, T, ...)` times those so far back."""
    return (both[:, -rows:] * both[:, -rows - k : both.shape[1] - k] for k in range(LAGS + 1))


def _steady(rows: Tensor, z: Tensor, present: Tensor) -> Tensor:
    """Whether the last hundred errors have a mean square near one, and little lag or leverage."""

    def recent(v: Tensor) -> Tensor:
        total = v.cumsum(1)
        return total[:, RECENT:] - total[:, :-RECENT]

    square = recent(z * z) / recent(present)
    lagged = recent(z * z.roll(1, 1)) / (recent(present * present.roll(1, 1)) * square)
    usual = (square > 0.75) & (square < 1.3) & (lagged.nan_to_num().abs() < 0.2) | square.isnan()
    return usual.all(2) & (recent(rows[..., -1].nan_to_num()) < 0.03 * recent(present.amax(2)))


def _white(sums: Tensor) -> Tensor:
    """A portmanteau test, from the sums of lagged products and their counts."""
    products, pairs = sums.unbind(2)
    means = products / pairs.clamp(min=1)
    return portmanteau((means[:, :, 1:] / means[:, :, :1]).nan_to_num(), pairs[:, :, 1:]) > 0.05


def _test(memory: Tensors, new: Tensor, due: Tensor) -> tuple[Tensors, Tensor]:
    """The memory after some more rows of errors and leverage, and which of the `due` rows pass."""
    rows, length = torch.cat([memory["recent"], new], 1), new.shape[1]
    z, present = rows[..., :-1].nan_to_num(), (~rows[..., :-1].isnan()).to(new.dtype)
    products = _lag_products(torch.stack([z, present], 2), length)
    if not due.any():
        sums = memory["sums"] + torch.stack([v.sum(1) for v in products], 2)
        return {"recent": rows[:, -RECENT:], "sums": sums}, due
    sums = memory["sums"][:, None] + torch.stack(list(products), 3).cumsum(1)
    passed = due & _steady(rows, z, present) & _white(sums)
    return {"recent": rows[:, -RECENT:], "sums": sums[:, -1]}, passed


def watch(problem: Problem, outcome: Outcome, number: Tensor, burn_in: int) -> Tensor:
    """Which rows pass the hand-over test; `number` counts the observed rows so far.

    Recent errors must be steady. All errors since the burn-in must also look white over ten lags,
    and that is what tells a wrong model, whose noise estimates have absorbed its misfit.
    """
    z, leverage = outcome.history["innovations"], outcome.history["leverage"]
    count, length, m = z.shape
    new = choose(number <= burn_in, torch.nan, torch.cat([z, leverage[..., None]], 2))
    memory = within("watch.", problem.carry) or {
        "recent": z.new_full((count, RECENT, m + 1), torch.nan),
        "sums": z.new_zeros(count, 2, LAGS + 1, m),
    }
    waiting = _earlier_step(problem) < 0
    due = (number >= EARLIEST) & waiting[:, None]
    passed, first = torch.zeros_like(due), 0
    while first < length and waiting.any():
        # Rows before the next one that is due are only summed. The rest go in blocks, for memory.
        end = first + int((due[:, first:].any(0).cumsum(0) == 0).sum())
        end = end if end > first else first + max(2**14 // count, 16)
        memory, passed[:, first:end] = _test(memory, new[:, first:end], due[:, first:end])
        due, first = due & ~passed.any(1, keepdim=True), end
    outcome.carry |= prefixed("watch.", memory)
    return passed


def _earlier_step(problem: Problem) -> Tensor:
    never = torch.full((problem.count,), -1, device=problem.device)
    return (problem.carry or {}).get("handover_step", never)


def first_pass(problem: Problem, outcome: Outcome, passed: Tensor) -> Tensor:
    """Record each series' hand-over step, and return it as the `row` that `hand_over` takes."""
    earlier, now = _earlier_step(problem), passed.byte().argmax(1)
    step = torch.where(passed.any(1), problem.rows.xs["when"][:, 0, 3].long() + now, -1)
    step = torch.where(earlier >= 0, earlier, step)
    outcome.details["handover_step"] = outcome.carry["handover_step"] = step
    return torch.where(earlier >= 0, -1, torch.where(step >= 0, now, passed.shape[1]))


def hand_over(
    problem: Problem,
    outcome: Outcome,
    method: Filter,
    row: Tensor,
    keep: frozenset[str],
    fixed: Tensors,
) -> None:
    """`method` makes the history after `row` (-1: an earlier run; the length: not yet).

    The outcome's history must hold `mean`, `factor`, `param_history` and `param_factor`. `fixed`
    holds further values, for every row, that are frozen along with the coordinates.
    """
    history, estimates, length = outcome.history, outcome.estimates, problem.rows.xs["y"].shape[1]
    everyone, taken = torch.arange(problem.count, device=row.device), row < length
    earlier = within("next.", problem.carry)
    if not taken.any():
        return

    at = {
        k: v[everyone, row.clamp(0, length - 1)]
        for k, v in (history | fixed).items()
        if k in ("mean", "factor", "param_history", "param_factor", *fixed)
    }
    frozen = {
        k: choose(row >= 0, at[k], earlier.get("@" + k, at[k]))
        for k in ("param_history", "param_factor", *fixed)
    }
    values = (
        problem.values
        | estimates.fixed
        | estimates.coding.decode(frozen["param_history"])
        | {k: frozen[k] for k in fixed}
    )
    shaped = unflatten(values, problem.batch)
    posed = method._pose(
        problem.data, None, None, shaped, None, None, batch=problem.batch, validate=False
    )
    posed.streams = problem.streams
    carry = method._adopt(posed, at["mean"], at["factor"])
    carry = {k: choose(row >= 0, v, earlier.get(k, v)) for k, v in carry.items()}
    xs, steps, real = window(
        problem.rows.xs, (row + 1).clamp(max=length), torch.full_like(row, length)
    )
    wanted = (keep - {"std", "param_history"}) | {"cov", "step_log_likelihood"}
    run = method._solve(replace(posed, rows=problem.rows._replace(xs=xs), carry=carry), wanted)
    later = run.history | (
        {"factor": symmetric_factor(run.history["cov"])} if "cov" in run.history else {}
    )
    later |= {
        k: frozen[k][:, None].expand(-1, steps.shape[1], *frozen[k].shape[1:])
        for k in ("param_history", "param_factor")
    }
    later["param_std"] = later["param_factor"].norm(dim=-1)
    series, place = real.expand(problem.count, -1).nonzero(as_tuple=True)
    for name in history.keys() & later.keys():
        history[name][series, steps[series % len(steps), place]] = later[name][series, place]
    estimates.center = choose(taken, frozen["param_history"], estimates.center)
    estimates.cov = choose(taken, frozen["param_factor"] @ frozen["param_factor"].mT, estimates.cov)
    estimates.fixed |= {k: choose(taken, frozen[k], estimates.fixed[k]) for k in fixed}
    outcome.log_likelihood = history["step_log_likelihood"].sum(1)
    outcome.fault = choose(taken, run.fault, outcome.fault)
    outcome.carry |= prefixed("next.", run.carry | prefixed("@", frozen))
    outcome.notes.append(
        f"{method._name} has taken over {int(taken.sum())} of {problem.count} series, with the "
        "estimates frozen."
    )
