"""How quick `Bayes` is, and how well it does. All times are CPU seconds on one thread.

Run `python -m benchmarks.sampling race`, `sizes`, `references SEED`, `ranks SEED`, or
`grid SEED SERIES [length ...]`. `race` takes the Python that has NumPyro, if that is another.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size

import pyro_jackknife as pj

from . import calibration, posteriors
from .large_models import Chain, chain_data
from .noise_problems import tensor
from .published import CONSETT, WEEKS

WANTED = 4000
"""Effective draws."""
RUNS = 40
"""Their scatter gives each unknown's effective draws to within a quarter."""


def timed(fn):
    began = time.process_time()
    return fn(), time.process_time() - began


def _row(name, runs, variances):
    """Effective draws are the posterior's variances over those of the runs' means, pooled."""
    means = tensor([run["means"] for run in runs])
    effective = float(1 / (means.var(0) / variances).mean())
    seconds = tensor([run["seconds"] for run in runs])
    later = float(seconds[1:].median())
    scaled = later * WANTED / effective
    first = float(seconds[0]) - later + scaled
    print(f"| {name} | {effective:.0f} | {later:.2f} | {first:.2f} | {scaled:.2f} |", flush=True)


def race(python=sys.executable):
    known = posteriors.known("lynx_hare")
    method = pj.OpenLoop(known.model)
    print("| Sampler | Effective draws a run | Seconds | First 4,000 | Later 4,000 |")
    print("|---" * 5 + "|")
    runs = []
    for seed in range(RUNS):
        bayes = pj.Bayes(method, WANTED, seed=seed)
        fit, seconds = timed(lambda bayes=bayes: bayes.run(**known.data, keep="none"))
        logs = known.columns(fit.get_samples(WANTED, seed=0)).log()
        runs.append({"seconds": seconds, "means": logs.mean(0).tolist()})
    variances = logs.var(0)
    _row("`Bayes`", runs, variances)
    script = Path(__file__).with_name("numpyro_pelts.py")
    for kind, count in (("tuned", RUNS), ("stock", 10)):
        output = subprocess.check_output([python, script, kind, str(count)])
        _row(f"NumPyro, {kind}", json.loads(output), variances)
    # It is too slow for many runs, so its effective draws are from its one chain.
    torch.manual_seed(0)
    kernel = NUTS(method.pyro_model, full_mass=True, init_strategy=pj.init_to_result(fit))
    chain = MCMC(kernel, 100, 100, disable_progbar=True)
    seconds = timed(lambda: chain.run(tensor(known.data["y"]), known.data["times"]))[1]
    effective = float(effective_sample_size(known.columns(chain.get_samples()).log()[None]).mean())
    scaled = seconds * WANTED / effective
    print(f"| Pyro's NUTS | {effective:.0f} | {seconds:.0f} | {scaled:.0f} | {scaled:.0f} |")


def sizes():
    truth = {"process_cov": 0.3, "observation_cov": 1.0, "initial_mean": 0.0, "initial_cov": 1.0}
    levels = pj.simulate(pj.models.LocalLevel(**truth), range(200), batch=1000, seed=0)[1]
    jobs = {
        "1,000 local levels of 200 rows, 500 draws": lambda: pj.Bayes(
            pj.KalmanFilter(pj.models.LocalLevel()), 500
        ).run(levels),
        "A chain of 6 states, 18 unknowns, one RK4 step a row": lambda: pj.Bayes(
            pj.EKF(Chain(6), max_step=0.2)
        ).run(*chain_data(6)),
        "The same, with adaptive steps": lambda: pj.Bayes(pj.EKF(Chain(6))).run(*chain_data(6)),
        "Measles, 200 draws of 150 particles": lambda: pj.Bayes(
            pj.BranchingFilter(posteriors.measles(), 150), 200
        ).run(CONSETT[:, None], WEEKS, start_time=0),
    }
    for name, job in jobs.items():
        fit, seconds = timed(job)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        table = fit.summary()
        print(
            f"{name}: {seconds:.1f} s, {memory:.2f} GB at most so far; "
            f"{(table['status'] == 'ok').mean():.3f} ok; median ess {table['ess'].median():.0f}; "
            f"log evidence {fit.log_evidence.mean():.2f} +- {fit.log_evidence_error.mean():.2f}",
            flush=True,
        )


def references(seed, runs=20):
    for name in posteriors.KNOWN:
        known = posteriors.known(name)
        errors = []
        for run in range(runs):
            fit = pj.Bayes(pj.OpenLoop(known.model), 4000, seed=int(seed) + run).run(**known.data)
            errors.append(known.errors(fit.get_samples(4000, seed=0)))
        errors = tensor(errors)
        print(
            f"{name}: worst quartile and end, median {errors.median(0).values.numpy().round(3)}, "
            f"greatest {errors.amax(0).numpy().round(3)}; {int((errors < 0.1).all(1).sum())} of "
            f"{runs} under a tenth",
            flush=True,
        )


def ranks(seed):
    for name in posteriors.CALIBRATED:
        for unknown, column in posteriors.ranks(name, int(seed)).items():
            shares = [((column - 0.5).abs() < v / 2).double().mean() for v in (0.5, 0.95)]
            print(
                f"{name}, {unknown}: 50% and 95% intervals cover {shares[0]:.2f}, {shares[1]:.2f}"
            )


def _cell_scores(fit, truth, x):
    """The share that is ok; among those, the coverage of states and of parameters; and the median
    interval score (Gneiting and Raftery, 2007) of all, relative to the true values."""
    ok = torch.tensor([status == "ok" for status in fit.status])
    values = tensor([*truth.values()])
    (low, high), mean, std = calibration._intervals(fit, truth)
    missed = (low - values).clamp(min=0) + (values - high).clamp(min=0)
    shares = (ok, ((mean - x).abs() <= 1.96 * std)[ok], (missed == 0)[ok])
    score = ((high - low + 40 * missed) / values.abs()).mean(1).nanmedian()
    return [*(float(v.double().mean()) for v in shares), float(score)]


def grid(seed, series, *lengths):
    seed, series = int(seed), int(series)
    print("| System | Rows | ok | States | Parameters | Interval score |, Bayes / jackknife")
    found = []
    for cell in calibration.cells(seed):
        if cell.rows not in ([*map(int, lengths)] or calibration.LENGTHS):
            continue
        model, truth, x, (y, times), inputs = calibration.problem(cell, seed)
        options = {"inputs": inputs, "on_failure": "ignore", "keep": ("mean", "std")}
        both = [
            _cell_scores(method.run(y[:series], times, **options), truth, x[:series])
            for method in (pj.Bayes(pj.EKF(model), 400), pj.JackknifeFilter(model))
        ]
        found.append(both)
        figures = " | ".join(f"{a:.2f} / {b:.2f}" for a, b in zip(*both, strict=True))
        print(f"| {cell.kind.__name__} | {cell.rows} | {figures} |", flush=True)
    found = tensor(found)
    ratios = found[:, 1, 3] / found[:, 0, 3]
    print(f"Means of Bayes, then of the jackknife: {found[..., :3].nanmean(0).numpy().round(3)}")
    print(
        f"Of {int(ratios.isfinite().sum())} cells, the jackknife's score is over 1.5 times that of "
        f"Bayes in {int((ratios > 1.5).sum())}, and the reverse in {int((ratios < 1 / 1.5).sum())}."
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    {v.__name__: v for v in (race, sizes, references, ranks, grid)}[sys.argv[1]](*sys.argv[2:])
