"""Which series of a result are a poor fit, and what to say of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._status import has_failed
from .advice import Names, advice
from .checks import Checks

if TYPE_CHECKING:
    from .record import Record


def poor_fits(result: Record, first: int, checks: Checks | None) -> tuple[Tensor, list[str]]:
    """By its method's objections, and then by the `checks` of its errors, made here if need be.

    `first` counts the series before these, if they are a piece of a larger batch.
    """
    info = result._info
    usable = ~has_failed(result._findings.status)
    poor = torch.zeros_like(usable)
    said = []
    for message, series in result._source.objections(result).items():
        if count := int((series & usable).sum()):
            said.append(message.format(count))
        poor |= series & usable
    errors = result._errors()
    if "innovations" not in errors:
        return poor, said
    checks = checks or result._checks(errors)
    grave = checks.grave(info.noise_free) & (usable & ~poor)[:, None, None]
    earlier = checks.outliers.shape[1] - errors["innovations"].shape[1]
    unknowns = [block.name for block in result._posterior.layout for _ in range(block.size)]
    names = Names(info.batch, first, earlier, info.observed, unknowns, info.noise_free)
    return poor | grave.flatten(1).any(1), said + advice(checks, grave, names)
