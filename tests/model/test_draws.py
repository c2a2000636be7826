"""Sample statements inside a transition, and accumulators."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_jackknife as pj
from benchmarks.published import CONSETT, MEASLES, WEEKS, Measles, measles_score
from pyro_jackknife._engine import Recurrence, scan
from pyro_jackknife._trace.laws import site_of

from ..common import (
    FILTERS,
    NAN,
    UNIT,
    close,
    draws,
    every_engine,
    every_filter,
    make,
    tensor,
    tolerance,
    unknown,
    walk,
)

LAWS = {
    "Normal": ((1.0, 2.0), stats.norm(1, 2)),
    "LogNormal": ((0.5, 1.5), stats.lognorm(1.5, scale=math.exp(0.5))),
    "Laplace": ((1.0, 2.0), stats.laplace(1, 2)),
    "Exponential": ((3.0,), stats.expon(scale=1 / 3)),
    "Uniform": ((-1.0, 3.0), stats.uniform(-1, 4)),
    "Bernoulli": ((0.2,), stats.bernoulli(0.2)),
    "Categorical": (
        ([0.1, 0.0, 0.6, 0.3],),
        stats.rv_discrete(values=(range(4), [0.1, 0, 0.6, 0.3])),
    ),
}
CASES = [
    *[(name, *case) for name, case in LAWS.items()],
    *[("StudentT", (df, 1.0, 2.0), stats.t(df, 1, 2)) for df in (1.0, 4.0, 300.0)],
    *[("Gamma", (a, 2.0), stats.gamma(a, scale=0.5)) for a in (0.05, 1.0, 7.0, 1e6)],
    *[("Beta", pair, stats.beta(*pair)) for pair in ((0.3, 0.6), (2.0, 500.0))],
    *[
        ("Poisson", (rate,), stats.poisson(rate))
        for rate in (0.0, 0.01, 3.0, 15.9, 16.0, 70.0, 5e6)
    ],
    *[
        ("Binomial", (float(n), p), stats.binom(n, p))
        for n, p in (
            *(
                (0, 0.3),
                (1, 0.5),
                (5, 0.0),
                (5, 1.0),
                (31, 0.5),
                (32, 0.5),
                (70, 0.75),
                (200, 0.97),
            ),
            *((4_000_000, 1e-6), (4_000_000, 4.1e-6), (4_000_000, 0.4)),
        )
    ],
    *[
        ("NegativeBinomial", (n, p), stats.nbinom(n, 1 - p))
        for n, p in ((0.4, 0.5), (10.0, 0.8), (3.0, 0.999999))
    ],
]


def drawing(law, **members):
    """The next state is a draw from `law(self, x)`."""
    step = {"transition": lambda self, t, x: 0 * x + pyro.sample("w", law(self, x))}
    return make(
        **step | {"initial_mean": 0.0, "initial_cov": 0.0, "observation_cov": 1.0} | members
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "right"), CASES, ids=lambda v: str(v)[:24] * (not hasattr(v, "cdf"))
)
def test_a_native_sampler_against_scipy(name, values, right):
    """Counts in bins that reach 1 in 100,000 into each tail."""
    model = drawing(lambda self, x: getattr(dist, name)(*self.values), values=tensor(values))
    found = pj.simulate(model, torch.arange(1001), batch=2000, seed=0, engine="native")[0][:, 1:]
    tail = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.05])
    edges = np.unique(right.ppf([*tail, *np.arange(1, 10) / 10, *(1 - tail)]))
    below = [int((found <= edge).sum()) for edge in edges]
    counts, chances = np.diff([0, *below, found.numel()]), np.diff([0, *right.cdf(edges), 1])
    assert not counts[chances < 1e-12].any()
    counts, chances = counts[chances > 1e-12], chances[chances > 1e-12]
    assert len(counts) == 1 or stats.chisquare(counts, chances * counts.sum()).pvalue > 1e-4


@every_engine
def test_every_engine_draws_the_same(engine):
    def law(self, t, x):
        count = pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 0.1))))
        with pyro.plate("both", 2):
            return pyro.sample("kept", dist.Binomial(count + x[0], 0.4))

    model = make(("a", "b"), transition=law, initial_mean=0.0, initial_cov=0.0, observation_cov=1.0)
    with pyro.poutine.trace() as outer:
        found = [
            pj.simulate(model, range(9), batch=5, seed=1, engine=e)[0] for e in (engine, "native")
        ]
    assert torch.equal(*found) and not outer.trace.nodes and found[0].unique().numel() > 10


def test_another_law_runs_through_torch_with_a_warning():
    model = drawing(lambda self, x: dist.Weibull(2.0, 3.0))
    with pytest.warns(pj.EngineWarning, match="`w` is drawn from a Weibull"):
        found = pj.simulate(model, range(9), batch=500, seed=0)[0][:, 1:].flatten()
    assert stats.kstest(found, stats.weibull_min(3, scale=2).cdf).pvalue > 1e-3


@every_filter
@pytest.mark.parametrize("joint", [False, True])
def test_normal_draws_are_process_noise(name, joint):
    lower, y = tensor([[1.0, 0.0], [0.5 * joint, 0.7]]), draws(12, 2)

    def step(self, t, x):
        law = (
            dist.MultivariateNormal(x / 2, scale_tril=lower)
            if joint
            else dist.Normal(x / 2, lower.diagonal())
        )
        return pyro.sample("x", law)

    model = make(("a", "b"), transition=step, **UNIT | {"process_cov": None})
    right = pj.KalmanFilter(
        walk(("a", "b"), transition=lambda self, t, x: x / 2, process_cov=lower @ lower.T)
    ).run(y)
    found = FILTERS[name](model).run(y)
    close(found.cov, right.cov, tolerance(name))
    close(found.smooth().mean, right.smooth().mean, tolerance(name, sampled=0.1))


def test_gaussian_methods_take_the_mean_and_variance_or_refuse():
    model = drawing(lambda self, x: dist.Binomial(x, 0.25), initial_mean=10.5, process_cov=0.5)
    found = pj.EKF(model).run([NAN, NAN])
    close(torch.cat([found.mean[1], found.cov[1, 0]]), [2.625, 10.5 * 3 / 16 + 0.5])
    assert pj.EKF(model).run([NAN, 0.0], params={"initial_mean": [-0.1]}).status == "ok"
    for law in (dist.Cauchy(0.0, 1.0), dist.StudentT(2.0), dist.Categorical(torch.ones(3))):
        with pytest.raises(pj.ModelError, match="no mean and variance.*BranchingFilter"):
            pj.JackknifeFilter(drawing(lambda self, x, law=law: law)).run(draws(20))


def test_the_gradient_includes_a_count_or_is_refused():
    model, y = (
        drawing(lambda self, x: dist.Poisson(self.rate), rate=unknown(3.0)),
        tensor([NAN, 6.0]),
    )
    rate, counts = tensor(3.0).requires_grad_(), torch.arange(60.0, dtype=torch.float64)
    exact = (
        dist.Poisson(rate).log_prob(counts) + dist.Normal(counts, 1.0).log_prob(y[1])
    ).logsumexp(0)
    found = pj.BranchingFilter(model, 100_000, seed=0).run(y, params={"rate": rate})
    close(
        torch.autograd.grad(found.log_likelihood, rate)[0],
        torch.autograd.grad(exact, rate)[0],
        0.02,
    )
    with pytest.raises(pj.ModelError, match="no pathwise derivative"):
        pj.ETKF(model).run(y).log_likelihood.backward()
    with pytest.raises(pj.ModelError, match="no pathwise derivative"):
        pj.PPEIM(model).run(y)


@every_filter
@pytest.mark.parametrize("kind", ["transition", "drift"])
def test_accumulators_restart_after_each_row(name, kind):
    """A total gains 2, with a variance of 1, in each unit of time."""
    step = {"transition": lambda self, t, x: x + 1, "transition_interval": 0.5, "process_cov": 0.5}
    step = step if kind == "transition" else {"drift": lambda self, t, x: 0 * x + 2}
    method = FILTERS[name](make(accumulators=("x",), **UNIT | step | {"initial_mean": 5.0}))
    y, times, atol = (
        tensor([NAN, 3.0, NAN, NAN]),
        tensor([0.0, 1.0, 3.0, 3.5]),
        tolerance(name, sampled=0.1),
    )
    whole, first = method.run(y, times), method.run(y[:2], times[:2])
    close(whole.mean[:, 0], [5, 2.5, 4, 1], atol)
    close(whole.smooth().std[:, 0] ** 2, [1, 0.5, 2, 0.5], 2 * atol)
    close(method.run(y[2:], times[2:], state=first.state).mean, whole.mean[2:])
    close(first.forecast(times[2:]).mean, whole.mean[2:])


def test_an_accumulator_that_is_no_state_is_refused():
    with pytest.raises(pj.ModelError, match="`accumulators`.*`z`"):
        pj.EKF(walk(accumulators=("z",))).run([1.0])


def test_measles_at_the_published_values():
    assert abs(measles_score(MEASLES) + 104.3) < 0.3


@pytest.mark.slow
def test_iterated_filtering_reaches_the_top_of_the_measles_likelihood():
    fit = pj.IteratedFilter(Measles(), starts=4, seed=0, on_failure="ignore").run(
        CONSETT, WEEKS, start_time=0
    )
    assert measles_score(fit.params) > -104.8 and fit.modes["beta"].shape == (4,)


def test_iterated_filtering_against_the_kalman_filter(tmp_path):
    model = drawing(
        lambda self, x: dist.Normal(self.gain * x, self.size), gain=unknown(0.4), size=unknown(1.0)
    )
    y = pj.simulate(model, range(60), params={"gain": 0.8, "size": 2.0}, seed=0)[1]
    fit, right = (
        pj.IteratedFilter(model, 1000, 20, seed=0).run(y),
        pj.MaximumLikelihood(pj.EKF(model)).run(y),
    )
    found, expected = fit.summary(), right.summary()
    assert (
        fit.status == "ok"
        and ((found["estimate"] - expected["estimate"]).abs() < 0.5 * expected["sd"]).all()
    )
    assert (found["sd"] / expected["sd"]).between(0.6, 1.6).all()
    pj.save(fit, tmp_path / "fit")
    close(pj.load(tmp_path / "fit", model).forecast([61.0]).mean, right.forecast([61.0]).mean, 0.5)


@pytest.mark.parametrize("name", dict.fromkeys(case[0] for case in CASES))
def test_a_native_density_against_scipy(name):
    _, values, right = [case for case in CASES if case[0] == name][-1]
    site, parameters = site_of("w", getattr(dist, name)(*tensor(values)))
    points = tensor(right.ppf([0.01, 0.5, 0.9]).tolist())
    step = Recurrence(lambda carry, row, p: (carry, {"density": site.log_prob(p[0], *p[1])}))
    found = scan(step, (), None, (points, tuple(v[None] for v in parameters)), engine="native")
    density = right.logpmf if hasattr(right, "logpmf") else right.logpdf
    close(found.outputs["density"][:, 0], density(points.numpy()), 1e-6)
