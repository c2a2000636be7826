"""Call a kernel: lay out its buffers, split the lanes between threads, and stay interruptible."""

import _thread
import array
import threading

import torch

from .kernel import Kernel

# Scalar operations below which starting a thread costs more than it saves.
SMALL_WORK = 5e6
# From here on the calling thread only waits, so that Ctrl-C reaches it while the kernel runs.
_LONG_WORK = 5e9


def launch(
    kernel: Kernel, buffers: list[int], lanes: int, steps: int, work: float, passes: int = 0
) -> int:
    """Run over all lanes, and return the most inner-loop passes.

    `buffers` has the address of each contiguous float64 array, and then how many lanes share a row.
    """
    stop = array.array("q", [0])
    table = array.array("q", [steps, stop.buffer_info()[0], passes, *buffers])
    width = kernel.width

    def run(first: int, last: int) -> None:
        size = passes and passes * width * len(kernel.elements("trail"))
        scratch = array.array("d", bytes(8 * size))
        kernel.compiled.call(table.buffer_info()[0], first, last, scratch.buffer_info()[0])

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
