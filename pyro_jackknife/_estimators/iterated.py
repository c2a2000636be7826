"""Iterated filtering, IF2: Ionides and others (2015), "Inference for dynamic and latent variable
models via iterated, perturbed Bayes maps".
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._arguments import check_count, check_number
from .._data.rows import Row
from .._driver.problem import Problem
from .._driver.settings import Settings
from .._filters.branching import BranchingFilter
from .._filters.sweep import Sweeping
from .._fitting.identifiability import Curvature
from .._fitting.penalty import Penalty, quadratic
from .._fitting.starts import first_guesses, scattered
from .._fitting.verdict import counted
from .._integrate.loop import Update
from .._integrate.sampled import Member, Particle, Stream
from .._integrate.switching import Effort
from .._model.system import Parameters, Tracked
from .._model.values import Needs
from .._ops.batches import choose, put, select
from .._ops.factors import diagonal, scaled_inverse
from .._ops.nested import map_tensors
from .._ops.random import fold, normal
from .._ops.resampling import moments, pick, stratified
from .._progress import progress
from .._results.posterior import Posterior
from .._sampling import smc
from .._sampling.smc import Sampler, Tuning
from .._sampling.students import Students
from .._status import Status
from .base import Estimator, Fit
from .bayes.density import CAPPED, Posed
from .bayes.prior import Prior, Spread

_REPEATS = 32
"""Fresh runs that score each start's estimate, and give the score's Monte Carlo error."""
_DRAWS = 400
"""Of the posterior. They place the end of an interval within a seventh of a standard deviation."""
_NOISE = 0.8
"""The log-likelihood's standard deviation, at which particles best repay the sampler."""
_FEWEST = 128
"""Particles for the sampler. With fewer, the noise grows faster than their inverse root."""
_WIDER = 5.0
"""The sampler's widest proposal is so many times as wide as the last swarm."""
_SAMPLING = Tuning(attempts=2)


class _Ends(NamedTuple):
    """Where the starts of each series ended, the likeliest first: `(series, starts, ...)`."""

    centers: Tensor
    covs: Tensor
    log_likelihood: Tensor
    error: Tensor
    """The standard deviation of one score of the likeliest, `(series,)`."""
    passes: Tensor
    """The jittered model's log-likelihood in each."""


@dataclass(frozen=True)
class Jittered(Particle):
    """A particle whose unknowns take a random step at each reading."""

    def update(self, belief: Member, row: Row, p: Parameters) -> Update[Member]:
        assert p.key is not None and p.tracked is not None and p.tracked.jitter is not None
        found = super().update(belief, row, p)
        white = normal(fold(fold(p.key, Stream.JITTER), row.number), len(p.tracked.jitter))
        step = p.tracked.jitter * white.to(p.tracked.jitter.dtype) * (row.y == row.y).any()
        return found._replace(belief=Member(found.belief.state + pad(step, (self.system.n, 0))))


@dataclass(eq=False, repr=False)
class IteratedFilter(Estimator, Settings):
    """Maximum likelihood from a simulator alone.

    Each particle carries its own unknowns, which are jittered at each reading, and less so in each
    pass. Priors only suggest where to start. `log_likelihood` comes from a fresh run at the
    estimate. The intervals come from the sampler of `Bayes`, which starts there, under its wide
    default priors. `modes` holds each start's end, and `details` the passes and the score's Monte
    Carlo error.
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

        white = normal(fold(keys, Stream.JITTER), swarm[0].numel()).view_as(swarm).to(swarm)
        first = swarm + white * step.where(each == 0, each)[:, None]
        tracked = Tracked(first.flatten(0, 1), 0 * step[:1], jitter=each)
        tracking = replace(
            problem, system=system.tracking(layout, ()), p=problem.p._replace(tracked=tracked)
        )
        run = Sweeping(self._likelihood(), tracking, frozenset(), keys, Jittered)
        run.lenient = True
        ensemble, record = run.rows(run.start(), 0, problem.rows.length)
        total = record["step_log_likelihood"].nan_to_num(-torch.inf, 0, -torch.inf).sum(1)
        return ensemble.members.state[..., system.n :], total

    def _scores(self, problem: Problem, points: Tensor, keys: Tensor) -> Tensor:
        """Fresh log-likelihoods of points `(series, count, p)`, each with a stream of its own."""
        count = points.shape[1]
        keys = fold(keys[:, None], torch.arange(count, device=keys.device)).flatten()
        wide = problem.lanes(problem.everyone.repeat_interleave(count), keys)
        fixed = wide.fixing(problem.estimands.layout.decode(points.flatten(0, 1)))
        found = self._likelihood()._solve(fixed, frozenset())
        return found.log_likelihood.where(~found.fault.happened, -torch.inf).view(-1, count)

    def _effort(self, problem: Problem, best: Tensor, keys: Tensor) -> Effort:
        """A cap on the substeps of wild draws, from those of a path at the estimates."""
        system = problem.system
        if not system.stepped or system.solver.max_step is not None:
            return Effort()
        p = problem.fixing(problem.estimands.layout.decode(best)).p._replace(key=keys)
        return Effort.after(problem.scan(Particle(system), None, problem.rows, p))

    def _sample(
        self, posed: Posed, series: Tensor, start: Students, keys: Tensor
    ) -> tuple[smc.Sampled, Tensor]:
        """The posteriors of some `series`, and whether each reaches the cap on its substeps."""

        def density(points: Tensor, which: Tensor, own: Tensor) -> Tensor:
            scores = posed(points, series[which], own)
            return scores.log_likelihood + scores.log_priors.sum(2)

        found = Sampler(density, _SAMPLING).sample(select(start, series), keys[series], _DRAWS)
        capped = torch.zeros_like(found.converged)
        if posed.effort.budget is not None:
            few = found.draws[:, : _DRAWS // 2]
            scores = posed(few, series, keys[series, None].expand(few.shape[:2]))
            capped = replace(posed, effort=select(posed.effort, series)).capped(scores)
        return found, capped

    def _posterior_from(
        self, problem: Problem, penalty: Penalty, ends: _Ends, keys: Tensor
    ) -> tuple[smc.Sampled, Tensor]:
        """Each series gets the particles that the error of its score asks for."""
        best = ends.centers[:, 0]
        prior = Prior(problem.system, problem.estimands.layout, ())
        spread = Spread.of(penalty._replace(prior=torch.zeros_like(penalty.prior)))
        wide = spread.scale.minimum(_WIDER * diagonal(ends.covs[:, 0]).sqrt())
        given = ((best, wide), ends.centers, ends.covs, ends.log_likelihood)
        start = Students.about(*map_tensors(Tensor.double, given))
        effort = self._effort(problem, best, fold(keys, -1))
        needed = self.particles * (ends.error.nan_to_num(torch.inf) / _NOISE) ** 2
        counts = needed.clamp(min=_FEWEST).log2().ceil().exp2().clamp(max=self.particles).long()
        found = None
        for count in counts.unique().tolist():
            series = (counts == count).nonzero()[:, 0]
            method = replace(self._likelihood(), particles=count)
            posed = Posed(problem, method, problem.each_rows(), prior, spread, effort)
            found = put(found, series, self._sample(posed, series, start, keys), len(keys))
        assert found is not None
        return found

    def _search(self, problem: Problem, penalty: Penalty, starts: Tensor, keys: Tensor) -> _Ends:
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
        covs = factors @ factors.mT + torch.diag_embed((share * penalty.scale) ** 2)[:, None]
        return _Ends(ends, covs, means, scores[:, 0].std(1), passes)

    def _fit(self, problem: Problem) -> Fit:
        estimands = problem.estimands
        keys = problem.random_keys(self.seed)
        penalty, cold = first_guesses(problem, estimands, problem.each_rows(), problem.p)
        starts = scattered(estimands, penalty, cold[:, :1], self.starts, self.seed or 0)
        ends = self._search(problem, penalty, starts, keys)
        sampled, capped = self._posterior_from(problem, penalty, ends, fold(keys, -2))
        posterior = Posterior.of_draws(estimands.layout, stratified(sampled.draws).to(starts))
        # The jitter cools only so far. So the draws' median is the steadier estimate, unless the
        # search ended somewhere likelier by more than twice the error of their difference.
        medians = posterior.center[:, None].repeat(1, _REPEATS, 1)
        scores = self._scores(problem, medians, fold(keys, -3))
        top = ends.log_likelihood[:, 0]
        margin = 2 * scores.std(1) * (2 / _REPEATS) ** 0.5
        better = scores.logsumexp(1) - math.log(_REPEATS) > top - margin
        return Fit(
            posterior._replace(center=choose(better, posterior.center, ends.centers[:, 0])),
            {
                Status.UNFITTED: ~(top.isfinite() | better),
                Status.NOT_CONVERGED: ~sampled.converged | capped,
            },
            Curvature(
                scaled_inverse(posterior.cov),
                quadratic(penalty.center, penalty.scale),
                penalized=True,
            ),
            details={
                "log_likelihood_error": scores.std(1).where(better, ends.error),
                "passes": ends.passes,
            },
            modes={
                "weight": ends.log_likelihood.nan_to_num().softmax(1),
                "log_likelihood": ends.log_likelihood,
            }
            | estimands.layout.decode(ends.centers),
            cautions=counted(capped, CAPPED),
        )
