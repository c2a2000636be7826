"""What the command has found, as tables that bear the series' names and labels."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from .._errors import DataError
from .._io.tables.reader import SeriesTable
from .._results.conditions import Conditions, by_condition
from .._results.record import Record
from .._results.result import Result

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Grouping:
    """Of --by and --control."""

    labels: dict[str, list[str]]
    control: dict[str, str] | None

    @classmethod
    def of(cls, table: SeriesTable, by: list[str], control: list[str]) -> "Grouping | None":
        """It is checked before the fit."""
        if not by:
            if control:
                raise DataError("--control needs --by, which names the conditions.")
            return None
        known = {name.casefold(): name for name in table.labels}
        if strangers := [name for name in by if name.casefold() not in known]:
            raise DataError(
                f"--by {strangers[0]}: the series' labels are {list(table.labels)}. Give a file of "
                "them with --labels, or in long form a column that is constant in each series."
            )
        labels = {(own := known[name.casefold()]): table.labels[own] for name in by}
        chosen: dict[str, str] = {}
        for item in control:
            fits = [
                (name, value)
                for name, values in labels.items()
                for value in set(values) - {""}
                if item in (value, f"{name}={value}") and name not in chosen
            ]
            if len(fits) != 1:
                shown = {name: list(dict.fromkeys(v))[:12] for name, v in labels.items()}
                raise DataError(f"--control {item} must be one COLUMN=VALUE among {shown}.")
            chosen |= dict(fits)
        return cls(labels, chosen or None)


@dataclass
class Report:
    table: SeriesTable
    result: Result
    """Of the best model, if several were ranked."""
    grouping: Grouping | None = None
    ranking: "pd.DataFrame | None" = None
    by_series: "pd.DataFrame | None" = None

    def with_names(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        frame = frame.reset_index()
        return frame.assign(series=[self.table.names[i] for i in frame["series"]])

    def with_labels(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        """After the table's own columns, for a table that names its series."""
        series = frame["series"]
        return frame.assign(
            **{
                f"{name} (label)" if name in frame else name: series.map(
                    dict(zip(self.table.names, values, strict=True))
                )
                for name, values in self.table.labels.items()
            }
        )

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        """One row for each series and unknown; one with no unknowns still has its status."""
        import pandas as pd

        if (frame := self.result.summary()).empty:
            return pd.DataFrame({"series": self.table.names, "status": self.result.status})
        return self.with_names(frame)

    @cached_property
    def _numbers(self) -> "pd.DataFrame | None":
        with suppress(ValueError, AttributeError):  # the model or the method gives none
            return frame if len(frame := self.result.derived()) else None
        return None

    @cached_property
    def derived(self) -> "pd.DataFrame | None":
        if self._numbers is None:
            return None
        frame = self.with_names(self._numbers)
        status = dict(zip(self.table.names, self.result.status, strict=True))
        return frame.assign(status=frame["series"].map(status))

    @cached_property
    def curve(self) -> Record | None:
        from .._results.plots import fitted_curve

        return fitted_curve(self.result)

    @cached_property
    def conditions(self) -> Conditions | None:
        if self.grouping is None:
            return None
        labels, control = self.grouping.labels, self.grouping.control
        return by_condition(self.result, labels, control, None, 0.95, self._numbers)

    @property
    def population(self) -> "pd.DataFrame | None":
        fit = getattr(self.result, "population", None)
        return None if fit is None else fit.summary().drop(columns="status")
