"""`scan`: run a step function over time, in torch or as native code."""

from .fallback import warning_once
from .launch import KNOWN_LONG
from .pinned import Pinned
from .recurrence import Loop, Recurrence
from .resampled.scan import Resampled, Schedule, Swept, Weighing
from .scan import ENGINES, Scanned, scan
from .stepper import Stepper
from .targets import TINY_STEP, unroll_limit

__all__ = [
    "ENGINES",
    "KNOWN_LONG",
    "TINY_STEP",
    "Loop",
    "Pinned",
    "Recurrence",
    "Resampled",
    "Scanned",
    "Schedule",
    "Stepper",
    "Swept",
    "Weighing",
    "scan",
    "unroll_limit",
    "warning_once",
]
