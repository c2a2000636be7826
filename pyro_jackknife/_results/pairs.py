"""The figure of a posterior: each unknown's draws, and those of each pair."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._arguments import Names, check_names, listed
from .figures import lettered
from .record import Record
from .tables import array, entries

_MOST_NUMBERS = 8
"""Unless they are named. More would leave each panel too small to read."""
_DRAWS = 1000
_SKEWED = 30
"""Positive draws that span more than this factor get a logarithmic axis."""


def _columns(result: Record, names: Names, index: int) -> dict[str, np.ndarray]:
    found = list(entries(result))
    if not found:
        raise ValueError(f"{result._info.method} has estimated nothing, so there are no pairs.")
    if result.failed.flatten()[index]:
        raise ValueError("This series could not be fitted, so it has no posterior: see `status`.")
    wanted = listed(names, ())
    check_names("names", wanted, dict.fromkeys(k for v in found for k in (v.name, v.label)))
    chosen = [v for v in found if {v.name, v.label} & {*wanted}] or found[:_MOST_NUMBERS]
    samples = result.get_samples(_DRAWS, seed=0)
    rank = len(result._info.batch)
    columns = {}
    for entry in chosen:
        own = samples[entry.name][:, None].flatten(1, 1 + rank)[:, index]
        columns[entry.label] = array(own.movedim(0, -1)[entry.index])
    return columns


@lettered
def plot_pairs(result: Record, names: Names, index: int) -> Figure:
    columns = _columns(result, names, index)
    size = 1.0 + 1.4 * len(columns)
    figure, axes = plt.subplots(
        len(columns), len(columns), figsize=(size, size), sharex="col", squeeze=False
    )
    for j, (label, across) in enumerate(columns.items()):
        low, high = np.quantile(across, [0.002, 0.998])
        skewed = 0 < _SKEWED * low < high
        scale = "log" if skewed else "linear"
        edges = (np.geomspace if skewed else np.linspace)(low, high, 26)
        axes[j, j].hist(across, edges, color="C0", alpha=0.7)
        axes[j, j].set(xscale=scale, xlim=(low, high), yticks=[])
        axes[-1, j].set_xlabel(label, fontsize=8, parse_math=False)
        for i, other in enumerate(columns.values()):
            if i < j:
                axes[j, i].plot(other, across, ".", markersize=2, alpha=0.3)
                axes[j, i].set(yscale=scale, ylim=(low, high))
                axes[j, i].tick_params(which="both", labelleft=i == 0)
                axes[i, j].remove()
        if j:
            axes[j, 0].set_ylabel(label, fontsize=8, parse_math=False)
    for axis in figure.axes:
        axis.tick_params(labelsize=7)
        axis.tick_params(which="minor", labelbottom=False, labelleft=False)
    figure.suptitle(f"{result._info.model}: {result._info.method}", fontsize=10, parse_math=False)
    figure.set_layout_engine("constrained")
    return figure
