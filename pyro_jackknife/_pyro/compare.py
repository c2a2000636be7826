"""The jackknife, SVI and NUTS side by side."""

import functools
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyro
import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times, check_count
from .._data.data import Inputs, read_data
from .._data.events import Events
from .._filters.base import Filter
from .._filters.kalman import UKF
from .._model.base import StateSpaceModel
from .._ops.random import seeded
from .runs import Sampled, bayesian_filter, by_jackknife, by_nuts, by_svi

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def _entries(draws: dict[str, Tensor]) -> dict[str, tuple[str, tuple[int, ...]]]:
    return {
        f"{name}[{','.join(map(str, index))}]" if index else name: (name, index)
        for name, v in draws.items()
        for index in itertools.product(*map(range, v.shape[1:]))
    }


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found."""

    table: "pd.DataFrame"
    """A pandas table by parameter and method: estimate, interval, seconds and convergence."""
    samples: dict[str, dict[str, Tensor]]
    """The draws of `"jackknife"`, `"svi"`, and `"nuts"` or `"particle_mh"`."""

    def summary(self) -> "pd.DataFrame":
        """The table."""
        return self.table

    def plot(self) -> "Figure":
        """A matplotlib figure of the three posteriors, overlaid."""
        import matplotlib.pyplot as plt

        entries = _entries(self.samples["jackknife"])
        columns = min(len(entries), 4)
        rows = math.ceil(len(entries) / columns)
        figure, axes = plt.subplots(
            rows, columns, figsize=(2.8 * columns, 2.3 * rows), layout="constrained", squeeze=False
        )
        for axis, entry in itertools.zip_longest(axes.flat, entries.items()):
            if entry is None:
                axis.remove()
                continue
            label, (name, index) = entry
            values = {
                method: draws[name].movedim(0, -1)[index].double().cpu()
                for method, draws in self.samples.items()
            }
            low, high = (
                torch.cat(list(values.values()))
                .quantile(torch.tensor([0.002, 0.998]).double())
                .tolist()
            )
            for method, v in values.items():
                style = (
                    {"alpha": 0.35}
                    if method not in ("jackknife", "svi")
                    else {"histtype": "step", "linewidth": 1.5}
                )
                axis.hist(
                    v.numpy(), bins=25, range=(low, high), density=True, label=method, **style
                )
            axis.set_title(label, fontsize=10, parse_math=False)
            axis.set_yticks([])
        axes[0, 0].legend(fontsize=8)
        return figure

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format, na_rep="")


def _table(found: dict[str, Sampled], seconds: dict[str, float]) -> "pd.DataFrame":
    import pandas as pd

    rows = {}
    for label, (name, index) in _entries(found["jackknife"].draws).items():
        for method, (draws, checks, trend) in found.items():
            values = draws[name].movedim(0, -1)[index].double()
            low, middle, high = values.quantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
            row = {
                "estimate": middle,
                "sd": float(values.std()),
                "lower": low,
                "upper": high,
                "seconds": seconds[method],
            }
            row |= {
                k: float(checks[k][name][index]) if k in checks else math.nan
                for k in ("r_hat", "ess")
            }
            rows[label, method] = row | {"elbo_trend": trend}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["parameter", "method"])


def compare(
    model: StateSpaceModel,
    y: Numbers,
    times: Times | None = None,
    *,
    inputs: Numbers | Inputs | None = None,
    params: Params | None = None,
    start_time: Times | None = None,
    events: Events | None = None,
    filter: type[Filter] | Filter | None = None,
    num_samples: int = 1000,
    warmup_steps: int = 250,
    num_chains: int = 2,
    svi_steps: int = 500,
    seed: int | None = 0,
) -> Comparison:
    """Run `AutoJackknife`, SVI and NUTS on the same posterior. Every unknown needs a prior.

    `filter` is a filter or its class; the default is `UKF`, or `OpenLoop` for a model with no
    noise in its states. SVI and NUTS start at the jackknife's estimates. `num_samples` counts the
    draws of all chains. The jackknife is timed on a second, warm run. For a sampled filter,
    `ParticleMH` takes the place of NUTS, as `"particle_mh"`, and the UKF stands in for the others.
    """
    for name, value, least in (
        ("num_chains", num_chains, 1),
        ("num_samples", num_samples, 8 * num_chains),
        ("svi_steps", svi_steps, 2),
    ):
        check_count(name, value, least)
    method, params = bayesian_filter(
        model, filter, read_data(model, y, times, inputs, start_time, events=events), params
    )
    # An ensemble filter with a seed has a smooth likelihood; a particle filter never has.
    sampled = method._sampled and (method._needs.density or getattr(method, "seed", None) is None)
    options = {"params": params, "start_time": start_time, "events": events}
    program, exact = (
        functools.partial(made.pyro_model, y, times, inputs, **options)  # type: ignore[arg-type]
        for made in (UKF(**method._options()) if sampled else method, method)
    )
    start: Sampled
    runs: dict[str, Callable[[], Sampled]] = {
        "jackknife": lambda: by_jackknife(program, 4000),
        "svi": lambda: by_svi(program, 4000, svi_steps),
        "particle_mh" if sampled else "nuts": lambda: by_nuts(
            exact, start, num_samples, warmup_steps, num_chains, sampled
        ),
    }
    found, seconds = {}, {}
    with seeded(seed), pyro.get_param_store().scope():
        start = runs["jackknife"]()
        for name, run in runs.items():
            began = time.perf_counter()
            found[name] = run()
            seconds[name] = time.perf_counter() - began
    return Comparison(_table(found, seconds), {name: run.draws for name, run in found.items()})
