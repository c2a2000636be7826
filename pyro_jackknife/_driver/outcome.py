"""What a method found, and how the series that failed are marked and described."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._integrate.loop import Fault
from .._ops.batches import choose, from_host, series_label
from .._ops.nested import Tensors, map_tensors
from .._results.posterior import Posterior
from .._status import Status, has_failed, lacks_data
from .problem import Problem

_NAMED = 3
"""The breakdowns that a message spells out. The rest are counted."""


@dataclass
class Outcome:
    """Tensors have one row for each series."""

    history: Tensors
    carry: object
    """The method's own record, from which a stream goes on."""
    log_likelihood: Tensor
    fault: Fault
    engine: str
    _: KW_ONLY
    posterior: Posterior = Posterior()
    fixed: Tensors = field(default_factory=dict)
    """Values that the method reports with no uncertainty."""
    pooled: bool = False
    """Whether the states are a mixture over draws of the unknowns."""
    status: Tensor | None = None
    unidentified: Tensor | None = None
    details: Tensors = field(default_factory=dict)
    modes: Tensors = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    """Notes that also deserve a warning."""
    revised: Tensor | None = None
    """The log-likelihood of a stream's earlier rows, where they were fitted anew; else NaN."""
    cut_off: Tensor | None = None
    """Whether any of a sampled filter's samples ran out of substeps."""


def no_fault(problem: Problem) -> Fault:
    zero = problem.rows.time.new_zeros(problem.count)
    return Fault(zero, zero, zero)


def describe_faults(fault: Fault, batch: torch.Size) -> str:
    """Name the first few series that broke down, with the step and the cause."""
    broken, lines = fault.happened.nonzero()[:, 0].tolist(), []
    for index in broken[:_NAMED]:
        status, row, time = (float(v[index].detach()) for v in fault)
        step = f"at step {int(row)}" if row >= 0 else "in an earlier run"
        lines.append(
            f"{series_label(index, batch)} broke down {step} (t = {time:.6g}): "
            f"{Status(int(status)).advice}"
        )
    more = len(broken) - _NAMED
    return "; ".join(lines) + (f"; and {more} more, marked in `failed`." if more > 0 else ".")


def judge(problem: Problem, outcome: Outcome, fault: Fault | None) -> tuple[Tensor, list[str]]:
    """Each series' status, and what to say of those that failed. Their figures are blanked."""
    status = outcome.status
    if status is None:
        status = from_host(np.zeros(problem.count, np.int64), problem.device)
        if fault is None:
            return status, []
    told, messages = status * ~(lacks_data(status) & problem.streaming), []
    if fault is not None:
        told, messages = told * ~fault.happened, [describe_faults(fault, problem.batch)]
        status = torch.where(fault.happened, fault.status.long(), status)
    failed, posterior = has_failed(status), outcome.posterior
    outcome.log_likelihood = torch.where(failed, -torch.inf, outcome.log_likelihood)
    if posterior.layout:
        center, draws = map_tensors(
            lambda v: choose(failed, torch.nan, v), (posterior.center, posterior.draws)
        )
        outcome.posterior = posterior._replace(center=center, draws=draws)
    for code in told[has_failed(told)].unique().tolist():
        first, *rest = (told == code).nonzero()[:, 0].tolist()
        more = f", like {len(rest)} more marked in `failed`" if rest else ""
        messages.append(f"{series_label(first, problem.batch)} {Status(code).advice}{more}.")
    return status, messages
