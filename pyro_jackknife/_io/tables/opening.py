"""From a path to named columns, whatever the kind of file and its layout."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import DataError
from .across import find_across
from .binary import Parquet, Workbook
from .cells import Grid, Limits, Source
from .layout import LOOKED_AT, Layout, find_down, named_columns, skipped_notice
from .plates import from_blocks
from .text import Text, decoded
from .values import (
    NUMBER,
    Column,
    Spelling,
    decimal_marks,
    is_blank,
    is_filled,
    is_value,
    shapes_of,
)


def open_file(
    path: Path,
    encoding: str | None,
    separator: str | None,
    sheet: str | None,
    limits: Limits,
    notices: list[str],
) -> Source:
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    if (size := path.stat().st_size) > 1e6 * limits.megabytes:
        raise DataError(
            f"{path} has {size / 1e6:,.0f} MB, over the limit of {limits.megabytes:g}. Raise it "
            "with --max-file-mb."
        )
    with path.open("rb") as stream:
        start = stream.read(4)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return Workbook(path, sheet, limits)
    if start == b"PAR1":
        return Parquet(path, limits)
    return Text(decoded(path.read_bytes(), encoding, notices), separator, limits)


class Found(NamedTuple):
    table: dict[str, Column]
    spelling: Spelling
    layout: Layout | None = None
    header: list[str] = []


@dataclass
class Finder:
    source: Source
    wanted: Sequence[str]
    """Names that the header should hold."""
    groups: Sequence[str]
    table: int | str | None
    header: int | None
    across: bool | None
    decimal: str | None
    notices: list[str]

    def _layout(self, grid: Grid) -> Layout:
        if self.header and self.header not in grid:
            raise DataError(f"--header-line {self.header} is empty, or past the end of the file.")
        if self.across is not False and (
            found := find_across(grid, self.table, self.header, bool(self.across))
        ):
            return found
        found = find_down(grid, self.wanted, self.table, self.header)
        if found.header is None and self.header is None and self.source.mark != " ":
            raise DataError(
                "The file has no header line above its data. Add one that names the columns, or "
                "give --header-line 0."
            )
        return found

    def _spelling(self, table: dict[str, Column], proven: set[str]) -> Spelling:
        some = [c.only(np.s_[:: len(c.cells) // 100 + 1]) for c in table.values() if not c.parsed]
        shapes = {k for c in some if c.mostly(NUMBER) for k in table[c.name].filled}
        return Spelling(self.decimal, proven | decimal_marks(shapes), self.source, self.notices)

    def _found(
        self,
        grid: Grid,
        layout: Layout,
        cells: list[np.ndarray],
        lines: np.ndarray,
        proven: set[str],
    ) -> Found:
        self.notices.extend(skipped_notice(grid, layout))
        header = grid[layout.header] if layout.header else [""] * len(cells)
        table = named_columns(header, cells, lines, layout.header, self.notices)
        spelling = self._spelling(table, proven)
        for note in (" ".join(row) for k, row in grid.items() if k < layout.rows[0]):
            codes = re.findall(r"(?<!\w)-9{2,}(?:\.9+)?(?!\w)", note) * ("missing" in note.lower())
            spelling.declared += map(float, codes)
        return Found(table, spelling, layout, header)

    def _from_ends(self, grid: Grid) -> Found | None:
        """A long table whose middle is like its ends is left to a quick parser."""
        if self.table is not None or from_blocks(grid, []):
            return None
        layout, lines = self._layout(grid), np.array(list(grid))
        before, after = lines[np.diff(lines).argmax() + np.arange(2)]
        if before not in layout.rows or after not in layout.rows:
            return None
        names = grid[layout.header] if layout.header else [""] * len(grid[before])
        columns = list(zip(*(grid[k] for k in layout.rows), strict=True))
        shapes = [
            set(shapes_of(cells if c < LOOKED_AT else cells[:3])) for c, cells in enumerate(columns)
        ]
        numeric = {
            c
            for c, own in enumerate(shapes)
            if all(NUMBER.fullmatch(shape) or is_blank(shape) for shape in own)
            and names[c].casefold() not in [str(name).casefold() for name in self.groups]
            and not (layout.across and c < layout.anchor)
        }
        proven = decimal_marks({shape for c in numeric for shape in shapes[c]})
        if not numeric or len(proven) > 1 and not self.decimal:
            return None
        first, last = layout.rows[0], layout.rows[-1]
        cells = self.source.parsed(first, last, numeric, self.decimal or min(proven, default=None))
        if cells is None:
            return None
        filled = np.zeros(last - first + 1, bool)
        for values in cells:
            filled |= is_filled(values)
            if filled.all():
                break
        cells = cells if filled.all() else [values[filled] for values in cells]
        lines = np.arange(first, last + 1)[filled]
        anchor = Column("", cells[layout.anchor], lines)
        whole = layout.across or anchor.filled.total() == len(lines)
        if not (whole and all(map(is_value, anchor.filled))):
            return None
        return self._found(grid, layout, cells, lines, proven)

    def find(self) -> Found:
        said = len(self.notices)
        try:
            if (ends := self.source.ends()) and (found := self._from_ends(ends)):
                return found
        except DataError:  # all the lines may settle what the ends cannot
            del self.notices[said:]
        if not (grid := self.source.grid()):
            raise DataError("The file is empty.")
        if (
            self.across is None
            and self.header is None
            and (table := from_blocks(grid, self.notices))
        ):
            return Found(table, self._spelling(table, set()))
        layout = self._layout(grid)
        cells = np.array([grid[k] for k in layout.rows], object)
        return self._found(grid, layout, list(cells.T), np.array(layout.rows), set())
