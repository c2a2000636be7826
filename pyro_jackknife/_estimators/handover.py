"""Let a plain filter take over from an online estimator, with the estimates frozen."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.rows import window
from .._driver.algorithm import Algorithm, pose_for
from .._driver.keep import kept_history
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._filters.base import Filter
from .._fitting.lanes import at_values
from .._model.base import StateSpaceModel
from .._ops.batches import as_batch, choose_each, for_each
from .._ops.factors import symmetric_factor
from .._ops.nested import Tensors
from .._ops.tables import as_table, from_table
from .._results.record import Record
from .base import Estimator

Successor = Filter | Callable[[StateSpaceModel], Filter] | None
_FIRST_STAGE = 256
"""In observed rows. Few series settle sooner."""
_STAGE_GROWTH = 1.5
"""At most a third of the estimator's work then comes after the last hand-over."""


class Frozen(NamedTuple):
    """The estimates at the hand-over."""

    center: Tensor
    factor: Tensor
    skew: Tensor | None = None
    values: Tensors = {}
    """Those that have no coordinates."""


class Handover(NamedTuple):
    step: Tensor
    """The row of the stream at which the estimates settled, or -1."""
    frozen: Frozen | None = None
    filter: Tensors = {}
    """The successor's carry, as a table, since its kind is the user's choice."""


class HandingOver(Estimator):
    """An online estimator with the option `handover`. Its carry has a field of that name."""

    handover: Successor
    _online = True

    def _stage(self, problem: Problem, keep: frozenset[str]) -> tuple[Outcome, Tensor]:
        """The estimator's own run, and the rows `(series, T)` at which it has settled.

        With a successor, the history must hold `mean`, `factor`, `param_history`, `param_factor`.
        """
        raise NotImplementedError

    def _earlier(self, problem: Problem) -> Handover:
        return getattr(problem.carry, "handover", Handover(torch.full_like(problem.everyone, -1)))

    def _is_done(self, problem: Problem) -> bool:
        """Whether every series was handed over before these rows."""
        return self.handover is not None and bool((self._earlier(problem).step >= 0).all())

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        """In ever longer stages, so that the estimator stops soon after the last hand-over."""
        rows = problem.rows
        if self.handover is None or rows.length < 2 * _FIRST_STAGE:
            return self._staged(problem, keep)
        parts: list[Outcome] = []
        first = 0
        end = int(((~rows.y.isnan().all(2)).cumsum(1) < _FIRST_STAGE).sum(1).max()) + 1
        while first < rows.length:
            end = rows.length if self._is_done(problem) else end
            parts.append(self._staged(replace(problem, rows=rows.during(first, end)), keep))
            problem = replace(problem, carry=parts[-1].carry)
            first = end
            end = math.ceil(end * _STAGE_GROWTH)
        return replace(
            parts[-1],
            history={
                k: torch.cat([part.history[k] for part in parts], 1) for k in parts[-1].history
            },
            log_likelihood=torch.stack([part.log_likelihood for part in parts]).sum(0),
            notes=list(dict.fromkeys(parts[0].notes[:1] + parts[-1].notes)),
            revised=parts[0].revised,
        )

    def _staged(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        own = problem
        if self._is_done(problem):  # one idle row gives the estimator's findings again
            own = replace(problem, rows=problem.from_origin().rows.during(0, 1))
        outcome, settled = self._stage(own, keep)
        earlier = self._earlier(problem)
        row = settled.byte().argmax(1)
        step = torch.where(settled.any(1), problem.rows.number[:, 0].long() + row, -1)
        handover = earlier._replace(step=step.where(earlier.step < 0, earlier.step))
        if self.handover is not None and (handover.step >= 0).any():
            outcome, handover = self._hand_over(problem, outcome, handover, row, keep)
        carry: Any = outcome.carry
        return replace(
            outcome,
            history=kept_history(outcome.history, keep),
            carry=carry._replace(handover=handover),
            details=outcome.details | {"handover_step": handover.step},
        )

    def _successor(self, problem: Problem, values: Tensors) -> tuple[Filter, Problem]:
        """And its problem. A class, or a function of the model, gets the estimator's settings."""
        method = self.handover
        if not isinstance(method, Filter):
            made = method(problem.settings.model) if callable(method) else method
            if not isinstance(made, Filter):
                raise TypeError(
                    f"`handover` must be a filter or its class, such as pj.ETKF, not {method!r}."
                )
            method = replace(replace(made, **problem.settings._options()), model=made.model)
        params = as_batch(problem.values | values, problem.batch)
        posed = pose_for(
            method, problem.data, params, batch=problem.batch, validate=False, accepted=True
        )
        kept = ("rows", "grid", "stepping", "streams", "state", "asked")
        return method, replace(posed, **{name: getattr(problem, name) for name in kept})

    def _hand_over(
        self, problem: Problem, outcome: Outcome, now: Handover, row: Tensor, keep: frozenset[str]
    ) -> tuple[Outcome, Handover]:
        """The successor rewrites each series' outcome, after the `row` at which it settled."""
        length = problem.rows.length
        fresh = self._earlier(problem).step < 0
        taken = now.step >= 0
        row = torch.where(fresh, row.where(taken, length - 1), -1)
        then = {name: v[problem.everyone, row] for name, v in outcome.history.items()}
        values = {name: then[name] for name in outcome.fixed.keys() & then.keys()}
        frozen = Frozen(then["param_history"], then["param_factor"], then.get("param_skew"), values)
        frozen = choose_each(fresh, frozen, now.frozen or frozen)
        posterior = outcome.posterior
        estimates = outcome.fixed | posterior.layout.decode(frozen.center) | frozen.values
        method, posed = self._successor(problem, estimates)
        carry = method._adopt(posed, then["mean"], then["factor"])
        if now.filter:
            carry = choose_each(fresh, carry, from_table(method._carry_kind(posed), now.filter))
        rows, steps, real = window(problem.rows, row + 1, torch.full_like(row, length))
        wanted = keep - {"param_history", "std"} | {"step_log_likelihood"}
        wanted |= {"cov"} if "std" in keep else set()
        run = method._solve(replace(posed, rows=rows, carry=carry), wanted)
        steady = {"param_history": frozen.center, "param_std": frozen.factor.norm(dim=-1)}
        steady |= {} if frozen.skew is None else {"param_skew": frozen.skew}
        later = {k: v[:, None].expand(-1, rows.length, *v.shape[1:]) for k, v in steady.items()}
        later |= run.history
        later |= {"factor": symmetric_factor(later["cov"])} if "cov" in later else {}
        history = {k: v.expand(-1, length, *v.shape[2:]) for k, v in outcome.history.items()}
        series, place = real.expand(problem.count, -1).nonzero(as_tuple=True)
        cells = (series, steps[series % len(steps), place])
        for name in history.keys() & later.keys():
            history[name] = history[name].index_put(cells, later[name][series, place])
        still = posterior._replace(
            center=frozen.center, cov=frozen.factor @ frozen.factor.mT, skew=frozen.skew
        )
        note = (
            f"{method._name} has taken over {int(taken.sum())} of {problem.count} series, with the "
            "estimates frozen."
        )
        outcome = replace(
            outcome,
            history=history,
            log_likelihood=history["step_log_likelihood"].sum(1),
            fault=choose_each(taken, run.fault, outcome.fault),
            posterior=choose_each(taken, still, posterior),
            fixed=outcome.fixed | choose_each(taken, frozen.values, outcome.fixed),
            notes=[*outcome.notes, note],
        )
        return outcome, Handover(now.step, frozen, as_table(run.carry))

    def _at_draws(self, problem: Problem, result: Record) -> tuple[Algorithm, Problem] | None:
        """Rows that the estimator never saw are the successor's, at the frozen estimates alone."""
        if not self._is_done(problem):
            return None
        values = for_each(result._findings.fixed | result._posterior.values, problem.count)
        method, posed = self._successor(problem, values)
        carry = from_table(method._carry_kind(posed), self._earlier(problem).filter)
        return method, at_values(method, posed, {k: v[None] for k, v in values.items()}, carry)
