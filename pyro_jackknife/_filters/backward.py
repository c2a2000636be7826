"""Draw a particle filter's paths backwards, so that they do not share their early parts.

Each path starts from its ancestor and takes a few Metropolis steps to other particles, in the ratio
of the transition's densities. Bunch and Godsill (2013), "Improved Particle Approximations to the
Joint Smoothing Distribution Using Markov Chain Monte Carlo".
"""

import math

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.problem import Problem
from .._integrate.advance import Map, advance
from .._integrate.events import restart
from .._integrate.loop import whole_gap
from .._model.system import Parameters, System
from .._ops.derivatives import value_and_jacobians
from .._ops.factors import solve_lower, triangularize
from .._ops.gaussian import dense, masked_log_density
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold, uniform
from .._ops.resampling import pick
from .._trace.laws import Site

_STEPS = 4
"""At each row. With a third of them accepted, four paths in five leave their ancestor."""


class _Moments:
    """Carries a point through a step, and gathers the factor of the noise about it."""

    factor: Tensor

    def move(self, belief: Tensor, fn: Map, affine: bool) -> Tensor:
        return fn(belief)

    def add_noise(self, belief: Tensor, source: Tensor, gain: Map, varies: bool) -> Tensor:
        self.factor = dense(gain(source))
        return belief


def _is_gaussian(system: System) -> bool:
    """Whether the next state is so, given this one. A later draw must not depend on an earlier."""
    sites = system.trace.sites()
    return len(sites) < 2 and all(site.gaussian for site in sites)


def has_density(system: System) -> bool:
    """Whether a step adds Gaussian noise, or is an affine map of as many draws as it has states."""
    trace = system.trace
    if system.stepped or system.tracked or system.positive or system.angles or "project" in trace:
        return False
    if not system.noisy or (system.draws and not trace.affine("transition")):
        return False
    alone = "process_cov" not in trace and "diffusion" not in trace
    return (
        _is_gaussian(system) or alone and sum(math.prod(s.shape) for s in trace.sites()) == system.n
    )


def _of_draws(system: System, p: Parameters, row: Row, x: Tensor, after: Tensor) -> Tensor:
    """Solve for the draws that lead from `x` to `after`, and change variables."""
    sites, densities = system.trace.sites(), []

    def step(values: Tensor, scored: bool = False) -> Tensor:
        parts = dict(zip(sites, values.split([math.prod(s.shape) for s in sites]), strict=True))

        def draw(site: Site, parameters: list[Tensor]) -> Tensor:
            value = parts[site].reshape(site.shape)
            densities.extend([site.log_prob(value, *parameters)] if scored else [])
            return value

        return system.evaluate("transition", p, None, draw, t=row.since, x=x, u=row.held).reshape(
            -1
        )

    base, (slopes,) = value_and_jacobians(step, torch.zeros_like(x))
    lower = triangularize(slopes)
    step(solve_lower(lower, slopes).T @ solve_lower(lower, after - base), scored=True)
    return torch.stack(densities).sum() - lower.diagonal().log().sum()


def _density(system: System, p: Parameters, row: Row, x: Tensor, after: Tensor) -> Tensor:
    x = x if row.restarts is None else restart(row).fn(system, p, x)
    if not _is_gaussian(system):
        return _of_draws(system, p, row, x, after)
    mean = advance(system, moments := _Moments(), x, whole_gap(row), p)
    return masked_log_density(after - mean, moments.factor, after == after, mean.abs())


def backward_paths(problem: Problem, history: Tensors, last: Tensor, keys: Tensor | None) -> Tensor:
    """`(series, T, count, n)`, from the particles `last` `(series, count)` of the final row.

    Without `keys`, the paths are the lines of descent.
    """
    system, (series, count), line = problem.system, last.shape, last
    particles = history["after"].detach()
    paths = [pick(particles[:, -1], line)]

    def density(row: Row, earlier: Tensor) -> Tensor:
        given = problem.p, row, earlier.flatten(0, 1), paths[-1].flatten(0, 1)
        found = problem.apply(
            (system, "density"), lambda a: _density(system, *a), given, line.numel()
        )
        return found.view(series, count)

    for k in range(particles.shape[1] - 2, -1, -1):
        line, row = (
            history["parents"][:, k].gather(1, line),
            map_tensors(lambda v, k=k: v[:, k + 1], problem.rows),
        )
        if keys is not None:
            totals, now = (
                history["weights"][:, k].double().cumsum(1),
                density(row, pick(particles[:, k], line)),
            )
            free = (row.moves > 0) & (True if row.happens is None else row.happens == 0)
            for u, v in (
                uniform(fold(keys, k), 2 * _STEPS * count)
                .view(series, _STEPS, 2, -1)
                .permute(1, 2, 0, 3)
            ):
                other = torch.searchsorted(totals, u * totals[:, -1:]).clamp(
                    max=totals.shape[1] - 1
                )
                new = density(row, pick(particles[:, k], other))
                taken = (v.log() < new - now) & now.isfinite() & free[:, None]
                line, now = other.where(taken, line), new.where(taken, now)
        paths.append(pick(particles[:, k], line))
    return torch.stack(paths[::-1], 1)
