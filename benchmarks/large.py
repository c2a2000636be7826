"""Fits of real size, beside an earlier commit. Run `python -m benchmarks.large [part ...]`.

Each time is CPU seconds on one thread, in a new process, after the import.
"""

import contextlib
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import torch

import pyro_jackknife as pj

from . import large_models as big
from .noise_problems import PROBLEMS, unknown
from .robustness import LORENZ, WholeLorenz
from .timing import against, seconds

ROOT = Path(__file__).parents[1]
RELEASED = "e92b9de"
PATIENCE = 90
"""Seconds after which the released commit is stopped."""
NOISE = {"initial_mean": 1.0, "initial_cov": 1.0, "process_cov": 0.01, "observation_cov": 0.25}
OFF_BY_TWO = (2, 0.5, 2, 0.5, 2, 0.5)


class Growth(pj.StateSpaceModel):
    """The README's model."""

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
    "The README's example": (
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
        1,
    ),
    "Neural drift, likelihood and gradient, 50 rows": (
        lambda: _gradient,
        lambda: _rows(50, 2, 0.1),
        30,
    ),
    **{
        f"Torch engine, EKF on Lorenz-63 as {form}, 200 rows": (
            functools.partial(_torch_engine, model),
            lambda: _rows(200, 3, 0.01),
            5,
        )
        for form, model in (("a map", WholeLorenz), ("a drift", pj.models.Lorenz63))
    },
}
"""Their aims are ratios to the released commit."""


def _small_fits(name, count):
    """Six series one by one, since their costs differ, or one batch."""

    def call():
        method = pj.JackknifeFilter(PROBLEMS[name].model(), on_failure="ignore")
        return method.run if count > 1 else lambda y: [method.run(one) for one in y]

    return call, lambda: PROBLEMS[name].simulate(max(count, 6), 2026)[1:], 1 / 1.2


SMALL_FITS = {
    f"{name}, {count} at once": _small_fits(name, count)
    for count in (1, 200)
    for name in ("L2", "L3", "LL", "OSC", "VDP")
}


def measure(name, path):
    """In the child: print the seconds, and the peak of its memory in MB."""
    import resource

    call, data, spent = (FIRST_CALLS | WARM_CALLS | SMALL_FITS)[name][0](), torch.load(path), []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(1 if name in FIRST_CALLS else 6):
            began = time.process_time()
            call(*data)
            spent.append(time.process_time() - began)
    print(json.dumps([min(spent), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def _in_child(package, name, path, patience=None):
    code = (
        f"import sys; sys.path.insert(0, {str(package)!r}); "
        f"from benchmarks.large import measure; measure({name!r}, {str(path)!r})"
    )
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=ROOT,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            check=True,
            timeout=patience,
        )
        return json.loads(done.stdout)
    return None, None


def _beside_released(cases, turns=1):
    """The sides take turns, since a shared machine's speed wanders. Times are medians."""
    archive = subprocess.check_output(["git", "archive", RELEASED, "pyro_jackknife"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for name, (_, data, aim) in cases.items():
            if "STAT5" in name and not big.STAT5_FILE.exists():
                continue
            torch.save(data(), path := Path(folder) / "data.pt")
            runs = [
                (*_in_child(ROOT, name, path), _in_child(folder, name, path, PATIENCE)[0])
                for _ in range(turns)
            ]
            yield name, aim, *map(statistics.median_low, zip(*runs, strict=True))


def first_calls():
    yield f"| First call | Time | Peak memory | At {RELEASED} |\n|---|---|---|---|"
    for name, aim, ours, memory, before in _beside_released(FIRST_CALLS):
        late = f", **over {aim} s**" if aim and ours > aim else ""
        earlier = f"over {PATIENCE} s" if before is None else seconds(before)
        yield f"| {name} | {seconds(ours)}{late} | {memory:.0f} MB | {earlier} |"


def warm_calls(cases=WARM_CALLS):
    yield f"| Later call | Time | At {RELEASED} | Ratio |\n|---|---|---|---|"
    for name, aim, ours, _, before in _beside_released(cases, turns=3):
        yield f"| {name} | {seconds(ours)} | {seconds(before)} | {against(before / ours, aim)} |"


def small_fits():
    return warm_calls(SMALL_FITS)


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
    for part in (first_calls, warm_calls, small_fits, coverage):
        for line in part() if part.__name__ in (sys.argv[1:] or [part.__name__]) else ():
            print(line, flush=True)
