"""Run a model's methods once, and note every torch call that involves a varying value.

This happens on each call of a method, so a changed attribute, closure or global is never served
stale. It is also where code that would silently lose its derivatives is repaired or refused.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from pyro.ops.provenance import detach_provenance
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._errors import ModelError
from .._ops.internals import viewed
from .._ops.nested import tensors_in
from .._ops.private_draws import RANDOM
from .laws import Site
from .trace import (
    Call,
    Constant,
    Indices,
    Items,
    Literal,
    ModelTrace,
    OfTheRun,
    Operand,
    Slot,
    interned,
    plain_name,
)

T = TypeVar("T")
PRIOR = "a prior"
"""What messages call the code of the priors."""
_F64 = torch.float64
_LAWS = ("torch.distributions.", "pyro.distributions.")
_NUMBERS = "Keep it a tensor: write torch.sin(t) for math.sin(t), and drop .item() and float()."
_NUMPY = "Use the torch function of the same name: torch.exp(x) for np.exp(x)."
_REFUSED = {
    "bool": "branches on a tensor. Write torch.where(x[0] > 0, a, b) for `if x[0] > 0`, and "
    "torch.maximum or .clamp for max and min.",
    **dict.fromkeys(
        ("item", "float", "int", "index", "tolist"), f"reads a tensor as a number. {_NUMBERS}"
    ),
    **dict.fromkeys(("array", "numpy", "array_wrap"), f"passes a tensor to NumPy. {_NUMPY}"),
    "detach": "detaches a tensor, which would lose its derivative. Remove .detach() and .data.",
    "requires_grad": "uses autograd inside the model. Write the derivative out in torch.",
}
_RANDOM = RANDOM | {"gumbel_softmax"}
_QUERIES = {"get", "dim", "size", "len", "numel", "is_floating_point", "is_complex", "repr"}
_QUERIES |= {"format", "ndimension", "stride", "is_contiguous", "hash", "result_type"}
# Python numbers given to these become constants, so that a new value does not recompile.
_ARITHMETIC = {
    *("add", "sub", "mul", "div", "radd", "rsub", "rmul", "rdiv", "truediv", "rtruediv", "rpow"),
    *("lt", "le", "gt", "ge", "eq", "ne", "where", "clamp", "clip", "clamp_min", "clamp_max"),
    *("remainder", "mod", "fmod", "pow"),
}
_PLAIN_POWERS = (*range(-8, 9), 0.5, -0.5)
"""These stay in the trace, where the engine makes products and roots of them."""
_FEW = 16
"""A known tensor of up to so many numbers is quicker to copy as a list than to join as a tensor."""
_BUILDERS = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)
_SHAPED = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")
_EMPTY: dict[str, Callable[..., Tensor]] = {
    "empty_like": torch.zeros_like,
    "new_empty": Tensor.new_zeros,
    "empty": torch.zeros,
}


def assign(target: Tensor, index: Any, value: Tensor) -> Tensor:
    """`target[index] = value` on a copy, in a form that `vmap` accepts."""
    places = torch.arange(target.numel(), device=target.device).reshape(target.shape)[index]
    values = value.to(target.dtype).expand(torch.broadcast_shapes(value.shape, places.shape))
    return target.flatten().index_put((places.flatten(),), values.flatten()).reshape(target.shape)


def stacked(data: object, device: torch.device) -> Tensor:
    """Nested lists of tensors and numbers as one tensor that keeps its derivatives."""
    if isinstance(data, list | tuple):
        return torch.stack([stacked(item, device) for item in data])
    if isinstance(data, Tensor):
        return data if data.is_floating_point() else data.to(_F64)
    return torch.as_tensor(data, dtype=_F64, device=device)


def look_up(table: Tensor, index: tuple) -> Tensor:
    """`table[index]`, where torch would read a tensor with no axes as a Python number."""
    rest, axis = [], 0
    for i, item in enumerate(index):
        if item is ...:
            axis = table.dim() - sum(later is not None for later in index[i + 1 :])
        elif isinstance(item, Tensor) and not item.dim():
            place: list[Any] = [*[slice(None)] * axis, item[None]]
            table, item = table[tuple(place)], 0
        axis += item is not None and item is not ...
        rest.append(item)
    return table[tuple(rest)]


def _asking_law() -> tuple[str, str] | None:
    """The class and the method that made a call, if that is a distribution of torch's or Pyro's."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(__package__):
        frame = frame.f_back
    found = None
    while frame and frame.f_globals.get("__name__", "").startswith(_LAWS):
        if "self" in frame.f_locals:
            found = type(frame.f_locals["self"]).__name__, frame.f_code.co_name
        frame = frame.f_back
    return found


class Recorder(TorchFunctionMode):
    """Builds a trace. Its inputs are the methods' arguments, and the model's unknowns by name."""

    def __init__(self, inputs: dict[str, Tensor], owned: set[int], device: torch.device) -> None:
        super().__init__()
        self.names, self.owned, self.device = tuple(inputs), owned, device
        self.values = list(inputs.values())
        self.slots: dict[int, int] = {}
        self.alive: list[Tensor] = []  # an id stays unique only while its tensor lives
        self.changed: dict[int, Tensor] = {}  # storage written in place, and the view that did it
        self.calls: list[Call] = []
        self.outputs: dict[str, Operand] = {}
        self.numbers: list[float] = [0.0]
        self.tensors: list[Tensor] = []
        self.method = ""

    def handle(self, name: str) -> Tensor:
        """A new alias of an input, to give to the model's code."""
        slot = self.names.index(name)
        self.changed.clear()
        return self._register(self.values[slot].detach(), slot)

    def _register(self, tensor: Tensor, slot: int) -> Tensor:
        self.slots[id(tensor)] = slot
        self.alive.append(tensor)
        return tensor

    def refuse(self, reason: str) -> ModelError:
        return ModelError(f"`{self.method}` {reason}")

    def record(self, method: str, fn: Callable[..., T], *args: object) -> T:
        """Run `fn(*args)`, which error messages call `method`."""
        self.method = method
        with self:
            return fn(*args)

    def keep(self, name: str, value: object) -> Tensor:
        """Make `value` an output of the trace; returns it as it was at the recorded point."""
        if not isinstance(value, Tensor):
            value = (
                self.record(self.method, stacked, value, self.device)
                if tensors_in(value)
                else torch.as_tensor(value, dtype=_F64, device=self.device)
            )
        if not value.is_floating_point() and id(value) not in self.slots:
            value = value.to(_F64)
        self.outputs[name], example = self._encode(value, False)
        return example.clone()  # a log keeps it, out of reach of the model's later changes

    def finish(self) -> tuple[ModelTrace, Tensor]:
        constants = torch.tensor(self.numbers, dtype=_F64, device=self.device)
        if self.tensors:
            constants = torch.cat([constants, *self.tensors[::-1]])
        return interned(self.names, tuple(self.calls), tuple(self.outputs.items())), constants

    def _varies(self, a: object) -> bool:
        if isinstance(a, Tensor):
            if self.changed:
                self._check_current(a)
            if id(a) in self.owned:
                raise self.refuse(
                    "reaches one of the model's parameters through a closure, a list or a global, "
                    "where it cannot be varied. Read it as an attribute of `self`."
                )
            return id(a) in self.slots
        return isinstance(a, list | tuple) and any([self._varies(item) for item in a])

    def _storage(self, a: Tensor) -> int:
        value = self.values[self.slots[id(a)]] if id(a) in self.slots else a
        return id(viewed(value))

    def _check_current(self, a: Tensor) -> None:
        if self._storage(a) in self.changed:
            raise self.refuse(
                "changes a tensor in place while a view of it is still in use. Compute each "
                "component on its own, and join them with torch.stack."
            )

    def _encode(self, a: Any, lift: bool) -> tuple[Operand, Any]:
        """How the trace refers to an argument, and its value now."""
        if isinstance(a, Tensor):
            if self._varies(a):
                return Slot(self.slots[id(a)]), self.values[self.slots[id(a)]]
            a = a if type(a) is Tensor else detach_provenance(a)
            if not a.is_floating_point():
                return Indices(tuple(a.flatten().tolist()), a.dtype, a.shape), a.to(self.device)
            a = a.to(self.device).to(_F64)
            if a.requires_grad or a.numel() > _FEW or not a.is_cpu:
                # These are counted from the end of the constants, and numbers from the start.
                self.tensors.append(a.flatten())
                return Constant(-sum(map(len, self.tensors)), a.shape), a
            self.numbers += a.flatten().tolist()
            return Constant(len(self.numbers) - a.numel(), a.shape), a
        if lift and isinstance(a, int | float) and not isinstance(a, bool):
            self.numbers.append(float(a))
            return Constant(len(self.numbers) - 1, ()), a
        if isinstance(a, list | tuple):
            kind = list if isinstance(a, list) else tuple
            pairs = [self._encode(v, False) for v in a]
            return Items(kind, tuple([s for s, _ in pairs])), kind([v for _, v in pairs])
        if isinstance(a, slice):
            return Items(slice, tuple(Literal(v, type(v)) for v in (a.start, a.stop, a.step))), a
        if isinstance(a, torch.dtype) and a.is_floating_point:
            return OfTheRun.DTYPE, _F64
        if isinstance(a, torch.device):
            return OfTheRun.DEVICE, self.device
        if type(a).__module__ == "numpy":
            return self._encode(torch.as_tensor(a) if a.ndim else a.item(), lift)
        return Literal(a, type(a)), a

    def _apply(self, func: Callable, name: str, args: tuple, kwargs: dict) -> Any:
        first = args[0] if args else None
        lift = name in _ARITHMETIC and (
            name == "where" or not isinstance(first, Tensor) or first.is_floating_point()
        )
        if name == "pow" and isinstance(args[-1], int | float) and args[-1] in _PLAIN_POWERS:
            lift = False
        pairs = [self._encode(a, lift) for a in args]
        named = {k: self._encode(v, lift and k != "alpha") for k, v in kwargs.items()}
        values = [
            torch.as_tensor(v, dtype=_F64, device=self.device)
            if name == "where" and isinstance(s, Constant)
            else v
            for s, v in pairs
        ]
        result = func(*values, **{k: v for k, (_, v) in named.items()})
        many = isinstance(result, list | tuple) and all([isinstance(r, Tensor) for r in result])
        if not (many or isinstance(result, Tensor)):
            raise self.refuse(f"calls {name}, which turns a tensor into a Python value. {_NUMBERS}")
        specs = tuple([s for s, _ in pairs]), tuple([(k, s) for k, (s, _) in named.items()])
        slots = range(len(self.values), len(self.values) + (len(result) if many else 1))
        self.calls.append(Call(func, *specs, slots, many))
        handles = []
        for value in result if many else (result,):
            if value.dtype is torch.float32:
                value = value.double()
            elif any([value is v for v in values]):
                value = value.view_as(value)
            handles.append(self._register(value, len(self.values)))
            self.values.append(value)
        return type(result)(handles) if many else handles[0]

    def _overwrite(self, target: Tensor, result: Tensor) -> None:
        """Let `target` stand for `result` from here on. Nothing is really written."""
        self.changed[self._storage(target)] = target
        self._register(target, self.slots[id(result)])

    def _set_item(self, target: Tensor, index: object, value: object) -> None:
        if self.changed.get(self._storage(target)) is value:
            del self.changed[self._storage(target)]  # `x[0] += 1` is completed by this assignment
        value = self.record(self.method, stacked, value, self.device)
        if self._varies(index):
            if not (isinstance(index, Tensor) and index.dtype is torch.bool and value.dim() == 0):
                raise self.refuse("assigns at an index that it computes. Use torch.where.")
            result = self._apply(torch.where, "where", (index, value, target), {})
        else:
            result = self._apply(assign, "assign", (target, index, value), {})
        self._overwrite(target, result)

    def _constant_call(self, func: Callable, name: str, args: tuple, kwargs: dict) -> object:
        """A call on known values, which is done in float64 and leaves nothing on the trace."""
        if func in _BUILDERS and func is not Tensor.new_tensor and not isinstance(args[0], Tensor):
            if not func(*args, **kwargs).is_floating_point():
                return func(*args, **kwargs)
            return func(args[0], dtype=_F64, device=self.device)
        writes = name == "setitem" or func.__name__.endswith("_") != func.__name__.startswith("__")
        if name in _QUERIES or writes or name[1:] in _ARITHMETIC:
            return func(*args, **kwargs)
        args = tuple(
            [
                a.to(self.device).to(_F64) if isinstance(a, Tensor) and a.is_floating_point() else a
                for a in args
            ]
        )
        result = _EMPTY.get(name, func)(*args, **kwargs)
        return (
            result.double()
            if isinstance(result, Tensor) and result.dtype is torch.float32
            else result
        )

    def __torch_function__(
        self, func: Any, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        kwargs, name = kwargs or {}, plain_name(func)
        if isinstance(func, Site):
            return self._apply(func, "sample", args, kwargs)
        if name in _RANDOM:
            raise self.refuse(
                "draws random numbers. Use pyro.sample inside `transition`, or describe the noise "
                "with process_cov, diffusion or observation_dist. Read each PyroSample as an "
                "attribute of `self`."
            )
        if ("dropout" in name or name == "rrelu") and kwargs.get("training") and kwargs.get("p", 1):
            raise self.refuse(
                f"uses {name} in training mode, which would make the likelihood random. Call "
                "model.eval(), or take the layer out."
            )
        if name == "get" and func.__self__ is Tensor.data:
            name = "detach"
        elif name in _QUERIES and not isinstance(answer := func(*args, **kwargs), Tensor):
            return answer
        if name == "setitem" and (id(args[0]) in self.slots or self._varies(args[1:])):
            self._set_item(*args)
            return None
        if not (self._varies(args) or (kwargs and self._varies(tuple(kwargs.values())))):
            return self._constant_call(func, name, args, kwargs)
        # A distribution's validation is passed over, and a bad value gives NaN instead.
        if name == "is_all_true" or (name == "all" and "__init__" in (_asking_law() or ())):
            return torch.tensor(True, device="cpu")
        if func in (Tensor.float, Tensor.double, Tensor.cpu, Tensor.half):
            return (
                args[0]
                if args[0].is_floating_point()
                else self._apply(Tensor.to, "to", (args[0], _F64), {})
            )
        if name == "detach" and self.method == PRIOR:  # torch detaches a value to check its support
            return args[0]
        if name in _REFUSED and func is not Tensor.int:
            if law := _asking_law():
                raise self.refuse(
                    f"uses {law[0]}, whose `{law[1]}` branches on its arguments or reads them as "
                    "numbers, and so cannot be batched. Use a law with a closed form, such as "
                    "StudentT for heavy tails."
                )
            raise self.refuse(_REFUSED[name])
        if func in _BUILDERS:
            return self.record(self.method, stacked, args[func is Tensor.new_tensor], self.device)
        if name in _SHAPED or name in _EMPTY:
            if name in ("full_like", "new_full") and isinstance(args[-1], Tensor):
                ones = (torch.ones_like if name == "full_like" else Tensor.new_ones)(*args[:-1])
                return self._apply(torch.mul, "mul", (ones, args[-1]), {})
            return _EMPTY.get(name, func)(*args, **kwargs)
        if name == "getitem" and self._varies(args[1]):
            if getattr(args[1], "dtype", None) is torch.bool:
                raise self.refuse("selects with a mask that it computes. Use torch.where.")
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            return self._apply(look_up, "look_up", (args[0], index), {})
        if "out" in kwargs or kwargs.get("inplace"):
            if "out" in kwargs:
                raise self.refuse("writes to `out=`. Use the returned tensor.")
            kwargs = {**kwargs, "inplace": False}
        full = func.__name__
        augmented = full.startswith("__i") and hasattr(Tensor, f"__{full[3:]}")
        if augmented or (full.endswith("_") and not full.startswith("_")):
            pure = getattr(Tensor, f"__{full[3:]}" if augmented else full[:-1], None)
            if pure is None:
                raise self.refuse(f"calls {full}, which works in place. Build a new tensor.")
            self._overwrite(args[0], self._apply(pure, plain_name(pure), args, kwargs))
            return args[0]
        return self._apply(func, name, args, kwargs)
