"""Where the sampler starts: the optima of the posterior, from every kind of start that we have.

The prior alone is no start, since tempering from it can stall on a wide mode of pure noise and miss
the narrow true one. Nor does a share of the prior find a second mode.
"""

import torch
from torch import Tensor

from ..._fitting.approach import exchanged_starts, led_in
from ..._fitting.guesses import Solution
from ..._fitting.pooling import pooled_density, pooled_starts
from ..._fitting.search import ROUGH, Optima, peaks, search
from ..._fitting.starts import scattered
from ..._model.estimands import Estimands
from ..._ops.random import normal, series_keys
from ..._ops.resampling import pick
from .density import Posed

_TRIALS_EACH = 100
"""Draws of the prior for each parameter."""
_DRAWN_STARTS = 4
"""Among them. Each costs a search."""


def likeliest_draws(posed: Posed, estimands: Estimands, fit: Solution, seed: int) -> Tensor:
    """Starts among many draws of the parameters, with the noise and the first state as fitted."""
    center, scale = (v[:, None] for v in posed.spread)
    varied = estimands.parameters(center)
    if not varied.any():
        return center[:, :0]
    count = _TRIALS_EACH * min(int(varied.sum()) + 2, 10)
    normals = normal(series_keys(seed, count, 0, center.device), center.shape[2]).to(center)
    points = (center + scale * normals).where(varied, fit.minimum.theta[:, None])
    scores = posed(points, fit.objective.everyone, points[..., 0])
    total = scores.log_likelihood + scores.log_priors.sum(2)
    return pick(points, peaks(points / scale, total, _DRAWN_STARTS))


def optima(
    fit: Solution,
    estimands: Estimands,
    cold: Tensor,
    drawn: Tensor,
    count: int,
    seed: int,
    shared: Tensor | None,
) -> Optima:
    """From the first `fit`, `count` scattered starts, the `drawn` ones, and exchanges."""
    objective, minimum = fit
    parameters = estimands.parameters(cold)
    starts = [minimum.theta[:, None], drawn]
    if parameters.any():
        starts.append(scattered(estimands, objective.penalty, cold[:, :1], count, seed)[:, 1:])
    if not objective.summing.system.noisy_states or objective.summing.filter.noise_free:
        starts.append(led_in(objective, torch.cat([cold, *starts[1:]], 1)))

    def searched(starts: list[Tensor]) -> Optima:
        density = objective.density
        points = torch.cat(starts, 1)
        if shared is not None:
            density = pooled_density(density, shared)
            points = pooled_starts(points, shared, torch.ones_like(minimum.converged))
        return search(density, points, ROUGH._replace(trials=30), parameters)

    found = searched(starts)
    others = exchanged_starts(
        objective, estimands, found.best.theta, cold[:, 0], objective.everyone
    )
    others = [start[:, None] for start in others]
    return searched([found.minima.theta[:, :3], *others]) if others else found
