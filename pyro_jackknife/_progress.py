"""Progress of a long run, on standard error. Nothing is shown in its first two seconds."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

from ._context import Holding

T = TypeVar("T")
DELAY = 2.0
"""Seconds before a bar appears."""
SHOWN: ContextVar[bool | None] = ContextVar("progress", default=None)
"""The choice of the outermost call that made one. With none, tqdm looks for a screen."""


def _bar(items: Iterable[T], what: str) -> tqdm:
    hidden = None if SHOWN.get() is None else not SHOWN.get()
    return tqdm(items, what, leave=False, delay=DELAY, mininterval=DELAY / 4, disable=hidden)


def shown() -> bool:
    with _bar((), "") as bar:
        return not bar.disable


def showing(choice: bool | None) -> Holding[bool | None]:
    """Switch the bars on or off inside the block. None leaves them as they are."""
    return Holding(SHOWN, SHOWN.get() if choice is None else choice)


def progress(items: Iterable[T], what: str) -> Iterable[T]:
    return items if SHOWN.get() is False else _bar(items, what)
