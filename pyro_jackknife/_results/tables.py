"""Results as pandas tables, and as text."""

from __future__ import annotations

import html
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments import check_number
from .._model.base import components
from .._ops.nested import Tensors
from .._status import words
from .info import Findings
from .record import Record

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 100
"""With more unknown numbers than this, as in a network, printing a result shows no table."""


class Entry(NamedTuple):
    """One estimated number."""

    label: str
    name: str
    index: tuple[int, ...]  # type: ignore[assignment]
    variance: bool
    """Whether it lies on the diagonal of a covariance."""


def entries(result: Record) -> Iterator[Entry]:
    axes = components(result._info.states, result._info.observed)
    for block in result._posterior.layout:
        names = block.names or axes.get(block.name, ())
        covariance = block.kind == "noise" or bool(block.root_entries)
        pairs = [*((i, i) for i in block.variances), *block.correlations, *block.root_entries]
        everything = itertools.product(*map(range, block.shape))
        for index in [(j, i) for i, j in pairs] if covariance else everything:
            parts = map(str, index)
            if block.shape[:1] == (len(names),):
                parts = map(names.__getitem__, dict.fromkeys(index))
            label = f"{block.name}[{','.join(parts)}]" if index else block.name
            yield Entry(label, block.name, index, covariance and index[0] == index[1])


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def series_labels(result: Record) -> list[int | tuple[int, ...]]:
    places = itertools.product(*map(range, result._info.batch))
    return [place[0] if len(place) == 1 else place for place in places]


def tails(level: float) -> list[float]:
    """The levels of a central interval's ends."""
    check_number("level", level, 0, 1)
    return [(1 - level) / 2, (1 + level) / 2]


def summary(result: Record, level: float) -> pd.DataFrame:
    import pandas as pd

    posterior = result._posterior
    found = list(entries(result))
    bands = posterior.quantiles(torch.tensor(tails(level), dtype=torch.float64, device="cpu"))

    def column(values: Tensors) -> np.ndarray:
        cells = [array(values[entry.name].movedim(0, -1)[entry.index]) for entry in found]
        return np.stack(cells, 1).ravel() if cells else np.zeros(0)

    index = pd.MultiIndex.from_product(
        [series_labels(result), [entry.label for entry in found]], names=["series", "parameter"]
    )
    columns = {
        "estimate": posterior.values,
        "sd": posterior.std() if found else {},
        "lower": {name: v[0] for name, v in bands.items()},
        "upper": {name: v[1] for name, v in bands.items()},
    }
    table = pd.DataFrame({name: column(values) for name, values in columns.items()}, index)

    effective = result._findings.details.get("effective_draws")
    if effective is not None:
        if effective.shape[1] != len(found):  # an entry then depends on several coordinates
            effective = effective.amin(1, keepdim=True).expand(-1, len(found))
        table["ess"] = array(effective).ravel().round()

    def marked(coordinates: Tensor | None) -> np.ndarray:
        """The rows of some coordinates, if each has a row of its own."""
        if coordinates is None or coordinates.shape[1] != len(found):
            return np.zeros(len(table), bool)
        return array(coordinates).ravel() > 0

    variance = np.tile(np.array([entry.variance for entry in found], bool), result.failed.numel())
    one_sided = variance & (table["lower"] == 0) | marked(posterior.variance_power)
    table["note"] = np.select(
        [marked(result._findings.unidentified), one_sided],
        ["not identified", "upper bound only"],
        "",
    )
    table["status"] = np.repeat(words(result._status), len(found))
    return table if result._info.batch else table.droplevel("series")


def states(result: Record, level: float) -> pd.DataFrame:
    import pandas as pd

    info = result._info
    mean = result._flat("mean")
    low, high = result.state_quantiles(tails(level)).reshape(2, *mean.shape)
    parts = {"": mean, "_sd": result._flat("std"), "_lower": low, "_upper": high}
    cells = {
        name + suffix: array(v[..., i]).ravel()
        for i, name in enumerate(info.states)
        for suffix, v in parts.items()
    }
    times = array(result._history["times"].expand(mean.shape[:2])).ravel()
    index = pd.Index(info.calendar.dates(times) if info.calendar else times, name="time")
    if info.batch:
        series = pd.Index(series_labels(result), tupleize_cols=False).repeat(mean.shape[1])
        index = pd.MultiIndex.from_arrays([series, index], names=["series", "time"])
    return pd.DataFrame(cells, index=index)[~np.isnan(times)]


def _headline(result: Record) -> list[str]:
    info = result._info
    tally = Counter(words(result._status))
    status = ", ".join(f"{n} {word}" if info.batch else word for word, n in tally.most_common())
    series = f" of {info.batch.numel()} series" if info.batch else ""
    lines = [
        f"{info.method} on {info.model}: {info.kind} states for "
        f"{result._history['times'].shape[1]} rows{series}, {info.engine} engine; {status}"
    ]
    if info.calendar:
        lines.append(f"Times are in {info.calendar.unit}s, and rates are per {info.calendar.unit}.")
    return lines + result.notes


def typical(result: Record) -> Record:
    """A population's own estimates, as the record of one series."""
    assert result._posterior.population is not None
    found = result._findings._replace(status=result._status)
    usable = ~result.failed.flatten()
    status = found.status[usable].mode().values if usable.any() else found.status[0]
    findings = Findings(found.log_likelihood.sum()[None], status[None], modes=found.modes)
    info = replace(result._info, batch=torch.Size())
    return Record(info, {}, findings, result._posterior.population)


def _table(result: Record) -> pd.DataFrame | None:
    if result._posterior.population is not None:
        result = typical(result)
    if not 0 < result._posterior.layout.size <= _MOST_SHOWN:
        return None
    table = summary(result, 0.95)
    if not result._info.batch:
        return table.drop(columns="status")
    spread = table["estimate"].groupby("parameter", sort=False).agg(["min", "median", "max"])
    return spread.rename_axis("across series", axis=1)


def describe(result: Record, more: list[str]) -> str:
    table = _table(result)
    shown = [] if table is None else [table.to_string(float_format="{:.4g}".format)]
    return "\n".join(_headline(result) + more + shown)


def describe_html(result: Record, more: list[str]) -> str:
    table = _table(result)
    shown = "" if table is None else table.to_html(float_format="{:.4g}".format)
    return f"<p>{'<br>'.join(map(html.escape, _headline(result) + more))}</p>{shown}"
