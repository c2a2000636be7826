"""Say so when a scan leaves the engine that it was meant for."""

import logging
from contextvars import ContextVar

from .._context import Holding
from .._errors import EngineWarning, UnsupportedError, warn

CHANGED_TORCH = "Install a release of torch that pyro-jackknife was tested with, such as 2.13."
_REWRITE = "Write that part of the model with arithmetic, torch.where and indexing."

_log = logging.getLogger("pyro_jackknife.engine")
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


def warning_once() -> Holding[set[str] | None]:
    """A fit makes hundreds of scans. Inside this block, each reason is given once."""
    return Holding(_said, set() if (said := _said.get()) is None else said)


def fall_back(engine: str, error: UnsupportedError, what: str = "This run") -> None:
    """Warn that torch takes over, or refuse if the native engine was asked for."""
    if engine == "native":
        raise UnsupportedError(f'{error}. Use engine="auto" or engine="torch".') from None
    _log.info("using the torch engine: %s", error)
    _say_once(
        f"{what} uses the torch engine, which can be hundreds of times slower, because {error}. "
        f'{error.remedy or _REWRITE} To accept the wait, pass engine="torch".'
    )


def left_to_the_cpu(error: UnsupportedError) -> None:
    _say_once(f"The CPU's native engine does this filtering, because {error}. {error.remedy}")


def _say_once(message: str) -> None:
    if (said := _said.get()) is None or message not in said:
        warn(message, EngineWarning)
    if said is not None:
        said.add(message)
