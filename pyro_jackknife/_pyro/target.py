"""A Pyro program's density with its gradient and its terms, and the search for its modes."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pyro
import torch
from pyro.distributions import Delta
from torch import Tensor

from .._fitting.penalty import quadratic
from .._fitting.search import Optima, peaks, ranked
from .._ops.factors import scaled_inverse
from .._ops.least_squares import Minimum
from .._ops.nested import map_tensors
from .program import Program, Site, is_filter, is_overflow, weighted

_TRIALS = {True: 1000, False: 200}
"""Draws of the prior that are scored, by whether the program can score them together."""


class Point(NamedTuple):
    cost: float
    gradient: Tensor
    terms: Tensor
    prior_gradient: Tensor


class Trials(NamedTuple):
    """Draws of the prior, in unconstrained coordinates."""

    center: Tensor
    scale: Tensor
    starts: Tensor
    """Each is the best of its neighbourhood, and the first is the best of all."""
    log_density: Tensor
    """At the starts."""


def prior_trials(program: Program, count: int) -> Trials:
    points = program.prior_draws(_TRIALS[program.is_vectorised])
    scores = program.log_density(points)
    low, center, high = points.nanquantile(points.new_tensor([0.16, 0.5, 0.84]), 0)
    scale = (high - low) / 2
    chosen = peaks((points / scale)[None], scores[None], count)[0]
    return Trials(center, scale, points[chosen], scores[chosen])


def is_data(site: Site) -> bool:
    """Whether it has data points that can be deleted one by one."""
    in_plate = bool(site["cond_indep_stack"]) and not isinstance(site["fn"], Delta)
    return site["is_observed"] and (is_filter(site) or in_plate)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """One vector, where the first part is: a program's parameters may lie on another device."""
    return torch.cat([v.flatten().to(parts[0].device, torch.float64) for v in parts])


class Target:
    """The coordinates are the program's, and then those of some of its own parameters."""

    def __init__(self, program: Program, leaves: Sequence[Tensor] = ()) -> None:
        self.program = program
        self.leaves = leaves
        self.sizes = [len(program.start), *(leaf.numel() for leaf in leaves)]

    def beside_parameters(self, latent: Tensor) -> Tensor:
        return _joined([v.detach() for v in (latent, *self.leaves)])

    def assign(self, z: Tensor) -> Tensor:
        """Set the parameters, and return the latent part."""
        latent, *parts = z.split(self.sizes)
        for leaf, part in zip(self.leaves, parts, strict=True):
            leaf.data.copy_(part.view_as(leaf))
        return latent

    def _densities(self, latent: Tensor, share: float) -> tuple[Tensor, Tensor]:
        run = self.program.at(latent)
        prior = latent.sum() * 0 + sum(v.sum() for v in run.log_jacobians.values())
        terms: dict[object, Tensor] = {}
        for name, site in run.sites.items():
            if not is_data(site):
                prior = prior + weighted(site).sum().to(prior.device)
            elif is_filter(site):
                steps = site["fn"].step_log_prob(site["value"]).movedim(-1, 0)
                terms[name] = weighted(site, steps[: max(round(share * len(steps)), 1)])
            else:
                density = weighted(site)
                # Sites in the same plates describe the same data points.
                key = (site["cond_indep_stack"], density.shape)
                terms[key] = terms.get(key, 0) + density
        # The coordinates lie with the priors, which may be on another device than the data.
        return prior, torch.cat([latent[:0], *(v.flatten().to(latent) for v in terms.values())])

    def __call__(self, z: Tensor, share: float = 1.0, split: bool = False) -> Point:
        """The negative log posterior, with only a leading `share` of each filter's rows."""
        latent = self.assign(z).clone().requires_grad_()
        try:
            with torch.enable_grad(), pyro.validation_enabled(False):
                prior, terms = self._densities(latent, share)
                cost = -(prior + terms.sum())
        except (torch.linalg.LinAlgError, ValueError) as error:
            if not is_overflow(error):
                raise
            return Point(torch.inf, z, z, z)
        if not cost.isfinite():
            return Point(torch.inf, z, z, z)

        def slope(value: Tensor) -> Tensor:
            parts = torch.autograd.grad(
                value, [latent, *self.leaves], retain_graph=True, materialize_grads=True
            )
            return _joined(parts)

        gradient = slope(cost)
        return Point(
            cost.item() if gradient.isfinite().all() else torch.inf,
            gradient,
            terms.detach(),
            -slope(prior) if split else gradient,
        )


def bfgs(
    evaluate: Callable[[Tensor], Point],
    z: Tensor,
    inverse: Tensor | None,
    tolerance: float,
    steps: int,
) -> tuple[Tensor, Point, Tensor]:
    """Minimise with backtracking, which also steps back from values where a filter breaks down."""
    here = evaluate(z)
    eye = torch.eye(len(z), dtype=z.dtype, device=z.device)
    fresh = inverse is None
    inverse = eye / here.gradient.norm().clamp(min=1) if inverse is None else inverse
    for count in range(steps if here.cost < torch.inf else 0):
        step = -inverse @ here.gradient
        slope = float(step @ here.gradient)
        if -slope < tolerance and (count > len(z) or not fresh or slope == 0):
            break
        length = min(1.0, float((2 + z.abs()).div(step.abs()).min()))
        while (there := evaluate(z + length * step)).cost > here.cost + 1e-4 * length * slope:
            length *= min(
                0.5, max(0.1, -slope * length / (2 * (there.cost - here.cost - slope * length)))
            )
            if length * -slope < 1e-3 * tolerance:
                return z, here, inverse
        moved = length * step
        change = there.gradient - here.gradient
        curvature = moved @ change
        if curvature > 0:
            # An estimate that is too small is slow to grow, so it is scaled up as a whole.
            inverse = inverse * (curvature / (change @ (inverse @ change))).clamp(min=1)
            left = eye - torch.outer(moved, change) / curvature
            inverse = left @ inverse @ left.T + torch.outer(moved, moved) / curvature
        else:
            inverse = 4 * inverse
        z = z + moved
        here = there
    return z, here, inverse


def modes(target: Target, starts: Sequence[Tensor]) -> Optima:
    """The optima that the starts lead to, by BFGS, since a program has no information matrix."""
    starts = [target.beside_parameters(start) for start in starts]
    if any(law._method._needs.noise_free for law in target.program.filters):
        # A trajectory that is far off fits a short stretch more easily, so it is led in.
        z = starts[0]
        for share in (0.2, 0.4, 0.7):
            z = bfgs(functools.partial(target, share=share), z, None, 0.02, 60)[0]
        starts.append(z)
    minima = [
        Minimum(z, z.new_tensor(at.cost), at.gradient, scaled_inverse(inverse), z[0].isfinite())
        for z, at, inverse in (bfgs(target, z, None, 1e-3, 500) for z in starts)
    ]
    penalty = quadratic(starts[0][None], torch.ones_like(starts[0][None]))
    stacked = map_tensors(lambda *v: torch.stack(v)[None], *minima)
    return ranked(stacked, penalty, penalty.scale > 0)
