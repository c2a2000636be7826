"""The uncertainty of the unknowns reaches whatever is read from a result."""

import copy
import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from pyro.distributions import HalfCauchy, LogNormal, Poisson
from pyro.nn import PyroSample
from scipy import optimize, stats

import pyro_jackknife as pj
from pyro_jackknife.models import Compartments, LocalLevel, Logistic, Structural

from ..checkpoints import CASES, FOLDER
from ..common import DATA, NAN, close, draws, make, needs_data, tensor, unknown, walk

BAND = [0.025, 0.975]
HALVES = torch.arange(1, 11).double() / 2
EXACT = {"initial_cov": 0.0, "process_cov": 0.0}
COUNTS = {"observed": ("count",), "observation_dist": lambda self, t, x: Poisson(x)}


def decay(**members):
    drift = {"drift": lambda self, t, x: -self.rate * x, "rate": unknown(0.4)}
    return make(**drift | EXACT | members)


def test_a_shared_unknown_is_one_number_in_each_draw(tmp_path):
    y = draws(3, 50, 1).cumsum(1) + draws(3, 50, 1, seed=1)
    fit = pj.MaximumLikelihood(pj.EKF(LocalLevel()), shared=True).run(y)
    pj.save(fit, tmp_path / "fit")
    for result in (fit, pj.load(tmp_path / "fit")):
        found = result.get_samples(2000, seed=0)
        q = found["process_cov"].flatten(1)
        assert torch.equal(q, q[:, :1].expand(-1, 3)) and q.std() > 0.1
        assert found["initial_mean"].flatten(1).T.corrcoef()[0, 1].abs() < 0.1


@pytest.mark.parametrize("version", ["format_1", "format_2"])
def test_so_it_is_in_a_released_checkpoint(version):
    rates = pj.load(FOLDER / version / "ml_ekf.result").get_samples(100, seed=0)["rate"]
    close(rates[:, 0], rates[:, 1], 1e-6)


def test_series_that_share_a_rate_have_dependent_gains_and_a_contrast():
    y = tensor([2.0, 3.0])[:, None] * (-0.5 * HALVES).exp() + 0.05 * draws(2, 10)
    model = decay(
        observed=("y",),
        observe=lambda self, t, x: self.gain * x,
        gain=unknown(1.0),
        initial_mean=1.0,
        observation_cov=0.05**2,
    )
    fit = pj.MaximumLikelihood(pj.OpenLoop(model), "rate").run(y[..., None], HALVES, start_time=0)
    (a, b, _), cov = optimize.curve_fit(
        lambda t, a, b, k: np.outer([a, b], np.exp(-k * t)).ravel(),
        HALVES.numpy(),
        y.flatten().numpy(),
        [1, 1, 0.4],
        np.full(20, 0.05),
        absolute_sigma=True,
    )
    gains = fit.get_samples(20_000, seed=0)["gain"]
    close(gains.T.corrcoef()[0, 1], cov[0, 1] / (cov[0, 0] * cov[1, 1]) ** 0.5, 0.02)
    ratio = fit.derived(lambda p: {"ratio": p["gain"][1] / p["gain"][0]}).loc["all", "ratio"]
    gradient = np.array([-b / a**2, 1 / a, 0])
    assert ratio["estimate"] == pytest.approx(b / a, 1e-5)
    assert ratio["sd"] == pytest.approx((gradient @ cov @ gradient) ** 0.5, 0.04)
    # The two curves rise and fall with the one rate, so their later totals are dependent too.
    later = fit.forecast([8.0]).sample_paths(4000, seed=0).flatten(1)
    assert later.T.corrcoef()[0, 1] > 0.8


def test_a_mixture_keeps_its_draws_and_is_saved_whole(tmp_path):
    model = Logistic(
        capacity=1.0, initial_mean=0.1, initial_cov=1e-4, process_cov=1e-4, observation_cov=0.01
    )
    y, rates = 1 / (1 + 9 * (-0.4 * torch.arange(10).double()).exp()), np.linspace(0.3, 0.5, 50)
    mixed = pj.EKF(model).run(y, params={"rate": rates}).mix()
    pj.save(mixed, tmp_path / "fit")
    for result in (mixed, pj.load(tmp_path / "fit", model), pj.load(tmp_path / "fit")):
        close(result.quantiles(BAND)["rate"], np.quantile(rates, BAND))
        close(result.get_samples(1000, seed=0)["rate"].std(), rates.std(), 1e-3)
        assert result.summary().loc["rate", "sd"] == pytest.approx(rates.std(ddof=1))
        doubling = result.derived(lambda p: {"time": np.log(2) / p["rate"]}).loc["time"]
        assert doubling["lower"] == pytest.approx(np.log(2) / 0.495, 1e-3)
        pd.testing.assert_frame_equal(result.to_frame(), mixed.to_frame())
    assert mixed.diagnostics().mean_square < 0.1
    close(pj.load(tmp_path / "fit", model).forecast([12]).mean, mixed.forecast([12]).mean)
    close(mixed.forecast([12]).mean, 0.925, 1e-3)
    pj.save(mixed.forecast([12]), tmp_path / "later")
    close(
        pj.load(tmp_path / "later").state_quantiles(BAND),
        mixed.forecast([12]).state_quantiles(BAND),
    )
    with pytest.raises(TypeError, match="pool of draws"):
        pj.rank({"mixed": mixed})


def test_an_open_loop_fit_has_the_bands_of_the_delta_method():
    model = decay(initial_mean=10.0, observation_cov=0.09)
    y = 10 * (-0.5 * HALVES).exp() + 0.3 * draws(10)
    fit = pj.MaximumLikelihood(pj.OpenLoop(model)).run(y, HALVES, start_time=0)
    rate = fit.params["rate"]

    def std(t):
        slopes = 10 * HALVES * (-rate * HALVES).exp()
        return (10 * t * (-rate * t).exp() * 0.3 / slopes.norm())[:, None]

    between = tensor([0.0, 0.7, 2.2, 6.0])
    for found in (
        fit,
        fit.smooth(),
        fit.smooth(between),
        fit.trajectory(between),
        fit.forecast([6.0]),
    ):
        close(found.std, std(found.times), 1e-9, 1e-3)
        close(found.mean[:, 0], 10 * (-rate * found.times).exp(), 1e-4)


def test_derived_numbers_never_pool_the_draws():
    times, dose = tensor([0.5, 1, 2, 3, 4, 6, 8, 12]), pj.Events([0.0], [100.0])
    model = Compartments(oral=True, volume=20.0, observation_cov=0.01)
    truth = {"clearance": 2.0, "absorption": 1.5}
    y = pj.simulate(model, times, params=truth, events=dose, seed=0)[1]
    fit = pj.MaximumLikelihood(pj.OpenLoop(model)).run(y, times, events=dose)
    grid = torch.linspace(0, 12, 241, dtype=torch.float64)

    def curve(p):
        k, a = p["clearance"] / p["volume"], p["absorption"]
        return 100 * a / (p["volume"] * (a - k)) * ((-k * grid).exp() - (-a * grid).exp())

    table = fit.derived(lambda p: {"peak": curve(p).max(), "area": curve(p).sum() / 20})
    samples = {k: v[:, None] for k, v in fit.get_samples(20_000, seed=1).items() if k in truth}
    curves = curve(samples | {"volume": 20.0})
    for name, values in (("peak", curves.amax(1)), ("area", curves.sum(1) / 20)):
        ends = tensor(table.loc[name, ["lower", "upper"]].tolist())
        close(ends, values.quantile(tensor(BAND)), 0.15 * values.std())
    branching = fit.derived(lambda p: {"peak": max(curve(p).tolist())})
    pd.testing.assert_series_equal(branching.loc["peak"], table.loc["peak"], rtol=1e-4)
    with pytest.raises(KeyError, match="reads `height`"):
        fit.derived(lambda p: {"each": p["clearance"] / p["height"]})


@pytest.mark.parametrize("kind", [pj.BranchingFilter, pj.EKF, pj.OpenLoop, pj.ETKF])
def test_the_band_of_a_count_is_of_counts(kind):
    model = make(transition=lambda self, t, x: x, initial_mean=0.3, **COUNTS, **EXACT)
    forecast = kind(model).run([0.0, 1, 0, 0]).forecast([4, 5, 6])
    close(forecast.predicted_quantiles(BAND)[..., 0].T, stats.poisson.ppf(BAND, 0.3))
    totals = forecast.sample_readings(4000, seed=0).sum((1, 2))
    assert stats.chisquare(*_counts(totals, 0.9)).pvalue > 1e-3
    heights = forecast.plot().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (0, 2)
    plt.close("all")


def _counts(totals, rate):
    shares = np.append(stats.poisson.pmf(range(4), rate), stats.poisson.sf(3, rate))
    return np.bincount(totals.clamp(max=4).long()), len(totals) * shares


@pytest.mark.parametrize(
    "make_method", [pj.JackknifeFilter, lambda m: pj.MaximumLikelihood(pj.OpenLoop(m))]
)
def test_a_fit_to_counts_has_bands_of_counts(make_method):
    model = decay(**COUNTS, initial_mean=20.0)
    y = pj.simulate(model, HALVES, params={"rate": 0.5}, start_time=0, seed=0)[1]
    fit = make_method(model).run(y, HALVES, start_time=0)
    for result in (fit, fit.forecast([6.0]), fit.trajectory()):
        right = stats.poisson.ppf(np.array(BAND)[:, None], result.predicted[:, 0])
        close(result.predicted_quantiles(BAND)[..., 0], right, 2)
        assert not result.predicted_quantiles(BAND).frac().any()


def test_a_checkpoint_refuses_a_model_whose_constants_differ(tmp_path):
    known = {"initial_mean": 1000.0, "initial_cov": 1e6, "observation_cov": 15099.0}
    fit = pj.KalmanFilter(LocalLevel(process_cov=1469.0, **known)).run(pj.datasets.nile().y)
    for item in (fit, fit.state, fit.smooth()):
        pj.save(item, tmp_path / "fit")
        with pytest.raises(ValueError, match="`process_cov` is 1469, and not 1"):
            pj.load(tmp_path / "fit", LocalLevel(process_cov=1.0, **known))
    pj.save(fit, tmp_path / "fit")
    stored = pj.load(tmp_path / "fit", LocalLevel(process_cov=1469.0, **known))
    close(stored.smooth().mean[-1], 798.4, 0.05)
    y = 0.11 + 0.42 / (1 + 40 * (-0.5 * torch.arange(30)).exp()) + 0.003 * draws(30)
    pj.save(pj.JackknifeFilter(Logistic(blank=0.11)).run(y), tmp_path / "fit")
    with pytest.raises(ValueError, match="`blank` is 0.11"):
        pj.load(tmp_path / "fit", Logistic())
    with pytest.raises(ValueError, match="unknowns"):
        pj.load(tmp_path / "fit", Logistic(blank=0.11, capacity=0.4))
    close(pj.load(tmp_path / "fit", Logistic(blank=0.11)).forecast([40]).predicted, 0.53, 0.01)


def test_a_constant_inside_the_equations_is_noticed_too(tmp_path):
    def model(kept):
        return walk(transition=lambda self, t, x: kept * x)

    pj.save(pj.EKF(model(0.9)).run(draws(5)), tmp_path / "fit")
    with pytest.raises(ValueError, match="`transition` gave other numbers"):
        pj.load(tmp_path / "fit", model(0.8))
    rewritten = walk(transition=lambda self, t, x: x - x / 10)
    assert pj.load(tmp_path / "fit", rewritten).smooth().mean.isfinite().all()


def lines():
    model = make(drift=lambda self, t, x: self.slope + 0 * x, slope=unknown(1.0, False), **EXACT)
    model.initial_mean, model.observation_cov = 0.0, 0.01
    times = tensor([2.0, 3, 4, 5])
    y = (0.7 + 0.2 * draws(12, 1)) * times + 0.1 * draws(12, 4, seed=1)
    return pj.Population(pj.OpenLoop(model), "slope"), y[..., None], times


def test_new_series_start_when_the_population_did(tmp_path):
    method, y, times = lines()
    fit = method.run(y, times, start_time=0)
    pj.save(fit, tmp_path / "fit")
    for population in (fit.population, pj.load(tmp_path / "fit", method.filter.model).population):
        new, typical = population.run(y[:2], times), population.params["slope"]
        close(new.params["slope"], fit.params["slope"][:2], 1e-5)
        close(population.forecast([5.0]).mean, 5 * typical, 0.15)
        close(population.simulate([5.0], batch=4000, seed=0)[0].mean(), 5 * typical, 0.05)
        close(population.forecast([5.0], start_time=4.0).mean, typical, 0.05)
        pj.save(new, tmp_path / "new")
        close(
            pj.load(tmp_path / "new", method.filter.model).forecast([9.0]).mean,
            new.forecast([9.0]).mean,
        )
    staggered = method.run(y, times, start_time=torch.linspace(0, 0.1, 12)).population
    with pytest.raises(ValueError, match="Give them their own `start_time`"):
        staggered.forecast([5.0])


def test_a_populations_values_can_be_fixed_and_scored():
    method, y, times = lines()
    fit = method.run(y, times, start_time=0)
    again = method.run(y, times, start_time=0, params=fit.population.params)
    close(again.log_likelihood, fit.log_likelihood, 1e-6)
    assert again.status == fit.status and not again.population.summary()["sd"].any()
    for typical in ({}, {"slope": 0.5}):
        held = method.run(y, times, start_time=0, params={"between_cov": [[0.09]]} | typical)
        slope = typical.get("slope", (y[..., 0] @ times).mean() / times.square().sum())
        cov = 0.09 * times.outer(times) + 0.01 * torch.eye(4)
        close(held.population.params["slope"], slope, 1e-4)
        law = torch.distributions.MultivariateNormal(slope * times, cov)
        close(held.log_likelihood, law.log_prob(y[..., 0]), 1e-3)
        assert pj.rank({"held": held})["unknowns"].item() == 1 - len(typical)
    with pytest.raises(ValueError, match="one value of shape"):
        method.run(y, times, params={"slope": torch.ones(12)})


def test_the_series_of_a_population_share_what_is_not_random():
    fit = CASES["population"].run(0, 10)
    start = fit.get_samples(200, seed=0)["initial_mean"].flatten(1)
    close(start, start[:, :1].expand(-1, 6))


def test_a_prior_that_was_not_used_is_said_to_be_so():
    y = pj.datasets.nile().y
    usual = pj.MaximumLikelihood(pj.EKF(LocalLevel())).run(y)
    tight = LocalLevel(process_cov=PyroSample(LogNormal(tensor(5.0), 0.05)))
    with pytest.warns(pj.FilterWarning, match="priors were not used.*`process_cov`.*Bayes"):
        fit = pj.MaximumLikelihood(pj.EKF(tight)).run(y)
    close(fit.params["process_cov"], usual.params["process_cov"].item(), 0, 1e-3)
    assert fit.status == "ok"
    vague = LocalLevel(process_cov=PyroSample(LogNormal(tensor(7.0), 5.0)))
    assert "priors were not used" in pj.MaximumLikelihood(pj.EKF(vague)).run(y).notes[0]


class Saturable(pj.StateSpaceModel):
    states, initial_mean, initial_cov, process_cov = ("drug",), 0.0, 0.0, 0.0
    observed = ("reading",)

    def __init__(self, dose, volume):
        super().__init__()
        self.dose, self.volume = dose, volume
        for name in ("k_a", "K_m", "V_m", "sigma"):
            setattr(self, name, PyroSample(HalfCauchy(tensor(1.0))))

    def drift(self, t, x):
        absorbed = self.dose * self.k_a * torch.exp(-self.k_a * t)
        return (absorbed - self.V_m * x / (self.K_m + x)) / self.volume

    def observation_dist(self, t, x):
        return LogNormal(x.log(), self.sigma)


@needs_data
def test_what_the_data_leave_open_is_not_identified():
    data = json.loads((DATA / "posteriordb.json").read_text())["posteriors"]
    data = data["one_comp_mm_elim_abs-one_comp_mm_elim_abs"]["data"]
    method = pj.MaximumLikelihood(pj.OpenLoop(Saturable(data["D"], data["V"]), on_failure="ignore"))
    fit = method.run(data["C_hat"], data["times"], start_time=0)
    assert fit.status == "not identified" and fit.summary().loc["K_m", "note"] == "not identified"


@pytest.mark.parametrize(
    "make_method",
    [
        pj.JackknifeFilter,
        pj.JackknifeLSQ,
        lambda model: pj.MaximumLikelihood(pj.OpenLoop(model)),
        lambda model: pj.MaximumLikelihood(pj.EKF(model)),
    ],
)
def test_a_status_means_the_same_in_every_method(make_method):
    """The readings stay far above the half-saturation point, which they bound only from above."""
    model = make(
        drift=lambda self, t, x: -self.most * x / (self.half + x),
        most=unknown(1.0),
        half=unknown(0.2),
        initial_mean=20.0,
        observation_cov=0.09,
        **EXACT,
    )
    with pytest.warns(pj.FilterWarning, match="do not identify .*`half`"):
        fit = make_method(model).run(20 - HALVES + 0.3 * draws(10), HALVES, start_time=0)
    assert fit.status == "not identified"


def test_a_variance_that_is_estimated_as_zero_has_an_upper_bound():
    k = torch.arange(96).double()
    y = 0.5 * draws(96).cumsum(0) + 0.2 * k + (k * torch.pi / 2).sin() + draws(96, seed=3)
    fit = pj.MaximumLikelihood(pj.EKF(Structural("slope", 4))).run(y)
    table = fit.summary()
    assert fit.status == "ok" and set(table["note"]) == {"", "upper bound only"}
    bounded = table[table["note"] == "upper bound only"]
    assert bounded.index.tolist() == ["slope_var", "season_var"]
    assert (bounded["lower"] == 0).all() and bounded["upper"].between(1e-5, 0.1).all()
    assert fit.smooth().std.max() < 2


def test_a_deviation_that_is_estimated_as_zero_has_the_root_of_that_bound():
    y, found = 3 + draws(80, seed=2), {}
    for power in (1, 2):
        model = make(
            transition=lambda self, t, x: x,
            process_cov=property(lambda self, k=power: self.level**k),
            level=unknown(0.1),
            observation_cov=1.0,
        )
        found[power] = pj.MaximumLikelihood(pj.EKF(model)).run(y).summary().loc["level"]
    assert found[1]["note"] == found[2]["note"] == "upper bound only"
    assert found[2]["upper"] ** 2 == pytest.approx(found[1]["upper"], 0.01)


def test_smoothing_between_the_readings_is_smoothing_with_rows_of_nan():
    model = make(drift=lambda self, t, x: -x.sin(), **{"initial_mean": 1.0, "initial_cov": 1.0})
    model.process_cov, model.observation_cov = 0.5, 0.2
    y = draws(2, 4, 1)
    padded = torch.stack([y, y * NAN], 2).flatten(1, 2)
    for method in (pj.UKF(model), pj.EKF(model)):
        right = method.run(padded, torch.arange(8) / 2).smooth()
        found = method.run(y).smooth([0.5, 1.0, 3.5])
        close(found.mean, right.mean[:, [1, 2, 7]], 1e-4)
        close(found.std, right.std[:, [1, 2, 7]], 1e-4)
    with pytest.raises(ValueError, match="begin before the run"):
        method.run(y).smooth([-1.0])
    with pytest.raises(ValueError, match="no state between its steps"):
        pj.EKF(walk()).run(y).smooth([0.5])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_method_gives_every_view(name):
    """With inputs, dates, events, limits and hand-overs, on a first run and on a later one."""
    case = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        fit = case.run(0, case.rows)
        results = [fit, copy.deepcopy(case.ahead(fit))]
        if case.streams and not name.startswith("trajectory"):
            results.append(case.run(case.rows, case.rows + 5, fit.state))
        for result in results:
            low, high = result.predicted_quantiles(BAND)
            states = [result.smooth().mean, *result.sample_paths(2, seed=0)]
            readings = [low, *result.sample_readings(2, seed=0)]
            if name == "switching":  # each sequence of regimes has a curve of its own
                with pytest.raises(ValueError, match="no noise-free path"):
                    result.trajectory()
            else:
                states += [result.trajectory().mean, result.trajectory().std]
            assert all(view.shape == result.mean.shape for view in states)
            assert all(view.shape == result.predicted.shape for view in readings)
            assert all(view[~result.failed].isfinite().all() for view in states + readings)
            assert (low < high)[~result.failed].all()


def test_arviz_gets_readings_and_named_axes():
    fit = pj.MaximumLikelihood(pj.EKF(LocalLevel())).run(
        draws(2, 30, 1).cumsum(1) + draws(2, 30, 1, seed=1)
    )
    found = fit.to_arviz(50, seed=0)
    assert found["posterior_predictive"]["y"].dims == ("chain", "draw", "series", "time", "output")
    assert found["posterior"]["initial_mean"].coords["state"].values.tolist() == ["level"]
    assert found["log_likelihood"]["y"].shape == (1, 50, 2, 30)
    errors = found["posterior_predictive"]["y"] - found["observed_data"]["y"]
    assert abs(float(errors.mean())) < 0.2 < float(errors.std()) < 2.5
