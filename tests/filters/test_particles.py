"""The branching filter, PPEIM and AMM."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_jackknife as pj
from benchmarks import particle_paper as paper
from pyro_jackknife._estimators.moments import inverse_powers, solve_moments

from ..common import NAN, UNIT, close, draws, make, slope, tensor, unknown, walk

quiet = pytest.mark.filterwarnings("ignore:The particles:pyro_jackknife.FilterWarning")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"branching": "independent"}, {"threshold": 0.5}])
def test_the_likelihood_is_unbiased_on_a_two_state_chain(options):
    """The chain is the sign of a Gaussian draw, whose mean sets the transition probabilities."""
    low, high = (torch.special.ndtri(tensor(p)).item() for p in (0.1, 0.8))
    model = make(
        observed=("y",),
        transition=lambda self, t, x: torch.where(x > 0, high, low),
        observe=lambda self, t, x: (x > 0).double(),
        **UNIT | {"observation_cov": 0.25},
    )
    y = tensor([0.1, 1.2, 0.9, -0.3, 0.4, 1.5, 0, 1.1]).expand(200_000, 8)[..., None]
    scores = (
        pj.BranchingFilter(model, 8, seed=0, **options)
        .run(y, start_time=-1, keep="none", on_failure="ignore")
        .log_likelihood
    )
    assert abs(scores.exp().mean() * (2 * math.pi * 0.25) ** 4 / 2.6601199e-4 - 1) < 0.015


@quiet
def test_an_independent_population_stays_near_its_target():
    y = paper.polynomial_data(10, 1500)[1]
    model = pj.models.ReflectedPolynomial(paper.A, observation_cov=0.01)
    counts = (
        pj.BranchingFilter(model, 500, branching="independent", seed=0)
        .run(y, keep="weights")
        .weights
        > 0
    ).sum(-1)
    assert counts.min() >= 425 and counts.max() <= 575 and counts.double().std() > 3


@pytest.mark.slow
@quiet
def test_filtering_the_polynomial_diffusion():
    x, y = paper.polynomial_data(10, 3000)
    known = pj.BranchingFilter(
        pj.models.ReflectedPolynomial(paper.A, observation_cov=0.01), 200, seed=0
    ).run(y)
    combined = pj.AMM(pj.models.ReflectedPolynomial(observation_cov=0.01), seed=0).run(
        y, on_failure="ignore"
    )
    for result in (known, combined):
        assert (result.mean - x).square().mean((1, 2)).sqrt().median() < 0.06
    close(combined.param_history["a"][:, -1], combined.params["a"], 1e-5)


def test_both_modes_survive():
    model = walk(
        observed=("square",),
        observe=lambda self, t, x: x**2,
        initial_cov=4.0,
        process_cov=0.001,
        observation_cov=0.25,
    )
    result = pj.BranchingFilter(model, 5000, seed=0).run(4 + 0.5 * draws(10, 30, 1))
    close(result.state_quantiles([0.2, 0.8])[:, :, -1, 0].T, [-2, 2], 0.2)
    close(result.smooth().state_quantiles([0.2, 0.8])[:, :, 0, 0].T, [-2, 2], 0.25)


def test_the_gradient_is_right_on_average():
    y = pj.simulate(walk(), torch.arange(10), seed=0)[1]
    for name in ("process_cov", "observation_cov"):
        found = [
            slope(
                lambda v, m=m, name=name: m.run(
                    y.expand(200, -1, -1), params={name: v}
                ).log_likelihood.mean(),
                2.0,
            )[0]
            for m in (pj.EKF(walk()), pj.BranchingFilter(walk(), 1000, seed=0))
        ]
        close(*found, 0.02)


def test_particles_that_turn_nan_are_counted_and_ignored():
    result = pj.BranchingFilter(
        walk(transition=lambda self, t, x: x.sqrt(), process_cov=0.0), 20_000, seed=0
    ).run([NAN, NAN])
    close(result.details["lost_particles"], 10_000, 300)
    close(result.mean[1], 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi), 0.02)


def test_a_joint_density_needs_whole_rows():
    model = walk(
        ("a", "b"),
        observed=("p", "q"),
        observation_dist=lambda self, t, x: dist.Dirichlet(x.exp()),
        observation_cov=None,
    )
    with pytest.raises(ValueError, match="wholly missing"):
        pj.BranchingFilter(model).run([[0.3, NAN]])


def test_sensitivities_equal_finite_differences_at_fixed_noise():
    def cloud(shift):
        model = pj.models.ReflectedFourier(
            unknown((paper.BETA + shift[:3]).tolist(), False),
            unknown(0.2 + shift[3].item(), False),
            observation_cov=0.16,
        )
        return (
            pj.PPEIM(model, 50, memory=1, gain=0, seed=0)
            .run(0.4 * draws(12, 11), on_failure="ignore")
            .state._carry.belief.particles.members
        )

    steps = 1e-7 * torch.eye(4, dtype=torch.float64)
    found = cloud(torch.zeros(4, dtype=torch.float64)).sensitivity
    differences = torch.stack(
        [(cloud(step).state - cloud(-step).state) / 2e-7 for step in steps], 2
    )
    close(found, differences[:, :, [3, 0, 1, 2]], 1e-5)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("options", [paper.CORRECTED, pytest.param({}, marks=pytest.mark.slow)])
def test_ppeim_on_the_fourier_diffusion(options):
    x, fit = paper.fourier(10, 10_000, **options)
    errors = (fit.param_history["beta"] - paper.BETA).abs().amax(2)
    for steps, median, worst in ((1000, 0.15, 1), (3000, 0.09, 0.2), (10_000, 0.05, 0.12)):
        assert errors[:, steps - 1].median() < median and errors[:, steps - 1].max() < worst, (
            steps,
            errors[:, steps - 1],
        )
    assert (fit.mean - x).square().mean((1, 2)).sqrt().median() < 0.045


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"gauss_newton": False, "exponent": 0.7},
        {"averaging": True, "exponent": 0.7},
        {"boundary": "reset"},
    ],
)
def test_ppeim_variants(options):
    fit = paper.fourier(10, 3000, **paper.CORRECTED | options)[1]
    assert (fit.params["beta"] - paper.BETA).abs().amax(1).median() < 0.12


@pytest.mark.slow
@quiet
def test_full_memory_suits_a_contracting_model_and_explodes_on_another():
    assert paper.chain(10, 3000, memory=1).median() < 0.05
    with pytest.warns(pj.FilterWarning, match="exploded.*Lower `memory`"):
        paper.fourier(1, 1000, memory=1, box=(-1, 1))
    with pytest.raises(pj.ModelError, match="`observation_cov` cannot move"):
        pj.PPEIM(walk(observation_cov=unknown(1.0))).run([1.0])


@pytest.mark.parametrize(
    ("h", "method", "error"),
    [
        (np.sqrt, "auto", 1e-8),
        (np.sqrt, "chebyshev", 1e-5),
        (np.log1p, "auto", 1e-5),
        (np.sqrt, "bernstein", 0.5),
    ],
)
def test_the_moment_system_on_exact_moments(h, method, error):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = ((nodes + 1) / 2) ** 2
    weights = weights * np.sqrt(x) * np.exp(-(0.3 * x - 0.5 * x**2 - 0.3 * x**3) / 0.16)
    inverse = inverse_powers(h, 6, method, 12)
    moments = torch.from_numpy(
        inverse @ (h(x) ** np.arange(inverse.shape[1])[:, None] @ weights) / weights.sum()
    )
    close(
        solve_moments(moments, tensor([0.0] * 3), torch.diag(tensor([1.0, 2.0, 3.0])) / -0.32),
        paper.A,
        error,
    )


def test_amm_on_independent_draws_and_its_standard_errors():
    x, weights = paper.invariant_law()
    y = x[torch.multinomial(weights, 5_000_000, True)].view(10, -1, 1).sqrt() + 0.02 * draws(
        10, 500_000, 1, seed=1
    )
    method = pj.AMM(pj.models.ReflectedPolynomial(observation_cov=0.0004))
    fit = method.run(y)
    assert (fit.params["a"] - paper.A).abs().amax(1).median() < 0.06
    close(tensor(fit.summary()["sd"].to_numpy()).view(10, 3).mean(0), [0.014, 0.028, 0.017], 0, 0.3)
    close(
        method.run(y[:, 123_456:], state=method.run(y[:, :123_456]).state).quantiles([0.1])["a"],
        fit.quantiles([0.1])["a"],
        1e-7,
    )


def test_amm_on_the_papers_diffusion():
    y = paper.polynomial_data(10, 500_000, initial_cov=0.0)[1]
    method = pj.AMM(pj.models.ReflectedPolynomial(observation_cov=0.01))
    fit = method.run(y, on_failure="ignore")
    assert (fit.params["a"] - paper.A).abs().amax(1).median() < 0.7 and paper.drift_error(
        fit.params["a"]
    ).median() < 0.06
    assert fit.status.count("ok") >= 8
    with pytest.warns(pj.FilterWarning, match="cannot support the answer"):
        assert "ok" not in method.run(y[:, :8000], keep="none").status


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (pj.models.ReflectedFourier(sensor="sqrt", observation_cov=0.01), "not a polynomial"),
        (pj.models.ReflectedPolynomial(sigma=None, observation_cov=0.01), "no constraints"),
        (walk(transition=lambda self, t, x: self.a * x, a=unknown(0.5, False)), "reflects"),
    ],
)
def test_amm_refuses_other_models(model, reason):
    with pytest.raises(pj.ModelError, match=reason):
        pj.AMM(model).run(draws(100))
