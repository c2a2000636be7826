"""The method itself: its options, its loop over the rows, and the fit that it comes to."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._arguments import check_choice, check_count
from ..._data.rows import Row
from ..._driver.outcome import Outcome, no_fault
from ..._driver.problem import Problem
from ..._fitting.delta import Delta
from ..._fitting.derivatives import noise_free
from ..._fitting.identifiability import Curvature
from ..._fitting.penalty import quadratic
from ..._fitting.readings import tally
from ..._fitting.verdict import Evidence, counted, require_unknowns
from ..._model.layout import ParameterLayout
from ..._ops.factors import scaled_inverse
from ..._ops.nested import Tensors, map_tensors
from ..._progress import progress
from ..._results.advice import PROCESS_NOISE
from ..._results.checks import Cause, Checks
from ..._results.posterior import Posterior
from ..._results.record import Record
from ..._status import Status
from ..handover import HandingOver, Handover, Successor
from ..lsq import JackknifeLSQ
from ..modes import TrajectoryMethod, find_modes, mixture_fit
from .adaptive import Adaptive, Step
from .window import Lanes

_AGREEMENT = 20
"""Rows in a row on which the two estimates must agree before the hand-over."""


class TrajectoryCarry(NamedTuple):
    lanes: Lanes
    window: Row
    handover: Handover


@dataclass(eq=False, repr=False)
class TrajectoryJackknifeFilter(HandingOver, TrajectoryMethod):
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
    handover: Successor = None
    """A filter, or its class, that takes over once the Kalman update and the jackknife agree."""

    _command = "trajectory"
    _remarks = frozenset[str]()
    _resumed_with = ("members", "burn_in", "window", "scaling")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("members", self.members, 2)
        check_count("kept", self.kept, 2)
        check_count("burn_in", self.burn_in, self.kept + 1)
        check_count("window", self.window, self.burn_in)
        check_choice("scaling", self.scaling, ("corrected", "printed"))
        check_choice("process", self.process, ("full", "no-output", "no-prior"))

    def _recurse(self, run: Adaptive, earlier: TrajectoryCarry | None) -> tuple[Step, Row]:
        """The last step, with each row's history from its likeliest mode; and the window."""
        problem = run.problem
        rows = problem.each_rows(earlier and earlier.window)
        held = rows.length - problem.rows.length
        histories: list[Tensors] = []
        if earlier is not None and held >= self.burn_in:
            position = held
            lanes = earlier.lanes
        else:
            position = min(self.burn_in, rows.length)
            step = run.begin(find_modes(self, problem, rows.during(0, position)))
            lanes = step.lanes
            histories.append({name: v[:, held:] for name, v in step.history.items()})
        for end in progress(range(position + 1, rows.length + 1), "rows"):
            first = max(end - self.window, 0)
            if first:
                lanes = run.slid(lanes, rows.during(first - 1, first))
            step = run.step(lanes, rows.during(first, end))
            lanes = step.lanes
            histories.append(step.history)
        history = map_tensors(
            lambda *v: torch.cat(v, 1).unflatten(0, (problem.count, -1)), *histories
        )
        leader = history.pop("log_weight").argmax(1)
        at = (
            problem.everyone[:, None],
            leader,
            torch.arange(leader.shape[1], device=leader.device),
        )
        window = map_tensors(Tensor.clone, rows.during(-self.window, None))
        return step._replace(history={name: v[at] for name, v in history.items()}), window

    def _stage(self, problem: Problem, keep: frozenset[str]) -> tuple[Outcome, Tensor]:
        require_unknowns(problem, problem.estimands)
        n = problem.system.n
        run = Adaptive(self, problem)
        last, window = self._recurse(run, problem.carried(TrajectoryCarry))
        lanes, history, noise, residuals, engine = last
        weights = lanes.log_weight.view(problem.count, -1).softmax(1)
        center, factor = (v.unflatten(0, weights.shape) for v in run.reported(lanes, noise))
        fit = mixture_fit(run.unknowns, weights, center, factor @ factor.mT, self.seed)
        best, index = run.likeliest(lanes)
        scale = torch.full_like(best.first, torch.inf)
        scale[:, run.places] = best.scale[:, n:]
        # Its innovations allow for a Q of its own making, but its estimates do not.
        noisy = Checks.of(residuals[index], None, False).grave(True)[:, Cause.CORRELATED].any(1)
        fit = fit._replace(
            findings={Status.UNFITTED: best.fitted == 0, Status.POOR_FIT: noisy},
            cautions=fit.cautions + counted(noisy, f"In {{}} series {PROCESS_NOISE}"),
            curvature=Curvature(
                scaled_inverse(fit.posterior.cov), quadratic(best.first, scale), True
            ),
            details={"bias": best.statistics.bias, "augmented_process_cov": best.process_cov},
        )
        fixed = self._noise(problem, fit.posterior)
        fixed |= dict.fromkeys(fixed.keys() & {"process_cov"}, best.process_cov[:, :n, :n])
        outcome = Outcome(
            history,
            TrajectoryCarry(lanes, window, self._earlier(problem)),
            history["step_log_likelihood"].sum(1),
            no_fault(problem),
            engine,
            fixed=fixed,
        )
        # The window's likelihood is that of noise about a constant, taken on its residuals.
        score = tally(residuals[index]).constant_score
        evidence = Evidence(tally(window.y), score)
        return self._judged(problem, fit, outcome, evidence), history["agreed"] >= _AGREEMENT

    def _carry_kind(self, problem: Problem) -> Any:
        return TrajectoryCarry

    def _posterior(self, problem: Problem, result: Record) -> Posterior:
        """In hindsight the best trajectory is the one that is fitted to all the rows."""
        return JackknifeLSQ(**self._options(TrajectoryMethod))._fit(problem).posterior

    def _delta_of(self, problem: Problem, result: Record) -> Delta:
        """A forecast goes on from the window, whose first state is one more unknown."""
        earlier = problem.carried(TrajectoryCarry)
        if earlier is None:
            return super()._delta_of(problem, result)
        if not problem.rows.y.isnan().all():
            raise ValueError(
                "A continued stream has lost its first rows, so it cannot be smoothed. Use "
                "JackknifeLSQ on all the data."
            )
        run = Adaptive(self, problem)
        ensemble = run.likeliest(earlier.lanes)[0].statistics
        n = problem.system.n
        layout = ParameterLayout([*run.unknowns, run.layout[0]])
        places = ensemble.rows.new_tensor([*layout.places([run.layout[0].name]), *run.places])
        cov = torch.nn.functional.pad(result._posterior.cov, (0, n, 0, n))
        cov[:, places[:, None], places] = ensemble.cov
        center = torch.cat([result._posterior.center, ensemble.center[:, :n]], 1)
        model = noise_free(problem.system, layout)
        window = Delta(replace(problem, rows=earlier.window), model, Posterior(layout, center, cov))
        return replace(window, problem=problem, start=window.scan().carry)
