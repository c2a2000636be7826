"""Checkpoints that were written in each format, and the runs behind them.

To add a format, run `python -m tests.checkpoints format_N` with that commit's package. For each
case it stores a result, a state if the method streams, and what the commit made of them.
"""

import math
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyro
import torch
from pyro.distributions import constraints
from pyro.nn import PyroParam

import pyro_jackknife as pj

FOLDER = Path(__file__).parent
NOISE = {"initial_mean": 1.0, "initial_cov": 1.0, "process_cov": 0.5, "observation_cov": 0.25}
LATER = 8
"""The rows with which a stream is continued."""


class Decay(pj.StateSpaceModel):
    states = ("x",)

    def __init__(self, **reserved):
        super().__init__()
        self.rate = PyroParam(torch.tensor(0.4, dtype=torch.float64), constraints.positive)
        for name, value in reserved.items():
            setattr(self, name, value)

    def transition(self, t, x):
        return x * torch.exp(-self.rate) + 1


class Dosed(Decay):
    def on_event(self, t, x, e):
        return x + e


class Curved(Decay):
    def transition(self, t, x):
        return x * torch.exp(-self.rate) + 1 + x.sin() / 10


class Driven(pj.StateSpaceModel):
    states, inputs = ("x",), ("u",)
    initial_mean, initial_cov, process_cov = 1.0, 1.0, 0.5

    def drift(self, t, x, u):
        return u - x.sin()


def readings(rows, wave):
    """Two series with a gap, from a formula, so that no generator's release can change them."""
    k = torch.arange(rows, dtype=torch.float64)[None, :, None]
    noise = ((k + 1) ** 2 * torch.tensor([math.e, math.pi]).double()[:, None, None]).sin()
    y = 4 * (1 - 0.75 * 0.8**k) + wave * (k / 2).sin() + 0.7 * noise
    y[1, 3] = math.nan
    return y


class Case(NamedTuple):
    method: object
    rows: int = 10
    driven: bool = False
    """With inputs and dates."""
    streams: bool = True
    wave: float = 0.8
    """The size of a slow swing in the readings, which the models lack."""
    dosed: bool = False
    """With events, of which some still wait when the run ends."""
    censored: bool = False
    series: int = 2

    @property
    def model(self):
        return getattr(self.method, "filter", self.method).model

    def run(self, first, end, state=None):
        y, options = readings(end, self.wave)[:, first:], {"state": state, "on_failure": "ignore"}
        if self.series > 2:
            y = torch.cat([y * (1 + k / 4) for k in range(self.series // 2)])
        if self.censored:
            y = pj.Readings(y.clamp(min=3.0), std=0.1, below=y < 3)
        if self.dosed and not first:
            options["events"] = pj.Events([2.0, 6.0, 13.0, 40.0], [1.0, -0.5, 2.0, 1.0])
        if not self.driven:
            return self.method.run(y, **options)
        dates = pd.date_range("2020-02-27", periods=end, freq="2h", tz="Europe/Oslo")
        inputs = torch.arange(end).double().cos()
        return self.method.run(y, dates[first:], inputs=inputs[first:], **options)

    def ahead(self, result):
        """A discrete model goes one step ahead."""
        gap, inputs = (3, [0.5]) if self.driven else (1, None)
        return result.forecast(result.state.time[:1] + gap, inputs)


class Phased(pj.StateSpaceModel):
    states, observed, regime = ("x", "phase"), ("y",), "phase"
    initial_mean, initial_cov, process_cov, observation_cov = 4.0, 1.0, 0.1, 0.25

    def transition(self, t, x):
        phase = pyro.sample("phase", pyro.distributions.Bernoulli(0.1 + 0.7 * x[1]))
        return torch.stack([0.8 * x[0] + phase, phase])

    def observe(self, t, x):
        return x[:1]


def _cases():
    known, driven = Decay(**NOISE), Driven()
    driven.observation_cov = 0.25
    few = {"seed": 3}
    short = {"burn_in": 12, "refit_until": 20}
    window = {"members": 4, "kept": 8, "burn_in": 12, "window": 14, "starts": 2}
    reflected = pj.models.ReflectedPolynomial(degree=0, observation_cov=16.0)
    return {
        "kalman": Case(pj.KalmanFilter(known)),
        "ekf_gated": Case(pj.EKF(known, gate=1.5)),
        "ukf_driven": Case(pj.UKF(driven, alpha=0.8), driven=True),
        "ckf_float32": Case(pj.CKF(known, dtype=torch.float32)),
        "open_loop": Case(pj.OpenLoop(known)),
        "enkf": Case(pj.EnKF(known, 12, inflation=1.0, **few)),
        "etkf_driven": Case(pj.ETKF(driven, 12, inflation=1.05, **few), driven=True),
        "branching": Case(pj.BranchingFilter(known, 15, **few)),
        "joint_ukf": Case(pj.Joint(pj.UKF(known), {"rate": 0.01})),
        "joint_etkf": Case(pj.Joint(pj.ETKF(known, 12, inflation=1.0, **few))),
        "joint_branching": Case(pj.Joint(pj.BranchingFilter(known, 15, **few), 0.01)),
        "dual_ekf": Case(pj.Dual(pj.EKF(known), 0.01)),
        "dual_branching": Case(pj.Dual(pj.BranchingFilter(known, 15, **few), 0.01)),
        "ppeim": Case(pj.PPEIM(known, 15, **few)),
        "amm": Case(pj.AMM(reflected, 15, on_failure="ignore", **few), 30),
        "jackknife_in_burn_in": Case(pj.JackknifeFilter(Decay(), **short), 9),
        "jackknife_between_refits": Case(pj.JackknifeFilter(Decay(), **short), 16),
        "jackknife_online": Case(pj.JackknifeFilter(Decay(), **short, gate=4), 30),
        "jackknife_forgetting": Case(pj.JackknifeFilter(Decay(), **short, forgetting=0.95), 30),
        "jackknife_drifting": Case(pj.JackknifeFilter(Decay(), **short, drifting="rate"), 30),
        "jackknife_offset": Case(pj.JackknifeFilter(Decay(initial_mean=1.0), **short), 30),
        "jackknife_driven": Case(pj.JackknifeFilter(Driven(), **short, inner=pj.UKF), 30, True),
        "trajectory_in_burn_in": Case(pj.TrajectoryJackknifeFilter(Decay(), **window), 9),
        "trajectory": Case(pj.TrajectoryJackknifeFilter(Decay(), **window), 16),
        "trajectory_handed_over": Case(
            pj.TrajectoryJackknifeFilter(Decay(), **window, handover=pj.EKF), 60
        ),
        "jackknife_handed_over": Case(
            pj.JackknifeFilter(Decay(), **short, handover=pj.ETKF(known, 12, inflation=1.0, **few)),
            230,
            wave=0,
        ),
        "lsq": Case(pj.JackknifeLSQ(Decay(), 5), 20, streams=False),
        "ml_ekf": Case(pj.MaximumLikelihood(pj.EKF(Decay()), "rate"), 30, streams=False),
        "ml_open_loop": Case(pj.MaximumLikelihood(pj.OpenLoop(Decay())), 20, streams=False),
        "ml_enkf": Case(
            pj.MaximumLikelihood(pj.EnKF(known, 12, inflation=1.0, **few)), streams=False
        ),
        "ekf_dosed": Case(pj.EKF(Dosed(**NOISE)), dosed=True),
        "jackknife_dosed": Case(pj.JackknifeFilter(Dosed(), **short), dosed=True),
        "ukf_censored": Case(pj.UKF(known), censored=True),
        "jackknife_censored": Case(pj.JackknifeFilter(Decay(), **short), 16, censored=True),
        "jackknife_skewed": Case(pj.JackknifeFilter(Decay(), starts=3), 7),
        "jackknife_curved": Case(pj.JackknifeFilter(Curved(), burn_in=12, refit_until=0), 30),
        "ml_starts": Case(pj.MaximumLikelihood(pj.EKF(Decay()), starts=3), 20, streams=False),
        "ml_all_shared": Case(pj.MaximumLikelihood(pj.EKF(Decay()), True), 20, streams=False),
        "iterated": Case(pj.IteratedFilter(known, 40, 3, starts=2, **few), streams=False),
        "switching": Case(pj.SwitchingFilter(Phased())),
        "bayes": Case(pj.Bayes(pj.KalmanFilter(known), 40, **few)),
        "bayes_shared": Case(pj.Bayes(pj.EKF(Decay()), 40, shared="rate", **few), 20),
        "population": Case(pj.Population(pj.OpenLoop(Decay()), "rate"), streams=False, series=6),
        "population_ekf": Case(
            pj.Population(pj.EKF(known), "rate", starts=2), streams=False, series=6
        ),
    }


CASES = _cases()


def views():
    """Results that are made from other results, each with its model."""
    kalman, study = CASES["kalman"], CASES["population"]
    fit, y = kalman.run(0, 10), readings(10, 0.8)
    rates = torch.tensor([[0.2], [0.3], [0.4]], dtype=torch.float64)
    return {
        "smoothed": (fit.smooth(), kalman.model),
        "forecast": (kalman.ahead(fit), kalman.model),
        "mixed": (kalman.method.run(y, params={"rate": rates}).mix(), kalman.model),
        "new_subjects": (study.run(0, 10).population.run(y), study.model),
    }


def stored(result):
    """What a result shows without running anything."""
    found = {name: getattr(result, name) for name in ("mean", "std", "times")}
    found |= {"log_likelihood": result.log_likelihood, "failed": result.failed}
    if result.state is not None:
        found |= {"state.time": result.state.time, "state.total": result.state.log_likelihood}
    if hasattr(result, "population"):
        found |= {f"typical.{k}": v for k, v in result.population.quantiles([0.1, 0.5]).items()}
    for group in ("params", "details", "modes"):
        found |= {f"{group}.{k}": v for k, v in getattr(result, group).items()}
    return found | {f"upper.{k}": v for k, v in result.quantiles([0.9]).items()}


def derived(case, result, state):
    """What needs the model: the smoother, a forecast, and the stream's next rows."""
    found = {"smoothed": result.smooth().mean, "forecast": case.ahead(result).mean}
    if case.streams:
        later = case.run(case.rows, case.rows + LATER, state)
        found |= {"later.mean": later.mean, "later.std": later.std}
        found |= {"later.total": later.state.log_likelihood}
        found |= {f"later.{k}": v for k, v in later.params.items()}
    return found
