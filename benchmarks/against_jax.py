"""The Kalman family against dynamax, cuthbert and FilterPy, and NUTS against NumPyro."""

import functools
import json
import os
import subprocess
import sys
import time

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pyro
import pyro.distributions as dist
import torch
from cuthbert.gaussian import moments
from dynamax.nonlinear_gaussian_ssm import (
    ParamsNLGSSM,
    UKFHyperParams,
    extended_kalman_filter,
    unscented_kalman_filter,
)
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from pyro.nn import PyroSample

import pyro_jackknife as pj

from .large_models import PENDULUM, ChainMap, swing
from .noise_problems import Stepped, rk4, tensor
from .robustness import LORENZ, WholeLorenz
from .timing import Row, once, race

jax.config.update("jax_enable_x64", True)
START, TRUTH = np.array([-5.0, -7.0, 20.0]), np.array(list(LORENZ.values()))
NOISE = {
    "initial_mean": tensor(START),
    "initial_cov": 1.0,
    "process_cov": 0.01,
    "observation_cov": 0.25,
}
MEAN, WALK = np.concatenate([START, TRUTH]), np.diag([0.01] * 3 + [1e-6] * 3)
SIGMA = UKFHyperParams(1.0, 2.0, 0.0)
FIELDS = ["filtered_means", "filtered_covariances"]


def lorenz_step(z, xp=jnp):
    def slope(x):
        return xp.stack(
            [z[3] * (x[1] - x[0]), x[0] * (z[4] - x[2]) - x[1], x[0] * x[1] - z[5] * x[2]]
        )

    return xp.concatenate([rk4(slope, z[:3], 0.01), z[3:]])


def wavy_step(x, xp=jnp):
    def slope(x):
        return xp.stack(
            [
                xp.sin(x[1]) - x[0] * xp.exp(-(x[2] ** 2)),
                xp.cos(x[0]) * xp.sin(x[2]) - x[1],
                xp.exp(xp.sin(x[0])) - x[2],
            ]
        )

    return rk4(slope, x, 0.1)


class Wavy(Stepped):
    states = observed = ("a", "b", "c")

    def transition(self, t, x):
        return wavy_step(x, torch)

    def observe(self, t, x):
        return x


def joint(kind):
    priors = {name: PyroSample(dist.Normal(tensor(value), 1.0)) for name, value in LORENZ.items()}
    return pj.Joint(kind(WholeLorenz(**priors, **NOISE)), walk=1e-6)


def data(model, batch, steps):
    return pj.simulate(model, torch.arange(steps), batch=batch, seed=0)[1]


def dynamax(step, mean, q, unscented, fields=FIELDS):
    params = ParamsNLGSSM(
        jnp.array(mean), jnp.eye(len(mean)), step, jnp.array(q), lambda z: z[:3], 0.25 * jnp.eye(3)
    )
    if unscented:
        return lambda y: unscented_kalman_filter(params, y, SIGMA, output_fields=fields)
    return lambda y: extended_kalman_filter(params, y, output_fields=fields)


def _versus(work, method, peer, y, target):
    jitted, readings = jax.jit(jax.vmap(peer) if y.dim() == 3 else peer), jnp.array(y.numpy())

    def ours():
        return method.run(y, keep=("mean", "cov", "param_history")).mean

    return race(
        work,
        "dynamax",
        ours,
        lambda: np.asarray(jax.block_until_ready(jitted(readings)).filtered_means)[..., :3],
        target,
        1e-5,
    )


def gaussian_filters():
    for size, batch, steps in (("10,000 steps", (), 10_000), ("1,024 x 200 steps", 1024, 200)):
        y = data(WholeLorenz(**LORENZ, **NOISE), batch, steps)
        yield _versus(
            f"Joint UKF, Lorenz-63, {size}",
            joint(pj.UKF),
            dynamax(lorenz_step, MEAN, WALK, True),
            y,
            10,
        )
        yield _versus(
            f"Joint EKF, Lorenz-63, {size}",
            joint(pj.EKF),
            dynamax(lorenz_step, MEAN, WALK, False),
            y,
            5,
        )
        model = Wavy(**NOISE | {"initial_mean": 0.0})
        yield _versus(
            f"UKF, sines and exponentials, {size}",
            pj.UKF(model),
            dynamax(wavy_step, np.zeros(3), 0.01 * np.eye(3), True),
            data(model, batch, steps),
            5,
        )


def shared_covariances(series=10_000, rows=200):
    """A target in a plane. Under `vmap`, dynamax too computes the covariances once."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    step, read = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)
    noise = {"initial_cov": 1.0, "process_cov": 0.01, "observation_cov": 0.25}
    model = pj.LinearModel(step, read, discrete=True, initial_mean=[0.0] * 4, **noise)
    y = pj.simulate(model, range(rows), batch=series, seed=0)[1]
    given = (np.zeros(4), np.eye(4), step, 0.01 * np.eye(4), read, 0.25 * np.eye(2))
    params, data = make_lgssm_params(*map(jnp.asarray, given)), jnp.asarray(y.numpy())
    for name, ours, theirs in (
        ("likelihood", "log_likelihood", "marginal_loglik"),
        ("means", "mean", "filtered_means"),
    ):
        other = jax.jit(jax.vmap(lambda y, k=theirs: getattr(lgssm_filter(params, y), k)))
        keep = "mean" if name == "means" else "none"
        yield race(
            f"Linear filter, 10,000 x 200 steps, {name}",
            "dynamax",
            lambda k=ours, keep=keep: getattr(pj.KalmanFilter(model).run(y, keep=keep), k),
            lambda other=other: other(data).block_until_ready(),
            1,
            1e-4,
        )


def other_libraries():
    y, method = data(WholeLorenz(**LORENZ, **NOISE), (), 10_000), joint(pj.UKF)

    def ours():
        return method.run(y, start_time=-1, keep=("mean", "cov", "param_history")).mean

    def filterpy():
        points = MerweScaledSigmaPoints(6, alpha=1.0, beta=2.0, kappa=0.0)
        ukf = UnscentedKalmanFilter(
            6, 3, 1.0, hx=lambda z: z[:3], fx=lambda z, dt: lorenz_step(z, np), points=points
        )
        ukf.x, ukf.Q, ukf.R = MEAN.copy(), WALK, 0.25 * np.eye(3)
        return ukf.batch_filter(y.numpy())[0][:, :3]

    # cuthbert has no unscented filter. Its square-root filter linearises, which is less work.
    built = moments.build_filter(
        jnp.array(MEAN),
        jnp.eye(6),
        lambda state, _: (lambda z: (lorenz_step(z), jnp.sqrt(WALK)), state.mean),
        lambda state, reading: (lambda z: (z[:3], 0.5 * jnp.eye(3)), state.mean, reading),
    )
    run = jax.jit(lambda y: cuthbert.filter(built, y, built.init_prepare()))
    readings = jnp.array(y.numpy())
    yield race(
        "Joint UKF, Lorenz-63, 10,000 steps",
        "cuthbert's linearised filter",
        ours,
        lambda: np.asarray(jax.block_until_ready(run(readings)).mean)[1:, :3],
        10,
        0.02,
    )
    yield race("Joint UKF, Lorenz-63, 10,000 steps", "FilterPy", ours, filterpy, 300, 0.2)


def _likelihood(theta, y):
    return dynamax(
        lambda x: lorenz_step(jnp.concatenate([x, theta]))[:3], START, 0.01 * np.eye(3), True, []
    )(y).marginal_loglik


def gradient():
    y = data(WholeLorenz(**LORENZ, **NOISE), (), 10_000)
    method = pj.UKF(WholeLorenz(**LORENZ, **NOISE))
    peer, readings = jax.jit(jax.value_and_grad(_likelihood)), jnp.array(y.numpy())

    def ours():
        theta = tensor(TRUTH).requires_grad_()
        score = method.run(
            y, params=dict(zip(LORENZ, theta, strict=True)), keep="none"
        ).log_likelihood
        return torch.cat([score.detach()[None], *torch.autograd.grad(score, theta)])

    yield race(
        "UKF likelihood and gradient, 10,000 steps",
        "dynamax",
        ours,
        lambda: np.hstack(peer(TRUTH, readings)),
        10,
        1e-2,
    )


def nuts():
    """Seconds for each effective draw of the worst parameter, with warm-up but no compiling."""
    y = data(WholeLorenz(**LORENZ, **NOISE), (), 1000)
    method = pj.UKF(
        WholeLorenz(
            **{k: PyroSample(dist.LogNormal(tensor(v).log(), 0.5)) for k, v in LORENZ.items()},
            **NOISE,
        )
    )

    def ours(draws):
        pyro.set_rng_seed(0)
        mcmc = pyro.infer.MCMC(
            pyro.infer.NUTS(
                method.pyro_model,
                init_strategy=pyro.infer.autoguide.init_to_value(
                    values={k: tensor(v) for k, v in LORENZ.items()}
                ),
            ),
            draws,
            draws,
            disable_progbar=True,
        )
        mcmc.run(y)
        return np.stack([mcmc.get_samples()[name] for name in LORENZ], 1)

    def model(y):
        theta = jnp.stack(
            [
                numpyro.sample(k, numpyro.distributions.LogNormal(np.log(v), 0.5))
                for k, v in LORENZ.items()
            ]
        )
        numpyro.factor("y", _likelihood(theta, y))

    peer = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_value(values=LORENZ)),
        num_warmup=150,
        num_samples=150,
        progress_bar=False,
    )

    def theirs():
        peer.run(jax.random.PRNGKey(0), jnp.array(y.numpy()))
        return np.stack([peer.get_samples()[name] for name in LORENZ], 1)

    ours(2)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("/compile/" in event))
    )
    draws, seconds = once(theirs)
    found = [once(functools.partial(ours, 150)), (draws, seconds - sum(compiling))]
    assert (np.abs(found[0][0].mean(0) - found[1][0].mean(0)) < 0.5 * found[1][0].std(0)).all()
    costs = [
        time / numpyro.diagnostics.effective_sample_size(draws[None]).min() for draws, time in found
    ]
    yield Row(
        "NUTS, time per effective draw, Lorenz-63, 1,000 steps", "NumPyro on dynamax", *costs, 3
    )


def _first_call(side):
    y = torch.from_numpy(START + np.random.default_rng(0).normal(size=(100, 3)))
    peer = jax.jit(dynamax(lorenz_step, MEAN, WALK, True))
    return once(
        lambda: joint(pj.UKF).run(y) if side == "ours" else jax.block_until_ready(peer(y.numpy()))
    )[1]


def first_call():
    code = "from benchmarks.against_jax import _first_call; print(_first_call({!r}))"
    times = [
        float(
            subprocess.run(
                [sys.executable, "-c", code.format(side)], capture_output=True, check=True
            ).stdout
        )
        for side in ("ours", "theirs")
    ]
    yield Row("First call of the joint UKF, in a new process", "dynamax", *times, 1 / 3)


def _chain_sides(size, unscented, batch):
    """Both filters on the chain as a map. Each returns its means."""
    noise = {"initial_mean": 0.0, "initial_cov": 0.01, "process_cov": 0.002}
    model = ChainMap(size, **PENDULUM, **noise, observation_cov=0.0025)
    shape = (*batch, 100 if batch else 1000, size // 2)
    y, eye = 0.05 * np.random.default_rng(0).normal(size=shape), jnp.eye(size)
    params = ParamsNLGSSM(
        jnp.zeros(size),
        0.01 * eye,
        lambda x: rk4(lambda x: swing(x, **PENDULUM, xp=jnp), x, 0.2),
        0.002 * eye,
        lambda x: x[: size // 2],
        0.0025 * eye[: size // 2, : size // 2],
    )

    def peer(y):
        options = {"output_fields": ["filtered_means"]}
        if unscented:
            return unscented_kalman_filter(params, y, SIGMA, **options).filtered_means
        return extended_kalman_filter(params, y, **options).filtered_means

    method, jitted = (
        (pj.UKF if unscented else pj.EKF)(model),
        jax.jit(jax.vmap(peer) if batch else peer),
    )
    return lambda: method.run(y, keep="mean").mean, lambda: jax.block_until_ready(jitted(y))


def _time_chain(*case):
    """Print the CPU seconds of both sides' first calls, and of their best later ones."""
    sides, spent = _chain_sides(*case), []
    for _ in range(4):
        found = []
        for side in sides:
            began = time.process_time()
            found.append(np.asarray(side()))
            spent.append(time.process_time() - began)
        np.testing.assert_allclose(*found, atol=1e-5, rtol=0)
    print(json.dumps([spent[:2], [min(spent[2::2]), min(spent[3::2])]]))


def large_chains():
    """Each race has a new process, held to one core where the system allows."""
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    for size in (24, 48):
        for name, aim in (("UKF", 1), ("EKF", 0.5)):
            for batch in ((), (256,)):
                code = (
                    pin * hasattr(os, "sched_setaffinity")
                    + "from benchmarks.against_jax import _time_chain; "
                    + f"_time_chain({size}, {name == 'UKF'}, {batch})"
                )
                single = os.environ | {"OMP_NUM_THREADS": "1"}
                output = subprocess.check_output([sys.executable, "-c", code], env=single)
                first, later = json.loads(output)
                work = f"{name}, chain of {size} states, "
                work += "256 x 100 steps" if batch else "1,000 steps"
                yield Row(work + ", one core", "dynamax", *later, 2 if batch else aim)
                if not batch:
                    yield Row(work + ", first call", "dynamax", *first, 1)
