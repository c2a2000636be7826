"""Figures that check a fit: prediction errors, simulated bands, profiles and rolling forecasts."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from .figures import MOST_PANELS, entitle, lettered, panels
from .tables import array, tails

_BINS = 10
"""The most stretches of time in which readings are pooled, and the fewest readings in one."""


@lettered
def plot_bands(times: Tensor, y: Tensor, simulated: Tensor, names: Sequence[str]) -> Figure:
    """The data's 10%, 50% and 90% points over time, in the ranges that simulations give them."""
    figure, axes = panels(len(names), (7, 4), 2)
    for j, (axis, name) in enumerate(zip(axes, names, strict=True)):
        read = ~y[..., j].isnan()
        when, seen, drawn = map(array, (times[read], y[..., j][read], simulated[..., j][:, read]))
        count = min(max(len(when) // _BINS, 1), _BINS)
        bins = np.array_split(np.argsort(when, kind="stable"), count)
        middles = [when[b].mean() for b in bins]
        for level, color in ((0.1, "C0"), (0.5, "C1"), (0.9, "C0")):
            points = np.array([np.nanquantile(drawn[:, b], level, axis=1) for b in bins])
            ends = np.nanquantile(points, tails(0.95), axis=1)
            axis.fill_between(middles, *ends, color=color, alpha=0.25, lw=0)
            axis.plot(middles, [np.quantile(seen[b], level) for b in bins], color=color)
        axis.plot(when, seen, "k.", markersize=3)
        axis.set_xlabel("time")
        entitle(
            axis, f"{name}: the data's 10%, 50% and 90% points (lines), and simulations' (bands)"
        )
    return figure


@lettered
def plot_profiles(curves: dict[str, Tensor], limit: float) -> Figure:
    """Each curve is the values tried above the log-likelihood's falls, `(2, points)`."""
    figure, axes = panels(len(curves), (3.4, 2.6))
    for axis, (label, curve) in zip(axes, curves.items(), strict=True):
        values, falls = array(curve)
        order = np.argsort(values)[: np.isfinite(values).sum()]
        axis.plot(values[order], falls[order], "o-", markersize=3)
        axis.axhline(limit, color="grey", linestyle="--")
        wide = 0 < 30 * np.nanmin(values) < np.nanmax(values)
        axis.set_xscale("log" if wide else "linear")
        axis.set_ylim(min(np.nanmin(falls), 0) - 0.1, 2 * limit)
        entitle(axis, label)
    figure.supylabel("fall in log-likelihood", fontsize=10)
    return figure


@lettered
def plot_forecasts(
    times: Tensor,
    y: Tensor,
    forecasts: dict[int, tuple[Tensor, Tensor, Tensor]],
    names: Sequence[str],
) -> Figure:
    """By horizon: the times that are forecast, the means, and the bands' ends `(times, 2, m)`."""
    figure, axes = panels(len(forecasts) * len(names), (9 / len(names), 2.6), len(names))
    for k, (horizon, parts) in enumerate(forecasts.items()):
        when, mean, ends = map(array, parts)
        for j, name in enumerate(names):
            axis = axes[k * len(names) + j]
            axis.fill_between(when, *ends[..., j].T, color="C1", alpha=0.25, lw=0)
            axis.plot(when, mean[:, j], color="C1", linewidth=1)
            axis.plot(array(times), array(y[:, j]), "k.", markersize=3)
            entitle(axis, f"{name}: forecasts {horizon} row(s) ahead, with 95% bands")
    return figure


def plot_innovations(
    innovations: Tensor, correlations: Tensor, band: float, verdict: str
) -> Figure:
    """`band` is the half-width within which a standardised error usually lies."""
    z = array(innovations[:, :MOST_PANELS])
    figure, (series, lags, spread) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    series.plot(z, ".", markersize=3)
    series.axhspan(-band, band, color="grey", alpha=0.15)
    series.set(title="Normalised prediction errors", xlabel="row")
    limit = band / math.sqrt(max(np.isfinite(z).sum(0).max(), 1))
    lags.axhspan(-limit, limit, color="grey", alpha=0.15)
    numbers = np.arange(1, len(correlations) + 1)
    lags.plot(numbers, array(correlations[:, :MOST_PANELS]), "o-", markersize=3, linewidth=0.6)
    lags.set(title="Their autocorrelation", xlabel="lag", xticks=[1, 5, 10, 15, 20])
    grid = np.linspace(-4, 4, 200)
    spread.hist(z[np.isfinite(z)], bins=25, density=True, alpha=0.6)
    spread.plot(grid, np.exp(-(grid**2) / 2) / math.sqrt(2 * math.pi), color="black")
    spread.set(title="Against a standard normal")
    figure.suptitle(verdict, fontsize=9, wrap=True, parse_math=False)
    return figure
