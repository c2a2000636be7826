"""The jackknife filter's step at each new row: filter it, and then move the estimates."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._fitting.curvature import DETERMINED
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
from ..._ops.gaussian import LASTING, jointly_beyond, surprise_runs
from ..._ops.nested import Tensors
from .tuning import Tuning


class Estimating(NamedTuple):
    filter: Differentiated
    psi: Tensor
    information: Tensor
    surprises: Tensor | None = None
    """With drifting unknowns, the readings in a row that announce a jump."""


class OnlineParameters(NamedTuple):
    known: Parameters
    penalty: Penalty
    inflation: Tensor
    """The ratio of the jackknife's variances to the information's, at the last refit."""
    adapt: Tensor
    """0 to hold the estimates, and 1 to move them."""
    forgetting: Tensor | None = None


def lost(
    before: Carry[Estimating],
    after: Carry[Estimating],
    scale: Tensor,
    layout: ParameterLayout,
    tuning: Tuning,
) -> Tensor:
    """Which series had broken down or run wild `before` a refit, and are sound `after` it."""
    wild = before.fault.happened | ~before.belief.information.isfinite().flatten(1).all(1)
    units = scale[:, layout.initial_state(scale)]
    old, new = (v.belief.filter.belief.mean[:, : units.shape[1]] for v in (before, after))
    wild = wild | ~((old - new).abs() < tuning.wild * torch.maximum(units, new.abs())).all(1)
    return wild & ~after.fault.happened


def start_refuted(
    before: Estimating, psi: Tensor, layout: ParameterLayout, tuning: Tuning
) -> Tensor:
    """In which series `psi` has an initial state that the belief `before` had ruled out."""
    errors = standard_errors(before.information)
    return (((psi - before.psi).abs() > tuning.far * errors) & layout.initial_state(psi)).any(1)


@dataclass(frozen=True)
class Online:
    """One Gauss-Newton step a row: the recursive prediction-error method (Ljung, 1999, 11.4)."""

    filter: DifferentiatedFilter
    keep: frozenset[str]
    tuning: Tuning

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
        belief, sensitivity = term.after
        belief = belief._replace(mean=belief.mean + delta @ sensitivity.mean)
        belief = self.filter.inner.bounded(belief)
        after = now._replace(
            filter=Differentiated(belief, sensitivity),
            psi=now.psi + delta,
            information=self._rescaled(information, inverse, delta, p),
        )
        outputs = self._history(term, now, after, p.inflation.sqrt()[:, None] * inverse.T) | {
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
        if p.forgetting is None:
            return term.gradient, now.information + p.adapt * term.information
        faded = p.adapt * (1 - decay(row, p.forgetting))
        kept = now.information - faded * (now.information - torch.diag(p.penalty.curvature))
        # Against a short memory the whole penalty would inflate the noise of hidden states.
        half = p.penalty._replace(variance_penalty=p.penalty.variance_penalty / 2)
        pull = half.cost(self.filter, At(p.known, now.psi), True)[1]
        return term.gradient + faded * pull, kept + p.adapt * term.information

    def _limited(self, psi: Tensor, delta: Tensor, penalty: Penalty) -> Tensor:
        """To half a scale, so that one wild reading cannot throw the estimates far."""
        variance = self.filter.layout.log_variances(psi)
        delta = torch.where(variance, delta.clamp(-DETERMINED, DETERMINED), delta)
        excess = torch.where(variance, 1.0, delta.abs() / (DETERMINED * penalty.scale))
        return (psi + delta / excess.amax().clamp(min=1)).clamp(penalty.low, penalty.high) - psi

    def _rescaled(
        self, information: Tensor, inverse: Tensor, delta: Tensor, p: OnlineParameters
    ) -> Tensor:
        """Information on a process variance near zero is fixed in its units, not its log's."""
        if p.forgetting is not None:
            return information
        vague = (inverse.square().sum(0) / self.tuning.vague).clamp(max=1) ** 2
        process = self.filter.layout.log_variances(delta, "process_cov")
        change = torch.where(process, delta * vague, 0.0).exp()
        prior = torch.diag(p.penalty.curvature)
        return prior + (information - prior) * change * change[:, None]

    def _after_jump(self, now: Estimating, term: Term, row: Row, p: OnlineParameters) -> Estimating:
        """A quiet stretch teaches that nothing drifts, so after a jump the walks are relearned."""
        if now.surprises is None:
            return now
        square = term.found.known @ term.found.known
        count = (row.y == row.y).to(now.psi.dtype).sum()
        beyond = (
            jointly_beyond(square, count, self.tuning.beyond_doubt) | (term.found.skipped > 0).any()
        )
        surprises = surprise_runs(now.surprises, beyond, count > 0)
        walk = self.filter.layout.log_variances(now.psi, Auxiliary.WALK)
        reset = walk & (surprises * p.adapt >= LASTING)
        psi = torch.where(reset, torch.maximum(p.penalty.center, now.psi), now.psi)
        information = torch.diag(p.penalty.curvature).where(reset | reset[:, None], now.information)
        return Estimating(now.filter, psi, information, surprises)

    def _history(self, term: Term, before: Estimating, after: Estimating, root: Tensor) -> Tensors:
        """Its spreads include that of the estimates, `root @ root.T`."""
        n = self.system.n
        mean, factor = self.joint(after, root)
        available = {
            "mean": lambda: mean[:n],
            "factor": lambda: triangularize(factor[:n]),
            "std": lambda: row_norms(factor[:n]),
            "param_history": lambda: mean[n:],
            "param_std": lambda: row_norms(factor[n:]),
            "param_factor": lambda: factor[n:],
            "prior_mean": lambda: self.joint(before, root)[0][None],
            "prior_factor": lambda: self.joint(before, root)[1],
        }
        spread = torch.cat([term.found.spread, term.sensitivity.predicted.T @ root], 1)
        outputs = term.found._replace(spread=spread).history(self.keep)
        return outputs | {name: value() for name, value in available.items() if name in self.keep}

    def joint(self, now: Estimating, root: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and a factor of the model's states and unknowns. There may be batch axes.

        `root` is a factor of the coordinates' covariance. By the law of total variance the state's
        is the filter's own, averaged over the coordinates, plus what they do to the mean. The
        average matters for a drifting unknown, whose spread rests on a walk that the data pin down
        only roughly; that spread is taken as log-normal.
        """
        (mean, factor, _), sensitivity = now.filter
        n = self.system.n
        if self.system.tracked:
            drifting = factor[..., n:, :]
            variance = drifting.square().sum(-1)[..., None, :]
            growth = (sensitivity.factor[..., n:, :] * drifting[..., None, :, :]).sum(-1)
            growth = growth / torch.where(variance > 0, variance, 1.0)
            doubt = (growth.mT @ root).square().sum(-1, keepdim=True)
            drifting = drifting * doubt.clamp(max=self.tuning.most_doubt).exp()
            factor = torch.cat([factor[..., :n, :], drifting], -2)
        state = torch.cat([factor, sensitivity.mean.mT @ root], -1)
        whole = torch.cat([state, torch.nn.functional.pad(root, (factor.shape[-1], 0))], -2)
        places = self.filter.reported
        return torch.cat([mean, now.psi], -1)[..., places], whole[..., places, :]
