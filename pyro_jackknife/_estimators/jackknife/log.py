"""One pass of the online step over some series' rows, and the history that such passes write."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.rows import Window
from ..._driver.problem import Problem
from ..._fitting.objective import scan_lanes
from ..._integrate.loop import Carry
from ..._integrate.switching import Effort
from ..._ops.batches import select
from ..._ops.nested import Tensors, map_tensors
from .members import Terms
from .online import Estimating, Online, OnlineParameters
from .refit import Refit
from .width import posterior_skew


class Pass(NamedTuple):
    series: Tensor
    window: Window
    carry: Carry[Estimating]
    terms: Terms
    outputs: Tensors
    engine: str


def online_pass(
    problem: Problem,
    step: Online,
    series: Tensor,
    window: Window,
    carry: Carry[Estimating],
    refit: Refit,
    forgetting: Tensor | None,
    adapt: bool,
) -> Pass:
    """`carry` and `refit` are those of all the series."""
    given = (carry, refit.penalty, refit.inflation, refit.effort.stiff)
    carry, penalty, inflation, stiff = map_tensors(lambda v: v.index_select(0, series), given)
    moving = window.rows.y.new_full(series.shape, adapt)
    p = OnlineParameters(select(problem.p, series), penalty, inflation, moving, forgetting)
    carry, outputs, engine, _ = scan_lanes(
        problem, step, (carry, window.rows, p), len(series), Effort(stiff=stiff)
    )
    terms = Terms(outputs.pop("gradient"), outputs.pop("information"))
    outputs["scores"] = terms.gradient
    skew = posterior_skew(step.filter, refit.skew[series], step.filter.layout.public.size)
    if skew is not None and "param_history" in outputs:
        outputs["param_skew"] = skew[:, None].expand_as(outputs["param_history"])
    return Pass(series, window, carry, terms, outputs, engine)


class Log:
    """The history of a run's own rows, which follow `offset` held ones. A refit may rewrite it."""

    def __init__(self, problem: Problem, offset: int) -> None:
        self.offset = offset
        self.length = problem.rows.length
        self.engine = "native"
        self.revised = problem.rows.y.new_full((problem.count,), torch.nan)
        """The log-likelihood of the held rows, where they have been fitted again."""
        self.lost = torch.zeros_like(problem.everyone, dtype=torch.bool)
        """The series whose rows a later refit has rewritten."""
        self._columns: Tensors = {}

    @property
    def history(self) -> Tensors:
        return {name: v[:, :-1] for name, v in self._columns.items()}

    def write(self, found: Pass, only: Tensor | None = None) -> None:
        """All of a pass's rows, or `only` some, which are marked `(all series, T)`."""
        _, steps, real = found.window
        series = found.series[:, None]
        real = real if only is None else real & only[series, steps]
        # A spare row at the end takes what is not this run's.
        places = torch.where(real & (steps >= self.offset), steps - self.offset, self.length)
        for name, v in found.outputs.items():
            if name not in self._columns:
                shape = (len(self.lost), self.length + 1, *v.shape[2:])
                self._columns[name] = v.new_full(shape, torch.nan)
            self._columns[name][series, places] = v

    def revise(self, found: Pass, lost: bool) -> None:
        """Note a pass from the first row, which replaces all that was reported before."""
        held = found.window.real & (found.window.steps < self.offset)
        self.revised[found.series] = (found.outputs["step_log_likelihood"] * held).sum(1)
        self.lost[found.series] = lost
