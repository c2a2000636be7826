"""What a run of the schedule comes to: the posterior, the method's own findings, and its notes."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._driver.outcome import Outcome
from ..._errors import FilterWarning, warn
from ..._fitting.curvature import DETERMINED
from ..._fitting.delta import Delta
from ..._fitting.identifiability import Curvature
from ..._fitting.objective import Objective
from ..._fitting.readings import Tally
from ..._fitting.search import mode_table
from ..._fitting.ties import SECOND_WAY
from ..._fitting.verdict import Marks, counted, named, parameter_scores
from ..._model.layout import Auxiliary
from ..._ops.batches import series_label
from ..._ops.factors import diagonal, inflated, symmetric_factor
from ..._results.checks import change
from ..._results.posterior import Posterior
from ..._status import Status, has_failed
from ..base import Fit
from .schedule import Progress, Schedule
from .width import posterior_skew

_STRETCH = 50
"""In rows. Over so many, chance never puts the errors' mean square out by a factor of three."""


def _held_back(schedule: Schedule, progress: Progress, inverse: Tensor) -> Tensor:
    """Which fits were stopped by a limit: on their substeps, or on a variance that matters."""
    tuning = schedule.options._tuning
    psi = progress.carry.belief.psi
    penalty = progress.refit.penalty
    low = psi < penalty.low + tuning.at_bound
    # Readings with no noise at all take every variance down to its limit, and rightly.
    noise = schedule.estimands.layout.slices.get("observation_cov", slice(0))
    pinned = (low & ~low[:, noise].any(1, keepdim=True)) | (psi > penalty.high - tuning.at_bound)
    stopped = (pinned & (diagonal(inverse) < DETERMINED**2)).any(1)
    budget = progress.refit.effort.budget
    if budget is None:
        return stopped
    return stopped | (progress.carry.most_tries > tuning.near_budget * budget)


def _findings(schedule: Schedule, progress: Progress, readings: Tally, inverse: Tensor) -> Marks:
    refit = progress.refit
    left = diagonal(inverse) * refit.penalty.curvature
    exploded = ~(left.isfinite() & (left >= schedule.options._tuning.overflowed)).all(1)
    # An output that began after the last refit has a noise level that no fit has seen.
    unfinished = (refit.unread & (readings.readings > 0)).any(1)
    # Once refits have ended, the online steps finish a search that was stuck.
    unfinished |= refit.stuck & (progress.refits < len(schedule.timetable.counts))
    return {
        Status.FLAT: refit.flat,
        Status.UNFITTED: ~refit.fitted | exploded,
        Status.NOT_CONVERGED: _held_back(schedule, progress, inverse) | unfinished,
        Status.POOR_FIT: refit.nonlinear,
    }


def fit_of(schedule: Schedule, progress: Progress, readings: Tally) -> tuple[Fit, Tensor]:
    """And the series in which the EKF's bias exceeds a standard error."""
    model = schedule.online.filter
    layout = model.layout
    n = model.system.n
    now = progress.carry.belief
    refit = progress.refit
    inverse, inflation = schedule.covariance(progress, schedule.problem.everyone)
    bias = torch.zeros_like(inflation)
    if progress.bias is not None:
        bias = progress.bias.size(inverse, progress.seen) / diagonal(inverse).sqrt()
        bias = bias.nan_to_num() * schedule.estimands.parameters(bias)
    cov = inflated(inverse, inflation + bias**2)
    center, factor = (v[:, n:] for v in schedule.online.joint(now, symmetric_factor(cov)))
    skew = posterior_skew(model, refit.skew, layout.public.size)
    optima = torch.cat([now.psi[:, None], refit.optima.theta[:, 1:]], 1)
    walks = layout.decode(now.psi)[Auxiliary.WALK] if model.system.tracked else None
    fit = Fit(
        Posterior(layout, now.psi, cov),
        _findings(schedule, progress, readings, inverse),
        Curvature(now.information, refit.penalty, penalized=True),
        disputed=refit.optima.disputed,
        reported=Posterior(layout.public, center, factor @ factor.mT, skew=skew),
        details={} if walks is None else {"walk": diagonal(walks)},
        modes=mode_table(layout, optima, refit.optima.cost, refit.optima.distinct),
    )
    return fit, (bias > 1).any(1)


def drift_scores(schedule: Schedule, progress: Progress, gradients: Tensor) -> Tensor:
    """The rows' scores, from the `gradients` of the online steps.

    Those steps follow a drift, and so hide part of it. A series that hints at one is scored again
    at its final estimates, if all its rows are at hand.
    """
    problem = schedule.problem
    scores = parameter_scores(problem, schedule.estimands, gradients)
    if schedule.earlier is not None or scores.isnan().all():
        return scores
    hinted = change(scores, scores=True).chance.amin(1) < schedule.options._tuning.hint
    series = (hinted & ~progress.carry.fault.happened).nonzero()[:, 0]
    if not len(series):
        return scores
    refit = progress.refit
    given = (schedule.rows, problem.p, refit.penalty, refit.effort)
    psi = progress.carry.belief.psi[series]
    again = Objective(problem, schedule.summing, *given).history(psi, series, "scores").outputs
    return scores.index_copy(
        0, series, parameter_scores(problem, schedule.estimands, again["scores"])
    )


def remarks(schedule: Schedule, progress: Progress, biased: Tensor, outcome: Outcome) -> Outcome:
    """The judged outcome, with what else a reader should know."""
    assert outcome.status is not None
    problem = schedule.problem
    layout = schedule.estimands.layout
    refit = progress.refit
    usable = ~has_failed(outcome.status)
    notes = []
    cautions = []
    if schedule.earlier is None:
        notes.append(
            f"The first rows, up to {schedule.options.burn_in}, were fitted together, so their "
            "results use later data."
        )
    if not problem.streaming:
        unfelt = refit.penalty.alone(progress.carry.belief.information)[usable].any(0)
        unfelt &= layout.log_variances(unfelt, "process_cov")
        if unfelt.any():
            notes.append(
                f"No reading responds to {named(problem, layout, unfelt)}. That noise is only a "
                "guess, and so are the bands of the states that it drives. Give it, if you need "
                "them."
            )
        notes += counted(
            biased,
            "In {} series the EKF's linearisation biases a parameter by more than its standard "
            "error. The intervals allow for that; inner=pj.CKF would make them narrower.",
        )
        cautions += counted(refit.optima.undecided & usable, SECOND_WAY)
        cautions += counted(
            refit.nonlinear,
            "In {} series a state is so uncertain that the model is far from linear across its "
            "spread, and the EKF's bands for it are too narrow. Begin at the row from which every "
            "state can be observed, or use a particle filter.",
        )
    notes += counted(
        schedule.log.lost,
        "The filter lost {} series and found them again. Their rows up to then were fitted "
        "together, so those results use later data.",
    )
    return replace(outcome, notes=outcome.notes + notes, cautions=cautions + outcome.cautions)


def check_noise_levels(delta: Delta) -> Tensor:
    """The series in which, at the final estimates, some stretch has errors of the wrong size."""
    problem = delta.problem
    innovations = delta.links(torch.zeros_like(delta.posterior.center[:, None]))["innovations"]
    squares = innovations.square().nanmean(2)
    parts = squares.unfold(1, min(_STRETCH, squares.shape[1]), _STRETCH // 2)
    level = parts.nanmean(2)
    filled = (~parts.isnan()).sum(2) > 0.8 * _STRETCH
    astray = (((level > 3) | (level < 1 / 3)) & filled).any(1)
    if astray.any() and problem.settings.on_failure != "ignore":
        warn(
            "Smoothing uses the final noise levels for all rows, and they do not suit parts of "
            f"{series_label(int(astray.nonzero()[0]), problem.batch)} ({int(astray.sum())} series "
            "in all). Use the filtered states, or smooth each regime on its own.",
            FilterWarning,
        )
    return astray
