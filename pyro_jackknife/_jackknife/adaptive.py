"""The estimates of state and noise that Busch and Moehlis draw from the ensemble, row by row."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._engine import Tensors
from .._ops.batches import choose, select
from .._ops.factors import scaled_inverse, symmetric_factor
from .._ops.gaussian import wrap
from .lsq import find_modes
from .objective import Objective
from .subsets import jackknife_cov
from .units import state_scales
from .window import Window


def _semidefinite(matrix: Tensor) -> Tensor:
    factor = symmetric_factor(matrix)
    return factor @ factor.mT


class Adaptive(Window):
    def begin(self, xs: Tensors) -> Tensors:
        """The burn-in: find the modes, and a first ensemble about each. Returns its history."""
        problem, method = self.problem, self.method
        objective, fit, weights = find_modes(problem, xs, method.starts, method.modes, method.seed)
        series = torch.arange(problem.count, device=problem.device).repeat_interleave(
            weights.shape[1]
        )
        p = select(problem.p, series) | problem.coding.decode(fit.theta)
        state = torch.func.vmap(lambda p: problem.system.initial(p)[0])(
            {k: v.expand(len(series), *v.shape[1:]) for k, v in p.items()}
        )
        center = torch.cat([state, fit.theta[:, self.index]], 1)
        scale = state_scales(
            problem, select(objective.xs, series) | {"y": objective.xs["y"][series]}, p, state
        )
        own = self.own = {
            "center": center,
            "members": center[:, None].repeat(1, method.members, 1),
            "first": fit.theta,
            "scale": torch.cat([scale, objective.start["@scale"][series][:, self.index]], 1),
            "log_weight": weights.flatten().log(),
            "count": torch.full_like(series, xs["y"].shape[1]),
            "fitted": fit.cost.isfinite().long(),
            "agreed": torch.zeros_like(series),
            "q": center.new_zeros(*center.shape, center.shape[1]),
            "slid": torch.zeros_like(series),
            "first_cov": scaled_inverse(fit.information),
        }
        objective = self._objective(xs)
        found = self._ensemble(objective, False, 30)
        own |= {k: found[k] for k in ("members", "bias", "square", "spread", "rows")}
        own["center"] = found["members"].mean(1)
        own["cov"] = jackknife_cov(found["members"], found["ratio"], found["usable"])
        path = {k: v[:, 0] for k, v in self._path(objective, own["center"][:, None]).items()}
        self._note_fit(objective, path)
        root = symmetric_factor(own["cov"])[:, None]
        outputs = path["response"].mT @ root
        noise = torch.diag_embed(self._noise(path["spread"][:, -1]))[:, None]
        return self._record(
            path["mean"],
            path["state_response"].mT @ root,
            path["predicted"],
            outputs @ outputs.mT + noise,
            objective.xs["y"],
        )[0]

    def _note_fit(self, objective: Objective, path: Tensors) -> None:
        own = self.own
        own["residuals"] = wrap(
            objective.xs["y"] - path["predicted"], self.problem.system.output_angles
        )
        own["left"] = torch.zeros_like(own["first"])
        own["left"][:, self.index] = (
            own["cov"].diagonal(dim1=1, dim2=2) / (3 * own["scale"]) ** 2
        )[:, self.n :]
        if (
            (
                "initial_mean" in self.problem.free
                and (block := self.problem.free["initial_mean"].block).kind == "bounded"
            )
            and block.size == self.n
            and not (block.low or block.high)
        ):
            # Until the window slides, the members' state is the initial one.
            at = self.problem.coding.slices["initial_mean"]
            first, cov = own["first"].clone(), own["first_cov"].clone()
            first[:, at] = own["center"][:, : self.n]
            cov[:, at, at] = own["cov"][:, : self.n, : self.n]
            own["first"] = choose(own["slid"] == 0, first, own["first"])
            own["first_cov"] = choose(own["slid"] == 0, cov, own["first_cov"])

    def _noise(self, known: Tensor) -> Tensor:
        """R from (35), or the model's own variances from their factor."""
        own, free = self.own, self.problem.free.get("observation_cov")
        variances = known.square().sum(-1)
        if free is not None and free.block.kind == "noise":
            which = free.block.variances
            variances[:, which] = torch.maximum(
                own["square"] - own["spread"], (1e-6 if self.printed else 0.1) * own["square"]
            )[:, which]
        own["noise"] = variances
        return variances

    def reported(self) -> tuple[Tensor, Tensor]:
        """The coordinates of the model's unknowns, and a factor of their covariance."""
        own, coding = self.own, self.problem.coding
        center = own["first"].clone()
        factor = torch.diag_embed(own["first_cov"].diagonal(dim1=1, dim2=2).sqrt())
        index = torch.tensor(self.index, dtype=torch.int64, device=center.device)
        center[:, index] = own["center"][:, self.n :]
        factor[:, index[:, None], index] = symmetric_factor(own["cov"][:, self.n :, self.n :])
        for block in coding:
            if block.kind == "noise":
                at = (
                    torch.arange(len(block.variances), device=center.device)
                    + coding.slices[block.name].start
                )
                center[:, at], factor[:, at, at] = (
                    own["noise"][:, block.variances].log(),
                    (2 / own["rows"][:, None].clamp(min=1).to(center.dtype)).sqrt(),
                )
        return center, factor

    def _record(
        self, mean: Tensor, factor: Tensor, predicted: Tensor, cov: Tensor, y: Tensor
    ) -> tuple[Tensors, Tensor]:
        """The history of some rows `(lanes, T, ...)`, and what whitens the present outputs."""
        mask = (~y.isnan()).to(y.dtype)
        lower = torch.linalg.cholesky_ex(
            cov * mask[..., None] * mask[..., None, :] + torch.diag_embed(1 - mask)
        ).L
        whitener = torch.linalg.solve_triangular(lower, torch.diag_embed(mask), upper=False)
        white = (
            whitener
            @ wrap(y.nan_to_num() - predicted, self.problem.system.output_angles)[..., None]
        )[..., 0]
        density = -(
            white**2 / 2 + lower.diagonal(dim1=-2, dim2=-1).log() + mask * math.log(2 * math.pi) / 2
        ).sum(-1)
        center, spread = self.reported()
        q = self.own["q"][:, : self.n, : self.n]
        steady = {
            "param_history": center,
            "param_factor": spread,
            "param_std": spread.norm(dim=2),
            "process_cov": _semidefinite(q),
        }
        steady |= {k: self.own[k] for k in ("log_weight", "agreed")}
        record = {
            "mean": mean,
            "factor": symmetric_factor(factor @ factor.mT),
            "predicted": predicted,
            "predicted_cov": cov,
        }
        record |= {
            "innovations": torch.where(mask > 0, white, torch.nan),
            "step_log_likelihood": density,
        }
        return record | {
            k: v[:, None].expand(-1, y.shape[1], *v.shape[1:]) for k, v in steady.items()
        }, whitener

    def step(self, xs: Tensors) -> Tensors:
        """Take in the last row of the window."""
        own, method, objective = self.own, self.method, self._objective(xs)
        y, when, before = objective.xs["y"][:, -1], objective.xs["when"][:, -1], dict(self.own)
        own["count"], seen = own["count"] + 1, ~y.isnan().all(1)
        if seen.any():
            found = self._ensemble(objective, True, 5)
            self._blend(found, seen & found["usable"].any(1))
        path = self._path(objective, torch.stack([before["center"], own["center"]], 1))
        old, new = ({k: v[:, i] for k, v in path.items()} for i in (0, 1))
        self._note_fit(objective, new)
        prior, jacobian = self._augmented(old, before["center"], -1)
        fitted, moved = self._augmented(new, own["center"], -1)
        response = old["response"][:, -1].mT
        gap = (
            when[:, 2] if self.problem.system.kind == "transition" else when[:, 1] - when[:, 0]
        ).to(y.dtype)[:, None, None]
        p_x = jacobian @ before["cov"] @ jacobian.mT
        p_xy = jacobian @ before["cov"] @ response.mT
        p_y = response @ before["cov"] @ response.mT
        slope = self._observation_slope(objective, prior)
        added = _semidefinite(own["q"]) * gap
        q_y, noise = slope @ added @ slope.mT, torch.diag_embed(self._noise(old["spread"][:, -1]))
        # (8) to (15) and (36). The printed (12) omits the process noise.
        cross = p_xy if self.printed else p_xy + added @ slope.mT
        predicted = old["predicted"][:, -1] + own["bias"]
        record, whitener = self._record(
            prior[:, None],
            p_x[:, None],
            predicted[:, None],
            (p_y + q_y + noise)[:, None],
            y[:, None],
        )
        gain = cross @ whitener[:, 0].mT
        mean = prior + (gain @ record["innovations"].nan_to_num().mT)[..., 0]
        cov = p_x + added - gain @ gain.mT
        # (41). Its printed form takes the held-out variance, less Q_y, for that of the prediction.
        q_y = q_y if method.process == "full" else torch.zeros_like(q_y)
        total = torch.diag_embed(own["square"]) - q_y if self.printed else p_y + noise + q_y
        mask = (~y.isnan()).to(y.dtype)
        explained = (
            p_xy
            * mask[:, None]
            @ torch.linalg.solve_ex(
                total * mask[:, None] * mask[..., None] + torch.diag_embed(1 - mask),
                p_xy.mT * mask[..., None],
            ).result
        )
        v = moved @ own["cov"] @ moved.mT
        q = (v + explained - (0 if method.process == "no-prior" else p_x)) / gap
        own["q"] = choose(
            seen & q.isfinite().all(2).all(1), q if self.printed else _semidefinite(q), own["q"]
        )
        close = ((mean - fitted) ** 2 <= v.diagonal(dim1=1, dim2=2)).all(1)
        own["agreed"] = torch.where(seen, (own["agreed"] + 1) * close, own["agreed"])
        own["log_weight"] = (
            (own["log_weight"] + record["step_log_likelihood"][:, 0].nan_to_num(-torch.inf))
            .view(-1, self.modes)
            .log_softmax(1)
            .flatten()
        )
        final = {"mean": mean[:, : self.n], "factor": symmetric_factor(cov[:, : self.n, : self.n])}
        return (
            {k: v[:, 0] for k, v in record.items()}
            | final
            | {k: own[k] for k in ("log_weight", "agreed")}
        )

    def _observation_slope(self, objective: Objective, augmented: Tensor) -> Tensor:
        """Dh of (11) in the augmented state: the response of a row that does not move."""
        row = {k: v[:, -1:] for k, v in objective.xs.items()}
        time = row["when"][..., 1]
        still = replace(
            objective,
            xs=row
            | {"when": torch.stack([time, time, torch.zeros_like(time), row["when"][..., 3]], -1)},
        )
        return self._path(still, augmented[:, None])["response"][:, 0, 0].mT
