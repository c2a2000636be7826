"""Small inputs on which filtering libraries often go wrong, each with its closed-form answer."""

import math

import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.nn import PyroSample

import pyro_jackknife as pj
from pyro_jackknife._ops.resampling import systematic

from .common import (
    FILTERS,
    GAUSSIAN,
    NAN,
    SAMPLED,
    UNIT,
    both_engines,
    close,
    draws,
    every_filter,
    make,
    slope,
    tensor,
    tolerance,
    unknown,
    walk,
)

gaussian_filters = pytest.mark.parametrize("name", GAUSSIAN)
STILL = UNIT | {"initial_cov": 0.0, "process_cov": 0.0}


def test_sigma_points_never_give_a_negative_variance():
    model = walk(
        tuple("abcd"),
        transition=lambda self, t, x: torch.cat([(x @ x)[None], x[1:]]),
        process_cov=0.01,
    )
    y = torch.full((2, 4), NAN)
    close(pj.UKF(model).run(y).mean[1, 0], 4.0)
    assert pj.UKF(model).run(y).cov[1, 0, 0] > 0
    with pytest.raises(ValueError, match="kappa=-1.* variance negative"):
        pj.UKF(model, alpha=1, beta=0, kappa=-1).run(y)


@both_engines
def test_float32_with_a_vast_prior(engine):
    model = pj.LinearModel(
        [[1.0, 1.0], [0.0, 1.0]],
        [[1.0, 0.0]],
        discrete=True,
        initial_mean=0.0,
        initial_cov=1e8,
        process_cov=1e-6,
        observation_cov=1e-4,
    )
    result = pj.KalmanFilter(model, dtype=torch.float32, engine=engine).run(0.01 * draws(1000))
    assert result.cov.dtype is torch.float32 and torch.equal(result.cov, result.cov.mT)
    assert torch.linalg.eigvalsh(result.cov.double()).min() > 0
    close(result.cov[0, 0, 0], 1e-4, 1e-6)
    assert result.sample_paths(2).isfinite().all()


@both_engines
def test_a_float32_factor_stays_a_factor(engine):
    model = walk(
        ("a", "b"),
        diffusion=lambda self, t, x: torch.tensor([[1.0, 0.0], [1.0, self.small]]),
        small=1e-4,
        process_cov=None,
        initial_cov=0.0,
        observation_cov=0.0,
    )
    small = torch.tensor(1e-4, requires_grad=True)
    score = (
        pj.EKF(model, dtype=torch.float32, engine=engine)
        .run([[0.0, 0.0]], [1], start_time=0, params={"small": small})
        .log_likelihood
    )
    close(score, -math.log(2 * math.pi * 1e-4), 1e-4)
    close(torch.autograd.grad(score, small)[0], -1e4, 1)


@every_filter
def test_a_missing_component(name):
    result, atol = FILTERS[name](walk(("a", "b"))).run([[2.0, NAN]]), tolerance(name, 1e-4)
    close(result.mean[0], [1, 0], atol)
    close(result.std[0] ** 2, [0.5, 1], atol)
    close(result.log_likelihood, -2.2655, atol)


@every_filter
def test_missing_steps_add_nothing(name):
    result = FILTERS[name](walk()).run(tensor([[NAN, NAN, 1.0], [NAN] * 3])[..., None])
    close(result.step_log_likelihood[:, :2], 0.0, 0)
    close(result.log_likelihood[1], 0.0, 0)
    assert not result.failed.any()


@every_filter
def test_rows_of_different_lengths(name):
    noise = tensor([[1.0, 0.3, 0.2], [0.3, 2.0, 0.1], [0.2, 0.1, 1.5]])
    model = walk(
        observed=tuple("abc"),
        observe=lambda self, t, x: x.expand(3),
        observation_cov=noise,
        process_cov=0.0,
    )
    y = tensor([[0.0, NAN, NAN], [1.0, 0.0, 2.0], [0.5, 0.0, NAN]])
    weights = torch.cat([noise[:k, :k].inverse().sum(0) for k in (1, 3, 2)])
    close(
        FILTERS[name](model).run(y).mean[-1],
        weights @ y[~y.isnan()] / (1 + weights.sum()),
        tolerance(name),
    )


@every_filter
def test_irregular_times(name):
    result = FILTERS[name](pj.models.LocalLevel(**UNIT)).run([0.0] * 3, [0, 0.1, 10.1])
    close(result.cov[:, 0, 0], [0.5, 0.375, 0.9121], tolerance(name, 1e-4))


def test_steps_land_on_each_time():
    method = pj.EKF(
        make(drift=lambda self, t, x: torch.cos(t / 50) * x / 100, **UNIT | {"initial_mean": 1.0}),
        max_step=7,
    )
    times = tensor([46.0, 60.0, 74.0, 411.0])
    close(
        method.run(times * NAN, times).mean[:, 0],
        ((torch.sin(times / 50) - math.sin(46 / 50)) / 2).exp(),
        1e-6,
    )
    more = method.run([1.0, 2.0, NAN, 3.0, NAN, 4.0], [46, 60, 61, 74, 200, 411])
    close(more.mean[[0, 1, 3, 5]], method.run([1.0, 2.0, 3.0, 4.0], times).mean, 1e-6)


@every_filter
def test_inputs_in_the_filter_smoother_and_forecast(name):
    result = FILTERS[name](walk(inputs=("u",), transition=lambda self, t, x, u: x + u)).run(
        [0.0, 10.0, 20.0], inputs=[10.0] * 3
    )
    for found in (result, result.smooth()):
        close(found.mean[:, 0], [0, 10, 20], tolerance(name))
    close(result.forecast([3, 4], [5.0, 0.0]).mean[:, 0], [30, 35], tolerance(name))


def test_when_an_input_acts():
    model = make(
        inputs=("u",),
        observed=("y",),
        transition=lambda self, t, x, u: x + u,
        observe=lambda self, t, x, u: x + 10 * u,
        **STILL | {"observation_cov": 0.0},
    )
    x, y = pj.simulate(model, [0, 1, 2], inputs=[1.0, 0.0, 0.0])
    assert x[:, 0].tolist() == [0, 1, 1] and y[:, 0].tolist() == [10, 1, 1]
    with pytest.raises(ValueError, match="2 rows for 3 times"):
        pj.simulate(model, [0, 1, 2], inputs=[1.0, 0.0])


@pytest.mark.parametrize("solver", [None, "rk4"])
@pytest.mark.parametrize("name", ["EKF", "UKF", "ETKF", "BranchingFilter"])
def test_a_short_pulse_on_its_own_grid(name, solver):
    model = make(inputs=("u",), drift=lambda self, t, x, u: -self.k * x + u, k=1.0, **STILL)

    def end(k):
        return (
            FILTERS[name](model, solver=solver)
            .run(
                [NAN],
                [10],
                start_time=0,
                inputs=pj.Inputs([0, 5, 5.01], [0.0, 100.0, 0.0]),
                params={"k": k},
            )
            .mean[0, 0]
        )

    close(end(1.0), 100 * (math.exp(-4.99) - math.exp(-5)), 1e-7)
    close(*slope(end, 1.0), 1e-6)


@pytest.mark.parametrize("solver", [None, "rk4", "dopri5"])
def test_interpolated_inputs(solver):
    model = make(inputs=("u",), drift=lambda self, t, x, u: u + 0 * x, **STILL)
    times = tensor([[0.0, 1.0, 3.0, 5.0], [0.0, 2.5, NAN, NAN]])
    result = pj.EKF(model, solver=solver).run(
        times[..., None] * NAN, times, inputs=pj.Inputs([0, 2, 4], [0.0, 2.0, 0.0], "linear")
    )
    close(result.mean[..., 0], [[0, 0.5, 3.5, 4], [0, 2.875, 2.875, 2.875]], 1e-9)


@every_filter
def test_the_start_time(name):
    for start, expected in ((None, [1, 1 / 2]), (-1, [4 / 3, 2 / 3])):
        result = FILTERS[name](walk()).run([2.0], start_time=start)
        close(torch.cat([result.mean[0], result.cov[0, 0]]), expected, tolerance(name))


@every_filter
def test_noise_that_changes_with_time(name):
    model = walk(
        observed=("y",),
        observation_dist=lambda self, t, x: dist.Normal(x, torch.where(t > 0, 1e3, 1.0)),
        observation_cov=None,
        process_cov=0.0,
    )
    close(FILTERS[name](model).run([0.0, 10.0]).mean[-1], 5e-6, tolerance(name, 1e-10))


def test_shapes_are_never_guessed():
    y = draws(5)
    close(pj.EKF(walk()).run(y).mean, pj.EKF(walk()).run(y[:, None]).mean, 0)
    assert pj.EKF(walk(("a", "b"))).run([[1.0, 2.0]]).mean.shape == (1, 2)
    with pytest.raises(ValueError, match="shape"):
        pj.EKF(walk(("a", "b"))).run([1.0, 2.0])


@pytest.mark.parametrize("cov", [0.1, (0.1, 0.1), 0.1 * torch.eye(2, dtype=torch.float64)])
def test_three_ways_to_write_a_covariance(cov):
    close(
        pj.UKF(walk(("a", "b"), process_cov=cov)).run(torch.full((2, 2), NAN)).cov[1],
        [[1.1, 0], [0, 1.1]],
    )


@pytest.mark.parametrize("model", [pj.models.LocalLevel(**UNIT), walk()])
@every_filter
def test_series_with_their_own_times(name, model):
    y, times = (
        tensor([[1.0, 2.0, 0.5], [0.3, -1.0, NAN]])[..., None],
        tensor([[0, 1, 2], [0, 0.3, NAN]]),
    )
    method = FILTERS[name](model)
    both, second = method.run(y, times), method.run(y[1, :2], times[1, :2])
    close(
        both.log_likelihood,
        torch.stack([method.run(y[0], times[0]).log_likelihood, second.log_likelihood]),
        tolerance(name),
    )
    close(both.forecast([5.0]).std[1], second.forecast([5.0]).std, tolerance(name))


@pytest.mark.parametrize("outputs", [1, 12])
@pytest.mark.parametrize("kind", [pj.ETKF, pj.EnKF])
def test_ensemble_gradients_at_repeated_eigenvalues(kind, outputs):
    method = kind(
        walk(
            observed=tuple(f"y{i}" for i in range(outputs)),
            observe=lambda self, t, x: x.expand(outputs),
        ),
        10,
        seed=0,
    )
    close(
        *slope(
            lambda r: method.run(draws(5, outputs), params={"observation_cov": r}).log_likelihood,
            1.0,
        ),
        1e-6,
    )


@both_engines
@pytest.mark.parametrize("through", ["params", "attribute", "closure"])
def test_a_value_from_outside_keeps_its_gradient(through, engine):
    k = tensor(0.5).requires_grad_()
    drift = (lambda self, t, x: -k * x) if through == "closure" else lambda self, t, x: -self.k * x
    model = make(
        drift=drift, k=k * 1 if through == "attribute" else 9.0, **STILL | {"initial_mean": 1.0}
    )
    result = pj.EKF(model, engine=engine).run(
        [NAN], [2], start_time=0, params={"k": k} if through == "params" else None
    )
    close(torch.autograd.grad(result.mean.sum(), k)[0], -2 / math.e)


def test_particles_far_from_the_data():
    with pytest.warns(pj.FilterWarning, match="collapsed at step 0"):
        result = pj.BranchingFilter(walk(observation_cov=0.01), 1000, seed=0).run([50.0])
    assert result.log_likelihood.isfinite() and result.ess[0] < 1.01
    model = walk(
        observed=("count",),
        observation_dist=lambda self, t, x: dist.Poisson(0 * x),
        observation_cov=None,
    )
    with pytest.warns(pj.FilterWarning, match=r"step 1 \(t = 7\).*impossible"):
        assert pj.BranchingFilter(model, seed=0).run([0.0, 3.0], [2, 7]).log_likelihood == -math.inf


@pytest.mark.parametrize("offset", [0.0, 1 - 2**-24, 1 - 2**-53])
def test_resampling_at_the_edges(offset):
    weights = torch.ones(1, 1000)
    weights[0, :3] = weights[0, -3:] = weights[0, 500] = 0
    parents = systematic(weights / weights.sum(), tensor([[offset]]), 1000)
    assert (weights[0, parents[0]] > 0).all()


def test_a_stiff_system():
    model = make(
        drift=lambda self, t, x: -1e6 * (x - torch.cos(t)), **STILL | {"initial_mean": 1.0}
    )
    close(pj.simulate(model, [0, 1], solver="stiff")[0][1], 0.5403, 1e-4)
    with pytest.raises(pj.FilterError, match='stiff.*solver="stiff"'):
        pj.simulate(model, [0, 1])
    for name in ("EKF", "ETKF"):
        with pytest.warns(pj.FilterWarning, match="stiff"):
            assert FILTERS[name](model).run([1.0, 1.0]).status == "stiff"


def test_a_blow_up_is_located():
    with pytest.raises(pj.FilterError, match=r"t = (1|0.9999\d*|1.0000\d*)\).*blew up"):
        pj.simulate(make(drift=lambda self, t, x: x**2, **STILL | {"initial_mean": 1.0}), [0, 2])


def test_an_overflowing_proposal_is_rejected_alone():
    method, y = pj.UKF(walk()), draws(5, 1)
    scale = tensor([0.0, 400.0]).requires_grad_()
    scores = method.distribution(
        torch.arange(5), params={"observation_cov": (2 * scale).exp()[:, None, None]}
    ).log_prob(y)
    close(scores, torch.stack([method.run(y).log_likelihood, tensor(-math.inf)]))
    assert torch.autograd.grad(scores[0], scale)[0][0].isfinite()
    with pytest.raises(ValueError, match="shape"):
        method.distribution(torch.arange(5)).log_prob(draws(4, 1))


@pytest.mark.slow
def test_nuts_on_an_epidemic_with_broad_priors():
    known = {"initial_mean": [990.0, 10.0, 0.0], "observation_cov": 25.0}
    model = pj.models.SIR(
        PyroSample(dist.LogNormal(0.0, 2.0)), PyroSample(dist.LogNormal(0.0, 2.0)), **known
    )
    times, truth = torch.arange(100) / 2, {"beta": 0.6, "gamma": 0.2}
    y = pj.simulate(
        pj.models.SIR(**truth, **known, initial_cov=0.0, process_cov=0.0), times, seed=0
    )[1]
    fit, chains = pj.JackknifeLSQ(model).run(y, times), []
    for _ in range(2):
        mcmc = MCMC(
            NUTS(pj.OpenLoop(model).pyro_model, init_strategy=pj.init_to_result(fit)),
            150,
            100,
            disable_progbar=True,
        )
        mcmc.run(y, times)
        chains.append(mcmc.get_samples())
    for name, value in truth.items():
        samples = torch.cat([chain[name] for chain in chains])
        assert abs(samples.mean() - value) < 4 * samples.std() < 0.05 * value
        assert abs(samples.mean() - fit.params[name]) < samples.std()


@pytest.mark.parametrize(
    "method", [pj.JackknifeFilter, lambda model: pj.MaximumLikelihood(pj.KalmanFilter(model))]
)
def test_learning_both_noise_levels_from_a_bad_start(method):
    y = pj.simulate(walk(process_cov=0.1), torch.arange(2000), batch=20, seed=0)[1]
    fit = method(walk(process_cov=unknown(10.0), observation_cov=unknown(10.0))).run(y)
    for name, truth in (("process_cov", 0.1), ("observation_cov", 1.0)):
        low, high = fit.quantiles([0.025, 0.975])[name]
        assert ((low < truth) & (truth < high)).sum() >= 16
    assert fit.diagnostics().ok.sum() >= 18


@pytest.mark.parametrize(
    "method", [pj.JackknifeFilter, lambda model: pj.MaximumLikelihood(pj.EKF(model))]
)
def test_a_known_variance_among_unknown_ones(method):
    model = walk(
        observed=tuple("abc"),
        observe=lambda self, t, x: x.expand(3),
        observation_cov=[0.25, 1.0, 2.0],
    )
    y = pj.simulate(model, torch.arange(1000), seed=0)[1]
    model.observation_cov = [0.25, NAN, NAN]
    found = method(model).run(y).params["observation_cov"]
    assert found[0, 0] == 0.25 and torch.equal(found, torch.diag(found.diagonal()))
    close(found.diagonal(), [0.25, 1, 2], 0, 0.2)


@gaussian_filters
def test_smoothing_under_a_vast_prior(name):
    model = pj.LinearModel(
        [[1.0, 1.0], [0.0, 1.0]],
        [[1.0, 0.0]],
        discrete=True,
        initial_mean=0.0,
        initial_cov=1e10,
        process_cov=1e-4,
        observation_cov=1e-4,
    )
    result = FILTERS[name](model).run(0.01 * draws(30))
    smoothed = result.smooth().std
    assert ((smoothed > 0) & (smoothed <= result.std * (1 + 1e-9))).all()
    close(smoothed[0, 0], smoothed[-1, 0], 1e-7)  # the model reads the same backwards


@every_filter
def test_angles_across_the_cut(name):
    model = walk(
        angles=("x",),
        initial_mean=math.radians(179),
        initial_cov=0.01,
        observation_cov=0.01,
        process_cov=0.0,
    )
    result = FILTERS[name](model).run([NAN, math.radians(-179)])
    close(
        torch.cat([result.mean[1], result.smooth().mean[0]]),
        math.pi,
        tolerance(name, sampled=0.005),
    )


@pytest.mark.parametrize("name", ["UKF", "CKF"])
def test_wide_sigma_points_on_a_circle(name):
    model = walk(
        angles=("x",),
        transition=lambda self, t, x: torch.atan2(x.sin(), x.cos()),
        initial_cov=4.0,
        process_cov=0.0,
    )
    result = FILTERS[name](model).run([NAN, NAN])
    close(result.mean, 0.0)
    close(result.std, 2.0)


@pytest.mark.parametrize("name", ["EKF", "UKF", "CKF", *SAMPLED])
def test_a_positive_state_stays_so(name):
    model = walk(positive=("x",), transition=lambda self, t, x: x.sqrt() ** 2, initial_mean=0.1)
    result = FILTERS[name](model).run([-1.0, -1.0, 2.0])
    assert (
        (result.mean > 0).all()
        and (result.state_quantiles([0.001]) >= 0).all()
        and (result.smooth().mean >= 0).all()
    )
    assert name not in SAMPLED or (result.particles >= 0).all()


@every_filter
def test_a_gate_skips_an_outlier_and_follows_a_shift(name):
    method = FILTERS[name](walk(process_cov=0.01), gate=4)
    result = method.run([0.0, 0.0, 1000.0, 0.0])
    close(result.mean, 0.0, tolerance(name))
    assert result.outliers.tolist() == [False, False, True, False]
    close(
        result.log_likelihood,
        pj.EKF(walk(process_cov=0.01), gate=4).run([0.0, 0.0, 1000.0, 0.0]).log_likelihood,
        tolerance(name),
    )
    close(method.run([0.0] * 10 + [6.0] * 90, on_failure="ignore").mean[-1], 6.0, 0.3)


def test_outputs_that_cannot_fit_are_refused_at_once(monkeypatch):
    monkeypatch.setenv("PYRO_JACKKNIFE_MEMORY", "8e9")
    model = walk(
        tuple(f"x{i}" for i in range(200)), observed=("y",), observe=lambda self, t, x: x[:1]
    )
    with pytest.raises(MemoryError, match="32 GB.*keep="):
        pj.EKF(model).run(torch.zeros(100_000), keep="cov")
    result = pj.EKF(model).run(draws(2), keep=("mean", "std"))
    assert set(result._history) == {"mean", "std", "times", "y"}
    with pytest.raises(AttributeError, match="keep="):
        _ = result.cov


def test_a_stream_drops_its_autograd_graph():
    method, y, state = pj.EKF(walk(process_cov=unknown(1.0))), draws(20), None
    for value in y:
        result = method.step(value, state=state)
        state = result.state
    assert result.log_likelihood.requires_grad
    assert not any(v.requires_grad for v in (*state._carry.values(), *state._position.values()))
    close(state.log_likelihood, method.run(y).log_likelihood.detach())


@pytest.mark.parametrize("name", SAMPLED)
def test_seeds(name):
    y, before = draws(5), torch.get_rng_state()
    first, second, again = (FILTERS[name](walk(), seed=seed).run(y).mean for seed in (1, 2, 1))
    assert torch.equal(first, again) and not torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())


def test_a_straight_line_with_known_noise():
    fit = pj.curve_fit(lambda t, p: p[0] + p[1] * t, [-1, 0, 1], [1, 0, 1], [0, 0], sigma=1)
    close(fit.theta, [2 / 3, 0])
    close(fit.cov, [[1 / 3, 0], [0, 1 / 2]])
    with pytest.warns(pj.FilterWarning, match=r"cannot identify `theta\[0\]`, `theta\[2\]`"):
        pj.curve_fit(
            lambda t, p: p[0] + p[1] * t + p[2], [-1, 0, 1, 2], [1, 0, 1, 0], [0, 0, 0], sigma=1
        )
