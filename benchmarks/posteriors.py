"""Posteriors with known answers: four from posteriordb, measles, and three for calibration."""

import json
import warnings
from pathlib import Path
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

import pyro_jackknife as pj

from .noise_problems import tensor
from .pelts import Pelts
from .published import Measles

FILE = Path(__file__).parents[2] / "shared" / "data" / "posteriordb.json"
KNOWN = ("lynx_hare", "one_comp", "arma", "garch")
LEVELS = {"q2.5": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q97.5": 0.975}


class Exact(pj.StateSpaceModel):
    """With no noise in its state, and priors by keyword."""

    observed, initial_cov, process_cov = ("y",), 0.0, 0.0

    def __init__(self, **members):
        super().__init__()
        for name, value in members.items():
            prior = isinstance(value, dist.Distribution) or callable(value)
            setattr(self, name, PyroSample(value) if prior else value)


class Drug(Exact):
    states, initial_mean = ("concentration",), 0.0

    def drift(self, t, x):
        absorbed = self.dose * self.k_a * torch.exp(-self.k_a * t)
        return (absorbed - self.V_m * x / (self.K_m + x)) / self.volume

    def observation_dist(self, t, x):
        return dist.LogNormal(x.log(), self.sigma)


class Arma(Exact):
    """The state is the next prediction, and the input is the reading."""

    states, inputs = ("prediction",), ("reading",)

    @property
    def initial_mean(self):
        return self.mu + self.phi * self.mu

    def transition(self, t, x, u):
        return self.mu + self.phi * u + self.theta * (u - x)

    def observation_dist(self, t, x, u):
        return dist.Normal(x, self.sigma)


class Garch(Exact):
    states, inputs = ("variance",), ("reading",)

    def transition(self, t, x, u):
        return self.alpha0 + self.alpha1 * (u - self.mu) ** 2 + self.beta1 * x

    def observation_dist(self, t, x, u):
        return dist.Normal(self.mu.expand(1), x.sqrt())


class Known(NamedTuple):
    model: pj.StateSpaceModel
    data: dict
    """The arguments of `run`."""
    reference: dict
    """By posteriordb's names, in the order of `columns`."""
    unknowns: tuple

    def columns(self, samples):
        return torch.cat([samples[k].reshape(len(samples[k]), -1) for k in self.unknowns], 1)

    def errors(self, samples):
        """The worst quartile's over the interquartile range, and the worst end's over the width."""
        right = tensor([[v[level] for v in self.reference.values()] for level in LEVELS])
        columns = self.columns(samples)
        found, positive = columns.quantile(tensor([*LEVELS.values()]), 0), (columns > 0).all(0)
        right, found = (torch.where(positive, v.log(), v) for v in (right, found))
        errors = (found - right).abs()
        quartiles, ends = errors[1:4] / (right[3] - right[1]), errors[::4] / (right[4] - right[0])
        return float(quartiles.max()), float(ends.max())


def known(name):
    every = json.loads(FILE.read_text())["posteriors"]
    entry = next(v for k, v in every.items() if name in k)
    data, reference, one = entry["data"], entry["reference"], tensor(1.0)
    unknowns = tuple(reference)
    if name == "lynx_hare":
        run = {"y": [data["y_init"], *data["y"]], "times": [0, *data["ts"]]}
        unknowns = ("alpha", "beta", "gamma", "delta", "initial_mean", "sigma")
        return Known(Pelts(), run, reference, unknowns)
    if name == "one_comp":
        priors = dict.fromkeys(unknowns, dist.HalfCauchy(one))
        run = {"y": data["C_hat"], "times": data["times"], "start_time": 0}
        return Known(Drug(dose=data["D"], volume=data["V"], **priors), run, reference, unknowns)
    if name == "arma":
        weak = dist.Normal(0, 2 * one)
        model = Arma(
            mu=dist.Normal(0, 10 * one), phi=weak, theta=weak, sigma=dist.HalfCauchy(2.5 * one)
        )
    else:  # flat on the triangle
        model = Garch(
            initial_mean=data["sigma1"] ** 2,
            mu=dist.ImproperUniform(dist.constraints.real, (), ()),
            alpha0=dist.ImproperUniform(dist.constraints.positive, (), ()),
            alpha1=dist.Beta(one, 2 * one),
            beta1=lambda self: dist.Uniform(0 * one, 1 - self.alpha1),
        )
    return Known(model, {"y": data["y"], "inputs": data["y"]}, reference, unknowns)


def measles():
    """With normal priors on the logarithm of the contact rate, and on the logits of the shares."""

    def logit_normal(center):
        normal = dist.Normal(tensor(center), 1.0)
        return dist.TransformedDistribution(normal, [dist.transforms.SigmoidTransform()])

    model = Measles()
    priors = {
        "beta": dist.LogNormal(tensor(1.6), 0.7),
        "rho": logit_normal(-2.2),
        "eta": logit_normal(0.0),
    }
    for name, prior in priors.items():
        delattr(model, name)
        setattr(model, name, PyroSample(prior))
    return model


class Counts(Exact):
    """A logistic curve, read as Poisson counts."""

    states = ("size",)

    def drift(self, t, x):
        return self.rate * x * (1 - x / self.capacity)

    def observation_dist(self, t, x):
        return dist.Poisson(x)


class Linear(Exact):
    states, initial_mean, initial_cov = ("x",), 0.0, 1.0

    def transition(self, t, x):
        return self.memory * x


class Pendulum(Exact):
    states = ("angle", "speed")

    def drift(self, t, x):
        return torch.stack([x[1], -self.gravity * x[0].sin() - self.friction * x[1]])

    def observe(self, t, x):
        return x[:1].sin()


def _positive(center, spread):
    return dist.LogNormal(tensor(center).log(), spread)


CALIBRATED = {
    "linear": (
        lambda **priors: pj.KalmanFilter(Linear(**priors)),
        {
            "memory": dist.Uniform(tensor(-1.0), 1.0),
            "process_cov": _positive(0.5, 1.0),
            "observation_cov": _positive(0.5, 1.0),
        },
    ),
    "nonlinear": (
        lambda **priors: pj.OpenLoop(Pendulum(initial_mean=tensor([2.0, 0.0]), **priors)),
        {
            "gravity": _positive(0.5, 0.7),
            "friction": _positive(0.1, 0.7),
            "observation_cov": _positive(0.05, 1.0),
        },
    ),
    "counts": (
        lambda **priors: pj.OpenLoop(Counts(initial_mean=1.0, **priors)),
        {"rate": _positive(0.2, 0.7), "capacity": _positive(20.0, 1.0)},
    ),
}
"""Filters whose likelihood is exact, and their priors."""


def ranks(name, seed, series=500, rows=30):
    """Where truths drawn from the prior fall among their posteriors' draws, from 0 to 1."""
    make, priors = CALIBRATED[name]
    method = make(**priors)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        truths = {k: prior.sample((series,)) for k, prior in priors.items()}
    y = pj.simulate(method.model, range(rows), params=truths, seed=seed)[1]
    with warnings.catch_warnings(action="ignore"):  # every series counts, whatever its status
        fit = pj.Bayes(method, 400, seed=seed).run(y, range(rows), keep="none")
    draws = fit.get_samples(400, seed=0)
    return {k: (draws[k] < truth).double().mean(0) for k, truth in truths.items()}
