"""Whether a series can be fitted at all, and which of its unknowns the data determine."""

import math

import torch
from torch import Tensor

from .._arguments import names_of
from .._driver.problem import Problem
from .._model.base import components
from .._model.checks import defines
from .._model.estimands import Estimands
from .._model.layout import ParameterLayout
from .._ops.factors import diagonal, scaled_inverse
from .._status import Status, has_failed
from .readings import Tally

MOST_UNKNOWNS, MOST_WORK = 500, 2e7
"""They admit 50 states with Q, R and the start all unknown."""
LEFT_OPEN = 0.25
"""A parameter is not identified if the data leave this share of the weak penalty's variance."""
_SPARE_READINGS = 2
"""Beyond one for each unknown. With fewer, the residuals say nothing of the noise."""
_FLAT_STEPS = 20.5
"""Of the instrument's resolution. A well that stays within them has only settled or evaporated."""
_CHANCE = 3.0
"""Chance alone gains half a unit of log-likelihood for each unknown, and seldom so many more."""
_COLLINEAR = 1e-3
"""A variance inflated by this share of one over the machine's precision rests on round-off."""
_GRAVITY = (
    *(Status.POOR_FIT, Status.NOT_CONVERGED, Status.NOT_IDENTIFIED),
    *(Status.UNFITTED, Status.FLAT, Status.TOO_SHORT),
)
"""Each can cause those before it, and so is the one to report."""


def _check_size(problem: Problem, unknowns: int) -> None:
    """Refuse a fit whose derivatives, one for each unknown, would take hours."""
    n = problem.system.n
    # Only a filter's covariance makes the cost cubic. The information's grows with the unknowns.
    filtered = "process_cov" in problem.system.trace or problem.system.noisy_states
    if unknowns > MOST_UNKNOWNS or (filtered and unknowns * n**3 > MOST_WORK):
        raise ValueError(
            f"This fit has {n} states and {unknowns} unknown numbers, which is too large for a "
            f"method that carries a derivative for each. The limits are {MOST_UNKNOWNS} unknowns, "
            f"and {MOST_WORK:.0e} for unknowns times states cubed. Give the noise and the start as "
            "a few PyroParams, and fit them by SVI on EKF(model).pyro_model, whose gradient costs "
            "the same for any number. For hundreds of states, use Joint(ETKF(model))."
        )


def require_unknowns(problem: Problem, estimands: Estimands, pooled: bool = False) -> int:
    """The readings that a series needs. Raises if none has them, or nothing is unknown."""
    if not estimands:
        raise ValueError(
            "The model has nothing to estimate. Leave something unknown, or use a plain filter "
            "such as EKF."
        )
    layout = estimands.layout
    _check_size(problem, layout.size)
    needed = _SPARE_READINGS + sum(v.block.size for v in estimands.values() if not v.prior)
    readings = (~problem.rows.y.isnan()).sum((1, 2))
    most = int(readings.sum() if pooled else readings.max())
    if most < needed and problem.carry is None and not (problem.streaming or problem.piece):
        raise ValueError(
            f"`y` has too few points: {most} readings, where the {layout.size} unknown numbers in "
            f"{names_of(layout.public.slices)} need at least {needed}. Give more data, fix some "
            "unknowns with params=, or use step() to begin a stream."
        )
    return needed


def is_flat(problem: Problem, seen: Tally) -> Tensor:
    """Constant; or, with parameters to find, mostly repeated within a few steps of resolution."""
    flat, counts = ~(seen.high > seen.low), defines(problem.settings.model, "observation_dist")
    if any(not v.unset for v in problem.estimands.values()) and not counts:
        narrow = seen.high - seen.low < _FLAT_STEPS * seen.resolution
        flat = flat | (narrow & (seen.repeats > seen.readings / 2))
    return flat.all(1)


def _signal(layout: ParameterLayout, seen: Tally, score: Tensor) -> Tensor:
    """In standard deviations: how far a fit beats noise about a constant, beyond chance."""
    gain = (score - seen.constant_score).clamp(min=0)
    return (2 * gain).sqrt() - math.sqrt(layout.size + 2 * _CHANCE)


def _moving(problem: Problem, layout: ParameterLayout, like: Tensor) -> Tensor:
    """The parameters of the dynamics, unless a known R keeps noise from standing in for them."""
    system = problem.system.integrated()
    moving = system.trace.reads(system.kind) if "observation_cov" in layout.slices else ()
    return layout.marks(like, lambda block: block.name in moving)


def without_signal(problem: Problem, layout: ParameterLayout, seen: Tally, score: Tensor) -> Tensor:
    """Marks the parameters of the dynamics, in series that noise about a constant fits as well.

    A fit to such a series finds some narrow minimum, which says nothing about the system.
    """
    return (_signal(layout, seen, score) < 0)[:, None] & _moving(problem, layout, score)


def narrowly_passed(
    problem: Problem, layout: ParameterLayout, seen: Tally, score: Tensor
) -> Tensor:
    """The factor `(series, 1)` on the standard errors of a fit that only just shows a signal.

    Among such fits, those that chance has flattered are common. This follows the 95% limit for a
    normal variable, given that it has passed a threshold, up to a factor of two.
    """
    margin = _signal(layout, seen, score).nan_to_num(torch.inf).clamp(min=1)
    return 1 + ((1 - margin**2) / 2).exp()[:, None] * _moving(problem, layout, score).any()


def collinear(information: Tensor) -> Tensor:
    """Which coordinates lie along a direction that carries no information, `(..., p)`."""
    inflation = diagonal(scaled_inverse(information)) * diagonal(information)
    return (diagonal(information) <= 0) | (
        inflation > _COLLINEAR / torch.finfo(inflation.dtype).eps
    )


def gravest(findings: dict[Status, Tensor]) -> Tensor:
    """Each series' status, from masks by status."""
    status = torch.zeros_like(findings[Status.TOO_SHORT], dtype=torch.int64)
    for code in [code for code in _GRAVITY if code in findings]:
        status = torch.where(findings[code], code, status)
    return status


def _named(problem: Problem, layout: ParameterLayout, marks: Tensor) -> str:
    labels = layout.public.labels(components(problem.system.states, problem.system.observed))
    return names_of([label for label, hit in zip(labels, marks.tolist(), strict=False) if hit])


def guessed_noise_notes(problem: Problem, layout: ParameterLayout, guessed: Tensor) -> list[str]:
    """A note on the process variances that no reading has responded to in some series."""
    if not (unfelt := guessed.any(0) & layout.log_variances(guessed, "process_cov")).any():
        return []
    return [
        f"No reading responds to {_named(problem, layout, unfelt)}. That noise is only a guess, "
        "and so are the bands of the states that it drives. Give it, if you need them."
    ]


def unidentified_cautions(
    problem: Problem, layout: ParameterLayout, weak: Tensor, status: Tensor
) -> list[str]:
    """A warning that names what the data cannot determine, if that is so in every series."""
    usable = ~has_failed(status)
    if not usable.any() or not weak[usable].any(1).all():
        return []
    names = _named(problem, layout, weak[usable].any(0))
    return [f"The data do not identify {names}. Fix some of them, or see pj.subset_selection."]
