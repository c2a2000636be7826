"""Find the table in a grid of cells: its header, its rows, and what surrounds them."""

import re
from collections.abc import Sequence
from typing import Any

from .._errors import DataError
from .values import is_blank, is_value

_UNIT = re.compile(
    r"[\[(].*[\])]|units?|.*[/%°²³^].*|-|[kmµμunc]?(?:s|m|g|l|w|v|a|hz|pa|mol|k)|[cf]|h|hrs?|"
    r"hours?|min(?:ute)?s?|secs?|seconds?|d|days?|"
    r"weeks?|y|yrs?|years?|a\.?u\.?|rfu|od\d*|abs|ppm|ppb|mmhg|bpm|counts?|cells|deg ?[cf]?|"
    r"h+:mm(?::ss)?",
    re.I,
)


def _lines(numbers: Sequence[int]) -> str:
    return (
        f"line {numbers[0]}"
        if len(numbers) == 1
        else f"{len(numbers)} lines from {numbers[0]} to {numbers[-1]}"
    )


def _blocks(grid: Any) -> list[tuple[list[int], list[int]]]:
    """Runs of data lines, each with the other lines above it. The last may have no data."""
    sample = grid.iloc[:: max(len(grid) // 300, 1)]
    # Title lines seldom hold two values, so the lines that do show which columns have data.
    rich = sample.map(is_value).sum(axis=1) > 1
    sample = sample[rich] if rich.any() else sample
    valued = [
        c
        for c in grid.columns
        if sum(map(is_value, sample[c])) >= max(sum(not is_blank(v) for v in sample[c]) / 2, 1)
    ]
    counts = {c: sum(map(is_value, sample[c])) for c in valued or grid.columns}
    if not any(counts.values()):
        raise DataError("The file has no rows of numbers. Check it, or give --separator.")
    anchor = next(c for c, count in counts.items() if count >= max(counts.values()) / 2)
    blocks: list[tuple[list[int], list[int]]] = [([], [])]
    last = (
        max(line for line, cell in grid[anchor].items() if is_value(cell))
        if any(map(is_value, grid[anchor]))
        else 0
    )
    for line, cell in grid[anchor].items():
        above, rows = blocks[-1]
        # Among rows of data, one with readings and no proper first cell is a row, to be checked.
        inside = (
            len(rows) > 1
            and (line < last or is_blank(cell))
            and not is_value(cell)
            and any(map(is_value, grid.loc[line, valued]))
        )
        if is_value(cell) or (
            inside
            and line == rows[-1] + 1
            and list(grid.loc[line]) not in [list(grid.loc[k]) for k in above]
        ):
            rows.append(line)
        elif rows:
            blocks.append(([line], []))
        else:
            above.append(line)
    return blocks


def _header(grid: Any, above: list[int], wanted: Sequence[str], used: Any) -> int:
    """The lowest line that names the columns: it is full, has no repeats, and is not units."""

    def rank(line: int) -> tuple:
        cells = [cell.casefold() for cell in grid.loc[line, used] if cell]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= max(
            len(cells) - (len(cells) > 2), 1
        )
        return (
            sum(name.casefold() in cells for name in wanted),
            len(cells) >= max(len(used) - 1, min(len(used), 2)),
            not units,
            len(set(cells)) == len(cells),
            line,
        )

    return max(above[-5:], key=rank)


def find_table(
    grid: Any,
    wanted: Sequence[str],
    table: int | str | None,
    header: int | None,
    notices: list[str],
) -> Any:
    """The rows of data, with the columns' names. Whatever else the file holds gets a notice."""
    comments = (
        [
            line
            for line, cell in grid.iloc[:, 0].items()
            if cell.startswith("#") and not is_blank(cell) and line != header
        ]
        if len(grid)
        else []
    )
    if header is not None and header not in grid.index:
        raise DataError(f"--header-line {header} is empty, or past the end of the file.")
    whole = grid
    first = next(
        (
            line
            for line, row in grid.head(200).iterrows()
            if line not in comments and any(map(is_value, row))
        ),
        0,
    )
    grid = grid.drop([line for line in comments if line > first])
    blocks = _blocks(grid if header is None else grid.loc[header + 1 :])
    sizes = [(grid.loc[rows] != "").any().sum() if rows else 0 for _, rows in blocks]
    longest = max(len(rows) for _, rows in blocks)
    # A date or a number among the title lines does not make a table.
    tables = [
        b
        for b, size in zip(blocks, sizes, strict=True)
        if len(b[1]) == longest
        or (len(b[1]) > 2 and size > 1)
        or (len(b[1]) == 2 and size == max(sizes))
    ]
    titles = [
        next((cell for line in above[-2:-1] for cell in grid.loc[line] if cell), "")
        for above, _ in tables
    ]
    if table is None and len(tables) > 1:
        listed = "; ".join(
            f"{i + 1}: {title!r} from line {rows[0]}"
            for i, (title, (_, rows)) in enumerate(zip(titles[:10], tables, strict=False))
        )
        raise DataError(
            f"The file has {len(tables)} stacked tables ({listed}). Choose one with --table, or "
            "remove the text between them."
        )
    choices = {title.casefold(): i for i, title in enumerate(titles)} | {
        str(i + 1): i for i in range(len(tables))
    }
    if (choice := choices.get("1" if table is None else str(table).casefold())) is None:
        raise DataError(
            f"--table {table!r} is not among the file's {len(tables)} tables. Give a number from "
            f"1, or one of the titles {titles}."
        )
    above, rows = tables[choice]
    used = grid.columns[(grid.loc[rows] != "").any()]
    if header is None and not above:
        raise DataError(
            "The file has no header line above its data. Add one that names the columns, or give "
            "--header-line."
        )
    header = header or _header(grid, above, wanted, used)
    names = whole.loc[header]
    if skipped := sorted(set(whole.index) - set(rows) - {header}):
        sides = (
            ("above", [k for k in skipped if k < rows[0]]),
            ("among", [k for k in skipped if rows[0] < k < rows[-1]]),
            ("below", [k for k in skipped if k > rows[-1]]),
        )
        notices.append(
            f"The header is line {header}. Not read as data: "
            + "; ".join(f"{_lines(lines)}, {side} the rows" for side, lines in sides if lines)
            + "."
        )
    frame = whole.loc[rows, [c for c in whole.columns if c in used or names[c]]]
    # A line that is too long has been split in the wrong places.
    if ragged := [
        c
        for c in frame.columns[1:]
        if not names[c] and c > max(k for k in whole.columns if names[k])
    ]:
        line = (frame[ragged[0]] != "").idxmax()
        raise DataError(
            f"Line {line} has more cells than the header on line {header}. Quote cells that hold "
            "the separator, name every column, or give --header-line."
        )
    labels = [names[c] or f"column {c + 1}" for c in frame.columns]
    if repeated := sorted(
        {label for label in labels if labels.count(label) > 1}
        if len(set(labels)) < len(labels)
        else ()
    ):
        notices.append(f"The column names {repeated} are repeated, so they are numbered.")
        labels = [
            f"{label} ({labels[: i + 1].count(label)})" if label in repeated else label
            for i, label in enumerate(labels)
        ]
    return frame.set_axis(labels, axis=1)
