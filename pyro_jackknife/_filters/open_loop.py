"""The likelihood of a model with no process noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.advance import Map, Probe, Span, advance
from .._model.problem import Problem
from .._model.resolver import Needs
from .._model.stepping import DIVERGED, FINE, IMPOSSIBLE, UNDEFINED
from .._model.system import System
from .._ops.factors import triangularize
from .._ops.gaussian import dense, gate_decision, whiten, wrap
from .._results.result import Result
from .filter import Filter
from .gaussian import Conditioned, row_outputs, state_outputs
from .outcome import Outcome
from .recursive import resumed, scan_rows


@dataclass(frozen=True)
class Trajectory:
    """The recursion of one noise-free path, which observations score and never correct."""

    system: System
    keep: frozenset[str]
    gate: float | None = None

    def move(self, belief: Tensor, fn: Map, affine: bool) -> Tensor:
        return fn(belief)

    def shake(self, belief: Tensor, source: Tensor, gain: Map, varies: bool) -> Tensor:
        return belief

    def start(self, p: Tensors) -> Tensors:
        mean = self.system.initial(p)[0]
        return {
            "mean": mean,
            "total": mean.new_zeros((), dtype=torch.float64),
            "run": mean.new_zeros(()),
        }

    def predict(self, belief: Tensors, span: Span, p: Tensors) -> Tensors:
        return {"mean": advance(self.system, self, belief["mean"], span, p)}

    def probe(self, belief: Tensors, p: Tensors) -> tuple[Probe, Tensors]:
        return Probe(belief["mean"], None), p

    def condition(self, belief: Tensors, row: Tensors, p: Tensors) -> Conditioned:
        """Score a row by the observation's mean and variance."""
        system, x, y, run = self.system, belief["mean"], row["y"], belief["run"]
        at, present = (p, row["when"][1], x, row.get("input")), y == y
        mean, noise = system.observe(*at), dense(system.noise(*at))
        lower = triangularize(torch.where(present[:, None], noise, 0.0))
        residual = wrap(
            torch.where(present, torch.where(present, y, 0.0) - mean, 0.0), system.output_angles
        )
        white, density = whiten(residual, lower, present)
        skipped = torch.zeros_like(density)
        if self.gate is not None:
            skip, run, refund = gate_decision(
                white @ white, present.to(y.dtype).sum(), run, self.gate
            )
            density, skipped = density + refund, skip.to(y.dtype)
        return Conditioned(
            x, x.new_zeros(len(x), len(x)), mean, noise, lower, white, density, skipped, run
        )

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        system, x, run, outputs = self.system, belief["mean"], belief["run"], {}
        density = system.log_prob(p, row["when"][1], x, row.get("input"), row["y"])
        if "observe" in system.tape and (self.keep or self.gate):
            found = self.condition(belief, row, p)
            density = torch.where(found.skipped > 0, found.density, density)
            outputs, run = row_outputs(self.keep, found, self.gate is not None), found.run
        outputs |= state_outputs(system, self.keep, x, x.new_zeros(len(x), len(x)))
        outputs |= {"step_log_likelihood": density} if "step_log_likelihood" in self.keep else {}
        cause = torch.where(
            density.abs() < torch.inf, FINE, torch.where(density < 0, IMPOSSIBLE, UNDEFINED)
        )
        return (
            {"mean": x, "total": belief["total"] + density, "run": run},
            outputs,
            torch.where(x.sum().abs() < torch.inf, cause, DIVERGED),
        )


@dataclass(eq=False, repr=False)
class OpenLoop(Filter):
    """The exact likelihood of an ODE model, with any `observation_dist`.

    The state starts at `initial_mean` and follows the equations. Process noise and the initial
    covariance are ignored.
    """

    _needs = Needs(noise_free=True, density=True)

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        run = scan_rows(Trajectory(problem.system, keep, self.gate), problem, resumed(problem))
        return Outcome(
            run.outputs,
            run.carry,
            run.carry["total"].to(self.dtype),
            run.carry["fault"],
            run.engine,
        )

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        return self._solve(problem, frozenset(["mean", "cov"])).history

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        return self._smooth(problem, result)["mean"][:, None].expand(-1, count, -1, -1)
