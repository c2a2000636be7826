"""A pendulum whose friction is a network, on 32 ragged series.

Run `python -m benchmarks.hybrid SEED ...`.
"""

import sys
import time

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO

import pyro_jackknife as pj

GAP, HORIZON = 0.1, 20


class Pendulum(pj.StateSpaceModel):
    states, observed = ("angle", "speed"), ("reading",)
    initial_mean, initial_cov = 0.0, [1.0, 2.0]
    process_cov, observation_cov = [0.0, 0.01], 0.0025

    def __init__(self, friction):
        super().__init__()
        self.friction = friction

    def drift(self, t, x):
        return torch.stack([x[1], -4 * x[0].sin() - self.friction(x[1:])[0]])

    def observe(self, t, x):
        return x[:1]


def true_friction(speed):
    return 0.3 * (4 * speed).tanh() + 0.15 * speed * speed.abs()


class Friction(torch.nn.Module):
    """It opposes the motion alike in both directions."""

    def __init__(self):
        super().__init__()
        layers = torch.nn.Linear(1, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1, bias=False)
        self.network = torch.nn.Sequential(*layers)

    def forward(self, speed):
        return self.network(speed) - self.network(-speed)


def trained(y, times, steps=2000):
    method = pj.EKF(Pendulum(Friction()), max_step=GAP)

    def minibatch():
        chosen = torch.randperm(len(y))[:8]
        method.pyro_model([y[i] for i in chosen], [times[i] for i in chosen])

    svi = SVI(
        minibatch,
        lambda: None,
        pyro.optim.ClippedAdam({"lr": 0.03, "lrd": 0.05 ** (1 / steps)}),
        Trace_ELBO(),
    )
    for _ in range(steps):
        svi.step()
    return method


@torch.no_grad()
def errors(seed):
    """Of the angle, 20 rows ahead on 500 new series, with the true friction, ours and none."""
    pyro.set_rng_seed(seed)
    truth = Pendulum(true_friction)
    times = [GAP * torch.arange(int(n), dtype=torch.float64) for n in torch.randint(30, 90, (32,))]
    y = [v[: len(t)] for v, t in zip(pj.simulate(truth, times, seed=seed)[1], times, strict=True)]
    with torch.enable_grad():
        fitted = trained(y, times)
    grid = GAP * torch.arange(20 + HORIZON, dtype=torch.float64)
    x, new = pj.simulate(truth, grid, batch=500, seed=seed + 1000)
    methods = (pj.EKF(truth), fitted, pj.EKF(Pendulum(torch.zeros_like)))
    ahead = [v.run(new[:, :20], grid[:20]).forecast(grid[20:]).mean for v in methods]
    return [float((v - x[:, 20:])[..., 0].square().mean().sqrt()) for v in ahead]


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        began = time.process_time()
        true, network, none = errors(seed)
        taken = time.process_time() - began
        print(f"{network / true:.3f} of the truth's; {none / true:.1f} with none; {taken:.0f} s")
