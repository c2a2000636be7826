"""A population's own estimates: their search, and their errors from a jackknife over series."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._fitting.curvature import set_apart, without_effect
from ..._fitting.penalty import Penalty, quadratic
from ..._fitting.search import ROUGH, Density, decrement, descend, ranked
from ..._fitting.starts import scattered
from ..._fitting.subsets import at_least, jackknife_cov
from ..._fitting.summing import Totals
from ..._model.estimands import Estimands
from ..._model.layout import Block
from ..._ops.batches import for_each
from ..._ops.factors import cholesky, diagonal, masked, scaled_inverse
from ..._ops.least_squares import Minimum
from ..._ops.nested import Tensors, map_tensors
from ..._results.posterior import Posterior
from .marginal import NEWTON, Marginal, Terms, Tracking

_FIRST_SPREAD = 0.3
"""In scales: a usual spread between subjects, from which the search starts."""
_QUIETEST = 4.0
"""While all series are fitted as one, a log variance falls no further, or it could not recover."""
_STEP = 0.05
"""Of the differences that give the curvature, in standard errors."""


class Typical(NamedTuple):
    marginal: Marginal
    terms: Terms
    """At the estimates."""
    posterior: Posterior
    information: Tensor
    converged: Tensor
    modes: Tensors = {}
    outlying: Tensor | None = None
    """The series that were left out as no part of the population."""


def _encoded(block: Block, value: Tensor) -> Tensor:
    if block.kind == "bounded" or not (block.root_entries or block.kind == "noise"):
        return block.encode(value.expand(block.shape))
    cov = value if value.dim() == 2 else torch.diag(value.expand(block.shape[0]))
    if cov.shape != block.shape or block.correlations:
        raise RuntimeError("it is not a covariance of independent components")
    if block.kind == "noise":
        return cov.diagonal()[block.variances].log()
    rows, columns = zip(*block.root_entries, strict=True)
    entries = cholesky(cov)[list(rows), list(columns)]
    if not torch.allclose(block.decode(entries), cov):
        raise ValueError(
            "params['between_cov'] must be a covariance, and may have cross terms only with "
            "correlated=True."
        )
    return entries


def held_coordinates(marginal: Marginal, held: Tensors) -> Tensor:
    """The coordinates `(q,)` that `params` fixes, and NaN for the rest."""
    phi = torch.full_like(marginal.scales, torch.nan)
    for block in [block for block in marginal.layout if block.name in held]:
        try:
            coordinates = _encoded(block, held[block.name])
        except RuntimeError:
            coordinates = phi * torch.nan
        if not coordinates.isfinite().all():
            raise ValueError(
                f"params[{block.name!r}] belongs to the population as a whole, so it must be one "
                f"value of shape {block.shape}, strictly inside its constraint."
            )
        phi[marginal.layout.slices[block.name]] = coordinates.to(phi)
    return phi


def _holding(penalty: Penalty, held: Tensor, count: int) -> Penalty:
    """For so many starts, with bounds that meet at the held coordinates."""
    low, high = (v.where(held.isnan(), held) for v in (penalty.low, penalty.high))
    return for_each(penalty._replace(low=low, high=high), count)


def _sound(marginal: Marginal, mu: Tensor) -> Marginal:
    """Without the series that break down at `mu`, so that they cannot spoil the others."""
    series = marginal.series
    sound = marginal.objective.evaluate(for_each(mu, len(series)), series).cost.isfinite()
    return replace(marginal, series=series[sound] if sound.any() else series)


def _as_one(marginal: Marginal, penalty: Penalty, starts: Tensor, held: Tensor) -> Tensor:
    """Where the starts `(count, p)` lead with no effects at all, under the weak penalty."""
    objective = marginal.objective
    series = _sound(marginal, penalty.center).series

    def evaluate(mu: Tensor, lanes: Tensor, weight: Tensor | None) -> Totals:
        found = objective.evaluate(mu.repeat_interleave(len(series), 0), series.repeat(len(mu)))
        cost, gradient, information = (v.unflatten(0, (len(mu), -1)).sum(1) for v in found)
        away = mu - penalty.center
        return Totals(
            cost + (penalty.precision * away**2).sum(1) / 2,
            gradient + penalty.precision * away,
            information + torch.diag(penalty.precision[0]),
        )

    variance = objective.layout.log_variances(starts)
    near = penalty._replace(low=torch.where(variance, penalty.center - _QUIETEST, penalty.low))
    density = Density(evaluate, objective.layout, _holding(near, held, len(starts)))
    return descend(density, starts[:, None], ROUGH).theta[:, 0]


def _errors(marginal: Marginal, fit: Minimum, terms: Terms, free: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance, and the information. Each member of the jackknife leaves out a series."""
    scale = marginal.scales
    expected = fit.information[0]
    steps = _STEP * diagonal(expected).rsqrt().minimum(scale)
    moves = torch.cat([torch.diag(steps), -torch.diag(steps)])
    above, below = marginal.terms(fit.theta + moves, terms.modes).totals.gradient.sum(1).chunk(2)
    observed = (above - below) / (2 * steps[:, None])
    faint = without_effect(expected, scale)
    expected = masked(set_apart(expected, faint), free)
    observed = torch.where(
        faint | faint[:, None], expected, masked((observed + observed.T) / 2, free)
    )
    unit = diagonal(expected).rsqrt().nan_to_num(1.0, 1.0)
    convex = torch.linalg.cholesky_ex(observed * unit * unit[:, None]).info == 0
    information = observed if convex else expected
    inverse = scaled_inverse(information)
    count = max(len(marginal.series), 2)
    members = terms.totals.gradient[0] * ~faint @ inverse * count / (count - 1)
    # The larger of the two, and Student's widening for so few series.
    cov = at_least(jackknife_cov(members, count - 1.0), inverse) * (count + 1) / (count - 1)
    return cov * free * free[:, None], information


def fit_typical(
    marginal: Marginal, estimands: Estimands, penalty: Penalty, held: Tensor, count: int
) -> Typical:
    """From so many starts: first all series as one, and then with their effects."""
    size = len(marginal.scale)
    block = marginal.block
    starts = scattered(estimands, penalty, penalty.center[:, None], count, 0)[0]
    mu = _as_one(marginal, penalty, starts, held[:size])
    marginal = _sound(marginal, mu[:1])
    spread = pad(_FIRST_SPREAD * marginal.scale[marginal.random], (0, block.size - block.shape[0]))
    own = quadratic(spread, marginal.scale[marginal.rows] / 2)
    whole = map_tensors(lambda a, b: torch.cat([a, b[None]], 1), penalty, own).removed()
    tracking = Tracking(marginal, count)
    density = Density(tracking, marginal.layout, _holding(whole, held, count))
    ends = descend(density, torch.cat([mu, spread.expand(count, -1)], 1)[:, None], NEWTON)
    ends = map_tensors(lambda v: v.transpose(0, 1), ends)
    optima = ranked(ends, whole, pad(estimands.parameters(mu), (0, block.size)))
    fit = optima.best
    lane = (ends.theta[0] == fit.theta).all(1).byte().argmax(0, keepdim=True)
    # The sign of a column of L is free.
    signs = torch.where(fit.theta[0, size:] < 0, -1.0, 1.0)[[j for _, j in block.root_entries]]
    signs = pad(signs, (size, 0), value=1.0).to(mu)
    fit = fit._replace(
        theta=fit.theta * signs, information=fit.information * signs * signs[:, None]
    )
    terms = marginal.terms(fit.theta, map_tensors(lambda v: v[lane], tracking.near))
    free = held.isnan().to(mu)
    cov, information = _errors(marginal, fit, terms, free)
    gradient = terms.totals.gradient.sum(1) * free * ~without_effect(information, marginal.scales)
    converged = fit.converged | (decrement(gradient, information[None]) < ROUGH.tolerance)
    # A held coordinate is as well determined as any can be.
    certain = torch.diag((1 - free) / (torch.finfo(mu.dtype).eps * marginal.scales) ** 2)
    return Typical(
        marginal,
        terms,
        Posterior(marginal.layout, fit.theta, cov[None]),
        masked(fit.information[0], free) + certain,
        converged,
        optima.table(marginal.layout) if count > 1 else {},
    )
