"""Data that contradict a model get a status that names the cause, and sound data do not."""

import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroParam
from scipy import stats

import pyro_jackknife as pj
from benchmarks import misfits
from benchmarks.published import CONSETT, WEEKS, Measles, measles_score
from pyro_jackknife._ops.counts import counted

from ..common import FILTERS, NAN, close, draws, every_filter, make, tensor, unknown, walk

LocalLevel = pj.models.LocalLevel
STILL = {"initial_cov": 0.0, "process_cov": 0.0}


def said(result):
    return " ".join(result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", misfits.CASES)
def test_a_misfit_is_caught_with_its_cause_and_its_option_mends_it(name):
    caught, mended = misfits.rates(name, seed=0)
    assert caught >= 0.9 and mended >= 0.9


@pytest.mark.parametrize("name", misfits.CASES)
@pytest.mark.parametrize("kind", ["ml", "bayes"])
def test_the_offline_estimators_name_the_same_causes(name, kind):
    case = misfits.CASES[name]
    method = pj.EKF(case.model())
    method = pj.MaximumLikelihood(method) if kind == "ml" else pj.Bayes(method, 200)
    fit = method.run(case.data(1, 3)[0], keep="none")
    assert fit.status == "poor fit" and case.advice in said(fit)


def test_a_joint_filter_with_no_walk_names_the_unknown_that_drifts():
    y = misfits.CASES["drift"].data(20, 0)
    known = {"initial_mean": 0.0, "initial_cov": 1.0, "process_cov": 1.0, "observation_cov": 0.1}
    method = pj.UKF(misfits.Autoregression(**known))
    fit = pj.Joint(method).run(y)
    assert fit.status.count("poor fit") >= 18 and "`memory` changes near row" in said(fit)
    assert set(pj.Joint(method, walk=1e-3).run(y).status) == {"ok"}


@pytest.mark.parametrize(("row", "value"), [(50, 9999.0), (3, -2000.0)])
def test_one_wild_reading_of_the_nile_is_named(row, value):
    y = pj.datasets.nile().y.clone()
    y[row] = value
    fit = pj.MaximumLikelihood(pj.EKF(LocalLevel())).run(y)
    assert fit.status == "poor fit" and f"at row {row}. Give the filter gate=4" in said(fit)
    assert not fit.diagnostics().ok and fit.diagnostics().verdict in repr(fit)
    gated = pj.MaximumLikelihood(pj.EKF(LocalLevel(), gate=4)).run(y)
    assert gated.status == "ok" and gated.diagnostics().ok and gated.outliers[row]


@every_filter
def test_every_plain_filter_is_judged_however_its_result_is_kept(name, tmp_path):
    model = LocalLevel(initial_mean=0.0, initial_cov=1.0, process_cov=0.01, observation_cov=0.25)
    y = (0.1 * draws(2, 120, 1)).cumsum(1) + draws(2, 120, 1, seed=1) * tensor([[[0.5]], [[0.9]]])
    method = FILTERS[name](model)
    result = method.run(y)
    pj.save(method.run(y), tmp_path / "run")
    early = method.run(y[:, :110], keep="innovations")
    pieces = method.run(y[:, 110:], state=early.state, keep="innovations")
    for found in (
        result.forecast([130]),
        result,
        method.run(y, keep="none"),
        pj.load(tmp_path / "run"),
        pickle.loads(pickle.dumps(method.run(y))),
        pj.run_in_chunks(method, y, chunk_size=1, keep="none"),
        pieces,
    ):
        assert found.status == ["ok", "poor fit"] and "times their predicted size" in said(found)
    assert result.diagnostics().ok.tolist() == [True, False]


def test_a_stream_of_single_rows_is_judged_on_its_recent_ones():
    method, y = pj.EKF(walk(process_cov=0.01)), draws(300) * (1 + 2 * (torch.arange(300) < 40))
    state, seen = None, []
    for reading in y:
        result = method.step(reading, state=state)
        state = result.state
        seen.append(result.status)
    assert seen[39] == "poor fit" and seen[-1] == "ok" and len(state._errors) <= 201


def red_noise(count, memory, seed=0):
    e = draws(count, seed=seed)
    for t in range(1, count):
        e[t] = memory * e[t - 1] + math.sqrt(1 - memory**2) * e[t]
    return e


def padded(y, every):
    whole = torch.full((len(y) * every,), NAN, dtype=torch.float64)
    whole[::every] = y
    return whole


@pytest.mark.parametrize(("memory", "every"), [(0.85, 12), (-0.6, 31)])
def test_lags_are_counted_in_readings(memory, every):
    e, method = red_noise(100, memory), pj.EKF(walk(**STILL))
    sparse, dense = (method.run(y) for y in (padded(e, every), e))
    lagged = (e[1:] @ e[:-1] / 99) / e.square().mean()
    for result in (sparse, dense):
        close(result.diagnostics().autocorrelation, lagged, 0.01)
        assert result.status == "poor fit" and result.diagnostics().whiteness < 1e-6


@pytest.mark.parametrize("every", [12, 5])
def test_a_line_through_a_curve_is_a_poor_fit_with_rows_between(every):
    t = torch.arange(100.0).double()
    y = padded(10 / (1 + torch.exp(-(t - 50) / 5)) + 0.1 * draws(100), every)
    line = make(drift=lambda self, t, x: self.slope + 0 * x, slope=unknown(0.1, False), **STILL)
    for method in (pj.MaximumLikelihood(pj.EKF(line)), pj.JackknifeFilter(line)):
        assert method.run(y, torch.arange(len(y)) / every).status == "poor fit"


@pytest.mark.parametrize(
    ("sizes", "rows", "every"), [((1.37, 0.1), 500, 1), ((1, 2.2), 600, 30), ((0.5, 1.5), 300, 2)]
)
def test_each_output_is_judged_by_itself(sizes, rows, every):
    y = draws(rows, 2) * tensor(sizes)
    y[torch.arange(rows) % every > 0, 1] = NAN
    result = pj.EKF(walk(("a", "b"), **STILL)).run(y)
    checks = result.diagnostics()
    assert result.status == "poor fit" and not checks.ok
    assert (y.square().nanmean(0) - checks.mean_square).abs().min() < 1e-9


def test_intervals_that_are_only_too_wide_are_ok_and_the_result_says_so():
    result = pj.EKF(walk(**STILL)).run(0.3 * draws(200))
    assert result.status == "ok" and "too wide" in repr(result)


def epidemic(**members):
    def drift(self, t, x):
        caught = self.contact * x[0] * x[1] / 1000
        return torch.stack([-caught, caught - self.recovery * x[1]])

    known = {"initial_mean": [995.0, 5.0], "initial_cov": 0.0, "observed": ("cases",)}
    return make(("s", "i"), drift=drift, **known | members)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [dist.Poisson, lambda mean: dist.NegativeBinomial(20.0, mean / (mean + 20))]
)
def test_zeros_after_an_epidemic_change_nothing(law):
    reading = {"observation_dist": lambda self, t, x: law(x[1:].clamp(min=0)), "process_cov": 0.0}
    times = 2 * torch.arange(150.0)
    y = pj.simulate(epidemic(contact=1.5, recovery=0.5, **reading), times, batch=10, seed=0)[1]
    model = epidemic(contact=unknown(1.2), recovery=unknown(0.4), **reading)
    exact = pj.MaximumLikelihood(pj.OpenLoop(model)).run(y, times)
    fit = pj.JackknifeFilter(model).run(y, times)
    assert {*exact.status, *fit.status} == {"ok"}
    close(fit.params["contact"], exact.params["contact"], 0.01)
    close(fit.params["contact"].mean(), 1.5, 0.04)


@pytest.mark.parametrize(
    "law",
    [stats.poisson(1e-9), stats.poisson(40), stats.nbinom(0.3, 0.2), stats.nbinom(30, 0.7)]
    + [stats.binom(1, 0.3), stats.binom(12, 0.8)],
)
def test_a_count_s_probability_from_two_moments(law):
    y = tensor([k for k in range(60) if law.pmf(k) > 1e-10])
    found = counted(y, *map(tensor, (float(law.mean()), float(law.var())))).log_probability
    close(found, law.logpmf(y.numpy()), 0.04)


@pytest.mark.parametrize("name", ["EKF", "BranchingFilter", "OpenLoop"])
def test_rare_counts_are_judged_by_their_own_law(name):
    law = {"observation_dist": lambda self, t, x: dist.Poisson(x), "observed": ("n",)}
    model = make(transition=lambda self, t, x: x, initial_mean=0.02, **law, **STILL)
    y = pj.simulate(model, range(200), batch=20, seed=0)[1]
    method = getattr(pj, name)(model)
    assert set(method.run(y).status) == {"ok"}
    assert set(method.run(y + (draws(20, 200, 1) > 0.5)).status) == {"poor fit"}


def regimes(**members):
    def transition(self, t, x):
        return pyro.sample("on", dist.Bernoulli(self.enter + (self.stay - self.enter) * x))

    known = {"initial_mean": 0.0, "initial_cov": 0.0, "observed": ("y",)}
    return make(transition=transition, observe=lambda self, t, x: self.gap * x, **known | members)


@pytest.mark.parametrize("gap", [3.0, 4.5])
def test_a_gaussian_that_stands_in_badly_for_a_regime_is_not_ok(gap):
    true = regimes(enter=0.05, stay=0.9, gap=gap, observation_cov=1.0)
    y = pj.simulate(true, range(300), seed=0)[1]
    enter, stay = (PyroParam(tensor(v), dist.constraints.unit_interval) for v in (0.1, 0.8))
    for method in (pj.EKF(true), pj.JackknifeFilter(regimes(enter=enter, stay=stay, gap=gap))):
        result = method.run(y)
        assert result.status == "poor fit" and "Use BranchingFilter" in said(result)
        assert not result.diagnostics().ok
    assert pj.BranchingFilter(true, seed=0).run(y).status == "ok"


@pytest.mark.slow
def test_the_jackknife_s_fit_to_measles_is_near_the_best():
    fit = pj.JackknifeFilter(Measles()).run(CONSETT[:, None], WEEKS, start_time=0)
    assert fit.status == "ok" and measles_score(fit.params) > -104.3 - 1


def test_a_state_that_moves_only_a_variance_is_not_ok():
    law = {"observation_dist": lambda self, t, x: dist.Normal(0.0, x.exp()), "observed": ("y",)}
    model = make(transition=lambda self, t, x: 0.9 * x, initial_mean=0.0, **law)
    with pytest.warns(pj.FilterWarning, match="only the variance"):
        result = pj.UKF(model).run(draws(30), params={"initial_cov": 0.1, "process_cov": 0.1})
    assert result.status == "poor fit" and "BranchingFilter" in said(result)


@pytest.mark.parametrize(("side", "exact"), [("below", []), ("above", [40])])
def test_limits_that_all_point_one_way_identify_nothing(side, exact):
    y = pj.datasets.nile().y
    limits = torch.ones_like(y, dtype=torch.bool)
    limits[exact] = False
    for method in (pj.JackknifeFilter(LocalLevel()), pj.MaximumLikelihood(pj.EKF(LocalLevel()))):
        fit = method.run(pj.Readings(y, **{side: limits}), on_failure="ignore")
        assert fit.status in ("not identified", "not converged")
