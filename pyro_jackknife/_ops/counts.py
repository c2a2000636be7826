"""The probability of a count, of which a filter knows only the mean and the variance.

A Gaussian density would not do: it grows without bound as the mean of a zero goes to zero. So the
count is taken as negative binomial, Poisson or binomial, as its variance exceeds its mean, equals
it or falls short. West, Harrison and Migon (1985), "Dynamic Generalized Linear Models and Bayesian
Forecasting", match such laws to two moments.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SERIES = 1e-4
"""Below this, log(1 + w) / w comes from its series."""


class Counted(NamedTuple):
    log_probability: Tensor
    dispersion: Tensor
    """Its derivatives are a root of what the excess variance adds to the information."""


def counted(y: Tensor, mean: Tensor, variance: Tensor) -> Counted:
    """By the deviance, with Gosper's form of the factorials, which is within 1%."""
    least = torch.finfo(mean.dtype).tiny ** 0.3
    mean = mean.clamp(min=least)
    ratio = variance.clamp(min=least) / mean
    excess = (ratio - 1) / mean  # the variance is mean + excess mean^2
    spread = (1 + excess * y).clamp(min=least)
    quotient = spread / ratio
    w = quotient - 1
    near = w.abs() < _SERIES
    slope = torch.where(near, 1 - w / 2 + w * w / 3, quotient.log() / torch.where(near, 1.0, w))
    some = y != 0
    deviance = y * (torch.where(some, y, 1.0) / mean).log() - quotient * (y - mean) * slope
    sixth = excess.abs() / 6
    widening = (spread + sixth) / (1 + sixth)
    widening = torch.where(excess > 0, spread * spread / widening, widening)
    width = (2 * math.pi * (y + 1 / 6) * widening).log() / 2
    weight = mean / (2 * ratio) / (1 + excess.clamp(min=0)).sqrt()
    return Counted(-deviance - torch.where(some, width, 0.0), excess * weight.detach())
