"""The hare and lynx model of posteriordb, and a stochastic logistic model with priors."""

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

import pyro_jackknife as pj


class PositiveNormal(dist.Normal):
    """A normal prior cut off at zero; the constant that this changes does not matter."""

    support = dist.constraints.positive

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).abs()

    sample = rsample


class Pelts(pj.StateSpaceModel):
    states = observed = ("hare", "lynx")
    initial_cov = process_cov = 0.0

    def __init__(self):
        super().__init__()
        self.alpha = PyroSample(PositiveNormal(1.0, 0.5))
        self.beta = PyroSample(PositiveNormal(0.05, 0.05))
        self.gamma = PyroSample(PositiveNormal(1.0, 0.5))
        self.delta = PyroSample(PositiveNormal(0.05, 0.05))
        self.initial_mean = PyroSample(
            dist.LogNormal(torch.tensor([10.0, 10.0]).log(), 1.0).to_event(1)
        )
        self.sigma = PyroSample(dist.LogNormal(-torch.ones(2), 1.0).to_event(1))

    def drift(self, t, x):
        hare, lynx = x
        return torch.stack(
            [(self.alpha - self.beta * lynx) * hare, (self.delta * hare - self.gamma) * lynx]
        )

    def observation_dist(self, t, x):
        return dist.LogNormal(x.log(), self.sigma)


def stochastic_logistic():
    """A model whose parameters and noise have priors, and 200 readings from it."""
    start = {"initial_mean": 20.0, "initial_cov": 4.0}
    times = torch.linspace(0, 80, 200, dtype=torch.float64)
    y = pj.simulate(
        pj.models.Logistic(0.225, 500.0, process_cov=4.0, observation_cov=4.0, **start),
        times,
        seed=0,
    )[1]
    rate = dist.LogNormal(-1.5, 1.0)
    capacity = dist.LogNormal(6.0, 1.0)
    noise = dist.LogNormal(0.5, 1.5)
    return (
        pj.models.Logistic(rate, capacity, process_cov=noise, observation_cov=noise, **start),
        y,
        times,
    )
