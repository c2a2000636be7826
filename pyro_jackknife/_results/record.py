"""What a result holds, and what can be read straight from that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arguments import Numbers, Times
from .._data.data import Inputs
from .._data.events import Events
from .._ops.factors import diagonal, row_norms
from .._ops.nested import Tensors, map_tensors
from .._ops.resampling import weighted_quantiles
from .._status import has_failed, words
from .estimates import Estimates
from .info import Findings, Info
from .state import State

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
R = TypeVar("R", bound="Record")
_NO_SOURCE = (
    "This needs the method and model that made the result. Load it with "
    "pj.load(path, model=...), or ask the filtered result and not a smoothed one."
)


class Source:
    """How a result reaches the run that made it. This one, of a bare checkpoint, cannot."""

    def recall(self, name: str) -> Tensors:
        """History that was not stored, by running again."""
        raise ValueError(_NO_SOURCE)

    def state_quantiles(self, result: Record, levels: Tensor) -> Tensor | None:
        """`(series, T, levels, n)`, or None if the states are Gaussian."""
        if result._info.sampled:
            raise ValueError(_NO_SOURCE)
        return None

    def smooth(self, result: R) -> R:
        raise ValueError(_NO_SOURCE)

    def paths(self, result: Record, count: int, seed: int | None) -> Tensor:
        """`(series, count, T, n)`."""
        raise ValueError(_NO_SOURCE)

    def forecast(
        self, result: R, times: Times, inputs: Numbers | Inputs | None, events: Events | None
    ) -> R:
        raise ValueError(_NO_SOURCE)

    def step_log_likelihoods(self, draws: Tensors | None) -> Tensor:
        """`(draws, *batch, T)` for draws of the unknowns, or for the run's own values."""
        raise ValueError(_NO_SOURCE)

    def run_of(self) -> Any:
        """The run itself, for what is built on a fit: profiles, rankings and populations."""
        raise ValueError(_NO_SOURCE)

    def series_axes(self) -> int:
        """How many of the last batch axes belong to the data."""
        raise ValueError(_NO_SOURCE)

    def unpooled(self, result: Record) -> Record:
        """The result for each draw, if this one pools several."""
        return result

    def portable(self) -> Source:
        """What of this can be pickled or stored."""
        return Source()


def _levels(quantiles: Sequence[float] | Tensor) -> Tensor:
    levels = torch.as_tensor(quantiles, dtype=torch.float64, device="cpu")
    if levels.dim() != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(
            "`quantiles` must be a list of numbers from 0 to 1, such as [0.025, 0.975], not "
            f"{quantiles!r}."
        )
    return levels


@dataclass(eq=False, repr=False)
class Record:
    """Inside, each tensor has one leading axis: a row for each series, or one for all."""

    _info: Info
    _history: Tensors
    _findings: Findings
    _estimates: Estimates
    _state: State | None = None
    _source: Source = field(default_factory=Source)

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
            return diagonal(history[dense]).sqrt()
        if not self._info.complete:
            raise AttributeError(f"`{name}` was not stored. Add it to keep=, or leave keep= out.")
        found = self._source.recall(name)
        if not found.keys() - history.keys():
            raise AttributeError(
                f"{self._info.kind.capitalize()} results of {self._info.method} have no `{name}`."
            )
        history.update(found)
        return self._flat(name)

    def _carried(self, kind: type[T]) -> T:
        """The method's own record, after the last row."""
        assert self._state is not None and isinstance(self._state._carry, kind)
        return self._state._carry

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
        return self._shaped(self._findings.log_likelihood)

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
        return {k: self._shaped(v) for k, v in self._findings.details.items()}

    @property
    def modes(self) -> dict[str, Tensor]:
        """The separate optima that the starts found, best first: `"weight"` and each unknown."""
        return {k: self._shaped(v) for k, v in self._findings.modes.items()}

    @property
    def times(self) -> Tensor:
        """The times of the rows: `(T,)`, or `(*batch, T)` if the series have their own."""
        times = self._history["times"]
        return times[0] if len(times) == 1 else self._shaped(times)

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        """The rows' dates, as a pandas index, if the data had dates; otherwise None."""
        calendar = self._info.calendar
        return calendar.dates(self._history["times"][0].cpu().numpy()) if calendar else None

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
        """`"native"`, `"fused"` or `"torch"`."""
        return self._info.engine

    @property
    def notes(self) -> list[str]:
        """What a reader of this result should know."""
        return self._info.notes

    @property
    def failed(self) -> Tensor:
        """True for each series that has no usable answer, `(*batch,)`."""
        return self._shaped(has_failed(self._findings.status))

    @property
    def status(self) -> str | list:
        """A word for the series, or nested lists of words in the shape of the batch."""
        return np.array(words(self._findings.status)).reshape(self._info.batch).tolist()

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
        return self._with_fixed(self._estimates.values, ())

    @property
    def param_history(self) -> Tensors:
        """The estimates after each row, `(*batch, T, ...)`, for online methods."""
        layout = self._estimates.layout
        return (
            {k: self._shaped(v) for k, v in layout.decode(self._flat("param_history")).items()}
            if layout
            else {}
        )

    def param_history_quantiles(self, quantiles: Sequence[float]) -> Tensors:
        """Bands around `param_history`, each `(len(quantiles), *batch, T, ...)`."""
        center, std = self._flat("param_history"), self._flat("param_std")
        rows = Estimates(
            {},
            self._estimates.layout,
            center.flatten(0, 1),
            torch.diag_embed(std.flatten(0, 1) ** 2),
            skew=None if self._estimates.skew is None else self._flat("param_skew").flatten(0, 1),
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
        bands: Tensor | None
        if "particles" in self._history and "weights" in self._history:
            samples, weights = (self._history[k].flatten(0, 1) for k in ("particles", "weights"))
            bands = weighted_quantiles(samples, weights, levels).unflatten(0, mean.shape[:2])
        else:
            bands = self._source.state_quantiles(self, levels)
        if bands is None:
            bands = (
                mean[:, :, None]
                + torch.special.ndtri(levels)[:, None] * self._flat("std")[:, :, None]
            )
        positive = torch.tensor(
            [s in self._info.positive for s in self._info.states], device=mean.device
        )
        return self._shaped(torch.where(positive, bands.clamp(min=0), bands).movedim(2, 0), 1)

    def smooth(self) -> Self:
        """The states given all of this run's rows."""
        return self if self._info.kind == "smoothed" else self._source.smooth(self)

    def sample_paths(self, num_samples: int = 1, *, seed: int | None = None) -> Tensor:
        """Draws of the whole path of the states given the data, `(num_samples, *batch, T, n)`."""
        return self._shaped(self._source.paths(self, num_samples, seed).transpose(0, 1), 1)

    def forecast(
        self, times: Times, inputs: Numbers | Inputs | None = None, events: Events | None = None
    ) -> Self:
        """The states (`mean`, `std`) and observations (`predicted`) at later times."""
        return self._source.forecast(self, times, inputs, events)

    def __deepcopy__(self, memo: dict) -> Self:
        """The figures are copied. The run behind them never changes, and so is shared."""
        own = map_tensors(Tensor.clone, (self._history, self._findings, vars(self._estimates)))
        info = replace(self._info, notes=list(self.notes))
        return type(self)(info, *own[:2], Estimates(**own[2]), self._state, self._source)

    def _moved(self, device: torch.device) -> Self:
        """The figures on a device, without the run behind them."""
        own = self._history, self._findings, vars(self._estimates)
        history, findings, estimates = map_tensors(lambda v: v.to(device), own)
        state = self._state and self._state._to(device)
        return type(self)(self._info, history, findings, Estimates(**estimates), state)

    def __getstate__(self) -> dict[str, object]:
        source = self._source.portable() if self._info.kind == "filtered" else Source()
        return vars(self) | {"_source": source}

    def _derived(self, kind: str, history: Tensors, source: Source) -> Self:
        """Other states for the same rows and estimates."""
        shared = {k: self._history[k] for k in ("times", "y")}
        info = replace(self._info, kind=kind, complete=True)
        return replace(self, _info=info, _history=history | shared, _source=source)
