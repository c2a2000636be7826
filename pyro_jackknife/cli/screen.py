"""What the command prints. Names from a file stay text in all of it."""

import json
import math
import re
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._model.base import RESERVED
from .._results.advice import POOR
from .._results.conditions import Conditions
from .report import Report

if TYPE_CHECKING:
    import pandas as pd

_LISTED, _WORST = 12, 4
"""The most series that get a line each, and how many of the worst are named beyond that."""
_ABREAST = 3
"""Numbers of the conditions that fit on a line."""
_SHORT = {"process_cov": "Q", "observation_cov": "R", "initial_mean": "start"}
_IN_FLAGS = {
    " marked in `failed`": "",
    "Give the filter gate=4, or make them NaN": "Add --gate 4, or empty those cells",
}
"""The library's words, and the command's."""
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

    for python, command in _IN_FLAGS.items():
        message = message.replace(python, command)
    return re.sub(r"\bseries (\d+)\b", name, message)


@dataclass
class Notices:
    """Shows warnings."""

    names: list[str] = field(default_factory=list)

    def __call__(self, message: object, *_: object, **__: object) -> None:
        print(f"notice: {printable(named(str(message), self.names))}", file=sys.stderr)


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
    for label, values in report.table.labels.items():
        for name, value in zip(report.table.names, values, strict=True):
            series[name].setdefault("labels", {})[label] = value
    head: dict[str, Any] = {"method": info.method, "model": info.model, "engine": info.engine}
    head |= {"time_unit": report.table.time_unit, "level": 0.95}
    tables = {"ranking": report.ranking}
    if report.conditions is not None:
        tables["conditions"] = report.conditions.estimates
        tables["contrasts"] = report.conditions.contrasts
    for key, table in tables.items():
        if table is not None:
            rows = table.reset_index().to_dict("records")
            head[key] = [{k: _finite(v) for k, v in row.items()} for row in rows]
    if (population := report.population) is not None:
        head["population"] = {k: _entry(row) for k, row in population.to_dict("index").items()}
    return json.dumps(head | {"series": series}, indent=2, allow_nan=False)


def _cell(row: Any, interval: bool = True) -> str:
    if math.isnan(row.estimate):
        return ""
    ends = f" [{row.lower:.3g}, {row.upper:.3g}]" if interval and not math.isnan(row.lower) else ""
    return f"{row.estimate:.3g}{ends}"


def _all_numbers(report: Report) -> "pd.DataFrame":
    """The derived numbers first, since they are what a model with any is fitted for."""
    import pandas as pd

    frame = pd.concat([report.derived, report.estimates])
    return frame.drop_duplicates(["series", "parameter"]).fillna({"note": ""})


def _each_series(report: Report) -> str:
    """A line holds the intervals of a few numbers. The files and the JSON hold all of them."""
    import pandas as pd

    cells = {"series": list(map(printable, report.table.names)), "status": report.result.status}
    frame = report.estimates if report.derived is None else report.derived
    if report.derived is not None and "greatest_rate" not in set(frame["parameter"]):
        frame = _all_numbers(report)
    for label, rows in frame.groupby("parameter", sort=False) if "parameter" in frame else ():
        brief = label.startswith(RESERVED) and frame["parameter"].nunique() > 3
        for name, short in _SHORT.items():
            label = label.replace(name, short)
        cells[label] = [_cell(row, not brief) for row in rows.itertuples()]
    return pd.DataFrame(cells).to_string(index=False)


def _numbers(report: Report) -> str:
    """The estimates of a few series; or for many, how they are spread."""
    count = len(report.table.names)
    if (population := report.population) is not None:
        shrinkage = ", ".join(f"{k} {v:.0%}" for k, v in report.result.population.shrinkage.items())
        total = report.result.log_likelihood[~report.result.failed].sum()
        shown = population.to_string(float_format=_NUMBER)
        return f"{shown}\nLog-likelihood {total:.3f}. Shrinkage: {shrinkage}."
    if "parameter" not in report.estimates or 1 < count <= _LISTED:
        return _each_series(report) if count <= _LISTED else "The model has no unknowns."
    frame = _all_numbers(report)
    if count == 1:
        shown = frame.drop(columns=["series", "status"])
        return shown.to_string(index=False, float_format="{:.5g}".format)
    groups = frame.groupby("parameter", sort=False)
    spread = groups["estimate"].quantile([0, 0.25, 0.5, 0.75, 1]).unstack()
    spread.columns = ["least", "quartile", "median", "quartile", "greatest"]
    spread["median error"] = groups["sd"].median()
    return spread.rename_axis(None).to_string(float_format="{:.3g}".format)


def _by_condition(conditions: Conditions) -> list[str]:
    """The first few numbers, side by side."""
    import pandas as pd

    def side_by_side(table: pd.DataFrame, last: str) -> str:
        groups = list(table.groupby("parameter", sort=False))[:_ABREAST]
        first = groups[0][1]
        cells = {
            k: list(map(printable, first.index.get_level_values(k))) for k in table.index.names[1:]
        }
        cells |= {name: list(map(_cell, rows.itertuples())) for name, rows in groups}
        return pd.DataFrame(cells | {last: [printable(str(v)) for v in first[last]]}).to_string(
            index=False
        )

    lines = ["Means over replicates, with intervals from their scatter:"]
    lines.append(side_by_side(conditions.estimates, "series"))
    if len(conditions.contrasts):
        lines += [
            "",
            "Differences from the control:",
            side_by_side(conditions.contrasts, "control"),
        ]
    missing = conditions.estimates["left_out"].groupby("parameter", sort=False).sum()
    if left_out := missing.iloc[:_ABREAST].max():
        lines.append(f"Up to {left_out} series are left out of a number, for want of an estimate.")
    return lines


def _heading(report: Report) -> list[str]:
    table = report.table
    info = report.result._info
    columns = list(map(printable, table.columns))
    read = ", ".join(columns if len(columns) <= _WORST else [*columns[:2], "...", columns[-1]])
    times = table.times[~table.times.isnan()]
    span = f"{times.min():.4g} to {times.max():.4g}"
    span = f"{table.time_unit}s {span}" if table.time_unit else f"times {span}"
    count = f"{len(table.names)} series of " * (len(table.names) > 1 and len(columns) <= _WORST)
    tally = Counter(report.result.status).most_common()
    status = ", ".join(f"{n} {word}" if len(table.names) > 1 else word for word, n in tally)
    unit = table.time_unit or "unit of the time column"
    lag = report.derived is not None and "lag" in set(report.derived["parameter"])
    origin = 0 if info.model == "Baranyi" else times.min()
    return [
        f"{info.model} fitted to {count}{read}, {span}, by {info.method}: {status}.",
        f"Rates are per {unit}{f', and lags are counted from time {origin:.3g}' * lag}. Intervals "
        "are for 95%, and a series' own hold only if it is ok.",
    ]


def _check(report: Report) -> list[str]:
    """For one series its diagnostics; and how close the fitted curves are, and where least so."""
    result = report.result
    names = report.table.names
    lines = []
    with suppress(AttributeError):  # the readings have no mean, or were not filtered
        lines += [f"Check: {result.diagnostics().verdict}"] * (len(names) == 1)
    if report.curve is None:
        return lines
    y = report.table.y
    span = y.nan_to_num(-math.inf).amax(1) - y.nan_to_num(math.inf).amin(1)
    miss = ((y - report.curve.predicted.cpu()).square().nanmean(1).sqrt() / span).nanmean(1)
    miss = miss.where(~result.failed.cpu(), math.nan)
    typically = " typically" * (len(names) > 1)
    lines.append(
        f"The fitted curve{typically} misses by {miss.nanmedian():.1%} of the readings' range."
    )
    if len(names) > _LISTED:
        worst = miss.nan_to_num(-1.0).argsort(descending=True)[:_WORST].tolist()
        lines[-1] += (
            " Worst: " + ", ".join(f"{printable(names[i])[:24]} {miss[i]:.0%}" for i in worst) + "."
        )
    return lines


def as_text(report: Report, folder: Path | None) -> str:
    """The answer comes first, and then what it rests on."""
    result = report.result
    names = report.table.names
    parts = [_heading(report)]
    if report.conditions is not None:
        parts.append(_by_condition(report.conditions))
    if report.conditions is None or folder is None:
        parts.append([_numbers(report)])
    if report.ranking is not None:
        shown = report.ranking.rename_axis(None).drop(columns=["bic", "diagnostics"])
        parts.append(["The models, the best first:", shown.to_string(float_format="{:.1f}".format)])
    # Of many series, only the commonest cause of a poor fit is explained.
    rarer = [note for note in result.notes if note.startswith(POOR) and len(names) > _LISTED][1:]
    notes = [named(note, names) for note in result.notes if note not in rarer]
    if len(names) > _LISTED and folder is None:
        notes.append("--out DIR or --json gives each series' own estimates.")
    parts.append([*_check(report), *notes])
    return "\n\n".join("\n".join(lines) for lines in parts if lines)
