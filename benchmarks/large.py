"""Fits of real size. Run `python -m benchmarks.large [part ...]`.

Each time is CPU seconds on one thread, in a new process, after the import.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch

import pyro_jackknife as pj

from . import large_models as big
from .noise_problems import unknown
from .robustness import LORENZ, WholeLorenz
from .timing import seconds

ROOT = Path(__file__).parents[1]
NOISE = {"initial_mean": 1.0, "initial_cov": 1.0, "process_cov": 0.01, "observation_cov": 0.25}
OFF_BY_TWO = (2, 0.5, 2, 0.5, 2, 0.5)


class Growth(pj.StateSpaceModel):
    """Logistic growth, as a user would write it."""

    states, observed = ("cells",), ("od",)

    def __init__(self):
        super().__init__()
        self.rate, self.capacity = unknown(0.5), unknown(0.5)

    def drift(self, t, x):
        return self.rate * x * (1 - x / self.capacity)

    def observe(self, t, x):
        return x + 0.11


def _jackknife(model):
    return lambda *data: pj.JackknifeFilter(model).run(*data)


def _likelihood(model):
    return lambda *data: pj.MaximumLikelihood(pj.EKF(model)).run(*data)


def _gradient(y, times):
    model = big.Neural()
    pj.EKF(model).run(y, times, keep="none").log_likelihood.backward()
    assert all(weight.grad.any() for weight in model.parameters())


def _torch_engine(model):
    return pj.EKF(model(**LORENZ, **NOISE), engine="torch").run


def _rows(count, width, gap):
    y = torch.randn(count, width, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return y, gap * torch.arange(count, dtype=torch.float64)


def _short_runs():
    method = pj.UKF(pj.models.Lorenz63(**LORENZ, **NOISE))
    return lambda *data: [method.run(*data).engine for _ in range(1000)]


def _chain(size, aim):
    name = f"`JackknifeFilter`, chain of {size} states"
    return name, (lambda: _jackknife(big.Chain(size)), lambda: big.chain_data(size), aim)


def _pair(name, model, data, aims):
    """Both estimators on one real series."""
    return {
        f"`JackknifeFilter`, {name}": (lambda: _jackknife(model()), data, aims[0]),
        f"`MaximumLikelihood`, {name}": (lambda: _likelihood(model()), data, aims[1]),
    }


FIRST_CALLS = {
    "The E. coli plate": (
        lambda: _jackknife(Growth()),
        lambda: tuple(pj.datasets.ecoli_plate()[:2]),
        3,
    ),
    **dict(_chain(*case) for case in ((4, 4), (6, 6), (10, 15), (20, 60))),
    **_pair("STAT5", lambda: big.Stat5(OFF_BY_TWO), big.stat5_data, (30, None)),
    **_pair("seat belts", big.SeatBelts, lambda: (big.seat_belts_data(),), (20, 5)),
    **_pair("airline passengers", big.Airline, lambda: (big.airline_data(),), (20, 5)),
}
"""By name: what makes the call, what makes its data, and the aim in seconds."""
WARM_CALLS = {
    "1,000 calls of `run` on two rows, UKF on Lorenz-63": (
        _short_runs,
        lambda: _rows(2, 3, 0.01),
        None,
    ),
    "Neural drift, likelihood and gradient, 50 rows": (
        lambda: _gradient,
        lambda: _rows(50, 2, 0.1),
        None,
    ),
    **{
        f"Torch engine, EKF on Lorenz-63 as {form}, 200 rows": (
            functools.partial(_torch_engine, model),
            lambda: _rows(200, 3, 0.01),
            None,
        )
        for form, model in (("a map", WholeLorenz), ("a drift", pj.models.Lorenz63))
    },
}


def measure(name, path):
    """In the child: print the seconds, and the peak of its memory in MB."""
    import resource

    call, data, spent = (FIRST_CALLS | WARM_CALLS)[name][0](), torch.load(path), []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(1 if name in FIRST_CALLS else 6):
            began = time.process_time()
            call(*data)
            spent.append(time.process_time() - began)
    print(json.dumps([min(spent), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def _measured(cases):
    """Each case's name and aim, with its seconds and its memory from a new process."""
    with tempfile.TemporaryDirectory() as folder:
        for name, (_, data, aim) in cases.items():
            if "STAT5" in name and not big.STAT5_FILE.exists():
                continue
            torch.save(data(), path := Path(folder) / "data.pt")
            code = f"from benchmarks.large import measure; measure({name!r}, {str(path)!r})"
            one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
            said = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=one_thread)
            yield name, aim, *json.loads(said)


def first_calls():
    yield "| First call | Time | Peak memory |\n|---|---|---|"
    for name, aim, spent, memory in _measured(FIRST_CALLS):
        late = f", **over {aim} s**" if aim and spent > aim else ""
        yield f"| {name} | {seconds(spent)}{late} | {memory:.0f} MB |"


def warm_calls():
    yield "| Later call | Time |\n|---|---|"
    for name, _, spent, _ in _measured(WARM_CALLS):
        yield f"| {name} | {seconds(spent)} |"


def chain_coverage(seed):
    """How often the 95% intervals of 100 series of six states hold each parameter."""
    fit = pj.JackknifeFilter(big.Chain(6)).run(*big.chain_data(6, 100, seed), keep="none")
    bands = fit.quantiles([0.025, 0.975])
    return {
        name: float(((bands[name][0] < value) & (value < bands[name][1])).double().mean())
        for name, value in big.PENDULUM.items()
    }


def coverage():
    yield f"Coverage on 100 chains of six states: {chain_coverage(1223)}"


if __name__ == "__main__":
    for part in (first_calls, warm_calls, coverage):
        for line in part() if part.__name__ in (sys.argv[1:] or [part.__name__]) else ():
            print(line, flush=True)
