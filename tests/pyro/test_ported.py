"""What Pyro users do with a likelihood: masks, missing rows, local parameters and forecasters."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroSample

import pyro_jackknife as pj
from benchmarks import hybrid

from ..common import NAN, UNIT, close, draws, make, unknown, walk


def test_a_mask_over_rows_is_refused_and_one_over_series_is_not():
    method = pj.EKF(walk())
    keep = torch.arange(12) < 8
    with pytest.raises(ValueError, match="make them NaN"), poutine.mask(mask=keep):
        method.pyro_model(draws(12, 1))
    with pytest.raises(ValueError, match="make them NaN"):
        method.distribution(range(12)).mask(keep)
    y = draws(12, 12, 1)
    trace = poutine.trace(poutine.mask(method.pyro_model, mask=keep)).get_trace(y)
    close(trace.log_prob_sum(), method.run(y[:8]).log_likelihood.sum())


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_fills_in_the_rows_that_were_not_read(parallel):
    y = draws(6, 1)
    y[4:] = NAN
    method = pj.EKF(walk())
    sites = {"return_sites": ["y", "states"], "parallel": parallel}
    found = Predictive(method.pyro_model, num_samples=400, **sites)(y)
    drawn, states = (found[k].reshape(400, 6) for k in ("y", "states"))
    right = method.run(y)
    close(drawn[:, :4], y[:4, 0].expand(400, 4))
    close(drawn[:, 4:].mean(0), right.predicted[4:, 0], 0.3)
    close(drawn[:, 4:].std(0), right.predicted_std[4:, 0], 0.25)
    close((drawn - states)[:, 4:].std(), 1, 0.1)


def test_a_second_call_names_the_way_to_share_the_unknowns():
    method = pj.EKF(walk())
    with pytest.raises(pj.ModelError, match=r"\[y1, y2\]"), poutine.trace():
        method.pyro_model(draws(5, 1))
        method.pyro_model(draws(7, 1))


def test_parameters_that_are_local_to_their_modules_train():
    def model():
        members = {"memory": unknown(0.2), "push": PyroSample(dist.Normal(0.0, 1.0))}
        return walk(transition=lambda self, t, x: self.memory * x + self.push, **members)

    y = pj.simulate(model(), range(200), params={"memory": 0.8, "push": 0.0}, seed=0)[1]
    right = pj.MaximumLikelihood(pj.EKF(model())).run(y).params["memory"]
    with pyro.settings.context(module_local_params=True):
        fitted, trained = model(), model()
        pj.AutoJackknife(pj.EKF(fitted).pyro_model).fit(y)
        program = pj.EKF(trained).pyro_model
        elbo = Trace_ELBO()(program, AutoNormal(program))
        elbo(y)
        optimiser = torch.optim.Adam([*elbo.parameters(), *trained.parameters()], 0.05)
        for _ in range(150):
            optimiser.zero_grad()
            elbo(y).backward()
            optimiser.step()
        for found in (fitted, trained):
            close(found.memory.detach().double(), right, 0.06)
    assert not pyro.get_param_store().keys()


class Level(ForecastingModel):
    def __init__(self, noise):
        super().__init__()
        self.noise = noise

    def model(self, zero_data, covariates):
        scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.01))
        self.predict(self.noise(scale, zero_data.shape[-2]), zero_data)


def theirs(scale, rows):
    unit = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    steps = dist.Normal(torch.zeros(1), scale[..., None]).to_event(1)
    return dist.GaussianHMM(unit, torch.eye(1), steps, torch.eye(1), unit, duration=rows)


def ours(scale, rows, model=walk):
    variance = scale.reshape(*scale.shape[:-1], 1, 1) ** 2
    return pj.EKF(model()).distribution(
        range(rows), start_time=-1, params={"process_cov": variance}
    )


def test_a_forecaster_gives_what_it_gives_with_a_gaussian_hmm():
    y = draws(30, 1).cumsum(0).float() / 3

    def forecast(noise):
        pyro.clear_param_store()
        fitted = Forecaster(Level(noise), y, torch.zeros(30, 0), num_steps=10, log_every=0)
        return fitted(y, torch.zeros(35, 0), num_samples=4000)

    found, right = forecast(ours), forecast(theirs)
    assert found.shape == right.shape == (4000, 5, 1)
    close(found.mean(0), right.mean(0), 0.12)
    close(found.std(0), right.std(0), 0.1)

    def pulled():
        return make(observed=("y",), drift=lambda self, t, x: 8 - x**3, **UNIT)

    close(forecast(lambda *a: ours(*a, pulled))[:, -1].mean(), 2, 0.1)


def test_a_law_that_cannot_be_batched_is_named():
    noise = {k: v for k, v in UNIT.items() if k != "observation_cov"}
    model = make(
        observed=("y",),
        transition=lambda self, t, x: x,
        observation_dist=lambda self, t, x: dist.Stable(1.7, 0.0, 1.0, x),
        **noise,
    )
    with pytest.raises(pj.ModelError, match="uses Stable, whose `log_prob`"):
        pj.BranchingFilter(model, 50).run(draws(3, 1))


@pytest.mark.filterwarnings("ignore::pyro_jackknife.EngineWarning")
@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_layer_norm_in_the_drift_is_its_formula(engine):
    def score(**members):
        noise = dict.fromkeys(("initial_cov", "process_cov", "observation_cov"), 0.1)
        model = make(tuple("abc"), initial_mean=[1.0, 2.0, 4.0], **noise, **members)
        return pj.EKF(model, engine=engine).run(torch.ones(3, 3)).log_likelihood.detach()

    def formula(self, t, x):
        return (x.mean() - x) / ((x - x.mean()).square().mean() + 1e-5).sqrt()

    layer = score(drift=lambda self, t, x: -self.norm(x), norm=torch.nn.LayerNorm(3))
    close(layer, score(drift=formula), 1e-6)


@pytest.mark.slow
def test_a_network_learns_a_pendulums_friction_from_ragged_series():
    true, network, none = hybrid.errors(7)
    assert network < 1.1 * true < none / 4


def test_a_simulation_has_a_gradient_in_a_networks_weights():
    model = hybrid.Pendulum(hybrid.Friction())
    x = pj.simulate(model, [0, 0.1, 0.2], params=dict(model.named_parameters()), seed=0)[0]
    x.sum().backward()
    assert all(weights.grad.any() for weights in model.parameters())
