"""An interval follows the likelihood of a loose rate, and allows for a vague Q."""

import functools

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroParam
from scipy import stats

import pyro_jackknife as pj

from ..common import close, draws, make, unknown

U, LEVELS = draws(40), [0.025, 0.975]
ERROR = U.norm() ** -1
"""Of the slope of a regression on `U` with unit noise."""


def regression(slope, w):
    return make(
        inputs=("u",),
        observed=("y",),
        transition=lambda self, t, x, u: x,
        observe=lambda self, t, x, u: slope(self.w) * u,
        w=w,
        observation_cov=1.0,
        **dict.fromkeys(("initial_mean", "initial_cov", "process_cov"), 0.0),
    )


def readings(errors):
    """Whose least-squares slope is so many standard errors. They have too little scatter for the
    jackknife to widen anything."""
    noise = 0.3 * draws(40, seed=1)
    return (errors * ERROR - U @ noise / (U @ U)) * U + noise


@functools.cache
def fitted(errors):
    model = regression(lambda w: w, unknown(float(errors * ERROR)))
    return pj.JackknifeFilter(model).run(readings(errors), inputs=U)


@pytest.mark.parametrize("errors", [2.5, 4, 8])
def test_a_slope_has_the_lower_end_of_least_squares(errors):
    close(fitted(errors).quantiles(LEVELS)["w"][0] / ERROR, errors - 1.96, 0.03)


def test_a_slope_that_may_be_zero_has_a_lower_end_near_zero():
    assert fitted(1.5).quantiles(LEVELS)["w"][0] < 0.02 * fitted(1.5).params["w"]


@pytest.mark.parametrize(
    ("slope", "constraint"),
    [(lambda w: 1 / w, dist.constraints.positive), (lambda w: -w, dist.constraints.less_than(0.0))],
    ids=["reciprocal", "negative"],
)
def test_the_interval_is_the_same_in_other_terms(slope, constraint):
    model = regression(slope, PyroParam(slope(2.5 * ERROR), constraint))
    ends = pj.JackknifeFilter(model).run(readings(2.5), inputs=U).quantiles(LEVELS)["w"]
    close(slope(ends).sort().values, fitted(2.5).quantiles(LEVELS)["w"], 0, 1e-3)


def test_a_model_that_is_linear_in_the_logarithm_keeps_its_interval():
    model = regression(torch.log, unknown(2.0))
    ends = pj.JackknifeFilter(model).run(readings(4), inputs=U).quantiles(LEVELS)["w"]
    close(ends.log() / ERROR, [4 - 1.96, 4 + 1.96], 0.2)


def test_draws_and_the_history_have_the_same_law():
    fit = fitted(2.5)
    ends = fit.quantiles(LEVELS)["w"]
    drawn = fit.get_samples(40000, seed=0)["w"]
    close((drawn[:, None] < ends).double().mean(0), LEVELS, 0.003)
    close(fit.param_history_quantiles(LEVELS)["w"][:, -1], ends, 1e-6)


def test_it_depends_on_neither_chunks_nor_batch_mates_nor_a_checkpoint(tmp_path):
    method, u = pj.JackknifeFilter(regression(lambda w: w, unknown(0.3))), draws(130)
    y = (torch.tensor([[0.2], [5.0]]) * u + draws(2, 130, seed=2))[..., None]
    whole, times = method.run(y, inputs=u), torch.arange(130)
    first = method.run(y[0, :101], times[:101], inputs=u[:101])
    pj.save(first, tmp_path / "fit")
    first, before = pj.load(tmp_path / "fit"), first.quantiles(LEVELS)["w"]
    close(first.quantiles(LEVELS)["w"], before)
    rest = method.run(y[0, 101:], times[101:], inputs=u[101:], state=first.state)
    close(rest.quantiles(LEVELS)["w"], whole.quantiles(LEVELS)["w"][:, 0], 1e-6)


def test_a_hand_over_freezes_it():
    u = draws(600)
    y = 0.2 * u + draws(600, seed=3)
    fit = pj.JackknifeFilter(regression(lambda w: w, unknown(0.3)), handover=pj.EKF).run(
        y, inputs=u
    )
    bands = fit.param_history_quantiles(LEVELS)["w"]
    assert 0 < (row := int(fit.details["handover_step"])) < 599
    close(bands[:, row], fit.quantiles(LEVELS)["w"])
    close(bands[:, -1], bands[:, row])


def test_the_drift_of_a_walk_that_is_read_exactly_has_students_interval():
    """It is the mean of the steps. The penalty on Q counts as two more degrees of freedom."""
    steps = 24
    model = make(
        transition=lambda self, t, x: x + self.step,
        step=unknown(1.0, False),
        observation_cov=1e-8,
        **dict.fromkeys(("initial_mean", "initial_cov"), 0.0),
    )
    moves = 1 + 0.1 * draws(20, steps, 1)  # so precise that the weak penalty on the step is nothing
    y = torch.cat([0 * moves[:, :1], moves], 1).cumsum(1)
    fit = pj.JackknifeFilter(model, burn_in=steps + 1).run(y)
    low, high = fit.quantiles(LEVELS)["step"]
    errors = (fit.params["process_cov"].flatten() / steps).sqrt()
    close(((high - low) / (2 * errors)).min(), stats.t.ppf(0.975, steps + 2), 0.01)
