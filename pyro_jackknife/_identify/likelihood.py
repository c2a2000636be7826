"""Offline maximum likelihood through any filter."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.cloud import CloudFilter, random_streams
from .._filters.filter import Filter
from .._filters.gaussian import Gaussian
from .._filters.kalman import GaussianFilter
from .._filters.method import Method, Outcome
from .._filters.open_loop import Trajectory
from .._filters.recursive import once
from .._filters.rules import Jacobian
from .._jackknife.curve import collinear
from .._jackknife.filter import correlated_names
from .._jackknife.hindsight import Hindsight
from .._jackknife.objective import Objective
from .._jackknife.starts import first_guesses, with_offset
from .._jackknife.tangent import Tangent
from .._jackknife.verdicts import (
    initial_cov,
    is_flat,
    movement,
    public,
    require_unknowns,
    statuses,
    unused_noise,
    weak_cautions,
)
from .._model.coding import Coding
from .._model.data import select
from .._model.free import Free
from .._model.problem import Problem, Settings
from .._model.unknowns import names_of
from .._ops.factors import scaled_inverse, symmetric_factor, triangularize
from .._ops.least_squares import Fit, pool
from .._results.estimates import Estimates
from .._results.result import TOO_SHORT, Result


def _diffuse(objective: Objective, at: slice) -> Any:
    """Integrate the initial state out under a flat prior: add half the log determinant of its
    information.
    """
    size = objective.recursion.coding.size
    others = torch.tensor(
        [i for i in range(size) if i not in range(size)[at]],
        dtype=torch.int64,
        device=objective.problem.device,
    )

    def evaluate(
        psi: Tensor, series: Tensor, weight: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        steps = 1e-4 * objective.start["@scale"][series]
        moves = torch.diag_embed(steps)[:, others]
        around = psi[:, None] + torch.cat([torch.zeros_like(psi[:, None]), moves, -moves], 1)
        cost, gradient, information = (
            v.unflatten(0, around.shape[:2])
            for v in objective.evaluate(
                around.flatten(0, 1), series.repeat_interleave(around.shape[1])
            )
        )
        # A trace of the weak prior keeps a state that the data never see from giving minus
        # infinity.
        floor = torch.diag_embed(1e-10 / objective.start["@scale"][series][:, None, at] ** 2)
        volume = torch.linalg.slogdet(information[..., at, at] + floor).logabsdet / 2
        slope = (volume[:, 1 : 1 + len(others)] - volume[:, 1 + len(others) :]) / (
            2 * steps[:, others]
        )
        return (
            cost[:, 0] + volume[:, 0],
            gradient[:, 0].index_add(1, others, slope),
            information[:, 0],
        )

    return evaluate


@dataclass(eq=False, repr=False)
class MaximumLikelihood(Method):
    """Fits every unknown by maximising a filter's likelihood, with standard errors from its
    information.

    Priors only suggest where to start. With a Gaussian filter an unset initial state is diffuse.
    """

    filter: Filter
    """Any filter, or `OpenLoop`. A sampled one is fitted with fixed random numbers."""
    shared: Any = ()
    """Names of unknowns that all series have in common; True for all but the initial state."""
    _: KW_ONLY
    correlated: Any = ()
    """Which of `"process_cov"` and `"observation_cov"` get cross terms; True for both."""

    _online = False

    def __post_init__(self) -> None:
        if not isinstance(self.filter, Filter):
            raise TypeError(
                "`filter` must be a filter built on a model, such as pj.EKF(model), not "
                f"{type(self.filter).__name__}."
            )
        self._needs = self.filter._needs._replace(
            unknowns=True, unset=True, correlated=correlated_names(self.correlated)
        )

    @property
    def _settings(self) -> Settings:
        return self.filter

    @property
    def _name(self) -> str:
        return f"MaximumLikelihood({self.filter._name})"

    def _likelihood(self) -> Method:
        return self.filter

    def _shape(self, problem: Problem) -> Problem:
        return self.filter._shape(problem)

    def _mask(self, coding: Coding, device: torch.device) -> Tensor | None:
        names = (
            [b.name for b in public(coding) if b.name != "initial_mean"]
            if self.shared in (True, "all")
            else [self.shared]
            if isinstance(self.shared, str)
            else list(self.shared or ())
        )
        if strangers := [name for name in names if name not in coding.slices]:
            raise ValueError(
                f"`shared` names {names_of(strangers)}, but the unknowns are "
                f"{names_of(public(coding).slices)}."
            )
        return (
            torch.tensor([b.name in names for b in coding for _ in range(b.size)], device=device)
            if names
            else None
        )

    def _arrange(self, problem: Problem) -> tuple[dict[str, Free], Gaussian | Trajectory]:
        """The unknowns, and the filter itself or the Gaussian one that stands in for it at
        first.
        """
        system, method = problem.system.integrated(), self.filter
        if isinstance(method, GaussianFilter):
            return with_offset(problem), method._recursion(system, frozenset())
        return problem.free, Gaussian(system, Jacobian(), gate=method.gate) if isinstance(
            method, CloudFilter
        ) else Trajectory(system, frozenset(), method.gate)

    def _differenced(self, problem: Problem, coding: Coding, steps: Tensor) -> Any:
        """Scores of each row by central differences, and their outer product as the information."""
        method = self.filter
        keys = random_streams(problem, method.seed) if isinstance(method, CloudFilter) else None

        def evaluate(
            psi: Tensor, series: Tensor, weight: Tensor | None
        ) -> tuple[Tensor, Tensor, Tensor]:
            moves, size = torch.diag_embed(steps[series]), psi.shape[1]
            around = (
                psi[:, None] + torch.cat([torch.zeros_like(psi[:, None]), moves, -moves], 1)
            ).flatten(0, 1)
            lanes = series.repeat_interleave(2 * size + 1)
            wide = replace(
                problem,
                p=select(problem.p, lanes),
                batch=lanes.shape,
                rows=problem.rows._replace(xs=select(problem.rows.xs, lanes)),
                extra={} if keys is None else {"keys": keys[lanes]},
            )
            found = method._solve(
                wide.fixing(coding.decode(around)), frozenset(["step_log_likelihood"])
            )
            terms = torch.where(
                found.fault[:, :1] > 0, torch.nan, found.history["step_log_likelihood"]
            ).unflatten(0, (len(psi), -1))
            scores = (terms[:, 1 + size :] - terms[:, 1 : 1 + size]) / (
                2 * steps[series][..., None]
            )
            return -terms[:, 0].sum(1), scores.sum(2), scores @ scores.mT

        return evaluate

    def _fit(
        self, problem: Problem, free: dict[str, Free], inner: Gaussian | Trajectory, usable: Tensor
    ) -> Fit:
        coding, system, count = (
            Coding(v.block for v in free.values()),
            problem.system,
            problem.count,
        )
        xs, shared = (
            problem.rows.xs | {"y": problem.rows.xs["y"].expand(count, -1, -1)},
            self._mask(coding, problem.device),
        )
        if "observe" not in system.tape and any(v.unset for v in free.values()):
            raise ValueError(
                "Without a mean for the observations there is no first guess for what is unset. "
                "Make it a PyroParam."
            )
        start, starts = first_guesses(problem, free, xs, problem.p)
        objective, theta, errors = (
            Objective(problem, Tangent(inner, coding), xs, problem.p, start),
            starts[:, 0],
            0.3 * start["@scale"],
        )
        if "observe" in system.tape:
            # The weak penalties lead the search, and are then taken away.
            rough = objective.minimize(starts, tolerance=0.01, trials=60, retreat=0.01).best_of(
                starts.shape[1]
            )
            theta = rough.theta
            errors = torch.minimum(
                errors,
                (1 / rough.information.diagonal(dim1=1, dim2=2)).sqrt().nan_to_num(torch.inf),
            )
        options: dict[str, Any] = {"tolerance": 1e-9, "trials": 300}
        objective, evaluate = objective.unpenalized(), None
        if isinstance(self.filter, CloudFilter):
            evaluate, options = (
                self._differenced(problem, coding, errors),
                {"tolerance": 0.02, "trials": 15, "retreat": 0.1},
            )
        elif "log_prob" in system.tape:
            evaluate = self._differenced(problem, coding, 1e-3 * errors)
        elif isinstance(inner, Gaussian) and (
            name := next(
                (k for k in ("initial_mean", "@offset") if k in free and free[k].unset), None
            )
        ):
            evaluate = _diffuse(objective, coding.slices[name])
        if shared is not None:
            theta = (
                torch.where(shared, theta[usable].median(0).values, theta)
                if usable.any()
                else theta
            )
            theta = torch.where(usable[:, None], theta, torch.nan)
            for bound, widest in (("@low", torch.amin), ("@high", torch.amax)):
                objective.start[bound] = torch.where(
                    shared, widest(objective.start[bound], 0), objective.start[bound]
                )
        fit = objective.minimize(theta[:, None], evaluate=evaluate, shared=shared, **options)
        variance = torch.tensor(coding.log_variances, device=theta.device)
        vanished = (
            variance & (fit.information.diagonal(dim1=1, dim2=2) < 1e-6) & ~fit.converged[:, None]
        )
        if vanished.any():
            # A variance whose maximum is at zero holds the others back, until it is pinned there.
            objective.start["@low"] = torch.where(vanished, fit.theta, objective.start["@low"])
            objective.start["@high"] = torch.where(vanished, fit.theta, objective.start["@high"])
            fit = objective.minimize(
                fit.theta[:, None], evaluate=evaluate, shared=shared, **options
            )
        if shared is not None:
            live = fit.cost.isfinite()
            fit.information[live] = pool(fit.gradient[live], fit.information[live], shared)[1]
        # Scoring can circle a flat maximum; a few hundredths of a standard error from it is enough.
        left = (fit.gradient[:, None] @ scaled_inverse(fit.information) @ fit.gradient[..., None])[
            :, 0, 0
        ]
        return fit._replace(
            converged=fit.converged | (left < 1e-3) | isinstance(self.filter, CloudFilter)
        )

    def _at(self, problem: Problem, estimates: Estimates) -> Problem:
        """The filter's own problem at the estimates."""
        return problem.fixing(estimates.coding.decode(estimates.center))

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        free, inner = self._arrange(problem)
        coding = Coding(v.block for v in free.values())
        own = {k[1:]: v for k, v in (problem.carry or {}).items() if k[0] == "#"}
        status, cautions = None, []
        if not own:
            needed, y = (
                require_unknowns(problem, free, bool(self.shared)),
                problem.rows.xs["y"].expand(problem.count, -1, -1),
            )
            mask = self._mask(coding, problem.device)
            needed = needed if mask is None else max(int((~mask).sum()), 1)
            short, flat = (~y.isnan()).sum((1, 2)) < needed, is_flat(problem, movement(y))
            fit = self._fit(problem, free, inner, ~(short | flat))
            variance = torch.tensor(coding.log_variances, device=y.device)
            own = {"psi": fit.theta, "cov": scaled_inverse(fit.information)}
            weak = collinear(fit.information) & ~variance
            status = statuses(
                short=short, flat=flat, broken=fit.cost.isinf(), weak=weak, unsettled=~fit.converged
            )
            cautions = weak_cautions(problem, coding, weak, status)
        psi, cov, size = own["psi"], own["cov"], public(coding).size
        noise = unused_noise if isinstance(inner, Trajectory) else initial_cov
        estimates = Estimates(
            noise(problem, coding, psi, cov), public(coding), psi[:, :size], cov[:, :size, :size]
        )
        fixed = problem.fixing(coding.decode(psi))
        fixed.carry = problem.carry and {k: v for k, v in problem.carry.items() if k[0] != "#"}
        if fixed.carry is None and isinstance(inner, Gaussian) and "initial_cov" in estimates.fixed:
            # The filter starts as a user's would from `params`, with the estimate's own spread.
            first = problem.p | {"@psi": psi}
            mean = once(
                (inner, coding, "first"),
                lambda p: Tangent(inner, coding).first(p["@psi"], p),
                problem,
                first,
                problem.count,
            )["mean"]
            fixed.carry = self.filter._adopt(
                fixed,
                mean,
                torch.func.vmap(triangularize)(symmetric_factor(estimates.fixed["initial_cov"])),
            )
        outcome = self.filter._solve(fixed, keep - {"param_history"})
        outcome.fault = (
            outcome.fault if status is None else outcome.fault * (status[:, None] < TOO_SHORT)
        )
        outcome.carry = outcome.carry | {"#psi": psi, "#cov": cov}
        return replace(
            outcome, estimates=estimates, status=status, cautions=outcome.cautions + cautions
        )

    def _hindsight(self, problem: Problem, result: Result) -> Hindsight | None:
        free, inner = self._arrange(problem)
        assert result._state is not None
        coding, carry = Coding(v.block for v in free.values()), result._state._carry
        if not isinstance(self.filter, GaussianFilter) or problem.carry is not None:
            return None
        return Hindsight(problem, inner, coding, carry["#psi"], carry["#cov"])  # type: ignore[arg-type]

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        hindsight = self._hindsight(problem, result)
        return (
            hindsight.smooth()
            if hindsight
            else self.filter._smooth(self._at(problem, result._estimates), result)
        )

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        hindsight = self._hindsight(problem, result)
        return (
            hindsight.paths(count, seed)
            if hindsight
            else self.filter._paths(self._at(problem, result._estimates), result, count, seed)
        )
