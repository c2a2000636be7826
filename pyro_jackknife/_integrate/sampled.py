"""One random path of a system. Simulation, ensemble members and particles all move this way."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import Row
from .._model.system import Parameters, System
from .._ops.gaussian import color
from .._ops.nested import map_tensors
from .._ops.random import fold, normal
from .._ops.samplers import categorical
from .._status import Status
from .._trace.laws import Site
from .advance import Map, Span, advance
from .error import Probe
from .loop import Update


class Stream(IntEnum):
    """Random streams beside those of the steps, whose numbers are not negative."""

    START, OBSERVATION, ANALYSIS = -1, -2, -3
    PROPOSAL, JITTER = -4, -5
    SHADOW = -7
    """Of the second filter in `Dual`."""


class Member(NamedTuple):
    """A sampled state."""

    state: Tensor
    sensitivity: Tensor | None = None
    """Its derivatives in the unknowns, for a method that follows them."""


def reflect_positive(x: Tensor, marks: tuple[bool, ...]) -> Tensor:
    """Mirror the marked components of `(..., n)` states at zero."""
    if not any(marks):
        return x
    return torch.stack([v.abs() if m else v for v, m in zip(x.unbind(-1), marks, strict=False)], -1)


def _noise(factor: Tensor, key: Tensor) -> Tensor:
    return color(factor, normal(key, factor.shape[-1]).to(factor.dtype))


def _stream(p: Parameters, index: Tensor | int) -> Tensor:
    assert p.key is not None
    return fold(p.key, index)


class Draws:
    """The noise of one step."""

    def __init__(self, system: System, p: Parameters, span: Span) -> None:
        self.system, self.key, self.count = system, _stream(p, span.number), 0

    def site_key(self, site: Site) -> Tensor:
        return fold(self.key, -1 - [s.name for s in self.system.trace.sites()].index(site.name))

    def draw(self, site: Site, parameters: list[Tensor]) -> Tensor:
        return site.sample(self.site_key(site), *parameters)

    def white(self, size: int) -> Tensor:
        self.count += 1
        return normal(fold(self.key, self.count), size)

    def advance(self, x: Tensor, span: Span, p: Parameters) -> Tensor:
        system = self.system
        return advance(
            system, self, x, span, p, self.draw if system.draws and system.noisy_states else None
        )

    def move(self, belief: Tensor, fn: Map, affine: bool) -> Tensor:
        return self.system.whole(fn(belief), belief)

    def add_noise(self, belief: Tensor, source: Tensor, gain: Map, varies: bool) -> Tensor:
        factor = gain(source)
        noisy = belief + color(factor, self.white(factor.shape[-1]).to(factor.dtype))
        return reflect_positive(noisy, self.system.positive_states)


@dataclass(frozen=True)
class Sampled:
    """The step of a path, whose random stream is the `key` of its parameters."""

    system: System
    keep: tuple[str, ...] = ()

    def start(self, p: Parameters) -> Member:
        system, key, theta = self.system, _stream(p, Stream.START), []
        if system.tracked and p.tracked:
            theta = [p.tracked.center + _noise(p.tracked.spread, fold(key, 1))]
            p = p.given(system.tracked.decode(*theta))
        mean, factor = system.initial(p)
        x = mean + _noise(factor, fold(key, 0))
        if system.regime is not None:
            label = categorical(fold(key, 2), system.initial_regime(p))
            x = torch.where(system.regime_marks(x), label.to(x.dtype), x)
        x = system.evaluate("project", p, x=x) if "project" in system.trace else x
        return Member(reflect_positive(torch.cat([x, *theta]), system.positive_states))

    def predict(self, belief: Member, span: Span, p: Parameters) -> Member:
        return Member(Draws(self.system, p, span).advance(belief.state, span, p))

    def probe(self, belief: Member, p: Parameters) -> Probe:
        return Probe(p, belief.state)

    def update(self, belief: Member, row: Row, p: Parameters) -> Update[Member]:
        system, x = self.system, belief.state
        at, finite = (p, row.time, x, row.input), x.sum().abs() < torch.inf
        outputs = {
            "state": lambda: x,
            "observe": lambda: system.observe(*at),
            "noise": lambda: system.noise(*at),
            "log_prob": lambda: torch.where(finite, system.log_prob(*at, row.y), torch.nan),
            "error": lambda: _noise(
                system.noise(*at), fold(_stream(p, Stream.OBSERVATION), row.number)
            ),
        }
        if "log_prob" in self.keep:  # a lost particle has no weight, but a NaN would spoil the sums
            belief = map_tensors(lambda v: torch.where(finite, v, 0.0), belief)
        status = torch.where(finite, Status.OK, Status.DIVERGED)
        return Update(belief, {k: outputs[k]() for k in self.keep}, x.new_zeros(()), status)


@dataclass(frozen=True)
class Particle(Sampled):
    """A path among many, which needs to be accurate only beside its own noise."""

    def probe(self, belief: Member, p: Parameters) -> Probe:
        return Probe(p, belief.state, coarse=True)
