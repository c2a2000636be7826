"""Record a model's methods, with plain tensors for its unknowns, as a `System`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal

from .._engine import Tensors
from .._errors import ModelError
from .base import StateSpaceModel
from .checks import (
    check_covariance,
    check_covariance_shape,
    check_declarations,
    check_shape,
    defines,
)
from .free import Free
from .record import Recorder
from .resolver import Needs, Resolver, is_set, outputs_of, reserved_size, used_attributes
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
    joint_density: bool
    """Whether the observation's density cannot leave a component out."""


def _record_distribution(recorder: Recorder, distribution: Any, m: int, density: bool) -> None:
    if not isinstance(distribution, torch.distributions.Distribution):
        raise ModelError(
            "`observation_dist` must return a Pyro distribution, not "
            f"{type(distribution).__name__}."
        )
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    check_shape(
        "observation_dist",
        torch.empty(distribution.batch_shape + distribution.event_shape, device="meta"),
        m,
        "observed",
    )
    gaussian = isinstance(distribution, MultivariateNormal)
    try:
        moments = recorder.record(
            "observation_dist",
            lambda: (
                distribution.mean,
                distribution.scale_tril if gaussian else distribution.variance,
            ),
        )
    except NotImplementedError:
        if not density:
            raise ModelError(
                f"The {type(distribution).__name__} from `observation_dist` has no mean and "
                "variance, "
                "which this method needs. Use BranchingFilter or OpenLoop."
            ) from None
    else:
        recorder.keep("observe", moments[0])
        recorder.keep("observation_factor" if gaussian else "observation_cov", moments[1])
    if density and not gaussian:
        terms = recorder.record("observation_dist", distribution.log_prob, recorder.handle("@y"))
        recorder.keep("log_prob", terms)
        if distribution.event_shape and m > 1:
            recorder.keep("joint_log_prob", terms)


def _record(
    resolver: Resolver, kind: str, time: float, point: float
) -> tuple[Tape, Tensor, Tensors]:
    """The tape, its constants, and the reserved attributes at the first of the given values."""
    model, needs, device, bound = resolver.model, resolver.needs, resolver.device, resolver.bound
    n, m, k = len(model.states), len(outputs_of(model)), len(model.inputs)
    numbers = torch.tensor(
        [time, *(point + 0.1 * i for i in range(1 + n + m + k))], dtype=torch.float64, device=device
    )
    x, y, u = numbers[2:].split_with_sizes((n, m, k))
    inputs = {
        "@t": numbers[0],
        "@dt": numbers[1],
        "@x": x.clone(),
        "@y": y,
        "@u": u,
        **resolver.examples,
    }
    recorder = Recorder(inputs, resolver.owned, device)
    for name, place in resolver.places.items():
        bound.set(place, recorder.handle(name))

    def call(method: str, *names: str) -> Any:
        args = [recorder.handle(name) for name in names + ("@u",) * (k > 0 and method != "project")]
        try:
            value = recorder.record(method, getattr(bound.model, method), *args)
        except (TypeError, IndexError, RuntimeError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            signature = ", ".join(name[1:] for name in names) + ", u" * (len(args) > len(names))
            raise ModelError(
                f"`{method}({signature})` failed, with x of shape ({n},): {error}"
            ) from error
        if value is None:
            raise ModelError(f"`{method}` returned None. Add a return statement.")
        return value

    arguments = ("@t", "@x", "@dt") if kind == "flow" else ("@t", "@x")
    check_shape(kind, recorder.keep(kind, call(kind, *arguments)), n, "states")
    if defines(model, "observation_dist"):
        _record_distribution(recorder, call("observation_dist", "@t", "@x"), m, needs.density)
    elif defines(model, "observe"):
        check_shape("observe", recorder.keep("observe", call("observe", "@t", "@x")), m, "observed")
    elif m != n:
        raise ModelError(
            f"The model has {n} state(s) and {m} output(s), so it needs an `observe` method."
        )
    else:
        recorder.keep("observe", recorder.handle("@x"))
    if defines(model, "project"):
        shape = recorder.keep("project", call("project", "@x")).shape
        if shape != (n,):
            raise ModelError(f"`project` gives shape {tuple(shape)}, but it must give ({n},).")
    if defines(model, "diffusion") and not needs.noise_free:
        shape = recorder.keep("diffusion", call("diffusion", "@t", "@x")).shape
        if not 0 < len(shape) <= 2 or shape[0] != n:
            raise ModelError(
                f"`diffusion` gives shape {tuple(shape)}, but it must give ({n}, k), or its "
                f"diagonal ({n},)."
            )
    reserved = {}
    for name in used_attributes(model, needs):
        if name in resolver.places or is_set(model, name):
            reserved[name] = recorder.keep(name, recorder.record(name, getattr, bound.model, name))
    priors = [name for name, free in resolver.free.items() if free.prior]
    if priors and needs.unset:
        terms = (
            bound.prior(resolver.places[name]).log_prob(recorder.handle(name)).sum()
            for name in priors
        )
        recorder.keep("log_prior", recorder.record("a prior", sum, terms))
    return *recorder.finish(), reserved


def _check_reserved(resolver: Resolver, tape: Tape, reserved: Tensors, validate: bool) -> None:
    for name, value in reserved.items():
        size = reserved_size(resolver.model, name)
        if name == "initial_mean":
            if value.dim():
                check_shape(name, value, size, "states")
            continue
        check_covariance_shape(name, value.shape, size)
        whole = resolver.values.get(name, value)
        computed = name not in resolver.values and tape.reads(name)
        if not tape.reads(name) or (validate and name not in resolver.free):
            check_covariance(
                name, whole, value.dim() == 2, bool(computed) or whole.dim() > value.dim()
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
    tape, constants, reserved = _record(resolver, kind, time, 0.6)
    if not tape.verified:
        again, other, _ = _record(resolver, kind, time, 0.45)
        if again is not tape or not torch.allclose(
            constants, other, rtol=0, atol=0, equal_nan=True
        ):
            raise ModelError(
                "The model's methods are not pure torch functions of their arguments: they use "
                "random numbers, a counter, torch.func or compiled code. Write them in plain torch."
            )
        tape.verified = True
    _check_reserved(resolver, tape, reserved, validate)
    cov = reserved.get("process_cov")
    silent = cov is None or not (tape.reads("process_cov") or cov.requires_grad or cov.any())
    shaken = "diffusion" in tape or not silent
    if kind == "drift" and (
        needs.linear or len(model.states) <= EXACT_STATES and solver == Solver(rtol=solver.rtol)
    ):
        steady = "diffusion" not in tape or tape.reads("diffusion").isdisjoint(("@t", "@x", "@u"))
        if (
            steady
            and "project" not in tape
            and "@t" not in tape.reads(kind)
            and tape.affine(kind, "@x", "@u")
            and not model.positive
        ):
            kind = "linear"
    names = (model.states, outputs_of(model), model.angles, model.positive)
    system = System(tape, kind, *map(tuple, names), shaken, solver)  # type: ignore[arg-type, call-arg]
    read = (
        {name for output in tape.outputs if output != "log_prior" for name in tape.reads(output)}
        if needs.noise_free and resolver.free
        else resolver.free
    )
    free = {name: spec for name, spec in resolver.free.items() if name in read}
    values = resolver.values | {
        name: resolver.examples[name] for name in resolver.free if name not in free
    }
    return Binding(
        system,
        constants,
        values,
        {k: resolver.examples[k].shape for k in values},
        free,
        "joint_log_prob" in tape,
    )
