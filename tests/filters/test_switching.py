"""The filter for a regime, against statsmodels, sums over all paths, particles and posteriordb."""

import itertools
import json

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.nn import PyroSample
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import pyro_jackknife as pj
from benchmarks import posteriors
from benchmarks.regimes import Jumpy, Phases, Steady, growth, guessed

from ..common import NAN, close, every_engine, make, needs_data, tensor, walk

TWO = {
    "changes": tensor([[0.9, 0.1], [0.2, 0.8]]),
    "means": tensor([0, 3]),
    "scales": tensor([1, 1]),
}


@pytest.fixture(scope="module")
def hamilton():
    other = MarkovRegression(growth(), 2, switching_variance=True).fit(disp=False, gtol=1e-8)
    stay, arrive, *rest = other.params
    values = {
        "changes": tensor([[stay, 1 - stay], [arrive, 1 - arrive]]),
        "means": tensor(rest[:2]),
    }
    return other, values | {"scales": tensor(rest[2:]).sqrt()}


@every_engine
def test_hamiltons_series_at_the_values_of_statsmodels(hamilton, engine):
    other, values = hamilton
    fit = pj.SwitchingFilter(Steady(**values), engine=engine).run(growth())
    close(fit.log_likelihood, other.llf, 1e-9)
    close(fit.regime_probabilities, tensor(other.filtered_marginal_probabilities), 1e-9)
    close(fit.smooth().regime_probabilities, tensor(other.smoothed_marginal_probabilities), 1e-9)


@pytest.mark.parametrize("means", [[-1, 2], [1.5, 0.5]])
def test_hamiltons_series_from_rough_guesses_in_their_order(hamilton, means):
    other, values = hamilton
    fit = pj.MaximumLikelihood(pj.SwitchingFilter(guessed(Steady, means, [1, 1]))).run(growth())
    order = values["means"].argsort(descending=means[0] > means[1])
    assert fit.status == "ok"
    close(fit.log_likelihood, other.llf, 1e-5)
    close(fit.params["means"], values["means"][order], 1e-3)
    right = tensor(other.smoothed_marginal_probabilities)[:, order]
    assert (fit.smooth().regime_probabilities - right).abs().mean() < 0.1


def every_path(y):
    """The likelihood of `Jumpy`, and its smoothed means, by a Kalman filter along each path."""
    labels = tensor(list(itertools.product([0, 1], repeat=len(y))))
    rises = torch.where(labels[:, :-1] > 0, 0.9, tensor(0.05))
    prior = dist.Bernoulli(rises).log_prob(labels[:, 1:]).sum(1) - tensor(2.0).log()
    steps = torch.arange(len(y))
    carried = (0.8 ** (steps[:, None] - steps).double()).tril()
    mean = (labels * (steps > 0)) @ carried.T
    factor = carried * (0.2 + 0.6 * labels).where(steps > 0, 1.0)[:, None]
    cov = factor @ factor.mT
    read = cov + 0.25 * torch.eye(len(y))
    scores = prior + dist.MultivariateNormal(mean, read).log_prob(y)
    levels = mean + (cov @ torch.linalg.solve(read, y - mean)[..., None])[..., 0]
    return scores.logsumexp(0), torch.stack([scores.softmax(0) @ v for v in (levels, labels)], 1)


def test_hidden_states_against_the_sum_over_all_paths():
    y = pj.simulate(Jumpy(), range(8), batch=40, seed=3)[1]
    fit = pj.SwitchingFilter(Jumpy()).run(y)
    scores, means = map(torch.stack, zip(*map(every_path, y[..., 0]), strict=True))
    errors = (fit.log_likelihood - scores).abs()
    assert errors.mean() < 0.01 and errors.max() < 0.15  # merging is an approximation
    assert (fit.smooth().mean - means).abs().mean() < 0.02


def test_a_long_series_against_particles():
    x, y = pj.simulate(Jumpy(), range(1000), seed=1)
    assert set(x[:, 1].tolist()) == {0, 1}
    y[100:105] = NAN
    fit = pj.SwitchingFilter(Jumpy()).run(y)
    right = pj.BranchingFilter(Jumpy(), 30_000, seed=0).run(y)
    assert fit.status == "ok"
    close(fit.log_likelihood, right.log_likelihood, 1.0)
    for name in ("regime_probabilities", "mean", "std"):
        assert (getattr(fit, name) - getattr(right, name)).abs().mean() < 0.01


@pytest.mark.parametrize("model", [Jumpy, lambda: Phases(**TWO)])
def test_streams_checkpoints_paths_and_forecasts(model, tmp_path):
    y = pj.simulate(model(), range(20), batch=2, seed=0)[1]
    method = pj.SwitchingFilter(model())
    whole = method.run(y)
    pj.save(method.run(y[:, :12]), tmp_path / "fit")
    early = pj.load(tmp_path / "fit", model())
    close(method.run(y[:, 12:], state=early.state).mean, whole.mean[:, 12:], 1e-10)
    close(method.stream(state=early.state).update(y[:, 12]).mean, whole.mean[:, 12], 1e-10)
    smoothed = whole.smooth()
    paths = whole.sample_paths(5000, seed=0)
    close(paths.mean(0), smoothed.mean, 0.04)
    close(paths.std(0), smoothed.std, 0.04)
    ahead = whole.forecast(range(20, 24))
    right = pj.BranchingFilter(model(), 50_000, seed=0).run(y).forecast(range(20, 24))
    close(ahead.regime_probabilities, right.regime_probabilities, 0.03)
    close(ahead.predicted_quantiles([0.03, 0.97]), right.predicted_quantiles([0.03, 0.97]), 0.4)
    assert set(smoothed.state_quantiles([0.01, 0.99])[..., -1].unique().tolist()) == {0, 1}
    assert len(smoothed.plot().axes[-1].get_legend().get_texts()) == 2


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_label_that_cannot_occur_explains_nothing(dtype):
    model = Phases(**TWO | {"changes": tensor([[1, 0], [0.5, 0.5]])}, initial_regime=[1.0, 0.0])
    y = tensor([0, 60, 0])
    fit = pj.SwitchingFilter(model, dtype=dtype).run(y)
    close(fit.log_likelihood.double(), dist.Normal(0.0, 1.0).log_prob(y).sum(), 1e-3)
    close(fit.smooth().mean.double(), torch.zeros(3, 1), 1e-6)


def test_counts_and_chances_that_follow_an_input():
    model = make(
        ("on",),
        observed=("y",),
        inputs=("u",),
        regime="on",
        initial_regime=[1.0, 0.0],
        transition=lambda self, t, x, u: pyro.sample("on", dist.Bernoulli(logits=u + x)),
        observation_dist=lambda self, t, x, u: dist.Poisson(1 + 4 * x),
    )
    fit = pj.SwitchingFilter(model).run([2.0, 3.0], inputs=[0.7, 0.0])
    on = tensor(0.7).sigmoid()
    first, low, high = dist.Poisson(tensor([1, 1, 5])).log_prob(tensor([2, 3, 3])).exp()
    close(fit.log_likelihood, (first * ((1 - on) * low + on * high)).log(), 1e-12)


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_the_gradient_is_that_of_finite_differences(engine):
    y = pj.simulate(Jumpy(), range(10), seed=0)[1]
    method = pj.SwitchingFilter(Jumpy(), engine=engine)

    def score(stay, push):
        return method.run(y, params={"stay": stay, "push": push}).log_likelihood

    assert torch.autograd.gradcheck(score, [tensor(v).requires_grad_() for v in (0.8, 1.2)])


def test_models_and_methods_that_do_not_go_together_are_refused():
    for kind in (pj.EKF, pj.EnKF, pj.JackknifeFilter, pj.OpenLoop):
        with pytest.raises(pj.ModelError, match="Use SwitchingFilter"):
            kind(Jumpy()).run([0.0] * 20)
    with pytest.raises(pj.ModelError, match="regime = "):
        pj.SwitchingFilter(walk()).run([0.0])
    flipped = walk(
        regime="x", transition=lambda s, t, x: 1 - pyro.sample("x", dist.Bernoulli(0.5 + 0 * x))
    )
    with pytest.raises(pj.ModelError, match="the draw `x` itself"):
        pj.SwitchingFilter(flipped).run([0.0])


def alike(**members):
    priors = {"changes": PyroSample(dist.Dirichlet(torch.ones(2, 2).double()).to_event(1))}
    return Phases(scales=TWO["scales"], **priors, **members)


@pytest.mark.slow
def test_labels_that_merely_swap_are_sampled_in_one_order():
    y = pj.simulate(Phases(**TWO), range(150), batch=4, seed=0)[1]
    model = alike(means=PyroSample(dist.Normal(torch.zeros(2).double(), 5.0).to_event(1)))
    fit = pj.Bayes(pj.SwitchingFilter(model)).run(y)
    assert set(fit.status) == {"ok"}
    close(fit.quantiles([0.025, 0.975])["means"], TWO["means"].expand(2, 4, 2), 0.7)


@pytest.mark.slow
def test_nuts_and_maximum_likelihood_agree_on_a_hidden_level():
    y = pj.simulate(Jumpy(), range(200), seed=2)[1]
    model = Jumpy()
    model.push = PyroSample(dist.Normal(tensor(0.5), 3.0))
    method = pj.SwitchingFilter(model)
    best = pj.MaximumLikelihood(method).run(y)
    kernel = NUTS(method.pyro_model, init_strategy=pj.init_to_result(best))
    mcmc = MCMC(kernel, 200, 50, disable_progbar=True)
    mcmc.run(y)
    found = mcmc.get_samples()["push"]
    close(found.mean(), best.params["push"], 0.05)
    close(found.std(), best.get_samples(seed=0)["push"].std(), 0, 0.3)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_posteriordbs_two_regimes(seed):
    entry = json.loads(posteriors.FILE.read_text())["posteriors"]["hmm_example-hmm_example"]

    class Ordered(Phases):
        means = property(lambda self: torch.stack([self.low, self.high]))

    model = Ordered(
        changes=PyroSample(dist.Dirichlet(torch.ones(2, 2).double()).to_event(1)),
        low=PyroSample(dist.Normal(tensor(3.0), 1.0)),
        high=PyroSample(dist.Normal(tensor(10.0), 1.0)),
        scales=TWO["scales"],
    )
    known = posteriors.Known(model, {}, entry["reference"], ("changes", "low", "high"))
    fit = pj.Bayes(pj.SwitchingFilter(model), 4000, seed=seed).run(entry["data"]["y"])
    assert fit.status == "ok"
    assert max(known.errors(fit.get_samples(4000, seed=0))) < 0.1
