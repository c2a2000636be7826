"""What the engine is asked to run."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from torch import Tensor

Tensors = dict[str, Tensor]


class Loop(NamedTuple):
    """Before each step, `carry = body(carry, x, params)` for as long as `pending(...)` is true."""

    pending: Callable[[Tensors, Tensors, Tensors], Tensor]
    body: Callable[[Tensors, Tensors, Tensors], Tensors]
    passes: int | None = None
    """A bound on the passes, if one is known. It spares a GPU from asking when the loop ends."""


class Recurrence(NamedTuple):
    """Pure functions of one lane, on dictionaries of floating-point tensors."""

    step: Callable[[Tensors, Tensors, Tensors], tuple[Tensors, Tensors]]
    """`(carry, x, params) -> (carry, outputs)`."""
    start: Callable[[Tensors], Tensors] | None = None
    """`params -> carry`, used when no carry is given."""
    loop: Loop | None = None
    key: Hashable | None = None
    """Equal keys promise equal functions, and share a kernel. Without one, each call traces."""
