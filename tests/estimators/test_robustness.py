"""The jackknife filter on data that misbehave: shifts, outliers, drift and pure noise."""

import pytest
import torch

import pyro_jackknife as pj
from benchmarks import robustness
from benchmarks.noise_problems import PROBLEMS, covers

from ..common import DATA, NAN, close, draws, make, needs_data, unknown, walk

SEED = 2026


def test_the_handover_test_tells_right_from_wrong():
    found = robustness.handover(200, SEED)
    assert found["right model"] >= 0.9 and found["wrong model"] <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LL", "OSC", "VDP"])
def test_forgetting(name):
    found = robustness.noise_jump(200, SEED, name)
    assert 1 / 1.5 < found["R ratio"] < 1.5 and found["coverage"] > 0.9


def test_smoothing_warns_when_the_final_noise_does_not_suit_earlier_rows():
    x, y = PROBLEMS["LL"].simulate(3, SEED, 500)
    method = pj.JackknifeFilter(PROBLEMS["LL"].model(), forgetting=0.98)
    assert (method.run(y).smooth().mean - x).square().mean() < 1.3
    y[1, 300:] += 10 * draws(200, 1)
    with pytest.warns(pj.FilterWarning, match=r"parts of series 1 \(1 series"):
        method.run(y).smooth()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        pj.JackknifeFilter,
        pj.JackknifeLSQ,
        lambda model: pj.TrajectoryJackknifeFilter(model, 5),
        lambda model: pj.MaximumLikelihood(pj.EKF(model)),
    ],
)
def test_a_well_of_pure_noise_is_never_ok(method):
    y, times = 0.1 + 0.002 * draws(24, 60, 1), torch.arange(60) / 6
    fit = method(pj.models.Logistic(blank=None)).run(y, times, on_failure="ignore")
    assert "ok" not in fit.status


def test_an_output_with_one_reading_does_not_hide_the_signal_in_the_others():
    sensors = {"observed": ("often", "once"), "observe": lambda self, t, x: torch.cat([x, x])}
    sensors["transition"] = lambda self, t, x: self.a * x
    y = pj.simulate(walk(**sensors, a=0.9), torch.arange(200), seed=0)[1]
    y[1:, 1] = NAN
    fit = pj.JackknifeFilter(make(**sensors, a=unknown(0.7), observation_cov=[NAN, 1.0])).run(y)
    assert fit.status == "ok" and covers(fit, "a", 0.9)


def test_chaos_is_not_taken_for_noise():
    """The quadratic map's readings have no autocorrelation, and yet they show its rate."""
    chaos = {"transition": lambda self, t, x: self.rate * x * (1 - x), "initial_cov": 1e-4}
    truth = walk(
        **chaos | {"initial_cov": 0.0},
        rate=4.0,
        initial_mean=0.3,
        process_cov=0.0,
        observation_cov=1e-4,
    )
    y = pj.simulate(truth, torch.arange(200), seed=0)[1]
    fit = pj.JackknifeFilter(make(**chaos, rate=unknown(3.8))).run(y)
    assert fit.status == "ok" and abs(fit.params["rate"] - 4) < 0.02


def test_outliers_are_flagged_and_a_shift_is_followed():
    found = robustness.outliers(200, SEED)
    assert (
        abs(found["R ratio"] - 1) < 0.3 and found["flagged"] > 0.9 and found["false flags"] < 0.002
    )
    x, y = PROBLEMS["LL"].simulate(50, SEED, 300)
    shift = 40 * (torch.arange(300) >= 250)[:, None]
    fit = pj.JackknifeFilter(PROBLEMS["LL"].model(), gate=4).run(y + shift)
    assert (fit.mean - x - shift)[:, 270:].square().mean().sqrt() < 2


@pytest.mark.slow
def test_correlated_sensors_and_a_bias():
    found = robustness.sensors(100, SEED)
    assert found["within 0.1"] >= 0.95 and found["bias coverage"] >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("name", ["L2", "OSC", "VDP"])
def test_a_true_zero(name):
    assert robustness.true_zero(2000, SEED, name)["includes zero"] >= 0.9


@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
def test_a_drifting_parameter_that_the_data_keep_showing():
    assert robustness.drifting_memory(200, SEED)["a"] >= 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
def test_drifting_parameters_of_the_logistic():
    """The rate falls short of the aim of 0.85, and docs/evidence.md says why."""
    found = robustness.drifting(200, SEED)
    assert found["N"] >= 0.85 and found["beta"] >= 0.75


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
def test_a_regime_change_with_no_noise_level_given():
    found = robustness.regime_change(10, SEED)
    assert found["RMSE"] < 0.1 and found["SSP"] < 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
def test_lorenz_through_one_state():
    assert robustness.hidden_lorenz(100, SEED)["error ratio"] <= 1.2
    assert robustness.hidden_lorenz(100, SEED, refit_until=200)["under 2"] >= 0.75


@needs_data
@pytest.mark.slow
def test_384_wells():
    table = pj.read_series(DATA / "growth_biotek_384well.csv")
    assert len(table.names) == 384
    fit = pj.JackknifeFilter(pj.models.Logistic(blank=None)).run(
        table.y, table.times, on_failure="ignore"
    )
    rise = table.y[:, -20:, 0].mean(1) - table.y[:, :20, 0].mean(1)
    flat = rise < rise.sort().values[52]
    poor = torch.tensor([status == "poor fit" for status in fit.status])
    assert (
        fit.mean[~fit.failed].isfinite().all() and fit.params["rate"][~fit.failed].isfinite().all()
    )
    assert fit.failed[flat].sum() >= 50 and not fit.failed[~flat].any()
    # Their growth is not logistic: each error is much like the one before.
    assert poor[~flat].all() and fit.diagnostics().autocorrelation[~flat].median() > 0.5


@needs_data
@pytest.mark.slow
def test_211_countries():
    table = pj.read_series(
        DATA / "internet_users.csv", time="year", group="country", observe="internet_users_pct"
    )
    fit = pj.JackknifeFilter(pj.models.Logistic()).run(table.y, table.times, on_failure="ignore")
    short = (~table.y.isnan()).sum((1, 2)) < 7
    assert (
        len(table.names) == 211 and fit.failed[short].all() and fit.failed.sum() <= short.sum() + 3
    )
    assert fit.mean[~fit.failed].isfinite().all() and 0.15 < fit.params["rate"].nanmedian() < 0.4


def test_diagnostics_say_what_is_wrong():
    y = pj.simulate(walk(), torch.arange(500), seed=0)[1]
    for members, words in (
        ({}, "look right"),
        ({"observation_cov": 0.1, "process_cov": 0.1}, "too narrow"),
        ({"observation_cov": 9.0, "process_cov": 9.0}, "too wide"),
        ({"process_cov": 0.05}, "correlated"),
    ):
        assert words in pj.EKF(walk(**members)).run(y).diagnostics().verdict
    checks = (
        pj.EKF(walk(transition=lambda self, t, x: 0 * x))
        .run(2**0.5 * draws(2000, 100, 1))
        .diagnostics()
    )
    close((checks.whiteness < 0.05).double().mean(), 0.05, 0.015)
    close(checks.coverage.mean(), 0.95, 0.003)
    assert len(checks.plot(3).axes) == 3
