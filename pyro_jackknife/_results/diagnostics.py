"""What the checks of the prediction errors found, in figures and in words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._status import Status, has_failed
from .checks import FOUND, LAGS, Z95, Cause, Checks, autocorrelations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINDINGS = {
    Cause.OUTLIERS: "outliers",
    Cause.CHANGING_NOISE: "noise that changes",
    Cause.DRIFT: "an unknown that drifts",
    Cause.CORRELATED: "errors correlated in time (the model misses some dynamics)",
    Cause.CROSSED: "errors correlated between outputs",
    Cause.NARROW: "intervals too narrow (more noise than the model allows)",
    Cause.WIDE: "intervals too wide (less noise than the model assumes)",
}


@dataclass(repr=False)
class Diagnostics:
    """Innovation checks. Each figure has shape `(*batch,)`, and is that of the worst output."""

    innovations: Tensor
    """The normalised prediction errors `(*batch, T, m)`, NaN where `y` is missing or was gated.

    For readings with a law of their own, such as counts, they are randomised quantile residuals.
    """
    mean_square: Tensor
    """Near 1 when the predicted spread is right."""
    autocorrelation: Tensor
    """Between one reading's error and the next. Near 0 when the model misses nothing."""
    whiteness: Tensor
    """The p-value of a portmanteau test over ten lags, allowing for the number of outputs."""
    coverage: Tensor
    """The share of all the readings inside their 95% prediction intervals."""
    ok: Tensor
    """Whether the series passes every check. One that is a `poor fit` never does."""
    verdict: str
    """The findings, in one line."""

    def plot(self, series: int | tuple[int, ...] = 0) -> "Figure":
        """A figure of one series' innovations, their autocorrelation and their spread."""
        from .checks_plots import plot_innovations

        index = series_index(series, self.ok.shape)
        z = self.innovations.reshape(-1, *self.innovations.shape[-2:])[index]
        title = self.verdict
        if self.ok.dim():
            alone = Checks.of(z[None], None, False)
            title = diagnose(alone, z[None], torch.zeros_like(z[:1, 0]), torch.Size()).verdict
        return plot_innovations(z, autocorrelations(z, 2 * LAGS)[0], Z95, title)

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


def _at_greatest(values: Tensor, sizes: Tensor) -> Tensor:
    return values.gather(1, sizes.nan_to_num(-1.0).argmax(1, keepdim=True))[:, 0]


def _worst_lag(checks: Checks, p_value: Tensor) -> str:
    """Of one series whose errors are correlated."""
    every = checks.correlations[0]
    worst = int(every.abs().argmax())
    lag = worst // every.shape[1] + 1
    named = f", lag-{lag} correlation {every.flatten()[worst]:.2f}" if lag > 1 else ""
    return f"{named}, p = {float(p_value):.1g} over {LAGS} lags"


def diagnose(checks: Checks, errors: Tensor, status: Tensor, batch: torch.Size) -> Diagnostics:
    """`errors` are those of this run's own rows, `(series, T, m)`."""
    found = checks.findings(FOUND).any(2)
    excess = checks.mean_square - 1 - checks.mean_square.log()
    square = _at_greatest(checks.mean_square, checks.readings * excess)
    first = _at_greatest(checks.correlations[:, 0], checks.correlations[:, 0].abs())
    p_value = (checks.whiteness.amin(1) * errors.shape[2]).clamp(max=1)
    coverage = (errors.abs() <= Z95).sum((1, 2)) / (~errors.isnan()).sum((1, 2)).to(square)
    usable = (checks.readings.sum(1) >= 2) & square.isfinite() & ~has_failed(status)
    findings = {"no usable fit": ~usable}
    findings |= {words: usable & found[:, cause] for cause, words in _FINDINGS.items()}
    findings["a poor fit (see `notes`)"] = usable & ~found.any(1) & (status == Status.POOR_FIT)
    ok = ~torch.stack(list(findings.values())).any(0)
    if batch:
        parts = [f"{int(v.sum())} with {k}" for k, v in findings.items() if v.any()]
        verdict = "; ".join([f"{int(ok.sum())} of {ok.numel()} series look right", *parts]) + "."
    else:
        said = " and ".join(k for k, v in findings.items() if v)
        lags = _worst_lag(checks, p_value) if found[0, Cause.CORRELATED] else ""
        verdict = (
            f"{said.capitalize() or 'The prediction errors look right'}: mean square "
            f"{square[0]:.2f}, lag-1 correlation {first[0]:.2f}{lags}, 95% intervals cover "
            f"{coverage[0]:.0%}."
        )
    figures = [v.reshape(batch) for v in (square, first, p_value, coverage, ok)]
    return Diagnostics(errors.reshape(*batch, *errors.shape[1:]), *figures, verdict)  # type: ignore[call-arg,arg-type]
