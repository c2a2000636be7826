"""The ensemble Kalman filters of Matzuka and others (2012), section 5: forecast, then analyse."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import Numbers, as_tensor, check_count, check_number, names_of
from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._errors import ModelError
from .._integrate.sampled import Member, Sampled, reflect_positive
from .._model.checks import defines
from .._model.system import OBSERVATION_NOISE
from .._ops.batches import choose
from .._ops.factors import diagonal, masked
from .._ops.gaussian import LOG_TWO_PI, gated, wrap
from .._ops.nested import Tensors, map_tensors
from .._ops.random import normal, series_keys, uniform
from .._ops.resampling import moments, pick
from .._results.checks import RANKED
from .._results.posterior import Posterior
from .._results.record import Record
from .analysis import Transform, analysis, rotations
from .ensemble_smoother import Lagged, backward_pass
from .gaussian import PRIORS
from .inflation import SamplingError, sampling_error
from .localisation import Taper, gaspari_cohn
from .mover import Assimilation, Ensemble, Mover, RandomRows
from .sampled import SampledFilter
from .summaries import (
    describe,
    describe_smoothed,
    gather_angles,
    mean_noise,
    predicted_std,
    predictions,
)

_EARLIER = 0.5
"""The power of its inflation that a square-root filter gives to the rows that it smooths. With all
of it, their spread on Lorenz-96 is half as large again as their error."""
_PLENTY = 10
"""With so many members for each state, their sample covariance can safely be inverted."""


class _Whitening(NamedTuple):
    noise: Tensor
    """The observation covariance, or its diagonal."""
    whitener: Tensor
    """For the outputs that are present."""
    constant: Tensor
    """Of the log density."""

    def apply(self, errors: Tensor) -> Tensor:
        return errors * self.whitener if self.noise.dim() == 2 else errors @ self.whitener


class _Analysed(NamedTuple):
    members: Tensor
    white: Tensor
    """The normalised innovation."""
    half_log_det: Tensor
    """Of the innovation's covariance, in units of the noise."""
    sampling: SamplingError | None
    """If it was estimated."""


class _Run(Assimilation[Ensemble]):
    def __init__(
        self, method: EnsembleFilter, problem: Problem, keep: frozenset[str], keys: Tensor
    ) -> None:
        self.method, self.problem, self.keep, system = method, problem, keep, problem.system
        count, m, dtype = method.members, len(system.observed), method.dtype
        self.mover = mover = Mover(problem, Sampled(system, ("observe", "noise")), count, keys)
        self.draws = RandomRows(
            mover, 0, count * m, lambda k: normal(k, count * m).unflatten(-1, (count, m)).to(dtype)
        )
        self.rotations = RandomRows(mover, 1, count**2, lambda k: rotations(k, count).to(dtype))
        self.taper = method._taper(problem)
        self.angles, self.positive = system.state_angles, system.positive_states
        self.whole = method.gate is None and not problem.rows.y.isnan().any()
        reads = system.trace.reads(*OBSERVATION_NOISE)
        self.steady = (
            not (system.noise_varies or system.remarked) and reads <= problem.values.keys()
        )
        self.whitening: _Whitening | None = None
        self.lagged: Lagged | None = None
        if "lagged" in keep:
            read = ~problem.rows.y.isnan().all(2).expand(len(keys), -1)
            self.lagged = Lagged(method.lag, read)

    def start(self) -> Ensemble:
        surprises = self.mover.readings.new_zeros(
            len(self.mover.keys), self.mover.readings.shape[2]
        )
        return Ensemble(self.mover.start(self.mover.p), surprises)

    def step(self, ensemble: Ensemble, row: int, values: Tensors) -> tuple[Ensemble, Tensors]:
        method, system, keep = self.method, self.problem.system, self.keep
        members, moved = self.mover(ensemble.members, row, self.mover.p.given(values))
        x = gather_angles(members.state, self.angles)
        seen = gather_angles(moved["observe"], system.output_angles)
        y = self.mover.readings[row].unsqueeze(1)
        present = None if self.whole else ~y[:, 0].isnan()
        whitening = self._whitening(moved["noise"], present)
        predicted = seen.mean(1, keepdim=True)
        spread = (seen - predicted) * (method.members - 1) ** -0.5
        misfit = wrap((y if present is None else y.nan_to_num()) - predicted, system.output_angles)
        gate = None
        if method.gate is not None:
            std = predicted_std(spread.mT, whitening.noise)
            z = (misfit[:, 0] / std).where(~y[:, 0].isnan(), torch.nan)
            gate = gated(z, std, z.abs() > method.gate, ensemble.surprises, method.gate)
            present = ~z.isnan() & ~gate.skipped
            whitening = self._whitening(moved["noise"], present)
        rows = x[:, :, None]
        if self.lagged is not None and self.lagged.open is not None:
            rows = torch.cat([self.lagged.open, rows], 2)
        updated, white, half_log_det, sampling = self._analyse(
            rows, whitening.apply(spread), whitening.apply(misfit), row
        )
        square, surprises = white.square().sum((1, 2)), ensemble.surprises
        density = torch.sub(whitening.constant - half_log_det, square, alpha=0.5)
        record = predictions(keep, predicted[:, 0], spread.mT, whitening.noise) if keep else {}
        idle = None if present is None else ~present.any(1)
        if gate is not None:
            density, surprises = density + gate.density, gate.runs
            record["outliers"] = gate.skipped.any(1).to(square.dtype)
        updated = updated if idle is None else choose(idle, rows, updated)
        updated = reflect_positive(updated, self.positive)
        if self.lagged is not None and sampling is not None:
            self.lagged.take(updated, sampling, row)
        after = updated[:, :, -1]
        record |= describe(self.problem, keep, after, None) | {"step_log_likelihood": density}
        if "innovations" in keep:
            errors = white[:, 0]
            record["innovations"] = errors if present is None else errors.where(present, torch.nan)
        if "smoother" in keep:
            record |= {"before": x, "after": after}
        if keep & PRIORS:
            record["prior_mean"] = x if "prior" in keep else x[:, :RANKED]
        return Ensemble(Member(after), surprises), record

    def _analyse(self, rows: Tensor, outputs: Tensor, misfit: Tensor, row: int) -> _Analysed:
        """Update members `(series, N, rows, size)`, of which the last row is the present one."""
        method = self.method
        taper = self.taper
        count = rows.shape[2]
        mean = rows.mean(1, keepdim=True)
        drawn = None
        if method._perturbed:
            drawn = self.draws[row] - self.draws[row].mean(1, keepdim=True)
        if taper is None:
            transform = Transform.of(outputs)
            white = transform.whitened(misfit)
            half_log_det = transform.half_log_det
            updated, sampling = self._updated(
                transform, (rows - mean).flatten(2), misfit, drawn, count
            )
            updated = updated.view_as(rows)
        else:
            white, half_log_det = taper.innovations(outputs, misfit)
            # Tapering inflates the noise, so perturbations of unit size are still the right ones.
            updated, sampling = self._updated(
                Transform.of(taper.tapered(outputs)),
                taper.apart(rows - mean),
                taper.tapered(misfit),
                None if drawn is None else taper.gathered(drawn),
                count,
            )
            updated = taper.together(updated, count)
        fixed = 1.0 if method.inflation is None else method.inflation
        if fixed != 1 or method.rotate:
            shift = updated.mean(1, keepdim=True)
            about = updated - shift
            if method.rotate:
                about = (self.rotations[row] @ about.flatten(2)).view_as(rows)
            if count > 1:
                about = torch.cat([about[:, :, :-1] / fixed, about[:, :, -1:]], 2)
            updated = torch.add(shift, about, alpha=fixed)
        return _Analysed(mean + updated, white, half_log_det, sampling)

    def _updated(
        self,
        transform: Transform,
        anomalies: Tensor,
        misfit: Tensor,
        drawn: Tensor | None,
        rows: int,
    ) -> tuple[Tensor, SamplingError | None]:
        """The members about their old mean, with any estimated inflation."""
        method = self.method
        members = method._analysis(transform, anomalies, misfit, drawn)
        estimated = method.inflation is None
        # Unknowns hear every local analysis, whose chance correlations would soon collapse them.
        shared = self.taper is not None and bool(self.problem.system.tracked)
        if not (estimated or shared or self.lagged):
            return members, None
        sampling = sampling_error(transform, anomalies, misfit, method._perturbed)
        inflation = sampling.inflation if estimated else torch.ones_like(sampling.inflation)
        if self.taper is not None and shared:
            assert self.problem.p.tracked is not None
            spread = self.problem.p.tracked.spread
            first = spread.square() if spread.dim() == 2 else spread.square().sum(2)
            inflation = self.taper.with_unknowns(inflation, sampling.inflation, anomalies, first)
        if rows > 1 and not method._perturbed:
            earlier, present = inflation.tensor_split([members.shape[-1] // rows * (rows - 1)], -1)
            inflation = torch.cat([earlier**_EARLIER, present], -1)
        shift = members.mean(-2, keepdim=True)
        return torch.addcmul(shift, members - shift, inflation.sqrt()), sampling

    def _whitening(self, factors: Tensor, present: Tensor | None) -> _Whitening:
        if self.whitening is not None and self.steady and self.whole:
            return self.whitening
        noise = mean_noise(factors if self.problem.system.noise_varies else factors[:, :1], None)
        mask = noise.new_ones(noise.shape[:2]) * (True if present is None else present)
        if noise.dim() == 2:
            pivots = torch.where(mask > 0, noise, 1.0).sqrt()
            whitener, singular = (mask / pivots).unsqueeze(1), (noise == 0).any(1)
        else:
            lower, info = torch.linalg.cholesky_ex(masked(noise, mask))
            lower = torch.where(info[:, None, None] > 0, torch.nan, lower)
            singular, pivots = (info > 0) & noise.isfinite().all(2).all(1), diagonal(lower)
            whitener = torch.linalg.solve_triangular(lower, torch.diag_embed(mask), upper=False).mT
        if self.whitening is None and self.steady and singular.all():
            raise ModelError(
                "`observation_cov` is singular, and an ensemble filter needs noise on every "
                "output. Use UKF, or add some."
            )
        self.whitening = _Whitening(
            noise, whitener, -(pivots.log() + mask * (LOG_TWO_PI / 2)).sum(1)
        )
        return self.whitening

    def finish(self, ensemble: Ensemble, outcome: Outcome) -> None:
        if self.lagged is not None:
            outcome.history["lagged"] = self.lagged.members()
        if (system := self.problem.system).tracked:
            center, factor = moments(ensemble.members.state[..., system.n :].detach(), None)
            outcome.posterior = Posterior(system.tracked, center, factor @ factor.mT)


@dataclass(eq=False, repr=False)
class EnsembleFilter(SampledFilter):
    """A subclass may give its own `_analysis`, and ask for perturbations to be drawn."""

    members: int = 100
    """The size of the ensemble."""
    _: KW_ONLY
    inflation: float | None = None
    """Multiplies the anomalies after each analysis. By default each analysis estimates its own."""
    rotate: bool = False
    """Mix the members after each analysis, by a random rotation that keeps their moments."""
    localization: float | None = None
    """The half-width of a Gaspari-Cohn taper, which gives each state an analysis of its own."""
    distances: Numbers | None = None
    """`(n, m)` distances from states to outputs. Default: the model's `distances()`."""
    lag: int | None = None
    """How many later readings the smoother lets a state hear. By default, as many as it can use."""

    _remarks = frozenset(["std"])
    _perturbed = False
    _analysis = staticmethod(analysis)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("members", self.members, 2)
        if self.inflation is not None:
            check_number("inflation", self.inflation, 0)
        if self.lag is not None:
            check_count("lag", self.lag, 0)
        if self.localization is not None:
            check_number("localization", self.localization, 0)

    @property
    def _samples(self) -> int:
        return self.members

    def _solve(self, problem: Problem, keep: frozenset[str]) -> Outcome:
        rough = [site.name for site in problem.system.trace.sites() if not site.pathwise]

        def refuse(gradient: Tensor) -> None:
            raise ModelError(
                f"The draws of {names_of(rough)} have no pathwise derivative, so an ensemble "
                "filter has no gradient. Use BranchingFilter, or a Gaussian filter."
            )

        def guarded(v: Tensor) -> Tensor:
            if v.requires_grad and torch.is_grad_enabled():
                (v := v.clone()).register_hook(refuse)
            return v

        return super()._solve(
            replace(problem, p=map_tensors(guarded, problem.p)) if rough else problem, keep
        )

    def _taper(self, problem: Problem) -> Taper | None:
        if self.localization is None:
            return None
        shape = (problem.system.n, len(problem.system.observed))
        given = (
            self.model.distances()
            if self.distances is None and defines(self.model, "distances")
            else self.distances
        )
        if given is None or (distances := as_tensor(given, problem.device)).shape != shape:
            raise ValueError(
                f"`localization` needs `distances` of shape {shape}: pass them, or give the model "
                "a distances() method."
            )
        return Taper.of(gaspari_cohn(distances / self.localization).to(self.dtype))

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> _Run:
        return _Run(self, problem, keep, keys)

    def _smoothed_members(self, problem: Problem) -> Tensor:
        """`(series, T, members, size)`."""
        system = problem.system
        if self.lag is not None or self.localization or self.members < _PLENTY * system.size:
            return self._solve(problem, frozenset(["lagged"])).history["lagged"]
        history = self._solve(problem, frozenset(["smoother"])).history
        after = history["after"]
        members = backward_pass(history["before"], after, system.state_angles[: after.shape[-1]])
        return reflect_positive(members, system.positive_states)

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        return describe_smoothed(problem, self._smoothed_members(problem), None)

    def _sample_paths(self, problem: Problem, count: int, seed: int | None) -> Tensor:
        members = self._smoothed_members(problem).transpose(1, 2)
        order = uniform(series_keys(seed, problem.count, 0, problem.device), self.members).argsort(
            1
        )
        return pick(members, order.repeat(1, -(-count // self.members))[:, :count])


@dataclass(eq=False, repr=False)
class EnKF(EnsembleFilter):
    """The ensemble Kalman filter, with centred perturbed observations."""

    _command = "enkf"
    _perturbed = True


@dataclass(eq=False, repr=False)
class ETKF(EnsembleFilter):
    """The ensemble transform Kalman filter, with the symmetric square root."""

    _command = "etkf"
