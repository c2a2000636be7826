"""Progress bars, which the command line switches on. The library is silent by default."""

from collections.abc import Iterable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
SHOWN: ContextVar[bool] = ContextVar("progress", default=False)


def progress(items: Iterable[T], what: str) -> Iterable[T]:
    """Show a bar on standard error once the loop has taken two seconds."""
    if not SHOWN.get():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=what, delay=2, leave=False, mininterval=0.5)
