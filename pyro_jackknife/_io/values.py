"""What the text in a column means: numbers, missing values, durations or dates."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import DataError

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "null",
    "none",
    "nil",
    "missing",
    "-",
    "--",
    "—",
    "–",
    ".",
    "?",
    "#n/a",
    "#na",
    "<na>",
    "nd",
    "n.d.",
}
OVERFLOW = re.compile(
    r"ovrflw|overflow|over|ovf|#?sat|saturated|#{2,}|\*{2,}|\?{2,}|#div/0!|#value!|#num!", re.I
)
NUMBER = re.compile(r"[-+−]?(?=[.,]?\d)[\d.,'’ \xa0\u202f]*(?:[eE][-+−]?\d+)?")
CLOCK = re.compile(r"(?:(\d+)[. ])?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.I)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(?:\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{4}}-\d\d|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|"
    rf"{_MONTH}[- ](?:\d\d?,? )?\d{{4}})(?:[T, ].*)?",
    re.I,
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SPACES = str.maketrans("−", "-", "'’ \xa0\u202f")


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell.casefold() in MISSING or bool(OVERFLOW.fullmatch(cell))


def decimal_marks(cells: Any) -> set[str]:
    """The decimal marks that these cells prove."""
    found = set()
    for cell in set(cells):
        if ("," in cell or "." in cell) and NUMBER.fullmatch(cell) and not DATE.fullmatch(cell):
            spaced, cell = len(cell), cell.translate(_SPACES)
            mark = max(".,", key=cell.rfind)
            if cell.count(mark) > 1:
                found.add(".,"[mark == "."])
            elif spaced > len(cell) or not _GROUPED[mark].fullmatch(cell):
                found.add(mark)
    return found


def numbers(
    column: Any,
    name: str,
    decimal: str | None,
    elsewhere: set[str],
    missing: Sequence[Any],
    notices: list[str],
) -> np.ndarray:
    """A column as floats. `elsewhere` holds the decimal marks that the rest of the table proves."""
    marks = {decimal} if decimal else decimal_marks(column) or elsewhere
    doubtful = next((cell for cell in column if "," in cell and NUMBER.fullmatch(cell)), None)
    if doubtful and len(marks) != 1:
        raise DataError(
            f"In column {name!r}, {doubtful!r} could hold a decimal comma or a thousands mark. "
            "Say which mark is the decimal one with --decimal."
        )
    mark = marks.copy().pop() if len(marks) == 1 else "."
    other, words = ".,"[mark == "."], {str(word).casefold() for word in missing}
    values, overflows = np.full(len(column), np.nan), 0
    for i, (line, cell) in enumerate(column.items()):
        if cell.casefold() in words or is_blank(cell):
            overflows += bool(OVERFLOW.fullmatch(cell))
            continue
        whole, _, rest = cell.translate(_SPACES).partition(mark)
        try:
            if (
                not NUMBER.fullmatch(cell)
                or (other in whole and not _GROUPED[other].fullmatch(whole))
                or re.search(r"\d[ '’\xa0\u202f](?!\d{3})", cell)
            ):
                raise ValueError
            values[i] = float(whole.replace(other, "") + ("." + rest if mark in cell else ""))
        except ValueError:
            raise DataError(
                f"Line {line}, column {name!r}: {cell!r} is not a finite number. Mend it, or "
                "declare it with --missing; --decimal sets the decimal mark."
            ) from None
    if overflows:
        notices.append(
            f"Column {name!r} has {overflows} overflow or error markers, which are read as missing."
        )
    codes = [
        float(word.replace(",", "."))
        for word in words
        if re.fullmatch(r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?", word)
    ]
    return np.where(np.isin(values, codes), np.nan, values)


def seconds(column: Any, name: str) -> np.ndarray:
    """Times of day, or durations that may pass 24 hours."""
    values = []
    for line, cell in column.items():
        if not (match := CLOCK.fullmatch(re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell))):
            raise DataError(
                f"Line {line}, column {name!r}: {cell!r} is not a time such as 13:05:00. Mend it, "
                "or choose another column with --time."
            )
        days, hours, minutes, rest, half = match.groups()
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        values.append(
            86400 * int(days or 0)
            + 3600 * hour
            + 60 * int(minutes)
            + float((rest or "0").replace(",", "."))
        )
    return np.array(values)


def dates(column: Any, name: str, day_first: bool | None) -> Any:
    """A pandas index of dates. The order of day and month is never guessed."""
    import pandas as pd

    parts = column.str.extract(r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)(.*)$")
    local = parts[0].notna()
    if local.any():
        parts = parts[local]
        first, second = parts[0].astype(int), parts[2].astype(int)
        if day_first is None:
            # Dates with points are written day first everywhere.
            day_first = bool(
                (first > 12).any() or (parts[1] == ".").all() and not (second > 12).any()
            )
            if not (day_first or (second > 12).any() or (first == second).all()):
                raise DataError(
                    f"In column {name!r}, dates such as {column[local].iloc[0]!r} could have the "
                    "day or the month first. Give --day-first or --month-first."
                )
        year = parts[3].astype(int)
        year = year.where(year > 99, year + np.where(year < 69, 2000, 1900))
        day, month = (first, second) if day_first else (second, first)
        if (month > 12).any():
            raise DataError(
                f"Line {month.idxmax()}, column {name!r}: {column[month.idxmax()]!r} has no such "
                "month. Check --day-first or --month-first."
            )
        column = column.where(
            ~local,
            year.astype(str)
            + "-"
            + month.astype(str)
            + "-"
            + day.astype(str)
            + parts[4].str.replace(r"(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True),
        )
    zoned = column.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$")
    if zoned.any() and not zoned.all():
        raise DataError(
            f"Line {(~zoned).idxmax()}, column {name!r}: only some dates have a time zone. Give "
            "all of them one."
        )
    found = pd.to_datetime(column, format="mixed", errors="coerce", utc=bool(zoned.any()))
    if found.isna().any():
        line = found.isna().idxmax()
        raise DataError(
            f"Line {line}, column {name!r}: {column[line]!r} is not a date. Mend it, or choose "
            "another column with --time."
        )
    return pd.DatetimeIndex(found)
