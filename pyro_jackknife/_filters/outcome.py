"""What a method found, and how the series that failed are marked and reported."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import FilterError, FilterWarning
from .._model import stepping
from .._model.problem import Problem
from .._ops.batches import choose
from .._results.estimates import Estimates
from .._results.result import BROKEN, FLAT, OK, STATUSES, TOO_SHORT

_FAULT_STATUS = [OK, BROKEN, STATUSES.index("impossible"), STATUSES.index("stiff"), BROKEN]
_ADVICE = {
    "too short": "has too few readings for its unknowns",
    "flat": "is flat, so it says nothing about the dynamics",
    "diverged": "could not be fitted from any start; check the model's guesses",
}


@dataclass
class Outcome:
    """What a method found. Tensors have one row for each series."""

    history: Tensors
    carry: Tensors
    log_likelihood: Tensor
    fault: Tensor
    engine: str
    estimates: Estimates = field(default_factory=Estimates)
    status: Tensor | None = None
    details: Tensors = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    """Notes that also deserve a warning."""


def judge(problem: Problem, outcome: Outcome, fault: Tensor | None) -> tuple[Tensor, list[str]]:
    """Each series' status, and what to say of those that failed. Their figures are blanked."""
    status = outcome.status
    if status is None:
        status = torch.zeros(problem.count, dtype=torch.int64, device=problem.device)
        if fault is None:
            return status, []
    told, problems = status * (status > FLAT) if problem.patient else status, []
    if fault is not None:
        code = fault[:, 0].long()
        told, problems = told * (code == 0), [stepping.describe_faults(fault, problem.batch)]
        status = torch.where(code > 0, status.new_tensor(_FAULT_STATUS)[code], status)
    failed, estimates = status >= TOO_SHORT, outcome.estimates
    outcome.log_likelihood = torch.where(failed, -torch.inf, outcome.log_likelihood)
    if estimates.coding:
        estimates.center = choose(failed, torch.nan, estimates.center)
    return status, problems + _describe_statuses(told, problem.batch)


def _describe_statuses(status: Tensor, batch: torch.Size) -> list[str]:
    lines = []
    for code in status[status >= TOO_SHORT].unique().tolist():
        which = (status == code).nonzero()[:, 0].tolist()
        more = f", like {len(which) - 1} more marked in `failed`" if len(which) > 1 else ""
        lines.append(f"{stepping.series_label(which[0], batch)} {_ADVICE[STATUSES[code]]}{more}.")
    return lines


def report(
    problems: list[str], cautions: list[str], on_failure: str, messages: list[str] | None
) -> None:
    """Raise, warn, or collect the warnings in `messages`."""
    if problems and on_failure == "raise":
        raise FilterError(" ".join(problems))
    for message in () if on_failure == "ignore" else problems + cautions:
        if messages is None:
            warnings.warn(message, FilterWarning, stacklevel=5)
        else:
            messages.append(message)
