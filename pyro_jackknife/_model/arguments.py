"""Checks on the options that users pass."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from .unknowns import names_of


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, closed: bool = False
) -> None:
    """Require a finite number above `low`, or from it if `closed`, and at most `high`."""
    number = isinstance(value, int | float) or getattr(value, "ndim", None) == 0
    if not (
        number and (low <= value if closed else low < value) and value <= high and value < math.inf
    ):
        limit = "" if high == math.inf else f" and at most {high:g}"
        raise ValueError(
            f"`{name}` must be a number {'of at least' if closed else 'above'} {low:g}{limit}, "
            f"not {value!r}."
        )


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def listed(names: Any) -> tuple:
    """One name, several, or None."""
    return (names,) if isinstance(names, str) else tuple(names or ())


def check_names(option: str, names: Iterable[str], unknowns: Iterable[str]) -> None:
    known = list(unknowns)
    if strangers := [name for name in names if name not in known]:
        raise ValueError(
            f"`{option}` names {names_of(strangers)}, but the unknowns are {names_of(known)}."
        )


def by_name(option: str, value: Any, unknowns: Iterable[str]) -> Mapping[str, Any]:
    """An option that is a dictionary by name, one value for all the unknowns, or None."""
    if isinstance(value, Mapping):
        check_names(option, value, unknowns)
        return value
    return {} if value is None else dict.fromkeys(unknowns, value)
