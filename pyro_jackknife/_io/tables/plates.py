"""Plates: the names of their wells, and exports with one block of wells for each time."""

import itertools
import re
import string

import numpy as np

from ..._data.labels import WELL
from ..._errors import DataError
from .cells import Grid
from .times import CYCLE_NAME, TIME_NAME
from .values import CLOCK, DATE, DURATION, NUMBER, UNITS, Column, is_blank, is_value

_AMBIENT = re.compile(r"(?:temp(?:\.|erature?|\b)|t ?°|°c|c?o2\b|humidity).*", re.I)
_NAMED_WELL = re.compile(rf"(?<![A-Za-z0-9]){WELL.pattern}(?![A-Za-z0-9])")
_GASES = ("H2", "N2", "O2", "O3")
"""These are spelt as wells are, so they alone do not show that a table is a plate's."""
_ROWS = {3: 2, 4: 3, 6: 4, 8: 6, 12: 8, 24: 16}
"""Of a plate, by its columns."""
_STAMP = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ]\d+:[\d:]+(?: ?[ap]m)?|\d+:\d\d(?::\d\d)?"
_ONE_TIME = re.compile(rf"{_STAMP}|(?:{DURATION.pattern})(?![a-z])", re.I)


def ambient(names: list[str]) -> list[str]:
    """The columns of a plate reader's export that describe the machine, and not a well."""
    found = filter(None, map(_NAMED_WELL.search, map(str.upper, names)))
    wells = [well for well in found if well[0] not in _GASES]
    if not wells:
        return [name for name in names if re.fullmatch(r"T° ?\d+", name)]
    if any(well[1] >= "O" for well in wells):  # the plate has a row O, so O2 is a well, unless in %
        names = [name for name in names if not re.match(r"O2\b(?!.*%)", name, re.I)]
    return [name for name in names if _AMBIENT.fullmatch(name) or CYCLE_NAME.fullmatch(name)]


def numbered_wells(row: list[str]) -> range | None:
    """The cells that number a plate's columns."""
    start = next((c for c, cell in enumerate(row[:4]) if cell in ("1", "01")), len(row))
    count = next((k for k, cell in enumerate([*row[start:], ""]) if cell.lstrip("0") != str(k + 1)))
    return range(start, start + count) if count in _ROWS and start else None


def _lettered(grid: Grid, wells: range) -> list[list[int]]:
    """Runs of lines that are labelled A, B, C and so on."""
    found: list[list[int]] = []
    for line, row in grid.items():
        lead = [cell for cell in row[: wells.start] if re.fullmatch("[A-P]", cell)]
        if lead == ["A"]:
            found.append([line])
        elif found and lead == [string.ascii_uppercase[len(found[-1])]]:
            found[-1].append(line)
    return found


def _blocks(grid: Grid) -> tuple[list[list[int]], range]:
    """The lines of each plate, and the columns of its wells."""
    numbered = [
        (k, v) for k, row in itertools.islice(grid.items(), 200) if (v := numbered_wells(row))
    ]
    top, wells = numbered[0] if numbered else (0, range(1, 13))
    found, (first, *_) = _lettered(grid, wells), grid.values()
    if not numbered:  # then only a whole plate of 96 wells is taken for one
        whole = len(first) == wells.stop and all(len(block) == 8 for block in found)
        bare = whole and not any(all(row[1:]) and not is_value(row[1]) for row in grid.values())
        return found if bare and len(found) > 1 else [], wells
    if len(found) > 1:
        return found, wells
    # Some readers give no letters, and write the time beside each block's first row.
    body = [k for k in grid if k > top and any(grid[k][wells.start : wells.stop])]
    starts, size = [i for i, k in enumerate(body) if is_value(grid[k][0])], _ROWS[len(wells)]
    even = set(np.diff(starts)) == {size}
    return [body[i : i + size] for i in starts if even], wells


def _clues(rows: list[list[str]]) -> dict[str, str]:
    """What could be the time in the text round a block, by the words that go with it."""
    found: dict[str, str] = {}
    for row in rows:
        words = [cell for cell in row if cell]
        for label, cell in zip(["", *words], words, strict=False):
            label = "" if is_value(label) or is_value(cell) and label == "A" else label
            if is_value(cell):
                found.setdefault(label.rstrip(":= "), cell.strip())
            elif match := _ONE_TIME.search(cell) or re.search(r"\d+(?:[.,]\d+)?$", cell):
                key = re.sub(r"\d+", "", cell[: match.start()]).rstrip(":=( ")
                found.setdefault(key, match[0].strip())
    return {key: cell for key, cell in found.items() if not _AMBIENT.match(key)}


def _block_times(grid: Grid, blocks: list[list[int]], wells: range) -> tuple[str, list[str]]:
    clues, previous = [], 0
    for block in blocks:
        around = [
            grid[k] for k in range(max(previous + 1, block[0] - 12), block[0] + 1) if k in grid
        ]
        outside = [
            row[: wells.start] + row[wells.stop :]
            if numbered_wells(row) or row is around[-1]
            else row
            for row in reversed(around)
        ]
        clues.append(_clues(outside))
        previous = block[-1]

    def merit(key: str) -> tuple[bool, bool, bool]:
        cell = clues[-1][key]
        timed = any(pattern.fullmatch(cell) for pattern in (CLOCK, DURATION, DATE))
        return timed, bool(TIME_NAME.match(key)), not CYCLE_NAME.match(key)

    varying = [k for k in clues[-1] if len({c.get(k) for c in clues} - {None}) == len(blocks)]
    if not varying:
        raise DataError(
            f"The file has {len(blocks)} blocks in the shape of a plate, from line {blocks[0][0]}, "
            "but not a time of its own for each. Put a line such as `Time: 600 s` above each "
            "block, and keep one measurement in a file."
        )
    key = max(varying, key=merit)
    named = NUMBER.fullmatch(clues[0][key]) and re.search(rf"\b({UNITS})\b", key, re.I)
    return f"time [{named[1]}]" if named else key or "time", [c[key] for c in clues]


def from_blocks(grid: Grid, notices: list[str]) -> dict[str, Column] | None:
    """A column for each well that has readings, if the grid holds such blocks."""
    blocks, wells = _blocks(grid)
    if not blocks:
        return None
    if short := [block for block in blocks if len(block) < max(map(len, blocks))]:
        raise DataError(f"The plate from line {short[0][0]} lacks rows. Complete it, or delete it.")
    (title, times), lines = _block_times(grid, blocks, wells), np.array(blocks).T
    table = {title: Column(title, np.array(times, object), lines[0])}
    for letter, own in zip(string.ascii_uppercase, lines, strict=False):
        for number, c in enumerate(wells, 1):
            if not all(map(is_blank, cells := [grid[k][c] for k in own])):
                table[f"{letter}{number}"] = Column(
                    f"{letter}{number}", np.array(cells, object), own
                )
    notices.append(f"Read as {len(blocks)} plates, at the times {times[0]} to {times[-1]}.")
    return table
