"""Functions of the unknowns, with intervals from joint draws.

The user's function never sees the axis of draws, so it cannot pool them by mistake.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._arguments import as_tensor, names_of
from .._model.base import StateSpaceModel
from .._model.unknowns import known_attribute
from .._ops.batches import for_each
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold, normal, series_keys
from .posterior import DRAWS
from .record import Record
from .tables import series_labels, tails

if TYPE_CHECKING:
    import pandas as pd

Function = Callable[[Tensors], Tensors]
_FAULTS = (RuntimeError, IndexError, TypeError, ValueError)
"""What a function raises when it gets shapes that it was not written for."""


class Measured(NamedTuple):
    """Numbers `(series,)` that a built-in model's `derived` takes from the readings."""

    values: Tensors = {}
    errors: Tensors = {}
    """The standard errors of some, given the unknowns."""
    responses: Tensors = {}
    """Of some, to each column of the posterior's factor, `(series, k)`."""


class _Values(dict):
    """The unknowns by name, and behind them the numbers that are fixed on the model."""

    model: StateSpaceModel | None = None

    def __missing__(self, name: str) -> Tensor:
        found = None if self.model is None else known_attribute(self.model, name)
        if found is None:
            raise KeyError(
                f"The function reads `{name}`, but the result has {names_of(self)}. A number that "
                "is fixed on the model needs the model too: pj.load(path, model)."
            )
        return as_tensor(found[1], next(iter(self.values())).device)


def _checked(fn: Function, model: StateSpaceModel | None) -> Function:
    def call(params: Tensors) -> Tensors:
        values = _Values(params)
        values.model = model
        found = fn(values)
        if not isinstance(found, Mapping):
            raise TypeError('The function must give numbers by name, as in {"peak": curve.max()}.')
        device = next(iter(params.values())).device
        return {str(name): as_tensor(v, device) for name, v in found.items()}

    return call


def _over_first_axis(fn: Function, values: Tensors) -> Tensors:
    """By `vmap`; or one at a time, for code that branches or uses NumPy."""
    with suppress(*_FAULTS), warnings.catch_warnings(action="ignore"):
        return torch.func.vmap(fn)(values)
    count = len(next(iter(values.values())))
    found = [fn({name: v[i] for name, v in values.items()}) for i in range(count)]
    return map_tensors(lambda *v: torch.stack(v), *found)


def _series_by_series(result: Record, fn: Function) -> Function:
    """`fn` on each series alone, from and to tensors with the axes `(points, series)` in front."""

    def call(values: Tensors) -> Tensors:
        lead = next(iter(values.values())).shape[:2]
        fixed = {name: v.expand(*lead, *v.shape[1:]) for name, v in result._findings.fixed.items()}
        found = _over_first_axis(fn, {k: v.flatten(0, 1) for k, v in (fixed | values).items()})
        return {name: v.unflatten(0, lead) for name, v in found.items()}

    return call


def _separable(result: Record, fn: Function) -> set[str] | None:
    """The numbers that each series has from its own unknowns alone; None if that is all of them."""
    draw = result._posterior.sample(1, 0)
    try:
        alone = _series_by_series(result, fn)(draw)
    except _FAULTS:
        return set()
    try:
        together = fn(result._with_fixed({name: v[0] for name, v in draw.items()}))
    except _FAULTS:
        return None
    return {
        name
        for name, v in alone.items()
        if together[name].shape in (v.shape[2:], result._shaped(v[0]).shape)
        and result._shaped(v[0]).isclose(together[name], rtol=1e-6, atol=0, equal_nan=True).all()
    }


def _columns(estimate: Tensor, std: Tensor, draws: Tensor, level: float) -> Tensor:
    """The estimate, its error and the interval's ends, on a last axis."""
    return torch.stack([estimate, std, *draws.nanquantile(draws.new_tensor(tails(level)), 0)], -1)


def _of_each_series(result: Record, fn: Function, level: float, measured: Measured) -> Tensors:
    """`(series, ..., 4)`. Like series get like intervals, whatever their place in the batch."""
    posterior = result._posterior
    alone = _series_by_series(result, fn)

    def each(values: Tensors, shifts: Tensors | None = None) -> Tensors:
        lead = next(iter(values.values())).shape[:2]
        own = {k: (v + (shifts or {}).get(k, 0.0)).expand(lead) for k, v in measured.values.items()}
        return alone(values | own)

    count = DRAWS if posterior.draws is None else posterior.draws.shape[1]
    estimates = each(posterior.layout.decode(posterior.center[None]))
    keys = series_keys(1, count, 0, posterior.center.device)
    shifts = {k: v * normal(fold(keys, i), 1) for i, (k, v) in enumerate(measured.errors.items())}
    for name, response in measured.responses.items():
        shifts[name] += torch.einsum("sck,sk->cs", posterior.normals(count, 0, True), response)
    draws = each(posterior.layout.decode(posterior.coordinates(count, 0, alike=True)), shifts)
    errors = {k: v.std(0) for k, v in draws.items()} if shifts else posterior.std(each)
    return {k: _columns(v[0], errors[k], draws[k], level) for k, v in estimates.items()}


def _of_the_batch(result: Record, fn: Function, level: float) -> Tensors:
    """`(..., 4)`, in the shapes that `fn` gives."""
    posterior = result._posterior
    estimates = fn(result.params)
    count = DRAWS if posterior.draws is None else posterior.draws.shape[1]
    draws = _over_first_axis(lambda v: fn(result._with_fixed(v)), posterior.sample(count, 0))
    return {k: _columns(v, draws[k].std(0), draws[k], level) for k, v in estimates.items()}


def _rows(name: str, columns: Tensor) -> dict[str, list[float]]:
    """By label, one for each entry of `(..., 4)`."""
    return {
        f"{name}[{','.join(map(str, index))}]" if index else name: columns[index].tolist()
        for index in itertools.product(*map(range, columns.shape[:-1]))
    }


@torch.no_grad()
def derived(result: Record, fn: Function | None, level: float) -> pd.DataFrame:
    import pandas as pd

    batch = result._info.batch
    model = None
    with suppress(*(() if fn is None else (ValueError,))):  # a given function needs no model
        model = result._source.run_of().method._settings.model
    measure = getattr(model, "_measured", None) if fn is None else None
    if measure and result._parent is not None:  # its own rows are not those that were fitted
        return derived(result._parent, fn, level)
    fn = fn or getattr(model, "derived", None)
    if not callable(fn):
        raise ValueError("The model has no `derived`. Give a function of the estimates.")
    if not result._posterior.layout:
        raise ValueError("This result has no estimates, so nothing can be derived from them.")
    fn = _checked(fn, model)
    measured = measure(result) if measure else Measured()
    separable = _separable(result, fn) if batch and not measure else None
    own = _of_each_series(result, fn, level, measured) if separable != set() else {}
    joint: dict[str, list[float]] = {}
    if separable is not None and (not separable or separable != own.keys()):
        for name, columns in _of_the_batch(result, fn, level).items():
            if name in separable:
                continue
            own.pop(name, None)
            if columns.shape[:-1][: len(batch)] == batch:
                own[name] = columns.flatten(0, len(batch) - 1)
            else:
                joint |= _rows(name, columns)
    rows = {
        (series, label): cells
        for i, series in enumerate(series_labels(result))
        for name, columns in for_each(own, batch.numel()).items()
        for label, cells in _rows(name, columns[i].cpu()).items()
    } | {("all", label): cells for label, cells in joint.items()}
    index = pd.MultiIndex.from_tuples(list(rows), names=["series", "parameter"])
    table = pd.DataFrame(list(rows.values()), index, ["estimate", "sd", "lower", "upper"])
    return table if batch else table.droplevel("series")
