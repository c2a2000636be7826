"""Run a recurrence one row at a time, for callers that work on the carry between rows."""

from collections.abc import Hashable
from typing import Generic, NamedTuple

from torch import Tensor

from .._ops.internals import outside_transforms
from .._ops.nested import flatten, map_tensors, unflatten
from .launch import SMALL_WORK
from .native import Repeat, are_plain
from .recurrence import C, P, Recurrence, X, flattened
from .scan import Scanned, find_targets, keep_latest, scan
from .targets import unroll_limit

THREADED = 20 * SMALL_WORK
"""Between rows torch's threads are still spinning, so more of ours pay only on such long steps."""
_known: dict[Hashable, tuple[Repeat, int]] = {}


class _Fixed(NamedTuple):
    """The rows and the parameters, which are looked over once and not at each row."""

    params: object
    held: list[Tensor]
    """The contiguous parameters, kept so that their addresses stay valid."""
    places: list[tuple[int, int]] | None
    """The address of each, and its bytes for each row. None if a kernel cannot read them."""


class Stepper(Generic[C, X, P]):
    """After the first row, a step without gradients goes straight to its kernel.

    The lanes of the carry and of the outputs lie on two leading axes, of shape `lead`.
    """

    def __init__(
        self, recurrence: Recurrence[C, X, P], xs: X, lead: tuple[int, int], engine: str
    ) -> None:
        self.recurrence, self.lead, self.lanes = recurrence, lead, lead[0] * lead[1]
        self.xs = map_tensors(lambda v: v.transpose(0, 1).contiguous(), xs)
        """With time as the first axis."""
        self.columns, self.choice = list(flatten(self.xs).values()), engine
        self.limit = unroll_limit(self.lanes * len(self.columns[0]))
        self.repeat: Repeat | None = None
        self.work = 0
        """Roughly, the operations of one row."""
        self.fixed: _Fixed | None = None

    def _fix(self, params: P) -> _Fixed:
        values = [*flatten(params).values()]
        if not are_plain(self.columns + values):
            return _Fixed(params, [], None)
        held = [v.contiguous() for v in values]
        rows = [(v.data_ptr(), 8 * v.stride(0)) for v in self.columns]
        return _Fixed(params, held, rows + [(v.data_ptr(), 0) for v in held])

    def places(self, params: P) -> list[tuple[int, int]] | None:
        """The address of each tensor of the rows and the parameters, and its bytes for each row."""
        if self.fixed is None or self.fixed.params is not params:
            self.fixed = self._fix(params)
        return self.fixed.places

    def compiled(self, carry: C, row: int, params: P) -> bool:
        """Whether it has a kernel for such tensors. One that is new is tried on this row."""
        native = self.choice in ("auto", "native") and outside_transforms()
        if not native or self.places(params) is None:
            return False
        if self.repeat is None:
            shapes = [[(k, v.shape) for k, v in flatten(v).items()] for v in (carry, params)]
            shapes.append([(k, v.shape[1:]) for k, v in flatten(self.xs).items()])
            key = (self.recurrence.key, self.lead, self.limit, *map(tuple, shapes))
            self.repeat, self.work = _known.get(key, (None, 0))
            if self.repeat is None:
                self(carry, row, params)
            if self.repeat is not None and self.recurrence.key is not None:
                keep_latest(_known, key, (self.repeat, self.work))
        return self.repeat is not None

    def __call__(self, carry: C, row: int, params: P) -> Scanned[C]:
        given = [*flatten(carry).values()]
        places = self.places(params) if are_plain(given) else None
        if self.repeat is not None and places is not None:
            given = [v.contiguous() for v in given]
            addresses = [v.data_ptr() for v in given] + [at + row * n for at, n in places]
            final, outputs = self.repeat(addresses)
            return Scanned(unflatten(final), outputs, "native")
        carry = map_tensors(lambda v: v.flatten(0, 1), carry)
        xs = map_tensors(lambda v: v[row].unsqueeze(1), self.xs)
        args = self.recurrence, carry, xs, params
        run = scan(*args, engine=self.choice, lanes=self.lanes, unroll=self.limit)
        self.choice = "torch" if run.engine == "torch" and self.choice != "compile" else self.choice
        after = map_tensors(lambda v: v.unflatten(0, self.lead), run.carry)
        outputs = {k: v[:, 0].unflatten(0, self.lead) for k, v in run.outputs.items()}
        if places is not None and run.engine == "native":
            inputs = {"given": flatten(carry), "x": flatten(xs), "params": flatten(params)}
            program = find_targets(flattened(self.recurrence), *inputs.values()).forward(self.limit)
            made = {"final": flatten(run.carry), "outputs": run.outputs}
            self.repeat = repeat = Repeat(program, inputs | made, self.lanes, 1)
            repeat.shapes = [
                {k: tuple(v.shape) for k, v in g.items()} for g in (flatten(after), outputs)
            ]
            self.work = repeat.work
            repeat.work *= repeat.work >= THREADED
        return Scanned(after, outputs, run.engine)
