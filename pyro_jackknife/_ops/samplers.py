"""Draws from the common laws, as pure functions of a key, with no branch and no open loop.

So they run on every engine, and a draw depends on its key and its parameters alone.
"""

import math

import torch
from torch import Tensor

from .random import fold, normal, uniform

_SMALL_MEAN, _TERMS = 16, 52
"""A count with a smaller mean is drawn exactly, from so many terms, which leave out 1e-13."""
_STAGES = (24, 10, 2)
"""Most counts are settled by the first terms, and the native engine then skips the rest."""
_TRIES = 5
"""Each try at a gamma draw succeeds 98 times in 100, so all of them fail once in 300 million."""


def uniforms(key: Tensor, like: Tensor) -> Tensor:
    return uniform(key, like.numel()).reshape(like.shape)


def normals(key: Tensor, like: Tensor) -> Tensor:
    return normal(key, like.numel()).reshape(like.shape)


def _count(key: Tensor, mean: Tensor, p: Tensor, log_none: Tensor) -> Tensor:
    """A binomial count with a chance `p` of at most a half, or with `p` zero a Poisson one.

    A small one inverts the distribution function. A large one inverts its normal expansion, to the
    order of one over the variance (Cornish and Fisher's series, corrected for continuity).
    """
    u, w = uniform(key, 2 * mean.numel()).reshape(2, *mean.shape)
    q, steps = 1 - p, torch.arange(1, _TERMS, dtype=p.dtype, device=p.device)
    ratios = ((mean + p) / q)[..., None] * (1 / steps) - (p / q)[..., None]
    terms = torch.cat([log_none.exp()[..., None], ratios], -1).cumprod(-1)
    beyond = terms.cumsum(-1) < u[..., None]
    counts = torch.where(beyond, torch.ones_like(terms), 0.0).cumsum(-1)
    small = counts[..., -1]
    for stop in _STAGES:
        small = torch.where(beyond[..., stop] & (mean < _SMALL_MEAN), small, counts[..., stop])
    w, spread, pq = (-2 * u.log()).sqrt() * (2 * math.pi * w).cos(), (mean * q).sqrt(), p * q
    square, inverse = w * w, 1 / spread
    third = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    fourth = (p - q) * (2 + pq) * (16 - square * (7 + 3 * square)) * (1 / 1620)
    large = mean + spread * w + (2 + 2 * p + (q - p) * square) * (1 / 6)
    large = (large + inverse * (third + inverse * fourth)).floor().clamp(min=0)
    return torch.where(mean < _SMALL_MEAN, small, large)


def poisson(key: Tensor, rate: Tensor) -> Tensor:
    return torch.where(rate >= 0, _count(key, rate, torch.zeros_like(rate), -rate), torch.nan)


def binomial(key: Tensor, total: Tensor, chance: Tensor) -> Tensor:
    """A fractional total is rounded, and a negative one counts as none."""
    total, p = total.round().clamp(min=0), torch.minimum(chance, 1 - chance)
    rare = torch.minimum(_count(key, total * p, p, total * (-p).log1p()), total)
    return torch.where(p >= 0, torch.where(chance > 0.5, total - rare, rare), torch.nan)


def multinomial(key: Tensor, total: Tensor, chances: Tensor) -> Tensor:
    """A chain of binomials, each from what those before it have left."""
    left = total.round().clamp(min=0).expand(chances.shape[:-1])
    remaining = chances.flip(-1).cumsum(-1).flip(-1)
    shares = (chances / torch.where(remaining > 0, remaining, 1.0)).clamp(max=1)
    counts = []
    for i in range(chances.shape[-1] - 1):
        counts.append(binomial(fold(key, i), left, shares[..., i]))
        left = left - counts[-1]
    return torch.stack([*counts, left], -1)


def log_gamma(key: Tensor, shape: Tensor) -> Tensor:
    """The logarithm of a gamma draw, which for a small shape would itself underflow.

    Marsaglia and Tsang (2000), "A Simple Method for Generating Gamma Variables", for the shape plus
    one, and their power of a uniform to come down again.
    """
    level = shape + 2 / 3
    tries = shape.expand(_TRIES, *shape.shape)
    w, u = normals(fold(key, 0), tries), uniforms(fold(key, 1), tries)
    root = 1 + w / (9 * level).sqrt()
    logs = 3 * torch.where(root > 0, root, 1.0).log()
    taken = (root > 0) & (u.log() < w * w / 2 + level * (1 - root**3 + logs))
    found = torch.zeros_like(shape)
    for i in range(_TRIES):
        found = torch.where(taken[i], logs[i], found)
    found = found + level.log() + uniforms(fold(key, 2), shape).log() / shape
    return torch.where(shape >= 0, found, torch.nan)


def categorical(key: Tensor, chances: Tensor) -> Tensor:
    below = chances[..., :-1].cumsum(-1) < uniforms(key, chances[..., 0])[..., None]
    return below.to(chances.dtype).sum(-1) + 0 * chances.sum(-1)  # a NaN has to show
