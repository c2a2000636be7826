"""A file of each series' conditions: a table with a row for each, or maps of a plate."""

import re
from pathlib import Path

from ..._data.labels import WELL
from ..._errors import DataError
from .cells import Grid, Limits
from .groups import plain
from .opening import open_file
from .plates import numbered_wells

Labels = dict[str, dict[str, str]]
"""By the label's name, and then by the key of a series."""


def _key(name: str) -> str:
    """A01, a1 and A1 are one well."""
    well = WELL.fullmatch(name := plain(name))
    return f"{well[1].upper()}{int(well[2])}" if well else name


def _from_maps(grid: Grid) -> Labels:
    """A map's name stands in its corner, or on the line above."""
    found: Labels = {}
    wells = range(0)
    title = ""
    for line, row in grid.items():
        if numbered := numbered_wells(row):
            wells = numbered
            corner = row[wells.start - 1]
            corner = "" if corner.casefold() in ("<>", "row") else corner
            title = corner or title or "condition"
            if title in found:
                raise DataError(f"The map at line {line} needs a name of its own, in its corner.")
            own = found[title] = {}
            title = ""
        elif wells and re.fullmatch("[A-Pa-p]", letter := row[wells.start - 1]):
            own |= {f"{letter.upper()}{k}": row[c] for k, c in enumerate(wells, 1)}
        else:
            title = next(filter(None, row))
    return found


def _from_table(grid: Grid, known: dict[str, list[str]]) -> tuple[Labels, list[str]]:
    """And each series' key: its name, or its value of the labels that the table has too."""
    width = max(sum(map(bool, row)) for row in grid.values())
    top = next(k for k, row in grid.items() if sum(map(bool, row)) >= max(width - 1, min(width, 2)))
    header = grid[top]
    rows = {line: row for line, row in grid.items() if line > top}
    keys = list(map(_key, known[""]))
    wanted = set(keys)
    hits = [sum(_key(row[c]) in wanted for row in rows.values()) for c in range(len(header))]
    shared = [c for c, name in enumerate(header) if name and name in known]
    matched = shared or [hits.index(max(hits))]
    if shared:
        parts = zip(*(known[header[c]] for c in shared), strict=True)
        keys = [" / ".join(map(_key, part)) for part in parts]
    elif not any(hits):
        raise DataError(f"It has no column of the series' names, such as {keys[0]!r}. Add one.")
    found: Labels = {name: {} for c, name in enumerate(header) if name and c not in matched}
    for line, row in rows.items():
        key = " / ".join(_key(row[c]) for c in matched)
        for name, own in found.items():
            if own.setdefault(key, cell := row[header.index(name)]) != cell and key in keys:
                raise DataError(f"Line {line} gives {key!r} a second {name!r}. Keep one of them.")
    return found, keys


def read_labels(
    path: Path, names: list[str], known: dict[str, list[str]], limits: Limits, notices: list[str]
) -> dict[str, list[str]]:
    """For each of the series `names`, whose own file has given the labels that are `known`."""
    try:
        source = open_file(path, None, None, None, limits, notices)
        if not (grid := source.grid()):
            raise DataError("The file is empty.")
        found = _from_maps(grid)
        keys = list(map(_key, names))
        if not any(found.values()):
            found, keys = _from_table(grid, known | {"": names})
    except DataError as error:
        raise DataError(f"--labels {path}: {error}") from None
    labels = {label: [plain(own.get(key, "")) for key in keys] for label, own in found.items()}
    bare = [name for k, name in enumerate(names) if not any(v[k] for v in labels.values())]
    if len(bare) == len(names):
        raise DataError(f"--labels {path} describes none of the series, such as {names[0]!r}.")
    if bare:
        notices.append(f"{len(bare)} series have no labels: {bare[:10]}.")
    return labels
