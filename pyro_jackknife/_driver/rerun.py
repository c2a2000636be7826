"""Wrap a solved problem as a result, which can run again to smooth, forecast or recompute."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .._arguments import Numbers, Times
from .._data.data import Data, Inputs, read_data
from .._data.events import Events
from .._errors import FilterError, FilterWarning, warn
from .._ops.batches import as_batch, as_series, choose
from .._ops.nested import Tensors, map_tensors
from .._results.info import Findings, Info
from .._results.record import R, Record, Source
from .._results.result import Result
from .._results.state import State
from .._status import lacks_data
from .algorithm import Algorithm, identity_of, pose_for, solve
from .keep import Keep, check_memory, chosen_keep
from .outcome import judge
from .problem import Problem


def _as_it_is(method: Algorithm) -> Algorithm:
    """A copy, whose options the caller cannot change."""
    copy = object.__new__(type(method))
    vars(copy).update(vars(method))
    if isinstance(inner := vars(copy).get("filter"), Algorithm):
        vars(copy)["filter"] = _as_it_is(inner)
    return copy


def result_of(
    method: Algorithm,
    problem: Problem,
    keep: Keep,
    on_failure: str,
    say: Callable[[str], None] = functools.partial(warn, category=FilterWarning),
) -> Result:
    """Solve, judge each series, and report as `on_failure` asks."""
    chosen = chosen_keep(keep)
    names = method._default_keep(problem) if chosen is None else chosen
    outcome, history, fault = solve(method, problem, *names)
    scored = outcome.log_likelihood.detach()
    status, failures = judge(problem, outcome, fault)
    if failures and on_failure == "raise":
        raise FilterError(" ".join(failures))
    for message in () if on_failure == "ignore" else failures + outcome.cautions:
        say(message)
    system, data, total = problem.system, problem.data, outcome.log_likelihood
    so_far = total.detach()
    if outcome.status is not None:  # rows that are too few as yet count once more have come
        so_far = torch.where(lacks_data(status), scored.nan_to_num(0.0, 0.0, 0.0), so_far)
    if problem.state:
        before, revised = problem.state._log_likelihood, outcome.revised
        so_far = so_far + (before if revised is None else before.where(revised.isnan(), revised))
    carry = map_tensors(Tensor.detach, outcome.carry) if problem.differentiated else outcome.carry
    state = State(
        identity_of(method, problem), problem.batch, problem.grid.end, so_far, carry, data.calendar
    )
    info = Info(
        method=method._name,
        model=type(problem.settings.model).__name__,
        batch=problem.batch,
        states=system.states,
        observed=tuple(data.columns) or system.observed,
        engine=outcome.engine,
        positive=system.positive,
        calendar=data.calendar,
        complete=chosen is None,
        notes=outcome.notes + outcome.cautions,
        sampled=method._sampled,
    )
    history |= {"times": problem.grid.times, "y": as_series(data.y, problem.batch, 2)}
    findings = Findings(total, status, outcome.unidentified, outcome.details, outcome.modes)
    outcome.estimates.fixed = problem.values | outcome.estimates.fixed
    source = Rerun(_as_it_is(method), data, problem.state, posed=problem)
    return Result(info, history, findings, outcome.estimates, state, source)


@dataclass
class Rerun(Source):
    """The run behind a result. One that was stored poses its problem again when it is needed."""

    method: Algorithm
    data: Data
    state: State | None
    params: Tensors | None = None
    keys: Tensor | None = None
    """The random streams that the run used, so that running again gives the same draws."""
    posed: Problem | None = None
    filtered: Record | None = None
    """For a smoothed result, the one that it came from."""

    @property
    def problem(self) -> Problem:
        if self.posed is None:
            self.posed = pose_for(self.method, self.data, self.params, self.state)
            self.posed.streams.keys = self.keys
        return self.posed

    def portable(self) -> "Rerun":
        """A recorded model can be neither pickled nor stored, so it is left out."""
        params = as_batch(self.problem.values, self.problem.batch)
        return Rerun(self.method, self.data, self.state, params, self.problem.streams.keys)

    def recall(self, name: str) -> Tensors:
        name = "param_history" if name in ("param_std", "param_skew") else name
        return {} if self.filtered else solve(self.method, self.problem, name).history

    def state_quantiles(self, result: Record, levels: Tensor) -> Tensor | None:
        if not result._info.sampled:
            return None
        problem = replace(self.problem, levels=levels)
        if self.filtered is None:
            return solve(self.method, problem, "quantiles").history["quantiles"]
        return problem.grid.restrict(self.method._smooth(problem, self.filtered))["quantiles"]

    def _usable(self, result: Record, history: Tensors) -> Tensors:
        history = self.problem.grid.restrict(history)
        return {k: choose(result.failed.flatten(), torch.nan, v) for k, v in history.items()}

    def smooth(self, result: R) -> R:
        check_memory(self.problem, frozenset(["smoother"]), self.method._samples)
        history = self._usable(result, self.method._smooth(self.problem, result))
        return result._derived("smoothed", history, replace(self, filtered=result))

    def paths(self, result: Record, count: int, seed: int | None) -> Tensor:
        paths = self.method._paths(self.problem, self.filtered or result, count, seed)
        return self._usable(result, {"paths": paths.transpose(1, 2)})["paths"].transpose(1, 2)

    def forecast(
        self, result: R, times: Times, inputs: Numbers | Inputs | None, events: Events | None
    ) -> R:
        assert result._state is not None
        settings, device = self.method._settings, self.data.y.device
        single = isinstance(times, int | float) or hasattr(times, "isoformat")
        ahead = times.to(device) if isinstance(times, Tensor) else [times] if single else times
        data = read_data(
            settings.model,
            None,
            ahead,
            inputs,
            events=events,
            calendar=self.data.calendar,
            device=device,
        )
        problem = self.problem
        if data.events is not None and "on_event" not in problem.system.trace:
            none = map_tensors(lambda v: v * torch.nan, data.events)  # so that it is recorded
            problem = replace(self.portable(), data=replace(self.data, events=none)).problem
        problem = problem.continued(data, result._state)
        found = result_of(self.method, problem, "all", settings.on_failure)
        found._info.kind = "forecast"
        return cast(R, found)

    def run_of(self) -> "Rerun":
        return self

    def series_axes(self) -> int:
        shape = torch.broadcast_shapes(*self.data.batch_shapes.values())
        return len(list(itertools.dropwhile(lambda size: size == 1, shape)))

    def step_log_likelihoods(self, draws: Tensors | None) -> Tensor:
        method, problem = self.method, self.problem
        if draws is not None:
            method = method._likelihood()
            problem = pose_for(method, self.data, draws, validate=False)
        with torch.no_grad():
            steps = solve(method, problem, "step_log_likelihood").history["step_log_likelihood"]
        return steps.reshape(*((1,) if draws is None else ()), *problem.batch, -1)
