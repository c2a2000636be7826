"""How often the intervals of growth numbers, and of conditions, hold the truth.

python -m benchmarks.growth SEED
"""

import sys

import numpy as np
import torch

import pyro_jackknife as pj

TIMES = torch.linspace(0, 24, 97, dtype=torch.float64)
CURVES = {
    "Logistic": {"rate": 0.7},
    "Gompertz": {"rate": 0.35},
    "Richards": {"rate": 1.2, "shape": 0.4},
    "Baranyi": {"rate": 0.8, "lag": 3.0},
}
NUMBERS = ["greatest_rate", "lag", "doubling_time"]


def plate(kind, factors, seed, start=0.02, noise=0.005):
    """Wells whose rates are the curve's usual one times `factors`, and their true values."""
    values = CURVES[kind] | {"capacity": 1.0, "blank": 0.1, "observation_cov": noise**2}
    values = {k: torch.tensor(v, dtype=torch.float64) for k, v in values.items()}
    values["rate"] = values["rate"] * factors
    values["initial_mean"] = torch.tensor([start], dtype=torch.float64)
    model = getattr(pj.models, kind)(blank=None)
    quiet = {"process_cov": 0.0, "initial_cov": 0.0}
    y = pj.simulate(model, TIMES, params=values | quiet, seed=seed)[1]
    return y, model.derived(values)


def curve_coverage(kind, seed, wells=200, **design):
    """The share of all wells, whatever their status, whose interval holds each number."""
    factors = (0.15 * torch.randn(wells, generator=torch.Generator().manual_seed(seed))).exp()
    y, truth = plate(kind, factors, seed, **design)
    model = getattr(pj.models, kind)(blank=0.1 if kind == "Baranyi" else None)
    table = pj.JackknifeFilter(model, on_failure="ignore").run(y, TIMES).derived()
    found = {}
    for name in NUMBERS:
        own = table.xs(name, level="parameter")
        right = truth[name].numpy()
        found[name] = float(((own["lower"] <= right) & (right <= own["upper"])).mean())
    return found


def condition_coverage(seed, plates=200):
    """Of the rate in three conditions and their contrasts. Replicates differ, and unequally."""
    labels = {"strain": ["control"] * 6 + ["slow"] * 4 + ["fast"] * 3}
    means = np.array([1.0] * 6 + [0.7] * 4 + [1.2] * 3)
    scatter = np.array([0.05] * 6 + [0.08] * 4 + [0.1] * 3)
    right = CURVES["Logistic"]["rate"] * np.array([1.0, 0.7, 1.2])
    method = pj.JackknifeFilter(pj.models.Logistic(blank=None), on_failure="ignore")
    rng = np.random.default_rng(seed)
    held = []
    for number in range(plates):
        factors = torch.from_numpy(rng.normal(means, scatter))
        y = plate("Logistic", factors, seed * plates + number)[0]
        found = method.run(y, TIMES).by(labels, control="control", names="rate")
        bounds = np.vstack([v[["lower", "upper"]] for v in (found.estimates, found.contrasts)])
        truths = np.r_[right, right[1:] - right[0]]
        held.append((bounds[:, 0] <= truths) & (truths <= bounds[:, 1]))
    names = ["control", "slow", "fast", "slow - control", "fast - control"]
    return dict(zip(names, np.mean(held, 0).round(3).tolist(), strict=True))


if __name__ == "__main__":
    seed = int(sys.argv[1])
    for kind in CURVES:
        for design in ({}, {"start": 0.002}, {"noise": 0.02}):
            print(kind, design, curve_coverage(kind, seed, **design), flush=True)
    print(condition_coverage(seed))
