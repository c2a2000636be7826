"""A filter that carries its sensitivities to the unknowns, by forward-mode autograd.

Each row then gives a term of the prediction-error objective: its cost, gradient and information.
Ljung (1999), "System Identification", chapters 7 and 10, has the method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._data.rows import Row
from .._filters.gaussian import Belief, Conditioned, Gaussian
from .._filters.open_loop import Trajectory
from .._integrate.advance import Span
from .._integrate.error import Probe
from .._integrate.loop import Update
from .._model.layout import Auxiliary, ParameterLayout
from .._model.system import Parameters, System, Tracked
from .._ops.derivatives import identity, push_forward
from .._ops.factors import solve_lower
from .._ops.nested import map_tensors

T = TypeVar("T")
_LONG_STATE = 6
"""From this size, sparing the start's derivatives their covariances repays the longer trace."""


class At(NamedTuple):
    """Where the filter is run: the known values, and the coordinates of the rest."""

    known: Parameters
    psi: Tensor


class Differentiated(NamedTuple):
    belief: Belief
    sensitivity: Belief
    """Its derivatives, with the coordinates on the first axis."""


def _differentiated(belief: Belief, sensitivity: Belief) -> Differentiated:
    return Differentiated(belief, sensitivity._replace(surprises=None))


class Term(NamedTuple):
    """What one row adds to the objective."""

    found: Conditioned
    sensitivity: Conditioned
    gradient: Tensor
    """Of minus its log density."""
    root: Tensor
    """The information is `root @ root.T`."""
    leverage: Tensor
    """The part of `root` that comes from the prediction's mean."""

    @property
    def information(self) -> Tensor:
        return self.root @ self.root.T

    @property
    def after(self) -> Differentiated:
        return _differentiated(self.found.belief, self.sensitivity.belief)


def outside(start: slice, rows: Tensor) -> Tensor:
    """The rows of the coordinates other than the `start`'s."""
    return torch.cat([rows[: start.start], rows[start.stop :]])


def rejoined(start: slice, of_start: Tensor, of_others: Tensor) -> Tensor:
    """The rows of all the coordinates, in their own order."""
    return torch.cat([of_others[: start.start], of_start, of_others[start.start :]])


def information_root(leverage: Tensor, a: Tensor) -> Tensor:
    """A row's, from the derivatives `(p, m)` and `(p, m, m)` of its prediction's mean and root."""
    spreads = [
        a[:, i, j] * (2**0.5 if i == j else 1) for i in range(a.shape[1]) for j in range(i + 1)
    ]
    return torch.cat([leverage, torch.stack(spreads, 1)], 1)


@dataclass(frozen=True)
class DifferentiatedFilter:
    """As a step of its own, it records how the states and predictions respond to the unknowns."""

    inner: Gaussian
    layout: ParameterLayout
    keep: frozenset[str] = frozenset()

    @property
    def system(self) -> System:
        return self.inner.system

    @property
    def noise_free(self) -> bool:
        return isinstance(self.inner, Trajectory)

    @property
    def reported(self) -> list[int]:
        """Where the model's states and unknowns lie, in the whole state followed by `psi`.

        An unknown that drifts is reported as it is at each row, which is part of the state.
        """
        system = self.system
        places = list(range(system.n))
        for name in self.layout.public.slices:
            if name in system.tracked.slices:
                places += [system.n + i for i in system.tracked.places([name])]
            else:
                places += [system.size + i for i in self.layout.places([name])]
        return places

    def exact(self) -> "DifferentiatedFilter":
        """With the readings scored by their own law, if the filter has that."""
        if "observe" not in self.system.trace:
            raise ValueError("This needs an `observation_dist` that has a mean and a variance.")
        if "log_prob" not in self.system.trace:
            return self
        return replace(self, inner=Trajectory(self.system, gate=self.inner.gate, exact=True))

    def values(self, at: At) -> Parameters:
        p = at.known.given(self.system.decode(self.layout, at.psi))
        if not self.system.tracked:
            return p
        center = torch.cat([at.psi[self.layout.slices[b.name]] for b in self.system.tracked])
        walk = p.values[Auxiliary.WALK].diagonal()
        return p._replace(tracked=Tracked(center, torch.zeros_like(center), walk))

    def first(self, at: At) -> Belief:
        """The inner filter's first belief."""
        p = self.values(at)
        belief = self.inner.start(p)
        own = belief.mean[: self.system.n] + p.values.get(Auxiliary.OFFSET, 0)
        return belief._replace(
            mean=self.system.whole(p.values.get(Auxiliary.STATE, own), belief.mean)
        )

    @property
    def linear_start(self) -> slice | None:
        """The coordinates of a long initial state, if they move the mean and never its spread."""
        system = self.system
        if system.n < _LONG_STATE or not system.linear_gaussian or self.noise_free:
            return None
        elsewhere = system.trace.reads(*system.trace.outputs.keys() - {"initial_mean", "log_prior"})
        for name in ("initial_mean", Auxiliary.OFFSET):
            place = self.layout.slices.get(name)
            if place and name not in elsewhere and place.stop - place.start < self.layout.size:
                return place
        return None

    def _push(
        self, fn: Callable[[Belief, Parameters], T], now: Differentiated, at: At
    ) -> tuple[T, T]:
        """`fn`, and its derivatives through both the belief and the unknowns."""
        mean, factor, surprises = now.belief

        def at_point(belief: Belief, psi: Tensor) -> T:
            return fn(belief._replace(surprises=surprises), self.values(At(at.known, psi)))

        start = self.linear_start
        if start is None:
            directions = (now.sensitivity, identity(at.psi))
            return push_forward(at_point, (Belief(mean, factor), at.psi), directions)

        of_start = push_forward(
            lambda mean: at_point(Belief(mean, factor), at.psi),
            (mean,),
            (now.sensitivity.mean[start],),
        )[1]
        others = map_tensors(lambda v: outside(start, v), (now.sensitivity, identity(at.psi)))
        value, of_others = push_forward(at_point, (Belief(mean, factor), at.psi), others)
        return value, map_tensors(lambda a, b: rejoined(start, a, b), of_start, of_others)

    def start(self, at: At) -> Differentiated:
        directions = (identity(at.psi),)
        return _differentiated(
            *push_forward(lambda psi: self.first(At(at.known, psi)), (at.psi,), directions)
        )

    def predict(self, now: Differentiated, span: Span, at: At) -> Differentiated:
        return _differentiated(*self._push(lambda b, p: self.inner.predict(b, span, p), now, at))

    def probe(self, now: Differentiated, at: At) -> Probe:
        return self.inner.probe(now.belief, self.values(at))._replace(rough=True)

    def term(self, now: Differentiated, row: Row, at: At) -> Term:
        """The information is de' S^-1 de + tr(S^-1 dS S^-1 dS) / 2, for the error e of variance S.

        With S = C C' and A = C^-1 dC, both parts are sums of squares.
        """
        found, change = self._push(lambda b, p: self.inner.condition(b, row, p), now, at)
        a = torch.func.vmap(solve_lower, (None, 0))(found.lower, change.lower)
        leverage = change.innovation + a @ found.innovation
        if found.vague is not None:  # a limit tells only of its own distance from the prediction
            censored = found.vague > 0
            reduced = change.innovation * (1 - found.vague).sqrt()
            leverage = torch.where(censored, reduced, leverage)
            a = torch.where(censored[:, None], 0.0, a)
        if change.dispersion is not None:  # a count's variance says little beyond its mean
            a = a.tril(-1) + torch.diag_embed(change.dispersion)
        root = information_root(leverage, a)
        return Term(found, change, -change.density, root, leverage)

    def update(self, now: Differentiated, row: Row, at: At) -> Update[Differentiated]:
        term = self.term(now, row, at)
        found = term.found
        available = {
            "prior_state": now.belief.mean,
            "prior_own_factor": now.belief.factor.tril(),
            "prior_sensitivity": now.sensitivity.mean,
            "mean": found.belief.mean,
            "own_factor": found.belief.factor,
            "state_sensitivity": term.sensitivity.belief.mean,
            "sensitivity": term.sensitivity.predicted,
            "spread": found.spread,
            "scores": term.gradient,
        }
        outputs = found.history(self.keep) | {k: v for k, v in available.items() if k in self.keep}
        return Update(term.after, outputs, found.density, self.inner.status(found, now.belief))


def noise_free(system: System, layout: ParameterLayout, *keep: str) -> DifferentiatedFilter:
    """The sensitivities of one trajectory, which readings score and never correct."""
    return DifferentiatedFilter(Trajectory(system), layout, frozenset(keep))
