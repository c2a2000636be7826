"""The intervals of iterated filtering, against exact likelihoods."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_jackknife as pj
from benchmarks.published import CONSETT, WEEKS, Measles
from benchmarks.simulators import decaying, growing

from ..common import close, make, tensor, unknown

pytestmark = pytest.mark.slow
ENDS = [0.025, 0.975]


@pytest.mark.parametrize(
    ("memory", "start", "guess", "rows"), [(0.8, 7.0, 70.0, 100), (0.9, 20.0, 300.0, 40)]
)
def test_every_copy_of_a_series_gets_the_exact_interval(memory, start, guess, rows):
    y = pj.simulate(decaying(memory, start), range(rows), seed=3)[1]
    model = decaying(unknown(0.5, False), unknown(guess, False))
    right = pj.MaximumLikelihood(pj.EKF(model)).run(y).quantiles(ENDS)
    fit = pj.IteratedFilter(model, 1000, seed=0).run(y.expand(8, rows, 1))
    assert set(fit.status) == {"ok"}
    for name, ends in fit.quantiles(ENDS).items():
        close(ends.diff(dim=0)[0] / right[name].diff(), torch.ones(8), 0.25)


def test_a_rate_that_is_known_to_five_figures():
    def transition(self, t, x):
        left = pyro.sample("left", dist.Binomial(x, 0.5).to_event(1))
        return left + pyro.sample("new", dist.Poisson(self.rate))

    def model(rate):
        noise = {"initial_mean": 4e9, "initial_cov": 0.0, "observation_cov": 2e9}
        return make(observed=("y",), transition=transition, rate=rate, **noise)

    y = pj.simulate(model(2e9), range(40), seed=1)[1]
    fit = pj.IteratedFilter(model(unknown(3e9)), seed=1).run(y)
    right = pj.MaximumLikelihood(pj.EKF(model(unknown(3e9)))).run(y)
    assert fit.status == "ok"
    close(fit.params["rate"], right.params["rate"], 4000)
    close(fit.quantiles(ENDS)["rate"], right.quantiles(ENDS)["rate"], 5000)


def test_the_interval_follows_the_ridge_of_the_measles():
    fit = pj.IteratedFilter(Measles(), seed=2, on_failure="ignore").run(
        CONSETT, WEEKS, start_time=0
    )
    low, high = fit.quantiles(ENDS)["beta"]
    assert 2 < low < 2.9 and 7 < high < 14


def test_a_diffusion_that_is_read_as_counts_needs_no_options():
    y = pj.simulate(growing(0.5, 200.0, 0.15), range(27), seed=1)[1]
    fit = pj.IteratedFilter(growing(unknown(0.3), unknown(150.0), unknown(0.1)), seed=0).run(y)
    ends = torch.stack([*fit.quantiles([0.005, 0.995]).values()], 1)
    truth = tensor([0.5, 200.0, 0.15])
    assert fit.status == "ok"
    assert ((ends[0] < truth) & (truth < ends[1])).all()


@pytest.mark.parametrize(("rate", "noise"), [(0.5, 0.15), (1.5, 0.4), (0.1, 0.17)])
def test_a_particles_longer_steps_leave_the_likelihood_as_it_is(rate, noise):
    model = growing(rate, 200.0, noise)
    y = pj.simulate(model, range(27), batch=10, seed=4)[1]
    coarse, fine = (
        pj.BranchingFilter(model, 10_000, seed=0, max_step=step, on_failure="ignore")
        .run(y, keep="none")
        .log_likelihood
        for step in (None, 0.03)
    )
    close((coarse - fine).mean(), 0, 0.2)
