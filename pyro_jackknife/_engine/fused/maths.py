"""The scalar graph's operations in Dr.Jit, with torch's answers at NaN, zero and infinity."""

import math
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeAlias

import drjit as dr

from ..scalars.graph import ScalarGraph
from ..tracing.nodes import COMPARISONS
from ..tracing.rules import LIBRARY_CALLS

Lanes: TypeAlias = Any
"""A Dr.Jit array, with one number for each lane."""

_FAR_ANGLE = 2.0**26
"""Dr.Jit's sine overflows on angles that are far larger, so these lose their whole turns first."""
_TAIL, _TAIL_TERMS = 2.0, 60
"""From there 1 - erf loses digits, and so many terms of the continued fraction give them all."""


def _keeping_nan(fn: Callable[..., Lanes]) -> Callable[..., Lanes]:
    return lambda *a: dr.select((a[0] == a[0]) & (a[-1] == a[-1]), fn(*a), math.nan)


def _circular(fn: Callable[[Lanes], Lanes]) -> Callable[[Lanes], Lanes]:
    return lambda x: fn(dr.select(abs(x) > _FAR_ANGLE, _fmod(x, 2 * math.pi), x))


def _fmod(a: Lanes, b: Lanes) -> Lanes:
    rest = dr.fma(-dr.trunc(abs(a / b)), abs(b), abs(a))
    rest = dr.select(rest < 0, rest + abs(b), rest)  # the quotient was rounded up to a whole one
    return dr.select(abs(a) < abs(b), a, dr.select(a < 0, -rest, rest))


def _expm1(x: Lanes) -> Lanes:
    half = dr.tanh(x / 2)
    return dr.select(abs(x) < 1, 2 * half / (1 - half), dr.exp(x) - 1)


def _log1p(x: Lanes) -> Lanes:
    return dr.select(abs(x) < 0.5, 2 * dr.atanh(x / (2 + x)), dr.log(1 + x))


def _erfc(x: Lanes) -> Lanes:
    fraction = x
    for k in range(_TAIL_TERMS, 0, -1):
        fraction = x + k / 2 / fraction
    return dr.select(x > _TAIL, dr.exp(-x * x) / (math.sqrt(math.pi) * fraction), 1 - dr.erf(x))


def _power(a: Lanes, b: Lanes) -> Lanes:
    size = dr.select((b == 0) | (abs(a) == 1), 1.0, dr.exp(b * dr.log(abs(a))))
    signed = dr.select(dr.floor(b / 2) == b / 2, size, -size)
    return dr.select(a < 0, dr.select(dr.floor(b) == b, signed, math.nan), size)


OPERATIONS: dict[str, Callable[..., Lanes]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{op: getattr(operator, op) for op in ("lt", "le", "eq")},
    **{op: _circular(getattr(dr, op)) for op in ("sin", "cos", "tan")},
    **{op: _keeping_nan(getattr(dr, op)) for op in ("atan", "atan2", "erf")},
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "shift": operator.rshift,
    "ne": lambda a, b: ~(a == b),  # Dr.Jit's own is false for a NaN
    "maximum": lambda a, b: dr.select(~(a == a) | (a > b), a, b),
    "minimum": lambda a, b: dr.select(~(a == a) | (a < b), a, b),
    "pow": _power,
    "fmod": _fmod,
    "expm1": _expm1,
    "log1p": _log1p,
    "log10": lambda x: dr.log(x) / math.log(10),
    "erfc": _keeping_nan(_erfc),
    "lgamma": lambda x: dr.select(x == math.inf, x, dr.lgamma(x)),
}
"""Any other is Dr.Jit's function of the same name."""


def converted(value: Lanes, kind: type) -> Lanes:
    if type(value) is kind:
        return value
    if dr.is_mask_v(kind):
        return ~(value == 0)
    return dr.select(value, kind(1), kind(0)) if dr.is_mask_v(value) else kind(value)


def evaluate(
    backend: ModuleType,
    graph: ScalarGraph,
    roots: Iterable[int],
    known: dict[int, Lanes],
    load: Callable[[str, str, int], Lanes],
) -> dict[int, Lanes]:
    """What `roots` need beyond `known`, each in the precision that torch computed it in."""
    values, kinds = dict(known), {float: backend.Float64, int: backend.Int64, bool: backend.Bool}
    for node in [node for node in graph.needed(roots) if node not in known]:
        op, *args = graph.nodes[node]
        kind = kinds[graph.kinds[node]]
        kind = backend.Float32 if kind is backend.Float64 and node in graph.single else kind
        if op == "constant":
            values[node] = kind(args[0])
        elif op == "input":
            values[node] = load(*args)
        elif op == "cast":
            values[node] = converted(values[args[0]], kind)
        else:
            operands = [values[a] for a in args]
            condition = [operands.pop(0)] if op == "select" else []
            if op in COMPARISONS:  # a constant takes the precision of what it is compared with
                varying = [type(values[a]) for a in args if graph.nodes[a][0] != "constant"]
                kind = backend.Float64 if backend.Float64 in varying else varying[0]
            function = OPERATIONS.get(op) or getattr(dr, op)
            if op in LIBRARY_CALLS:  # in float32, CUDA's own are good to as few as 11 bits
                wide = function(*[converted(v, backend.Float64) for v in operands])
                values[node] = converted(wide, kind)
            else:
                values[node] = function(*condition, *[converted(v, kind) for v in operands])
    return values
