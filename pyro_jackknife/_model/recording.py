"""Call each of a model's methods once, under a recorder, and check what they give."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MultivariateNormal, Normal
from torch.overrides import handle_torch_function

from .._arguments import CPU
from .._errors import ModelError
from .._ops.internals import TRANSFORMS, tensors_are_plain
from .._ops.nested import Tensors
from .._trace.call_log import CallLog, CodeChanged, LogChecker, LoggingRecorder
from .._trace.laws import Site, site_of, tensor_totals
from .._trace.recorder import PRIOR, Recorder
from .._trace.trace import Argument, ModelTrace
from .base import StateSpaceModel, outputs_of
from .checks import check_shape, defines
from .values import Needs, Values, is_set

Listener = Recorder | LogChecker
_POINTS = (0.6, 0.45)
"""Where the methods are recorded, and then verified. Most models are defined between 0 and 1."""
_logs: WeakKeyDictionary[StateSpaceModel, dict[tuple, CallLog]] = WeakKeyDictionary()


class Recording(NamedTuple):
    trace: ModelTrace
    constants: Tensor
    reserved: Tensors
    """The reserved attributes. One that depends on an unknown may be at an earlier value of it."""
    checked: dict[str, bool]
    """As in `CallLog`."""


class _Statements(Messenger):
    """Turns each `pyro.sample` into a call on the trace. No outer handler sees it."""

    def __init__(self) -> None:
        self.values: dict[str, Tensor] = {}
        self.sites: dict[str, Site] = {}

    @contextmanager
    def listening(self) -> Iterator[None]:
        """One thread at a time, since they all share Pyro's stack of handlers."""
        with TRANSFORMS, tensor_totals(), self:
            yield

    def _pyro_sample(self, msg: Any) -> None:
        name, msg["stop"] = msg["name"], True
        if site_is_subsample(msg) or msg["infer"].get("_deterministic"):
            return
        if msg["is_observed"] or name in self.values:
            raise ModelError(
                f"The site `{name}` is observed, or is sampled twice. In a step each site is a "
                "draw with a name of its own; readings belong in `observation_dist`."
            )
        site, parameters = site_of(name, msg["fn"])
        value = self.values[name] = handle_torch_function(site, parameters, *parameters)
        self.sites[name] = site
        msg["value"], msg["done"] = value.long() if site.kind is Categorical else value, True


def _record_proposal(recorder: Listener, guide: _Statements, step: _Statements) -> None:
    shapes = {name: site.shape for name, site in step.sites.items()}
    if not guide.sites or any(shapes.get(k) != site.shape for k, site in guide.sites.items()):
        raise ModelError(
            "`proposal` must sample some of the sites of `transition`, in their shapes: "
            f"{shapes}. It samples { ({k: site.shape for k, site in guide.sites.items()}) }."
        )
    every = recorder.record(
        "proposal", lambda: torch.cat([v.flatten() for v in guide.values.values()])
    )
    recorder.keep("proposal", every)


def _record_distribution(recorder: Listener, distribution: object, m: int, needs: Needs) -> None:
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
    joint = isinstance(distribution, MultivariateNormal)
    gaussian = joint or isinstance(distribution, Normal)
    density = needs.density and not needs.remarked
    if needs.remarked and not gaussian:
        raise ModelError(
            f"pj.Readings needs Gaussian noise, and `observation_dist` gives a "
            f"{type(distribution).__name__}. Use a Normal, or write the limits into the model."
        )
    try:
        moments = recorder.record(
            "observation_dist",
            lambda: (
                distribution.mean,
                getattr(distribution, "scale_tril" if joint else "variance"),
            ),
        )
    except NotImplementedError:
        if not density:
            raise ModelError(
                f"The {type(distribution).__name__} from `observation_dist` has no mean and "
                "variance, which this method needs. Use BranchingFilter or OpenLoop."
            ) from None
    else:
        recorder.keep("observe", moments[0])
        recorder.keep("observation_factor" if joint else "observation_cov", moments[1])
    # Of these two outputs, only the presence matters.
    if not gaussian:
        recorder.keep("other_law", recorder.handle(Argument.TIME))
    if distribution.support and distribution.support.is_discrete and not distribution.event_shape:
        recorder.keep("counts", recorder.handle(Argument.TIME))
    if density and not gaussian:
        terms = recorder.record(
            "observation_dist", distribution.log_prob, recorder.handle(Argument.READING)
        )
        recorder.keep("log_prob", terms)
        if distribution.event_shape and m > 1:
            recorder.keep("joint_log_prob", terms)


def _perform(recorder: Listener, values: Values, kind: str) -> Recording:
    model, needs, copy = values.model, values.needs, values.copy
    n, m, k = len(model.states), len(outputs_of(model)), len(model.inputs)
    for name, place in values.places.items():
        copy.set(place, recorder.handle(name))

    def call(method: str, *names: Argument, draws: _Statements | None = None) -> object:
        names += (Argument.INPUT,) * (k > 0 and method != "project")
        args = [recorder.handle(name) for name in names]
        try:
            with draws.listening() if draws else nullcontext():
                value = recorder.record(method, getattr(copy.model, method), *args)
        except (TypeError, IndexError, RuntimeError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            signature = ", ".join(name.symbol for name in names)
            raise ModelError(
                f"`{method}({signature})` failed, with x of shape ({n},): {error}"
            ) from error
        if value is None and method != "proposal":
            raise ModelError(f"`{method}` returned None. Add a return statement.")
        return value

    t, x = Argument.TIME, Argument.STATE
    arguments = (t, x, Argument.STEP) if kind == "flow" else (t, x)
    step = _Statements() if kind == "transition" else None
    check_shape(kind, recorder.keep(kind, call(kind, *arguments, draws=step)), n, "states")
    if step and step.sites and needs.draws and defines(model, "proposal"):
        call("proposal", t, x, Argument.READING, draws=(guide := _Statements()))
        _record_proposal(recorder, guide, step)
    if needs.events:
        if not defines(model, "on_event"):
            raise ModelError("`events` are given, so the model needs a method on_event(t, x, e).")
        after = recorder.keep("on_event", call("on_event", t, x, Argument.EVENT))
        check_shape("on_event", after, n, "states")
    if defines(model, "observation_dist"):
        _record_distribution(recorder, call("observation_dist", t, x), m, needs)
    elif defines(model, "observe"):
        check_shape("observe", recorder.keep("observe", call("observe", t, x)), m, "observed")
    elif m != n:
        raise ModelError(
            f"The model has {n} state(s) and {m} output(s), so it needs an `observe` method."
        )
    else:
        recorder.keep("observe", recorder.handle(x))
    if defines(model, "project"):
        shape = recorder.keep("project", call("project", x)).shape
        if shape != (n,):
            raise ModelError(f"`project` gives shape {tuple(shape)}, but it must give ({n},).")
    if defines(model, "diffusion") and not needs.noise_free:
        shape = recorder.keep("diffusion", call("diffusion", t, x)).shape
        if not 0 < len(shape) <= 2 or shape[0] != n:
            raise ModelError(
                f"`diffusion` gives shape {tuple(shape)}, but it must give ({n}, k), or its "
                f"diagonal ({n},)."
            )
    reserved = {}
    for name in values.used:
        if name in values.places or is_set(model, name):
            if name in vars(copy.model) and not hasattr(type(model), name):
                value = vars(copy.model)[name]  # no code runs to give it
            else:
                value = recorder.record(name, getattr, copy.model, name)
            reserved[name] = recorder.keep(name, value)
    if model.regime is not None and hasattr(copy.model, "initial_regime"):
        chances = recorder.record("initial_regime", getattr, copy.model, "initial_regime")
        if chances is not None:
            recorder.keep("initial_regime", chances)
    priors = [name for name, v in values.estimands.items() if v.prior]
    if priors and needs.unset:
        terms = (
            _log_prior(copy.prior(values.places[k]), recorder.handle(k), k in values.moving)
            for k in priors
        )
        recorder.keep("log_prior", recorder.record(PRIOR, lambda: torch.stack(list(terms))))
    return Recording(
        *recorder.finish(),
        reserved,
        recorder.log.checked if isinstance(recorder, LogChecker) else {},
    )


def _log_prior(prior: Distribution, value: Tensor, moving: bool) -> Tensor:
    """Outside a support that moves with other unknowns, it is -inf."""
    terms = prior.log_prob(value)
    if moving and prior.support is not None:
        terms = torch.where(prior.support.check(value), terms, -torch.inf)
    return terms.sum().double()


def _recorder(values: Values, time: float, point: float) -> LoggingRecorder:
    """A recorder whose state, reading and input are arbitrary numbers near `point`."""
    model, device = values.model, values.device
    sizes = (len(model.states), len(outputs_of(model)), len(model.inputs), values.needs.events)
    numbers = [time, *(point + 0.1 * i for i in range(1 + sum(sizes)))]
    t, dt, x, *rest = torch.tensor(numbers, dtype=torch.float64, device=device).split(
        [1, 1, *sizes]
    )
    inputs = dict(zip(Argument, (t[0], dt[0], x.clone(), *rest), strict=True))
    return LoggingRecorder(inputs | values.examples, values.owned, device)


def _verify(first: Recording, values: Values, kind: str, time: float) -> None:
    """Code that gets round the recorder leaves other constants at another state."""
    again = _perform(_recorder(values, time, _POINTS[1]), values, kind)
    if again.trace is not first.trace or not torch.allclose(
        first.constants, again.constants, rtol=0, atol=0, equal_nan=True
    ):
        raise ModelError(
            "The model's methods are not pure torch functions of their arguments: they use "
            "random numbers, a counter, torch.func or compiled code. Write them in plain torch."
        )
    first.trace.verified.add(type(values.model))


def _log_key(values: Values, kind: str) -> tuple | None:
    """What a log takes for granted; None where its tensors would not outlive this call."""
    if values.device != CPU or not tensors_are_plain():
        return None
    model = values.model
    return (
        *(kind, values.needs, torch.get_default_dtype(), torch.is_inference_mode_enabled()),
        *(len(model.states), len(model.observed), len(model.inputs)),
        *[(name, v.shape) for name, v in values.examples.items()],
    )


def record(values: Values, kind: str, time: float) -> Recording:
    """The model as it is now. `kind` is the method that moves its state."""
    key, logs = _log_key(values, kind), _logs.setdefault(values.model, {})
    if key is not None and (log := logs.get(key)):
        try:
            return _perform(LogChecker(log), values, kind)
        except (CodeChanged, ModelError):
            logs.pop(key, None)
    recorder = _recorder(values, time, _POINTS[0])
    found = _perform(recorder, values, kind)
    if type(values.model) not in found.trace.verified:
        _verify(found, values, kind, time)
    if key is not None and recorder.entries is not None:
        logs[key] = CallLog(recorder.entries, found.trace, found.constants, found.checked)
    return found
