"""A result in ArviZ's form."""

from typing import Any

import numpy as np
from torch import Tensor

from .._errors import require
from .._model.base import components
from .._ops.random import resolve_seed
from .mixture import Mixture
from .record import Record
from .tables import array


def _unpooled(result: Record) -> Record:
    return _unpooled(result._origin.parts) if isinstance(result._origin, Mixture) else result


def _axes(series: list[str], values: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """The names of each unknown's axes, after those of the chain and the draw."""
    labelled = components(("state",), ("output",))
    axes = {}
    for name, value in values.items():
        rank = value.ndim - 2 - len(series)
        own = [f"{name}_dim_{i}" for i in range(rank)]
        if name in labelled:
            own = [labelled[name][0], f"other_{labelled[name][0]}"][:rank]
        axes[name] = series + own
    return axes


def to_arviz(result: Record, count: int, seed: int | None) -> Any:
    """The leading batch axes that the data lack are those of the chains and the draws."""
    arviz = require("arviz", "arviz")
    result = _unpooled(result)
    info = result._info
    run = result._source.run_of()
    estimated = bool(result._posterior.layout)
    lead = 0 if estimated else len(info.batch) - run.series_axes()
    samples = result.get_samples(count if estimated else 1, seed=seed)
    # The states are integrated out, so each draw gives each row a likelihood given those before.
    steps, readings = run.scored_and_drawn(samples if estimated else None, resolve_seed(seed))

    def by_chain(v: Tensor) -> np.ndarray:
        return array(v.reshape(info.batch[0] if lead > 1 else 1, -1, *v.shape[1 + lead :]))

    y = result._shaped(result._history["y"])[(0,) * lead]
    series = [f"series_{axis}" if axis else "series" for axis in range(y.dim() - 2)]
    read = array(~y.isnan().all(-1))
    # ArviZ would take a row with no reading for a data point, so then the others are listed.
    rows: Any = ... if read.all() else read
    points = [*series, "time"] if read.all() else ["reading"]
    terms = by_chain(steps)
    groups = {
        "posterior": {name: by_chain(v) for name, v in samples.items()},
        "posterior_predictive": {"y": by_chain(readings)[:, :, rows]},
        "observed_data": {"y": array(y)[rows]},
    }
    coords = {"output": list(info.observed), "state": list(info.states)}
    coords |= {f"other_{name}": labels for name, labels in coords.items()}
    if result.times.dim() == 1:
        coords["time"] = list(array(result.times) if info.calendar is None else result.dates)  # type: ignore[arg-type]
    dims = _axes(series, groups["posterior"]) | {"y": [*points, "output"]}
    scores = {"log_likelihood": {"y": terms[:, :, rows]}}

    def built(groups: dict, dims: dict) -> Any:
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    whole = built(groups, dims)
    whole["log_likelihood"] = built(scores, {"y": points})["log_likelihood"]
    return whole
