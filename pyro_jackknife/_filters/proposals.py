"""Particles that move with an eye on the next reading, and are weighed for having done so.

A particle that is drawn from a proposal q, and not from the transition p, gains the weight p / q.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.rows import Row
from .._integrate.advance import Span
from .._integrate.loop import Update, whole_gap
from .._integrate.sampled import Draws, Member, Particle, Stream, reflect_positive
from .._model.system import Parameters, System
from .._ops.derivatives import identity, value_and_jacobians
from .._ops.factors import triangularize
from .._ops.gaussian import color, dense, prediction_error, whiten
from .._ops.random import fold, normal
from .._trace.laws import Site

_STAND_IN = 0.5
"""For a missing reading, whose proposal is dropped. It lies inside the usual supports."""


class _Weighed(Draws):
    """A step that sums its log weight.

    A draw with no pathwise derivative adds zero, with the derivative of its log density. That is
    the score function's share of the gradient.
    """

    def __init__(self, system: System, p: Parameters, row: Row, scored: bool) -> None:
        super().__init__(system, p, whole_gap(row))
        self.scored, self.ratio = scored, row.y.new_zeros(())
        self.proposed: dict[str, Tensor] = {}

    def propose(self, site: Site, parameters: list[Tensor]) -> Tensor:
        if site.name not in [s.name for s in self.system.trace.sites()]:  # the state ignores it
            return site.sample(fold(self.key, 0), *parameters)
        value = site.sample(self.site_key(site), *parameters)
        density = site.log_prob(value, *parameters)
        self.ratio = self.ratio - (density if site.pathwise else density.detach())
        self.proposed[site.name] = value
        return value

    def draw(self, site: Site, parameters: list[Tensor]) -> Tensor:
        if (value := self.proposed.get(site.name)) is not None:
            self.ratio = self.ratio + site.log_prob(value, *parameters)
            return value
        value = super().draw(site, parameters)
        if self.scored and not site.pathwise:
            density = site.log_prob(value, *parameters)
            self.ratio = self.ratio + torch.where(density.isfinite(), density - density.detach(), 0)
        return value


class _Given(_Weighed):
    """A step whose Gaussian noise is read from a vector of standard values."""

    def __init__(
        self, system: System, p: Parameters, row: Row, scored: bool, white: Tensor | None
    ) -> None:
        super().__init__(system, p, row, scored)
        self.given, self.used = white, 0

    def white(self, size: int) -> Tensor:
        self.used += size
        if self.given is None:
            return self.ratio.new_zeros(size)
        return self.given[self.used - size : self.used]

    def draw(self, site: Site, parameters: list[Tensor]) -> Tensor:
        if not site.gaussian:
            return super().draw(site, parameters)
        return site.standardized(self.white(math.prod(site.shape)).reshape(site.shape), *parameters)


@dataclass(frozen=True)
class Guided(Particle):
    """It crosses the gap in `update`, where the reading is at hand."""

    proposal: str | None = None
    scored: bool = False
    """Whether a gradient may be asked for."""
    fresh: bool = False
    """Whether the particles come from the initial distribution, which may then be guided too."""

    def predict(self, belief: Member, span: Span, p: Parameters) -> Member:
        return belief if span.jump is None else super().predict(belief, span, p)

    def _by_model(self, x: Tensor, row: Row, p: Parameters) -> tuple[Tensor, Tensor]:
        step, (own, state) = _Weighed(self.system, p, row, self.scored), self.system.split(p, x)
        y = torch.where(row.y == row.y, row.y, _STAND_IN)
        self.system.evaluate(
            "proposal", own, None, step.propose, t=row.since, x=state, y=y, u=row.held
        )
        return step.advance(x, whole_gap(row), p), step.ratio

    def _by_linearizing(self, x: Tensor, row: Row, p: Parameters) -> tuple[Tensor, Tensor]:
        """Draw the step's standard noise from its law given the reading, as the EKF sees that.

        For a linear reading of a state with Gaussian noise, this is the optimal proposal.
        """
        system, span, present, m = self.system, whole_gap(row), row.y == row.y, len(row.y)
        (dry := _Given(system, p, row, False, None)).advance(x, span, p)
        size, first = max(dry.used, system.n * self.fresh), (row.number == 0) & (row.moves == 0)
        mean, factor = system.initial(system.split(p, x)[0])

        def arrived(white: Tensor) -> tuple[Tensor, Tensor]:
            step = _Given(system, p, row, self.scored, white)
            end = torch.where(row.moves > 0, step.advance(x, span, p), x)
            if self.fresh and "project" not in system.trace:
                start = system.whole(mean + color(factor, white[: system.n]), x)
                end = torch.where(first, reflect_positive(start, system.positive_states), end)
            return end, step.ratio * (row.moves > 0)

        zero = x.new_zeros(size)
        seen, (response,) = value_and_jacobians(
            lambda white: system.observe(p, row.time, arrived(white)[0], row.input), zero
        )
        noise = dense(system.noise(p, row.time, arrived(zero)[0], row.input))
        reading = torch.where(present[:, None], torch.cat([response, noise], 1), 0.0)
        prior = torch.cat([identity(zero), zero.new_zeros(size, noise.shape[1])], 1)
        joint = triangularize(torch.cat([reading, prior]))
        error = whiten(prediction_error(row.y, seen, system.output_angles), joint[:m, :m], present)
        assert p.key is not None
        unit = normal(fold(fold(p.key, Stream.PROPOSAL), row.number), size).to(x.dtype)
        white = joint[m:, :m] @ error[0] + joint[m:, m:] @ unit
        end, score = arrived(white)
        return end, score + (unit @ unit - white @ white) / 2 + joint.diagonal()[m:].log().sum()

    def update(self, belief: Member, row: Row, p: Parameters) -> Update[Member]:
        x, moves, step = belief.state, row.moves > 0, _Weighed(self.system, p, row, self.scored)
        blind = torch.where(moves, step.advance(x, whole_gap(row), p), x)
        end, ratio = blind, torch.where(moves, step.ratio, 0.0)
        if self.proposal == "gaussian":
            end, ratio = self._by_linearizing(x, row, p)
        elif self.proposal is not None:
            guided, (other, gained) = moves & (row.y == row.y).all(), self._by_model(x, row, p)
            end, ratio = torch.where(guided, other, end), torch.where(guided, gained, ratio)
        found = super().update(Member(end), row, p)
        # The prediction of a reading must not have seen it.
        outputs = super().update(Member(blind), row, p).outputs if self.proposal else found.outputs
        score = torch.where(ratio == -torch.inf, ratio, found.outputs["log_prob"] + ratio)
        return found._replace(outputs=outputs | {"log_prob": score})
