"""Which columns of a table hold the time, and the times that they mean."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..._data.dates import TIME_UNITS, Calendar, natural_unit
from ..._errors import DataError
from .values import CLOCK, DATE, DURATION, NUMBER, TIME, UNITS, Column, Spelling, is_blank

TIME_NAME = re.compile(r"(?:elapsed |kinetic |date ?)?(?:time|zeit|temps|tiempo)(?![a-z]).*", re.I)
TIMELY = re.compile(
    rf"{TIME_NAME.pattern}|(?:t|hours?|hrs?|days?|dates?|weeks?|months?|years?|min(?:ute)?s?|"
    r"sec(?:ond)?s?|timestamp)(?![a-z\d]| ?°).*",
    re.I,
)
CYCLE_NAME = re.compile(r"(?:cycle|zyklus)(?![a-z]).*", re.I)
_DATE_NAME = re.compile(r"date|datum|fecha|stamp|month|yyyy", re.I)
_PARTS = {
    "year": "year|yr|yyyy|jahr|année|año",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|tag|jour|día",
    "hour": "hour|hr|hh",
    "minute": "minute|min|mn",
}
_WEEK = "week|wk|woche|kw|semaine|semana"
_ANY_CLOCK = re.compile(rf"{CLOCK.pattern}|\d\d?\.\d\d\.\d\d", re.I)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SERIALS = 25_569, 62_093
"""The numbers by which a spreadsheet knows the years 1970 to 2069."""
_DAY = TIME_UNITS["day"]


class Clock(NamedTuple):
    times: np.ndarray
    unit: str | None
    origin: str | None = None
    """The date at time 0."""


def unit_named(word: str) -> str | None:
    if not re.fullmatch(UNITS, word, re.I):
        return None
    return next(unit for unit in TIME_UNITS if unit[0] == word[0].lower())


def calendar_parts(table: dict[str, Column]) -> list[str]:
    """Columns of the year and the week; or of the year, the month, and perhaps further parts."""
    found: list[str] = []
    monthly = any(re.fullmatch(_PARTS["month"], name, re.I) for name in table)
    for words in _PARTS.values() if monthly else (_PARTS["year"], _WEEK):
        named = [name for name in list(table)[:12] if re.fullmatch(words, name.lstrip("# "), re.I)]
        if not named or not table[named[0]].mostly(re.compile(r"\d+|[a-z]{3,9}", re.I)):
            break
        found.append(named[0])
    return found if len(found) > 1 else []


def _rises(column: Column, least: float) -> bool:
    """Whether each step is above `least`."""
    import pandas as pd

    cells = column.cells if column.parsed else [v.replace(",", ".") for v in column.text]
    return bool((np.diff(pd.to_numeric(cells, errors="coerce")) > least).all())


def _likeliest(columns: list[Column]) -> Column:
    """The first, unless it is not named as a time and another is."""
    first = columns[0]
    named = [c for c in columns if TIMELY.fullmatch(c.name.lstrip("# ")) and c.mostly(TIME)]
    if any(map(first.mostly, (DATE, CLOCK, DURATION))):
        return first
    dated = [c for c in columns if c.mostly(DATE)]
    plainly = [c for c in named if TIME_NAME.fullmatch(c.name)]
    if first not in named and _rises(first, 0):  # then a column that falls is a reading
        named = [c for c in named if not c.mostly(NUMBER) or _rises(c, -1e-300)]
        doubtful = [c for c in named if not set(plainly) & set(named)]
    else:
        doubtful = []
    doubtful += dated if first in named or not named else []
    if doubtful:
        raise DataError(
            f"The time could be the first column, {first.name!r}, or {doubtful[0].name!r}. Choose "
            "with --time."
        )
    if first in named or not named:
        return first
    return next(c for c in [*dated, *plainly, *named] if c in named)


def time_columns(table: dict[str, Column], taken: list[str]) -> list[str]:
    """The likeliest column, with whatever completes it."""
    rest = [name for name in table if name not in taken]
    if not rest:
        raise DataError("No column is left for the time. Name it with --time.")
    column = _likeliest([table[name] for name in rest])
    parts = calendar_parts(table)
    if column.name in parts and not set(parts) & set(taken):
        decimal = [name for name in rest if re.match(r"dec\w*[ _.]?(date|year)", name, re.I)]
        return decimal[:1] or parts
    pair = rest[rest.index(column.name) :][:2]
    dated = column.mostly(re.compile(rf"{DATE.pattern}|\d{{8}}", re.I))
    return pair if dated and table[pair[-1]].mostly(_ANY_CLOCK) else pair[:1]


def _elapsed(cell: str, minutes_first: bool) -> float:
    import pandas as pd

    if re.fullmatch(r"(1899-12|190[04]-0[12])-\d\d(?:[T ]\d\d:\d\d:[\d.]+)?", cell):
        # A spreadsheet shows a duration of over a day as a date just after its own day 0.
        zero = pd.Timestamp("1904-01-01" if cell.startswith("1904") else "1899-12-31")
        return (pd.Timestamp(cell) - zero).total_seconds()
    if DURATION.fullmatch(cell):
        parts = re.findall(r"([\d.,]+) ?([a-z]+)", cell, re.I)
        return sum(float(v.replace(",", ".")) * TIME_UNITS[unit_named(u) or ""] for v, u in parts)
    sign = -1 if cell[:1] in "-−" else 1
    cell = re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell.lstrip("-−"))
    cell = "0:" + cell.zfill(5) if minutes_first and cell.count(":") == 1 else cell
    if not (match := CLOCK.fullmatch(cell)):
        return np.nan
    days, hours, minutes, rest, half = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    whole = _DAY * int(days or 0) + 3600 * hour + 60 * int(minutes)
    return sign * (whole + float((rest or "0").replace(",", ".")))


def _seconds(column: Column, notices: list[str] | None = None) -> np.ndarray:
    """Times of day or durations. Given `notices`, 20:00 may be minutes and seconds."""
    import pandas as pd

    codes, cells = pd.factorize(column.text)

    def read(minutes_first: bool) -> np.ndarray:
        try:
            return np.array([_elapsed(cell, minutes_first) for cell in cells])[codes]
        except ValueError:
            return np.full(len(codes), np.nan)

    values, short = (
        read(False),
        column.having(k for k in column.filled if re.fullmatch(r"\d+:\d\d", k)),
    )
    if notices is not None and short.any():
        other, stated = read(True), re.search(r"(?<!:)\bm+(in)?:s+|[\[(]min", column.name, re.I)
        below_an_hour = (other[short] < 3600).all() and (other[~short] >= 3600).all()
        if below_an_hour and (stated or (np.diff(other) < 0).sum() < (np.diff(values) < 0).sum()):
            values = other
        elif below_an_hour and values[short].max() >= _DAY and not re.search("h:m", column.name):
            notices.append(
                f"Column {column.name!r} is read as hours:minutes. If it is minutes:seconds, put "
                "mm:ss in its name."
            )
    if np.isnan(values).any():
        raise column.refusal(
            np.isnan(values),
            "is not a time such as 13:05:00. Mend it, or choose another column with --time.",
        )
    return values


def _year_first(column: Column, day_first: bool | None) -> list[str]:
    """Rewrite dates such as 13/03/2024. The order of day and month is never guessed."""
    local = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)")
    if not any(map(local.match, column.filled)):
        return list(column.text)
    heads = {cell[:10]: match for cell in column.text if (match := local.match(cell))}
    first, second = (np.array([int(v[k]) for v in heads.values()]) for k in (1, 3))
    if day_first is None:
        pointed = all(v[2] == "." for v in heads.values())  # those are day first everywhere
        day_first = bool(first.max() > 12 or pointed and second.max() <= 12)
        if not (day_first or second.max() > 12 or (first == second).all()):
            raise column.refusal(
                np.array([cell[:10] in heads for cell in column.text]),
                "could have the day or the month first. Give --day-first or --month-first.",
            )
    found = {}
    for head, match in heads.items():
        day, month, year = map(int, match.group(*((1, 3, 4) if day_first else (3, 1, 4))))
        if month > 12:
            raise column.refusal(
                np.array([cell[:10] == head for cell in column.text]),
                "has no such month. Check --day-first or --month-first.",
            )
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        found[head] = f"{year}-{month:02}-{day:02}", match.end()
    text = "\n".join(v[0] + c[v[1] :] if (v := found.get(c[:10])) else c for c in column.text)
    return re.sub(r"(?m)(?<= )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text).split("\n")


def _dates(column: Column, day_first: bool | None) -> Any:
    import pandas as pd

    if column.dated:
        return pd.DatetimeIndex(column.cells)
    zone = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$")
    zoned = [shape for shape in column.filled if zone.search(shape)]
    if 0 < len(zoned) < len(column.filled):
        raise column.refusal(
            ~column.having(zoned), "has no time zone, though others do. Give all of them one."
        )
    cells = _year_first(column, day_first)
    options = {"errors": "coerce", "utc": bool(zoned)}
    try:
        found = pd.to_datetime(cells, format="ISO8601", **options)
        if column.mostly(re.compile(r"\d{4}-?W.*", re.I)):
            cells = [f"{v.replace('-', '').upper()}1"[:8] for v in cells]  # Monday, unless it says
            found = pd.to_datetime(cells, format="%GW%V%u", **options)
        elif found.hasnans:
            found = pd.to_datetime(cells, format="mixed", **options)
        wrong = found.isna() | ~column.having(k for k in column.filled if re.search(r"\d.*\d", k))
    except (ValueError, OverflowError):
        wrong = np.ones(len(cells), bool)
    if wrong.any():
        raise column.refusal(wrong, "is not a date. Mend it, or choose another column with --time.")
    return found


def _numbered_dates(column: Column, values: np.ndarray, notices: list[str]) -> Any:
    """Numbers such as 20210131, or a spreadsheet's count of days, as dates; or else None."""
    import pandas as pd

    low, high, named = values.min(), values.max(), _DATE_NAME.search(column.name)
    digits = len(f"{low:.0f}")
    if digits in _COMPACT and low >= 18 * 10 ** (digits - 2) and high < 21 * 10 ** (digits - 2):
        found = pd.to_datetime(
            values.astype(np.int64).astype(str), format=_COMPACT[digits], errors="coerce"
        )
        if not (found.hasnans or (values % 1).any()) and (digits > 6 or named or high - low > 12):
            notices.append(f"Column {column.name!r} is read as dates, from {found.min()}.")
            return found
        if named and digits > 6:
            raise column.refusal(found.isna(), "is not a date. Mend it.")
    if _SERIALS[0] <= low and high <= _SERIALS[1]:
        found = pd.Timestamp("1899-12-30") + pd.to_timedelta(values, "D").round("ms")
        notices.append(
            f"Column {column.name!r} looks like a spreadsheet's serial dates, from {found.min()}. "
            + (
                "It is read so."
                if named
                else "It is read as numbers: name it `date` if it has dates."
            )
        )
        return found if named else None
    return None


def _from_weeks(columns: list[Column], spelling: Spelling) -> Any:
    """Week 1 holds 4 January. Weeks begin on Monday by ISO, and on Sunday in epidemiology.

    The two give a week 53 to different years. The one that leaves the fewer gaps is taken.
    """
    import pandas as pd

    years, weeks = map(spelling.numbers, columns)

    def first_day(years: np.ndarray, shift: int) -> Any:
        parts = pd.DataFrame({"year": years, "month": 1, "day": 4})
        fourth = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
        return fourth - pd.to_timedelta((fourth.day_of_week + shift) % 7, "D")

    calendars = []
    for shift in (0, 1):
        dates = first_day(years, shift) + pd.to_timedelta(7 * (weeks.clip(0, 54) - 1), "D")
        calendars.append(dates.where((weeks > 0) & (dates < first_day(years + 1, shift))))
    return min(calendars, key=lambda v: (v.hasnans, v.max() - v.min()))


def _from_parts(columns: list[Column], spelling: Spelling) -> Any:
    """Dates; or for a year and a month alone, the middles of equally long months, in years."""
    import pandas as pd

    names = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
    numbered = {name: str(k) for k, name in enumerate(names, 1)}
    months = np.array([numbered.get(c[:3].lower(), c) for c in columns[1].text], object)
    columns = [columns[0], Column(columns[1].name, months, columns[1].lines), *columns[2:]]
    parts = dict(zip(_PARTS, map(spelling.numbers, columns), strict=False))
    found = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce"))
    weekly = re.fullmatch(_WEEK, columns[1].name, re.I)
    found = _from_weeks(columns, spelling) if weekly else found
    if found.hasnans:
        raise columns[1].refusal(found.isna(), "makes no date. Mend the line, or give --time.")
    spelling.notices.append(f"The time is made of the columns {[c.name for c in columns]}.")
    return found if weekly or "day" in parts else parts["year"] + (parts["month"] - 0.5) / 12


def _past_midnight(column: Column, elapsed: np.ndarray) -> np.ndarray:
    """A workbook's running sum may fall a hair short of a day, and is then shown as 0:00."""
    elapsed = elapsed.copy()
    for k in np.flatnonzero(elapsed[2:] % _DAY == 0) + 2:
        due = abs(2 * elapsed[k - 1] - elapsed[k - 2] - elapsed[k] - _DAY) < 1
        restarts = elapsed[k] == 0 and k + 1 < len(elapsed) and 0 < elapsed[k + 1] < _DAY
        elapsed[k] += _DAY * (due and not restarts)
    falls = np.diff(elapsed)
    wraps = falls < -_DAY / 2
    if (
        elapsed.max() < _DAY
        and wraps.any()
        and ((falls < 0) == wraps).all()
        and len(set(elapsed)) == len(elapsed)
    ):
        raise DataError(
            f"Column {column.name!r} seems to pass midnight at line "
            f"{column.lines[falls.argmin() + 1]}. Add a date column and give --time DATE TIME, or "
            "count hours past 24."
        )
    return elapsed


def _in_units(seconds: np.ndarray, unit: str | None, origin: str | None = None) -> Clock:
    if unit is None:
        gaps = np.diff(seconds)
        gaps = gaps if (gaps > 0).all() else np.diff(np.unique(seconds))
        unit = natural_unit(float(np.median(gaps)) if len(gaps) else 1.0)
    return Clock(seconds / TIME_UNITS[unit], unit, origin)


def _stated(values: np.ndarray, own: str | None, unit: str | None) -> Clock:
    """Numbers are converted only if the file says what they count."""
    return Clock(values * (TIME_UNITS[own] / TIME_UNITS[unit] if own and unit else 1), unit or own)


def read_times(
    columns: list[Column], unit: str | None, day_first: bool | None, spelling: Spelling
) -> Clock:
    column, notices = columns[0], spelling.notices
    if column.filled.total() < len(column.cells) and column.filled:
        line = column.lines[np.argmax([is_blank(cell) for cell in column.text])]
        raise DataError(
            f"Line {line} has no time in column {column.name!r}. Give it one, or delete the line."
        )
    parted = len(calendar_parts({c.name: c for c in columns})) == len(columns)
    if not parted and len(columns) > 2:
        raise DataError("--time takes one column; a date and a time; or a year, a month and a day.")
    overrun = any(map(CLOCK.fullmatch, column.filled)) and max(
        (cell[:4] for cell in column.text if DATE.fullmatch(cell)), default=""
    ) in ("1899", "1900", "1904")
    if parted:
        if isinstance(stamps := _from_parts(columns, spelling), np.ndarray):
            return _stated(stamps, "year", unit)
    elif column.mostly(DATE) and not overrun:
        stamps = _dates(column, day_first)
    elif overrun or column.mostly(CLOCK) or column.mostly(DURATION):
        elapsed = _past_midnight(column, _seconds(column, notices))
        words = {unit_named(v) for shape in column.filled for v in re.findall("[A-Za-z]+", shape)}
        return _in_units(elapsed, unit or (words.pop() if len(words) == 1 else None))
    elif not column.mostly(NUMBER):
        raise DataError(
            f"Column {column.name!r} does not hold times. Choose the time column with --time, and "
            "a column of series names with --group; if time runs across the columns, give --across."
        )
    elif (stamps := _numbered_dates(column, values := spelling.numbers(column), notices)) is None:
        if len(columns) > 1:
            raise column.refusal(values == values, "is not a date. Give --time one column.")
        own = re.fullmatch(rf".*[\[(_ ]({UNITS})[\])]?", column.name, re.I)
        if re.fullmatch("seconds|minutes|hours|days", column.name, re.I):
            return _stated(values, unit_named(column.name), unit)
        return _stated(
            values, unit_named(own[1]) if own and TIME_NAME.match(column.name) else None, unit
        )
    elapsed = (stamps - stamps.min()).total_seconds().to_numpy()
    elapsed = elapsed + (_seconds(columns[1]) if len(columns) == 2 and not parted else 0)
    origin = Calendar(stamps.min().isoformat(), "second").dates(elapsed.min(keepdims=True))[0]
    return _in_units(elapsed - elapsed.min(), unit, origin.isoformat())
