"""A list of series of unequal lengths, as one batch that is padded with NaN."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def _has_rows(value: object) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", None) != 0


def is_ragged(value: object, width: int | None = None) -> bool:
    """Whether it lists series. With the `width` of a row, arrays of one length may do so too."""
    if not isinstance(value, list | tuple) or not value or isinstance(value[0], str):
        return False
    if not all(map(_has_rows, value)):
        return False
    if len({len(v) for v in value}) > 1:
        # Rows of a table, one of which is short, are a mistake and not a batch.
        return width in (None, 1) or np.ndim(value[0][:1]) == 2
    labelled = all(getattr(v, "ndim", 0) == 2 and hasattr(v, "iloc") for v in value)
    columns = width == 1 and all(getattr(v, "ndim", 0) == 1 and len(v) > 1 for v in value)
    return labelled or columns


def each(name: str, value: Any, lengths: list[int]) -> Sequence:
    """An argument that has an entry for each series, as long as that series."""
    given: Sequence[Any] = value if isinstance(value, list | tuple) else [None]
    found = [len(v) if _has_rows(v) else None for v in given]
    if found != lengths:
        raise ValueError(
            f"`y` lists {len(lengths)} series, of {', '.join(map(str, lengths[:3]))}"
            f"{', ...' * (len(lengths) > 3)} rows. Give `{name}` as a list of the same lengths."
        )
    return value


def padded(series: Sequence[Tensor]) -> Tensor:
    """`(count, T, ...)`."""
    return torch.nn.utils.rnn.pad_sequence(list(series), True, torch.nan)
