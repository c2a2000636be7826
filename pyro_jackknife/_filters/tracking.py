"""Filters that also track the unknowns: jointly with the state, or in a second filter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.arguments import by_name
from .._model.problem import Problem, Settings
from .._model.unknowns import as_tensor
from .._ops.gaussian import dense
from .._results.result import Result
from .cloud import CloudFilter
from .filter import Filter
from .kalman import GaussianFilter
from .method import Method
from .outcome import Outcome


def _per_name(option: str, value: Any, problem: Problem) -> dict[str, Tensor]:
    """A variance for each coordinate of the unknowns that an option covers."""
    found = {}
    for name, variance in by_name(option, value, problem.free).items():
        variances = as_tensor(variance, problem.device).flatten()
        size = problem.free[name].block.size
        if len(variances) not in (1, size) or not (variances.isfinite() & (variances >= 0)).all():
            raise ValueError(
                f"`{option}` for `{name}` must be a variance of zero or more, or {size} of them; "
                "or give a dictionary by name."
            )
        found[name] = variances.expand(size)
    return found


@dataclass(eq=False, repr=False)
class Joint(Method):
    """A filter whose state is extended by the unknowns, in unconstrained space."""

    filter: Filter
    """Any Gaussian, ensemble or particle filter."""
    walk: Any = 0.0
    """Their random walk's variance, in the units of `process_cov`: a number, or one by name."""
    _: KW_ONLY
    spread: Any = None
    """The initial variance of unknowns that have a guess and no prior: one number, or a dictionary.

    A name in the dictionary overrides a prior too. The default is the squared guess, or 1 on a log
    scale.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.filter, GaussianFilter | CloudFilter):
            raise TypeError(
                "`filter` must be a filter built on a model, such as pj.UKF(model), not "
                f"{type(self.filter).__name__}."
            )
        self._needs = self.filter._needs._replace(unknowns=True)

    @property
    def _settings(self) -> Settings:
        return self.filter

    @property
    def _cloud(self) -> int:
        return self.filter._cloud

    @property
    def _name(self) -> str:
        return f"{type(self).__name__}({self.filter._name})"

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return self.filter._default_keep(problem)

    def _likelihood(self) -> Method:
        return self.filter

    def _shape(self, problem: Problem) -> Problem:
        if not problem.free:
            raise ValueError(
                "There is no unknown to track. Declare some as PyroSample or PyroParam, and "
                "leave them out of params=."
            )
        problem, dtype, device = self.filter._shape(problem), self.filter.dtype, problem.device
        walk = _per_name("walk", self.walk, problem)
        spread = _per_name("spread", self.spread, problem)
        factors = [
            spread[name].sqrt()
            if name in spread and (isinstance(self.spread, Mapping) or not free.prior)
            else free.factor.to(device)
            for name, free in problem.free.items()
        ]
        variances = torch.cat(
            [
                walk.get(name, torch.zeros_like(free.center, device=device))
                for name, free in problem.free.items()
            ]
        )
        walking = variances.nonzero()[:, 0]
        p = {
            "@center": torch.cat([free.center.to(device) for free in problem.free.values()]),
            "@spread": torch.cat(factors)
            if all(v.dim() == 1 for v in factors)
            else torch.block_diag(*map(dense, factors)),
            **({"@walk": variances[walking]} if len(walking) else {}),
        }
        system = problem.system.tracking(problem.coding, tuple(walking.tolist()))
        return replace(
            problem, system=system, p=problem.p | {k: v[None].to(dtype) for k, v in p.items()}
        )

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        return self.filter._solve(problem, keep)

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        return self.filter._smooth(problem, result, levels)

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        return self.filter._paths(problem, result, count, seed)


@dataclass(eq=False, repr=False)
class Dual(Joint):
    """Two filters side by side: one for the state, and one for the unknowns.

    The second sees only how one step from the last state estimate depends on the unknowns. So it
    is cheaper to reason about than `Joint`, and fails where that dependence is weak.
    """

    def _shape(self, problem: Problem) -> Problem:
        return replace(super()._shape(problem), dual=True)
