"""Unknowns as one flat, unconstrained vector, whose entries are called coordinates.

A layout is plain data, so it can key a kernel and be stored with a result.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import constraints
from pyro.distributions.transforms import CholeskyTransform
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, biject_to
from torch.distributions.constraints import Constraint

from .._arguments import as_tensor
from .._errors import ModelError
from .._ops.nested import Tensors

_NAMED = (
    *("simplex", "corr_cholesky", "corr_matrix", "ordered_vector", "positive_ordered_vector"),
    *("lower_cholesky", "positive_definite"),
)


class _Triangle(Transform):
    """Fill a Cholesky factor whose diagonal is stored as logarithms, which torch cannot."""

    domain, codomain, bijective = constraints.real_vector, constraints.lower_cholesky, True

    def inverse_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)

    def _call(self, x: Tensor) -> Tensor:
        n, cells = math.isqrt(2 * x.shape[-1]), iter(x.unbind(-1))
        zero = x.new_zeros(x.shape[:-1])
        rows = [
            zero if j > i else next(cells).exp() if j == i else next(cells)
            for i in range(n)
            for j in range(n)
        ]
        return torch.stack(rows, -1).unflatten(-1, (n, n))

    def _inverse(self, y: Tensor) -> Tensor:
        pairs = [(i, j) for i in range(y.shape[-1]) for j in range(i + 1)]
        return torch.stack([y[..., i, j].log() if i == j else y[..., i, j] for i, j in pairs], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class Block(NamedTuple):
    """One unknown.

    `kind` is `"bounded"`, where `low` and `high` may be empty; the name of a Pyro constraint; or
    `"noise"`: a covariance whose entries, listed in `low`, are estimated where they are None.
    Its coordinates are the log variances, and then one for each free correlation. A `"root"` or
    `"diagonal root"` is a covariance whose coordinates are the entries of its lower factor.
    """

    name: str
    shape: tuple[int, ...]
    kind: str = "bounded"
    low: tuple = ()
    high: tuple = ()
    names: tuple[str, ...] = ()
    """Of the components along each axis, if they have their own."""

    @property
    def root_entries(self) -> list[tuple[int, int]]:
        n, full = self.shape[0] if self.kind.endswith("root") else 0, self.kind == "root"
        return [(i, i) for i in range(n)] + [(i, j) for i in range(n) for j in range(i) if full]

    def root(self, free: Tensor) -> Tensor:
        lower, (rows, columns) = (
            free.new_zeros(*free.shape[:-1], *self.shape),
            zip(*self.root_entries, strict=True),
        )
        lower[..., list(rows), list(columns)] = free
        return lower

    @property
    def real(self) -> bool:
        """Whether it has no constraint."""
        return self.kind == "bounded" and not (self.low or self.high)

    @property
    def variances(self) -> list[int]:
        n = self.shape[0] if self.kind == "noise" else 0
        return [i for i in range(n) if self.low[i * n + i] is None]

    @property
    def correlations(self) -> list[tuple[int, int]]:
        n = self.shape[0] if self.kind == "noise" else 0
        return [(i, j) for i in range(n) for j in range(i) if self.low[i * n + j] is None]

    @property
    def diagonal(self) -> bool:
        """Whether this is a covariance whose cross terms are all known to be zero."""
        n = self.shape[0] if self.kind == "noise" else 0
        return n > 0 and all(v == 0 for i, v in enumerate(self.low) if i % (n + 1))

    @property
    def free_shape(self) -> tuple[int, ...]:
        if self.root_entries:
            return (len(self.root_entries),)
        if self.kind == "noise":
            return (len(self.variances) + len(self.correlations),)
        return (
            self.shape
            if self.kind == "bounded"
            else tuple(self._transform().inverse_shape(self.shape))
        )

    @property
    def size(self) -> int:
        return _size(self)

    def _transform(self) -> Transform:
        if self.kind == "positive_definite":
            return ComposeTransform([_Triangle(), CholeskyTransform().inv])
        return (
            _Triangle()
            if self.kind == "lower_cholesky"
            else biject_to(getattr(constraints, self.kind))
        )

    def _bounds(self, like: Tensor) -> tuple[Tensor | None, Tensor | None]:
        low, high = (
            b[0] if len(b) == 1 else like.new_tensor(b).reshape(self.shape) if b else None
            for b in (self.low, self.high)
        )
        return low, high

    def decode(self, free: Tensor) -> Tensor:
        """The value `(..., *shape)` at coordinates `(..., size)`."""
        free = free.reshape((*free.shape[:-1], *self.free_shape))
        if self.kind == "noise":
            return self._covariance(free)
        if self.root_entries:
            return (lower := self.root(free)) @ lower.mT
        if self.kind != "bounded":
            return self._transform()(free)
        low, high = self._bounds(free)
        if low is None:
            return free if high is None else high - free.exp()
        return low + (free.exp() if high is None else (high - low) * free.sigmoid())

    def decode_variances(self, free: Tensor) -> Tensor:
        """The diagonal of a covariance, at coordinates `(size,)`."""
        given, size = self.low[:: self.shape[0] + 1], len(self.variances)
        order = [self.variances.index(i) if v is None else size + i for i, v in enumerate(given)]
        return torch.cat([free[:size].exp(), free.new_tensor([v or 0.0 for v in given])])[order]

    def encode(self, value: Tensor) -> Tensor:
        batch = value.shape[: value.dim() - len(self.shape)]
        if self.kind != "bounded":
            return self._transform().inv(value).reshape(*batch, self.size)
        low, high = self._bounds(value)
        if low is not None:
            value = (value - low).log() if high is None else ((value - low) / (high - low)).logit()
        elif high is not None:
            value = (high - value).log()
        return value.reshape(*batch, self.size)

    def log_jacobian(self, free: Tensor) -> Tensor:
        """What a prior's log density gains in coordinates `(size,)`."""
        if self.kind != "bounded":
            free = free.reshape(self.free_shape)
            return self._transform().log_abs_det_jacobian(free, self._transform()(free)).sum()
        if self.low and self.high:
            widths = np.broadcast_to(np.subtract(self.high, self.low), self.size)
            return (free - 2 * torch.nn.functional.softplus(free)).sum() + float(
                np.log(widths).sum()
            )
        return free.sum() if self.low or self.high else free.new_zeros(())

    def _covariance(self, free: Tensor) -> Tensor:
        n, coordinates = self.shape[0], iter(free.unbind(-1))
        zero = free.new_zeros(free.shape[:-1])
        entry = {
            (i, j): next(coordinates).exp() if v is None else zero + v if v else zero
            for i in range(n)
            for j in range(i + 1)
            if (v := self.low[i * n + j]) is not None or i == j
        }
        # Each free entry is a partial correlation, which keeps the matrix positive definite.
        lower: dict[tuple[int, int], Tensor] = {}
        for i in range(n) if self.correlations else ():
            rest = entry[i, i]
            for j in range(i):
                shared = sum((lower[i, k] * lower[j, k] for k in range(j)), zero)
                if (i, j) in entry:
                    lower[i, j] = (entry[i, j] - shared) / torch.where(
                        lower[j, j] > 0, lower[j, j], 1.0
                    )
                else:
                    lower[i, j] = next(coordinates).tanh() * rest.sqrt()
                    entry[i, j] = shared + lower[i, j] * lower[j, j]
                rest = rest - lower[i, j] ** 2
            lower[i, i] = rest.sqrt()
        cells = [entry[max(i, j), min(i, j)] for i in range(n) for j in range(n)]
        return torch.stack(cells, -1).unflatten(-1, (n, n))


def make_block(name: str, shape: tuple[int, ...], constraint: Constraint) -> Block:
    """The block of an unknown with a given support."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint.is_discrete:
        raise ModelError(
            f"`{name}` is discrete, and only continuous unknowns can be estimated. Fix it with "
            "params=."
        )
    for kind in _NAMED:
        if type(constraint) is type(getattr(constraints, kind)):
            return Block(name, tuple(shape), kind)
    bounds = [getattr(constraint, side, None) for side in ("lower_bound", "upper_bound")]
    if bounds == [None, None] and type(constraint) is not type(constraints.real):
        raise ModelError(
            f"`{name}` has the constraint {constraint}, which cannot be estimated. Use bounds or "
            f"one of {', '.join(_NAMED)}, or fix it with params=."
        )
    sides = []
    for bound in bounds:
        values = as_tensor(math.inf if bound is None else bound).expand(shape).flatten().tolist()
        values = values[:1] if len(set(values)) == 1 else values
        sides.append(() if all(map(math.isinf, values)) else tuple(values))
    return Block(name, tuple(shape), "bounded", *sides)


@functools.lru_cache(maxsize=1024)
def _size(block: Block) -> int:
    return math.prod(block.free_shape)


class Auxiliary(StrEnum):
    """Unknowns that an estimator adds to the model's, under names that no attribute can have."""

    OFFSET = "initial offset"
    """From a known `initial_mean` whose covariance is unset."""
    STATE = "initial state"
    """In place of `initial_mean`."""
    WALK = "walk covariance"
    """Of the unknowns that drift."""
    OWN = "each series' own"
    """Beside the unknowns that a pooled fit shares."""


class ParameterLayout(tuple[Block, ...]):
    """Blocks laid end to end."""

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        ends = [0, *itertools.accumulate(block.size for block in self)]
        return {b.name: slice(*ends[i : i + 2]) for i, b in enumerate(self)}

    @functools.cached_property
    def size(self) -> int:
        return sum(block.size for block in self)

    @property
    def public(self) -> "ParameterLayout":
        """The model's own unknowns, which come first."""
        return ParameterLayout(block for block in self if not isinstance(block.name, Auxiliary))

    def places(self, names: Iterable[str]) -> list[int]:
        return [i for name in names for i in range(self.size)[self.slices[name]]]

    def marks(self, like: Tensor, test: Callable[[Block], object]) -> Tensor:
        """Which coordinates belong to a block that passes a test."""
        found = [mark for block in self for mark in [bool(test(block))] * block.size]
        return torch.tensor(found, dtype=torch.bool, device=like.device)

    def log_variances(self, like: Tensor, name: str | None = None) -> Tensor:
        """Which coordinates are the logarithms of noise variances: any, or one unknown's."""
        found = [
            i < len(b.variances) and name in (None, b.name) for b in self for i in range(b.size)
        ]
        return torch.tensor(found, dtype=torch.bool, device=like.device)

    def correlations(self, like: Tensor) -> Tensor:
        """Which coordinates are the inverse tanh of a noise's partial correlations."""
        return self.marks(like, lambda block: block.kind == "noise") & ~self.log_variances(like)

    def initial_state(self, like: Tensor) -> Tensor:
        """Which coordinates are the initial mean, or an offset from it."""
        return self.marks(like, lambda block: block.name in ("initial_mean", Auxiliary.OFFSET))

    def transformed(self, like: Tensor) -> Tensor:
        """Which coordinates are a transform of their value, and not the value itself."""
        return self.marks(like, lambda block: not block.real)

    def bounded(self, like: Tensor) -> Tensor:
        """Which coordinates are the logarithm or the logit of a number with a bound."""
        return self.marks(like, lambda block: block.kind == "bounded" and not block.real)

    def decode(self, psi: Tensor) -> Tensors:
        return {block.name: block.decode(psi[..., self.slices[block.name]]) for block in self}

    def labels(self, axes: dict[str, tuple[str, ...]]) -> list[str]:
        """A name for each coordinate. `axes` names the components of the reserved attributes."""
        found = []
        for block in self:
            names = block.names or axes.get(block.name, ())
            parts = list(names if block.shape == (len(names),) else map(str, range(block.size)))
            if block.kind == "noise":
                parts = [names[i] for i in block.variances]
                parts += [f"{names[j]},{names[i]}" for i, j in block.correlations]
            if block.root_entries:
                parts = [
                    ",".join(dict.fromkeys((names[j], names[i]))) for i, j in block.root_entries
                ]
            found += [f"{block.name}[{part}]" if block.shape else block.name for part in parts]
        return found
