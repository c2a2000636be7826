"""What the command writes. Names from a file stay text in all of it."""

import argparse
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._data.dates import Calendar
from .._io.tables.reader import SeriesTable
from .._model.base import StateSpaceModel
from .report import Report
from .screen import printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def _inert(text: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return (
        "'" + text
        if isinstance(text, str) and text.lstrip(" \t\r\n")[:1] in ("=", "+", "-", "@")
        else text
    )


def expected(
    args: argparse.Namespace, table: SeriesTable, models: list[StateSpaceModel]
) -> list[str]:
    """The names of the files that this run may write."""
    names = ["estimates.csv", "states.csv", "fit.png"]
    names += ["batch.png"] * (len(table.names) > 1)
    names += ["derived.csv"] * any(hasattr(model, "derived") for model in models)
    names += ["ranking.csv"] * (len(models) > 1)
    names += ["population.csv", "population.png"] * bool(args.random)
    return names + ["conditions.csv", "contrasts.csv", "conditions.png"] * bool(args.by)


def _tables(report: Report) -> dict[str, "pd.DataFrame"]:
    table = report.table
    states = report.with_names(report.result.to_frame())
    if table.origin is not None and table.time_unit is not None:
        dates = Calendar(table.origin, table.time_unit).dates(states["time"].to_numpy())
        states.insert(2, "date", dates)
    each = {
        "estimates.csv": report.estimates.assign(time_unit=table.time_unit or ""),
        "states.csv": states,
        "derived.csv": report.derived,
        "ranking.csv": None if report.by_series is None else report.with_names(report.by_series),
    }
    whole = {"ranking.csv": report.ranking, "population.csv": report.population}
    if report.conditions is not None:
        whole["conditions.csv"] = report.conditions.estimates
        whole["contrasts.csv"] = report.conditions.contrasts
    found = {name: report.with_labels(v) for name, v in each.items() if v is not None}
    return found | {
        k: v.reset_index() for k, v in whole.items() if v is not None and k not in found
    }


def _figures(report: Report) -> dict[str, Callable[[], "Figure"]]:
    from .._results.conditions_plot import plot_conditions
    from .._results.plates import plot_batch
    from .._results.plots import Lettering, plot_result

    result = report.result
    table = report.table
    names = list(map(printable, table.names))
    unit = table.time_unit
    first = int(result.failed.byte().argmin())
    readings = table.columns if len(table.columns) == table.y.shape[2] else ["reading"]
    lettering = Lettering(names[first][:60], unit, tuple(map(printable, readings)))
    found = {"fit.png": lambda: plot_result(result, first, report.curve, lettering)}
    if len(names) > 1:
        found["batch.png"] = lambda: plot_batch(result, [v[:16] for v in names], report.curve, unit)
    if report.population is not None:
        found["population.png"] = result.population.plot
    if (by := report.conditions) is not None:
        found["conditions.png"] = lambda: plot_conditions(by.estimates, by.replicates, unit)
    return found


def contents(report: Report) -> dict[str, bytes]:
    import matplotlib.pyplot as plt

    files = {}
    for name, frame in _tables(report).items():
        texts = [c for c in frame.columns if frame[c].dtype.kind not in "fiM"]
        frame = frame.assign(**{c: frame[c].map(_inert) for c in texts}).rename(columns=_inert)
        files[name] = frame.to_csv(index=False).encode()
    for name, draw in _figures(report).items():
        figure = draw()
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 2})
        plt.close(figure)
        files[name] = buffer.getvalue()
    return files
