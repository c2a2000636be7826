"""First guesses and scales, from the data and in the data's own units."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import as_tensor
from .._data.events import Events
from .._data.rows import Row
from .._driver.problem import Problem
from .._errors import ModelError
from .._model.base import StateSpaceModel
from .._model.checks import takes
from .._model.estimands import Estimands, guess_scale, placeholder
from .._model.layout import Auxiliary, Block
from .._model.system import Parameters
from .._ops.random import normal, series_keys
from .penalty import TURNING_POINT, Penalty, weak_penalty
from .readings import spread_of
from .units import Survey, Units

_PARAMETER_SCATTER = 1.5
"""In scales. Guesses are often off by a factor of five."""
_STATE_SCATTER = 0.2
"""In scales. The first reading is a far better guess."""
_FIRST_WALK = 0.1
"""An unknown that drifts is first taken to move by this share of its scale in each row."""
_HIDDEN_START = 0.5
"""In scales: where a positive state starts if the first reading gives it zero or less. One that the
reading does show starts at a tenth of that."""


class Guesses(NamedTuple):
    penalty: Penalty
    starts: Tensor
    """`(series, count, p)`: the guess, and others that differ in the initial state."""


def with_offset(problem: Problem) -> Estimands:
    """The unknowns to estimate. A known initial mean with no covariance gets an unknown offset."""
    estimands = Estimands(problem.estimands)
    trace = problem.system.trace
    if "initial_cov" not in trace and not trace.reads("initial_mean") & estimands.keys():
        estimands[Auxiliary.OFFSET] = placeholder(Block(Auxiliary.OFFSET, (problem.system.n,)))
    return estimands


class _Draft:
    """Centres and scales `(series, p)`, which are refined in place."""

    def __init__(self, estimands: Estimands, rows: Row) -> None:
        self.estimands = estimands
        self.rows = rows
        self.center, self.scale = (v.repeat(len(rows.y), 1) for v in estimands.guesses(rows.y))
        self.told: dict[str, bool] = {}
        """What the model's `guess` gave, and whether with a scale."""

    @torch.inference_mode(False)  # `guess` may differentiate
    @torch.no_grad()
    def _answers(self, model: StateSpaceModel) -> dict[str, dict[int, tuple]]:
        """By name and series, the value that the model's `guess` gives, and perhaps its scale."""
        rows = self.rows
        free = {k for k, v in self.estimands.items() if not v.prior and v.block.kind != "noise"}
        answers: dict[str, dict[int, tuple]] = {}
        for s, y in enumerate(() if type(model).guess is StateSpaceModel.guess else rows.y):
            seen = ~y.isnan().all(1)
            if seen.sum() < 2:
                continue
            times = rows.time[s % len(rows.time)]
            given: list[Any] = [y[seen].double(), times[seen]]
            if rows.happens is not None and rows.event is not None and takes(model, "guess", 3):
                due, event = (v[s % len(v)] for v in (rows.happens > 0, rows.event))
                given.append(Events(times[due], event[due]))
            for name, value in model.guess(*given).items():
                if name in free:
                    pair = value if isinstance(value, tuple) else (value, None)
                    answers.setdefault(name, {})[s] = pair
        return answers

    def ask(self, model: StateSpaceModel) -> None:
        for name, pairs in self._answers(model).items():
            self._take(self.estimands[name].block, pairs)

    def _take(self, block: Block, pairs: dict[int, tuple]) -> None:
        """By series, a value and perhaps its scale."""
        device = self.center.device
        at = (list(pairs), self.estimands.layout.slices[block.name])
        try:
            values = [as_tensor(value, device).expand(block.shape) for value, _ in pairs.values()]
            center = block.encode(torch.stack(values)).to(self.center)
        except RuntimeError:
            raise ModelError(
                f"`guess` gives `{block.name}` the wrong shape; it must be {block.shape}."
            ) from None
        size = guess_scale(block, center).clone()
        for row, (_, scale) in enumerate(pairs.values()):
            self.told[block.name] = scale is not None
            if scale is not None:
                size[row] = as_tensor(scale, device)
        usable = (center + size).isfinite() & (size > 0)
        self.center[at] = torch.where(usable, center, self.center[at])
        self.scale[at] = torch.where(usable, size, self.scale[at])

    def set_variances(self, table: Tensor, name: str, values: Tensor) -> None:
        """Write the entries of an unset covariance's free variances."""
        if self.estimands.is_unset(name):
            which = self.estimands[name].block.variances
            table[:, self.estimands.layout.places([name])[: len(which)]] = values[:, which]

    def place_state(self, survey: Survey, states: Tensor, units: Units) -> list[Tensor]:
        """Guess the initial state. Returns the moves from it to further starts."""
        at = self.estimands.layout.slices["initial_mean"]
        told = "initial_mean" in self.told
        hidden = units.hidden
        x, scale = (states[:, 0], units.scale) if told else survey.apportioned(states[:, 0], units)
        positive = torch.tensor(survey.problem.system.positive_states, device=x.device)
        above = torch.where(hidden, _HIDDEN_START, _HIDDEN_START / 10) * scale
        # A first reading beyond the range of `observe` sends its state far off. So a typical state
        # is a start too, and lies within the first one's uncertainty.
        typical = (torch.cat([x[:, None], states[:, 1:]], 1).median(1).values - x) * ~hidden
        self.center[:, at] = torch.where(positive & (x <= 0), above, x)
        if not self.told.get("initial_mean"):
            self.scale[:, at] = torch.maximum(scale, typical.abs())
        moves = [typical] if states.shape[1] > 1 else []
        if hidden.any() and not told:
            moves += [hidden * scale, (hidden & ~positive) * -scale]
        return moves


def _usual_gap(problem: Problem, rows: Row) -> Tensor:
    """Between readings, in the unit that `process_cov` refers to, `(series, 1)`."""
    span = rows.duration(problem.system.kind == "transition").sum(1)
    gap = (span / ((~rows.y.isnan()).any(2).sum(1) - 1).clamp(min=1)).to(rows.y.dtype)[:, None]
    return torch.where(gap > 0, gap, 1.0)


def first_guesses(
    problem: Problem,
    estimands: Estimands,
    rows: Row,
    p: Parameters,
    drifting: tuple[str, ...] = (),
    better: Tensor | None = None,
) -> Guesses:
    """`rows.y` has a row for each series.

    The variance of the readings' differences is 2 R + Q dt, and each part starts with half of it.
    The states' units follow from the guessed parameters, or from `better` ones that are not NaN.
    """
    layout = estimands.layout
    at = layout.slices
    spread = spread_of(rows.y)
    gap = _usual_gap(problem, rows)
    draft = _Draft(estimands, rows)
    center = draft.center
    draft.ask(problem.settings.model)
    draft.set_variances(center, "observation_cov", (spread.jump / 4).log())
    turning = torch.full_like(center, TURNING_POINT)
    moves = []
    if any(map(estimands.is_unset, ("initial_mean", Auxiliary.OFFSET, "process_cov"))):
        assumed = center.clone() if better is None else center.where(better.isnan(), better)
        survey = Survey(problem, rows, p.given(layout.public.decode(assumed)), spread)
        if not estimands.is_unset("initial_mean"):
            states = survey.path(None, 1)["mean"]
        elif "initial_mean" in draft.told:
            states = center[:, None, at["initial_mean"]].clone()
        else:
            states = survey.matching_states()
        units = survey.units(states)
        draft.set_variances(center, "process_cov", (units.jump / 2 / gap).log())
        draft.set_variances(turning, "process_cov", TURNING_POINT * (~units.hidden).to(center))
        if Auxiliary.OFFSET in estimands:
            draft.scale[:, at[Auxiliary.OFFSET]] = units.scale
        if estimands.is_unset("initial_mean"):
            moves = draft.place_state(survey, states, units)
    if drifting:
        sizes = _FIRST_WALK * draft.scale[:, layout.places(drifting)]
        center[:, at[Auxiliary.WALK]] = (sizes**2 / gap).log()
    starts = center[:, None].repeat(1, 1 + len(moves), 1)
    for i, move in enumerate(moves, 1):
        starts[:, i, at["initial_mean"]] += move
    return Guesses(weak_penalty(estimands, center, draft.scale, turning), starts)


def scattered(
    estimands: Estimands, penalty: Penalty, cold: Tensor, count: int, seed: int
) -> Tensor:
    """The `cold` starts, and `count - 1` more in opposite pairs about the first of them."""
    layout = estimands.layout
    scatter = torch.where(estimands.parameters(cold), _PARAMETER_SCATTER, _STATE_SCATTER)
    spread = penalty.scale * ~layout.log_variances(cold) * scatter
    draws = normal(series_keys(seed, (count + 1) // 2, 0, cold.device), layout.size)
    draws = torch.stack([draws, -draws], 1).flatten(0, 1)[: count - 1].to(cold.dtype)
    return torch.cat([cold, cold[:, :1] + draws * spread[:, None]], 1)
