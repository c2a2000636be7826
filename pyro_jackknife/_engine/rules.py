"""What each arithmetic ATen operation means for arrays of scalar nodes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import MAX_NODES, ZERO, Graph, UnsupportedError

LIBRARY_CALLS = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "asin", "acos"),
    *("atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma"),
    *("atan2", "pow", "fmod", "hypot"),
)
ROUNDINGS = ("floor", "ceil", "trunc", "round")


class Nodes:
    """An array of nodes with arithmetic; NumPy does the broadcasting."""

    def __init__(self, graph: Graph, ids: Any, kind: type) -> None:
        self.graph, self.ids, self.kind = graph, np.asarray(ids, dtype=np.int64), kind

    def wrap(self, value: Any) -> Nodes:
        if isinstance(value, Nodes):
            return value
        return Nodes(self.graph, self.graph.constant(value), type(value))

    def like(self, ids: Any) -> Nodes:
        return Nodes(self.graph, ids, self.kind)

    def to(self, kind: type) -> Nodes:
        ids = [self.graph.cast(a, kind) for a in self.ids.ravel().tolist()]
        return Nodes(self.graph, np.reshape(ids, self.ids.shape), kind)

    def apply(self, op: str, *others: Any, kind: type | None = None) -> Nodes:
        args = [self, *map(self.wrap, others)]
        kinds = [a.kind for a in args[op == "select" :]]
        kind = kind or (float if float in kinds else int if int in kinds else bool)
        if kind is bool and op in ("add", "mul", "maximum", "minimum"):
            op = "or" if op in ("add", "maximum") else "and"
        arrays = np.broadcast_arrays(*[a.ids for a in args])
        if arrays[0].size > MAX_NODES:
            raise UnsupportedError(f"the step has over {MAX_NODES:,} scalar operations")
        node = self.graph.apply
        columns = [a.ravel().tolist() for a in arrays]
        ids = [node(op, kind, *row) for row in zip(*columns, strict=True)]
        out = bool if op in ("lt", "le", "eq", "ne") else kind
        return Nodes(self.graph, np.reshape(ids, arrays[0].shape), out)

    def __add__(self, other: Any) -> Nodes:
        return self.apply("add", other)

    def __sub__(self, other: Any) -> Nodes:
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> Nodes:
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> Nodes:
        return self.apply("div", other, kind=float)

    def __lt__(self, other: Any) -> Nodes:
        return self.apply("lt", other)

    def __gt__(self, other: Any) -> Nodes:
        return self.wrap(other).apply("lt", self)

    def select(self, yes: Any, no: Any) -> Nodes:
        return self.apply("select", yes, no)

    def call(self, name: str, *others: Any) -> Nodes:
        return self.apply(name, *others, kind=float)

    def reduce(self, op: str, dim: Any = None, keepdim: bool = False, **_: Any) -> Nodes:
        """Reduce over axes. The caller restores kept axes, by reshaping to torch's result."""
        ids = np.atleast_1d(self.ids)
        axes = list(range(ids.ndim)) if dim is None or dim == [] else np.atleast_1d(dim).tolist()
        ids = np.moveaxis(ids, axes, range(len(axes)))
        rest = ids.shape[len(axes) :]
        parts = [self.like(row) for row in ids.reshape(math.prod(ids.shape[: len(axes)]), *rest)]
        if not parts:
            return self.like(np.full(rest, int(op in ("mul", "and"))))
        # Long sums run as four chains, so that the processor can overlap them.
        chains = [parts[i::4] for i in range(4)] if len(parts) > 11 else [parts]
        totals = [functools.reduce(lambda a, b: a.apply(op, b), chain) for chain in chains]
        return functools.reduce(lambda a, b: a.apply(op, b), totals)


def _matmul(a: Nodes, b: Nodes) -> Nodes:
    left = np.atleast_2d(a.ids)[..., None]
    right = (b.ids[:, None] if b.ids.ndim == 1 else b.ids)[..., None, :, :]
    return (a.like(left) * b.like(right)).reduce("add", -2)


def _power(a: Nodes, b: Any) -> Nodes:
    if not isinstance(a, Nodes):
        return b.wrap(a).call("pow", b)
    if isinstance(b, Nodes) or abs(b) > 8 or (b != int(b) and abs(b) != 0.5):
        return a.call("pow", b)
    if b < 0:
        return a.wrap(1.0) / _power(a, -b)
    if b == 0.5:
        return a.call("sqrt")
    return a.wrap(1.0) if b == 0 else functools.reduce(Nodes.__mul__, [a] * int(b))


def _clamp(a: Nodes, min: Any = None, max: Any = None) -> Nodes:
    a = a if min is None else a.apply("maximum", min)
    return a if max is None else a.apply("minimum", max)


def _remainder(a: Nodes, b: Any) -> Nodes:
    rest = a.call("fmod", b)
    wrong_side = rest.apply("ne", 0.0) * (rest < 0.0).apply("xor", a.wrap(b) < 0.0)
    return wrong_side.select(rest + b, rest)


def _divide(a: Nodes, b: Any, rounding_mode: str | None = None) -> Nodes:
    if rounding_mode == "floor":
        return ((a - _remainder(a, b)) / b).call("round")
    return (a / b).call("trunc") if rounding_mode else a / b


def _sigmoid(a: Nodes) -> Nodes:
    return a.wrap(1.0) / (a.call("neg").call("exp") + 1.0)


def _softplus(a: Nodes, beta: float = 1.0, threshold: float = 20.0) -> Nodes:
    return (a * beta > threshold).select(a, (a * beta).call("exp").call("log1p") / beta)


def _sum(a: Nodes, *args: Any, **kwargs: Any) -> Nodes:
    return (a.to(int) if a.kind is bool else a).reduce("add", *args, **kwargs)


def _mean(a: Nodes, *args: Any, **kwargs: Any) -> Nodes:
    total = _sum(a, *args, **kwargs)
    return total / (a.ids.size // total.ids.size)


def _cumsum(a: Nodes, dim: int, **_: Any) -> Nodes:
    rows = [a.like(row) for row in np.moveaxis(a.ids, dim, 0)]
    for i in range(1, len(rows)):
        rows[i] = rows[i - 1] + rows[i]
    return rows[-1].like(np.stack([row.ids for row in rows], dim))


def _norm(a: Nodes, ord: float = 2, *args: Any, **kwargs: Any) -> Nodes:
    if ord != 2:
        raise UnsupportedError(f"the native engine has no norm of order {ord}")
    return _sum(a * a, *args, **kwargs).call("sqrt")


def _digamma(a: Nodes) -> Nodes:
    """For positive arguments: ten steps of the recurrence, then the asymptotic series."""
    x = a + 10.0
    square = a.wrap(1.0) / (x * x)
    series = a.like(ZERO)
    for coefficient in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) * square
    total = x.call("log") - a.wrap(0.5) / x - series
    for k in range(10):
        total = total - a.wrap(1.0) / (a + float(k))
    return (a > 0.0).select(total, math.nan)


def _zero(a: Nodes) -> Nodes:
    return a.like(ZERO)


def _method(name: str, op: str, **fixed: Any) -> Callable[..., Nodes]:
    return lambda a, *args, **kwargs: getattr(a, name)(op, *args, **kwargs, **fixed)


RULES: dict[str, Callable[..., Nodes]] = {
    **{op: _method("call", op) for op in (*LIBRARY_CALLS, *ROUNDINGS, "sqrt", "abs")},
    **{op: _method("apply", op) for op in ("mul", "lt", "le", "eq", "ne", "maximum", "minimum")},
    **{f"bitwise_{op}": _method("apply", op) for op in ("and", "or", "xor")},
    **{f"logical_{op}": _method("apply", op, kind=bool) for op in ("and", "or", "xor")},
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _matmul),
    **dict.fromkeys(("sign", "sgn"), lambda a: (a > 0.0).to(float) - (a < 0.0).to(float)),
    **dict.fromkeys(("__rshift__", "bitwise_right_shift"), _method("apply", "shift")),
    "add": lambda a, b, alpha=1: a + a.wrap(b) * alpha,
    "sub": lambda a, b, alpha=1: a - a.wrap(b) * alpha,
    "rsub": lambda a, b, alpha=1: a.wrap(b) - a * alpha,
    "div": _divide,
    "neg": lambda a: a.call("neg"),
    "reciprocal": lambda a: a.wrap(1.0) / a,
    "rsqrt": lambda a: _power(a, -0.5),
    "pow": _power,
    "remainder": _remainder,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a.wrap(b).apply("le", a),
    "isnan": lambda a: a.apply("ne", a),
    "logical_not": lambda a: a.apply("xor", True, kind=bool),
    "bitwise_not": lambda a: a.apply("xor", True if a.kind is bool else -1),
    "where": Nodes.select,
    "masked_fill": lambda a, mask, value: mask.select(value, a),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "relu": lambda a: _clamp(a, 0.0),
    "sigmoid": _sigmoid,
    "digamma": _digamma,
    "softplus": _softplus,
    "xlogy": lambda a, b: (a.apply("eq", 0.0) * a.wrap(b).apply("eq", b)).select(
        0.0, a * a.wrap(b).call("log")
    ),
    "threshold_backward": lambda grad, a, level: a.apply("le", level).select(_zero(a), grad),
    "tanh_backward": lambda grad, out: grad * (out.wrap(1.0) - out * out),
    "sigmoid_backward": lambda grad, out: grad * out * (out.wrap(1.0) - out),
    "addmm": lambda c, a, b, beta=1, alpha=1: c * beta + _matmul(a, b) * alpha,
    "sum": _sum,
    "mean": _mean,
    "cumsum": _cumsum,
    "linalg_vector_norm": _norm,
    "prod": _method("reduce", "mul"),
    "amax": _method("reduce", "maximum"),
    "amin": _method("reduce", "minimum"),
    "all": lambda a, *args, **kwargs: a.to(bool).reduce("and", *args, **kwargs),
    "any": lambda a, *args, **kwargs: a.to(bool).reduce("or", *args, **kwargs),
    "_to_copy": lambda a, **_: a,
    "copy": lambda a, source, *_: source,
    "fill": lambda a, value: a.wrap(value),
    "zero": _zero,
}
