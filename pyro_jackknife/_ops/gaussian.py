"""Gaussian densities and small helpers for factors that may be stored as their diagonal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .factors import cholesky, safe_sqrt, solve_lower, triangularize

LOG_TWO_PI = math.log(2 * math.pi)
LASTING = 3
"""So many surprising readings in a row are a lasting shift, and no outliers."""


def factorize(cov: Tensor, size: int) -> Tensor:
    """A factor of a scalar, vector or matrix covariance. A diagonal one stays a vector."""
    return cholesky(cov) if cov.dim() == 2 else safe_sqrt(cov).expand(size)


def dense(factor: Tensor) -> Tensor:
    return torch.diag_embed(factor) if factor.dim() == 1 else factor


def color(factor: Tensor, white: Tensor) -> Tensor:
    """Noise with the factor's covariance, from as many standard draws as it has columns."""
    return factor * white if factor.dim() == 1 else factor @ white


def wrap(difference: Tensor, angles: tuple[bool, ...]) -> Tensor:
    """Bring the marked components of `(..., n)` differences into [-pi, pi]."""
    if not any(angles):
        return difference
    turns = (difference.detach() / (2 * math.pi)).round() * (2 * math.pi)
    return difference - torch.stack(
        [t if a else torch.zeros_like(t) for t, a in zip(turns.unbind(-1), angles, strict=True)], -1
    )


def prediction_error(y: Tensor, predicted: Tensor, angles: tuple[bool, ...]) -> Tensor:
    """The prediction error, which is zero where `y` is missing. No NaN reaches its derivative."""
    present = y == y
    return wrap(torch.where(present, torch.where(present, y, 0.0) - predicted, 0.0), angles)


def whiten(residual: Tensor, lower: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened residual and its log density, for a triangular or diagonal factor.

    A missing component has a zero residual and a zero pivot. A component with no variance left
    counts for nothing.
    """
    pivots = lower if lower.dim() == 1 else lower.diagonal()
    used = present & (pivots != 0)
    safe = torch.where(used, pivots, 1.0)
    white = (
        torch.where(used, residual / safe, 0.0)
        if lower.dim() == 1
        else solve_lower(lower, residual)
    )
    return white, -(white * white / 2 + safe.log() + used.to(white.dtype) * (LOG_TWO_PI / 2)).sum()


def contradicts(residual: Tensor, lower: Tensor, white: Tensor, size: Tensor) -> Tensor:
    """Whether a component that has no variance misses its prediction, beyond round-off."""
    pivots = lower if lower.dim() == 1 else lower.diagonal()
    slack = torch.finfo(residual.dtype).eps ** 0.5 * size
    return ((pivots == 0) & ((residual - color(lower, white)).abs() > slack)).any()


def masked_log_density(residual: Tensor, factor: Tensor, present: Tensor, size: Tensor) -> Tensor:
    """For any factor, over the components that are present. `size` sets the round-off."""
    if factor.dim() == 2:
        factor = triangularize(torch.where(present[:, None], factor, 0.0))
    white, density = whiten(residual, factor, present)
    return torch.where(contradicts(residual, factor, white, size), -torch.inf, density)


def jointly_beyond(square: Tensor, count: Tensor, gate: float) -> Tensor:
    """Whether `count` whitened residuals of this squared length lie beyond a gate."""
    return square > (gate - 1 + count.clamp(min=1).sqrt()) ** 2


def surprise_runs(runs: Tensor, beyond: Tensor, present: Tensor) -> Tensor:
    """Each output's readings in a row beyond the gate. A missing one leaves its run as it is."""
    return torch.where(beyond, runs + 1, torch.where(present, 0.0, runs))


class Gated(NamedTuple):
    """Fields have the outputs on their last axis."""

    skipped: Tensor
    runs: Tensor
    density: Tensor
    """Of the skipped readings together, so without that axis."""


def gated(z: Tensor, std: Tensor, beyond: Tensor, runs: Tensor, gate: float) -> Gated:
    """Skip the readings that lie `beyond`, unless they have lasted. `z` is NaN where there is none.

    A skipped reading costs what one on the gate does, and a little more the further out it is.
    """
    skipped = beyond & (runs < LASTING)
    square = torch.where(skipped, z, gate).square()
    capped = square.clamp(max=gate**2) + (square / gate**2).clamp(min=1).log()
    costs = capped / 2 + torch.where(skipped, std, 1.0).log() + LOG_TWO_PI / 2
    density = -torch.where(skipped, costs, 0.0).sum(-1)
    return Gated(skipped, surprise_runs(runs, beyond, z == z), density)
