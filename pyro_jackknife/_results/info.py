"""The parts of a result that are neither its history nor its posterior."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.dates import Calendar
from .._ops.nested import Tensors


@dataclass(kw_only=True)
class Info:
    """What is not a tensor."""

    method: str
    model: str
    batch: torch.Size
    states: tuple[str, ...]
    observed: tuple[str, ...]
    engine: str
    kind: str
    """`"filtered"`, `"smoothed"`, `"forecast"` or `"noise-free"`."""
    positive: tuple[str, ...]
    output_angles: tuple[bool, ...]
    calendar: Calendar | None
    complete: bool
    """False if `keep=` chose the history, so that the rest is not to be recomputed."""
    gaussian_states: bool
    """Whether the states' quantiles follow from `mean` and `std`."""
    gaussian_readings: bool
    """Whether the readings' quantiles follow from `predicted` and `predicted_std`."""
    whitened: bool
    """Whether the errors of different outputs should be independent."""
    noise_free: bool
    """Whether the method allows for no process noise."""
    regime: str | None = None
    """The state that is a label."""
    notes: list[str] = field(default_factory=list)


class Findings(NamedTuple):
    """What holds for each series as a whole. Each tensor has a row for each series."""

    log_likelihood: Tensor
    status: Tensor
    fixed: Tensors = {}
    """The values that have no uncertainty. One that all series share has a single row."""
    unidentified: Tensor | None = None
    """Which coordinates the data do not determine."""
    details: Tensors = {}
    modes: Tensors = {}
