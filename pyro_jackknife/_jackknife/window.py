"""The paper's ensemble of trajectory fits, on a window of rows. Equation numbers are its own.

Each mode of each series is a lane with its own members. A member's coordinates are the state at
the start of the window, and then the parameters.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.open_loop import Trajectory
from .._model.coding import Block, Coding
from .._model.problem import Problem
from .._ops.batches import choose, select, without
from .._ops.gaussian import wrap
from .._ops.random import fold, series_keys
from .objective import Objective
from .subsets import jackknife_cov, sampled
from .tangent import Tangent

if TYPE_CHECKING:
    from .trajectory import TrajectoryJackknifeFilter

_PATH = frozenset(["mean", "state_response", "predicted", "response", "spread"])


class Window:
    def __init__(self, method: TrajectoryJackknifeFilter, problem: Problem) -> None:
        self.method, self.problem, self.n, self.engine = method, problem, problem.system.n, "native"
        self.printed = method.scaling == "printed"
        self.moving = [
            k for k, v in problem.free.items() if k != "initial_mean" and v.block.kind != "noise"
        ]
        self.coding = Coding(
            [Block("@state", (self.n,)), *(problem.free[k].block for k in self.moving)]
        )
        self.index = [
            i for k in self.moving for i in range(problem.coding.size)[problem.coding.slices[k]]
        ]
        self.own: Tensors = {}

    @property
    def modes(self) -> int:
        return len(self.own["center"]) // self.problem.count

    def resume(self, carry: Tensors) -> None:
        self.own = without(("rows.", "next.", "handover_step"), carry)

    def _objective(self, xs: Tensors) -> Objective:
        """Least squares, weighted by the first fit's noise, with a weak pull to the estimate."""
        own, problem = self.own, self.problem
        series = torch.arange(problem.count, device=problem.device).repeat_interleave(self.modes)
        fixed = {
            k: v for k, v in problem.coding.decode(own["first"]).items() if k not in self.moving
        }
        stiffness, infinite = 1 / (3 * own["scale"]) ** 2, torch.full_like(own["scale"], torch.inf)
        start = {
            "@guess": own["center"],
            "@scale": own["scale"],
            "@stiffness": stiffness,
            "@curvature": stiffness,
        }
        start |= {
            "@pull": torch.zeros_like(stiffness),
            "@low": -infinite,
            "@high": infinite,
            "@budget": infinite[:, 0],
        }
        rows = select(xs, series) | {"y": xs["y"].expand(problem.count, -1, -1)[series]}
        return Objective(
            problem,
            Tangent(Trajectory(problem.system, frozenset()), self.coding),
            rows,
            select(problem.p, series) | fixed,
            start,
        )

    def _path(self, objective: Objective, psi: Tensor, keep: frozenset[str] = _PATH) -> Tensors:
        """Outputs for `(lanes, count, p)` coordinates."""
        lanes = torch.arange(len(psi), device=psi.device).repeat_interleave(psi.shape[1])
        outputs = objective.run(psi.flatten(0, 1), lanes, keep=keep).outputs
        self.engine = objective.engine
        return {k: v.unflatten(0, psi.shape[:2]) for k, v in outputs.items()}

    def _ensemble(self, objective: Objective, newest: bool, trials: int) -> Tensors:
        """Refit the members on new subsets, and take the statistics of what they left out."""
        method, own, y = self.method, self.own, objective.xs["y"]
        seen = ~y.isnan().all(2)
        rows = seen.sum(1)
        kept = (rows - 1).clamp(min=1, max=method.kept)
        keys = fold(series_keys(method.seed, method.members, 0, y.device), own["count"][:1])
        subsets = sampled(seen[:, :-1] if newest else seen, kept - int(newest), keys)
        subsets = torch.cat([subsets, torch.ones_like(subsets[..., :1])], 2) if newest else subsets
        fit = objective.minimize(own["members"], subsets.to(y.dtype), tolerance=1e-3, trials=trials)
        usable = fit.cost.isfinite().view(subsets.shape[:2])
        members = torch.where(
            usable[..., None], fit.theta.view_as(own["members"]), own["center"][:, None]
        )
        predicted = self._path(objective, members, frozenset(["predicted"]))["predicted"]
        held = (~subsets & usable[..., None])[..., None] & ~y.isnan()[:, None]
        residuals = torch.where(
            held, wrap(y[:, None] - predicted, self.problem.system.output_angles), 0.0
        )
        away, count = predicted - predicted.mean(1, keepdim=True), held.sum((1, 2)).clamp(min=1)
        ratio = (kept / (rows - kept).clamp(min=1)).to(y.dtype)
        square = residuals.square().sum((1, 2)) / count
        if self.printed:
            # The factor d / r, and 1 / m^2 in (31); (34) is taken at the newest row.
            square = square / (ratio[:, None] * method.members)
            spread = ratio[:, None] * away[:, :, -1].square().mean(1)
        else:
            # A member errs by the whole fit's error and by its own distance from that fit.
            spread = (
                (1 + ratio[:, None]) * torch.where(held, away, 0.0).square().sum((1, 2)) / count
            )
        return {
            "members": members,
            "usable": usable,
            "ratio": ratio,
            "rows": rows,
            "kept": kept,
            "bias": residuals.sum((1, 2)) / count,
            "square": square,
            "spread": spread,
        }

    def _augmented(self, path: Tensors, psi: Tensor, row: int) -> tuple[Tensor, Tensor]:
        """The augmented state (37) at a row, and its Jacobian in the coordinates."""
        jacobian = torch.eye(psi.shape[1], dtype=psi.dtype, device=psi.device).repeat(
            len(psi), 1, 1
        )
        jacobian[:, : self.n] = path["state_response"][:, row].mT
        return torch.cat([path["mean"][:, row], psi[:, self.n :]], 1), jacobian

    def slide(self, xs: Tensors) -> None:
        """Drop the oldest row: every trajectory now starts from its state there."""
        own = self.own
        path = self._path(
            self._objective(xs), torch.cat([own["center"][:, None], own["members"]], 1)
        )
        own["members"] = torch.cat([path["mean"][:, 1:, 0], own["members"][..., self.n :]], 2)
        own["center"], jacobian = self._augmented(
            {k: v[:, 0] for k, v in path.items()}, own["center"], 0
        )
        own["cov"], own["slid"] = jacobian @ own["cov"] @ jacobian.mT, own["slid"] + 1

    def _blend(self, found: Tensors, fresh: Tensor) -> None:
        """(24), (25), (32), (33). Old and new form a mixture, so the weights are not squared."""
        own, members = self.own, found["members"]
        a = (found["kept"] / (own["count"] if self.printed else found["rows"])).to(members.dtype)[
            :, None
        ]
        new, old = (a**2, (1 - a) ** 2) if self.printed else (a, 1 - a)
        center = a * members.mean(1) + (1 - a) * own["center"]
        ratio = (
            found["kept"] / (found["rows"] - found["kept"] + 1) if self.printed else found["ratio"]
        )
        cov = jackknife_cov(
            members, ratio.to(members.dtype), found["usable"], center if self.printed else None
        )
        blended = {
            "members": members,
            "center": center,
            "cov": new[..., None] * cov + old[..., None] * own["cov"],
            "rows": found["rows"],
            "bias": a * found["bias"] + (1 - a) * own["bias"],
            "square": new * found["square"] + old * own["square"],
            "spread": new * found["spread"] + old * own["spread"],
        }
        own |= {k: choose(fresh, v, own[k]) for k, v in blended.items()}
