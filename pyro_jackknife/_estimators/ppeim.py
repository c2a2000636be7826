"""The particle prediction error identification method of Kouritzin and others (2003).

Equation numbers are those of their "Non-recursive and recursive methods for parameter estimation in
filtering problems".
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._arguments import Numbers, as_tensor, by_name, check_choice, check_number, names_of
from .._data.rows import Row
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._errors import ModelError
from .._filters.branching import BranchingFilter
from .._filters.mover import Assimilation, Ensemble, RandomRows
from .._filters.particles import Branching
from .._filters.sampled import SampledCarry
from .._filters.summaries import describe
from .._fitting.curvature import DETERMINED
from .._fitting.derivatives import At
from .._fitting.units import RIDGE
from .._fitting.verdict import Evidence
from .._integrate.advance import Span
from .._integrate.error import Probe
from .._integrate.loop import Update
from .._integrate.sampled import Member, Sampled
from .._model.layout import ParameterLayout
from .._model.system import OBSERVATION_NOISE, Parameters, System
from .._model.values import Needs
from .._ops.batches import for_each, series_label
from .._ops.derivatives import identity, push_forward
from .._ops.factors import diagonal, symmetric_factor
from .._ops.gaussian import wrap
from .._ops.nested import Tensors, map_tensors
from .._ops.random import normal
from .._ops.resampling import moments
from .._results.posterior import Posterior
from .._results.record import Record
from .._status import Status
from .base import Estimator, Fit

Box = tuple[Numbers, Numbers]
_FIRST_ROWS = 10
"""These show the usual size of the sensitivities."""
_EXPLODED = 1e3
"""Sensitivities that outgrow that by this factor belong to a model that does not contract."""
_BANDS = frozenset(["std", "cov", "predicted_std", "predicted_cov", "quantiles", "prior"])


class _Remembering(NamedTuple):
    at: At
    memory: Tensor


@dataclass(frozen=True)
class Sensitive:
    """A particle with its derivatives in the unknowns, at fixed noise."""

    system: System
    keep: tuple[str, ...]
    layout: ParameterLayout

    def _values(self, known: Parameters, psi: Tensor) -> Parameters:
        return known.given(self.layout.decode(psi))

    def _push(
        self, fn: Callable[[Tensor, Parameters], Tensor], member: Member, at: At
    ) -> tuple[Tensor, Tensor]:
        directions = (member.sensitivity, identity(at.psi))
        return push_forward(
            lambda x, psi: fn(x, self._values(at.known, psi)), (member.state, at.psi), directions
        )

    def start(self, p: _Remembering) -> Member:
        zero = p.memory.new_zeros(self.layout.size, self.system.n)
        path = Sampled(self.system)
        return Member(*self._push(lambda _, q: path.start(q).state, Member(zero[0], zero), p.at))

    def predict(self, member: Member, span: Span, p: _Remembering) -> Member:
        path = Sampled(self.system)
        return Member(
            *self._push(lambda x, q: path.predict(Member(x), span, q).state, member, p.at)
        )

    def probe(self, member: Member, p: _Remembering) -> Probe:
        return Probe(self._values(*p.at), member.state, coarse=True)

    def update(self, member: Member, row: Row, p: _Remembering) -> Update[Member]:
        system = self.system
        values = self._values(*p.at)
        after, outputs, density, status = Sampled(system, self.keep).update(member, row, values)
        seen, response = self._push(
            lambda x, q: system.observe(q, row.time, x, row.input), member, p.at
        )
        noise = system.noise(values, row.time, member.state, row.input).square()
        parts = {
            "seen": seen,
            "variance": noise if noise.dim() == 1 else noise.sum(1),
            "response": response,
            "sensitivity": cast(Tensor, member.sensitivity),
        }
        finite = (seen.sum() + noise.sum() + response.sum()).abs() < torch.inf
        outputs |= {k: torch.where(finite, v, 0.0) for k, v in parts.items()}
        return Update(
            after._replace(sensitivity=map_tensors(p.memory.mul, after.sensitivity)),
            outputs,
            density,
            status,
        )


class Learning(NamedTuple):
    particles: Ensemble
    psi: Tensor
    average: Tensor
    information: Tensor
    """The matrix (18)."""
    scores: Tensor
    """The mean outer product of the rows' scores."""
    seen: Tensor
    """The observed rows so far."""
    left_box: Tensor
    usual: Tensor
    """The greatest squared sensitivity in the first rows."""
    worst: Tensor
    """The greatest in any row."""
    errors: Tensor
    """The joint covariance of the errors of `psi` and of `average`."""


class _Run(Assimilation[Learning]):
    def __init__(self, method: PPEIM, problem: Problem, keep: frozenset[str], keys: Tensor) -> None:
        like = problem.p.constants
        self.method = method
        self.problem = problem
        self.keep = keep
        self.guess, self.scale = (
            for_each(v[None], problem.count) for v in problem.estimands.guesses(like)
        )
        self.box = method._box(problem)
        self.memory = like.new_full((1,), method.memory)
        particle = functools.partial(Sensitive, layout=problem.estimands.layout)
        self.filter = Branching(method, problem, keep, keys, particle)
        self.mover = self.filter.mover
        size = self.filter.slots * problem.estimands.layout.size
        self.normals = RandomRows(
            self.mover, 2, size, lambda k: normal(k, size).unflatten(-1, (self.filter.slots, -1))
        )

    def _at(self, psi: Tensor) -> _Remembering:
        return _Remembering(At(self.mover.p, psi), self.memory)

    def start(self) -> Learning:
        """A guess is taken to be off by about its scale."""
        zero = torch.zeros_like(self.guess[:, 0])
        eye = torch.diag_embed(torch.ones_like(self.guess))
        return Learning(
            particles=self.filter.start(self.mover.start(self._at(self.guess))),
            psi=self.guess,
            average=self.guess,
            information=(self.method.information or 0.0) * eye,
            scores=0 * eye,
            seen=zero,
            left_box=zero,
            usual=zero,
            worst=zero,
            errors=torch.diag_embed(self.scale**2).repeat(1, 2, 2),
        )

    def _errors(self, now: Learning, gain: Tensor, share: Tensor) -> Tensor:
        """Linearised, a step shrinks the error by the information, and adds the score's noise.

        So the guess's error stays in the intervals while the gain leaves it in the estimate.
        """
        eye = torch.diag_embed(torch.ones_like(now.psi))
        step = (gain * self._direction(now.information, eye, now.seen)).nan_to_num(0.0, 0.0, 0.0)
        pull = (step @ now.information).nan_to_num(0.0, 0.0, 0.0)
        excess = diagonal(pull).amax(1).clamp(min=1)[:, None, None]  # `_bounded` cuts that short
        kept = eye - pull / excess
        of_psi = torch.cat([kept, 0 * eye], 2)
        moves = torch.cat([of_psi, torch.cat([share * kept, (1 - share) * eye], 2)], 1)
        noise = torch.cat([step, share * step], 1) / excess
        return moves @ now.errors @ moves.mT + noise @ now.scores @ noise.mT

    def step(self, now: Learning, row: int, values: Tensors) -> tuple[Learning, Tensors]:
        """Move the estimates by the row's prediction error, and then weigh and branch."""
        assert now.particles.log_weights is not None
        method = self.method
        y = self.mover.readings[row]
        members, moved = self.mover(now.particles.members, row, self._at(now.psi))
        weights = now.particles.log_weights.softmax(1)[:, None]
        predicted, variance, response = (  # (20) and (17)
            (weights @ moved[k].flatten(2)).view(len(weights), -1, y.shape[1])
            for k in ("seen", "variance", "response")
        )
        precision = variance.rsqrt().nan_to_num(0.0, 0.0) if method.weighted else 1.0
        weight = ~y.isnan()[:, None] * precision
        error = wrap(y.nan_to_num()[:, None] - predicted, self.problem.system.output_angles)
        phi = response * weight
        score = phi @ (error * weight).mT
        outer = phi @ phi.mT
        observed = (~y.isnan()).any(1).to(y.dtype)
        seen = now.seen + observed
        gain = (observed * (seen + method.delay).clamp(min=1) ** -method.exponent)[:, None, None]
        information = torch.lerp(now.information, outer, gain)  # (18)
        step = method.gain * gain * self._direction(information, score, seen)  # (19)
        psi, left = self._bounded(now.psi, step[..., 0].nan_to_num(0.0, 0.0, 0.0))
        size = diagonal(outer).sum(1).nan_to_num(torch.inf)
        at_estimates = self.problem.estimands.layout.decode(now.psi) if method.gate else {}
        particles, record = self.filter.weigh(now.particles, members, moved, row, at_estimates)
        share = (2 * observed / (seen + 1))[:, None]
        after = now._replace(
            particles=particles,
            psi=psi,
            average=torch.lerp(now.average, psi, share),
            information=information,
            scores=torch.lerp(now.scores, score * score.mT, gain),
            seen=seen,
            left_box=now.left_box + left,
            usual=torch.where(seen <= _FIRST_ROWS, torch.maximum(now.usual, size), now.usual),
            worst=torch.maximum(now.worst, size),
        )
        after = after._replace(errors=self._errors(after, method.gain * gain, share[..., None]))
        if not self.keep.isdisjoint(_BANDS):
            record |= self._bands(record, now, members.state, moved, response, row)
        if "param_history" in self.keep:
            record["param_history"], cov = method._reported(after)
            record["param_std"] = diagonal(cov).sqrt()
        return after, record

    def _bands(
        self, record: Tensors, now: Learning, x: Tensor, moved: Tensors, response: Tensor, row: int
    ) -> Tensors:
        """The row's spreads, with what the estimates' errors add to them by the delta method.

        A reading corrects as large a share of a state's error as it takes from its variance.
        """
        assert now.particles.log_weights is not None
        root = symmetric_factor(self.method._reported(now)[1])
        before = now.particles.log_weights.softmax(1)
        scores = moved["log_prob"].nan_to_num(-torch.inf, torch.inf, -torch.inf)
        after = (now.particles.log_weights + scores).softmax(1)
        prior = torch.einsum("sc,scpn->snp", before, moved["sensitivity"]) @ root
        kept = moments(x, after)[1].square().sum(2) / moments(x, before)[1].square().sum(2)
        state = prior * kept.nan_to_num(1.0).clamp(max=1)[..., None]
        found = {}
        for prefix, factor in (("", state), ("predicted_", response.mT @ root)):
            if f"{prefix}cov" in record:
                found[f"{prefix}cov"] = record[f"{prefix}cov"] + factor @ factor.mT
            elif f"{prefix}std" in record:
                found[f"{prefix}std"] = record[f"{prefix}std"].hypot(factor.norm(dim=2))
        if "quantiles" in self.keep:
            x = x + self.normals[row].to(x) @ state.mT
            found |= describe(self.problem, frozenset(["quantiles"]), x, after)
        if "prior" in self.keep:
            found["prior_factor"] = prior
        return found

    def _direction(self, information: Tensor, score: Tensor, seen: Tensor) -> Tensor:
        method = self.method
        if not method.gauss_newton:
            return score
        # With no first matrix given, a fading ridge of the present one's size stands in.
        fading = (method.delay / seen.clamp(min=1)[:, None]) ** 2 * (method.information is None)
        ridge = (RIDGE + fading) * diagonal(information) + (diagonal(information) == 0)
        return torch.linalg.solve_ex(information + torch.diag_embed(ridge), score).result

    def _bounded(self, psi: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The next estimates, and whether the step left the box.

        With no box a step is at most half a scale, so that one wild reading cannot throw them away.
        """
        if self.method.box is None:
            step = step / (step.abs() / (DETERMINED * self.scale)).amax(1, keepdim=True).clamp(
                min=1
            )
        inside = (psi + step).clamp(*self.box)
        left = (inside != psi + step).any(1)
        reset = left[:, None] & (self.method.boundary == "reset")
        return torch.where(reset, self.guess, inside), left

    def finish(self, last: Learning, outcome: Outcome) -> None:
        self.filter.finish(last.particles, outcome)


@dataclass(eq=False, repr=False)
class PPEIM(Estimator, BranchingFilter):
    """Online estimates from prediction errors, with a branching filter for the states.

    Autograd carries each particle's sensitivity to the unknowns through the transition, the noise
    and `project`. An unknown that does not move the predicted mean, such as R, cannot be learned.
    """

    particles: int = 100
    """The target population."""
    _: KW_ONLY
    memory: float = 0.5
    """The share of a sensitivity that is carried to the next row: 1 is the paper's recursion."""
    gauss_newton: bool = True
    """Scale the step by the inverse of the matrix (18), and not by the identity."""
    information: float | None = None
    """That matrix's first value, times the identity. The default takes its size from the data."""
    weighted: bool = True
    """Divide each prediction error by the standard deviation of its noise. The paper does not."""
    gain: float = 1.0
    """Row m moves the estimate by `gain / (m + delay) ** exponent` of a full step."""
    delay: float = 20.0
    """See `gain`."""
    exponent: float = 1.0
    """See `gain`."""
    averaging: bool = False
    """Report the Polyak average of the estimates, weighted towards the later ones."""
    box: Box | Mapping[str, Box] | None = None
    """`(low, high)` for all the unknowns, or a dictionary of such pairs by name."""
    boundary: str = "project"
    """An estimate that leaves the box goes to its edge, or with `"reset"` to its first guess."""

    _command = "ppeim"
    _online = True
    _remarks = frozenset(["std"])
    _needs = Needs(unknowns=True, density=True, draws=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("memory", self.memory, 0, 1, closed=True)
        check_number("gain", self.gain, 0, closed=True)
        check_number("delay", self.delay, 0, closed=True)
        check_number("exponent", self.exponent, 0, 1)
        check_choice("boundary", self.boundary, ("project", "reset"))

    def _likelihood(self) -> BranchingFilter:
        return BranchingFilter(**self._options(BranchingFilter))

    def _prepare(self, problem: Problem) -> Problem:
        trace = problem.system.trace
        if not problem.estimands:
            raise ValueError(
                "There is no unknown to estimate. Declare some as PyroParam or PyroSample, or "
                "use BranchingFilter."
            )
        rough = [site.name for site in trace.sites() if not site.pathwise]
        if rough:
            raise ModelError(
                f"The draws of {names_of(rough)} have no pathwise derivative for PPEIM to follow. "
                "Use IteratedFilter or JackknifeFilter."
            )
        if "observe" not in trace:
            raise ModelError(
                "PPEIM predicts the observations' mean, and `observation_dist` has none. Use "
                "Joint(BranchingFilter(...))."
            )
        moving = trace.reads(
            *trace.outputs.keys() - {*OBSERVATION_NOISE, "log_prob", "joint_log_prob"}
        )
        idle = [name for name in problem.estimands if name not in moving]
        if idle:
            raise ModelError(
                f"{names_of(idle)} cannot move the predicted mean, so PPEIM cannot learn it. Fix "
                "it with params=, or use MaximumLikelihood."
            )
        return replace(super()._prepare(problem), system=problem.system.integrated())

    def _box(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The box in unconstrained coordinates."""
        estimands = problem.estimands
        guess = estimands.guesses(problem.rows.time)[0]
        ends = torch.stack([guess - torch.inf, guess + torch.inf])
        for name, sides in by_name("box", self.box, estimands).items():
            block = estimands[name].block
            at = estimands.layout.slices[name]
            coded = torch.stack(
                [block.encode(as_tensor(v, guess.device).expand(block.shape)) for v in sides]
            )
            low, high = ends[:, at] = torch.where(coded.isnan(), ends[:, at], coded).sort(0).values
            if ((guess[at] < low) | (guess[at] > high)).any():
                raise ValueError(
                    f"The first guess of `{name}` lies outside `box`. Move one of them."
                )
        low, high = ends.to(self.dtype)
        return low, high

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> _Run:
        return _Run(self, problem, keep, keys)

    def _reported(self, now: Learning) -> tuple[Tensor, Tensor]:
        """The estimates, and their covariance."""
        size = now.psi.shape[1]
        own = slice(size, None) if self.averaging else slice(size)
        return now.average if self.averaging else now.psi, now.errors[:, own, own]

    @torch.no_grad()
    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        outcome = BranchingFilter._solve(self, problem, keep)
        last: Learning = cast(SampledCarry, outcome.carry).belief
        exploded = (last.worst > _EXPLODED**2 * last.usual) & (last.usual > 0) & (self.memory > 0)
        cautions = []
        if exploded.any():
            cautions.append(
                f"The sensitivities of {series_label(int(exploded.nonzero()[0]), problem.batch)} "
                "exploded, since the model does not contract, so the estimates are not to be "
                f"trusted. Lower `memory` from {self.memory:g}; 0 is always stable."
            )
        fit = Fit(
            Posterior(problem.estimands.layout, *self._reported(last)),
            {Status.NOT_CONVERGED: exploded},
            details={"left_box": last.left_box.long()},
            cautions=cautions,
        )
        return self._judged(problem, fit, outcome, Evidence())

    def _carry_kind(self, problem: Problem) -> Any:
        return SampledCarry[Learning]

    def _start(self, problem: Problem, posterior: Posterior) -> SampledCarry | None:
        carry = problem.carried(SampledCarry)
        if carry is None:
            return None
        particles = carry.belief.particles
        return carry._replace(belief=particles._replace(members=Member(particles.members.state)))

    def _predictive(self, problem: Problem, result: Record) -> Tensors:
        return BranchingFilter._predictive(self, problem, result)
