"""Two estimators that the library lacks, written as CONTRIBUTING.md describes."""

from dataclasses import dataclass

import torch

from pyro_jackknife._estimators.base import FilterEstimator, Fit
from pyro_jackknife._fitting.search import PRECISE, search
from pyro_jackknife._ops.factors import scaled_inverse
from pyro_jackknife._ops.resampling import pick, systematic
from pyro_jackknife._results.posterior import Posterior


@dataclass(eq=False, repr=False)
class Scoring(FilterEstimator):
    """Fisher scoring on the likelihood, and the Gaussian at its top."""

    def _fit(self, problem):
        objective, starts = self._objective(problem)
        parameters = self._estimands(problem).parameters(starts)
        top = search(objective.unpenalized().density, starts, PRECISE, parameters).best
        return Fit(Posterior(objective.layout, top.theta, scaled_inverse(top.information)))


@dataclass(eq=False, repr=False)
class Resampling(Scoring):
    """Draws from twice that Gaussian's variance, resampled by their importance weights."""

    draws: int = 2000

    def _fit(self, problem):
        layout, center, cov, *_ = super()._fit(problem).posterior
        wide = Posterior(layout, center, 2 * cov)
        normals = wide.normals(5 * self.draws, 0, alike=True)
        points = center[:, None] + normals @ wide.factor().mT
        series = problem.everyone.repeat_interleave(points.shape[1])
        cost = self._objective(problem)[0].unpenalized().evaluate(points.flatten(0, 1), series).cost
        weights = (normals.square().sum(2) / 2 - cost.view(len(center), -1)).softmax(1)
        chosen = systematic(weights, torch.full_like(weights[:, :1], 0.5), self.draws)
        return Fit(Posterior.of_draws(layout, pick(points, chosen)))
