"""The errors and warnings that the library raises."""

import importlib
import inspect
import warnings
from contextvars import ContextVar
from types import ModuleType


class ModelError(ValueError):
    """The model is incomplete, or its code cannot be run correctly."""


class FilterError(RuntimeError):
    """A series broke down, and the caller asked for an error in place of a warning."""


class DataError(ValueError):
    """A file cannot be read, or is ambiguous."""


class DataWarning(UserWarning):
    """Something in a file was skipped, sorted or read as missing."""


class FilterWarning(UserWarning):
    """A series broke down, or its answer needs a second look."""


class EngineWarning(UserWarning):
    """A run has left its engine for another, or has a long compile. The answer is the same."""


class UnsupportedError(NotImplementedError):
    """The native engine cannot run this step; the torch engine may."""

    def __init__(self, reason: str = "", remedy: str = "") -> None:
        super().__init__(reason)
        self.remedy = remedy


HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)
"""If it is set, our warnings are put there, for a caller in another thread or process."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line: the first frame that is neither ours nor torch's."""
    if (held := HELD.get()) is not None:
        held.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("pyro_jackknife.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'This needs {module}. Install it: pip install "pyro-jackknife[{extra}]"'
        ) from None
