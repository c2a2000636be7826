"""What a method has to give the driver, and the two steps that the driver takes with it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._arguments import Names, Params, as_tensor, names_of
from .._data.data import Data
from .._engine import warning_once
from .._integrate.loop import Carry, Fault, FilterStep
from .._model.values import Needs
from .._ops.batches import any_of, choose
from .._ops.nested import Tensors, map_tensors
from .._ops.tables import from_table
from .._results.profile import Profile
from .._results.record import Record
from .._results.state import State
from .keep import check_memory, default_keep
from .outcome import Outcome
from .problem import Problem, pose
from .settings import Settings


class Live(NamedTuple):
    """How a stream's next rows are taken, when that is just one step of the engine for each."""

    step: FilterStep
    carry: Carry
    parameters: object
    rows: int | None = None
    """How many it holds for, if there is an end to that."""


class Algorithm:
    """A filter writes the functions that raise here; `Estimator` writes them for estimators."""

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        """Run, from `problem.carry` if there is one, and record the history named in `keep`."""
        raise NotImplementedError

    def _carry_kind(self, problem: Problem) -> Any:
        """The named tuple that `_solve` carries. A checkpoint stores it by its fields' names."""
        raise NotImplementedError

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        """The history of the states, given all the rows. `"poor"` marks those not to be trusted."""
        raise NotImplementedError

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        """Draws `(series, count, T, n + p)` of the states and unknowns, given all the rows."""
        raise NotImplementedError

    def _noise_free(self, problem: Problem, result: Record) -> tuple["Algorithm", Problem]:
        """A filter and its problem, that carry the smoothed first row on with no process noise."""
        raise NotImplementedError

    def _predictive(self, problem: Problem, result: Record) -> Tensors:
        """The law of each row's states and unknowns, given the rows before it.

        It is samples of equal weight, `"prior_mean"` `(series, T, count, n + p)`; or one such point
        with a `"prior_factor"` `(series, T, n + p, k)`. It is empty if `_at_draws` is to give it.
        """
        check_memory(problem, names := frozenset(["prior"]), self._samples)
        return self._solve(problem, names).history

    def _at_draws(self, problem: Problem, result: Record) -> tuple["Algorithm", Problem] | None:
        """If draws are to take the posterior to the states: a filter, and its problem at those."""
        return None

    def _again(self, problem: Problem, result: Record) -> Problem:
        """The problem whose solution gives more of a result's history."""
        return problem

    def _live(self, problem: Problem, keep: frozenset[str]) -> Live | None:
        """From `problem.carry`, with that history as its outputs; if it has such a step by now."""
        return None

    def _has_errors(self, keep: frozenset[str]) -> bool:
        """Whether a run that keeps this history predicts its readings at all."""
        return True

    def _objections(self, problem: Problem, result: Record) -> dict[str, Tensor]:
        """What makes a poor fit, beside the errors: the series that each piece of advice is for."""
        inner = self._likelihood()
        return {} if inner is self else inner._objections(problem, result)

    def _carry_of(self, problem: Problem, state: State) -> Any:
        if not isinstance(state._carry, dict):
            return state._carry
        try:
            return from_table(self._carry_kind(problem), state._carry)
        except KeyError as error:
            raise ValueError(
                f"The checkpoint is damaged, or is of other options: it has no {error}."
            ) from None

    _needs = Needs()
    _online = True
    """Whether each row's results use only the rows up to it."""
    _judged_at_once = False
    """Whether its errors are checked as it runs, since to run again would be to fit again."""
    _remarks = frozenset(["std", "below", "above"])
    """The parts of a `Readings` that it can use."""
    _resumed_with: tuple[str, ...] = ()
    """The options that have to stay the same along a stream."""

    def _prepare(self, problem: Problem) -> Problem:
        """A last chance to adapt, or refuse, the problem."""
        return problem

    def _profile(self, problem: Problem, result: Record, names: Names, level: float) -> Profile:
        raise ValueError(
            f"{self._name} has no profiles. Fit with an estimator, such as MaximumLikelihood or "
            "JackknifeFilter."
        )

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return default_keep(problem)

    def _likelihood(self) -> "Algorithm":
        """The filter that scores fixed values of the unknowns."""
        return self

    @property
    def _settings(self) -> Settings:
        assert isinstance(self, Settings)
        return self

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _streams(self) -> bool:
        """Whether a run can be continued."""
        return self._online

    @property
    def _pooled(self) -> bool:
        """Whether each series' answer depends on the others."""
        return False

    @property
    def _crosses(self) -> bool:
        """Whether it gives an unset covariance cross terms of its own accord."""
        return False

    @property
    def _held_names(self) -> tuple[str, ...]:
        """The entries of `params` that it takes for itself, as `Problem.held`."""
        return ()

    @property
    def _samples(self) -> int:
        """The number of members or particles."""
        return 0

    @property
    def _sampled(self) -> bool:
        """Whether its states come from members or particles, its own or another filter's."""
        return bool(self._samples)


def identity_of(method: Algorithm, problem: Problem) -> dict[str, object]:
    """What a state has to share with the run that continues it."""
    options = {name: getattr(method, name) for name in method._resumed_with}
    return {
        "method": method._name,
        "model": type(problem.settings.model).__name__,
        "states": list(problem.system.states),
        "observed": list(problem.system.observed),
        "unknowns": [[name, v.block.size] for name, v in problem.estimands.items()],
        "members": method._samples,
        **({"readings": "pj.Readings"} if problem.system.remarked else {}),
        **({"crossed": list(problem.crossed)} if problem.crossed else {}),
        **{k: list(v) if isinstance(v, tuple) else v for k, v in options.items()},
    }


def pose_for(
    method: Algorithm,
    data: Data,
    params: Params | None,
    state: State | None = None,
    *,
    batch: torch.Size = torch.Size(),
    validate: bool = True,
    accepted: bool = False,
    crossed: tuple[str, ...] = (),
) -> Problem:
    """`crossed` names the unset covariances that get cross terms. A stream keeps its own."""
    settings, needs = method._settings, method._needs
    if state is not None and method._crosses:
        crossed = tuple(cast(list[str], state._identity.get("crossed", ())))
    needs = needs._replace(correlated=crossed) if crossed else needs
    given = params
    if data.remarks is not None:
        std, side = data.remarks.chunk(2, -1)
        used = {"std": std.any(), "below": (side < 0).any(), "above": (side > 0).any()}
        able = method._remarks & (
            settings._remarks if isinstance(settings, Algorithm) else method._remarks
        )
        if refused := [name for name, v in used.items() if v and name not in able]:
            raise ValueError(
                f"{method._name} cannot use readings with {names_of(refused)}. Use "
                "JackknifeFilter, a Kalman filter, OpenLoop or BranchingFilter."
            )
    held = {}
    if method._held_names and isinstance(params, Mapping):
        held = {
            k: as_tensor(v, data.y.device) for k, v in params.items() if k in method._held_names
        }
        params = {k: v for k, v in params.items() if k not in held}
    problem = pose(
        settings, needs, data, params, state, batch=batch, validate=validate, accepted=accepted
    )
    problem.held = held
    problem.params = given
    problem.crossed = crossed
    problem = method._prepare(problem)
    if problem.state is not None:
        problem.state._check(identity_of(method, problem))
        problem.carry = method._carry_of(problem, problem.state)
    return problem


class Solved(NamedTuple):
    outcome: Outcome
    history: Tensors
    """At the data's own rows, and blank after a breakdown."""
    fault: Fault | None
    """Located among those rows. None if no series broke down."""


def solve(method: Algorithm, problem: Problem, *keep: str) -> Solved:
    check_memory(problem, names := frozenset(keep), method._samples)
    with warning_once():
        outcome = method._solve(problem, names)
    if not any_of(outcome.fault.status):
        return Solved(outcome, problem.grid.restrict(outcome.history), None)
    broken = outcome.fault.happened
    if outcome.log_likelihood.requires_grad:
        # A zero times a NaN is a NaN, so broken series are cut out of the graph at its root.
        rows, p = map_tensors(
            lambda v: choose(broken, v.detach(), v) if v.requires_grad else v,
            (problem.rows, problem.p),
        )
        outcome = method._solve(replace(problem, p=p, rows=rows), names)
    outcome.log_likelihood = torch.where(broken, -torch.inf, outcome.log_likelihood)
    after = problem.after(fault := problem.locate(outcome.fault))
    history = {
        name: choose(after, -torch.inf if name == "step_log_likelihood" else torch.nan, v)
        for name, v in problem.grid.restrict(outcome.history).items()
    }
    return Solved(outcome, history, fault)
