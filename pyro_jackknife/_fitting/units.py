"""Where the readings put the states, and in what units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.problem import Problem
from .._model.layout import Auxiliary, Block, ParameterLayout
from .._model.system import Parameters
from .._ops.batches import select
from .._ops.derivatives import value_and_jacobians
from .._ops.factors import diagonal
from .._ops.least_squares import Search, levenberg_marquardt
from .._ops.nested import Tensors, map_tensors
from .derivatives import At, noise_free
from .objective import scan_lanes
from .penalty import WIDTH
from .readings import Spread

_MAGNITUDES = (0.0, 1.0, -1.0, *(10.0**k for k in (-2, 2, -4, 4, -6, 6, -9, 9)))
"""Where to look for a state that matches a reading. Ties go to the earliest."""
_MATCHED = 1e-4
"""A state that misses a reading by a hundredth of the readings' spread is as good as any."""
RIDGE = 1e-9
"""As a share of an information's diagonal, for directions that the readings do not determine."""
_EARLY = 10
"""The fewest rows in which a hidden state is given time to show."""
_UNSEEN_JUMP = 0.1
"""For a state that never shows, the guess of its change in a row, as a share of its size."""


class Units(NamedTuple):
    """Of each state, `(series, n)`."""

    scale: Tensor
    """How far it must move to shift the early outputs by their own spread."""
    jump: Tensor
    """The variance of its change from row to row, if it alone moved them."""
    hidden: Tensor
    """Whether a single reading does not respond to it."""
    felt: Tensor
    """Whether each output responds to it at the first state, `(series, m, n)`."""


@dataclass
class Survey:
    """Some series, and a first guess of all their values but the initial state."""

    problem: Problem
    rows: Row
    p: Parameters
    spread: Spread

    def __post_init__(self) -> None:
        self.series = torch.arange(len(self.rows.y), device=self.rows.y.device)
        self.read = ~self.rows.y.isnan().all(1)

    def _observed(self, x: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """`observe` and its Jacobian at the first row, for states `(lanes, n)`."""
        system = self.problem.system

        def observe(at: tuple[Parameters, Tensor, Tensor | None, Tensor]) -> tuple[Tensor, Tensor]:
            p, t, u, x = at
            value, (jacobian,) = value_and_jacobians(lambda x: system.observe(p, t, x, u), x)
            return value, jacobian

        first = map_tensors(lambda v: v[:, 0], (self.rows.time, self.rows.input))
        at = *select((self.p, *first), series), x
        return self.problem.apply(("observe", system), observe, at)

    def _early(self) -> Tensor:
        """The rows up to the one by which all the states should have shown, `(series, T)`."""
        return (~self.rows.y.isnan()).any(2).cumsum(1) <= max(_EARLY, 2 * self.problem.system.n)

    def matching_states(self) -> Tensor:
        """The states `(series, k, n)` whose `observe` is nearest the first reading, and others."""
        system = self.problem.system
        affine = system.affine("observe")
        used = slice(1 if affine else None)
        targets = self.spread.samples[:, used]
        magnitudes = targets.new_tensor(_MAGNITUDES[used])
        series = self.series.repeat_interleave(targets.shape[1] * len(magnitudes))
        goals = targets.flatten(0, 1).repeat_interleave(len(magnitudes), 0)
        unit = self.spread.size.where(self.read, torch.inf)  # so an unread output is not matched

        def evaluate(x: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            value, jacobian = self._observed(x, series[lanes])
            residual = (value - goals[lanes]) / unit[series[lanes]]
            jacobian = jacobian / unit[series[lanes], :, None]
            information = jacobian.mT @ jacobian
            information = information + torch.diag_embed(RIDGE * diagonal(information))
            return residual.square().sum(1) / 2, (residual[:, None] @ jacobian)[:, 0], information

        starts = magnitudes.repeat(targets.shape[:2].numel())[:, None].repeat(1, system.n)
        if affine:  # one Newton step is exact, and leaves hidden states at zero
            _, gradient, information = evaluate(starts, self.series)
            information = information + torch.diag_embed(diagonal(information) == 0)
            return -torch.linalg.solve_ex(information, gradient[..., None]).result.mT.nan_to_num()
        fit = levenberg_marquardt(evaluate, starts, Search(tolerance=1e-12, trials=40))
        best = fit._replace(cost=fit.cost.clamp(min=_MATCHED)).best_of(len(magnitudes))
        return best.theta.unflatten(0, targets.shape[:2])

    def path(self, x: Tensor | None, rows: int | None = None) -> Tensors:
        """A noise-free path from `x` or from the model's own start, with its response to that."""
        system = replace(self.problem.system.integrated(), noisy_states=False)
        count = len(self.series)
        start = Block(Auxiliary.OFFSET if x is None else Auxiliary.STATE, (system.n,))
        step = noise_free(system, ParameterLayout([start]), "mean", "predicted", "sensitivity")
        at = At(self.p, self.rows.y.new_zeros(count, system.n) if x is None else x)
        return scan_lanes(self.problem, step, (None, self.rows.during(0, rows), at), count).outputs

    def units(self, states: Tensor) -> Units:
        """`states` holds the first state of each series and perhaps later ones, `(series, k, n)`.

        Taking their median response guards against one that sits where `observe` is level.
        """
        spread = self.spread
        series = self.series.repeat_interleave(states.shape[1])
        jacobians = self._observed(states.flatten(0, 1), series)[1].unflatten(0, states.shape[:2])
        response = jacobians.mT.abs().nan_to_num(0.0, 0.0).median(1).values
        hidden = (response == 0).all(2)
        size = states[:, 0].abs()
        response = response * self.read[:, None]
        if (response == 0).all(2).any():
            path = self.path(states[:, 0])
            early = self._early()[..., None]
            later = path["sensitivity"].abs().nan_to_num(0.0, 0.0) * self.read[:, None, None]
            for found in ((later * early[..., None]).amax(1), later.amax(1)):
                response = torch.where((response == 0).all(2, keepdim=True), found, response)
            size = (path["mean"].abs().nan_to_num(0.0, 0.0) * early).amax(1)
        # A stand-in for a spread sets a state's units only if no real one does.
        real = response * spread.moved[:, None]
        response = torch.where((real > 0).any(2, keepdim=True), real, response)
        scale = (spread.size[:, None] / response).amin(2)
        jump = (spread.jump[:, None] / response**2).amin(2)
        size = torch.where(size == 0, 1.0, size)
        jump = jump.where(jump.isfinite(), (_UNSEEN_JUMP * size) ** 2)
        return Units(scale.where(scale.isfinite(), size), jump, hidden, jacobians[:, 0] != 0)

    def apportioned(self, x: Tensor, units: Units) -> tuple[Tensor, Tensor]:
        """The first state and its scale, where a reading gives only a sum of several states.

        One reading's split of that sum is arbitrary, so each part is as uncertain as it is large.
        In a linear model, least squares on the early readings tells the parts apart.
        """
        system = self.problem.system.integrated()
        if system.n == 1:
            return x, units.scale
        # An output that is first read in a later row tells of a state that has moved meanwhile.
        read = ~self.rows.y.isnan()
        seen = units.felt & (read & (read.any(2).cumsum(1) == 1)[..., None]).any(1)[..., None]
        summed = (seen.any(1).sum(1) > seen.any(2).sum(1))[:, None]
        scale = torch.where(summed, torch.maximum(units.scale, x.abs()), units.scale)
        if not (summed.any() and system.affine(system.kind) and system.affine("observe")):
            return x, scale
        path = self.path(x)
        weight = (self._early()[..., None] & read) / self.spread.size[:, None]
        misfit = ((self.rows.y - path["predicted"]) * weight).nan_to_num(0.0, 0.0, 0.0).flatten(1)
        design = (
            (path["sensitivity"].mT * weight[..., None]).nan_to_num(0.0, 0.0, 0.0).flatten(1, 2)
        )
        design = design * scale[:, None]
        # The ridge, a tenth of the weak penalty's, settles what even these readings leave open.
        gram = design.mT @ design + 0.1 / WIDTH**2 * torch.diag_embed(torch.ones_like(x))
        move = torch.linalg.solve_ex(gram, design.mT @ misfit[..., None]).result[..., 0] * scale
        # The split rests on the guesses. Two rates guessed nearly equal give vast opposite parts.
        plausible = (move.abs() < WIDTH * scale).all(1, keepdim=True)
        return torch.where(summed & plausible, x + move, x), scale
