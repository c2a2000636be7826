"""One run of the branching particle filter. Its row is written here in torch, for every option."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._integrate.loop import FilterStep
from .._integrate.sampled import Member, reflect_positive
from .._model.system import Parameters, System
from .._ops.batches import choose_each, series_label, surely_all
from .._ops.factors import symmetric_factor
from .._ops.gaussian import gated, wrap
from .._ops.nested import Tensors, map_tensors
from .._ops.random import normal, uniform
from .._ops.resampling import independent, moments, pick, systematic
from .._results.checks import RANKED
from .._results.posterior import DRAWS, Posterior
from .._status import Status
from .gaussian import PRIORS
from .mover import BLOCK, Assimilation, Ensemble, Mover, RandomRows
from .summaries import describe, gather_angles, mean_noise, predicted_std, predictions

_PREDICTIONS = ("predicted", "predicted_std", "predicted_cov", "innovations")
_COLLAPSED = 3.0
"""An effective sample size below this cannot show a spread."""
_FEW_VALUES = 5
"""Nor can so few distinct values of the unknowns give an interval."""


class Options(Protocol):
    """Those of `BranchingFilter`."""

    particles: int
    branching: str
    threshold: float
    jitter: float
    gate: float | None
    dtype: torch.dtype

    @property
    def _samples(self) -> int: ...

    def _particle(self, problem: Problem, outputs: tuple[str, ...]) -> FilterStep: ...


class Branching(Assimilation[Ensemble]):
    lenient = False
    """Whether a reading that no particle can explain is passed over, so that a search goes on."""

    def __init__(
        self,
        method: Options,
        problem: Problem,
        keep: frozenset[str],
        keys: Tensor,
        particle: Callable[[System, tuple[str, ...]], FilterStep] | None = None,
    ) -> None:
        self.method, self.problem, self.keep, system = method, problem, keep, problem.system
        asked = method.gate is not None or not keep.isdisjoint(_PREDICTIONS)
        self.predicts, self.slots = asked and "observe" in system.trace, method._samples
        outputs: tuple[str, ...] = (
            ("log_prob", "observe", "noise") if self.predicts else ("log_prob",)
        )
        outputs += ("state",) * bool(keep & PRIORS)
        step = method._particle(problem, outputs) if particle is None else particle(system, outputs)
        self.mover: Mover = Mover(problem, step, self.slots, keys)
        width, size = 1 if method.branching == "coupled" else self.slots, self.slots * system.size
        self.offsets = RandomRows(self.mover, 0, width, lambda k: uniform(k, width))
        self.jitters = RandomRows(
            self.mover, 1, size, lambda k: normal(k, size).unflatten(-1, (self.slots, -1))
        )
        self.whole = surely_all(~problem.rows.y.isnan().all(-1))
        self.places = torch.arange(self.slots, device=keys.device)
        shares = (self.places < method.particles).double() / method.particles
        self.even = shares.log().to(method.dtype).expand(len(keys), -1)
        self.own_parents = self.places.expand_as(self.even)
        self.least_ess = method.threshold * method.particles
        self.none_lost = torch.zeros_like(keys, dtype=torch.int64)
        self.angles, self.checks = system.state_angles, list[tuple[Tensor, Tensor, int]]()
        self.lost = self.largest_population = self.lowest_row = torch.zeros_like(keys)
        self.numbers = torch.arange(BLOCK, device=keys.device)
        self.lowest_ess = torch.full_like(keys, torch.inf)
        self.record, self.reached, self.unread = dict[str, Tensor](), 0, set[int]()
        """`unread` has the rows that were added between the data's, and need no weighing."""
        own, plain = (
            problem.grid.own,
            not (particle or problem.dual or getattr(step, "scored", False)),
        )
        plain = plain and problem.rows.y.is_cpu and "smoother" not in keep
        if own is not None and plain and problem.rows.y.isnan().any():
            self.unread = set(range(problem.rows.length)) - set(own.flatten().tolist())
            self.unread &= set(problem.rows.y.isnan().all(2).all(0).nonzero()[:, 0].tolist())

    def start(self, members: Member | None = None) -> Ensemble:
        surprises = self.even.new_zeros(len(self.even), len(self.problem.system.observed))
        return Ensemble(members or self.mover.start(self.mover.p), surprises, self.even)

    def step(self, before: Ensemble, row: int, values: Tensors) -> tuple[Ensemble, Tensors]:
        p = self.mover.p.given(values)
        if row not in self.unread or values or not self.record:
            moved = self.mover(before.members, row, p)
            after, self.record = self.weigh(before, *moved, row, values)
            if self.lenient:
                after = choose_each(self.record["step_log_likelihood"].isfinite(), after, before)
            return after, self.record
        if row >= self.reached:
            self.reached = next(k for k in itertools.count(row) if k not in self.unread)
            before = before._replace(
                members=self.mover.across(before.members, row, self.reached, p)
            )
        # The history of an added row is dropped, so an earlier one can stand in for it.
        return before, self.record | {"step_log_likelihood": self.record["step_log_likelihood"] * 0}

    def weigh(
        self, before: Ensemble, members: Member, moved: Tensors, row: int, values: Tensors
    ) -> tuple[Ensemble, Tensors]:
        """Multiply each weight by the reading's density at its particle, and branch."""
        method, keep, (_, surprises, prior) = self.method, self.keep, before
        assert prior is not None
        scores, lost = moved["log_prob"], self.none_lost
        # On the CPU it is free to ask first, and one sum is quicker than two more passes.
        if self.mover.engine != "native" or math.isnan(scores.sum().item()):
            lost, scores = (
                scores.isnan().sum(1),
                scores.nan_to_num(-torch.inf, torch.inf, -torch.inf),
            )
        members = members._replace(state=gather_angles(members.state, self.angles))
        record: Tensors = {}
        idle, gate = None if self.whole else self.mover.readings[row].isnan().all(1), None
        if self.predicts:
            y = self.mover.readings[row]
            record, white, std = self._predict(moved, prior.softmax(1), y)
            if method.gate is not None:
                gate = gated(white, std, white.abs() > method.gate, surprises, method.gate)
                rest = y.where(~gate.skipped, torch.nan)
                if gate.skipped.any():
                    scores = self._scores(members.state, rest, row, values)
                surprises = gate.runs
                idle = rest.isnan().all(1)
                record["outliers"] = gate.skipped.any(1).to(y.dtype)
        record |= self._prior(moved, prior)
        scores = scores + prior
        logs = scores.log_softmax(1)
        weights, density = logs.exp(), scores.amax(1) - logs.amax(1)
        if idle is not None:
            # An idle row keeps its weights as they are, however many particles there happen to be.
            logs = torch.where(idle[:, None], scores, logs)
            density = torch.where(idle & density.isfinite(), 0.0, density)
        ess = torch.linalg.vector_norm(weights.detach(), dim=1).pow_(-2)
        self._watch(lost[:, None], ess[:, None], row)
        record |= describe(self.problem, keep, members.state, weights)
        record["step_log_likelihood"] = density if gate is None else density + gate.density
        if "ess" in keep:
            record["ess"] = ess
        due = None if method.threshold >= 1 else ess < self.least_ess
        due = due if idle is None else ~idle if due is None else due & ~idle
        parents, after = self._branch(Ensemble(members, surprises, logs), weights, due, row)
        if "smoother" in keep:
            record |= {"after": members.state, "weights": weights, "parents": parents}
        return after, record

    def _prior(self, moved: Tensors, logs: Tensor) -> Tensors:
        """Particles of equal weight from before the reading, if they are to be kept."""
        if not self.keep & PRIORS:
            return {}
        middle = torch.full_like(logs[:, :1], 0.5)
        kept = self.slots if "prior" in self.keep else RANKED
        parents = systematic(logs.detach().softmax(1), middle, kept)
        return {"prior_mean": pick(moved["state"], parents)}

    def _scores(self, states: Tensor, y: Tensor, row: int, values: Tensors) -> Tensor:
        """The log density at each particle, of the readings `(series, m)` that a gate has left."""
        system = self.problem.system

        def score(given: tuple[Parameters, Tensor, Tensor, Tensor | None, Tensor]) -> Tensor:
            return system.log_prob(*given)

        rows = self.problem.rows
        time, u = map_tensors(lambda v: v[:, row], (rows.time, rows.input))
        given = (self.problem.p.given(values), time, states.flatten(0, 1), u, y)
        found = self.problem.apply(("score", system), score, given, states.shape[:2].numel())
        return found.view(states.shape[:2]).nan_to_num(-torch.inf, torch.inf, -torch.inf)

    def _predict(
        self, moved: Tensors, weights: Tensor, y: Tensor
    ) -> tuple[Tensors, Tensor, Tensor]:
        """The history of the prediction, the standardised errors, and their standard deviations."""
        angles = self.problem.system.output_angles
        mean, factor = moments(gather_angles(moved["observe"].nan_to_num(), angles), weights)
        noise = mean_noise(moved["noise"], weights)
        record, std = predictions(self.keep, mean, factor, noise), predicted_std(factor, noise)
        white = wrap(y - mean, angles) / std
        return record | ({"innovations": white} if "innovations" in self.keep else {}), white, std

    def _branch(
        self, weighed: Ensemble, weights: Tensor, due: Tensor | None, row: int
    ) -> tuple[Tensor, Ensemble]:
        """Each particle has offspring in proportion to its weight, in the series that are `due`."""
        method, even, (members, surprises, logs) = self.method, self.even, weighed
        assert logs is not None
        if due is not None and due.is_cpu and not due.any():
            return self.own_parents, weighed
        if method.branching == "coupled":
            parents = systematic(weights.detach(), self.offsets[row], self.slots)
        else:
            parents, population = independent(weights.detach(), self.offsets[row], method.particles)
            even = torch.where(self.places < population[:, None], even[:, :1], -torch.inf)
            self.largest_population = self.largest_population.maximum(population.nan_to_num())
        if logs.requires_grad:
            # The stop-gradient estimator adds zero, and the derivative of the parent's weight.
            picked = logs.gather(1, parents).clamp(min=torch.finfo(logs.dtype).min)
            even = even + (picked - picked.detach())
        if due is not None:
            parents, even = parents.where(due[:, None], self.places), even.where(due[:, None], logs)
        after = map_tensors(lambda v: pick(v, parents), members)
        if method.jitter:
            noise = self._jitter(members.state.detach(), weights.detach(), row)
            moved = after.state + noise * (parents == parents.roll(1, 1))[..., None]
            after = after._replace(
                state=reflect_positive(moved, self.problem.system.positive_states)
            )
        return parents, Ensemble(after, surprises, even)

    def _jitter(self, states: Tensor, weights: Tensor, row: int) -> Tensor:
        factor, method = moments(states, weights)[1], self.method
        # Dividing by 1 - sum w^2 keeps the spread from vanishing along with the sample size.
        cov = factor @ factor.mT / (1 - weights.square().sum(1)).clamp(min=1e-12)[:, None, None]
        bandwidth = method.jitter * method.particles ** (-1 / (states.shape[-1] + 4))
        return self.jitters[row].to(cov.dtype) @ symmetric_factor(cov).mT * bandwidth

    def _watch(self, lost: Tensor, ess: Tensor, first: int) -> None:
        """Note the lost particles and the sample sizes of some rows, `(series, rows)`."""
        self.checks.append((lost, ess, first))
        if len(self.checks) == BLOCK:
            self._tally()

    def _tally(self) -> None:
        """Add up the lost particles, and find the lowest sample size with its row."""
        if not self.checks:
            return
        lost, sizes, _ = zip(*self.checks, strict=True)
        rows = torch.cat([first + self.numbers[: ess.shape[1]] for _, ess, first in self.checks])
        size, at = torch.cat(sizes, 1).nan_to_num(torch.inf).min(1)
        lower = size < self.lowest_ess
        self.lost = self.lost + torch.cat(lost, 1).sum(1)
        self.lowest_row = torch.where(lower, rows[at], self.lowest_row)
        self.lowest_ess = torch.where(lower, size, self.lowest_ess)
        self.checks.clear()

    def finish(self, last: Ensemble, outcome: Outcome) -> None:
        problem, system, particles = self.problem, self.problem.system, self.method.particles
        assert last.log_weights is not None
        self._tally()
        grows = self.method.branching != "coupled"
        if grows and (self.largest_population > self.slots).any():
            raise RuntimeError(
                "The population outgrew its slots, which would bias the likelihood. Use "
                'branching="coupled".'
            )
        if problem.scoring:
            return
        population = (last.log_weights > -torch.inf).sum(1)
        outcome.details |= {"lost_particles": self.lost.long(), "population": population}
        if self.lost.any():
            outcome.notes.append(
                f"{int(self.lost.sum())} particles turned NaN, and were given no weight."
            )
        collapsed = (self.lowest_ess < _COLLAPSED).nonzero()[:, 0].tolist()
        if collapsed and particles > 5 * _COLLAPSED:  # with fewer, the user knows
            outcome.status = (self.lowest_ess < _COLLAPSED) * Status.NOT_CONVERGED
            first = collapsed[0]
            outcome.cautions.append(
                f"The particles of {series_label(first, problem.batch)} collapsed at step "
                f"{int(self.lowest_row[first])}, to an effective sample size of "
                f"{self.lowest_ess[first]:.1f} ({len(collapsed)} series in all). Use more "
                "particles, or check the noise levels."
            )
        if system.tracked:
            theta = last.members.state[..., system.n :].detach()
            weights, middle = last.log_weights.detach().softmax(1), self.lost[:, None] * 0 + 0.5
            center, factor = moments(theta, weights)
            draws = pick(theta, systematic(weights, middle, min(particles, DRAWS)))
            outcome.posterior = Posterior(system.tracked, center, factor @ factor.mT, draws)
            changes = (draws.diff(dim=1) != 0).any(2).sum(1)
            if (changes < _FEW_VALUES).any() and particles > 4 * _FEW_VALUES:
                few = (changes < _FEW_VALUES) * Status.NOT_CONVERGED
                outcome.status = few if outcome.status is None else few.maximum(outcome.status)
                outcome.cautions.append(
                    "The unknowns have collapsed to a few values, so their intervals are too "
                    "narrow. Use walk= or jitter=."
                )
