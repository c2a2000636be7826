"""Equations with switches, singular slopes or hidden randomness."""

import math
import random

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

import pyro_jackknife as pj

from ..common import NAN, close, draws, every_engine, make, tensor, unknown

NOISE = {"initial_mean": 0.0, "initial_cov": 0.0, "process_cov": 0.01, "observation_cov": 0.01}


def slopes(method, y, times, values, step=1e-3):
    """The log-likelihood's gradient in each value, by autograd and by central differences."""
    leaves = {k: tensor(v).requires_grad_() for k, v in values.items()}
    method.run(y, times, params=leaves).log_likelihood.backward()

    def at(name, move):
        return method.run(y, times, params=values | {name: values[name] + move}).log_likelihood

    differences = [(at(k, step) - at(k, -step)) / (2 * step) for k in values]
    return torch.stack([v.grad for v in leaves.values()]), torch.stack(differences)


def delayed(**values):
    def drift(self, t, x):
        return torch.where(t > self.lag, self.rate, 0.0) - x / 2

    return make(drift=drift, lag=unknown(2.4), rate=unknown(1.0), **values)


def delayed_data():
    times = torch.arange(40.0, dtype=torch.float64) / 4
    return 4 * (1 - (-(times - 3.1).clamp(min=0) / 2).exp()) + 0.05 * draws(40), times


@every_engine
def test_the_moment_of_a_switch_has_its_gradient(engine):
    y, times = (v[:16:2] for v in delayed_data())
    method = pj.EKF(delayed(**NOISE), engine=engine, rtol=1e-8)
    close(*slopes(method, y, times, {"lag": 2.4, "rate": 1.5}), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [pj.JackknifeFilter, pj.JackknifeLSQ])
def test_a_lag_is_found(method):
    fit = method(delayed()).run(*delayed_data())
    close(fit.params["lag"], 3.1, 0.08)
    assert fit.status == "ok"


def test_a_switch_in_the_state_stretches_its_spread():
    values = NOISE | {"initial_cov": 0.01, "process_cov": 0.0}
    model = make(drift=lambda self, t, x: torch.where(x < 1, 1.0, 3.0), **values)
    close(pj.EKF(model).run([NAN, NAN], [0, 2]).std[1], 0.3, 1e-3)


def test_a_power_may_start_at_zero():
    def hill(start):
        return make(
            observed=("y",),
            drift=lambda self, t, x: 1 - x / 4,
            observe=lambda self, t, x: x**self.n / (1.5**self.n + x**self.n),
            n=unknown(2.0),
            **NOISE | {"initial_mean": start, "process_cov": 0.0, "observation_cov": 1e-4},
        )

    times = torch.arange(40) / 4
    for power in (0.6, 1.5):
        y = pj.simulate(hill(0.0), times, params={"n": power}, seed=0)[1]
        fits = [pj.JackknifeFilter(hill(v)).run(y, times).params["n"] for v in (0.0, 1e-12)]
        close(*fits, 1e-3)
        close(fits[0], power, 0.05)


@every_engine
@pytest.mark.parametrize(
    "speed", [lambda v: torch.hypot(*v), lambda v: v.norm(), lambda v: (v @ v).sqrt()]
)
def test_drag_from_rest(engine, speed):
    values, times = NOISE | {"process_cov": 0.0}, torch.arange(3) / 2
    model = make(
        ("vx", "vy"), drift=lambda self, t, v: tensor([1, -9.8]) - 0.1 * speed(v) * v, **values
    )
    x, y = pj.simulate(model, times, seed=0)
    close(pj.EKF(model, engine=engine).run(y, times).mean, x, 1e-4)


@pytest.mark.parametrize("gap", [2e6, 1e9])
def test_a_linear_drift_crosses_a_vast_gap(gap):
    model = make(drift=lambda self, t, x: -x, **NOISE | {"process_cov": 2.0, "initial_mean": 5.0})
    fit = pj.KalmanFilter(model).run([NAN, NAN], [0, gap])
    close(torch.cat([fit.mean[1], fit.std[1]]), [0, 1], 1e-8)


def test_a_start_that_would_swallow_the_readings_is_refused():
    model = make(transition=lambda self, t, x: x, **NOISE | {"initial_cov": 1e40})
    for _ in range(2):
        with pytest.raises(pj.ModelError, match="round-off"):
            pj.KalmanFilter(model).run(draws(5))
    scaled = make(
        observed=("y",),
        transition=lambda self, t, x: x,
        observe=lambda self, t, x: x * 1e-20,
        **NOISE | {"initial_cov": 1e40},
    )
    assert not pj.KalmanFilter(scaled).run(draws(5)).failed


def test_fixed_steps_without_a_length_are_refused():
    model = make(drift=lambda self, t, x: -(x**2), **NOISE | {"initial_mean": 1.0})
    with pytest.raises(ValueError, match="max_step"):
        pj.EKF(model, solver="midpoint", engine="torch").run([1.0, 0.4], [0, 2])


def test_hidden_randomness_is_refused():
    model = make(transition=lambda self, t, x: self.drop(x), drop=torch.nn.Dropout(0.5), **NOISE)
    with pytest.raises(pj.ModelError, match="eval"):
        pj.EKF(model).run(draws(5))
    assert not pj.EKF(model.eval()).run(draws(5)).failed
    counts = make(transition=lambda self, t, x: dist.Binomial(10, x.sigmoid()).sample(), **NOISE)
    with pytest.raises(pj.ModelError, match="random numbers"):
        pj.EKF(counts).run(draws(5))


def test_a_prior_on_a_correlation():
    model = make(
        ("a", "b"),
        transition=lambda self, t, x: x,
        observation_cov=property(lambda self: self.root @ self.root.T),
        root=PyroSample(dist.LKJCholesky(2, tensor(2.0))),
        **{k: 0.0 for k in NOISE if k != "observation_cov"},
    )
    y = draws(200, 2) @ tensor([[1, 0.6], [0, 0.8]])
    close(pj.JackknifeFilter(model).run(y).params["root"][1, 0], 0.6, 0.1)


def test_a_computed_covariance_has_its_derivative_at_zero():
    values = NOISE | {"process_cov": property(lambda self: 2 * self.q), "observation_cov": 1.0}
    method = pj.EKF(make(transition=lambda self, t, x: x, q=unknown(1.0, False), **values))
    y, q = draws(10), tensor(0.0).requires_grad_()
    (at_zero := method.run(y, params={"q": q}).log_likelihood).backward()
    close(q.grad, (method.run(y, params={"q": 1e-8}).log_likelihood - at_zero) / 1e-8, rtol=1e-4)


PIECES = (
    lambda x, a: torch.where(x > a, x - a, 0.2 * (x - a)),
    lambda x, a: torch.where(x > 0, x.sqrt(), 0.0) / 2 + a,
    lambda x, a: x.clamp(-a, a),
    lambda x, a: (x - a).abs(),
    lambda x, a: (x * x + a).sqrt(),
    lambda x, a: x.abs() ** (1 + a) / (1 + x * x),
    lambda x, a: torch.maximum(x, a * x),
)


@pytest.mark.parametrize("seed", range(10))
def test_gradients_of_generated_models_equal_finite_differences(seed):
    draw = random.Random(seed)
    first, second, third = draw.choices(PIECES, k=3)
    model = make(
        observed=("y",),
        transition=lambda self, t, x: first(x, self.a) - second(x, self.b) / 2 + math.pi / 10,
        observe=lambda self, t, x: x + third(x, self.a),
        a=unknown(1.0),
        b=unknown(1.0),
        **dict.fromkeys(NOISE, 0.3) | {"initial_mean": draw.choice([-0.1, 0.2])},
    )
    values = {name: draw.uniform(0.3, 0.8) for name in "ab"}
    method = draw.choice([pj.EKF, pj.UKF])(model)
    close(*slopes(method, draws(8, seed=seed), None, values, 1e-6), 1e-5, 1e-4)
