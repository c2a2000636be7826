"""What the command prints. Names from a file stay text in all of it."""

import json
import math
import re
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._io.tables.reader import SeriesTable
from .._results.advice import POOR
from .._results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_LISTED, _WORST = 12, 4
"""The most series that get a line each, and how many of the worst are named beyond that."""
_NUMBER = "{:.4g}".format


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def named(message: str, names: list[str]) -> str:
    """The library counts series, and chunks count from their first. Users know them by name."""
    chunk = re.match(r"Counting from series (\d+): ", message)
    first, message = (int(chunk[1]), message[chunk.end() :]) if chunk else (0, message)

    def name(match: re.Match) -> str:
        place = first + int(match[1])
        return f"series {printable(names[place])!r}" if place < len(names) else match[0]

    return re.sub(r"\bseries (\d+)\b", name, message).replace(" marked in `failed`", "")


@dataclass
class Notices:
    """Shows warnings."""

    names: list[str] = field(default_factory=list)

    def __call__(self, message: object, *_: object, **__: object) -> None:
        print(f"notice: {printable(named(str(message), self.names))}", file=sys.stderr)


@dataclass
class Report:
    table: SeriesTable
    result: Result
    """Of the best model, if several were ranked."""
    ranking: "pd.DataFrame | None" = None
    by_series: "pd.DataFrame | None" = None

    def with_names(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        frame = frame.reset_index()
        return frame.assign(series=[self.table.names[i] for i in frame["series"]])

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """One row for each series and unknown; one with no unknowns still has its status."""
        import pandas as pd

        if (frame := self.result.summary()).empty:
            return pd.DataFrame({"series": self.table.names, "status": self.result.status})
        return self.with_names(frame)

    @cached_property
    def derived(self) -> "pd.DataFrame | None":
        try:
            return self.with_names(frame) if len(frame := self.result.derived()) else None
        except (ValueError, AttributeError):  # the model has none, or the method cannot give them
            return None

    @property
    def population(self) -> "pd.DataFrame | None":
        fit = getattr(self.result, "population", None)
        return None if fit is None else fit.summary().drop(columns="status")


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _entry(row: dict) -> dict[str, Any]:
    entry = {k: _finite(row[k]) for k in ("estimate", "sd", "lower", "upper")}
    return entry | ({"note": row["note"]} if row.get("note") else {})


def as_json(report: Report) -> str:
    result, info = report.result, report.result._info
    series: dict[str, Any] = {
        name: {"status": status, "log_likelihood": _finite(score), "estimates": {}}
        for name, status, score in zip(
            report.table.names, result.status, result.log_likelihood.tolist(), strict=True
        )
    }
    for key, frame in (("estimates", report.estimates), ("derived", report.derived)):
        for row in [] if frame is None or "parameter" not in frame else frame.to_dict("records"):
            series[row["series"]].setdefault(key, {})[row["parameter"]] = _entry(row)
    head: dict[str, Any] = {"method": info.method, "model": info.model, "engine": info.engine}
    head |= {"time_unit": report.table.time_unit, "level": 0.95}
    if report.ranking is not None:
        rows = report.ranking.reset_index().to_dict("records")
        head["ranking"] = [{k: _finite(v) for k, v in row.items()} for row in rows]
    if (population := report.population) is not None:
        head["population"] = {k: _entry(row) for k, row in population.to_dict("index").items()}
    return json.dumps(head | {"series": series}, indent=2, allow_nan=False)


def _each_series(report: Report) -> str:
    import pandas as pd

    frame, names = report.estimates, list(map(printable, report.table.names))
    cells = {"series": names, "status": report.result.status}
    for label, rows in frame.groupby("parameter", sort=False) if "parameter" in frame else ():
        # A line holds the parameters' intervals; the files and the JSON hold all of them.
        brief = (
            label.startswith(("initial_", "process_cov", "observation_cov"))
            and frame["parameter"].nunique() > 3
        )
        label = (
            label.replace("process_cov", "Q")
            .replace("observation_cov", "R")
            .replace("initial_mean", "start")
        )
        cells[label] = [
            ""
            if math.isnan(r.estimate)
            else f"{r.estimate:.3g}" + ("" if brief else f" [{r.lower:.3g}, {r.upper:.3g}]")
            for r in rows.itertuples()
        ]
    return pd.DataFrame(cells).to_string(index=False)


def _numbers(report: Report) -> str:
    """The estimates of a few series; or for many, how they are spread."""
    import pandas as pd

    count, frame = len(report.table.names), report.estimates
    if (population := report.population) is not None:
        shrinkage = ", ".join(f"{k} {v:.0%}" for k, v in report.result.population.shrinkage.items())
        total = report.result.log_likelihood[~report.result.failed].sum()
        shown = population.to_string(float_format=_NUMBER)
        return f"{shown}\nLog-likelihood {total:.3f}. Shrinkage: {shrinkage}."
    if "parameter" not in frame or 1 < count <= _LISTED:
        return _each_series(report) if count <= _LISTED else "The model has no unknowns."
    frame = pd.concat([frame, report.derived]).drop_duplicates(["series", "parameter"])
    if count == 1:
        shown = frame.drop(columns=["series", "status"]).fillna({"note": ""})
        return shown.to_string(index=False, float_format="{:.5g}".format)
    groups = frame.groupby("parameter", sort=False)
    spread = groups["estimate"].quantile([0, 0.25, 0.5, 0.75, 1]).unstack()
    spread.columns = ["least", "quartile", "median", "quartile", "greatest"]
    spread["median error"] = groups["sd"].median()
    return spread.rename_axis(None).to_string(float_format="{:.3g}".format)


def _check(report: Report) -> list[str]:
    """The diagnostics, how close the predictions are, and where they are least so."""
    result, names = report.result, report.table.names
    try:
        checks = result.diagnostics()
    except AttributeError:  # the readings have no mean, or were not filtered
        return []
    y = report.table.y
    lines = ["", f"Check of the prediction errors: {checks.verdict}"]
    if len(names) <= _LISTED:
        return lines
    spread = (y - y.nanmean(1, keepdim=True)).square().nanmean(1)
    miss = ((y - result.predicted.cpu()).square().nanmean(1) / spread).nanmean(1).sqrt()
    lines.append(f"Predictions typically miss by {miss.nanmedian():.1%} of a series' own spread.")
    if checks.ok.double().mean() < 0.5:
        lines.append("The model does not describe most series: take its intervals as too narrow.")
    sizes, status = miss.nan_to_num(math.inf).tolist(), result.status
    worst = sorted(range(len(names)), key=lambda i: (status[i] == "ok", -sizes[i]))[:_WORST]
    faults = {i: f"{sizes[i]:.0%}" if status[i] == "ok" else status[i] for i in worst}
    said = [f"{printable(names[i])[:24]} ({fault})" for i, fault in faults.items()]
    return [*lines, f"Worst series: {', '.join(said)}."]


def as_text(report: Report, folder: Path | None) -> str:
    result, names, lines = report.result, report.table.names, []
    if report.ranking is not None:
        shown = report.ranking.rename_axis(None).drop(columns="bic")
        formats = {"diagnostics": "{:.0%} pass".format}
        lines += [shown.to_string(float_format="{:.1f}".format, formatters=formats), ""]
    unit = report.table.time_unit or "unit of the time column"
    lines += [repr(result).splitlines()[0], f"Rates are per {unit}. Intervals hold 95%.", ""]
    # Of many series, the check counts each cause of a poor fit, and the commonest is explained.
    rarer = [note for note in result.notes if note.startswith(POOR) and len(names) > _LISTED][1:]
    notes = [named(note, names) for note in result.notes if note not in rarer]
    lines += [_numbers(report), *_check(report), *notes]
    if len(names) > _LISTED and folder is None:
        lines.append("--out DIR or --json gives each series' own estimates.")
    return "\n".join(lines)
