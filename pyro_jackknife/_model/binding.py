"""Resolve a model's unknowns to plain tensors, and record its methods as a `System`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal

from .._engine import Tensors
from .._errors import ModelError
from .base import COVARIANCES, RESERVED, StateSpaceModel
from .checks import (
    check_covariance,
    check_covariance_shape,
    check_declarations,
    check_shape,
    defines,
)
from .free import Free, free_parameter, free_reserved, free_sample
from .record import Recorder
from .system import Solver, System
from .tape import Tape
from .unknowns import Bound, Unknown, as_tensor, find_unknowns, known_attribute, names_of

EXACT_STATES = 6
"""The most states for which a linear drift is solved exactly without being asked."""


class Needs(NamedTuple):
    """What a method asks of a model."""

    unknowns: bool = False
    """It estimates the declared unknowns that `params` does not fix."""
    unset: bool = False
    """It estimates the reserved attributes that are unset, too."""
    noise_free: bool = False
    """It ignores process noise and the initial covariance."""
    density: bool = False
    """It uses the exact density of an `observation_dist`."""
    correlated: tuple[str, ...] = ()
    linear: bool = False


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


def outputs_of(model: StateSpaceModel) -> tuple[str, ...]:
    return tuple(model.observed or model.states)


def _size(model: StateSpaceModel, name: str) -> int:
    return len(outputs_of(model) if name == "observation_cov" else model.states)


def _used(model: StateSpaceModel, needs: Needs) -> list[str]:
    skipped = {
        "initial_cov": needs.noise_free,
        "process_cov": needs.noise_free or defines(model, "diffusion"),
        "observation_cov": defines(model, "observation_dist"),
    }
    return [name for name in RESERVED if not skipped.get(name)]


def is_set(model: StateSpaceModel, name: str) -> bool:
    own = vars(model)
    if name in own:
        return own[name] is not None
    stores = (own["_buffers"], own["_pyro_samples"], own["_parameters"])
    return getattr(type(model), name, None) is not None or any(
        [s.get(name) is not None for s in stores]
    )


class _Resolver:
    """Sorts every unknown into those with a value and those to estimate."""

    def __init__(
        self, model: StateSpaceModel, params: Mapping[str, Any], needs: Needs, device: torch.device
    ) -> None:
        self.model, self.needs, self.device = model, needs, device
        self.given = {k: as_tensor(v, device) for k, v in params.items()}
        self.places: dict[str, Unknown] = {}
        self.values: Tensors = {}
        self.examples: Tensors = {}
        self.free: dict[str, Free] = {}
        self.bound = Bound(model)
        declared = find_unknowns(model)
        self.owned = {id(u.leaf) for u in declared.values() if u.leaf is not None}
        # A prior that is a function may read the other unknowns, so it comes last.
        for name in sorted(
            declared,
            key=lambda k: declared[k].leaf is None and not hasattr(declared[k].prior, "sample"),
        ):
            self._declared(name, declared[name])
        for name in _used(model, needs):
            if name not in self.places:
                self._reserved(name)
        for name in [k for k in self.given if k not in self.places]:
            self._override(name, declared)

    def _accept(self, name: str, place: Unknown, value: Tensor, shape: Any) -> None:
        lead = value.dim() - len(shape)
        if lead < 0 and value.dim() == 0:
            value, lead = value.expand(shape), 0
        if lead < 0 or value.shape[lead:] != tuple(shape) or not value.numel():
            raise ValueError(
                f"params[{name!r}] has shape {tuple(value.shape)}, but `{name}` has shape "
                f"{tuple(shape)}. Batch axes go in front of that."
            )
        self.values[name] = value
        self._place(name, place, value.detach()[(0,) * lead] if lead else value.detach())

    def _estimate(self, name: str, place: Unknown, free: Free) -> None:
        self.free[name] = free
        self._place(name, place, free.block.decode(free.center.to(self.device)))

    def _place(self, name: str, place: Unknown, example: Tensor) -> None:
        self.places[name], self.examples[name] = place, example
        self.bound.set(place, example)

    def _declared(self, name: str, unknown: Unknown) -> None:
        if unknown.leaf is not None:
            value = unknown.value().to(self.device, torch.float64)
            if self.needs.unknowns and name not in self.given:
                return self._estimate(
                    name, unknown, free_parameter(name, value, unknown.constraint)
                )
            return self._accept(name, unknown, self.given.get(name, value), value.shape)
        prior = self.bound.prior(unknown)
        if isinstance(prior, Tensor):  # a deterministic site, which the copy computes when read
            self.given.pop(name, None)
        elif name in self.given:
            self._accept(name, unknown, self.given[name], prior.batch_shape + prior.event_shape)
        elif self.needs.unknowns:
            self._estimate(name, unknown, free_sample(name, prior))
        else:
            raise ModelError(
                f"`{name}` is a PyroSample and has no value. Give params={{{name!r}: ...}}, estimate "
                "it with JackknifeFilter, Joint or MaximumLikelihood, or sample it with pyro_model."
            )

    def _reserved(self, name: str) -> None:
        model, size, place = self.model, _size(self.model, name), Unknown(self.model, name)
        value = self.given.get(name)
        if self.needs.unset and name in COVARIANCES[1:]:
            found = None if value is not None else known_attribute(model, name)
            partial = as_tensor(found[1], self.device) if found else value
            if partial is not None and partial.dim() <= 2 and partial.isnan().any():
                check_covariance_shape(name, partial.shape, size)
                return self._estimate(name, place, free_reserved(name, size, partial, False))
        if value is not None:
            if isinstance(getattr(type(model), name, None), property):
                raise ValueError(
                    f"`{name}` is a property of the model, so params= cannot set it. Set what it is computed from."
                )
            rank = 1 if name == "initial_mean" else min(value.dim(), 2)
            self._accept(name, place, value, (size,) * rank)
        elif is_set(model, name):
            return
        elif not self.needs.unset:
            raise ModelError(
                f"`{name}` is not set. Set it on the model or in params=, or estimate it with "
                "JackknifeFilter or MaximumLikelihood."
            )
        elif name != "initial_cov":
            self._estimate(
                name, place, free_reserved(name, size, None, name in self.needs.correlated)
            )
        return

    def _override(self, name: str, declared: Mapping[str, Any]) -> None:
        if name in RESERVED or name in ("y", "states"):
            return  # unused by this method, or another site among a Pyro model's draws
        found = known_attribute(self.model, name)
        if found is None:
            raise ValueError(
                f"params has {name!r}, which the model lacks. Its unknowns are {names_of(declared)}, and it may be given {names_of(RESERVED)}."
            )
        self._accept(name, found[0], self.given[name], as_tensor(found[1], self.device).shape)


def _record_distribution(recorder: Recorder, distribution: Any, m: int, density: bool) -> None:
    if not isinstance(distribution, torch.distributions.Distribution):
        raise ModelError(
            f"`observation_dist` must return a Pyro distribution, not {type(distribution).__name__}."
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
                f"The {type(distribution).__name__} from `observation_dist` has no mean and variance, "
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
    resolver: _Resolver, kind: str, time: float, point: float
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
                f"`diffusion` gives shape {tuple(shape)}, but it must give ({n}, k), or its diagonal ({n},)."
            )
    reserved = {}
    for name in _used(model, needs):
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


def _check_reserved(resolver: _Resolver, tape: Tape, reserved: Tensors, validate: bool) -> None:
    for name, value in reserved.items():
        size = _size(resolver.model, name)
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
            f"`params` must map names to values, as `result.params` does, not be a {type(params).__name__}."
        )
    for method, attribute in (
        ("diffusion", "process_cov"),
        ("observation_dist", "observation_cov"),
    ):
        if defines(model, method) and (is_set(model, attribute) or attribute in (params or ())):
            raise ModelError(f"The model has both `{method}` and `{attribute}`. Keep one of them.")
    if kind == "flow" and solver.name is not None and defines(model, "drift"):
        kind = "drift"
    resolver = _Resolver(model, params or {}, needs, device)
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
    system = System(tape, kind, *map(tuple, names), shaken, solver)  # type: ignore[arg-type]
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
