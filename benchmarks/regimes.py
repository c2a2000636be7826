"""Models with a regime, and their races. Run `python -m benchmarks.regimes`."""

import ast
import importlib.resources
import re
import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.nn import PyroParam

import pyro_jackknife as pj

from .noise_problems import tensor
from .timing import race


class Phases(pj.StateSpaceModel):
    """A hidden Markov model with Gaussian readings."""

    states, observed, regime = ("phase",), ("y",), "phase"

    def __init__(self, **members):
        super().__init__()
        for name, value in members.items():
            setattr(self, name, value)

    def transition(self, t, x):
        return pyro.sample("phase", dist.Categorical(self.changes[x.long()]))

    def observation_dist(self, t, x):
        return dist.Normal(self.means[x.long()], self.scales[x.long()])


class Steady(Phases):
    """Of two labels, which start in their long-run shares."""

    @property
    def initial_regime(self):
        return torch.stack([self.changes[1, 0], self.changes[0, 1]])


class Jumpy(pj.StateSpaceModel):
    """A level that is calm, or is pulled elsewhere and shaken."""

    states, observed, regime = ("level", "phase"), ("y",), "phase"
    initial_mean, initial_cov, observation_cov = 0.0, 1.0, 0.25
    stay, push = 0.9, 1.0

    def transition(self, t, x):
        phase = pyro.sample("phase", dist.Bernoulli(torch.where(x[1] > 0, self.stay, 0.05)))
        level = pyro.sample("level", dist.Normal(0.8 * x[0] + self.push * phase, 0.2 + 0.6 * phase))
        return torch.stack([level, phase])

    def observe(self, t, x):
        return x[:1]


def guessed(kind, means, scales):
    changes = 0.6 * torch.eye(len(means), dtype=torch.float64) + 0.4 / len(means)
    return kind(
        changes=PyroParam(changes, constraints.simplex),
        means=PyroParam(tensor(means)),
        scales=PyroParam(tensor(scales), constraints.positive),
    )


def growth():
    """Hamilton's quarterly growth of US GNP, as statsmodels' tests hold it."""
    path = importlib.resources.files("statsmodels.tsa.regime_switching.tests")
    source = (path / "test_markov_autoregression.py").read_text()
    return np.array(ast.literal_eval(re.search(r"rgnp = (\[.*?\])", source, re.S)[1]))


def races():
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_filter

    jax.config.update("jax_enable_x64", True)
    changes = 0.8 * torch.eye(4, dtype=torch.float64) + 0.05
    values = {"changes": changes, "means": tensor([0, 1, 2, 3]), "scales": tensor([1, 0.5, 1, 2])}
    method = pj.SwitchingFilter(Phases(**values))

    def theirs(own, y):
        scores = jax.scipy.stats.norm.logpdf(y, own["means"], own["scales"])
        return hmm_filter(jnp.full(4, 0.25), own["changes"], scores).marginal_loglik

    total = jax.jit(jax.value_and_grad(lambda own, y: jax.vmap(theirs, (None, 0))(own, y).sum()))
    for series, rows, target in ((1024, 200, 1), (1, 10_000, 0.5)):
        y = pj.simulate(Phases(**values), range(rows), batch=series, seed=0)[1]
        given = ({k: jnp.asarray(v) for k, v in values.items()}, jnp.asarray(y))

        def with_gradient(score, y=y):
            own = {k: v.clone().requires_grad_() for k, v in values.items()}
            score(own, y).sum().backward()
            return own["means"].grad

        def ours(own, y):
            return method.run(y, params=own, keep="none").log_likelihood

        def pyros(
            own, y
        ):  # it steps before its first reading, which leaves even shares as they are
            law = dist.Normal(own["means"][:, None], own["scales"][:, None]).to_event(1)
            return dist.DiscreteHMM(torch.zeros(4).double(), own["changes"].log(), law).log_prob(y)

        work = f"4 regimes, likelihood and gradient, {series:,} x {rows:,} steps"
        peers = {
            "dynamax": lambda given=given: total(*given)[1]["means"].block_until_ready(),
            "DiscreteHMM": lambda own=with_gradient: own(pyros),
        }
        for peer, other in peers.items():
            yield race(work, peer, lambda own=with_gradient: own(ours), other, target, 1e-6)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    y = growth()
    began = time.process_time()
    fit = pj.MaximumLikelihood(pj.SwitchingFilter(guessed(Steady, [-1, 2], [1, 1]))).run(y)
    print(f"Hamilton's series: {fit.status} in {time.process_time() - began:.1f} CPU s")
    for row in races():
        print(row, flush=True)
