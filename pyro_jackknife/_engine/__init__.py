"""`scan`: run a step function over time, in torch or as native code."""

from .graph import UnsupportedError
from .recurrence import Loop, Recurrence, Tensors
from .scan import ENGINES, Scanned, scan
from .stepper import Stepper

__all__ = [
    "ENGINES",
    "Loop",
    "Recurrence",
    "Scanned",
    "Stepper",
    "Tensors",
    "UnsupportedError",
    "scan",
]
