"""What a result holds, what can be read straight from that, and how it reaches its run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arguments import Numbers, Times, check_count
from .._data.data import Data, Inputs
from .._data.events import Events
from .._ops.factors import diagonal, row_norms
from .._ops.nested import Tensors, map_tensors
from .._ops.resampling import weighted_quantiles
from .._status import Status, has_failed, words
from .advice import Names, poor_fits
from .checks import Checks
from .info import Findings, Info
from .posterior import DRAWS, Posterior
from .state import State, joined_errors

if TYPE_CHECKING:
    import pandas as pd

R = TypeVar("R", bound="Record")
AT_ONCE = 2**22
"""Numbers in one block of a large computation, which bounds its memory."""


class Source(Protocol):
    """How a result reaches the run that made it: a `Rerun`, or a `Mixture` of them."""

    def run_of(self) -> Any:
        """The `Rerun` behind it, for what is built on a fit: profiles, rankings, populations."""

    def serving(self, result: Record) -> Source:
        """The source that takes the uncertainty of the unknowns to the states and readings."""

    def portable(self, result: Record) -> Source | None:
        """What of this can be pickled or stored with a result."""

    def recall(self, result: Record, name: str) -> Tensors:
        """History that was not stored, by running again."""

    def errors(self, result: Record) -> Tensors:
        """The `"innovations"` by which it is judged, and the rows' `"scores"` if it has any."""

    def objections(self, result: Record) -> dict[str, Tensor]:
        """What else makes a poor fit: the series that each piece of advice is for."""

    def state_quantiles(self, result: Record, levels: Tensor) -> Tensor:
        """`(series, T, levels, n)`, of states that are not Gaussian."""

    def predicted_draws(self, result: Record, cells: Tensor, count: int) -> Tensor:
        """Readings `(cells, count, m)` given earlier rows. Cell s T + t is row t of series s."""

    def paths(self, result: Record, count: int, seed: int | None) -> Tensor:
        """States `(series, count, T, n)` given all the rows."""

    def readings(self, result: Record, count: int, seed: int | None) -> Tensor:
        """Readings `(series, count, T, m)` along such paths."""

    def smooth(self, result: R, at: Data | None) -> R:
        """The states in hindsight, at the times of `at` or else of the rows."""

    def trajectory(self, result: R, at: Data | None) -> R:
        """The noise-free path, likewise."""

    def forecast(self, result: R, later: Data, on_failure: str | None = None) -> R:
        """The states and readings at rows that have no readings."""


def _levels(quantiles: Sequence[float] | Tensor) -> Tensor:
    levels = torch.as_tensor(quantiles, dtype=torch.float64, device="cpu")
    if levels.dim() != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(
            "`quantiles` must be a list of numbers from 0 to 1, such as [0.025, 0.975], not "
            f"{quantiles!r}."
        )
    return levels


def _gaussian_quantiles(mean: Tensor, std: Tensor, levels: Tensor) -> Tensor:
    """`(series, T, levels, n)` from `(series, T, n)`."""
    return mean[:, :, None] + torch.special.ndtri(levels)[:, None] * std[:, :, None]


@dataclass(eq=False, repr=False)
class Record:
    """Inside, each tensor has one leading axis: a row for each series, or one for all."""

    _info: Info
    _history: Tensors
    _findings: Findings
    _posterior: Posterior
    _state: State | None = None
    _origin: Source | None = None
    _unjudged: bool = False
    """True until its errors have been checked, or its parent's judgement has been taken over.

    A plain filter is often run only for its likelihood, so that waits until the status is read.
    """
    _parent: Record | None = None
    """The result that this one was made from, whose estimates and judgement it shares."""

    @property
    def _source(self) -> Source:
        if self._origin is None:
            raise ValueError(
                "This needs the method and model that made the result. Load it with "
                "pj.load(path, model=...), and save the filtered result, not one made from it."
            )
        return self._origin

    @property
    def _served(self) -> Source:
        return self._source.serving(self)

    def _errors(self) -> Tensors:
        if self._origin is None or self._info.kind != "filtered":
            scores = {"scores": self._history["scores"]} if "scores" in self._history else {}
            return {"innovations": self._flat("innovations")} | scores
        return self._origin.errors(self)

    def _checks(self, errors: Tensors) -> Checks:
        """Of these rows' `errors`; in a stream, along with those of the rows just before."""
        if self._state is not None and self._info.kind == "filtered":
            errors = joined_errors([*self._state._errors[:-1], errors])
        return Checks.of(errors["innovations"], errors.get("scores"), self._info.whitened)

    def _judge(self, first: int = 0, checks: Checks | None = None) -> None:
        """Complete the status and the notes, once."""
        if not self._unjudged:
            return
        status = self._findings.status
        if self._parent is None:
            poor, said = self._poor_fits(first, checks)
            found = poor * Status.POOR_FIT
        else:
            found = self._parent._status
            said = self._parent.notes
        self._findings = self._findings._replace(status=status.where(status > Status.OK, found))
        self._info = replace(self._info, notes=list(dict.fromkeys(self._info.notes + said)))
        self._unjudged = False

    def _poor_fits(self, first: int, checks: Checks | None) -> tuple[Tensor, list[str]]:
        info = self._info
        errors = self._errors()
        earlier = 0
        if "innovations" in errors:
            checks = checks or self._checks(errors)
            earlier = checks.outliers.shape[1] - errors["innovations"].shape[1]
        unknowns = [block.name for block in self._posterior.layout for _ in range(block.size)]
        gated = "outliers" in self._history
        names = Names(info.batch, first, earlier, info.observed, unknowns, info.noise_free, gated)
        usable = ~has_failed(self._findings.status)
        return poor_fits(usable, self._source.objections(self), checks, names)

    @property
    def _status(self) -> Tensor:
        self._judge()
        return self._findings.status

    def _shaped(self, tensor: Tensor, axis: int = 0) -> Tensor:
        """With the batch axes in place of the axis of series."""
        before = tensor.shape[:axis]
        after = tensor.shape[axis + 1 :]
        whole = tensor.expand(*before, self._info.batch.numel(), *after)
        return whole.reshape((*before, *self._info.batch, *after))

    def _flat(self, name: str) -> Tensor:
        """History of shape `(series, T, ...)`, stored, derived or recomputed."""
        history = self._history
        dense = name.replace("std", "cov")
        if name in history:
            return history[name]
        if dense == "cov" and "factor" in history:
            factor = history["factor"]
            return factor @ factor.mT if name == "cov" else row_norms(factor)
        if dense in history:
            return diagonal(history[dense]).sqrt()
        if not self._info.complete:
            raise AttributeError(f"`{name}` was not stored. Add it to keep=, or leave keep= out.")
        found = self._source.recall(self, name)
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
        return self._shaped(self._findings.log_likelihood)

    def _evidence(self, name: str) -> Tensor:
        details = self._findings.details
        if name not in details:
            raise AttributeError(f"A result of {self._info.method} has no `{name}`. Use pj.Bayes.")
        return details[name][0] if details["pooled"][0] else self._shaped(details[name])

    @property
    def log_evidence(self) -> Tensor:
        """From `Bayes`: the log marginal likelihood of all the rows so far, `(*batch,)`.

        With shared unknowns it is one number for the batch.
        """
        return self._evidence("log_evidence")

    @property
    def log_evidence_error(self) -> Tensor:
        """Its Monte Carlo standard error."""
        return self._evidence("log_evidence_error")

    @property
    def step_log_likelihood(self) -> Tensor:
        """Of each row given those before it, `(*batch, T)`."""
        return self._get("step_log_likelihood")

    @property
    def outliers(self) -> Tensor:
        """Which rows a gate discounted, `(*batch, T)`."""
        return self._get("outliers") > 0

    @property
    def regime_probabilities(self) -> Tensor:
        """Of each label of the model's `regime`, `(*batch, T, K)`."""
        return self._get("regime_probabilities")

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
        return map_tensors(self._shaped, self._findings.details)

    @property
    def modes(self) -> dict[str, Tensor]:
        """The separate optima that the starts found, best first: `"weight"` and each unknown."""
        return map_tensors(self._shaped, self._findings.modes)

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
        self._judge()
        return self._info.notes

    @property
    def failed(self) -> Tensor:
        """True for each series that has no usable answer, `(*batch,)`."""
        return self._shaped(has_failed(self._findings.status))

    @property
    def status(self) -> str | list:
        """A word for the series, or nested lists of words in the shape of the batch."""
        return np.array(words(self._status)).reshape(self._info.batch).tolist()

    def _with_fixed(self, found: Tensors, *lead: int) -> Tensors:
        """Values `(*lead, series, ...)` with their batch axes, and the fixed ones beside them."""
        return {name: self._shaped(v, len(lead)) for name, v in found.items()} | {
            name: self._shaped(v.expand(*lead, *v.shape), len(lead)) if lead or len(v) > 1 else v[0]
            for name, v in self._findings.fixed.items()
        }

    def _values_of_each(self) -> Tensors:
        """The estimates and the fixed values, with their one axis of series."""
        return self._posterior.values | self._findings.fixed

    @property
    def params(self) -> Tensors:
        """The final estimates by name, fit to pass as `params=` to any method."""
        return self._with_fixed(self._posterior.values)

    @property
    def param_history(self) -> Tensors:
        """The estimates after each row, `(*batch, T, ...)`, for online methods."""
        layout = self._posterior.layout
        return layout.decode(self._get("param_history")) if layout else {}

    def param_history_quantiles(self, quantiles: Sequence[float]) -> Tensors:
        """Bands around `param_history`, each `(len(quantiles), *batch, T, ...)`."""
        center = self._flat("param_history")
        rows = Posterior(
            self._posterior.layout,
            center.flatten(0, 1),
            torch.diag_embed(self._flat("param_std").flatten(0, 1) ** 2),
            skew=None if self._posterior.skew is None else self._flat("param_skew").flatten(0, 1),
        )
        return {
            name: self._shaped(v.unflatten(1, center.shape[:2]), 1)
            for name, v in rows.quantiles(_levels(quantiles)).items()
        }

    def median(self) -> Tensors:
        """The median of each unknown, in the shapes of `params`."""
        if self._posterior.draws is None:
            return self.params
        medians = self._posterior.quantiles(_levels([0.5]))
        return self._with_fixed({name: v[0] for name, v in medians.items()})

    def quantiles(self, quantiles: Sequence[float]) -> Tensors:
        """Quantiles of each unknown, `(len(quantiles), *batch, ...)`."""
        return self._with_fixed(self._posterior.quantiles(_levels(quantiles)), len(quantiles))

    def get_samples(self, num_samples: int = 1000, *, seed: int | None = None) -> Tensors:
        """Draws of the unknowns, `(num_samples, *batch, ...)`, from the law behind `quantiles`.

        They are joint over the batch: an unknown that the series share has one value in each.
        """
        check_count("num_samples", num_samples, 1)
        return self._with_fixed(self._posterior.sample(num_samples, seed), num_samples)

    def state_quantiles(self, quantiles: Sequence[float]) -> Tensor:
        """Bands for the states, `(len(quantiles), *batch, T, n)`; weighted for particles."""
        mean = self._flat("mean")
        levels = _levels(quantiles).to(mean)
        if "particles" in self._history and "weights" in self._history:
            bands = weighted_quantiles(
                self._flat("particles").flatten(0, 1), self._flat("weights").flatten(0, 1), levels
            ).unflatten(0, mean.shape[:2])
        elif self._info.gaussian_states:
            bands = _gaussian_quantiles(mean, self._flat("std"), levels)
        else:
            bands = self._source.state_quantiles(self, levels)
        positive = mean.new_tensor([name in self._info.positive for name in self._info.states]) > 0
        return self._shaped(torch.where(positive, bands.clamp(min=0), bands).movedim(2, 0), 1)

    def _predicted_quantiles(self, quantiles: Sequence[float], series: slice) -> Tensor:
        """`(series, T, levels, m)`, of some of the series."""
        y = self._history["y"]
        levels = _levels(quantiles).to(y)
        if self._info.kind == "smoothed":
            raise AttributeError("Smoothed results predict no rows. Use their sample_readings().")
        if self._info.gaussian_readings:
            mean = self._flat("predicted")[series]
            return _gaussian_quantiles(mean, self._flat("predicted_std")[series], levels.to(mean))
        cells = torch.arange(self.failed.numel() * y.shape[1], device=y.device)
        cells = cells.view(-1, y.shape[1])[series]
        width = DRAWS * (len(self._info.states) + y.shape[2] + self._posterior.layout.size)
        blocks = [
            weighted_quantiles(self._source.predicted_draws(self, block, DRAWS), None, levels)
            for block in cells.flatten().split(max(AT_ONCE // width, 1))
        ]
        return torch.cat(blocks).unflatten(0, cells.shape)

    def predicted_quantiles(self, quantiles: Sequence[float]) -> Tensor:
        """Bands for each reading given the rows before it, `(len(quantiles), *batch, T, m)`.

        They come from the readings' own law, so a count's quantile is a count.
        """
        return self._shaped(self._predicted_quantiles(quantiles, slice(None)).movedim(2, 0), 1)

    def sample_paths(self, num_samples: int = 1, *, seed: int | None = None) -> Tensor:
        """Draws of the whole path of the states given the data, `(num_samples, *batch, T, n)`."""
        check_count("num_samples", num_samples, 1)
        return self._shaped(self._served.paths(self, num_samples, seed).transpose(0, 1), 1)

    def sample_readings(self, num_samples: int = 1, *, seed: int | None = None) -> Tensor:
        """New readings along such paths, `(num_samples, *batch, T, m)`.

        They serve predictive checks; and from a forecast, totals over several rows.
        """
        check_count("num_samples", num_samples, 1)
        return self._shaped(self._served.readings(self, num_samples, seed).transpose(0, 1), 1)

    def _unread(self, times: Times | None) -> Data | None:
        return None if times is None else self._source.run_of().read_times(times)

    def smooth(self, times: Times | None = None) -> Self:
        """The states given all of this run's rows: at those rows, or at any `times`."""
        if times is None and self._info.kind == "smoothed":
            return self
        return self._heir(self._served.smooth(self, self._unread(times)))

    def trajectory(self, times: Times | None = None) -> Self:
        """The curve that the estimates describe: the noise-free path from the fitted start.

        Its band is that of the unknowns and the start. `predicted` is the curve as it is read, and
        `predicted_std` adds the observation noise. The default `times` are the rows' own.
        """
        return self._heir(self._served.trajectory(self, self._unread(times)))

    def forecast(
        self, times: Times, inputs: Numbers | Inputs | None = None, events: Events | None = None
    ) -> Self:
        """The states (`mean`, `std`) and observations (`predicted`) at later times."""
        later = self._source.run_of().read_later(times, inputs, events)
        return self._heir(self._served.forecast(self, later))

    def _heir(self, made: Self) -> Self:
        """A result that is made from this one is no better than it."""
        return replace(made, _parent=self, _unjudged=True)

    def _mapped(self, fn: Any, **changes: Any) -> Self:
        """With a function applied to each of its figures."""
        figures = {name: vars(self)[name] for name in ("_history", "_findings", "_posterior")}
        return replace(self, **map_tensors(fn, figures), **changes)

    def __deepcopy__(self, memo: dict) -> Self:
        """The figures are copied. The run behind them never changes, and so is shared."""
        notes = list(self.notes)
        return self._mapped(Tensor.clone, _info=replace(self._info, notes=notes))

    def _moved(self, device: torch.device) -> Self:
        """The figures on a device, without the run behind them."""
        state = self._state and self._state._to(device)
        return self._mapped(lambda v: v.to(device), _state=state, _origin=None, _parent=None)

    def _complete(self, first: int = 0) -> None:
        """Find what needs the run behind it, before it goes where that may not follow."""
        if self._unjudged and self._parent is None and self._info.complete:
            self._history.update(self._errors())
        self._judge(first)

    def __getstate__(self) -> dict[str, object]:
        self._complete()
        return vars(self) | {"_origin": self._origin and self._origin.portable(self)}

    def _with_states(self, other: Record) -> Self:
        """This fit's posterior and findings, with the rows and the states of another record."""
        own = self._info
        info = replace(other._info, method=own.method, observed=own.observed, notes=list(own.notes))
        return replace(
            self, _info=info, _history=other._history, _state=other._state, _origin=other._origin
        )
