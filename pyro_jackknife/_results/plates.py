"""Many series in one figure. Wells are drawn where they lie on their plate."""

import math
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._data.labels import WELL
from .._status import words
from .figures import lettered
from .plots import history_of
from .record import Record
from .tables import array

_PLATES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24))
"""The standard plates' rows and columns. Series that are not wells fill at most 8 by 12."""


class _Grid(NamedTuple):
    places: list[tuple[int, int]]
    """Each series' row and column."""
    rows: int
    columns: int
    plate: bool


def _grid(names: list[str]) -> _Grid:
    matches = filter(None, map(WELL.fullmatch, names))
    wells = [(ord(match[1].upper()) - ord("A"), int(match[2]) - 1) for match in matches]
    if len(set(wells)) == len(names):
        return _Grid(wells, *next(s for s in _PLATES if (np.max(wells, 0) < s).all()), True)
    count = min(len(names), 8 * 12)
    columns = 12 if count > 48 else math.ceil(math.sqrt(1.5 * count))
    places = [divmod(i, columns) for i in range(count)]
    return _Grid(places, math.ceil(count / columns), columns, False)


@lettered
def plot_batch(
    result: Record, names: list[str], curve: Record | None = None, time_unit: str | None = None
) -> Figure:
    """In one set of axes, for speed. Wells share a scale, so that an empty one looks empty."""
    places, rows, columns, plate = _grid(names)
    width = max(12, 0.75 * columns)
    tall = max(0.75 * width * rows / columns, 2) + 0.8
    figure, axis = plt.subplots(figsize=(width, tall))
    figure.subplots_adjust(0.025, 0.3 / tall, 0.99, 1 - 0.55 / tall)
    readings = array(result._history["y"][..., 0])
    points: dict[str, list[np.ndarray]] = {"y": [], "predicted": []}
    for i, ((row, column), status) in enumerate(zip(places, words(result._status), strict=False)):
        axis.text(
            column + 0.05,
            row + 0.17,
            names[i] if status == "ok" else f"{names[i]}: {status}",
            fontsize=7,
            color="black" if status == "ok" else "C3",
            in_layout=False,
            parse_math=False,
        )
        times = history_of(result, "times", i)
        seen = readings if plate else readings[i % len(readings)]
        if times is None or not np.isfinite(seen).any():
            continue
        across = column + 0.05 + 0.9 * (times - times[0]) / (np.nanmax(times) - times[0] or 1)
        span = np.nanmax(seen) - np.nanmin(seen) or 1
        for name, parts in points.items():
            values = history_of(curve or result, name, i)
            if values is not None:
                height = ((values[:, 0] - np.nanmin(seen)) / span).clip(-0.05, 1.05)
                parts += [np.stack([across, row + 0.95 - 0.72 * height]), np.full((2, 1), np.nan)]
    for parts, style in zip(points.values(), ("k.", "C0-"), strict=True):
        axis.plot(*np.hstack([np.zeros((2, 0)), *parts]), style, markersize=1.5, linewidth=1.0)
    axis.set(xlim=(0, columns), ylim=(rows, 0), xticks=[], yticks=[])
    axis.hlines(range(rows), 0, columns, color="0.85", linewidth=0.8)
    axis.vlines(range(columns), 0, rows, color="0.85", linewidth=0.8)
    if plate:
        axis.set_xticks(np.arange(columns) + 0.5, [str(k + 1) for k in range(columns)])
        axis.set_yticks(np.arange(rows) + 0.5, [chr(ord("A") + k) for k in range(rows)])
        axis.tick_params(length=0, labeltop=True, labelbottom=False)
    drawn = "predictions of each next reading" if curve is None else "fitted curves"
    axis.set_title(
        f"{result._info.model}: data (black) and {drawn} (blue) of {len(places)} of {len(names)} "
        "series",
        fontsize=10,
        parse_math=False,
    )
    times = array(result._history["times"])
    scale = f"readings from {np.nanmin(readings):.3g} to {np.nanmax(readings):.3g}"
    axis.set_xlabel(
        f"Times from {np.nanmin(times):.3g} to {np.nanmax(times):.3g}"
        + (f" {time_unit}s" if time_unit else "")
        + (f"; {scale} in every well" if plate else "; each series is on its own scale"),
        fontsize=9,
    )
    return figure
