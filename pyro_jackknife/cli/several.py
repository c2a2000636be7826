"""Fit several models to one file, and keep each one's warnings apart."""

import argparse
import warnings
from typing import NamedTuple

from .._io.tables.reader import SeriesTable
from .._judging.ranking import Scored, scored
from .._model.base import StateSpaceModel
from .._results.result import Result
from .fitting import fit


class Fitted(NamedTuple):
    result: Result
    score: Scored
    warnings: list[str]


def fit_each(
    args: argparse.Namespace, models: dict[str, StateSpaceModel], table: SeriesTable
) -> dict[str, Fitted]:
    found = {}
    for name, model in models.items():
        with warnings.catch_warnings(record=True) as said:
            result = fit(args, model, table)
        found[name] = Fitted(result, scored(name, result), [str(w.message) for w in said])
    return found
