"""The prediction-error objective of a batch of series, and its minimum."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Scanned, Tensors
from .._filters.recursive import begin, scan_rows
from .._model.problem import Problem
from .._ops.batches import select
from .._ops.least_squares import Fit, levenberg_marquardt
from .tangent import Tangent

_PENALTY = ("@guess", "@stiffness", "@pull", "@prior", "@forgetting", "@budget")


def scan_lanes(
    recursion: Any, problem: Problem, carry: Tensors | None, xs: Tensors, p: Tensors, lanes: int
) -> Scanned:
    """One lane is run as two, so that a shrinking batch never needs a second kernel."""
    if lanes > 1:
        return scan_rows(recursion, problem, carry, xs, p, lanes)

    def doubled(group: Tensors, shared: Any = ()) -> Tensors:
        return {k: v if k in shared else v.expand(2, *v.shape[1:]) for k, v in group.items()}

    own = doubled(xs, xs.keys() - {"y", "weight"}), doubled(p, (*problem.p, "@adapt"))
    run = scan_rows(recursion, problem, carry and doubled(carry), *own, 2)
    return Scanned(
        {k: v[:1] for k, v in run.carry.items()},
        {k: v[:1] for k, v in run.outputs.items()},
        run.engine,
    )


@dataclass
class Objective:
    """`start` and `xs["y"]` have a row for each series in hand. The rest may have one for all."""

    problem: Problem
    recursion: Tangent
    xs: Tensors
    p: Tensors
    start: Tensors
    """From `first_guesses`: the guesses, scales, bounds and penalties."""
    engine: str = "native"

    def __post_init__(self) -> None:
        """Allow a fit ten times the substeps that the guess needs, and no more.

        On a series with no signal a rate can run away, and each trial would be slower than the
        last.
        """
        system, guess = self.recursion.system, self.start["@guess"]
        if system.stepped and system.solver.max_step is None and "@budget" not in self.start:
            self.start["@budget"] = torch.full_like(guess[:, 0], torch.inf)
            needed = self.run(guess, torch.arange(len(guess), device=guess.device)).carry["clock"][
                :, 3
            ]
            self.start["@budget"] = (10 * needed).clamp(min=60).to(guess.dtype)

    def run(
        self,
        psi: Tensor,
        series: Tensor,
        weight: Tensor | None = None,
        keep: frozenset[str] | None = None,
    ) -> Scanned:
        """The recursion at coordinates `(lanes, p)`, each lane on the data of its `series`."""
        # Even a single series gives each lane a row of these, so that the kernel stays the same.
        y = self.xs["y"].index_select(0, series)
        own = {k: self.start[k].index_select(0, series) for k in _PENALTY if k in self.start}
        xs = select({k: v for k, v in self.xs.items() if k != "y"}, series) | {"y": y}
        p = select(self.p, series) | own | {"@psi": psi}
        recursion = self.recursion if keep is None else replace(self.recursion, keep=keep)
        run = scan_lanes(
            recursion,
            self.problem,
            None,
            xs if weight is None else xs | {"weight": weight},
            p,
            len(psi),
        )
        self.engine = run.engine
        return run

    def begin(self, psi: Tensor) -> Tensors:
        """The recursion's first carry, for one row of coordinates a series."""
        p = self.p | {k: self.start[k] for k in _PENALTY if k in self.start} | {"@psi": psi}
        return begin(self.recursion, self.problem, p, len(psi))

    def evaluate(
        self, psi: Tensor, series: Tensor, weight: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        carry = self.run(psi, series, weight).carry
        cost = torch.where(
            carry["fault"][:, 0] > 0, torch.inf, carry["penalty"][:, 0] - carry["total"]
        ).to(psi.dtype)
        return (
            cost,
            carry["gradient"] + carry["penalty"][:, 1:],
            carry["information"] + torch.diag_embed(self.start["@curvature"][series]),
        )

    def minimize(
        self, starts: Tensor, weights: Tensor | None = None, evaluate: Any = None, **options: Any
    ) -> Fit:
        """From starts `(series, count, p)`, with row weights `(series, count, T)`; flat lanes."""
        series = torch.arange(len(starts), device=starts.device).repeat_interleave(starts.shape[1])
        weight = None if weights is None else weights.flatten(0, 1)
        evaluate = evaluate or self.evaluate
        variance = torch.tensor(self.recursion.coding.log_variances, device=starts.device)
        bounds = self.start["@low"][series], self.start["@high"][series]
        options.setdefault("limit", torch.where(variance, 2.0, self.start["@scale"])[series])
        return levenberg_marquardt(
            lambda psi, lanes: evaluate(
                psi, series[lanes], None if weight is None else weight[lanes]
            ),
            starts.flatten(0, 1).clamp(*bounds),
            bounds=bounds,
            **options,
        )

    def unpenalized(self) -> "Objective":
        """Pure likelihood, and far more room for a variance to fall."""
        zero = torch.zeros_like(self.start["@guess"])
        return replace(
            self,
            start=self.start
            | dict.fromkeys(("@stiffness", "@pull", "@curvature"), zero)
            | {"@low": self.start["@low"] - 15},
        )
