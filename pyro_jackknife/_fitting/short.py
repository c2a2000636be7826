"""Intervals for a series that cannot say how much of its scatter is process noise.

With a dozen readings the penalty on small variances outweighs the data, and process noise takes the
place of a real component. With many, it can still drag loose parameters to where they hide the
noise. So the fit is repeated with that penalty lightened by degrees. Those fits are points on the
profile likelihood of the process noise, and the intervals span them all.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.batches import assign, select
from .._ops.factors import diagonal, scaled_inverse, standard_errors
from .._ops.least_squares import Fit
from .._ops.nested import map_tensors
from .._results.diagnostics import Z95
from .objective import ROUGH, Objective
from .penalty import Penalty
from .tails import student

READINGS_EACH = 10
"""With more readings than this for each unknown, one mode and its curvature describe the fit."""
_WEIGHTS = (0.25, 0.02)
"""Of the penalty on small process variances. The last leaves them to the data."""
_QUIET = 6.0
"""A second start has process variances so much lower in their logarithm: a four-hundredth."""
_EVIDENCE = 1.0
"""A lighter penalty has to gain this much log-likelihood to move the estimate."""
_TEMPER = 0.25
"""The weight of a fit's lower likelihood against it. So few readings often favour no process noise
by chance, and at full weight the intervals covered 0.75 to 0.89 of the time."""
_LOOSE = 0.2
"""In scales. A parameter with a larger standard error can be dragged far along a curved ridge."""
_PULL = 0.25
"""In standard errors. A smaller bias costs a 95% interval under a hundredth of its coverage."""


class Short(NamedTuple):
    fit: Fit
    stretch: Tensor
    """The least factor by which each standard error has to be widened."""


def _lightened(penalty: Penalty, process: Tensor, weight: float) -> Penalty:
    held = penalty.variance_penalty * process
    return penalty._replace(variance_penalty=penalty.variance_penalty - (1 - weight) * held)


def data_cost(fit: Fit, penalty: Penalty) -> Tensor:
    """The cost without the penalty on variances."""
    return fit.cost - penalty.on_variances(fit.theta).sum(-1)


def pulled(objective: Objective, fit: Fit, parameters: Tensor) -> Tensor:
    """The series in which the penalty on process variances drags a loose parameter along."""
    penalty, inverse = objective.penalty, scaled_inverse(fit.information)
    errors = diagonal(inverse).sqrt()
    if not (loose := parameters & (errors > _LOOSE * penalty.scale)).any():
        return loose.any(1)
    process = objective.layout.log_variances(fit.theta, "process_cov")
    push = penalty.variance_penalty * process * (penalty.center - fit.theta).clamp(-1, 1)
    return (loose & ((inverse * push[:, None]).abs().sum(2) > _PULL * errors)).any(1)


def profiled(objective: Objective, fit: Fit, cold: Tensor, index: Tensor) -> Short:
    """Refit the series of `index`. The objective takes on the penalty of each chosen fit."""
    layout, first, count = objective.layout, objective.penalty, len(fit.cost)
    process = layout.log_variances(cold, "process_cov")
    fits, penalties = [fit.take(index)], [select(first, index)]
    for weight in _WEIGHTS if process.any() else ():
        lighter = replace(objective, penalty=_lightened(first, process, weight))
        starts = torch.cat([fits[-1].theta[:, None], cold[index, :1] - _QUIET * process], 1)
        fits.append(lighter.minimize(starts, ROUGH, series=index).best_of(2))
        penalties.append(select(lighter.penalty, index))
    costs = torch.stack([data_cost(*pair) for pair in zip(fits, penalties, strict=True)], 1)
    excess = (costs - costs.amin(1, keepdim=True)).nan_to_num(torch.inf)
    choice = (excess <= _EVIDENCE * process.sum()).byte().argmax(1)
    every, tried = (
        map_tensors(lambda *v: torch.stack(v, 1), *parts) for parts in (fits, penalties)
    )
    chosen, penalty = map_tensors(lambda v: v[torch.arange(len(v)), choice], (every, tried))
    room = (Z95**2 - 2 * _TEMPER * excess)[..., None]
    errors = standard_errors(every.information)
    reach = (every.theta - chosen.theta[:, None]).abs() + room.sqrt() * errors
    own = errors[torch.arange(len(index)), choice]
    stretch = (reach.nan_to_num(0.0).amax(1) / (Z95 * own)).nan_to_num(1.0).clamp(min=1)
    readings = (~objective.rows.y[index].isnan()).sum((1, 2))
    freedom = (readings - (~layout.log_variances(cold)).sum()).clamp(min=2).to(reach)[:, None]
    least = torch.ones_like(fit.theta)
    least[index] = torch.where(layout.log_variances(cold), 1.0, stretch * student(freedom))
    fit.put(index, chosen)
    objective.penalty = assign(map_tensors(Tensor.clone, first), index, penalty, count)
    return Short(fit, least)
