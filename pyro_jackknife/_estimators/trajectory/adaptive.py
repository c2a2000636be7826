"""The estimates of state and noise that are drawn from the ensemble, row by row."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._fitting.modes import Modes
from ..._fitting.objective import Objective
from ..._fitting.readings import spread_of
from ..._fitting.units import Survey
from ..._ops.batches import choose, for_each, select
from ..._ops.factors import diagonal, masked, scaled_inverse, symmetric_factor
from ..._ops.gaussian import LOG_TWO_PI, wrap
from ..._ops.nested import Tensors, flatten, unflatten
from .window import Lanes, Statistics, Window

_FIRST_TRIALS, _TRIALS = 30, 5
"""For the members at the burn-in, and at a later row, where they start next to their minima."""
_LEAST_NOISE = {True: 1e-6, False: 0.1}
"""As printed and as corrected: the share of the held-out square that (35) must leave for R."""


def _semidefinite(matrix: Tensor) -> Tensor:
    factor = symmetric_factor(matrix)
    return factor @ factor.mT


class Adaptive(Window):
    noise: Tensor
    """The latest variances of the readings."""
    residuals: Tensor
    """Of the window, about the latest fit."""

    def begin(self, modes: Modes) -> Tensors:
        """The burn-in: a first ensemble about each mode. Returns its history."""
        problem, (found, fit, weights) = self.problem, modes
        series, rows = self._for_lanes(found.rows, weights.shape[1])
        p = select(problem.p, series).given(self.unknowns.decode(fit.theta))
        initial = torch.func.vmap(lambda p: problem.system.initial(unflatten(p))[0])
        state, zero = initial(flatten(for_each(p, len(series)))), torch.zeros_like(series)
        center = torch.cat([state, fit.theta[:, self.index]], 1)
        scale = Survey(problem, rows, p, spread_of(rows.y)).units(state[:, None]).scale
        members = center[:, None].repeat(1, self.options.members, 1)
        self.lanes = Lanes(
            statistics=Statistics(members, center, *[zero] * 5),
            first=fit.theta,
            first_cov=scaled_inverse(fit.information),
            fitted=fit.cost.isfinite().long(),
            scale=torch.cat([scale, found.penalty.scale[series][:, self.index]], 1),
            log_weight=weights.flatten().log(),
            seen=zero + rows.length,
            slid=zero,
            agreed=zero,
            q=torch.diag_embed(torch.zeros_like(center)),
        )
        self._resample(objective := self._objective(found.rows), False, _FIRST_TRIALS)
        now = self.lanes.statistics
        path = {k: v[:, 0] for k, v in self._path(objective, now.center[:, None]).items()}
        self._note_fit(objective, path)
        root, noise = symmetric_factor(now.cov)[:, None], self._noise(path["spread"][:, -1])
        outputs, states = path["response"].mT @ root, path["state_response"].mT @ root
        cov = outputs @ outputs.mT + noise[:, None]
        return self._record(path["mean"], states, path["predicted"], cov, rows.y)[0]

    def step(self, rows: Row) -> Tensors:
        """Take in the last row of the window."""
        objective, before, process = (
            self._objective(rows),
            self.lanes.statistics,
            self.options.process,
        )
        y, discrete = objective.rows.y[:, -1], self.problem.system.kind == "transition"
        self.lanes, seen = self.lanes._replace(seen=self.lanes.seen + 1), ~y.isnan().all(1)
        if seen.any():
            self._resample(objective, True, _TRIALS)
        now = self.lanes.statistics
        path = self._path(objective, torch.stack([before.center, now.center], 1))
        old, new = ({k: v[:, i] for k, v in path.items()} for i in (0, 1))
        self._note_fit(objective, new)
        prior, jacobian = self._augmented(old, before.center, -1)
        fitted, moved = self._augmented(new, now.center, -1)
        response = old["response"][:, -1].mT
        gap = objective.rows.duration(discrete)[:, -1, None, None].to(y.dtype)
        p_x = jacobian @ before.cov @ jacobian.mT
        p_xy, p_y = jacobian @ before.cov @ response.mT, response @ before.cov @ response.mT
        # Dh of (11) in the augmented state is the response of a row that does not move.
        still = replace(objective, rows=objective.rows.during(-1, None).idle())
        slope = self._path(still, prior[:, None])["response"][:, 0, 0].mT
        added, noise = _semidefinite(self.lanes.q) * gap, self._noise(old["spread"][:, -1])
        # (8) to (15) and (36). The printed (12) omits the process noise.
        q_y, cross = slope @ added @ slope.mT, p_xy if self.printed else p_xy + added @ slope.mT
        predicted = old["predicted"][:, -1] + now.bias
        record, whitener = self._record(
            *(v[:, None] for v in (prior, p_x, predicted, p_y + q_y + noise, y))
        )
        gain = cross @ whitener[:, 0].mT
        mean, cov = (
            prior + (gain @ record["innovations"].nan_to_num().mT)[..., 0],
            p_x + added - gain @ gain.mT,
        )
        # (41). Its printed form takes the held-out variance, less Q_y, for that of the prediction.
        q_y, mask = q_y if process == "full" else torch.zeros_like(q_y), (~y.isnan()).to(y.dtype)
        total = torch.diag_embed(now.square) - q_y if self.printed else p_y + noise + q_y
        p_xy = p_xy * mask[:, None]
        explained = p_xy @ torch.linalg.solve_ex(masked(total, mask), p_xy.mT).result
        v = moved @ now.cov @ moved.mT
        q, lanes = (v + explained - (0 if process == "no-prior" else p_x)) / gap, self.lanes
        sound, close = (
            seen & q.isfinite().all(2).all(1),
            ((mean - fitted) ** 2 <= diagonal(v)).all(1),
        )
        scores = lanes.log_weight + record["step_log_likelihood"][:, 0].nan_to_num(-torch.inf)
        self.lanes = lanes = lanes._replace(
            q=choose(sound, q if self.printed else _semidefinite(q), lanes.q),
            agreed=torch.where(seen, (lanes.agreed + 1) * close, lanes.agreed),
            log_weight=scores.view(-1, self.modes).log_softmax(1).flatten(),
        )
        final = {"mean": mean[:, : self.n], "factor": symmetric_factor(cov[:, : self.n, : self.n])}
        final |= {"log_weight": lanes.log_weight, "agreed": lanes.agreed}
        return record | {k: v[:, None] for k, v in final.items()}

    def _note_fit(self, objective: Objective, path: Tensors) -> None:
        lanes, start = self.lanes, self.problem.estimands.get("initial_mean")
        self.residuals = wrap(
            objective.rows.y - path["predicted"], self.problem.system.output_angles
        )
        if start and start.block.real and start.block.size == self.n:
            # Until the window slides, the members' state is the initial one.
            at, first, cov = (
                self.unknowns.slices["initial_mean"],
                lanes.first.clone(),
                lanes.first_cov.clone(),
            )
            first[:, at] = lanes.statistics.center[:, : self.n]
            cov[:, at, at] = lanes.statistics.cov[:, : self.n, : self.n]
            first, cov = (
                choose(lanes.slid == 0, first, lanes.first),
                choose(lanes.slid == 0, cov, lanes.first_cov),
            )
            self.lanes = lanes._replace(first=first, first_cov=cov)

    def _noise(self, known: Tensor) -> Tensor:
        """R from (35), or the model's own from its factor."""
        now, self.noise = self.lanes.statistics, known.square().sum(-1)
        if self.problem.estimands.is_unset("observation_cov"):
            which = self.problem.estimands["observation_cov"].block.variances
            least = _LEAST_NOISE[self.printed] * now.square
            self.noise[:, which] = torch.maximum(now.square - now.spread, least)[:, which]
        return torch.diag_embed(self.noise)

    def reported(self) -> tuple[Tensor, Tensor]:
        """The coordinates of the model's unknowns, and a factor of their covariance."""
        now, center = self.lanes.statistics, self.lanes.first.clone()
        factor = torch.diag_embed(diagonal(self.lanes.first_cov).sqrt())
        index = torch.tensor(self.index, dtype=torch.int64, device=center.device)
        center[:, index] = now.center[:, self.n :]
        factor[:, index[:, None], index] = symmetric_factor(now.cov[:, self.n :, self.n :])
        for block in [block for block in self.unknowns if block.kind == "noise"]:
            at = self.unknowns.places([block.name])[: len(block.variances)]
            center[:, at] = self.noise[:, block.variances].log()
            factor[:, at, at] = (2 / now.rows[:, None].clamp(min=1).to(center.dtype)).sqrt()
        return center, factor

    def _record(
        self, mean: Tensor, factor: Tensor, predicted: Tensor, cov: Tensor, y: Tensor
    ) -> tuple[Tensors, Tensor]:
        """The history of some rows `(lanes, T, ...)`, and what whitens the present outputs."""
        mask, (center, spread) = (~y.isnan()).to(y.dtype), self.reported()
        lower = torch.linalg.cholesky_ex(masked(cov, mask)).L
        whitener = torch.linalg.solve_triangular(lower, torch.diag_embed(mask), upper=False)
        errors = wrap(y.nan_to_num() - predicted, self.problem.system.output_angles)
        white = (whitener @ errors[..., None])[..., 0]
        steady = {
            "param_history": center,
            "param_factor": spread,
            "param_std": spread.norm(dim=2),
            "process_cov": _semidefinite(self.lanes.q[:, : self.n, : self.n]),
            "log_weight": self.lanes.log_weight,
            "agreed": self.lanes.agreed,
        }
        return {
            "mean": mean,
            "factor": symmetric_factor(factor @ factor.mT),
            "predicted": predicted,
            "predicted_cov": cov,
            "innovations": torch.where(mask > 0, white, torch.nan),
            "step_log_likelihood": -(
                white**2 / 2 + diagonal(lower).log() + mask * LOG_TWO_PI / 2
            ).sum(-1),
            **{k: v[:, None].expand(-1, y.shape[1], *v.shape[1:]) for k, v in steady.items()},
        }, whitener
