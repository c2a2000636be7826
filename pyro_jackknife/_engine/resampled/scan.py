"""Run a `Stepper`'s kernel over many rows, with no return to Python between them."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from ..._ops.nested import Tensors, flatten, unflatten
from ..launch import launch
from ..recurrence import C, P, X
from ..scalars.kernel import ScalarKernel
from ..stepper import THREADED, Stepper
from .kernel import PASSED, WEIGHED, Shape, Table, kernel_for


class Weighing(NamedTuple):
    """Which tensors are which, each with the axes `(groups, lanes)` in front."""

    given: Tensor
    """The samples in the given carry. They are changed in place, and so are the `logs`."""
    logs: Tensor
    moved: Tensor
    """The samples in the step's own carry."""
    scores: Tensor
    """Among the step's outputs: the change in each log weight. A NaN loses its lane."""
    flags: Tensor | None
    """Above zero for a lane that is lost anyway."""


class Schedule(NamedTuple):
    """What to do at some consecutive rows."""

    first: int
    offsets: Tensor
    """`(rows, groups)`: the uniform draw of each systematic resampling. Negative for no reading."""
    weighed: list[bool]
    least: float
    """The effective size below which a group is resampled."""
    lenient: bool
    """Whether a row that leaves a group no weight is undone."""


class Swept(NamedTuple):
    """Each has the axes `(rows, groups)` in front."""

    density: Tensor
    """The log of the total weight."""
    ess: Tensor
    lost: Tensor
    flag: Tensor
    stored: Tensors
    """At the rows that were weighed, from before their resampling."""


class Resampled(Generic[C, X, P]):
    """The buffers of one run. The step writes its `carry` and `outputs` over at each row."""

    def __init__(self, stepper: Stepper[C, X, P]) -> None:
        assert stepper.repeat is not None
        self.stepper = stepper
        self.repeat = stepper.repeat
        final, self.outputs = self.repeat.empty()
        self.written = [v.data_ptr() for v in (*final.values(), *self.outputs.values())]
        self.carry: C = unflatten(final)
        groups, count = stepper.lead
        self.prior, self.weights = torch.empty(2, groups, count, dtype=torch.float64, device="cpu")
        self.parents = torch.empty(groups, count + 1, dtype=torch.int64, device="cpu")

    def __call__(
        self,
        given: C,
        places: list[tuple[int, int]],
        weighing: Weighing,
        schedule: Schedule,
        kept: Tensors,
    ) -> Swept:
        """`places` are the stepper's. `kept` are any of this object's buffers, to be stored."""
        repeat = self.repeat
        groups, count = self.stepper.lead
        rows = len(schedule.weighed)
        weighed = torch.tensor(schedule.weighed, device="cpu")
        slots = (weighed.cumsum(0) - 1 if kept else WEIGHED * weighed).where(weighed, PASSED)
        stored = {k: v.new_empty(sum(schedule.weighed), *v.shape) for k, v in kept.items()}
        results = self.prior.new_zeros(rows, groups, 4)
        results[..., 1] = torch.inf
        least = self.prior.new_tensor(schedule.least)
        offsets = schedule.offsets.contiguous()

        carried = [(v.data_ptr(), 0) for v in flatten(given).values()]
        located = carried + places + [(at, 0) for at in self.written]
        own = repeat.table.copy()
        strides = [0] * len(own)
        strides[::2] = [stride for _, stride in located]
        sizes = tuple(v[0, 0].numel() for v in kept.values())
        flagged = weighing.flags is not None
        kernel = kernel_for(Shape(weighing.given.shape[2], len(own), flagged, sizes))
        pairs = [v.data_ptr() for k in kept for v in (kept[k], stored[k])]

        def sweep(step: int, row: int, rows: int, work: float) -> None:
            table = Table(
                step=step,
                groups=groups,
                lanes=count,
                given=weighing.given.data_ptr(),
                moved=weighing.moved.data_ptr(),
                scores=weighing.scores.data_ptr(),
                flags=0 if weighing.flags is None else weighing.flags.data_ptr(),
                logs=weighing.logs.data_ptr(),
                prior=self.prior.data_ptr(),
                weights=self.weights.data_ptr(),
                parents=self.parents.data_ptr(),
                offsets=offsets[row].data_ptr(),
                slots=slots[row].data_ptr(),
                results=results[row].data_ptr(),
                least=least.data_ptr(),
                lenient=int(schedule.lenient),
            )
            launch(kernel, [*table, *own, *strides, *pairs], groups, rows, work)

        def locate(row: int) -> None:
            own[::2] = [at + (schedule.first + row) * stride for at, stride in located]

        # A few large groups keep more threads busy if each row's lanes are shared out.
        crowded = repeat.work > 0 and groups < torch.get_num_threads()
        if isinstance(repeat.kernel, ScalarKernel) and not crowded:
            locate(0)
            work = rows * self.stepper.work
            brief = groups == 1 and work < THREADED  # so a thread would only cost time
            sweep(repeat.kernel.compiled.address("kernel"), 0, rows, 0 if brief else work)
        else:
            for row in range(rows):
                locate(row)
                launch(repeat.kernel, own, groups * count, 1, repeat.work)
                sweep(0, row, 1, groups * count * kernel.operations)
        density, ess, lost, flag = results.unbind(2)
        return Swept(density, ess, lost, flag, stored)
