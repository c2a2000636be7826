"""Give each state an analysis of its own, from the outputs near it.

Hunt, Kostelich and Szunyogh (2007), "Efficient Data Assimilation for Spatiotemporal Chaos: A Local
Ensemble Transform Kalman Filter".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._ops.factors import diagonal


def gaspari_cohn(ratio: Tensor) -> Tensor:
    """The taper of Gaspari and Cohn (1999), at distances in half-widths. It reaches zero at 2."""
    r = ratio.abs()
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2))))
    return torch.where(r <= 1, near, torch.where(r < 2, far, 0.0)).clamp(min=0)


_MOST_EARLIER = 10
"""An output is predicted from at most so many others. Further ones are screened by the nearest."""
_WANDERING = 3.0
"""Chance moves last over several rows. With 1 here, an unknown's errors were twice its spread."""


@dataclass(frozen=True)
class Taper:
    near: Tensor
    """`(n, k)`: the outputs within each state's reach."""
    roots: Tensor
    """Of their weights."""
    earlier: Tensor
    """`(m, j)`: the nearest outputs that come before each one, and last that one itself."""
    between: Tensor
    """`(m, j, j)`: the taper among those."""
    coherence: Tensor
    """The share of the analyses' chance errors that is left in their mean."""

    @classmethod
    def of(cls, weights: Tensor) -> "Taper":
        """From the weight of each output for each state, `(n, m)`."""
        best = weights.topk(max(int((weights > 0).sum(1).max()), 1), dim=1)
        # Outputs are as near as the states that they share. Squares keep the taper's width.
        profiles = torch.nn.functional.normalize(weights.square(), dim=0)
        overlap = (profiles.T @ profiles).fill_diagonal_(1.0)
        closest = overlap.tril(-1).topk(min(_MOST_EARLIER, len(overlap) - 1), dim=1)
        own = torch.arange(len(overlap), device=weights.device)[:, None]
        earlier = torch.cat([closest.indices, own], 1)
        real = torch.cat([closest.values > 0, own >= 0], 1)
        between = overlap[earlier[:, :, None], earlier[:, None]] * real[:, None] * real[:, :, None]
        coherence = torch.nn.functional.normalize(weights, dim=1).mean(0).square().sum()
        return cls(best.indices, best.values.sqrt(), earlier, between, coherence)

    def gathered(self, outputs: Tensor) -> Tensor:
        """`(series, n, rows, k)` from `(series, rows, m)`."""
        return outputs[:, :, self.near].transpose(1, 2)

    def tapered(self, outputs: Tensor) -> Tensor:
        """Likewise, as though the noise grew with the distance."""
        return self.gathered(outputs) * self.roots[:, None]

    def innovations(self, outputs: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """The normalised innovation `(series, 1, m)`, and half its covariance's log determinant.

        Each output is predicted from a few near ones before it, under the tapered covariance
        (Vecchia, 1988, "Estimation and Model Identification for Continuous Spatial Processes").
        """
        spread, errors = (v[:, :, self.earlier].transpose(1, 2) for v in (outputs, misfit))
        noise = torch.eye(spread.shape[-1], dtype=spread.dtype, device=spread.device)
        lower = torch.linalg.cholesky_ex(spread.mT @ spread * self.between + noise).L
        white = torch.linalg.solve_triangular(lower, errors.mT, upper=False)
        return white[:, :, -1].mT, diagonal(lower)[..., -1].log().sum(1)

    def apart(self, members: Tensor) -> Tensor:
        """Each analysis's own state and all the unknowns, at some rows.

        `(series, n, N, rows * (1 + p))` from `(series, N, rows, n + p)`.
        """
        n = len(self.near)
        states = members[..., :n].permute(0, 3, 1, 2)[..., None]
        unknowns = members[:, None, ..., n:].expand(-1, n, -1, -1, -1)
        return torch.cat([states, unknowns], -1).flatten(3)

    def with_unknowns(
        self, inflation: Tensor, sampling: Tensor, anomalies: Tensor, first: Tensor
    ) -> Tensor:
        """The `inflation` of the columns of `apart`, where the unknowns get more than `sampling`.

        No dynamics pull their mean back, so its chance moves are owed to their spread too; but not
        beyond their `first` variances, `(series, p)`.
        """
        rows = anomalies.shape[-1] // (1 + first.shape[1])
        first = torch.nn.functional.pad(first, (1, 0)).repeat(1, rows)[:, None, None]
        room = (1 - anomalies.var(2, keepdim=True) / first.where(first > 0, 1.0)).clamp(min=0)
        owed = (sampling - 1) * (1 + _WANDERING * self.coherence * room)
        return torch.where(first > 0, 1 + owed, inflation)

    def together(self, local: Tensor, rows: int) -> Tensor:
        """The reverse. The unknowns are global: they get the mean of the analyses' members, with
        the mean of their variances (Aksoy, Zhang and Nielsen-Gammon, 2006, "Ensemble-Based
        Simultaneous State and Parameter Estimation in a Two-Dimensional Sea-Breeze Model").
        """
        local = local.unflatten(3, (rows, -1))
        states = local[..., 0].permute(0, 2, 3, 1)
        if local.shape[-1] == 1:
            return states
        shifts = local[..., 1:].mean(2, keepdim=True)
        anomalies = local[..., 1:] - shifts
        averaged = anomalies.mean(1)
        wanted = anomalies.square().sum(2, keepdim=True).mean(1)
        found = averaged.square().sum(1, keepdim=True)
        scale = (wanted.where(found > 0, 1.0) / found.where(found > 0, 1.0)).sqrt()
        return torch.cat([states, shifts.mean(1) + averaged * scale], -1)
