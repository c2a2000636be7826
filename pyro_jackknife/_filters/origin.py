"""How a result gets back to its run, to smooth, to forecast, or to recompute history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.data import Data, read_data
from .._model.problem import Problem
from .._model.resolver import outputs_of
from .._ops.batches import choose, unflatten
from .._results.result import Result
from .._results.state import State
from .keep import check_memory

if TYPE_CHECKING:
    from .method import Method


@dataclass
class Origin:
    """The run behind a result. A stored or merged result poses its problem again when needed."""

    method: Method
    data: Data
    state: State | None
    posed: Problem | None = None
    params: Tensors | None = None
    keys: Tensor | None = None
    """The random streams that the run used, so that running again gives the same draws."""
    smoothed: Result | None = None
    """For a smoothed result, the filtered one that it came from."""

    @property
    def problem(self) -> Problem:
        if self.posed is None:
            self.posed = self.method._pose(self.data, None, None, self.params, None, self.state)
            self.posed.streams.keys = self.keys
        return self.posed

    def recipe(self) -> dict[str, Any]:
        """The arguments that rebuild this origin."""
        problem = self.problem
        return {
            "method": self.method,
            "data": self.data,
            "state": self.state,
            "params": unflatten(problem.values, problem.batch),
            "keys": problem.streams.keys,
        }

    def recall(self, name: str) -> Tensors:
        if self.smoothed is not None:
            return {}
        return self.method._history(
            self.problem, frozenset(["param_history" if name == "param_std" else name])
        )[1]

    def state_quantiles(self, levels: Tensor) -> Tensor | None:
        if not self.method._cloud:
            return None
        if self.smoothed is not None:
            return self.problem.rows.restrict(
                self.method._smooth(self.problem, self.smoothed, levels)
            )["quantiles"]
        problem = replace(self.problem, levels=levels)
        return self.method._history(problem, frozenset(["quantiles"]))[1]["quantiles"]

    def _usable(self, result: Result, tensor: Tensor) -> Tensor:
        return choose(result.failed.flatten(), torch.nan, tensor)

    def smooth(self, result: Result) -> Result:
        check_memory(self.problem, frozenset(["smoother"]), self.method._cloud)
        history = self.problem.rows.restrict(self.method._smooth(self.problem, result))
        return result._derived(
            "smoothed",
            {k: self._usable(result, v) for k, v in history.items()},
            replace(self, smoothed=result),
        )

    def paths(self, result: Result, count: int, seed: int | None) -> Tensor:
        paths = self.method._paths(self.problem, self.smoothed or result, count, seed)
        return self._usable(
            result, self.problem.rows.restrict({"": paths.transpose(1, 2)})[""].transpose(1, 2)
        )

    def forecast(self, result: Result, times: Any, inputs: Any) -> Result:
        state, model = result._state, self.method._settings.model
        assert state is not None
        times = [times] if isinstance(times, int | float) or hasattr(times, "isoformat") else times
        times = times.to(self.data.y.device) if isinstance(times, Tensor) else times
        data = read_data(
            None,
            times,
            inputs,
            None,
            outputs_of(model),
            tuple(model.inputs),
            self.data.calendar,
            self.data.y.device,
        )
        problem = self.problem.continued(data, state._position, state._carry)
        return self.method._finish(
            problem, "all", Origin(self.method, data, state, problem), None, "forecast"
        )

    def step_log_likelihoods(self, draws: Tensors | None) -> Tensor:
        problem, keep = self.problem, frozenset(["step_log_likelihood"])
        method = self.method if draws is None else self.method._likelihood()
        if draws is not None:
            problem = method._pose(self.data, None, None, draws, None, None, validate=False)
        with torch.no_grad():
            steps = method._history(problem, keep)[1]["step_log_likelihood"]
        return steps.reshape(*((1,) if draws is None else ()), *problem.batch, -1)
