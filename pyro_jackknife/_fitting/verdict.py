"""Whether a problem can be fitted at all, each series' status, and what to tell the user."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import names_of
from .._data.rows import Row
from .._driver.problem import Problem
from .._model.base import components
from .._model.checks import defines
from .._model.estimands import Estimands
from .._model.layout import ParameterLayout
from .._ops.factors import diagonal
from .._results.posterior import Posterior
from .._status import Status
from .curvature import DETERMINED
from .identifiability import NOISES
from .readings import Tally

Marks = dict[Status, Tensor]
"""For some statuses, the series that have earned each."""
MOST_UNKNOWNS = 500
"""A fit carries a derivative for each, and inverts their information."""
_MOST_WORK = 2e7
"""Of unknowns times states cubed. It admits 50 states with Q, R and the start all unknown."""
_SPARE_READINGS = 2
"""Beyond one for each unknown. With fewer, the residuals say nothing of the noise."""
_FLAT_STEPS = 20.5
"""Of the instrument's resolution. A well that stays within them has only settled or evaporated."""
_GROWN = 1.5
"""Unless it ends at this multiple of its lowest reading, over at least a quarter of those steps."""
_GRAVITY = (
    *(Status.POOR_FIT, Status.NOT_CONVERGED, Status.NOT_IDENTIFIED),
    *(Status.UNFITTED, Status.OUTLYING, Status.FLAT, Status.TOO_SHORT),
)
"""Each can cause those before it, and so is the one to report."""


class Evidence(NamedTuple):
    """How a fit meets its data. A method gives what it has."""

    readings: Tally | None = None
    log_likelihood: Tensor | None = None
    exact: Tensor | None = None
    """The number of each series' readings that are values, and not only limits."""


def readings_needed(estimands: Estimands) -> int:
    return _SPARE_READINGS + sum(v.block.size for v in estimands.values() if not v.prior)


def require_unknowns(problem: Problem, estimands: Estimands, pooled: bool = False) -> None:
    """Refuse a fit with nothing to find, too much to find, or no series that is long enough."""
    if not estimands:
        raise ValueError(
            "The model has nothing to estimate. Leave something unknown, or use a plain filter "
            "such as EKF."
        )
    own = problem.data.y.shape[:-2]
    if pooled and own.numel() < problem.count:
        raise ValueError(
            f"`y` has the batch shape {tuple(own)}, and `params`, `times` or `inputs` widen it to "
            f"{tuple(problem.batch)}, so each series would be counted several times. Give those "
            f"the batch shape {tuple(own)}."
        )
    layout = estimands.layout
    system = problem.system
    # Only a filter's covariance makes the cost cubic. The information's grows with the unknowns.
    filtered = "process_cov" in system.trace or system.noisy_states
    if layout.size > MOST_UNKNOWNS or (filtered and layout.size * system.n**3 > _MOST_WORK):
        raise ValueError(
            f"This fit has {system.n} states and {layout.size} unknown numbers, which is too large "
            f"for a method that carries a derivative for each. The limits are {MOST_UNKNOWNS} "
            f"unknowns, and {_MOST_WORK:.0e} for unknowns times states cubed. Give the noise and "
            "the start as a few PyroParams, and fit them by SVI on EKF(model).pyro_model, whose "
            "gradient costs the same for any number. For hundreds of states, use "
            "Joint(ETKF(model))."
        )
    needed = readings_needed(estimands)
    readings = (~problem.rows.y.isnan()).sum((1, 2))
    most = int(readings.sum() if pooled else readings.max())
    if most < needed and problem.carry is None and not (problem.streaming or problem.piece):
        raise ValueError(
            f"`y` has too few points: {most} readings, where the {layout.size} unknown numbers in "
            f"{names_of(layout.public.slices)} need at least {needed}. Give more data, fix some "
            "unknowns with params=, or use step() to begin a stream."
        )


def is_flat(problem: Problem, seen: Tally) -> Tensor:
    """Constant; or, with parameters to find, mostly repeated within a few steps of resolution."""
    flat = ~(seen.high > seen.low)
    counts = defines(problem.settings.model, "observation_dist")
    if any(not v.unset for v in problem.estimands.values()) and not counts:
        steps = (seen.high - seen.low) / seen.resolution
        narrow = steps < _FLAT_STEPS
        narrow &= (seen.low <= 0) | (seen.last < _GROWN * seen.low) | (steps < _FLAT_STEPS / 4)
        flat = flat | (narrow & (seen.repeats > seen.readings / 2))
    return flat.all(1)


def sides_of(problem: Problem, rows: Row) -> Tensor:
    """-1 or 1 for a limit, 0 for a value and NaN for no reading, `(series, T, m)`."""
    if rows.input is None or not problem.system.remarked:
        return rows.y * 0
    return rows.input[..., -rows.y.shape[2] :] + rows.y * 0


def one_sided(problem: Problem, estimands: Estimands, exact: Tensor) -> Tensor:
    """Whether too few readings are values, and the limits all point one way.

    Such a likelihood rises without end as the predictions move off in that direction.
    """
    sides = sides_of(problem, problem.each_rows()).flatten(1)
    return ((sides < 0).any(1) ^ (sides > 0).any(1)) & (exact < readings_needed(estimands))


def parameter_scores(problem: Problem, estimands: Estimands, scores: Tensor) -> Tensor:
    """Of the rows' gradients `(series, T, p)`, those that would show a drift; the rest are NaN.

    A change in a noise level shows in the errors themselves.
    """
    trace = problem.system.trace
    signal = trace.reads(*trace.outputs.keys() - NOISES)
    tested = estimands.marks(scores, lambda v: not v.unset and v.block.name in signal)
    return scores.where(tested & (scores != 0), torch.nan)[..., : estimands.layout.public.size]


def gravest(*findings: Marks) -> Tensor:
    """Each series' status."""
    status = torch.zeros_like(next(iter(findings[0].values())), dtype=torch.int64)
    for code in _GRAVITY:
        for marks in [marks for marks in findings if code in marks]:
            status = torch.where(marks[code], code, status)
    return status


def named(problem: Problem, layout: ParameterLayout, marks: Tensor) -> str:
    """The model's own coordinates among those marked `(p,)`, for a message."""
    labels = layout.public.labels(components(problem.system.states, problem.system.observed))
    return names_of([label for label, hit in zip(labels, marks.tolist(), strict=False) if hit])


def counted(series: Tensor, message: str) -> list[str]:
    """A message with the number of the marked series in it, if there are any."""
    return [message.format(int(series.sum()))] if series.any() else []


def swayed_by_priors(estimands: Estimands, posterior: Posterior) -> Tensor:
    """The coordinates `(series, p)` that their priors would move or narrow, had they been used."""
    center, scale = estimands.guesses(posterior.center)
    variances = diagonal(posterior.cov)
    weight = 1 / (1 + scale**2 / variances)
    shift = weight * (center - posterior.center).abs() / variances.sqrt()
    return estimands.marks(center, lambda v: v.prior) & (weight.maximum(shift) > DETERMINED)
