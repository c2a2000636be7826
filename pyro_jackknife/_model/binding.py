"""Read a model as it is now: its equations as a `System`, and its unknowns as plain tensors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import Params
from .._errors import ModelError
from .._ops.nested import Tensors
from .._trace.trace import Argument, ModelTrace
from .base import StateSpaceModel, outputs_of
from .checks import (
    check_covariance,
    check_covariance_shape,
    check_declarations,
    check_shape,
    declared_accumulators,
    defines,
)
from .estimands import Estimands
from .hazards import Hazards
from .recording import Recording, record
from .regimes import regime_of
from .system import Parameters, Solver, System
from .values import Needs, Values, is_set, reserved_size

EXACT_STATES = 6
"""The most states for which a linear drift is solved exactly without being asked."""
_REPLACES = {"diffusion": "process_cov", "observation_dist": "observation_cov"}


class BoundModel(NamedTuple):
    system: System
    constants: Tensor
    values: Tensors
    """The unknowns that have values, each with its batch axes in front."""
    ranks: dict[str, int]
    """The number of axes that each has of its own."""
    estimands: Estimands


def _check_reserved(values: Values, recording: Recording, validate: bool) -> None:
    for name, value in recording.reserved.items():
        if name in recording.checked:
            continue
        size = reserved_size(values.model, name)
        if name == "initial_mean":
            if value.dim():
                check_shape(name, value, size, "states")
            continue
        check_covariance_shape(name, value.shape, size)
        matrix = value.dim() == 2
        if not recording.trace.reads(name):
            check_covariance(name, value, matrix)
            recording.checked[name] = value.requires_grad or bool(value.any())
        elif validate and name in values.known:
            whole = values.known[name]
            check_covariance(name, whole, matrix, whole.dim() > value.dim())
        elif validate and name not in values.estimands:
            now = recording.trace.run(name, recording.constants, values.examples)
            check_covariance(name, now, matrix, batch=True)


def _solved_exactly(
    model: StateSpaceModel, trace: ModelTrace, needs: Needs, solver: Solver
) -> bool:
    """Whether a drift is linear and steady, and its exact solution is wanted."""
    unasked = len(model.states) <= EXACT_STATES and solver == Solver(rtol=solver.rtol)
    return (
        (needs.linear or unasked)
        and trace.affine("drift", Argument.STATE, Argument.INPUT)
        and Argument.TIME not in trace.reads("drift")
        and trace.reads("diffusion").isdisjoint(Argument)
        and "project" not in trace
        and not model.positive
    )


def recorded(
    model: StateSpaceModel,
    params: Params,
    needs: Needs,
    device: torch.device,
    kind: str,
    time: float,
) -> tuple[Values, Recording]:
    """Only a recording shows whether a transition samples, and so needs no `process_cov`."""
    if kind == "transition" and not (is_set(model, "process_cov") or "process_cov" in params):
        try:
            values = Values(model, params, needs._replace(only_draws=True), device)
            if (
                "process_cov" not in values.places
                and (recording := record(values, kind, time)).trace.sites()
            ):
                return values, recording
        except ModelError:
            code = getattr(getattr(type(model), kind, None), "__code__", None)
            if code is not None and "sample" in code.co_names:
                raise
    values = Values(model, params, needs, device)
    return values, record(values, kind, time)


def bind(
    model: StateSpaceModel,
    params: Params | None,
    needs: Needs,
    solver: Solver,
    device: torch.device,
    time: float,
    validate: bool = True,
) -> BoundModel:
    """Without `validate`, bad values raise nothing, and their series fail later."""
    kind = check_declarations(model)
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(
            "`params` must map names to values, as `result.params` does, not be a "
            f"{type(params).__name__}."
        )
    if model.regime is not None and not (needs.draws and needs.density):
        raise ModelError(
            f"The state `{model.regime}` is a `regime`, which no single Gaussian or path can "
            "follow. Use SwitchingFilter, by itself or in MaximumLikelihood or Bayes."
        )
    for method, attribute in _REPLACES.items():
        if defines(model, method) and (is_set(model, attribute) or attribute in (params or ())):
            raise ModelError(f"The model has both `{method}` and `{attribute}`. Keep one of them.")
    if kind == "flow" and solver.name is not None and defines(model, "drift"):
        kind = "drift"
    values, recording = recorded(model, params or {}, needs, device, kind, time)
    trace, constants, reserved, checked = recording
    draws = bool(trace.sites()) and not needs.noise_free
    vetted = {"initial_cov", "observation_cov"} <= checked.keys()
    _check_reserved(values, recording, validate)
    noisy = checked.get("process_cov", "process_cov" in reserved)
    system = System(
        trace,
        "linear" if kind == "drift" and _solved_exactly(model, trace, needs, solver) else kind,
        states=tuple(model.states),
        observed=outputs_of(model),
        angles=tuple(model.angles),
        positive=tuple(model.positive),
        noisy_states=noisy or draws or "diffusion" in trace,
        draws=draws,
        remarked=needs.remarked,
        inputs=len(model.inputs),
        accumulators=declared_accumulators(model),
        solver=solver,
    )
    if model.regime is not None:
        regime = regime_of(model, system, Parameters(constants, values.examples))
        system = replace(system, regime=regime)
    estimands, known = values.estimands, values.known
    hazards = Hazards(system, Parameters(constants, values.examples), len(model.inputs))
    if trace.sites() and not needs.draws:
        hazards.check_moments()
    if not (needs.density or needs.noise_free):
        hazards.check_means_see_states()
        if validate and not vetted and "observation_cov" not in estimands:
            try:
                hazards.check_first_spread(reserved)
            except ModelError:
                checked.clear()  # so that the next call is refused too
                raise
    if needs.noise_free and estimands:  # one that only the ignored noise reads keeps its guess
        read = trace.reads(*trace.outputs.keys() - ({"log_prior"} if not needs.priors else set()))
        for name in [k for k in estimands if k not in read]:
            known[name] = values.examples[name]
            del estimands[name]
    ranks = {name: values.examples[name].dim() for name in known}
    return BoundModel(system, constants, known, ranks, estimands)
