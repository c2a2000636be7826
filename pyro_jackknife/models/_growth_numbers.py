"""The numbers that describe a growth curve, taken where the readings can show them.

A curve may be extended to sizes far below the noise, where Gompertz's rate per head has no bound,
and where a fitted start may even be negative. Nothing here rests on those sizes. Nor does a
real culture keep to any curve: process noise takes up the difference. So a result's numbers are
tied to its smoothed path, at three rows. With no process noise, that path is the curve itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.batches import for_each, gather_steps
from .._ops.nested import Tensors
from .._results.derived import Measured
from .._results.record import Record

RESOLVED = 5.0
"""A size is resolved from so many standard deviations of the noise: it is then known to a fifth."""
_ENDS = 1e-12
"""Shares of the capacity are kept so far from 0 and 1, to spare a logarithm."""
_STRETCH = 1.5
"""The path's pace is taken while it grows by this factor. Over a longer stretch the curve's shape
would decide more of the answer, and over a shorter one the noise would."""
_SURE = 50.0
"""And for long enough to rise by so many of its own errors, which then cost the pace some 3%."""
_SLIGHT = 0.1
"""A rise of this share of the first reading is what evaporation and settling can give."""
NO_GROWTH = (
    "In {} series the rise is no more than the noise, or than a tenth of the first reading. A rate "
    "or a lag means nothing there."
)
NEGATIVE_BLANK = (
    "In {} series the blank is estimated far below zero, so their rates per head are too low. Give "
    "the blank, or use another curve."
)


class Sigmoid(NamedTuple):
    """x' = rate x (1 - (x / capacity)^shape) / shape, read as x + blank."""

    rate: Tensor
    shape: Tensor
    capacity: Tensor
    blank: Tensor
    start: Tensor
    noise: Tensor
    """Its standard deviation."""

    def share(self, size: Tensor) -> Tensor:
        return (size / self.capacity).clamp(_ENDS, 1 - _ENDS)

    def _remaining(self, share: Tensor) -> Tensor:
        """This decays exponentially, at the `rate`."""
        return torch.expm1(-self.shape * share.log())

    def _per_head(self, share: Tensor) -> Tensor:
        return -self.rate * torch.expm1(self.shape * share.log()) / self.shape

    @property
    def _steepest(self) -> Tensor:
        """The share of the capacity at which the curve is steepest."""
        return torch.maximum((-self.shape.log1p() / self.shape).exp(), self.share(self.start))

    @property
    def least_resolved(self) -> Tensor:
        """As a share of the capacity."""
        limit = self.share(RESOLVED * self.noise).minimum(self._steepest)
        return limit.maximum(self.share(self.start))

    def point(self, params: Tensors, name: str) -> tuple[Tensor, Tensor]:
        """The time since the first, and the share of the capacity. Without a path, the start's."""
        if name not in params:
            return torch.zeros_like(self.start), self.share(self.start)
        return params[f"{name}_time"], self.share(params[name])

    def pace(self, params: Tensors, elapsed: Tensor) -> Tensor:
        """The path's growth over its steepest stretch, against the curve's from the same size.

        `elapsed` is the time between those two rows, times the rate.
        """
        low = self.point(params, "low")[1]
        high = self.point(params, "high")[1]
        expected = -torch.log1p(self._remaining(low) * (-elapsed).exp()) / self.shape - low.log()
        pace = (high / low).log() / expected
        return pace.where((elapsed > 0) & (pace > 0) & pace.isfinite(), 1.0)

    def greatest_rate(self, params: Tensors) -> Tensor:
        duration = self.point(params, "high")[0] - self.point(params, "low")[0]
        # The curve's shape carries the rate down from that stretch, but no further than a row.
        share = self.least_resolved.maximum(params.get("before", self.least_resolved))
        return self._per_head(share) * self.pace(params, self.rate * duration)

    def lag(self, params: Tensors) -> Tensor:
        since, share = self.point(params, "half")
        steepest = self._steepest
        when = since + (self._remaining(share) / self._remaining(steepest)).log() / self.rate
        climb = (steepest - self.share(self.start)) / (steepest * self._per_head(steepest))
        return (when - climb).clamp(min=0).where(share > _ENDS, torch.nan)

    def area(self, params: Tensors) -> Tensors:
        if "gross_area" not in params:
            return {}
        return {"area": params["gross_area"] - self.blank * params["duration"]}

    def objections(self) -> dict[str, Tensor]:
        first = self.start + self.blank
        rise = self.capacity - self.start.clamp(min=0)
        return {
            NO_GROWTH: rise < torch.maximum(2 * self.noise, _SLIGHT * first),
            NEGATIVE_BLANK: -self.blank > torch.maximum(first.abs(), RESOLVED * self.noise),
        }


def _trapezoid_weights(times: Tensor, read: Tensor) -> Tensor:
    """Of the rows that are `read`, `(series, T)`."""
    pad = torch.nn.functional.pad
    before = pad(times.where(read, -torch.inf).cummax(1).values, (1, -1), value=-torch.inf)
    after = times.where(read, torch.inf).flip(1).cummin(1).values.flip(1)
    after = pad(after, (-1, 1), value=torch.inf)
    gaps = (times - before).nan_to_num(0, 0, 0) + (after - times).nan_to_num(0, 0, 0)
    return gaps.where(read, 0.0) / 2


def _steepest_stretch(
    times: Tensor, shares: Tensor, errors: Tensor, least: Tensor
) -> tuple[Tensor, Tensor]:
    """Its first and last rows, `(series, 1)`, among shares of the capacity from the `least` on.

    Near the capacity, half of the way there stands in for it. With none, the rows are equal.
    """
    reached = shares.nan_to_num(-torch.inf).cummax(1).values
    target = torch.maximum(_STRETCH * reached, reached + _SURE * errors)
    ends = torch.searchsorted(reached, torch.minimum(target, (1 + reached) / 2))
    whole = (ends < times.shape[1]) & (shares == reached) & (shares >= least[:, None])
    ends = ends.clamp(max=times.shape[1] - 1)
    slopes = (shares.gather(1, ends) / shares).log() / (times.gather(1, ends) - times)
    best, first = slopes.where(whole, 0.0).nan_to_num(0, 0, 0).max(1, keepdim=True)
    return first, ends.gather(1, first).where(best > 0, first)


def _path(result: Record) -> tuple[Tensor, Tensor, Tensor]:
    """The smoothed sizes `(series, T)`, their error given the unknowns, and their response to them.

    Only the delta method tells the two apart. From any other, the whole error counts as their own.
    """
    smoothed = result.smooth()
    size = smoothed._flat("mean")[..., 0]
    width = result._posterior.factor().shape[2]
    factor = smoothed._history.get("factor")
    if result._posterior.draws is None and factor is not None and factor.shape[3] >= width:
        own, response = factor[:, :, 0].split([factor.shape[3] - width, width], 2)
        return size, own.norm(dim=2), response
    return size, smoothed._flat("std")[..., 0], size.new_zeros(*size.shape, width)


def measured(result: Record, curve: Sigmoid, variance: Tensor) -> Measured:
    """What the curve's numbers take from the readings, whose `variance` is given."""
    if result._source.run_of().state:
        raise ValueError(
            "A growth curve's numbers rest on its whole path, and this result holds only the later "
            "rows of a stream. Run all the rows at once."
        )
    count = result.failed.numel()
    times, y = for_each((result._history["times"], result._history["y"][..., 0]), count)
    weights = _trapezoid_weights(times, ~y.isnan())
    first = result._source.run_of().problem.rows.since[:, 0].expand(count)
    values = {
        "first_time": first,
        "duration": weights.sum(1),
        "gross_area": (weights * y).nansum(1),
    }
    values["grows"] = (~curve.objections()[NO_GROWTH]).expand(count).to(first)
    errors = {"gross_area": (variance * weights.square().sum(1)).sqrt()}
    size, own, response = _path(result)
    capacity = curve.capacity.expand(count)[:, None]
    shares = size / capacity
    low, high = _steepest_stretch(times, shares, own / capacity, curve.least_resolved.expand(count))
    half = (shares.cummax(1).values - 0.5).abs().nan_to_num(torch.inf).argmin(1, keepdim=True)
    values["before"] = (shares.gather(1, (low - 1).clamp(min=0)) * (low > 0))[:, 0]
    values["half_grown"] = (shares >= 0.5).any(1).to(first)
    responses = {}
    for name, row in {"low": low, "high": high, "half": half}.items():
        values[f"{name}_time"] = times.gather(1, row)[:, 0] - first
        values[name] = size.gather(1, row)[:, 0]
        errors[name] = own.gather(1, row)[:, 0]
        responses[name] = gather_steps(response, row)[:, 0]
    return Measured(values, errors, responses)
