"""Mixtures of multivariate Student laws: the sampler's start, and its proposals.

Points have the shape `(problems, count, d)`. Each problem has a mixture of its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.batches import choose_each
from .._ops.factors import diagonal
from .._ops.random import fold, normal, uniform
from .._ops.resampling import pick

FREEDOM = 4
"""Such tails outweigh those of nearly any posterior, at little cost on a Gaussian one."""
_WIDE_SHARE = 0.1
"""Of the first component, which is never refitted. It bounds the weights (Hesterberg, 1995)."""
_LEAST_SHARE = 0.02
"""Of any other, so that a mode whose weight was first misjudged can still be found."""


def _chi_square(keys: Tensor, freedom: int) -> Tensor:
    total = -2 * uniform(fold(keys, 0), freedom // 2).log().sum(-1)
    return total + normal(fold(keys, 1), 1)[..., 0] ** 2 if freedom % 2 else total


def _lower(cov: Tensor) -> Tensor:
    """A Cholesky factor, or the root of the diagonal where there is none."""
    lower, failed = torch.linalg.cholesky_ex(cov + 1e-12 * torch.diag_embed(diagonal(cov)))
    alone = torch.diag_embed(diagonal(cov).abs().sqrt())
    return torch.where(failed[..., None, None] > 0, alone, lower)


def _floored(shares: Tensor, used: Tensor) -> Tensor:
    """Log weights with the wide component's in front, from the shares of the others."""
    shares = (shares / shares.sum(1, keepdim=True)).nan_to_num().clamp(min=_LEAST_SHARE) * used
    shares = ((1 - _WIDE_SHARE) * shares / shares.sum(1, keepdim=True)).nan_to_num()
    return torch.cat([1 - shares.sum(1, keepdim=True), shares], 1).log()


def _categories(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """By the inverse of the distribution function, along the last axis."""
    totals = log_weights.softmax(-1).cumsum(-1)
    return (uniforms[..., None] * totals[..., -1:] > totals[..., :-1]).sum(-1)


class Students(NamedTuple):
    """Fields have the axes `(problems, components)` in front. An unused component has no weight."""

    log_weight: Tensor
    center: Tensor
    lower: Tensor
    """The Cholesky factor of the scale matrix."""

    @classmethod
    def about(
        cls, prior: tuple[Tensor, Tensor], centers: Tensor, covs: Tensor, log_mass: Tensor
    ) -> "Students":
        """One as wide as the prior, given as a centre and scales; and one about each optimum."""
        center, scale = (v[:, None] for v in prior)
        wide = torch.diag_embed(scale)
        lower = _lower(covs)
        used = log_mass.isfinite() & (centers.sum(2) + diagonal(lower).log().sum(2)).isfinite()
        shares = log_mass.where(used, -torch.inf).softmax(1)
        return cls(
            _floored(shares, used),
            torch.cat([center, centers.where(used[..., None], center)], 1),
            torch.cat([wide, lower.where(used[..., None, None], wide)], 1),
        )

    def _squares(self, points: Tensor) -> Tensor:
        """The squared Mahalanobis distances `(problems, components, count)`."""
        away = (points[:, None] - self.center[:, :, None]).mT
        return torch.linalg.solve_triangular(self.lower, away, upper=False).square().sum(2)

    def _joint(self, squares: Tensor) -> Tensor:
        """The log density of each point and component."""
        d = self.center.shape[2]
        constant = math.lgamma((FREEDOM + d) / 2) - math.lgamma(FREEDOM / 2)
        constant -= d / 2 * math.log(FREEDOM * math.pi)
        heights = self.log_weight + constant - diagonal(self.lower).log().sum(2)
        return heights[..., None] - (FREEDOM + d) / 2 * (squares / FREEDOM).log1p()

    def log_prob(self, points: Tensor) -> Tensor:
        return self._joint(self._squares(points)).logsumexp(1)

    def _noise(self, component: Tensor, keys: Tensor) -> Tensor:
        """Gaussian, with the scale matrix of each point's component."""
        normals = normal(keys, self.center.shape[2])
        noise = torch.zeros_like(normals)
        for k, lower in enumerate(self.lower.unbind(1)):
            noise = torch.where((component == k)[..., None], normals @ lower.mT, noise)
        return noise

    def sample(self, keys: Tensor) -> Tensor:
        """One point for each of the keys `(problems, count)`."""
        component = _categories(self.log_weight[:, None], uniform(fold(keys, 0), 1)[..., 0])
        spread = (FREEDOM / _chi_square(fold(keys, 1), FREEDOM)).sqrt()
        return pick(self.center, component) + spread[..., None] * self._noise(
            component, fold(keys, 2)
        )

    def step(self, points: Tensor, size: Tensor, jumps: Tensor, keys: Tensor) -> Tensor:
        """A proposal that is reversible with respect to this law.

        Where `jumps` is true it is an independent draw. Elsewhere it is a Crank-Nicolson step of a
        `size` from 0 to 1, within the Gaussian that the point may have come from (Cotter and
        others, 2013, "MCMC Methods for Functions").
        """
        squares = self._squares(points)
        shares = self._joint(squares).mT.where(~jumps[..., None], self.log_weight[:, None])
        component = _categories(shares, uniform(fold(keys, 0), 1)[..., 0])
        square = squares.mT.gather(2, component[..., None])[..., 0]
        chi_square = _chi_square(fold(keys, 1), FREEDOM)
        chi_square = chi_square + ~jumps * _chi_square(fold(keys, 3), points.shape[2])
        spread = ((FREEDOM + square.where(~jumps, 0.0)) / chi_square).sqrt()
        size = torch.where(jumps, 1.0, size[:, None])
        center = pick(self.center, component)
        noise = (size * spread)[..., None] * self._noise(component, fold(keys, 2))
        return center + (1 - size**2).sqrt()[..., None] * (points - center) + noise

    def refitted(self, points: Tensor, weights: Tensor) -> "Students":
        """One step of weighted EM (Cappé and others, 2008, "Adaptive Importance Sampling in General
        Mixture Classes"). Each component's old form counts as d + 2 more points.
        """
        d = points.shape[2]
        own = Students(*(v[:, 1:] for v in self))
        squares = own._squares(points)
        shares = (own._joint(squares).softmax(1) * weights[:, None]).nan_to_num()
        mass = shares.sum(2)
        effective = (mass**2 / shares.square().sum(2)).nan_to_num()
        trust = (effective / (effective + d + 2))[..., None]
        shares = shares * (FREEDOM + d) / (FREEDOM + squares)
        center = (shares @ points / shares.sum(2, keepdim=True)).nan_to_num()
        center = torch.lerp(own.center, center, trust)
        away = points[:, None] - center[:, :, None]
        cov = ((away * shares[..., None]).mT @ away / shares.sum(2)[..., None, None]).nan_to_num()
        cov = torch.lerp(own.lower @ own.lower.mT, cov, trust[..., None])
        return Students(
            _floored(mass, own.log_weight.isfinite()),
            torch.cat([self.center[:, :1], center], 1),
            torch.cat([self.lower[:, :1], _lower(cov)], 1),
        )

    def split(self, components: int) -> "Students":
        """With up to so many beside the wide one, so that a skewed or curved law can be followed.

        Each new one is half of the heaviest, cut across the coordinate in which that is widest.
        """
        log_weight, center, lower = self.padded(components + 1)
        everyone = torch.arange(len(center), device=center.device)
        for slot in range(1, components + 1):
            parent = (everyone, log_weight[:, 1:].argmax(1) + 1)
            whole = Students(log_weight[parent], center[parent], lower[parent])
            relative = whole.lower / self.lower[:, 0].norm(dim=2, keepdim=True)
            row = whole.lower[everyone, relative.norm(dim=2).argmax(1)]
            shift = (whole.lower @ (row / row.norm(dim=1, keepdim=True))[..., None])[..., 0] / 2
            half = whole._replace(log_weight=whole.log_weight - math.log(2))
            free = ~log_weight[:, slot].isfinite()
            own = Students(log_weight[:, slot], center[:, slot], lower[:, slot])
            own = choose_each(free, half._replace(center=whole.center - shift), own)
            whole = choose_each(free, half._replace(center=whole.center + shift), whole)
            log_weight[parent], center[parent], _ = whole
            log_weight[:, slot], center[:, slot], lower[:, slot] = own
        return Students(log_weight, center, lower)

    def padded(self, slots: int) -> "Students":
        """A copy with unused components added, up to so many in all."""
        spare = max(slots - self.center.shape[1], 0)
        blank = self._replace(log_weight=torch.full_like(self.log_weight, -torch.inf))
        parts = zip(self, blank, strict=True)
        return Students(*(torch.cat([v, *[unused[:, :1]] * spare], 1) for v, unused in parts))

    def trimmed(self) -> "Students":
        """Without the last components, if no problem uses them. A device is not made to wait."""
        if not self.center.is_cpu:
            return self
        used = int(self.log_weight.isfinite().any(0).nonzero().max()) + 1
        return Students(*(v[:, : max(used, 2)] for v in self))
