"""Iterated filtering, IF2: Ionides and others (2015), "Inference for dynamic and latent variable
models via iterated, perturbed Bayes maps".
"""

import math
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from .._arguments import check_count, check_number
from .._driver.problem import Problem
from .._driver.settings import Settings
from .._filters.branching import BranchingFilter
from .._filters.particles import Branching
from .._fitting.identifiability import Curvature
from .._fitting.penalty import WIDTH, quadratic
from .._fitting.starts import first_guesses, scattered
from .._integrate.sampled import Member, Stream
from .._model.system import Tracked
from .._model.values import Needs
from .._ops.batches import choose_each
from .._ops.factors import diagonal, scaled_inverse, symmetric_factor
from .._ops.random import fold, normal
from .._ops.resampling import moments, pick
from .._progress import progress
from .._results.posterior import Posterior
from .._status import Status
from .base import Estimator, Fit

_REPEATS = 8
"""Fresh runs that score each start's estimate, and give the score's Monte Carlo error."""
_POINTS_EACH = 3
"""For each coefficient of the quadratic that is fitted to scores about the estimate."""
_FAR = 4.0
"""A point that scores so much lower gets half the weight: out there the likelihood is no bowl."""
_CLIMBING = 2.0
"""A search has not ended if a point nearby is so much likelier, beyond the scores' own error."""


@dataclass(eq=False, repr=False)
class IteratedFilter(Estimator, Settings):
    """Maximum likelihood from a simulator alone.

    Each particle carries its own unknowns, which are jittered at each reading, and less so in each
    pass. Priors only suggest where to start. `log_likelihood` comes from a fresh run at the
    estimate, and the intervals from a quadratic through fresh scores about it. `modes` holds each
    start's end, and `details` the passes and the score's Monte Carlo error.
    """

    particles: int = 2000
    """The population of each start."""
    passes: int = 50
    """Over the data."""
    seed: int | None = None
    """Fixes the random numbers."""
    _: KW_ONLY
    starts: int = 1
    """The guess, and points scattered about it. They run side by side."""
    jitter: float = 0.3
    """How far the unknowns wander in the first pass, as a standard deviation in their scales."""
    cooling: float = 0.2
    """The share of that which is left in the last pass."""

    _command = "iterated"
    _needs = Needs(unknowns=True, unset=True, density=True, draws=True)
    _exact_start = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("passes", self.passes, 1)
        check_count("starts", self.starts, 1)
        check_number("jitter", self.jitter, 0)
        check_number("cooling", self.cooling, 0, 1)
        self._likelihood()

    def _likelihood(self) -> BranchingFilter:
        return BranchingFilter(particles=self.particles, seed=self.seed, **self._options())

    @property
    def _samples(self) -> int:
        return self.particles

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return self._likelihood()._default_keep(problem) - {"param_history"}

    def _pass(
        self, problem: Problem, swarm: Tensor, step: Tensor, keys: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The swarm `(lanes, particles, p)` after one pass, and the jittered model's likelihood."""
        system = problem.system
        layout = problem.estimands.layout
        seen = ~problem.rows.y.isnan().all(2)
        # What only sets the initial state is jittered at the start alone, and by the whole step.
        later = system.trace.outputs.keys() - {"initial_mean", "initial_cov", "log_prior"}
        moving = layout.marks(step, lambda block: block.name in system.trace.reads(*later))
        each = step * moving / seen.sum(1, keepdim=True).clamp(min=1).sqrt()

        def jitter(size: Tensor, number: int) -> Tensor:
            normals = normal(fold(fold(keys, Stream.JITTER), number), swarm[0].numel())
            return normals.view_as(swarm).to(swarm) * size[:, None]

        tracking = replace(problem, system=system.tracking(layout, ()))
        run = Branching(self._likelihood(), tracking, frozenset(), keys)
        first = swarm + jitter(step.where(each == 0, each), -1)
        tracked = Tracked(first.flatten(0, 1), 0 * step[:1])
        ensemble = run.start(run.mover.start(run.mover.p._replace(tracked=tracked)))
        total = 0 * step[:, 0]
        for row, read in enumerate(seen.any(0).tolist()):
            before = ensemble
            ensemble, record = run.step(ensemble, row, {})
            total = total + record["step_log_likelihood"].nan_to_num(-torch.inf, 0, -torch.inf)
            if read:
                # A reading that no particle can explain is passed over, so that the search goes on.
                ensemble = choose_each(~record["step_log_likelihood"].isfinite(), before, ensemble)
                moves = torch.nn.functional.pad(
                    jitter(each * seen[:, row, None], row), (system.n, 0)
                )
                ensemble = ensemble._replace(members=Member(ensemble.members.state + moves))
        return ensemble.members.state[..., system.n :], total

    def _scores(self, problem: Problem, points: Tensor, keys: Tensor) -> Tensor:
        """Fresh log-likelihoods of points `(series, count, p)`, each with a stream of its own."""
        count = points.shape[1]
        keys = fold(keys[:, None], torch.arange(count, device=keys.device)).flatten()
        wide = problem.lanes(problem.everyone.repeat_interleave(count), keys)
        fixed = wide.fixing(problem.estimands.layout.decode(points.flatten(0, 1)))
        found = self._likelihood()._solve(fixed, frozenset())
        return found.log_likelihood.where(~found.fault.happened, -torch.inf).view(-1, count)

    def _quadratic(
        self, problem: Problem, best: Tensor, root: Tensor, scale: Tensor, keys: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The covariance from a quadratic through scores about the estimate, and the top score.

        A first round finds the spacing for a second. The weak penalty's curvature is added, for a
        direction in which none shows.
        """
        size = best.shape[1]
        rows, columns = torch.triu_indices(size, size, device=best.device)
        half = -(-_POINTS_EACH * (1 + size + len(rows)) // 2)
        for number in (0, 2):
            z = normal(fold(keys, number), half * size).view(-1, half, size).to(best)
            z = torch.cat([z, -z], 1)
            scores = self._scores(problem, best[:, None] + z @ root.mT, fold(keys, number + 1))
            drop = (scores.amax(1, keepdim=True) - scores).nan_to_num(1e3, 1e3)[..., None]
            design = torch.cat([z[..., :1] ** 0, z, z[..., rows] * z[..., columns]], 2)
            weighted = design / (1 + (drop / _FAR) ** 2)
            fitted = torch.linalg.solve_ex(weighted.mT @ design, weighted.mT @ drop).result
            upper = best.new_zeros(len(best), size, size)
            upper[:, rows, columns] = fitted[:, 1 + size :, 0].nan_to_num(0.0, 0.0, 0.0)
            bend = symmetric_factor(upper + upper.mT)
            least = root.mT @ (root / (WIDTH * scale[..., None]) ** 2)
            cov = root @ scaled_inverse(bend @ bend.mT + least) @ root.mT
            # The next points lie a standard error out, and never many scales.
            widest = (diagonal(cov).sqrt() / scale).amax(1).clamp(min=1)
            root = symmetric_factor(cov) / widest[:, None, None]
        return cov, scores.amax(1)

    def _fit(self, problem: Problem) -> Fit:
        estimands = problem.estimands
        keys = problem.random_keys(self.seed)
        penalty, cold = first_guesses(problem, estimands, problem.each_rows(), problem.p)
        starts = scattered(estimands, penalty, cold[:, :1], self.starts, self.seed or 0)
        series = problem.everyone.repeat_interleave(self.starts)
        streams = fold(keys[:, None], torch.arange(self.starts, device=keys.device)).flatten()
        wide = problem.lanes(series)
        swarm = starts.flatten(0, 1)[:, None].repeat(1, self.particles, 1)
        totals = []
        for number in progress(range(self.passes), "passes"):
            share = self.jitter * self.cooling ** (number / max(self.passes - 1, 1))
            swarm, total = self._pass(
                wide, swarm, share * penalty.scale[series], fold(streams, number)
            )
            totals.append(total)
        ends, factors, passes = (
            v.unflatten(0, starts.shape[:2])
            for v in (*moments(swarm, None), torch.stack(totals, 1))
        )
        scores = self._scores(problem, ends.repeat_interleave(_REPEATS, 1), fold(keys, -1))
        scores = scores.view(-1, self.starts, _REPEATS)
        means = scores.logsumexp(2) - math.log(_REPEATS)
        order = means.argsort(dim=1, descending=True, stable=True)
        ends, factors, passes, means, scores = (
            pick(v, order) for v in (ends, factors, passes, means, scores)
        )
        spread = factors[:, 0] @ factors[:, 0].mT + torch.diag_embed((share * penalty.scale) ** 2)
        cov, top = self._quadratic(
            problem, ends[:, 0], symmetric_factor(spread), penalty.scale, fold(keys, -2)
        )
        error = scores[:, 0].std(1)
        return Fit(
            Posterior(estimands.layout, ends[:, 0], cov),
            {
                Status.UNFITTED: ~means[:, 0].isfinite(),
                Status.NOT_CONVERGED: top > means[:, 0] + _CLIMBING + 2 * error,
            },
            Curvature(
                scaled_inverse(cov), quadratic(penalty.center, penalty.scale), penalized=True
            ),
            details={"log_likelihood_error": error, "passes": passes},
            modes={"weight": means.nan_to_num().softmax(1), "log_likelihood": means}
            | estimands.layout.decode(ends),
        )
