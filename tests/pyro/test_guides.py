"""The jackknife guide, starts from results, and the comparison with SVI and NUTS."""

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import Adam

import pyro_jackknife as pj
from benchmarks.pelts import Pelts, stochastic_logistic

from ..common import DATA, close, draws, needs_data, tensor, unknown
from .test_pyro import MEAN, SD, TIMES, Y, pushed


def flat_pelts(values):
    return torch.cat(
        [
            values[k].reshape(*values["alpha"].shape, -1)
            for k in ("alpha", "beta", "gamma", "delta", "initial_mean", "sigma")
        ],
        -1,
    )


def reference_posterior():
    table = pd.read_csv(DATA / "lynx_hare_posterior.csv")
    return tensor(table["mean"].to_numpy()), tensor(table["sd"].to_numpy())


@needs_data
def test_the_jackknife_guide_on_the_pelts():
    (y, times, _), (mean, sd) = pj.datasets.hare_lynx(), reference_posterior()
    errors = (
        flat_pelts(pj.AutoJackknife(pj.OpenLoop(Pelts()).pyro_model).fit(y, times).median()) - mean
    ) / sd
    print("errors in reference sd:", errors)
    close(errors, 0.0, 1)


@needs_data
@pytest.mark.slow
def test_nuts_on_the_pelts():
    (y, times, _), (mean, sd) = pj.datasets.hare_lynx(), reference_posterior()
    model = pj.OpenLoop(Pelts()).pyro_model
    start = pyro.infer.autoguide.init_to_value(
        values=pj.AutoJackknife(model).fit(y, times).median()
    )
    mcmc = MCMC(
        NUTS(model, full_mass=True, init_strategy=start, max_tree_depth=6),
        1000,
        300,
        disable_progbar=True,
    )
    mcmc.run(y, times)
    samples = flat_pelts(mcmc.get_samples())
    print("errors:", (samples.mean(0) - mean) / sd, "sd ratios:", samples.std(0) / sd)
    close((samples.mean(0) - mean) / sd, 0.0, 0.2)
    close(samples.std(0) / sd, 1.0, 0.2)


def regression(x, y=None):
    weight = pyro.sample("weight", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 1.0))
    with pyro.plate("data", len(x)):
        pyro.sample("y", dist.Normal(x @ weight, sigma), obs=y)


def test_the_jackknife_guide_on_an_ordinary_model_gives_the_sandwich():
    x = torch.stack([torch.ones(500), draws(500).float()], 1)
    y = x @ torch.tensor([1.0, 2.0]) + x[:, 1] * draws(500, seed=1).float()
    other = pj.AutoJackknife(regression).fit(x, -y)
    guide = pj.AutoJackknife(regression).fit(x, y)
    bread = (x.T @ x).inverse()
    weight = bread @ x.T @ y
    sandwich = bread @ (x.T * (y - x @ weight) ** 2) @ x @ bread
    close(guide.median()["weight"], weight, 2e-3)
    close(other.median()["weight"], -weight, 2e-3)
    close(guide.get_posterior().stddev[:2], sandwich.diagonal().sqrt(), 0, 0.1)
    close(
        Predictive(regression, guide=guide, num_samples=500, return_sites=["weight"])(x)[
            "weight"
        ].mean(0),
        weight,
        0.02,
    )
    svi = SVI(regression, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(200):
        svi.step(x, y)
    assert guide.get_posterior().stddev[1] < 0.8 * sandwich[1, 1].sqrt()
    close(guide.median()["weight"], weight, 0.08)


def test_the_jackknife_guide_on_a_filter_fits_its_parameters_too():
    guide = pj.AutoJackknife(pj.EKF(pushed()).pyro_model).fit(Y, TIMES)
    close(guide.median()["push"], MEAN, 1e-3)
    close(guide.get_posterior().stddev, 1.1 * SD, 0.11 * SD)
    model = pushed(process_cov=unknown(10.0))
    pj.AutoJackknife(pj.EKF(model).pyro_model).fit(Y, TIMES)
    close(model.process_cov, Y[1:].var(correction=0) - 1, 0.02)


def test_models_that_the_guide_cannot_serve():
    def model(case):
        level = pyro.sample(
            "level", dist.Bernoulli(0.5) if case == "discrete" else dist.Normal(0.0, 1.0)
        )
        if case == "in a plate":
            return pyro.sample("y", dist.Normal(level, 1.0), obs=torch.tensor(1.0))
        with pyro.plate("data", 10, subsample_size=5 if case == "subsamples" else None) as rows:
            return pyro.sample("y", dist.Normal(level, 1.0), obs=torch.ones(10)[rows])

    for case in ("discrete", "in a plate", "subsamples"):
        with pytest.raises(pj.ModelError, match=case):
            pj.AutoJackknife(model).fit(case)


def test_results_start_guides_and_draws_give_states():
    model, y, times = stochastic_logistic()
    fit, method = pj.JackknifeFilter(model).run(y, times), pj.EKF(model)
    guide = pj.guide_from_result(fit, method.pyro_model, y, times)
    for name, values in guide.quantiles([0.1, 0.9]).items():
        estimate, sd = fit.summary().loc[name, ["estimate", "sd"]]  # a guide has no skew
        close(values, estimate * (tensor([-1.28155, 1.28155]) * sd / estimate).exp(), 0, 1e-4)
    close(
        AutoNormal(method.pyro_model, init_loc_fn=pj.init_to_result(fit))(y, times)["rate"],
        fit.params["rate"],
        0.1,
    )
    samples = Predictive(guide, num_samples=200)(y, times)
    batch = method.run(
        y[:20], times[:20], params={k: v for k, v in samples.items() if not k.startswith("_")}
    )
    pooled, paths = batch.mix().forecast(times[20:40]), batch.forecast(times[20:40])
    close(
        pooled.cov[..., 0],
        paths.cov[..., 0].flatten(0, -3).mean(0) + paths.mean.flatten(0, -3).var(0, correction=0),
        1e-8,
    )
    close(pooled.state_quantiles([0.5])[0], pooled.mean, 1.0)


@pytest.mark.slow
def test_compare():
    found = pj.compare(pushed(), Y, TIMES, num_samples=300, warmup_steps=50, svi_steps=150)
    table = found.table.loc["push"]
    close(tensor(table["estimate"].to_numpy()), MEAN, 0.08)
    close(tensor(table["sd"].to_numpy()), SD, 0.05)
    assert (
        table.loc["nuts", "r_hat"] < 1.1
        and table.loc["nuts", "ess"] > 40
        and abs(table.loc["svi", "elbo_trend"]) < 0.5
    )
    assert (
        (table["seconds"] > 0).all()
        and len(found.plot().axes) == 1
        and not pyro.get_param_store().keys()
    )
    with pytest.raises(pj.ModelError, match="prior or a value for `process_cov`"):
        pj.compare(pushed(process_cov=unknown(1.0)), Y)


def test_export_to_arviz():
    fit = pj.JackknifeFilter(pushed()).run(Y)
    exported = fit.to_arviz(50, seed=0)
    pushes = tensor(exported.posterior["push"].to_numpy()[0])
    close(
        tensor(exported.log_likelihood["y"].to_numpy()[0, :, 1:]),
        dist.Normal(pushes[:, None], 2**0.5).log_prob(Y[1:, 0]),
        1e-6,
    )
    assert pj.EKF(pushed()).run(Y, params={"push": pushes}).to_arviz().log_likelihood[
        "y"
    ].shape == (1, 50, 40)
