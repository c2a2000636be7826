"""Three public data sets. `NOTICES.txt`, beside them, gives their sources and licences."""

from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

__all__ = ["Dataset", "ecoli_plate", "hare_lynx", "nile", "path"]

_NAMES = ("nile", "hare_lynx", "ecoli_plate", "ecoli_map")


class Dataset(NamedTuple):
    """Data in the shapes that `run` takes."""

    y: Tensor
    times: Tensor
    names: tuple[str, ...]
    """Of the series in a batch, or else of the outputs."""


def path(name: str) -> Path:
    """The CSV file of `"nile"`, `"hare_lynx"` or `"ecoli_plate"`; or `"ecoli_map"`, its labels."""
    if name not in _NAMES:
        raise ValueError(f"`name` must be one of {', '.join(_NAMES)}, not {name!r}.")
    return Path(str(resources.files(__name__) / f"{name}.csv"))


def _load(name: str) -> Dataset:
    header, *lines = path(name).read_text().splitlines()
    table = torch.from_numpy(np.loadtxt(lines, delimiter=","))
    return Dataset(
        table[:, 1:].contiguous(), table[:, 0].contiguous(), tuple(header.split(",")[1:])
    )


def nile() -> Dataset:
    """The yearly flow of the Nile at Aswan, 1871-1970, in 1e8 cubic metres: `y` is `(100, 1)`."""
    return _load("nile")


def hare_lynx() -> Dataset:
    """Thousands of hare and lynx pelts traded in each year of 1900-1920: `y` is `(21, 2)`."""
    return _load("hare_lynx")


def ecoli_plate() -> Dataset:
    """The optical density of E. coli in 96 wells, with times in hours: `y` is `(96, 104, 1)`."""
    y, times, names = _load("ecoli_plate")
    return Dataset(y.T[..., None].contiguous(), times, names)
