"""Inference from a simulator. Run `python -m benchmarks.simulators [part ...]`."""

import sys
import time
import warnings

import numpy as np
import pyro
import torch
from pyro.infer import MCMC
from pyro.ops.stats import effective_sample_size
from scipy.stats import nbinom

import pyro_jackknife as pj

from .noise_problems import unknown
from .published import CONSETT, MEASLES, OZONE, WEEKS, Measles, Ozone, measles_score, ozone
from .timing import Row, once, race


def numpy_filter(count=20_000):
    """The bootstrap filter, vectorised over particles, with systematic resampling."""
    rng, total = np.random.default_rng(0), 0.0
    s, i = np.full(count, round(MEASLES["eta"] * 38_000)), np.ones(count, int)
    for reports in CONSETT.numpy():
        r = 0
        for _ in range(7):
            caught = rng.binomial(s, -np.expm1(-MEASLES["beta"] * i / 38_000 / 7))
            cured = rng.binomial(i, -np.expm1(-2 / 7))
            s, i, r = s - caught, i + caught - cured, r + cured
        weights = nbinom.pmf(reports, 10, 10 / (10 + MEASLES["rho"] * r))
        total += np.log(weights.mean())
        marks = (rng.random() + np.arange(count)) / count * weights.sum()
        parents = np.searchsorted(weights.cumsum(), marks).clip(max=count - 1)
        s, i = s[parents], i[parents]
    return total


def measles():
    for threads in dict.fromkeys((torch.get_num_threads(), 1)):
        usual = torch.get_num_threads()
        torch.set_num_threads(threads)
        work = f"Measles, 20,000 particles, {threads} thread(s)"
        yield race(work, "NumPy", lambda: measles_score(MEASLES, runs=1), numpy_filter, 2, 1.0)
        torch.set_num_threads(usual)


def estimates():
    yield f"At the published values: {measles_score(MEASLES):.2f}"
    for method in (pj.IteratedFilter(Measles(), starts=4, seed=1), pj.JackknifeFilter(Measles())):
        fit, taken = once(lambda method=method: method.run(CONSETT, WEEKS, start_time=0))
        yield f"{fit}\nscores {measles_score(fit.params):.2f} afresh, after {taken:.1f} s"


class Decaying(pj.StateSpaceModel):
    states, observed = ("x",), ("y",)
    initial_cov, process_cov, observation_cov = 0.0, 1.0, 1.0

    def transition(self, t, x):
        return self.memory * x


class Growing(pj.StateSpaceModel):
    states, observed, positive = ("x",), ("count",), ("x",)
    initial_mean, initial_cov = 10.0, 0.0

    def drift(self, t, x):
        return self.rate * x * (1 - x / self.capacity)

    def diffusion(self, t, x):
        return self.noise * x

    def observation_dist(self, t, x):
        return pyro.distributions.Poisson(x)


def decaying(memory, start):
    model = Decaying()
    model.memory, model.initial_mean = memory, start
    return model


def growing(rate, capacity, noise):
    model = Growing()
    model.rate, model.capacity, model.noise = rate, capacity, noise
    return model


def iterated(seed=3001):
    """Its time with no options; and its intervals' widths over the exact ones, in 40 runs."""
    y = pj.simulate(growing(0.5, 200.0, 0.15), range(27), seed=seed)[1]
    began = time.process_time()
    status = pj.IteratedFilter(growing(*map(unknown, (0.3, 150.0, 0.1))), seed=seed).run(y).status
    yield f"A logistic diffusion, 27 counts: {status} in {time.process_time() - began:.1f} CPU s"
    y = pj.simulate(decaying(0.8, 7.0), range(100), batch=40, seed=seed)[1]
    model = decaying(unknown(0.5, False), unknown(70.0, False))
    fit = pj.IteratedFilter(model, 1000, seed=seed).run(y)
    exact = pj.MaximumLikelihood(pj.EKF(model)).run(y).quantiles([0.025, 0.975])
    for name, ends in fit.quantiles([0.025, 0.975]).items():
        ratios = ends.diff(dim=0) / exact[name].diff(dim=0)
        yield f"{name}: {ratios.min():.2f} to {ratios.max():.2f}; {fit.status.count('ok')} are ok"


def _their_chain(y, u, start, count, steps):
    from particles import distributions as laws
    from particles import mcmc, state_space_models

    np.float = float  # particles still uses this name, which NumPy has dropped

    class Unread(laws.ProbDist):
        def logpdf(self, x):
            return np.zeros(count)

    class Trend(state_space_models.StateSpaceModel):
        def PX0(self):
            return laws.MvNormal(np.zeros(2), cov=100 * np.eye(2))

        def PX(self, t, xp):
            spread = np.array([self.sd_level, self.sd_slope])
            return laws.MvNormal(np.stack([xp.sum(1), xp[:, 1]], 1), spread, np.eye(2))

        def PY(self, t, xp, x):
            if np.isnan(y[t]):
                return Unread()
            return laws.Normal(x[:, 0] + self.wind * u[t, 0] + self.temp * u[t, 1], self.sd_noise)

    class Prior(laws.StructDist):
        def logpdf(self, theta):  # NumPy no longer takes an array of one for a number
            return super().logpdf(theta).item()

    prior = Prior(
        {k: laws.Gamma(2.0, 0.01) if k.startswith("sd") else laws.Normal() for k in OZONE}
    )
    first = np.zeros(1, prior.dtype)
    for name, value in start.items():
        first[name] = value
    chain = mcmc.PMMH(
        steps,
        ssm_cls=Trend,
        prior=prior,
        data=y,
        Nx=count,
        theta0=first,
        verbose=0,
        rw_cov=np.diag([(0.1 * start[k]) ** 2 for k in first.dtype.names]),
    )
    chain.run()
    return {k: torch.tensor(chain.chain.theta[k][steps // 4 :].copy()) for k in OZONE}


def metropolis(count=300, steps=4000):
    """Both sides adapt their proposals from the same start, and drop the first quarter."""
    (y, u), start = ozone(), {k: torch.tensor(v) for k, v in OZONE.items()}
    np.random.seed(0)
    pyro.set_rng_seed(0)

    def ours():
        program = pj.BranchingFilter(Ozone(), count).pyro_model
        kernel = pj.ParticleMH(
            program, init_strategy=pyro.infer.autoguide.init_to_value(values=start)
        )
        mcmc = MCMC(kernel, steps - steps // 4, steps // 4, disable_progbar=True)
        mcmc.run(y, None, u)
        return mcmc.get_samples()

    costs = []
    for side in (ours, lambda: _their_chain(y.numpy(), u.numpy(), OZONE, count, steps)):
        draws, taken = once(side)
        sizes = torch.stack([effective_sample_size(draws[k][None].double()) for k in OZONE])
        costs.append(taken / float(sizes.median()))
        means = {k: round(float(draws[k].mean()), 2) for k in OZONE}
        yield f"{taken:.0f} s, effective draws {sizes.round().tolist()}, means {means}"
    yield Row(f"Ozone, {count} particles, one effective draw", "particles", *costs, 5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (measles, estimates, iterated, metropolis):
        for line in part() if part.__name__ in (sys.argv[1:] or [part.__name__]) else ():
            print(line, flush=True)
