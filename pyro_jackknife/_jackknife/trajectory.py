"""The adaptive jackknife filter of Busch and Moehlis. Equation numbers are theirs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.keep import kept_history
from .._filters.origin import Origin
from .._filters.outcome import Outcome
from .._filters.recursive import with_held_rows
from .._model.arguments import check_choice, check_count
from .._model.problem import Problem
from .._model.progress import progress
from .._ops.batches import prefixed
from .._ops.resampling import pick
from .._results.diagnostics import whiteness
from .._results.result import TOO_SHORT, Result
from .adaptive import Adaptive
from .handover import first_pass, hand_over, successor
from .lsq import PROCESS_NOISE, JackknifeLSQ, TrajectoryMethod, mixture_estimates
from .verdicts import (
    constant_score,
    is_flat,
    parameters,
    require_unknowns,
    statuses,
    tally,
    unused_noise,
    without_signal,
)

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
    """Q from all of (41). `"no-output"` omits Q_y from it, and `"no-prior"` also P_x."""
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
        needed = require_unknowns(problem, problem.free)
        carry = problem.carry or {}
        count = problem.count
        xs, offset = with_held_rows(problem)
        length = xs["y"].shape[1]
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
            for k in ("q", "bias", "fitted", "left", "residuals")
        }
        n = problem.system.n
        noise = unused_noise(problem, problem.coding, estimates.center, estimates.cov)
        estimates.fixed = noise | (
            {"process_cov": best["q"][:, :n, :n]} if "process_cov" in noise else {}
        )
        y = xs["y"][:, first:]
        poor, tallies = whiteness(best["residuals"]) < 1e-4, tally(y)
        # The window's likelihood is that of noise about a constant, taken on its residuals.
        fitted = constant_score(tally(best["residuals"]))
        weak = parameters(problem.free, y) & (best["left"] > 0.25)
        weak = weak | without_signal(problem, problem.free, tallies, fitted)
        short = tallies[:, 0].sum(1) < needed
        status = statuses(
            short=short,
            flat=is_flat(problem, tallies),
            broken=(best["fitted"] == 0) | ~estimates.center.isfinite().all(1),
            weak=weak,
            poor=poor,
        )
        cautions += [PROCESS_NOISE] * bool((poor & (status < TOO_SHORT)).any())
        details |= {"bias": best["bias"], "augmented_process_cov": best["q"]}
        after = own | prefixed("rows.", {k: v[:, first:].clone() for k, v in xs.items()})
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
        row = first_pass(problem, outcome, history["agreed"] >= _AGREEMENT)
        if self.handover is not None:
            frozen = {"process_cov": history["process_cov"]} if "process_cov" in noise else {}
            hand_over(problem, outcome, successor(self.handover, problem), row, keep, frozen)
        outcome.history = kept_history(history, keep)
        return outcome

    def _offline(self, problem: Problem) -> tuple[JackknifeLSQ, Problem, Result]:
        """In hindsight the best trajectory is the one that is fitted to all the rows."""
        method = JackknifeLSQ(**self._options(TrajectoryMethod))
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
