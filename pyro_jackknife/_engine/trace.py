"""Turn a torch function into scalar nodes, by watching the ATen operations that it dispatches.

Each tensor storage has a shadow array of nodes, which a tensor reads through its own strides. So
views and in-place operations need no rules, and `torch.func` transforms, which act above the
dispatcher, arrive as plain arithmetic.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .graph import MAX_NODES, ZERO, Graph, UnsupportedError
from .recurrence import Tensors
from .rules import RULES, Nodes

Ids = dict[str, np.ndarray]

# These only move elements, so torch can run them on the node numbers. They fill gaps with ZERO.
_MOVES = {
    *("cat", "stack", "clone", "roll", "flip", "repeat", "tril", "triu", "diag_embed", "index"),
    *("index_select", "gather", "select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "_unsafe_view", "block_diag"),
}
_SHAPE_ONLY = ("new_", "_new_zeros", "zeros_like", "ones_like", "empty_like", "full_like")
_METADATA = ("is_same_size", "_has_same_storage_numel", "sym_size", "sym_stride", "sym_numel")


def _kind(tensor: Tensor) -> type:
    if tensor.is_complex():
        raise UnsupportedError("the native engine has no complex numbers")
    return float if tensor.is_floating_point() else bool if tensor.dtype == torch.bool else int


class _Tracer(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        # Each entry holds its tensor too, so that the storage's address is not reused.
        self.shadows: dict[int, tuple[np.ndarray, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch._dynamo, which takes seconds

    def traced(self, tensor: Tensor) -> bool:
        return not tensor._is_zerotensor() and tensor.untyped_storage()._cdata in self.shadows

    def constants(self, tensor: Tensor) -> np.ndarray:
        if tensor._is_zerotensor():
            return np.zeros(tensor.shape, np.int64)
        if tensor.numel() > MAX_NODES:
            raise UnsupportedError(f"the step holds a tensor of {tensor.numel():,} elements")
        if tensor.requires_grad and tensor.grad_fn is not None:
            raise UnsupportedError("the step closes over a tensor that needs a gradient")
        values = tensor.detach().reshape(-1).tolist()
        ids = [ZERO if v == 0 and type(v) is float else self.graph.constant(v) for v in values]
        return np.array(ids, np.int64).reshape(tensor.shape)

    def shadow(self, tensor: Tensor, fresh: bool = False) -> np.ndarray:
        """The writable nodes of a tensor."""
        storage = tensor.untyped_storage()
        if storage._cdata not in self.shadows:
            size = storage.nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided((size,), (1,), 0)
            flat = np.zeros(size, np.int64) if fresh else self.constants(whole)
            self.shadows[storage._cdata] = flat, tensor
        flat = self.shadows[storage._cdata][0][int(tensor.storage_offset()) :]
        strides = [8 * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(flat, tensor.shape, strides)

    def read(self, tensor: Tensor) -> Nodes:
        ids = self.shadow(tensor) if self.traced(tensor) else self.constants(tensor)
        return Nodes(self.graph, ids, _kind(tensor))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UnsupportedError(f"the step draws random numbers ({name})")
        if func.is_view or torch.Tag.inplace_view in func.tags or name in _METADATA:
            return func(*args, **kwargs)
        tensors = [a for a in tree_leaves((args, kwargs)) if isinstance(a, Tensor)]
        if name.startswith(_SHAPE_ONLY) or not any(map(self.traced, tensors)):
            return func(*args, **kwargs)
        in_place = name.endswith("_") and not name.endswith("__")
        name = name[:-1] if in_place else name
        if name in ("max", "min") and func._overloadname == "default":
            name = "a" + name
        if name in _MOVES or (name == "constant_pad_nd" and not any(args[2:])):
            nodes = self.move(func, args, kwargs)
        elif name in ("index_put", "_index_put_impl", "index_add"):
            nodes = self.put(name, *args, **kwargs)
        elif name in RULES:
            operands, options = tree_map_only(Tensor, self.read, (args, kwargs))
            if not isinstance(operands[0], Nodes):
                operands = (self.read(tensors[0]).wrap(operands[0]), *operands[1:])
            nodes = RULES[name](*operands, **options)
        else:
            return self.decompose(func, args, kwargs)
        result = func(*args, **kwargs)
        if result.numel() and not result._is_zerotensor():
            ids = nodes.to(_kind(result)).ids
            ids = ids.reshape(result.shape) if ids.size == result.numel() else ids
            self.shadow(result, fresh=not in_place)[...] = ids
        return result

    def decompose(self, func: Any, args: Any, kwargs: Any) -> Any:
        if func is torch.ops.aten._local_scalar_dense.default:
            raise UnsupportedError("the step branches on a tensor's value, or reads it in Python")
        if func not in decomposition_table:
            raise UnsupportedError(f"the native engine has no operation {func}")
        with self:
            return decomposition_table[func](*args, **kwargs)

    def check_index(self, index: Any) -> None:
        if any(isinstance(i, Tensor) and self.traced(i) for i in tree_leaves(index)):
            raise UnsupportedError("the step indexes with values that it computes")

    def numbers(self, tensor: Tensor) -> Tensor:
        return torch.from_numpy(self.read(tensor).ids.copy())

    def move(self, func: Any, args: Any, kwargs: Any) -> Nodes:
        self.check_index(args[1:] if func.__name__.startswith(("index", "gather")) else ())
        count = 2 if "scatter" in func.__name__ else 1
        moved = func(*tree_map_only(Tensor, self.numbers, args[:count]), *args[count:], **kwargs)
        return Nodes(self.graph, moved.numpy(), float)

    def put(self, name: str, target: Tensor, *args: Any, **kwargs: Any) -> Nodes:
        places = torch.arange(target.numel(), device="cpu").reshape(target.shape)
        if name == "index_add":
            dim, index, values = args
            self.check_index(index)
            places, accumulate = places.index_select(dim, index), True
        else:
            index, values = args[:2]
            self.check_index(index)
            places, accumulate = torch.ops.aten.index(places, index), any(args[2:3])
        ids = self.read(target).ids.flatten()
        new = np.broadcast_to(self.read(values).ids, places.shape).ravel().tolist()
        for place, node in zip(places.reshape(-1).tolist(), new, strict=True):
            ids[place] = (
                self.graph.apply("add", float, int(ids[place]), node) if accumulate else node
            )
        return Nodes(self.graph, ids.reshape(target.shape), float)


def trace(
    graph: Graph, fn: Callable[..., tuple[Tensors, ...]], **groups: Tensors
) -> tuple[tuple[Ids, ...], tuple[Tensors, ...]]:
    """Add `fn(*groups.values())` to the graph. Returns its outputs as nodes, and as examples."""
    tracer = _Tracer(graph)
    with torch.inference_mode(False), torch.no_grad():
        inputs = [{k: v.detach().clone() for k, v in g.items()} for g in groups.values()]
        for group, tensors in zip(groups, inputs, strict=True):
            for name, tensor in tensors.items():
                ids = [graph.input(group, name, i) for i in range(tensor.numel())]
                tracer.shadow(tensor, fresh=True)[...] = np.reshape(ids, tensor.shape)
        with tracer:
            outputs = fn(*inputs)
    if any(v.requires_grad for v in itertools.chain(*(o.values() for o in outputs))):
        raise UnsupportedError("the step closes over a tensor that needs a gradient")
    nodes = tuple({k: tracer.read(v).to(float).ids for k, v in out.items()} for out in outputs)
    return nodes, outputs
