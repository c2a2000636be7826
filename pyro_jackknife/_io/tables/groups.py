"""Long form: which series each row belongs to, and what else describes that series."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from ..._errors import DataError
from .values import NUMBER, Column

_SHORTEST = 3
"""Rows of a typical series. A numeric column that cuts them shorter holds readings."""


def plain(name: str) -> str:
    """Names that look alike are alike, whatever their spaces and however accents are encoded."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", name)).split())


def unified(cells: Iterable[str], what: str, notices: list[str]) -> list[str]:
    """One spelling for 5 and 5.0. Names such as wt and WT may differ, and get a notice."""
    spellings: dict[str, str] = {}
    found = [
        spellings.setdefault(re.sub(r"(?<=\d)\.0+$", "", unicodedata.normalize("NFKC", v)), v)
        for v in map(plain, cells)
    ]
    alike: dict[str, list[str]] = {}
    for name in spellings.values():
        alike.setdefault(name.casefold().rstrip("."), []).append(name)
    if doubtful := [names for names in alike.values() if len(names) > 1]:
        notices.append(f"In {what!r}, {doubtful[0]} count as different. If not, spell them alike.")
    return found


def _split(codes: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Codes from 0, in their order of appearance, for each pair of a code and a cell."""
    import pandas as pd

    own, kinds = pd.factorize(cells, use_na_sentinel=False)
    return pd.factorize(codes * len(kinds) + own)[0] if codes.any() else own


def _firsts(series: np.ndarray) -> np.ndarray:
    """The row at which each series first comes."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(series), prepend=-1))


def grouped(columns: list[Column], rows: int, notices: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and the series' names."""
    import pandas as pd

    series = np.zeros(rows, int)
    for column in columns:
        codes, cells = pd.factorize(column.text)
        merged, names = pd.factorize(np.array(unified(cells, column.name, notices), object))
        if "" in names:
            line = column.lines[np.argmax(names[merged[codes]] == "")]
            raise DataError(
                f"Line {line} has no name in column {column.name!r}. Give it one, or delete it."
            )
        series = _split(series, merged[codes]) if series.any() else merged[codes]
    return series, [" / ".join(plain(c.text[k]) for c in columns) for k in _firsts(series)]


def constant_in(
    columns: list[Column], series: np.ndarray, surely: bool = False
) -> dict[str, list[str]]:
    """Each series' value, of the columns that have just one for each."""
    firsts = _firsts(series)
    return {
        c.name: list(map(plain, c.only(firsts).text))
        for c in columns
        if surely or len(firsts) < len(series) and (c.cells == c.cells[firsts][series]).all()
    }


def check_repeats(
    others: list[Column],
    series: np.ndarray,
    times: np.ndarray,
    groups: list[str],
    notices: list[str],
) -> None:
    """Refuse to merge series that some of the `others` would part."""
    steps = np.diff(series)
    if ((steps > 0) | (steps == 0) & (np.diff(times) > 0)).all():
        return

    def repeats(codes: np.ndarray) -> int:
        return len(times) - 1 - int(_split(codes, times).max())

    parting = []
    left = repeats(series)
    for column in sorted(others, key=lambda c: c.mostly(NUMBER)) if left else ():
        parted = _split(series, column.cells)
        labelled = _SHORTEST * (parted.max() + 1) <= len(times) <= 4 * left
        labelled = labelled or not column.mostly(NUMBER)
        if labelled and left and repeats(parted) < left:
            parting.append(column.name)
            series = parted
            left = repeats(parted)
    if parting and not left:
        raise DataError(
            f"Times repeat, once for each value of {', '.join(map(repr, parting))}, so those seem "
            f"to be separate series. Give --group {' '.join(map(repr, groups + parting))}."
        )
    if parting or left:
        notices.append(
            "Some times repeat, and are read as repeated readings of the same series. If they are "
            "of several, name the columns that part them with --group."
        )
