"""Tensors inside records (named tuples), lists, tuples and dictionaries. None stands for absent."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

T = TypeVar("T")
Tensors = dict[str, Tensor]


def tensors_in(tree: object) -> list[Tensor]:
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, list | tuple):
        return [tensor for item in tree for tensor in tensors_in(item)]
    return tensors_in(list(tree.values())) if isinstance(tree, dict) else []


def map_tensors(fn: Callable[..., object], tree: T, *others: T) -> T:
    """`tree` with `fn` applied to each tensor, and to those in the same place of the `others`."""
    return _map(fn, tree, *others)


def _map(fn: Callable[..., object], tree: object, *others: Any) -> Any:
    if isinstance(tree, Tensor):
        return fn(tree, *others)
    if isinstance(tree, list | tuple):
        if others:
            items = [_map(fn, *parts) for parts in zip(tree, *others, strict=True)]
        else:  # a small fit does this thousands of times
            items = [fn(v) if type(v) is Tensor else _map(fn, v) for v in tree]
        return items if isinstance(tree, list) else getattr(tree, "_make", type(tree))(items)
    if isinstance(tree, dict):
        return {k: _map(fn, v, *[other[k] for other in others]) for k, v in tree.items()}
    return tree


def refilled(tree: T, tensors: Sequence[Tensor]) -> T:
    """`tree` with other tensors, given in the order of `tensors_in`."""
    given = iter(tensors)
    return map_tensors(lambda _: next(given), tree)


class _Place(NamedTuple):
    """Where an item lies in its container."""

    kind: type
    size: int
    item: int | str


_PATHS: dict[str, tuple[_Place, ...]] = {"": ()}


@functools.cache
def _keys(prefix: str, kind: type, items: Sequence[int | str]) -> list[str]:
    keys = [f"{prefix}/{id(kind):x}:{len(items) * (kind is tuple)}.{item}" for item in items]
    for key, item in zip(keys, items, strict=True):
        _PATHS[key] = (*_PATHS[prefix], _Place(kind, len(items), item))
    return keys


def flatten(tree: object, prefix: str = "", flat: Tensors | None = None) -> Tensors:
    """The tensors of a tree, under keys that say where each belongs, as the engine takes them."""
    flat = {} if flat is None else flat
    if isinstance(tree, tuple):
        pairs = zip(_keys(prefix, type(tree), range(len(tree))), tree, strict=True)
    elif isinstance(tree, dict):
        pairs = zip(_keys(prefix, dict, tuple(tree)), tree.values(), strict=True)
    else:
        flat.update({prefix: tree} if isinstance(tree, Tensor) else {})
        return flat
    for key, item in pairs:
        if type(item) is Tensor:
            flat[key] = item
        elif item is not None:
            flatten(item, key, flat)
    return flat


def unflatten(flat: Tensors) -> Any:
    """The tree again. A field that held no tensor gets its default."""
    return _builder(tuple(flat))(flat) if flat else {}


@functools.lru_cache(maxsize=1024)
def _builder(keys: tuple[str, ...], depth: int = 0) -> Callable[[Tensors], object]:
    if len(_PATHS[keys[0]]) == depth:
        return operator.itemgetter(keys[0])
    (kind, size, _), groups = _PATHS[keys[0]][depth], dict[int | str, list[str]]()
    for key in keys:
        groups.setdefault(_PATHS[key][depth].item, []).append(key)
    parts = {item: _builder(tuple(group), depth + 1) for item, group in groups.items()}
    if kind is dict:
        return lambda flat: {name: part(flat) for name, part in parts.items()}
    defaults = getattr(kind, "_field_defaults", {})
    blank = [defaults.get(name) for name in getattr(kind, "_fields", range(size))]
    items = [(parts.get(i), default) for i, default in enumerate(blank)]
    return lambda flat: tuple.__new__(kind, [part(flat) if part else v for part, v in items])
