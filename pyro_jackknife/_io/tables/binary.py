"""Open a workbook (xlsx, xlsb, xls or ods) or a Parquet file."""

import datetime
import functools
import math
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._errors import DataError, require
from .cells import Grid, Limits, Source, squared

_CELL_BYTES = 32
"""What calamine takes for each cell of the rectangle that holds a sheet's data."""
_SHOWN = 50
"""The rows at each end of a Parquet file that show its layout."""


@contextmanager
def _refusing(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # the parsers raise many kinds, and a Rust panic is no Exception
        raise DataError(f"The {kind} cannot be read ({error}). Save it again, or as CSV.") from None


@functools.lru_cache(4096, typed=True)  # equal cells then share one string
def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(round(value.total_seconds(), 3)), 60)
        return "-" * (value.days < 0) + f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float) and np.isfinite(value):
        text = repr(float(value)).removesuffix(".0")
        # A fourth decimal shows that the point is not a thousands mark.
        return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return "" if value is None or value != value else " ".join(str(value).split())


def _xlsx_corner(stream: IO[bytes]) -> tuple[int, int]:
    rows = columns = 0
    while part := stream.read(2**22) + stream.readline(2**10):
        if filled := re.findall(rb' r="([A-Z]+)(\d+)"[^>/]*>', part):
            letters, numbers = map(set, zip(*filled, strict=True))
            rows = max(rows, *map(int, numbers))
            widest = max(letters, key=lambda v: (len(v), v))
            columns = max(columns, functools.reduce(lambda n, v: 26 * n + v - 64, widest, 0))
    return rows, columns


def _ods_corner(stream: IO[bytes]) -> tuple[int, int]:
    """Its rows and cells have no addresses, but say how often they are repeated."""
    row = column = rows = columns = 0
    for kind, rest in re.findall(rb"<table:(table(?:-row|-cell)?)\b(?!-)([^>]*)>", stream.read()):
        count = int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', rest)) else 1
        row = 0 if kind == b"table" else row + count * (kind == b"table-row")
        column = column + count if kind == b"table-cell" else 0
        if column and b"value-type" in rest:
            rows = max(rows, row)
            columns = max(columns, column)
    return rows, columns


def _survey(path: Path, limits: Limits) -> None:
    """Refuse a sheet whose far corner would exhaust the memory."""
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if re.search(r"worksheets/[^/]*\.xml$|^content\.xml$", name):
                corner = _ods_corner if name == "content.xml" else _xlsx_corner
                with archive.open(name) as stream:
                    limits.check_unpacked(_CELL_BYTES * math.prod(corner(stream)))


class Workbook(Source):
    hides_errors = True

    def __init__(self, path: Path, sheet: str | None, limits: Limits) -> None:
        from python_calamine import CalamineWorkbook

        with _refusing("workbook"), path.open("rb") as stream:
            if stream.read(2) == b"PK":
                _survey(path, limits)
            stream.seek(0)
            book = CalamineWorkbook.from_filelike(stream)
            names = [n for n in book.sheet_names if n.casefold() == (sheet or n).casefold()]
            filled = [n for n in names if len(names) == 1 or book.get_sheet_by_name(n).height]
            if len(filled) != 1:
                raise DataError(
                    f"The workbook has {len(filled)} such sheets with data. Choose one of "
                    f"{filled or book.sheet_names} with --sheet."
                )
            page = book.get_sheet_by_name(filled[0])
            limits.check_grid(page.height, page.width)
            rows = enumerate(page.iter_rows() if page.height else (), 1)
            found = {k: cells for k, row in rows if any(cells := list(map(_text, row)))}
        self.rows = squared(found, limits)

    def grid(self) -> Grid:
        return self.rows


def _texts(column: Any) -> list[str]:
    if column.dtype.kind == "M":
        return list(column.astype(str).where(column.notna(), ""))
    return [_text(v if v.__hash__ else str(v)) for v in column.to_numpy(object, na_value=None)]


class Parquet(Source):
    """Its names count as line 1."""

    def __init__(self, path: Path, limits: Limits) -> None:
        parquet = require("pyarrow.parquet", "parquet")
        with _refusing("Parquet file"), parquet.ParquetFile(path) as file:
            limits.check_grid(file.metadata.num_rows, file.metadata.num_columns)
            frame = file.read().to_pandas()
            labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
            self.frame = frame.reset_index() if labelled else frame

    def _lines(self, rows: np.ndarray) -> Grid:
        with _refusing("Parquet file"):
            cells = zip(*(_texts(v.iloc[rows]) for _, v in self.frame.items()), strict=True)
            lines = {int(k) + 2: list(row) for k, row in zip(rows, cells, strict=False) if any(row)}
            return {1: list(map(_text, self.frame.columns))} | lines

    def grid(self) -> Grid:
        return self._lines(np.arange(len(self.frame)))

    def ends(self) -> Grid | None:
        count = len(self.frame)
        return self._lines(np.r_[:_SHOWN, count - _SHOWN : count]) if count > 2 * _SHOWN else None

    def parsed(
        self, first: int, last: int, numeric: Collection[int], decimal: str | None
    ) -> list[np.ndarray]:
        with _refusing("Parquet file"):
            return [
                v.to_numpy(float, na_value=np.nan)
                if c in numeric and v.dtype.kind in "fiu"
                else v.to_numpy()
                if isinstance(v.dtype, np.dtype) and v.dtype.kind == "M" and not v.hasnans
                else np.array(_texts(v), object)
                for c, (_, v) in enumerate(self.frame.iloc[first - 2 : last - 1].items())
            ]
