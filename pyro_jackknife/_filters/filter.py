"""What every filter with a likelihood offers to Pyro."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pyro
import torch
from torch import Tensor

from .._engine import Tensors
from .._model.arguments import check_number
from .._model.data import read_data
from .._model.problem import Problem, Settings
from .._model.resolver import outputs_of
from .._model.sites import sample_unknowns
from .distribution import FilterDistribution
from .method import Method
from .origin import Origin


@dataclass(eq=False, repr=False)
class Filter(Method, Settings):
    """A method that integrates the states out, for given values of the unknowns."""

    _: KW_ONLY
    gate: float | None = None
    """Skip a reading that is more than this many standard deviations from its prediction."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gate is not None:
            check_number("gate", self.gate, 1)

    def _adopt(self, problem: Problem, mean: Tensor, factor: Tensor) -> Tensors:
        """A carry that goes on from Gaussian states, which another method reached."""
        raise TypeError(f"{self._name} cannot take over from another filter.")

    def distribution(
        self,
        times: Any,
        *,
        inputs: Any = None,
        params: Mapping[str, Any] | None = None,
        start_time: Any = None,
    ) -> FilterDistribution:
        """The distribution of a whole series, with event shape `(T, m)`, for any Pyro model.

        Its batch shape is that of `times`, `inputs` and `params` together. The model's
        parameters that `params` leaves out are registered with Pyro, so that SVI trains them.
        """
        data = read_data(
            None, times, inputs, start_time, outputs_of(self.model), tuple(self.model.inputs)
        )
        return FilterDistribution(
            self, data, sample_unknowns(self.model, params or {}, priors=False)
        )

    def pyro_model(
        self,
        y: Any,
        times: Any = None,
        inputs: Any = None,
        *,
        params: Mapping[str, Any] | None = None,
        start_time: Any = None,
    ) -> Tensor:
        """A Pyro model: the module's sample sites, shared by all series, and then the site `"y"`.

        `y=None` simulates. Asked for `"states"`, `Predictive` gives state paths: drawn given `y`,
        or those behind the simulated `y`. NUTS holds a `PyroParam` fixed, as it always does.
        """
        data = read_data(
            y, times, inputs, start_time, outputs_of(self.model), tuple(self.model.inputs)
        )
        series = torch.broadcast_shapes(*data.batch_shapes.values())
        with ExitStack() as plates:
            distribution = FilterDistribution(
                self, data, sample_unknowns(self.model, params or {}, priors=True)
            )
            for axis, size in enumerate(series):
                plates.enter_context(
                    pyro.plate(f"series_{axis}" if axis else "series", size, dim=axis - len(series))
                )
            site = _Watch()
            with site:
                value = pyro.sample("y", distribution, obs=None if y is None else data.y)
            if site.predictive:
                pyro.deterministic("states", self._states(site.distribution, value), event_dim=2)
        return value

    def _states(self, distribution: FilterDistribution, y: Tensor) -> Tensor:
        if distribution._drawn is not None and distribution._drawn[1] is y:
            return distribution._drawn[0]
        problem = distribution._problem(y)
        result = self._finish(problem, "none", Origin(self, problem.data, None, problem), "ignore")
        return result.sample_paths(1)[0]


class _Watch(pyro.poutine.messenger.Messenger):
    """Sees the site `"y"` as the outer handlers left it.

    Drawing paths costs more than the likelihood, so it is done only under `Predictive`, which
    masks the whole model.
    """

    def _pyro_post_sample(self, msg: Any) -> None:
        self.distribution, self.predictive = msg["fn"], msg["mask"] is False
