"""The ensemble Kalman filters."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import ModelError
from .._model.arguments import check_count, check_number
from .._model.checks import defines
from .._model.problem import Problem
from .._model.sampled import Sampled, reflect_positive
from .._model.stepping import DIVERGED
from .._model.unknowns import as_tensor
from .._ops.factors import shrinkage
from .._ops.gaussian import LOG_TWO_PI, gate_decision, wrap
from .._ops.random import normal, series_keys, uniform
from .._ops.resampling import moments, pick
from .._results.estimates import Estimates
from .._results.result import Result
from .cloud import (
    CloudFilter,
    Mover,
    Stream,
    describe,
    describe_smoothed,
    gather_angles,
    mean_noise,
    predictions,
)
from .outcome import Outcome


def gaspari_cohn(ratio: Tensor) -> Tensor:
    """The taper of Gaspari and Cohn, at distances in half-widths. It reaches zero at 2."""
    r = ratio.abs()
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2))))
    return torch.where(r <= 1, near, torch.where(r < 2, far, 0.0)).clamp(min=0)


def analysis(
    anomalies: Tensor, outputs: Tensor, misfit: Tensor, perturbations: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """One ensemble update, in whichever of ensemble and output space is smaller.

    The state's `anomalies` are `(..., N, n)`; the outputs' are `(..., N, m)`, whitened and divided
    by sqrt(N - 1); `misfit` is the whitened `(..., 1, m)`. Returns the new members about the old
    mean, the normalised innovation, and half the log determinant of its whitened covariance.
    """
    count, m = outputs.shape[-2:]
    root, across = (count - 1) ** 0.5, outputs.mT
    if m < count:
        shrink, half_log = shrinkage(across @ outputs)
        pulled = outputs @ shrink
        transformed = anomalies - pulled @ (across @ anomalies)
        twice = transformed - pulled @ (across @ transformed)
        white = misfit - misfit @ across @ pulled
    else:
        gram = outputs @ across
        shrink, half_log = shrinkage(gram)
        pulled, weights = shrink @ gram, misfit @ across
        transformed = anomalies - pulled @ anomalies
        twice = transformed - pulled @ transformed
        white = misfit - weights @ shrink @ outputs
    if perturbations is None:
        return (
            torch.add(
                transformed, (misfit @ across if m < count else weights) @ twice, alpha=1 / root
            ),
            white,
            half_log,
        )
    misfits = misfit + perturbations - root * outputs
    change = misfits @ (across @ twice) if m < count else misfits @ across @ twice
    return anomalies + change / root, white, half_log


def _rotations(keys: Tensor, count: int) -> Tensor:
    """Uniformly random rotations of the ensemble that keep its mean."""
    draws = normal(keys, count * (count - 1)).unflatten(-1, (count, count - 1))
    basis, triangle = torch.linalg.qr(draws - draws.mean(-2, keepdim=True))
    fixed = torch.linalg.qr(
        torch.eye(count, count - 1, dtype=keys.dtype, device=keys.device) - 1 / count
    )[0]
    return basis * triangle.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2) @ fixed.T


class _Run:
    def __init__(
        self, method: EnsembleFilter, problem: Problem, keep: frozenset[str], keys: Tensor
    ) -> None:
        self.method, self.problem, self.keep, system = method, problem, keep, problem.system
        count, m, dtype = method.members, len(system.observed), method.dtype
        self.mover = Mover(problem, Sampled(system, ("observe", "noise")), count, keys)
        self.draws = Stream(
            self.mover,
            0,
            count * m,
            lambda k: normal(k, count * m).unflatten(-1, (count, m)).to(dtype),
        )
        self.rotations = Stream(self.mover, 1, count**2, lambda k: _rotations(k, count).to(dtype))
        self.taper = method._taper(problem)
        self.angles, self.positive = system.marks(system.angles), system.marks(system.positive)
        self.whole = not problem.rows.xs["y"].isnan().any()
        self.steady = not system.noise_varies and not any(
            system.tape.reads(k) - problem.values.keys()
            for k in ("observation_cov", "observation_factor")
            if k in system.tape
        )
        self.whitening: tuple[Tensor, Tensor, Tensor] | None = None

    def start(self) -> Tensors:
        return {
            **self.mover.start(),
            "run": torch.zeros_like(self.mover.keys, dtype=self.method.dtype),
        }

    def _whitening(self, factors: Tensor, present: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The noise covariance, what whitens the present outputs, and the density's constant."""
        if self.whitening is not None and self.steady and self.whole:
            return self.whitening
        noise = mean_noise(factors if self.problem.system.noise_varies else factors[:, :1], None)
        mask = (
            noise.new_ones(noise.shape[:2])
            if present is None
            else present.to(noise.dtype).expand(noise.shape[:2])
        )
        if noise.dim() == 2:
            pivots = torch.where(mask > 0, noise, 1.0).sqrt()
            whitener, singular = (mask / pivots).unsqueeze(1), (noise == 0).any(1)
        else:
            lower, info = torch.linalg.cholesky_ex(
                noise * mask[:, None] * mask[..., None] + torch.diag_embed(1 - mask)
            )
            lower = torch.where(info[:, None, None] > 0, torch.nan, lower)
            singular = (info > 0) & noise.isfinite().all(2).all(1)
            whitener = torch.linalg.solve_triangular(lower, torch.diag_embed(mask), upper=False).mT
            pivots = lower.diagonal(dim1=1, dim2=2)
        if self.whitening is None and self.steady and singular.all():
            raise ModelError(
                "`observation_cov` is singular, and an ensemble filter needs noise on every "
                "output. Use UKF, or add some."
            )
        self.whitening = noise, whitener, -(pivots.log() + mask * (LOG_TWO_PI / 2)).sum(1)
        return self.whitening

    def _local(
        self, anomalies: Tensor, outputs: Tensor, misfit: Tensor, perturbations: Tensor | None
    ) -> Tensor:
        """A separate analysis for each state, from the tapered outputs near it."""
        assert self.taper is not None
        near, roots = self.taper

        def local(v: Tensor) -> Tensor:
            return v[:, :, near].transpose(1, 2) * roots[:, None]

        own = anomalies[..., : len(near)].mT[..., None]
        # Tapering inflates the noise, so perturbations of unit size are still the right ones.
        drawn = None if perturbations is None else perturbations[:, :, near].transpose(1, 2)
        return analysis(own, local(outputs), local(misfit), drawn)[0][..., 0].mT

    def step(self, carry: Tensors, row: int, values: Tensors) -> tuple[Tensors, Tensors]:
        method, system, keep, run = self.method, self.problem.system, self.keep, carry["run"]
        moved = self.mover({"state": carry["state"]}, row, values)
        x = gather_angles(moved["state"], self.angles)
        seen = gather_angles(moved["observe"], system.output_angles)
        y = self.mover.stepper.xs["y"][row].unsqueeze(1)
        present = None if self.whole else ~y[:, 0].isnan()
        noise, whitener, constant = self._whitening(moved["noise"], present)
        mean, predicted = x.mean(1, keepdim=True), seen.mean(1, keepdim=True)
        anomalies, spread = x - mean, (seen - predicted) * (method.members - 1) ** -0.5
        misfit = wrap((y if present is None else y.nan_to_num()) - predicted, system.output_angles)
        outputs, misfit = (
            (spread * whitener, misfit * whitener)
            if noise.dim() == 2
            else (spread @ whitener, misfit @ whitener)
        )
        perturbations = None
        if method._perturbed:
            perturbations = self.draws[row] - self.draws[row].mean(1, keepdim=True)
        updated, white, half_log = analysis(anomalies, outputs, misfit, perturbations)
        if self.taper is not None:
            updated = torch.cat(
                [self._local(anomalies, outputs, misfit, perturbations), updated[..., system.n :]],
                2,
            )
        square = white.square().sum((1, 2))
        density = torch.sub(constant - half_log, square, alpha=0.5)
        if method.inflation != 1 or method.rotate:
            shift = updated.mean(1, keepdim=True)
            about = self.rotations[row] @ (updated - shift) if method.rotate else updated - shift
            updated = torch.add(shift, about, alpha=method.inflation)
        record = predictions(keep, predicted[:, 0], spread.mT, noise) if keep else {}
        idle = None if present is None else ~present.any(1)
        if method.gate is not None:
            count = (
                square.new_full((), y.shape[2])
                if present is None
                else present.sum(1).to(square.dtype)
            )
            skip, run, refund = gate_decision(square, count, run, method.gate)
            density = density + refund
            idle = skip if idle is None else idle | skip
            record["outliers"] = skip.to(square.dtype)
        after = reflect_positive(
            mean
            + (updated if idle is None else torch.where(idle[:, None, None], anomalies, updated)),
            self.positive,
        )
        record |= describe(self.problem, keep, after, None)
        if "innovations" in keep:
            record["innovations"] = (
                white[:, 0] if present is None else torch.where(present, white[:, 0], torch.nan)
            )
        if "smoother" in keep:
            record |= {"before": x, "after": after}
        return {"state": after, "run": run}, record | {"step_log_likelihood": density}

    def finish(self, outcome: Outcome) -> None:
        if (system := self.problem.system).tracked:
            center, factor = moments(outcome.carry["state"][..., system.n :].detach(), None)
            outcome.estimates = Estimates({}, system.tracked, center, factor @ factor.mT)


@dataclass(eq=False, repr=False)
class EnsembleFilter(CloudFilter):
    """What the two ensemble filters share."""

    members: int = 100
    """The size of the ensemble."""
    _: KW_ONLY
    inflation: float = 1.0
    """Multiplies the anomalies after each analysis."""
    rotate: bool = False
    """Mix the members after each analysis, by a random rotation that keeps their moments."""
    localization: float | None = None
    """The half-width of a Gaspari-Cohn taper, which gives each state an analysis of its own."""
    distances: Any = None
    """`(n, m)` distances from states to outputs. Default: the model's `distances()`."""

    _perturbed = False
    _cause = DIVERGED

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("members", self.members, 2)
        check_number("inflation", self.inflation, 0)
        if self.localization is not None:
            check_number("localization", self.localization, 0)

    @property
    def _cloud(self) -> int:
        return self.members

    def _taper(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        """For each state, the outputs within reach and the roots of their weights."""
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
        weights = gaspari_cohn(distances / self.localization)
        best = weights.topk(max(int((weights > 0).sum(1).max()), 1), dim=1)
        return best.indices, best.values.sqrt().to(self.dtype)

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> _Run:
        return _Run(self, problem, keep, keys)

    def _smoothed_members(self, problem: Problem) -> Tensor:
        """The ensemble Rauch-Tung-Striebel smoother: `(series, T, members, size)`."""
        history = self._solve(problem, frozenset(["smoother"])).history
        before, after = history["before"].nan_to_num(0.0, 0.0, 0.0), history["after"]
        angles = problem.system.marks(problem.system.angles)[: after.shape[-1]]
        members = [after[:, -1]]
        for k in range(after.shape[1] - 1, 0, -1):
            forecast, earlier = (
                v - v.mean(1, keepdim=True) for v in (before[:, k], after[:, k - 1])
            )
            # A state with no spread beyond round-off must not look like one with some.
            scale = forecast.norm(dim=1, keepdim=True) + 1e6 * torch.finfo(self.dtype).eps * before[
                :, k
            ].abs().amax(1, keepdim=True)
            scale = torch.where(scale > 0, scale, 1.0)
            gain = (
                torch.linalg.pinv(
                    forecast / scale, atol=1e-5 if self.dtype is torch.float64 else 1e-3
                )
                @ earlier
            )
            members.append(
                after[:, k - 1] + wrap(members[-1] - before[:, k], angles) / scale @ gain
            )
        return reflect_positive(
            torch.stack(members[::-1], 1),
            problem.system.marks(problem.system.positive)[: after.shape[-1]],
        )

    def _smooth(self, problem: Problem, result: Result, levels: Tensor | None = None) -> Tensors:
        return describe_smoothed(problem, self._smoothed_members(problem), None, levels)

    def _paths(self, problem: Problem, result: Result, count: int, seed: int | None) -> Tensor:
        members = self._smoothed_members(problem)[..., : problem.system.n].transpose(1, 2)
        order = uniform(series_keys(seed, problem.count, 0, problem.device), self.members).argsort(
            1
        )
        return pick(members, order.repeat(1, -(-count // self.members))[:, :count])


@dataclass(eq=False, repr=False)
class EnKF(EnsembleFilter):
    """The ensemble Kalman filter, with centred perturbed observations."""

    _perturbed = True


@dataclass(eq=False, repr=False)
class ETKF(EnsembleFilter):
    """The ensemble transform Kalman filter, with the symmetric square root."""
