"""How a checkpoint knows its model: by what the equations give at a few points.

That does not depend on how they are written, and notices a number wherever it is kept. The model's
numeric attributes are noted too, to name what differs, and for a term that no point reaches.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import CPU, as_tensor, names_of
from .._ops.nested import Tensors
from .._trace.trace import Argument, ModelTrace
from .base import StateSpaceModel, outputs_of
from .binding import recorded
from .estimands import Estimands
from .unknowns import find_unknowns
from .values import Needs

_POINTS = ((0.6, 1.0), (0.03, 0.37), (70.0, 0.71), (-1.3, 0.13))
"""A size for the arguments, and a share of the last time. They are arbitrary, and far apart."""
_TOLERANCE = 1e-7
"""Of an output's size. Round-off stays below it, on any machine."""
_DECLARATIONS = ("inputs", "angles", "positive", "accumulators", "transition_interval")
_PROCESS_NOISE = {"initial_cov", "process_cov", "diffusion"}


def _attributes(model: StateSpaceModel) -> Tensors:
    """The public numbers on a model, its classes and its submodules, that are not unknowns."""
    found: Tensors = {}
    for path, module in model.named_modules():
        classes = [
            c for c in type(module).__mro__ if not c.__module__.startswith(("torch", "pyro."))
        ]
        stores = [*map(vars, classes[::-1]), module._parameters, module._buffers, vars(module)]
        for name, value in {k: v for store in stores for k, v in store.items()}.items():
            learned = isinstance(value, Tensor) and value.requires_grad
            if name.startswith("_") or name == "training" or learned:
                continue
            if isinstance(value, int | float | list | tuple) or hasattr(value, "__array__"):
                with suppress(TypeError, ValueError, RuntimeError):
                    found[f"{path}.{name}".lstrip(".")] = as_tensor(value).detach().clone()
    unknown = find_unknowns(model)
    return {name: v for name, v in found.items() if v.numel() and name not in unknown}


def _declarations(model: StateSpaceModel) -> dict[str, str]:
    """As text, in which a list equals a tuple and a whole number its float."""
    values = {name: getattr(model, name, None) for name in _DECLARATIONS}
    return {
        name: ", ".join(v) if isinstance(v, list | tuple) else v if isinstance(v, str) else f"{v:g}"
        for name, v in values.items()
        if v
    }


def _outputs(
    model: StateSpaceModel,
    trace: ModelTrace,
    constants: Tensor,
    values: Tensors,
    time: float,
    events: int,
) -> Tensors:
    """Each of the trace's outputs, at each of the points."""
    sizes = (len(model.states), len(outputs_of(model)), len(model.inputs), events)
    found: dict[str, list[Tensor]] = {name: [] for name in trace.outputs}
    for size, share in _POINTS:
        numbers = size * (1 + torch.arange(sum(sizes), dtype=torch.float64, device=CPU) / 7)
        point = (*numbers.new_tensor([share * time, 0.3]), *numbers.split(sizes))
        inputs = values | {name.value: v for name, v in zip(Argument, point, strict=True)}
        for name in found.keys() - {"log_prior", "proposal"}:
            with suppress(IndexError, RuntimeError, ValueError):  # the point is beyond a table
                found[name].append(trace.run(name, constants, inputs).flatten())
    return {name: torch.cat(parts) for name, parts in found.items() if parts}


def _same(old: Tensor, new: Tensor) -> bool:
    if old.shape != new.shape:
        return False
    size = float(old.nan_to_num(0.0, 0.0, 0.0).abs().median())
    return torch.allclose(new, old, rtol=_TOLERANCE, atol=_TOLERANCE * size, equal_nan=True)


def _shown(value: Tensor | None) -> str:
    if value is None:
        return "unset"
    numbers = ", ".join(f"{v:g}" for v in value.flatten()[:6].tolist())
    return numbers + (", ..." if value.numel() > 6 else "")


class Fingerprint(NamedTuple):
    """With no outputs, it matches any model."""

    outputs: Tensors = {}
    values: Tensors = {}
    """Of the unknowns, at which the outputs were taken."""
    attributes: Tensors = {}
    used: tuple[str, ...] = ()
    """The attributes that the equations were seen to hold."""
    declarations: dict[str, str] = {}
    time: float = 0.0
    events: int = 0
    single: bool = False
    """Whether the constants were rounded to float32."""

    def fingerprint(self) -> "Fingerprint":
        return self

    @torch.no_grad()
    def difference(self, model: StateSpaceModel) -> str | None:
        """What about a model is not as it was, if anything."""
        if not self.outputs:
            return None
        declared = _declarations(model)
        for name in _DECLARATIONS:
            if declared.get(name) != self.declarations.get(name):
                return (
                    f"its `{name}` is {self.declarations.get(name)}, and not {declared.get(name)}"
                )
        now = _attributes(model)
        changed = [
            name
            for name, old in self.attributes.items()
            if name not in self.values and not (name in now and _same(old, now[name]))
        ]
        said = [
            f"its `{name}` is {_shown(self.attributes[name])}, and not {_shown(now.get(name))}"
            for name in changed
        ]
        if any(name in self.used and name in now for name in changed):
            return "; ".join(said)
        outputs = self._differing_outputs(model)
        if not outputs:
            return None
        return "; ".join(said) or f"its {names_of(outputs)} gave other numbers"

    def _differing_outputs(self, model: StateSpaceModel) -> list[str]:
        kind = next(name for name in ("flow", "drift", "transition") if name in self.outputs)
        needs = Needs(
            unknowns=True,
            unset=True,
            noise_free=_PROCESS_NOISE.isdisjoint(self.outputs),
            density="log_prob" in self.outputs,
            events=self.events,
        )
        if not callable(getattr(model, kind, None)):
            return [kind]
        values, (trace, constants, *_) = recorded(model, self.values, needs, CPU, kind, self.time)
        constants = constants.float().double() if self.single else constants
        new = _outputs(model, trace, constants, values.examples, self.time, self.events)
        return [
            name
            for name in sorted(self.outputs.keys() | new.keys() & _PROCESS_NOISE)
            if name not in new
            or name not in self.outputs
            or trace.reads(name) & values.estimands.keys()
            or not _same(self.outputs[name], new[name])
        ]


class Equations(NamedTuple):
    """A model as a run found it. The fingerprint is taken only when it is stored."""

    model: StateSpaceModel
    trace: ModelTrace
    constants: Tensor
    values: Tensors
    """Those that were given, with a row for each series."""
    estimands: Estimands
    time: Tensor
    events: int

    @torch.no_grad()
    def fingerprint(self) -> Fingerprint:
        constants = as_tensor(self.constants[0])
        values = {name: as_tensor(v[0]) for name, v in self.values.items()}
        values |= {name: v.block.decode(v.center.cpu()) for name, v in self.estimands.items()}
        time = float(self.time.nan_to_num().max())
        attributes = _attributes(self.model)
        used = [
            name
            for name, v in attributes.items()
            if torch.isin(v.to(self.constants.dtype).double(), constants).all()
        ]
        return Fingerprint(
            outputs=_outputs(self.model, self.trace, constants, values, time, self.events),
            values=values,
            attributes=attributes,
            used=tuple(used),
            declarations=_declarations(self.model),
            time=time,
            events=self.events,
            single=self.constants.dtype is torch.float32,
        )
