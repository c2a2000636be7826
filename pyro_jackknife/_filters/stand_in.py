"""Check a Gaussian filter that stands in for other draws, against particles that draw them."""

from contextlib import suppress

import torch
from torch import Tensor

from .._arguments import Params
from .._driver.algorithm import pose_for, solve
from .._driver.problem import Problem
from .._errors import ModelError
from .._results.record import AT_ONCE
from .base import Filter
from .branching import BranchingFilter

ADVICE = (
    "In {} series a Gaussian stands in badly for the draws of `transition`: particles follow other "
    "states, or predict the readings far better. Use BranchingFilter, or for the unknowns "
    "Bayes(BranchingFilter(model))."
)
_PARTICLES = 300
"""These place a state within a tenth of its spread."""
_GAIN_EACH = 0.05
"""Of log-likelihood for each reading. Student's noise with six degrees of freedom gives 0.005."""
_CHANCE = 3.0
"""The log-likelihood that particles may gain by their own noise."""
_SHIFT = 0.5
"""The root mean square distance between the two filters' means, in standard deviations."""


@torch.no_grad()
def stands_in_badly(method: Filter, problem: Problem, params: Params) -> Tensor:
    """Marks the series. Particles that predict worse have lost their way, and prove nothing."""
    exact = BranchingFilter(particles=_PARTICLES, seed=0, proposal=None, **method._options())
    marks = torch.zeros_like(problem.everyone, dtype=torch.bool)
    with suppress(ModelError):  # readings with no noise give no particle a weight
        posed = [
            pose_for(v, problem.data, params, batch=problem.batch, validate=False, accepted=True)
            for v in (method, exact)
        ]
        posed[1].streams.first = problem.streams.first
        for series in problem.everyone.split(max(AT_ONCE // _PARTICLES // problem.system.n, 1)):
            own, drawn = (v.part(series) for v in posed)
            gaussian = solve(method, own, "mean", "std")
            particles = solve(exact, drawn, "mean")
            gain = particles.outcome.log_likelihood - gaussian.outcome.log_likelihood
            shift = (particles.history["mean"] - gaussian.history["mean"]) / gaussian.history["std"]
            shift = shift.nan_to_num(0.0, 0.0, 0.0).square().mean(1).amax(1).sqrt()
            readings = (~own.readings.isnan()).sum((1, 2))
            far = (shift > _SHIFT) & (gain > 0)
            marks[series] = far | (gain > _CHANCE + _GAIN_EACH * readings)
    return marks
