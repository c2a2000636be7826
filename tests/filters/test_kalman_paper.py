"""The Kalman and ensemble experiments, maximum likelihood, and subset selection."""

import subprocess
import sys

import pyro.distributions as dist
import pytest
import torch

import pyro_jackknife as pj
from benchmarks import kalman_paper as paper
from pyro_jackknife._filters.analysis import Transform, analysis
from pyro_jackknife._filters.localisation import gaspari_cohn

from ..common import NAN, UNIT, close, draws, make, needs_data, tensor, unknown, walk


def some_slow(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


SINGLE = [name for name in paper.FILTERS if "dual" not in name]


@pytest.mark.slow
@pytest.mark.parametrize("name", some_slow(paper.FILTERS, ["joint EKF", "dual UKF", "ETKF"]))
def test_lorenz_with_a_regime_change(name):
    for walk_variance, rmse, ssp in (
        ((0.5, 0.14, 2.5), (0.01, 0.15, 0.08))
        if "dual" in name
        else ((0.5, 0.075, 0.8), (0.01, 0.1, 0.08))
    ):
        scores = paper.lorenz(name, True, 1e-3, walk_variance)
        assert scores["RMSE"] < rmse and scores["SSP"] < ssp, scores


@pytest.mark.parametrize("name", some_slow(["EnKF", "ETKF"], ["ETKF"]))
def test_an_ensemble_without_noise_misses_the_change(name):
    scores = paper.lorenz(name, True, 0.0, 0.0)
    assert scores["RMSE2"] > 3 and scores["SSP"] > 10


@pytest.mark.parametrize("name", some_slow(SINGLE, ["joint UKF"]))
def test_lorenz_through_x1(name):
    scores = paper.lorenz(name, False, 0.0, 0.0)
    assert scores["RMSE"] < 0.6 and scores["RMSE2"] < 0.06 and scores["SSP"] < 5e-3, scores
    scores = paper.lorenz(name, False, 1e-3, 1e-4)
    assert scores["RMSE2"] < 0.15 and scores["SSP"] < 0.05, scores


def test_the_physiological_models_against_reference_values():
    close(
        paper.hiv_truth()[[9, 19, 199]],
        [
            [2.912726, 2.156660, 2.815413],
            [1.272993, 1.760062, 2.512333],
            [2.198826, 0.945927, 1.677714],
        ],
        1e-5,
    )
    close(
        torch.cat(paper.brain_truth()[1:], 1)[[124, 1499]],
        [[10.146190, 0.147292, 67.563359], [11.540052, 0.176423, 71.257144]],
        0,
        1e-3,
    )


@pytest.mark.parametrize("name", some_slow(paper.FILTERS, ["ETKF"]))
def test_hiv(name):
    scores = paper.hiv(name, 1e-4)
    assert (
        scores["RMSE"] < (0.06 if "dual" in name else 0.015)
        and scores["RMSE2"] < 0.012
        and scores["SSP"] < 5e-4
    ), scores
    assert not name.endswith(("EnKF", "ETKF")) or paper.hiv(name, 0.0)["SSP"] < 3e-5


@pytest.mark.parametrize("name", some_slow([*SINGLE[1:], "least squares"], ["ETKF"]))
def test_autoregulation(name):
    scores = paper.autoregulation(name)
    assert scores["v"] < 0.08 and scores["p_ic"] < 2 and scores["C_a"] < 0.025, scores
    assert scores["SSP"] < (1e-4 if name == "least squares" else 0.01), scores


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", some_slow(paper.DAPPER, ["Lorenz-63, ETKF", "Lorenz-96, local ETKF"])
)
def test_published_scores(name):
    scores = paper.dapper(name)
    assert abs(scores["error"] / scores["published"] - 1) < 0.15, scores


@needs_data
@pytest.mark.slow
@pytest.mark.xfail(
    reason="held out, the ETKF errs by 22.8 cm/s and a constant by 15.6", strict=True
)
def test_the_ensemble_beats_a_constant_on_the_real_recording():
    found = paper.recording()
    assert found["ETKF"]["held out"] < found["the mean"]["held out"], found


@needs_data
@pytest.mark.slow
def test_the_real_recording():
    found = paper.recording()
    assert found["least squares"]["held out"] < found["a line in the pressure"]["held out"], found
    assert found["ETKF"]["held out"] < 3 * found["least squares"]["held out"], found


@pytest.mark.parametrize("outputs", [2, 30])
def test_one_transform_equals_the_kalman_update_of_its_own_ensemble(outputs):
    anomalies = draws(8, 3) - draws(8, 3).mean(0)
    read = draws(outputs, 3, seed=1)
    misfit = draws(1, outputs, seed=2)
    transform = Transform.of(anomalies @ read.T / 7**0.5)
    members = analysis(transform, anomalies, misfit, None)
    white, half_log = transform.whitened(misfit), transform.half_log_det
    cov = anomalies.T.cov()
    spread = read @ cov @ read.T + torch.eye(outputs)
    gain = cov @ read.T @ spread.inverse()
    close(members.T.cov(), cov - gain @ read @ cov, 1e-10)
    close(members.mean(0), gain @ misfit[0], 1e-10)
    close(
        white.square().sum() + 2 * half_log,
        misfit[0] @ spread.inverse() @ misfit[0] + spread.logdet(),
        1e-10,
    )


def test_the_taper_and_the_rotation():
    close(gaspari_cohn(tensor([0, 0.5, 1, 1.5, 2, 3])), [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])
    plain, turned = (
        pj.ETKF(walk(("a", "b")), 6, seed=0, rotate=rotate).run(draws(1, 2))
        for rotate in (False, True)
    )
    close(turned.cov, plain.cov)
    close(turned.mean, plain.mean)
    assert not torch.allclose(turned.particles, plain.particles)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_ten_thousand_outputs_stay_in_ensemble_space():
    code = """
import re, torch, pyro_jackknife as pj
memory = lambda key: int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
torch.manual_seed(0)
model = pj.LinearModel(torch.eye(3), torch.randn(10_000, 3), discrete=True,
    initial_mean=0., initial_cov=1., process_cov=1., observation_cov=torch.ones(10_000))
y = torch.randn(50, 10_000)
before = memory("VmRSS")
assert all(kind(model, 20).run(y).std.max() < 0.02 for kind in (pj.ETKF, pj.EnKF))
print((memory("VmHWM") - before) / 1024)
"""
    megabytes = float(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
    )
    print("megabytes:", megabytes)
    assert megabytes < 200


@pytest.mark.parametrize(("gaps", "expected"), [(False, [15_099, 1469]), (True, [17_899.8, 685.8])])
def test_the_niles_maximum_likelihood(gaps, expected):
    y, times, _ = pj.datasets.nile()
    if gaps:
        y[20:40] = y[60:80] = NAN
    fit = pj.MaximumLikelihood(pj.KalmanFilter(pj.models.LocalLevel())).run(y, times)
    close(
        torch.cat([fit.params["observation_cov"], fit.params["process_cov"]])[:, 0],
        expected,
        0,
        5e-4,
    )
    again = pj.KalmanFilter(pj.models.LocalLevel()).run(y, times, params=fit.params)
    ahead, plain = fit.forecast([1980.0]), again.forecast([1980.0])
    close(ahead.mean, plain.mean, 1e-6)
    assert plain.std < ahead.std < 1.05 * plain.std  # by the errors of Q and R
    assert (fit.smooth().std[50] < fit.std[50]).all()


def test_standard_errors_pooling_and_a_variance_at_zero():
    y = 3 + 2 * draws(6, 50, 1)
    model = make(transition=lambda self, t, x: x, process_cov=0.0)
    alone = pj.MaximumLikelihood(pj.EKF(model)).run(y)
    close(alone.params["observation_cov"][:, 0], y.var(1), 1e-4)
    close(alone.params["initial_cov"][:, 0], y.var(1) / 50, 1e-5)
    pooled = pj.MaximumLikelihood(pj.EKF(model), shared="observation_cov").run(y)
    close(pooled.params["observation_cov"], y.var(1).mean(), 1e-4)
    close(pooled.params["initial_mean"], y.mean(1), 1e-4)
    close(tensor(pooled.summary()["sd"].iloc[1]), y.var(1).mean() * (2 / 300) ** 0.5, 1e-3)
    free = pj.MaximumLikelihood(pj.EKF(make(transition=lambda self, t, x: x))).run(y)
    low, high = free.quantiles([0.025, 0.975])["process_cov"]
    assert (
        (low == 0).all() and (high > 1e-3).all() and (high < 5).all() and set(free.status) == {"ok"}
    )


def test_maximum_likelihood_through_other_filters():
    counts = make(
        observed=("n",),
        transition=lambda self, t, x: x,
        observation_dist=lambda self, t, x: dist.Poisson(x),
        initial_mean=unknown(1.0),
    )
    y = dist.Poisson(4.0).sample((200,))
    fit = pj.MaximumLikelihood(pj.OpenLoop(counts)).run(y)
    close(fit.params["initial_mean"], y.double().mean(), 1e-5)
    model = walk(process_cov=unknown(0.3))
    y = pj.simulate(walk(), torch.arange(100), seed=0)[1]
    exact = pj.MaximumLikelihood(pj.EKF(model)).run(y).params["process_cov"]
    for sampled in (pj.ETKF(model, 300, seed=0), pj.BranchingFilter(model, 2000, seed=0)):
        close(pj.MaximumLikelihood(sampled).run(y).params["process_cov"], exact, 0.15)


def test_subset_selection_finds_that_only_a_product_counts():
    model = make(
        drift=lambda self, t, x: self.c - self.a * self.b * x,
        a=unknown(0.5),
        b=unknown(2.0),
        c=unknown(1.0),
        idle=unknown(1.0),
        **UNIT | {"initial_mean": 5.0},
    )
    found = pj.subset_selection(model, times=torch.arange(20) / 4)
    assert (
        sorted(found.confounded) == [("a", "b"), ("idle",)]
        and len(found.identifiable) == 2
        and "c" in found.identifiable
    )
    close(found.sensitivities[:, 2], 1 - torch.exp(-torch.arange(20) / 4), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1e5])
@pytest.mark.parametrize("name", ["LotkaVolterra", "SIR"])
def test_built_in_models_need_no_keywords(name, scale):
    truth, start = (
        ({"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}, [34.0, 6.0])
        if name != "SIR"
        else ({"beta": 0.9, "gamma": 0.25}, [195.0, 2.0, 0.0])
    )
    kind, times = getattr(pj.models, name), torch.arange(60) / 2
    y = pj.simulate(
        kind(**truth, initial_mean=start, initial_cov=0.0, process_cov=0.0, observation_cov=1.0),
        times,
        seed=0,
    )[1]
    fit = pj.JackknifeLSQ(kind()).run(y * scale, times / scale, on_failure="ignore")
    close(fit.params["gamma"] / scale, truth["gamma"], 0.05)
