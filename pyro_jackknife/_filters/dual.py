"""The dual arrangement: one filter for the state, and a shadow filter for the unknowns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.advance import Probe, Span
from .._model.problem import Problem
from .._model.system import System
from .._ops.batches import prefixed, within, without
from .._ops.factors import triangularize
from .._ops.random import fold
from .gaussian import Gaussian, state_outputs
from .outcome import Outcome

if TYPE_CHECKING:
    from .cloud import Assimilation


def _split(belief: Tensors) -> tuple[Tensors, Tensors]:
    return without(("shadow.", "theta"), belief), within("shadow.", belief)


def _joined(own: Tensors, shadow: Tensors) -> Tensors:
    return own | prefixed("shadow.", shadow)


@dataclass(frozen=True)
class DualGaussian:
    """The shadow is a joint filter with no state noise, whose state is reset to the estimate."""

    system: System
    own: Gaussian
    shadow: Gaussian

    @classmethod
    def make(
        cls, recursion: Callable[..., Gaussian], system: System, keep: frozenset[str]
    ) -> DualGaussian:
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


class DualCloud:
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
