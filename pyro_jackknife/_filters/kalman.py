"""The Gaussian filters."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from .._engine import Tensors
from .._errors import ModelError
from .._model.arguments import check_number
from .._model.problem import Problem
from .._model.resolver import Needs
from .._model.stepping import bookkeeping
from .._model.system import System
from .._results.estimates import Estimates
from .._results.result import Result
from . import smoother
from .dual import DualGaussian
from .filter import Filter
from .gaussian import Gaussian
from .outcome import Outcome
from .recursive import once, resumed, scan_rows
from .rules import Jacobian, Rule, SigmaPoints


@dataclass(eq=False, repr=False)
class GaussianFilter(Filter):
    """A filter whose belief is a mean and a factor of a covariance."""

    @property
    def _rule(self) -> Rule:
        return Jacobian()

    def _recursion(self, system: System, keep: frozenset[str]) -> Gaussian:
        if isinstance(rule := self._rule, SigmaPoints):
            rule.check(system.size)
        return Gaussian(system, rule, keep, self.gate)

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        system, carry = problem.system, resumed(problem)
        make = self._recursion
        recursion = DualGaussian.make(make, system, keep) if problem.dual else make(system, keep)
        if carry is not None and (
            "smoother" in keep or ("run" in carry) != (self.gate is not None)
        ):
            driver = {k: v for k, v in carry.items() if k in ("fault", "clock")}
            carry = driver | once((recursion, "resume"), recursion.resume, problem, carry)
        run = scan_rows(recursion, problem, carry)
        outcome = Outcome(
            run.outputs,
            run.carry,
            run.carry["total"].to(self.dtype),
            run.carry["fault"],
            run.engine,
        )
        if system.tracked:
            prefix = "shadow." if problem.dual else ""
            own = slice(system.n, system.size)
            factor = run.carry[prefix + "factor"][:, own].detach()
            outcome.estimates = Estimates(
                {}, system.tracked, run.carry[prefix + "mean"][:, own], factor @ factor.mT
            )
        return outcome

    def _adopt(self, problem: Problem, mean: Tensor, factor: Tensor) -> Tensors:
        recursion = self._recursion(problem.system, frozenset())
        belief = {"mean": mean, "factor": factor}
        return once(
            (recursion, "adopt"),
            lambda b: recursion.resume(b) | bookkeeping(recursion.system, b["mean"]),
            problem,
            belief,
        )

    def _pairs(self, problem: Problem) -> tuple[System, Tensors]:
        history = self._solve(problem, frozenset(["smoother"])).history
        whole = history["rest"].shape[-1] == problem.system.size
        return problem.system if whole else problem.system.untracked(), history

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        return smoother.smooth(*self._pairs(problem), self.engine)

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        return smoother.sample_paths(*self._pairs(problem), count, seed, self.engine)


@dataclass(eq=False, repr=False)
class EKF(GaussianFilter):
    """The extended Kalman filter, in square-root form, with Jacobians from torch autograd."""


@dataclass(eq=False, repr=False)
class KalmanFilter(GaussianFilter):
    """The exact filter for a linear model. It refuses a model that is not linear in its state."""

    _needs = Needs(linear=True)

    def _shape(self, problem: Problem) -> Problem:
        tape = problem.system.tape
        for output in ("drift", "flow", "transition", "observe", "project"):
            if output in tape and not tape.affine(output, "@x"):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("alpha", self.alpha, 0)

    @property
    def _rule(self) -> Rule:
        return SigmaPoints(float(self.alpha), float(self.beta), float(self.kappa))


@dataclass(eq=False, repr=False)
class CKF(GaussianFilter):
    """The cubature Kalman filter: 2n points of equal weight."""

    @property
    def _rule(self) -> Rule:
        return SigmaPoints(1.0, 0.0, 0.0)
