"""The branching particle filter of Kouritzin and others, with a fixed target population."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import ModelError
from .._model.arguments import check_choice, check_count, check_number
from .._model.problem import Problem
from .._model.resolver import Needs
from .._model.sampled import Sampled, reflect_positive
from .._model.stepping import IMPOSSIBLE, series_label
from .._ops.factors import symmetric_factor
from .._ops.gaussian import gate_decision, wrap
from .._ops.random import normal, series_keys, uniform
from .._ops.resampling import independent, moments, pick, systematic
from .._results.estimates import Estimates
from .._results.result import Result
from .cloud import (
    CloudFilter,
    Mover,
    Stream,
    describe,
    describe_smoothed,
    gather_angles,
    mean_noise,
    predictions,
)
from .keep import default_keep
from .outcome import Outcome

_PREDICTIONS = ("predicted", "predicted_std", "predicted_cov", "innovations")
_FEW = 3.0
"""An effective sample size below this is a collapse."""


class Branching:
    """One run. The carry's `"log_weights"` sum to the population over its target."""

    def __init__(
        self,
        method: BranchingFilter,
        problem: Problem,
        keep: frozenset[str],
        keys: Tensor,
        recursion: Any = None,
    ) -> None:
        self.method, self.problem, self.keep, system = method, problem, keep, problem.system
        self.predicts = "observe" in system.tape and (
            method.gate is not None or not keep.isdisjoint(_PREDICTIONS)
        )
        self.slots = slots = method._cloud
        outputs = ("log_prob", "observe", "noise") if self.predicts else ("log_prob",)
        self.mover = Mover(problem, (recursion or Sampled)(system, outputs), slots, keys)
        width = 1 if method.branching == "coupled" else slots
        self.offsets = Stream(self.mover, 0, width, lambda k: uniform(k, width))
        self.jitters = Stream(
            self.mover,
            1,
            slots * system.size,
            lambda k: normal(k, slots * system.size).unflatten(-1, (slots, -1)),
        )
        self.whole = not problem.rows.xs["y"].isnan().all(-1).any()
        self.places = torch.arange(slots, device=keys.device)
        self.even = (
            torch.where(
                self.places < method.particles,
                -math.log(method.particles),
                -torch.inf * keys.new_ones(()),
            )
            .to(method.dtype)
            .expand(len(keys), -1)
        )
        self.none_lost = torch.zeros_like(keys, dtype=torch.int64)
        self.angles = system.marks(system.angles)
        self.checks: list[tuple[Tensor, Tensor]] = []
        self.lost = torch.zeros_like(keys)
        self.lowest = keys.new_full((len(keys), 2), torch.inf)
        self.crowd = torch.zeros_like(keys)

    def start(self) -> Tensors:
        return {
            **self.mover.start(),
            "log_weights": self.even,
            "run": torch.zeros_like(self.even[:, 0]),
        }

    def _predict(self, moved: Tensors, carry: Tensors, y: Tensor) -> tuple[Tensors, Tensor]:
        weights, angles = carry["log_weights"].softmax(1), self.problem.system.output_angles
        mean, factor = moments(gather_angles(moved["observe"].nan_to_num(), angles), weights)
        noise = mean_noise(moved["noise"], weights)
        record = predictions(self.keep, mean, factor, noise)
        white = (
            wrap(y - mean, angles)
            / predictions(frozenset(["predicted_std"]), mean, factor, noise)["predicted_std"]
        )
        return record | ({"innovations": white} if "innovations" in self.keep else {}), white

    def step(self, carry: Tensors, row: int, values: Tensors) -> tuple[Tensors, Tensors]:
        belief = {k: v for k, v in carry.items() if k.endswith("state")}
        return self.weigh(carry, self.mover(belief, row, values), row)

    def weigh(self, carry: Tensors, moved: Tensors, row: int) -> tuple[Tensors, Tensors]:
        method, keep, run = self.method, self.keep, carry["run"]
        y, scores = self.mover.stepper.xs["y"][row], moved["log_prob"]
        lost = self.none_lost
        # On the CPU it is free to ask first, and one sum is quicker than two more passes.
        if self.mover.stepper.engine != "native" or math.isnan(scores.sum().item()):
            lost = scores.isnan().sum(1)
            scores = scores.nan_to_num(-torch.inf, torch.inf, -torch.inf)
        moved["state"] = x = gather_angles(moved["state"], self.angles)
        record: Tensors = {}
        penalty: Tensor | float = 0.0
        idle = None if self.whole else y.isnan().all(1)
        if self.predicts:
            record, white = self._predict(moved, carry, y)
            if method.gate is not None:
                square, count = white.square().nansum(1), (~y.isnan()).sum(1).to(y.dtype)
                skip, run, refund = gate_decision(square, count, run, method.gate)
                spread = (
                    wrap(
                        y - moments(moved["observe"], carry["log_weights"].softmax(1))[0],
                        self.problem.system.output_angles,
                    )
                    / white
                ).abs()
                penalty = torch.where(
                    skip,
                    refund - square / 2 - (spread.log() + math.log(2 * math.pi) / 2).nansum(1),
                    0.0,
                )
                scores = torch.where(skip[:, None], 0.0, scores)
                idle, record["outliers"] = skip if idle is None else idle | skip, skip.to(y.dtype)
        scores = scores + carry["log_weights"]
        logs = scores.log_softmax(1)
        weights, density = logs.exp(), scores.amax(1) - logs.amax(1)
        if idle is not None:
            # An idle row keeps its weights as they are, however many particles there happen to be.
            logs = torch.where(idle[:, None], scores, logs)
            density = torch.where(idle & density.isfinite(), 0.0, density)
        ess = torch.linalg.vector_norm(weights.detach(), dim=1) ** -2
        self._watch(lost, ess, row)
        record |= describe(self.problem, keep, x, weights) | {
            "step_log_likelihood": density + penalty if method.gate else density
        }
        if "ess" in keep:
            record["ess"] = ess
        go = None if method.threshold >= 1 else ess < method.threshold * method.particles
        go = go if idle is None else ~idle if go is None else go & ~idle
        after, parents = self._branch(moved, logs, weights, go, row)
        if "smoother" in keep:
            record |= {"after": x, "weights": weights, "parents": parents}
        return {**after, "run": run}, record

    def _branch(
        self, moved: Tensors, logs: Tensor, weights: Tensor, go: Tensor | None, row: int
    ) -> tuple[Tensors, Tensor]:
        method, even = self.method, self.even
        belief = {k: v for k, v in moved.items() if k.endswith("state")}
        if go is not None and go.is_cpu and not go.any():
            return {**belief, "log_weights": logs}, self.places.expand_as(even)
        if method.branching == "coupled":
            parents = systematic(weights.detach(), self.offsets[row], self.slots)
        else:
            parents, population = independent(weights.detach(), self.offsets[row], method.particles)
            even = torch.where(self.places < population[:, None], even[:, :1], -torch.inf)
            self.crowd = torch.maximum(self.crowd, population.nan_to_num())
        if logs.requires_grad:
            # The stop-gradient estimator adds zero, and the derivative of the parent's weight.
            picked = logs.gather(1, parents).clamp(min=-1e30)
            even = even + (picked - picked.detach())
        if go is not None:
            parents = torch.where(go[:, None], parents, self.places)
            even = torch.where(go[:, None], even, logs)
        after = {k: pick(v, parents) for k, v in belief.items()}
        if method.jitter:
            system = self.problem.system
            factor = moments(belief["state"].detach(), weights.detach())[1]
            # Dividing by 1 - sum w^2 keeps the spread from vanishing along with the sample size.
            cov = (
                factor
                @ factor.mT
                / (1 - weights.detach().square().sum(1)).clamp(min=1e-12)[:, None, None]
            )
            noise = (
                self.jitters[row].to(cov.dtype)
                @ symmetric_factor(cov).mT
                * (method.jitter * method.particles ** (-1 / (system.size + 4)))
            )
            copies = parents == parents.roll(1, 1)
            after["state"] = reflect_positive(
                after["state"] + noise * copies[..., None], system.marks(system.positive)
            )
        return {**after, "log_weights": even}, parents

    def _watch(self, lost: Tensor, ess: Tensor, row: int) -> None:
        """Tally lost particles, and the lowest sample size with its row, a block at a time."""
        self.checks.append((lost, ess))
        if len(self.checks) == 256 or row == self.problem.rows.xs["y"].shape[1] - 1:
            counts, sizes = (torch.stack(part, 1) for part in zip(*self.checks, strict=True))
            size, at = sizes.nan_to_num(torch.inf).min(1)
            new = torch.stack([size.double(), (at + row + 1 - len(self.checks)).double()], 1)
            self.lost = self.lost + counts.sum(1)
            self.lowest = torch.where(new[:, :1] < self.lowest[:, :1], new, self.lowest)
            self.checks.clear()

    def finish(self, outcome: Outcome) -> None:
        problem, carry, system = self.problem, outcome.carry, self.problem.system
        if (self.crowd > self.slots).any():
            raise RuntimeError(
                "The population outgrew its slots, which would bias the likelihood. Use "
                'branching="coupled".'
            )
        outcome.details |= {
            "lost_particles": self.lost.long(),
            "population": (carry["log_weights"] > -torch.inf).sum(1),
        }
        if self.lost.any():
            outcome.notes.append(
                f"{int(self.lost.sum())} particles turned NaN, and were given no weight."
            )
        collapsed = (self.lowest[:, 0] < _FEW).nonzero()[:, 0].tolist()
        if collapsed and self.method.particles > 5 * _FEW:
            size, row = self.lowest[collapsed[0]].tolist()
            outcome.cautions.append(
                f"The particles of {series_label(collapsed[0], problem.batch)} collapsed at step "
                f"{int(row)}, to an effective sample size of {size:.1f} ({len(collapsed)} series "
                "in all). Use more particles, or check the noise levels."
            )
        if system.tracked:
            theta = carry["state"][..., system.n :].detach()
            weights = carry["log_weights"].detach().softmax(1)
            center, factor = moments(theta, weights)
            draws = pick(
                theta,
                systematic(
                    weights,
                    torch.full_like(self.lost[:, None], 0.5),
                    min(self.method.particles, 4000),
                ),
            )
            outcome.estimates = Estimates({}, system.tracked, center, factor @ factor.mT, draws)
            if ((draws.diff(dim=1) != 0).any(2).sum(1) < 5).any() and draws.shape[1] > 20:
                outcome.cautions.append(
                    "The unknowns have collapsed to a few values, so their intervals are too "
                    "narrow. Use walk= or jitter=."
                )


@dataclass(eq=False, repr=False)
class BranchingFilter(CloudFilter):
    """A particle filter for any `observation_dist`, `diffusion` and `project`.

    Its likelihood is unbiased. The gradient of that likelihood is a stop-gradient estimate, which
    suits SVI and not NUTS.
    """

    particles: int = 1000
    """The target population."""
    _: KW_ONLY
    branching: str = "coupled"
    """`"coupled"` keeps the population fixed; with `"independent"` each particle branches alone."""
    threshold: float = 1.0
    """Branch only when the effective sample size falls below this share of the population."""
    jitter: float = 0.0
    """Move copies apart by this multiple of Scott's bandwidth. It biases the likelihood."""

    _needs = Needs(density=True)
    _cause = IMPOSSIBLE

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("particles", self.particles, 2)
        check_choice("branching", self.branching, ("coupled", "independent"))
        check_number("threshold", self.threshold, 0, 1, closed=True)
        check_number("jitter", self.jitter, 0, closed=True)

    @property
    def _cloud(self) -> int:
        return self.particles if self.branching == "coupled" else 2 * self.particles + 16

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return default_keep(
            problem, ("mean", "std", "step_log_likelihood", "ess", "param_history", "outliers")
        )

    def _shape(self, problem: Problem) -> Problem:
        tape = problem.system.tape
        if (
            "log_prob" not in tape
            and "observation_cov" in tape
            and tape.reads("observation_cov") <= problem.values.keys()
        ):
            cov = tape.run("observation_cov", {k: v[0].detach() for k, v in problem.p.items()})
            singular = torch.linalg.cholesky_ex(cov).info > 0 if cov.dim() == 2 else cov == 0
            if singular.any() and (problem.count == 1 or not tape.reads("observation_cov")):
                raise ModelError(
                    "`observation_cov` is zero or singular, so every particle would get no "
                    "weight. Give it some noise, or use UKF."
                )
        return problem

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> Any:
        return Branching(self, problem, keep, keys)

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        """Weigh each row's particles by their descendants, as far ahead as enough lines survive."""
        history = self._solve(problem, frozenset(["smoother"])).history
        filtered, parents = history["weights"], history["parents"]
        smoothed = filtered.clone()

        def back(weights: Tensor, start: int, end: int) -> Tensor:
            for k in range(start - 1, end - 1, -1):
                weights = torch.zeros_like(weights).scatter_add(1, parents[:, k], weights)
            return weights

        horizon = filtered.shape[1] - 1
        weights = filtered[:, horizon]
        enough = min(max(30, self.particles / 100), self.particles / 4)
        for k in range(horizon - 1, -1, -1):
            weights = back(weights, k + 1, k)
            if horizon - k > 4 and (1 / weights.square().sum(1)).nanmedian() < enough:
                horizon = k + (horizon - k + 1) // 2
                weights = back(filtered[:, horizon], horizon, k)
            smoothed[:, k] = weights
        return describe_smoothed(problem, history["after"], smoothed, levels)

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        history = self._solve(problem, frozenset(["smoother"])).history
        draws = uniform(series_keys(seed, problem.count, 0, problem.device), count + 1)
        line = systematic(history["weights"][:, -1], draws[:, :1], count).gather(
            1, draws[:, 1:].argsort(1)
        )
        states = []
        for k in range(history["after"].shape[1] - 1, -1, -1):
            states.append(pick(history["after"][:, k, :, : problem.system.n], line))
            line = history["parents"][:, k - 1].gather(1, line)
        return torch.stack(states[::-1], 2)
