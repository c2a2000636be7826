"""Filters that also track the unknowns, as in Matzuka and others (2012), section 3."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._arguments import Numbers, Params, as_tensor, by_name
from .._driver.algorithm import Algorithm, Live
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._model.base import StateSpaceModel
from .._model.system import Tracked
from .._ops.gaussian import dense
from .._ops.nested import Tensors, map_tensors
from .._results.record import Record
from .base import Filter, OverFilter
from .kalman import UKF


def _variances(option: str, value: Numbers | Params | None, problem: Problem) -> Tensors:
    """A variance for each coordinate of the unknowns that an option covers."""
    found = {}
    for name, variance in by_name(option, value, problem.estimands).items():
        variances = as_tensor(variance, problem.device).flatten()
        size = problem.estimands[name].block.size
        if len(variances) not in (1, size) or not (variances.isfinite() & (variances >= 0)).all():
            raise ValueError(
                f"`{option}` for `{name}` must be a variance of zero or more, or {size} of them; "
                "or give a dictionary by name."
            )
        found[name] = variances.expand(size)
    return found


@dataclass(eq=False, repr=False)
class Joint(OverFilter):
    """A filter whose state is extended by the unknowns, in unconstrained space."""

    filter: Filter
    """Any Gaussian, ensemble or particle filter."""
    walk: Numbers | Params = 0.0
    """Their random walk's variance, in the units of `process_cov`: a number, or one by name."""
    _: KW_ONLY
    spread: Numbers | Params | None = None
    """The initial variance of unknowns that have a guess and no prior: one number, or a dictionary.

    A name in the dictionary overrides a prior too. The default is the squared guess, or 1 on a log
    scale.
    """

    _command = "joint"
    _arrangement = "Joint"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._arrangement not in self.filter._arrangements:
            raise self._refusal()
        self._needs = self.filter._needs._replace(unknowns=True)

    @classmethod
    def _with_defaults(cls, model: StateSpaceModel) -> Self:
        return cls(UKF(model))

    @property
    def _samples(self) -> int:
        return self.filter._samples

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return self.filter._default_keep(problem)

    def _prepare(self, problem: Problem) -> Problem:
        if not (estimands := problem.estimands):
            raise ValueError(
                "There is no unknown to track. Declare some as PyroSample or PyroParam, and "
                "leave them out of params=."
            )
        problem, layout = self.filter._prepare(problem), estimands.layout
        center = estimands.guesses(problem.rows.time)[0]
        walk, spread = torch.zeros_like(center), _variances("spread", self.spread, problem)
        for name, variances in _variances("walk", self.walk, problem).items():
            walk[layout.slices[name]] = variances
        factors = [
            spread[name].sqrt()
            if name in spread and (isinstance(self.spread, Mapping) or not v.prior)
            else v.factor.to(problem.device)
            for name, v in estimands.items()
        ]
        independent, walking = all(v.dim() == 1 for v in factors), walk.nonzero()[:, 0]
        factor = torch.cat(factors) if independent else torch.block_diag(*map(dense, factors))
        tracked = Tracked(center, factor, walk[walking] if len(walking) else None)
        p = problem.p._replace(
            tracked=map_tensors(lambda v: v[None].to(self.filter.dtype), tracked)
        )
        system = problem.system.tracking(layout, tuple(walking.tolist()))
        return replace(problem, system=system, p=p, dual=self._arrangement == "Dual")

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        """A row's score is its step in the estimates over their variance, if they do not walk."""
        if "scores" not in keep:
            return self.filter._solve(problem, keep)
        outcome = self.filter._solve(problem, keep | {"param_history"})
        history = outcome.history
        steps = history["param_history"].diff(dim=1, prepend=history["param_history"][:, :1])
        scores = (steps / history["param_std"] ** 2).where(steps != 0, torch.nan)
        scores[:, :, list(problem.system.walking)] = torch.nan
        history["scores"] = scores
        return outcome

    def _live(self, problem: Problem, keep: frozenset[str]) -> Live | None:
        return self.filter._live(problem, keep)

    def _carry_kind(self, problem: Problem) -> Any:
        return self.filter._carry_kind(problem)

    def _noise_free(self, problem: Problem, result: Record) -> tuple[Algorithm, Problem]:
        return self.filter._noise_free(problem, result)

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        return self.filter._smooth(problem, result)

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        return self.filter._paths(problem, result, count, seed)


@dataclass(eq=False, repr=False)
class Dual(Joint):
    """Two filters side by side: one for the state, and one for the unknowns.

    The second sees only how one step from the last state estimate depends on the unknowns. So it
    is cheaper to reason about than `Joint`, and fails where that dependence is weak.
    """

    _command = "dual"
    _arrangement = "Dual"
