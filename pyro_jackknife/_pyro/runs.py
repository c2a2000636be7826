"""Run `Bayes`, the jackknife guide, SVI or NUTS on a filter's posterior, each with its check."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import pyro
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_value
from pyro.optim import ClippedAdam
from torch.distributions import biject_to

from .._arguments import Params, names_of
from .._data.data import Data
from .._driver.algorithm import pose_for
from .._driver.problem import pose
from .._driver.rerun import mixture_of, result_of
from .._driver.settings import Settings
from .._errors import ModelError
from .._estimators.bayes.method import Bayes
from .._filters.base import Filter
from .._filters.kalman import UKF
from .._filters.open_loop import OpenLoop
from .._fitting.lanes import at_draws
from .._model.base import StateSpaceModel
from .._model.values import Needs
from .._ops.nested import Tensors, map_tensors
from .._progress import progress, shown
from .._results.posterior import Posterior
from .._results.result import Result
from .._status import Status
from .checks import shortfall
from .guides import AutoJackknife
from .metropolis import ParticleMH
from .program import Program

_R_HAT, _ELBO_TREND = 1.05, 0.5
"""The usual limit for chains that have mixed; and a gain that moves a fit by a standard error."""
_THIN = 4
"""So many Metropolis steps cost about what one of NUTS does."""


class Sampled(NamedTuple):
    draws: Tensors
    checks: dict[str, Tensors] = {}
    """For a sampler, `ess` by site; for chains, `r_hat` too."""
    elbo_trend: float = torch.nan
    """For SVI, how much the ELBO rose between the last two tenths of the run."""
    doubt: str = ""
    """Why the draws are not to be trusted, if its own check failed."""


def bayesian_filter(
    model: StateSpaceModel, kind: type[Filter] | Filter | None, data: Data, params: Params | None
) -> tuple[Filter, Params]:
    """The filter for a model in which every unknown has a prior, and its `params`; or a refusal."""
    made = kind(model) if isinstance(kind, type) else kind
    needs = Needs(
        unknowns=True,
        unset=True,
        noise_free=bool(made and made._needs.noise_free),
        density=True,
        draws=True,
    )
    problem = pose(Settings(model), needs, data, params)
    trace, params = problem.system.trace, dict(params or {})
    exact_start = not needs.noise_free and "initial_cov" not in trace
    lacking = [name for name, v in problem.estimands.items() if not v.prior]
    lacking += ["initial_cov"] * (
        exact_start and not trace.reads("initial_mean") and "initial_mean" not in lacking
    )
    if lacking:
        raise ModelError(
            f"SVI and NUTS need a prior or a value for {names_of(lacking)}. Make each a "
            "PyroSample, or fix it. For a model with no process noise, set process_cov = 0."
        )
    if not problem.estimands:
        raise ModelError("The model has no unknown with a prior, so there is nothing to sample.")
    params |= {"initial_cov": 0.0} if exact_start else {}
    known_start = "initial_cov" not in trace or not (
        trace.reads("initial_cov") or trace.run("initial_cov", problem.p.constants[0], {}).any()
    )
    return made or (OpenLoop if known_start and not problem.system.noisy_states else UKF)(
        model
    ), params


def _guide_draws(guide: AutoJackknife, count: int) -> Tensors:
    with torch.no_grad():
        latent = guide.get_posterior().sample((count,))
        return {
            site["name"]: biject_to(site["fn"].support)(free)
            for site, free in guide._unpack_latent(latent)
        }


def by_jackknife(model: Callable, draws: int) -> Sampled:
    guide = AutoJackknife(model)
    doubt = guide._fit((), {})
    return Sampled(_guide_draws(guide, draws), doubt=doubt)


def by_bayes(method: Filter, data: Data, params: Params, draws: int, seed: int) -> Sampled:
    """As in `pyro_model`, all series share every unknown."""
    problem = pose(method, method._needs._replace(unknowns=True), data, params)
    bayes = Bayes(method, draws, shared=list(problem.estimands) if problem.batch else (), seed=seed)
    fit = result_of(bayes, pose_for(bayes, data, params), "none", "ignore")
    prefix = method.model._pyro_name and method.model._pyro_name + "."
    posterior = fit._posterior
    assert posterior.draws is not None
    samples = {prefix + k: v for k, v in posterior.layout.decode(posterior.draws[0]).items()}
    sizes = fit._findings.details["effective_draws"][0]
    effective = {}
    for name, at in posterior.layout.slices.items():
        shape = samples[prefix + name].shape[1:]
        whole = len(sizes[at]) == shape.numel()
        effective[prefix + name] = sizes[at].view(shape) if whole else sizes[at].min().expand(shape)
    failed = fit.failed.any() or (fit._findings.status == Status.NOT_CONVERGED).any()
    return Sampled(samples, {"ess": effective}, doubt="islands disagree" if failed else "")


def by_svi(model: Callable, draws: int, steps: int) -> Sampled:
    """A full-rank Gaussian, trained from the jackknife's in steps that suit its width."""
    guide = AutoJackknife(model)
    guide._fit((), {})
    width = float(guide.get_posterior().stddev.detach().log().mean().exp())
    optimizer = ClippedAdam(
        lambda name: {  # type: ignore[arg-type]
            "lr": 0.2 * width if name.endswith("loc") else 0.03,
            "lrd": 0.05 ** (1 / steps),
        }
    )
    svi = SVI(model, guide, optimizer, Trace_ELBO(num_particles=8, vectorize_particles=True))
    losses = torch.tensor([svi.step() for _ in progress(range(steps), "SVI")], device="cpu")
    *_, before, last = losses.flip(0).split(max(steps // 10, 1))[::-1]
    trend = float(before.median() - last.median())
    doubt = shortfall(Program(model, (), {}), guide.get_posterior())
    if abs(trend) >= _ELBO_TREND:
        doubt = f"ELBO still moved by {trend:.2g} at the end"
    return Sampled(_guide_draws(guide, draws), elbo_trend=trend, doubt=doubt)


def by_nuts(
    model: Callable, start: Sampled, draws: int, warmup: int, chains: int, sampled: bool = False
) -> Sampled:
    """Or by `ParticleMH`, for a `sampled` likelihood. Its short steps are thinned."""
    runs = []
    for chain in range(chains):
        first = init_to_value(values={k: v[chain] for k, v in start.draws.items()})
        thin = _THIN if sampled else 1
        kernel = (
            ParticleMH(model, init_strategy=first)
            if sampled
            else NUTS(model, init_strategy=first, full_mass=True, max_tree_depth=7)
        )
        mcmc = MCMC(
            kernel,
            num_samples=thin * (draws // chains),
            warmup_steps=thin * warmup,
            disable_progbar=not shown(),
        )
        mcmc.run()
        runs.append({k: v[::thin] for k, v in mcmc.get_samples().items()})
    grouped = {name: torch.stack([run[name] for run in runs]) for name in runs[0]}
    r_hat = {k: pyro.ops.stats.split_gelman_rubin(v) for k, v in grouped.items()}
    effective = {k: pyro.ops.stats.effective_sample_size(v) for k, v in grouped.items()}
    worst = float(torch.cat([v.flatten() for v in r_hat.values()]).max())
    return Sampled(
        {k: v.flatten(0, 1) for k, v in grouped.items()},
        {"r_hat": r_hat, "ess": effective},
        doubt="" if worst < _R_HAT else f"chains have not mixed: R-hat is {worst:.2f}",
    )


def as_result(name: str, method: Filter, runs: list[Sampled], data: Data, params: Params) -> Result:
    """The states of each series of a batch, under the draws of its own run."""
    problem = pose(method, method._needs._replace(unknowns=True), data, params)
    layout = problem.estimands.layout
    prefix = method.model._pyro_name and method.model._pyro_name + "."
    draws = map_tensors(lambda *v: torch.stack(v).double(), *(run.draws for run in runs))
    coordinates = [block.encode(draws[prefix + block.name]) for block in layout]
    posterior = Posterior.of_draws(layout, torch.cat(coordinates, 2))
    with torch.no_grad():
        pooled = mixture_of(
            method, at_draws(method, method._prepare(problem), posterior), "all"
        ).record()
    unsettled = pooled._findings.status.new_tensor([bool(run.doubt) for run in runs])
    status = pooled._findings.status.maximum(unsettled * Status.NOT_CONVERGED)
    findings = pooled._findings._replace(status=status, fixed=problem.values)
    info = replace(pooled._info, method=name)
    return Result(info, pooled._history, findings, posterior, None, pooled._origin, True)
