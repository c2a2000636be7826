"""The Kalman family. Each member is the recursion of `gaussian.py` with one of the `rules.py`."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from .._arguments import check_number
from .._driver.algorithm import Live
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._errors import ModelError
from .._integrate.loop import Carry, FilterStep, first_carry
from .._integrate.switching import Filtered
from .._model.layout import ParameterLayout
from .._model.system import System
from .._model.values import Needs
from .._ops.factors import triangularize
from .._ops.nested import Tensors
from .._results.posterior import Posterior
from .._results.record import Record
from .._trace.trace import Argument
from . import smoother, stand_in
from .base import Filter
from .dual import DualGaussian, Pair
from .gaussian import Belief, Gaussian
from .rules import CUBATURE, Jacobian, Rule, SigmaPoints
from .shared import scan_sharing


@dataclass(eq=False, repr=False)
class GaussianFilter(Filter):
    """A filter whose belief is a mean and a factor of a covariance. A subclass gives its rule."""

    _arrangements = frozenset(["Joint", "Dual"])
    _has_step = True

    @property
    def _rule(self) -> Rule:
        return Jacobian()

    def _step(self, system: System, keep: frozenset[str] = frozenset()) -> Gaussian:
        (rule := self._rule).check(system.size)
        return Gaussian(system, rule, keep, self.gate)

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        system, joint = problem.system, self._step(problem.system, keep)
        outcome, belief = run_step(problem, DualGaussian.of(joint) if problem.dual else joint)
        if system.tracked:
            mean, factor, _ = belief.shadow if isinstance(belief, Pair) else belief
            own = slice(system.n, system.size)
            factor = factor[:, own].detach()
            outcome.posterior = Posterior(system.tracked, mean[:, own], factor @ factor.mT)
        return outcome

    def _live(self, problem: Problem, keep: frozenset[str]) -> Live:
        joint = self._step(problem.system, keep)
        step = DualGaussian.of(joint) if problem.dual else joint
        return Live(cast(FilterStep, step), cast(Carry, _resumed(problem, step)), problem.p)

    def _objections(self, problem: Problem, result: Record) -> dict[str, Tensor]:
        found = super()._objections(problem, result)
        if problem.state is None and not all(v.gaussian for v in problem.system.trace.sites()):
            found[stand_in.ADVICE] = stand_in.stands_in_badly(self, problem, result.params)
        return found

    def _adopt(self, problem: Problem, mean: Tensor, factor: Tensor) -> Carry[Belief]:
        surprises = (
            None if self.gate is None else mean.new_zeros(len(mean), len(problem.system.observed))
        )
        return first_carry(problem.system, Belief(mean, factor, surprises), (len(mean),))

    def _pairs(self, problem: Problem) -> tuple[System, Tensors]:
        history = self._solve(problem, frozenset(["smoother"])).history
        return problem.system.untracked() if problem.dual else problem.system, history

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        return smoother.smooth(*self._pairs(problem), self.engine)

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        paths = smoother.sample_paths(*self._pairs(problem), count, seed, self.engine)
        return result._posterior.beside(paths, seed) if problem.dual else paths

    def _carry_kind(self, problem: Problem) -> Any:
        return Carry[Pair[Belief]] if problem.dual else Carry[Belief]

    def _noise_free(self, problem: Problem, result: Record) -> tuple[Filter, Problem]:
        smoothed = smoother.smooth(*self._pairs(problem), self.engine, whole=True)
        mean, factor = smoothed["mean"][:, 0], smoothed["factor"][:, 0]
        if problem.dual:  # its two filters know nothing of each other's errors
            posterior = result._posterior
            mean = torch.cat([mean, posterior.center], 1)
            root = posterior.factor()
            own = torch.nn.functional.pad(factor, (0, root.shape[2]))
            factor = torch.cat([own, torch.nn.functional.pad(root, (factor.shape[2], 0))], 1)
        return noise_free_from(problem, problem.system.tracked, mean, factor)


def noise_free_from(
    problem: Problem, layout: ParameterLayout, mean: Tensor, factor: Tensor
) -> tuple[Filter, Problem]:
    """The delta method along a noise-free path: an EKF whose state holds the unknowns.

    It starts from a Gaussian over the states and then the coordinates in `layout`.
    """
    method = EKF(**problem.settings._options())
    system = problem.system.tracking(layout, ()) if layout else problem.system
    problem = replace(problem, system=replace(system, noisy_states=False), dual=False)
    lower = torch.func.vmap(triangularize)(factor)
    return method, replace(problem, carry=method._adopt(problem, mean.detach(), lower.detach()))


def _resumed(problem: Problem, step: Gaussian | DualGaussian) -> Carry | None:
    """A stream's carry, in the form that this step takes."""
    carry = problem.carried(Carry)
    if carry is None:
        return None
    own = step.own if isinstance(step, DualGaussian) else step
    earlier = carry.belief.own if isinstance(carry.belief, Pair) else carry.belief
    carry = carry.resumed()
    if "smoother" in own.keep or (earlier.surprises is None) != (own.gate is None):
        return carry._replace(belief=problem.apply((step, "resume"), step.resume, carry.belief))
    return carry


def run_step(
    problem: Problem, step: Gaussian | DualGaussian
) -> tuple[Outcome, Belief | Pair[Belief]]:
    """Scan all the rows, and return the last belief too."""
    carry = _resumed(problem, step)
    run: Filtered | None = scan_sharing(problem, step) if isinstance(step, Gaussian) else None
    run = run or problem.scan(cast(FilterStep, step), carry, problem.rows, problem.p)
    after, outputs, engine, _ = run
    if (total := after.log_likelihood).dtype is not problem.settings.dtype:
        total = total.to(problem.settings.dtype)
    return Outcome(outputs, after, total, after.fault, engine), after.belief


@dataclass(eq=False, repr=False)
class EKF(GaussianFilter):
    """The extended Kalman filter, in square-root form, with Jacobians from torch autograd."""

    _command = "ekf"


@dataclass(eq=False, repr=False)
class KalmanFilter(GaussianFilter):
    """The exact filter for a linear model. It refuses a model that is not linear in its state."""

    _command = "kalman"
    _needs = Needs(linear=True)

    def _prepare(self, problem: Problem) -> Problem:
        trace = problem.system.trace
        for output in ("drift", "flow", "transition", "observe", "project", "on_event"):
            if output in trace and not trace.affine(output, Argument.STATE):
                raise ModelError(
                    f"`{output}` is not linear in the state, so KalmanFilter would be wrong. Use "
                    "EKF or UKF."
                )
        return problem


@dataclass(eq=False, repr=False)
class UKF(GaussianFilter):
    """The unscented Kalman filter, in square-root form."""

    _: KW_ONLY
    alpha: float = 1.0
    """Sigma points lie `alpha * sqrt(n + kappa)` standard deviations from the mean."""
    beta: float = 2.0
    """Extra weight on the centre in covariances; 2 suits a Gaussian."""
    kappa: float = 0.0
    """See `alpha`."""

    _command = "ukf"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("alpha", self.alpha, 0)

    @property
    def _rule(self) -> Rule:
        return SigmaPoints(float(self.alpha), float(self.beta), float(self.kappa))


@dataclass(eq=False, repr=False)
class CKF(GaussianFilter):
    """The cubature Kalman filter: 2n points of equal weight."""

    _command = "ckf"

    @property
    def _rule(self) -> Rule:
        return CUBATURE
