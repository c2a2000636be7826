"""Draw readings from their own law, given draws of the states and the unknowns."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._model.checks import defines
from .._model.layout import ParameterLayout
from .._model.system import OBSERVATION_NOISE, Parameters
from .._model.unknowns import ModelCopy, Unknown, find_unknowns, known_attribute
from .._ops.batches import choose, for_each, select
from .._ops.gaussian import color
from .._ops.nested import Tensors, map_tensors
from .._ops.private_draws import OwnGenerator
from .._ops.random import fold, normal, series_keys
from .._trace.trace import plain_name
from .problem import Problem

_FIRST_CELL = -(2**42)
"""Readings have random streams of their own, far from those of the paths behind them."""
_HALVINGS = 20
"""These find the edge of a law's domain within a millionth of a draw's distance from the rest."""


class _Unchecked(TorchFunctionMode):
    """Skips a distribution's validation, which `vmap` cannot run."""

    def __torch_function__(
        self, func: Callable, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if plain_name(func) == "is_all_true":
            return torch.tensor(True, device="cpu")
        return func(*args, **(kwargs or {}))


def sample_law(problem: Problem, values: Tensors, arguments: list[Tensor]) -> Tensor:
    """Sample the model's own `observation_dist`: all at once if `vmap` can, else one by one.

    The unknowns' `values` and the method's `arguments` have a row for each draw.
    """
    model, m = problem.model, len(problem.system.observed)
    copy, declared = ModelCopy(model), find_unknowns(model)
    states = arguments[1]

    def sample(values: Tensors, *args: Tensor) -> Tensor:
        for name, value in values.items():
            known = None if name in declared else known_attribute(model, name)
            copy.set(declared.get(name) or (known[0] if known else Unknown(model, name)), value)
        law = cast(Callable, copy.model.observation_dist)(*args)
        smooth = states.requires_grad and torch.is_grad_enabled() and law.has_rsample
        return (law.rsample() if smooth else law.sample()).reshape(m).to(states.dtype)

    if not len(states):
        return states.new_zeros(0, m)
    with _Unchecked(), warnings.catch_warnings(action="ignore"):
        try:
            return torch.func.vmap(sample, randomness="different")(values, *arguments)
        except RuntimeError:
            rows = (select((values, arguments), i) for i in torch.arange(len(states))[:, None])
            firsts = (map_tensors(lambda v: v[0], row) for row in rows)
            return torch.stack([sample(own, *args) for own, args in firsts])


class _Cells(NamedTuple):
    """Some rows of some series. Each tensor has an entry for each, or one for all."""

    p: Parameters
    time: Tensor
    input: Tensor | None


def _gaussian(
    problem: Problem, cells: _Cells, draws: Tensor, layout: ParameterLayout, noise: Tensor
) -> Tensor:
    """The readings' mean, plus their spread times the standard normal `noise`."""
    system = problem.system.untracked()

    def reading(given: tuple[_Cells, Tensor, Tensor]) -> Tensor:
        (p, time, u), whole, standard = given
        at = (p.given(layout.decode(whole[system.n :])), time, whole[: system.n], u)
        return system.observe(*at) + color(system.noise(*at), standard)

    given = (cells, draws.flatten(0, 1), noise.flatten(0, 1))
    found = problem.apply(("reading", system, layout), reading, given, len(given[1]))
    return found.unflatten(0, draws.shape[:2])


def _defined(problem: Problem, cells: _Cells, layout: ParameterLayout, draws: Tensor) -> Tensor:
    """At which draws the readings have a law. One with no moments, such as Cauchy's, always has."""
    system = problem.system.untracked()
    name = next(name for name in OBSERVATION_NOISE if name in system.trace)

    def size(given: tuple[_Cells, Tensor]) -> Tensor:
        (p, time, u), whole = given
        p = p.given(layout.decode(whole[system.n :]))
        mean = system.observe(p, time, whole[: system.n], u)
        noise = system.call(name, p, whole[: system.n], t=time, u=u)
        return mean.sum() + (noise.sqrt() if name == "observation_cov" else noise).sum()

    given = (cells, draws.flatten(0, 1))
    found = problem.apply(("defined", system, layout), size, given, len(given[1]))
    sound = ~found.isnan().view(draws.shape[:2])
    return sound if system.counts or sound.any() else ~sound


def _drawn_in(draws: Tensor, defined: Callable[[Tensor], Tensor]) -> Tensor:
    """Move each draw at which the readings' law is not `defined` to the edge of where it is.

    A Gaussian's tail can give a count a negative rate. It is moved towards the other draws.
    """
    inside = defined(draws)
    if (inside | draws.isnan().any(2)).all():
        return draws
    near = choose(
        inside, draws, choose(~inside, torch.nan, draws).nanmean(1, True).expand_as(draws)
    )
    far = draws
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        inside = defined(middle)
        near, far = choose(inside, middle, near), choose(inside, far, middle)
    return near


@torch.no_grad()
def draw_readings(
    problem: Problem, places: Tensor, draws: Tensor, layout: ParameterLayout, seed: int
) -> Tensor:
    """Readings `(places, count, m)`. Place s T + t is row t of series s.

    `draws` `(places, count, n + p)` are states, each followed by its coordinates in `layout`.
    """
    system, grid, count = problem.system, problem.grid, draws.shape[1]
    m, draws = len(system.observed), draws.to(problem.settings.dtype)
    series = places // grid.times.shape[1]
    inputs = None if problem.rows.input is None else grid.restrict({"u": problem.rows.input})["u"]
    time, inputs = map_tensors(
        lambda v: for_each(v, problem.count)[series, places % v.shape[1]], (grid.times, inputs)
    )
    cells = _Cells(select(problem.p._replace(tracked=None), series), time, inputs)
    keys = fold(series_keys(seed, 1, _FIRST_CELL, problem.device), places)
    noise = normal(keys, count * m).view(-1, count, m).to(draws.dtype)
    if not defines(problem.model, "observation_dist"):
        return choose(time.isnan(), torch.nan, _gaussian(problem, cells, draws, layout, noise))
    readings = torch.full_like(noise, torch.nan)
    if system.counts:  # where no rate is positive, the count is none
        readings = choose(draws.isfinite().all(2) & ~time.isnan()[:, None], 0.0, readings)
    if "observe" in system.trace:
        draws = _drawn_in(draws, functools.partial(_defined, problem, cells, layout))
    cell, draw = (draws.isfinite().all(2) & ~time.isnan()[:, None]).nonzero(as_tuple=True)
    states, coordinates = draws[cell, draw].double().split([system.n, layout.size], 1)
    values = {name: v[series[cell] % len(v)] for name, v in problem.values.items()}
    arguments = [time[cell], states]
    if inputs is not None and system.inputs:
        arguments.append(inputs[cell, : system.inputs].double())
    with OwnGenerator(int(keys[0])):
        sampled = sample_law(problem, values | layout.decode(coordinates), arguments)
    readings[cell, draw] = sampled.to(readings.dtype)
    if inputs is not None and system.remarked:
        return readings + noise * inputs[:, None, -2 * m : -m]
    return readings
