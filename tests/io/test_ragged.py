"""Lists of series of unequal lengths give what each series gives alone."""

import pandas as pd
import pytest
import torch
from pyro import poutine

import pyro_jackknife as pj

from ..common import UNIT, close, draws, make, walk

LENGTHS = (9, 4, 12)


def driven():
    dynamics = {"drift": lambda self, t, x, u: u - x, "observe": lambda self, t, x, u: x}
    return make(observed=("y",), inputs=("u",), **dynamics, **UNIT)


def lists():
    y, u = ([draws(n, seed=n + k) for n in LENGTHS] for k in (0, 20))
    return y, [draws(n, seed=n).abs().cumsum(0) for n in LENGTHS], u


@pytest.mark.parametrize("kind", [lambda v: v, torch.Tensor.tolist, torch.Tensor.numpy])
@pytest.mark.parametrize("chunked", [False, True])
def test_each_series_gets_its_own_answer(kind, chunked):
    method = pj.EKF(driven())
    y, times, u = ([*map(kind, v)] for v in lists())
    if chunked:
        fit = pj.run_in_chunks(method, y, times, inputs=u, chunk_size=2)
    else:
        fit = method.run(y, times, inputs=u)
    for s, length in enumerate(LENGTHS):
        alone = method.run(y[s], times[s], inputs=u[s])
        close(fit.mean[s, :length], alone.mean, 1e-12)
        close(fit.log_likelihood[s], alone.log_likelihood, 1e-12)
        close(fit.state.time[s], alone.state.time)


@pytest.mark.parametrize("lengths", [LENGTHS, (5, 5, 5)])
def test_no_times_and_remarks_and_dates(lengths):
    y = [draws(n, seed=n + k) for k, n in enumerate(lengths)]
    method = pj.EKF(walk())
    right = torch.stack([method.run(v).log_likelihood for v in y])
    close(method.run(y).log_likelihood, right, 1e-12)
    dated = [
        pd.Series(v.numpy(), pd.date_range(f"2020-0{k + 1}", periods=len(v)))
        for k, v in enumerate(y)
    ]
    close(method.run(dated).log_likelihood, right, 1e-12)
    close(pj.run_in_chunks(method, dated, chunk_size=1).log_likelihood, right, 1e-12)
    remarked = method.run(pj.Readings(y, std=[v.abs() for v in y])).log_likelihood
    close(remarked[1], method.run(pj.Readings(y[1], std=y[1].abs())).log_likelihood, 1e-12)


def test_lists_go_into_simulate_pyro_and_fits():
    y, times, u = lists()
    x = pj.simulate(driven(), times, inputs=u, seed=0)[0]
    assert (~x.isnan()).sum((1, 2)).tolist() == list(LENGTHS)
    trace = poutine.trace(pj.EKF(driven()).pyro_model).get_trace(y, times, u)
    close(trace.log_prob_sum(), pj.EKF(driven()).run(y, times, inputs=u).log_likelihood.sum())
    long = [draws(n, seed=n).cumsum(0) + draws(n, seed=1) for n in (60, 90)]
    method = pj.JackknifeFilter(pj.models.LocalLevel())
    close(
        method.run(long).params["process_cov"][0], method.run(long[0]).params["process_cov"], 1e-6
    )


def test_lists_that_disagree_are_refused():
    y, times, u = lists()
    with pytest.raises(ValueError, match="Give `times` as a list of the same lengths"):
        pj.EKF(driven()).run(y, times[::-1], inputs=u)
    with pytest.raises(ValueError, match="Give `times` as a list"):
        pj.EKF(driven()).run(y, times[2], inputs=u)
    with pytest.raises(ValueError, match="rectangular"):
        pj.EKF(walk(("a", "b"))).run([[1.0, 2.0], [1.0], [3.0, 4.0]])
