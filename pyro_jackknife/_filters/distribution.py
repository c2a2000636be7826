"""A filter's likelihood as a Pyro distribution."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.ops.provenance import (
    ProvenanceTensor,
    detach_provenance,
    get_provenance,
    track_provenance,
)
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from torch import Tensor

from .._arguments import Params, as_tensor, device_of
from .._data.data import Data
from .._data.events import EventTable
from .._driver.algorithm import Algorithm, pose_for, solve
from .._driver.problem import Problem, pose
from .._driver.rerun import result_of
from .._driver.simulate import draw
from .._errors import ModelError
from .._model.values import Needs
from .._ops.batches import as_batch
from .._ops.internals import handlers, is_vmapped, uncompiled
from .._ops.nested import map_tensors, tensors_in
from .._ops.random import resolve_seed


class _RealOrMissing(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().any(-1).any(-1)


FRESH: ContextVar[bool] = ContextVar("fresh", default=False)
"""Set by `ParticleMH`, which needs new random numbers in each likelihood, whatever the seed."""
_HAMILTONIAN = ("pyro.infer.mcmc.hmc", "pyro.ops.integrator", "pyro_jackknife._pyro.target")
"""The modules whose calls of a likelihood take it for a smooth function."""


def _check_caller(method: Algorithm) -> None:
    """Pyro tells a distribution nothing of who asks, so this looks up the stack."""
    if not method._sampled or FRESH.get():
        return
    if not method._needs.density and getattr(method, "seed", None) is not None:
        return  # an ensemble filter at fixed random numbers is smooth
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") not in _HAMILTONIAN:
        frame = frame.f_back
    if frame:
        raise ModelError(
            f"The likelihood of {method._name} is random or has jumps, so NUTS, HMC and "
            "AutoJackknife would give a wrong posterior with it. Use pj.SMC or pj.ParticleMH."
        )


class FilterDistribution(TorchDistribution):
    """The law of `y`, `(T, m)`, with the states integrated out. NaN is a missing component.

    Values of the unknowns at which the filter breaks down give -inf, with no warning.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = _RealOrMissing()

    def __init__(self, method: Algorithm, data: Data, params: Params) -> None:
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "A filter cannot be traced by torch.jit, which would freeze its result. It is "
                "compiled already: use jit_compile=False, and Trace_ELBO for JitTrace_ELBO."
            )
        # Pyro finds what depends on what by tagging tensors. The engine would drop the tags.
        given = [*params.values(), *vars(data).values(), *vars(method._settings.model).values()]
        tagged = [v for v in tensors_in(given) if isinstance(v, ProvenanceTensor)]
        self._provenance = get_provenance(tagged) if tagged else frozenset()
        if tagged:
            params = map_tensors(detach_provenance, dict(params))
            data = replace(data, **map_tensors(detach_provenance, vars(data)))
        self._method, self._data, self._params = method, data, params
        devices = [device_of(v) for v in params.values() if isinstance(v, Tensor) and not v.is_cpu]
        self._posed = pose_for(
            method, data.to(devices[0]) if devices else data, params, validate=False
        )
        self._drawn: tuple[Tensor, Tensor] | None = None
        # Enumeration multiplies the sites' densities together, and so needs them of one type.
        enumerated = any(isinstance(handler, EnumMessenger) for handler in handlers())
        self._dtype = torch.get_default_dtype() if enumerated else None
        super().__init__(self._posed.batch, data.y.shape[-2:], validate_args=False)
        for handler in handlers():
            if isinstance(handler, MaskMessenger):
                self._check_mask(handler.mask)
        if forecasting := sys.modules.get("pyro.contrib.forecast.util"):
            forecasting.reshape_batch.register(FilterDistribution, FilterDistribution._reshaped)

    def _check_mask(self, mask: object) -> None:
        """Pyro would count the whole series once for each row that such a mask keeps."""
        rows = self.event_shape[0]
        plates = [v for v in handlers() if isinstance(v, pyro.plate)]
        sizes = [*self.batch_shape, *(plate.subsample_size for plate in plates)]
        if isinstance(mask, Tensor) and rows > 1 and rows in mask.shape[-2:] and rows not in sizes:
            raise ValueError(
                f"The mask has an entry for each of {rows} rows, but a filter's site is a whole "
                "series. To leave rows out, make them NaN in `y`."
            )

    def mask(self, mask: bool | Tensor) -> TorchDistribution:
        self._check_mask(mask)
        return super().mask(mask)

    def _reshaped(self, batch_shape: torch.Size) -> FilterDistribution:
        """With further batch axes of size one, on the right."""
        added = (1,) * (len(batch_shape) - len(self.batch_shape))

        def widened(value: Tensor, rank: int) -> Tensor:
            lead = value.dim() - rank
            return (
                value.reshape(*value.shape[:lead], *added, *value.shape[lead:]) if lead else value
            )

        data = self._data
        ranks = {"y": 2, "times": 1, "inputs": 2, "start_time": 0}
        own: dict[str, Any] = {
            k: widened(v, rank) for k, rank in ranks.items() if (v := getattr(data, k)) is not None
        }
        if data.events is not None:
            own["events"] = EventTable(*map(widened, data.events, (1, 2, 1)))
        posed = self._posed
        values = as_batch(posed.values, posed.batch)
        params = {k: widened(v, posed.values[k].dim() - 1) for k, v in values.items()}
        return FilterDistribution(self._method, replace(data, **own), params).expand(batch_shape)

    def prefix_condition(self, data: Tensor) -> TorchDistribution:
        """The law of the later rows, given these first ones, `(*batch, t, m)`."""
        return Continued(self, data)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> FilterDistribution:
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        if torch.broadcast_shapes(self.batch_shape, new.batch_shape) != new.batch_shape:
            raise ValueError(
                f"Cannot expand the batch shape {tuple(self.batch_shape)} to "
                f"{tuple(new.batch_shape)}."
            )
        return new

    def _problem(self, value: Tensor) -> Problem:
        _check_caller(self._method)
        if value is self._posed.data.y and self._posed.batch == self.batch_shape:
            return self._posed
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"The value has shape {tuple(value.shape)}, but it must end in (T, m) = "
                f"{tuple(self.event_shape)}."
            )
        if is_vmapped(value):
            raise TypeError("The value is inside torch.vmap. Give it batch axes, and drop vmap.")
        if value.isinf().any():
            raise ValueError("The value is infinite somewhere. Use NaN for a missing component.")
        device = self._posed.device if value.is_cpu else device_of(value)
        data = replace(self._data.to(device), y=as_tensor(value, device))
        return pose_for(self._method, data, self._params, batch=self.batch_shape, validate=False)

    def _tagged(self, result: Tensor, value: object = None) -> Tensor:
        tags = self._provenance | getattr(value, "_provenance", frozenset())
        return track_provenance(result, tags) if tags else result

    @uncompiled
    def log_prob(self, value: Tensor) -> Tensor:
        problem = self._problem(detach_provenance(value))
        total = solve(self._method, problem).outcome.log_likelihood.reshape(problem.batch)
        return self._tagged(total.to(self._dtype or total.dtype), value)

    def step_log_prob(self, value: Tensor) -> Tensor:
        """The log density of each row given those before it, `(*batch, T)`."""
        problem, name = self._problem(value), "step_log_likelihood"
        return solve(self._method, problem, name).history[name].reshape(*problem.batch, -1)

    def sample(self, sample_shape: Sequence[int] = torch.Size()) -> Tensor:
        batch, data = torch.Size([*sample_shape, *self.batch_shape]), self._posed.data
        blank = replace(data, y=data.y.new_full((), torch.nan).expand(self.event_shape))
        needs = Needs(noise_free=self._method._needs.noise_free, density=True, draws=True)
        problem = pose(
            self._posed.settings, needs, blank, self._params, batch=batch, validate=False
        )
        states, y, _ = draw(problem, None)
        self._drawn = states, y
        return self._tagged(y)

    def _drawn_given(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """A path behind a simulated `y`, or one drawn given any other; and `y`, filled in."""
        if self._drawn is not None and self._drawn[1] is y:
            return self._drawn
        result = result_of(self._method, self._problem(y), "none", "ignore")
        seed = resolve_seed(None)
        states = result.sample_paths(1, seed=seed)[0]
        if y.isnan().any():
            y = y.where(~y.isnan(), result.sample_readings(1, seed=seed)[0].to(y))
        return states, y


class Continued(TorchDistribution):
    """The law of the later rows, given the `first` ones, for `pyro.contrib.forecast`."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, whole: FilterDistribution, first: Tensor) -> None:
        rows, m = whole.event_shape
        self.first = first
        self.later = rows - first.shape[-2]
        self.whole = whole
        batch = torch.broadcast_shapes(whole.batch_shape, first.shape[:-2])
        super().__init__(batch, torch.Size([self.later, m]), validate_args=False)

    def _unread(self) -> Tensor:
        return torch.nn.functional.pad(self.first, (0, 0, 0, self.later), value=torch.nan)

    def sample(self, sample_shape: Sequence[int] = torch.Size()) -> Tensor:
        whole = self.whole.expand([*sample_shape, *self.batch_shape])
        return whole._drawn_given(self._unread())[1][..., -self.later :, :].to(self.first.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(self.batch_shape, value.shape[:-2])
        both = torch.cat([v.expand(*batch, -1, -1) for v in (self.first, value)], -2)
        return self.whole.step_log_prob(both)[..., -self.later :].sum(-1)
