"""`stream()` gives the numbers of one pass, whichever way each row takes."""

import pickle
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_jackknife as pj
from pyro_jackknife._driver import stream as streams

from ..common import NAN, UNIT, close, draws, make, unknown, walk


def driven(**members):
    dynamics = {
        "drift": lambda self, t, x, u: u - x**3 + t.sin(),
        "observe": lambda self, t, x, u: x,
    }
    return make(observed=("y",), inputs=("u",), **dynamics | UNIT | members)


def decaying():
    return walk(transition=lambda self, t, x: self.memory * x, memory=unknown(0.7))


METHODS = {
    "KalmanFilter": lambda: pj.KalmanFilter(walk()),
    "UKF, gated": lambda: pj.UKF(decaying(), gate=2),
    "Joint": lambda: pj.Joint(pj.EKF(decaying())),
    "Dual": lambda: pj.Dual(pj.EKF(decaying()), 0.01),
    "ETKF": lambda: pj.ETKF(walk(), 10, seed=0),
    "BranchingFilter": lambda: pj.BranchingFilter(walk(), 50, seed=0, on_failure="ignore"),
    "PPEIM": lambda: pj.PPEIM(decaying(), 50, seed=0, on_failure="ignore"),
}


def agree(found, whole, first=0, tolerance=1e-9):
    axis = whole.log_likelihood.dim()
    for own, name in zip(
        ("mean", "std", "predicted", "log_likelihood"), streams._KEPT, strict=True
    ):
        right = getattr(whole, name).movedim(axis, 0)[first:]
        close(torch.stack([getattr(v, own) for v in found]), right, tolerance)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("batch", [(), (3,)])
def test_rows_one_at_a_time_give_one_pass(name, batch, monkeypatch):
    monkeypatch.setattr(streams, "_ROWS", 7)
    y = draws(*batch, 30, 1)
    y[..., 5, :] = NAN
    method = METHODS[name]()
    stream = method.stream()
    whole = method.run(y)
    agree([stream.update(row) for row in y.unbind(-2)], whole)
    close(stream.state.log_likelihood, whole.log_likelihood, 1e-9)
    close(
        method.step(y[..., 0, :], state=stream.state).mean,
        stream.update(y[..., 0, :]).mean[..., None, :],
        1e-9,
    )


def test_plain_rows_go_straight_to_the_kernel(monkeypatch):
    posed = []
    pose = pj.EKF._posed_row
    monkeypatch.setattr(pj.EKF, "_posed_row", lambda *a: posed.append(1) or pose(*a))
    times = draws(40).abs().cumsum(0)
    y, u = draws(40, 1), draws(40, 1, seed=1)
    method = pj.EKF(driven())
    stream = method.stream(start_time=-1.0)
    kinds = (float, lambda v: v, torch.Tensor.tolist, torch.Tensor.numpy)
    found = [stream.update(kinds[k % 4](y[k]), times[k], u[k]) for k in range(40)]
    assert len(posed) == 2
    agree(found, method.run(y, times, inputs=u, start_time=-1.0))


@pytest.mark.parametrize("options", [{}, {"forgetting": 0.99}])
def test_the_jackknife_filter_through_its_refits_and_after_them(options):
    y = pj.simulate(decaying(), range(300), seed=0)[1]
    model = make(
        observed=("y",), transition=lambda self, t, x: self.memory * x, memory=unknown(0.5)
    )
    method = pj.JackknifeFilter(model, **options)
    stream = method.stream(state=method.run(y[:60]).state)
    found = [stream.update(row) for row in y[60:]]
    assert stream._direct is not None
    whole = method.run(y)
    agree(found, whole, 60, 1e-7)
    close(stream.result.params["memory"], whole.params["memory"], 1e-7)


def test_dates_and_events():
    model = make(
        observed=("y",),
        drift=lambda self, t, x: -0.3 * x,
        on_event=lambda self, t, x, e: x + e,
        **UNIT,
    )
    days = [date(2021, 3, 1) + timedelta(k) for k in (0, 1, 2, 3, 5, 6, 9, 10, 11, 12)]
    y = draws(10, 1)
    events = pj.Events([date(2021, 3, 9)], [4.0])
    stream = pj.EKF(model).stream()
    found = [stream.update(y[k], days[k], events=events if k == 5 else None) for k in range(10)]
    agree(found, pj.EKF(model).run(y, days, events=events))
    assert stream.result.forecast([pd.Timestamp("2021-03-20")]).mean.isfinite().all()


def test_a_discrete_model_takes_each_step_of_a_longer_gap():
    method = pj.EKF(walk(transition_interval=0.5))
    times = [0, 0.5, 1, 1.5, 3, 3.5, 4, 5, 5.5]
    stream = method.stream()
    agree([*map(stream.update, draws(9, 1), times)], method.run(draws(9, 1), times))


def test_a_row_that_is_refused_changes_nothing_and_the_model_is_fixed():
    model = walk()
    y = draws(8, 1)
    whole = pj.EKF(model, gate=3).run(y, range(8))
    stream = pj.EKF(model, gate=3).stream()
    found = [stream.update(y[k], k) for k in range(4)]
    model.process_cov = 50.0
    for row, time, words in (
        (np.inf, 4, "infinite"),
        (0.0, 2, "backwards"),
        ([1.0, 2.0], 4, "`y`"),
    ):
        found.append(stream.update(y[len(found)], len(found)))
        with pytest.raises(ValueError, match=words):
            stream.update(row, time + (time == 4) * (len(found) - 4))
    agree([*found, stream.update(y[7], 7)], whole)


def test_a_series_that_breaks_is_reported_as_by_step():
    stream = pj.EKF(walk(observed=("y",), observe=lambda self, t, x: x + (3.5 - t).sqrt())).stream()
    for time in range(4):
        stream.update(0.0, time)
    with pytest.warns(pj.FilterWarning, match="broke down"):
        assert stream.update(0.0, 4).mean.isnan().all()
    assert stream.result.failed


def test_a_stream_is_judged_and_can_be_pickled():
    model = pj.models.LocalLevel(**UNIT)
    stream = pj.EKF(model).stream()
    for value in (5 * draws(300)).tolist():
        stream.update(value)
    other = pickle.loads(pickle.dumps(stream))
    assert stream.result.status == "poor fit"
    close(other.update(1.0).mean, stream.update(1.0).mean)


def test_an_offline_method_has_no_stream():
    with pytest.raises(ValueError, match="JackknifeFilter"):
        pj.MaximumLikelihood(pj.EKF(decaying())).stream()
