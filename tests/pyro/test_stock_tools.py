"""Pyro's own tools on a filter, beside what they do on plain Pyro."""

import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO, autoguide
from pyro.infer.inspect import get_dependencies, get_model_relations
from pyro.nn import PyroSample
from pyro.optim import Adam

import pyro_jackknife as pj

from ..common import NAN, close, draws, tensor, unknown, walk

Y = 1 + 2**0.5 * draws(9, 1)


def level(**members):
    """Its readings are independent, with the mean a + b and the variance 2."""
    fields = {"a": 0.0, "b": 0.0, "transition": lambda self, t, x: 0 * x}
    return walk(observed=("y",), observe=lambda self, t, x: x + self.a + self.b, **fields | members)


def summed(ours):
    method = pj.KalmanFilter(level())

    def program():
        values = {k: pyro.sample(k, dist.Normal(0.0, 1.0)) for k in "ab"}
        mean = (values["a"] + values["b"])[..., None, None].expand(*values["a"].shape, 9, 1)
        law = (
            method.distribution(range(9), params=values)
            if ours
            else dist.Normal(mean, 2**0.5).to_event(2)
        )
        pyro.sample("y", law, obs=Y)

    return program


def listed(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(model))
    return guide


SPECIAL = {
    "AutoGuideList": listed,
    "AutoCallable": lambda model: autoguide.AutoCallable(model, autoguide.AutoNormal(model)),
    "AutoNormalizingFlow": functools.partial(
        autoguide.AutoNormalizingFlow, init_transform_fn=dist.transforms.planar
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name in autoguide.__all__ if name.startswith("Auto")])
def test_every_autoguide_does_what_it_does_on_plain_pyro(name):
    """Those that Pyro itself cannot run here fail on both, in the same words."""
    found = []
    for ours in (True, False):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        try:
            guide = SPECIAL.get(name, getattr(autoguide, name))(model := summed(ours))
            svi = SVI(model, guide, Adam({"lr": 0.05}), Trace_ELBO())
            found.append(tensor([svi.step() for _ in range(15)]))
        except (NotImplementedError, TypeError, AttributeError) as error:
            found.append(str(error))
    unusable = (
        "AutoCallable",
        "AutoContinuous",
        "AutoDiscreteParallel",
        "AutoGuide",
        "AutoMessenger",
    )
    assert isinstance(found[1], str) == (name in unusable)
    assert found[0] == found[1] if isinstance(found[1], str) else torch.allclose(*found, atol=1e-3)


def test_dependencies_pass_through_the_filter():
    def built_inside():
        model = level(**{k: pyro.sample(k, dist.Normal(0.0, 1.0)) for k in "ab"})
        pyro.sample("y", pj.EKF(model).distribution(range(9)), obs=Y)

    priors = {k: PyroSample(dist.Normal(0.0, 1.0)) for k in "ab"}
    whole = functools.partial(pj.UKF(level(**priors)).pyro_model, Y)
    for program in (summed(True), built_inside, whole):
        assert get_dependencies(program) == get_dependencies(summed(False))
        assert sorted(get_model_relations(program)["sample_sample"]["y"]) == ["a", "b"]


def test_a_saved_store_is_taken_up_by_new_objects(tmp_path):
    def build():
        program = pj.EKF(level(a=unknown(0.2), b=PyroSample(dist.Normal(0.0, 1.0)))).pyro_model
        return program, pj.AutoJackknife(program)

    (program, guide), store = build(), pyro.get_param_store()
    SVI(program, guide.fit(Y), Adam({"lr": 0.1}), Trace_ELBO()).step(Y)
    saved = {k: v.detach().clone() for k, v in store.items()}
    torch.save(store.get_state(), tmp_path / "store")
    store.clear()
    store.set_state(torch.load(tmp_path / "store", weights_only=False))
    program, guide = build()
    guide(Y), program(Y)
    torch.testing.assert_close(dict(store.items()), saved)
    close(guide.median()["b"], saved["AutoJackknife.loc"][0])


def test_a_model_built_inside_the_program_trains():
    svi = SVI(
        lambda: pj.EKF(level(a=unknown(0.2))).pyro_model(Y),
        lambda: None,
        Adam({"lr": 0.1}),
        Trace_ELBO(),
    )
    for _ in range(150):
        svi.step()
    assert list(pyro.get_param_store().keys()) == ["a"]
    close(pyro.param("a"), Y.mean(), 0.01)


def test_a_vector_of_variances_that_could_be_one_for_each_series():
    method, r = pj.EKF(walk(("a", "b"))), tensor([1.0, 2.0])
    with (
        pytest.raises(ValueError, match=r"torch.diag\(r\).*torch.eye\(2\)"),
        pyro.plate("wells", 2),
    ):
        pyro.sample("y", method.distribution(range(3), params={"observation_cov": r}))
    with pytest.raises(ValueError, match="torch.diag"):
        method.distribution(range(3), params={"observation_cov": r}).log_prob(draws(2, 3, 2))
    with pytest.raises(ValueError, match=r"r\[..., None, None\] \* torch.eye\(1\)"):
        pj.EKF(walk()).distribution(range(3), params={"observation_cov": r})


def test_predictive_gives_states_through_a_distribution():
    def program(y, own=False):
        with pyro.plate("wells", 2):
            r = pyro.sample("r", dist.Uniform(1e-6, 2e-6))[..., None, None]
            pyro.sample(
                "y", pj.EKF(walk()).distribution(range(9), params={"observation_cov": r}), obs=y
            )
        if own:
            pyro.deterministic("states", tensor(7.0))

    for y in (Y.expand(2, 9, 1), None):
        for parallel in (False, True):
            found = Predictive(program, num_samples=3, parallel=parallel)(y)
            close(found["states"].reshape(3, 2, 9, 1), found["y"].reshape(-1, 2, 9, 1), 0.01)
    assert (Predictive(program, num_samples=3)(None, True)["states"] == 7).all()


def test_arviz_keeps_chains_and_leaves_out_missing_rows():
    y = Y.clone()
    y[2] = NAN
    result = pj.EKF(level()).run(y, params={"a": draws(2, 5)})
    for export in (result.to_arviz(), result.mix().to_arviz()):
        assert export.posterior["a"].shape == (2, 5) and export.observed_data["y"].shape == (8, 1)
        right = dist.Normal(draws(2, 5)[..., None], 2**0.5).log_prob(y[~y.isnan()])
        close(torch.tensor(export.log_likelihood["y"].to_numpy()), right)
    assert pj.EKF(level()).run(draws(3, 9, 1)).to_arviz().log_likelihood["y"].shape == (1, 1, 3, 9)


def test_vmap_compile_enumeration_and_foreign_draws():
    method = pj.EKF(level())

    def score(a):
        return method.distribution(range(9), params={"a": a}).log_prob(Y)

    with pytest.raises(TypeError, match="drop vmap"):
        torch.vmap(score)(draws(3))
    close(torch.compile(score, backend="eager")(tensor(0.5)), score(tensor(0.5)))

    def program():
        a = pyro.sample("a", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        pyro.sample("y", method.distribution(range(9), params={"a": a}), obs=Y)

    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(program, lambda: None)
    close(-tensor(loss), score(tensor([0.0, 1.0])).exp().mean().log(), 1e-4)
    larger = {"a": draws(4), "spread": draws(4)}
    with pytest.raises(ValueError, match="params_for"):
        method.run(Y, params=larger)
    close(method.run(Y, params=pj.params_for(method.model, larger)).log_likelihood, score(draws(4)))
