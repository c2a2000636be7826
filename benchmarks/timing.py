"""Time two sides in the same run."""

import statistics
import time
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    work: str
    peer: str
    ours: float
    theirs: float
    target: float

    def __str__(self):
        ratio = self.theirs / self.ours
        cells = (
            self.work,
            self.peer,
            seconds(self.ours),
            seconds(self.theirs),
            against(ratio, self.target),
        )
        return "| " + " | ".join(cells) + " |"


def against(ratio, target):
    figure = f"{ratio:.3g}" if ratio < 1000 else f"{ratio:,.0f}"
    return figure + f", **short of {target:.3g}**" * bool(ratio < target)


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def once(fn):
    began = time.perf_counter()
    value = fn()
    return value, time.perf_counter() - began


def warm(fn, budget=2.0):
    """The value, and the median time of later calls. A very slow call is timed just once."""
    value, first = once(fn)
    times = [] if first < 15 else [first]
    while not times or (sum(times) < budget and len(times) < 200):
        times.append(once(fn)[1])
    return value, statistics.median(times)


def in_turn(first, second, budget=4.0):
    """`warm` for two functions, whose calls alternate, since a shared machine's speed wanders."""
    values, costs = zip(once(first), once(second), strict=True)
    times = [[cost] if cost >= 15 else [] for cost in costs]
    while waiting := [i for i in (0, 1) if sum(times[i]) < budget and len(times[i]) < 200]:
        i = min(waiting, key=lambda i: sum(times[i]))
        times[i].append(once((first, second)[i])[1])
    return [(value, statistics.median(v)) for value, v in zip(values, times, strict=True)]


def race(work, peer, ours, theirs, target, tolerance):
    """Both sides return arrays, which must agree before the times count."""
    (own, own_time), (other, other_time) = in_turn(ours, theirs)
    np.testing.assert_allclose(
        np.asarray(own), np.asarray(other), atol=tolerance, rtol=0, err_msg=work
    )
    return Row(work, peer, own_time, other_time, target)
