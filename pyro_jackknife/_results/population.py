"""What a fit says of the population that its series were drawn from."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._arguments import Numbers, Times
from .._ops.factors import diagonal
from .._ops.nested import Tensors
from . import tables
from .record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class PopulationFit:
    """`fit.population`. The keywords for a new series are `inputs`, `events`, `start_time`, and
    `params` for its covariates. By default it starts when the fit's series did.
    """

    def __init__(self, fit: Record) -> None:
        self._fit = fit
        self._typical = tables.typical(fit)

    @property
    def _method(self) -> Any:
        run = self._fit._source.run_of()
        return run.method._fitted(self._typical._posterior, run.problem)

    @property
    def params(self) -> Tensors:
        """The typical values, and `"between_cov"`: unconstrained, and in the order of `random`."""
        return self._typical.params

    @property
    def shrinkage(self) -> dict[str, float]:
        """For each random effect, the share of its spread that the series' own estimates lack."""
        own = self._fit._findings.details["effects"].square().nanmean(0)
        kept = (own / diagonal(self.params["between_cov"])).sqrt().nan_to_num()
        names = self._typical._posterior.layout[-1].names
        return dict(zip(names, (1 - kept).tolist(), strict=True))

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A pandas table of `params`, with standard errors and central intervals."""
        return tables.summary(self._typical, level)

    def quantiles(self, quantiles: Sequence[float]) -> Tensors:
        """Of each of `params`, `(len(quantiles), ...)`."""
        return self._typical.quantiles(quantiles)

    def get_samples(self, num_samples: int = 1000, *, seed: int | None = None) -> Tensors:
        """Draws of `params`, `(num_samples, ...)`."""
        return self._typical.get_samples(num_samples, seed=seed)

    def simulate(
        self,
        times: Times,
        *,
        batch: int | Sequence[int] = (),
        seed: int | None = None,
        **given: Any,
    ) -> tuple[Tensor, Tensor]:
        """`(states, y)` of new series, each with effects of its own, as `pj.simulate` gives."""
        return self._method._hierarchy().simulate(times, batch, seed, **given)

    def forecast(
        self, times: Times, *, num_samples: int = 500, seed: int | None = 0, **given: Any
    ) -> Any:
        """A result for a new series with no readings, pooled over draws of its unknowns."""
        return self._method._hierarchy().forecast(times, num_samples, seed, **given)

    def run(self, y: Numbers, times: Times | None = None, **given: Any) -> Any:
        """Fit new series, with the population held as it is. That result can then forecast."""
        return self._method.run(y, times, **given)

    @property
    def pyro_model(self) -> Callable[[], Tensor]:
        """The hierarchy on the fit's data, as a Pyro model that takes no arguments.

        Its sites are the typical values, `"between_sd"`, `"between_corr"` if the effects are
        correlated, and in the plate `"series"` the standardised `"effects"` and `"y"`. An unknown
        with no prior gets a wide one. Start from the fit with `init_to_result(fit)`.
        """
        return self._method._hierarchy().program(self._fit)

    def plot_fits(self, names: Sequence[str] | None = None) -> "Figure":
        """Each series' data, beside its own fit."""
        from .plates import plot_batch

        return plot_batch(self._fit, list(names or map(str, range(self._fit.failed.numel()))))

    def plot(self, num_samples: int = 200, *, seed: int | None = 0) -> "Figure":
        """The data against bands from so many simulations of the whole study."""
        from .checks_plots import plot_bands

        simulated = self._method._hierarchy().replicates(self._fit, num_samples, seed)
        history = self._fit._history
        y, times = torch.broadcast_tensors(history["y"], history["times"][..., None])
        return plot_bands(times[..., 0], y, simulated, self._fit._info.observed)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)
