"""The models and methods that the command knows by name, and the values that its flags fix."""

import argparse
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import models
from .._data.labels import WELL
from .._driver import method as registry
from .._errors import DataError
from .._estimators.base import Estimator
from .._estimators.population.method import Population
from .._filters.base import Filter
from .._filters.open_loop import OpenLoop
from .._io.tables.reader import SeriesTable
from .._model.base import StateSpaceModel
from .priors import set_priors

_GROWTH = {
    name.lower(): getattr(models, name) for name in ("Logistic", "Gompertz", "Richards", "Baranyi")
}
_DRUGS = {
    f"{route}{name}": partial(models.Compartments, count, bool(route))
    for route in ("", "oral-")
    for count, name in ((1, "compartments"), (2, "two-compartments"))
}
_SEASONAL: dict[str, Callable[..., StateSpaceModel]] = {
    "structural": models.Structural,
    "structural-slope": partial(models.Structural, "slope"),
}
MODELS: dict[str, Callable[..., StateSpaceModel]] = {
    "logistic": models.Logistic,
    "local-level": models.LocalLevel,
    "lotka-volterra": models.LotkaVolterra,
    "sir": models.SIR,
    "lorenz63": models.Lorenz63,
    "hiv": models.HIV,
    "autoregulation": models.Autoregulation,
    **_GROWTH,
    **_DRUGS,
    **_SEASONAL,
}
METHODS = {kind._command: kind for kind in registry.METHODS.values() if vars(kind).get("_command")}
ESTIMATORS = [name for name, kind in METHODS.items() if issubclass(kind, Estimator)]
_OPTIONS: dict[str, dict] = {"blank": _GROWTH, "noise": _DRUGS}
_OPTIONS |= dict.fromkeys(("period", "harmonics", "transition_interval"), _SEASONAL)
_USUAL = {"wt": "weight", "bw": "weight", "wgt": "weight"}


def _numbers(flag: str, text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise DataError(f"{flag} needs a number, not {text!r}.") from None


def _own_model(name: str) -> StateSpaceModel:
    file, _, kind = name.rpartition(":")
    spec = (
        importlib.util.spec_from_file_location("_user_model", file)
        if file.endswith(".py") and Path(file).is_file()
        else None
    )
    if spec is None or spec.loader is None:
        raise DataError(
            f"--model {name!r} is neither one of {', '.join(MODELS)}, nor file.py:Class "
            "for a file that exists."
        )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
        model = getattr(module, kind)()
    except Exception as error:
        raise DataError(
            f"--model {name} could not be built: {type(error).__name__}: {error}"
        ) from None
    finally:
        # A cluster cannot import this module, so its class has to travel whole.
        del sys.modules[spec.name]
    if not isinstance(model, StateSpaceModel):
        raise DataError(f"--model {name} must be a subclass of pj.StateSpaceModel.")
    return model


def wants_blank(args: argparse.Namespace, table: SeriesTable) -> bool:
    """Whether these are growth curves of a plate's wells, and no flag has settled their blank."""
    names = [table.names, *table.labels.values()]
    wells = any(all(map(WELL.fullmatch, own)) for own in names)
    fixed = any(item.partition("=")[0].strip() == "blank" for item in args.set)
    return wells and args.blank is None and not fixed and any(k in _GROWTH for k in args.model)


def chosen_models(args: argparse.Namespace) -> dict[str, StateSpaceModel]:
    options: dict[str, dict[str, Any]] = {name: {} for name in args.model}
    for flag, family in _OPTIONS.items():
        if (value := getattr(args, flag)) is None:
            continue
        if not options.keys() & family:
            raise DataError(
                f"--{flag.replace('_', '-')} goes only with --model {', '.join(family)}."
            )
        if flag == "harmonics" and len(value) == 1:
            value = value[0]
        if flag == "blank":
            value = None if value == "estimate" else _numbers("--blank", value)
        for name in options.keys() & family:
            options[name][flag] = value
    for name in options.keys() & _SEASONAL:
        options[name]["regressors"] = args.inputs or ()
    made = {k: MODELS[k](**v) if k in MODELS else _own_model(k) for k, v in options.items()}
    set_priors(args, made)
    return made


def gated(method: Any, args: argparse.Namespace) -> Any:
    """With the gate of `--gate`, on the method itself or on the filter that it wraps."""
    if args.gate is None:
        return method
    if hasattr(method, "gate"):
        return replace(method, gate=args.gate)
    if hasattr(method, "filter"):
        return replace(method, filter=gated(method.filter, args))
    raise DataError(f"--method {args.method} has no gate. Drop --gate, or leave --method out.")


def chosen_method(args: argparse.Namespace, model: StateSpaceModel) -> registry.Method:
    if args.random and args.method == "jackknife":
        return Population(gated(OpenLoop(model), args), args.random)
    method = gated(METHODS[args.method]._with_defaults(model), args)
    if hasattr(method, "seed"):
        method.seed = args.seed
    if not args.random:
        return method
    if not (isinstance(method, Filter) and method._has_step):
        raise DataError("With --random, leave --method out, or name a Kalman filter such as ekf.")
    return Population(method, args.random)


def fixed_values(
    args: argparse.Namespace, model: StateSpaceModel, covariates: list[Tensor]
) -> dict[str, Any]:
    """Of `--set` and `--covariates`."""
    pairs = (item.partition("=")[::2] for item in args.set)
    found: dict[str, Any] = {name: _numbers(f"--set {name}", value) for name, value in pairs}
    known = {name.casefold(): name for name in (*dir(model), *model._pyro_params)}
    for item, values in zip(args.covariates, covariates, strict=True):
        given = item.rpartition("=")[2]
        spellings = given.casefold(), _USUAL.get(given.casefold(), "")
        name = (
            given
            if given in known.values()
            else next((known[k] for k in spellings if k in known), None)
        )
        if name is None:
            raise DataError(
                f"--covariates {item}: the model has no number called {given!r}. Say which one the "
                "column sets, as COLUMN=name."
            )
        found[name] = values
    return found
