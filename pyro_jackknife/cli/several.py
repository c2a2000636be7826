"""Fit several models to one file, and keep each one's warnings apart."""

import argparse
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch

from .._io.tables.reader import SeriesTable
from .._model.base import StateSpaceModel
from .._results.result import Result
from .fitting import fit

_SMALL = 20_000
"""Readings. So small a fit is mostly tracing and compiling, which two threads can overlap, and an
interrupt has only a moment to wait for it."""


class Fitted(NamedTuple):
    result: Result
    warnings: list[str]


def fit_each(
    args: argparse.Namespace, models: dict[str, StateSpaceModel], table: SeriesTable
) -> dict[str, Fitted]:
    said: dict[int, list[str]] = {}

    def hear(message: object, *_: object, **__: object) -> None:
        said.setdefault(threading.get_ident(), []).append(str(message))

    @torch.no_grad()
    def one(model: StateSpaceModel) -> Fitted:
        result = fit(args, model, table)
        return Fitted(result, list(dict.fromkeys(said.pop(threading.get_ident(), []))))

    # Other methods may draw from torch's one generator, whose order has to repeat.
    plain = args.method == "jackknife" and not (args.random or args.device or args.scheduler)
    overlap = plain and table.y.numel() <= _SMALL and torch.get_num_threads() > 1
    with warnings.catch_warnings(action="always"), ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = hear
        return dict(zip(models, (pool.map if overlap else map)(one, models.values()), strict=True))
