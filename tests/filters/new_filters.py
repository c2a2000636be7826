"""Two filters that the library lacks, written as CONTRIBUTING.md describes."""

from dataclasses import dataclass

import torch

from pyro_jackknife._filters.analysis import Transform, analysis
from pyro_jackknife._filters.ensemble import EnsembleFilter
from pyro_jackknife._filters.kalman import GaussianFilter
from pyro_jackknife._filters.rules import Image, Rule


@dataclass(frozen=True)
class Stirling(Rule):
    """First and second central differences, `step` standard deviations along each column."""

    step: float

    def image(self, system, fn, mean, factor, to):
        center, h = fn(mean), self.step
        above, below = (torch.func.vmap(fn)(mean + sign * h * factor.T).T for sign in (1, -1))
        bend = (above + below - 2 * center[:, None]) / (2 * h**2)
        return Image(center + bend.sum(1), (above - below) / (2 * h), (h**2 - 1) ** 0.5 * bend)


@dataclass(eq=False, repr=False)
class CentralDifferenceFilter(GaussianFilter):
    spacing: float = 3**0.5

    @property
    def _rule(self):
        return Stirling(self.spacing)


@dataclass(eq=False, repr=False)
class SerialFilter(EnsembleFilter):
    """The ensemble square-root filter that takes in one output at a time."""

    @staticmethod
    def _analysis(transform, anomalies, misfit, perturbations):
        n, root = anomalies.shape[-1], (transform.members - 1) ** 0.5
        members = torch.cat([anomalies, root * transform.outputs], -1)
        for j in range(misfit.shape[-1]):
            mean = members.mean(-2, keepdim=True)
            own, left = (members - mean)[..., n + j, None], (misfit - mean[..., n:])[..., j, None]
            members = mean + analysis(Transform.of(own / root), members - mean, left, None)
        return members[..., :n]
