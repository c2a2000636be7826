"""The history that describes samples `(series, count, ...)`, weighted or not."""

from dataclasses import replace

import torch
from torch import Tensor

from .._driver.problem import Problem
from .._ops.factors import diagonal, row_norms
from .._ops.gaussian import wrap
from .._ops.nested import Tensors, map_tensors
from .._ops.resampling import moments, weighted_quantiles

_DENSE_STATES = 64
"""Up to this size a smoothed covariance takes no more room than the samples behind it."""


def gather_angles(values: Tensor, angles: tuple[bool, ...]) -> Tensor:
    """Put each angle of `(series, count, n)` samples on the turn nearest their circular mean."""
    if not any(angles):
        return values
    direction = torch.atan2(
        values.sin().sum(1, keepdim=True), values.cos().sum(1, keepdim=True)
    ).detach()
    center = values[:, :1].detach() + wrap(direction - values[:, :1].detach(), angles)
    return values + (wrap(values - center, angles) - (values - center)).detach()


def describe(problem: Problem, keep: frozenset[str], x: Tensor, weights: Tensor | None) -> Tensors:
    """The history that describes states `(series, count, size)`."""
    system, record = problem.system, {}
    n, tracked = system.n, bool(system.tracked) and "param_history" in keep
    if tracked or not keep.isdisjoint(("std", "cov")):
        mean, factor = moments(x, weights)
        own = factor[:, :n] if system.tracked else factor
        if "cov" in keep:
            record["cov"] = own @ own.mT
        elif "std" in keep:
            record["std"] = row_norms(own)
        if tracked:
            record |= {"param_history": mean[:, n:], "param_std": row_norms(factor[:, n:])}
    elif "mean" in keep:
        mean = x.mean(1) if weights is None else (weights.unsqueeze(1) @ x)[:, 0]
    if "mean" in keep:
        record["mean"] = mean[:, :n] if system.tracked else mean
    if "quantiles" in keep and problem.levels is not None:
        record["quantiles"] = weighted_quantiles(x[..., :n], weights, problem.levels)
    if "regime_probabilities" in keep and system.regime is not None:
        labels = torch.arange(system.regime.labels, device=x.device)
        marks = (x[..., system.regime.place, None] == labels).to(x.dtype)
        record["regime_probabilities"] = moments(marks, weights)[0]
    if "particles" in keep:
        record["particles"] = x[..., :n]
    if "weights" in keep:
        record["weights"] = (
            torch.full_like(x[..., 0], 1 / x.shape[1]) if weights is None else weights
        )
    return record


def describe_smoothed(problem: Problem, x: Tensor, weights: Tensor | None) -> Tensors:
    """`describe` for the samples of all rows, `(series, T, count, size)`."""
    system = problem.system.untracked() if problem.dual else problem.system
    spread = "cov" if system.n <= _DENSE_STATES else "std"
    keep = ["mean", spread, "param_history", "particles", "weights", "regime_probabilities"]
    samples = map_tensors(lambda v: v.flatten(0, 1), (x, weights))
    wanted = frozenset(keep if problem.levels is None else ["quantiles"])
    record = describe(replace(problem, system=system), wanted, *samples)
    return {k: v.unflatten(0, x.shape[:2]) for k, v in record.items()}


def predicted_std(factor: Tensor, noise: Tensor) -> Tensor:
    """`factor` is that of the members' outputs; `noise` is a covariance or its diagonal."""
    return (factor.square().sum(-1) + (noise if noise.dim() == 2 else diagonal(noise))).sqrt()


def predictions(keep: frozenset[str], mean: Tensor, factor: Tensor, noise: Tensor) -> Tensors:
    record = {"predicted": mean} if "predicted" in keep else {}
    if "predicted_cov" in keep:
        dense = torch.diag_embed(noise) if noise.dim() == 2 else noise
        record["predicted_cov"] = factor @ factor.mT + dense
    elif "predicted_std" in keep:
        record["predicted_std"] = predicted_std(factor, noise)
    return record


def mean_noise(factors: Tensor, weights: Tensor | None) -> Tensor:
    """The members' average noise covariance, or its diagonal, from their factors."""
    covs = factors.square() if factors.dim() == 3 else factors @ factors.mT
    if weights is None:
        return covs.mean(1)
    return (covs * weights.reshape(*weights.shape, *(1,) * (covs.dim() - 2))).nansum(1)
