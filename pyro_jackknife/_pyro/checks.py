"""A Gaussian guide checks itself, by weighing its own draws with the posterior."""

import torch
from torch.distributions import Distribution

from .._sampling.smc import evening_power
from .program import Program

_DRAWS = {True: 2000, False: 400}
"""By whether the program can score them together."""
_EFFECTIVE = 150
"""Uneven weights are tempered until so many draws count. That can only understate a miss."""
_LEAST_HELD = 0.86
"""Of the posterior, by a 95% interval. With 150 draws that is five standard errors short."""


@torch.no_grad()
def shortfall(program: Program, guide: Distribution) -> str:
    """What is wrong with the guide's intervals, if anything is. Too wide is not wrong."""
    points = guide.sample((_DRAWS[program.is_vectorised],))
    log_weights = program.log_density(points.double()) - guide.log_prob(points)
    power = evening_power(log_weights[None], _EFFECTIVE / len(points), log_weights.new_ones(1))
    inside = (points - guide.mean).abs() < 1.96 * guide.stddev
    held = program.unpacked((power * log_weights).softmax(0).nan_to_num() @ inside.double())
    least, name = min((float(shares.min()), name) for name, shares in held.items())
    if least >= _LEAST_HELD:
        return ""
    return f"95% interval for {name!r} holds at most {least:.0%} of the posterior"
