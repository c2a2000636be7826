"""Fit several models to one file, and keep each one's warnings apart."""

import argparse
import importlib
import multiprocessing
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import torch

from .._io.tables.reader import SeriesTable
from .._judging.ranking import Scored, scored
from .._model.base import StateSpaceModel
from .._progress import showing
from .._results.result import Result
from .choices import MODELS
from .fitting import fit

_SMALL = 100_000
"""Readings. So small a fit is mostly Python, which leaves all cores but one idle."""


class Fitted(NamedTuple):
    result: Result
    score: Scored
    warnings: list[str]


Fits = dict[str, Fitted]


@contextmanager
def _beside(work: Callable[[], Fits]) -> Iterator[Callable[[], Fits]]:
    """Do `work` in a forked process. Gives a call that waits for it, and is empty if it failed."""
    ours, theirs = multiprocessing.Pipe(duplex=False)

    def help_out() -> None:
        try:
            torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
            with showing(False):
                theirs.send_bytes(pickle.dumps(work()))
        finally:
            os._exit(0)

    def collect() -> Fits:
        with suppress(EOFError, OSError):
            return pickle.loads(ours.recv_bytes())
        return {}

    helper = multiprocessing.get_context("fork").Process(target=help_out, daemon=True)
    with ours:
        with theirs:
            helper.start()
        try:
            yield collect
        finally:
            helper.kill()
            helper.join()


def fit_each(
    args: argparse.Namespace, models: dict[str, StateSpaceModel], table: SeriesTable
) -> Fits:
    def one(name: str) -> Fitted:
        with warnings.catch_warnings(record=True) as said:
            result = fit(args, models[name], table)
        return Fitted(result, scored(name, result), [str(w.message) for w in said])

    # Other methods may draw from torch's generator, whose order has to repeat.
    plain = args.method == "jackknife" and not (args.random or args.device or args.scheduler)
    idle = table.y.numel() <= _SMALL and torch.get_num_threads() > 1
    forks = sys.platform == "linux" and not multiprocessing.parent_process()
    lent, found = [name for name in list(models)[1::2] if name in MODELS], Fits()  # these pickle
    if lent and plain and idle and forks:
        with _beside(lambda: {name: one(name) for name in lent}) as collect:
            found = {name: one(name) for name in models if name not in lent}
            if args.out is not None:  # the wait is time enough for this
                importlib.import_module("matplotlib.pyplot")
            found |= collect()
    return {name: found.get(name) or one(name) for name in models}
