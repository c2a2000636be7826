"""A draw from any law depends on its seed and its series alone, in any thread."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_jackknife as pj

from ..common import close, make, tensor, unknown

pytestmark = pytest.mark.filterwarnings("ignore::pyro_jackknife.EngineWarning")
LAWS = {
    "Geometric": lambda one: dist.Geometric(0.3 * one),
    "GammaPoisson": lambda one: dist.GammaPoisson(2 * one, 0.5 * one),
    "Weibull": lambda one: dist.Weibull(2 * one, 1.5 * one),
    "Gumbel": lambda one: dist.Gumbel(one, 2 * one),
    "HalfNormal": lambda one: dist.HalfNormal(2 * one),
    "BetaBinomial": lambda one: dist.BetaBinomial(2 * one, 3 * one, 30 * one),
    "ZeroInflatedPoisson": lambda one: dist.ZeroInflatedPoisson(4 * one, gate=0.3 * one),
    "Chi2": lambda one: dist.Chi2(3 * one),
}


def drawn(name, **members):
    def transition(self, t, x):
        return pyro.sample("x", LAWS[name](1 + 0 * x).to_event(1))

    members = members or {"observation_cov": 1.0}
    return make(
        observed=("y",), transition=transition, initial_mean=1.0, initial_cov=0.0, **members
    )


@pytest.mark.parametrize("name", LAWS)
def test_a_law_of_torchs_keeps_its_moments_and_ignores_the_batch(name):
    before = torch.get_rng_state()
    x = pj.simulate(drawn(name), range(11), batch=2000, seed=0)[0][:, 1:]
    law = LAWS[name](tensor(1.0))
    close(x.mean(), law.mean, 4 * float(law.stddev) / x.numel() ** 0.5)
    close(x.std(), law.stddev, 0, 0.04)
    close(pj.simulate(drawn(name), range(11), batch=3, seed=0)[0][:, 1:], x[:3], 1e-12)
    assert torch.equal(torch.get_rng_state(), before)


def test_particles_of_such_a_law_give_the_same_numbers_in_chunks():
    model = drawn("GammaPoisson")
    y = pj.simulate(model, range(10), batch=4, seed=1)[1]
    method = pj.BranchingFilter(model, 200, seed=0, on_failure="ignore")
    close(pj.run_in_chunks(method, y, chunk_size=2).log_likelihood, method.run(y).log_likelihood)


@pytest.mark.parametrize("name", ["GammaPoisson", "Weibull", "Gumbel"])
def test_threads_that_build_and_simulate_models_get_the_serial_numbers(name):
    def simulated(seed):
        model = drawn(name, observation_dist=lambda self, t, x: dist.Poisson(1 + x.abs()))
        return torch.cat(pj.simulate(model, range(40), batch=8, seed=seed, engine="torch"))

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(simulated, range(8), timeout=120))
    assert all(torch.equal(v, simulated(seed)) for seed, v in enumerate(found))


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_a_multinomial_whose_total_is_a_state(engine):
    shares = tensor([0.2, 0.3, 0.5])
    model = make(
        tuple("abc"),
        transition=lambda self, t, x: pyro.sample("x", dist.Multinomial(x.sum(), shares)),
        initial_mean=[5.0, 10.0, 15.0],
        initial_cov=0.0,
        observation_cov=1.0,
    )
    x = pj.simulate(model, range(3), batch=4000, seed=0, engine=engine)[0][:, 1:].flatten(0, 1)
    assert (x.sum(1) == 30).all()
    close(x.mean(0), 30 * shares, 0.12)
    close(x.T.cov(), 30 * (shares.diag() - shares.outer(shares)), 0.4)
    with pytest.raises(pj.ModelError, match="BranchingFilter"):
        pj.EKF(model).run(x[:3])
    with pytest.raises(NotImplementedError):
        dist.Multinomial(tensor(3.0), shares)


@pytest.mark.parametrize("own_law", [False, True])
def test_a_simulation_has_the_gradient_of_its_finite_differences(own_law):
    law = {"observation_dist": lambda self, t, x: dist.LogNormal(x, 0.1 * self.rate)}
    model = make(
        observed=("y",),
        drift=lambda self, t, x: -self.rate * x.sin(),
        rate=unknown(0.5),
        **{"initial_mean": 1.0, "initial_cov": 0.1, "process_cov": 0.1},
        **(law if own_law else {"observation_cov": 0.1}),
    )

    def simulated(rate):
        return pj.simulate(model, range(4), params={"rate": rate}, batch=2, seed=0, max_step=0.2)

    assert torch.autograd.gradcheck(simulated, tensor(0.7).requires_grad_())
    assert not pj.simulate(model, range(4), seed=0)[1].requires_grad
