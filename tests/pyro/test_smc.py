"""`SMC` on programs whose posterior and evidence are known, and approximations that check
themselves."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal
from pyro.nn import PyroSample
from pyro.optim import Adam

import pyro_jackknife as pj
from pyro_jackknife._pyro.program import Program


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


X = noise(30, 3)
Y = X @ tensor([1.0, -2.0, 0.5]) + noise(30, seed=1)
PRIOR = dist.Normal(torch.zeros(3, dtype=torch.float64), 2.0).to_event(1)


def regression(mean_of):
    def program():
        w = pyro.sample("w", PRIOR)
        with pyro.plate("data", 30):
            pyro.sample("y", dist.Normal(mean_of(w), 1.0), obs=Y)

    return program


def branching(w):
    return X @ w if w[0] > 0 else X[:, 0] * w[0] + X[:, 1:] @ w[1:]


@pytest.mark.parametrize(
    ("mean_of", "way"),
    [
        (lambda w: (X * w).sum(-1), "_in_plate"),
        (lambda w: X @ w, "_mapped"),
        # In a plate this runs, and is wrong.
        (lambda w: (X * w).sum(-1) + w.sum() - w.sum(-1), "_mapped"),
        (branching, "_in_turn"),
    ],
)
def test_a_regression_has_its_closed_form_however_it_is_written(mean_of, way):
    program = regression(mean_of)
    assert Program(program, (), {})._way.__name__ == way
    smc = pj.SMC(program).run()
    cov = torch.linalg.inv(X.T @ X + torch.eye(3) / 4)
    marginal = dist.MultivariateNormal(0 * Y, 4 * X @ X.T + torch.eye(30))
    draws = smc.get_samples()["w"]
    assert draws.shape == (1000, 3) and smc.converged
    assert ((draws.mean(0) - cov @ X.T @ Y).abs() < 0.15 * cov.diag().sqrt()).all()
    assert torch.allclose(draws.std(0), cov.diag().sqrt(), rtol=0.1)
    assert abs(smc.log_evidence - marginal.log_prob(Y)) < 4 * smc.log_evidence_error < 0.2


def test_it_reports_as_mcmc_does_and_leaves_the_generator_alone():
    program = regression(lambda w: (X * w).sum(-1))
    with pytest.raises(RuntimeError, match="Call run"):
        pj.SMC(program).summary()
    state = torch.get_rng_state()
    smc = pj.SMC(program, num_samples=300).run()
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(smc.get_samples()["w"], pj.SMC(program, None, 300).run().get_samples()["w"])
    assert smc.get_samples(7, group_by_chain=True)["w"].shape == (1, 7, 3)
    table = smc.summary()
    assert list(table.index) == ["w[0]", "w[1]", "w[2]"] and (table["ess"] > 50).all()
    assert smc.to_arviz().posterior["w"].shape == (1, 300, 3)


def two_modes():
    x = pyro.sample("x", dist.Normal(tensor([0.0, 0.0]), 6.0).to_event(1))
    bumps = [dist.Normal(tensor(c), s).log_prob(x).sum(-1) for c, s in ((-5.0, 0.2), (5.0, 0.5))]
    pyro.factor("bumps", torch.logaddexp(bumps[0] + math.log(0.25), bumps[1] + math.log(0.75)))


def test_it_corrects_a_guide_that_sits_on_one_of_two_modes():
    pyro.set_rng_seed(0)
    guide = AutoNormal(two_modes)
    svi = SVI(two_modes, guide, Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(300):
        svi.step()
    masses = [
        share * dist.Normal(tensor(0.0), math.hypot(6, s)).log_prob(tensor(5.0)).mul(2).exp()
        for share, s in ((0.25, 0.2), (0.75, 0.5))
    ]
    for given in (guide, AutoDelta(two_modes), None):
        smc = pj.SMC(two_modes, given, 4000).run()
        right = (smc.get_samples()["x"][:, 0] > 0).double().mean()
        assert abs(right - masses[1] / sum(masses)) < 0.03
        assert abs(smc.log_evidence - sum(masses).log()) < 0.06


def test_a_guide_leads_it_to_a_mode_that_no_search_finds():
    def needle():
        x = pyro.sample("x", dist.Normal(torch.zeros(4, dtype=torch.float64), 1.0).to_event(1))
        spike = dist.Normal(tensor(1.0), 0.001).log_prob(x).sum(-1) + 12
        pyro.factor("spike", torch.logaddexp(spike, 0 * spike))

    def guide():
        pyro.sample("x", dist.Normal(torch.ones(4, dtype=torch.float64), 0.003).to_event(1))

    draws = pj.SMC(needle, guide).run().get_samples()["x"]
    assert ((draws - 1).abs().amax(1) < 0.01).double().mean() > 0.98


def test_a_funnel_and_heavy_tails():
    def funnel():
        log_scale = pyro.sample("log_scale", dist.Normal(tensor(0.0), 1.5))
        with pyro.plate("groups", 5):
            pyro.sample("x", dist.Normal(0.0, log_scale.exp()))

    smc = pj.SMC(funnel, num_samples=4000).run()
    found = smc.get_samples()["log_scale"].quantile(tensor([0.025, 0.5, 0.975]))
    assert torch.allclose(found, tensor([-2.94, 0.0, 2.94]), atol=0.4)
    assert abs(smc.log_evidence) < 0.1

    def heavy():
        pyro.sample("x", dist.Cauchy(tensor([0.0, 0.0]), 1.0).to_event(1))

    found = pj.SMC(heavy, num_samples=4000).run().get_samples()["x"].abs()
    assert abs((found > 1).double().mean() - 0.5) < 0.03
    assert abs((found > 12.7).double().mean() - 0.05) < 0.012


@pytest.mark.parametrize("factor", [1.0, 0.02])
def test_a_hierarchy_whether_its_data_say_little_or_much(factor):
    """Rubin's eight schools, and the same with readings that are fifty times as exact."""
    effects = tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = factor * tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    prior = dist.HalfCauchy(tensor(5.0))

    def schools():
        mean = pyro.sample("mean", dist.Normal(tensor(0.0), 5.0))
        spread = pyro.sample("spread", prior)
        with pyro.plate("schools", 8):
            own = pyro.sample("own", dist.Normal(mean, spread))
            pyro.sample("effect", dist.Normal(own, errors), obs=effects)

    logs = torch.linspace(-9, 6, 1501, dtype=torch.float64)
    cov = 25 + torch.diag_embed(errors**2 + (2 * logs[:, None]).exp())
    scores = dist.MultivariateNormal(0 * effects, cov).log_prob(effects)
    scores = scores + prior.log_prob(logs.exp()) + logs
    levels = tensor([0.025, 0.5, 0.975])
    right = logs[torch.searchsorted(scores.softmax(0).cumsum(0), levels)]
    smc = pj.SMC(schools, num_samples=2000).run()
    found = smc.get_samples()["spread"].log().quantile(levels)
    assert (found - right).abs().max() < 0.1 * (right[2] - right[0])
    assert abs(smc.log_evidence - scores.logsumexp(0) - math.log(0.01)) < 0.1


def test_a_simplex_and_an_improper_prior():
    counts = tensor([12.0, 3.0, 5.0])

    def program():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("counts", dist.Multinomial(20, shares), obs=counts.float())
        level = pyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("reading", dist.Normal(level, 2.0), obs=torch.tensor(30.0))

    smc = pj.SMC(program, num_samples=2000).run()
    draws = smc.get_samples()
    assert torch.allclose(draws["shares"].double().mean(0), (counts + 1) / 23, atol=0.012)
    assert abs(draws["level"].mean() - 30) < 0.2 and len(smc.summary()) == 4
    assert abs(smc.log_evidence + math.log(math.comb(22, 2))) < 0.1


def test_readings_outside_a_moving_support_are_impossible():
    def program():
        least = pyro.sample("least", dist.Uniform(tensor(0.0), 5.0))
        with pyro.plate("data", 2):
            pyro.sample("y", dist.Pareto(least, 1.0), obs=tensor([2.0, 3.0]))

    draws = pj.SMC(program, num_samples=2000).run().get_samples()["least"]
    assert draws.max() <= 2 and abs(draws.mean() - 1.5) < 0.05


def test_refusals_name_their_cause():
    def discrete():
        pyro.sample("coin", dist.Bernoulli(0.5))

    def subsampled():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 30, subsample_size=5) as some:
            pyro.sample("y", dist.Normal(level, 1.0), obs=Y[some])

    def large():
        pyro.sample("w", dist.Normal(torch.zeros(51), 1.0).to_event(1))

    def changing():
        if pyro.sample("a", dist.Normal(0.0, 1.0)) > 0:
            pyro.sample("b", dist.Normal(0.0, 1.0))

    for program, message in (
        (discrete, "'coin' is discrete"),
        (subsampled, "'data' subsamples"),
        (large, "51 unknown.*at most 50. Use NUTS"),
        (changing, "'b' is in some runs"),
        (lambda: None, "no latent site"),
    ):
        with pytest.raises(pj.ModelError, match=message):
            pj.SMC(program).run()

    def impossible():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Exponential(rate), obs=torch.tensor(-1.0))

    with pytest.raises(pj.FilterError, match="impossible at every value"):
        pj.SMC(impossible).run()


class Level(pj.StateSpaceModel):
    """A constant that is read with noise of variance one."""

    states, observed = ("x",), ("y",)
    initial_mean, initial_cov, process_cov, observation_cov = 0.0, 0.0, 0.0, 1.0

    def __init__(self, **priors):
        super().__init__()
        for name, prior in priors.items():
            setattr(self, name, PyroSample(prior))

    def transition(self, t, x):
        return x

    def observe(self, t, x):
        return x + self.level


NEAR_TWO = tensor([2.3, 1.6, 2.1, 2.4])[:, None]


def bounded(outer):
    return Level(top=outer, level=lambda self: dist.Uniform(0 * self.top, self.top))


@pytest.mark.parametrize("top", [dist.Uniform(tensor(0.0), 4.0), dist.Gamma(tensor(3.0), 1.0)])
def test_a_support_that_moves_is_followed_or_refused(top):
    pyro.set_rng_seed(0)
    tops = top.sample((400_000,))
    levels = tops * torch.rand_like(tops)
    weights = dist.Normal(levels, 1.0).log_prob(NEAR_TWO).sum(0).softmax(0)
    mean = weights @ levels
    sd = (weights @ (levels - mean) ** 2).sqrt()
    method = pj.OpenLoop(bounded(top))
    chain = MCMC(pj.ParticleMH(method.pyro_model), 4000, 500, disable_progbar=True)
    chain.run(NEAR_TWO)
    for draws in (
        chain.get_samples(),
        pj.SMC(method.pyro_model).run(NEAR_TWO).get_samples(),
        pj.Bayes(method).run(NEAR_TWO).get_samples(1000, seed=0),
    ):
        assert (draws["level"] < draws["top"]).all()
        assert abs(draws["level"].mean() - mean) < 0.08 and abs(draws["level"].std() - sd) < 0.06
    with pytest.raises(pj.ModelError, match="support of .level. depends.*SMC"):
        pj.AutoJackknife(method.pyro_model).fit(NEAR_TWO)


class Wave(Level):
    def observe(self, t, x):
        return x + torch.cos(self.frequency * t / 4)


def wave(frequency, seed):
    times = torch.arange(40, dtype=torch.float64)
    y = torch.cos(frequency * times / 4) + 0.1 * noise(40, seed=seed)
    model = Wave(
        frequency=dist.LogNormal(tensor(0.0), 1.0),
        observation_cov=dist.LogNormal(tensor(-2.0), 2.0),
    )
    return model, y[:, None], times


@pytest.mark.parametrize(("frequency", "seed"), [(4.0, 0), (2.7, 5), (5.5, 6)])
def test_the_guide_finds_a_narrow_mode_far_from_its_start(frequency, seed):
    model, y, times = wave(frequency, seed)
    guide = pj.AutoJackknife(pj.OpenLoop(model).pyro_model).fit(y, times)
    assert abs(guide.median()["frequency"] - frequency) < 0.02


@pytest.mark.parametrize("prior", [dist.HalfNormal(tensor(1.0)), dist.Exponential(tensor(0.5))])
def test_a_guide_that_misses_says_so_and_smc_corrects_it(prior):
    y = tensor([0.3, -0.4, 0.1, -0.1])[:, None]
    program = pj.OpenLoop(Level(level=prior)).pyro_model
    with pytest.warns(pj.FilterWarning, match="interval for 'level' holds at most.*SMC"):
        guide = pj.AutoJackknife(program).fit(y)
    grid = torch.linspace(0, 5, 5001, dtype=torch.float64)
    mass = (prior.log_prob(grid) + dist.Normal(grid, 1.0).log_prob(y).sum(0)).softmax(0).cumsum(0)
    low, high = grid[torch.searchsorted(mass, tensor([0.025, 0.975]))]
    row = pj.SMC(program, guide, 4000).run(y).summary().loc["level"]
    assert abs(row["lower"] - low) < 0.006 and abs(row["upper"] - high) < 0.08


@pytest.mark.slow
def test_compare_marks_what_fails_its_own_check():
    y = tensor([0.3, -0.4, 0.1, -0.1])[:, None]
    model = Level(level=dist.HalfNormal(tensor(1.0)))
    with pytest.warns(pj.FilterWarning, match="jackknife: its 95% interval.*SMC"):
        table = pj.compare(model, y, num_samples=400, warmup_steps=100, svi_steps=100).table
    table = table.loc["level"]
    assert list(table.index) == ["bayes", "jackknife", "svi", "nuts"]
    assert table["ok"]["bayes"] and not table["ok"]["jackknife"]
    assert table["ess_per_second"][["bayes", "nuts"]].gt(0).all()
    assert abs(table["upper"]["bayes"] - 1.0) < 0.2


@pytest.mark.slow
def test_compare_agrees_on_the_narrow_mode_and_marks_chains_that_have_not_mixed():
    model, y, times = wave(4.0, 0)
    with pytest.warns(pj.FilterWarning, match="nuts: its chains have not mixed.*SMC"):
        table = pj.compare(model, y, times, num_samples=60, warmup_steps=20, svi_steps=200).table
    frequency = table.loc["frequency"]
    assert (frequency["estimate"] - 4).abs().max() < 0.02
    assert list(frequency.index[~frequency["ok"]]) == ["nuts"] and table["r_hat"].max() > 1.05


@pytest.mark.parametrize("particles", [None, 100])
def test_a_program_with_a_filter_has_the_evidence_of_the_grid(particles):
    prior = dist.LogNormal(tensor(0.0), 1.0)
    model = pj.models.LocalLevel(
        process_cov=prior, observation_cov=1.0, initial_mean=0.0, initial_cov=1.0
    )
    y = noise(15, 1).cumsum(0) + noise(15, 1, seed=1)
    grid = torch.linspace(-5, 5, 401, dtype=torch.float64)
    scores = pj.KalmanFilter(model).run(y, params={"process_cov": grid.exp()}).log_likelihood
    scores = scores + dist.Normal(0, 1).log_prob(grid)
    method = pj.BranchingFilter(model, particles) if particles else pj.KalmanFilter(model)
    smc = pj.SMC(method.pyro_model).run(y)
    assert abs(smc.log_evidence - scores.logsumexp(0) - math.log(0.025)) < 0.12
    assert abs(smc.get_samples()["process_cov"].log().mean() - scores.softmax(0) @ grid) < 0.1
