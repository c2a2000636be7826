"""Match labelled data to the model's names and the rows' dates, and not by position."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .dates import as_dates, index_times, is_dated

WELL = re.compile(r"([A-P])(0?[1-9]|1\d|2[0-4])", re.I)
"""The name of a well on a plate: its row, and its column."""


def in_order(value: Any, names: tuple[str, ...]) -> Any:
    """A table whose columns bear the names is put in their order."""
    if hasattr(value, "columns"):
        return value[list(names)] if set(names) == set(value.columns) else value
    if hasattr(value, "data_vars"):  # an xarray Dataset
        return in_order(value.to_array("output").transpose(..., "output"), names)
    if hasattr(value, "coords") and set(names) == set(value.indexes.get(value.dims[-1], ())):
        return value.sel({value.dims[-1]: list(names)})
    return value


def row_in_order(value: Any, names: tuple[str, ...]) -> Any:
    """The same for a single row, which may be a pandas Series or a dictionary."""
    keyed = isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 1)
    if keyed and set(value.keys()) == set(names):
        return [value[name] for name in names]
    return in_order(value, names) if getattr(value, "ndim", 0) else value


def own_times(y: Any) -> Any:
    """The times that label the rows of a pandas or xarray object, if any do."""
    if hasattr(y, "iloc"):
        return index_times(y.index)
    if hasattr(y, "coords") and (axis := y.dims[-min(y.ndim, 2)]) in y.indexes:
        return index_times(y.indexes[axis])
    return None


def at_dates(inputs: Any, dates: Any) -> Any:
    """Dated inputs, in the order of the readings' dates."""
    if not (hasattr(inputs, "iloc") and is_dated(dates)):
        return inputs
    if not is_dated(own := as_dates(inputs.index)):
        return inputs
    places = own.get_indexer(list(dates)) if own.is_unique else None
    if places is not None and (places >= 0).all():
        return inputs.iloc[places]
    if list(own) != list(dates):
        raise ValueError(
            "The dates of `inputs` are not those of `y`. To go by its own dates, give "
            "pj.Inputs(inputs.index, inputs); to take its rows in their order, inputs.to_numpy()."
        )
    return inputs


def in_rows_of(name: str, value: Any, y: Any) -> Any:
    """A pandas or xarray object that goes with the readings `y`, in the order of their labels."""
    if hasattr(value, "coords") and hasattr(y, "coords"):
        own = {axis: y.indexes[axis] for axis in value.indexes if axis in y.indexes}
        return value.sel({k: v for k, v in own.items() if not v.equals(value.indexes[k])})
    if not (hasattr(value, "iloc") and hasattr(y, "iloc")) or value.index.equals(y.index):
        return value
    if np.array_equal(value.index, np.arange(len(y))) and y.index.dtype.kind not in "iu":
        return value
    places = value.index.get_indexer(y.index) if value.index.is_unique else np.array([-1])
    if (places < 0).any():
        raise ValueError(
            f"The index of `{name}` is not that of `y`. Give it the same labels, or to take its "
            f"rows in their order, give {name}.to_numpy()."
        )
    return value.iloc[places]
