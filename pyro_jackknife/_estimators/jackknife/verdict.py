"""The status of each series at the end of a run."""

import torch
from torch import Tensor

from ..._fitting.identifiability import LEFT_OPEN, gravest, is_flat, without_signal
from ..._fitting.readings import Tally
from ..._model.layout import ParameterLayout
from ..._model.system import OBSERVATION_NOISE
from ..._ops.factors import diagonal
from ..._status import Status
from .rivals import ENTANGLED
from .schedule import Progress, Schedule
from .timing import refit_counts

_PRIOR_LEFT = 0.95
"""A parameter is not identified if the data leave this share of its prior's variance."""
_OVERFLOWED = 1e-40
"""No data leave so small a share: the filter's derivatives have grown without bound."""
_AT_BOUND, _DETERMINED = 0.01, 0.25
"""A log variance this near its bound was stopped by it, if its own variance is below the second."""
_NOISES = {
    *("process_cov", "diffusion", "initial_cov", *OBSERVATION_NOISE),
    *("log_prob", "joint_log_prob", "log_prior"),
}
"""The parts of a model that move no mean."""
_LOWERED = 0.5
"""A noise level whose logarithm is this far below its guess has been moved there by the data."""
_NEAR_BUDGET = 0.8
"""A fit that needs this share of the substeps it is allowed was probably stopped by that limit."""


def _held_back(progress: Progress, layout: ParameterLayout, inverse: Tensor) -> Tensor:
    """Which fits were stopped by a limit: on their substeps, or on a variance that matters."""
    psi, penalty, budget = (
        progress.carry.belief.psi,
        progress.refit.penalty,
        progress.refit.effort.budget,
    )
    low = psi < penalty.low + _AT_BOUND
    # Readings with no noise at all take every variance down to its limit, and rightly.
    exact = low[:, layout.slices.get("observation_cov", slice(0))].any(1, keepdim=True)
    pinned = (low & ~exact) | (psi > penalty.high - _AT_BOUND)
    stopped = (pinned & (diagonal(inverse) < _DETERMINED)).any(1)
    return (
        stopped if budget is None else stopped | (progress.carry.most_tries > _NEAR_BUDGET * budget)
    )


def _silenced(schedule: Schedule, progress: Progress, inverse: Tensor) -> Tensor:
    """The declared noise levels that the data have taken towards zero, each by itself.

    The logarithm of such a level is loose, but the answer is plain: there is little of that noise.
    """
    system, layout, now = schedule.problem.system, schedule.estimands.layout, progress.carry.belief
    signal = system.trace.reads(*system.trace.outputs.keys() - _NOISES)
    noise = layout.bounded(now.psi) & layout.marks(now.psi, lambda b: b.name not in signal)
    alone = diagonal(inverse) * diagonal(now.information) < ENTANGLED
    return noise & alone & (now.psi < progress.refit.penalty.center - _LOWERED)


def judge(
    schedule: Schedule, progress: Progress, seen: Tally, inverse: Tensor, needed: int
) -> tuple[Tensor, Tensor]:
    """Each series' status, and the coordinates that its data do not identify."""
    problem, estimands = schedule.problem, schedule.estimands
    refit, layout = progress.refit, estimands.layout
    left = diagonal(inverse) * refit.penalty.curvature
    most = torch.where(refit.penalty.prior > 0, _PRIOR_LEFT, LEFT_OPEN)
    weak = estimands.parameters(left) & (left > most) & ~_silenced(schedule, progress, inverse)
    weak = weak | without_signal(problem, layout, seen, progress.carry.log_likelihood)
    weak = weak if refit.optima is None else weak | refit.optima.disputed
    assert progress.misfit is not None
    # An output that began after the last refit has a noise level that no fit has seen.
    unfinished = False if refit.unread is None else (refit.unread & (seen.readings > 0)).any(1)
    if refit.stuck is not None:  # once refits have ended, the online steps take over
        refitting = progress.refits < len(refit_counts(schedule.options)[0])
        unfinished = unfinished | refit.stuck & refitting
    poor = progress.misfit.gross
    findings = {
        Status.TOO_SHORT: seen.readings.sum(1) < needed,
        Status.FLAT: refit.flat | is_flat(problem, seen),
        Status.UNFITTED: ~refit.fitted | ~left.isfinite().all(1) | (left < _OVERFLOWED).any(1),
        Status.NOT_IDENTIFIED: weak.any(1),
        Status.NOT_CONVERGED: _held_back(progress, layout, inverse) | unfinished,
        Status.POOR_FIT: poor if refit.overstretched is None else poor | refit.overstretched,
    }
    return gravest(findings), weak
