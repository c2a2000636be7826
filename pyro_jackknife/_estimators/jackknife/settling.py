"""Watch a stream's prediction errors for the row from which the estimates have settled."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._ops.batches import choose
from ..._results.checks import LAGS, portmanteau

_RECENT = 100
"""Each test looks back over so many rows, and none comes before twice as many. Their mean square
and their correlation then have standard errors of 0.14 and 0.1."""
_LEVERAGE = 0.03
"""Below this mean share of the predictions' variance, the estimates' errors no longer matter."""
_BLOCK = 2**14
"""Rows times series that are tested at once, which bounds the memory."""


class Watch(NamedTuple):
    errors: Tensor
    """The latest innovations, `(series, recent, m)`."""
    leverage: Tensor
    products: Tensor
    """Of all the innovations since the burn-in with earlier ones, by lag from 0."""
    pairs: Tensor
    """The number of terms in each of those sums."""


def _steady(z: Tensor, present: Tensor, leverage: Tensor) -> Tensor:
    """Whether the recent errors are within two standard errors of white, with little leverage."""

    def recent(v: Tensor) -> Tensor:
        total = v.cumsum(1)
        return total[:, _RECENT:] - total[:, :-_RECENT]

    square = recent(z * z) / recent(present)
    lagged = recent(z * z.roll(1, 1)) / (recent(present * present.roll(1, 1)) * square)
    usual = (square > 0.75) & (square < 1.3) & (lagged.nan_to_num().abs() < 2 / _RECENT**0.5)
    slight = recent(leverage.nan_to_num()) < _LEVERAGE * recent(present.amax(2))
    return (usual | square.isnan()).all(2) & slight


def _test(watch: Watch, errors: Tensor, leverage: Tensor, due: Tensor) -> tuple[Watch, Tensor]:
    """Take in some rows, and say which of those that are `due` pass at the 5% level."""
    rows = due.shape[1]
    tested = bool(due.any())
    errors = torch.cat([watch.errors, errors], 1)
    leverage = torch.cat([watch.leverage, leverage], 1)
    z = errors.nan_to_num()
    present = (~errors.isnan()).to(errors.dtype)

    def by_lag(earlier: Tensor, v: Tensor) -> Tensor:
        terms = [v[:, -rows:] * v[:, -rows - k : v.shape[1] - k] for k in range(LAGS + 1)]
        running = [t.cumsum(1) if tested else t.sum(1, keepdim=True) for t in terms]
        return earlier[:, None] + torch.stack(running, 2)

    products = by_lag(watch.products, z)
    pairs = by_lag(watch.pairs, present)
    if tested:
        means = products / pairs.clamp(min=1)
        p_value = portmanteau((means[:, :, 1:] / means[:, :, :1]).nan_to_num(), pairs[:, :, 1:])
        due = due & _steady(z, present, leverage) & (p_value > 0.05)
    return Watch(errors[:, -_RECENT:], leverage[:, -_RECENT:], products[:, -1], pairs[:, -1]), due


def settled_rows(
    watch: Watch | None,
    errors: Tensor,
    leverage: Tensor,
    number: Tensor,
    burn_in: int,
    waiting: Tensor,
) -> tuple[Watch, Tensor]:
    """Which rows of the `waiting` series pass; `number` counts the observed rows so far.

    Recent errors must be steady. All errors since the burn-in must also look white, and that is
    what tells a wrong model, whose noise estimates have absorbed its misfit.
    """
    count, length, m = errors.shape
    errors, leverage = (choose(number <= burn_in, torch.nan, v) for v in (errors, leverage))
    if watch is None:
        blank = errors.new_full((count, _RECENT, m), torch.nan)
        zero = errors.new_zeros(count, LAGS + 1, m)
        watch = Watch(blank, blank[..., 0], zero, zero)
    due = (number >= 2 * _RECENT) & waiting[:, None]
    passed = torch.zeros_like(due)
    first = 0
    while first < length and waiting.any():
        # Rows before the next one that is due are only summed.
        end = first + int((due[:, first:].any(0).cumsum(0) == 0).sum())
        rows = slice(first, end if end > first else first + max(_BLOCK // count, 16))
        watch, passed[:, rows] = _test(watch, errors[:, rows], leverage[:, rows], due[:, rows])
        due = due & ~passed.any(1, keepdim=True)
        first = rows.stop
    return watch, passed
