"""The adaptive jackknife filter of Busch and Moehlis. Equation numbers are theirs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.keep import kept_history
from .._filters.method import Origin, Outcome
from .._model.data import join
from .._model.problem import Problem, check_choice, check_count
from .._model.progress import progress
from .._ops.resampling import pick
from .._results.diagnostics import whiteness
from .._results.result import TOO_SHORT, Result
from .adaptive import Adaptive
from .handover import hand_over, successor
from .lsq import PROCESS_NOISE, JackknifeLSQ, TrajectoryMethod, mixture_estimates
from .verdicts import is_flat, movement, parameters, require_unknowns, statuses, unused_noise

_AGREEMENT = 20
"""Rows in a row on which the two estimates must agree before the hand-over."""


@dataclass(eq=False, repr=False)
class TrajectoryJackknifeFilter(TrajectoryMethod):
    """The paper's own recursion: an online jackknife of noise-free trajectory fits.

    It is sound only without process noise, and warns when the residuals show some.
    `details` has the measurement `"bias"` and the `"augmented_process_cov"` of (38).
    """

    members: int = 25
    """m: the subsets fitted at each row."""
    _: KW_ONLY
    kept: int = 45
    """r: the rows in each subset."""
    burn_in: int = 50
    """The number of rows in the first fit."""
    window: int = 200
    """Subsets are drawn from this many of the latest rows, which bounds the work for each."""
    scaling: str = "corrected"
    """`"printed"` follows the paper to the letter, misprints included."""
    process: str = "full"
    """Q from all of (41); or, more pessimistically, `"no-output"` omits Q_y and `"no-prior"`
    also P_x.
    """
    handover: Any = None
    """A filter, or its class, that takes over once the Kalman update and the jackknife agree."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("members", self.members, 2)
        check_count("kept", self.kept, 2)
        check_count("burn_in", self.burn_in, self.kept + 1)
        check_count("window", self.window, self.burn_in)
        check_choice("scaling", self.scaling, ("corrected", "printed"))
        check_choice("process", self.process, ("full", "no-output", "no-prior"))

    def _identity(self, problem: Problem) -> dict[str, Any]:
        return super()._identity(problem) | {
            k: getattr(self, k) for k in ("members", "burn_in", "window", "scaling")
        }

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        needed, carry, count = (
            require_unknowns(problem, problem.free),
            problem.carry or {},
            problem.count,
        )
        held = {k.removeprefix("rows."): v for k, v in carry.items() if k.startswith("rows.")}
        xs = (
            {k: join([held[k], v], 1) for k, v in problem.rows.xs.items()}
            if held
            else problem.rows.xs
        )
        offset, length = held["y"].shape[1] if held else 0, xs["y"].shape[1]
        run, records, first = Adaptive(self, problem), [], 0
        if offset >= self.burn_in:
            run.resume(carry)
            position = offset
        else:
            position = min(self.burn_in, length)
            records.append(
                {
                    k: v[:, offset:]
                    for k, v in run.begin({k: v[:, :position] for k, v in xs.items()}).items()
                }
            )
        for end in progress(range(position + 1, length + 1), "rows"):
            if end - first > self.window:
                run.slide({k: v[:, first : first + 1] for k, v in xs.items()})
                first += 1
            records.append(
                {
                    k: v[:, None]
                    for k, v in run.step({k: v[:, first:end] for k, v in xs.items()}).items()
                }
            )
        own, modes = run.own, run.modes
        history = {
            k: torch.cat([r[k] for r in records], 1).unflatten(0, (count, modes))
            for k in records[0]
        }
        leader = history.pop("log_weight").argmax(1, keepdim=True)
        history = {
            k: v.gather(
                1,
                leader.view(*leader.shape, *(1,) * (v.dim() - 3)).expand(-1, -1, -1, *v.shape[3:]),
            )[:, 0]
            for k, v in history.items()
        }
        weights = own["log_weight"].view(count, modes).softmax(1)
        center, factor = (v.unflatten(0, (count, modes)) for v in run.reported())
        estimates, details, cautions = mixture_estimates(
            problem.coding, weights, center, factor @ factor.mT, self.seed
        )
        best = {
            k: pick(own[k].unflatten(0, (count, modes)), weights.argmax(1, keepdim=True))[:, 0]
            for k in ("q", "bias", "fitted", "left")
        }
        n, noise = (
            problem.system.n,
            unused_noise(problem, problem.coding, estimates.center, estimates.cov),
        )
        estimates.fixed = noise | (
            {"process_cov": best["q"][:, :n, :n]} if "process_cov" in noise else {}
        )
        y = xs["y"][:, first:].expand(count, -1, -1)
        poor = (
            whiteness(
                pick(
                    own["residuals"].unflatten(0, (count, modes)), weights.argmax(1, keepdim=True)
                )[:, 0]
            )
            < 1e-4
        )
        weak = parameters(problem.free, y) & (best["left"] > 0.25)
        short = (~y.isnan()).sum((1, 2)) < needed
        status = statuses(
            short=short,
            flat=is_flat(problem, movement(y)),
            broken=(best["fitted"] == 0) | ~estimates.center.isfinite().all(1),
            weak=weak,
            poor=poor,
        )
        cautions += [PROCESS_NOISE] * bool((poor & (status < TOO_SHORT)).any())
        details |= {"bias": best["bias"], "augmented_process_cov": best["q"]}
        after = own | {f"rows.{k}": v[:, first:].clone() for k, v in xs.items()}
        fault = y.new_zeros(count, 3, dtype=torch.float64)
        outcome = Outcome(
            history,
            after,
            history["step_log_likelihood"].sum(1),
            fault,
            run.engine,
            estimates,
            status,
            details,
            cautions=cautions,
        )
        agreed, rows = history["agreed"] >= _AGREEMENT, length - offset
        earlier = carry.get("handover_step", torch.full_like(status, -1))
        row = torch.where(
            earlier >= 0, -1, torch.where(agreed.any(1), agreed.byte().argmax(1), rows)
        )
        step = torch.where(
            (row >= 0) & (row < rows), problem.rows.xs["when"][:, 0, 3].long() + row, earlier
        )
        details["handover_step"] = after["handover_step"] = step
        if self.handover is not None:
            frozen = {"process_cov": history["process_cov"]} if "process_cov" in noise else {}
            hand_over(problem, outcome, successor(self.handover, problem), row, keep, frozen)
        outcome.history = kept_history(history, keep)
        return outcome

    def _offline(self, problem: Problem) -> tuple[JackknifeLSQ, Problem, Result]:
        """In hindsight the best trajectory is the one that is fitted to all the rows."""
        method = JackknifeLSQ(
            self.model,
            **{k: getattr(self, k) for k in TrajectoryMethod.__dataclass_fields__ if k != "model"},
        )
        if problem.carry is not None:
            raise ValueError(
                "A continued stream has lost its first rows, so it cannot be smoothed. Use "
                "JackknifeLSQ on all the data."
            )
        return (
            method,
            problem,
            method._finish(problem, "none", Origin(method, problem.data, None, problem), "ignore"),
        )

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        method, problem, fit = self._offline(problem)
        return method._smooth(problem, fit)

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        method, problem, fit = self._offline(problem)
        return method._paths(problem, fit, count, seed)
