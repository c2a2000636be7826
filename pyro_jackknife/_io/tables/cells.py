"""What every kind of file is opened as: a grid of text, and for a long one, parsed columns."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..._errors import DataError

Grid = dict[int, list[str]]
"""The stripped cells of each line that has any, by line number. All lines are equally long."""


@dataclass(frozen=True)
class Limits:
    """What the reader refuses to open."""

    megabytes: float = 500
    """The size of a file."""
    columns: float = 20_000
    """The width of a table."""
    unpacked_megabytes: float = 2000
    """The contents of a workbook, and the grid of cells at 8 bytes each."""

    def check_grid(self, rows: int, columns: int) -> None:
        if columns > self.columns:
            raise DataError(
                f"The table has {columns:,} columns, over the limit of {self.columns:,}. Raise it "
                "with --max-columns."
            )
        self.check_unpacked(8 * rows * columns)

    def check_unpacked(self, size: int) -> None:
        if size > 1e6 * self.unpacked_megabytes:
            raise DataError(
                f"The table unpacks to {size / 1e6:,.0f} MB, over the limit of "
                f"{self.unpacked_megabytes:g}. Raise it with --max-unpacked-mb."
            )


class Source:
    """An open file."""

    mark = ","
    """What separates its cells. Any other than a comma leaves room for a decimal comma."""
    hides_errors = False
    """Whether a cell that seems empty may hold an error, or a formula with no stored value."""

    def grid(self) -> Grid:
        raise NotImplementedError

    def ends(self) -> Grid | None:
        """The first and last lines of a long file, from which its layout can be told."""
        return None

    def parsed(
        self, first: int, last: int, numeric: Collection[int], decimal: str | None
    ) -> list[np.ndarray] | None:
        """The columns of those lines: floats or dates where they are plainly so, or text."""
        return None


def squared(rows: Grid, limits: Limits) -> Grid:
    width = max(map(len, rows.values()), default=0)
    limits.check_grid(len(rows), width)
    for cells in rows.values():
        cells += [""] * (width - len(cells))
    return rows
