"""Open a CSV, TSV or xlsx file as a grid of stripped text cells, within limits."""

import codecs
import csv
import datetime
import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import DataError, require

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp936"]


@dataclass(frozen=True)
class Limits:
    """What the reader refuses to open."""

    megabytes: float = 500
    """The size of a file."""
    columns: int = 20_000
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


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(
                f"The file is not {encoding} text ({error}). Name its encoding with --encoding."
            ) from None
        from charset_normalizer import from_bytes

        # Numbers say nothing about the code page, and a few accents fit several: Western wins ties.
        sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:200])
        matches = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5)
        dense = (
            sum(a > 127 and b > 127 for a, b in zip(sample, sample[1:], strict=False))
            > sum(c > 127 for c in sample) / 3
        )
        best = matches.best()
        western = not dense and not any(c in sample for c in b"\x81\x8d\x8f\x90\x9d")
        text = raw.decode("cp1252" if western or best is None else best.encoding, errors="replace")
    if "\0" in text.rstrip("\0"):
        raise DataError("The file is not text or an xlsx workbook. Save it as CSV, TSV or xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")


def _separator(lines: list[str]) -> str:
    """A comma comes last, since it may be a decimal mark."""
    filled = [line for line in lines if line.strip()]
    sample = filled[:: max(len(filled) // 200, 1)]
    scores = {}
    for mark in "\t;|,":
        try:
            scores[mark] = sum(
                sum(bool(cell.strip()) for cell in row) > 1
                for row in csv.reader(sample, delimiter=mark, skipinitialspace=True)
            )
        except csv.Error:
            scores[mark] = 0
    most = max(scores.values())
    return next(mark for mark, score in scores.items() if score >= most / 2) if most else " "


def _text_cells(raw: bytes, encoding: str | None, separator: str | None, limits: Limits) -> Any:
    import pandas as pd

    text = _decode(raw, encoding)
    if not text.strip():
        raise DataError("The file is empty.")
    lines = text.split("\n")
    separator = {"tab": "\t", "\\t": "\t", None: None}.get(separator, separator) or _separator(
        lines
    )
    if len(separator) != 1:
        raise DataError(f"--separator must be one character, or `tab`, not {separator!r}.")
    width = max(line.count(separator) for line in lines) + 1
    limits.check_grid(len(lines), width)
    try:
        grid = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
            index_col=False,
        )
    except pd.errors.ParserError as error:
        raise DataError(
            f"The file cannot be split into cells ({str(error).strip()}). Check its quotes, or "
            "give --separator."
        ) from None
    # A spreadsheet that saved this file a second time may have added its own separators.
    return grid.map(lambda cell: cell.strip().rstrip(",").strip() if isinstance(cell, str) else "")


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float):  # an exponent shows that the point is not a thousands mark
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    return "" if value is None else str(value).strip()


def _workbook_cells(path: Path, sheet: str | None, limits: Limits) -> Any:
    import pandas as pd

    openpyxl, tables = require("openpyxl", "xlsx"), {}
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for page in [
                page
                for page in book.worksheets
                if sheet is None or page.title.casefold() == sheet.casefold()
            ]:
                page.reset_dimensions()
                rows, width = [], 0
                for row in page.iter_rows(values_only=True):
                    rows.append([_cell_text(value) for value in row])
                    limits.check_grid(len(rows), width := max(width, len(row), 1))
                if any(map(any, rows)):
                    tables[page.title] = [row + [""] * (width - len(row)) for row in rows]
    except DataError:
        raise
    except Exception as error:  # the XML and zip layers raise many kinds
        raise DataError(
            f"The workbook cannot be read ({error}). Save it again, or as CSV."
        ) from None
    if len(tables) != 1:
        raise DataError(
            f"The workbook has {len(tables)} such sheets with data. Choose one of "
            f"{list(tables) or book.sheetnames} with --sheet."
        )
    return pd.DataFrame(tables.popitem()[1], dtype=object)


def read_cells(
    path: Path, encoding: str | None, separator: str | None, sheet: str | None, limits: Limits
) -> Any:
    """A pandas frame of strings, whose index is the line number."""
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    if (size := path.stat().st_size) > 1e6 * limits.megabytes:
        raise DataError(
            f"{path} has {size / 1e6:,.0f} MB, over the limit of {limits.megabytes:g}. Raise it "
            "with --max-file-mb."
        )
    with path.open("rb") as stream:
        packed = stream.read(4) == b"PK\x03\x04"
    grid = (
        _workbook_cells(path, sheet, limits)
        if packed
        else _text_cells(path.read_bytes(), encoding, separator, limits)
    )
    grid = grid.astype(object)
    grid.index += 1
    return grid.loc[(grid != "").any(axis=1), (grid != "").any(axis=0)]
