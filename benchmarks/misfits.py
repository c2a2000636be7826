"""How often a misfit is caught with its cause, and what the checks cost.

Run `python -m benchmarks.misfits rates SEED`, or `cost`.
"""

import sys
import time
from typing import NamedTuple

import torch

import pyro_jackknife as pj

from .noise_problems import unknown

ROWS, SERIES = 400, 100


class Autoregression(pj.StateSpaceModel):
    states = ("x",)

    def __init__(self, **known):
        super().__init__()
        self.memory = unknown(0.5, False)
        for name, value in known.items():
            setattr(self, name, value)

    def transition(self, t, x):
        return self.memory * x


def _normals(series, seed):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(3, series, ROWS, 1, dtype=torch.float64, generator=generator)


def falling_memory(series, seed):
    """From 0.9 to 0.4, for the last 150 rows. Q is 1 and R is 0.1."""
    x, noise, _ = _normals(series, seed)
    for t in range(1, ROWS):
        x[:, t] += (0.9 if t < ROWS - 150 else 0.4) * x[:, t - 1]
    return x + 0.1**0.5 * noise


def rising_noise(series, seed):
    """A level with Q 0.09, whose R goes from 1 to 10 at row 300."""
    steps, noise, _ = _normals(series, seed)
    noise[:, 300:] *= 10**0.5
    return 0.3 * steps.cumsum(1) + noise


def outliers(series, seed):
    """That level with R 1, and 2% of its readings off by 10."""
    steps, noise, chance = _normals(series, seed)
    return 0.3 * steps.cumsum(1) + noise + 10 * chance.sign() * (chance.abs() > 2.326)


class Case(NamedTuple):
    model: type
    data: object
    advice: str
    option: dict


CASES = {
    "drift": Case(Autoregression, falling_memory, 'drifting="memory"', {"drifting": "memory"}),
    "noise": Case(pj.models.LocalLevel, rising_noise, "forgetting=0.98", {"forgetting": 0.98}),
    "outliers": Case(pj.models.LocalLevel, outliers, "gate=4", {"gate": 4}),
}


def rates(name, seed):
    """The shares of the series that get the right advice, and that are `ok` when it is taken."""
    case = CASES[name]
    y = case.data(SERIES, seed)
    fit = pj.run_in_chunks(pj.JackknifeFilter(case.model()), y, chunk_size=1)
    caught = sum(case.advice in note for note in fit.notes)
    mended = pj.JackknifeFilter(case.model(), **case.option).run(y).status.count("ok")
    return caught / SERIES, mended / SERIES


def _seconds(job):
    began = time.process_time()
    job()
    return time.process_time() - began


def cost(turns=15):
    """Medians of alternating turns on one thread, with the checks and with them switched off."""
    torch.set_num_threads(1)
    known = {"initial_mean": 0.0, "initial_cov": 1.0, "process_cov": 0.1, "observation_cov": 1.0}
    sensors = pj.LinearModel([[1.0]], [[1.0]] * 4, discrete=True)
    y = pj.simulate(sensors, range(300), params=known, batch=1000, seed=0)[1]
    jobs = {
        "EKF, one series": (pj.EKF(sensors), y[0], known),
        "EKF, 1,000 series": (pj.EKF(sensors), y, known),
        "JackknifeFilter, one series": (pj.JackknifeFilter(sensors), y[0], None),
        "JackknifeFilter, 1,000 series": (pj.JackknifeFilter(sensors), y, None),
    }
    for name, (method, data, params) in jobs.items():
        bare = type(method)(sensors)
        bare._has_errors = lambda keep: False
        runs = [
            lambda v=bare, y=data, p=params: v.run(y, params=p),
            lambda v=method, y=data, p=params: v.run(y, params=p),
            lambda v=method, y=data, p=params: v.run(y, params=p).status,
        ]
        times = torch.tensor([[*map(_seconds, runs)] for _ in range(turns)]).median(0).values
        print(
            f"{name}: {1000 * times[0]:.3g} ms unchecked; {times[1] / times[0]:.2f} times that to "
            f"run, and {times[2] / times[0]:.2f} with the status read",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1] == "cost":
        cost()
    for case in CASES if sys.argv[1] == "rates" else ():
        print(case, "caught {:.2f}, and mended {:.2f}".format(*rates(case, int(sys.argv[2]))))
