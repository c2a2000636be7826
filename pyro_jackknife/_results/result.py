"""The one result type."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._engine import Tensors
from .._ops.factors import row_norms
from .._ops.resampling import weighted_quantiles
from .diagnostics import Diagnostics, diagnose, series_index
from .estimates import Estimates
from .source import Info, NoSource
from .state import State

STATUSES = (
    "ok",
    "poor fit",
    "not identified",
    "not converged",
    "too short",
    "flat",
    "diverged",
    "impossible",
    "stiff",
)
OK, POOR_FIT, NOT_IDENTIFIED, NOT_CONVERGED, TOO_SHORT, FLAT, BROKEN = range(7)
"""From `TOO_SHORT` on, a series has no usable answer."""


def _levels(quantiles: Sequence[float] | Tensor) -> Tensor:
    levels = torch.as_tensor(quantiles, dtype=torch.float64, device="cpu")
    if levels.dim() != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(
            "`quantiles` must be a list of numbers from 0 to 1, such as [0.025, 0.975], not "
            f"{quantiles!r}."
        )
    return levels


@dataclass(eq=False, repr=False)
class Result:
    """States, predictions, estimates and their uncertainty, for each series of a batch."""

    _info: Info
    _history: Tensors
    _series: Tensors
    _estimates: Estimates
    _state: State | None = None
    _source: Any = field(default_factory=NoSource)

    def _shaped(self, tensor: Tensor, axis: int = 0) -> Tensor:
        batch, shape = self._info.batch, tensor.shape
        if shape[axis] != batch.numel():
            tensor = tensor.expand(*shape[:axis], batch.numel(), *shape[axis + 1 :])
        return tensor.reshape((*shape[:axis], *batch, *shape[axis + 1 :]))

    def _flat(self, name: str) -> Tensor:
        """History of shape `(series, T, ...)`, stored, derived or recomputed."""
        history = self._history
        if name in history:
            return history[name]
        if name in ("cov", "std") and "factor" in history:
            factor = history["factor"]
            return factor @ factor.mT if name == "cov" else row_norms(factor)
        if (dense := name.replace("std", "cov")) in history:
            return history[dense].diagonal(dim1=-2, dim2=-1).sqrt()
        if not self._info.complete:
            raise AttributeError(f"`{name}` was not stored. Add it to keep=, or leave keep= out.")
        found = self._source.recall(name)
        if not found.keys() - history.keys():
            raise AttributeError(
                f"{self._info.kind.capitalize()} results of {self._info.method} have no `{name}`."
            )
        history.update(found)
        return self._flat(name)

    def _get(self, name: str) -> Tensor:
        return self._shaped(self._flat(name))

    @property
    def mean(self) -> Tensor:
        """The states, `(*batch, T, n)`. A padded row repeats the last real one."""
        return self._get("mean")

    @property
    def std(self) -> Tensor:
        """Their standard deviations, `(*batch, T, n)`."""
        return self._get("std")

    @property
    def cov(self) -> Tensor:
        """Their covariances, `(*batch, T, n, n)`."""
        return self._get("cov")

    @property
    def predicted(self) -> Tensor:
        """The prediction of each row of `y` from the rows before it, `(*batch, T, m)`."""
        return self._get("predicted")

    @property
    def predicted_std(self) -> Tensor:
        """Its standard deviations, with the observation noise, `(*batch, T, m)`."""
        return self._get("predicted_std")

    @property
    def predicted_cov(self) -> Tensor:
        """Its covariances, `(*batch, T, m, m)`."""
        return self._get("predicted_cov")

    @property
    def log_likelihood(self) -> Tensor:
        """Of this run's rows, `(*batch,)`. It is -inf for a series that failed."""
        return self._shaped(self._series["log_likelihood"])

    @property
    def step_log_likelihood(self) -> Tensor:
        """Of each row given those before it, `(*batch, T)`."""
        return self._get("step_log_likelihood")

    @property
    def outliers(self) -> Tensor:
        """Which rows a gate discounted, `(*batch, T)`."""
        return self._get("outliers") > 0

    @property
    def ess(self) -> Tensor:
        """The effective number of particles before each branching, `(*batch, T)`."""
        return self._get("ess")

    @property
    def particles(self) -> Tensor:
        """The particles or ensemble members after each row, `(*batch, T, count, n)`."""
        return self._get("particles")

    @property
    def weights(self) -> Tensor:
        """Their weights, `(*batch, T, count)`."""
        return self._get("weights")

    @property
    def details(self) -> dict[str, Tensor]:
        """Further figures of the method, by name, each with the batch axes in front."""
        return {
            k: self._shaped(v)
            for k, v in self._series.items()
            if k not in ("log_likelihood", "status", "weak") and not k.startswith("mode.")
        }

    @property
    def modes(self) -> dict[str, Tensor]:
        """A trajectory fit's solutions, likeliest first: `"weight"` and each unknown."""
        return {
            k.removeprefix("mode."): self._shaped(v)
            for k, v in self._series.items()
            if k.startswith("mode.")
        }

    @property
    def times(self) -> Tensor:
        """The times of the rows: `(T,)`, or `(*batch, T)` if the series have their own."""
        times = self._history["times"]
        return times[0] if len(times) == 1 else self._shaped(times)

    @property
    def dates(self) -> Any:
        """The rows' dates, as a pandas index, if the data had dates; otherwise None."""
        calendar = self._info.calendar
        return calendar and calendar.dates(self._history["times"][0].cpu().numpy())

    @property
    def time_unit(self) -> str | None:
        """The unit of `times`, and of rates, if the data had dates."""
        return self._info.calendar.unit if self._info.calendar else None

    @property
    def state(self) -> State | None:
        """Where to resume, as `run(..., state=result.state)`."""
        return self._state

    @property
    def engine(self) -> str:
        """`"native"` or `"torch"`."""
        return self._info.engine

    @property
    def notes(self) -> list[str]:
        """What a reader of this result should know."""
        return self._info.notes

    @property
    def failed(self) -> Tensor:
        """True for each series that has no usable answer, `(*batch,)`."""
        return self._shaped(self._series["status"] >= TOO_SHORT)

    @property
    def status(self) -> Any:
        """A word for the series, or nested lists of words in the shape of the batch."""
        return np.array(STATUSES, dtype=object)[
            self._shaped(self._series["status"]).cpu().numpy()[None]
        ].tolist()[0]

    def _with_fixed(self, found: Tensors, lead: tuple[int, ...]) -> Tensors:
        values = {k: self._shaped(v, len(lead)) for k, v in found.items()}
        for name, value in self._estimates.fixed.items():
            if len(value) == 1 and not lead:
                values[name] = value[0]
            else:
                values[name] = self._shaped(value.expand(*lead, *value.shape), len(lead))
        return values

    @property
    def params(self) -> Tensors:
        """The final estimates by name, fit to pass as `params=` to any method."""
        return self._with_fixed(self._estimates.coding.decode(self._estimates.center), ())

    @property
    def param_history(self) -> Tensors:
        """The estimates after each row, `(*batch, T, ...)`, for online methods."""
        coding = self._estimates.coding
        return (
            {k: self._shaped(v) for k, v in coding.decode(self._flat("param_history")).items()}
            if coding
            else {}
        )

    def param_history_quantiles(self, quantiles: Sequence[float]) -> Tensors:
        """Bands around `param_history`, each `(len(quantiles), *batch, T, ...)`."""
        center, std = self._flat("param_history"), self._flat("param_std")
        rows = Estimates(
            {},
            self._estimates.coding,
            center.flatten(0, 1),
            torch.diag_embed(std.flatten(0, 1) ** 2),
        )
        return {
            k: self._shaped(v.unflatten(1, center.shape[:2]), 1)
            for k, v in rows.quantiles(_levels(quantiles)).items()
        }

    def median(self) -> Tensors:
        """The median of each unknown, in the shapes of `params`."""
        if self._estimates.draws is None:
            return self.params
        return self._with_fixed(
            {k: v[0] for k, v in self._estimates.quantiles(_levels([0.5])).items()}, ()
        )

    def quantiles(self, quantiles: Sequence[float]) -> Tensors:
        """Quantiles of each unknown, `(len(quantiles), *batch, ...)`."""
        return self._with_fixed(self._estimates.quantiles(_levels(quantiles)), (len(quantiles),))

    def get_samples(self, num_samples: int = 1000, *, seed: int | None = None) -> Tensors:
        """Draws of the unknowns, `(num_samples, *batch, ...)`, from the law behind `quantiles`."""
        return self._with_fixed(self._estimates.sample(num_samples, seed), (num_samples,))

    def state_quantiles(self, quantiles: Sequence[float]) -> Tensor:
        """Bands for the states, `(len(quantiles), *batch, T, n)`; weighted for particles."""
        mean = self._flat("mean")
        levels = _levels(quantiles).to(mean)
        if "particles" in self._history and "weights" in self._history:
            cloud, weights = (self._history[k].flatten(0, 1) for k in ("particles", "weights"))
            bands: Tensor | None = weighted_quantiles(cloud, weights, levels).unflatten(
                0, mean.shape[:2]
            )
        else:
            exact = self._info.sampled or not isinstance(self._source, NoSource)
            bands = self._source.state_quantiles(levels) if exact else None
        if bands is None:
            bands = (
                mean[:, :, None]
                + torch.special.ndtri(levels)[:, None] * self._flat("std")[:, :, None]
            )
        positive = torch.tensor(
            [s in self._info.positive for s in self._info.states], device=mean.device
        )
        return self._shaped(torch.where(positive, bands.clamp(min=0), bands).movedim(2, 0), 1)

    def smooth(self) -> Result:
        """The states given all of this run's rows."""
        return self if self._info.kind == "smoothed" else self._source.smooth(self)

    def sample_paths(self, num_samples: int = 1, *, seed: int | None = None) -> Tensor:
        """Draws of the whole path of the states given the data, `(num_samples, *batch, T, n)`."""
        return self._shaped(self._source.paths(self, num_samples, seed).transpose(0, 1), 1)

    def forecast(self, times: Any, inputs: Any = None) -> Result:
        """The states (`mean`, `std`) and observations (`predicted`) at later times."""
        return self._source.forecast(self, times, inputs)

    def mix(self) -> Result:
        """Pool the first batch axis, which holds posterior draws, into one result.

        Its spread includes the uncertainty of the unknowns. Draws that failed are left out.
        """
        from .mixture import mix

        return mix(self)

    def summary(self, level: float = 0.95) -> Any:
        """A pandas table of the estimates, their standard errors and central intervals."""
        from .tables import summary

        return summary(self, level)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table of the states and their intervals, by time or date."""
        from .tables import states

        return states(self, level)

    def to_arviz(self, num_samples: int = 1000, *, seed: int | None = None) -> Any:
        """The draws and per-step log-likelihoods in ArviZ's form. Needs the `arviz` extra."""
        from .tables import to_arviz

        return to_arviz(self, num_samples, seed)

    def diagnostics(self) -> Diagnostics:
        """Check the one-step prediction errors."""
        return diagnose(self._get("innovations"), self.failed)

    def plot(self, series: int | tuple[int, ...] = 0, *, title: str | None = None) -> Any:
        """A matplotlib figure of one series: the data, the states, and the unknowns over time."""
        from .plots import plot_result

        return plot_result(self, series_index(series, self._info.batch), title)

    def __repr__(self) -> str:
        from .tables import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from .tables import describe_html

        return describe_html(self)

    def __getstate__(self) -> dict[str, Any]:
        """A recorded model cannot be pickled, so it is recorded again when it is next needed."""
        source = self._source
        return vars(self) | {
            "_source": type(source)(**source.recipe())
            if hasattr(type(source), "recipe") and self._info.kind == "filtered"
            else NoSource()
        }

    def _derived(self, kind: str, history: Tensors, source: Any) -> Result:
        """Other states for the same rows and estimates."""
        shared = {k: self._history[k] for k in ("times", "y")}
        info = replace(self._info, kind=kind, complete=True)
        return replace(self, _info=info, _history=history | shared, _source=source)
