"""The likelihood of a population, with each series' effects integrated out about their mode.

A series has the coordinates mu + L z, with standard normal z. With its cost c and information I,

    -log likelihood = c + z'z / 2 + log det (1 + L' I L) / 2,  at the z that minimises c + z'z / 2.

Pharmacometricians call this first-order conditional estimation with interaction. The entries of L
are themselves the coordinates, so a spread can go to zero and the likelihood stays smooth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.objective import Objective
from ..._fitting.summing import Totals
from ..._model.layout import Block, ParameterLayout
from ..._ops.derivatives import identity
from ..._ops.least_squares import Search, levenberg_marquardt
from ..._ops.nested import map_tensors

NEWTON = Search(tolerance=1e-6, trials=100, retreat=0.01, secant=True)
"""For the modes, a last Newton step, which the differences allow, then squares what is left."""
_LONGEST = 2.0
"""Of a step in z: most series lie within so many standard deviations."""
_STEP = 1e-3
"""Of the central differences, in scales: far above an integrator's error."""


class Expansion(NamedTuple):
    """Each series' cost about its mode. Fields have the axes `(points, series)` in front."""

    psi: Tensor
    gradient: Tensor
    information: Tensor


class Terms(NamedTuple):
    """Each series' share of the population's cost, gradient and expected information."""

    totals: Totals
    modes: Expansion
    cov: Tensor
    """Of its own coordinates, given the population's."""


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right[..., None]).result[..., 0]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _precision(lower: Tensor, information: Tensor) -> Tensor:
    """Of z: 1 + L' I L."""
    return lower.mT @ information @ lower + identity(lower[0, 0])


@dataclass(frozen=True)
class Marginal:
    """The population's coordinates are mu, and then the entries of the `block`."""

    objective: Objective
    block: Block
    random: list[int]
    """The places of the coordinates that vary."""
    series: Tensor
    """Those that take part."""
    scale: Tensor
    """Of mu."""

    @property
    def layout(self) -> ParameterLayout:
        return ParameterLayout([*self.objective.layout, self.block])

    @property
    def rows(self) -> list[int]:
        """For each entry of L, the coordinate of mu in whose row it lies."""
        return [self.random[i] for i, _ in self.block.root_entries]

    @property
    def scales(self) -> Tensor:
        """Of all the coordinates."""
        return torch.cat([self.scale, self.scale[self.rows]])

    def parts(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """mu `(..., p)` and L `(..., p, r)`."""
        mu, entries = phi.split([len(self.scale), self.block.size], -1)
        return mu, identity(self.scale)[:, self.random] @ self.block.root(entries)

    def _modes(self, mu: Tensor, lower: Tensor, series: Tensor, near: Expansion | None) -> Tensor:
        def evaluate(z: Tensor, lanes: Tensor) -> Totals:
            own = lower[lanes]
            found = self.objective.evaluate(mu[lanes] + _times(own, z), series[lanes])
            return Totals(
                found.cost + z.square().sum(1) / 2,
                _times(own.mT, found.gradient) + z,
                _precision(own, found.information),
            )

        start = torch.zeros_like(lower[:, 0])
        if near is not None:  # the mode of the quadratic that held at an earlier point
            gradient = near.gradient + _times(near.information, mu - near.psi)
            start = -_solved(_precision(lower, near.information), _times(lower.mT, gradient))
        start = start.nan_to_num(0.0, 0.0, 0.0)
        rule = NEWTON._replace(trials=40)
        return levenberg_marquardt(
            evaluate, start, rule, limit=torch.full_like(start, _LONGEST)
        ).theta

    def _around(self, psi: Tensor, series: Tensor) -> tuple[Totals, Tensor, Tensor]:
        """The totals at `psi`; and by differences, the derivatives of their last two parts."""
        steps = _STEP * self.scale
        moves = torch.cat([0 * steps[None], torch.diag(steps), -torch.diag(steps)])
        points = (psi[:, None] + moves).flatten(0, 1)
        found = self.objective.evaluate(points, series.repeat_interleave(len(moves)))
        found = map_tensors(lambda v: v.unflatten(0, (len(psi), -1)), found)
        above, below = found.gradient[:, 1:].chunk(2, 1)
        hessian = (above - below) / (2 * steps[:, None])
        above, below = found.information[:, 1:].chunk(2, 1)
        change = (above - below) / (2 * steps[:, None, None])
        return map_tensors(lambda v: v[:, 0], found), (hessian + hessian.mT) / 2, change

    def terms(self, phi: Tensor, near: Expansion | None = None) -> Terms:
        """At points `(points, q)`. The search for the modes starts from those `near`, if given."""
        shape = (len(phi), len(self.series))
        mu, lower = (v.repeat_interleave(shape[1], 0) for v in self.parts(phi))
        series = self.series.repeat(shape[0])
        near = map_tensors(lambda v: v.expand(*shape, *v.shape[2:]).flatten(0, 1), near)
        z = self._modes(mu, lower, series, near)
        psi = mu + _times(lower, z)
        (cost, gradient, information), hessian, change = self._around(psi, series)
        precision = _precision(lower, information)
        within = torch.linalg.inv_ex(precision).inverse
        cov = lower @ within @ lower.mT
        # The log determinant moves with the mode, and the mode moves by the cost's true curvature.
        volume_gradient = (change * cov[:, None]).sum((2, 3)) / 2
        curvature = _precision(lower, hessian)
        convex = torch.linalg.cholesky_ex(curvature).info == 0
        curvature = torch.where(convex[:, None, None], curvature, precision)
        left = _times(lower.mT, gradient) + z
        newton = -_solved(curvature, left)
        adjoint = _solved(curvature, _times(lower.mT, volume_gradient))
        cost = cost + (z * z + left * newton).sum(1) / 2 + precision.logdet() / 2
        cost = cost + (_times(lower, newton) * volume_gradient).sum(1)
        at_mode = gradient + _times(hessian, _times(lower, newton))
        in_mu = at_mode + volume_gradient - _times(hessian, _times(lower, adjoint))
        in_lower = in_mu[..., None] * (z + newton)[:, None] - at_mode[..., None] * adjoint[:, None]
        in_lower = in_lower + information @ lower @ within
        in_entries = in_lower[:, self.rows, [j for _, j in self.block.root_entries]]
        expected = self._information(information - information @ cov @ information, lower)
        totals = Totals(cost, torch.cat([in_mu, in_entries], 1), expected)
        terms = Terms(totals, Expansion(psi, gradient, information), cov)
        return map_tensors(lambda v: v.unflatten(0, shape), terms)

    def _information(self, marginal: Tensor, lower: Tensor) -> Tensor:
        """That of a linear mixed model, whose series' estimates have the precision `marginal`."""
        size = len(self.scale)
        units = self.parts(identity(self.scales)[size:])[1]
        changes = units @ lower[:, None].mT
        changes = marginal[:, None] @ (changes + changes.mT)
        whole = torch.nn.functional.pad(marginal, (0, len(units), 0, len(units)))
        whole[:, size:, size:] = torch.einsum("saij,sbji->sab", changes, changes) / 2
        return whole

    def at_zero(self, terms: Terms) -> Tensor:
        """The curvature `(points, q, q)` that is left in a spread where it is zero.

        The expected information vanishes there. The cost's slope in the variance takes its place.
        """
        size = len(self.scale)
        marginal = terms.totals.information.diagonal(dim1=2, dim2=3)[..., :size]
        slope = (marginal - terms.modes.gradient.square()).sum(1).abs()
        return torch.diag_embed(torch.nn.functional.pad(slope[:, self.rows], (size, 0)))


class Tracking:
    """The population's cost for a search, which remembers the modes at each lane's best point.

    Those save most of the inner search. Each lane is a "series" of the outer one.
    """

    def __init__(self, marginal: Marginal, lanes: int, near: Expansion | None = None) -> None:
        self.marginal = marginal
        self.near = map_tensors(lambda v: v.repeat_interleave(lanes, 0), near)
        self.lowest = marginal.scale.new_full((lanes,), torch.inf)

    def __call__(self, phi: Tensor, lanes: Tensor, weight: Tensor | None = None) -> Totals:
        terms = self.marginal.terms(phi, map_tensors(lambda v: v[lanes], self.near))
        cost, gradient, information = (v.sum(1) for v in terms.totals)
        self.near = self.near or map_tensors(Tensor.clone, terms.modes)
        better = cost < self.lowest[lanes]
        for whole, part in zip((*self.near, self.lowest), (*terms.modes, cost), strict=True):
            whole[lanes[better]] = part[better]
        return Totals(cost, gradient, information + self.marginal.at_zero(terms))
