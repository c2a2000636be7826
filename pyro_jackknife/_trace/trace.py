"""A model's methods as a list of torch calls, which can be replayed, compared and analysed.

Numbers are not in the trace: they come from a vector of constants. So two traces are equal, and
share a kernel, whenever the code took the same path.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, StrEnum
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor

from .._ops.nested import Tensors
from .guards import GUARDS
from .laws import SHIFTED, Site

_LINEAR = {
    *("add", "sub", "rsub", "neg", "positive", "getitem", "assign", "stack", "cat", "concat"),
    *("unbind", "roll", "flip", "sum", "mean", "cumsum", "clone", "reshape", "view", "flatten"),
    *("squeeze", "unsqueeze", "expand", "to", "split", "chunk", "double", "float", "hstack"),
    *("radd", "diff", "contiguous", "t", "transpose", "get"),
}
_BILINEAR = {"mul", "rmul", "matmul", "rmatmul", "mv", "mm", "dot", "einsum", "linear", "outer"}
_COMPARISONS = {"lt", "le", "gt", "ge", "less", "greater", "less_equal", "greater_equal"}
_LEVELS = {"relu", "sign", "sgn", "heaviside", "sigmoid", "tanh", "erf", "erfc", "exp"}
"""These change their course where their argument is near zero."""
_MEETING = _COMPARISONS | {"minimum", "maximum", "min", "max", "clamp_min", "clamp_max"}
"""And these where their arguments meet."""
_PERIODS = dict.fromkeys(("floor", "ceil", "round", "trunc", "frac", "long", "int"), 1.0)
_PERIODS |= dict.fromkeys(("sin", "cos"), 2 * math.pi)
_DIVISIONS = {"remainder", "fmod", "mod", "floor_divide", "floordiv"}
_SHORT = 16
"""Up to this length, a vector that is read by component is likely to be read whole."""


class Argument(StrEnum):
    """The inputs of a trace beside the model's attributes, none of which can have such a name."""

    TIME = "argument t"
    STEP = "argument dt"
    STATE = "argument x"
    READING = "argument y"
    INPUT = "argument u"
    EVENT = "argument e"

    @property
    def symbol(self) -> str:
        return self.removeprefix("argument ")


@dataclass(frozen=True)
class Slot:
    """An input, or the result of an earlier call."""

    number: int


@dataclass(frozen=True)
class Constant:
    first: int
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Indices:
    values: tuple[int, ...]
    dtype: torch.dtype
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Items:
    """A list, a tuple, or the three parts of a slice."""

    kind: type
    items: tuple["Operand", ...]


@dataclass(frozen=True)
class Literal:
    value: object
    kind: type
    """Since 1 == 1.0 == True."""


class OfTheRun(Enum):
    """What follows the data, and not the recording."""

    DTYPE, DEVICE = range(2)


Operand = Slot | Constant | Indices | Items | Literal | OfTheRun


Draw = Callable[[Site, list[Tensor]], Tensor]
"""Gives a sample statement its value, from the law's parameters."""


class Marks(NamedTuple):
    """Where an output's terms switch. `ModelTrace.run` fills the lists."""

    margins: list[Tensor]
    """The difference between the two sides of each of its `switches`."""
    levels: list[Tensor]
    """Functions of the time, at whose zeros its terms switch."""
    cycles: list[Tensor]
    """Functions of the time, in each unit of which its terms may switch once."""

    def note(self, name: str, args: list[Any], options: dict[str, Any]) -> None:
        """Of a call on the time."""
        first = args[0].double().flatten()
        if name in _PERIODS:
            self.cycles.append(first / _PERIODS[name])
        elif name in _DIVISIONS:
            self.cycles.append((args[0] / args[1]).double().flatten())
        elif name in _LEVELS:
            self.levels.append(first)
        else:
            bounds = [v for v in (*args[1:], *options.values()) if v is not None]
            self.levels.extend((args[0] - v).double().flatten() for v in bounds)


class Call(NamedTuple):
    function: Callable
    args: tuple[Operand, ...]
    kwargs: tuple[tuple[str, Operand], ...]
    slots: range
    """Of its results."""
    listed: bool
    """Whether those come in a sequence."""

    @property
    def reads(self) -> list[int]:
        return list(_slots(Items(tuple, (*self.args, *dict(self.kwargs).values()))))


def plain_name(function: object) -> str:
    return getattr(function, "__name__", "").strip("_")


def _slots(operand: Operand) -> Iterator[int]:
    if isinstance(operand, Slot):
        yield operand.number
    for item in operand.items if isinstance(operand, Items) else ():
        yield from _slots(item)


def _is_component(vector: Tensor, index: object) -> bool:
    return type(index) is int and vector.dim() == 1 and len(vector) <= _SHORT


class ModelTrace:
    """Recorded calls. The first slots hold the named inputs; `outputs` names what they compute."""

    def __init__(
        self,
        inputs: tuple[str, ...],
        calls: tuple[Call, ...],
        outputs: tuple[tuple[str, Operand], ...],
    ) -> None:
        self.inputs, self.calls, self.outputs = inputs, calls, dict(outputs)
        self._plan = functools.cache(self._find_plan)
        self.reads = functools.cache(self._find_reads)
        self.affine = functools.cache(self._is_affine)
        self.switches = functools.cache(self._find_switches)
        self.pulses = functools.cache(self._find_pulses)
        self.sites = functools.cache(self._find_sites)
        self.verified: WeakSet[type] = WeakSet()
        """The models for which a second recording, at another state, gave the same constants."""

    def __contains__(self, output: str) -> bool:
        return output in self.outputs

    def _find_plan(self, output: str) -> tuple[list[Call], frozenset[str]]:
        needed, calls = set(_slots(self.outputs[output])), []
        for call in reversed(self.calls):
            if needed.intersection(call.slots):
                needed.update(call.reads)
                calls.append(call)
        return calls[::-1], frozenset(name for i, name in enumerate(self.inputs) if i in needed)

    def _find_reads(self, *outputs: str) -> frozenset[str]:
        """The inputs that some outputs depend on. An output that the model lacks has none."""
        return frozenset().union(*[self._plan(k)[1] for k in outputs if k in self.outputs])

    def _find_switches(self, output: str) -> frozenset[range]:
        """The slots of the comparisons whose outcome the state or an unknown can change."""
        fixed = (Argument.TIME, Argument.STEP, Argument.INPUT)
        varying, found = {i for i, name in enumerate(self.inputs) if name not in fixed}, []
        for call in self._plan(output)[0]:
            if varying.intersection(call.reads):
                varying.update(call.slots)
                found += [call.slots] * (plain_name(call.function) in _COMPARISONS)
        return frozenset(found)

    def _find_pulses(self, output: str) -> frozenset[range]:
        """The slots of the calls that can make a pulse of the time, whatever the state is.

        A sine alone makes none, and nor does the exponential of a multiple of the time.
        """
        timed = {i for i, name in enumerate(self.inputs) if name == Argument.TIME}
        moved = {i for i, name in enumerate(self.inputs) if name == Argument.STATE}
        bent: set[int] = set()
        found = {}
        for call in self._plan(output)[0]:
            name = plain_name(call.function)
            if moved.intersection(call.reads):
                moved.update(call.slots)
            elif timed.intersection(call.reads):
                timed.update(call.slots)
                meeting = name in (*_MEETING, "clamp", "clip") and len(call.slots) == 1
                marked = name in (*_LEVELS, *_PERIODS, *_DIVISIONS) or meeting
                if marked and (name != "exp" or bent.intersection(call.reads)):
                    found[call.slots] = name
                straight = name in (*_LINEAR, *_BILINEAR, "div", "truediv")
                once = sum(slot in timed for slot in call.reads) == 1
                if bent.intersection(call.reads) or not (straight and once):
                    bent.update(call.slots)
        return frozenset(found if set(found.values()) - {"sin", "cos"} else ())

    def _find_sites(self, output: str = "transition") -> tuple[Site, ...]:
        """The sample statements that an output depends on."""
        calls = self._plan(output)[0] if output in self.outputs else []
        return tuple(call.function for call in calls if isinstance(call.function, Site))

    def only_returns(self, name: str) -> bool:
        """Whether an input is the output of the same name, and no call reads it."""
        returned = name in self.inputs and self.outputs.get(name) == Slot(self.inputs.index(name))
        return returned and name not in self.reads(*self.outputs.keys() - {name})

    def _is_affine(self, output: str, *names: str) -> bool:
        """Whether the code for an output is, by its form, affine in the named inputs together.

        With no name, whether it is so in its draws.
        """
        varying = {i for i, name in enumerate(self.inputs) if name in names}
        for call in self._plan(output)[0]:
            if isinstance(call.function, Site) and not names:
                varying.update(call.slots)
                continue
            if not (used := [slot for slot in call.reads if slot in varying]):
                continue
            name = plain_name(call.function)
            if isinstance(site := call.function, Site):
                rest = [a for k, a in zip(site.parameters, call.args, strict=True) if k != "loc"]
                linear = site.kind in SHIFTED and varying.isdisjoint(_slots(Items(list, (*rest,))))
            elif name == "broadcast_tensors":  # each result is that of its own argument
                pairs = zip(call.args, call.slots, strict=True)
                varying.update([slot for a, slot in pairs if varying.intersection(_slots(a))])
                continue
            elif name in ("div", "truediv"):
                linear = not call.kwargs and varying.isdisjoint(_slots(call.args[1]))
            elif name == "where":
                linear = True  # a condition on these inputs has already failed, as a comparison
            else:
                linear = name in _LINEAR or (name in _BILINEAR and len(used) == 1)
            if not linear:
                return False
            varying.update(call.slots)
        return True

    def run(
        self,
        output: str,
        constants: Tensor,
        inputs: Tensors,
        marks: Marks | None = None,
        draw: Draw | None = None,
    ) -> Tensor:
        """Compute an output, in the precision of the constants.

        Without `draw`, each sample statement gives its mean.
        """
        dtype, device = constants.dtype, constants.device
        slots = {i: inputs[name] for i, name in enumerate(self.inputs) if name in inputs}
        undefined: list[Tensor] = []
        components: dict[Operand, tuple[Tensor, ...]] = {}

        def value(operand: Operand) -> Any:
            match operand:
                case Slot(number):
                    return slots[number]
                case Constant(first, shape):
                    if not shape:
                        return constants[first]
                    return constants[first : first + math.prod(shape) or None].reshape(shape)
                case Items(kind, items):
                    return slice(*map(value, items)) if kind is slice else kind(map(value, items))
                case Indices(values, kind, shape):
                    return torch.tensor(values, dtype=kind, device=device).reshape(shape)
                case Literal(literal):
                    return literal
            return dtype if operand is OfTheRun.DTYPE else device

        for call in self._plan(output)[0]:
            args = [value(operand) for operand in call.args]
            result: Any
            if isinstance(site := call.function, Site):
                result = site.moments(*args)[0] if draw is None else draw(site, args)
                if draw is not None:  # an index or a comparison would lose the NaN of no law
                    undefined.append((result != result).any())
                    result = torch.where(result == result, result, 0.0)
            elif call.function is Tensor.__getitem__ and _is_component(*args):
                # Taken apart once, a vector has a derivative of one operation, not one for each.
                if (source := call.args[0]) not in components:
                    components[source] = args[0].unbind()
                result = components[source][args[1]]
            else:
                options = {k: value(v) for k, v in call.kwargs}
                guard = GUARDS.get(plain_name(call.function)) if args else None
                function = functools.partial(guard, call.function) if guard else call.function
                result = function(*args, **options)
                if marks is not None and call.slots in self.pulses(output):
                    marks.note(plain_name(call.function), args, options)
            if marks is not None and call.slots in self.switches(output) and len(args) == 2:
                marks.margins.append((args[0] - args[1]).flatten().to(dtype))
            for slot, v in zip(call.slots, result if call.listed else [result], strict=True):
                # Scalars may stay in float64, so that arithmetic on the time loses nothing.
                cast = v.dtype is not dtype and (v.dim() or v.dtype is not torch.float64)
                slots[slot] = v.to(dtype) if cast and v.is_floating_point() else v
        found = value(self.outputs[output]).to(dtype)
        return torch.where(torch.stack(undefined).any(), torch.nan, found) if undefined else found


interned = functools.lru_cache(maxsize=256)(ModelTrace)
"""The one trace with some content, so that its identity can key a kernel."""
