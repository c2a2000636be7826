"""Tables in which each row is a series, and time runs across the columns."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..._data.labels import WELL
from ..._errors import DataError
from .cells import Grid
from .layout import Block, Layout, chosen, distinct, title_of
from .times import CYCLE_NAME, TIME_NAME, TIMELY
from .values import DATE, DURATION, FLAGGED, NUMBER, Column, Spelling, is_blank, is_value

_LABELS = 16
"""The most columns that may come before the times."""
_PREAMBLE = 200
"""The most lines that may come before a table."""
_LABELLED = re.compile(r"(?:(?:x|t|yr|year|time|day|week|cycle)[ _=]*)?(.*?)(?: \[.*\])?", re.I)
_TOTAL = re.compile(r"(?:grand )?total|sum|mean|average", re.I)


def _time(cell: str) -> str:
    """Without the words that some exports put round a time, as in `X2001` or `2001 [YR2001]`."""
    if is_value(cell) or not (match := _LABELLED.fullmatch(cell)):
        return cell
    bare = match[1].replace(".", "/") if DATE.fullmatch(match[1]) and cell[0] == "X" else match[1]
    # x1 and t2 are the names of variables.
    return cell if re.fullmatch(r"[xt]\d{1,3}", cell, re.I) or not is_value(bare) else bare


def _run_of_times(row: list[str], least: int) -> range | None:
    """The cells, after the labels, that hold times in order."""
    starts = (c for c in range(1, min(len(row), _LABELS)) if is_value(_time(row[c])))
    if (start := next(starts, None)) is None:
        return None
    end = next((c for c in range(start, len(row)) if not is_value(_time(row[c]))), len(row))
    cells = [_time(cell) for cell in row[start:end]]
    if len(cells) < least or len(set(cells)) < len(cells) or any(map(is_value, row[end:])):
        return None
    if all(NUMBER.fullmatch(cell) and not DATE.fullmatch(cell) for cell in cells):
        try:
            steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            return None
        if not ((steps > 0).all() or (steps < 0).all()):
            return None
    return range(start, end)


def _is_series(row: list[str], times: range) -> bool:
    cells = row[times.start : times.stop][:40]
    kinds = [
        bool(NUMBER.fullmatch(cell) or FLAGGED.fullmatch(cell)) or is_blank(cell) for cell in cells
    ]
    return any(row[: times.start]) and 2 * sum(kinds) > len(kinds)


def _names_times(row: list[str], times: range) -> bool:
    return any(TIME_NAME.fullmatch(c) or CYCLE_NAME.fullmatch(c) for c in row[: times.start])


def _goes_down(row: list[str], times: range, below: list[list[str]]) -> bool:
    """Whether these are the names of columns that happen to be numbers, such as doses."""
    labels = [[cells[c] for cells in below[:20]] for c in range(times.start)]
    valued = [2 * sum(map(is_value, cells)) > len(cells) for cells in labels]
    if any(v and TIMELY.fullmatch(name) for v, name in zip(valued, row, strict=False)):
        return True
    worded = any(any(cells) and not v for v, cells in zip(valued, labels, strict=True))
    first = _time(row[times.start])
    return not (worded or DATE.fullmatch(first) or DURATION.fullmatch(first))


def _series_under(grid: Grid, lines: list[int], header: list[str], times: range) -> list[int]:
    """Words alone, after a blank line or at the end, are a title or a footnote."""
    rows: list[int] = []
    for line in lines:
        row, parted = grid[line], line - 1 not in grid and bool(rows)
        if line == lines[0] and not any(map(is_value, row)) and not _is_series(row, times):
            continue  # units
        if row == header or not _is_series(row, times) or parted and not any(row[times.start :]):
            break
        rows.append(line)
    while rows and not WELL.fullmatch((last := grid[rows[-1]])[0]):
        if any(last[2:]) or last[1] and not last[0].endswith(":"):
            break
        rows.pop()
    if len(rows) > 1 and _TOTAL.fullmatch(grid[rows[-1]][0]):
        rows.pop()
    return rows


def _candidates(grid: Grid, header: int | None, forced: bool) -> Iterator[tuple[Block, range]]:
    lines, at, limit = [k for k in grid if k >= (header or 0)], 0, _PREAMBLE
    while at < min(len(lines) - 1, limit):
        line, row, at = lines[at], grid[lines[at]], at + 1
        least = 2 if forced else 3
        times = _run_of_times(row[: 2 * _LABELS], least) and _run_of_times(row, least)
        if not times:
            continue
        # A line of numbers under a full line, of names or of other numbers, is itself a row.
        earlier = grid[lines[at - 2]][times.start : times.stop] if at > 1 else []
        if line != header and not _names_times(row, times) and sum(map(bool, earlier)) > 1:
            continue
        rows = _series_under(grid, lines[at:], row, times)
        if rows and (forced or not _goes_down(row, times, [grid[k] for k in rows[:20]])):
            yield Block(lines[max(at - 2, 0) : at], rows), times
            at, limit = at + len(rows), at + len(rows) + _PREAMBLE


def find_across(
    grid: Grid, table: int | str | None, header: int | None, forced: bool
) -> Layout | None:
    found = list(_candidates(grid, header, forced))
    if forced and not found:
        raise DataError("--across needs a line with labels and then times. Give --header-line.")
    if not found:
        return None
    # Settings among the title lines of a longer table can look like a small one.
    numeric = sum(sum(map(is_value, row[:_LABELS])) > 1 for row in grid.values())
    if not forced and 2 * sum(len(block.rows) + 1 for block, _ in found) <= numeric:
        return None
    blocks = [block for block, _ in found]
    (above, rows), times = found[chosen(blocks, [title_of(grid, b.above) for b in blocks], table)]
    clocks = [k for k in rows[:3] if any(map(TIME_NAME.fullmatch, grid[k][: times.start]))]
    top = clocks[0] if clocks and header is None else above[-1]  # times are better than cycles
    rows = [k for k in rows if k != top]
    return Layout(top, rows, times.start, True) if rows else None


def _series_names(labels: list[Column], groups: list[Column], notices: list[str]) -> list[str]:
    """From the first column that tells the rows apart, or else from all that hold words."""
    worded = [c for c in labels if c.filled and not c.mostly(NUMBER)] or labels[:1]
    alone = [c for c in worded if len(set(c.text) - {""}) == len(c.cells)]
    parts = zip(*(c.text for c in groups or alone[:1] or worded), strict=True)
    names = [" / ".join(" ".join(cell.split()) for cell in cells if cell) for cells in parts]
    return distinct(
        [name or f"line {k}" for name, k in zip(names, labels[0].lines, strict=True)], notices
    )


def turned(
    table: dict[str, Column],
    header: list[str],
    layout: Layout,
    groups: list[Column],
    spelling: Spelling,
    missing: Sequence[object],
) -> tuple[dict[str, Column], dict[str, dict[str, str]]]:
    """The same table with time running down; and each label of each series."""
    columns = list(table.values())
    first = next(i for i, c in enumerate(columns) if c.name.startswith(header[layout.anchor]) and i)
    timed = [c for c in columns[first:] if is_value(_time(c.name))]
    if unread := [c.name for c in columns[first:] if not is_value(_time(c.name))]:
        spelling.notices.append(f"Not read, since they are not times: the columns {unread[:10]}.")
    if not timed:
        raise DataError(f"Line {layout.header} holds no times. Give --header-line.")
    names = _series_names(columns[:first], groups, spelling.notices)
    values = np.stack([spelling.numbers(column, missing) for column in timed], 1)
    title = next(filter(TIME_NAME.fullmatch, header[: layout.anchor]), "time")
    word = re.match(r"(day|week|year)", timed[0].name, re.I)
    title = f"time [{word[1]}]" if word and title == "time" else title
    cells = [np.array([_time(c.name) for c in timed], object), *values]
    lines, labels = np.full(len(timed), layout.header), distinct([title, *names], [])
    spelling.notices.append("Time runs across the columns, so each row is read as a series.")
    down = {name: Column(name, v, lines) for name, v in zip(labels, cells, strict=True)}
    return down, {c.name: dict(zip(labels[1:], c.text, strict=True)) for c in columns[:first]}
