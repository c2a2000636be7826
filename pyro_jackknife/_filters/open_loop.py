"""The likelihood of a model with no process noise."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._integrate.advance import Map, Span, advance
from .._integrate.error import Probe
from .._integrate.loop import Carry, Update
from .._model.system import Parameters, System
from .._model.values import Needs
from .._ops.censoring import whiten_censored
from .._ops.factors import triangularize
from .._ops.gaussian import dense, prediction_error, whiten
from .._ops.nested import Tensors
from .._results.record import Record
from .._status import Status
from .base import Filter
from .gaussian import PRIORS, Belief, Conditioned, Gaussian, state_history
from .kalman import run_step
from .rules import Jacobian, Rule


def _status(x: Tensor, density: Tensor) -> Tensor:
    status = torch.where(density < 0, Status.IMPOSSIBLE, Status.UNDEFINED)
    status = torch.where(density.abs() < torch.inf, Status.OK, status)
    return torch.where(x.sum().abs() < torch.inf, status, Status.DIVERGED)


@dataclass(frozen=True)
class Trajectory(Gaussian):
    """A Gaussian with no spread: one noise-free path, which readings score and never correct."""

    rule: Rule = Jacobian()
    exact: bool = False
    """Whether a row is scored by its own law, and not by its mean and variance."""

    def start(self, p: Parameters) -> Belief:
        mean = self.system.initial(p)[0]
        return self.resume(Belief(mean, mean.new_zeros(len(mean), 0)))

    def predict(self, belief: Belief, span: Span, p: Parameters) -> Belief:
        return advance(self.system, self, belief, span, p)

    def move(self, belief: Belief, fn: Map, affine: bool) -> Belief:
        return belief._replace(mean=fn(belief.mean))

    def add_noise(self, belief: Belief, source: Belief, gain: Map, varies: bool) -> Belief:
        return belief

    def probe(self, belief: Belief, p: Parameters) -> Probe:
        return Probe(p, belief.mean)

    def condition(self, belief: Belief, row: Row, p: Parameters) -> Conditioned:
        system, at, present = self.system, (p, row.time, belief.mean, row.input), row.y == row.y
        mean, noise = system.observe(*at), dense(system.noise(*at))
        error, vague = prediction_error(row.y, mean, system.output_angles), None
        gate = self.screened(belief, error, noise, present, row)
        if gate is not None:
            present = present & ~gate.skipped
            error = torch.where(present, error, 0.0)
        lower = triangularize(torch.where(present[:, None], noise, 0.0))
        if (sides := system.sides(row.input)) is None:
            white, density = whiten(error, lower, present)
        else:
            white, density, _, vague = whiten_censored(error, lower, present, sides)
        found = Conditioned(
            belief, mean, noise, lower, white, density, torch.zeros_like(white), vague
        )
        if system.counts:
            found = found.of_counts(row.y, 0.0, present)
        if self.exact:
            found = found._replace(density=system.log_prob(*at, row.y.where(present, torch.nan)))
        return found.after_gate(gate)

    def update(self, belief: Belief, row: Row, p: Parameters) -> Update[Belief]:
        """Score a row by its exact density."""
        system, x, outputs = self.system, belief.mean, {}
        if "observe" in system.trace and (self.keep or self.gate):
            found = replace(self, exact=True).condition(belief, row, p)
            belief, density, outputs = found.belief, found.density, found.history(self.keep)
        else:
            density = system.log_prob(p, row.time, x, row.input, row.y)
        outputs |= state_history(system, self.keep, x, x.new_zeros(len(x), len(x)))
        outputs |= {"step_log_likelihood": density} if "step_log_likelihood" in self.keep else {}
        outputs |= {"prior_mean": x[None]} if self.keep & PRIORS else {}
        return Update(belief, outputs, density, _status(x, density))

    def status(self, found: Conditioned, before: Belief) -> Tensor:
        return _status(before.mean, found.density) if self.exact else found.status(before)


@dataclass(eq=False, repr=False)
class OpenLoop(Filter):
    """The exact likelihood of an ODE model, with any `observation_dist`.

    The state starts at `initial_mean` and follows the equations. Process noise and the initial
    covariance are ignored.
    """

    _command = "open-loop"
    _needs = Needs(noise_free=True, density=True)
    _arrangements = frozenset[str]()
    _has_step = True

    def _step(self, system: System, keep: frozenset[str] = frozenset()) -> Trajectory:
        return Trajectory(system, keep=keep, gate=self.gate)

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        return run_step(problem, self._step(problem.system, keep))[0]

    def _carry_kind(self, problem: Problem) -> Any:
        return Carry[Belief]

    def _noise_free(self, problem: Problem, result: Record) -> tuple[Filter, Problem]:
        return self, problem

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        return self._solve(problem, frozenset(["mean", "cov"])).history

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        return self._smooth(problem, result)["mean"][:, None].expand(-1, count, -1, -1)
