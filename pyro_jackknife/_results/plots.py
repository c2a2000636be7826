"""The figure of one series: its data, its states and its unknowns."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._context import Holding
from .._errors import HELD
from .._model.base import RESERVED
from .._status import words
from .figures import MOST_PANELS, entitle, lettered
from .record import Record
from .tables import array, entries, tails

_TITLES = {
    "initial_mean": "initial state",
    "process_cov": "process noise Q",
    "observation_cov": "measurement noise R",
}


class Lettering(NamedTuple):
    title: str | None = None
    time_unit: str | None = None
    readings: tuple[str, ...] = ()
    """What the file calls the outputs."""


def fitted_curve(result: Record) -> Record | None:
    """The noise-free path, if the equations have estimates of their own."""
    own = any(block.name not in RESERVED for block in result._posterior.layout)
    if own and result._info.kind == "filtered" and result._info.regime is None:
        with suppress(AttributeError, ValueError), Holding(HELD, []):
            curve = result.trajectory()
            curve._flat("predicted")
            return curve
    return None


def _band(
    axis: Axes, times: Any, center: np.ndarray, ends: np.ndarray, *data: np.ndarray, **style: Any
) -> None:
    """No band is clipped. First rows whose band would flatten the rest are greyed instead."""
    early = len(center) // 4
    rest = np.concatenate([v[np.isfinite(v)] for v in (ends[:, early:], center, *data)])
    low, high = (rest.min(), rest.max()) if rest.size else (0, 0)
    vast = np.flatnonzero((ends[0] < 2 * low - high) | (ends[1] > 2 * high - low))
    first = vast[-1] + 1 if len(vast) and high > low and vast[-1] < early else 0
    axis.fill_between(
        times[first:],
        *ends[:, first:],
        color=style["color"],
        alpha=0.25,
        lw=0,
        label="95% interval",
    )
    axis.plot(times, center, linewidth=1.3, **style)
    if first:
        axis.axvspan(times[0], times[first], color="0.92", zorder=0, label="too wide to draw")


def history_of(result: Record, name: str, index: int) -> np.ndarray | None:
    """Of one series, or None if the result cannot give it."""
    with suppress(AttributeError, ValueError):
        values = result._flat(name)
        return array(values[index % len(values)])
    return None


def _draw_outputs(
    axes: list[Axes],
    result: Record,
    index: int,
    times: Any,
    curve: np.ndarray | None,
    names: tuple[str, ...],
) -> None:
    """Each output has a panel, and one under it for its residuals."""
    y = array(result._history["y"][index % len(result._history["y"])])
    predicted = history_of(result, "predicted", index)
    ends = None
    with suppress(AttributeError, ValueError):  # it is smoothed, or has no model
        ends = array(result._predicted_quantiles(tails(0.95), slice(index, index + 1))[0])
        if predicted is None:  # the readings' law has no mean
            predicted = array(result._predicted_quantiles([0.5], slice(index, index + 1))[0, :, 0])
    for j, (axis, below) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        if predicted is not None:
            band = np.full((2, len(y)), np.nan) if ends is None else ends[..., j].T
            _band(axis, times, predicted[:, j], band, y[:, j], color="C1", label="next reading")
            below.plot(times, y[:, j] - predicted[:, j], ".", color="C1", markersize=3)
        if curve is not None:
            axis.plot(times, curve[:, j], color="C0", linewidth=1.6, label="fitted curve")
            below.plot(times, y[:, j] - curve[:, j], ".-", color="C0", markersize=3, linewidth=0.5)
        axis.plot(times, y[:, j], ".", color="black", markersize=3, label="data")
        below.axhline(0, color="0.6", linewidth=0.8)
        entitle(axis, f"{names[j]}: data and fit")
        entitle(below, "residuals, in the colours above")
        for each in (axis, below):
            each.set_ylabel(names[j][:24], parse_math=False)
    axes[0].legend(fontsize=8, ncols=4, loc="best")


def _draw_states(axes: list[Axes], result: Record, index: int, times: Any) -> None:
    mean = array(result._flat("mean")[index])
    ends = array(result.state_quantiles(tails(0.95)).reshape(2, -1, *mean.shape)[:, index])
    regime = result._info.regime
    for i, axis in enumerate(axes):
        chances = None
        if result._info.states[i] == regime:
            chances = history_of(result, "regime_probabilities", index)
        if chances is not None:
            axis.stackplot(times, chances.T, labels=map(str, range(chances.shape[1])), step="mid")
            axis.set_ylim(0, 1)
            axis.legend(fontsize=8, ncols=chances.shape[1], loc="best")
            entitle(axis, f"{regime}: {result._info.kind} probabilities")
            continue
        _band(axis, times, mean[:, i], ends[..., i], color="C0", label="estimate")
        entitle(axis, f"{result._info.states[i]}: {result._info.kind} state")
    axes[0].legend(fontsize=8, ncols=3, loc="best")


def _draw_unknowns(axes: list[Axes], result: Record, index: int, times: Any) -> None:
    history = result.param_history_quantiles([0.5, *tails(0.95)]) if axes else {}
    for axis, entry in zip(axes, entries(result), strict=False):
        values = history[entry.name].movedim(0, len(result._info.batch))[None]
        values = values.flatten(0, len(result._info.batch))[index]
        center, *ends = array(values.movedim((0, 1), (-2, -1))[entry.index])
        _band(axis, times, center, np.stack(ends), color="C2", label="estimate")
        label = entry.label.replace(entry.name, _TITLES.get(entry.name, entry.name), 1)
        entitle(axis, f"{label} = {center[-1]:.3g}", 8)
        axis.tick_params(labelsize=8)
        axis.yaxis.set_major_formatter("{x:.6g}")


@lettered
def plot_result(result: Record, index: int, curve: Record | None, lettering: Lettering) -> Figure:
    info = result._info
    times: Any = history_of(result, "times", index)
    if info.calendar:
        times = info.calendar.dates(times)
    outputs = 2 * min(len(info.observed), MOST_PANELS)
    wide = outputs + min(len(info.states), MOST_PANELS)
    estimates = (
        history_of(result, "param_history", index) if "param_std" in result._history else None
    )
    changed = estimates is not None and (estimates != estimates[0]).any()
    small = min(len(list(entries(result))), 3 * MOST_PANELS) if changed else 0
    columns = min(small, 3) or 1
    heights = [2.4, 1.1] * (outputs // 2) + [2.0] * (wide - outputs)
    heights += [1.5] * math.ceil(small / columns)
    tall = sum(heights) + 0.9
    # Margins are set by hand, since an automatic layout draws everything twice.
    figure = plt.figure(figsize=(9, tall))
    margins = {"left": 0.1, "right": 0.98, "bottom": 0.6 / tall, "top": 1 - 0.65 / tall}
    grid = figure.add_gridspec(
        len(heights), columns, height_ratios=heights, hspace=0.5, wspace=0.3, **margins
    )
    axes = [figure.add_subplot(grid[row, :]) for row in range(wide)]
    axes += [figure.add_subplot(grid[wide + k // columns, k % columns]) for k in range(small)]
    path = None if curve is None else history_of(curve, "predicted", index)
    _draw_outputs(axes[:outputs], result, index, times, path, lettering.readings or info.observed)
    _draw_states(axes[outputs:wide], result, index, times)
    _draw_unknowns(axes[wide:], result, index, times)
    heading = f"{info.model} by {info.method}: {words(result._status)[index]}"
    heading = f"{lettering.title}. {heading}" if lettering.title else heading
    unit = f" in {lettering.time_unit}s" if lettering.time_unit and not info.calendar else ""
    figure.suptitle(heading, y=1 - 0.1 / tall, parse_math=False)
    key = ". Small panels: each unknown as the data arrive, with its 95% interval." if small else ""
    figure.supxlabel(f"Time{unit}{key}", fontsize=9)
    return figure
