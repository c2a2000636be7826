"""Smooth an ensemble: forward with a lag, or backward where the members are plenty."""

import torch
from torch import Tensor

from .._ops.gaussian import wrap
from .inflation import SamplingError

_WORTH = 1.5
"""A reading helps an earlier row if it takes this many times the variance that chance would."""
_WASTED = 1.5
"""By default a row hears later ones until their shortfalls from that add up to so much. Hearing on
gains a little on Lorenz-96, and loses more on random walks."""
_LONGEST = 50
"""And it hears at most so many, which bounds the cost."""
_ROUND_OFF = 1e6
"""In units of the last place: a state with less spread than this has none for the smoother."""
_NULL = {torch.float64: 1e-5, torch.float32: 1e-3}
"""By precision, the scaled singular value below which the ensemble does not span a direction."""


class Lagged:
    """The earlier rows that still take part in each analysis.

    Evensen and van Leeuwen (2000), "An Ensemble Kalman Smoother for Nonlinear Dynamics".
    """

    def __init__(self, lag: int | None, read: Tensor) -> None:
        """`read` marks the rows that have readings, `(series, T)`. Only those count as lag."""
        self.lag = lag
        self.read = read
        self.last = read.flip(1).cumsum(1).flip(1) == read.long()
        """Whether no later row has any."""
        self.open: Tensor | None = None
        """`(series, N, rows, size)`."""
        self.heard = read[:, :0].double()
        """By each of those, in rows."""
        self.closed: list[Tensor] = []

    def _costs(self, sampling: SamplingError, rows: int) -> Tensor:
        """What one reading counts for each open row: a row, or more if it was mostly chance."""
        taken = sampling.taken.reshape(len(self.read), -1, rows, sampling.taken.shape[-1] // rows)
        spurious = sampling.spurious.detach().flatten(1).mean(1, keepdim=True)
        wasted = _WORTH - taken[:, :, :-1].nanmean((1, 3)) / spurious
        return (wasted * (_LONGEST / _WASTED)).nan_to_num(_LONGEST, _LONGEST).clamp(min=1)

    def take(self, updated: Tensor, sampling: SamplingError, row: int) -> None:
        """The open rows and then this one, after its analysis."""
        longest = _LONGEST if self.lag is None else self.lag
        cost = self.read[:, row, None].double()
        if self.lag is None:
            cost = cost * self._costs(sampling, updated.shape[2])
        now = updated[:, :, -1:]
        if self.open is not None:
            hears = (self.heard < longest)[:, None, :, None]
            now = torch.cat([updated[:, :, :-1].where(hears, self.open), now], 2)
        heard = torch.nn.functional.pad(self.heard + cost, (0, 1))
        heard = heard.masked_fill(self.last[:, row, None], longest)
        heard = heard.flip(1).cummax(1).values.flip(1)  # a row closes with any later one
        done = int((heard >= longest).all(0).sum())
        if done:
            self.closed.append(now[:, :, :done].clone())
        self.open = now[:, :, done:] if done < now.shape[2] else None
        self.heard = heard[:, done:]

    def members(self) -> Tensor:
        """After the last row: `(series, T, N, size)`."""
        return torch.cat(self.closed, 2).transpose(1, 2)


def backward_pass(before: Tensor, after: Tensor, angles: tuple[bool, ...]) -> Tensor:
    """Rauch, Tung and Striebel's, on the members about each analysis, `(series, T, N, size)`.

    It hears all the later rows at no more cost, but inverts the forecast's sample covariance.
    """
    before = before.nan_to_num(0.0, 0.0, 0.0)
    members = [after[:, -1]]
    least = _ROUND_OFF * torch.finfo(after.dtype).eps * before.abs().amax(2, keepdim=True)
    for k in range(after.shape[1] - 1, 0, -1):
        forecast, earlier = (v - v.mean(1, keepdim=True) for v in (before[:, k], after[:, k - 1]))
        scale = forecast.norm(dim=1, keepdim=True) + least[:, k]
        scale = torch.where(scale > 0, scale, 1.0)
        gain = torch.linalg.pinv(forecast / scale, atol=_NULL[after.dtype]) @ earlier
        members.append(after[:, k - 1] + wrap(members[-1] - before[:, k], angles) / scale @ gain)
    return torch.stack(members[::-1], 1)
