"""Estimates by condition, from the scatter between replicates.

A replicate's estimate varies by its own error and by whatever made it differ from its fellows. The
scatter holds both, so it alone sets Student's interval. Two conditions are compared by Welch's rule
(1947, "The Generalization of Student's Problem when Several Different Population Variances are
Involved").
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments import Names, listed, names_of
from .._model.base import RESERVED
from .derived import derived
from .record import Record
from .tables import array, summary, tails

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Conditions:
    """Tables by parameter and condition. One replicate has no scatter, and so no interval."""

    estimates: pd.DataFrame
    """The mean over replicates, its standard error `sd`, and its interval; the `scatter` between
    them; and how many `series` count, and are `left_out` since they failed or give no number."""
    contrasts: pd.DataFrame
    """Each condition minus its `control`, and their `ratio`. Each interval stands alone: none is
    widened for the number of comparisons."""
    replicates: pd.DataFrame
    """Each series' own estimate."""

    def plot(self) -> Figure:
        """A matplotlib figure of each parameter: the replicates, and their mean's interval."""
        from .conditions_plot import plot_conditions

        return plot_conditions(self.estimates, self.replicates)

    def __repr__(self) -> str:
        tables = [v for v in (self.estimates, self.contrasts) if len(v)]
        return "\n\n".join(v.to_string(float_format="{:.3g}".format) for v in tables)


def _frame_of(labels: Any, count: int) -> pd.DataFrame:
    import pandas as pd

    if isinstance(labels, Mapping | pd.DataFrame):
        columns = {name: np.asarray(labels[name], object).ravel() for name in labels}
    else:
        columns = {getattr(labels, "name", None) or "condition": np.asarray(labels, object).ravel()}
    if not columns or any(len(v) != count for v in columns.values()):
        raise ValueError(f"`labels` must have a value for each of the {count} series, in order.")
    frame = pd.DataFrame(columns)
    frame = frame[(frame.notna() & (frame != "")).all(axis=1)]
    if frame.empty:
        raise ValueError(f"No series has a value for each of {names_of(map(str, columns))}.")
    return frame


def _values(result: Record, numbers: pd.DataFrame | None, names: Names) -> pd.DataFrame:
    """A row for each series and a column for each number: NaN where it is no estimate."""
    import pandas as pd

    own = summary(result, 0.95)
    if numbers is None:
        with suppress(ValueError):  # the model has none
            numbers = derived(result, None, 0.95)
    parts = [] if numbers is None else [numbers["estimate"].drop("all", level=0, errors="ignore")]
    long = pd.concat([*parts, own["estimate"].where(own["note"] != "not identified")])
    long = long[~long.index.duplicated()]
    columns = {k: v.to_numpy() for k, v in long.groupby("parameter", sort=False)}
    stems = {label: label.partition("[")[0] for label in columns}
    if strangers := set(listed(names)) - {*stems, *stems.values()}:
        raise ValueError(f"`names` has {names_of(strangers)}, but there are {names_of(columns)}.")
    chosen = [k for name in listed(names) for k, stem in stems.items() if name in (k, stem)]
    chosen = chosen or [k for k, stem in stems.items() if stem not in RESERVED] or list(columns)
    table = pd.DataFrame(columns)[chosen]
    return table.where(np.isfinite(table) & ~array(result.failed).reshape(-1, 1))


def _with_interval(table: pd.DataFrame, freedom: pd.Series, level: float) -> pd.DataFrame:
    from scipy.special import stdtrit

    half = stdtrit(freedom.to_numpy(float), tails(level)[1]) * table["sd"]
    return table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)


def _controls(conditions: pd.DataFrame, control: Any) -> dict[str, Any]:
    """The value that the control has in some of the columns."""
    if control is None:
        return conditions.iloc[0].to_dict()
    if not isinstance(control, Mapping):
        values = control if isinstance(control, tuple | list) else [control]
        control = {}
        for value in values:
            having = [k for k in conditions if k not in control and (conditions[k] == value).any()]
            control[having[0] if having else None] = value
    known = set(control) <= set(conditions)
    if not (known and (conditions[list(control)] == list(control.values())).all(axis=1).any()):
        some = [" / ".join(map(str, row)) for row in conditions.drop_duplicates().to_numpy()[:12]]
        raise ValueError(f"The control {list(control.values())} is none of the conditions, {some}.")
    return dict(control)


def _freedom(variances: tuple[Any, Any], counts: tuple[Any, Any]) -> Any:
    """Satterthwaite's, for the sum of two means with these variances."""
    shares = [v**2 / (n - 1) for v, n in zip(variances, counts, strict=True)]
    return sum(variances) ** 2 / sum(shares)


def _contrasts(estimates: pd.DataFrame, control: dict[str, Any], level: float) -> pd.DataFrame:
    import pandas as pd

    index = estimates.index
    partners = index.to_frame(index=False)
    for name, value in control.items():
        partners[name] = value
    theirs = pd.MultiIndex.from_frame(partners)
    compared = theirs.isin(index) & (theirs != index)
    own = estimates[compared]
    other = estimates.reindex(theirs[compared]).set_axis(own.index)
    variance = own["sd"] ** 2 + other["sd"] ** 2
    counts = own["series"], other["series"]
    # Welch's rule is too bold when a small group's scatter is small by chance. So it gets no more
    # degrees of freedom than equal scatters would give.
    freedom = np.minimum(
        _freedom((own["sd"] ** 2, other["sd"] ** 2), counts),
        _freedom((1 / counts[0], 1 / counts[1]), counts),
    )
    table = pd.DataFrame({"estimate": own["estimate"] - other["estimate"], "sd": variance**0.5})
    return _with_interval(table, freedom, level).assign(
        ratio=own["estimate"] / other["estimate"],
        control=[" / ".join(map(str, key[1:])) for key in theirs[compared]],
    )


def by_condition(
    result: Record,
    labels: Any,
    control: Any,
    names: Names,
    level: float,
    numbers: pd.DataFrame | None = None,
) -> Conditions:
    """`numbers` is the result's table of derived numbers, if that is at hand."""
    import pandas as pd

    posterior = result._posterior
    if not (result._info.batch and posterior.layout):
        raise ValueError("Conditions need a fit of several series, with something to estimate.")
    pooled = result._findings.details.get("pooled")
    if posterior.loadings is not None or (pooled is not None and pooled.any()):
        raise ValueError(
            "These series share unknowns, so their estimates are not independent replicates. Fit "
            "each by itself; or in a population, write the condition as a covariate."
        )
    conditions = _frame_of(labels, result.failed.numel())
    keys = ["parameter", *conditions]
    if len({*keys, "series", "estimate"}) < len(keys) + 2:
        raise ValueError(
            "A label may not be called `parameter`, `series` or `estimate`. Rename it."
        )
    values = _values(result, numbers, names).loc[conditions.index]
    parts = [conditions.assign(parameter=name, estimate=v) for name, v in values.items()]
    replicates = pd.concat(parts).rename_axis("series").reset_index()[[*keys, "series", "estimate"]]
    groups = replicates.groupby(keys, sort=False)["estimate"]
    count = groups.count()
    table = pd.DataFrame({"estimate": groups.mean(), "sd": groups.sem()})
    estimates = _with_interval(table, count - 1, level).assign(
        scatter=groups.std(), series=count, left_out=groups.size() - count
    )
    contrasts = _contrasts(estimates, _controls(conditions, control), level)
    return Conditions(estimates, contrasts, replicates.set_index(keys))
