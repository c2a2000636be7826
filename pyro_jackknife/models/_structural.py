"""A structural time series."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._arguments import Names, check_choice, check_count, check_number, listed
from .._model.base import Guess
from .._ops.nested import Tensors
from ._builtin import Builtin, Value

_MOST_HARMONICS = 12
"""By default. They follow a pattern down to a 24th of its period, such as a day's hours."""


def _harmonics(periods: list[float], given: int | Sequence[int | None] | None) -> list[int]:
    counts = list(given) if isinstance(given, Sequence) else [given] * len(periods)
    if len(counts) != len(periods) or (given is not None and not periods):
        raise ValueError("Give `harmonics` one number for each `period`, or one for them all.")
    found = []
    for period, count in zip(periods, counts, strict=True):
        check_number("period", period, 2, closed=True)
        if count is not None:
            check_count("harmonics", count, 1)
        if count is not None and count > period / 2:
            raise ValueError(f"A period of {period:g} has at most {int(period / 2)} `harmonics`.")
        found.append(min(int(period / 2), _MOST_HARMONICS) if count is None else count)
    return found


class Structural(Builtin):
    """A level, perhaps a slope, trigonometric seasons, and a regression.

    `period` is in steps, and is a list for several seasons. Each has its first 12 `harmonics`
    unless you say how many, and one variance for them all, so `season_var` has an entry for each
    season. A frequency that an earlier season has is left out of a later one.

    A step takes `transition_interval`, in the unit of the times. By default it is one row; or
    the usual gap between dates, if a few are missing.

    The `regressors` name the inputs. Their coefficients are states that never move, so like the
    rest of the start they are diffuse, and `fit.derived()` gives them by name.
    Durbin and Koopman, "Time Series Analysis by State Space Methods", section 3.2.
    """

    observed = ("y",)
    _steps_by_dates = True

    def __init__(
        self,
        trend: str = "level",
        period: float | Sequence[float] | None = None,
        regressors: Names = (),
        *,
        harmonics: int | Sequence[int | None] | None = None,
        transition_interval: float | None = None,
        level_var: Value = None,
        slope_var: Value = None,
        season_var: Value = None,
        **reserved: Value,
    ) -> None:
        check_choice("trend", trend, ("level", "slope"))
        if "process_cov" in reserved:
            raise TypeError("Give level_var, slope_var and season_var in place of `process_cov`.")
        super().__init__(reserved)
        periods = [] if period is None else np.atleast_1d(period).tolist()
        counts = _harmonics(periods, harmonics)
        self._notes = tuple(
            f"The season of {period:g} steps has its first {count} harmonics. For a sharper "
            f"pattern give harmonics=, up to {int(period / 2)}."
            for period, count in zip(periods, counts, strict=True)
            if harmonics is None and count < int(period / 2)
        )
        if transition_interval is not None:
            self.transition_interval = transition_interval
        self.inputs = listed(regressors)
        trends = ("level", "slope")[: 1 + (trend == "slope")]
        blocks = [np.triu(np.ones((len(trends),) * 2))]
        names: list[str] = []
        self._seasons: list[int] = []
        frequencies: list[float] = []
        for season, (length, count) in enumerate(zip(periods, counts, strict=True)):
            for k in range(1, count + 1):
                if any(math.isclose(k / length, other) for other in frequencies):
                    continue
                frequencies.append(k / length)
                cos, sin = (f(2 * math.pi * k / length) for f in (math.cos, math.sin))
                blocks.append(np.array([[-1.0]] if 2 * k == length else [[cos, sin], [-sin, cos]]))
                name = f"season{k}" if len(periods) == 1 else f"season{length:g}_{k}"
                names += [name, f"{name}*"][: len(blocks[-1])]
                self._seasons += [season] * len(blocks[-1])
            if season not in self._seasons:
                raise ValueError(f"The `period` {length:g} adds no frequency to those before it.")
        self.states = (*trends, *names, *self.inputs)
        self._counts = (1, len(trends) - 1, len(names))
        # Each state feels itself and at most one other, so a step costs far less than a matrix's.
        step = torch.block_diag(*map(torch.from_numpy, [*blocks, np.eye(len(self.inputs))]))
        self._own = step.diagonal().clone()
        step = step - self._own.diag()
        self._partners = step.abs().argmax(1).tolist()
        self._other = step.sum(1)
        self._read = [int(i) for i in np.cumsum([0, *map(len, blocks[:-1])])]
        self._variances = ("level_var", "slope_var", "season_var")
        guesses = (1.0, 1.0, 1.0 if len(periods) == 1 else [1.0] * len(periods))
        given = (level_var, slope_var, season_var)
        for name, value, guess, count in zip(
            self._variances, given, guesses, self._counts, strict=True
        ):
            if count:
                self._declare(name, value, guess)

    def _variance(self, name: str, count: int) -> Tensor:
        value = getattr(self, name)
        if name == "season_var" and isinstance(value, Tensor) and value.dim() and self._seasons[-1]:
            return value[self._seasons]
        return value * torch.ones(count, dtype=torch.float64)

    @property
    def process_cov(self) -> Tensor:
        """The diagonal."""
        pairs = zip(self._variances, self._counts, strict=True)
        parts = [self._variance(name, count) for name, count in pairs if count]
        return torch.cat([*parts, torch.zeros(len(self.inputs), dtype=torch.float64)])

    def transition(self, t: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self._own * x + self._other * x[self._partners]

    def observe(self, t: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        seen = x[self._read].sum()
        return seen if u is None else seen + x[-len(self.inputs) :] @ u

    def guess(self, y: Tensor, times: Tensor) -> dict[str, Guess]:
        """Shares of the variance of the readings' changes, which a season inflates."""
        jump = float(y[:, 0].diff().var())
        return self._unless_given(
            {"level_var": jump / 10, "slope_var": jump / 1e3, "season_var": jump / 1e3}
        )

    def derived(self, params: Tensors) -> Tensors:
        """The regression's coefficients."""
        return {name: params["initial_mean"][..., self.states.index(name)] for name in self.inputs}
