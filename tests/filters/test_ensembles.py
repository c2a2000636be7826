"""The ensemble filters with no tuning: their inflation, localisation and smoother."""

import pytest
import torch

import pyro_jackknife as pj
from benchmarks import ensembles
from benchmarks.ensembles import size

from ..common import NAN, close, make, unknown

KINDS = [pj.EnKF, pj.ETKF]
WALKS = {"initial_cov": 1.0, "process_cov": 0.1, "observation_cov": 1.0}


def walks(count):
    eye = torch.eye(count)
    return pj.LinearModel(eye, eye, discrete=True, initial_mean=[0.0] * count, **WALKS)


def ring(spreading):
    """Sixty cells that diffuse, and their distances."""
    apart = (torch.arange(60)[:, None] - torch.arange(60)).abs()
    model = make(
        states=tuple(f"x{i}" for i in range(60)),
        observed=tuple(f"y{i}" for i in range(60)),
        transition=lambda self, t, x: x + self.spreading * (x.roll(1) + x.roll(-1) - 2 * x),
        spreading=spreading,
        initial_mean=[0.0] * 60,
        initial_cov=1.0,
        process_cov=0.09,
        observation_cov=0.01,
    )
    return model, apart.minimum(60 - apart)


@pytest.mark.slow
@pytest.mark.parametrize("name", ensembles.FILTERS)
def test_lorenz_96_is_followed_and_smoothed_with_no_tuning(name):
    case = ensembles.weather(11, 6)
    x = case[2]
    fit = ensembles.run(name, case, 0)
    smoothed = fit.smooth()
    best = min(size(ensembles.run(name, case, 0, inflation=v).mean - x) for v in ensembles.FIXED)
    assert fit.status.count("ok") >= 5
    assert size(fit.mean - x) < 1.15 * best
    assert 0.7 < size(fit.mean - x) / size(fit.std) < 1.4
    assert size(smoothed.mean - x) < 0.7 * size(fit.mean - x)
    assert 0.7 < size(smoothed.mean - x) / size(smoothed.std) < 1.4


def test_too_few_members_are_a_poor_fit():
    model, times, _, y = ensembles.weather(11, 2)
    fit = pj.ETKF(model, 10, inflation=1.02, max_step=0.05, seed=0).run(y, times)
    assert set(fit.status) == {"poor fit"}


@pytest.mark.parametrize("kind", KINDS)
def test_inflation_leaves_an_unread_state_alone(kind):
    y = pj.simulate(walks(2), range(301), batch=30, seed=0)[1]
    y[:, torch.arange(301) % 100 > 0, 1] = NAN
    exact = pj.KalmanFilter(walks(2)).run(y[0]).std[299]
    close(kind(walks(2), 40, seed=0).run(y).std[:, 299].mean(0), exact, 0, 0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lag", [None, 15])
def test_a_large_ensemble_is_the_kalman_filter_and_smoother(kind, lag):
    y = pj.simulate(walks(2), range(40), seed=0)[1]
    y[10:15] = NAN
    fit = kind(walks(2), 20_000, lag=lag, seed=0).run(y)
    exact = pj.KalmanFilter(walks(2)).run(y)
    for found, right in ((fit, exact), (fit.smooth(), exact.smooth())):
        close(found.mean, right.mean, 0.05)
        close(found.std, right.std, 0.015)


@pytest.mark.parametrize("rotate", [False, True])
def test_a_lag_counts_readings_and_is_the_smoother_of_the_rows_so_far(rotate):
    y = pj.simulate(walks(2), range(12), batch=2, seed=0)[1]
    y[1, 4:6] = NAN

    def smoothed(lag, rows):
        method = pj.ETKF(walks(2), 8, lag=lag, rotate=rotate, inflation=1.02, seed=0)
        return method.run(y[:, :rows]).smooth().mean

    close(smoothed(2, 12)[0, 3], smoothed(99, 6)[0, 3], 1e-10)
    close(smoothed(2, 12)[1, 3], smoothed(99, 8)[1, 3], 1e-10)
    filtered = pj.ETKF(walks(2), 8, rotate=rotate, inflation=1.02, seed=0).run(y)
    close(smoothed(0, 12), filtered.mean, 1e-10)


def test_the_default_lag_stops_before_chance_undoes_the_gain():
    x, y = pj.simulate(walks(12), range(200), batch=4, seed=1)
    fit = pj.EnKF(walks(12), 100, seed=0).run(y)
    smoothed = fit.smooth()
    assert size(smoothed.mean - x) < 0.9 * size(fit.mean - x)
    close(torch.tensor(size(smoothed.std)), size(smoothed.mean - x), 0, 0.15)


def test_localised_errors_are_judged_by_their_local_spread():
    model, distances = ring(0.1)
    y = pj.simulate(model, range(100), seed=0)[1]
    fit = pj.ETKF(model, 20, localization=2, distances=distances, seed=0).run(y)
    assert fit.status == "ok"
    close(fit.diagnostics().coverage, 0.94, 0.02)
    close(fit.log_likelihood / y.numel(), pj.EKF(model).run(y).log_likelihood / y.numel(), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("inflation", [None, 1.0])
def test_an_unknown_is_global_under_localisation(kind, inflation):
    model, distances = ring(0.1)
    y = pj.simulate(model, range(400), batch=6, seed=2)[1]
    options = {"localization": 2, "distances": distances, "inflation": inflation, "seed": 1}
    method = pj.Joint(kind(ring(unknown(0.15))[0], 20, **options), spread=0.1)
    for rows in (100, 400):
        low, high = method.run(y[:, :rows]).quantiles([0.025, 0.975])["spreading"]
        assert ((low < 0.1) & (high > 0.1)).sum() >= 5
        assert (high / low).median() < 3  # the prior's is 3.5
