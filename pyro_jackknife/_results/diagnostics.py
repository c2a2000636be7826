"""Checks of the one-step prediction errors, which are white with unit variance if all is well."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAGS = 10
"""The usual number for a portmanteau test: more would dilute a fault at the first few."""
_SIGNIFICANCE = 0.002
"""Of each check, so that a sound plate of a hundred series seldom has a false alarm."""
_MATERIAL = 0.2
"""A mean square nearer 1 than this changes the intervals by under a tenth, however significant."""
Z95 = 1.959964
"""The standard normal's 97.5% point."""


def autocorrelations(innovations: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """About zero, `(..., lags, m)` from `(..., T, m)` with NaNs; and the pairs behind each."""
    present = (~innovations.isnan()).to(innovations.dtype)
    z = innovations.nan_to_num()

    def lagged(v: Tensor) -> Tensor:
        sums = [(v[..., k:, :] * v[..., :-k, :]).sum(-2) for k in range(1, lags + 1)]
        return torch.stack(sums, -2)

    square = (z * z).sum(-2, keepdim=True) / present.sum(-2, keepdim=True)
    pairs = lagged(present)
    return (lagged(z) / (pairs * square)).nan_to_num(), pairs


def portmanteau(correlation: Tensor, pairs: Tensor) -> Tensor:
    """Box and Pierce's p-value `(...,)` of autocorrelations `(..., lags, m)` and their pairs."""
    statistic = (pairs * correlation**2).sum((-2, -1))
    freedom = (pairs > 0).sum((-2, -1)).clamp(min=1).to(statistic.dtype)
    return torch.special.gammaincc(freedom / 2, statistic / 2)


def whiteness(innovations: Tensor) -> Tensor:
    """That p-value over ten lags of every output."""
    return portmanteau(*autocorrelations(innovations, LAGS))


@dataclass(repr=False)
class Diagnostics:
    """Innovation checks. Each figure has shape `(*batch,)`, and is taken over all outputs."""

    innovations: Tensor
    """The normalised prediction errors `(*batch, T, m)`, NaN where `y` is missing."""
    mean_square: Tensor
    """Near 1 when the predicted spread is right."""
    autocorrelation: Tensor
    """At lag one, for the output where it is largest. Near 0 when the model misses nothing."""
    whiteness: Tensor
    """The p-value of a portmanteau test over ten lags."""
    coverage: Tensor
    """The share of readings inside their 95% prediction intervals."""
    ok: Tensor
    """Whether the series passes every check."""
    verdict: str
    """The findings, in one line."""

    def plot(self, series: int | tuple[int, ...] = 0) -> "Figure":
        """A figure of one series' innovations, their autocorrelation and their spread."""
        from .checks_plots import plot_innovations

        index = series_index(series, self.ok.shape)
        z = self.innovations.reshape(-1, *self.innovations.shape[-2:])[index]
        return plot_innovations(z, autocorrelations(z, 2 * LAGS)[0], Z95, diagnose(z).verdict)

    def __repr__(self) -> str:
        return self.verdict


def series_index(series: int | tuple[int, ...], batch: torch.Size) -> int:
    """The place of a series in the flattened batch."""
    places = torch.arange(batch.numel(), device="cpu")
    try:
        return int(places[series] if isinstance(series, int) else places.reshape(batch)[series])
    except (IndexError, TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"`series` must pick one series of the batch {tuple(batch)}, not be {series!r}."
        ) from None


def _worst_lag(z: Tensor, p_value: Tensor) -> str:
    """Of one series whose errors are correlated."""
    every = autocorrelations(z, LAGS)[0]
    worst = int(every.abs().argmax())
    lag = worst // every.shape[1] + 1
    named = f", lag-{lag} correlation {every.flatten()[worst]:.2f}" if lag > 1 else ""
    return f"{named}, p = {p_value:.1g} over {LAGS} lags"


def diagnose(innovations: Tensor, failed: Tensor | None = None) -> Diagnostics:
    """Test the size of the errors `(*batch, T, m)` by chi-squared, and their correlation."""
    z = innovations.detach()
    count = (~z.isnan()).sum((-2, -1)).to(z.dtype)
    square = (z * z).nansum((-2, -1)) / count
    lagged = autocorrelations(z, 1)[0][..., 0, :]
    first = lagged.gather(-1, lagged.abs().argmax(-1, keepdim=True))[..., 0]
    p_value = whiteness(z)
    coverage = (z.abs() <= Z95).sum((-2, -1)) / count
    below = torch.special.gammainc(count / 2, count * square / 2)
    usable = (count >= 2) & square.isfinite() & (True if failed is None else ~failed)
    narrow = (below > 1 - _SIGNIFICANCE / 2) & (square > 1 + _MATERIAL)
    wide = (below < _SIGNIFICANCE / 2) & (square < 1 - _MATERIAL)
    correlated = usable & (p_value < _SIGNIFICANCE)
    findings = {
        "no usable fit": ~usable,
        "intervals too narrow (more noise than the model allows)": usable & narrow,
        "intervals too wide (less noise than the model assumes)": usable & wide,
        "errors correlated in time (the model misses some dynamics)": correlated,
    }
    ok = ~torch.stack(list(findings.values())).any(0)
    if ok.dim():
        parts = [f"{int(v.sum())} with {k}" for k, v in findings.items() if v.any()]
        verdict = "; ".join([f"{int(ok.sum())} of {ok.numel()} series look right", *parts]) + "."
    else:
        said = " and ".join(k for k, v in findings.items() if v)
        verdict = (
            f"{said.capitalize() or 'The prediction errors look right'}: mean square {square:.2f}, "
            f"lag-1 correlation {first:.2f}{_worst_lag(z, p_value) if correlated else ''}, 95% "
            f"intervals cover {coverage:.0%}."
        )
    return Diagnostics(z, square, first, p_value, coverage, ok, verdict)
