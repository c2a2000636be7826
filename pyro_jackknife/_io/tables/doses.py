"""Dosing tables in NONMEM's form: which rows are doses, and which are readings."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._errors import DataError
from .cells import Grid
from .values import NUMBER, Column, Spelling, is_value

_INFUSION = "an infusion. Give its rate as an input, with no AMT and with a row at its end"
_UNSUPPORTED = {
    "SS": "steady state. Write out the doses that lead up to it",
    "RATE": _INFUSION,
    "DUR": _INFUSION,
    "TINF": _INFUSION,
    "CENS": "a censored reading. In Python, pj.Readings takes those",
    "BLQ": "a censored reading. In Python, pj.Readings takes those",
    "BQL": "a censored reading. In Python, pj.Readings takes those",
}
_ONE_KIND = ("CMT", "DVID", "YTYPE", "ADM")
DATES = {"DATE": None, "DAT1": "%d %m %Y", "DAT2": "%Y %m %d", "DAT3": "%Y %d %m"}
"""The order of each one's parts. That of DATE is read from the dates, as in any other table."""
_CODES = {*DATES, "AMT", "EVID", "MDV", "ADDL", "II", "C", *_UNSUPPORTED, *_ONE_KIND}
_MOST_REPEATS = 100_000


class Dosing(NamedTuple):
    read: np.ndarray
    """Which rows hold a reading."""
    rows: np.ndarray
    """The row of each dose. One that ADDL repeats comes several times."""
    delays: np.ndarray
    amounts: np.ndarray


def coded(table: Iterable[str]) -> dict[str, str]:
    """The columns by their codes, if this is a dosing table. DV=CONC has two, and WT=DROP none."""
    names: dict[str, str] = {}
    for name in table:
        codes = {part.strip() for part in name.lstrip("#").upper().split("=")}
        names |= dict.fromkeys(codes & DATES.keys() if codes & {"DROP", "SKIP"} else codes, name)
    dosed = {"EVID", "MDV"} & names.keys() or {"AMT", "DV"} <= names.keys()
    return names if dosed else {}


def commented_records(grid: Grid) -> list[int]:
    """The lines of a dosing table that start with a C, where the others start with a number."""
    if not any(map(coded, itertools.islice(grid.values(), 20))):
        return []
    firsts = {line: row[0] for line, row in grid.items() if any(map(is_value, row[1:]))}
    marked = [line for line, cell in firsts.items() if cell.startswith("C")]
    numbered = sum(bool(NUMBER.fullmatch(cell)) for cell in firsts.values())
    return marked if numbered and numbered + len(marked) == len(firsts) else []


def bookkeeping(names: dict[str, str]) -> list[str]:
    return [name for code, name in names.items() if code in _CODES]


def tidied(
    table: dict[str, Column], names: dict[str, str], notices: list[str]
) -> dict[str, Column]:
    """Without the rows that are marked C, with one spelling of each ID, and with ISO dates."""
    import pandas as pd

    if (
        "C" in names
        and (marked := np.array([v[:1] in ("C", "c") for v in table[names["C"]].text])).any()
    ):
        notices.append(f"{marked.sum()} rows are marked C, and are not read.")
        table = {name: column.only(~marked) for name, column in table.items()}
    found = dict(table)
    for code in names.keys() & {"ID", "DAT1", "DAT2", "DAT3"}:
        column = table[names[code]]
        cells = pd.Series(column.text)
        if code == "ID":
            numbers = pd.to_numeric(cells, errors="coerce")
            spelt = cells.where(numbers.isna(), cells.groupby(numbers).transform("first"))
            spelt = spelt.str.replace(r"(?<=\d)\.0*$", "", regex=True)
        else:
            parts = cells.str.replace(r"\D+", " ", regex=True)
            long, short = (str(DATES[code]).replace("Y", year) for year in "Yy")
            form = long if parts.str.contains(r"\d{4}").any() else short
            spelt = pd.to_datetime(parts, format=form, errors="coerce").dt.strftime("%Y-%m-%d")
            if spelt.hasnans:
                raise column.refusal(spelt.isna(), f"is not a date in the order of {code}, {long}.")
        found[column.name] = Column(column.name, spelt.to_numpy(object), column.lines)
    return found


def check_order(
    series: np.ndarray, times: np.ndarray, subject: Column | None, clock: Column
) -> None:
    """To NONMEM a change of ID starts a subject, and a subject's time never falls."""
    starts = np.diff(series, prepend=-1) != 0
    again = starts & (np.cumsum(starts) - 1 != series)
    if subject is not None and again.any():
        raise subject.refusal(
            again,
            "comes again after another ID. If it is another subject, give it an ID of its own; "
            "if not, sort the rows by ID and time.",
        )
    if (falls := (np.diff(times, prepend=times[0]) < 0) & ~starts).any():
        raise clock.refusal(
            falls, "falls within a subject. Sort the rows, or give each occasion its own ID."
        )


def read_dosing(
    table: dict[str, Column], names: dict[str, str], inputs: list[str], spelling: Spelling
) -> Dosing:
    count = len(next(iter(table.values())).cells)

    def values(code: str) -> np.ndarray:
        return (
            np.nan_to_num(spelling.numbers(table[names[code]]))
            if code in names
            else np.zeros(count)
        )

    def refuse(code: str, wrong: np.ndarray, why: str) -> None:
        if wrong.any():
            raise table[names[code]].refusal(wrong, why)

    for code, meaning in _UNSUPPORTED.items():
        # As an input, a rate is the user's own affair, unless AMT would give the drug again.
        marked = values(code) * (values("AMT") if names.get(code) in inputs else 1) != 0
        refuse(code, marked, f"is not supported. It marks {meaning}.")
    kind, amounts, unread, repeats, gaps = map(values, ("EVID", "AMT", "MDV", "ADDL", "II"))
    refuse(
        "EVID",
        ~np.isin(kind, (0, 1, 2)),
        "is not supported: 3 and 4 reset the subject. Give each occasion an ID of its own.",
    )
    refuse("MDV", ~np.isin(unread, (0, 1)), "is neither 0 nor 1. Mend it.")
    dosed = kind == 1 if "EVID" in names else amounts != 0
    if "AMT" not in names and dosed.any():
        raise DataError("Rows with an EVID of 1 are doses, but there is no column AMT. Add it.")
    refuse(
        "AMT",
        (amounts < 0) | (dosed != (amounts > 0)),
        "does not fit the row: a dose needs an EVID of 1 and a positive amount.",
    )
    wrong = (repeats < 0) | (repeats % 1 > 0) | (repeats > 0) & (~dosed | (gaps <= 0))
    refuse(
        "ADDL",
        wrong | (repeats > _MOST_REPEATS),
        "must count the repeats of a dose, with their interval in II.",
    )
    read = ~dosed & (kind == 0) & (unread == 0)
    for code in names.keys() & _ONE_KIND:
        for rows in (dosed, read):
            cells = table[names[code]].text
            refuse(
                code,
                rows & (cells != cells[rows.argmax()]),
                "is not supported: doses must all go to one place, and readings be of one kind.",
            )
    counts = dosed * (1 + repeats.astype(int))
    rows = np.repeat(np.arange(count), counts)
    number = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    if len(rows):
        spelling.notices.append(f"{dosed.sum()} rows are doses (AMT), and not readings.")
    if skipped := (~dosed & ~read).sum():
        spelling.notices.append(f"{skipped} rows have no reading, by their MDV or EVID.")
    return Dosing(read, rows, number * gaps[rows], amounts[rows])
