"""The driver: check the input, let a method solve the problem, and wrap what comes out."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import FilterError, FilterWarning
from .._model import stepping
from .._model.data import Data, flatten
from .._model.problem import Problem, Settings, check_choice, pose
from .._model.resolver import Needs
from .._results.estimates import Estimates
from .._results.result import BROKEN, FLAT, OK, STATUSES, TOO_SHORT, Info, Result
from .._results.state import State
from .keep import Keep, check_memory, chosen_keep, default_keep
from .origin import Origin

_FAULT_STATUS = [OK, BROKEN, STATUSES.index("impossible"), STATUSES.index("stiff"), BROKEN]
_ADVICE = {
    "too short": "has too few readings for its unknowns",
    "flat": "is flat, so it says nothing about the dynamics",
    "diverged": "could not be fitted from any start; check the model's guesses",
}


@dataclass
class Outcome:
    """What a method found. Tensors have one row for each series."""

    history: Tensors
    carry: Tensors
    log_likelihood: Tensor
    fault: Tensor
    engine: str
    estimates: Estimates = field(default_factory=Estimates)
    status: Tensor | None = None
    details: Tensors = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    """Notes that also deserve a warning."""


class Method:
    """Anything with `run`. Subclasses are dataclasses, whose fields are their options."""

    _needs = Needs()
    _online = True

    @property
    def _settings(self) -> Settings:
        assert isinstance(self, Settings)
        return self

    @property
    def _cloud(self) -> int:
        """The number of members or particles."""
        return 0

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        raise NotImplementedError

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return default_keep(problem)

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        """The history of a smoothed result; with `levels`, sampled methods add `"quantiles"`."""
        raise NotImplementedError

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        raise NotImplementedError

    def _likelihood(self) -> Method:
        """The filter that scores fixed values of the unknowns."""
        return self

    def _shape(self, problem: Problem) -> Problem:
        """A last chance to adapt, or refuse, the problem."""
        return problem

    def _identity(self, problem: Problem) -> dict[str, Any]:
        system = problem.system
        return {
            "method": self._name,
            "model": type(problem.settings.model).__name__,
            "states": list(system.states),
            "observed": list(system.observed),
            "unknowns": [[name, free.block.size] for name, free in problem.free.items()],
            "members": self._cloud,
        }

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _pose(
        self,
        y: Any,
        times: Any,
        inputs: Any,
        params: Any,
        start_time: Any,
        state: State | None,
        **options: Any,
    ) -> Problem:
        if state is None:
            return self._shape(
                pose(self._settings, self._needs, y, times, inputs, params, start_time, **options)
            )
        if not isinstance(state, State):
            raise TypeError(f"`state` must be a result's `.state`, not a {type(state).__name__}.")
        if not self._online:
            raise ValueError(
                f"{self._name} fits all the data at once, so it takes no `state`. Use "
                "JackknifeFilter to stream."
            )
        device = (
            y.device
            if isinstance(y, Tensor)
            else y.y.device
            if isinstance(y, Data)
            else torch.device("cpu")
        )
        position, carry = (
            {k: v.to(device) for k, v in part.items()} for part in (state._position, state._carry)
        )
        problem = pose(
            self._settings,
            self._needs,
            y,
            times,
            inputs,
            params,
            start_time,
            batch=state._batch,
            position=position,
            calendar=state._calendar,
            **options,
        )
        if problem.batch != state._batch:
            raise ValueError(
                f"`state` has batch shape {tuple(state._batch)} and this run has "
                f"{tuple(problem.batch)}. Continue the same series."
            )
        problem.carry, problem.extra["earlier"] = carry, position["log_likelihood"]
        problem = self._shape(problem)
        state._check(self._identity(problem))
        return problem

    def run(
        self,
        y: Any,
        times: Any = None,
        *,
        inputs: Any = None,
        params: Mapping[str, Any] | None = None,
        start_time: Any = None,
        state: State | None = None,
        keep: Keep = "all",
        on_failure: str | None = None,
    ) -> Result:
        """Run on one series or a batch. The model is not changed.

        Args:
            y: `(*batch, T, m)`, or `(T,)` for one output. NaN is a missing component.
            times: `(T,)` or `(*batch, T)`, never decreasing. Default: 0, 1, 2, ...
            inputs: `(T, k)` or `(*batch, T, k)`, or an `Inputs` with its own times.
            params: Values that fix unknowns, by name, with any batch axes in front.
            start_time: When the initial distribution holds. Default: the first of `times`.
            state: A result's `state`, to continue its stream.
            keep: The history to store: `"all"`, `"none"`, or names such as `("mean", "std")`.
            on_failure: Overrides the method's own setting.
        """
        if y is None:
            raise ValueError("`y` is None. Give the data, or use pj.simulate to draw some.")
        if on_failure is not None:
            check_choice("on_failure", on_failure, ("warn", "raise", "ignore"))
        problem = self._pose(y, times, inputs, params, start_time, state)
        if (on_failure or problem.settings.on_failure) == "ignore":
            problem.extra["patient"] = True
        return self._finish(problem, keep, Origin(self, problem.data, state, problem), on_failure)

    def step(
        self,
        y: Any,
        time: Any = None,
        *,
        inputs: Any = None,
        params: Mapping[str, Any] | None = None,
        state: State | None = None,
        keep: Keep = "all",
    ) -> Result:
        """`run` on one observation: `y` is `(*batch, m)`, or a number, and `inputs` is `(*batch,
        k)`.
        """

        def row(value: Any, rank: int) -> Any:
            if value is None or hasattr(value, "isoformat"):
                return value and [value]
            value = (
                value
                if isinstance(value, Tensor)
                else torch.tensor(value, dtype=torch.float64, device="cpu")
            )
            return value.unsqueeze(-1 - rank if value.dim() else 0)

        problem = self._pose(row(y, 1), row(time, 0), row(inputs, 1), params, None, state)
        problem.extra["patient"] = True  # more readings are on their way
        return self._finish(problem, keep, Origin(self, problem.data, state, problem), None)

    def _history(
        self, problem: Problem, keep: frozenset[str]
    ) -> tuple[Outcome, Tensors, Tensor | None]:
        """Solve, and blank what follows a fault. Also returns the faults, if there are any."""
        check_memory(problem, keep, self._cloud)
        outcome = self._solve(problem, keep)
        history = problem.rows.restrict(outcome.history)
        if not outcome.fault[:, 0].any():
            return outcome, history, None
        broken = outcome.fault[:, 0] > 0
        if outcome.log_likelihood.requires_grad:
            # A zero times a NaN is a NaN, so broken series are cut out of the graph at its root.
            def cut(v: Tensor) -> Tensor:
                return (
                    torch.where(broken.reshape(-1, *(1,) * (v.dim() - 1)), v.detach(), v)
                    if v.requires_grad
                    else v
                )

            xs, p = (
                {k: cut(v) for k, v in group.items()} for group in (problem.rows.xs, problem.p)
            )
            outcome = self._solve(replace(problem, p=p, rows=problem.rows._replace(xs=xs)), keep)
            history = problem.rows.restrict(outcome.history)
        fault = problem.rows.locate(outcome.fault)
        after = broken[:, None] & (
            torch.arange(problem.rows.times.shape[1], device=problem.device) >= fault[:, 1:2]
        )
        for name, v in history.items():
            blank = -torch.inf if name == "step_log_likelihood" else torch.nan
            history[name] = torch.where(
                after.reshape(*after.shape, *(1,) * (v.dim() - 2)), blank, v
            )
        outcome.log_likelihood = torch.where(broken, -torch.inf, outcome.log_likelihood)
        return outcome, history, fault

    def _finish(
        self,
        problem: Problem,
        keep: Keep,
        origin: Origin,
        on_failure: str | None,
        kind: str = "filtered",
        messages: list[str] | None = None,
    ) -> Result:
        chosen = chosen_keep(keep)
        outcome, history, fault = self._history(
            problem, self._default_keep(problem) if chosen is None else chosen
        )
        system, data, total = problem.system, problem.data, outcome.log_likelihood
        status = (
            torch.zeros(problem.count, dtype=torch.int64, device=problem.device)
            if outcome.status is None
            else outcome.status
        )
        problems = [] if fault is None else [stepping.describe_faults(fault, problem.batch)]
        estimates = outcome.estimates
        if fault is not None or outcome.status is not None:
            told = status if fault is None else status * (fault[:, 0] == 0)
            problems += _describe_statuses(
                told * (told > FLAT) if "patient" in problem.extra else told, problem.batch
            )
            if fault is not None:
                status = torch.where(
                    fault[:, 0] > 0, status.new_tensor(_FAULT_STATUS)[fault[:, 0].long()], status
                )
            failed = status >= TOO_SHORT
            total = torch.where(failed, -torch.inf, total)
            if estimates.coding:
                estimates.center = torch.where(failed[:, None], torch.nan, estimates.center)
        _report(problems, outcome.cautions, on_failure or problem.settings.on_failure, messages)
        estimates.fixed = problem.values | estimates.fixed
        identity = self._identity(problem)
        so_far = (
            total.detach() + problem.extra["earlier"]
            if "earlier" in problem.extra
            else total.detach()
        )
        carry = {k: v.detach() if v.requires_grad else v for k, v in outcome.carry.items()}
        state = State(
            identity,
            problem.batch,
            {**problem.rows.position, "log_likelihood": so_far},
            carry,
            data.calendar,
        )
        states, observed = system.states, tuple(data.columns) or system.observed
        info = Info(
            self._name,
            identity["model"],
            problem.batch,
            states,
            observed,
            outcome.engine,
            kind,
            system.positive,
            data.calendar,
            chosen is None,
            outcome.notes + outcome.cautions,
            bool(self._cloud),
        )
        history |= {"times": problem.rows.times, "y": flatten(data.y, problem.batch, 2)}
        series = {"log_likelihood": total, "status": status, **outcome.details}
        return Result(info, history, series, estimates, state, origin)

    def __repr__(self) -> str:
        assert dataclasses.is_dataclass(self)
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        first, *rest = dataclasses.fields(self)
        options = [
            f"{f.name}={values[f.name]!r}" for f in rest if repr(values[f.name]) != repr(f.default)
        ]
        subject = (
            f"{type(values['model']).__name__}()"
            if first.name == "model"
            else repr(values[first.name])
        )
        return f"{type(self).__name__}({', '.join([subject, *options])})"


def _describe_statuses(status: Tensor, batch: torch.Size) -> list[str]:
    lines = []
    for code in status[status >= TOO_SHORT].unique().tolist():
        which = (status == code).nonzero()[:, 0].tolist()
        more = f", like {len(which) - 1} more marked in `failed`" if len(which) > 1 else ""
        lines.append(f"{stepping.series_label(which[0], batch)} {_ADVICE[STATUSES[code]]}{more}.")
    return lines


def _report(
    problems: list[str], cautions: list[str], on_failure: str, messages: list[str] | None
) -> None:
    """Raise, warn, or collect the warnings in `messages`."""
    if problems and on_failure == "raise":
        raise FilterError(" ".join(problems))
    for message in () if on_failure == "ignore" else problems + cautions:
        if messages is None:
            warnings.warn(message, FilterWarning, stacklevel=4)
        else:
            messages.append(message)
