"""Profile likelihoods: from walks in the coordinates to intervals for the unknowns."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments import Names, check_names, listed
from .._errors import FilterWarning, warn
from .._model.base import components
from .._model.layout import Block
from .._ops.least_squares import Minimum
from .._ops.nested import map_tensors
from .._results.profile import Profile
from .._results.record import Record
from .search import TIE
from .walk import Surface, Walked, walk


class _Entries(NamedTuple):
    """Profiles in the unknowns' own units, with the axes `(problems, entries)` in front."""

    ends: Tensor
    open: Tensor
    values: Tensor


def _own(block: Block) -> int:
    """How many of its first coordinates each decide one entry alone."""
    if block.kind == "noise":
        return len(block.variances)
    return block.size if block.kind in ("bounded", "diagonal root") else 0


def _entries(block: Block, ends: Tensor, values: Tensor) -> _Entries:
    def decoded(free: Tensor) -> Tensor:
        if block.kind == "bounded":
            return block.decode(free.mT).reshape(free.mT.shape).mT
        return free.exp() if block.kind == "noise" else free.clamp(min=0) ** 2

    if block.high and not block.low:  # this map runs downwards
        ends = ends.flip(2)
    unbounded = ends.isinf() | (ends <= 0) & bool(block.root_entries)
    return _Entries(decoded(ends), unbounded, decoded(values))


def _placed(block: Block, ends: Tensor, batch: torch.Size, blank: float) -> Tensor:
    """`(2, *batch, ...)` in the unknown's shape. Only a covariance's diagonal has profiles."""
    ends = ends.permute(2, 0, 1).reshape(2, *batch, -1)
    if block.kind == "bounded":
        return ends.reshape((2, *batch, *block.shape))
    whole = ends.new_full((2, *batch, *block.shape), blank)
    places = block.variances or list(range(block.size))
    whole[..., places, places] = ends
    return whole


def _about_the_best(
    surface: Surface, top: Minimum, places: list[int], root: float
) -> tuple[Minimum, Walked]:
    """Walk, and twice more if that meets a better optimum."""
    for final in (False, False, True):
        walked = walk(surface, top, places, root, final)
        if final or not (walked.best.cost < top.cost - 2 * TIE).any():
            break
        top = surface.polished(walked.best.theta)
    return top, walked


@torch.no_grad()
def profile(surface: Surface, result: Record, names: Names, level: float) -> Profile:
    import pandas as pd

    if not 0 < level < 1:
        raise ValueError(f"`level` must be a number above 0 and below 1, not {level!r}.")
    layout = surface.layout.public
    batch = surface.batch
    offered = {block.name: block for block in layout if _own(block)}
    check_names("names", listed(names), offered)
    blocks = [offered[name] for name in dict.fromkeys(listed(names)) or offered]
    places = [i for block in blocks for i in layout.places([block.name])[: _own(block)]]
    root = float(torch.special.ndtri(surface.theta.new_tensor((1 + level) / 2)))
    first = surface.polished(surface.theta)
    top, walked = _about_the_best(surface, first, places, root)
    gain = (first.cost - top.cost).nan_to_num()
    better = None
    if (gain > 2 * TIE).any():
        better = layout.decode(top.theta.reshape(*batch, -1))
        warn(
            f"The profile met a better optimum than the fit's, by {float(gain.max()):.3g} in "
            "log-likelihood. The intervals are about that one: refit from `better`.",
            FilterWarning,
        )
    values = torch.cat([top.theta[:, places, None], walked.values], 2)
    falls = torch.nn.functional.pad(walked.falls, (1, 0)).reshape(*batch, len(places), -1)
    sizes = [_own(block) for block in blocks]
    parts = zip(blocks, walked.ends.split(sizes, 1), values.split(sizes, 1), strict=True)
    found = {part[0]: _entries(*part) for part in parts}
    every = map_tensors(lambda *v: torch.cat(v, 1), *found.values())
    labels = layout.labels(components(result._info.states, result._info.observed))
    labels = [labels[i] for i in places]
    cells = {
        "estimate": every.values[..., 0],
        "lower": every.ends[..., 0],
        "upper": every.ends[..., 1],
    }
    table = pd.DataFrame(
        {name: v.flatten().cpu().numpy() for name, v in cells.items()},
        pd.MultiIndex.from_product([range(len(gain)), labels], names=["series", "parameter"]),
    )
    notes = np.array(["", "open below", "open above", "open"])
    table["note"] = notes[(every.open[..., 0] + 2 * every.open[..., 1]).flatten().cpu().numpy()]
    curves = zip(every.values.reshape_as(falls).unbind(-2), falls.unbind(-2), strict=True)
    return Profile(
        intervals={b.name: _placed(b, v.ends, batch, torch.nan) for b, v in found.items()},
        open={b.name: _placed(b, v.open, batch, False) for b, v in found.items()},
        better=better,
        gain=gain.reshape(batch),
        curves=dict(zip(labels, curves, strict=True)),
        table=table if batch else table.droplevel("series"),
        limit=root**2 / 2,
    )
