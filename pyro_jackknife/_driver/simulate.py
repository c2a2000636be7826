"""Draw states and observations from a model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times
from .._data.data import Inputs, read_data
from .._data.events import Events
from .._errors import FilterError, FilterWarning, warn
from .._integrate.loop import Fault
from .._integrate.sampled import Sampled
from .._model.base import StateSpaceModel
from .._model.values import Needs
from .._ops.nested import tensors_in
from .._ops.private_draws import OwnGenerator
from .._ops.random import resolve_seed, series_keys
from .keep import check_draws
from .outcome import describe_faults
from .problem import Problem, pose
from .readings import sample_law
from .settings import Settings

_FIRST_SERIES = -(2**40)
"""Streams of their own keep a filter with the same seed from sharing the truth's noise."""


def simulate(
    model: StateSpaceModel,
    times: Times,
    *,
    params: Params | None = None,
    inputs: Numbers | Inputs | None = None,
    start_time: Times | None = None,
    events: Events | None = None,
    batch: int | Sequence[int] = (),
    seed: int | None = None,
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """Draw `(states, y)`, of shapes `(*batch, T, n)` and `(*batch, T, m)`.

    Every unknown needs a value, its own or one in `params`. `options` are those of the methods:
    `engine`, `dtype`, `solver`, `rtol`, `max_step` and `on_failure`. A path that blows up is NaN
    from there on and gets a warning; if all of them do, that is an error.

    If `params` or `inputs` require a gradient, the paths have one, at fixed random numbers. A draw
    with no pathwise derivative, such as a count, leaves them none.
    """
    settings = Settings(model, **options)
    shape = torch.Size([batch] if isinstance(batch, int) else batch)
    data = read_data(model, None, times, inputs, start_time, events=events)
    problem = pose(settings, Needs(density=True, draws=True), data, params, batch=shape)
    check_draws(problem, 1, f"{problem.count} series", "Simulate a smaller `batch` at a time.")
    asked = any(v.requires_grad for v in tensors_in([*(params or {}).values(), data.inputs]))
    smooth = all(site.pathwise for site in problem.system.trace.sites())
    states, y, fault = (_drawn if asked and smooth else draw)(problem, seed)
    if (broken := fault.happened).any():
        message = describe_faults(fault, problem.batch)
        if broken.all() or settings.on_failure == "raise":
            raise FilterError(message)
        if settings.on_failure == "warn":
            warn(message, FilterWarning)
    return states, y


@torch.no_grad()
def draw(problem: Problem, seed: int | None) -> tuple[Tensor, Tensor, Fault]:
    """States, observations and faults for each series of a problem."""
    return _drawn(problem, seed)


def _drawn(problem: Problem, seed: int | None) -> tuple[Tensor, Tensor, Fault]:
    system, seed = problem.system, resolve_seed(seed)
    gaussian = "log_prob" not in system.trace
    keys = series_keys(seed, problem.count, _FIRST_SERIES, problem.device)
    step = Sampled(system, ("state", "observe", "error") if gaussian else ("state",))
    run = problem.scan(step, None, problem.rows, problem.p._replace(key=keys))
    outputs, fault = problem.grid.restrict(run.outputs), problem.locate(run.carry.fault)
    lost = problem.grid.times.isnan() | problem.after(fault)
    if gaussian:
        y = outputs["observe"] + outputs["error"]
    else:
        with OwnGenerator(seed):
            y = _observations(problem, outputs["state"], ~lost)
    states, y = (
        v.masked_fill(lost[..., None], torch.nan).reshape(*problem.batch, *v.shape[1:])
        for v in (outputs["state"], y)
    )
    return states, y, fault


def _observations(problem: Problem, states: Tensor, wanted: Tensor) -> Tensor:
    """From the model's own `observation_dist`, at the `wanted` rows `(series, T)`."""
    series, steps = wanted.nonzero(as_tuple=True)
    timed = [problem.grid.times, states]
    if problem.rows.input is not None:
        timed += problem.grid.restrict({"input": problem.rows.input}).values()
    values = {name: v[series % len(v)] for name, v in problem.values.items()}
    y = states.new_full((*states.shape[:2], len(problem.system.observed)), torch.nan)
    y[series, steps] = sample_law(problem, values, [v[series % len(v), steps] for v in timed])
    return y
