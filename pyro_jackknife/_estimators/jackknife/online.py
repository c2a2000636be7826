"""The jackknife filter's step at each new row: filter it, and then move the estimates."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._fitting.derivatives import At, Differentiated, DifferentiatedFilter, Term
from ..._fitting.penalty import Penalty
from ..._fitting.summing import decay
from ..._integrate.advance import Span
from ..._integrate.error import Probe
from ..._integrate.loop import Carry, Update
from ..._model.layout import Auxiliary, ParameterLayout
from ..._model.system import Parameters, System
from ..._ops.derivatives import identity
from ..._ops.factors import cholesky, row_norms, solve_lower, standard_errors, triangularize
from ..._ops.gaussian import LASTING, gate_decision
from ..._ops.nested import Tensors

_JUMP = 4.0
"""A lasting run of readings this many standard deviations out announces a jump."""
_LONGEST_STEP = 0.5
"""In scales. One wild reading then cannot throw the estimates out of their basin."""
_VAGUE = 0.1
"""The variance of a log variance from which it is no longer nearly Gaussian."""
_MOST_DOUBT = 1.5
"""Beyond this, a log-normal's variance comes from a tail that no interval reaches."""
_WILD = 10.0
"""In scales. A state that a refit moves so far had nothing to do with the readings."""
_REFUTED = 3.0
"""In standard errors. More data seldom move an estimate so far, if those were right."""


class Estimating(NamedTuple):
    filter: Differentiated
    psi: Tensor
    information: Tensor
    surprises: Tensor | None = None
    """With drifting unknowns, the readings in a row that announce a jump."""


class OnlineParameters(NamedTuple):
    known: Parameters
    penalty: Penalty
    stretch: Tensor
    """The ratio of the jackknife's standard errors to the information's, at the last refit."""
    adapt: Tensor
    """0 to hold the estimates, and 1 to move them."""
    forgetting: Tensor | None = None


class Uncertain(NamedTuple):
    """The state and the model's unknowns, with factors whose last columns they share."""

    state_factor: Tensor
    center: Tensor
    factor: Tensor


def lost(
    before: Carry[Estimating], after: Carry[Estimating], penalty: Penalty, layout: ParameterLayout
) -> Tensor:
    """Which series had broken down or run wild `before` a refit, and are sound `after` it."""
    wild = before.fault.happened | ~before.belief.information.isfinite().flatten(1).all(1)
    if (start := layout.initial_state(wild)).any():
        scale = penalty.scale[:, start]
        old, new = (v.belief.filter.belief.mean[:, : scale.shape[1]] for v in (before, after))
        wild = wild | ~((old - new).abs() < _WILD * torch.maximum(scale, new.abs())).all(1)
    return wild & ~after.fault.happened


def start_refuted(before: Estimating, psi: Tensor, layout: ParameterLayout) -> Tensor:
    """In which series `psi` has an initial state that the belief `before` had ruled out."""
    errors = standard_errors(before.information)
    return (((psi - before.psi).abs() > _REFUTED * errors) & layout.initial_state(psi)).any(1)


@dataclass(frozen=True)
class Online:
    """One Gauss-Newton step a row: the recursive prediction-error method."""

    filter: DifferentiatedFilter
    keep: frozenset[str]

    @property
    def system(self) -> System:
        return self.filter.system

    def start(self, p: OnlineParameters) -> Estimating:
        raise NotImplementedError("The burn-in gives the first belief.")

    def predict(self, now: Estimating, span: Span, p: OnlineParameters) -> Estimating:
        return now._replace(filter=self.filter.predict(now.filter, span, At(p.known, now.psi)))

    def probe(self, now: Estimating, p: OnlineParameters) -> Probe:
        return self.filter.probe(now.filter, At(p.known, now.psi))

    def update(self, now: Estimating, row: Row, p: OnlineParameters) -> Update[Estimating]:
        term = self.filter.term(now.filter, row, At(p.known, now.psi))
        gradient, information = self._gather(now, term, row, p)
        inverse = solve_lower(cholesky(information), identity(now.psi))
        delta = self._limited(now.psi, -p.adapt * (inverse.T @ (inverse @ gradient)), p.penalty)
        belief, slopes = term.after
        belief = self.filter.inner.bounded(belief._replace(mean=belief.mean + delta @ slopes.mean))
        information = self._rescaled(information, inverse, delta, p)
        after = Estimating(
            Differentiated(belief, slopes), now.psi + delta, information, now.surprises
        )
        outputs = self._history(term, after, p.stretch[:, None] * inverse.T) | {
            "gradient": term.gradient,
            "information": term.information,
            "leverage": (inverse @ term.leverage).square().sum() / len(row.y),
        }
        status = term.found._replace(belief=belief).status(now.filter.belief)
        return Update(self._after_jump(after, term, row, p), outputs, term.found.density, status)

    def _gather(
        self, now: Estimating, term: Term, row: Row, p: OnlineParameters
    ) -> tuple[Tensor, Tensor]:
        """The gradient to step along, and the information with this row's."""
        gradient, information = term.gradient, now.information
        if p.forgetting is not None:
            lost = p.adapt * (1 - decay(row, p.forgetting))
            information = information - lost * (information - torch.diag(p.penalty.curvature))
            # Against a short memory the whole penalty would inflate the noise of hidden states.
            half = p.penalty._replace(variance_penalty=p.penalty.variance_penalty / 2)
            gradient = gradient + lost * half.cost(self.filter, At(p.known, now.psi), True)[1]
        return gradient, information + p.adapt * term.information

    def _limited(self, psi: Tensor, delta: Tensor, penalty: Penalty) -> Tensor:
        variance = self.filter.layout.log_variances(psi)
        delta = torch.where(variance, delta.clamp(-_LONGEST_STEP, _LONGEST_STEP), delta)
        excess = torch.where(variance, 1.0, delta.abs() / (_LONGEST_STEP * penalty.scale))
        return (psi + delta / excess.amax().clamp(min=1)).clamp(penalty.low, penalty.high) - psi

    def _rescaled(
        self, information: Tensor, inverse: Tensor, delta: Tensor, p: OnlineParameters
    ) -> Tensor:
        """Information on a process variance near zero is fixed in its units, not its log's."""
        if p.forgetting is not None:
            return information
        vague = (inverse.square().sum(0) / _VAGUE).clamp(max=1) ** 2
        process = self.filter.layout.log_variances(delta, "process_cov")
        change, prior = (
            torch.where(process, delta * vague, 0.0).exp(),
            torch.diag(p.penalty.curvature),
        )
        return prior + (information - prior) * change * change[:, None]

    def _after_jump(self, now: Estimating, term: Term, row: Row, p: OnlineParameters) -> Estimating:
        """A quiet stretch teaches that nothing drifts, so a jump has the walks learned afresh."""
        if now.surprises is None:
            return now
        square, count = (
            term.found.known @ term.found.known,
            (row.y == row.y).to(now.psi.dtype).sum(),
        )
        surprises = gate_decision(square, count, now.surprises, _JUMP)[1]
        walk = self.filter.layout.log_variances(now.psi, Auxiliary.WALK)
        reset = walk & (surprises * p.adapt >= LASTING)
        psi = torch.where(reset, torch.maximum(p.penalty.center, now.psi), now.psi)
        first = torch.diag(p.penalty.curvature)
        return Estimating(
            now.filter, psi, first.where(reset | reset[:, None], now.information), surprises
        )

    def _history(self, term: Term, now: Estimating, root: Tensor) -> Tensors:
        """Its spreads include that of the estimates, `root @ root.T`."""
        n, (whole, center, factor) = self.system.n, self.uncertain(now, root)
        available = {
            "mean": lambda: now.filter.belief.mean[:n],
            "factor": lambda: triangularize(whole[:n]),
            "std": lambda: row_norms(whole[:n]),
            "param_history": lambda: center,
            "param_std": lambda: row_norms(factor),
            "param_factor": lambda: factor,
        }
        spread = torch.cat([term.found.spread, term.slopes.predicted.T @ root], 1)
        outputs = term.found._replace(spread=spread).history(self.keep)
        return outputs | {name: value() for name, value in available.items() if name in self.keep}

    def uncertain(self, now: Estimating, root: Tensor) -> Uncertain:
        """Given a factor `root` of the coordinates' covariance. There may be batch axes.

        By the law of total variance the state's is the filter's own, averaged over the coordinates,
        plus what they do to the mean. The average matters for a drifting unknown, whose spread
        rests on a walk that the data pin down only roughly; that spread is taken as log-normal.
        """
        ((mean, factor, _), slopes), n, tracked = now.filter, self.system.n, self.system.tracked
        if tracked:
            own, drifting = factor[..., :n, :], factor[..., n:, :]
            variance = drifting.square().sum(-1)[..., None, :]
            growth = (slopes.factor[..., n:, :] * drifting[..., None, :, :]).sum(-1)
            growth = growth / torch.where(variance > 0, variance, 1.0)
            doubt = (growth.mT @ root).square().sum(-1, keepdim=True).clamp(max=_MOST_DOUBT)
            factor = torch.cat([own, drifting * doubt.exp()], -2)
        whole, layout = torch.cat([factor, slopes.mean.mT @ root], -1), self.filter.layout
        # An unknown that drifts is reported as it is now, which is part of the state.
        places = [
            layout.size + n + i if block.name in tracked.slices else i
            for block in layout.public
            for i in (tracked if block.name in tracked.slices else layout).places([block.name])
        ]
        root = torch.nn.functional.pad(root, (factor.shape[-1], 0))
        center, factors = torch.cat([now.psi, mean], -1), torch.cat([root, whole], -2)
        return Uncertain(whole, center[..., places], factors[..., places, :])
