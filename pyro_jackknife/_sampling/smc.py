"""Sequential Monte Carlo with adaptive tempering, for a batch of posteriors at once.

Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo Samplers". A pilot first fits the start
q to the posterior p by importance sampling. Fresh draws from q then follow q^(1 - b) p^b as b goes
to one, in steps that each halve the effective sample size; an easy posterior takes one. After each
step they are resampled and moved. The evidence is the product of the steps' mean weights.

The draws form islands, which are resampled apart and so check each other as chains would. The
density may be an unbiased estimate, since each draw keeps the one that it was accepted with (Duan
and Fulop, 2015, "Density-Tempered Marginalized Sequential Monte Carlo Samplers").

Each problem has its own random numbers and stops by itself, so its batch makes no difference.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.batches import choose_each, put, surely_all
from .._ops.nested import map_tensors
from .._ops.random import fold, uniform
from .._ops.resampling import pick, systematic
from .._progress import progress
from .students import Students

LogDensity = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From points `(some problems, count, d)`, which problems those are, and a random key for each
point: the log of prior times likelihood, `(some problems, count)`."""
MOST_UNKNOWNS = 50
"""Beyond this, moves that use no gradient cost more than NUTS does."""


class Tuning(NamedTuple):
    fewest: int = 200
    """Draws, however few are asked for. Each island needs enough to be resampled."""
    pilot: int = 2000
    """The most draws in a round of the pilot, unless the dimension asks for more."""
    rounds: int = 8
    """Of the pilot. What they leave undone, tempering does."""
    good: float = 0.6
    """The pilot ends when this share of its draws is effective, or when a round gains little."""
    components: int = 8
    """The most that the pilot fits. Each needs several draws for every entry of its scale."""
    even: float = 0.5
    """The share of the draws that stays effective in a step of tempering."""
    forgotten: float = 0.25
    """Moves go on until no coordinate's correlation with its parent's is above this. Before the
    last step, they go on until none is above its root."""
    moves: int = 30
    """The most after each step."""
    stuck: float = 0.85
    """If they leave such a correlation, tempering on would only take time. So it gives up."""
    steps: int = 100
    """Of tempering. A start that needs more is hopeless."""
    agreed: float = 0.1
    """The islands agree if their scatter leaves this share of the draws effective."""
    evidence_error: float = 0.5
    """And if it leaves the log evidence within so much."""
    attempts: int = 3
    """Each has twice the draws and moves of the one before, and starts from what that found."""


class Cloud(NamedTuple):
    points: Tensor
    log_density: Tensor


class Sampled(NamedTuple):
    """Each field has a row for each problem."""

    draws: Tensor
    """`(problems, count, d)`, of equal weight."""
    log_evidence: Tensor
    """It is -inf if no point was found at which the data are possible."""
    log_evidence_error: Tensor
    effective_draws: Tensor
    """Of each coordinate, from the scatter of the islands' mean ranks."""
    converged: Tensor
    evaluations: Tensor
    """Of the density."""


class _Tempered(NamedTuple):
    """Where each problem stands on the way from its start to its posterior."""

    cloud: Cloud
    start: Students
    proposal: Students
    """For each half of the islands, fitted to the other half: axes `(problems, 2, components)`."""
    power: Tensor
    log_evidence: Tensor
    """Of each island."""
    least_variance: Tensor
    """That of the whole log evidence, if every move forgot its parent."""
    step_size: Tensor
    jump_share: Tensor
    memory: Tensor
    """The correlation with their parents that the last moves left."""
    evaluations: Tensor


def _take(tree: tuple, index: Tensor) -> "_Tempered":
    return map_tensors(lambda v: v.index_select(0, index), tree)  # type: ignore[return-value]


def _point_keys(keys: Tensor, count: int) -> Tensor:
    return fold(keys[:, None], torch.arange(count, device=keys.device))


def _effective_share(log_weights: Tensor) -> Tensor:
    """Kish's effective sample size over the count, along the last axis."""
    return (1 / log_weights.softmax(-1).square().sum(-1) / log_weights.shape[-1]).nan_to_num()


def evening_power(log_weights: Tensor, share: float, most: Tensor) -> Tensor:
    """The largest, up to `most`, that leaves a `share` of the possible points effective."""
    wanted = share * log_weights.isfinite().double().mean(1)
    if surely_all(_effective_share(most[:, None] * log_weights) >= wanted):
        return most
    exponent = torch.full_like(most, -64.0)
    for step in 64 * 0.5 ** torch.arange(11.0, device="cpu"):  # bisection, to within 5%
        trial = (exponent + float(step)).clamp(max=0)
        even = _effective_share((most * trial.exp2())[:, None] * log_weights) >= wanted
        exponent = trial.where(even, exponent)
    return most * exponent.exp2()


def _correlation(before: Tensor, after: Tensor) -> Tensor:
    """The greatest over the coordinates. Tails are drawn in, so that no one point decides it."""
    center = before.median(1, keepdim=True).values
    scale = 2 * (before - center).abs().mean(1, keepdim=True)
    a, b = (((v - center) / scale).tanh() for v in (before, after))
    a, b = (v - v.mean(1, keepdim=True) for v in (a, b))
    return ((a * b).sum(1) / (a.norm(dim=1) * b.norm(dim=1))).nan_to_num(1.0).amax(1)


def _islands(count: int) -> int:
    return 8 if count < 800 else 16


@dataclass(frozen=True)
class Sampler:
    log_density: LogDensity
    tuning: Tuning = Tuning()

    def _scored(self, points: Tensor, problems: Tensor, keys: Tensor) -> Cloud:
        found = self.log_density(points, problems, fold(keys, -1))
        return Cloud(points, found.double().nan_to_num(-torch.inf, -torch.inf, -torch.inf))

    def _drawn(self, start: Students, problems: Tensor, keys: Tensor, count: int) -> Cloud:
        keys = _point_keys(keys, count)
        return self._scored(start.sample(keys), problems, keys)

    def pilot(
        self, start: Students, problems: Tensor, keys: Tensor, count: int
    ) -> tuple[Students, Tensor]:
        """The start, refitted until its weights are even or stop improving; and the evaluations.

        Uneven weights are tempered for the fit, so that a few points cannot decide it. Even ones
        are raised as far as their square, which draws it toward the tails that it covers least.
        """
        tuning = self.tuning
        d = start.center.shape[2]
        count = max(min(count, tuning.pilot), 4 * d * d)
        most = min(count // (4 * d * d), tuning.components)
        slots = max(most + 1, start.center.shape[1])
        start = start.padded(slots)
        index = torch.arange(len(keys), device=keys.device)
        best = torch.zeros_like(keys)
        evaluations = torch.zeros_like(keys)
        for number in range(tuning.rounds):
            own = Students(*(v[index] for v in start)).trimmed()
            points, log_density = self._drawn(
                own, problems[index], fold(keys[index], number), count
            )
            log_weights = log_density - own.log_prob(points)
            share = _effective_share(log_weights)
            power = evening_power(log_weights, tuning.even / 2, torch.full_like(share, 2.0))
            weights = (power[:, None] * log_weights).softmax(1).nan_to_num()
            for _ in range(2):
                own = own.refitted(points, weights)
            own = own.split(min(most, 2 << number))
            for _ in range(3):
                own = own.refitted(points, weights)
            start = put(start, index, own.padded(slots))
            evaluations[index] += count
            going = (share < tuning.good) & ((power < 1) | (share > 1.05 * best[index]))
            best[index] = share
            index = index[going]
            if not len(index):
                break
        return start.trimmed(), evaluations

    def _reweighed(self, now: _Tempered, keys: Tensor) -> _Tempered:
        """One step of tempering: weigh and resample within the islands, and refit the proposals."""
        problems, count, d = now.cloud.points.shape
        islands = now.log_evidence.shape[1]
        log_ratio = now.cloud.log_density - now.start.log_prob(now.cloud.points)
        # At first the weights cost nothing to even out by moves, so a longer step is allowed.
        whole = (now.power == 0) & (_effective_share(log_ratio) >= self.tuning.even / 2)
        step = evening_power(log_ratio, self.tuning.even, 1 - now.power).where(~whole, 1.0)
        log_weights = step[:, None] * log_ratio
        by_island = log_weights.view(problems * islands, -1)
        gains = by_island.logsumexp(1) - math.log(count / islands)
        parents = systematic(
            by_island.softmax(1).nan_to_num(1.0),
            uniform(keys, islands).view(-1, 1),
            count // islands,
        )
        cloud = map_tensors(
            lambda v: pick(v.reshape(*by_island.shape, *v.shape[2:]), parents).view_as(v), now.cloud
        )
        proposal = now.proposal
        if not surely_all(step == 1):
            fitted = map_tensors(lambda v: v.flatten(0, 1), proposal)
            others = now.cloud.points.view(problems, 2, -1, d).flip(1).flatten(0, 1)
            weights = log_weights.view(problems, 2, -1).flip(1).flatten(0, 1).softmax(1)
            for _ in range(2):
                fitted = fitted.refitted(others, weights.nan_to_num())
            fitted = map_tensors(lambda v: v.unflatten(0, (problems, 2)), fitted)
            proposal = choose_each(step == 1, proposal, fitted)
        return now._replace(
            cloud=cloud,
            proposal=proposal,
            power=(now.power + step).where(step < 1 - now.power, 1.0),
            log_evidence=now.log_evidence + gains.view(problems, islands),
            least_variance=now.least_variance + (1 / _effective_share(log_weights) - 1) / count,
        )

    def _moved(self, now: _Tempered, problems: Tensor, keys: Tensor, evolve: bool) -> _Tempered:
        """One Metropolis step of every point, by its proposal or by differential evolution.

        That adds a multiple of the difference between two points of the other half (ter Braak,
        2006). It follows the posterior's own shape, and a whole difference crosses between modes.
        """
        points, log_density = now.cloud
        count, d = points.shape[1:]
        keys = _point_keys(keys, count)
        choices = uniform(fold(keys, -2), 4)
        jumps = choices[..., 0] < now.jump_share[:, None]
        if evolve:
            other = count // 2 * (torch.arange(count, device=keys.device) < count // 2)
            a, b = (pick(points, other + (choices[..., i] * (count // 2)).long()) for i in (1, 2))
            # From the best multiple for a Gaussian down to a thirtieth of it; one in ten is whole.
            multiple = 2.38 / math.sqrt(2 * d) * 30 ** -choices[..., 0].square()
            proposed = points + multiple.where(choices[..., 0] < 0.9, 1.0)[..., None] * (a - b)
            correction = torch.zeros_like(log_density)
        else:
            proposal = map_tensors(lambda v: v.flatten(0, 1), now.proposal)
            halves = [v.reshape(2 * len(v), -1, *v.shape[2:]) for v in (points, jumps, keys)]
            stepped = proposal.step(halves[0], now.step_size.repeat_interleave(2), *halves[1:])
            correction = (proposal.log_prob(halves[0]) - proposal.log_prob(stepped)).view_as(keys)
            proposed = stepped.view_as(points)
        new = self._scored(proposed, problems, keys)
        gain = now.power[:, None] * (new.log_density - log_density) + correction
        if not surely_all(now.power == 1):
            change = now.start.log_prob(proposed) - now.start.log_prob(points)
            gain = gain + (1 - now.power[:, None]) * change
        taken = choices[..., 3].log() < gain
        now = now._replace(
            cloud=choose_each(taken, new, now.cloud), evaluations=now.evaluations + count
        )
        if evolve:
            return now
        local, jumped = ((taken & v).sum(1) / v.sum(1).clamp(min=1) for v in (~jumps, jumps))
        # A noisy density refuses even the shortest step, so then independent draws serve best.
        size = (now.step_size * (2 * (local - 0.3)).exp()).clamp(0.05, 0.95)
        share = (jumped / (jumped + local * now.step_size**2 / 2)).nan_to_num(0.5).clamp(0.1, 0.9)
        return now._replace(step_size=size, jump_share=share.double())

    def _mixed(self, now: _Tempered, problems: Tensor, keys: Tensor, most: int) -> _Tempered:
        """Move each problem's points until they have forgotten their parents."""
        parents = torch.cat([now.cloud.points, now.cloud.log_density[..., None]], 2)
        limit = self.tuning.forgotten ** torch.where(now.power < 1, 0.5, 1.0)
        index = torch.arange(len(keys), device=keys.device)
        for number in range(most):
            own = self._moved(
                _take(now, index), problems[index], fold(keys[index], number), number % 4 == 3
            )
            after = torch.cat([own.cloud.points, own.cloud.log_density[..., None]], 2)
            own = own._replace(memory=_correlation(parents[index], after))
            now = put(now, index, own)
            index = index[own.memory >= limit[index]]
            if not len(index):
                break
        return now

    def _tempered(
        self, start: Students, problems: Tensor, keys: Tensor, count: int, moves: int
    ) -> _Tempered:
        zero = torch.zeros_like(keys)
        now = _Tempered(
            cloud=self._drawn(start, problems, fold(keys, -1), count),
            start=start,
            proposal=map_tensors(lambda v: torch.stack([v, v], 1), start),
            power=zero,
            log_evidence=zero[:, None].repeat(1, _islands(count)),
            least_variance=zero,
            step_size=zero + 0.7,
            jump_share=zero + 0.9,
            memory=zero,
            evaluations=zero + count,
        )
        possible = now.cloud.log_density.isfinite().any(1)
        for number in progress(range(self.tuning.steps), "tempering"):
            going = possible & (now.power < 1) & (now.memory < self.tuning.stuck)
            index = going.nonzero()[:, 0]
            if not len(index):
                break
            own = self._reweighed(_take(now, index), fold(keys[index], 2 * number))
            own = self._mixed(own, problems[index], fold(keys[index], 2 * number + 1), moves)
            now = put(now, index, own)
        return now._replace(log_evidence=now.log_evidence.where(possible[:, None], -torch.inf))

    def _checked(self, now: _Tempered, wanted: int) -> Sampled:
        """With what the islands' scatter says of the errors."""
        points = now.cloud.points
        problems, count, d = points.shape
        islands = now.log_evidence.shape[1]
        ranks = points.argsort(dim=1, stable=True).argsort(1).double()
        scatter = ranks.view(problems, islands, -1, d).mean(2).var(1) / islands
        effective = (ranks.var(1) / scatter).clamp(max=count)
        log_evidence = now.log_evidence.logsumexp(1) - math.log(islands)
        variance = (now.log_evidence - log_evidence[:, None]).exp().var(1) / islands
        error = variance.maximum(now.least_variance).sqrt()
        agreed = (effective.amin(1) >= self.tuning.agreed * wanted) & (
            error < self.tuning.evidence_error
        )
        # The islands are dealt out in turn, so that any leading draws represent them all.
        dealt = points.view(problems, islands, -1, d).transpose(1, 2).flatten(1, 2)
        chosen = torch.linspace(
            0, count // islands - 1, -(-wanted // islands), device=points.device
        )
        places = chosen.round().long()[:, None] * islands + torch.arange(
            islands, device=points.device
        )
        return Sampled(
            dealt[:, places.flatten()[:wanted]],
            log_evidence,
            error.where(now.power == 1, torch.inf),
            1 / (1 / effective + 1 / wanted - 1 / count),
            agreed & (now.power == 1) & now.cloud.log_density.isfinite().all(1),
            now.evaluations,
        )

    @torch.no_grad()
    def sample(self, start: Students, keys: Tensor, draws: int) -> Sampled:
        """So many draws of each problem. Those whose islands disagree are tried again."""
        tuning = self.tuning
        index = torch.arange(len(keys), device=keys.device)
        count = max(draws, tuning.fewest)
        start, spent = self.pilot(start, index, fold(keys, -1), count)
        found = None
        for attempt in range(tuning.attempts):
            size = count << attempt
            size += -size % _islands(size + 15)
            now = self._tempered(
                start, index, fold(keys[index], attempt), size, tuning.moves << attempt
            )
            own = self._checked(now, draws)
            spent = spent.index_add(0, index, own.evaluations)
            found = put(found, index, own)
            hopeless = (now.power < 1) & (attempt > 0)
            again = (~own.converged & own.log_evidence.isfinite() & ~hopeless).nonzero()[:, 0]
            index = index[again]
            if not len(index):
                break
            points, start = map_tensors(operator.itemgetter(again), (now.cloud.points, start))
            for _ in range(3):
                start = start.refitted(points, torch.ones_like(points[..., 0]))
        assert found is not None
        return found._replace(evaluations=spent)
