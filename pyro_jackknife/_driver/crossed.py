"""Give an unset covariance its cross terms, where the data ask for them.

A fit first takes the noises as independent, which is far cheaper. If its errors then show any
pattern, it is made again with cross terms, and Schwarz's criterion chooses between the two.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._results.advice import POOR
from .._results.checks import FOUND, GRAVE, LAGS, Cause
from .._results.record import Record
from .._results.result import Result
from .._status import Status
from .algorithm import Algorithm, pose_for, solve
from .problem import Problem

_MOST_COMPONENTS = 10
"""These have 45 cross terms. With more, the errors' pattern makes a poor fit instead."""
_HINT = 0.01
"""The chance of each test over the whole batch, so that a sound one is seldom fitted twice."""
_FEW = 0.25
"""Up to this share of a batch, the series that hint are tried first, which spares the rest."""
_SIGNS = [Cause.CORRELATED, Cause.CROSSED]
_UNDERSTATED = 2.0
"""A diagonal fit bends its other unknowns to hide the pattern, so it may gain this much more."""
_CHANCE_GAIN = 5.0
"""About the standard deviation of the pattern's own estimate, with two or three outputs."""
_OUTGROWN = (
    POOR + " in {} series: the stream began with independent noises, and its errors are now "
    "correlated. Begin it again with correlated=True; if that does not serve, a state is missing."
)


class Wrapped(NamedTuple):
    """A result, with what is to be said of it if it is the one that is kept."""

    result: Result
    failures: list[str]
    cautions: list[str]


class _Examined(NamedTuple):
    """A fit that has been judged, and what its errors promise of cross terms, for each series."""

    fit: Wrapped
    hinted: Tensor
    attainable: Tensor
    """The most that they could plausibly add to the log-likelihood, beyond what chance does."""

    @property
    def sound(self) -> int:
        return int((self.fit.result._status == Status.OK).sum())


def _diagonal(method: Algorithm, problem: Problem) -> list[str]:
    """The covariances that are diagonal only by default."""
    system = problem.system
    if len(system.observed) < 2 or problem.crossed or not method._crosses:
        return []
    sizes = {"observation_cov": len(system.observed), "process_cov": system.n}
    return [
        name
        for name, size in sizes.items()
        if problem.estimands.is_unset(name) and 1 < size <= _MOST_COMPONENTS
    ]


def _pattern(errors: Tensor) -> Tensor:
    """What a vector autoregression of errors `(series, T, m)` would gain, beyond chance.

    It is half the excess of Hosking's (1980) portmanteau statistic, with the pairs at lag zero.
    """
    present = (~errors.isnan()).to(errors)
    z = (errors / errors.square().nanmean(1, keepdim=True).sqrt()).nan_to_num()
    excess = torch.zeros_like(z[:, 0, 0])
    for lag in range(min(LAGS + 1, z.shape[1])):
        end = z.shape[1] - lag
        pairs = present[:, lag:].mT @ present[:, :end]
        terms = ((z[:, lag:].mT @ z[:, :end]).square() / pairs - 1).where(pairs > 0, 0.0)
        excess += (terms if lag else terms.tril(-1)).sum((1, 2))
    return excess / 2


def _examined(problem: Problem, fit: Wrapped) -> _Examined:
    result = fit.result
    errors = result._errors()
    checks = result._checks(errors)
    # The errors of a series that its method has lost have a pattern under any noise.
    status = result._findings.status
    followed = (status == Status.OK) | (status == Status.NOT_IDENTIFIED)
    found = checks.findings(FOUND._replace(chance=_HINT / problem.count)).any(2)
    hinted = found[:, _SIGNS].any(1) & followed
    result._judge(problem.streams.first, checks)
    attainable = torch.zeros_like(hinted, dtype=torch.float64)
    if hinted.any():
        pattern = _pattern(errors["innovations"][hinted].double())
        attainable[hinted] = _UNDERSTATED * pattern.clamp(min=0) + _CHANCE_GAIN
    return _Examined(fit, hinted, attainable)


def _promising(method: Algorithm, wider: Problem, hinted: Tensor, needed: Tensor) -> bool:
    """Where only a few series hint, whether one of them, by itself, gains what is `needed`."""
    if method._pooled or hinted.double().mean() > _FEW:
        return True
    series = hinted.nonzero()[:, 0]
    found = solve(method, replace(wider.part(series), piece=True)).outcome
    return bool((found.log_likelihood > needed[series]).any())


def with_cross_terms(
    method: Algorithm, problem: Problem, first: Wrapped, fit: Callable[[Problem], Wrapped]
) -> Wrapped:
    """The `first` fit, or a better one. The series of a batch share the model, and so its form."""
    names = _diagonal(method, problem)
    if not names or problem.state or "innovations" not in first.result._history:
        return first
    readings = (~problem.each_rows().y.isnan()).sum((1, 2)).clamp(min=1)
    best = _examined(problem, first)
    size = problem.estimands.layout.size
    for count in range(1, len(names) + 1):
        if not best.hinted.any():
            break
        wider = pose_for(method, problem.data, problem.params, crossed=tuple(names[:count]))
        added = wider.estimands.layout.size - size
        price = added / 2 * readings.log()
        hinted = best.hinted & (best.attainable + added / 2 > price)
        if not added or not hinted.any():  # with none added, the user has given the pattern
            continue
        wider = replace(
            wider, streams=problem.streams, streaming=problem.streaming, piece=problem.piece
        )
        needed = best.fit.result._findings.log_likelihood + price
        try:
            if not _promising(method, wider, hinted, needed):
                continue
            found = _examined(wider, fit(wider))
        except ValueError:  # the readings are too few for so many unknowns
            break
        gains = hinted & (found.fit.result._findings.log_likelihood > needed)
        # One series that was lost can gain much, and must not cost the others their answers.
        if gains.any() and found.sound >= best.sound:
            best = found
            size += added
    return best.fit


def outgrown(method: Algorithm, problem: Problem, result: Record) -> dict[str, Tensor]:
    """The series of a stream that began too short to show the cross terms which it now asks for."""
    if problem.state is None or not _diagonal(method, problem):
        return {}
    errors = result._errors()
    if "innovations" not in errors:
        return {}
    found = result._checks(errors).findings(FOUND._replace(chance=GRAVE.chance)).any(2)
    other_cause = found[:, : Cause.CORRELATED].any(1)
    return {_OUTGROWN: found[:, _SIGNS].any(1) & ~other_cause}
