"""A model and its data, checked and ready for any method."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import torch
from torch import Tensor

from .._arguments import Params, elsewhere, names_of
from .._context import Holding
from .._data.data import Data, broadcast_batch
from .._data.rows import (
    Grid,
    Row,
    Stepping,
    check_inputs,
    check_spacing,
    check_steps,
    interval_of_dates,
    make_rows,
    usual_interval,
)
from .._engine import KNOWN_LONG, TINY_STEP, Recurrence, Scanned, scan
from .._integrate.loop import B, Budgeted, Carry, Fault, FilterStep, P, recurrence
from .._integrate.switching import Effort, Filtered, scan_switching
from .._model.base import COVARIANCES, StateSpaceModel
from .._model.binding import bind
from .._model.checks import declared_interval, defines
from .._model.estimands import Estimands
from .._model.fingerprint import Equations
from .._model.hazards import check_solver
from .._model.system import NUDGE, Parameters, Solver, System
from .._model.unknowns import ModelCopy
from .._model.values import Needs, per_series
from .._ops.batches import as_series, for_each, on_host, select
from .._ops.derivatives import identity
from .._ops.internals import is_vmapped
from .._ops.nested import Tensors, map_tensors
from .._ops.random import series_keys
from .._results.state import State
from .settings import Settings

T = TypeVar("T")
_STEPS_EACH = 100
"""For a row. The engine's guess of its work allows for a fifth as many."""
_STEPS_IN_ALL = 1e6
"""These take about a tenth of a second."""


@dataclass
class Streams:
    """The random streams of a run. All copies of a problem share them, so a rerun repeats it."""

    first: int = 0
    """The index of the first series in the whole batch."""
    keys: Tensor | None = None
    """One for each series, once they have been drawn."""


@dataclass(kw_only=True)
class Problem:
    """Every tensor here has one leading axis, whose length is 1 or the number of series."""

    settings: Settings
    model: StateSpaceModel
    """If its readings have a law of their own, a copy, so that later draws use the same one."""
    system: System
    p: Parameters
    values: Tensors
    """The unknowns that are not being estimated, in full precision."""
    estimands: Estimands
    batch: torch.Size
    data: Data
    rows: Row
    grid: Grid
    stepping: Stepping
    held: Tensors = field(default_factory=dict)
    """The entries of `params` that are the method's own affair, and not the model's."""
    params: Params | None = None
    """As they were given."""
    crossed: tuple[str, ...] = ()
    """The unset covariances that were found to need cross terms."""
    state: State | None = None
    """Of the stream that is being continued."""
    carry: object = None
    """The method's record to go on from, if there is one."""
    streams: Streams = field(default_factory=Streams)
    streaming: bool = False
    """Whether too few or too flat readings go unreported, as when more are on their way."""
    piece: bool = False
    """Whether these series are part of a larger batch, in which others may be long enough."""
    asked: bool = False
    """Whether the grid is of other times than the data's."""
    ahead: bool = False
    """Whether these are the rows of a forecast."""
    scoring: bool = False
    """Whether only the likelihood will be read, so that no caution is worked out."""
    dual: bool = False
    """Whether the tracked unknowns have a filter of their own."""
    levels: Tensor | None = None
    """The quantiles that a sampled filter is asked for."""
    unroll: int | None = None
    """The engine's `unroll_limit`, if the method knows how much work is to come."""
    budget: Tensor | None = None
    """The most tries of a sampled filter's solver in a gap. A sample that needs more is lost."""

    @property
    def count(self) -> int:
        return self.batch.numel()

    @property
    def device(self) -> torch.device:
        return self.data.y.device

    @property
    def everyone(self) -> Tensor:
        return torch.arange(self.count, device=self.device)

    @property
    def differentiated(self) -> bool:
        given = (
            self.p.constants,
            *self.p.values.values(),
            self.rows.y,
            self.rows.input,
            self.rows.event,
            self.rows.delay,
        )
        return any([v is not None and v.requires_grad for v in given])

    @property
    def substeps(self) -> int | None:
        """For torch's engines on a GPU, with a fixed step: the most substeps that a gap takes."""
        longest = self.system.solver.max_step
        if longest is None or self.rows.time.is_cpu or self.settings.engine in ("auto", "fused"):
            return None
        return max(math.ceil(self.rows.duration(False).max().item() / longest), 1)

    def interruptible(self, lanes: int) -> Holding[bool]:
        """For a block in which Ctrl-C has to reach a scan of very many fixed steps."""
        step = self.system.solver.max_step
        long = step is not None and self.rows.time.is_cpu
        if step is not None and long:
            span = float((on_host(self.rows.time) - on_host(self.rows.since)).sum(1).max())
            long = span / step > max(_STEPS_EACH * self.rows.length, _STEPS_IN_ALL / lanes)
        return Holding(KNOWN_LONG, long)

    @property
    def readings(self) -> Tensor:
        """`y` at the times of the grid, `(1 or series, T, m)`."""
        if self.asked:
            return self.grid.restrict({"y": self.rows.y})["y"].double()
        return as_series(self.data.y, self.batch, 2)

    def equations(self, differentiated: bool) -> Equations:
        numbers = (self.p.constants, self.values)
        waiting = self.grid.end.waiting
        return Equations(
            self.settings.model,
            self.system.trace,
            *(map_tensors(Tensor.detach, numbers) if differentiated else numbers),
            self.estimands,
            self.grid.end.time,
            0 if waiting is None else waiting.values.shape[-1],
        )

    def carried(self, kind: type[T]) -> T | None:
        assert self.carry is None or isinstance(self.carry, kind)
        return self.carry

    def each_rows(self, held: Row | None = None) -> Row:
        """The rows, with readings for each series; after those that a stream has `held` on to."""
        rows = self.rows._replace(y=for_each(self.rows.y, self.count))
        return rows if held is None else rows.after(held)

    def random_keys(self, seed: int | None) -> Tensor:
        """One for each series. They are fixed at the first use, so a rerun repeats the run."""
        if self.streams.keys is None:
            self.streams.keys = series_keys(seed, self.count, self.streams.first, self.device)
        return self.streams.keys

    def scan(
        self,
        step: FilterStep[B, P],
        carry: Carry[B] | None,
        rows: Row,
        p: P,
        lanes: int | None = None,
        effort: Effort = Effort(),
    ) -> Filtered[B]:
        """A filter's pass over some rows, by default with one lane for each series."""

        def one_pass(
            step: FilterStep[B, P], carry: Carry[B] | None, rows: Row, p: Budgeted[P], lanes: int
        ) -> Scanned[Carry[B]]:
            steps, engine = recurrence(step, self.substeps), self.settings.engine
            return scan(steps, carry, rows, p, engine=engine, lanes=lanes, unroll=self.unroll)

        with self.interruptible(lanes or self.count):
            return scan_switching(one_pass, step, (carry, rows, p), lanes or self.count, effort)

    def apply(self, key: Hashable, fn: Callable[[P], T], p: P, lanes: int | None = None) -> T:
        """`fn(p)` for each lane, on the engine. Equal keys promise equal functions."""
        once: Recurrence[T, None, P] = Recurrence(
            lambda carry, row, p: (carry, {}), fn, key=("apply", key)
        )
        engine, unroll = self.settings.engine, self.unroll and min(self.unroll, TINY_STEP)
        return scan(once, None, None, p, engine=engine, lanes=lanes, unroll=unroll).carry

    def locate(self, fault: Fault) -> Fault:
        """Faults with their rows counted among the data's own rows of this run."""
        row, own = fault.row - self.rows.number[:, 0], self.grid.own
        return fault._replace(row=row if own is None else (own < row[:, None]).sum(1))

    def after(self, located: Fault) -> Tensor:
        """Which of the data's rows come at or after a breakdown, `(series, T)`."""
        rows = torch.arange(self.grid.times.shape[1], device=self.device)
        return located.happened[:, None] & (rows >= located.row[:, None])

    def _check_fits(self, data: Data) -> None:
        if broadcast_batch({"the result": self.batch, **data.batch_shapes}) != self.batch:
            raise ValueError(
                "The new `times` or `inputs` must fit the result's batch shape "
                f"{tuple(self.batch)}."
            )

    def _usual_stepping(self) -> Stepping:
        """For times that are not the data's, a discrete model steps as often as it did there."""
        stepping = self.stepping
        if not stepping.discrete or stepping.interval is not None:
            return stepping
        untimed = self.data.times is None
        interval = self.rows.time.new_ones(1) if untimed else usual_interval(self.rows)
        declared = declared_interval(self.settings.model) is not None
        return stepping._replace(interval=interval, declared=declared)

    def continued(self, data: Data, state: State, carry: object) -> Problem:
        """The same model and values on later data, which may not widen the batch."""
        self._check_fits(data)
        stepping = self._usual_stepping()
        rows, grid = make_rows(data, self.batch, state._position, stepping, self.settings.dtype)
        return replace(
            self,
            data=data,
            rows=rows,
            grid=grid,
            stepping=stepping,
            state=state,
            carry=carry,
            streaming=False,
            asked=False,
            ahead=True,
        )

    def at_times(self, at: Data) -> Problem:
        """With rows at the times of `at` too, and with those as its grid."""
        assert at.times is not None
        self._check_fits(at)
        times, origin = as_series(at.times, self.batch, 1), self.rows.since[:, :1]
        if (times < origin).any():
            raise ValueError(
                f"`times` begin before the run does, at {float(origin.max()):g}. To start earlier, "
                "fit with `start_time`."
            )
        position = None if self.state is None else self.state._position
        stepping = self._usual_stepping()
        rows, grid = make_rows(
            self.data, self.batch, position, stepping, self.settings.dtype, times
        )
        if stepping.interval is not None:
            check_steps(self.rows, rows, stepping.interval)
        return replace(self, rows=rows, grid=grid, stepping=stepping, asked=True)

    def from_origin(self) -> Problem:
        """With a first row at which nothing has happened yet, and nothing is read."""
        first = self.rows.during(0, 1)
        first = first._replace(time=first.since, y=first.y * torch.nan).idle()
        return replace(self, rows=self.rows.after(first))

    def unread(self) -> Problem:
        """The same rows, with no readings."""
        data = replace(self.data, y=self.data.y * torch.nan)
        return replace(self, data=data, rows=self.rows._replace(y=self.rows.y * torch.nan))

    def repeated(self, count: int) -> Problem:
        """With a first batch axis of so many copies, which have no stream or carry as yet."""
        p, values, rows, grid, stepping = select(
            (self.p, self.values, self.rows, self.grid, self.stepping), self.everyone.repeat(count)
        )
        return replace(
            self,
            p=p,
            values=values,
            rows=rows,
            grid=grid,
            stepping=stepping,
            batch=torch.Size([count, *self.batch]),
            held={},
            crossed=(),
            streams=Streams(),
            state=None,
            carry=None,
        )

    def part(self, series: Tensor) -> Problem:
        """Some consecutive series, on one batch axis. It serves only to be solved."""
        given = (self.p, self.values, self.rows, self.grid, self.stepping, self.readings)
        p, values, rows, grid, stepping, y = select(given, series)
        keys = select(self.streams.keys, series)
        return replace(
            self,
            p=p,
            values=values,
            rows=rows,
            grid=grid,
            stepping=stepping,
            data=Data(y),
            batch=series.shape,
            streams=Streams(self.streams.first + int(series[0]), keys),
            state=None,
        )

    def lanes(self, series: Tensor, keys: Tensor | None = None) -> Problem:
        """A batch in which some series are repeated, each copy with its random stream."""
        p, rows = select((self.p, self.rows), series)
        return replace(self, p=p, rows=rows, batch=series.shape, streams=Streams(keys=keys))

    def fixing(self, values: Tensors, carry: object = None) -> Problem:
        """With values, one row for each series, in place of the unknowns to estimate."""
        p = self.p.given({k: v.to(self.settings.dtype) for k, v in values.items()})
        return replace(self, p=p, values=self.values | values, estimands=Estimands(), carry=carry)


def _check_diagonals(
    model: StateSpaceModel, values: Tensors, ranks: dict[str, int], batches: tuple[torch.Size, ...]
) -> None:
    """A vector in place of a scalar variance might be meant as one variance for each series."""
    for name in [k for k in COVARIANCES if ranks.get(k) == 1 and values[k].dim() == 1]:
        size, declared = len(values[name]), vars(model).get(name, getattr(type(model), name, None))
        scalar = isinstance(declared, int | float) or getattr(declared, "ndim", None) == 0
        if scalar and size > 1 and any(batch[-1:] == (size,) for batch in batches):
            raise ValueError(
                f"params[{name!r}] has {size} entries, and so has the batch. For a diagonal that "
                f"all series share, write torch.diag(r). For a variance r of each series, "
                f"{per_series(size)}."
            )


def pose(
    settings: Settings,
    needs: Needs,
    data: Data,
    params: Params | None,
    state: State | None = None,
    *,
    batch: torch.Size = torch.Size(),
    validate: bool = True,
    accepted: bool = False,
) -> Problem:
    """Bind the model to checked data. The batch is at least `batch`, or that of the `state`.

    Arguments that a run has `accepted`, perhaps in an earlier release, are not doubted again.
    """
    dtype, device = settings.dtype, data.y.device
    for name, value in params.items() if params is not None and isinstance(params, Mapping) else ():
        if isinstance(value, Tensor) and elsewhere(value, device):
            raise ValueError(
                f"params[{name!r}] is on {value.device} and the data are on {device}. Move one "
                "of them."
            )
        if isinstance(value, Tensor) and is_vmapped(value):
            raise TypeError(
                f"params[{name!r}] is inside torch.vmap. A method batches by itself: give the "
                "values with their batch axes in front, and drop vmap."
            )
    if events := data.events or (state and state._position.waiting):
        needs = needs._replace(events=events.values.shape[-1])
    if data.remarks is not None or (state and "readings" in state._identity):
        needs = needs._replace(remarked=True)
    time = 0.0 if data.times is None else on_host(data.times).item(0)
    solver = Solver(
        settings.solver, float(settings.rtol), settings.max_step and float(settings.max_step)
    )
    system, constants, values, ranks, estimands = bind(
        settings.model, params, needs, solver, device, time if time == time else 0.0, validate
    )
    if not accepted:
        check_solver(system)
        _check_diagonals(settings.model, values, ranks, (batch, data.y.shape[:-2]))
    shapes = {f"params[{k!r}]": v.shape[: v.dim() - ranks[k]] for k, v in values.items()}
    shapes |= {"`state`": state._batch} if state else {"`batch`": batch}
    batch = broadcast_batch(data.batch_shapes | shapes)
    if state is not None and batch != state._batch:
        raise ValueError(
            f"`state` has batch shape {tuple(state._batch)} and this run has {tuple(batch)}. "
            "Continue the same series."
        )
    values = {k: as_series(v, batch, ranks[k]) for k, v in values.items()}
    p = Parameters(constants.unsqueeze(0), values)
    for name in [k for k in COVARIANCES if k in values and values[k].requires_grad]:
        p = p.given(
            {name: values[name] + NUDGE * (identity(values[name]) if ranks[name] == 2 else 1)}
        )
    if (
        "joint_log_prob" in system.trace
        and (data.y.isnan().any(-1) != data.y.isnan().all(-1)).any()
    ):
        raise ValueError(
            f"`observation_dist` is one joint distribution of {names_of(system.observed)}, so a "
            "row of `y` must be whole or wholly missing. Use independent components, or drop "
            "those rows."
        )
    state = state and state._to(device)
    position = state._position if state else None
    timed = (discrete := system.kind == "transition") and data.times is not None
    interval = declared_interval(settings.model) if timed else None
    if timed and interval is None and settings.model._steps_by_dates and data.calendar:
        interval = interval_of_dates(data, position)
    step = None if interval is None else data.y.new_full((1,), interval)
    stepping = Stepping(discrete, bool(system.accumulators), step, remarked=system.remarked)
    rows, grid = make_rows(data, batch, position, stepping, dtype)
    if not accepted and position is None and data.input_times is not None:
        check_inputs(data, batch, rows)
    if timed and not accepted:
        check_spacing(rows, interval)
    model = settings.model
    own_law = defines(model, "observation_dist")
    return Problem(
        settings=settings,
        model=cast(StateSpaceModel, ModelCopy(model).model) if own_law else model,
        system=system,
        p=p if dtype is torch.float64 else map_tensors(lambda v: v.to(dtype), p),
        values=values,
        estimands=estimands,
        batch=batch,
        data=data,
        rows=rows,
        grid=grid,
        stepping=stepping,
        state=state,
    )
