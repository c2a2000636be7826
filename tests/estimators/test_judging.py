"""Profiles, starts, ranking, backtests, and readings with limits or known errors."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, optimize, stats

import pyro_jackknife as pj
from benchmarks import large_models as big
from benchmarks import published
from benchmarks.large import OFF_BY_TWO

from ..common import FILTERS, GAUSSIAN, close, draws, make, needs_data, tensor, unknown, walk

ignoring = pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
STILL = {
    "observed": ("y",),
    "drift": lambda self, t, x: 0 * x,
    "initial_mean": 0.0,
    "initial_cov": 0.0,
    "process_cov": 0.0,
}
FITS = {
    "ml": lambda model, **options: pj.MaximumLikelihood(pj.OpenLoop(model), **options),
    "lsq": pj.JackknifeLSQ,
    "jackknife": pj.JackknifeFilter,
}


def test_the_profile_of_poisson_decay():
    model = make(
        **STILL,
        observation_dist=lambda self, t, x: dist.Poisson(self.a / (1 + t / self.b) + x),
        a=unknown(15.0),
        b=unknown(6.0),
    )
    fit = FITS["ml"](model).run(tensor([26, 17, 13, 12, 20, 5, 9, 8, 5, 4, 8]))
    found = fit.profile()
    close(found.intervals["a"], [17.88, 34.62], 0, 0.005)
    close(found.intervals["b"], [1.661, 6.479], 0, 0.005)
    assert not found.open["a"].any() and len(found.plot().axes) == 2 and "lower" in repr(found)
    plt.close("all")


@needs_data
@pytest.mark.slow
@ignoring
def test_the_profile_of_stat5():
    fit = pj.MaximumLikelihood(pj.EKF(big.Stat5(OFF_BY_TWO))).run(*big.stat5_data())
    found = fit.profile(["deg", "exp_het", "imp_hom"])
    close(found.intervals["deg"], [0.019, 0.040], 0.001)
    assert found.open["exp_het"].tolist() == [True, False]
    assert found.open["imp_hom"].tolist() == [False, True]
    assert found.intervals["exp_het"][0] == 0 and found.intervals["imp_hom"][1] == math.inf


@ignoring
@pytest.mark.parametrize("name", FITS)
def test_the_profile_of_a_mean_has_a_closed_form_for_each_series(name):
    y = 5 + draws(3, 30, 1)
    model = make(**STILL, observe=lambda self, t, x: x + self.mean_, mean_=unknown(3.0))
    found = FITS[name](model).run(y).profile("mean_", 0.9)
    half = y.std((1, 2), correction=0) * math.sqrt(math.expm1(stats.chi2.ppf(0.9, 1) / 30))
    close(found.intervals["mean_"], y.mean((1, 2)) + tensor([[-1], [1]]) * half, 2e-3)


def test_the_profile_of_the_niles_level_against_statsmodels():
    from statsmodels.tsa.api import UnobservedComponents

    y, times, _ = pj.datasets.nile()
    fit = pj.MaximumLikelihood(pj.EKF(pj.models.LocalLevel())).run(y, times)
    score = UnobservedComponents(y.numpy(), "llevel", use_exact_diffuse=True).loglike
    for end in fit.profile("process_cov").intervals["process_cov"].flatten().tolist():
        held = optimize.minimize_scalar(lambda r, q=end: -score([r, q]), bounds=(5e3, 3e4))
        assert score([15_099, 1469]) + held.fun == pytest.approx(1.92, abs=0.01)


def wave(guess):
    model = make(
        **STILL, observe=lambda self, t, x: x + torch.sin(self.speed * t), speed=unknown(guess)
    )
    times = torch.arange(40.0, dtype=torch.float64) / 4
    return model, torch.sin(times) + 0.3 * draws(40), times


@ignoring
@pytest.mark.parametrize("name", FITS)
def test_starts_find_the_optimum_that_one_misses(name):
    model, y, times = wave(2.4)
    fit = FITS[name](model, starts=24).run(y, times)
    close(fit.params["speed"], 1.0, 0.05)
    close(fit.modes["speed"][0], 1.0, 0.05)
    assert fit.modes["weight"][0] > 0.99
    assert len(fit.modes["weight"]) > 1 or name == "lsq"  # which keeps only those that compete


@ignoring
def test_a_profile_hands_back_a_better_optimum():
    model, y, times = wave(1.8)
    fit = FITS["ml"](model).run(y, times)
    assert fit.params["speed"] > 1.5
    with pytest.warns(pj.FilterWarning, match="better optimum"):
        found = fit.profile("speed")
    old, new = (
        ((y - torch.sin(v["speed"] * times)) ** 2).sum() for v in (fit.params, found.better)
    )
    close(found.gain, 20 * (old / new).log(), 0.01)
    assert found.gain > 0.05 and "better optimum" in repr(found)


@ignoring
@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("guesses", [(1.0, 0.3), (0.3, 1.0)])
def test_of_tied_optima_the_nearest_to_the_guess(name, guesses):
    model = make(
        **STILL,
        observe=lambda self, t, x: x + torch.exp(-self.a * t) + torch.exp(-self.b * t),
        a=unknown(guesses[0]),
        b=unknown(guesses[1]),
    )
    times = torch.arange(40.0, dtype=torch.float64) / 4
    y = torch.exp(-2 * times) + torch.exp(-0.2 * times) + 0.01 * draws(8, 40)
    fit = FITS[name](model, starts=12).run(y[..., None], times)
    assert ((fit.params["a"] > fit.params["b"]) == (guesses[0] > guesses[1])).all()


def test_seat_belts_with_regressors():
    months = published.table("datasets", "Seatbelts")
    inputs = tensor(np.stack([np.log(months["PetrolPrice"]), months["law"]], 1))
    model = pj.models.Structural(period=12, regressors=("petrol", "law"))
    fit = pj.MaximumLikelihood(pj.EKF(model)).run(big.seat_belts_data(), inputs=inputs)
    table = fit.derived()
    close(tensor(table["estimate"].tolist()), [-0.2914, -0.2377], 0, 0.01)
    close(tensor(table["sd"].tolist()), [0.0983, 0.0463], 0, 0.01)


def test_a_structural_model_against_statsmodels():
    from statsmodels.tsa.api import UnobservedComponents

    y = big.airline_data()
    theirs = UnobservedComponents(
        y.numpy(), "lltrend", freq_seasonal=[{"period": 7}], use_exact_diffuse=True
    )
    values = {"observation_cov": 0.01, "level_var": 0.002, "slope_var": 1e-5, "season_var": 1e-4}
    model = pj.models.Structural("slope", 7, **values, initial_mean=0.0, initial_cov=1e6)
    close(
        pj.EKF(model).run(y).mean[20:, 0],
        theirs.filter(list(values.values())).filtered_state[0, 20:],
        1e-5,
    )


GROWTH = {
    "Logistic": {"rate": 0.8},
    "Gompertz": {"rate": 0.3},
    "Richards": {"rate": 0.6, "shape": 4.0},
    "Baranyi": {"rate": 1.0, "lag": 4.0},
}
HOURS = torch.arange(60.0, dtype=torch.float64) / 3


def grown(name, batch=(), scale=1.0, noise=1e-5):
    values = {
        "capacity": scale,
        "initial_mean": 0.05 * scale,
        "initial_cov": 0.0,
        "process_cov": 0.0,
    }
    model = getattr(pj.models, name)(**GROWTH[name], **values, observation_cov=noise * scale**2)
    return model, *pj.simulate(model, HOURS, batch=batch, seed=3)


@pytest.mark.slow
@ignoring
@pytest.mark.parametrize("name", GROWTH)
def test_rank_puts_the_true_curve_or_one_that_it_nests_first(name):
    y = grown(name, 50)[2]
    fits = {k: pj.JackknifeFilter(getattr(pj.models, k)()).run(y, HOURS) for k in GROWTH}
    nested = {"Richards": ["Logistic", "Gompertz"], "Baranyi": ["Logistic"]}.get(name, [])
    table, each = pj.rank(fits), pj.rank(fits, by_series=True)
    assert table.index[0] == name and table["best_for"][[name, *nested]].sum() >= 40
    firsts = each.reset_index().groupby("series").first()["model"]
    assert (firsts == name).sum() == table["best_for"][name]


@pytest.mark.parametrize("name", GROWTH)
def test_growth_curves_in_any_units_with_their_lag_and_rate(name):
    model, x, y = grown(name)
    path = integrate.solve_ivp(
        lambda t, v: model.drift(tensor(t), tensor(v)).numpy(),
        (0, 20),
        [0.05],
        dense_output=True,
        rtol=1e-10,
        atol=1e-12,
    )
    close(x[:, 0], path.sol(HOURS.numpy())[0], 1e-7)
    fine = np.linspace(0, 20, 20_001)
    level = path.sol(fine)[0]
    rise = np.gradient(level, fine)
    top, rate = rise.argmax(), (rise / level).max()
    lag = 4.0 if name == "Baranyi" else fine[top] - (level[top] - 0.05) / rise[top]
    tables = [
        pj.JackknifeLSQ(getattr(pj.models, name)()).run(y * size, HOURS * unit).derived()[:3]
        for size, unit in ((1, 1), (1e9, 3600))
    ]
    truth = tensor([lag, rate, math.log(2) / rate])
    assert (
        (tensor(tables[0]["estimate"].tolist()) - truth).abs()
        < 3 * tensor(tables[0]["sd"].tolist())
    ).all()
    assert (tables[0]["sd"] < 0.1 * tables[0]["estimate"]).all()
    close(tensor((tables[1] / tables[0])["estimate"].tolist()), [3600, 1 / 3600, 3600], 0, 1e-3)


def test_the_criteria_and_what_cannot_be_compared():
    y, times, _ = pj.datasets.nile()

    def fit(y=y, **known):
        return pj.MaximumLikelihood(pj.EKF(pj.models.LocalLevel(**known))).run(y, times)

    free, still = fit(), fit(process_cov=0.0)
    table = pj.rank({"still": still, "walk": free})
    assert list(table.index) == ["walk", "still"] and list(table["unknowns"]) == [3, 2]
    total = free.log_likelihood.item()
    assert table.loc["walk", "aicc"] == pytest.approx(6 - 2 * total + 24 / 96)
    assert table.loc["walk", "bic"] == pytest.approx(3 * math.log(100) - 2 * total)
    with pytest.raises(ValueError, match="different readings"):
        pj.rank({"a": free, "b": fit(y / 10)})
    with pytest.raises(ValueError, match="The start"):
        pj.rank({"a": free, "b": fit(initial_mean=1000.0, initial_cov=1e6)})


@pytest.mark.parametrize(
    "method",
    [
        pj.JackknifeFilter,
        lambda model: pj.MaximumLikelihood(pj.EKF(model)),
        lambda model: pj.BranchingFilter(walk(), 200, seed=0),
    ],
)
@ignoring
def test_no_later_reading_reaches_an_earlier_forecast(method):
    y = draws(70).cumsum(0) + draws(70, seed=1)
    runs = [
        pj.backtest(method(pj.models.LocalLevel()), v, horizons=(1, 3), first=20, every=10)
        for v in (y, torch.cat([y[:40], 100 * y[40:]]))
    ]
    assert runs[0].origins.tolist() == [19, 29, 39, 49, 59]
    for name in ("predicted", "predicted_std"):
        before, after = (getattr(run, name) for run in runs)
        assert torch.equal(before[:3], after[:3]) and before.isfinite().all()
    assert (runs[0].predicted[3:] != runs[1].predicted[3:]).all()


def test_the_scores_of_a_backtest():
    y, method = draws(12).cumsum(0), pj.KalmanFilter(walk())
    found, fit = pj.backtest(method, y, horizons=(1, 2), first=8), method.run(y)
    mean, variance = fit.mean[7:10, 0].numpy(), fit.cov[7:10, 0, 0].numpy() + 3
    laws, truth = (
        [stats.norm(m, v**0.5) for m, v in zip(mean, variance, strict=True)],
        y[9:].numpy(),
    )
    crps = [
        integrate.quad(lambda x, law=law: law.cdf(x) ** 2, -np.inf, v)[0]
        + integrate.quad(lambda x, law=law: law.sf(x) ** 2, v, np.inf)[0]
        for law, v in zip(laws, truth, strict=True)
    ]
    expected = {
        "rmse": np.mean((truth - mean) ** 2) ** 0.5,
        "log_score": stats.norm.logpdf(truth, mean, variance**0.5).mean(),
        "crps": np.mean(crps),
        "coverage": np.mean(np.abs(truth - mean) < 1.96 * variance**0.5),
        "naive_rmse": np.mean((truth - y[7:10].numpy()) ** 2) ** 0.5,
        "count": 3,
    }
    assert found.table.loc[2, list(expected)].to_dict() == pytest.approx(expected)
    assert len(found.plot().axes) == 2
    plt.close("all")


def decaying():
    return make(
        **STILL,
        observe=lambda self, t, x: x + self.size * torch.exp(-self.rate * t),
        size=unknown(5.0),
        rate=unknown(0.2),
    )


@pytest.mark.slow
@pytest.mark.parametrize("inner", [pj.OpenLoop, pj.EKF, pj.UKF])
def test_limits_and_known_errors_give_scipys_estimate(inner):
    times = torch.arange(60.0, dtype=torch.float64) / 6
    known = 0.4 * (torch.arange(60) % 3 == 0).double()
    seen = 10 * torch.exp(-0.4 * times) + (known**2 + 0.09).sqrt() * draws(60)
    y, below, above = seen.clamp(1, 8), seen < 1, seen > 8

    def cost(v):
        law = stats.norm(v[0] * np.exp(-v[1] * times.numpy()), np.hypot(v[2], known.numpy()))
        return -np.select([below, above], [law.logcdf(y), law.logsf(y)], law.logpdf(y)).sum()

    best = optimize.minimize(cost, [10, 0.4, 0.3], method="Nelder-Mead", tol=1e-9)
    readings = pj.Readings(y, known, below, above)
    fit = pj.MaximumLikelihood(inner(decaying())).run(readings, times)
    close(fit.log_likelihood, -best.fun, 1e-4)
    found = [fit.params["size"], fit.params["rate"], fit.params["observation_cov"].sqrt().sum()]
    close(torch.stack(found), best.x, 0, 2e-3)
    close(pj.JackknifeFilter(decaying()).run(readings, times).params["rate"], best.x[1], 0.01)


@pytest.mark.parametrize("name", [*GAUSSIAN, "BranchingFilter"])
def test_a_limit_moves_the_state_as_a_truncated_normal_does(name):
    fit = FILTERS[name](walk()).run(pj.Readings(tensor([-1.0]), below=True))
    cut, error = (
        stats.truncnorm(-np.inf, -(0.5**0.5), scale=2**0.5),
        1e-8 if name in GAUSSIAN else 0.03,
    )
    close(fit.log_likelihood, stats.norm.logcdf(-(0.5**0.5)), error)
    close(fit.mean, cut.mean() / 2, error)
    close(fit.cov, 0.5 + cut.var() / 4, error)


def test_readings_stream_and_are_saved(tmp_path):
    y = draws(2, 6, 1)
    method, below = pj.EKF(walk()), y < 0
    whole = method.run(pj.Readings(y, 0.5, below))
    pj.save(method.run(pj.Readings(y[:, :5], 0.5, below[:, :5])), tmp_path / "fit")
    state = pj.load(tmp_path / "fit", walk()).state
    close(
        method.step(pj.Readings(y[:, 5], 0.5, below[:, 5]), state=state).mean[:, 0],
        whole.mean[:, 5],
    )
    close(
        pj.run_in_chunks(method, pj.Readings(y, 0.5, below), chunk_size=1).smooth().mean,
        whole.smooth().mean,
    )
    with pytest.raises(ValueError, match="cannot use readings with `below`"):
        pj.ETKF(walk()).run(pj.Readings(y, below=below))
