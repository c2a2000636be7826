"""Levenberg-Marquardt for a batch of problems at once."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

Evaluate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""`(theta, which problems) -> (cost, gradient, information)`."""
REJECTED = 6.0
"""A local optimum that is so much worse in log-likelihood than the best has no claim."""
_NEGLIGIBLE = 1e-7
"""A gain in log-likelihood that moves no estimate by a thousandth of its standard error."""
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e12
"""Marquardt's, as multiples of the information's diagonal. At the most, steps are round-off."""
_TIE = 1e-7
"""Costs that differ by less belong to equally good minima."""
_SECANT = (0.1, 1000)
"""Beyond these ratios to the expected curvature, gradients differ by round-off or by a cliff."""


class Search(NamedTuple):
    tolerance: float
    """On g' I^-1 g, the squared distance to the minimum in standard errors."""
    trials: int
    retreat: float = 0.0
    """The least damping after a step that failed."""
    relative: bool = False
    """Whether the tolerance is a share of the cost."""
    secant: bool = False
    """Whether the last two gradients correct the information, which is only an expectation."""


class Minimum(NamedTuple):
    """Where each of a batch of searches ended."""

    theta: Tensor
    cost: Tensor
    """Infinite where the start was not finite."""
    gradient: Tensor
    information: Tensor
    converged: Tensor

    def take(self, index: Tensor) -> "Minimum":
        return Minimum(*(v.index_select(0, index) for v in self))

    def replaced(self, index: Tensor, others: "Minimum") -> "Minimum":
        return Minimum(*(v.index_copy(0, index, new) for v, new in zip(self, others, strict=True)))

    def best_of(self, count: int) -> "Minimum":
        """The cheapest in each run of `count` problems; the earliest wins a near tie."""
        cost = self.cost.view(-1, count)
        near = cost <= cost.amin(1, keepdim=True) + _TIE
        return self.take(
            near.byte().argmax(1) + count * torch.arange(len(cost), device=cost.device)
        )


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    scale = (
        matrix.diagonal(dim1=-2, dim2=-1)
        .clamp(min=torch.finfo(matrix.dtype).tiny)
        .rsqrt()[..., None]
    )
    return torch.linalg.solve_ex(matrix * scale * scale.mT, right * scale).result * scale


def pool(gradient: Tensor, information: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
    """Give each problem what all the others know about the `shared` coordinates."""
    own = (~shared).to(gradient.dtype)
    inner = information * own * own[:, None] + torch.diag(1 - own)
    both = torch.cat([information, gradient[..., None]], -1)
    reduced = (both - (information * own) @ _solve(inner, both * own[:, None]).nan_to_num()) * (
        1 - own
    )[:, None]
    others = reduced.sum(0) - reduced
    return gradient + others[..., -1], information + others[..., :-1] * (1 - own)


def _run_out(gradient: Tensor, diagonal: Tensor, limit: Tensor) -> Tensor:
    """Coordinates whose minimum is at infinity, and that have next to nothing left to gain."""
    return (gradient.abs() * limit < _NEGLIGIBLE) & (diagonal * limit**2 < _NEGLIGIBLE**1.5)


def _steps(
    matrices: Tensor, slopes: Tensor, limit: Tensor | None, shared: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The Newton step, the damped one, and the gradient behind the first.

    A coordinate that would pass its limit gets just enough more damping to stay within it. To
    shrink the whole step instead would let one that the data do not bound stop all the others.
    """

    def pooled(matrix: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        return (slope, matrix) if shared is None else pool(slope, matrix, shared)

    slope, matrix = slopes, matrices
    if shared is not None:
        slope, matrix = map(torch.stack, zip(*map(pooled, matrices, slopes), strict=True))
    newton, step = _solve(matrix, -slope[..., None])[..., 0]
    if limit is None or not (over := (step.abs() > limit).any(1)).any():
        return newton, step, slope[0]
    which = over.nonzero()[:, 0] if shared is None else slice(None)
    own, eye = matrix[1, which], torch.diag_embed(torch.ones_like(step[which]))
    excess = (step[which].abs() / limit[which] - 1).clamp(min=0)
    ridge = (excess / _solve(own, eye).diagonal(dim1=1, dim2=2)).nan_to_num(0.0, 0.0).clamp(min=0)
    ridge = ridge if shared is None else torch.where(shared, ridge / len(ridge), ridge)
    right, own = pooled(matrices[1, which] + torch.diag_embed(ridge), slopes[1, which])
    step[which] = _solve(own, -right[..., None])[..., 0]
    return newton, step, slope[0]


def secant_update(
    information: Tensor, move: Tensor, change: Tensor, least: float, most: float
) -> Tensor:
    """One BFGS update, by which the matrix gives the `change` of gradient that a `move` made.

    It is made only where the curvature seen is between `least` and `most` times that expected.
    """
    expected = (information @ move[..., None])[..., 0]
    seen, assumed = ((v * move).sum(1)[:, None, None] for v in (change, expected))
    update = change[..., None] * change[:, None] / seen
    update = update - expected[..., None] * expected[:, None] / assumed
    sound = (assumed > 0) & (seen > least * assumed) & (seen < most * assumed)
    return torch.where(sound, information + update, information)


def levenberg_marquardt(
    evaluate: Evaluate,
    start: Tensor,
    search: Search,
    *,
    limit: Tensor | None = None,
    bounds: tuple[Tensor, Tensor] | None = None,
    shared: Tensor | None = None,
    watch: Callable[[Iterable[int]], Iterable[int]] = iter,
) -> Minimum:
    """Minimise from `(B, p)`. No coordinate moves more than `limit` in a step.

    With a mask of `shared` coordinates, the batch is a single problem. `watch` wraps the count of
    trials, for a progress bar.
    """
    tolerance, trials, retreat, relative, secant = search
    eps, everyone = torch.finfo(start.dtype).eps, torch.arange(len(start), device=start.device)

    def evaluated(theta: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cost, gradient, information = evaluate(theta, lanes)
        sound = (cost + gradient.sum(1) + information.sum((1, 2))).isfinite()
        return torch.where(sound, cost, torch.inf), gradient, information

    fit = Minimum(
        start.clone(), *evaluated(start, everyone), torch.zeros_like(everyone, dtype=torch.bool)
    )
    lanes = everyone[fit.cost.isfinite()]
    theta, cost, gradient, information, _ = fit.take(lanes)
    damping = torch.full_like(cost, _FIRST_DAMPING)
    weights = information.diagonal(dim1=1, dim2=2)
    curvature, failed = information, torch.zeros_like(cost, dtype=torch.bool)
    for trial in watch(range(trials + 1)):
        if not len(lanes):
            break
        diagonal = information.diagonal(dim1=1, dim2=2)
        # Damping remembers recent curvature, so a coordinate that loses its effect cannot run away.
        weights = torch.maximum(0.5 * weights, diagonal)
        frozen = diagonal <= 0
        push = gradient if shared is None else torch.where(shared, gradient.sum(0), gradient)
        if limit is not None:
            own = diagonal if shared is None else torch.where(shared, diagonal.sum(0), diagonal)
            frozen = frozen | _run_out(push, own, limit[lanes])
        if bounds is not None:
            low, high = bounds[0][lanes], bounds[1][lanes]
            frozen = frozen | ((theta <= low) & (push > 0)) | ((theta >= high) & (push < 0))
        moving = (~frozen).to(theta.dtype)
        ridges = torch.stack([4 * eps * diagonal, damping[:, None] * weights + 4 * eps * diagonal])
        matrix = curvature * moving[:, None] * moving[..., None] + torch.diag_embed(
            ridges + frozen * 1e-30
        )
        slope = (gradient * moving).expand(2, -1, -1)
        newton, step, slope = _steps(matrix, slope, None if limit is None else limit[lanes], shared)
        decrement = -(slope * newton).sum(1)
        gain = decrement.abs() / cost if relative else decrement.abs()
        settled = (gain <= tolerance) | (newton.abs() <= 64 * eps * theta.abs()).all(1)
        if relative:  # an exact fit has no cost left to compare with
            settled = settled | (cost <= (64 * eps) ** 2 * fit.cost[lanes])
        # An integrator's error can hide a gain that is far below any standard error.
        stuck = (damping > _MOST_DAMPING) | (failed & (gain <= _NEGLIGIBLE) & (not relative))
        done = settled | stuck if trial < trials else torch.ones_like(stuck)
        if shared is not None:
            done = done.all().expand_as(done)
        if done.any():
            # Round-off can hide the last digits of a minimum that has been found.
            close = (gain <= tolerance**0.5) | (newton.abs() <= eps**0.5 * theta.abs()).all(1)
            final = torch.where((gain <= tolerance)[:, None] & relative, theta + newton, theta)
            ended = done.nonzero()[:, 0]
            for whole, part in zip(
                fit, (final, cost, gradient, information, settled | close), strict=True
            ):
                whole.index_copy_(0, lanes[ended], part.index_select(0, ended))
            rest = (~done).nonzero()[:, 0]
            if not len(rest):
                break
            lanes, theta, cost, gradient, information, damping, weights, step, gain = (
                v.index_select(0, rest)
                for v in (lanes, theta, cost, gradient, information, damping, weights, step, gain)
            )
        if limit is not None:
            excess = (step.abs() / limit[lanes]).amax(1, keepdim=True).clamp(min=1)
            step = step / (excess if shared is None else excess.max())
        proposal = theta + step
        if bounds is not None:
            proposal = proposal.clamp(bounds[0][lanes], bounds[1][lanes])
        new_cost, new_gradient, new_information = evaluated(proposal, lanes)
        fall = cost - new_cost
        if shared is not None:
            fall = fall.sum().expand_as(fall)
        # Near the end the cost is all round-off, and only the gradient can tell.
        flat = (fall.abs() <= 1e3 * eps * cost.abs()) & (
            (new_gradient * step).sum(1).abs() < (gradient * step).sum(1).abs()
        )
        better = (fall > 0) | flat if shared is None else fall > 0
        move, change, failed = proposal - theta, new_gradient - gradient, ~better
        theta, gradient = (
            torch.where(better[:, None], a, b)
            for a, b in ((proposal, theta), (new_gradient, gradient))
        )
        cost = torch.where(better, new_cost, cost)
        information = torch.where(better[:, None, None], new_information, information)
        curvature = information
        if secant and shared is None:
            # More than a standard error off, the cost is no bowl.
            near = ((gain < 1) & new_cost.isfinite())[:, None]
            curvature = secant_update(information, move * near, change, *_SECANT)
        damping = torch.where(
            better, damping / 5, (damping * (10 if retreat else 4)).clamp(min=max(retreat, 1e-15))
        )
    return fit
