"""The step that sums the terms of the objective, at fixed coordinates."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import Row
from .._integrate.advance import Span
from .._integrate.error import Probe
from .._integrate.loop import Update
from .._model.system import System
from .._ops.nested import map_tensors
from .derivatives import At, Differentiated, DifferentiatedFilter, Term
from .penalty import Penalty


class Penalized(NamedTuple):
    """The parameters of the step."""

    at: At
    penalty: Penalty
    forgetting: Tensor | None = None


class Totals(NamedTuple):
    """Minus a log density, with its derivatives in the coordinates."""

    cost: Tensor
    gradient: Tensor
    information: Tensor


class Sums(NamedTuple):
    filter: Differentiated
    terms: Totals
    penalty: tuple[Tensor, Tensor]
    """Its cost and gradient."""
    factors: tuple[tuple[Tensor, Tensor], ...] = ()
    """Further factors along the same path, each with its derivatives."""


def decay(row: Row, forgetting: Tensor) -> Tensor:
    """Old terms fade only when a new one arrives."""
    return torch.where((row.y == row.y).any(), forgetting, 1.0)


@dataclass(frozen=True)
class Summing:
    filter: DifferentiatedFilter
    priors: bool = False
    """Whether the model's priors are part of the penalty."""

    @property
    def system(self) -> System:
        return self.filter.system

    def start(self, p: Penalized) -> Sums:
        psi = p.at.psi
        none = Totals(
            psi.new_zeros(()).double(), torch.zeros_like(psi), psi.new_zeros(2 * psi.shape)
        )
        return Sums(self.filter.start(p.at), none, p.penalty.cost(self.filter, p.at, self.priors))

    def predict(self, sums: Sums, span: Span, p: Penalized) -> Sums:
        return sums._replace(filter=self.filter.predict(sums.filter, span, p.at))

    def probe(self, sums: Sums, p: Penalized) -> Probe:
        return self.filter.probe(sums.filter, p.at)

    def _added(self, sums: Sums, term: Term, row: Row, p: Penalized) -> tuple[Sums, Totals]:
        """What a row adds. A subclass may also change what is carried."""
        return sums, Totals(-term.found.density, term.gradient, term.information)

    def update(self, sums: Sums, row: Row, p: Penalized) -> Update[Sums]:
        term = self.filter.term(sums.filter, row, p.at)
        after, added = self._added(sums, term, row, p)
        weight = 1 if row.weight is None else row.weight
        kept = 1 if p.forgetting is None else decay(row, p.forgetting)
        terms = map_tensors(lambda old, new: kept * old + weight * new, sums.terms, added)
        status = self.filter.inner.status(term.found, sums.filter.belief)
        return Update(
            after._replace(filter=term.after, terms=terms), {}, term.found.density, status
        )
