"""Guided particles, backward sampling, and particle MCMC."""

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.nn import PyroSample

import pyro_jackknife as pj
from benchmarks.published import OZONE, Ozone, ozone

from ..common import NAN, UNIT, close, draws, make, walk


def guided(noise, guide=True, **members):
    def proposal(self, t, x, y):
        pyro.sample(
            "x", dist.Normal((0.8 * x * noise + y) / (1 + noise), (noise / (1 + noise)) ** 0.5)
        )

    return make(
        transition=lambda self, t, x: pyro.sample("x", dist.Normal(0.8 * x, 1.0)),
        **{"proposal": proposal} if guide else {},
        **UNIT | {"process_cov": None, "observation_cov": noise} | members,
    )


def errors(model, y, runs, **options):
    method = pj.BranchingFilter(model, seed=0, on_failure="ignore", **options)
    found = method.run(y.expand(runs, -1, -1), start_time=-1, keep="none")
    return found.log_likelihood - pj.KalmanFilter(model).run(y, start_time=-1).log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"branching": "independent"}, {"threshold": 0.5}])
@pytest.mark.parametrize("proposal", [None, "model", "gaussian"])
def test_the_likelihood_is_unbiased(proposal, options):
    y = draws(6, 1)
    y[2] = NAN
    ratios = errors(guided(0.5), y, 20_000, particles=12, proposal=proposal, **options).exp()
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 20_000**0.5 < 0.04


@pytest.mark.parametrize("proposal", ["model", "gaussian"])
def test_a_proposal_cuts_the_variance_where_readings_are_precise(proposal):
    """The blind filter has five times the particles, which more than pays for the proposal."""
    model = guided(1e-4)
    y = pj.simulate(model, range(30), seed=0)[1]
    blind = errors(model, y, 100, particles=1000, proposal=None)
    assert errors(model, y, 100, particles=200, proposal=proposal).var() < blind.var() / 10


@pytest.mark.parametrize("drift", [False, True])
def test_the_ready_made_proposal_guides_the_start_and_leaves_predictions_blind(drift):
    step = {"drift" if drift else "transition": lambda self, t, x: -0.5 * x}
    model, y = make(**step, **UNIT | {"observation_cov": 1e-6}), draws(8)
    found = pj.BranchingFilter(model, 4000, proposal="gaussian", seed=0).run(y)
    right = pj.KalmanFilter(model).run(y)
    close(found.log_likelihood, right.log_likelihood, 0.01)
    close(found.predicted, right.predicted, 0.08)


def test_a_proposal_with_other_sites_is_refused():
    model = guided(1.0, False, proposal=lambda self, t, x, y: pyro.sample("z", dist.Normal(y, 1.0)))
    with pytest.raises(pj.ModelError, match="sites of `transition`"):
        pj.BranchingFilter(model).run(draws(3))


@pytest.mark.parametrize("heavy", [False, True])
def test_paths_do_not_share_their_early_parts(heavy):
    law = dist.StudentT(300.0) if heavy else dist.Normal(0.0, 1.0)
    model = walk(transition=lambda self, t, x: 0.8 * x + pyro.sample("w", law), process_cov=None)
    y = pj.simulate(model, range(300), seed=0)[1]
    paths = pj.BranchingFilter(model, 1000, seed=0).run(y).sample_paths(400, seed=0)
    right = pj.KalmanFilter(model).run(y).smooth()
    assert paths[:, 0].unique().numel() > 200
    assert (paths.mean(0) - right.mean).square().mean().sqrt() < 0.08
    close((paths.std(0) / right.std).mean(), 1, 0.03)


def pushed():
    step = {"transition": lambda self, t, x: 0 * x + self.push}
    return walk(**step, push=PyroSample(dist.Normal(0.0, 1.0)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:num_chains")
def test_particle_mh_draws_the_posterior_though_the_filter_has_a_seed():
    y = 1 + 2**0.5 * draws(9, 1)
    start = pj.init_to_result(pj.MaximumLikelihood(pj.EKF(pushed())).run(y))
    kernel = pj.ParticleMH(pj.BranchingFilter(pushed(), 15, seed=3).pyro_model, init_strategy=start)
    mcmc = MCMC(kernel, 1500, 200, num_chains=2, disable_progbar=True)
    mcmc.run(y)
    found = mcmc.get_samples()["push"]
    close(torch.stack([found.mean(), found.std()]), [y[1:].sum() / 10, 0.2**0.5], 0.07)
    assert arviz.from_pyro(mcmc, log_likelihood=False).posterior["push"].shape == (2, 1500)
    assert 0.1 < mcmc.diagnostics()["acceptance rate"]["chain 1"] < 0.8  # half are independent


def test_a_chain_that_will_stick_says_how_many_particles_would_do():
    mcmc = MCMC(
        pj.ParticleMH(pj.BranchingFilter(pushed(), 3).pyro_model), 1, 1, disable_progbar=True
    )
    with pytest.warns(pj.FilterWarning, match=r"About \d+ particles"):
        mcmc.run(2 * draws(60, 1))


def test_gradient_based_inference_on_particles_names_particle_mh():
    program, y = pj.BranchingFilter(pushed(), 20, seed=0).pyro_model, draws(9, 1)
    with pytest.raises(ValueError, match="ParticleMH"):
        MCMC(NUTS(program), 1, 1, disable_progbar=True).run(y)
    with pytest.raises(ValueError, match="ParticleMH"):
        pj.AutoJackknife(program).fit(y)


@pytest.mark.slow
def test_compare_takes_particle_mh_for_a_particle_filter():
    method = pj.BranchingFilter(pushed(), 50)
    found = pj.compare(
        pushed(), draws(9, 1), filter=method, num_samples=400, warmup_steps=50, svi_steps=20
    )
    medians = found.table["estimate"]["push"]
    assert abs(medians["particle_mh"] - medians["jackknife"]) < 0.12


@pytest.mark.slow
def test_ozone_against_the_published_posterior():
    y, u = ozone()
    start = pj.init_to_result(pj.JackknifeFilter(Ozone(), on_failure="ignore").run(y, inputs=u))
    kernel = pj.ParticleMH(pj.BranchingFilter(Ozone(), 500).pyro_model, init_strategy=start)
    mcmc = MCMC(kernel, 6000, 1000, disable_progbar=True)
    mcmc.run(y, None, u)
    for name, found in mcmc.get_samples().items():
        print(name, float(found.mean()), float((found.mean() - OZONE[name]) / found.std()))
        assert abs(found.mean() - OZONE[name]) < 0.25 * found.std(), name


@pytest.mark.parametrize("unit", [1e-5, 1e4])
def test_particle_mh_finds_the_scale_of_its_unknowns(unit):
    model = make(
        transition=lambda self, t, x: 0 * x,
        observed=("y",),
        observe=lambda self, t, x: x + self.b / unit,
        b=PyroSample(dist.Normal(0.0, unit)),
        **{"initial_mean": 0.0, "initial_cov": 0.01, "process_cov": 0.01, "observation_cov": 0.08},
    )
    y = 0.7 + 0.3 * draws(40, 1)
    kernel = pj.ParticleMH(pj.BranchingFilter(model, 100).pyro_model)
    mcmc = MCMC(kernel, 400, 300, disable_progbar=True)
    mcmc.run(y)
    found = mcmc.get_samples()["b"].double() / unit
    precision = 1 + 40 / 0.09
    close(found.mean(), y.sum() / 0.09 / precision, 0.015)
    close(found.std(), precision**-0.5, 0.01)
    # Pyro's parent process applies these to the draws of chains that ran elsewhere.
    assert kernel.transforms == {}
