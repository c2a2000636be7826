"""Give an unset covariance its cross terms, where the data ask for them.

A fit first takes the noises as independent, which is far cheaper. If its errors then show any
pattern, it is made again with cross terms, and Schwarz's criterion chooses between the two.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._results.checks import FOUND, Cause, Checks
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


class Wrapped(NamedTuple):
    """A result, with what is to be said of it if it is the one that is kept."""

    result: Result
    failures: list[str]
    cautions: list[str]


def _hinted(method: Algorithm, problem: Problem, result: Result) -> Tensor:
    whitened = not ("other_law" in problem.system.trace or method._sampled)
    checks = Checks.of(result._history["innovations"], None, whitened)
    found = checks.findings(FOUND._replace(chance=_HINT / problem.count))
    # The errors of a series that its method has lost have a pattern under any noise.
    status = result._findings.status
    followed = (status == Status.OK) | (status == Status.NOT_IDENTIFIED)
    return found[:, [Cause.CORRELATED, Cause.CROSSED]].flatten(1).any(1) & followed


def _promising(method: Algorithm, wider: Problem, hinted: Tensor, needed: Tensor) -> bool:
    """Where only a few series hint, whether one of them, by itself, gains what is `needed`."""
    pooled = bool(getattr(method, "shared", None))
    if pooled or hinted.double().mean() > _FEW:
        return True
    series = hinted.nonzero()[:, 0]
    found = solve(method, replace(wider.part(series), piece=True)).outcome
    return bool((found.log_likelihood > needed[series]).any())


def _sound(fit: Wrapped) -> int:
    return int((fit.result._status == Status.OK).sum())


def with_cross_terms(
    method: Algorithm, problem: Problem, first: Wrapped, fit: Callable[[Problem], Wrapped]
) -> Wrapped:
    """The `first` fit, or a better one. The series of a batch share the model, and so its form."""
    system = problem.system
    if len(system.observed) < 2 or problem.state or problem.crossed or not method._crosses:
        return first
    if "innovations" not in first.result._history:
        return first
    sizes = {"observation_cov": len(system.observed), "process_cov": system.n}
    names = [
        name
        for name, size in sizes.items()
        if problem.estimands.is_unset(name) and 1 < size <= _MOST_COMPONENTS
    ]
    readings = (~problem.each_rows().y.isnan()).sum((1, 2)).clamp(min=1)
    best = first
    size = problem.estimands.layout.size
    for count in range(1, len(names) + 1):
        hinted = _hinted(method, problem, best.result)
        if not hinted.any():
            break
        wider = pose_for(method, problem.data, problem.params, crossed=tuple(names[:count]))
        added = wider.estimands.layout.size - size
        if not added:  # the user has given the pattern
            continue
        wider = replace(
            wider, streams=problem.streams, streaming=problem.streaming, piece=problem.piece
        )
        needed = best.result._findings.log_likelihood + added / 2 * readings.log()
        try:
            if not _promising(method, wider, hinted, needed):
                continue
            found = fit(wider)
        except ValueError:  # the readings are too few for so many unknowns
            break
        gains = hinted & (found.result._findings.log_likelihood > needed)
        # One series that was lost can gain much, and must not cost the others their answers.
        if gains.any() and _sound(found) >= _sound(best):
            best = found
            size += added
    return best
