"""What estimators with the option `shared` have in common."""

from torch import Tensor

from .._arguments import Names, check_names, listed
from .._driver.problem import Problem
from .._fitting.pooling import pooled_surface
from .._fitting.readings import Tally, tally
from .._fitting.verdict import Marks, is_flat
from .._fitting.walk import Surface
from .._results.record import Record
from .._status import Status
from .base import FilterEstimator


class SharingEstimator(FilterEstimator):
    shared: Names | bool

    @property
    def _pooled(self) -> bool:
        return bool(self.shared)

    def _shared(self, problem: Problem) -> Tensor | None:
        """Marks the coordinates that the series have in common."""
        layout = self._estimands(problem).layout
        names = listed(self.shared, layout.public.slices.keys() - {"initial_mean"})
        check_names("shared", names, layout.public.slices)
        return layout.marks(problem.rows.y, lambda block: block.name in names) if names else None

    def _lacking(self, problem: Problem, seen: Tally) -> Marks:
        """In a pool a series needs readings only for its own unknowns, and for its own noise."""
        shared = self._shared(problem)
        if shared is None:
            return super()._lacking(problem, seen)
        flat = is_flat(problem, seen)
        noise = self._estimands(problem).layout.log_variances(shared, "observation_cov")
        if not (noise & ~shared).any():
            flat = flat & is_flat(problem, tally(self._rows(problem).y.flatten(0, 1)[None]))
        short = seen.readings.sum(1) < max(int((~shared).sum()), 1)
        return {Status.TOO_SHORT: short, Status.FLAT: flat}

    def _surface(self, problem: Problem, result: Record) -> Surface:
        surface = super()._surface(problem, result)
        shared = self._shared(problem)
        return surface if shared is None else pooled_surface(surface, shared)
