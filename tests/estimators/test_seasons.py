"""Long linear states: their quicker sums, their seasons, and shared covariances."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pyro_jackknife as pj
from pyro_jackknife._driver.algorithm import pose_for
from pyro_jackknife._filters import shared
from pyro_jackknife._fitting import derivatives
from pyro_jackknife._fitting.diffuse import diffuse
from pyro_jackknife._fitting.objective import Objective
from pyro_jackknife.cli import main
from pyro_jackknife.models import Structural

from ..common import NAN, UNIT, close, draws, make, unknown

TRUTH = {"level_var": 0.1, "observation_cov": 1.0, "initial_mean": 0.0, "initial_cov": 1.0}


def seasonal(rows, seed=0, batch=(), season_var=0.002, **options):
    model = Structural(**options)
    params = TRUTH | {"season_var": season_var}
    return pj.simulate(model, range(rows), params=params, seed=seed, batch=batch)[1]


def chain(**members):
    return make(
        states=tuple("abcdef"),
        observed=("y", "z"),
        transition=lambda self, t, x: self.memory * x + 0.3 * x.roll(1) + t.sin(),
        observe=lambda self, t, x: torch.stack([x[0] + x[1], self.gain * x[3]]),
        memory=unknown(0.6),
        gain=unknown(1.5),
        **members,
    )


@pytest.mark.parametrize("members", [{}, {"initial_mean": [1.0] * 6}, {"initial_cov": 0.5}])
def test_the_quicker_sums_are_the_general_ones(members, monkeypatch):
    y = draws(2, 30, 2)
    y[0, 3] = y[1, 7, 0] = NAN

    def sums(engine):
        method = pj.MaximumLikelihood(pj.EKF(chain(**members), engine=engine), correlated=True)
        problem = pose_for(method, method._read(y, None, None, None, None), None)
        objective, starts = method._objective(problem)
        wide = diffuse(objective.summing.filter, method._estimands(problem))
        other = Objective(problem, wide, objective.rows, problem.p, objective.penalty)
        psi = starts[:, 0] + 0.1 * draws(*starts[:, 0].shape)
        return [v.evaluate(psi, problem.everyone) for v in (objective, other)]

    found = sums("native")
    monkeypatch.setattr(derivatives, "_LONG_STATE", 99)
    torch.testing.assert_close(found, sums("torch"), rtol=1e-5, atol=1e-5)


def test_two_seasons_have_the_variances_of_statsmodels():
    options = {"period": [7, 30.5], "harmonics": [3, 2]}
    y = seasonal(400, season_var=[0.01, 0.003], **options)
    fit = pj.MaximumLikelihood(pj.EKF(Structural(**options))).run(y)
    seasons = [{"period": 7, "harmonics": 3}, {"period": 30.5, "harmonics": 2}]
    other = UnobservedComponents(y[:, 0].numpy(), "llevel", freq_seasonal=seasons)
    right = other.fit(disp=False, method="nm", maxiter=2000).params
    found = [fit.params[k].flatten() for k in ("observation_cov", "level_var", "season_var")]
    assert fit.status == "ok"
    close(torch.cat(found), torch.from_numpy(right), 0, 0.02)


@pytest.mark.slow
def test_the_rows_that_a_long_start_takes_up_make_no_poor_fit():
    options = {"period": 40, "harmonics": 20}
    fit = pj.MaximumLikelihood(pj.EKF(Structural(**options))).run(seasonal(200, 2, 4, **options))
    assert fit.status == ["ok"] * 4


def test_a_long_season_says_how_many_harmonics_it_took():
    model = Structural(period=52)
    assert len(model.states) == 25
    notes = pj.EKF(model).run(draws(5), params=TRUTH).notes
    assert notes == [notes[0]] and "first 12 harmonics" in notes[0]
    assert len(Structural(period=[24, 168], harmonics=[2, 7]).states) == 1 + 4 + 12
    for options in ({"period": 7, "harmonics": 4}, {"period": [7, 12], "harmonics": [1]}):
        with pytest.raises(ValueError, match="harmonics"):
            Structural(**options)


@pytest.mark.parametrize("frequency", ["MS", "D", "h"])
def test_dates_with_a_gap_need_no_option(frequency):
    y = pd.Series(
        seasonal(60, period=12)[:, 0].numpy(), pd.date_range("2001", periods=60, freq=frequency)
    )
    gaps = [5, 20, 21, 22, 45]
    method = pj.EKF(Structural(period=12, season_var=0.002, **TRUTH))
    right = method.run(y.mask(np.isin(range(60), gaps)))
    y = y.drop(y.index[gaps])
    close(method.run(y).log_likelihood, right.log_likelihood, 1e-9)
    state = method.run(y[:41]).state
    close(method.step(y.iloc[41], y.index[41], state=state).mean[0], right.mean[46], 1e-9)


def test_working_days_are_in_doubt():
    y = pd.Series(draws(40).numpy(), pd.bdate_range("2001", periods=40))
    with pytest.raises(ValueError, match="trading days"):
        pj.EKF(Structural(period=5, season_var=0.1, **TRUTH)).run(y)


def test_the_command_takes_several_seasons(tmp_path):
    options = {"period": [4, 9], "harmonics": [2, 1]}
    table = pd.DataFrame({"t": np.arange(120) / 2, "y": seasonal(120, **options)[:, 0]})
    table.drop([7, 8]).to_csv(tmp_path / "y.csv", index=False)
    flags = "--model structural --period 4 9 --harmonics 2 1 --transition-interval 0.5 --method ml"
    assert not main(
        ["fit", str(tmp_path / "y.csv"), *flags.split(), "--out", str(tmp_path / "out")]
    )
    assert "season9_1*" in (tmp_path / "out" / "states.csv").read_text()


@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.parametrize("kind", [pj.KalmanFilter, pj.UKF])
def test_a_batch_that_shares_its_covariances_gets_the_same_numbers(kind, discrete, monkeypatch):
    model = pj.LinearModel(0.4 * draws(3, 3), draws(2, 3), discrete=discrete, **UNIT)
    y = draws(5, 12, 2)
    y[:, 4] = y[:, 7, 0] = NAN
    right = kind(model).run(y)
    monkeypatch.setattr(shared, "_REPAYING", 0)
    fit = kind(model).run(y)
    assert fit._history["factor"].stride(0) == 0
    for name in ("mean", "cov", "predicted", "predicted_std", "step_log_likelihood"):
        close(getattr(fit, name), getattr(right, name), 1e-10)
    close(fit.diagnostics().mean_square, right.diagnostics().mean_square, 1e-10)
    close(fit.smooth().mean, right.smooth().mean, 1e-10)
    close(fit.forecast([12]).mean, right.forecast([12]).mean, 1e-10)
    y[2, 1] = NAN
    close(kind(model).run(y).std[2], kind(model).run(y[2]).std, 1e-10)
