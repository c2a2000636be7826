"""The flag --prior. A law is read as a name and numbers, and is never run as code."""

import argparse
import ast
from contextlib import suppress

import pyro.distributions
import torch
from pyro.distributions import TorchDistribution
from pyro.nn import PyroSample

from .._arguments import names_of
from .._errors import DataError
from .._model.base import RESERVED, StateSpaceModel
from .._model.unknowns import find_unknowns, known_attribute

LAWS = (
    *("Normal", "LogNormal", "HalfNormal", "StudentT", "Cauchy", "HalfCauchy", "Laplace"),
    *("Exponential", "Gamma", "InverseGamma", "Weibull", "Beta", "Uniform"),
)


def _law(item: str) -> TorchDistribution:
    kinds = {name.casefold(): getattr(pyro.distributions, name) for name in LAWS}
    name, _, numbers = item.partition("=")[2].partition("(")
    if name.strip().casefold() not in kinds or not numbers.rstrip().endswith(")"):
        raise DataError(
            f"--prior {item}: write a name, a law and its numbers, as in 'rate=LogNormal(0,1)'. "
            f"The laws are {', '.join(LAWS)}."
        )
    kind = kinds[name.strip().casefold()]
    try:
        values = ast.literal_eval(f"[{numbers.rstrip()[:-1]}]")
        return kind(*(torch.tensor(v, dtype=torch.float64) for v in values), validate_args=True)
    except (SyntaxError, ValueError, TypeError, RuntimeError):
        raise DataError(
            f"--prior {item}: these numbers do not suit {kind.__name__}. Give them in the order of "
            f"pyro.distributions.{kind.__name__}, with a spread above zero. A vector is [1,2]."
        ) from None


def _shapes(model: StateSpaceModel) -> dict[str, tuple[int, ...]]:
    """Of all that may take a prior, unless it is a fixed number."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(RESERVED, ())
    shapes["initial_mean"] = (len(model.states),)
    for name, unknown in find_unknowns(model).items():
        if unknown.leaf is not None:
            shapes[name] = unknown.value().shape
        else:
            shapes.setdefault(name, getattr(unknown.prior, "event_shape", ()))
    return shapes


def _set(model: StateSpaceModel, name: str, law: TorchDistribution, shape: tuple[int, ...]) -> None:
    path, _, attribute = name.rpartition(".")
    owner = model.get_submodule(path)
    with suppress(AttributeError):  # it was unset, or belongs to the class
        delattr(owner, attribute)
    setattr(owner, attribute, PyroSample(law.expand(law.batch_shape or shape).to_event()))


def set_priors(args: argparse.Namespace, models: dict[str, StateSpaceModel]) -> None:
    """On each of the models that has such a number."""
    for item in args.prior:
        name = item.partition("=")[0].strip()
        law = _law(item)
        if any(fixed.partition("=")[0] == name for fixed in args.set):
            raise DataError(f"{name} has both --set and --prior. Give one of them.")
        having = [v for v in models.values() if name in _shapes(v) or known_attribute(v, name)]
        if not having:
            known = dict.fromkeys(k for model in models.values() for k in _shapes(model))
            raise DataError(f"--prior {item}: there is no {name!r}, only {names_of(known)}.")
        for model in having:
            _set(model, name, law, _shapes(model).get(name, ()))
