"""The answer does not depend on how the data are held, or on what the caller does afterwards."""

import copy
import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import pyro_jackknife as pj

from ..common import NAN, close, draws, make, tensor, unknown

NOISE = {"initial_mean": 1.0, "initial_cov": 1.0, "process_cov": 0.1, "observation_cov": 0.2}
HOURS = pd.date_range("2024-03-01", periods=6, freq="h")


def decay(**values):
    return make(transition=lambda self, t, x: 0.8 * x, **NOISE | values)


def driven(kind="drift"):
    step = {kind: lambda self, t, x, u: u[0] - 2 * u[1] - x / 2}
    return make(("a", "b"), inputs=("u", "v"), **step, **NOISE)


def test_a_forecast_takes_a_step_for_each_interval():
    for scale in (1, 0.25):
        fit = pj.EKF(decay()).run(draws(5), scale * torch.arange(5))
        ahead = fit.forecast(scale * tensor([5, 9, 14]))
        close(ahead.mean[:, 0], fit.mean[-1] * 0.8 ** tensor([1, 5, 10]))
    with pytest.raises(ValueError, match="unit"):
        fit.forecast([1e12])


def test_uneven_times_are_refused_or_follow_the_declared_interval():
    y, times = draws(4), [0, 0.5, 2, 2.5]
    with pytest.raises(ValueError, match="transition_interval"):
        pj.EKF(decay()).run(y, times)
    filled, method = tensor([*y[:2], NAN, NAN, *y[2:]]), pj.EKF(decay(transition_interval=0.5))
    close(method.run(y, times).mean, pj.EKF(decay()).run(filled).mean[[0, 1, 4, 5]])
    with pytest.raises(ValueError, match="multiples"):
        method.run(y, [0, 0.5, 1.25, 2])
    model, u = driven("transition"), draws(3, 2)
    whole = pj.EKF(model).run(torch.full((4, 2), NAN), inputs=u[[0, 1, 1, 2]])
    model.transition_interval = 1
    close(
        pj.EKF(model).run(torch.full((3, 2), NAN), [0, 1, 3], inputs=u).mean, whole.mean[[0, 1, 3]]
    )


def test_a_model_may_read_its_own_transition_interval():
    def step(self, t, x):
        return 1.6 * self.transition_interval * x

    model, y = make(transition=step, transition_interval=0.5, **NOISE), draws(4)
    halves = torch.stack([y, y * torch.nan], 1).flatten()
    close(pj.EKF(model).run(y, torch.arange(4)).mean, pj.EKF(decay()).run(halves).mean[::2])


def test_steps_on_dates_take_the_unit_that_a_run_takes():
    method, y = pj.EKF(make(drift=lambda self, t, x: -x, **NOISE)), pd.Series(draws(6), HOURS)
    state = None
    for date, value in y.items():
        state = (last := method.step(value, date, state=state)).state
    close(last.mean[0], method.run(y).mean[-1])
    assert last.time_unit == "hour"


def test_an_index_of_text():
    method = pj.EKF(make(drift=lambda self, t, x: -x, **NOISE))
    days = ["2024-01-01", "2024-01-02", "2024-01-12"]
    close(method.run(pd.Series([1.0, 2, 3], days)).times, [0, 1, 11])
    with pytest.raises(ValueError, match="to_datetime"):
        method.run(pd.Series([1.0, 2], ["1/2/2024", "1/9/2024"]))


def test_labels_are_matched():
    method, y, u = pj.EKF(driven()), draws(6, 2), draws(6, 2, seed=1)
    expected = method.run(y, inputs=u).mean
    readings, inputs = pd.DataFrame(y, HOURS, ["a", "b"]), pd.DataFrame(u, HOURS, ["u", "v"])
    close(method.run(readings, inputs=inputs.iloc[::-1, ::-1]).mean, expected)
    for form in (lambda row: row, dict):
        row = method.step(form(readings.iloc[0, ::-1]), inputs=form(inputs.iloc[0, ::-1]))
        close(row.mean[0], expected[0])
    with pytest.raises(ValueError, match="dates of `inputs`"):
        method.run(readings, inputs=inputs.shift(1, "D"))


@pytest.mark.parametrize("kind", ["drift", "transition"])
def test_a_forecast_goes_on_from_the_last_input(kind):
    fit, u = pj.EKF(driven(kind)).run(draws(4, 2), inputs=draws(4, 2, seed=1)), draws(2, 2, seed=2)
    close(fit.forecast([4, 5], pj.Inputs([4, 5], u)).mean, fit.forecast([4, 5], u).mean)


def test_missing_values_copies_and_vast_ensembles():
    method = pj.EKF(decay())
    close(method.step(pd.NA).mean, 1.0)
    fit = method.run([1.0, pd.NA, None])
    close(copy.deepcopy(fit).smooth().mean, method.run([1.0, NAN, NAN]).smooth().mean)
    model = make(transition=lambda self, t, x: x)
    for kind in (pj.JackknifeFilter, pj.JackknifeLSQ, pj.TrajectoryJackknifeFilter):
        with pytest.raises(MemoryError, match="members"):
            kind(model, members=10**9).run(draws(60))


def pair(unit=1.0, known=True):
    noise = {k: v * unit ** (1 if k == "initial_mean" else 2) for k, v in NOISE.items()}
    return make(
        ("a", "b"),
        transition=lambda self, t, x: self.keep * x + 0.2 * x.flip(0),
        keep=unknown(0.6),
        **noise if known else {"initial_cov": 0.0},
    )


METHODS = {
    **{kind.__name__: kind for kind in (pj.KalmanFilter, pj.EKF, pj.UKF, pj.CKF, pj.OpenLoop)},
    **{
        kind.__name__: functools.partial(kind, seed=0)
        for kind in (pj.EnKF, pj.ETKF, pj.BranchingFilter, pj.PPEIM)
    },
    "Joint": lambda model: pj.Joint(pj.UKF(model)),
    "Dual": lambda model: pj.Dual(pj.UKF(model)),
    "MaximumLikelihood": lambda model: pj.MaximumLikelihood(pj.EKF(model)),
    "JackknifeFilter": pj.JackknifeFilter,
    "JackknifeLSQ": functools.partial(pj.JackknifeLSQ, members=10),
    "TrajectoryJackknifeFilter": functools.partial(pj.TrajectoryJackknifeFilter, members=10),
}


@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
@pytest.mark.parametrize("name", METHODS)
def test_the_answer_depends_only_on_the_series(name):
    y = pj.simulate(pair(), torch.arange(30), params={"initial_mean": 20.0}, batch=3, seed=0)[1]
    y[:, 7, 0] = NAN
    known = not name.startswith(("Jackknife", "Trajectory", "Maximum"))
    method = METHODS[name](pair(known=known))
    mean = method.run(y).mean
    same = functools.partial(close, atol=1e-5)
    masked = np.ma.masked_equal(y.nan_to_num(-99).numpy(), -99)
    labelled = xr.DataArray(y.flip(2), {"output": ["b", "a"]}, ("series", "time", "output"))
    with ThreadPoolExecutor(2) as pool:
        for held in (masked, labelled):
            same(method.run(held).mean, mean)
            same(pj.run_in_chunks(method, held, chunk_size=2, executor=pool).mean, mean)
    same(method.run(pd.DataFrame(y[0].flip(1), columns=["b", "a"])).mean, mean[0])
    same(METHODS[name](pair(1024.0, known)).run(1024 * y).mean / 1024, mean)
    if method._online and known:
        same(method.run(y[:, 12:], state=method.run(y[:, :12]).state).mean, mean[:, 12:])


@pytest.mark.parametrize("kind", [pj.EKF, functools.partial(pj.ETKF, seed=0), pj.JackknifeFilter])
def test_a_finished_result_never_changes(kind):
    def run():
        y, times, keep = draws(30, 2).numpy(), torch.arange(30.0).double(), tensor(0.5)
        method = kind(pair(known=kind is not pj.JackknifeFilter))
        return method.run(y, times, params={"keep": keep}), method, (y, times, keep)

    expected, (fit, method, given) = run()[0], run()
    for value in given:
        value *= 3
    method.gate, method.model.process_cov = 1.1, 9.0
    close(fit.smooth().mean, expected.smooth().mean)
    close(fit.forecast([30, 31]).std, expected.forecast([30, 31]).std)
