"""Follow the likelihood outwards in each coordinate, with the others refitted at every step.

Each series, coordinate and side is a lane of one batch. The walk is in terms of the signed root of
twice the fall, which is nearly linear in the coordinate (Bates and Watts, 1988, "Nonlinear
Regression Analysis and Its Applications", section 6.1).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._model.layout import ParameterLayout
from .._ops.batches import choose_each, put, select
from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import Minimum, Search, levenberg_marquardt
from .._progress import progress
from .penalty import WIDTH
from .search import PRECISE, TIE
from .summing import Totals

_REFIT = Search(tolerance=2e-4, trials=20, retreat=0.01, secant=True)
"""Finds each point's fall within a ten-thousandth."""
_STEPS = 40
"""The most points on a side."""
_CLOSE = 1e-3
"""How near the limit, in the signed root, an end has to lie."""
_STRIDE = 0.8
"""The rise in the signed root that a step aims at, short of the end."""
_OPEN = {True: 14.0, False: 1e4}
"""An end is open if the likelihood holds up so far: for a logarithm, a factor of a million; for a
real number, so many of its scales or standard errors."""


class Surface(NamedTuple):
    """Minus a log-likelihood, for each of some separate problems."""

    evaluate: Callable[[Tensor, Tensor], Totals]
    """Of coordinates, and the problem that each lane belongs to."""
    layout: ParameterLayout
    theta: Tensor
    """The estimates, `(problems, p)`."""
    scale: Tensor
    batch: torch.Size
    guess: Tensor
    """An estimate may have drifted far along a plateau, so an open end lies beyond this too."""

    def minimum(self, start: Tensor, problems: Tensor, held: Tensor, rule: Search) -> Minimum:
        logs = self.layout.transformed(start)
        limit = WIDTH * torch.where(logs, 1.0, self.scale[problems])
        return levenberg_marquardt(
            lambda theta, lanes: self.evaluate(theta, problems[lanes]),
            start,
            rule,
            limit=limit.maximum(~logs * start.abs()),
            bounds=(start.where(held, -torch.inf), start.where(held, torch.inf)),
        )

    def polished(self, theta: Tensor) -> Minimum:
        everyone = torch.arange(len(theta), device=theta.device)
        return self.minimum(theta, everyone, torch.zeros_like(theta, dtype=torch.bool), PRECISE)


class _Lanes(NamedTuple):
    """What stays the same along each walk."""

    problem: Tensor
    held: Tensor
    """Marks the coordinate that it walks in."""
    sign: Tensor
    center: Tensor
    lowest: Tensor
    """The cost there."""
    far: Tensor
    """The distance from which its end is open."""
    longest: Tensor
    """Of a step."""


class _Inside(NamedTuple):
    """The last point within the interval."""

    distance: Tensor
    height: Tensor
    """The signed root there."""
    theta: Tensor
    tangent: Tensor
    """How the other coordinates move with the distance."""
    step: Tensor


class _Bracket(NamedTuple):
    inside: _Inside
    outside: Tensor
    """The distance of the nearest point beyond the end. It is infinite until there is one."""
    above: Tensor
    """The signed root there."""
    end: Tensor
    """NaN until it is found."""
    best: Minimum

    def next_distance(self, root: float) -> Tensor:
        """Onwards, or between the two points: by their line, but never hard by either."""
        distance, height, _, _, step = self.inside
        share = ((root - height) / (self.above - height)).nan_to_num(0.5)
        share = share.where(self.above.isfinite(), 0.5).clamp(0.02, 0.98)
        return distance + torch.where(
            self.outside.isfinite(), share * (self.outside - distance), step
        )


class Walked(NamedTuple):
    """Each field has the axes `(problems, coordinates)` in front."""

    ends: Tensor
    """The two of each interval. An open one is infinite."""
    values: Tensor
    """Of the points that were tried. They are NaN once a side has ended."""
    falls: Tensor
    """Of the log-likelihood there."""
    best: Minimum
    """The lowest point of each problem."""


def _begin(surface: Surface, top: Minimum, places: list[int]) -> tuple[_Lanes, _Bracket]:
    count, size = top.theta.shape
    numbers = torch.arange(count * len(places) * 2, device=top.theta.device)
    problem = numbers // (2 * len(places))
    held = torch.eye(size, device=numbers.device)[places][numbers // 2 % len(places)] > 0
    sign = numbers % 2 * 2 - 1
    best = top.take(problem)
    cov = scaled_inverse(top.information)[problem]
    error = diagonal(cov)[held].sqrt()
    scale = surface.scale[problem][held]
    logs = surface.layout.transformed(cov).expand_as(held)[held]
    far = _OPEN[False] * scale.maximum(error.minimum(_OPEN[False] * scale))
    far = far.where(~logs, _OPEN[True])
    far = far + (sign * (surface.guess[problem] - best.theta)[held]).clamp(min=0)
    longest = torch.where(logs, WIDTH, torch.inf).to(error)
    step = (_STRIDE * error).minimum(torch.where(logs, 0.5, WIDTH * scale))
    # The others first move as the quadratic says, unless that is a move of many scales.
    tangent = cov[held] / error[:, None] ** 2 * sign[:, None]
    wild = (tangent * step[:, None]).abs() > surface.scale[problem]
    tangent = tangent.where(~wild.any(1, keepdim=True), 0.0).nan_to_num()
    zero = torch.zeros_like(error)
    inside = _Inside(zero, zero, best.theta, tangent, step)
    return (
        _Lanes(problem, held, sign, best.theta[held], best.cost, far, longest),
        _Bracket(inside, zero + torch.inf, zero + torch.inf, zero + torch.nan, best),
    )


def _advance(
    surface: Surface, lanes: _Lanes, now: _Bracket, root: float
) -> tuple[_Bracket, Minimum]:
    """One more point on each walk."""
    last = now.inside
    distance = now.next_distance(root)
    move = distance - last.distance
    start = last.theta + last.tangent * move[:, None]
    start[lanes.held] = lanes.center + lanes.sign * distance
    fit = surface.minimum(start, lanes.problem, lanes.held, _REFIT)
    height = (2 * (fit.cost - lanes.lowest).clamp(min=0)).sqrt()
    within = height < root
    step = (_STRIDE * move / (height - last.height).clamp(min=1e-9)).minimum(3 * move)
    tangent = (fit.theta - last.theta) / move[:, None]
    reach = WIDTH * surface.scale[lanes.problem].maximum(fit.theta.abs())
    tangent = tangent.where(tangent.abs() * step[:, None] < reach, 0.0)
    point = _Inside(distance, height, fit.theta, tangent, step.minimum(lanes.longest))
    inside = choose_each(within, point, last)
    outside = now.outside.where(within, distance)
    found = ((height - root).abs() < _CLOSE) | (outside - inside.distance < _CLOSE * distance)
    end = torch.where(within & (distance > lanes.far), torch.inf, distance.where(found, torch.nan))
    best = choose_each(fit.cost < now.best.cost, fit, now.best)
    return _Bracket(inside, outside, now.above.where(within, height), end, best), fit


def walk(surface: Surface, top: Minimum, places: list[int], root: float, final: bool) -> Walked:
    """Out to where the signed root is `root`, in the coordinates at some `places`.

    A lane that meets a better optimum stops there, unless this walk is the `final` one.
    """
    lanes, now = _begin(surface, top, places)
    values = []
    falls = []
    blank = now.end
    for _ in progress(range(_STEPS), "profile steps"):
        going = lanes.lowest.isfinite() & (final | (now.best.cost >= lanes.lowest - 2 * TIE))
        index = (now.end.isnan() & going).nonzero()[:, 0]
        if not len(index):
            break
        own = select(lanes, index)
        after, fit = _advance(surface, own, select(now, index), root)
        now = put(now, index, after)
        values.append(blank.index_copy(0, index, fit.theta[own.held]))
        falls.append(blank.index_copy(0, index, fit.cost - own.lowest))
    late = now.next_distance(root).where(now.outside.isfinite(), torch.inf)
    end = now.end.where(~now.end.isnan(), late).where(lanes.lowest.isfinite(), torch.nan)
    shape = (len(top.theta), len(places), -1)
    return Walked(
        (lanes.center + lanes.sign * end).view(shape),
        torch.stack(values or [blank], 1).view(shape),
        torch.stack(falls or [blank], 1).view(shape),
        now.best.best_of(2 * len(places)),
    )
