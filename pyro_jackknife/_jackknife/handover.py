"""Decide when the estimates have settled, and let a plain filter take over."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.filter import Filter
from .._filters.method import Outcome
from .._model.problem import Problem
from .._model.rows import window
from .._ops.factors import symmetric_factor
from .._results.diagnostics import LAGS

EARLIEST, RECENT = 200, 100


def successor(handover: Any, problem: Problem) -> Filter:
    """The filter that `handover=` asks for: a class, a function of the model, or an instance."""
    made = (
        handover
        if isinstance(handover, Filter) or not callable(handover)
        else handover(problem.settings.model)
    )
    if not isinstance(made, Filter):
        raise TypeError(
            f"`handover` must be a filter or its class, such as pj.ETKF, not {handover!r}."
        )
    settings = problem.settings
    return (
        made
        if made is handover
        else replace(
            made,
            **{k: getattr(settings, k) for k in ("engine", "dtype", "solver", "rtol", "max_step")},
        )
    )


def watch(
    memory: Tensors | None, innovations: Tensor, leverage: Tensor, number: Tensor, burn_in: int
) -> tuple[Tensors, Tensor]:
    """Test each row; `number` counts the observed rows so far. Returns the memory, and where it
    passes.

    Over the last hundred rows the normalised errors must have a mean square near one, little
    lag-one correlation, and little leverage. All errors since the burn-in must also look white over
    ten lags, and that is what tells a wrong model, whose noise estimates have absorbed its misfit.
    """
    count, length, m = innovations.shape
    new = torch.where(
        (number > burn_in)[..., None], torch.cat([innovations, leverage[..., None]], 2), torch.nan
    )
    memory = memory or {
        "recent": new.new_full((count, RECENT, m + 1), torch.nan),
        "sums": new.new_zeros(count, 2, LAGS + 1, m),
    }
    rows = torch.cat([memory["recent"], new], 1)
    z, present = rows[..., :m].nan_to_num(), (~rows[..., :m].isnan()).to(new.dtype)

    def recent(v: Tensor) -> Tensor:
        total = v.cumsum(1)
        return total[:, -length:] - total[:, -length - RECENT : -RECENT]

    square = recent(z * z) / recent(present)
    lagged = recent(z * z.roll(1, 1)) / (recent(present * present.roll(1, 1)) * square)
    steady = (
        (square > 0.75) & (square < 1.3) & (lagged.nan_to_num().abs() < 0.2) | square.isnan()
    ).all(2)
    light = recent(rows[..., m].nan_to_num()) < 0.03 * recent(present.amax(2))
    both = torch.stack([z, present], 2)
    products = torch.stack(
        [both[:, RECENT:] * both[:, RECENT - k : RECENT - k + length] for k in range(LAGS + 1)], 3
    )
    sums = memory["sums"][:, None] + products.cumsum(1)
    means = sums[:, :, 0] / sums[:, :, 1].clamp(min=1)
    statistic = (sums[:, :, 1, 1:] * (means[:, :, 1:] / means[:, :, :1]).nan_to_num() ** 2).sum(
        (2, 3)
    )
    white = (
        torch.special.gammaincc(
            (sums[:, :, 1, 1:] > 0).sum((2, 3)).clamp(min=1).to(z.dtype) / 2, statistic / 2
        )
        > 0.05
    )
    return {"recent": rows[:, -RECENT:], "sums": sums[:, -1]}, steady & light & white & (
        number >= EARLIEST
    )


def hand_over(
    problem: Problem,
    outcome: Outcome,
    method: Filter,
    row: Tensor,
    keep: frozenset[str],
    fixed: Tensors,
) -> None:
    """After `row` of this run (-1: an earlier run; the length: not yet), `method` makes the
    history.

    The outcome's history must hold `mean`, `factor`, `param_history` and `param_factor`. `fixed`
    holds further values, for every row, that are frozen along with the coordinates.
    """
    history, estimates, length = outcome.history, outcome.estimates, problem.rows.xs["y"].shape[1]
    everyone, taken = torch.arange(problem.count, device=row.device), row < length
    earlier = {
        k.removeprefix("next."): v
        for k, v in (problem.carry or {}).items()
        if k.startswith("next.")
    }
    if not taken.any():
        return

    def choose(mask: Tensor, yes: Tensor, no: Tensor) -> Tensor:
        return torch.where(mask.reshape(*mask.shape, *(1,) * (yes.dim() - mask.dim())), yes, no)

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
    shaped = {
        k: v[0] if len(v) == 1 else v.reshape(*problem.batch, *v.shape[1:])
        for k, v in values.items()
    }
    posed = method._pose(
        problem.data, None, None, shaped, None, None, batch=problem.batch, validate=False
    )
    posed.first = problem.first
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
    outcome.carry |= {
        f"next.{k}": v for k, v in (run.carry | {"@" + k: v for k, v in frozen.items()}).items()
    }
    outcome.notes.append(
        f"{method._name} has taken over {int(taken.sum())} of {problem.count} series, with the "
        "estimates frozen."
    )
