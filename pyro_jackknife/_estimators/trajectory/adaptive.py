"""The estimates of state and noise that are drawn from the ensemble, row by row."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._fitting.objective import Objective
from ..._fitting.readings import spread_of
from ..._fitting.units import Survey
from ..._ops.batches import choose, for_each, select
from ..._ops.factors import diagonal, masked, scaled_inverse, symmetric_factor
from ..._ops.gaussian import LOG_TWO_PI, wrap
from ..._ops.nested import Tensors, flatten, map_tensors, unflatten
from ..modes import Modes
from .window import Ensemble, Lanes, Path, Statistics, paths

_LEAST_NOISE = {True: 1e-6, False: 0.1}
"""As printed and as corrected: the share of the held-out square that (35) must leave for R."""


def _semidefinite(matrix: Tensor) -> Tensor:
    factor = symmetric_factor(matrix)
    return factor @ factor.mT


class Step(NamedTuple):
    """Where some rows leave the recursion."""

    lanes: Lanes
    history: Tensors
    noise: Tensor
    """The latest variances of the readings."""
    residuals: Tensor
    """Of the window, about the latest fit."""
    engine: str


@dataclass(frozen=True)
class Adaptive(Ensemble):
    def begin(self, modes: Modes) -> Step:
        """The burn-in: a first ensemble about each mode."""
        problem = self.problem
        fit = map_tensors(lambda v: v.flatten(0, 1), modes.minima)
        series, rows = self.for_lanes(modes.objective.rows, len(fit.cost))
        p = select(problem.p, series).given(self.unknowns.decode(fit.theta))
        initial = torch.func.vmap(lambda p: problem.system.initial(unflatten(p))[0])
        state = initial(flatten(for_each(p, len(series))))
        center = torch.cat([state, fit.theta[:, self.places]], 1)
        scale = Survey(problem, rows, p, spread_of(rows.y)).units(state[:, None]).scale
        members = center[:, None].repeat(1, self.options.members, 1)
        zero = torch.zeros_like(series)
        lanes = Lanes(
            statistics=Statistics(members, center, *[zero] * 5),
            first=fit.theta,
            first_cov=scaled_inverse(fit.information),
            fitted=fit.cost.isfinite().long(),
            scale=torch.cat([scale, modes.objective.penalty.scale[series][:, self.places]], 1),
            log_weight=modes.weights.flatten().log(),
            seen=zero + rows.length,
            slid=zero,
            agreed=zero,
            process_cov=torch.diag_embed(torch.zeros_like(center)),
        )
        objective = self.objective(lanes, modes.objective.rows)
        lanes = self._with_start(self.resampled(lanes, objective, False))
        (path,) = paths(objective, lanes.statistics.center)
        noise = self._noise(lanes, path)
        root = symmetric_factor(lanes.statistics.cov)[:, None]
        outputs = path.sensitivity.mT @ root
        cov = outputs @ outputs.mT + torch.diag_embed(noise)[:, None]
        states = path.state_sensitivity.mT @ root
        history = self._predictions(lanes, noise, path.predicted, cov, rows.y)[0]
        history |= {"mean": path.mean, "factor": symmetric_factor(states @ states.mT)}
        return Step(lanes, history, noise, self._residuals(objective, path), path.engine)

    def step(self, lanes: Lanes, rows: Row) -> Step:
        """Take in the last row of the window."""
        system = self.problem.system
        process = self.options.process
        objective = self.objective(lanes, rows)
        y = objective.rows.y[:, -1]
        seen = ~y.isnan().all(1)
        before = lanes.statistics
        lanes = lanes._replace(seen=lanes.seen + 1)
        lanes = self._with_start(self.resampled(lanes, objective, True) if seen.any() else lanes)
        now = lanes.statistics
        old, new = paths(objective, before.center, now.center)
        prior, jacobian = old.augmented(before.center, -1)
        response = old.sensitivity[:, -1].mT
        p_x = jacobian @ before.cov @ jacobian.mT
        p_xy = jacobian @ before.cov @ response.mT
        p_y = response @ before.cov @ response.mT
        # Dh of (11) in the augmented state is the sensitivity of a row that does not move.
        still = replace(objective, rows=objective.rows.during(-1, None).idle())
        d_h = paths(still, prior)[0].sensitivity[:, 0].mT
        gap = objective.rows.duration(system.kind == "transition")[:, -1, None, None].to(y.dtype)
        added = _semidefinite(lanes.process_cov) * gap
        noise = self._noise(lanes, old)
        # (8) to (15) and (36). The printed (12) omits the process noise.
        q_y = d_h @ added @ d_h.mT
        r = torch.diag_embed(noise)
        forecast = (old.predicted[:, -1] + now.bias, p_y + q_y + r, y)
        history, whitener = self._predictions(lanes, noise, *(v[:, None] for v in forecast))
        gain = (p_xy if self.printed else p_xy + added @ d_h.mT) @ whitener[:, 0].mT
        mean = prior + (gain @ history["innovations"].nan_to_num().mT)[..., 0]
        cov = p_x + added - gain @ gain.mT
        # (41). Its printed form takes the held-out variance, less Q_y, for that of the prediction.
        q_y = q_y if process == "full" else torch.zeros_like(q_y)
        total = torch.diag_embed(now.square) - q_y if self.printed else p_y + r + q_y
        present = (~y.isnan()).to(y.dtype)
        p_xy = p_xy * present[:, None]
        explained = p_xy @ torch.linalg.solve_ex(masked(total, present), p_xy.mT).result
        fitted, moved = new.augmented(now.center, -1)
        v = moved @ now.cov @ moved.mT
        q = (v + explained - (0 if process == "no-prior" else p_x)) / gap
        sound = seen & q.isfinite().all(2).all(1)
        close = ((mean - fitted) ** 2 <= diagonal(v)).all(1)
        scores = lanes.log_weight + history["step_log_likelihood"][:, 0].nan_to_num(-torch.inf)
        lanes = lanes._replace(
            process_cov=choose(sound, q if self.printed else _semidefinite(q), lanes.process_cov),
            agreed=torch.where(seen, (lanes.agreed + 1) * close, lanes.agreed),
            log_weight=scores.view(self.problem.count, -1).log_softmax(1).flatten(),
        )
        final = {
            "mean": mean[:, : system.n],
            "factor": symmetric_factor(cov[:, : system.n, : system.n]),
            "log_weight": lanes.log_weight,
            "agreed": lanes.agreed,
        }
        history |= {name: v[:, None] for name, v in final.items()}
        return Step(lanes, history, noise, self._residuals(objective, new), new.engine)

    def _residuals(self, objective: Objective, path: Path) -> Tensor:
        return wrap(objective.rows.y - path.predicted, self.problem.system.output_angles)

    def _with_start(self, lanes: Lanes) -> Lanes:
        """Until the window slides, the members' state is the initial one."""
        n = self.problem.system.n
        start = self.problem.estimands.get("initial_mean")
        if not (start and start.block.real and start.block.size == n):
            return lanes
        at = self.unknowns.slices["initial_mean"]
        first = lanes.first.clone()
        first[:, at] = lanes.statistics.center[:, :n]
        cov = lanes.first_cov.clone()
        cov[:, at, at] = lanes.statistics.cov[:, :n, :n]
        return lanes._replace(
            first=choose(lanes.slid == 0, first, lanes.first),
            first_cov=choose(lanes.slid == 0, cov, lanes.first_cov),
        )

    def _noise(self, lanes: Lanes, path: Path) -> Tensor:
        """The diagonal of R: from (35), or the model's own."""
        now = lanes.statistics
        noise = path.spread[:, -1].square().sum(-1)
        if self.problem.estimands.is_unset("observation_cov"):
            which = self.problem.estimands["observation_cov"].block.variances
            least = _LEAST_NOISE[self.printed] * now.square
            noise[:, which] = torch.maximum(now.square - now.spread, least)[:, which]
        return noise

    def reported(self, lanes: Lanes, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates of the model's unknowns, and a factor of their covariance."""
        n = self.problem.system.n
        now = lanes.statistics
        center = lanes.first.clone()
        factor = torch.diag_embed(diagonal(lanes.first_cov).sqrt())
        index = torch.tensor(self.places, dtype=torch.int64, device=center.device)
        center[:, index] = now.center[:, n:]
        factor[:, index[:, None], index] = symmetric_factor(now.cov[:, n:, n:])
        for block in [block for block in self.unknowns if block.kind == "noise"]:
            at = self.unknowns.places([block.name])[: len(block.variances)]
            center[:, at] = noise[:, block.variances].log()
            factor[:, at, at] = (2 / now.rows[:, None].clamp(min=1).to(center.dtype)).sqrt()
        return center, factor

    def _predictions(
        self, lanes: Lanes, noise: Tensor, predicted: Tensor, cov: Tensor, y: Tensor
    ) -> tuple[Tensors, Tensor]:
        """The history of some rows `(lanes, T, ...)`, and what standardises the present outputs."""
        n = self.problem.system.n
        present = (~y.isnan()).to(y.dtype)
        lower = torch.linalg.cholesky_ex(masked(cov, present)).L
        whitener = torch.linalg.solve_triangular(lower, torch.diag_embed(present), upper=False)
        errors = wrap(y.nan_to_num() - predicted, self.problem.system.output_angles)
        innovations = (whitener @ errors[..., None])[..., 0]
        costs = innovations**2 / 2 + diagonal(lower).log() + present * LOG_TWO_PI / 2
        center, factor = self.reported(lanes, noise)
        steady = {
            "param_history": center,
            "param_factor": factor,
            "param_std": factor.norm(dim=2),
            "process_cov": _semidefinite(lanes.process_cov[:, :n, :n]),
            "log_weight": lanes.log_weight,
            "agreed": lanes.agreed,
        }
        history = {k: v[:, None].expand(-1, y.shape[1], *v.shape[1:]) for k, v in steady.items()}
        history |= {
            "predicted": predicted,
            "predicted_cov": cov,
            "innovations": torch.where(present > 0, innovations, torch.nan),
            "step_log_likelihood": -costs.sum(-1),
        }
        return history, whitener
