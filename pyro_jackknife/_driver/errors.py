"""The prediction errors by which a run is judged.

A Gaussian reading has its standardised innovation. Any other has a randomised quantile residual
(Dunn and Smyth, 1996, "Randomized Quantile Residuals"), from its rank among draws of its own
predictive law. That is exactly standard normal under the model, however few the draws.
"""

import torch
from torch import Tensor

from .._ops.batches import for_each
from .._ops.nested import Tensors
from .._ops.random import fold, normal, series_keys
from .._results.checks import RANKED, quantile_residuals
from .._results.posterior import Posterior
from .._results.record import AT_ONCE
from .algorithm import Algorithm
from .problem import Problem
from .readings import draw_readings

_SPENT_ROWS = 6
"""Fewer rows of errors that are too small sway no check."""


def by_rank(method: Algorithm, problem: Problem) -> bool:
    """Whether a reading's predictive law may have far longer tails than a Gaussian's."""
    system = problem.system
    if "other_law" in system.trace or system.regime is not None:
        return True
    rough = any(not site.gaussian for site in system.trace.sites())
    return method._sampled and (rough or system.noise_varies)


def needed(method: Algorithm, problem: Problem) -> frozenset[str]:
    """The history that `judged_errors` reads."""
    names = {"some_prior", "outliers"} if by_rank(method, problem) else {"innovations"}
    return frozenset(names | ({"scores"} if problem.estimands else set()))


def prior_draws(prior: Tensors, cells: Tensor, count: int) -> Tensor:
    """`(cells, count, size)`, spread evenly over the components of each cell's prior."""
    length = prior["prior_mean"].shape[1]
    series = cells // length
    rows = cells % length
    means = prior["prior_mean"][series, rows]
    draws = means[:, torch.arange(count, device=cells.device) * means.shape[1] // count]
    if "prior_factor" not in prior:
        return draws
    factor = prior["prior_factor"][series, rows]
    keys = fold(series_keys(0, 1, -1, cells.device), cells)
    standard = normal(keys, count * factor.shape[2]).view(len(cells), count, -1)
    return draws + standard.to(factor.dtype) @ factor.mT


def _after_the_start(method: Algorithm, problem: Problem, errors: Tensor) -> Tensor:
    """Without the first rows of a long state, whose errors its fitted start has taken up."""
    system = problem.system
    rows = system.n // len(system.observed)
    fitted = "initial_cov" not in system.trace and not method._needs.noise_free
    if not fitted or problem.state is not None or rows < _SPENT_ROWS:
        return errors
    spent = (~errors.isnan()).any(2).cumsum(1) <= rows
    return errors.masked_fill(spent[..., None], torch.nan)


@torch.no_grad()
def judged_errors(
    method: Algorithm, problem: Problem, history: Tensors, posterior: Posterior
) -> Tensors:
    """The `"innovations"` and any `"scores"`, from a history that has what is `needed`."""
    found: Tensors = {k: history[k].detach() for k in ("innovations", "scores") if k in history}
    if "innovations" in found:
        found["innovations"] = _after_the_start(method, problem, found["innovations"])
    if not (by_rank(method, problem) and "prior_mean" in history):
        return found
    y = for_each(problem.readings, problem.count).detach()
    if "outliers" in history:
        y = y.masked_fill(history["outliers"][..., None] > 0, torch.nan)
    if problem.data.remarks is not None:
        sides = problem.data.remarks.chunk(2, -1)[1].expand(*problem.batch, -1, -1)
        y = y.masked_fill(sides.reshape(y.shape) != 0, torch.nan)
    layout = posterior.layout
    cells = (~y.isnan()).any(2).flatten().nonzero()[:, 0]
    errors = torch.full_like(y, torch.nan).flatten(0, 1)
    size = max(AT_ONCE // (RANKED * (problem.system.n + layout.size + y.shape[2])), 1)
    for block in cells.split(size) if len(cells) else ():
        draws = prior_draws(history, block, RANKED)
        if draws.shape[2] < problem.system.n + layout.size:
            center = posterior.center[block // y.shape[1], None].expand(-1, RANKED, -1)
            draws = torch.cat([draws, center.to(draws)], 2)
        readings = draw_readings(problem, block, draws, layout, 0)
        errors[block] = quantile_residuals(y.flatten(0, 1)[block], readings, block % y.shape[1])
    return found | {"innovations": errors.view_as(y)}
