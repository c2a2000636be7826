"""Profile likelihoods, and the intervals that they give."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._ops.nested import Tensors
from .diagnostics import series_index

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Profile:
    """What `fit.profile()` found."""

    intervals: Tensors
    """By name, `(2, *batch, ...)`. An open end is that of the unknown's range, such as 0 or inf."""
    open: Tensors
    """In the same shapes, whether the data leave each end open."""
    better: Tensors | None
    """If a better optimum than the fit's was met: the best values, fit for `params=` or guesses."""
    gain: Tensor
    """How much higher their log-likelihood is, `(*batch,)`."""
    curves: dict[str, tuple[Tensor, Tensor]]
    """For each number, the values tried and the log-likelihood's fall there, `(*batch, points)`."""
    table: "pd.DataFrame"
    """The estimates at the top of the likelihood, the intervals, and notes of open ends."""
    limit: float
    """The fall at which an interval ends."""

    def plot(self, series: int | tuple[int, ...] = 0) -> "Figure":
        """A panel for each number, of one series."""
        from .checks_plots import plot_profiles

        index = series_index(series, self.gain.shape)
        curves = {
            label: torch.stack(curve).reshape(2, self.gain.numel(), -1)[:, index]
            for label, curve in self.curves.items()
        }
        return plot_profiles(curves, self.limit)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format)
        if self.better is None:
            return table
        return f"{table}\nA better optimum was found, by {self.gain.max():.3g}: see `better`."
