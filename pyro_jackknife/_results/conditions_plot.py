"""The figure of estimates by condition."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .figures import entitle, lettered, panels

_MOST = 6
"""Parameters in one figure."""


@lettered
def plot_conditions(
    estimates: pd.DataFrame, replicates: pd.DataFrame, time_unit: str | None = None
) -> Figure:
    tables = list(estimates.groupby("parameter", sort=False))[:_MOST]
    points = replicates.groupby(replicates.index.names, sort=False)["estimate"]
    figure, axes = panels(len(tables), (4.2, 1.2 + 0.3 * min(len(tables[0][1]), 100)))
    units = {"lag": "{}s", "doubling_time": "{}s", "greatest_rate": "per {}", "rate": "per {}"}
    for axis, (name, table) in zip(axes, tables, strict=True):
        places = np.arange(len(table))
        for place, key in enumerate(table.index):
            own = points.get_group(key)
            heights = place + np.linspace(-0.25, 0.25, len(own) + 2)[1:-1]
            axis.plot(own, heights, ".", color="0.6", markersize=4)
        half = table["upper"] - table["estimate"]
        axis.errorbar(table["estimate"], places, xerr=half, fmt="o", color="C0", capsize=3)
        axis.set_yticks(
            places, [" / ".join(map(str, v[1:])) for v in table.index], parse_math=False
        )
        axis.set_ylim(len(table) - 0.5, -0.5)
        entitle(axis, name)
        if time_unit and name in units:
            axis.set_xlabel(units[name].format(time_unit))
    figure.supxlabel("Replicates (grey), and their mean with its interval", fontsize=9)
    return figure
