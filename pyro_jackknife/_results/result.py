"""The one result type: a record, with its tables, figures and checks."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from .._arguments import Names
from .._ops.nested import Tensors
from . import tables
from .arviz import to_arviz
from .conditions import Conditions, by_condition
from .derived import derived
from .diagnostics import Diagnostics, diagnose, series_index
from .mixture import mix
from .population import PopulationFit
from .profile import Profile
from .record import Record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(Record):
    """States, predictions, estimates and their uncertainty, for each series of a batch."""

    def mix(self) -> Result:
        """Pool the first batch axis, which holds posterior draws, into one result.

        The draws become its posterior, and its states and readings include their uncertainty.
        Draws that failed are left out.
        """
        return mix(self)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table of the estimates, their standard errors and central intervals."""
        return tables.summary(self, level)

    def derived(
        self, fn: Callable[[Tensors], Tensors] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A table like `summary`, of numbers that `fn` computes by name from `params`.

        `fn` gets one value of each unknown, as `params` has them, and never an axis of draws. It
        may be written for one series, or compare several: such a number is listed under the series
        `"all"`. The default is the model's `derived`, which for a growth curve gives the lag, the
        greatest rate, the doubling time and the area under the readings.
        """
        return derived(self, fn, level)

    def by(
        self, labels: Any, *, control: Any = None, names: Names = None, level: float = 0.95
    ) -> Conditions:
        """The mean in each condition, with an interval that counts the scatter between replicates.

        Args:
            labels: Each series' condition; or several such lists by name, as a dictionary or a
                pandas table. A series with an empty label is left out.
            control: The condition that others are compared with. Default: the first. With several
                columns, `{"dose": 0}` compares each with the same at no dose.
            names: Unknowns or derived numbers. Default: all but the noise and the start.
            level: Of the intervals.
        """
        return by_condition(self, labels, control, names, level)

    def profile(self, names: Names = None, level: float = 0.95) -> Profile:
        """Profile likelihoods of some unknowns, by default of all, and the intervals they give."""
        run = self._source.run_of()
        return run.method._profile(run.problem, self, names, level)

    @property
    def population(self) -> PopulationFit:
        """The typical values and the spread between series, from a fit by `Population`."""
        if self._posterior.population is None:
            raise AttributeError(
                f"A result of {self._info.method} has no `population`. Use pj.Population."
            )
        return PopulationFit(self)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A pandas table of the states and their intervals, by time or date."""
        return tables.states(self, level)

    def to_arviz(self, num_samples: int = 1000, *, seed: int | None = None) -> Any:
        """The draws, with their log-likelihoods and readings. Needs the `arviz` extra."""
        return to_arviz(self, num_samples, seed)

    def diagnostics(self) -> Diagnostics:
        """The checks of the prediction errors. Their grave findings make a `poor fit`."""
        status = self._status
        if not self._info.complete:
            self._flat("innovations")  # for its refusal
        errors = self._errors()
        if "innovations" not in errors:
            raise AttributeError(f"This result of {self._info.method} has no prediction errors.")
        return diagnose(self._checks(errors), errors["innovations"], status, self._info.batch)

    def plot(
        self,
        series: int | tuple[int, ...] = 0,
        *,
        title: str | None = None,
        time_unit: str | None = None,
    ) -> Figure:
        """A matplotlib figure of one series: data, fitted curve, residuals, states and unknowns.

        `time_unit` labels the axis of time.
        """
        from .plots import Lettering, fitted_curve, plot_result

        index = series_index(series, self._info.batch)
        return plot_result(self, index, fitted_curve(self), Lettering(title, time_unit))

    def plot_pairs(self, names: Names = None, series: int | tuple[int, ...] = 0) -> Figure:
        """A matplotlib figure of one series' posterior: each unknown, and each pair of them.

        `names` picks unknowns, or labels of `summary()`. The default is the first eight numbers.
        """
        from .pairs import plot_pairs

        return plot_pairs(self, names, series_index(series, self._info.batch))

    def _verdict(self) -> list[str]:
        with suppress(AttributeError, ValueError):  # its errors were not stored
            if self._info.kind == "filtered" and not self.failed.all():
                return [f"Diagnostics: {self.diagnostics().verdict}"]
        return []

    def __repr__(self) -> str:
        return tables.describe(self, self._verdict())

    def _repr_html_(self) -> str:
        return tables.describe_html(self, self._verdict())
