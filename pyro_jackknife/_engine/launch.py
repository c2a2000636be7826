"""Call a kernel: split the lanes between threads, and stay interruptible.

A kernel reads a table of integers. It holds the number of steps, the address of a stop flag, the
most loop passes that any step took, and then the address of each buffer with the number of lanes
that share one of its rows.
"""

import _thread
import array
import threading
from contextvars import ContextVar
from typing import NamedTuple, Protocol

import torch

HEADER = 3
SHARED, GROUPED, OWN = range(3)
"""Whether a buffer has one row for all lanes, one for each run of lanes, or one for each lane."""

# Scalar operations below which starting a thread costs more than it saves.
SMALL_WORK = 5e6
# From here on the calling thread only waits, so that Ctrl-C reaches it while the kernel runs.
_LONG_WORK = 5e9
KNOWN_LONG: ContextVar[bool] = ContextVar("known long", default=False)
"""Set by a caller that knows of far more passes of the inner loop than the work allows for."""


class Buffer(NamedTuple):
    group: str
    name: str
    size: int
    timed: bool
    sharing: int = OWN


class Kernel(Protocol):
    """A whole scan, forward or backward, as native code."""

    width: int
    """The lanes that it runs side by side."""
    operations: int
    """The rough cost of one step of one lane."""

    def run(self, table: int, first: int, last: int, passes: int) -> None:
        """Scan some lanes, with room to undo so many `passes` of the inner loop."""


def launch(
    kernel: Kernel, buffers: list[int], lanes: int, steps: int, work: float, passes: int = 0
) -> int:
    """Run over all lanes, and return the most inner-loop passes.

    `buffers` has the address of each contiguous float64 array, and then how many lanes share a row.
    """
    stop = array.array("q", [0])
    table = array.array("q", [steps, stop.buffer_info()[0], passes, *buffers])
    width = kernel.width
    work = max(work, _LONG_WORK) if KNOWN_LONG.get() else work

    def run(first: int, last: int) -> None:
        kernel.run(table.buffer_info()[0], first, last, passes)

    if work < SMALL_WORK:
        run(0, lanes)
        return table[2]
    threads = min(torch.get_num_threads(), -(-lanes // width))
    # Threads take several small shares in turn, so that one slow core does not hold up the rest.
    share = -(-lanes // (width * threads * 8)) * width
    firsts, finished = iter(range(0, lanes, share)), []

    def take_shares(done: threading.Event) -> None:
        try:
            for first in firsts:
                run(first, min(first + share, lanes))
        except MemoryError:
            stop[0] = 1
        finally:
            done.set()

    helps = work < _LONG_WORK and lanes > width
    try:
        for _ in range(threads - helps):
            done = threading.Event()
            _thread.start_new_thread(take_shares, (done,))  # Thread.start would wait for a core
            finished.append(done)
        if helps:
            take_shares(threading.Event())
        for done in finished:
            while not done.wait(0.1):
                pass
    except BaseException:
        stop[0] = 1
        for done in finished:
            done.wait()
        raise
    if stop[0]:
        raise MemoryError("no memory for the substeps of the backward pass; raise max_step=")
    return table[2]
