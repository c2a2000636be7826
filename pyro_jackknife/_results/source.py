"""What a result knows of the run that made it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.data import Calendar

if TYPE_CHECKING:
    from .result import Result


class Source(Protocol):
    """How a result reaches the method that made it."""

    def recall(self, name: str) -> Tensors:
        """History that was not stored, by running again."""

    def state_quantiles(self, levels: Tensor) -> Tensor | None:
        """`(series, T, levels, n)`, or None if the states are Gaussian."""

    def smooth(self, result: Result) -> Result:
        """See `Result.smooth`."""

    def paths(self, result: Result, count: int, seed: int | None) -> Tensor:
        """`(series, count, T, n)`."""

    def forecast(self, result: Result, times: Any, inputs: Any) -> Result:
        """See `Result.forecast`."""

    def step_log_likelihoods(self, draws: Tensors | None) -> Tensor:
        """`(draws, *batch, T)` for draws of the unknowns, or for the run's own values."""


class NoSource:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise ValueError(
            "This needs the method and model that made the result. Load it with "
            "pj.load(path, model=...), or ask the filtered result and not a smoothed one."
        )


@dataclass
class Info:
    """What is not a tensor."""

    method: str
    model: str
    batch: torch.Size
    states: tuple[str, ...]
    observed: tuple[str, ...]
    engine: str
    kind: str = "filtered"
    positive: tuple[str, ...] = ()
    calendar: Calendar | None = None
    complete: bool = True
    """False if `keep=` chose the history, so that the rest is not to be recomputed."""
    notes: list[str] = field(default_factory=list)
    sampled: bool = False
    """Whether the states are a cloud, whose quantiles are not those of a Gaussian."""

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        names = dict.fromkeys(("initial_mean", "initial_cov", "process_cov"), self.states)
        return {**names, "observation_cov": self.observed}
