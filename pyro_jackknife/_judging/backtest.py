"""Score forecasts from rolling origins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times, check_count
from .._data.data import Data, Inputs
from .._data.events import Events
from .._driver.algorithm import pose_for
from .._driver.method import Method
from .._driver.rerun import result_of
from .._errors import FilterWarning, warn
from .._model.checks import defines
from .._ops.batches import as_series, choose, for_each
from .._ops.gaussian import LOG_TWO_PI, wrap
from .._ops.nested import Tensors
from .._progress import progress
from .._results.checks import Z95
from .._results.diagnostics import series_index
from .._results.state import State
from .._results.tables import tails

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_REFITS = 20
"""An offline method is fitted anew at each origin, so by default it gets no more than so many."""


def scores(error: Tensor, std: Tensor) -> Tensors:
    """Of Gaussian forecasts. The CRPS is that of Gneiting and Raftery (2007)."""
    z = error / std
    density = (-z * z / 2 - LOG_TWO_PI / 2).exp()
    crps = std * (z * torch.erf(z / 2**0.5) + 2 * density - 1 / math.sqrt(math.pi))
    return {
        "rmse": error.square(),
        "log_score": -z * z / 2 - LOG_TWO_PI / 2 - std.log(),
        "crps": crps.where(std > 0, error.abs()),
        "coverage": (error.abs() <= Z95 * std).to(z.dtype),
    }


@dataclass(frozen=True, repr=False)
class Backtest:
    """What `backtest` found. The forecasts have the shape `(*batch, origins, horizons, m)`."""

    table: "pd.DataFrame"
    """By horizon, and by output if there are several: the RMSE, the mean log density (higher is
    better), the CRPS and the coverage of 95% intervals; and the same for the naive forecast."""
    origins: Tensor
    """The last row that each forecast has seen."""
    horizons: tuple[int, ...]
    """In rows."""
    predicted: Tensor
    """NaN beyond the data, or where the fit had failed."""
    predicted_std: Tensor
    """With the observation noise."""
    _bands: Tensor
    """The readings' own 95% intervals, `(series, origins, horizons, 2, m)`."""
    _y: Tensor
    _times: Tensor
    _names: tuple[str, ...]

    def plot(self, series: int | tuple[int, ...] = 0) -> "Figure":
        """One series, with its forecasts at each horizon."""
        from .._results.checks_plots import plot_forecasts

        index = series_index(series, self.predicted.shape[:-3])
        mean = self.predicted.reshape(-1, *self.predicted.shape[-3:])[index]
        times = self._times[index]
        forecasts = {
            horizon: (
                times[(self.origins + horizon).clamp(max=len(times) - 1)],
                mean[:, k],
                self._bands[index, :, k],
            )
            for k, horizon in enumerate(self.horizons)
        }
        return plot_forecasts(times, self._y[index], forecasts, self._names)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)


def _naive(y: Tensor, origins: Tensor, horizon: int) -> tuple[Tensor, Tensor]:
    """The last reading, with the spread of that forecast's own errors so far."""
    rows = torch.arange(y.shape[1], device=y.device)[:, None]
    held = y.gather(1, torch.where(y.isnan(), 0, rows).cummax(1).values)
    squares = torch.nn.functional.pad(
        (y[:, horizon:] - held[:, :-horizon]) ** 2, (0, 0, horizon, 0), value=torch.nan
    )
    variance = squares.nan_to_num().cumsum(1) / (~squares.isnan()).cumsum(1)
    return held[:, origins], variance[:, origins].sqrt()


def _forecasts(
    method: Method, data: Data, params: Params | None, origins: list[int], ahead: int
) -> Tensor:
    """`(series, origins, ahead, 4, m)`: the mean, its deviation, and the ends of the 95% interval.

    A stream takes in only the rows since the last origin.
    """
    state: State | None = None
    found = []
    seen = 0
    for origin in progress(origins, "origins"):
        problem = pose_for(method, data.during(seen, origin + 1), params, state)
        problem.streaming = True
        result = result_of(method, problem, "none", "ignore")
        later = data.during(origin + 1, origin + 1 + ahead)
        blank = replace(later, y=later.y * torch.nan, remarks=None)
        forecast = result._served.forecast(result, blank, "ignore")
        try:
            moments = [forecast._flat(name)[:, :, None] for name in ("predicted", "predicted_std")]
        except AttributeError:
            raise ValueError("A backtest needs readings that have a mean and a variance.") from None
        rows = torch.cat([*moments, forecast._predicted_quantiles(tails(0.95), slice(None))], 2)
        rows = torch.nn.functional.pad(
            rows, (0, 0, 0, 0, 0, ahead - rows.shape[1]), value=torch.nan
        )
        found.append(choose(result.failed.flatten(), torch.nan, rows))
        if method._online:
            state = result.state
            seen = origin + 1
    return torch.stack(found, 1)


@torch.no_grad()
def backtest(
    method: Method,
    y: Numbers,
    times: Times | None = None,
    horizons: Sequence[int] | int = (1,),
    *,
    first: int | None = None,
    every: int | None = None,
    inputs: Numbers | Inputs | None = None,
    params: Params | None = None,
    start_time: Times | None = None,
    events: Events | None = None,
) -> Backtest:
    """Forecast from rolling origins, with nothing but the rows up to each, and score the forecasts.

    Each is scored as a Gaussian with its mean and variance, but for the coverage of readings that
    have a law of their own. The naive forecast is the last reading.

    Args:
        method: An online method runs once, as a stream. Any other is fitted at each origin.
        y: As in `run`, like `times`, `inputs`, `params`, `start_time` and `events`.
        horizons: How many rows ahead.
        first: The rows that the first forecast sees. Default: half of them.
        every: The rows between origins. Default: 1, or what gives an offline method 20 origins.
    """
    import pandas as pd

    if not isinstance(method, Method):
        raise TypeError("`method` must be built on a model, as pj.JackknifeFilter(model) is.")
    data, horizons = (
        method._read(y, times, inputs, start_time, None, events),
        tuple(np.atleast_1d(horizons).tolist()),
    )
    length = data.y.shape[-2]
    first = length // 2 if first is None else first
    every = (
        (1 if method._online else max(-(-(length - first) // _REFITS), 1))
        if every is None
        else every
    )
    for name, value in (
        ("first", first),
        ("every", every),
        *(("horizons", h) for h in horizons or (0,)),
    ):
        check_count(name, value, 1)
    if first + max(horizons) > length:
        raise ValueError(
            f"`y` has {length} rows, too few to see {first} and forecast {max(horizons)} more. "
            "Lower `first`."
        )
    whole, origins = (
        pose_for(method, data, params),
        torch.arange(first - 1, length - min(horizons), every, device=data.y.device),
    )
    with method._showing(None):
        found = _forecasts(method, data, params, origins.tolist(), max(horizons))
    found = found[:, :, [h - 1 for h in horizons]]
    mean, std, lower, upper = found.unbind(3)
    readings = for_each(as_series(data.y, whole.batch, 2), whole.count)
    if (
        data.remarks is not None
    ):  # a limit is no reading to score, and a known error adds to the noise
        known, sides = as_series(data.remarks, whole.batch, 2).chunk(2, 2)
        readings = readings.where(sides == 0, torch.nan)
        std = std.hypot(
            known[:, (origins[:, None] + origins.new_tensor(horizons)).clamp(max=length - 1)]
        )
    rows, lost, angles = {}, 0, whole.system.output_angles
    for k, horizon in enumerate(horizons):
        truth = torch.nn.functional.pad(readings, (0, 0, 0, horizon), value=torch.nan)[
            :, origins + horizon
        ]
        last, spread = _naive(readings, origins, horizon)
        used, lost = (
            (truth + mean[:, :, k]).isfinite(),
            lost + int((truth.isfinite() & mean[:, :, k].isnan()).sum()),
        )
        every_score = scores(wrap(truth - mean[:, :, k], angles), std[:, :, k])
        if defines(whole.model, "observation_dist"):  # such readings are far from Gaussian
            every_score["coverage"] = ((lower[:, :, k] <= truth) & (truth <= upper[:, :, k])).to(
                std
            )
        every_score |= {
            f"naive_{name}": v.where(spread.isfinite(), torch.nan)
            for name, v in scores(wrap(truth - last, angles), spread).items()
        }
        for j, output in enumerate(whole.system.observed):
            means = {
                name: float(v[..., j][used[..., j]].nanmean()) for name, v in every_score.items()
            }
            rows[horizon, output] = {
                name: v**0.5 if "rmse" in name else v for name, v in means.items()
            }
            rows[horizon, output]["count"] = int(used[..., j].sum())
    if lost:
        warn(
            f"{lost} forecasts are missing, since their fits had failed. Raise `first`.",
            FilterWarning,
        )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["horizon", "output"])
    return Backtest(
        table if len(whole.system.observed) > 1 else table.droplevel("output"),
        origins,
        horizons,
        mean.reshape(*whole.batch, *mean.shape[1:]),
        std.reshape(*whole.batch, *std.shape[1:]),
        _bands=found[:, :, :, 2:],
        _y=readings,
        _times=for_each(whole.grid.times, whole.count),
        _names=whole.system.observed,
    )
