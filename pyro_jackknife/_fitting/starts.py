"""First guesses and scales, from the data and in the data's own units."""

from typing import Any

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

_NOISE_SHARE, _PROCESS_SHARE = 1 / 4, 1 / 2
"""The variance of the readings' differences is 2 R + Q dt. Each part starts with half of it."""
_PARAMETER_SCATTER, _STATE_SCATTER = 1.5, 0.2
"""In scales. Guesses are often off by a factor of five, and the first reading is not."""
_FIRST_WALK = 0.1
"""An unknown that drifts is first taken to move by this share of its scale in each row."""
_HIDDEN_START, _SEEN_START = 0.5, 0.05
"""In scales: where a positive state starts if the first reading gives it zero or less."""


def with_offset(problem: Problem) -> Estimands:
    """The unknowns to estimate. A known initial mean with no covariance gets an unknown offset."""
    estimands, trace = Estimands(problem.estimands), problem.system.trace
    if "initial_cov" not in trace and not trace.reads("initial_mean") & estimands.keys():
        estimands[Auxiliary.OFFSET] = placeholder(Block(Auxiliary.OFFSET, (problem.system.n,)))
    return estimands


class _Guesses:
    """Centres and scales `(series, p)`, which are refined in place."""

    def __init__(self, estimands: Estimands, rows: Row) -> None:
        self.estimands, self.rows, self.at = estimands, rows, estimands.layout.slices
        self.center, self.scale = (v.repeat(len(rows.y), 1) for v in estimands.guesses(rows.y))
        self.told: dict[str, bool] = {}
        """What the model's `guess` gave, and whether with a scale."""

    @torch.inference_mode(False)  # `guess` may differentiate
    @torch.no_grad()
    def _answers(self, model: StateSpaceModel) -> dict[str, dict[int, tuple]]:
        answers: dict[str, dict[int, tuple]] = {}
        for s, y in enumerate(() if type(model).guess is StateSpaceModel.guess else self.rows.y):
            if (seen := ~y.isnan().all(1)).sum() < 2:
                continue
            times = self.rows.time[s % len(self.rows.time), seen]
            given: list[Any] = [y[seen].double(), times]
            happens, values = self.rows.happens, self.rows.event
            if happens is not None and values is not None and takes(model, "guess", 3):
                time, due, event = (v[s % len(v)] for v in (self.rows.time, happens > 0, values))
                given.append(Events(time[due], event[due]))
            for name, value in model.guess(*given).items():
                if (v := self.estimands.get(name)) and not v.prior and v.block.kind != "noise":
                    pair = value if isinstance(value, tuple) else (value, None)
                    answers.setdefault(name, {})[s] = pair
        return answers

    def ask(self, model: StateSpaceModel) -> None:
        for name, pairs in self._answers(model).items():
            self._take(self.estimands[name].block, pairs)

    def _take(self, block: Block, pairs: dict[int, tuple]) -> None:
        """By series, a value and perhaps its scale."""
        device, at = self.center.device, (list(pairs), self.at[block.name])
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
            table[:, self.at[name]][:, : len(which)] = values[:, which]

    def place_state(self, survey: Survey, states: Tensor, units: Units) -> list[Tensor]:
        """Guess the initial state. Returns the moves from it to further starts."""
        at, told, hidden = self.at["initial_mean"], "initial_mean" in self.told, units.hidden
        x, scale = (states[:, 0], units.scale) if told else survey.apportioned(states[:, 0], units)
        positive = torch.tensor(survey.problem.system.positive_states, device=x.device)
        above = torch.where(hidden, _HIDDEN_START, _SEEN_START) * scale
        # A first reading beyond the range of `observe` sends its state far off. So a typical state
        # is a start too, and lies within the first one's uncertainty.
        typical = (torch.cat([x[:, None], states[:, 1:]], 1).median(1).values - x) * ~hidden
        self.center[:, at] = torch.where(positive & (x <= 0), above, x)
        if not self.told.get("initial_mean"):
            self.scale[:, at] = torch.maximum(scale, typical.abs())
        moves = [typical] if states.shape[1] > 1 else []
        return moves + [hidden * scale, (hidden & ~positive) * -scale] * bool(
            hidden.any() and not told
        )


def first_guesses(
    problem: Problem,
    estimands: Estimands,
    rows: Row,
    p: Parameters,
    drifting: tuple[str, ...] = (),
    better: Tensor | None = None,
) -> tuple[Penalty, Tensor]:
    """The penalty, and the starts `(series, count, p)`. `rows.y` has a row for each series.

    The states' units follow from the guessed parameters, or from `better` ones that are not NaN.
    """
    guesses, y, layout = _Guesses(estimands, rows), rows.y, estimands.layout
    center, scale, at = guesses.center, guesses.scale, guesses.at
    spread = spread_of(y)
    guesses.ask(problem.settings.model)
    guesses.set_variances(center, "observation_cov", (_NOISE_SHARE * spread.jump).log())
    span = rows.duration(problem.system.kind == "transition").sum(1)
    gap = (span / ((~y.isnan()).any(2).sum(1) - 1).clamp(min=1)).to(y.dtype)[:, None]
    gap, turning, moves = torch.where(gap > 0, gap, 1.0), torch.full_like(center, TURNING_POINT), []
    if any(map(estimands.is_unset, ("initial_mean", Auxiliary.OFFSET, "process_cov"))):
        assumed = center.clone() if better is None else center.where(better.isnan(), better)
        survey = Survey(problem, rows, p.given(layout.public.decode(assumed)), spread)
        if not estimands.is_unset("initial_mean"):
            states = survey.path(None, 1)["mean"]
        elif "initial_mean" in guesses.told:
            states = center[:, None, at["initial_mean"]].clone()
        else:
            states = survey.matching_states()
        units = survey.units(states)
        guesses.set_variances(center, "process_cov", (_PROCESS_SHARE * units.jump / gap).log())
        guesses.set_variances(turning, "process_cov", TURNING_POINT * (~units.hidden).to(y.dtype))
        if Auxiliary.OFFSET in estimands:
            scale[:, at[Auxiliary.OFFSET]] = units.scale
        if estimands.is_unset("initial_mean"):
            moves = guesses.place_state(survey, states, units)
    if drifting:
        sizes = _FIRST_WALK * scale[:, layout.places(drifting)]
        center[:, at[Auxiliary.WALK]] = (sizes**2 / gap).log()
    starts = center[:, None].repeat(1, 1 + len(moves), 1)
    for i, move in enumerate(moves, 1):
        starts[:, i, at["initial_mean"]] += move
    return weak_penalty(estimands, center, scale, turning), starts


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
