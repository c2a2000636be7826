"""The calls that every method offers, and the list of methods."""

import dataclasses
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self

from torch import Tensor

from .._arguments import Numbers, Params, Times, as_tensor, check_choice
from .._data.data import Data, Inputs, Readings, read_data
from .._data.events import Events
from .._data.labels import row_in_order
from .._model.base import StateSpaceModel, outputs_of
from .._model.checks import check_declarations
from .._ops.internals import uncompiled
from .._progress import showing
from .._results.result import Result
from .._results.state import State
from .algorithm import Algorithm, pose_for
from .keep import Keep
from .problem import Problem
from .rerun import result_of
from .settings import POLICIES
from .stream import Stream

METHODS: dict[str, type["Method"]] = {}
"""Every subclass, by its name. The command line, storage and the conformance suite read this."""
_OFFLINE = "{} fits all the data at once, so it takes no `state`. Use JackknifeFilter to stream."


class Method(Algorithm):
    """Anything with `run`. Subclasses are dataclasses, whose fields are their options."""

    _command: ClassVar[str | None] = None
    """Its name on the command line, if it is offered there."""

    def __init_subclass__(cls) -> None:
        earlier = METHODS.get(cls.__name__)
        if earlier is None or earlier.__module__ == cls.__module__:  # a notebook may redefine one
            METHODS[cls.__name__] = cls

    @classmethod
    def _with_defaults(cls, model: StateSpaceModel) -> Self:
        return cls(model)  # type: ignore[call-arg]

    @uncompiled
    def run(
        self,
        y: Numbers | Readings,
        times: Times | None = None,
        *,
        inputs: Numbers | Inputs | None = None,
        params: Params | None = None,
        start_time: Times | None = None,
        events: Events | None = None,
        state: State | None = None,
        keep: Keep = "all",
        on_failure: str | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Run on one series or a batch. The model is not changed.

        Args:
            y: `(*batch, T, m)`, or `(T,)` for one output. NaN is a missing component. A
                `Readings` adds known errors and limits. A list holds series of any lengths, and
                `times` and `inputs` are then lists too.
            times: `(T,)` or `(*batch, T)`, never decreasing. Default: 0, 1, 2, ...
            inputs: `(T, k)` or `(*batch, T, k)`, or an `Inputs` with its own times.
            params: Values that fix unknowns, by name, with any batch axes in front.
            start_time: When the initial distribution holds. Default: the first of `times`.
            events: An `Events`, for the model's `on_event`.
            state: A result's `state`, to continue its stream.
            keep: The history to store: `"all"`, `"none"`, or names such as `("mean", "std")`.
            on_failure: Overrides the method's own setting.
            progress: Overrides the method's own setting.
        """
        policy = self._policy(on_failure)
        problem = pose_for(
            self, self._read(y, times, inputs, start_time, state, events), params, state
        )
        problem.streaming = policy == "ignore"
        with self._showing(progress):
            return result_of(self, problem, keep, policy)

    @uncompiled
    def step(
        self,
        y: Numbers | Readings,
        time: Times | None = None,
        *,
        inputs: Numbers | None = None,
        params: Params | None = None,
        start_time: Times | None = None,
        events: Events | None = None,
        state: State | None = None,
        keep: Keep = "all",
        on_failure: str | None = None,
    ) -> Result:
        """`run` on one row: `y` is `(*batch, m)` or a number, and `inputs` is `(*batch, k)`."""
        problem = self._posed_row(y, time, inputs, params, start_time, events, state)
        return self._stepped(problem, keep, on_failure)

    def stream(
        self,
        *,
        params: Params | None = None,
        start_time: Times | None = None,
        state: State | None = None,
    ) -> Stream:
        """For rows that arrive one at a time. It is far quicker than `step`, and has no gradient.

        It copies the model and `params`, so later changes to them are not seen.
        """
        if not self._streams:
            raise ValueError(_OFFLINE.format(self._name))
        return Stream(self, params, start_time, state)

    def _posed_row(
        self,
        y: Numbers | Readings,
        time: Times | None,
        inputs: Numbers | None,
        params: Params | None,
        start_time: Times | None,
        events: Events | None,
        state: State | None,
    ) -> Problem:
        remarks = (
            {k: v for k, v in vars(y).items() if k != "y"} if isinstance(y, Readings) else None
        )
        y = y.y if isinstance(y, Readings) else y
        if not isinstance(y, Tensor) or inputs is not None:
            check_declarations(model := self._settings.model)
            y, inputs = row_in_order(y, outputs_of(model)), row_in_order(inputs, model.inputs)
        reading: Any = _one_row(y, 1)
        if remarks is not None:
            reading = Readings(reading, *[_one_row(v, 1) for v in remarks.values()])  # type: ignore[arg-type]
        row = reading, _one_row(time, 0), _one_row(inputs, 1)
        problem = pose_for(self, self._read(*row, start_time, state, events), params, state)
        problem.streaming = True
        return problem

    def _stepped(self, problem: Problem, keep: Keep, on_failure: str | None) -> Result:
        with self._showing(None):
            return result_of(self, problem, keep, self._policy(on_failure))

    def _read(
        self,
        y: object,
        times: object,
        inputs: Numbers | Inputs | None,
        start_time: Times | None,
        state: State | None,
        events: Events | None = None,
    ) -> Data:
        if y is None:
            raise ValueError("`y` is None. Give the data, or use pj.simulate to draw some.")
        if not isinstance(state, State | None):
            raise TypeError(f"`state` must be a result's `.state`, not a {type(state).__name__}.")
        if state is not None and not self._streams:
            raise ValueError(_OFFLINE.format(self._name))
        calendar = state._calendar if state else None
        return read_data(
            self._settings.model, y, times, inputs, start_time, events=events, calendar=calendar
        )

    def _showing(self, progress: bool | None) -> AbstractContextManager:
        check_choice("progress", progress, (None, True, False))
        own = getattr(self, "progress", None)
        own = self._settings.progress if own is None else own
        return showing(own if progress is None else progress)

    def _policy(self, on_failure: str | None) -> str:
        on_failure = self._settings.on_failure if on_failure is None else on_failure
        check_choice("on_failure", on_failure, POLICIES)
        return on_failure

    def __repr__(self) -> str:
        assert dataclasses.is_dataclass(self)
        (first, subject), *rest = [(f, getattr(self, f.name)) for f in dataclasses.fields(self)]
        parts = [f"{type(subject).__name__}()" if first.name == "model" else repr(subject)]
        parts += [f"{f.name}={v!r}" for f, v in rest if repr(v) != repr(f.default)]
        return f"{type(self).__name__}({', '.join(parts)})"


def _one_row(value: object, rank: int) -> Tensor | list | None:
    """Give a value with `rank` axes of its own an axis of time."""
    if value is None or hasattr(value, "isoformat"):
        return None if value is None else [value]
    tensor = value if isinstance(value, Tensor) else as_tensor(value)
    return tensor.unsqueeze(-1 - rank if tensor.dim() else 0)
