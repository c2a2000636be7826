"""The distribution of the unknowns: Gaussian in unconstrained coordinates, or a set of draws."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.coding import Coding
from .._ops.factors import symmetric_factor
from .._ops.random import normal, series_keys, uniform

_DRAWS = 4000


def offset(coding: Coding, center: Tensor, deviation: Tensor, floor: float) -> Tensor:
    """Coordinates at a Gaussian deviation from the centre.

    Below its estimate a noise variance is Gaussian itself, and not its logarithm. So its interval
    can reach zero, as it must when the data give only an upper bound.
    """
    variance = torch.tensor(coding.log_variances, dtype=torch.bool, device=center.device)
    return center + torch.where(
        variance & (deviation < 0), (1 + deviation).clamp(min=floor).log(), deviation
    )


@dataclass
class Estimates:
    """Tensors have one row for each series; a fixed value may have one row for all."""

    fixed: Tensors = field(default_factory=dict)
    coding: Coding = Coding()
    center: Tensor = field(default_factory=lambda: torch.zeros(1, 0, device="cpu"))
    cov: Tensor = field(default_factory=lambda: torch.zeros(1, 0, 0, device="cpu"))
    draws: Tensor | None = None
    """`(series, count, p)`. If present, they and not the Gaussian describe the uncertainty."""

    def sample(self, count: int, seed: int | None) -> Tensors:
        """Values of shape `(count, series, ...)`."""
        if not self.coding:
            return {}
        series, size = self.center.shape
        keys = series_keys(seed, series, 0, self.center.device)
        if self.draws is not None:
            chosen = (uniform(keys, count) * self.draws.shape[1]).long()
            return self.coding.decode(
                self.draws.gather(1, chosen[..., None].expand(-1, -1, size)).transpose(0, 1)
            )
        white = normal(keys, count * size).reshape(series, count, size).to(self.center.dtype)
        deviation = (white @ symmetric_factor(self.cov).mT).transpose(0, 1)
        return self.coding.decode(offset(self.coding, self.center, deviation, 1e-8))

    def quantiles(self, levels: Tensor) -> Tensors:
        """Values of shape `(levels, series, ...)`, exact where an entry has its own coordinate."""
        if not self.coding:
            return {}
        levels = levels.to(self.center)
        if self.draws is not None:
            return {k: v.quantile(levels, dim=1) for k, v in self.coding.decode(self.draws).items()}
        deviation = (
            torch.special.ndtri(levels)[:, None, None] * self.cov.diagonal(dim1=1, dim2=2).sqrt()
        )
        found = self.coding.decode(offset(self.coding, self.center, deviation, 0.0))
        drawn: Tensors = {}
        for block in self.coding:
            if block.high and not block.low:  # this map runs downwards
                found[block.name] = block.decode(
                    (self.center - deviation)[..., self.coding.slices[block.name]]
                )
            elif block.correlations or block.kind not in ("bounded", "noise"):
                drawn = drawn or self.sample(_DRAWS, 0)
                sampled = drawn[block.name].sort(0).values[(levels * (_DRAWS - 1)).round().long()]
                exact = (
                    torch.eye(block.shape[0], dtype=torch.bool, device=levels.device)
                    if block.correlations
                    else None
                )
                found[block.name] = (
                    sampled if exact is None else torch.where(exact, found[block.name], sampled)
                )
        return found

    def std(self) -> Tensors:
        """Standard errors `(series, ...)`: of the draws, or else by the delta method."""
        if self.draws is not None:
            return {k: v.std(1) for k, v in self.coding.decode(self.draws).items()}
        steps = 1e-4 * symmetric_factor(self.cov).permute(2, 0, 1)
        above, below = (self.coding.decode(self.center + sign * steps) for sign in (1, -1))
        return {k: (above[k] - below[k]).square().sum(0).sqrt() / 2e-4 for k in above}
