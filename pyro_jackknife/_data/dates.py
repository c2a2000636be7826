"""Dates and a table's labels, as the numbers that the rest of the library works in."""

import re
from datetime import timezone, tzinfo
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

TIME_UNITS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 604800.0,
    "year": 31557600.0,
}
_NEARLY = 0.9
"""A logger that runs a little fast, or a day that the clocks shorten, still fills its unit."""
_ISO, _DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?$"), re.compile(r"\d+[-/.:]\d+")


class Calendar(NamedTuple):
    """How dates map to times: `unit`s since `origin`, an ISO date."""

    origin: str
    unit: str
    zone: str | None = None
    settled: bool = True
    """False while a stream has had only one date, so that the next gap may choose the unit."""

    def times(self, dates: object) -> np.ndarray:
        import pandas as pd

        return (
            (pd.DatetimeIndex(dates) - pd.Timestamp(self.origin))
            / pd.Timedelta(seconds=TIME_UNITS[self.unit])
        ).to_numpy()

    def dates(self, times: np.ndarray) -> "pd.DatetimeIndex":
        import pandas as pd

        # Nanoseconds, which pandas would use, reach only 292 years.
        offsets = np.round(times * TIME_UNITS[self.unit] * 1e6).astype("timedelta64[us]")
        dates = pd.Timestamp(self.origin).as_unit("us") + pd.TimedeltaIndex(offsets)
        return dates.tz_convert(self.zone) if self.zone else dates


def natural_unit(seconds: float) -> str:
    """The largest of second, minute, hour and day that a typical gap fills."""
    return next(
        (u for u in ("day", "hour", "minute") if seconds >= _NEARLY * TIME_UNITS[u]), "second"
    )


def is_dated(values: object) -> bool:
    if isinstance(values, (list, tuple)):
        return bool(values) and hasattr(values[0], "isoformat")
    return getattr(getattr(values, "dtype", None), "kind", "") == "M"


def _zone_name(zone: tzinfo | None) -> str | None:
    """One that pandas can read back, wherever the database of zones lies."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    path = getattr(zone, "_filename", "")
    if name or path:
        return name or f"dateutil/{path.rpartition('zoneinfo/')[2]}"
    offset = zone.utcoffset(None)
    return "tzlocal()" if offset is None else str(timezone(offset))


def calendar_of(dates: object, earlier: Calendar | None = None, start: Any = None) -> Calendar:
    """`earlier` is that of a stream to continue, and `start` its `start_time`."""
    import pandas as pd

    if earlier is not None and earlier.settled:
        return earlier
    index = pd.DatetimeIndex(dates).dropna()
    first = earlier or Calendar(index[0].isoformat(), "day", _zone_name(index.tz), False)
    gaps = (index[1:] - index[:-1]).total_seconds()
    if not len(gaps):
        before = pd.Timestamp(start if hasattr(start, "isoformat") else first.origin)
        if not len(gaps := (index[index > before] - before).total_seconds()):
            return first
    return first._replace(unit=natural_unit(np.median(gaps)), settled=True)


def as_dates(index: Any) -> Any:
    """A pandas index of periods, Python dates or ISO strings as dates; any other as it is."""
    import pandas as pd

    if hasattr(index, "to_timestamp"):
        return index.to_timestamp()
    if index.dtype.kind == "O" and len(index) and all(_ISO.match(str(v)) for v in index):
        return pd.to_datetime(index.astype(str), format="ISO8601")
    return index


def index_times(index: Any) -> "pd.Index | None":
    """A pandas index, if it holds times: periods, dates, durations, or numbers that rise.

    pandas' default does not, and nor do whole numbers in no order, as sorting leaves them.
    """
    index = as_dates(index)
    kind = index.dtype.kind
    if kind == "O" and len(index) and _DATE.match(str(index[0])):
        raise ValueError(
            f"The index of `y` is text such as {index[0]!r}, which can be read in several ways. "
            "Convert it with pd.to_datetime, or give times=."
        )
    if kind not in "fiu":
        return index if kind in "Mm" else None
    if np.array_equal(index, np.arange(len(index))):
        return None
    steps = np.diff(index.to_numpy(float))
    if kind != "f" and len(steps) and ((steps < 0).any() == (steps > 0).any()):
        return None
    if (steps < 0).any():
        raise ValueError(
            "The index of `y` falls. If it holds the times, sort the rows by it; if not, give "
            "times=."
        )
    return index
