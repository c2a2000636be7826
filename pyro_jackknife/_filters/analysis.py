"""The ensemble Kalman update, and the rotations that go with it.

Equation numbers are those of Matzuka and others (2012), "Nonlinear Filtering Methodologies for
Parameter Estimation".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.factors import shrinkage
from .._ops.random import normal


class Transform(NamedTuple):
    """T = (I + V V')^(-1/2) of (64), held in whichever of ensemble and output space is smaller."""

    outputs: Tensor
    """V `(..., N, m)`: the outputs' anomalies, whitened and divided by sqrt(N - 1)."""
    gram: Tensor
    """V' V or V V'."""
    shrink: Tensor
    """F, such that (I + gram)^(-1/2) = I - F gram."""
    half_log_det: Tensor
    """Of the innovation's covariance, in units of the noise."""

    @classmethod
    def of(cls, outputs: Tensor) -> "Transform":
        count, m = outputs.shape[-2:]
        gram = outputs.mT @ outputs if m < count else outputs @ outputs.mT
        return cls(outputs, gram, *shrinkage(gram))

    @property
    def members(self) -> int:
        return self.outputs.shape[-2]

    def __call__(self, columns: Tensor) -> Tensor:
        """T times `(..., N, k)`."""
        if self.gram.shape[-1] < self.members:
            return columns - self.outputs @ (self.shrink @ (self.outputs.mT @ columns))
        return columns - self.shrink @ (self.gram @ columns)

    def whitened(self, misfit: Tensor) -> Tensor:
        """The normalised innovation `(..., 1, m)`, from one that is in units of the noise."""
        if self.gram.shape[-1] < self.members:
            return misfit - misfit @ self.gram @ self.shrink
        return misfit - misfit @ self.outputs.mT @ self.shrink @ self.outputs


def analysis(
    transform: Transform, anomalies: Tensor, misfit: Tensor, perturbations: Tensor | None
) -> Tensor:
    """The members after one update, about the mean from before it.

    The state's `anomalies` U (55) are `(..., N, n)`, and `misfit` is the innovation `(..., 1, m)`
    in units of the noise. The new anomalies are T U, and the gain (60) is V' T T U.
    """
    outputs = transform.outputs
    root = (transform.members - 1) ** 0.5
    once = transform(anomalies)
    gain = outputs.mT @ transform(once)
    if perturbations is None:
        return torch.add(once, misfit @ gain, alpha=1 / root)
    # (57) and (58): each member moves by the gain, towards its own perturbed reading.
    return torch.add(anomalies, (misfit + perturbations - root * outputs) @ gain, alpha=1 / root)


def rotations(keys: Tensor, count: int) -> Tensor:
    """Uniformly random rotations of the ensemble that keep its mean."""
    draws = normal(keys, count * (count - 1)).unflatten(-1, (count, count - 1))
    basis, triangle = torch.linalg.qr(draws - draws.mean(-2, keepdim=True))
    fixed = torch.linalg.qr(
        torch.eye(count, count - 1, dtype=keys.dtype, device=keys.device) - 1 / count
    )[0]
    return basis * triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2) @ fixed.T
