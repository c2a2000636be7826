"""Filters that also track the unknowns: jointly with the state, or in a second filter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.advance import Probe, Span
from .._model.problem import Problem, Settings
from .._model.system import System
from .._model.unknowns import as_tensor, names_of
from .._ops.factors import triangularize
from .._ops.gaussian import dense
from .._ops.random import fold
from .._results.result import Result
from .cloud import Assimilation, CloudFilter
from .filter import Filter
from .gaussian import Gaussian, state_outputs
from .kalman import GaussianFilter
from .method import Method, Outcome


def _per_name(option: str, value: Any, problem: Problem) -> dict[str, Tensor]:
    """A variance for each coordinate of the unknowns that an option covers."""
    given = (
        value
        if isinstance(value, Mapping)
        else {}
        if value is None
        else dict.fromkeys(problem.free, value)
    )
    if strangers := [name for name in given if name not in problem.free]:
        raise ValueError(
            f"`{option}` names {names_of(strangers)}, but the tracked unknowns are "
            f"{names_of(problem.free)}."
        )
    found = {}
    for name, variance in given.items():
        variances, size = (
            as_tensor(variance, problem.device).flatten(),
            problem.free[name].block.size,
        )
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
    """The variance of the unknowns' random walk, in the units of `process_cov`: one number, or a
    dictionary by name.
    """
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
        walk, spread = (
            _per_name("walk", self.walk, problem),
            _per_name("spread", self.spread, problem),
        )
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

    def _arranged(self, problem: Problem) -> Problem:
        return problem

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        return self.filter._solve(self._arranged(problem), keep)

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        return self.filter._smooth(self._arranged(problem), result, levels)

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        return self.filter._paths(self._arranged(problem), result, count, seed)


@dataclass(eq=False, repr=False)
class Dual(Joint):
    """Two filters side by side: one for the state, and one for the unknowns.

    The second sees only how one step from the last state estimate depends on the unknowns. So it
    is cheaper to reason about than `Joint`, and fails where that dependence is weak.
    """

    def _arranged(self, problem: Problem) -> Problem:
        problem.extra["wrap"] = (
            _DualGaussian.make if isinstance(self.filter, GaussianFilter) else _DualCloud
        )
        return problem


def _split(belief: Tensors) -> tuple[Tensors, Tensors]:
    own = {k: v for k, v in belief.items() if not k.startswith("shadow.") and k != "theta"}
    return own, {k.removeprefix("shadow."): v for k, v in belief.items() if k.startswith("shadow.")}


def _joined(own: Tensors, shadow: Tensors) -> Tensors:
    return own | {f"shadow.{k}": v for k, v in shadow.items()}


@dataclass(frozen=True)
class _DualGaussian:
    """The shadow is a joint filter with no state noise, whose state is reset to the estimate."""

    system: System
    own: Gaussian
    shadow: Gaussian

    @classmethod
    def make(
        cls, recursion: Callable[..., Gaussian], system: System, keep: frozenset[str]
    ) -> _DualGaussian:
        return cls(
            system,
            recursion(system.untracked(), keep),
            recursion(replace(system, shaken=False), frozenset()),
        )

    def _values(self, belief: Tensors, p: Tensors) -> Tensors:
        return p | self.system.tracked.decode(belief["theta"])

    def _reset(self, own: Tensors, shadow: Tensors) -> Tensors:
        n, theta = self.system.n, shadow["mean"][self.system.n :]
        factor = torch.nn.functional.pad(triangularize(shadow["factor"][n:]), (n, 0, n, 0))
        return _joined(
            own, shadow | {"mean": torch.cat([own["mean"][:n], theta]), "factor": factor}
        ) | {"theta": theta}

    def start(self, p: Tensors) -> Tensors:
        return self._reset(
            self.own.start(self._values({"theta": p["@center"]}, p)), self.shadow.start(p)
        )

    def resume(self, belief: Tensors) -> Tensors:
        own, shadow = _split(belief)
        return self._reset(self.own.resume(own), self.shadow.resume(shadow))

    def predict(self, belief: Tensors, span: Span, p: Tensors) -> Tensors:
        own, shadow = _split(belief)
        return _joined(
            self.own.predict(own, span, self._values(belief, p)),
            self.shadow.predict(shadow, span, p),
        )

    def probe(self, belief: Tensors, p: Tensors) -> tuple[Probe, Tensors]:
        n, (probe, _) = self.system.n, self.shadow.probe(_split(belief)[1], p)
        assert probe.factor is not None
        own = torch.nn.functional.pad(
            belief["factor"][:n, :n].tril(), (0, 0, 0, self.system.size - n)
        )
        return probe._replace(factor=torch.cat([own, probe.factor], 1)), p

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        own, shadow = _split(belief)
        own, outputs, code = self.own.update(own, row, self._values(belief, p))
        shadow, _, other = self.shadow.update(shadow, row, p)
        outputs |= state_outputs(
            self.system, self.own.keep & {"param_history"}, shadow["mean"], shadow["factor"]
        )
        return self._reset(own, shadow), outputs, torch.where(code > 0, code, other)


class _DualCloud:
    """The same for sampled filters."""

    def __init__(
        self,
        make: Callable[..., Assimilation],
        problem: Problem,
        keep: frozenset[str],
        keys: Tensor,
    ) -> None:
        self.system = system = problem.system
        self.own = make(
            replace(
                problem,
                system=system.untracked(),
                p=problem.p | system.tracked.decode(problem.p["@center"]),
            ),
            keep | {"mean"},
            keys,
        )
        self.shadow = make(
            replace(problem, system=replace(system, shaken=False)),
            frozenset(["param_history"]),
            fold(keys, -7),
        )
        self.mover, self.center = self.own.mover, problem.p["@center"].expand(problem.count, -1)

    def _reset(self, own: Tensors, shadow: Tensors, mean: Tensor, theta: Tensor) -> Tensors:
        members = shadow["state"][..., self.system.n :]
        state = torch.cat([mean[:, None].expand(-1, members.shape[1], -1), members], 2)
        return _joined(own, shadow | {"state": state}) | {"theta": theta}

    def start(self) -> Tensors:
        own = self.own.start()
        return self._reset(own, self.shadow.start(), own["state"].mean(1), self.center)

    def step(self, carry: Tensors, row: int, values: Tensors) -> tuple[Tensors, Tensors]:
        own, shadow = _split(carry)
        own, record = self.own.step(own, row, self.system.tracked.decode(carry["theta"]))
        shadow, other = self.shadow.step(shadow, row, {})
        record |= {k: other[k] for k in ("param_history", "param_std")}
        record["step_log_likelihood"] = (
            record["step_log_likelihood"] + 0 * other["step_log_likelihood"]
        )
        return self._reset(own, shadow, record["mean"], other["param_history"]), record

    def finish(self, outcome: Outcome) -> None:
        self.own.finish(outcome)
        other = replace(outcome, carry=_split(outcome.carry)[1], details={})
        self.shadow.finish(other)
        outcome.estimates = other.estimates
