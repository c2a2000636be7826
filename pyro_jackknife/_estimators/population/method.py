"""The method itself: from a population's estimates to the posterior of each of its series."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._arguments import Names, Times, check_count, check_names, listed
from ..._data.data import Data, read_data
from ..._data.dates import Calendar
from ..._driver.problem import Problem
from ..._filters.base import Filter
from ..._fitting.identifiability import Curvature
from ..._fitting.objective import Objective, for_fitting
from ..._fitting.penalty import Penalty
from ..._fitting.readings import Tally
from ..._fitting.starts import first_guesses
from ..._fitting.summing import Summing, Totals
from ..._fitting.verdict import Marks
from ..._fitting.walk import Surface
from ..._model.base import components
from ..._model.layout import Block
from ..._ops.batches import for_each, put
from ..._ops.derivatives import identity
from ..._ops.factors import symmetric_factor
from ..._ops.nested import map_tensors
from ..._results.posterior import Posterior
from ..._results.record import Record
from ..._status import Status
from ..base import FilterEstimator, Fit
from .draws import Hierarchy
from .marginal import Marginal, Tracking
from .outlying import without_outlying
from .typical import Typical, fit_typical, held_coordinates

_PASSES = 500
"""A fit takes about this many passes over the rows."""
_FEWEST = 3
"""Series with readings. Fewer cannot show a spread and its error."""


@dataclass(eq=False, repr=False)
class Population(FilterEstimator):
    """Series whose unknowns vary about typical values, as Gaussians in unconstrained space.

    `params` and the states are each series' own, `log_likelihood` is each one's marginal, and
    `population` has the rest. `params=` takes covariates, and can fix typical values and
    `"between_cov"`. Priors only suggest where to start, and an unset `initial_cov` is zero.
    """

    filter: Filter
    """`OpenLoop`, or for process noise a Gaussian filter."""
    random: Names = ()
    """The unknowns that vary between series. The others are shared."""
    correlated: bool = False
    """Whether their effects may be correlated."""
    _: KW_ONLY
    starts: int = 1
    """The guess, and points scattered about it. `modes` has each optimum's typical values."""

    _exact_start = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1)
        self.random = tuple(dict.fromkeys(listed(self.random)))
        if not self.filter._has_step:
            raise TypeError(
                "Population needs OpenLoop or a Gaussian filter, such as pj.EKF(model)."
            )
        if not self.random:
            raise ValueError(
                "`random` must name the unknowns that vary between series. If none does, use "
                "MaximumLikelihood(filter, shared=True)."
            )

    @property
    def _pooled(self) -> bool:
        return True

    @property
    def _held_names(self) -> tuple[str, ...]:
        return (*listed(self.random), "between_cov")

    def _prepare(self, problem: Problem) -> Problem:
        check_names("random", listed(self.random), problem.estimands)
        problem = for_fitting(self.filter._prepare(problem), _PASSES)
        return replace(problem, system=problem.system.integrated())

    def _lacking(self, problem: Problem, seen: Tally) -> Marks:
        """None: a series with few readings, or none, gets the population's answer."""
        return {}

    def _marginal(self, problem: Problem, mu: Tensor | None = None) -> tuple[Marginal, Penalty]:
        """And the penalty of a typical series. The solver's effort is judged at `mu`."""
        rows = problem.each_rows()
        layout = problem.estimands.layout
        readings = (~rows.y.isnan()).sum((1, 2))
        full = readings >= readings[readings > 0].median() if readings.any() else readings == 0
        each = first_guesses(problem, problem.estimands, rows, problem.p).penalty
        typical = map_tensors(lambda v: v[full].nanmedian(0, keepdim=True).values, each)
        free = typical.removed()._replace(center=typical.center if mu is None else mu)
        summing = Summing(self._model(problem).exact())
        objective = Objective(problem, summing, rows, problem.p, for_each(free, problem.count))
        places = layout.places(listed(self.random))
        labels = layout.labels(components(problem.system.states, problem.system.observed))
        block = Block(
            "between_cov",
            (len(places), len(places)),
            "root" if self.correlated else "diagonal root",
            names=tuple(labels[i] for i in places),
        )
        return Marginal(objective, block, places, problem.everyone, typical.scale[0]), typical

    def _typical(self, problem: Problem) -> tuple[Typical, Penalty]:
        read = int((~problem.each_rows().y.isnan()).any(2).any(1).sum())
        if read < _FEWEST and "between_cov" not in problem.held:
            raise ValueError(
                f"A population needs at least {_FEWEST} series with readings, and `y` has {read}. "
                "Give it as (series, T, m), or use MaximumLikelihood."
            )
        marginal, penalty = self._marginal(problem)
        held = held_coordinates(marginal, problem.held)
        found, outlying = without_outlying(
            marginal,
            penalty.center,
            lambda rest: fit_typical(rest, problem.estimands, penalty, held, self.starts),
        )
        return found._replace(outlying=outlying), penalty

    def _fit(self, problem: Problem) -> Fit:
        """Each series' coordinates respond to the typical values, whose errors all series share."""
        typical, penalty = self._typical(problem)
        marginal, terms, population, information, converged, modes, outlying = typical
        (cost, *_), (psi, _, own_information), within = map_tensors(lambda v: v[0], terms)
        size = psi.shape[1]
        mu = population.center[:, :size]
        root = symmetric_factor(population.cov[:, :size, :size])
        loadings = (identity(marginal.scale) - within @ own_information) @ root
        left_out = for_each((mu, 0 * root, root, cost[:1] + torch.inf), problem.count)
        psi, within, loadings, cost = put(left_out, marginal.series, (psi, within, loadings, cost))
        cov = within + loadings @ loadings.mT
        layout = problem.estimands.layout
        findings = {
            Status.UNFITTED: ~cost.isfinite(),
            Status.NOT_CONVERGED: ~converged.expand_as(cost),
        }
        return Fit(
            Posterior(layout, psi, cov, loadings=loadings, population=population),
            findings if outlying is None else findings | {Status.OUTLYING: outlying},
            for_each(Curvature(information[None, :size, :size], penalty), problem.count),
            log_likelihood=-cost,
            details={"effects": (psi - mu)[:, marginal.random]},
            modes=modes,
        )

    def _surface(self, problem: Problem, result: Record) -> Surface:
        population = result._posterior.population
        assert population is not None
        if problem.held:
            raise ValueError(
                "A population's profile frees all its values. Fit it without fixing any."
            )
        size = problem.estimands.layout.size
        marginal, penalty = self._marginal(problem, population.center[:, :size])
        marginal = replace(marginal, series=problem.everyone[~result.failed.flatten()])
        near = marginal.terms(population.center).modes

        def evaluate(phi: Tensor, which: Tensor) -> Totals:
            return Tracking(marginal, len(phi), near)(
                phi, torch.arange(len(phi), device=phi.device)
            )

        guess = torch.cat([penalty.center, population.center[:, size:]], 1)
        scales = marginal.scales[None]
        return Surface(evaluate, population.layout, population.center, scales, torch.Size(), guess)

    def _fitted(self, population: Posterior, problem: Problem) -> "FittedPopulation":
        """Held at the estimates that it made of a problem."""
        origins = problem.rows.since[:, 0].unique().tolist()
        start = math.nan if problem.data.start_time is not None else None
        if len(origins) == 1 and problem.data.calendar is None:
            start = origins[0]
        return FittedPopulation(
            self.filter,
            self.random,
            self.correlated,
            typical=population,
            start=start,
            calendar=problem.data.calendar,
        )


@dataclass(eq=False, repr=False)
class FittedPopulation(Population):
    """A population that is held at its estimates, for new series."""

    _: KW_ONLY
    typical: Posterior
    start: float | None = None
    """When the fit's series began: None if each at its first row, and NaN if at other times."""
    calendar: Calendar | None = None
    """The fit's, since its rates are in that unit."""

    @property
    def _held_names(self) -> tuple[str, ...]:
        return ()

    def _new_data(
        self,
        y: Any,
        times: Any,
        inputs: Any = None,
        start_time: Times | None = None,
        events: Any = None,
    ) -> Data:
        inherited = self.start if start_time is None else None
        if inherited is not None and math.isnan(inherited):
            raise ValueError(
                "The population was fitted with a `start_time` that does not carry over to new "
                "series. Give them their own `start_time`."
            )
        start = start_time if inherited is None else inherited
        model = self.filter.model
        data = read_data(model, y, times, inputs, start, events=events, calendar=self.calendar)
        if inherited is not None and data.times is not None and (data.times < inherited).any():
            raise ValueError(
                f"The population's series began at time {inherited:g}, and these `times` begin "
                "earlier. Give `start_time`."
            )
        return data

    def _read(
        self, y: Any, times: Any, inputs: Any, start_time: Any, state: Any, events: Any = None
    ) -> Data:
        super()._read(y, times, inputs, start_time, state, events)  # for its refusals
        return self._new_data(y, times, inputs, start_time, events)

    def _require(self, problem: Problem) -> None:
        if problem.estimands.layout != self.typical.layout[:-1]:
            raise ValueError(
                "`params` must fix the same unknowns as it did in the population's fit."
            )

    def _typical(self, problem: Problem) -> tuple[Typical, Penalty]:
        phi = self.typical.center
        marginal, penalty = self._marginal(problem, phi[:, : problem.estimands.layout.size])
        known = torch.diag(marginal.scales**-2 / torch.finfo(phi.dtype).eps)
        converged = phi[:, 0].isfinite()
        return Typical(marginal, marginal.terms(phi), self.typical, known, converged), penalty

    def _fitted(self, population: Posterior, problem: Problem) -> "FittedPopulation":
        return self

    def _hierarchy(self) -> Hierarchy:
        random = self.typical.layout.places(listed(self.random))
        return Hierarchy(self.filter, self.typical, random, self._new_data)
