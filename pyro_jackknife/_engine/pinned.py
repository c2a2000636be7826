"""One step on arrays that stay where they are, so that a call costs little beyond its kernel."""

import array
from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._ops.nested import Tensors, flatten, unflatten
from .native import Repeat, are_plain
from .recurrence import C, P, Recurrence, X, flattened
from .scan import find_targets, scan
from .targets import LARGE_STEP


class Half(NamedTuple, Generic[C]):
    """A call that reads one carry, and writes the other."""

    call: Callable[[], None]
    written: C


class Pinned(Generic[C, X, P]):
    """Write the row into `x`, and call each of the `halves` in turn.

    The outputs are then in `flat`, at their `places`.
    """

    def __init__(
        self, recurrence: Recurrence[C, X, P], carry: C, x: X, params: P, outputs: Tensors
    ) -> None:
        """`carry` has a row for each lane, and `outputs` are those of an ordinary scan."""
        carries = [{k: v.clone() for k, v in _contiguous(carry).items()} for _ in range(2)]
        rows = {k: v.clone() for k, v in _contiguous(x).items()}
        self.x: X = unflatten(rows)
        self._params = _contiguous(params)
        self._given = carries[0]
        self.flat = np.empty(sum(v.numel() for v in outputs.values()))
        self.places: dict[str, slice] = {}
        written = {}
        end = 0
        for name, v in outputs.items():
            self.places[name] = slice(end, end := end + v.numel())
            written[name] = torch.from_numpy(self.flat[self.places[name]]).view(v.shape)
        lanes = len(next(iter(carries[0].values())))
        targets = find_targets(flattened(recurrence), carries[0], rows, self._params)
        self._stop = array.array("q", [0])
        self.halves: list[Half[C]] = []
        for given, final in (carries, carries[::-1]):
            groups = {"given": given, "x": rows, "params": self._params}
            groups |= {"final": final, "outputs": written}
            repeat = Repeat(targets.forward(LARGE_STEP), groups, lanes, 1)
            self.halves.append(Half(self._call(repeat), unflatten(final)))

    def _call(self, repeat: Repeat) -> Callable[[], None]:
        table = array.array("q", [1, self._stop.buffer_info()[0], 0, *repeat.table])
        run = repeat.kernel.run
        lanes = repeat.lanes
        return lambda: run(table.buffer_info()[0], 0, lanes, 0)

    @classmethod
    def of(
        cls, recurrence: Recurrence[C, X, P], carry: C, x: X, params: P
    ) -> "Pinned[C, X, P] | None":
        """None if no native kernel can take these tensors."""
        if not are_plain([v for part in (carry, x, params) for v in flatten(part).values()]):
            return None
        tried = scan(recurrence, carry, x, params, unroll=LARGE_STEP)
        return (
            cls(recurrence, carry, x, params, tried.outputs) if tried.engine == "native" else None
        )


def _contiguous(record: object) -> dict[str, Tensor]:
    return {k: v.detach().contiguous() for k, v in flatten(record).items()}
