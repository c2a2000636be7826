"""Growth, and a wandering level."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._arguments import as_tensor
from .._model.base import Guess
from .._ops.nested import Tensors
from .._results.derived import Measured
from .._results.record import Record
from ._builtin import Builtin, Value
from ._growth_numbers import Sigmoid, measured

_LEAST = 1e-12
"""The share of the capacity below which growth is taken as exponential, to spare a logarithm."""
_BLANK_SCALE = 3e-4
"""Of the readings' range. Baranyi's curve is a logistic one plus a constant, so a free blank would
trade exactly against the lag, and process noise alone would decide between them."""


class LocalLevel(Builtin):
    """A level that follows a random walk in continuous time, and is read with noise."""

    states = ("level",)
    observed = ("y",)

    def __init__(self, **reserved: Value) -> None:
        super().__init__(reserved)

    def flow(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        return x

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(x)


class _Curve(Builtin):
    """Growth to a `capacity`, read as x + blank."""

    states = ("x",)
    observed = ("y",)
    _climb = 2.2
    """The time from a quarter of the height to three quarters, times the rate."""

    def __init__(
        self, rate: Value = None, capacity: Value = None, blank: Value = 0.0, **reserved: Value
    ) -> None:
        super().__init__(reserved)
        self._declare("rate", rate, 1.0)
        self._declare("capacity", capacity, 1.0)
        self._declare("blank", blank, 0.0, positive=False)

    def observe(self, t: Tensor, x: Tensor) -> Tensor:
        return x + self.blank

    def _guesses(self, y: Tensor, times: Tensor) -> dict[str, Any]:
        values, when = y[:, 0].cpu().numpy(), times.cpu().numpy()
        span, known = np.ptp(values), vars(self).get("blank")
        blank = float(known) if known is not None else values.min() - 0.02 * span
        height = max(values.max() - blank, 1e-3 * span)
        climb = np.maximum.accumulate(values - values[0])
        early, late = (when[np.argmax(climb >= share * climb[-1])] for share in (0.25, 0.75))
        rate = self._climb / max(late - early, np.ptp(when) / len(when)) if np.ptp(when) else np.nan
        first = max(values[0] - blank, 1e-3 * height)
        return {
            "rate": rate,
            "capacity": 1.1 * height,
            "blank": (blank, span),
            "initial_mean": first,
        }

    def guess(self, y: Tensor, times: Tensor) -> dict[str, Guess]:
        return self._unless_given(self._guesses(y, times))

    def _value(self, params: Tensors, name: str) -> Tensor:
        return params[name] if name in params else as_tensor(getattr(self, name))

    def _variance(self, params: Tensors, name: str) -> Tensor:
        """Zero, if the model has no such number."""
        value = params.get(name, getattr(self, name, None))
        if not isinstance(value, Tensor):
            value = as_tensor(value if isinstance(value, int | float | list | tuple) else 0.0)
        rank = min(value.dim(), 2) if value.shape[-1:] == (1,) else 0
        return value.reshape(value.shape[: value.dim() - rank])

    def _shape(self, params: Tensors) -> tuple[Tensor, Tensor]:
        """k and n, in x' = k x (1 - (x / capacity)^n) / n."""
        rate = self._value(params, "rate")
        return rate, torch.ones_like(rate)

    def _sigmoid(self, params: Tensors) -> Sigmoid:
        rate, shape = self._shape(params)
        first = self._value(params, "initial_mean")
        # The noise of a reading, and what the process adds while the curve takes its own time.
        variance = self._variance(params, "observation_cov")
        variance = variance + self._variance(params, "process_cov") / rate
        return Sigmoid(
            rate=rate,
            shape=shape,
            capacity=self._value(params, "capacity"),
            blank=self._value(params, "blank"),
            start=first[..., 0] if first.dim() else first,
            noise=variance.sqrt(),
        )

    def _lag_and_rate(self, curve: Sigmoid, params: Tensors) -> tuple[Tensor, Tensor]:
        return curve.lag(params), curve.greatest_rate(params)

    def derived(self, params: Tensors) -> Tensors:
        """The `lag`, the `greatest_rate` of growth per head, and the `doubling_time` at that rate.

        The rate is the greatest among the sizes that the readings resolve. The lag runs from the
        first time to where the steepest tangent meets the first level. A result's `derived` adds
        the `area` between the readings and the blank. It gives no rate for a series that does not
        grow, and no lag for one that is never half grown.
        """
        curve = self._sigmoid(params)
        lag, greatest = self._lag_and_rate(curve, params)
        if "grows" in params:
            greatest = greatest.where(params["grows"] > 0, torch.nan)
            lag = lag.where(params["grows"] * params["half_grown"] > 0, torch.nan)
        found = {"lag": lag, "greatest_rate": greatest, "doubling_time": math.log(2) / greatest}
        return found | curve.area(params)

    def _of_each(self, result: Record) -> Tensors:
        """A result's values, and on its device those that are fixed on the model."""
        names = ("rate", "capacity", "blank", "shape", "initial_mean")
        values = result._values_of_each()
        fixed = {k: self._value(values, k) for k in names if k not in values and hasattr(self, k)}
        return {k: v.to(result.failed.device) for k, v in fixed.items()} | values

    def _measured(self, result: Record) -> Measured:
        values = self._of_each(result)
        return measured(result, self._sigmoid(values), self._variance(values, "observation_cov"))

    def _objections(self, result: Record) -> dict[str, Tensor]:
        if "initial_mean" not in result._posterior.values:
            return {}
        return self._sigmoid(self._of_each(result)).objections()


class Logistic(_Curve):
    """Logistic growth, x' = rate x (1 - x / capacity), read as x + blank.

    The blank is zero unless it is given; `blank=None` estimates it.
    """

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x * (1 - x / self.capacity)

    def flow(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        return _logistic(x, self.rate * dt, self.capacity)


def _logistic(x: Tensor, growth: Tensor, capacity: Tensor) -> Tensor:
    # A negative x would reach a pole, so its denominator has a floor.
    decay = torch.exp(-growth)
    return x / torch.maximum(decay + (1 - decay) * x / capacity, 0.5 * decay)


class Gompertz(_Curve):
    """x' = rate x log(capacity / x), read as x + blank. It rises early, and levels off slowly."""

    positive = ("x",)
    _climb = 1.57

    def _room(self, x: Tensor) -> Tensor:
        return -(x / self.capacity).clamp(min=_LEAST).log()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x * self._room(x)

    def flow(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        return x * torch.exp(-self._room(x) * torch.expm1(-self.rate * dt))

    def _shape(self, params: Tensors) -> tuple[Tensor, Tensor]:
        rate = self._value(params, "rate")
        return rate, torch.full_like(rate, 1e-8)  # it is the limit at zero


class Richards(_Curve):
    """x' = rate x (1 - (x / capacity)^shape), read as x + blank.

    A `shape` of 1 is the logistic curve, and towards 0 it becomes Gompertz's.
    """

    positive = ("x",)

    def __init__(
        self,
        rate: Value = None,
        capacity: Value = None,
        shape: Value = None,
        blank: Value = 0.0,
        **reserved: Value,
    ) -> None:
        super().__init__(rate, capacity, blank, **reserved)
        self._declare("shape", shape, 1.0)

    def _room(self, x: Tensor) -> Tensor:
        return -torch.expm1(self.shape * (x / self.capacity).clamp(min=_LEAST).log())

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x * self._room(x)

    def flow(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        room, used = self._room(x), -torch.expm1(-self.rate * self.shape * dt)
        return x * torch.exp(-torch.log1p(-room * used) / self.shape)

    def _shape(self, params: Tensors) -> tuple[Tensor, Tensor]:
        shape = self._value(params, "shape")
        return self._value(params, "rate") * shape, shape


class Baranyi(_Curve):
    """Logistic growth that sets in after a `lag`, which is counted from time 0.

    The rate is multiplied by q / (1 + q), where q grows at that rate from 1 / (exp(rate lag) - 1):
    Baranyi and Roberts (1994), "A dynamic approach to predicting bacterial growth in food".
    """

    def __init__(
        self,
        rate: Value = None,
        capacity: Value = None,
        lag: Value = None,
        blank: Value = 0.0,
        **reserved: Value,
    ) -> None:
        super().__init__(rate, capacity, blank, **reserved)
        self._declare("lag", lag, 1.0)
        if blank is None and lag is None:
            self._notes = (
                "Baranyi's curve cannot tell a blank from a lag, so the blank is held just under "
                "the lowest reading. For a lag that can be trusted, give the blank.",
            )

    def _log_q(self, t: Tensor) -> Tensor:
        return self.rate * (t - self.lag) - torch.log(-torch.expm1(-(0 * t + self.rate * self.lag)))

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * self._log_q(t).sigmoid() * x * (1 - x / self.capacity)

    def flow(self, t: Tensor, x: Tensor, dt: Tensor) -> Tensor:
        first = self._log_q(t)
        return _logistic(x, softplus(first + self.rate * dt) - softplus(first), self.capacity)

    def _guesses(self, y: Tensor, times: Tensor) -> dict[str, Guess]:
        values, when = y[:, 0].cpu().numpy(), times.cpu().numpy()
        wait = when[np.argmax(values - values[0] > 0.1 * np.ptp(values))] - when[0]
        lag = max(when[0], 0) + max(wait / 3, np.ptp(when) / len(when))
        found = super()._guesses(y, times) | {"lag": (lag, min(np.ptp(when) / lag, 1.0))}
        return found | {"blank": (found["blank"][0], _BLANK_SCALE * np.ptp(values))}

    def _lag_and_rate(self, curve: Sigmoid, params: Tensors) -> tuple[Tensor, Tensor]:
        """The lag is the model's own. At a share u of the capacity, q / (1 + q) is 1 - c / odds."""
        lag = self._value(params, "lag")
        growth = curve.rate * lag

        def adapted(name: str) -> Tensor:
            """log(1 + q) at a point."""
            time = curve.point(params, name)[0] + params.get("first_time", 0.0)
            return softplus(curve.rate * time - growth - torch.log(-torch.expm1(-growth)))

        c = (curve.point(params, "low")[1].logit() - adapted("low")).exp()
        best = (c / (1 + c)).sqrt().maximum(curve.least_resolved)
        greatest = curve.rate * (1 - best) * (1 - c * (1 - best) / best)
        return lag, greatest * curve.pace(params, adapted("high") - adapted("low"))
