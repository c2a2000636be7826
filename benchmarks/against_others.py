"""The other races: linear filters, ensembles, particles, least squares and torchdiffeq."""

import contextlib
import io
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from scipy.integrate import odeint
from scipy.optimize import least_squares

import pyro_jackknife as pj

from .noise_problems import PROBLEMS, Stepped, tensor
from .pelts import Pelts, stochastic_logistic
from .robustness import LORENZ, WholeLorenz
from .timing import Row, once, race, warm


def engines():
    model = WholeLorenz(
        **LORENZ, initial_mean=1.0, initial_cov=1.0, process_cov=0.01, observation_cov=0.25
    )
    y = pj.simulate(model, torch.arange(10_000), seed=0)[1]
    sides = [
        lambda engine=engine: pj.EKF(model, engine=engine).run(y).mean
        for engine in ("native", "torch")
    ]
    yield race("EKF, Lorenz-63, 10,000 steps", "our torch engine", *sides, 100, 1e-8)


def linear():
    import torch_kf

    eye = torch.eye(4, dtype=torch.float64)
    step, read = eye + 0.1 * eye.roll(2, 1).triu(), eye[:2]
    model = pj.LinearModel(
        step,
        read,
        discrete=True,
        initial_mean=0.0,
        initial_cov=1.0,
        process_cov=0.1,
        observation_cov=1.0,
    )
    y = pj.simulate(model, torch.arange(200), batch=10_000, seed=0)[1]
    method = pj.KalmanFilter(model)
    peer = torch_kf.KalmanFilter(step, read, 0.1 * eye, eye[:2, :2])
    measures = y.transpose(0, 1)[..., None].contiguous()

    def theirs():
        first = torch_kf.GaussianState(eye.new_zeros(10_000, 4, 1), eye.repeat(10_000, 1, 1))
        return peer.filter(first, measures, return_all=True).mean[..., 0].transpose(0, 1)

    work = "Linear filter, 10,000 x 200 steps"
    yield race(work, "torch-kf", lambda: method.run(y, keep=("mean", "cov")).mean, theirs, 5, 1e-8)
    noise = [
        dist.Normal(eye.new_zeros(size), scale).to_event(1)
        for size, scale in ((4, 1.0), (4, 0.1**0.5), (2, 1.0))
    ]
    hmm = dist.GaussianHMM(noise[0], step.T, noise[1], read.T, noise[2], duration=200)
    yield race(
        f"{work}, likelihood",
        "GaussianHMM",
        lambda: method.run(y, start_time=-1, keep="none").log_likelihood,
        lambda: hmm.log_prob(y),
        5,
        1e-6,
    )


def ensemble():
    import dapper
    from dapper.da_methods import EnKF
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    x, y = HMM.simulate()
    y, times = np.stack(list(y)), HMM.tseq.tto
    model = pj.models.Lorenz96(
        40,
        8.0,
        initial_mean=[1.0] + [0.0] * 39,
        initial_cov=1e-3,
        process_cov=0.0,
        observation_cov=1.0,
    )
    method = pj.ETKF(model, 24, inflation=1.03, rotate=True, max_step=0.05, seed=0)

    def error(mean):
        return np.sqrt(((np.asarray(mean) - x[HMM.tseq.kko]) ** 2).mean(1))[400:].mean()

    def theirs():
        experiment = EnKF("Sqrt", N=24, infl=1.03, rot=True)
        with contextlib.redirect_stderr(io.StringIO()):
            experiment.assimilate(HMM, x, y, liveplots=False)
        return error(experiment.stats.mu.a)

    yield race(
        "ETKF, Lorenz-96, 24 members, 1,001 steps",
        "DAPPER",
        lambda: error(method.run(y, times, start_time=0, keep=("mean", "std")).mean),
        theirs,
        5,
        0.03,
    )


class Volatility(Stepped):
    states, observe = ("x",), None

    def transition(self, t, x):
        return -1.02 + 0.9702 * (x + 1.02)

    def observation_dist(self, t, x):
        return dist.Normal(0.0, torch.exp(x / 2))


def volatility():
    import particles
    from particles import state_space_models

    model = Volatility(
        initial_mean=-1.02, initial_cov=0.178**2 / (1 - 0.9702**2), process_cov=0.178**2
    )
    y = pj.simulate(model, torch.arange(200), seed=0)[1]
    bootstrap = state_space_models.Bootstrap(
        ssm=state_space_models.StochVol(), data=y[:, 0].numpy()
    )
    for count, target in ((100_000, 3), (1000, 5)):

        def theirs(count=count):
            run = particles.SMC(fk=bootstrap, N=count, resampling="systematic", ESSrmin=0.5)
            run.run()
            return run.logLt

        method = pj.BranchingFilter(model, count, threshold=0.5, seed=0)
        yield race(
            f"Stochastic volatility, {count:,} particles, 200 steps",
            "particles",
            lambda m=method: m.run(y, keep=("ess", "step_log_likelihood")).log_likelihood,
            theirs,
            target,
            40 / count**0.5,
        )


def trajectories():
    problem, times = PROBLEMS["L2"], np.linspace(0, 80, 200)
    y = problem.simulate(1, 0)[1][0]

    class Ode(pj.models.Logistic):
        flow = None

    def residuals(theta, rows):
        return (
            odeint(lambda x, t: theta[0] * x * (1 - x / theta[1]), theta[2], times, rtol=1e-7)[:, 0]
            - y[:, 0].numpy()
        )[rows]

    def theirs():
        full = least_squares(
            residuals, [0.2, 550, 1.0], args=(slice(None),), x_scale="jac", method="lm"
        ).x
        generator = np.random.default_rng(0)
        members = [
            least_squares(
                residuals,
                full,
                args=(generator.permutation(200)[:160],),
                x_scale="jac",
                method="lm",
            ).x
            for _ in range(250)
        ]
        return full[0], np.cov(np.transpose(members))  # as in ours, the members give the spread

    method = pj.JackknifeLSQ(Ode(), 250)
    yield race(
        "`JackknifeLSQ`, logistic ODE, 250 members",
        "SciPy, `odeint`",
        lambda: method.run(y, times).params["rate"],
        lambda: theirs()[0],
        30,
        1e-4,
    )


def local_levels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y, method = PROBLEMS["LL"].simulate(1000, 0)[1], pj.JackknifeFilter(pj.models.LocalLevel())

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            return np.median(
                [
                    UnobservedComponents(series, "local level").fit(disp=False).params[0]
                    for series in y[..., 0].numpy()
                ]
            )

    yield race(
        "`JackknifeFilter`, 1,000 x 200 steps",
        "statsmodels",
        lambda: method.run(y).params["observation_cov"].median(),
        theirs,
        20,
        0.1,
    )


def pelts():
    from torchdiffeq import odeint as integrate

    (y, times, _), model = pj.datasets.hare_lynx(), Pelts()

    def by_hand(y, times):
        v = {name: pyro.sample(name, prior).double() for name, prior in model._pyro_samples.items()}

        def slope(t, x):
            return torch.stack(
                [(v["alpha"] - v["beta"] * x[1]) * x[0], (v["delta"] * x[0] - v["gamma"]) * x[1]]
            )

        pyro.sample(
            "y",
            dist.LogNormal(
                integrate(slope, v["initial_mean"], times, rtol=1e-7, atol=1e-9).log(), v["sigma"]
            ).to_event(2),
            obs=y,
        )

    at = {
        "alpha": 0.55,
        "beta": 0.028,
        "gamma": 0.8,
        "delta": 0.024,
        "initial_mean": [34.0, 5.9],
        "sigma": [0.25, 0.25],
    }

    def side(program):
        start = pyro.infer.autoguide.init_to_value(values={k: tensor(v) for k, v in at.items()})
        # Pyro first runs the model at a draw from the priors, where the hares may die out.
        with pyro.validation_enabled(False):
            potential = initialize_model(program, (y, times), init_strategy=start)[1]

        def evaluate():
            slopes, value = potential_grad(potential, {k: tensor(v).log() for k, v in at.items()})
            return torch.cat([value[None], *(slopes[k].flatten() for k in at)])

        return evaluate

    yield race(
        "Hare and lynx, potential and gradient",
        "Pyro with torchdiffeq",
        side(pj.OpenLoop(model).pyro_model),
        side(by_hand),
        25,
        5e-3,
    )


def guide():
    model, y, times = stochastic_logistic()
    program = pj.EKF(model).pyro_model
    fitted, ours = warm(lambda: pj.AutoJackknife(program).fit(y, times))
    pyro.set_rng_seed(0)
    mcmc = MCMC(
        NUTS(program, init_strategy=pyro.infer.autoguide.init_to_median),
        500,
        500,
        disable_progbar=True,
    )
    theirs = once(lambda: mcmc.run(y, times))[1]
    assert all(
        abs(fitted.median()[k] - v.median()) < v.std() for k, v in mcmc.get_samples().items()
    )
    yield Row("`AutoJackknife`, stochastic logistic", "our NUTS, 500 + 500", ours, theirs, 50)
