"""`Bayes`, the jackknife, SVI and NUTS side by side."""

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
from .._errors import FilterWarning, warn
from .._filters.base import Filter
from .._filters.kalman import UKF
from .._model.base import StateSpaceModel
from .._ops.random import resolve_seed, seeded
from .._sampling.smc import MOST_UNKNOWNS
from .runs import Sampled, bayesian_filter, by_bayes, by_jackknife, by_nuts, by_svi
from .smc import labelled

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found."""

    table: "pd.DataFrame"
    """A pandas table by parameter and method: estimate, interval, seconds, effective draws, and
    whether the method passed its own check (`ok`)."""
    samples: dict[str, dict[str, Tensor]]
    """The draws of `"bayes"`, `"jackknife"`, `"svi"`, and `"nuts"` or `"particle_mh"`."""

    def summary(self) -> "pd.DataFrame":
        """The table."""
        return self.table

    def plot(self) -> "Figure":
        """A matplotlib figure of the posteriors, overlaid."""
        import matplotlib.pyplot as plt

        by_method = {method: labelled(draws) for method, draws in self.samples.items()}
        entries = by_method["jackknife"]
        columns = min(len(entries), 4)
        rows = math.ceil(len(entries) / columns)
        figure, axes = plt.subplots(
            rows, columns, figsize=(2.8 * columns, 2.3 * rows), layout="constrained", squeeze=False
        )
        for axis, label in itertools.zip_longest(axes.flat, entries):
            if label is None:
                axis.remove()
                continue
            values = {method: draws[label].cpu() for method, draws in by_method.items()}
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
    for method, run in found.items():
        checks = {
            k: labelled({name: v[None] for name, v in by.items()}) for k, by in run.checks.items()
        }
        for label, values in labelled(run.draws).items():
            low, middle, high = values.quantile(values.new_tensor([0.025, 0.5, 0.975])).tolist()
            r_hat, ess = (
                float(checks[k][label]) if k in checks else math.nan for k in ("r_hat", "ess")
            )
            rows[label, method] = {
                "estimate": middle,
                "sd": float(values.std()),
                "lower": low,
                "upper": high,
                "seconds": seconds[method],
                "r_hat": r_hat,
                "ess": ess,
                "ess_per_second": ess / seconds[method],
                "elbo_trend": run.elbo_trend,
                "ok": not run.doubt,
            }
    labels = labelled(found["jackknife"].draws)
    rows = {(label, method): rows[label, method] for label in labels for method in found}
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
    """Run `Bayes`, `AutoJackknife`, SVI and NUTS on one posterior. Every unknown needs a prior.

    `filter` is a filter or its class; the default is `UKF`, or `OpenLoop` for a model with no
    noise in its states. SVI and NUTS start at the jackknife's estimates. `num_samples` counts the
    draws of all chains. Compiling is not timed. For a sampled filter, `ParticleMH` takes the place
    of NUTS, as `"particle_mh"`, and the UKF stands in for the two guides. `Bayes` is left out past
    its 50 unknowns. A method that fails its own check is not `ok`, and a warning says why.
    """
    for name, value, least in (
        ("num_chains", num_chains, 1),
        ("num_samples", num_samples, 8 * num_chains),
        ("svi_steps", svi_steps, 2),
    ):
        check_count(name, value, least)
    data = read_data(model, y, times, inputs, start_time, events=events)
    method, fixed = bayesian_filter(model, filter, data, params)
    # An ensemble filter with a seed has a smooth likelihood; a particle filter never has.
    sampled = method._sampled and (method._needs.density or getattr(method, "seed", None) is None)
    options = {"params": fixed, "start_time": start_time, "events": events}
    program, exact = (
        functools.partial(made.pyro_model, y, times, inputs, **options)  # type: ignore[arg-type]
        for made in (UKF(**method._options()) if sampled else method, method)
    )
    start: Sampled
    runs: dict[str, Callable[[], Sampled]] = {
        "bayes": lambda: by_bayes(method, data, fixed, num_samples, resolve_seed(None)),
        "jackknife": lambda: by_jackknife(program, 4000),
        "svi": lambda: by_svi(program, 4000, svi_steps),
        "particle_mh" if sampled else "nuts": lambda: by_nuts(
            exact, start, num_samples, warmup_steps, num_chains, sampled
        ),
    }
    found = {}
    seconds = {}
    with seeded(seed), pyro.get_param_store().scope():
        start = runs["jackknife"]()
        if len(labelled(start.draws)) > MOST_UNKNOWNS:
            del runs["bayes"]
        elif not sampled:
            runs["bayes"]()
        for name, run in runs.items():
            began = time.perf_counter()
            found[name] = run()
            seconds[name] = time.perf_counter() - began
    doubts = [f"{name}: its {run.doubt}" for name, run in found.items() if run.doubt]
    if doubts:
        warn(
            f"Not every method passed its own check ({'; '.join(doubts)}). Go by one that is `ok`. "
            "pj.Bayes is exact, and so is pj.SMC for any Pyro program.",
            FilterWarning,
        )
    return Comparison(_table(found, seconds), {name: run.draws for name, run in found.items()})
