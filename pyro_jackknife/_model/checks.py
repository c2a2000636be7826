"""Checks on what a model declares and returns, with errors that state the fix."""

import functools
import inspect
import math
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from .._arguments import names_of
from .._errors import ModelError
from .._ops.batches import on_host
from .base import StateSpaceModel

_SMALL = 144
"""Up to 12 by 12, looking a covariance up is quicker than checking it again."""
_ROUNDED = 1e-5
"""Covariances often arrive rounded to float32, so correlations may be out by this much."""
_sound: WeakKeyDictionary[type, tuple | None] = WeakKeyDictionary()
"""For each class of model, the names that last passed the check."""


def _check_names(model: StateSpaceModel) -> None:
    for field in ("states", "observed", "inputs", "angles", "positive"):
        names = getattr(model, field)
        if not isinstance(names, tuple | list) or len(set(names)) != len(names):
            raise ModelError(
                f'`{field}` must be a tuple of different names, such as ("x",), not {names!r}.'
            )
    if not model.states:
        raise ModelError('The model has no `states`. Declare them, as in states = ("x", "v").')
    for field, known in (("angles", (*model.states, *model.observed)), ("positive", model.states)):
        if strangers := [name for name in getattr(model, field) if name not in known]:
            raise ModelError(
                f"`{field}` lists {names_of(strangers)}, but the names are {names_of(known)}."
            )


def check_declarations(model: object) -> str:
    """Check the names that a model declares. Returns the method that moves its state."""
    if not isinstance(model, StateSpaceModel):
        fix = (
            f"Write {model.__name__}()."
            if isinstance(model, type)
            else "Subclass pj.StateSpaceModel."
        )
        raise TypeError(f"`model` must be an instance of a StateSpaceModel. {fix}")
    if "_modules" not in vars(model):
        raise ModelError(f"{type(model).__name__}.__init__ must call super().__init__() first.")
    names = model.states, model.observed, model.inputs, model.angles, model.positive
    if names != _sound.get(type(model)):
        _check_names(model)
        _sound[type(model)] = names if all(type(v) is tuple for v in names) else None
    if not model.observed and (defines(model, "observe") or defines(model, "observation_dist")):
        raise ModelError('The model has no `observed`. Name its outputs, as in observed = ("y",).')
    regime = model.regime
    if regime is not None and not (isinstance(regime, str) and regime in model.states):
        raise ModelError(
            f"`regime` must name the state that is a label, among {names_of(model.states)}. If it "
            "is an attribute of your own, rename it."
        )
    kinds = [kind for kind in ("flow", "drift", "transition") if defines(model, kind)]
    if not kinds or ("transition" in kinds and len(kinds) > 1):
        raise ModelError(
            "Define `drift` or `flow` for continuous time, or else `transition`, and not "
            "both kinds."
        )
    return kinds[0]


def defines(model: StateSpaceModel, method: str) -> bool:
    """Whether the model has a method. An unknown or a number of the same name is not one."""
    own = vars(model)
    if method in own:
        return callable(own[method])
    return method in own["_modules"] or callable(getattr(type(model), method, None))


def check_shape(method: str, value: Tensor, size: int, axis: str) -> None:
    if value.shape != (size,) and not (size == 1 and value.dim() == 0):
        raise ModelError(
            f"`{method}` gives shape {tuple(value.shape)}, but `{axis}` has {size} name(s), so it "
            f"must give ({size},). Write it for one state vector, with no batch axes."
        )


def check_covariance_shape(name: str, shape: torch.Size, size: int) -> None:
    if shape not in ((), (size,), (size, size)):
        raise ModelError(
            f"`{name}` has shape {tuple(shape)}. Give a number, a diagonal of shape ({size},) or a "
            f"matrix of shape ({size}, {size}); a batch of them goes in params= as matrices."
        )


def check_covariance(name: str, cov: Tensor, matrix: bool, batch: bool = False) -> None:
    """Refuse what is not a covariance. In a `batch`, a member that overflowed just fails alone."""
    if cov.numel() <= _SMALL:
        fault = _cached_fault(on_host(cov).tobytes(), cov.shape, matrix, batch)
    else:
        fault = _fault(cov.detach(), matrix, batch)
    if fault:
        raise ModelError(f"`{name}` {fault}")


@functools.lru_cache(maxsize=256)
def _cached_fault(values: bytes, shape: torch.Size, matrix: bool, batch: bool) -> str:
    return _fault(torch.from_numpy(np.frombuffer(values).copy()).reshape(shape), matrix, batch)


def _fault(cov: Tensor, matrix: bool, batch: bool) -> str:
    if not batch and not cov.isfinite().all():
        return (
            "is not finite. NaN marks an entry to estimate, which JackknifeFilter and "
            "MaximumLikelihood can do; a plain filter needs every number."
        )
    variances = cov.diagonal(dim1=-2, dim2=-1) if matrix else cov
    if (variances < 0).any():
        return (
            "has a negative variance, so it is not positive semi-definite. Give variances of "
            "zero or more."
        )
    if not matrix:
        return ""
    scale = variances.sqrt().clamp(min=1e-150)
    scaled = (cov / scale[..., :, None] / scale[..., None, :])[cov.isfinite().all(-1).all(-1)]
    if ((scaled - scaled.mT).abs() > _ROUNDED).any():
        return "is not symmetric. Give a covariance, and not its factor: L @ L.T."
    if (scaled.abs() > 2).any() or (torch.linalg.eigvalsh(scaled) < -_ROUNDED / 2).any():
        return (
            "is not positive semi-definite: its correlations are not possible together. Check "
            "the off-diagonal entries."
        )
    return ""


def takes(model: StateSpaceModel, method: str, count: int) -> bool:
    """Whether the model has a method that can be called with so many arguments."""
    try:
        return defines(model, method) and bool(
            inspect.signature(getattr(model, method)).bind(*range(count))
        )
    except (TypeError, ValueError):
        return False


def declared_interval(model: StateSpaceModel) -> float | None:
    """The time that one step of `transition` takes, if the model says."""
    if "transition_interval" in vars(model)["_pyro_params"] | vars(model)["_pyro_samples"]:
        raise ModelError("`transition_interval` cannot be an unknown. Give it a number.")
    value = getattr(model, "transition_interval", None)
    if value is None:
        return None
    number = isinstance(value, int | float) or getattr(value, "ndim", None) == 0
    if not (number and 0 < value < math.inf):
        raise ModelError(
            f"`transition_interval` must be the time that one step takes, above 0, not {value!r}."
        )
    return float(value)


def declared_accumulators(model: StateSpaceModel) -> tuple[str, ...]:
    value = vars(model).get("accumulators", getattr(type(model), "accumulators", None)) or ()
    names = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not all(name in model.states for name in names):
        raise ModelError(
            f"`accumulators` lists {names_of(names)}, but it must name states, and those are "
            f"{names_of(model.states)}."
        )
    return names
