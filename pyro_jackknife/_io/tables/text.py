"""Open a text file: its encoding, its separator, and its cells."""

import csv
import functools
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._errors import DataError
from .cells import Grid, Limits, Source, squared
from .values import MISSING, NUMBER, is_blank, is_comment, is_value

_LONG = 200_000
"""The characters from which pandas repays the cost of calling it."""
_HEAD, _TAIL = 100, 20
"""The lines that show a long file's layout. If they cannot, all its lines are looked at."""
_GAP, _WIDE_GAP = re.compile(r"[ \t]+"), re.compile(r" *\t *|  +")


def decoded(raw: bytes, encoding: str | None, notices: list[str]) -> str:
    from bs4 import UnicodeDammit

    if encoding is None:
        found = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252"])
        text = found.unicode_markup or ""
        if not (name := found.original_encoding or "utf-8").startswith("utf"):
            notices.append(f"The text is read as {name}. If names look wrong, give --encoding.")
    else:
        try:
            text = raw.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"The file is not {encoding} text ({error}). Mend --encoding."
            ) from None
    if "\0" in text.rstrip("\0"):
        raise DataError("The file is not text, a workbook or Parquet. If it is, give --encoding.")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _is_spaced(line: str) -> bool:
    """Whether spaces alone part its cells. Commas must then be inside numbers, set well apart."""
    cells = line.split()
    if len(cells) < 2 or re.search(r"[\t;|]", line) or not any(map(is_value, cells)):
        return False
    inner = all(re.fullmatch(r"[-+−]?\d[\d.,]*\d", cell) for cell in cells if "," in cell)
    return "," not in line or inner and "  " in line


def _separator(lines: list[str]) -> str:
    """A comma comes late, since it may be a decimal mark. A space stands for any run of them."""
    filled = [line.strip(" ") for line in lines if line.strip() and not is_comment(line.strip())]
    sample, scores = [line[:2000] for line in filled[:: max(len(filled) // 200, 1)]], {}
    for mark in "\t;|,":
        try:
            rows = csv.reader(sample, delimiter=mark, skipinitialspace=True)
            scores[mark] = sum(sum(bool(cell.strip()) for cell in row) > 1 for row in rows)
        except csv.Error:
            scores[mark] = 0
    spaced = sum(map(_is_spaced, sample))
    if spaced > len(sample) / 2 or not (most := max(scores.values())):
        return " "
    return next(mark for mark, score in scores.items() if score >= most / 2)


def _delimited(lines: Iterable[str], first: int, mark: str, limits: Limits) -> Grid:
    # A last line of our own comes out alone, unless a quote was left open.
    whole = itertools.chain((line + " " for line in lines), ["end"])
    reader = csv.reader(whole, delimiter=mark, skipinitialspace=mark != "\t")
    rows, start = Grid(), first
    try:
        for row in reader:
            limits.check_grid(len(rows), len(row))
            # A spreadsheet that saved this file a second time may have added its own separators.
            if any(cells := [cell.strip().rstrip(",").strip() for cell in row]):
                rows[start] = cells
            start = first + reader.line_num
    except csv.Error:
        rows[start] = []
    line, cells = rows.popitem()
    if cells != ["end"]:
        raise DataError(
            f"From line {line} the file cannot be split into cells. Check its quotes, or give "
            "--separator."
        )
    return rows


def _by_position(lines: dict[int, str], width: int) -> Grid:
    """Cells lie between the places at which every line has a space."""
    import pandas as pd

    text = io.StringIO("\n".join(lines.values()))
    found = pd.read_fwf(text, header=None, infer_nrows=len(lines), dtype=str, na_filter=False)
    if found.shape != (len(lines), width):
        odd = min(lines, key=lambda k: len(lines[k].split()))
        raise DataError(
            f"Line {odd} has fewer cells than others, and the columns are not aligned, so it is "
            "unclear which are missing. Write NA for them, or give --separator."
        )
    return dict(zip(lines, found.to_numpy().tolist(), strict=True))


def _aligned(lines: dict[int, str]) -> Grid:
    """Split at runs of spaces. Where the columns are further apart, a cell may hold single ones."""
    lines = {k: line for k, line in lines.items() if line.strip()}
    rows = {k: _GAP.split(line.strip()) for k, line in lines.items()}
    if any('"' in line for line in lines.values()):
        rows = {k: [c.strip('"') for c in re.findall(r'"[^"]*"|\S+', v)] for k, v in lines.items()}
    data = [
        k
        for k, cells in rows.items()
        if not is_comment(cells[0])
        and 2 * sum(is_value(c) or is_blank(c) for c in cells) >= len(cells)
        and any(map(is_value, cells))
    ]
    if not data:
        return rows
    above = max((k for k in rows if k < data[0]), default=None)
    wide = {k: _WIDE_GAP.split(line.strip()) for k, line in lines.items()}
    named = [] if above is None or is_comment(rows[above][0]) else [above]
    if len({len(wide[k]) for k in named + data}) == 1 and len(wide[data[0]]) > 1:
        rows = wide if named or len({len(rows[k]) for k in data}) > 1 else rows
    counts = Counter(len(rows[k]) for k in data)
    width = max(counts, key=lambda size: (counts[size] > 1, size))
    full = [k for k in data if len(rows[k]) == width]
    # A title may hold a number too, so only lines under the last one of words count.
    top = max((k for k in rows.keys() - data if k < full[0]), default=0)
    if any(len(rows[k]) < width for k in data if k > top):
        rows |= _by_position({k: lines[k] for k in data if k > top}, width)
    for k in [k for k, cells in rows.items() if is_comment(cells[0])]:
        names = lines[k].strip().lstrip("#").split()  # as NumPy writes its header
        rows[k] = names if k == top and len(names) == width else [lines[k].strip()]
    return rows


def _cells(column: Any) -> np.ndarray:
    """Floats; dates, if all are plainly so; or else text."""
    import pandas as pd

    if column.dtype.kind in "fiu":
        return column.to_numpy(float)
    if re.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?", str(column.iloc[0])):
        with suppress(ValueError):
            dates = pd.to_datetime(column, format="ISO8601", cache=False)
            if dates.dtype.kind == "M" and not dates.hasnans and column.str.len().min() >= 10:
                return dates.to_numpy()
    codes, kinds = column.factorize()
    return np.array([str(cell).strip().rstrip(",") for cell in kinds.tolist()] + [""], object)[
        codes
    ]


class Text(Source):
    def __init__(self, text: str, separator: str | None, limits: Limits) -> None:
        self.text = text.rstrip("\n")
        self.limits = limits
        if not self.text or self.text.isspace():
            raise DataError("The file is empty.")
        self.count = self.text.count("\n") + 1
        self.long = len(self.text) > _LONG and self.count > 2 * (_HEAD + _TAIL)
        self.head = self.text.split("\n", _HEAD)[:-1] if self.long else self.text.split("\n")
        self.tail = self.text.rsplit("\n", _TAIL)[1:] if self.long else []
        words = {"tab": "\t", "\\t": "\t", "space": " "}
        self.mark = words.get(separator or "", separator) or _separator(self.head + self.tail)
        if len(self.mark) != 1 or self.mark in '"\n\r':
            raise DataError(f"--separator must be one character, or `tab`, not {separator!r}.")

    def _split(self, *parts: tuple[int, list[str]]) -> Grid:
        rows: Grid = {}
        if self.mark == " ":
            rows = _aligned({k: v for first, lines in parts for k, v in enumerate(lines, first)})
        else:
            for first, lines in parts:
                rows |= _delimited(lines, first, self.mark, self.limits)
        return squared(rows, self.limits)

    def grid(self) -> Grid:
        return self._split((1, self.text.split("\n")))

    def ends(self) -> Grid | None:
        if not self.long:
            return None
        self.shown = self._split((1, self.head), (self.count - _TAIL + 1, self.tail))
        self.width = max(map(len, self.shown.values()), default=0)
        self.limits.check_grid(self.count, self.width)
        return self.shown

    def parsed(
        self, first: int, last: int, numeric: Collection[int], decimal: str | None
    ) -> list[np.ndarray] | None:
        import pandas as pd

        spaced, words = (
            self.mark == " ",
            {f(w) for w in MISSING for f in (str, str.upper)} | {"NaN"},
        )
        texts = [c for c in range(self.width) if c not in numeric]
        body = self.text.encode().split(b"\n", first - 1)[-1].rsplit(b"\n", self.count - last)[0]
        read = functools.partial(
            pd.read_csv,
            sep=r"\s+" if spaced else self.mark,
            header=None,
            names=range(self.width),
            index_col=False,
            dtype={c: str for c in texts if NUMBER.fullmatch(self.shown[first][c])} or None,
            decimal=decimal or "\1",  # while the mark is in doubt, only whole numbers
            keep_default_na=False,
            na_values=dict.fromkeys(numeric, words) if texts else words,
            skip_blank_lines=False,
            skipinitialspace=self.mark != "\t",
        )
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                warnings.simplefilter("error", pd.errors.DtypeWarning)
                try:
                    frame = read(io.BytesIO(body))
                except pd.errors.DtypeWarning:  # a column has numbers in some pieces only
                    frame = read(io.BytesIO(body), low_memory=False)
        except (ValueError, OverflowError, pd.errors.ParserWarning):
            return None
        # A quoted line break would shift the lines' numbers, and a blank among spaces the columns.
        if len(frame) != last - first + 1 or spaced and frame[max(numeric)].isna().any():
            return None
        return [_cells(column) for _, column in frame.items()]
