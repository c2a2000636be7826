"""A model's unknowns as Pyro sample and param statements."""

import weakref
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import pyro
import torch
from pyro.poutine.runtime import effectful
from torch import Tensor

from .._arguments import Params
from .base import RESERVED, StateSpaceModel
from .unknowns import ModelCopy, Unknown, find_unknowns, known_attribute

_owned: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
"""The tensors in Pyro's store that belong to a model or a guide of this process, by their ids."""


def own(tensor: Tensor) -> None:
    _owned[id(tensor)] = tensor


def is_owned(name: str) -> bool:
    """Whether a name in Pyro's store is taken. A value that was loaded from a file is not."""
    held = pyro.get_param_store()._params.get(name)
    return held is not None and _owned.get(id(held)) is held


def _param(name: str, unknown: Unknown, passing: bool) -> Tensor:
    """`pyro.param`, on the module's own tensor.

    Pyro would hand this module the value of any other with the same name. Here the second one gets
    a numbered name instead, unless it is only `passing`: built inside a Pyro model, for one call. A
    value that no module owns, as after loading a store, is adopted.
    """
    store, leaf = pyro.get_param_store(), unknown.leaf
    assert leaf is not None
    if pyro.settings.get("module_local_params"):  # handlers see the statement; the store does not
        value: Any = unknown.value()
        value.unconstrained = weakref.ref(leaf)
        return effectful(type="param")(lambda *_, **__: value)(name, name=name)
    free, number = name, 1
    while (held := store._params.get(free)) is not leaf:
        if held is not None and passing and held.shape == leaf.shape:
            break
        if held is not None and (is_owned(free) or held.shape != leaf.shape):
            number += 1
            free = f"{name}_{number}"
            continue
        if held is not None:
            leaf.data.copy_(held.detach())
            store._param_to_name.pop(held, None)
        own(leaf)
        store._params[free], store._param_to_name[leaf] = leaf, free
        store._constraints[free] = unknown.constraint
    return pyro.param(free)


def params_for(model: StateSpaceModel, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of a larger Pyro model's draws that belong to `model`, fit to pass as `params=`."""
    prefix, declared = model._pyro_name and model._pyro_name + ".", find_unknowns(model)
    named = {name.removeprefix(prefix): value for name, value in draws.items()}
    return {
        k: v
        for k, v in named.items()
        if k in declared or k in RESERVED or known_attribute(model, k)
    }


def sample_unknowns(model: StateSpaceModel, params: Params | None, priors: bool) -> Params:
    """`params`, and a statement for each unknown that it leaves out: for priors only if asked."""
    values, declared = dict(params or {}), find_unknowns(model)
    prefix = model._pyro_name and model._pyro_name + "."
    lazy = [
        name for name, u in declared.items() if u.leaf is None and not hasattr(u.prior, "sample")
    ]
    bound = ModelCopy(model) if lazy else None
    for name in sorted(declared, key=lazy.__contains__):
        unknown = declared[name]
        if name not in values and unknown.leaf is not None:
            values[name] = _param(prefix + name, unknown, vars(model).get("_built_in_model", False))
        elif name not in values and priors:
            prior = unknown.prior if bound is None else bound.prior(unknown)
            if isinstance(prior, torch.Tensor):
                continue
            # Batch axes of a prior belong to the unknown, unless they came from another draw.
            values[name] = pyro.sample(prefix + name, prior if name in lazy else prior.to_event())
        if bound is not None and name in values:
            bound.set(unknown, torch.as_tensor(values[name]))
    return values
