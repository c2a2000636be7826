"""A column of cells, and the numbers that its text stands for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._errors import DataError
from .cells import Source

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil"}
MISSING |= {"missing", "nd", "n.d.", "-", "--", "—", "–", ".", "..", "...", "…", ":", "?"}
OVERFLOW = re.compile(
    r"ovrflw|overflow|over|ovf|#?sat|saturated|#{2,}|\*{2,}|\?{2,}|#div/\d!|#value!|#num!", re.I
)
NUMBER = re.compile(r"[-+−]?[$€£¥]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]*(?:[eE][-+−]?\d+|€)?")
FLAGGED = re.compile(rf"({NUMBER.pattern}|:) [bcdefnprsuz]{{1,3}}")
"""Statistical offices mark a figure as provisional, estimated and so on, by letters after it."""
CLOCK = re.compile(r"[-−]?(?:(\d+)[. ])?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.I)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|"
    rf"\d{{4}}-?W\d\d(?:-?\d)?|{_MONTH}[- ](?:\d\d?,? )?\d{{4}})(?:[T, ].*)?",
    re.I,
)
UNITS = r"s|secs?|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?|weeks?|years?"
DURATION = re.compile(rf"(?:\d+(?:[.,]\d+)? ?(?:{UNITS}) ?)+", re.I)
TIME = re.compile("|".join(f"(?:{v.pattern})" for v in (NUMBER, CLOCK, DATE, DURATION)), re.I)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = str.maketrans("−", "-", "'’ \xa0\u202f$€£¥")
_DIGITS = str.maketrans("0123456789\0", "11111111110")
_CODES = {-round(10.0**a - 10.0**-b, b) for a in range(2, 7) for b in range(4)}
_CODES |= {-code for code in _CODES if code <= -999}
"""-99, -99.9, 9999 and their kin, which often stand for a missing reading."""


def is_value(cell: str) -> bool:
    return bool(TIME.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell.casefold() in MISSING or bool(OVERFLOW.fullmatch(cell))


def is_comment(cell: str) -> bool:
    return cell.startswith("#") and not is_blank(re.split(r"[,;\t]", cell, maxsplit=1)[0])


def is_filled(cells: np.ndarray) -> np.ndarray:
    return cells != "" if cells.dtype == object else cells == cells


def shapes_of(cells: Iterable[str]) -> list[str]:
    """Every digit but a leading zero becomes 1, so a column has few shapes to be judged."""
    text = "\n" + "\n".join(cells)
    for sign in "\n-+−":
        text = text.replace(sign + "0", sign + "\0")
    return text.translate(_DIGITS).split("\n")[1:]


@dataclass(eq=False)
class Column:
    name: str
    cells: np.ndarray
    """Text; or floats or dates, where they have been parsed already."""
    lines: np.ndarray

    @property
    def parsed(self) -> bool:
        return self.cells.dtype.kind == "f"

    @property
    def dated(self) -> bool:
        return self.cells.dtype.kind == "M"

    @cached_property
    def text(self) -> np.ndarray:
        if self.parsed:
            return np.array([f"{v:.15g}" if v == v else "" for v in self.cells.tolist()], object)
        return (
            np.datetime_as_string(self.cells, "auto").astype(object) if self.dated else self.cells
        )

    @cached_property
    def shapes(self) -> list[str]:
        return shapes_of(self.text)

    @cached_property
    def filled(self) -> Counter[str]:
        """How often each shape comes, blanks apart."""
        if self.parsed or self.dated:
            shape = "1" if self.parsed else "1111-11-11"
            return +Counter({shape: int((self.cells == self.cells).sum())})
        return Counter({k: n for k, n in Counter(self.shapes).items() if not is_blank(k)})

    def mostly(self, pattern: re.Pattern) -> bool:
        hits = sum(n for shape, n in self.filled.items() if pattern.fullmatch(shape))
        return hits > 0 and 2 * hits >= self.filled.total()

    def having(self, shapes: Iterable[str]) -> np.ndarray:
        return np.fromiter(map(set(shapes).__contains__, self.shapes), bool, len(self.cells))

    def only(self, rows: np.ndarray | slice) -> "Column":
        return Column(self.name, self.cells[rows], self.lines[rows])

    def blanked(self, rows: np.ndarray) -> "Column":
        cells = np.where(rows, np.nan, self.cells) if self.parsed else np.where(rows, "", self.text)
        return Column(self.name, cells, self.lines)

    def refusal(self, wrong: np.ndarray, why: str) -> DataError:
        at = int(np.argmax(wrong))
        return DataError(f"Line {self.lines[at]}, column {self.name!r}: {self.text[at]!r} {why}")


def decimal_marks(shapes: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    found = set()
    for cell in shapes:
        if ("," in cell or "." in cell) and NUMBER.fullmatch(cell) and not DATE.fullmatch(cell):
            spaced = len(cell.strip("$€£¥ \xa0"))
            cell = cell.translate(_SPACES)
            mark = max(".,", key=cell.rfind)
            if cell.count(mark) > 1:
                found.add(".,"[mark == "."])
            elif spaced > len(cell) or not _GROUPED[mark].fullmatch(cell):
                found.add(mark)
    return found


def _is_number(shape: str, mark: str) -> bool:
    whole, _, rest = shape.translate(_SPACES).partition(mark)
    other = ".,"[mark == "."]
    return bool(
        NUMBER.fullmatch(shape)
        and (other not in whole or _GROUPED[other].fullmatch(whole))
        and not re.search(r"\d[ '’\xa0\u202f](?!\d{3}|€)", shape)
        and not re.search("[.,]", rest)
    )


@dataclass
class Spelling:
    """How a table writes its numbers, and what reading them has to report."""

    decimal: str | None
    proven: set[str]
    """The decimal marks that some cell of the table proves."""
    source: Source
    notices: list[str]
    declared: list[float] = field(default_factory=list)
    """Codes that the file's own comments give for a missing reading."""
    findings: dict[str, list[str]] = field(default_factory=dict)

    def _found(self, what: str, column: Column) -> None:
        self.findings.setdefault(what, []).append(repr(column.name))

    def report(self) -> None:
        for what, names in self.findings.items():
            more = f" and {len(names) - 3} more" * (len(names) > 3)
            self.notices.append(f"Column {', '.join(names[:3])}{more}: {what}.")
        self.findings.clear()

    def _mark(self, column: Column) -> str:
        shapes = [shape for shape in column.filled if NUMBER.fullmatch(shape)]
        marks = {self.decimal} if self.decimal else decimal_marks(shapes) or self.proven
        if len(marks) == 1:
            return next(iter(marks))
        pointed = [shape for shape in shapes if _GROUPED["."].fullmatch(shape)] * (not marks)
        hundreds = "111" in shapes and self.source.mark != ","  # as in 870, 1.150
        if doubtful := [shape for shape in shapes if "," in shape] or pointed * hundreds:
            raise column.refusal(
                column.having(doubtful),
                "could hold a decimal mark or a thousands mark. Say which mark is the decimal one "
                "with --decimal.",
            )
        if pointed and self.source.mark == ";":
            self._found(
                "points are read as decimal; if they mark thousands, give --decimal ,", column
            )
        return "."

    def _converted(self, column: Column) -> np.ndarray:
        if column.dated:
            raise column.refusal(column.lines > 0, "is a date, and not a number. Check --time.")
        mark, values = self._mark(column), np.full(len(column.cells), np.nan)
        if wrong := [shape for shape in column.filled if not _is_number(shape, mark)]:
            raise column.refusal(
                column.having(wrong),
                "is not a finite number. Mend it, or declare it with --missing; --decimal sets the "
                "decimal mark.",
            )
        if any(map(OVERFLOW.fullmatch, set(column.shapes))):
            self._found("overflow or error markers are read as missing", column)
        if (read := column.having(column.filled)).any():
            text = "\n".join(column.cells[read]).translate(_SPACES).replace(".,"[mark == "."], "")
            values[read] = np.array(text.replace(mark, ".").split("\n"), float)
        return values

    def numbers(self, column: Column, missing: Sequence[object] | None = None) -> np.ndarray:
        """As floats. `missing` is given for readings, and holds the user's markers."""
        words = {str(word).casefold() for word in missing or ()}
        if words and column.cells.dtype == object:
            cells = ["" if cell.casefold() in words else cell for cell in column.cells]
            column = Column(column.name, np.array(cells, object), column.lines)
        if missing is not None and any(map(FLAGGED.fullmatch, column.filled)):
            self._found("the letters after some numbers are not read", column)
            cells = [v[1] if (v := FLAGGED.fullmatch(cell)) else cell for cell in column.cells]
            column = Column(column.name, np.array(cells, object), column.lines)
        if missing is not None and self.source.hides_errors and not is_filled(column.cells).all():
            self._found("blanks, error markers and formulas with no value are missing", column)
        values = column.cells if column.parsed else self._converted(column)
        if (vast := np.isinf(values)).any() and not (words & {"inf", "-inf"}):
            raise column.refusal(vast, "is not a finite number. Mend it, or give --missing.")
        if missing is None:
            return values
        numeric = re.compile(r"[-+]?(?:inf|\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)")
        for code in [float(word.replace(",", ".")) for word in words if numeric.fullmatch(word)]:
            values = np.where(values == code, np.nan, values)
        return values if "none" in words else self._without_codes(column, values)

    def _without_codes(self, column: Column, values: np.ndarray) -> np.ndarray:
        least = np.fmin.reduce(values, initial=0)
        if least in self.declared:
            self._found(f"{least:g} is read as missing, as the file's own note says", column)
            return np.where(values == least, np.nan, values)
        for code in _CODES & {least, np.fmax.reduce(values, initial=0)}:
            others = values[(values != code) & ~np.isnan(values)]
            alone_below_zero = code < 0 <= others.min(initial=0)
            if (
                alone_below_zero
                or len(others) > 2
                and abs(others - code).min() > 2 * np.ptp(others)
            ):
                raise column.refusal(
                    values == code,
                    f"lies far from all the other readings. If it is a code for a missing one, "
                    f"give --missing {code:g}; if not, give --missing none.",
                )
        return values
