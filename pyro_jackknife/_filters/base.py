"""What all filters share: their likelihood, for Pyro and for the estimators."""

from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass

import pyro
import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times, check_number, names_of
from .._data.data import Inputs, read_data
from .._data.events import Events
from .._driver.method import Method
from .._driver.problem import Problem
from .._driver.settings import Settings
from .._model.hazards import ONLY_VARIANCE, unseen_states
from .._model.sites import sample_unknowns
from .._model.system import System
from .._ops.internals import uncompiled
from .._results.record import Record
from .distribution import FilterDistribution
from .gaussian import Gaussian
from .predictive import check_first_series, offer_states
from .rules import Jacobian


@dataclass(eq=False, repr=False)
class Filter(Method, Settings):
    """A method that integrates the states out, for given values of the unknowns."""

    _: KW_ONLY
    gate: float | None = None
    """Skip a reading that is more than this many standard deviations from its prediction."""

    _arrangements = frozenset(["Joint"])
    """How it can track unknowns. `Joint` needs only that it works on the system's whole state."""
    _has_step = False
    """Whether `_step` is this very filter, and no stand-in."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gate is not None:
            check_number("gate", self.gate, 1)

    def _step(self, system: System, keep: frozenset[str] = frozenset()) -> Gaussian:
        """The recursion that an estimator differentiates. By default the EKF stands in."""
        return Gaussian(system, Jacobian(), keep, self.gate)

    def _objections(self, problem: Problem, result: Record) -> dict[str, Tensor]:
        names = [] if self._needs.density else unseen_states(problem.system)
        marks = torch.ones_like(problem.everyone, dtype=torch.bool)
        return {ONLY_VARIANCE.format(names_of(names)): marks} if names else {}

    def _adopt(self, problem: Problem, mean: Tensor, factor: Tensor) -> object:
        """A carry that goes on from Gaussian states, which another method reached."""
        raise TypeError(f"{self._name} cannot take over from another filter.")

    @uncompiled
    def distribution(
        self,
        times: Times,
        *,
        inputs: Numbers | Inputs | None = None,
        params: Params | None = None,
        start_time: Times | None = None,
        events: Events | None = None,
    ) -> FilterDistribution:
        """The distribution of a whole series, with event shape `(T, m)`, for any Pyro model.

        Its batch shape is that of `times`, `inputs` and `params` together. The model's
        parameters that `params` leaves out are registered with Pyro, so that SVI trains them.
        `Predictive` gives `"states"`, as it does for `pyro_model`.
        """
        data = read_data(self.model, None, times, inputs, start_time, events=events)
        values = sample_unknowns(self.model, params, priors=False)
        offer_states()
        return FilterDistribution(self._likelihood(), data, values)

    @uncompiled
    def pyro_model(
        self,
        y: Numbers | None,
        times: Times | None = None,
        inputs: Numbers | Inputs | None = None,
        *,
        params: Params | None = None,
        start_time: Times | None = None,
        events: Events | None = None,
    ) -> Tensor:
        """A Pyro model: the module's sample sites, shared by all series, and then the site `"y"`.

        `y=None` simulates. Asked for `"states"`, `Predictive` gives state paths: drawn given `y`,
        or those behind the simulated `y`. NUTS holds a `PyroParam` fixed, as it always does.
        """
        check_first_series()
        data = read_data(self.model, y, times, inputs, start_time, events=events)
        series = torch.broadcast_shapes(*data.batch_shapes.values())
        with ExitStack() as plates:
            distribution = FilterDistribution(
                self._likelihood(), data, sample_unknowns(self.model, params, priors=True)
            )
            for axis, size in enumerate(series):
                plates.enter_context(
                    pyro.plate(f"series_{axis}" if axis else "series", size, dim=axis - len(series))
                )
            offer_states()
            return pyro.sample("y", distribution, obs=None if y is None else data.y)


class OverFilter(Method):
    """A method that is built on a filter, and has its settings."""

    filter: Filter

    def __post_init__(self) -> None:
        if not isinstance(self.filter, Filter):
            raise self._refusal()

    def _refusal(self) -> TypeError:
        return TypeError(
            "`filter` must be a filter built on a model, such as pj.UKF(model), not "
            f"{type(self.filter).__name__}."
        )

    @property
    def _settings(self) -> Settings:
        return self.filter

    @property
    def _name(self) -> str:
        return f"{type(self).__name__}({self.filter._name})"

    @property
    def _sampled(self) -> bool:
        return self.filter._sampled

    def _likelihood(self) -> Filter:
        return self.filter
