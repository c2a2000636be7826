"""One row at a time, against FilterPy. Run `python -m benchmarks.streams`.

Each side takes a NumPy row and has its mean read. Their calls alternate in blocks.
"""

import time
import tracemalloc

import numpy as np
import torch
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

import pyro_jackknife as pj

from .timing import against

ROWS, BLOCK = 20_000, 500


class Coupled(pj.StateSpaceModel):
    """Every state feeds every other, and every second one is read."""

    def __init__(self, size, bend, **noise):
        super().__init__()
        self.states = tuple(f"x{i}" for i in range(size))
        self.observed = tuple(f"y{i}" for i in range(0, size, 2))
        self.mixing = torch.from_numpy(
            0.9 * np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
        )
        self.bend = bend
        for name, value in noise.items():
            setattr(self, name, value)

    def transition(self, t, x):
        return self.mixing @ (x.tanh() if self.bend else x)

    def observe(self, t, x):
        return x[::2]


def known(size, bend):
    noise = {"initial_cov": 1.0, "process_cov": 0.1, "observation_cov": 0.5}
    return Coupled(size, bend, initial_mean=[0.0] * size, **noise)


def filterpy(size, bend):
    mixing, read = known(size, bend).mixing.numpy(), np.eye(size)[::2]
    other = (ExtendedKalmanFilter if bend else KalmanFilter)(size, len(read))
    other.x, other.F, other.H = np.zeros(size), mixing, read
    other.Q, other.R = 0.1 * np.eye(size), 0.5 * np.eye(len(read))

    def linear(y):
        other.predict()
        other.update(y)
        return other.x

    def extended(y):
        bent = np.tanh(other.x)
        other.F = mixing * (1 - bent**2)
        other.predict()
        other.x = mixing @ bent
        other.update(y, lambda x: read, lambda x: x[::2])
        return other.x

    return extended if bend else linear


def latencies(sides, rows):
    """The median and the 99th percentile of each side, in microseconds, and its last mean."""
    times, last = [[] for _ in sides], [None] * len(sides)
    for block in np.split(rows, len(rows) // BLOCK):
        for i, side in enumerate(sides):
            for y in block:
                began = time.perf_counter()
                last[i] = side(y)
                times[i].append(time.perf_counter() - began)
    return [1e6 * np.quantile(v[BLOCK:], [0.5, 0.99, 1]) for v in times], last


def race(name, stream, size, bend, target=1.0, agree=True):
    y = pj.simulate(known(size, bend), range(ROWS), seed=0)[1].numpy()
    sides = (lambda row: stream.update(row).mean, filterpy(size, bend))
    (ours, theirs), last = latencies(sides, y)
    if agree:
        np.testing.assert_allclose(*last, atol=1e-8)
    cells = [f"{ours[0]:.3g} ({ours[1]:.3g})", f"{theirs[0]:.3g} ({theirs[1]:.3g})"]
    ratio = against(float(theirs[0] / ours[0]), target)
    return f"| {name}, {size} states | {' | '.join(cells)} | {ratio} | {ours[2] / 1000:.2g} ms |"


def growth(rows=1_000_000):
    """Of the memory in use, from a tenth of the way to the end."""
    stream, y = pj.KalmanFilter(known(4, False)).stream(), np.zeros(2)
    tracemalloc.start()
    sizes = []
    for share in (rows // 10, rows - rows // 10):
        for _ in range(share):
            stream.update(y)
        with open("/proc/self/statm") as pages:
            sizes.append((tracemalloc.get_traced_memory()[0], 4096 * int(pages.read().split()[1])))
    traced, resident = np.diff(sizes, axis=0)[0] / 1e6
    return (
        f"Over {rows:,} rows, Python's memory grew {traced:.2f} MB, and the process {resident:.2f}."
    )


if __name__ == "__main__":
    print(
        "| Filter | Ours, µs (99th percentile) | FilterPy | Ratio | Our longest |\n"
        + "|---" * 5
        + "|"
    )
    for size in (4, 15):
        for kind, bend in ((pj.KalmanFilter, False), (pj.EKF, True)):
            print(
                race(f"`{kind.__name__}`", kind(known(size, bend)).stream(), size, bend), flush=True
            )
    method = pj.JackknifeFilter(Coupled(4, False))
    early = method.run(pj.simulate(known(4, False), range(5000), seed=1)[1])
    print(race("`JackknifeFilter`", method.stream(state=early.state), 4, False, 0.1, False))
    print(growth())
