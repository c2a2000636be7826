"""What a model may contain, and what is refused."""

import logging
import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import nn

import pyro_jackknife as pj
from pyro_jackknife._engine import jit

from ..common import (
    DOPRI,
    NAN,
    UNIT,
    close,
    draws,
    every_engine,
    make,
    slope,
    tensor,
    unknown,
    walk,
)

Y = draws(6, 2)
SCALE = 0.5


def reference(self, t, x):
    return torch.stack([x[1] * x[0].cos(), -x[0]])


def assigned(self, t, x):
    out = torch.zeros(2)
    out[0] = x[1]
    out[0] *= x[0].cos()
    out[1:] -= x[:1]
    return out


def overwritten(self, t, x):
    first = x[0].clone()
    x[0] = x[1] * first.cos()
    x[1] = -first
    return x


SPELLINGS = {
    "torch.tensor": lambda self, t, x: torch.tensor([x[1] * x[0].cos(), -x[0]]),
    "new_tensor": lambda self, t, x: x.new_tensor([x[1] * x[0].cos(), -x[0]]),
    "a list": lambda self, t, x: [x[1] * x[0].cos(), -x[0]],
    "float32": lambda self, t, x: (
        torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
        @ x.float()
        * torch.stack([x[0].cos(), torch.tensor(1.0)])
    ),
    "assignment": assigned,
    "in place": overwritten,
}


@every_engine
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ordinary_spellings_keep_their_derivatives(spelling, engine):
    expected = pj.EKF(walk(("a", "b"), transition=reference)).run(Y)
    result = pj.EKF(walk(("a", "b"), transition=SPELLINGS[spelling]), engine=engine).run(
        Y.expand(2, 6, 2)
    )
    close(result.cov, expected.cov, 1e-12)


def swapped(self, t, x):
    a, b = x
    x[0] = b
    x[1] = a
    return x


@pytest.mark.parametrize(
    ("transition", "fix"),
    [
        (lambda self, t, x: x * math.sin(t), "torch.sin"),
        (lambda self, t, x: x * x[0].item(), "item"),
        (lambda self, t, x: torch.as_tensor(np.sin(x)), "NumPy"),
        (lambda self, t, x: x if x[0] > 0 else -x, "torch.where"),
        (lambda self, t, x: x.detach(), "detach"),
        (lambda self, t, x: x.data, "detach"),
        (lambda self, t, x: x + torch.randn(2), "random"),
        (lambda self, t, x: x + random.random(), "not pure"),
        (lambda self, t, x: torch.func.grad(lambda v: (v**3).sum())(x), "torch"),
        (lambda self, t, x: torch.Tensor([x[1], x[0]]), "tensor"),
        (swapped, "in place"),
        (lambda self, t, x: x[:1], r"shape \(1,\)"),
        (lambda self, t, x: x[:, None], r"shape \(2, 1\)"),
        (lambda self, t, x: None, "return"),
        (lambda self, x: x, r"transition\(t, x\)"),
    ],
)
def test_code_that_cannot_be_right_is_refused_with_the_fix(transition, fix):
    with pytest.raises(pj.ModelError, match=fix):
        pj.EKF(walk(("a", "b"), transition=transition)).run(Y)


def test_nothing_is_served_stale_and_nothing_recompiles(monkeypatch):
    cell = {"dose": 2.0}
    model = walk(
        transition=lambda self, t, x: (
            self.gain * x * SCALE + self.shift + torch.where(t >= cell["dose"], 1.0, 0.0)
        ),
        gain=1.0,
        initial_mean=1.0,
    )
    model.register_buffer("shift", torch.zeros(1))
    method = pj.EKF(model, engine="native")

    def check():
        expected = [1.0]
        for t in range(4):
            expected.append(
                model.gain * expected[-1] * SCALE + model.shift.item() + (t >= cell["dose"])
            )
        close(method.run([NAN] * 5).mean[:, 0], expected)

    check()
    monkeypatch.setattr(jit.Compiled, "__init__", None)
    for change in (
        lambda: setattr(model, "gain", 3.0),
        lambda: model.shift.add_(1),
        lambda: cell.update(dose=3.0),
        lambda: monkeypatch.setitem(globals(), "SCALE", 0.25),
    ):
        change()
        check()


def test_a_result_does_not_follow_later_changes_to_the_model():
    model = walk()
    result = pj.EKF(model).run(Y[:, 0])
    expected = result.smooth().mean
    model.process_cov = 100.0
    close(result.smooth().mean, expected)


def test_a_small_network_runs_natively_and_has_gradients():
    model = walk(("a", "b"), transition=lambda self, t, x: self.net(x))
    model.net = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2), nn.Softplus())
    found = []
    for engine in ("native", "torch"):
        result = pj.EKF(model, engine=engine).run(Y)
        found.append(torch.autograd.grad(result.log_likelihood, list(model.parameters())))
    torch.testing.assert_close(*found)
    assert set(result.params) == {"net.0.weight", "net.0.bias", "net.2.weight", "net.2.bias"}


def test_an_unknown_operation_falls_back(caplog):
    model = walk(("a", "b"), transition=lambda self, t, x: x.sort().values)
    with caplog.at_level(logging.INFO, "pyro_jackknife"), pytest.warns(pj.EngineWarning):
        assert pj.UKF(model).run(Y).engine == "torch"
    assert "sort" in caplog.text
    with pytest.raises(pj.UnsupportedError, match="sort"):
        pj.UKF(model, engine="native").run(Y)


class Decorated(pj.StateSpaceModel):
    states = ("x",)
    initial_mean, initial_cov = 0.0, 1.0

    def __init__(self):
        super().__init__()
        self.inner = PyroModule()
        self.inner.sd = PyroSample(dist.LogNormal(0.0, 1.0))
        self.process_cov = PyroSample(lambda self: self.inner.sd**2)

    @PyroParam(constraint=dist.constraints.unit_interval)
    def gain(self):
        return torch.tensor(0.5)

    @PyroSample
    def push(self):
        return dist.Normal(0.0, self.inner.sd)

    @property
    def observation_cov(self):
        return 2 * self.inner.sd

    def transition(self, t, x):
        return self.gain * x + self.push


def test_every_way_of_declaring_an_unknown():
    model, y = Decorated(), draws(60)
    plain = walk(transition=lambda self, t, x: 0.5 * x + 0.2, process_cov=0.09, observation_cov=0.6)
    close(
        pj.EKF(model).run(y, params={"inner.sd": 0.3, "push": 0.2}).log_likelihood,
        pj.EKF(plain).run(y).log_likelihood,
        1e-6,
    )
    before = {k: v.clone() for k, v in model.state_dict().items()}
    assert set(pj.JackknifeFilter(model).run(y, on_failure="ignore").params) == {
        "inner.sd",
        "push",
        "gain",
    }
    torch.testing.assert_close(model.state_dict(), before)
    assert not pyro.get_param_store().keys()
    with pytest.raises(pj.ModelError, match="`inner.sd` is a PyroSample"):
        pj.EKF(model).run(y, params={"push": 0.2})


@pytest.mark.parametrize(
    "constraint", ["simplex", "positive_definite", "lower_cholesky", "corr_cholesky"]
)
def test_structured_constraints_hold_for_estimates_and_draws(constraint):
    guess = tensor([0.3, 0.7]) if constraint == "simplex" else torch.eye(2).double()
    support = getattr(dist.constraints, constraint)
    model = walk(
        ("a", "b"),
        transition=lambda self, t, x: 0.3 * (self.w @ x + x),
        w=PyroParam(guess, support),
    )
    result = pj.Joint(pj.UKF(model)).run(draws(30, 2))
    assert support.check(result.params["w"]) and support.check(result.get_samples(20)["w"]).all()


@pytest.mark.parametrize(
    ("members", "arguments", "message"),
    [
        ({}, {"y": draws(5, 2)}, r"`y` has shape \(5, 2\)"),
        ({}, {"y": [1.0, math.inf]}, "`y` is infinite"),
        ({}, {"y": []}, "`y` is empty"),
        ({}, {"y": ["a"]}, "`y` must be"),
        ({}, {"times": [0, 2, 1]}, "`times` decrease"),
        ({}, {"times": [0, 1]}, "`times` has 2 entries"),
        ({}, {"times": [0, NAN, 2]}, "NaN only at the end"),
        ({}, {"start_time": 1}, "`start_time`"),
        ({}, {"inputs": [1, 2, 3]}, "declare them"),
        ({}, {"params": {"rat": 1}}, "'rat', which the model lacks"),
        ({}, {"keep": "means"}, "`keep`"),
        ({}, {"y": draws(2, 3, 1), "times": torch.zeros(4, 3)}, "do not broadcast"),
        ({"process_cov": None}, {}, "`process_cov` is not set"),
        ({"process_cov": -1.0}, {}, "`process_cov` has a negative variance"),
        ({}, {"params": {"observation_cov": -1.0}}, "`observation_cov` has a negative"),
        ({"process_cov": [1.0, 1.0]}, {}, r"`process_cov` has shape \(2,\)"),
        ({"initial_mean": [1.0, 1.0]}, {}, "`initial_mean` gives shape"),
        ({"drift": reference}, {}, "not both"),
        ({"observed": ("a", "b")}, {"y": Y}, "needs an `observe`"),
        ({"angles": ("z",)}, {}, "`angles` lists `z`"),
        ({"diffusion": lambda self, t, x: x[:, None]}, {}, "both `diffusion` and `process_cov`"),
    ],
)
def test_bad_input_is_named(members, arguments, message):
    with pytest.raises(ValueError, match=message):
        pj.EKF(walk(**members)).run(**{"y": [1.0, 2.0, 3.0]} | arguments)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1.0, 0.5], [0.0, 1.0]], "not symmetric"),
        ([[1e-9, 2e-9], [2e-9, 1e-9]], "not positive semi-definite"),
    ],
)
def test_a_matrix_that_is_no_covariance(cov, message):
    with pytest.raises(pj.ModelError, match=f"`initial_cov` is {message}"):
        pj.UKF(walk(("a", "b"), initial_cov=tensor(cov))).run(Y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: pj.ETKF(m, members=1), "`members`"),
        (lambda m: pj.EKF(m, engine="fast"), "`engine`"),
        (lambda m: pj.EKF(m, solver="rk45"), "`solver`"),
        (lambda m: pj.EKF(type(m)), "instance"),
        (lambda m: pj.Joint(pj.EKF(m)).run([1.0]), "no unknown"),
        (
            lambda m: pj.KalmanFilter(walk(transition=lambda self, t, x: x * x)).run([1.0]),
            "not linear",
        ),
        (lambda m: pj.ETKF(walk(observation_cov=0.0)).run([1.0]), "singular"),
        (lambda m: pj.BranchingFilter(walk(observation_cov=0.0)).run([1.0]), "zero or singular"),
        (lambda m: pj.UKF(m).run([1.0], state=pj.EKF(m).run([1.0]).state), "method = 'EKF'"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(walk())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_step": 0.01}, {"solver": "stiff"}, DOPRI])
def test_integrators_against_the_closed_form(options):
    model = make(
        drift=lambda self, t, x: self.rate * x * (1 - x),
        rate=1.0,
        **UNIT | {"initial_mean": 0.1, "initial_cov": 0.01, "process_cov": 0.0},
    )
    times = tensor([0.0, 0.7, 4.0])
    result = pj.EKF(model, **options).run(times * NAN, times)
    close(result.mean[:, 0], 1 / (1 + 9 * torch.exp(-times)), 1e-5)
    close(result.std[:, 0], 0.1 * torch.exp(times) / (0.9 + 0.1 * torch.exp(times)) ** 2, 1e-5)
    close(
        *slope(
            lambda rate: (
                pj.EKF(model, **options)
                .run([0.1, 0.3], [0, 1], params={"rate": rate})
                .log_likelihood
            ),
            1.0,
            1e-4,
        ),
        1e-5,
    )


@pytest.mark.slow
def test_the_jackknife_filter_through_torchdiffeq():
    model = make(
        drift=lambda self, t, x: -self.rate * x,
        rate=unknown(0.3),
        **UNIT | {"initial_mean": 5.0, "process_cov": 0.0, "observation_cov": 0.01},
    )
    y = pj.simulate(model, 0.2 * torch.arange(4), params={"rate": 0.5}, seed=0)[1]
    found = [
        pj.JackknifeFilter(model, **options).run(y, 0.2 * torch.arange(4)).params["rate"]
        for options in ({}, DOPRI)
    ]
    close(*found, 1e-4)


def test_simulate_has_the_right_law():
    model = make(
        drift=lambda self, t, x: 0.1 * x,
        diffusion=lambda self, t, x: 0.3 * x[:, None],
        observation_dist=lambda self, t, x: dist.Poisson(x),
        observed=("count",),
        initial_mean=10.0,
        initial_cov=0.0,
    )
    x, y = pj.simulate(model, [0.0, 2.0], batch=40_000, seed=0)
    close(x[:, 1].mean(), 10 * math.exp(0.2), 0.1)
    close(x[:, 1].log().var(), 0.18, 0.006)
    close((y - x)[:, 1].var(), x[:, 1].mean(), 0.4)
    assert torch.equal(y, y.round())
    assert torch.equal(y[:50, 0], pj.simulate(model, [0.0, 2.0], batch=40_000, seed=0)[1][:50, 0])


@pytest.mark.parametrize("kind", [pj.EKF, pj.UKF])
def test_gaussian_filters_use_the_moments_of_a_distribution(kind):
    model = walk(
        observation_dist=lambda self, t, x: dist.Poisson(x),
        observed=("count",),
        observation_cov=None,
        initial_mean=9.0,
        initial_cov=3.0,
    )
    close(kind(model).run([13.0]).mean, 10.0)


def test_pandas_objects_bring_their_names_and_dates():
    import pandas as pd

    dates = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-05"])
    model = pj.models.LocalLevel(**UNIT)
    result = pj.EKF(model).run(pd.Series([1.0, None, 3.0], dates, name="flow", dtype="Float64"))
    close(result.mean, pj.EKF(model).run([1.0, NAN, 3.0], [0, 1, 4]).mean)
    assert result.time_unit == "day" and list(result.to_frame().index) == list(dates)
    assert "flow" in result.plot().axes[0].get_title(loc="left")
    close(result.forecast(pd.to_datetime(["2024-03-07"])).times, 6.0)
    frame = pd.DataFrame(Y.numpy(), columns=["b", "a"])
    close(pj.EKF(walk(("a", "b"))).run(frame).mean, pj.EKF(walk(("a", "b"))).run(Y.flip(1)).mean)


def test_all_that_is_unset_is_named_at_once():
    with pytest.raises(pj.ModelError, match="^`initial_cov`, `observation_cov` are not set"):
        pj.EKF(pj.models.LocalLevel(initial_mean=0.0)).run([1.0], params={"process_cov": 1.0})
