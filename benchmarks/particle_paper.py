"""The experiments of Kouritzin and others on AMM and PPEIM.

Run `python -m benchmarks.particle_paper [DIR]`.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import pyro_jackknife as pj

from .noise_problems import Stepped, tensor, unknown

A, BETA = tensor([0.3, -0.5, -0.3]), tensor([-0.5, 0.3, -0.3])
CORRECTED = {"memory": 0.0, "information": 0.04, "weighted": False, "box": (-1, 1)}
PRINTED = {
    "memory": 1.0,
    "gauss_newton": False,
    "weighted": False,
    "delay": 1,
    "exponent": 0.7,
    "box": (-1, 1),
    "boundary": "reset",
}


def invariant_law(cells=20_000):
    """The polynomial diffusion's stationary law, on midpoints."""
    x = (torch.arange(cells, dtype=torch.float64) + 0.5) / cells
    return x, torch.softmax(-(A[0] * x + A[1] * x**2 + A[2] * x**3) / 0.16, 0)


def polynomial_data(count, steps, seed=0, **start):
    model = pj.models.ReflectedPolynomial(A, observation_cov=0.01, **start)
    return pj.simulate(model, torch.arange(steps), batch=count, seed=seed)


def drift_error(a):
    x, weights = invariant_law()
    return ((((a - A) @ torch.stack([x**0, 2 * x, 3 * x**2])) / 2) ** 2 @ weights).sqrt()


def fourier(count, steps, seed=0, **options):
    """The true states, and PPEIM's result on their pixels."""
    x, y = pj.simulate(
        pj.models.ReflectedFourier(BETA, observation_cov=0.16),
        torch.arange(steps),
        batch=count,
        seed=seed,
    )
    return x, pj.PPEIM(pj.models.ReflectedFourier(observation_cov=0.16), seed=seed, **options).run(
        y, keep=("mean", "param_history")
    )


class Chain(Stepped):
    """A contracting model in which only the first state is read, and `b` reaches it a step late."""

    states = ("seen", "hidden")

    def transition(self, t, x):
        return torch.stack([self.a * x[0] + x[1], 0.5 * x[1] + self.b * torch.sin(t / 2)])


def chain(count, steps, seed=0, **options):
    known = {"initial_mean": 0.0, "initial_cov": 0.1, "process_cov": 0.02, "observation_cov": 0.25}
    y = pj.simulate(Chain(a=0.6, b=0.8, **known), torch.arange(steps), batch=count, seed=seed)[1]
    fit = pj.PPEIM(
        Chain(a=unknown(0.3, False), b=unknown(0.4, False), **known), seed=seed, **options
    ).run(y, keep="none")
    return torch.maximum((fit.params["a"] - 0.6).abs(), (fit.params["b"] - 0.8).abs())


def memory_table():
    print(
        "Median of the largest parameter error after 3,000 steps, 20 seeds\nmemory  Fourier  chain"
    )
    for memory in (0.0, 0.25, 0.5, 0.75, 0.9, 1.0):
        error = (fourier(20, 3000, memory=memory)[1].params["beta"] - BETA).abs().amax(1)
        print(
            f"{memory:6}  {error.median():7.3f}  {chain(20, 3000, memory=memory).median():5.3f}",
            flush=True,
        )


def _trace(axis, history, truth, title, stride=1):
    for i, value in enumerate(truth):
        axis.plot(stride * torch.arange(len(history)), history[:, i], color=f"C{i}", linewidth=0.8)
        axis.axhline(value, color=f"C{i}", linestyle=":")
    axis.set(title=title, xlabel="observation", ylim=(-1.5, 1.5))


def _track(axis, x, mean, title):
    axis.plot(x, color="black", linewidth=0.8, label="signal")
    axis.plot(mean, color="C1", linewidth=0.8, label="filter")
    axis.set(title=title, xlabel="observation")
    axis.legend()


def figures(folder):
    figure, axes = plt.subplots(2, 3, figsize=(14, 7), layout="constrained")
    x, y = polynomial_data(1, 500_000, initial_cov=0.0)
    method = pj.AMM(pj.models.ReflectedPolynomial(observation_cov=0.01), seed=0)
    state = None
    estimates = []
    for part in y[0].split(2500):
        fit = method.run(part, state=state, keep="none")
        state, estimates = fit.state, [*estimates, fit.params["a"]]
    _trace(axes[0, 0], torch.stack(estimates), A, "AMM: estimates, and the truth (dotted)", 2500)
    _track(axes[0, 1], x[0, :3000], method.run(y[0, :3000]).mean, "AMM: the combined loop")
    memory = {}
    for axis, (name, options) in zip(
        axes[1, ::2], (("corrected", CORRECTED), ("as printed", PRINTED)), strict=True
    ):
        x, memory[name] = fourier(1, 10_000, **options)
        _trace(axis, memory[name].param_history["beta"][0], BETA, f"PPEIM, {name}: estimates")
    _track(
        axes[1, 1],
        x[0, -500:],
        memory["corrected"].mean[0, -500:],
        "PPEIM, corrected: the last 500 steps",
    )
    _track(
        axes[0, 2],
        x[0, -500:],
        memory["as printed"].mean[0, -500:],
        "PPEIM, as printed: the last 500 steps",
    )
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder) / "particle_paper.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.FilterWarning)
    figures(*sys.argv[1:] or ["output"])
    memory_table()
