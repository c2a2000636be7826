"""Wrap a solved problem as a result, which can run again to smooth, forecast or recompute."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from .._arguments import Numbers, Times, as_tensor
from .._data.data import Data, Inputs, read_data, read_times
from .._data.events import Events
from .._errors import FilterError, FilterWarning, warn
from .._model.checks import defines
from .._ops.batches import as_batch, choose
from .._ops.nested import Tensors, map_tensors
from .._ops.random import resolve_seed
from .._results.advice import PROCESS_NOISE
from .._results.info import Findings, Info
from .._results.mixture import Mixture
from .._results.record import AT_ONCE, R, Record, Source
from .._results.result import Result
from .._results.state import State, with_errors
from .._status import Status, has_failed, lacks_data
from .algorithm import Algorithm, identity_of, pose_for, solve
from .crossed import Wrapped, outgrown, with_cross_terms
from .errors import by_rank, judged_errors, needed, prior_draws
from .keep import Keep, check_draws, check_memory, chosen_keep, kept_history
from .outcome import judge
from .problem import Problem
from .readings import draw_readings

_COMPANY = 32
"""Readings are drawn along at least so many paths, which show where their law is defined."""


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
    found = _wrapped(method, problem, keep)
    fitted = method._judged_at_once and found.result._unjudged
    if fitted:
        found = with_cross_terms(method, problem, found, lambda v: _wrapped(method, v, keep))
    result, failures, cautions = found
    if failures and on_failure == "raise":
        raise FilterError(" ".join(failures))
    chosen = chosen_keep(keep)
    if fitted and method._needs.noise_free and not problem.streaming:
        result._judge(problem.streams.first)
        cautions = cautions + [note for note in result.notes if PROCESS_NOISE in note]
    if fitted and chosen is not None and "innovations" not in chosen:
        result._judge(problem.streams.first)
        result._history.pop("innovations", None)
        result._history.pop("scores", None)
    for message in () if on_failure == "ignore" else failures + cautions:
        say(message)
    return result


def _wrapped(method: Algorithm, problem: Problem, keep: Keep) -> Wrapped:
    chosen = chosen_keep(keep)
    names = method._default_keep(problem) if chosen is None else chosen
    ranked = by_rank(method, problem)
    judged = method._has_errors(names) and not problem.ahead
    asked = ranked and chosen is not None and "innovations" in names
    at_once = asked or (judged and method._judged_at_once)
    wanted = names | needed(method, problem) if at_once else names
    outcome, history, fault = solve(method, problem, *wanted)
    scored = outcome.log_likelihood.detach()
    status, failures = judge(problem, outcome, fault)
    errors = {}
    if at_once:
        errors = judged_errors(method, problem, history, outcome.posterior)
        errors = {k: choose(has_failed(status), torch.nan, v) for k, v in errors.items()}
        history = kept_history(history, names | {"innovations"}) | errors
    elif ranked:
        history.pop("innovations", None)
    elif "innovations" in history:
        errors = {"innovations": history["innovations"].detach()}
    recent = problem.state._errors if problem.state else ()
    system, data, total = problem.system, problem.data, outcome.log_likelihood
    so_far = total.detach()
    if outcome.status is not None:  # rows that are too few as yet count once more have come
        so_far = torch.where(lacks_data(status), scored.nan_to_num(0.0, 0.0, 0.0), so_far)
    if problem.state:
        before, revised = problem.state._log_likelihood, outcome.revised
        so_far = so_far + (before if revised is None else before.where(revised.isnan(), revised))
    differentiated = problem.differentiated
    state = State(
        identity_of(method, problem),
        problem.batch,
        problem.grid.end,
        so_far,
        map_tensors(Tensor.detach, outcome.carry) if differentiated else outcome.carry,
        data.calendar,
        problem.equations(differentiated),
        with_errors(recent, errors) if "innovations" in errors else (),
    )
    sampled = method._sampled or system.regime is not None  # either way, no one Gaussian
    info = Info(
        method=method._name,
        model=type(problem.settings.model).__name__,
        batch=problem.batch,
        states=system.states,
        observed=tuple(data.columns) or system.observed,
        engine=outcome.engine,
        kind="filtered",
        positive=system.positive,
        output_angles=system.output_angles,
        calendar=data.calendar,
        complete=chosen is None,
        gaussian_states=not (outcome.pooled or sampled),
        gaussian_readings=not (
            outcome.pooled
            or (sampled and method._needs.density)
            or defines(problem.model, "observation_dist")
        ),
        whitened=not (ranked or (sampled and method._needs.density)),
        noise_free=method._needs.noise_free,
        regime=problem.settings.model.regime,
        notes=[*problem.settings.model._notes, *outcome.notes, *outcome.cautions],
    )
    history |= {"times": problem.grid.times, "y": problem.readings}
    fixed = problem.values | outcome.fixed
    findings = Findings(total, status, fixed, outcome.unidentified, outcome.details, outcome.modes)
    source = Rerun(_as_it_is(method), data, problem.state, posed=problem)
    result = Result(info, history, findings, outcome.posterior, state, source, judged)
    return Wrapped(result, failures, outcome.cautions)


def mixture_of(method: Algorithm, problem: Problem, keep: Keep = "none") -> Mixture:
    """The pool of a filter's runs, on a problem whose first batch axis holds draws."""
    parts = result_of(method, problem, keep, "ignore")
    parts._info.complete = True
    return Mixture(parts, "ignore")


@dataclass
class Rerun:
    """The `Source` that is one run. One that was stored poses its problem again when needed."""

    method: Algorithm
    data: Data
    state: State | None
    params: Tensors | None = None
    keys: Tensor | None = None
    """The random streams that the run used, so that running again gives the same draws."""
    crossed: tuple[str, ...] = ()
    posed: Problem | None = None
    _found: dict[str, Any] = field(default_factory=dict, init=False)
    """What several readings of the result would otherwise compute again."""

    @property
    def problem(self) -> Problem:
        if self.posed is None:
            given = (self.data, self.params, self.state)
            self.posed = pose_for(
                self.method, *given, validate=False, accepted=True, crossed=self.crossed
            )
            self.posed.streams.keys = self.keys
        return self.posed

    def _once(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self._found:
            self._found[name] = compute()
        return self._found[name]

    def run_of(self) -> "Rerun":
        return self

    def portable(self, result: Record) -> "Rerun | None":
        """A result that was made from another one cannot be posed from its data alone."""
        return self._unposed() if result._info.kind == "filtered" else None

    def _unposed(self) -> "Rerun":
        """A recorded model can be neither pickled nor stored, so it is left out."""
        problem = self.problem
        # A covariance with NaN in it is to be estimated, but its pattern was given.
        given = (problem.params or {}).items()
        params = {k: as_tensor(v) for k, v in given if k in problem.estimands}
        params |= as_batch(problem.values, problem.batch) | problem.held
        keys = problem.streams.keys
        return Rerun(self.method, self.data, self.state, params, keys, problem.crossed)

    def serving(self, result: Record) -> Source:
        def pool() -> Source:
            lanes = self.method._at_draws(self.problem, result)
            return self if lanes is None else mixture_of(*lanes)

        return self._once("serving", pool)

    def recall(self, result: Record, name: str) -> Tensors:
        if result._info.kind == "smoothed":
            return {}
        if name == "innovations":
            return self.errors(result)
        name = "param_history" if name in ("param_std", "param_skew") else name
        return solve(self.method, self.method._again(self.problem, result), name).history

    @property
    def by_rank(self) -> bool:
        return by_rank(self.method, self.problem)

    @torch.no_grad()
    def errors(self, result: Record) -> Tensors:
        method = self.method
        held = {k: v for k, v in result._history.items() if k in ("innovations", "scores")}
        if "innovations" in held and (method._judged_at_once or not self.problem.estimands):
            return map_tensors(Tensor.detach, held)

        def again() -> Tensors:
            problem = method._again(self.problem, result)
            history = solve(method, problem, *needed(method, problem)).history
            return judged_errors(method, problem, history, result._posterior)

        return self._once("errors", again)

    def objections(self, result: Record) -> dict[str, Tensor]:
        own = self.method._objections(self.problem, result)
        if callable(objections := getattr(self.method._settings.model, "_objections", None)):
            own = objections(result) | own
        return own | outgrown(self.method, self.problem, result)

    def state_quantiles(self, result: Record, levels: Tensor) -> Tensor:
        problem = replace(self.problem, levels=levels)
        if result._info.kind == "smoothed":
            return problem.grid.restrict(self.method._smooth(problem, result))["quantiles"]
        if self.method._online:  # its states are its own, whatever its final posterior gives
            return solve(self.method, problem, "quantiles").history["quantiles"]
        return self.serving(result).state_quantiles(result, levels)

    def _usable(self, result: Record, history: Tensors) -> Tensors:
        """At the result's own rows, and blank for a series that failed."""
        history = self.problem.grid.restrict(history)
        return {k: choose(result.failed.flatten(), torch.nan, v) for k, v in history.items()}

    def predicted_draws(self, result: Record, cells: Tensor, count: int) -> Tensor:
        """Each cell's draws are spread evenly over the components of the state's prior."""
        problem = self.problem
        prior = self._once(
            "prior", lambda: self._usable(result, self.method._predictive(problem, result))
        )
        if not prior:
            return self.serving(result).predicted_draws(result, cells, count)
        series = cells // problem.grid.times.shape[1]
        draws = prior_draws(prior, cells, count)
        posterior = result._posterior
        if draws.shape[2] < problem.system.n + posterior.layout.size:
            coordinates = posterior.coordinates(count, 0, alike=True).transpose(0, 1)[series]
            draws = torch.cat([draws, coordinates], 2)
        return draw_readings(problem, cells, draws, posterior.layout, 0)

    def _whole_paths(self, result: Record, count: int, seed: int | None) -> Tensor:
        """`(series, T, count, n + p)`: the states, and the coordinates of the unknowns."""
        check_draws(self.problem, count, f"{count} paths", "Lower `num_samples`.")
        paths = self.method._paths(self.problem, result, count, seed).transpose(1, 2)
        return self._usable(result, {"paths": paths})["paths"]

    def paths(self, result: Record, count: int, seed: int | None) -> Tensor:
        return self._whole_paths(result, count, seed)[..., : self.problem.system.n].transpose(1, 2)

    def readings(self, result: Record, count: int, seed: int | None) -> Tensor:
        problem, seed = self.problem, resolve_seed(seed)
        own_law = defines(problem.model, "observation_dist")
        paths = self._whole_paths(result, max(count, _COMPANY * own_law), seed)
        cells = torch.arange(paths.shape[:2].numel(), device=problem.device)
        size = max(AT_ONCE // paths.shape[2:].numel(), 1)
        blocks = [
            draw_readings(problem, block, draws, result._posterior.layout, seed)[:, :count]
            for block, draws in zip(cells.split(size), paths.flatten(0, 1).split(size), strict=True)
        ]
        return torch.cat(blocks).unflatten(0, paths.shape[:2]).transpose(1, 2)

    def smooth(self, result: R, at: Data | None) -> R:
        problem = self.problem if at is None else self.problem.at_times(at)
        check_memory(problem, frozenset(["smoother"]), self.method._samples)
        source = replace(self, posed=problem)
        history = source._usable(result, self.method._smooth(problem, result))
        history |= {"times": problem.grid.times, "y": problem.readings}
        info = replace(result._info, kind="smoothed", complete=True)
        findings = result._findings
        if "poor" in history:
            poor = (history.pop("poor")[:, 0] > 0) * Status.POOR_FIT
            findings = findings._replace(status=findings.status.maximum(poor))
        return replace(result, _info=info, _history=history, _findings=findings, _origin=source)

    def trajectory(self, result: R, at: Data | None) -> R:
        problem = self.problem if at is None else self.problem.at_times(at)
        method, noise_free = self.method._noise_free(problem.from_origin(), result)
        noise_free = replace(noise_free, rows=problem.rows).unread()
        policy = "ignore" if result.failed.any() else method._settings.on_failure
        found = result_of(
            method, noise_free, method._default_keep(problem) - {"param_history"}, policy
        )
        found._info.kind, found._info.complete = "noise-free", True
        found._history["y"] = problem.readings
        return result._with_states(found)

    def _times(self, times: Times) -> Times:
        """With an axis, on the run's device."""
        if isinstance(times, Tensor):
            return torch.atleast_1d(times).to(self.data.y.device)
        single = getattr(times, "ndim", None) == 0 or not hasattr(times, "__len__")
        return cast(Times, [times]) if single else times

    def read_times(self, times: Times) -> Data:
        return read_times(self._times(times), self.data)

    def read_later(
        self, times: Times, inputs: Numbers | Inputs | None, events: Events | None
    ) -> Data:
        return read_data(
            self.method._settings.model,
            None,
            self._times(times),
            inputs,
            events=events,
            calendar=self.data.calendar,
            device=self.data.y.device,
        )

    def forecast(self, result: R, later: Data, on_failure: str | None = None) -> R:
        """The stream goes on, over rows that have no readings."""
        assert result._state is not None
        method, problem = self.method, self.problem
        if later.events is not None and "on_event" not in problem.system.trace:
            none = map_tensors(lambda v: v * torch.nan, later.events)  # so that it is recorded
            recorded = replace(self._unposed(), data=replace(self.data, events=none)).problem
            problem = replace(problem, system=recorded.system, p=recorded.p)
        problem = problem.continued(later, result._state, method._carry_of(problem, result._state))
        found = result_of(method, problem, "all", on_failure or method._settings.on_failure)
        found._info.kind = "forecast"
        if not method._online:
            found._posterior = result._posterior
        return cast(R, found)

    def series_axes(self) -> int:
        """How many of the last batch axes belong to the data."""
        shape = torch.broadcast_shapes(*self.data.batch_shapes.values())
        return len(list(itertools.dropwhile(lambda size: size == 1, shape)))

    @torch.no_grad()
    def filtered_at(self, values: Tensors, first: int = 0) -> Result:
        """The likelihood's own run, at values that have an axis of draws in front of the batch.

        `first` counts the draws before these.
        """
        method = self.method._likelihood()
        problem = pose_for(method, self.data, values, validate=False, accepted=True)
        problem.streams.first = first * self.problem.count
        return result_of(method, problem, "step_log_likelihood", "ignore")

    @torch.no_grad()
    def scored_and_drawn(self, draws: Tensors | None, seed: int) -> tuple[Tensor, Tensor]:
        """For each draw of the unknowns: each row's log-likelihood, and new readings.

        With no `draws` there is one, at the run's own values.
        """
        if draws is None:
            own = result_of(self.method, self.problem, "step_log_likelihood", "ignore")
            return own.step_log_likelihood[None], own.sample_readings(seed=seed)
        samples = max(self.method._likelihood()._samples, _COMPANY)
        size = max(AT_ONCE // (samples * self.problem.count * self.problem.rows.length), 1)
        steps, readings = [], []
        for first in range(0, len(next(iter(draws.values()))), size):
            part = self.filtered_at({k: v[first : first + size] for k, v in draws.items()}, first)
            steps.append(part.step_log_likelihood)
            readings.append(part.sample_readings(seed=seed + first)[0])
        return torch.cat(steps), torch.cat(readings)
