"""Where the Gaussian at a refit's minimum is too narrow, and by how much.

**The penalty.** With a dozen readings the penalty on small variances outweighs the data, and
process noise takes the place of a real component. With many, it can still drag loose parameters to
where they hide the noise. So the fit is repeated with that penalty lightened by degrees. Those fits
are points on the profile likelihood of the process noise, and the intervals span them all.

**The skew.** A rate is fitted by its logarithm, but the predictions may be linear in the rate
itself, or in its reciprocal. An interval that is symmetric in the logarithm then shuts out a zero,
or an infinity, that the data allow. So the Box-Cox power is found under which the standard error
stays constant along the parameter's profile: 1 for the rate, and -1 for the reciprocal.

**A vague Q.** A standard error that rests on one is itself vague, however many rows there are. It
gets Student's width, with Satterthwaite's degrees of freedom for a common factor on all of Q.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.curvature import PROBE, probe
from ..._fitting.derivatives import DifferentiatedFilter
from ..._fitting.guesses import Solution
from ..._fitting.objective import Objective
from ..._fitting.penalty import Penalty
from ..._fitting.search import ROUGH, cheapest, descend
from ..._ops.batches import put, select
from ..._ops.factors import diagonal, scaled_inverse, standard_errors
from ..._ops.least_squares import Minimum
from ..._ops.nested import map_tensors
from ..._results.checks import Z95
from .tuning import Tuning


class Tails(NamedTuple):
    """Each is `(series, p)`."""

    skew: Tensor
    """Zero where it does not matter."""
    inflation: Tensor
    """Of each variance, for Student's width."""


def _student(freedom: Tensor) -> Tensor:
    """The ratio of Student's 97.5% point to the normal's, by Fisher's expansion."""
    return 1 + 1.21 / freedom + 1.44 / freedom**2


def data_cost(fit: Minimum, penalty: Penalty) -> Tensor:
    """The cost without the penalty on variances."""
    return fit.cost - penalty.on_variances(fit.theta).sum(-1)


def pulled(objective: Objective, fit: Minimum, parameters: Tensor, tuning: Tuning) -> Tensor:
    """The series in which the penalty on process variances drags a loose parameter along."""
    penalty = objective.penalty
    inverse = scaled_inverse(fit.information)
    errors = diagonal(inverse).sqrt()
    loose = parameters & (errors > 2 * tuning.linear * penalty.scale)
    process = objective.layout.log_variances(fit.theta, "process_cov")
    push = penalty.variance_penalty * process * (penalty.center - fit.theta).clamp(-1, 1)
    return (loose & ((inverse * push[:, None]).abs().sum(2) > tuning.pull * errors)).any(1)


def lightened(
    fit: Solution, cold: Tensor, index: Tensor, tuning: Tuning
) -> tuple[Solution, Tensor]:
    """With the series of `index` refitted; and the least inflation of each variance.

    A lighter penalty moves the estimate only if it gains a unit of log-likelihood for each process
    variance.
    """
    objective, minimum = fit
    penalty = objective.penalty
    variance = objective.layout.log_variances(cold)
    process = objective.layout.log_variances(cold, "process_cov")
    tried = [(minimum.take(index), select(penalty, index))]
    for weight in tuning.lightened if process.any() else ():
        less = penalty.variance_penalty - (1 - weight) * (penalty.variance_penalty * process)
        lighter = replace(objective, penalty=penalty._replace(variance_penalty=less))
        starts = torch.stack([tried[-1][0].theta, cold[index, 0] - tuning.silent * process], 1)
        found = descend(lighter.density, starts, ROUGH, series=index)
        tried.append((cheapest(found), select(lighter.penalty, index)))
    minima, penalties = map_tensors(lambda *v: torch.stack(v, 1), *tried)
    costs = data_cost(minima, penalties)
    excess = (costs - costs.amin(1, keepdim=True)).nan_to_num(torch.inf)
    choice = (objective.everyone[: len(index)], (excess <= process.sum()).byte().argmax(1))
    chosen, own = map_tensors(lambda v: v[choice], (minima, penalties))
    errors = standard_errors(minima.information)
    room = (Z95**2 - 2 * tuning.temper * excess)[..., None]
    reach = (minima.theta - chosen.theta[:, None]).abs() + room.sqrt() * errors
    spanned = (reach.nan_to_num(0.0).amax(1) / (Z95 * errors[choice])).nan_to_num(1.0).clamp(min=1)
    freedom = (objective.readings[index] - (~variance).sum()).clamp(min=2).to(reach)[:, None]
    inflation = torch.where(variance, 1.0, spanned * _student(freedom)) ** 2
    return (
        Solution(
            replace(objective, penalty=put(penalty, index, own)), minimum.replaced(index, chosen)
        ),
        torch.ones_like(minimum.theta).index_copy(0, index, inflation),
    )


def _skewable(model: DifferentiatedFilter, like: Tensor) -> Tensor:
    """The coordinates that can have a skew: those of steady unknowns with a bound."""
    steady = model.layout.marks(like, lambda block: block.name not in model.system.tracked.slices)
    return model.layout.bounded(like) & steady


def posterior_skew(
    model: DifferentiatedFilter, skew: Tensor, size: int | None = None
) -> Tensor | None:
    """As a `Posterior` has it, for the first so many coordinates."""
    skewable = _skewable(model, skew)
    return skew.where(skewable, torch.nan)[:, :size] if skewable.any() else None


def tails(fit: Solution, mended: Tensor, parameters: Tensor, tuning: Tuning) -> Tails:
    """`mended` is the information behind the intervals. What it adds to the fit's is held fixed."""
    objective, (theta, _, _, information, _) = fit
    found = Tails(torch.zeros_like(theta), torch.ones_like(theta))
    bounded = _skewable(objective.summing.filter, theta)
    if not (bounded | parameters).any():
        return found
    cov = scaled_inverse(mended)
    process = objective.layout.log_variances(theta, "process_cov").to(theta)
    freedom = 2 * mended @ process @ process
    vague = ((freedom > 0) & (freedom < tuning.many) & parameters.any()).nonzero()[:, 0]
    loose, own = (bounded & (diagonal(cov) > tuning.linear**2)).nonzero().T
    series = torch.cat([loose, vague])
    if not len(series):
        return found
    move = probe(cov[loose, own], objective.penalty.scale[loose])
    moves = torch.cat([move, PROBE * process.expand(len(vague), -1)])
    there = objective.evaluate(theta[series] + moves, series).information
    moved = scaled_inverse(there + (mended - information)[series])
    along, noisier = (diagonal(moved) / diagonal(cov)[series]).log().split([len(loose), len(vague)])
    power = (-along / (2 * move)).gather(1, own[:, None])[:, 0]
    share = (noisier / PROBE).nan_to_num(0.0).clamp(0, 1)
    width = _student(freedom[vague, None] / (share * parameters) ** 2)
    return Tails(
        found.skew.index_put((loose, own), power.nan_to_num(0.0).clamp(-1, 1)),
        found.inflation.index_copy(0, vague, width**2),
    )
