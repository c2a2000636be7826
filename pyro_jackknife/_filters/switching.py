"""The filter for a `regime`: Kim (1994), "Dynamic Linear Models with Markov-Switching".

It holds a probability and a Gaussian for each label. A row takes each Gaussian to each next label
by the extended Kalman filter, and then merges those that arrived at the same one. With no other
state there is nothing to merge, and it is the exact filter of a hidden Markov model.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._engine import Recurrence, scan
from .._errors import ModelError
from .._integrate.advance import Span
from .._integrate.error import Probe
from .._integrate.loop import Carry, Update, whole_gap
from .._model.system import Parameters, System
from .._model.values import Needs
from .._ops.batches import choose_each
from .._ops.factors import row_norms, safe_sqrt, solve_lower, triangularize
from .._ops.gaussian import dense
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold, normal, series_keys, uniform
from .._ops.resampling import pick, systematic, weighted_quantiles
from .._ops.samplers import categorical
from .._results.checks import RANKED
from .._results.record import Record
from .._status import Status
from .base import Filter
from .gaussian import PRIORS, Belief, Gaussian, state_history
from .rules import Jacobian

_SLICES = 200
"""Each Gaussian enters a quantile through so many of its own."""
_PRIOR_DRAWS = 512
"""From each row's prediction, for its readings' quantiles."""


def _shares(weights: Tensor) -> Tensor:
    """Along the first axis. None is zero, so a label that cannot occur still has a Gaussian."""
    weights = weights + torch.finfo(weights.dtype).tiny ** 0.9
    return weights / weights.sum(0)


class Regimes(NamedTuple):
    """A mixture of Gaussians. Each field has the components on its first axis."""

    probabilities: Tensor
    mean: Tensor
    factor: Tensor

    def merged(self) -> tuple[Tensor, Tensor]:
        """Its mean, and a triangular factor of its covariance."""
        shares = _shares(self.probabilities)
        mean = shares @ self.mean
        columns = torch.cat([self.factor, (self.mean - mean)[..., None]], 2)
        return mean, triangularize(
            (safe_sqrt(shares)[:, None, None] * columns).transpose(0, 1).flatten(1)
        )


class Link(NamedTuple):
    """The row before, given this one's label j and state x, and the readings up to this one.

    Its label is i with the `chance` at `[i, j]`, and its state is `shift + slope @ x`, with noise.
    """

    chance: Tensor
    shift: Tensor
    slope: Tensor
    noise: Tensor


def _stacked(records: list[Any]) -> Any:
    return map_tensors(lambda *parts: torch.stack(parts), *records)


def _by_label(system: System, weights: Tensor, mean: Tensor, factor: Tensor) -> Regimes:
    """From Gaussians at `[i, j]`, one for each j."""
    assert system.regime is not None
    count = system.regime.labels
    parts = _stacked(
        [Regimes(weights[:, j], mean[:, j], factor[:, j]).merged() for j in range(count)]
    )
    return _labelled(system, Regimes(weights.sum(0), *parts))


def _labelled(system: System, now: Regimes) -> Regimes:
    """With each label's own entry exact, since the model may use it as an index."""
    labels = torch.arange(len(now.mean), device=now.mean.device).to(now.mean.dtype)
    own = system.regime_marks(now.mean)
    return now._replace(
        mean=torch.where(own, labels[:, None], now.mean),
        factor=torch.where(own[:, None], 0.0, now.factor),
    )


def _described(system: System, keep: frozenset[str], now: Regimes) -> Tensors:
    outputs = state_history(system, keep, *now.merged())
    if "regime_probabilities" in keep:
        outputs["regime_probabilities"] = now.probabilities
    if "mixture" in keep:
        outputs |= {f"mixture_{name}": v for name, v in now._asdict().items()}
    return outputs


class _Pair(NamedTuple):
    """What a row makes of one Gaussian, taken to one label."""

    before: Belief
    after: Belief
    density: Tensor
    prediction: tuple[Tensor, Tensor] | None
    """The reading's mean, and a factor."""
    link: tuple[Tensor, Tensor, Tensor] | None


@dataclass(frozen=True)
class Switching:
    """The step. It crosses the gap in `update`, since its Gaussians multiply on the way."""

    system: System
    keep: frozenset[str] = frozenset()

    @property
    def _inner(self) -> Gaussian:
        return Gaussian(self.system, Jacobian(), self.keep & {"smoother"})

    def start(self, p: Parameters) -> Regimes:
        mean, factor = self.system.initial(p)
        chances = self.system.initial_regime(p)
        each = (mean.expand(len(chances), -1), dense(factor).expand(len(chances), -1, -1))
        return _labelled(self.system, Regimes(chances, *each))

    def predict(self, now: Regimes, span: Span, p: Parameters) -> Regimes:
        if span.jump is None:
            return now
        inner = Gaussian(self.system, Jacobian())
        moved = [inner.predict(Belief(*own), span, p) for own in zip(*now[1:], strict=True)]
        return Regimes(now.probabilities, *_stacked(moved)[:2])

    def probe(self, now: Regimes, p: Parameters) -> Probe:
        raise NotImplementedError("A transition takes no substeps.")

    def _alone(self, x: Tensor, row: Row, p: Parameters) -> _Pair:
        """Of a label with no other state beside it, under the reading's own law."""
        system = self.system
        at = (p, row.time, x, row.input)
        none = x.new_zeros(1, 1)
        seen = (
            (system.observe(*at), dense(system.noise(*at))) if "observe" in system.trace else None
        )
        return _Pair(Belief(x, none), Belief(x, none), system.log_prob(*at, row.y), seen, None)

    def _pair(self, earlier: Belief, label: Tensor, row: Row, p: Parameters) -> _Pair:
        inner = self._inner
        n = self.system.n
        start = inner.resume(earlier)
        moved = inner.predict(start, whole_gap(row), p._replace(label=label))
        before = choose_each(row.moves > 0, moved, start)
        found = inner.condition(before, row, p)
        mean, factor, _ = found.belief
        link = None
        if "smoother" in self.keep:  # the rows below give the earlier state, in whitened form
            inverse = solve_lower(
                factor[:n, :n], torch.eye(n, dtype=mean.dtype, device=mean.device)
            )
            slope = earlier.factor @ factor[n:, :n] @ inverse
            shift = earlier.mean + earlier.factor @ mean[n:] - slope @ mean[:n]
            link = (shift, slope, earlier.factor @ factor[n:, n:])
        own = [Belief(v.mean[:n], v.factor[:n, :n].tril()) for v in (before, found.belief)]
        return _Pair(*own, found.density, (found.predicted, found.spread), link)  # type: ignore[call-arg,arg-type]

    def _pairs(self, now: Regimes, labels: Tensor, row: Row, p: Parameters) -> _Pair:
        """At `[i, j]`."""
        if self.system.n == 1:
            alone = _stacked([self._alone(label[None], row, p) for label in labels])
            pairs = map_tensors(lambda v: v.expand(len(labels), *v.shape), alone)
            none = pairs.after.factor
            return pairs._replace(link=(labels[:, None, None] + none[..., 0], none, none))
        earlier = [Belief(mean, factor.tril()) for mean, factor in zip(*now[1:], strict=True)]
        return _stacked([_stacked([self._pair(v, j, row, p) for j in labels]) for v in earlier])

    def update(self, now: Regimes, row: Row, p: Parameters) -> Update[Regimes]:
        system = self.system
        now = _labelled(system, now)
        eye = torch.eye(len(now.mean), dtype=now.mean.dtype, device=now.mean.device)
        labels = torch.arange(len(eye), device=eye.device).to(eye.dtype)
        span = whole_gap(row)
        points = labels[:, None] if system.n == 1 else now.mean
        changes = torch.stack([system.regime_chances(p, span.t, x, row.held) for x in points])
        prior = now.probabilities[:, None] * torch.where(row.moves > 0, changes, eye)
        pairs = self._pairs(now, labels, row, p)
        possible = prior > 0
        top = torch.where(possible, pairs.density, -torch.inf).amax().detach()
        # One that cannot occur keeps its derivative, as far as its density does not overflow.
        most = math.log(torch.finfo(prior.dtype).max) / 2
        joint = prior * (pairs.density - top).clamp(max=most).exp()
        total = joint.sum()
        weights = joint / total
        density = top + total.log()
        after = now._replace(probabilities=weights.sum(0))
        if system.n > 1:
            after = _by_label(system, weights, *pairs.after[:2])
        outputs = _described(system, self.keep, after) | self._history(prior, weights, pairs)
        outputs |= {"step_log_likelihood": density} if "step_log_likelihood" in self.keep else {}
        cause = torch.where(top == -torch.inf, Status.IMPOSSIBLE, Status.DIVERGED)
        cause = torch.where(prior.sum() == prior.sum(), cause, Status.DIVERGED)
        sound = (density + after.mean.sum()).abs() < torch.inf
        return Update(after, outputs, density, torch.where(sound, Status.OK, cause))

    def _history(self, prior: Tensor, weights: Tensor, pairs: _Pair) -> Tensors:
        def mixture(mean: Tensor, factor: Tensor) -> Regimes:
            return Regimes(prior.flatten(), mean.flatten(0, 1), factor.flatten(0, 1))

        outputs: Tensors = {}
        if pairs.prediction is not None:
            mean, factor = mixture(*pairs.prediction).merged()
            predicted = {"predicted": mean, "predicted_std": row_norms(factor)}
            predicted["predicted_cov"] = factor @ factor.T
            outputs |= {name: v for name, v in predicted.items() if name in self.keep}
        if self.keep & PRIORS:
            outputs |= {f"before_{k}": v for k, v in mixture(*pairs.before[:2])._asdict().items()}
        if "smoother" in self.keep and pairs.link is not None:
            outputs |= Link(_shares(weights), *pairs.link)._asdict()
        return outputs


def _taken(history: Tensors, prefix: str) -> Regimes:
    """With the axes `(series, T)` in front."""
    return Regimes(*(history.pop(f"{prefix}_{name}") for name in Regimes._fields))


def _quantiles(mixtures: Regimes, levels: Tensor) -> Tensor:
    weights, mean, factor = map_tensors(lambda v: v.flatten(0, 1), mixtures)
    middles = (torch.arange(_SLICES, device=mean.device).to(mean) + 0.5) / _SLICES
    slices = (
        mean[:, :, None] + torch.special.ndtri(middles)[:, None] * row_norms(factor)[:, :, None]
    )
    found = weighted_quantiles(slices.flatten(1, 2), weights.repeat_interleave(_SLICES, 1), levels)
    return found.unflatten(0, mixtures.mean.shape[:2])


def _samples(mixtures: Regimes, numbers: Tensor, count: int) -> Tensor:
    """`(series, T, count, n)`, by random numbers that depend only on the rows' `numbers`."""
    lead = mixtures.mean.shape[:2]
    weights, mean, factor = map_tensors(lambda v: v.detach().flatten(0, 1), mixtures)
    keys = fold(series_keys(0, 1, 0, mean.device), numbers.expand(lead).flatten())
    parents = systematic(weights.nan_to_num(1.0), uniform(fold(keys, 0), 1), count)
    white = normal(fold(keys, 1), count * mean.shape[2]).view(len(keys), count, -1, 1).to(mean)
    return (pick(mean, parents) + (pick(factor, parents) @ white)[..., 0]).unflatten(0, lead)


class _Path(NamedTuple):
    label: Tensor
    """A row of the identity."""
    state: Tensor
    key: Tensor


@dataclass(eq=False, repr=False)
class SwitchingFilter(Filter):
    """For a model with a `regime`. It sums over the labels, with a Gaussian for the other states.

    It is exact when there are none. Its results have `regime_probabilities`.
    """

    _needs = Needs(density=True, draws=True)
    _arrangements = frozenset[str]()

    def _prepare(self, problem: Problem) -> Problem:
        system = problem.system
        if system.regime is None:
            raise ModelError(
                'SwitchingFilter needs a model that names a state as its label: regime = "phase". '
                "Without one, use EKF."
            )
        if self.gate is not None or problem.rows.happens is not None:
            raise ValueError("SwitchingFilter takes no `gate` or `events`. Use BranchingFilter.")
        others = [site for site in system.trace.sites() if site is not system.regime.site]
        if system.n > 1 and not ("observe" in system.trace and all(v.gaussian for v in others)):
            raise ModelError(
                "Beside the regime, SwitchingFilter needs Normal draws, and readings that have a "
                "mean and a variance. Use BranchingFilter."
            )
        return problem

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        carry = problem.carried(Carry)
        step = Switching(problem.system, keep | {"mixture"} if "quantiles" in keep else keep)
        after, history, engine, _ = problem.scan(
            step, carry and carry.resumed(), problem.rows, problem.p
        )
        if "quantiles" in keep and problem.levels is not None:
            history["quantiles"] = _quantiles(_taken(history, "mixture"), problem.levels)
        if keep & PRIORS:
            count = _PRIOR_DRAWS if "prior" in keep else RANKED
            history["prior_mean"] = _samples(_taken(history, "before"), problem.rows.number, count)
        return Outcome(history, after, after.log_likelihood.to(self.dtype), after.fault, engine)

    def _carry_kind(self, problem: Problem) -> Any:
        return Carry[Regimes]

    def _backwards(self, problem: Problem) -> tuple[Regimes, Link]:
        """The last row's mixture, and the rows' links from the last to the first."""
        outcome = self._solve(problem, frozenset(["smoother"]))
        assert isinstance(outcome.carry, Carry)
        return outcome.carry.belief, Link(*(outcome.history[k].flip(1) for k in Link._fields))

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        system = problem.system
        wanted = ["mean", "cov", "regime_probabilities"] if problem.levels is None else ["mixture"]
        keep = frozenset(wanted)

        def back(now: Regimes, link: Link, p: None) -> tuple[Regimes, Tensors]:
            mean = link.shift + (link.slope @ now.mean[..., None])[..., 0]
            factor = torch.cat([link.slope @ now.factor.tril(), link.noise], 3)
            weights = link.chance * now.probabilities
            earlier = _by_label(system, *(v.transpose(0, 1) for v in (weights, mean, factor)))
            return earlier, _described(system, keep, now)

        recurrence = Recurrence(back, key=("regimes", system, keep))
        run = scan(recurrence, *self._backwards(problem), None, engine=self.engine)
        history = {name: v.flip(1) for name, v in run.outputs.items()}
        if problem.levels is None:
            return history
        return {"quantiles": _quantiles(_taken(history, "mixture"), problem.levels)}

    def _paths(self, problem: Problem, result: Record, count: int, seed: int | None) -> Tensor:
        system = problem.system
        last, links = self._backwards(problem)
        keys = series_keys(seed, problem.count * count, 2**40, problem.device)

        def drawn(key: Tensor, options: Regimes) -> _Path:
            labels = torch.arange(len(options.mean), device=key.device)
            label = (labels == categorical(fold(key, 0), options.probabilities)).to(options.mean)
            mean, factor = _labelled(system, options)[1:]
            white = normal(fold(key, 1), system.n).to(mean)
            return _Path(label, label @ (mean + factor @ white), fold(key, 2))

        def back(now: _Path, link: Link, p: tuple[Tensor, Regimes]) -> tuple[_Path, Tensors]:
            chance, shift, slope, noise = (v.movedim(1, -1) @ now.label for v in link)
            return drawn(now.key, Regimes(chance, shift + slope @ now.state, noise)), {
                "x": now.state
            }

        key = ("regime paths", system)
        recurrence: Recurrence = Recurrence(back, lambda given: drawn(*given), key=key)
        run = scan(recurrence, None, links, (keys, last), engine=self.engine)
        return run.outputs["x"].flip(1).unflatten(0, (problem.count, count))

    def _noise_free(self, problem: Problem, result: Record) -> tuple[Filter, Problem]:
        raise ValueError("A model with a `regime` has no noise-free path. Use smooth().")
