"""Find the table in a grid of cells: its header, its rows, and what surrounds them."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import DataError
from .cells import Grid
from .doses import commented_records
from .times import TIMELY
from .values import Column, is_blank, is_comment, is_filled, is_value

_UNIT = re.compile(
    r"[\[(].*[\])]|units?|.*[/%°²³^].*|-|[kmµμunc]?(?:s|m|g|l|w|v|a|hz|pa|mol|k)|[cf]|h|hrs?|"
    r"hours?|min(?:ute)?s?|secs?|seconds?|d|days?|"
    r"weeks?|y|yrs?|years?|a\.?u\.?|rfu|od\d*|abs|ppm|ppb|mmhg|bpm|counts?|cells|deg ?[cf]?|"
    r"h+:mm(?::ss)?",
    re.I,
)
LOOKED_AT = 60
"""The first columns, which are enough to show a table's layout."""


class Layout(NamedTuple):
    header: int | None
    rows: list[int]
    anchor: int
    """A column that has a value in each row, or where time runs across, the first of the times."""
    across: bool = False


class Block(NamedTuple):
    """A run of data lines, with the other lines above it."""

    above: list[int]
    rows: list[int]


def _valued(grid: Grid) -> tuple[list[int], int]:
    """The columns that hold data, and the first that is about as full as any."""
    sample = [row[:LOOKED_AT] for row in list(grid.values())[:: max(len(grid) // 300, 1)]]
    # Title lines seldom hold two values, so the lines that do show which columns have data.
    sample = [row for row in sample if sum(map(is_value, row)) > 1] or sample
    columns = list(zip(*sample, strict=True))
    counts = [sum(map(is_value, cells)) for cells in columns]
    if not any(counts):
        raise DataError("The file has no rows of numbers. Check it, or give --separator.")
    valued = [
        c
        for c, cells in enumerate(columns)
        if counts[c] >= max(sum(not is_blank(v) for v in cells) / 2, 1)
    ]
    among = valued or range(len(columns))
    return valued, next(c for c in among if counts[c] >= max(counts[k] for k in among) / 2)


def _named_time(grid: Grid, valued: list[int], anchor: int) -> int:
    """A full column that is named as the time shows the rows better than one of readings does."""
    rows = list(itertools.islice(grid.values(), LOOKED_AT))
    data = [row for row in rows if is_value(row[anchor])]
    for c in valued:
        if any(TIMELY.fullmatch(row[c]) for row in rows) and all(is_value(v[c]) for v in data):
            return c
    return anchor


def _blocks(grid: Grid, valued: list[int], anchor: int) -> list[Block]:
    """The last may have no data."""
    blocks, values = [Block([], [])], {line for line, row in grid.items() if is_value(row[anchor])}
    last = max(values, default=0)
    for line, row in grid.items():
        (above, rows), blank = blocks[-1], line not in values and is_blank(row[anchor])
        if line in values:
            inside = True
        elif rows:  # one with readings and no proper first cell is a row, to be checked
            inside = (blank or len(rows) > 1 and line < last) and line == rows[-1] + 1
            inside &= any(is_value(row[c]) for c in valued) and row not in map(grid.get, above)
        else:  # and so is one just under a line of names
            names = grid[above[-1]] if above else []
            inside = blank and any(is_value(row[c]) for c in valued) and bool(names)
            inside = inside and all(names[c] and not is_value(names[c]) for c in valued)
            inside &= all(is_value(row[c]) or is_blank(row[c]) for c in valued)
        if inside:
            rows.append(line)
        elif rows:
            blocks.append(Block([line], []))
        else:
            above.append(line)
    return blocks


def _used(grid: Grid, rows: list[int]) -> list[int]:
    sample = rows[:: max(len(rows) // 300, 1)]
    return [
        c for c, cells in enumerate(zip(*map(grid.__getitem__, sample), strict=True)) if any(cells)
    ]


def _header(grid: Grid, block: Block, wanted: Sequence[str]) -> int | None:
    """The lowest line that names the columns: it is full, has no repeats, and is not units."""
    used = _used(grid, block.rows)

    def rank(line: int) -> tuple:
        cells = [grid[line][c].casefold() for c in used if grid[line][c]]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        return (
            sum(str(name).casefold() in cells for name in wanted),
            len(cells) >= max(len(used) - 1, min(len(used), 2)),
            units < max(len(cells) - (len(cells) > 2), 1),
            len(set(cells)) == len(cells),
            line,
        )

    named = [k for k in block.above if not is_comment(grid[k][0]) or all(grid[k][c] for c in used)]
    return max(named[-5:], key=rank, default=None)


def chosen(blocks: list[Block], titles: list[str], table: int | str | None) -> int:
    """Which of several stacked tables."""
    if table is None and len(blocks) > 1:
        listed = "; ".join(
            f"{i + 1}: {title!r} from line {block.rows[0]}"
            for i, (title, block) in enumerate(zip(titles[:10], blocks, strict=False))
        )
        raise DataError(
            f"The file has {len(blocks)} stacked tables ({listed}). Choose one with --table, or "
            "remove the text between them."
        )
    choices = {title.casefold(): i for i, title in enumerate(titles)}
    choices |= {str(i + 1): i for i in range(len(blocks))}
    if (choice := choices.get("1" if table is None else str(table).casefold())) is None:
        raise DataError(
            f"--table {table!r} is not among the file's {len(blocks)} tables. Give a number from "
            f"1, or one of the titles {titles}."
        )
    return choice


def title_of(grid: Grid, above: list[int]) -> str:
    return next((cell for line in above[-2:-1] for cell in grid[line] if cell), "")


def _format_lines(grid: Grid) -> list[int]:
    """Under its names, a gauge's RDB file gives each column's width and type, as in 15s or 14n."""
    pairs = itertools.pairwise(itertools.islice(grid.items(), 100))
    return [
        line
        for (_, names), (line, row) in pairs
        if all(re.fullmatch(r"\d+[sdn]", cell) for cell in row) and not any(map(is_value, names))
    ]


def find_down(
    grid: Grid, wanted: Sequence[str], table: int | str | None, header: int | None
) -> Layout:
    """A table whose rows are times. A `header` of 0 says that it has none."""
    first = next(
        (k for k, row in grid.items() if not is_comment(row[0]) and any(map(is_value, row))), 0
    )
    body = {k: row for k, row in grid.items() if k > (header or 0) and not is_comment(row[0])}
    for line in [*_format_lines(body), *commented_records(body)]:
        del body[line]
    valued, anchor = _valued(body)
    anchor = _named_time(body, valued, anchor)
    blocks = _blocks(body, valued, anchor)
    blocks[0].above.extend(k for k in grid if k < first and k not in body)
    blocks[0].above.sort()
    sizes, longest = [len(_used(grid, b.rows)) for b in blocks], max(len(b.rows) for b in blocks)
    if not longest:
        raise DataError("The file has no rows of numbers. Check it, or give --separator.")
    # A date or a number among the title lines does not make a table.
    tables = [
        b
        for b, size in zip(blocks, sizes, strict=True)
        if len(b.rows) == longest
        or (len(b.rows) > 2 and size > 1)
        or (len(b.rows) == 2 and size == max(sizes))
    ]
    block = tables[chosen(tables, [title_of(grid, b.above) for b in tables], table)]
    return Layout(
        _header(grid, block, wanted) if header is None else header or None, block.rows, anchor
    )


def _lines(numbers: Sequence[int]) -> str:
    if len(numbers) == 1:
        return f"line {numbers[0]}"
    return f"{len(numbers)} lines from {numbers[0]} to {numbers[-1]}"


def skipped_notice(grid: Grid, layout: Layout) -> list[str]:
    header, rows = layout[:2]
    skipped = sorted(grid.keys() - {*rows, header})
    sides = (
        ("above", [k for k in skipped if k < rows[0]]),
        ("among", [k for k in skipped if rows[0] < k < rows[-1]]),
        ("below", [k for k in skipped if k > rows[-1]]),
    )
    said = "; ".join(f"{_lines(lines)}, {side} the rows" for side, lines in sides if lines)
    start = f"The header is line {header}." if header else "The columns have no names."
    return [start + f" Not read as data: {said}." * bool(said)] * bool(said or not header)


def distinct(labels: list[str], notices: list[str]) -> list[str]:
    repeated, seen = {k for k, count in Counter(labels).items() if count > 1}, Counter[str]()
    if repeated:
        notices.append(f"The names {sorted(repeated)[:10]} are repeated, so they are numbered.")
    found = []
    for label in labels:
        seen[label] += 1
        found.append(f"{label} ({seen[label]})" if label in repeated else label)
    return found if len(set(found)) == len(found) else distinct(found, [])


def named_columns(
    names: list[str],
    cells: list[np.ndarray],
    lines: np.ndarray,
    header: int | None,
    notices: list[str],
) -> dict[str, Column]:
    names = [" ".join(name.split()) if not name.isprintable() else name for name in names]
    last = max((c for c, name in enumerate(names) if name), default=len(names))
    kept = []
    for c, values in enumerate(cells):
        filled = None if names[c] else is_filled(values)
        if filled is not None and c > last and filled.any():  # it was split in the wrong places
            raise DataError(
                f"Line {lines[filled.argmax()]} has more cells than the header on line {header}. "
                "Quote cells that hold the separator, name every column, or give --header-line."
            )
        kept += [c] * bool(filled is None or filled.any())
    labels = distinct([names[c] or f"column {c + 1}" for c in kept], notices)
    return {label: Column(label, cells[c], lines) for label, c in zip(labels, kept, strict=True)}
