"""Record a model's methods, with plain tensors for its unknowns, as a `System`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine import Tensors
from .._errors import ModelError
from .._ops.batches import on_host
from .base import StateSpaceModel
from .checks import (
    check_covariance,
    check_covariance_shape,
    check_declarations,
    check_shape,
    defines,
)
from .free import Free
from .methods import Recording, record
from .resolver import Needs, Resolver, is_set, outputs_of, reserved_size
from .system import Solver, System
from .tape import Tape

EXACT_STATES = 6
"""The most states for which a linear drift is solved exactly without being asked."""


class Binding(NamedTuple):
    system: System
    constants: Tensor
    values: Tensors
    """The unknowns that have values, each with its batch axes in front."""
    shapes: dict[str, torch.Size]
    """The shape of one of each value."""
    free: dict[str, Free]
    """The unknowns to estimate."""


def _check_reserved(resolver: Resolver, recording: Recording, validate: bool) -> None:
    tape = recording.tape
    for name, value in recording.reserved.items():
        size = reserved_size(resolver.model, name)
        if name == "initial_mean":
            if value.dim():
                check_shape(name, value, size, "states")
            continue
        check_covariance_shape(name, value.shape, size)
        matrix = value.dim() == 2
        if not tape.reads(name):
            check_covariance(name, value, matrix)
        elif validate and name in resolver.values:
            whole = resolver.values[name]
            check_covariance(name, whole, matrix, whole.dim() > value.dim())
        elif validate and name not in resolver.free:
            now = tape.run(name, resolver.examples | {"@constants": recording.constants})
            check_covariance(name, now, matrix, batch=True)


def _solved_exactly(model: StateSpaceModel, tape: Tape, needs: Needs, solver: Solver) -> bool:
    """Whether a drift is linear and steady, and its exact solution is wanted."""
    wanted = needs.linear or (
        len(model.states) <= EXACT_STATES and solver == Solver(rtol=solver.rtol)
    )
    return (
        wanted
        and tape.affine("drift", "@x", "@u")
        and "@t" not in tape.reads("drift")
        and ("diffusion" not in tape or tape.reads("diffusion").isdisjoint(("@t", "@x", "@u")))
        and "project" not in tape
        and not model.positive
    )


def bind(
    model: StateSpaceModel,
    params: Mapping[str, Any] | None,
    needs: Needs,
    solver: Solver,
    device: torch.device,
    time: float,
    validate: bool = True,
) -> Binding:
    """Read the model as it is now. Without `validate`, bad values fail later and raise nothing."""
    kind = check_declarations(model)
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(
            "`params` must map names to values, as `result.params` does, not be a "
            f"{type(params).__name__}."
        )
    for method, attribute in (
        ("diffusion", "process_cov"),
        ("observation_dist", "observation_cov"),
    ):
        if defines(model, method) and (is_set(model, attribute) or attribute in (params or ())):
            raise ModelError(f"The model has both `{method}` and `{attribute}`. Keep one of them.")
    if kind == "flow" and solver.name is not None and defines(model, "drift"):
        kind = "drift"
    resolver = Resolver(model, params or {}, needs, device)
    tape, constants, reserved = recording = record(resolver, kind, time)
    _check_reserved(resolver, recording, validate)
    cov = reserved.get("process_cov")
    silent = cov is None or not (
        tape.reads("process_cov") or cov.requires_grad or on_host(cov).any()
    )
    system = System(
        tape,
        "linear" if kind == "drift" and _solved_exactly(model, tape, needs, solver) else kind,
        tuple(model.states),
        outputs_of(model),
        tuple(model.angles),
        tuple(model.positive),
        "diffusion" in tape or not silent,
        solver,
    )
    free, values = resolver.free, resolver.values
    if needs.noise_free and free:  # an unknown that only the ignored noise reads keeps its guess
        read = {name for k in tape.outputs if k != "log_prior" for name in tape.reads(k)}
        values = values | {name: resolver.examples[name] for name in free if name not in read}
        free = {name: spec for name, spec in free.items() if name in read}
    shapes = {name: resolver.examples[name].shape for name in values}
    return Binding(system, constants, values, shapes, free)
