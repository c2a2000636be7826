"""Choose among the optima that several starts reach, and keep the separate ones for inspection."""

import torch
from torch import Tensor

from .._model.layout import ParameterLayout
from .._ops.least_squares import Fit
from .._ops.nested import Tensors, map_tensors
from .._ops.resampling import pick
from .penalty import Penalty

TIE = 0.02
"""Log-likelihoods that differ by less are equal, as when two rates swap their roles."""
APART = 5.0
"""A new optimum lies so many standard errors from every better one, by both their measures."""


def ranked(fit: Fit, penalty: Penalty, parameters: Tensor, tie: float = TIE) -> tuple[Fit, Tensor]:
    """Each series' fits `(series, count)`, best first, and which are the first at their optimum.

    Of tied ones, that whose `parameters` are nearest their guesses comes first.
    """
    every = map_tensors(lambda v: v.unflatten(0, (len(penalty.center), -1)), fit)
    away = (
        ((every.theta - penalty.center[:, None]) / penalty.scale[:, None] * parameters)
        .square()
        .sum(2)
    )
    order = every.cost.argsort(dim=1, stable=True)
    every, away = map_tensors(lambda v: pick(v, order), (every, away))
    steps = every.theta[:, :, None] - every.theta[:, None]
    distance = ((steps @ every.information) * steps).sum(-1)
    worse = torch.ones_like(distance, dtype=torch.bool).triu()
    new = ((torch.minimum(distance, distance.mT) > APART**2) | worse).all(2) & every.converged
    new[:, 0] = True
    excess = every.cost - every.cost[:, :1]
    rank = (
        torch.where(excess < tie, -1 / (1 + away), excess)
        .nan_to_num(torch.inf)
        .where(new, torch.inf)
    )
    order = rank.argsort(dim=1, stable=True)
    return map_tensors(lambda v: pick(v, order), (every, new))


def described(layout: ParameterLayout, theta: Tensor, cost: Tensor, new: Tensor) -> Tensors:
    """As a result's `modes`. A series with fewer optima repeats its best, with no weight."""
    new = new[:, : int(new.sum(1).max())]
    places = torch.arange(new.shape[1], device=new.device) * new
    weight = torch.where(new, -pick(cost, places), -torch.inf).nan_to_num().softmax(1)
    return {"weight": weight, **layout.public.decode(pick(theta, places))}
