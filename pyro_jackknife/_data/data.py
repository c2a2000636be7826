"""Convert and check the data that users pass. Every entry point reads them through here."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import Numbers, Times, as_tensor, device_of, elsewhere, names_of
from .._model.base import StateSpaceModel, outputs_of
from .._ops.batches import on_host
from .._ops.nested import map_tensors
from .dates import Calendar, calendar_of, is_dated
from .events import Events, EventTable, read_events, snapped
from .labels import at_dates, in_order, in_rows_of, own_times
from .ragged import each, is_ragged, padded

_SINGLE = 2.0**-23
"""Times in float32 that differ by a last bit are equal. More would merge distinct ones."""
_DOUBLE = 2.0**-46
"""In float64 there is room for the 64 last bits that a running sum may gather."""


@dataclass(frozen=True)
class Inputs:
    """Inputs on a time grid of their own. Integration stops at each of their times.

    `times` is `(K,)` and `values` is `(*batch, K, k)`, or `(K,)` for one input. Between its
    times a value is held, or with `interpolation="linear"` joined to the next. After them the
    last value holds. They begin when the run does; a stream or a forecast goes on from its last.
    """

    times: Times
    values: Numbers
    interpolation: str = "hold"


@dataclass(frozen=True)
class Readings:
    """Data to pass as `y`, with what else is known of each reading. All have the shape of `y`.

    `std` is a known standard error, whose square adds to the model's own noise: set
    `observation_cov = 0` if it is all the noise. Where `below` is true the reading is known only to
    lie below its entry of `y`, which is then the limit; likewise `above`.
    """

    y: Numbers
    std: Numbers = 0.0
    below: Numbers = False
    above: Numbers = False

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `y`."""
        return tuple(np.shape(self.y))


def _remarks(readings: Readings, y: Tensor, names: tuple[str, ...]) -> Tensor:
    """Each reading's standard error, and then -1, 0 or 1 for its side of the limit."""
    parts = []
    for name in ("std", "below", "above"):
        value = in_rows_of(name, getattr(readings, name), readings.y)
        if hasattr(value, "columns") and set(value.columns) == set(
            getattr(readings.y, "columns", ())
        ):
            value = value[list(readings.y.columns)]  # type: ignore[union-attr]
        value = _numbers(name, in_order(value, names), y.device).detach()
        try:
            value = value[..., None] if len(readings.shape) < y.dim() else value
            parts.append(value.expand_as(y).where(~y.isnan(), 0.0))
        except RuntimeError:
            raise ValueError(f"`{name}` must have the shape of `y`, {readings.shape}.") from None
    std, below, above = parts
    if not (
        (std >= 0)
        & std.isfinite()
        & (below * (1 - below) == 0)
        & (above * (1 - below - above) == 0)
    ).all():
        raise ValueError(
            "At each reading `std` must be finite and not negative, and `below` and `above` true "
            "or false, and not both true."
        )
    return torch.cat([std, above - below], -1)


def _numbers(
    name: str, value: object, device: torch.device, calendar: Calendar | None = None
) -> Tensor:
    """Always a copy, since a result reads its data again after the caller may have changed them."""
    if isinstance(value, Tensor) and value.dtype is torch.float64 and value.device == device:
        return value.clone()
    if is_dated(value):
        if calendar is None:
            raise ValueError(
                f"`{name}` holds dates, but the data's times are numbers. Use one or the other."
            )
        value = calendar.times(value)
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        raise ValueError(
            f"`{name}` holds durations. Divide them by the model's time unit, such as "
            "pd.Timedelta('1h')."
        )
    if isinstance(value, Tensor) and elsewhere(value, device):
        raise ValueError(
            f"`{name}` is on {value.device} and the data are on {device}. Move one of them."
        )
    try:
        if getattr(getattr(value, "dtype", None), "is_complex", False):
            raise TypeError("it is complex")
        return as_tensor(value, device) if type(value) is list else as_tensor(value, device).clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"`{name}` must be a rectangular array of real numbers, with NaN where one is "
            f"missing: {error}"
        ) from None


def _columns(name: str, value: Any, names: tuple[str, ...], device: torch.device) -> Tensor:
    """`(*batch, T, len(names))`. A table whose columns bear the names is put in their order."""
    array = _numbers(name, value if type(value) is Tensor else in_order(value, names), device)
    if array.dim() == 1 and len(names) == 1:
        array = array[:, None]
    if array.dim() < 2 or array.shape[-1] != len(names):
        hint = (
            " For a batch of series with one column each, add an axis: y[..., None]."
            if len(names) == 1
            else ""
        )
        raise ValueError(
            f"`{name}` has shape {tuple(array.shape)}, but it must be (*batch, T, {len(names)}), "
            f"for {names_of(names)}.{hint}"
        )
    if not array.numel():
        raise ValueError(f"`{name}` is empty: it has shape {tuple(array.shape)}.")
    return array


def _first(mask: Tensor) -> str:
    return str(tuple(mask.nonzero()[0].tolist()))


@dataclass
class Data:
    """Checked float64 tensors, which still have their own batch axes."""

    y: Tensor
    times: Tensor | None = None
    inputs: Tensor | None = None
    input_times: Tensor | None = None
    start_time: Tensor | None = None
    interpolation: str = "hold"
    calendar: Calendar | None = None
    columns: list[str] = field(default_factory=list)
    padded: bool = False
    events: EventTable | None = None
    remarks: Tensor | None = None
    """From a `Readings`, `(*batch, T, 2 m)`."""
    precision: float = 0.0
    """The relative round-off of the times, as they were given."""

    @property
    def batch_shapes(self) -> dict[str, torch.Size]:
        parts = {
            "y": (self.y, 2),
            "times": (self.times, 1),
            "inputs": (self.inputs, 2),
            "start_time": (self.start_time, 0),
            "events": (self.events and self.events.times, 1),
        }
        return {k: v.shape[: v.dim() - rank] for k, (v, rank) in parts.items() if v is not None}

    def during(self, first: int, end: int) -> "Data":
        """Some of the rows. Events, and inputs that have their own times, stay whole."""
        rows = {"y": self.y, "remarks": self.remarks} | (
            {"inputs": self.inputs} if self.input_times is None else {}
        )
        own: dict[str, Any] = map_tensors(lambda v: v[..., first:end, :], rows)
        times = self.y.new_tensor(range(self.y.shape[-2])) if self.times is None else self.times
        return replace(
            self, times=times[..., first:end], start_time=None if first else self.start_time, **own
        )

    def to(self, device: torch.device) -> "Data":
        return replace(self, **map_tensors(lambda v: v.to(device), vars(self)))


def as_one_batch(
    model: StateSpaceModel,
    y: Any,
    times: Any,
    inputs: Any,
    start_time: Times | None = None,
    calendar: Calendar | None = None,
) -> tuple[Any, Any, Any, Calendar | None]:
    """Lists of series are padded. Anything else is left as it is."""
    observed = outputs_of(model)
    series: Any = y.y if isinstance(y, Readings) else y
    if not (is_ragged(times) if y is None else is_ragged(series, len(observed))):
        return y, times, inputs, calendar
    lengths = [len(v) for v in (times if y is None else series)]
    device = device_of((times if y is None else series)[0])
    if times is None:
        times = [own_times(in_order(v, observed)) for v in series]
        if all(v is None for v in times):
            times = None if len(set(lengths)) == 1 else _counted(model, lengths)
    own = times if is_ragged(times) or len(set(lengths)) > 1 or _nested(times) else None
    if own is not None:
        own = each("times", own, lengths)
        if is_dated(own[0]):
            calendar = calendar_of(max(own, key=len), calendar, start_time)
        times = padded([_numbers("times", v, device, calendar) for v in own])
    if isinstance(inputs, list | tuple) and (
        len(set(lengths)) > 1 or is_ragged(inputs, len(model.inputs))
    ):
        pairs = zip(each("inputs", inputs, lengths), own or [None] * len(lengths), strict=True)
        inputs = padded(
            [_columns("inputs", at_dates(u, t), model.inputs, device) for u, t in pairs]
        )

    def stacked(name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        return padded([_columns(name, v, observed, device) for v in each(name, value, lengths)])

    if isinstance(y, Readings):
        return Readings(*map(stacked, vars(y), vars(y).values())), times, inputs, calendar
    return stacked("y", y), times, inputs, calendar


def _nested(times: object) -> bool:
    return isinstance(times, list | tuple) and bool(times) and np.ndim(times[0]) > 0


def _counted(model: StateSpaceModel, lengths: list[int]) -> list[range]:
    """The default times of series of unequal lengths."""
    if getattr(model, "transition_interval", None) not in (None, 1):
        raise ValueError("With a `transition_interval`, series of unequal lengths need `times`.")
    return [range(length) for length in lengths]


def read_data(
    model: StateSpaceModel,
    y: Any,
    times: Any = None,
    inputs: Numbers | Inputs | None = None,
    start_time: Times | None = None,
    *,
    events: Events | None = None,
    calendar: Calendar | None = None,
    device: torch.device | None = None,
) -> Data:
    """`y=None` means that nothing was observed. `calendar` is that of a stream to continue."""
    y, times, inputs, calendar = as_one_batch(model, y, times, inputs, start_time, calendar)
    readings, y = (y, y.y) if isinstance(y, Readings) else (None, y)
    observed, device = outputs_of(model), device or device_of(y, times)
    if times is None and type(y) is not Tensor:
        times = own_times(in_order(y, observed))
    given = (times, start_time, getattr(events, "times", None), getattr(inputs, "times", None))
    single = any(str(getattr(v, "dtype", "")).endswith("float32") for v in given)
    if is_dated(times):
        calendar, inputs = calendar_of(times, calendar, start_time), at_dates(inputs, times)
    if times is not None:
        times = _numbers("times", times, device, calendar).detach()
        if times.dim() == 0 or not times.numel():
            raise ValueError(
                f"`times` must have shape (T,) or (*batch, T), not {tuple(times.shape)}."
            )
    if y is None:
        if times is None:
            raise ValueError("`times` is needed when there is no `y`.")
        data = Data(times.new_full((), torch.nan).expand(times.shape[-1], len(observed)), times)
    else:
        data = Data(_columns("y", y, observed, device), times)
        if np.count_nonzero(np.isinf(on_host(data.y))) if data.y.is_cpu else data.y.isinf().any():
            raise ValueError(
                f"`y` is infinite at index {_first(data.y.isinf())}. Use NaN for a missing value."
            )
        labels = getattr(y, "columns", [getattr(y, "name", None)]) if hasattr(y, "iloc") else [None]
        if None not in labels and set(labels) != set(observed):
            data.columns = [str(label) for label in labels]
    data.calendar = calendar
    data.precision = _SINGLE if single else _DOUBLE
    data.remarks = None if readings is None else _remarks(readings, data.y, observed)
    if times is not None:
        data.padded = _check_times(times, data.y)
    if start_time is not None:
        dated = hasattr(start_time, "isoformat") or is_dated(start_time)
        data.start_time = (
            _numbers("start_time", [start_time], device, calendar)[0].detach()
            if dated
            else _numbers("start_time", start_time, device).detach()
        )
        if not data.start_time.isfinite().all():
            raise ValueError("`start_time` must be finite.")
    _read_inputs(data, inputs, tuple(model.inputs))
    if data.input_times is not None and times is not None and times.dim() == 1:
        data.input_times = snapped(data.input_times[None], times[None], data.precision)[0]
    if events is not None:
        data.events = read_events(
            events, lambda name, v: _numbers(name, v, data.y.device, calendar)
        )
    return data


def read_times(times: Times, like: Data) -> Data:
    """Rows with no readings and no inputs, at times in the unit of other data."""
    values = _numbers("times", times, like.y.device, like.calendar).detach()
    if not values.numel():
        raise ValueError("`times` is empty. Give at least one.")
    y = like.y.new_full((), torch.nan).expand(values.shape[-1], like.y.shape[-1])
    return Data(y, values, padded=_check_times(values, y))


def _check_times(times: Tensor, y: Tensor) -> bool:
    """Returns whether some series are padded."""
    if times.shape[-1] != y.shape[-2]:
        raise ValueError(
            f"`times` has {times.shape[-1]} entries and `y` has {y.shape[-2]} rows, in shape "
            f"{tuple(y.shape)}. Give one time for each row."
        )
    values = on_host(times)
    rising, finite = values[..., 1:] >= values[..., :-1], np.isfinite(values)
    if np.count_nonzero(rising) + np.count_nonzero(finite) == rising.size + finite.size:
        return False
    absent = times.isnan()
    if times.isinf().any():
        raise ValueError(
            f"`times` is infinite at index {_first(times.isinf())}. Give finite times."
        )
    if (times.diff() < 0).any():
        raise ValueError(
            f"`times` decrease after index {_first(times.diff() < 0)}. Sort the rows by time."
        )
    broadcast_batch({"y": y.shape[:-2], "times": times.shape[:-1]})
    if (absent[..., :-1] & ~absent[..., 1:]).any() or (absent[..., None] & ~y.isnan()).any():
        raise ValueError(
            "`times` may be NaN only at the end of a series, where `y` is NaN too. Give each "
            "reading a time."
        )
    return True


def _read_inputs(data: Data, inputs: Numbers | Inputs | None, names: tuple[str, ...]) -> None:
    if inputs is None or not names:
        if names or inputs is not None:
            raise ValueError(
                f"The model's `inputs` are {names_of(names)}, so "
                + ("give inputs= as well." if names else "declare them, or drop inputs=.")
            )
        return
    device, length = data.y.device, data.y.shape[-2]
    if isinstance(inputs, Inputs):
        if inputs.interpolation not in ("hold", "linear"):
            raise ValueError(
                f'`interpolation` must be "hold" or "linear", not {inputs.interpolation!r}.'
            )
        grid = data.input_times = _numbers(
            "inputs.times", inputs.times, device, data.calendar
        ).detach()
        if grid.dim() != 1 or not grid.isfinite().all() or (grid.diff() <= 0).any():
            raise ValueError("`inputs.times` must be one row of finite, increasing times.")
        data.interpolation, length, inputs = inputs.interpolation, len(grid), inputs.values
    data.inputs = _columns("inputs", inputs, names, device)
    if data.inputs.shape[-2] != length:
        raise ValueError(
            f"`inputs` has {data.inputs.shape[-2]} rows for {length} times. Give one row for "
            "each, or use pj.Inputs(times, values)."
        )
    bad = ~data.inputs.isfinite()
    if data.padded and data.input_times is None and data.times is not None:
        bad = bad & ~data.times.isnan()[..., None]
    if bad.any():
        raise ValueError(
            f"`inputs` is not finite at index {_first(bad)}. Inputs cannot be missing: fill them, "
            "or leave those times out of a pj.Inputs."
        )


def broadcast_batch(shapes: dict[str, torch.Size]) -> torch.Size:
    distinct = {shape for shape in shapes.values() if shape}
    if len(distinct) < 2:
        return torch.Size(distinct.pop() if distinct else ())
    try:
        return torch.broadcast_shapes(*distinct)
    except RuntimeError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. Add axes of size 1 to cross them."
        ) from None
