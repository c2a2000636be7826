"""The ensemble filters on Lorenz-96, with no tuning. Run `python -m benchmarks.ensembles SEED`.

Forty states with a forcing of 8 are all read every 0.05, with a variance of 1. An error or a spread
is the root mean square over the states, averaged over the rows after the 50th. Each figure is the
median over the series. DAPPER's are printed if it is installed.
"""

import contextlib
import importlib.util
import io
import sys

import torch

import pyro_jackknife as pj

ROWS, SERIES, BURN_IN, GAP = 300, 16, 50, 0.05
FIXED = (1.01, 1.02, 1.03, 1.04, 1.06, 1.08)
FILTERS = {
    "EnKF, 40 members": (pj.EnKF, {"members": 40}),
    "ETKF, 24 members": (pj.ETKF, {"members": 24}),
    "ETKF, 10 members, localised": (pj.ETKF, {"members": 10, "localization": 7}),
}


def weather(seed, series=SERIES, observed=None):
    """The model, the true states and the readings. It starts near a point of the attractor."""
    noise = {"process_cov": 0.0, "observation_cov": 1.0, "initial_cov": 1.0}
    rest = pj.models.Lorenz96(40, 8.0, initial_mean=[8.0] * 40, **noise)
    start = pj.simulate(rest, [0, 20], seed=seed, max_step=GAP)[0][-1]
    model = pj.models.Lorenz96(40, 8.0, observed, initial_mean=start, **noise)
    times = GAP * torch.arange(ROWS, dtype=torch.float64)
    return model, times, *pj.simulate(model, times, batch=series, seed=seed, max_step=GAP)


def size(errors):
    return float(errors.square().mean(-1).sqrt()[:, BURN_IN:].mean(1).median())


def run(name, case, seed, **options):
    model, times, _, y = case
    kind, own = FILTERS[name]
    return kind(model, max_step=GAP, seed=seed, on_failure="ignore", **own | options).run(y, times)


def theirs(case):
    """DAPPER's tuned and adaptive filters, and its fixed-lag smoother, on the same readings."""
    import dapper
    import dapper.mods as modelling
    from dapper import da_methods
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    model, _, x, y = case
    HMM.tseq.Ko = ROWS - 2  # it reads nothing at the start
    HMM.X0 = modelling.GaussRV(mu=model.initial_mean.numpy(), C=1.0)
    methods = {
        "EnKF, 40 members, inflation 1.06": lambda: da_methods.EnKF("PertObs", N=40, infl=1.06),
        "ETKF, 24 members, inflation 1.02": lambda: da_methods.EnKF("Sqrt", N=24, infl=1.02),
        "EnKF_N, 24 members": lambda: da_methods.EnKF_N(N=24),
        "LETKF, 10 members, inflation 1.02": lambda: da_methods.LETKF(N=10, loc_rad=4, infl=1.02),
        "EnKS, 24 members, inflation 1.02": lambda: da_methods.EnKS("Sqrt", 24, 10, infl=1.02),
    }
    for name, make in methods.items():
        dapper.set_seed(1)
        means = []
        for states, readings in zip(x.numpy(), y.numpy(), strict=True):
            method = make()
            with contextlib.redirect_stderr(io.StringIO()):
                method.assimilate(HMM, states, readings[1:], liveplots=False)
            means.append(torch.tensor(method.stats.mu.s if "EnKS" in name else method.stats.mu.a))
        print(f"DAPPER's {name}: {size(torch.stack(means) - x[:, 1:]):.3f}", flush=True)


def main(seed):
    case = weather(seed)
    x = case[2]
    print("| Filter | Best fixed inflation | Its error | Error | Spread | Smoothed | Spread | ok |")
    print("|---" * 8 + "|")
    for name in FILTERS:
        best, factor = min((size(run(name, case, seed, inflation=v).mean - x), v) for v in FIXED)
        fit = run(name, case, seed)
        smoothed = fit.smooth()
        figures = [best, *map(size, (fit.mean - x, fit.std, smoothed.mean - x, smoothed.std))]
        cells = " | ".join(f"{v:.3f}" for v in figures)
        print(f"| {name} | {factor} | {cells} | {fit.status.count('ok')} |", flush=True)
    if importlib.util.find_spec("dapper"):
        theirs(case)


if __name__ == "__main__":
    main(int(sys.argv[1]))
