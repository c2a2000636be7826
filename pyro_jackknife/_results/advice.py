"""The note on a poor fit: its cause, and the one change that serves."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.batches import series_label
from .checks import Cause, Checks

POOR = "A poor fit, with intervals that are not to be trusted"
PROCESS_NOISE = (
    "the residuals are correlated in time, as process noise or a wrong model makes them. Use "
    "JackknifeFilter."
)
_NAMED_ROWS = 10


class Names(NamedTuple):
    """What advice calls things."""

    batch: torch.Size
    first: int
    """The series before these, if they are a piece of a larger batch."""
    earlier: int
    """The rows of a stream that were judged along with this run's."""
    outputs: tuple[str, ...]
    unknowns: list[str]
    """That of each coordinate."""
    noise_free: bool
    gated: bool

    def rows(self, rows: list[int]) -> str:
        own = [str(row - self.earlier) for row in rows if row >= self.earlier]
        if not own:
            return "an earlier row"
        more = f" and {len(own) - _NAMED_ROWS} more" if len(own) > _NAMED_ROWS else ""
        return f"row{'s' * (len(own) > 1)} {', '.join(own[:_NAMED_ROWS])}{more}"


def _remedy(cause: Cause, checks: Checks, series: int, output: int, names: Names) -> str:
    """What is wrong with one series, and the one change that serves."""
    reading = f"`{names.outputs[output]}`"
    if cause == Cause.CHANGING_NOISE:
        row = names.rows([int(checks.noise.row[series, output])])
        return (
            f"the noise of {reading} changes near {row}. Use JackknifeFilter with forgetting=0.98, "
            "or write the change into the model."
        )
    if cause == Cause.OUTLIERS:
        rows = names.rows(checks.outliers[series, :, output].nonzero()[:, 0].tolist())
        if names.gated:
            return (
                f"{reading} jumps at {rows}, which the gate let in. Lower a gate that is above 4. "
                "If the shift lasts, leave out the readings on the faulty side of it."
            )
        return f"{reading} has outliers, at {rows}. Give the filter gate=4, or make them NaN."
    if cause == Cause.DRIFT and checks.drift is not None:
        place = int(checks.drift.chance[series].argmin())
        name = names.unknowns[place]
        return (
            f"`{name}` changes near {names.rows([int(checks.drift.row[series, place])])}. Use "
            f'JackknifeFilter with drifting="{name}", or give Joint a walk= for it.'
        )
    if cause == Cause.CORRELATED and names.noise_free:
        return PROCESS_NOISE
    if cause == Cause.CORRELATED:
        return (
            f"the errors of {reading} are correlated in time. The equations lack a state, such as "
            "a trend or a season, or one of their numbers is wrong."
        )
    if cause == Cause.CROSSED:
        return (
            "the errors of different outputs are correlated. Estimate the cross terms of the "
            "noise, by JackknifeFilter with correlated=True."
        )
    return (
        f"the errors of {reading} are {checks.mean_square[series, output].sqrt():.2g} times their "
        "predicted size. Leave the noise levels unset, for JackknifeFilter to estimate."
    )


def advice(checks: Checks, grave: Tensor, names: Names) -> list[str]:
    """A note for each cause that leads among the `grave` findings, the commonest first."""
    marks = grave.any(2)
    leading = marks & (marks.cumsum(1) == 1)
    notes = []
    counts = leading.sum(0).tolist()
    for cause in sorted((v for v in Cause if counts[v]), key=lambda v: -counts[v]):
        series, *others = leading[:, cause].nonzero()[:, 0].tolist()
        where = ""
        if names.batch:
            label = series_label(series, names.batch)
            label = f"series {names.first + series}" if names.first else label
            where = f" in {len(others) + 1} series; in {label}" if others else f" in {label}"
        output = int(grave[series, cause].byte().argmax())
        remedy = _remedy(cause, checks, series, output, names)
        notes.append(f"{POOR}{where}: {remedy}")
    return notes


def poor_fits(
    usable: Tensor, objections: dict[str, Tensor], checks: Checks | None, names: Names
) -> tuple[Tensor, list[str]]:
    """Which `usable` series a method objects to, or else fail the checks; and what to say."""
    poor = torch.zeros_like(usable)
    said = []
    for message, series in objections.items():
        if count := int((series & usable).sum()):
            said.append(message.format(count))
        poor |= series & usable
    if checks is None:
        return poor, said
    grave = checks.grave(names.noise_free) & (usable & ~poor)[:, None, None]
    return poor | grave.flatten(1).any(1), said + advice(checks, grave, names)
