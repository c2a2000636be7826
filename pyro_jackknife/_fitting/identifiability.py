"""Which of its unknowns a series determines. The rule is the same for every estimator.

A parameter is not identified if, given a weak prior about its guess, the data leave much of that
prior's variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._driver.problem import Problem
from .._model.estimands import Estimands, guess_scale
from .._model.layout import ParameterLayout
from .._model.system import OBSERVATION_NOISE
from .._ops.factors import diagonal, scaled_inverse
from .._ops.gaussian import dense
from .._ops.nested import map_tensors
from .curvature import DETERMINED
from .penalty import Penalty, quadratic
from .readings import Tally

ENTANGLED = 10.0
"""From this variance inflation factor, other unknowns can stand in for a parameter."""
_LEFT_OPEN = 0.25
"""The share of the weak prior's variance that an identified parameter may keep."""
_PRIOR_LEFT = 0.95
"""And the share of a declared prior's, which may be tight for good reason."""
_CHANCE = 3.0
"""Chance alone gains half a unit of log-likelihood for each unknown, and seldom so many more."""
_COLLINEAR = 1e-3
"""A variance inflated by this share of one over the machine's precision rests on round-off."""
NOISES = {
    *("process_cov", "diffusion", "initial_cov", *OBSERVATION_NOISE),
    *("log_prob", "joint_log_prob", "log_prior"),
}
"""The parts of a model that move no mean."""


class Curvature(NamedTuple):
    """What a fit knows of each series' coordinates."""

    information: Tensor
    penalty: Penalty
    """Has the guesses and the scales."""
    penalized: bool = False
    """Whether the information includes the penalty's."""


class Identification(NamedTuple):
    """Marks `(series, p)`."""

    unidentified: Tensor
    vanished: Tensor
    """The declared noise levels that the data cannot tell from zero."""


def collinear(information: Tensor) -> Tensor:
    """Which coordinates lie along a direction that carries no information, `(..., p)`."""
    inflation = diagonal(scaled_inverse(information)) * diagonal(information)
    limit = _COLLINEAR / torch.finfo(inflation.dtype).eps
    return (diagonal(information) <= 0) | (inflation > limit)


def _with_weak_prior(curvature: Curvature, estimands: Estimands, psi: Tensor) -> Curvature:
    """For a fit that had none. It is never tighter than about a guess at the estimate."""
    layout = estimands.layout
    own = torch.cat([guess_scale(b, psi[:, layout.slices[b.name]]) for b in layout], 1)
    weak = quadratic(curvature.penalty.center, curvature.penalty.scale.maximum(own))
    precision = weak.precision * (estimands.parameters(psi) | layout.log_variances(psi))
    return Curvature(curvature.information + torch.diag_embed(precision), weak, True)


def identification(
    problem: Problem, estimands: Estimands, psi: Tensor, curvature: Curvature
) -> Identification:
    """A noise level that the data take towards zero, by itself, counts as identified.

    Its logarithm is loose, but the answer is plain: there is little of that noise.
    """
    layout = estimands.layout
    confounded = torch.zeros_like(psi, dtype=torch.bool)
    if not curvature.penalized:
        confounded = collinear(curvature.information) & ~layout.log_variances(psi)
        curvature = _with_weak_prior(curvature, estimands, psi)
    information, penalty, _ = curvature
    variances = diagonal(scaled_inverse(information))
    most = torch.where(penalty.prior > 0, _PRIOR_LEFT, _LEFT_OPEN)
    left_open = estimands.parameters(psi) & (variances * penalty.curvature > most)
    trace = problem.system.trace
    signal = trace.reads(*trace.outputs.keys() - NOISES)
    noise = layout.bounded(psi) & layout.marks(psi, lambda block: block.name not in signal)
    alone = variances * diagonal(information) < ENTANGLED
    vanished = left_open & noise & alone & (psi < penalty.center - DETERMINED)
    return Identification((left_open | confounded) & ~vanished, vanished)


def variance_powers(problem: Problem, layout: ParameterLayout, guess: Tensor) -> Tensor:
    """For each coordinate of a noise level: 1 if that is a variance, and 2 if it is a deviation.

    A variance A + B exp(k psi) has differences in psi whose ratio is exp(k).
    """
    system = problem.system.untracked()
    p, row = map_tensors(lambda v: v[0].detach(), (problem.p, problem.rows.during(0, 1)))
    u = None if row.input is None else row.input[0]

    def variances(psi: Tensor) -> Tensor:
        values = p.given(layout.public.decode(psi))
        at = (values, row.time[0], psi.new_ones(system.n), u)
        factors = [system.initial(values)[1], system.gain(*at)]
        factors += [system.noise(*at)] if "observe" in system.trace else []
        return torch.cat([dense(factor).square().sum(1) for factor in factors])

    steps = torch.diag(torch.ones_like(guess))
    here = variances(guess)
    rise = torch.stack([variances(guess + step) for step in steps]) - here
    fall = here - torch.stack([variances(guess - step) for step in steps])
    moved = (rise / here).abs().nan_to_num().argmax(1, keepdim=True)
    return (rise / fall).gather(1, moved)[:, 0].log().nan_to_num(2.0, 2.0, 2.0).clamp(1, 2)


def _signal(layout: ParameterLayout, seen: Tally, score: Tensor) -> Tensor:
    """In standard deviations: how far a fit beats noise about a constant, beyond chance."""
    gain = (score - seen.constant_score).clamp(min=0)
    return (2 * gain).sqrt() - math.sqrt(layout.size + 2 * _CHANCE)


def _dynamic(problem: Problem, layout: ParameterLayout, like: Tensor) -> Tensor:
    """The parameters of the dynamics, unless a known R keeps noise from standing in for them."""
    system = problem.system.integrated()
    moving = system.trace.reads(system.kind) if "observation_cov" in layout.slices else ()
    return layout.marks(like, lambda block: block.name in moving)


def without_signal(problem: Problem, layout: ParameterLayout, seen: Tally, score: Tensor) -> Tensor:
    """Marks the parameters of the dynamics, in series that noise about a constant fits as well.

    A fit to such a series finds some narrow minimum, which says nothing about the system.
    """
    return (_signal(layout, seen, score) < 0)[:, None] & _dynamic(problem, layout, score)


def selection_factor(
    problem: Problem, layout: ParameterLayout, seen: Tally, score: Tensor
) -> Tensor:
    """The factor `(series, 1)` on the standard errors of a fit that only just shows a signal.

    Among such fits, those that chance has flattered are common. This follows the 95% limit for a
    normal variable, given that it has passed a threshold, up to a factor of two.
    """
    margin = _signal(layout, seen, score).nan_to_num(torch.inf).clamp(min=1)
    return 1 + ((1 - margin**2) / 2).exp()[:, None] * _dynamic(problem, layout, score).any()
