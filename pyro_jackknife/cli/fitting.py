"""Read the file for a model, and fit it: here, on devices, or on a cluster."""

import argparse
import functools
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyro
import torch

from .._data.data import read_data
from .._errors import DataError, require
from .._io.chunks import run_in_chunks
from .._io.tables.cells import Limits
from .._io.tables.reader import SeriesTable, read_series
from .._model.base import StateSpaceModel, outputs_of
from .._progress import progress
from .._pyro import runs
from .._results.result import Result
from .choices import METHODS, chosen_method, fixed_values, gated
from .screen import printable

_CHUNK = {False: 256, True: 65_536}
"""Series at a time, by whether there is a device, which needs many to fill its threads."""
_READER = ["time", "observe", "group", "missing", "time_unit", "day_first", "decimal", "across"]
_READER += ["table", "sheet", "header_line", "separator", "encoding", "labels", "window"]


def read_batch(args: argparse.Namespace, model: StateSpaceModel) -> SeriesTable:
    """With readings `(series, T, m)`, and the series' names."""
    outputs = outputs_of(model)
    table = read_series(
        args.file,
        inputs=args.inputs or list(model.inputs) or None,
        covariates=[item.partition("=")[0] for item in args.covariates],
        limits=Limits(args.max_file_mb, args.max_columns, args.max_unpacked_mb),
        **{k: getattr(args, k) for k in _READER},
    )
    y, names = table.y.T[..., None] if table.y.dim() == 2 else table.y, table.names
    if not args.group and y.shape[2] == 1 < len(outputs):
        folded = [name.casefold() for name in names]
        if not args.observe and all(name.casefold() in folded for name in outputs):
            order = [folded.index(name.casefold()) for name in outputs]
            y, names = y[order], [names[i] for i in order]
        read_columns = names
        read = ", ".join(map(printable, names[:20]))
        print(f"Reading {read} as the outputs {', '.join(outputs)}.", file=sys.stderr)
        y, names = y.permute(2, 1, 0), [Path(args.file).stem]
        table = replace(table, labels={}, columns=read_columns)
    if y.shape[2] != len(outputs):
        raise DataError(
            f"The model has the outputs {', '.join(outputs)}, but there are {y.shape[2]} numeric "
            "columns. Choose them, in order, with --observe."
        )
    if table.events and not callable(getattr(model, "on_event", None)):
        raise DataError(
            "The file has doses, and the model has no `on_event` to take them. Use a drug model, "
            "such as `compartments`, or remove the doses."
        )
    return replace(table, y=y, names=names)


def _sample(
    args: argparse.Namespace, model: StateSpaceModel, table: SeriesTable, params: dict
) -> Result:
    """SVI or NUTS, on each series in turn."""
    if args.device or args.random or args.covariates or table.events:
        raise DataError(
            f"--method {args.method} does not go with --device, --random, --covariates or doses. "
            "Leave it out, or use Python."
        )
    y = table.y
    data = read_data(model, y, table.times, table.inputs)
    method, fixed = runs.bayesian_filter(model, None, data, params)
    method = gated(method, args)
    found = []
    for i in progress(range(len(y)), "series"):
        times, inputs = (
            v if v is None or v.dim() == rank else v[i]
            for v, rank in ((table.times, 1), (table.inputs, 2))
        )
        program = functools.partial(method.pyro_model, y[i], times, inputs, params=fixed)
        with pyro.get_param_store().scope():
            start = runs.by_jackknife(program, 1000)
            found.append(
                runs.by_svi(program, 1000, 500)
                if args.method == "svi"
                else runs.by_nuts(program, start, 1000, 250, 2)
            )
    return runs.as_result(args.method.upper(), method, found, data, fixed)


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DataError(
            f"--device {name} cannot be used: {str(error).splitlines()[0]}. Leave it out to use "
            "the CPU."
        ) from None


def fit(args: argparse.Namespace, model: StateSpaceModel, table: SeriesTable) -> Result:
    y, params = table.y, fixed_values(args, model, list(table.covariates.values()))
    if args.method not in METHODS:
        return _sample(args, model, table, params)
    method = chosen_method(args, model)
    options: dict[str, Any] = {"inputs": table.inputs, "params": params, "events": table.events}
    size = args.chunk_size or _CHUNK[bool(args.device)]
    for name in args.device if args.device and args.scheduler is None else ():
        _check_device(name)
    if args.random:
        if args.scheduler or len(args.device or ()) > 1:
            raise DataError(
                "A population is fitted whole. Drop --scheduler, and name one --device at most."
            )
        return method.run(y.to(*args.device or ["cpu"]), table.times, **options)
    if args.scheduler is None and not args.device and len(y) <= size:
        return method.run(y, table.times, **options)
    options["devices"] = args.device
    if args.scheduler is None:
        size = min(size, -(-len(y) // len(args.device or [None])))
        return run_in_chunks(method, y, table.times, chunk_size=size, **options)
    distributed = require("distributed", "dask")
    with (
        distributed.Client(dashboard_address=None)
        if args.scheduler == "local"
        else distributed.Client(args.scheduler) as client
    ):
        size = min(size, -(-len(y) // max(len(client.nthreads()), 1)))
        return run_in_chunks(method, y, table.times, chunk_size=size, executor=client, **options)
