"""The `pyro-jackknife` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path

import torch

from .. import _early
from .._errors import DataError, FilterError
from .._judging.ranking import ranking_of
from .._model.base import outputs_of
from .._ops.random import seeded
from . import files, screen
from .choices import ESTIMATORS, METHODS, chosen_models, wants_blank
from .fitting import fit, read_batch
from .flags import parse
from .folder import Folder
from .report import Grouping, Report
from .several import fit_each

__all__ = ["main"]

_BAD_INPUT, _FAILED_FIT = 2, 3


def _fitted(args: argparse.Namespace, folder: Folder | None, notices: screen.Notices) -> Report:
    models = chosen_models(args)
    if len({(len(outputs_of(m)), tuple(m.inputs)) for m in models.values()}) > 1:
        raise DataError("Models that are ranked must have the same outputs and inputs.")
    table = read_batch(args, next(iter(models.values())))
    notices.names = table.names
    if wants_blank(args, table) and args.method in ESTIMATORS:
        notices("These are wells, so each one's blank is estimated. --blank VALUE fixes it.")
        args.blank = "estimate"
        models = chosen_models(args)
    grouping = Grouping.of(table, args.by, args.control)
    if grouping and (args.random or len(table.names) < 2):
        raise DataError("--by needs several series, each fitted by itself and not with --random.")
    if folder is not None:
        folder.check(files.expected(args, table, list(models.values())))
    if len(models) == 1:
        return Report(table, fit(args, models[args.model[0]], table), grouping)
    if args.method not in METHODS:
        raise DataError(f"--method {args.method} gives no likelihood to rank by. Leave it out.")
    found = fit_each(args, models, table)
    fits = {name: v.result for name, v in found.items()}
    scores = {name: v.score for name, v in found.items()}
    ranking = ranking_of(fits, scores, by_series=False)
    for message in found[best := ranking.index[0]].warnings:  # the ranking counts other failures
        notices(message)
    by_series = None if args.random else ranking_of(fits, scores, by_series=True)
    return Report(table, fits[best], grouping, ranking, by_series)


def _run(args: argparse.Namespace, notices: screen.Notices) -> int:
    folder = None
    if args.out is not None:
        folder = Folder(args.out, tuple(Path(v) for v in (args.file, args.labels) if v))
        folder.check()
        os.environ.setdefault("MPLBACKEND", "Agg")
    # Whatever the user's model prints must not spoil the table or the JSON.
    with (
        seeded(args.seed),
        torch.no_grad() if args.method in METHODS else torch.enable_grad(),
        redirect_stdout(sys.stderr),
    ):
        report = _fitted(args, folder, notices)
        said = screen.as_json(report) if args.json else screen.as_text(report, args.out)
        contents = {} if folder is None else files.contents(report)
    if folder is not None:
        folder.write(contents)
        print(f"Wrote {', '.join(contents)} in {args.out}", file=sys.stderr)
    print(said, flush=True)
    return _FAILED_FIT if report.result.failed.any() else 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    notices = screen.Notices()
    try:
        _early.hand_back()
        with warnings.catch_warnings(action="default"):
            warnings.simplefilter("ignore", DeprecationWarning)  # those are for programmers
            warnings.showwarning = notices
            return _run(parse(argv), notices)
    except KeyboardInterrupt:
        print("Interrupted. Earlier output is intact.", file=sys.stderr)
        return _early.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, ImportError, MemoryError, FilterError) as error:
        print(f"error: {screen.named(str(error), notices.names)}", file=sys.stderr)
        return _FAILED_FIT if isinstance(error, FilterError) else _BAD_INPUT
