"""One linear Gaussian problem, through every estimator and every way of reading a result.

The state moves by x -> 0.6 x + push + noise, and is read with noise. All is linear in `push`, so
its posterior is Gaussian, and so is everything that follows from it.
"""

import functools
import pickle
from typing import NamedTuple

import pytest
import torch
from pyro.distributions import Normal
from pyro.nn import PyroSample

import pyro_jackknife as pj
from pyro_jackknife._driver.method import METHODS
from pyro_jackknife._estimators.base import Estimator

from ..common import NAN, close, tensor, unknown
from .new_estimators import Resampling, Scoring

ROWS, AHEAD, KEPT, NOISE = 60, 3, 0.6, 0.5
ONE_SIGMA = [0.15865525393145707, 0.8413447460685429]
LATER = torch.arange(ROWS, ROWS + AHEAD)


class Pushed(pj.StateSpaceModel):
    states, initial_mean, observation_cov = ("x",), 1.0, NOISE

    def __init__(self, q, push=None):
        super().__init__()
        self.initial_cov, self.process_cov = q, q
        self.push = unknown(1.5, False) if push is None else push

    def transition(self, t, x):
        return KEPT * x + self.push


@functools.cache
def readings(q):
    y = pj.simulate(Pushed(q), range(ROWS), params={"push": 2.0}, seed=1)[1]
    y[7] = NAN
    return y


class Exact:
    """Dense Gaussian algebra on the vector of all the states, later ones included."""

    def __init__(self, q):
        steps = torch.arange(ROWS + AHEAD).double()
        carried = (KEPT ** (steps[:, None] - steps)).tril()
        self.free, self.slope, self.cov = (
            carried[:, 0],
            carried[:, 1:].sum(1),
            q * carried @ carried.T,
        )
        self.y = readings(q)[:, 0]
        self.read = (~self.y.isnan()).nonzero()[:, 0]

    def push(self, prior_variance):
        read = self.read
        weights = torch.linalg.solve(self._reading_cov(read), self.slope[read])
        precision = weights @ self.slope[read] + 1 / prior_variance
        return (
            weights @ (self.y - self.free[:ROWS])[read] + 1.5 / prior_variance
        ) / precision, precision**-0.5

    def _reading_cov(self, read):
        return self.cov[read][:, read] + NOISE * torch.eye(len(read))

    def states(self, push, sd, rows=ROWS):
        """Given the first rows: their mean, their covariance, and that with `push` over its sd."""
        read = self.read[self.read < rows]
        gain = torch.linalg.solve(self._reading_cov(read), self.cov[read]).T
        slope = self.slope - gain @ self.slope[read]
        mean = self.free + gain @ (self.y - self.free[:ROWS])[read] + slope * push
        return mean, self.cov - gain @ self.cov[read] + sd**2 * slope.outer(slope), sd * slope


class Case(NamedTuple):
    make: object
    q: float = 0.2
    estimate: float = 1e-3
    """The error allowed in its estimate, in its own standard errors, and in their logarithm."""
    states: float = 1e-3
    """And in all that follows from its own posterior, in the same units."""
    prior: float = torch.inf
    params: object = None


def _mixed(model):
    """Evenly spread draws from the exact posterior, as a sampler would give."""
    push, sd = Exact(0.2).push(torch.inf)
    pushes = push + sd * torch.special.ndtri((torch.arange(400).double() + 0.5) / 400)
    return pj.KalmanFilter(model).run(readings(0.2), params={"push": pushes}).mix()


def _ml(kind, *sizes, **options):
    return lambda model: pj.MaximumLikelihood(kind(model, *sizes, **options))


CASES = {
    "JackknifeFilter": Case(pj.JackknifeFilter, estimate=0.25),
    "MaximumLikelihood": Case(_ml(pj.EKF)),
    "MaximumLikelihood, UKF": Case(_ml(pj.UKF)),
    "MaximumLikelihood, OpenLoop": Case(_ml(pj.OpenLoop), q=0.0),
    "MaximumLikelihood, ETKF": Case(_ml(pj.ETKF, 500, seed=0), estimate=0.4, states=0.15),
    "MaximumLikelihood, particles": Case(
        _ml(pj.BranchingFilter, seed=0), estimate=0.5, states=0.15
    ),
    "JackknifeLSQ": Case(pj.JackknifeLSQ, q=0.0, estimate=0.25),
    "TrajectoryJackknifeFilter": Case(
        pj.TrajectoryJackknifeFilter, q=0.0, estimate=0.6, states=0.6
    ),
    "IteratedFilter": Case(
        lambda model: pj.IteratedFilter(model, 1000, 15, 0), estimate=0.7, states=0.15
    ),
    # Its default gain forgets the guess too slowly for so few rows, as a test below shows.
    "PPEIM": Case(lambda model: pj.PPEIM(model, 1000, delay=1, seed=0), estimate=0.7, states=0.15),
    "Population": Case(
        lambda model: pj.Population(pj.EKF(model), "push"),
        prior=0.25,
        params={"push": 1.5, "between_cov": 0.25},
    ),
    "Bayes": Case(
        lambda model: pj.Bayes(pj.EKF(model), 4000), estimate=0.1, states=0.1, prior=0.25
    ),
    "Bayes, particles": Case(
        lambda model: pj.Bayes(pj.BranchingFilter(model, 100), 400),
        estimate=0.2,
        states=0.15,
        prior=0.25,
    ),
    "Joint": Case(lambda model: pj.Joint(pj.UKF(model)), prior=0.25),
    "mix": Case(None, estimate=0.02, states=0.02),
    "Scoring": Case(lambda model: Scoring(pj.EKF(model))),
    "Resampling": Case(lambda model: Resampling(pj.EKF(model)), estimate=0.1, states=0.1),
}
QUICK = ("JackknifeFilter", "MaximumLikelihood", "mix", "Scoring", "Resampling")


def test_every_estimator_is_here_but_the_one_that_takes_no_linear_model():
    estimators = {name for name, kind in METHODS.items() if issubclass(kind, Estimator)}
    assert {*pj.__all__, "Scoring", "Resampling"} & estimators - CASES.keys() == {"AMM"}


def agree(mean, std, right_mean, right_variance, slack):
    scale = right_variance.sqrt() + 1e-9
    close((mean.flatten() - right_mean) / scale, 0, slack)
    close((std.flatten() + 1e-9) / scale, 1, slack)


def agree_in_bands(bands, *right):
    agree(bands.mean(0), (bands[1] - bands[0]) / 2, *right)


def agree_in_draws(samples, mean, cov, slack):
    """In each row, and in the total, which needs the rows' dependence too."""
    samples, slack = samples.flatten(1), slack + 0.08
    agree(samples.mean(0), samples.std(0), mean, cov.diagonal(), slack)
    agree(samples.sum(1).mean(), samples.sum(1).std(), mean.sum(), cov.sum(), slack)


def check_states(result, mean, cov, slack):
    agree(result.mean, result.std, mean, cov.diagonal(), slack)
    agree_in_bands(result.state_quantiles(ONE_SIGMA), mean, cov.diagonal(), slack)
    agree_in_draws(result.sample_paths(3000, seed=0), mean, cov, slack)
    noisy = cov + NOISE * torch.eye(len(cov))
    agree_in_draws(result.sample_readings(3000, seed=0), mean, noisy, slack)


def check_predictions(result, mean, variance, slack, rows=slice(None)):
    agree(result.predicted[rows], result.predicted_std[rows], mean, variance + NOISE, slack)
    bands = result.predicted_quantiles(ONE_SIGMA)[:, rows]
    agree_in_bands(
        bands, mean, variance + NOISE, slack + 0.08 * (not result._info.gaussian_readings)
    )


def check(fit, case, online):
    exact, slack = Exact(case.q), case.states
    assert fit.status == "ok"
    push, sd = map(tensor, fit.summary().loc["push", ["estimate", "sd"]])
    right, error = exact.push(case.prior)
    close((push - right) / sd, 0, min(case.estimate, 1))
    close((sd / error).log(), 0, case.estimate)
    agree_in_bands(fit.quantiles(ONE_SIGMA)["push"], push, sd**2, slack)
    agree_in_draws(
        fit.get_samples(3000, seed=0)["push"][:, None], push[None], sd.view(1, 1) ** 2, slack
    )
    level = fit.derived(lambda p: {"level": p["push"] / (1 - KEPT)}).loc["level"]
    agree(tensor(level["estimate"]), tensor(level["sd"]), 2.5 * push, (2.5 * sd) ** 2, slack)
    agree_in_bands(
        tensor(level[["lower", "upper"]].tolist()), 2.5 * push, (4.9 * sd) ** 2, slack + 0.05
    )

    mean, cov, with_push = exact.states(push, sd)
    # An online method's earlier rows knew less of `push`.
    for row in (ROWS - 1,) if online else (0, 7, 8, ROWS - 1):
        own = slack + 0.05 * online
        after, spread, _ = exact.states(push, sd, row + 1)
        agree(fit.mean[row], fit.std[row], after[row], spread[row, row], own)
        before, spread, _ = exact.states(push, sd, row)
        check_predictions(fit, before[row], spread[row, row], own, row)
    check_states(fit.smooth(), mean[:ROWS], cov[:ROWS, :ROWS], slack)
    agree_in_draws(fit.sample_paths(3000, seed=1), mean[:ROWS], cov[:ROWS, :ROWS], slack)
    some = [7, 30, ROWS + 1]
    check_states(fit.smooth(some), mean[some], cov[some][:, some], slack)
    forecast = fit.forecast(LATER)
    check_states(forecast, mean[ROWS:], cov[ROWS:, ROWS:], slack)
    check_predictions(forecast, mean[ROWS:], cov.diagonal()[ROWS:], slack)
    further = forecast.forecast([ROWS + AHEAD])
    close(further.mean, KEPT * forecast.mean[-1] + push, slack)

    free, slope = exact.free[:ROWS], exact.slope[:ROWS]
    variance = free**2 * cov[0, 0] + 2 * free * slope * sd * with_push[0] + (slope * sd) ** 2
    curve = fit.trajectory()
    agree(curve.mean, curve.std, free * mean[0] + slope * push, variance, slack)
    check_predictions(curve, free * mean[0] + slope * push, variance, slack)


@pytest.mark.parametrize(
    "name", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in CASES]
)
def test_every_reading_agrees_with_the_closed_form_before_and_after_saving(name, tmp_path):
    case = CASES[name]
    has_prior = name.startswith(("Joint", "Bayes"))
    model = Pushed(case.q, PyroSample(Normal(tensor(1.5), 0.5)) if has_prior else None)
    method = case.make and case.make(model)
    fit = method.run(readings(case.q), params=case.params) if method else _mixed(model)
    pj.save(fit, tmp_path / "fit")
    for result in (fit, pj.load(tmp_path / "fit", model)):
        check(result, case, bool(method and method._online))
    close(pickle.loads(pickle.dumps(fit)).forecast(LATER).std, fit.forecast(LATER).std)


@pytest.mark.xfail(
    strict=True, reason="11 times as large: after 60 rows its gain leaves a quarter of the guess"
)
def test_the_default_standard_error_of_ppeim_is_near_the_closed_form():
    fit = pj.PPEIM(Pushed(0.2), seed=0).run(readings(0.2))
    assert fit.summary().loc["push", "sd"] < 2 * Exact(0.2).push(torch.inf)[1]


@pytest.mark.parametrize("kind", [Scoring, Resampling])
def test_a_new_estimator_has_statuses_profiles_and_chunks(kind):
    model, y = pj.models.LocalLevel(initial_mean=1100.0), pj.datasets.nile().y
    method = kind(pj.EKF(model, on_failure="ignore"))
    batch = torch.stack([y, y * 0 + 5, y.flip(0)])
    fit = method.run(batch)
    assert fit.status == ["ok", "flat", "ok"]
    close(
        pj.run_in_chunks(method, batch, chunk_size=2).params["process_cov"],
        fit.params["process_cov"],
        0,
        1e-6,
    )
    usual = pj.MaximumLikelihood(pj.EKF(model)).run(y)
    close(fit.smooth().mean[0], usual.smooth().mean, 40)
    found, right = (v.profile("observation_cov").intervals["observation_cov"] for v in (fit, usual))
    close(found[:, 0], right, 0, 1e-2)
