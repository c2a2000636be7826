"""The experiments of Matzuka's "Nonlinear Filtering Methodologies for Parameter Estimation".

Run `python -m benchmarks.kalman_paper`. Each figure is the median of ten seeds, run as one batch.
"""

import functools
import math
import sys
import warnings
from pathlib import Path

import pandas as pd
import torch

import pyro_jackknife as pj

from .noise_problems import rk4, tensor, unknown
from .robustness import CHANGED, LORENZ, Lorenz, WholeLorenz, _draws, lorenz_truth

SEEDS = 10
DATA = Path(__file__).parents[2] / "shared" / "data"
FILTERS = {
    "joint EKF": (pj.Joint, pj.EKF),
    "joint UKF": (pj.Joint, pj.UKF),
    "joint CKF": (pj.Joint, pj.CKF),
    "dual UKF": (pj.Dual, pj.UKF),
    "dual CKF": (pj.Dual, pj.CKF),
    "EnKF": (pj.Joint, pj.EnKF),
    "ETKF": (pj.Joint, pj.ETKF),
}


def _tracker(name, model, walk, spread, **options):
    wrapper, kind = FILTERS[name]
    options |= {"members": 100, "seed": 0, "inflation": 1.0} if kind in (pj.EnKF, pj.ETKF) else {}
    return wrapper(kind(model, on_failure="ignore", **options), walk, spread=spread)


def _median(values):
    return values.nan_to_num(math.inf).median().item()


def _scores(mean, x, errors):
    squares = (mean - x).square()
    return {
        "RMSE": _median(squares.mean((1, 2)).sqrt()),
        "RMSE2": _median(squares[:, len(x) // 2 :].mean((1, 2)).sqrt()),
        "SSP": _median(sum(error**2 for error in errors)),
    }


def lorenz(name, change, q_state, walk):
    """With `change`, all states are read and the parameters jump; without it, only x1 is read."""
    x = lorenz_truth(change)
    guesses = {"sigma": 5.0, "rho": 21.0, "beta": 1 / 3}
    model = (WholeLorenz if change else Lorenz)(
        initial_mean=tensor([0.9, 1.0, 1.1]),
        initial_cov=0.1,
        process_cov=q_state,
        observation_cov=0.1,
        **{k: unknown(v, False) for k, v in guesses.items()},
    )
    y = (x + 0.1 * _draws(0, SEEDS, 2000, 3))[..., : len(model.observed)]
    method = _tracker(name, model, walk, {"sigma": 25.0, "rho": 49.0, "beta": 4.0})
    fit = method.run(y, torch.arange(1, 2001), start_time=0, keep="mean")
    return _scores(
        fit.mean, x, [fit.params[k] - v for k, v in (CHANGED if change else LORENZ).items()]
    )


class CountedHIV(pj.models.HIV):
    """As in the paper: Q is added once a row, after 50 Runge-Kutta steps on the counts."""

    drift = None

    def transition(self, t, x):
        return rk4(self.rates, 10**x, 0.01, 50).log10()


HIV_TRUTH = {"lam": 10.0, "k": 8e-4, "delta": 0.7}
_HIV_START = tensor([1000, 1e-4, 1e-3]).log10()
_LOG10 = math.log(10) ** 2
"""Positive unknowns are tracked as natural logarithms, and the paper's variances are of base 10."""


def hiv_truth():
    model = pj.models.HIV(
        **HIV_TRUTH, initial_mean=_HIV_START, initial_cov=0.0, process_cov=0.0, observation_cov=0.0
    )
    return pj.simulate(model, 0.5 * torch.arange(1, 201), start_time=0, rtol=1e-9)[0]


def hiv(name, q):
    x = hiv_truth()
    model = CountedHIV(
        unknown(6.0),
        k=unknown(5e-4),
        delta=unknown(0.3),
        initial_mean=_HIV_START,
        initial_cov=0.01,
        process_cov=q,
        observation_cov=0.02,
    )
    y = x + (1 + 0.04 * _draws(0, SEEDS, 200, 3)).log10()
    fit = _tracker(name, model, q * _LOG10, 0.1 * _LOG10).run(
        y, torch.arange(1, 201), start_time=0, keep="mean"
    )
    return _scores(fit.mean, x, [(fit.params[k] / v).log10() for k, v in HIV_TRUTH.items()])


BRAIN_TRUTH = {"k_E": 0.11, "tau": 20.0, "G": 1.5, "C_an": 0.1465, "k_R": 43000.0}
_BRAIN_START = {"k_E": 0.041, "tau": 11.0, "G": 0.6, "C_an": 0.27, "k_R": 30000.0}


class ForcedBrain(pj.models.Autoregulation):
    """The pressure is a known function of time, and a row is two Runge-Kutta steps."""

    inputs, positive, drift = (), (), None

    @staticmethod
    def pressure(t):
        sizes, rates = tensor([10.0, 8.0, 5.0]), 2 * math.pi / tensor([1.0, 30.0, 11.0])
        return torch.stack(
            [101.65 + sizes @ torch.sin(rates * t), (sizes * rates) @ torch.cos(rates * t)]
        )

    def transition(self, t, x):
        def slope(z):
            return torch.cat(
                [
                    pj.models.Autoregulation.drift(self, z[2], z[:2], self.pressure(z[2])),
                    torch.ones(1),
                ]
            )

        return rk4(slope, torch.cat([x, t[None]]), 0.04, 2)[:2]

    def observe(self, t, x):
        return super().observe(t, x, self.pressure(t))


def brain_truth():
    times = 0.08 * torch.arange(1, 1501, dtype=torch.float64)
    model = ForcedBrain(
        **BRAIN_TRUTH,
        initial_mean=[9.5, 0.1465],
        initial_cov=0.0,
        process_cov=0.0,
        observation_cov=0.0,
    )
    return times, *pj.simulate(model, times, start_time=0)


TABLE_9 = {
    "least squares": (-0.6861, 2.0237, 1.0035, 0.0917, 4.5453),
    "ETKF": (-1.4686, 1.2334, 0.0227, -0.9075, 4.7344),
}
TABLE_10 = {
    "least squares": (-0.9318, 1.0022, 0.3304, -0.7545, 4.6149),
    "ETKF": (-0.8861, 1.0892, 0.2765, -0.7212, 4.6848),
}
"""The paper's estimates, as base-10 logarithms: on simulated data, and on its own recording."""


def _logarithms(fit):
    return {k: _median(fit.params[k].log10().reshape(-1)) for k in BRAIN_TRUTH}


def _beside(ours, table):
    """Our estimates, and under them the paper's."""
    rows = {name: {k: ours[name][k] for k in BRAIN_TRUTH} for name in table}
    return rows | {f"paper's {k}": dict(zip(BRAIN_TRUTH, v, strict=True)) for k, v in table.items()}


@functools.cache
def autoregulation(name):
    times, x, v = brain_truth()
    model = ForcedBrain(
        **{k: unknown(guess) for k, guess in _BRAIN_START.items()},
        initial_mean=[9.5, 0.1465],
        initial_cov=[1.0, 1e-4],
        process_cov=0.0,
        observation_cov=0.02,
    )
    method = (
        pj.JackknifeLSQ(model, 2, on_failure="ignore")
        if name == "least squares"
        else _tracker(name, model, 0.0, 0.1 * _LOG10)
    )
    fit = method.run(v + 0.02**0.5 * _draws(0, SEEDS, 1500, 1), times, start_time=0)
    values = (
        {k: fit.params[k][:, None] for k in BRAIN_TRUTH}
        if name == "least squares"
        else fit.param_history
    )
    flow = ForcedBrain(**{k: value.detach() for k, value in values.items()})._blood_flow(
        fit.mean.movedim(-1, 0), torch.func.vmap(model.pressure)(times).T
    )
    errors = {
        "v": flow / model.A_c - v[:, 0],
        "p_ic": (fit.mean - x)[..., 0],
        "C_a": (fit.mean - x)[..., 1],
    }
    scores = {k: _median(e[:, 750:].square().mean(1).sqrt()) for k, e in errors.items()}
    return (
        scores
        | _logarithms(fit)
        | {
            "SSP": _median(
                sum((fit.params[k] / truth).log10() ** 2 for k, truth in BRAIN_TRUTH.items())
            )
        }
    )


DAPPER = {
    "Lorenz-63, EnKF": (0.56, pj.EnKF, {"members": 100, "inflation": 1.01}),
    "Lorenz-63, ETKF": (0.60, pj.ETKF, {"members": 10, "inflation": 1.02, "rotate": True}),
    "Lorenz-63, particles": (
        0.28,
        pj.BranchingFilter,
        {"particles": 800, "jitter": 0.9, "threshold": 0.2},
    ),
    "Lorenz-96, EnKF": (0.22, pj.EnKF, {"members": 40, "inflation": 1.06}),
    "Lorenz-96, ETKF": (0.18, pj.ETKF, {"members": 24, "inflation": 1.013, "rotate": True}),
    "Lorenz-96, local ETKF": (
        0.22,
        pj.ETKF,
        {"members": 7, "inflation": 1.04, "rotate": True, "localization": 7.3},
    ),
}


def dapper(name):
    """The analysis's mean RMS error, on the set-ups that DAPPER publishes scores for."""
    if "63" in name:
        model = pj.models.Lorenz63(
            **LORENZ, initial_mean=[1.509, -1.531, 25.46], initial_cov=2.0, observation_cov=2.0
        )
        step = 0.01
        gap = 0.25
        burn = 16
    else:
        model = pj.models.Lorenz96(
            40, 8.0, initial_mean=[1.0] + [0.0] * 39, initial_cov=1e-3, observation_cov=1.0
        )
        step = 0.05
        gap = 0.05
        burn = 20
    model.process_cov, times = 0.0, gap * torch.arange(1, 1002, dtype=torch.float64)
    x, y = pj.simulate(model, times, start_time=0, batch=SEEDS, seed=0, max_step=step)
    published, kind, options = DAPPER[name]
    fit = kind(model, max_step=step, seed=0, on_failure="ignore", **options).run(
        y, times, start_time=0, keep="mean"
    )
    return {
        "error": _median((fit.mean - x).square().mean(2).sqrt()[:, times > burn].mean(1)),
        "published": published,
    }


@functools.cache
def recording():
    """Fit two thirds of a real recording, and predict the rest from the pressure alone."""
    table = pj.read_series(DATA / "abp_cbfv_10hz.csv", observe=["mcav_cm_s", "abp_mmhg"])
    times, y, pressure = table.times, table.y[:, :1].clone(), table.y[:, 1].clone()
    for start, end in pd.read_csv(DATA / "abp_cbfv_artefact_intervals.csv").to_numpy()[:, :2]:
        y[(times >= start) & (times <= end)] = math.nan
    clean = ~y[:, 0].isnan() & ~pressure.isnan()
    pressure = torch.from_numpy(
        pd.Series(pressure.masked_fill(~clean, math.nan))
        .interpolate(limit_direction="both")
        .to_numpy()
        .copy()
    )
    inputs = pj.Inputs(
        times, torch.stack([pressure, torch.gradient(pressure, spacing=(times,))[0]], 1), "linear"
    )
    cut = 2 * len(y) // 3
    start = {"initial_mean": [9.5, 0.1465], "initial_cov": [1.0, 1e-4], "process_cov": 0.0}
    squares = pj.JackknifeLSQ(
        pj.models.Autoregulation(**start), 20, max_step=0.05, on_failure="ignore"
    ).run(y[:cut], times[:cut], inputs=inputs)
    noisy = pj.models.Autoregulation(**start, observation_cov=squares.params["observation_cov"])
    ensemble = pj.Joint(pj.ETKF(noisy, seed=0, max_step=0.05, on_failure="ignore"), spread=0.3).run(
        y[:cut], times[:cut], inputs=inputs
    )

    def error(predicted, rows):
        return (predicted - y[rows]).square().nanmean().sqrt().item()

    early, late = slice(cut), slice(cut, None)
    found = {
        name: {
            "fit": error(fit.predicted, early),
            "held out": error(fit.forecast(times[late], inputs).predicted, late),
            **_logarithms(fit),
        }
        for name, fit in (("least squares", squares), ("ETKF", ensemble))
    }
    design = torch.stack([torch.ones_like(pressure), pressure], 1)
    line = design @ torch.linalg.lstsq(design[early][clean[early]], y[early][clean[early]]).solution
    for name, guess in (
        ("a line in the pressure", line),
        ("the mean", y[early].nanmean().expand_as(y)),
    ):
        found[name] = {"fit": error(guess[early], early), "held out": error(guess[late], late)}
    return found


def _show(title, rows, paper=None):
    table = pd.DataFrame(rows).T
    if paper:
        table["paper's SSP"] = pd.Series(dict(zip(rows, paper, strict=True)))
    print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)


def main(*only):
    warnings.simplefilter("ignore", pj.FilterWarning)
    ensembles, single = ("EnKF", "ETKF"), [name for name in FILTERS if "dual" not in name]
    tables = {
        "Lorenz, regime change, walk 0.5": (
            FILTERS,
            lambda k: lorenz(k, True, 1e-3, 0.5),
            (0.86, 0.12, 0.12, 0.031, 0.031, 0.43, 1.34),
        ),
        "Lorenz, regime change, walk 0.01": (FILTERS, lambda k: lorenz(k, True, 1e-3, 0.01), None),
        "Lorenz, regime change, Q = 0 (Table 2)": (
            ensembles,
            lambda k: lorenz(k, True, 0.0, 0.0),
            (43, 83),
        ),
        "Lorenz, x1 only, Q = 0": (
            single,
            lambda k: lorenz(k, False, 0.0, 0.0),
            (1.45, 147, 27, 0.27, 0.086),
        ),
        "Lorenz, x1 only, small Q": (FILTERS, lambda k: lorenz(k, False, 1e-3, 1e-4), None),
        "HIV": (
            FILTERS,
            lambda k: hiv(k, 1e-4),
            (1.0e-5, 1.1e-5, 7484, 1.6e-4, 9.7e-5, 1.9e-5, 1.1e-4),
        ),
        "HIV, Q = 0": (ensembles, lambda k: hiv(k, 0.0), None),
        "Autoregulation, errors over the second half": (
            (*single[1:], "least squares"),
            autoregulation,
            None,
        ),
        "DAPPER's scores": (DAPPER, dapper, None),
    }
    with torch.no_grad():
        for title, (names, run, paper) in tables.items():
            if not only or any(word in title for word in only):
                _show(title, {name: run(name) for name in names}, paper)
        if not only or "Autoregulation" in only:
            truth = {"truth": {k: math.log10(v) for k, v in BRAIN_TRUTH.items()}}
            _show("Table 9", truth | _beside({k: autoregulation(k) for k in TABLE_9}, TABLE_9))
        if DATA.exists() and (not only or "recording" in only):
            _show("A real recording: RMS error of the velocity, in cm/s", found := recording())
            _show("Table 10, which is of another recording", _beside(found, TABLE_10))


if __name__ == "__main__":
    main(*sys.argv[1:])
