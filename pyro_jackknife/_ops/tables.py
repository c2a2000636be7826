"""A record of tensors as one flat table, whose names are the paths of its fields."""

import functools
import types
import typing
from typing import Any, TypeVar

from torch import Tensor

from .nested import Tensors


def generic(record: Any, *arguments: Any) -> Any:
    """`record[arguments]`, for types that are known only at run time."""
    return record[arguments]


def as_table(record: object, prefix: str = "") -> Tensors:
    """Such as `{"belief/mean": ...}`. What is not a tensor, or is None, is left out."""
    if isinstance(record, Tensor):
        return {prefix.removesuffix("/"): record}
    fields = record._asdict() if hasattr(record, "_asdict") else record
    table: Tensors = {}
    for name, value in fields.items() if isinstance(fields, dict) else ():
        table |= as_table(value, f"{prefix}{name}/")
    return table


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    """The types of a named tuple's fields, with its type variables filled in."""
    record = typing.get_origin(kind) or kind
    given = dict(zip(getattr(record, "__parameters__", ()), typing.get_args(kind), strict=False))

    def filled(hint: Any) -> Any:
        if isinstance(hint, TypeVar):
            return given[hint]
        variables = getattr(hint, "__parameters__", ()) if typing.get_origin(hint) else ()
        return generic(hint, *map(given.__getitem__, variables)) if variables else hint

    return {name: filled(hint) for name, hint in typing.get_type_hints(record).items()}


def from_table(kind: Any, table: Tensors, prefix: str = "") -> Any:
    """The record of a type again. A field with no entry needs a default, or is a `KeyError`."""
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        kind = typing.get_args(kind)[0]
    if kind is Tensor:
        return table[prefix.removesuffix("/")]
    record = typing.get_origin(kind) or kind
    if record is dict:
        return {
            name.removeprefix(prefix): v for name, v in table.items() if name.startswith(prefix)
        }
    return record(
        **{
            name: from_table(hint, table, f"{prefix}{name}/")
            for name, hint in _fields(kind).items()
            if name not in record._field_defaults
            or any(f"{key}/".startswith(f"{prefix}{name}/") for key in table)
        }
    )
