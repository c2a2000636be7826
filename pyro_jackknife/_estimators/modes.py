"""The local optima of a noise-free trajectory's fit, and the methods that keep several."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import check_count
from .._data.rows import Row
from .._driver.keep import check_members
from .._driver.problem import Problem
from .._driver.settings import Settings
from .._filters.open_loop import OpenLoop
from .._fitting.approach import led_in
from .._fitting.derivatives import noise_free
from .._fitting.guesses import free_scales, rough_fit
from .._fitting.objective import Objective, for_fitting
from .._fitting.search import ROUGH, TIE, descend, ranked
from .._fitting.starts import first_guesses, scattered
from .._fitting.summing import Summing
from .._model.layout import ParameterLayout
from .._model.values import Needs
from .._ops.factors import symmetric_factor
from .._ops.least_squares import REJECTED, Minimum, Search
from .._ops.nested import map_tensors
from .._ops.random import normal, series_keys, uniform
from .._ops.resampling import pick
from .._results.posterior import DRAWS, Posterior
from .base import Estimator, Fit

_NOTABLE = 0.005
"""A lighter mode moves no 95% interval by much."""


class Modes(NamedTuple):
    """With the axes `(series, modes)` in front. A series with fewer repeats its best."""

    objective: Objective
    minima: Minimum
    weights: Tensor


def find_modes(method: "TrajectoryMethod", problem: Problem, rows: Row) -> Modes:
    """Fit from several starts, on all the rows and on growing shares of them."""
    estimands = problem.estimands
    penalty, cold = first_guesses(problem, estimands, rows, problem.p)
    summing = Summing(noise_free(problem.system, estimands.layout))
    objective = Objective(problem, summing, rows, problem.p, penalty, weighted=True)
    if (free_scales(estimands, cold) & (penalty.center == 0)).any():
        objective = rough_fit(objective, estimands, cold).objective
    starts = scattered(estimands, objective.penalty, cold, method.starts, method.seed)
    both = torch.cat([starts, led_in(objective, starts)], 1)
    objective = objective.unpenalized()
    rough = descend(objective.density, both, ROUGH._replace(trials=25))
    rough, distinct = ranked(rough, objective.penalty, estimands.parameters(cold))
    distinct[:, 1:] &= rough.cost[:, 1:] <= rough.cost[:, :1] + REJECTED
    count = min(method.modes, int(distinct.sum(1).max()))
    chosen = (~distinct).byte().argsort(dim=1, stable=True)[:, :count]
    real = distinct.gather(1, chosen)
    minima = descend(
        objective.density, pick(rough.theta, chosen * real), Search(1e-10, 150), bold=True
    )
    scores = torch.where(real, -minima.cost, -torch.inf)
    top = scores.amax(1, keepdim=True)
    tied = (top - scores < TIE).cumprod(1) > 0  # these keep their order
    return Modes(objective, minima, scores.where(~tied, top).nan_to_num().softmax(1))


def mixture_fit(
    layout: ParameterLayout, weights: Tensor, centers: Tensor, covs: Tensor, seed: int
) -> Fit:
    """The states follow the likeliest mode. The draws are from the Gaussian mixture of them all."""
    order = weights.argsort(dim=1, descending=True, stable=True)
    weights, centers, covs = map_tensors(lambda v: pick(v, order), (weights, centers, covs))
    likeliest = Posterior(layout, centers[:, 0], covs[:, 0])
    fit = Fit(likeliest, modes={"weight": weights, **layout.decode(centers)})
    several = int((weights[:, 1:] > _NOTABLE).any(1).sum())
    if not several:
        return fit
    keys = series_keys(seed, 2 + len(weights), 0, weights.device)
    which = (uniform(keys[0], DRAWS)[:, None] > weights.cumsum(1)[:, None, :-1]).sum(2)
    normals = normal(keys[1], DRAWS * layout.size).view(DRAWS, -1).to(centers.dtype)
    every = centers[:, None] + torch.einsum("skpq,dq->sdkp", symmetric_factor(covs), normals)
    draws = every.take_along_dim(which[..., None, None], 2)[:, :, 0]
    # Each series' own order makes them independent, and leaves its quantiles free of the batch.
    draws = pick(draws, uniform(keys[2:], DRAWS).argsort(1))
    caution = (
        f"{several} series can be fitted in separate ways. `params` and the states are those of "
        "the likeliest; intervals span them all. See `modes`."
    )
    return fit._replace(reported=likeliest._replace(draws=draws), cautions=[caution])


@dataclass(eq=False, repr=False)
class TrajectoryMethod(Estimator, Settings):
    """What the two methods that fit noise-free trajectories share."""

    _: KW_ONLY
    starts: int = 8
    """The number of scattered starts from which minima are sought."""
    modes: int = 4
    """The most separate minima to keep."""
    seed: int = 0
    """Picks the subsets and the starts, which are the same for every series."""

    _needs = Needs(unknowns=True, unset=True, noise_free=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1)
        check_count("modes", self.modes, 1)
        self.seed = self.seed or 0

    def _prepare(self, problem: Problem) -> Problem:
        check_members(self.members, problem.count * problem.rows.length)  # type: ignore[attr-defined]
        return for_fitting(replace(problem, system=problem.system.integrated()))

    def _likelihood(self) -> OpenLoop:
        return OpenLoop(**self._options())
