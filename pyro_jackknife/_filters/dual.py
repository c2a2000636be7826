"""The dual arrangement: one filter for the state, and a shadow filter for the unknowns.

Matzuka and others (2012), section 3, describe it. The shadow is a joint filter with no state noise,
whose state is reset to the other's estimate after each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.rows import Row
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._integrate.advance import Span
from .._integrate.error import Probe
from .._integrate.loop import Update
from .._integrate.sampled import Member, Stream
from .._model.system import Parameters, System
from .._ops.factors import triangularize
from .._ops.nested import Tensors
from .._ops.random import fold
from .._status import Status
from .gaussian import Belief, Gaussian, state_history
from .mover import Assimilation, Ensemble

B = TypeVar("B")


class Pair(NamedTuple, Generic[B]):
    own: B
    shadow: B
    theta: Tensor
    """The shadow's latest estimate of the unknowns' coordinates."""


@dataclass(frozen=True)
class DualGaussian:
    system: System
    own: Gaussian
    shadow: Gaussian

    @classmethod
    def of(cls, joint: Gaussian) -> "DualGaussian":
        own = replace(joint, system=joint.system.untracked())
        quiet = replace(joint.system, noisy_states=False)
        return cls(joint.system, own, replace(joint, system=quiet, keep=frozenset()))

    def _given(self, theta: Tensor, p: Parameters) -> Parameters:
        return p.given(self.system.tracked.decode(theta))

    def _reset(self, own: Belief, shadow: Belief) -> Pair[Belief]:
        n, theta = self.system.n, shadow.mean[self.system.n :]
        factor = pad(triangularize(shadow.factor[n:]), (n, 0, n, 0))
        return Pair(own, Belief(torch.cat([own.mean[:n], theta]), factor, shadow.surprises), theta)

    def start(self, p: Parameters) -> Pair[Belief]:
        shadow = self.shadow.start(p)
        return self._reset(self.own.start(self._given(shadow.mean[self.system.n :], p)), shadow)

    def resume(self, pair: Pair[Belief]) -> Pair[Belief]:
        return self._reset(self.own.resume(pair.own), self.shadow.resume(pair.shadow))

    def predict(self, pair: Pair[Belief], span: Span, p: Parameters) -> Pair[Belief]:
        own = self.own.predict(pair.own, span, self._given(pair.theta, p))
        return Pair(own, self.shadow.predict(pair.shadow, span, p), pair.theta)

    def probe(self, pair: Pair[Belief], p: Parameters) -> Probe:
        n, probe = self.system.n, self.shadow.probe(pair.shadow, p)
        own = pad(pair.own.factor[:n, :n].tril(), (0, 0, 0, self.system.size - n))
        return probe._replace(factor=torch.cat([own, pair.shadow.factor.tril()], 1))

    def update(self, pair: Pair[Belief], row: Row, p: Parameters) -> Update[Pair[Belief]]:
        own, outputs, density, status = self.own.update(pair.own, row, self._given(pair.theta, p))
        shadow, _, _, other = self.shadow.update(pair.shadow, row, p)
        keep = self.own.keep & {"param_history"}
        outputs |= state_history(self.system, keep, shadow.mean, shadow.factor)
        status = torch.where(status == Status.OK, other, status)
        return Update(self._reset(own, shadow), outputs, density, status)


class DualSampled(Assimilation[Pair[Ensemble]]):
    """The same for ensembles and particles."""

    def __init__(
        self,
        make: Callable[[Problem, frozenset[str], Tensor], Assimilation[Ensemble]],
        problem: Problem,
        keep: frozenset[str],
        keys: Tensor,
    ) -> None:
        assert problem.p.tracked is not None
        self.system, center = problem.system, problem.p.tracked.center
        p = problem.p.given(self.system.tracked.decode(center))
        self.own = make(
            replace(problem, system=self.system.untracked(), p=p), keep | {"mean"}, keys
        )
        quiet = replace(problem, system=replace(self.system, noisy_states=False))
        self.shadow = make(quiet, frozenset(["param_history"]), fold(keys, Stream.SHADOW))
        self.mover, self.center = self.own.mover, center.expand(problem.count, -1)

    def _reset(
        self, own: Ensemble, shadow: Ensemble, mean: Tensor, theta: Tensor
    ) -> Pair[Ensemble]:
        tracked = shadow.members.state[..., self.system.n :]
        state = torch.cat([mean[:, None].expand(-1, tracked.shape[1], -1), tracked], 2)
        return Pair(own, shadow._replace(members=Member(state)), theta)

    def start(self) -> Pair[Ensemble]:
        own = self.own.start()
        return self._reset(own, self.shadow.start(), own.members.state.mean(1), self.center)

    def step(
        self, pair: Pair[Ensemble], row: int, values: Tensors
    ) -> tuple[Pair[Ensemble], Tensors]:
        own, record = self.own.step(pair.own, row, self.system.tracked.decode(pair.theta))
        shadow, other = self.shadow.step(pair.shadow, row, {})
        record |= {k: other[k] for k in ("param_history", "param_std")}
        name = "step_log_likelihood"
        record[name] = record[name] + 0 * other[name]  # so that the shadow's breakdown shows
        return self._reset(own, shadow, record["mean"], other["param_history"]), record

    def finish(self, pair: Pair[Ensemble], outcome: Outcome) -> None:
        self.own.finish(pair.own, outcome)
        self.shadow.finish(pair.shadow, other := replace(outcome, details={}, history={}))
        outcome.posterior = other.posterior
