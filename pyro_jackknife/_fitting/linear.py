"""The objective of a long linear state with an unknown start, at a cost that suits it.

The start moves the mean and never the covariance, so its derivatives are further columns of the
mean: de Jong (1991), "The Diffuse Kalman Filter". The covariance then starts narrow, and can be
held as it is, with no factor to keep triangular. The sums are those of `Summing` and `Diffuse`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._data.rows import Row
from .._integrate.advance import Map, Span, advance
from .._integrate.error import Probe
from .._integrate.loop import Update
from .._model.system import Parameters, System
from .._ops.derivatives import identity, push_forward
from .._ops.factors import cholesky, masked, solve_lower
from .._ops.gaussian import LOG_TWO_PI, dense
from .._status import Status
from .derivatives import At, DifferentiatedFilter, information_root, outside, rejoined
from .summing import Penalized, Totals

T = TypeVar("T")


class Augmented(NamedTuple):
    mean: Tensor
    response: Tensor
    """Of the mean to each coordinate of the start, `(q, n)`."""
    cov: Tensor


class _Read(NamedTuple):
    after: Augmented
    lower: Tensor
    innovation: Tensor
    response: Tensor
    """Of the standardised prediction to the start, `(q, m)`."""
    density: Tensor


class LinearSums(NamedTuple):
    belief: Augmented
    change: Augmented
    """Its derivatives in the other coordinates."""
    terms: Totals
    start_change: Tensor
    """Half the derivatives of the start's information, before they are made symmetric."""
    penalty: tuple[Tensor, Tensor]


def _linear_part(fn: Map, like: Tensor) -> Map:
    """Of an affine map, on each row of a matrix."""
    constant = fn(torch.zeros_like(like))
    return lambda rows: torch.func.vmap(fn)(rows) - constant


def _square(factor: Tensor) -> Tensor:
    return dense(factor * factor) if factor.dim() == 1 else factor @ factor.T


@dataclass(frozen=True)
class LinearSumming:
    filter: DifferentiatedFilter
    priors: bool

    @property
    def system(self) -> System:
        return self.filter.system

    @property
    def _start(self) -> slice:
        assert self.filter.linear_start is not None
        return self.filter.linear_start

    def start(self, p: Penalized) -> LinearSums:
        psi = p.at.psi

        def first(psi: Tensor) -> tuple[Tensor, Tensor]:
            mean, factor, _ = self.filter.first(At(p.at.known, psi))
            return mean, _square(factor)

        (mean, cov), (d_mean, d_cov) = push_forward(first, (psi,), (identity(psi),))
        response = d_mean[self._start]
        d_mean = outside(self._start, d_mean)
        change = Augmented(
            d_mean, psi.new_zeros(len(d_mean), *response.shape), outside(self._start, d_cov)
        )
        none = Totals(psi.new_zeros(()), torch.zeros_like(psi), psi.new_zeros(2 * psi.shape))
        return LinearSums(
            Augmented(mean, response, cov),
            change,
            none,
            psi.new_zeros(len(d_mean), len(response), len(response)),
            p.penalty.cost(self.filter, p.at, self.priors),
        )

    def move(self, belief: Augmented, fn: Map, affine: bool) -> Augmented:
        linear = _linear_part(fn, belief.mean)
        return Augmented(fn(belief.mean), linear(belief.response), linear(linear(belief.cov).T))

    def add_noise(self, belief: Augmented, source: Augmented, gain: Map, varies: bool) -> Augmented:
        return belief._replace(cov=belief.cov + _square(gain(source.mean)))

    def _push(
        self, fn: Callable[[Augmented, Parameters], T], sums: LinearSums, at: At
    ) -> tuple[T, T]:
        return push_forward(
            lambda belief, psi: fn(belief, self.filter.values(At(at.known, psi))),
            (sums.belief, at.psi),
            (sums.change, outside(self._start, identity(at.psi))),
        )

    def predict(self, sums: LinearSums, span: Span, p: Penalized) -> LinearSums:
        belief, change = self._push(lambda b, q: advance(self.system, self, b, span, q), sums, p.at)
        return sums._replace(belief=belief, change=change)

    def probe(self, sums: LinearSums, p: Penalized) -> Probe:
        raise NotImplementedError("A transition takes no substeps.")

    def _read(self, belief: Augmented, row: Row, p: Parameters) -> _Read:
        mean, response, cov = belief
        cov = (cov + cov.T) / 2
        present = (row.y == row.y).to(mean.dtype)

        def observe(x: Tensor) -> Tensor:
            return self.system.observe(p, row.time, x, row.input)

        linear = _linear_part(observe, mean)
        cross = linear(cov).T
        noise = _square(self.system.noise(p, row.time, mean, row.input))
        lower = cholesky(masked(linear(cross) + noise, present))
        inverse = solve_lower(lower, dense(present))
        gain = inverse @ cross
        white = inverse @ torch.where(present > 0, row.y - observe(mean), 0.0)
        seen = linear(response) @ inverse.T
        density = -lower.diagonal().log().sum() - (white @ white + LOG_TWO_PI * present.sum()) / 2
        after = Augmented(mean + white @ gain, response - seen @ gain, cov - gain.T @ gain)
        return _Read(after, lower, white, seen, density)

    def update(self, sums: LinearSums, row: Row, p: Penalized) -> Update[LinearSums]:
        found, change = self._push(lambda b, q: self._read(b, row, q), sums, p.at)
        a = torch.func.vmap(solve_lower, (None, 0))(found.lower, change.lower)
        root = information_root(change.innovation + a @ found.innovation, a)
        spare = root.shape[1] - len(row.y)
        root = rejoined(self._start, torch.nn.functional.pad(-found.response, (0, spare)), root)
        gradient = rejoined(self._start, -found.response @ found.innovation, -change.density)
        cost, total, information = sums.terms
        after = sums._replace(
            belief=found.after,
            change=change.after,
            terms=Totals(cost - found.density, total + gradient, information + root @ root.T),
            start_change=sums.start_change + change.response @ found.response.T,
        )
        status = torch.where(found.density.abs() < torch.inf, Status.OK, Status.DIVERGED)
        return Update(after, {}, found.density, status)

    def integrated(self, sums: LinearSums, widths: Tensor) -> Totals:
        """The terms of a batch, with the start integrated over a Gaussian of these `widths`."""
        cost, gradient, information = sums.terms
        scales = widths[:, :, None] * widths[:, None]
        own = information[:, self._start, self._start] * scales
        lower = torch.linalg.cholesky_ex(own + identity(widths)).L
        # A lane that broke down gets NaN from this, where cholesky_inverse would raise.
        inverse = torch.cholesky_solve(identity(widths).expand_as(lower), lower)
        change = torch.einsum("sij,skij->ks", inverse * scales, sums.start_change)
        volume = lower.diagonal(dim1=1, dim2=2).log().sum(1)
        added = rejoined(self._start, torch.zeros_like(widths.T), change).T
        return Totals(cost + volume, gradient + added, information)
