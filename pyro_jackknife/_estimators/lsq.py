"""Jackknife least squares on noise-free trajectories: Busch and Moehlis (2014), (16) to (19)."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._arguments import check_count, check_number
from .._driver.problem import Problem
from .._fitting.identifiability import Curvature
from .._fitting.search import descend
from .._fitting.subsets import at_least, jackknife_cov, sampled
from .._ops.factors import scaled_inverse
from .._ops.least_squares import Minimum, Search
from .._ops.nested import map_tensors
from .._ops.random import series_keys
from .._status import Status
from .base import Fit
from .modes import Modes, TrajectoryMethod, find_modes, mixture_fit

_MEMBERS = Search(tolerance=1e-6, trials=30)
"""Members differ by about half a standard error, which this resolves to a part in five hundred."""


@dataclass(eq=False, repr=False)
class JackknifeLSQ(TrajectoryMethod):
    """A least-squares fit of a noise-free trajectory, with an ensemble of fits to subsets.

    Priors only suggest where to start. `details["members"]` holds the members' estimates in
    unconstrained coordinates, and `details["converged"]` says which of them were used.
    """

    members: int = 100
    """The number of subsets."""
    _: KW_ONLY
    fraction: float = 0.8
    """The share of the rows that each member keeps."""

    _command = "lsq"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("members", self.members, 2)
        check_number("fraction", self.fraction, 0, 0.999)

    def _ensemble(self, modes: Modes) -> tuple[Minimum, Tensor]:
        """The members `(series, modes, members)`, and their covariance (19) about each mode."""
        objective, minima, weights = modes
        seen = ~objective.rows.y.isnan().all(2)
        rows = seen.sum(1)
        kept = torch.minimum((self.fraction * rows).round().long(), rows - 1)
        subsets = sampled(seen, kept, series_keys(self.seed, self.members, 0, seen.device))
        members = descend(
            objective.density,
            minima.theta.repeat_interleave(self.members, 1),
            _MEMBERS,
            weights=subsets.to(weights.dtype).repeat(1, weights.shape[1], 1),
            bold=True,
        )
        members = map_tensors(lambda v: v.unflatten(1, (-1, self.members)), members)
        ratio = (kept / (rows - kept)).to(weights.dtype)[:, None]
        return members, jackknife_cov(members.theta, ratio, members.converged)

    def _fit(self, problem: Problem) -> Fit:
        layout = problem.estimands.layout
        modes = find_modes(self, problem, problem.each_rows())
        objective, minima, weights = modes
        members, covs = self._ensemble(modes)
        # Least squares leaves the residuals a little too small.
        variance = layout.log_variances(weights)
        freedom = (objective.readings - (~variance).sum() * variance.any()).clamp(min=1)
        bias = (objective.readings / freedom).to(weights.dtype)[:, None, None]
        lanes = map_tensors(lambda v: v.flatten(0, 1), minima)
        information = objective.information(lanes, problem.estimands.parameters(weights))
        information = information.unflatten(0, weights.shape)
        covs = at_least(covs, scaled_inverse(information) * bias[..., None])
        fit = mixture_fit(layout, weights, minima.theta + variance * bias.log(), covs, self.seed)
        likeliest = (problem.everyone, weights.argmax(1))
        best, members, information = map_tensors(
            lambda v: v[likeliest], (minima, members, information)
        )
        lost = int((~members.converged[best.cost.isfinite()]).sum())
        return fit._replace(
            findings={Status.UNFITTED: best.cost.isinf(), Status.NOT_CONVERGED: ~best.converged},
            curvature=Curvature(information, objective.penalty),
            details={"members": members.theta, "converged": members.converged},
            notes=[f"{lost} members did not converge, and were left out."] if lost else [],
        )
