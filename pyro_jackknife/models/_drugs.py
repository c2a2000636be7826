"""Drug kinetics."""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from .._arguments import as_tensor, check_choice, check_count
from .._data.events import Events
from .._model.base import Guess
from ._builtin import Builtin, Value

_FASTER = (3.0, 10.0, 30.0, 100.0)
"""Absorption is guessed to be so many times quicker than elimination. The reverse would fit just as
well, and is the rarer case."""


class Compartments(Builtin):
    """A drug in `count` compartments, dosed through `events=` and read as a concentration.

    The states are amounts: in the `gut`, if `oral`; in the `central` compartment, which is read and
    cleared; and in peripheral ones, each with its entry of `exchange` (a clearance) and of
    `peripheral` (a volume). A dose enters the first. With `infusion`, the input `rate` flows into
    the central one. All clearances and volumes are per unit of `weight`, a covariate.

    `noise` is `"additive"`, with the variance `observation_cov`; `"proportional"`, with the
    standard deviation `proportional` times the concentration; or `"combined"`, which adds the
    square of `additive` to that variance. The body starts empty, and has no process noise unless
    it is given, or with `process_cov=None` estimated.
    """

    observed = ("concentration",)

    def __init__(
        self,
        count: int = 1,
        oral: bool = False,
        *,
        clearance: Value = None,
        volume: Value = None,
        absorption: Value = None,
        exchange: Value = None,
        peripheral: Value = None,
        noise: str = "additive",
        additive: Value = None,
        proportional: Value = None,
        infusion: bool = False,
        weight: Value = 1.0,
        **reserved: Value,
    ) -> None:
        check_count("count", count, 1)
        check_choice("noise", noise, ("additive", "proportional", "combined"))
        super().__init__({"initial_mean": 0.0, "initial_cov": 0.0, "process_cov": 0.0} | reserved)
        self.oral, self.noise, self.inputs = oral, noise, ("rate",) * infusion
        self.states = ("gut",) * oral + ("central", *(f"peripheral{i}" for i in range(1, count)))
        sizes = [3.0**i for i in range(count - 1)]  # unequal, or the compartments could not part
        for name, value, guess, used in (
            ("clearance", clearance, 0.1, True),
            ("volume", volume, 1.0, True),
            ("absorption", absorption, 1.0, oral),
            ("exchange", exchange, [0.2 / size for size in sizes], count > 1),
            ("peripheral", peripheral, sizes, count > 1),
            ("additive", additive, 0.1, noise == "combined"),
            ("proportional", proportional, 0.2, noise != "additive"),
            ("weight", weight, 1.0, True),
        ):
            if used:
                self._declare(name, value, guess)
            elif value is not None:
                raise ValueError(f"`{name}` has no part in this model. See count, oral and noise.")
        # Only one of the two may be a method.
        setattr(self, "observation_dist" if noise == "additive" else "observe", None)

    def drift(self, t: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        level, others = x[int(self.oral)] / self.volume, x[self.oral + 1 :]
        change, parts = -self.clearance * level, []
        if len(others):
            parts = [self.exchange * (level - others / self.peripheral)]
            change = change - parts[0].sum()
        change = change if u is None else change + u[0]
        own = [-self.absorption * x[0], change + self.absorption * x[0]] if self.oral else [change]
        return torch.cat([torch.stack(own), *parts])

    def on_event(self, t: Tensor, x: Tensor, e: Tensor, u: Tensor | None = None) -> Tensor:
        return torch.cat([x[:1] + e[:1], x[1:]])

    def observe(self, t: Tensor, x: Tensor, u: Tensor | None = None) -> Tensor:
        return x[int(self.oral), None] / (self.volume * self.weight)

    def observation_dist(self, t: Tensor, x: Tensor, u: Tensor | None = None) -> dist.Normal:
        mean = Compartments.observe(self, t, x)
        spread = self.proportional * mean.abs()
        return dist.Normal(
            mean,
            (spread**2 + self.additive**2).sqrt() if self.noise == "combined" else spread,
            validate_args=False,
        )

    def guess(self, y: Tensor, times: Tensor, events: Events | None = None) -> dict[str, Guess]:
        """The one-compartment curve, on a grid of rates, that is nearest the readings."""
        if events is None or not len(doses := as_tensor(events.values)[:, 0].numpy()):
            return {}
        since = (times.cpu()[:, None] - as_tensor(events.times)).clamp(min=0).numpy()
        rates = np.geomspace(0.1, 30, 16)[:, None, None, None] / since.max()
        faster = np.array(_FASTER if self.oral else [np.inf])[:, None, None]
        with np.errstate(invalid="ignore"):
            rise = np.nan_to_num(np.exp(-faster * rates * since), nan=1.0)
        curves = ((np.exp(-rates * since) - rise) / (1 - 1 / faster)) @ doses
        values = y[:, 0].cpu().numpy()
        heights = curves @ values / np.maximum((curves**2).sum(-1), 1e-300)
        misses = ((heights[..., None] * curves - values) ** 2).sum(-1)
        i, j = np.unravel_index(misses.argmin(), misses.shape)
        if not heights[i, j] > 0:  # no dose, or no sign of it
            return {}
        rate = rates[i].item()
        volume = 1 / (heights[i, j] * float(as_tensor(self.weight)))
        sizes = volume * 3.0 ** np.arange(len(self.states) - self.oral - 1)
        guesses = {
            "clearance": rate * volume,
            "volume": volume,
            "absorption": rate * faster[j].item(),
        }
        guesses |= {"exchange": 2 * rate * volume**2 / sizes, "peripheral": sizes}
        return self._unless_given(guesses | {"additive": 0.05 * np.abs(values).max()})
