"""One random path of a system. Simulation, ensemble members and particles all move this way."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._engine import Tensors
from .._ops.gaussian import color
from .._ops.random import fold, normal
from .advance import Map, Probe, Span, advance
from .stepping import DIVERGED, FINE
from .system import System

START, OBSERVATION, ANALYSIS = -1, -2, -3
"""Random streams beside those of the steps, whose indices are not negative."""


def reflect_positive(x: Tensor, marks: tuple[bool, ...]) -> Tensor:
    """Mirror the marked components of `(..., n)` states at zero."""
    if not any(marks):
        return x
    return torch.stack([v.abs() if m else v for v, m in zip(x.unbind(-1), marks, strict=True)], -1)


def _noise(factor: Tensor, key: Tensor) -> Tensor:
    return color(factor, normal(key, factor.shape[-1]).to(factor.dtype))


class _Draws:
    def __init__(self, system: System, key: Tensor) -> None:
        self.system, self.key, self.count = system, key, 0

    def move(self, belief: Tensor, fn: Map, affine: bool) -> Tensor:
        return self.system.whole(fn(belief), belief)

    def shake(self, belief: Tensor, source: Tensor, gain: Map, varies: bool) -> Tensor:
        self.count += 1
        shaken = belief + _noise(gain(source), fold(self.key, self.count))
        return reflect_positive(shaken, self.system.marks(self.system.positive))


@dataclass(frozen=True)
class Sampled:
    """The recursion of a path whose random stream is `p["@key"]`."""

    system: System
    keep: tuple[str, ...] = ()

    def start(self, p: Tensors) -> Tensors:
        system, key = self.system, fold(p["@key"], START)
        if system.tracked:
            theta = p["@center"] + _noise(p["@spread"], fold(key, 1))
            p = {**p, **system.tracked.decode(theta)}
        mean, factor = system.initial(p)
        x = mean + _noise(factor, fold(key, 0))
        x = system.tape.run("project", p, x=x) if "project" in system.tape else x
        x = torch.cat([x, theta]) if system.tracked else x
        return {"state": reflect_positive(x, system.marks(system.positive))}

    def predict(self, belief: Tensors, span: Span, p: Tensors) -> Tensors:
        draws = _Draws(self.system, fold(p["@key"], span.number))
        return {"state": advance(self.system, draws, belief["state"], span, p)}

    def probe(self, belief: Tensors, p: Tensors) -> tuple[Probe, Tensors]:
        return Probe(belief["state"], None), p

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        system, x = self.system, belief["state"]
        at = (p, row["when"][1], x, row.get("input"))
        finite = x.sum().abs() < torch.inf
        outputs = {
            "state": lambda: x,
            "observe": lambda: system.observe(*at),
            "noise": lambda: system.noise(*at),
            "log_prob": lambda: torch.where(finite, system.log_prob(*at, row["y"]), torch.nan),
            "error": lambda: _noise(
                system.noise(*at), fold(fold(p["@key"], OBSERVATION), row["when"][3])
            ),
        }
        # A lost particle has no weight, but a NaN would still spoil the weighted sums.
        after = {
            k: torch.where(finite, v, 0.0) if "log_prob" in self.keep else v
            for k, v in belief.items()
        }
        return (
            after,
            {name: outputs[name]() for name in self.keep},
            torch.where(finite, FINE, DIVERGED),
        )
