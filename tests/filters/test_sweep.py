"""The engine's loop over a particle filter's rows, against torch's."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_jackknife as pj
from pyro_jackknife._engine import Resampled
from pyro_jackknife._engine.resampled import scan

from ..common import NAN, UNIT, close, draws, make, walk

FIELDS = ("mean", "std", "ess", "predicted", "predicted_std", "step_log_likelihood")


def counts():
    def transition(self, t, x):
        return pyro.sample("x", dist.Poisson(2 + 0.6 * x).to_event(1))

    return walk(transition=transition, initial_mean=5.0, initial_cov=0.0, transition_interval=0.25)


def cubic():
    return make(observed=("y",), drift=lambda self, t, x: -(x**3), **UNIT)


def partly_undefined():
    return walk(transition=lambda self, t, x: (x + 2).sqrt())


def wide():
    """Its step is too large to unroll."""
    mix = draws(70, 70) / 12
    return make(
        states=tuple(f"x{i}" for i in range(70)),
        observed=("y",),
        transition=lambda self, t, x: (mix @ (mix @ x).tanh()).tanh(),
        observe=lambda self, t, x: x[0],
        **UNIT,
    )


@pytest.fixture
def sweeps(monkeypatch):
    """The rows of each call of the native loop."""
    found = []
    call = Resampled.__call__

    def counted(self, *args):
        found.append(len(args[3].weighed))
        return call(self, *args)

    monkeypatch.setattr(Resampled, "__call__", counted)
    return found


@pytest.mark.parametrize("model", [walk, counts, cubic, partly_undefined, wide])
@pytest.mark.parametrize(("particles", "threshold"), [(37, 1.0), (205, 0.5)])
def test_the_native_loop_gives_torchs_numbers(model, particles, threshold, sweeps):
    y = 2 + draws(3, 9, 1)
    y[0, 3:5] = y[:, 6] = NAN

    def run(engine):
        options = {"threshold": threshold, "seed": 0, "engine": engine, "on_failure": "ignore"}
        keep = (*FIELDS, "particles")
        return pj.BranchingFilter(model(), particles, **options).run(y, range(9), keep=keep)

    fit = run("native")
    assert sum(sweeps) >= 9
    right = run("torch")
    for name in (*FIELDS, "particles"):
        close(getattr(fit, name), getattr(right, name), 1e-9)
    assert torch.equal(fit.details["lost_particles"], right.details["lost_particles"])


def test_an_impossible_reading_fails_only_its_own_series():
    model = make(
        observed=("y",),
        transition=lambda self, t, x: x,
        observation_dist=lambda self, t, x: dist.Uniform(x - 2, x + 2),
        initial_mean=0.0,
        initial_cov=1.0,
        process_cov=1.0,
    )
    y = 0.3 * draws(2, 8, 1)
    y[0, 4] = 100
    method = pj.BranchingFilter(model, 200, seed=0, on_failure="ignore")
    fit = method.run(y)
    assert fit.status == ["impossible", "ok"]
    assert fit.mean[0, :4].isfinite().all() and fit.mean[0, 4:].isnan().all()


@pytest.mark.parametrize("kind", [pj.BranchingFilter, pj.EnKF])
@pytest.mark.parametrize("center", [0.0, 2.0])
def test_no_rare_draw_is_thrown_off_by_a_steep_drift(kind, center):
    model = make(observed=("y",), drift=lambda self, t, x: -((x - center) ** 3), **UNIT)
    fit, fine = (
        kind(model, 30_000, seed=0, max_step=step, on_failure="ignore").run(2 + draws(3, 9, 1))
        for step in (None, 0.01)
    )
    close(fit.predicted_std, fine.predicted_std, 0, 0.02)
    close(fit.log_likelihood, fine.log_likelihood, 0.25)


def test_threads_and_sharing_out_the_rows_change_no_bit(monkeypatch):
    method = pj.BranchingFilter(walk(), 1000, seed=0)
    right = method.run(draws(2, 20, 1))
    monkeypatch.setattr(scan, "ScalarKernel", int)  # so each row's move is launched by itself
    assert torch.equal(method.run(draws(2, 20, 1)).mean, right.mean)


def test_the_likelihood_is_unbiased():
    y = draws(6, 1)
    fit = pj.BranchingFilter(walk(), 10, threshold=0.6, seed=0).run(
        y.expand(40_000, 6, 1), keep="none"
    )
    ratios = (fit.log_likelihood - pj.EKF(walk()).run(y).log_likelihood).exp()
    close(ratios.mean(), 1, 4 * float(ratios.std()) / 200)


def test_a_run_that_keeps_nothing_stores_no_particles(monkeypatch):
    stored = []
    call = Resampled.__call__

    def watched(self, *args):
        swept = call(self, *args)
        stored.append(sum(v.numel() for v in (*swept[:4], *swept.stored.values())))
        return swept

    monkeypatch.setattr(Resampled, "__call__", watched)
    pj.BranchingFilter(walk(), 500, seed=0).run(draws(5000, 1), keep="none")
    assert len(stored) == 20 and max(stored) == 4 * 256
