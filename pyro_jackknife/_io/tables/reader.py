"""Read time series from a table, as people really save them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._data.dates import TIME_UNITS
from ..._data.events import Events, snapped
from ..._errors import DataError, DataWarning, warn
from . import doses
from .across import turned
from .cells import Limits
from .groups import check_repeats, constant_in, grouped, plain, unified
from .labels import read_labels
from .opening import Finder, open_file
from .plates import ambient
from .times import calendar_parts, read_times, time_columns, unit_named
from .values import NUMBER, Column


@dataclass(frozen=True)
class SeriesTable:
    """Data in the shapes that `run` takes."""

    y: Tensor
    """`(series, T, m)`; or `(T, m)` when `observe` names the outputs of one series."""
    times: Tensor
    """`(T,)`, or `(series, T)` with NaN padding when groups have their own."""
    names: list[str]
    """Of the series in a batch, or else of the outputs."""
    inputs: Tensor | None = None
    """The input columns, `(T, k)` or `(series, T, k)`."""
    time_unit: str | None = None
    """The unit of `times`, where the file or the caller states one."""
    origin: str | None = None
    """The date at time 0, if the file has dates."""
    notices: list[str] = field(default_factory=list)
    """Everything that was skipped, sorted or read as missing."""
    events: Events | None = None
    """The doses of a dosing table."""
    covariates: dict[str, Tensor] = field(default_factory=dict)
    """By column, `(series,)`."""
    labels: dict[str, list[str]] = field(default_factory=dict)
    """What describes each series: the columns that are constant in it, and the file `labels`."""
    columns: list[str] = field(default_factory=list)
    """Those that the readings come from."""


def _listed(names: str | Sequence[Any] | None) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _find(table: dict[str, Column], name: str, flag: str) -> str:
    if name in table:
        return name
    found = [c for c in table if plain(c.lstrip("#")).casefold() == plain(str(name)).casefold()]
    if len(found) != 1:
        shown = ", ".join(map(repr, list(table)[:20])) + ", ..." * (len(table) > 20)
        raise DataError(f"{flag}: there is no single column {name!r}. The columns are {shown}.")
    return found[0]


def _padded(codes: np.ndarray, count: int, order: np.ndarray, values: np.ndarray) -> Tensor:
    """`(groups, longest, k)`, from rows that `order` sorts by group."""
    sizes = np.bincount(codes, minlength=count)
    if count * sizes.max() > 1e6 + 200 * len(codes):
        raise DataError(
            "The groups differ so much in length that padding them would take too much memory. "
            "Split the file, or check --group."
        )
    if (sizes == sizes[0]).all():
        ordered = values if (np.diff(order) == 1).all() else values[order]
        return torch.from_numpy(ordered).unflatten(0, (count, -1))
    places = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    padded = np.full((count, sizes.max(), values.shape[1]), np.nan)
    padded[codes[order], places] = values[order]
    return torch.from_numpy(padded)


def _events(dosing: doses.Dosing, codes: np.ndarray, count: int, times: np.ndarray) -> Events:
    """A dose keeps its place among the readings at its time. A repeat follows them."""
    import pandas as pd

    rows = pd.DataFrame({"read": dosing.read}).groupby([codes, times])
    ties = rows.cumcount() + 1
    after = ties.where(dosing.read, 0).groupby([codes, times]).cummax().to_numpy()[dosing.rows]
    first = (rows["read"].cumsum() < rows["read"].transform("sum")).to_numpy()[dosing.rows]
    # A repeat's time is a sum, whose last bits must not decide whether it precedes a reading.
    sums = torch.from_numpy(times[dosing.rows] + dosing.delays)
    when = snapped(sums[None], torch.from_numpy(np.unique(times))[None], 1e-12)[0].numpy()
    parts = np.column_stack([when, dosing.amounts, first & (dosing.delays == 0), after])
    own = codes[dosing.rows]
    found = _padded(own, count, np.argsort(own, kind="stable"), parts)
    return Events(found[..., 0], found[..., 1], found[..., 2] > 0, found[..., 3].nan_to_num())


def _constant(column: Column, values: np.ndarray, codes: np.ndarray, names: list[str]) -> Tensor:
    found = np.full(len(names), np.nan)
    np.fmax.at(found, codes, values)
    if (varies := values < found[codes]).any():
        raise column.refusal(
            varies,
            "differs from its series' other rows. Give a covariate that changes as --inputs.",
        )
    if np.isnan(found).any():
        raise DataError(
            f"Series {names[np.isnan(found).argmax()]!r} has no {column.name!r}. Give it one."
        )
    return torch.from_numpy(found)


def _counts_rows(table: dict[str, Column], name: str) -> bool:
    """Whether a first column is an index, such as pandas and R write."""
    if name != next(iter(table)) or len(table) < 3:
        return False
    cells = list(table[name].text)
    return any(cells == list(map(str, range(k, len(cells) + k))) for k in (0, 1))


def _check_remarks(columns: list[Column]) -> None:
    for column in columns:
        if limits := {"<", ">", "<=", ">=", "≤", "≥"} & column.filled.keys():
            raise column.refusal(
                column.having(limits),
                "marks a limit of detection, which is no reading. In Python, pj.Readings takes "
                "limits. Otherwise delete those rows, or this column.",
            )


def _outputs(table: dict[str, Column], rest: list[str], notices: list[str]) -> list[str]:
    """Every numeric column that has no other part to play."""
    text = [c for c in rest if table[c].filled and not table[c].mostly(NUMBER)]
    aside = [c for c in calendar_parts(table) if c in rest and c not in text] + ambient(rest)
    aside += [c for c in rest[:1] if c not in aside and _counts_rows(table, c)]
    if not (chosen := [c for c in rest if c not in text + aside]):
        raise DataError(
            f"The file has no numeric column beside the time, among {list(table)[:20]}. "
            "Check --time and --separator."
        )
    if text:
        notices.append(f"Not read, since they are not numeric: the columns {text}.")
    if aside:
        notices.append(f"Not read as series: the columns {aside}. --observe would choose them.")
    return chosen


def _within(times: np.ndarray, window: Sequence[float]) -> np.ndarray:
    if len(window) != 2 or not (kept := (window[0] <= times) & (times <= window[1])).any():
        raise DataError(
            f"--window takes a first and a last time, with readings between them. The file's run "
            f"from {times.min():g} to {times.max():g}."
        )
    return kept


def read_series(
    path: str | os.PathLike,
    *,
    time: str | Sequence[str] | None = None,
    observe: str | Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    inputs: str | Sequence[str] | None = None,
    missing: Any = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    table: int | str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    limits: Limits = Limits(),
    across: bool | None = None,
    covariates: str | Sequence[str] | None = None,
    labels: str | os.PathLike | None = None,
    window: Sequence[float] | None = None,
) -> SeriesTable:
    """Read text, a workbook or Parquet. Errors name command-line flags, which match the keywords.

    Args:
        path: The file. It is only ever read as data.
        time: The time column; a date and a time; or a year and a month or week. Default: the
            one that is named so, or else the first.
        observe: The columns that are the outputs. Without this or `group`, each numeric column is a
            series.
        group: For long form, the columns that name each row's series.
        inputs: The columns that are known inputs.
        missing: Further values or words that mean a missing reading, such as -200.
        time_unit: `"second"`, `"minute"`, `"hour"`, `"day"`, `"week"` or `"year"`, for dates and
            durations.
        day_first: Settles dates such as 03/04/2020.
        decimal: `"."` or `","`; settles numbers such as 1,234.
        table: Which of several stacked tables, by number from 1 or by title.
        sheet: Which sheet of a workbook.
        header_line: The line that names the columns, counted from 1; or 0 if none does.
        separator: The character between cells.
        encoding: The text's encoding.
        limits: The largest files to open.
        across: Whether time runs across the columns, where the file does not show it.
        covariates: Columns that hold one number for each group.
        labels: A file of each series' conditions: a table with a column of their names, or maps of
            a plate.
        window: The first and the last time to keep, in the unit of `times`. Doses are all kept.
    """
    asked = time_unit and unit_named(time_unit)
    if time_unit and not asked or decimal not in (None, ".", ","):
        raise DataError(
            f"--time-unit must be one of {', '.join(TIME_UNITS)}, and --decimal a point or a comma."
        )
    notices: list[str] = []
    wanted = [name for names in (time, observe, group, inputs) for name in _listed(names)]
    source = open_file(Path(path), encoding, separator, sheet, limits, notices)
    finder = Finder(source, wanted, _listed(group), table, header_line, across, decimal, notices)
    columns, spelling, layout, header = finder.find()
    del source, finder  # they hold all the text
    words = _listed(missing)
    described: dict[str, dict[str, str]] = {}
    if layout and layout.across:
        naming = [columns[_find(columns, name, "--group")] for name in _listed(group)]
        columns, described = turned(columns, header, layout, naming, spelling, words)
        group = None
    if codes := doses.coded(columns):
        columns = doses.tidied(columns, codes, notices)
        group = group or codes.get("ID")
        observe = observe or codes.get("DV")
        time = time or [codes[code] for code in (*doses.DATES, "TIME") if code in codes]
    chosen, driven, grouping, fixed, clock = (
        [_find(columns, name, f"--{flag}") for name in _listed(names)]
        for flag, names in {
            "observe": observe,
            "inputs": inputs,
            "group": group,
            "covariates": covariates,
            "time": time,
        }.items()
    )
    taken = driven + grouping + fixed + doses.bookkeeping(codes)
    clock = clock or time_columns(columns, chosen + taken)
    rest = [c for c in columns if c not in taken + clock]
    _check_remarks([columns[c] for c in rest if not columns[c].parsed])
    times, unit, origin = read_times([columns[c] for c in clock], asked, day_first, spelling)
    series, names = grouped([columns[c] for c in grouping], len(times), notices)
    others = [columns[c] for c in rest if c not in chosen]
    own_labels = constant_in(others, series) if grouping and len(rest) > 1 else {}
    if not codes:
        check_repeats(others, series, times, grouping, notices)
    chosen = chosen or _outputs(columns, [c for c in rest if c not in own_labels] or rest, notices)
    own_labels = constant_in([columns[c] for c in grouping], series, True) | own_labels
    events = None
    if codes:
        subject = columns[grouping[0]] if grouping else None
        doses.check_order(series, times, subject, columns[clock[-1]])
        dosing = doses.read_dosing(columns, codes, driven, spelling)
        if len(clock) > 1 or not columns[clock[0]].mostly(NUMBER):  # then II is in hours
            seconds = times * TIME_UNITS[str(unit)]
            unit = asked or "hour"
            times = seconds / TIME_UNITS[unit]
            dosing = dosing._replace(delays=dosing.delays * 3600 / TIME_UNITS[unit])
        columns |= {c: columns[c].blanked(~dosing.read) for c in chosen}
        events = _events(dosing, series, len(names), times) if len(dosing.rows) else None
    values = np.stack([spelling.numbers(columns[c], words) for c in chosen + driven]).T
    constants = {
        c: _constant(columns[c], spelling.numbers(columns[c], words), series, names) for c in fixed
    }
    if window is not None:
        kept = _within(times, window)
        if events is not None:  # a dose before the window still acts in it
            values[~kept, : len(chosen)] = np.nan
        else:
            times, series, values = times[kept], series[kept], values[kept]
    order = np.argsort(series, kind="stable")
    if ((np.diff(times[order]) < 0) & (np.diff(series[order]) == 0)).any():
        order = np.lexsort((times, series))
        notices.append("Some rows were out of order, and have been sorted by time.")
    when, both = (_padded(series, len(names), order, v) for v in (times[:, None].copy(), values))
    y, u, when = both[..., : len(chosen)], both[..., len(chosen) :], when[..., 0]
    if not grouping:
        y, u, names = y[0] if observe is not None else y.permute(2, 1, 0), u[0], chosen
        events = events and Events(*(v[0] for v in vars(events).values()))
        constants = {k: v[0] for k, v in constants.items()}
        own_labels = {k: [v[name] for name in names] for k, v in described.items()}
    if labels is not None:
        own_labels |= read_labels(Path(labels), names, own_labels, limits, notices)
    own_labels = {k: unified(v, k, [] if k in grouping else notices) for k, v in own_labels.items()}
    spelling.report()
    for notice in notices:
        warn(notice, DataWarning)
    shared, u = (when == when[0]).all(), u.contiguous()
    return SeriesTable(
        y.contiguous(),
        when[0] if shared else when,
        names,
        u if driven else None,
        unit,
        origin,
        notices,
        events,
        constants,
        own_labels,
        chosen,
    )
