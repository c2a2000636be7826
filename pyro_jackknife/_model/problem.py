"""A model and its data, checked and ready for any method."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import ENGINES, Tensors
from .base import COVARIANCES, StateSpaceModel
from .binding import bind
from .checks import check_declarations
from .coding import Coding
from .data import Calendar, Data, broadcast_batch, flatten, read_data
from .free import Free
from .resolver import Needs, outputs_of
from .rows import Rows, make_rows
from .solvers import SOLVERS
from .system import Solver, System
from .unknowns import names_of


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, closed: bool = False
) -> None:
    """Require a finite number above `low`, or from it if `closed`, and at most `high`."""
    number = isinstance(value, int | float) or getattr(value, "ndim", None) == 0
    if not (
        number and (low <= value if closed else low < value) and value <= high and value < math.inf
    ):
        limit = "" if high == math.inf else f" and at most {high:g}"
        raise ValueError(
            f"`{name}` must be a number {'of at least' if closed else 'above'} {low:g}{limit}, "
            f"not {value!r}."
        )


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


@dataclass(eq=False, repr=False)
class Settings:
    """The model, and the options that every method takes."""

    model: StateSpaceModel
    _: KW_ONLY
    engine: str = "auto"
    """`"native"`, `"torch"`, `"compile"` (torch, through `torch.compile`), or the best that
    works.
    """
    dtype: torch.dtype = torch.float64
    """The precision of the arithmetic."""
    solver: str | None = None
    """`"rk4"`, `"euler"`, `"stiff"`, or the name of a torchdiffeq method such as `"dopri5"`."""
    rtol: float = 1e-6
    """The relative error allowed in one step of the integrator."""
    max_step: float | None = None
    """Fixes the integrator's step: each gap is cut into equal steps of at most this length."""
    on_failure: str = "warn"
    """What a series that breaks down does: `"warn"`, `"raise"` or `"ignore"`."""

    def __post_init__(self) -> None:
        check_declarations(self.model)
        check_choice("engine", self.engine, ENGINES)
        check_choice("dtype", self.dtype, (torch.float64, torch.float32))
        check_choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        check_number("rtol", self.rtol, 0, 1)
        if self.max_step is not None:
            check_number("max_step", self.max_step, 0)
        if self.solver not in (None, *SOLVERS):
            from torchdiffeq._impl.odeint import SOLVERS as EXTERNAL

            check_choice("solver", self.solver, {**SOLVERS, **EXTERNAL})


@dataclass
class Problem:
    """Every tensor here has one leading axis, whose length is 1 or the number of series."""

    settings: Settings
    system: System
    p: Tensors
    values: Tensors
    """The unknowns that are not being estimated."""
    free: dict[str, Free]
    batch: torch.Size
    data: Data
    rows: Rows
    carry: Tensors | None = None
    """What a stream that is being continued had reached."""
    first: int = 0
    """The index of the first series in the whole batch, which picks its random stream."""
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.batch.numel()

    @property
    def device(self) -> torch.device:
        return self.data.y.device

    @property
    def coding(self) -> Coding:
        return Coding(free.block for free in self.free.values())

    def with_data(self, data: Data, position: Tensors | None, carry: Tensors | None) -> "Problem":
        """The same model and values on other data, which may not widen the batch."""
        if broadcast_batch({"the result": self.batch, **data.batch_shapes}) != self.batch:
            raise ValueError(
                "The new `times` or `inputs` must fit the result's batch shape "
                f"{tuple(self.batch)}."
            )
        rows = make_rows(
            data, self.batch, position, self.system.kind == "transition", self.settings.dtype
        )
        return replace(self, data=data, rows=rows, carry=carry)

    def fixing(self, values: Tensors) -> "Problem":
        """With values, one row for each series, in place of the unknowns to estimate."""
        cast = {k: v.to(self.settings.dtype) for k, v in values.items()}
        return replace(self, p=self.p | cast, values=self.values | values, free={}, carry=None)


def pose(
    settings: Settings,
    needs: Needs,
    y: Any,
    times: Any,
    inputs: Any,
    params: Mapping[str, Any] | None,
    start_time: Any,
    *,
    batch: torch.Size = torch.Size(),
    position: Tensors | None = None,
    calendar: Calendar | None = None,
    validate: bool = True,
) -> Problem:
    """Check everything. `y` may also be `Data` that has been checked already."""
    model, dtype = settings.model, settings.dtype
    data = (
        y
        if isinstance(y, Data)
        else read_data(
            y, times, inputs, start_time, outputs_of(model), tuple(model.inputs), calendar
        )
    )
    device = data.y.device
    for name, value in params.items() if isinstance(params, Mapping) else ():
        if isinstance(value, Tensor) and not value.is_cpu and value.device != device:
            raise ValueError(
                f"params[{name!r}] is on {value.device} and the data are on {device}. Move one "
                "of them."
            )
    time = 0.0 if data.times is None else data.times.flatten()[0].item()
    solver = Solver(
        settings.solver, float(settings.rtol), settings.max_step and float(settings.max_step)
    )
    binding = bind(model, params, needs, solver, device, time if time == time else 0.0, validate)
    ranks = {k: len(shape) for k, shape in binding.shapes.items()}
    shapes = {f"params[{k!r}]": v.shape[: v.dim() - ranks[k]] for k, v in binding.values.items()}
    batch = broadcast_batch(
        {**data.batch_shapes, **shapes, "`state`" if position else "`batch`": batch}
    )
    values = {k: flatten(v, batch, ranks[k]) for k, v in binding.values.items()}
    p = {"@constants": binding.constants[None], **values}
    for name in [k for k in COVARIANCES if k in p and p[k].requires_grad]:
        # The root of an exact zero has no derivative. This is far too small to change any value.
        p[name] = p[name] + 1e-150 * (
            torch.eye(p[name].shape[-1], dtype=torch.float64, device=device)
            if ranks[name] == 2
            else 1
        )
    if dtype is not torch.float64:
        p = {k: v.to(dtype) for k, v in p.items()}
    system = binding.system
    if position is not None and len(position["time"]) not in (1, batch.numel()):
        raise ValueError(
            f"`state` holds {len(position['time'])} series, but the batch has shape "
            f"{tuple(batch)}. Continue the same series."
        )
    if "joint_log_prob" in system.tape and (data.y.isnan().any(-1) != data.y.isnan().all(-1)).any():
        raise ValueError(
            f"`observation_dist` is one joint distribution of {names_of(system.observed)}, "
            "so a row "
            "of `y` must be whole or wholly missing. Use independent components, or drop "
            "those rows."
        )
    rows = make_rows(data, batch, position, system.kind == "transition", dtype)
    return Problem(settings, system, p, values, binding.free, batch, data, rows)
