"""`JackknifeFilter`, with no options, on models such as users write.

Run `python -m benchmarks.families`.
"""

import warnings
from typing import NamedTuple

import torch

import pyro_jackknife as pj

from .noise_problems import Stepped, covers, tensor, unknown


class Enzyme(Stepped):
    states = ("substrate",)

    def drift(self, t, x):
        return -self.most * x / (self.half + x)

    def observe(self, t, x):
        return x.log()


class Neuron(Stepped):
    states = ("voltage", "recovery")

    def drift(self, t, x):
        v, w = x
        return torch.stack([self.c * (v - v**3 / 3 + w), (self.a - v - self.b * w) / self.c])


class OralDose(Stepped):
    states = ("blood", "gut")

    def drift(self, t, x):
        return torch.stack([self.uptake * x[1] - self.loss * x[0], -self.uptake * x[1]])


class Radar(Stepped):
    states, observed = ("x", "y", "vx", "vy"), ("range", "bearing")

    def drift(self, t, x):
        return torch.cat([x[2:], torch.zeros(2)])

    def observe(self, t, x):
        return torch.stack([x[:2].square().sum().sqrt(), torch.atan2(x[1], x[0])])


class Duffing(Stepped):
    states = ("x", "v")

    def drift(self, t, x):
        force = torch.cos(1.2 * t) - self.d * x[1] - self.a * x[0] - self.b * x[0] ** 3
        return torch.stack([x[1], force])


class Gompertz(Stepped):
    states = ("cells",)

    def drift(self, t, x):
        return self.rate * x * (self.capacity / x).log()

    def observe(self, t, x):
        return x / (1 + x / 3e6)


class Ricker(Stepped):
    states = ("log_count",)

    def transition(self, t, x):
        return x + self.rate * (1 - x.exp() / self.capacity)

    def observe(self, t, x):
        return x.exp()


class Saturating(Stepped):
    states = ("x",)

    def transition(self, t, x):
        return self.a * x

    def observe(self, t, x):
        return x.sigmoid()


class Family(NamedTuple):
    parameters: dict
    """The truth and the guess."""
    start: list
    q: list
    r: list
    rows: int
    gap: float


FAMILIES = {
    Enzyme: Family({"most": (2.0, 1.0), "half": (15.0, 30.0)}, [100.0], [0.02], [4e-4], 80, 0.8),
    Neuron: Family(
        {"a": (0.2, 0.4), "b": (0.2, 0.5), "c": (3.0, 2.0)},
        [-1, 1],
        [0.01, 0.005],
        [0.01],
        300,
        0.1,
    ),
    OralDose: Family({"uptake": (1.2, 2.0), "loss": (0.2, 0.1)}, [0, 100], [0.1, 0], [1], 60, 0.25),
    Radar: Family({}, [3000, 2000, -5, 10], [0, 0, 0.1, 0.1], [25, 1e-5], 150, 1.0),
    Duffing: Family(
        {"d": (0.3, 0.6), "a": (1.0, 2.0), "b": (0.5, 0.2)}, [0, 0], [0, 0.01], [0.0025], 300, 0.2
    ),
    Gompertz: Family(
        {"rate": (0.15, 0.3), "capacity": (1e6, 2e6)}, [2e4], [1e6], [2.5e7], 100, 0.5
    ),
    Ricker: Family({"rate": (1.5, 0.8), "capacity": (1e3, 500.0)}, [3], [0.01], [900], 150, 1.0),
    Saturating: Family({"a": (0.95, 0.6)}, [6], [0.1], [4e-4], 200, 1.0),
}


def coverage(kind, count, seed):
    """The share of fits that are "ok", and the lowest coverage of a state, a parameter and R."""
    parameters, start, q, r, rows, gap = FAMILIES[kind]
    truth, times = {k: v[0] for k, v in parameters.items()}, gap * torch.arange(rows).double()
    noise = {"initial_cov": 0.0, "process_cov": tensor(q), "observation_cov": tensor(r)}
    x, y = pj.simulate(
        kind(initial_mean=tensor(start), **noise, **truth), times, batch=count, seed=seed
    )
    fit = pj.JackknifeFilter(kind(**{k: unknown(v[1]) for k, v in parameters.items()})).run(
        y, times
    )
    found = {"ok": fit.status.count("ok") / count}
    found["states"] = ((fit.mean - x).abs() < 1.96 * fit.std).double().mean((0, 1)).min()
    if truth:
        found["parameters"] = min(covers(fit, k, v) for k, v in truth.items())
    return found | {"R": covers(fit, "observation_cov", tensor(r).diag()).diagonal().min()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.FilterWarning)
    for kind in FAMILIES:
        figures = ", ".join(f"{k} {v:.2f}" for k, v in coverage(kind, 200, 2026).items())
        print(f"{kind.__name__:<12}{figures}", flush=True)
