"""The mathematics of the asymptotic method of moments, for a signal on [0, 1]."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

_HIGHEST_EXACT = 4
"""A polynomial of up to this degree that inverts the sensor to round-off is its exact inverse."""
_ROUND_OFF = 1e-11
"""What a least-squares fit of such a polynomial leaves."""


def hermite(y: Tensor, variance: Tensor, degree: int) -> Tensor:
    """(2) in closed form: unbiased powers `(..., degree + 1)` of the noise-free reading."""
    powers = [torch.ones_like(y), y]
    for k in range(1, degree):
        powers.append(y * powers[k] - k * variance * powers[k - 1])
    return torch.stack(powers[: degree + 1], -1)


def inverse_powers(
    h: Callable[[np.ndarray], np.ndarray], highest: int, method: str, degree: int
) -> np.ndarray:
    """Row k has the coefficients of x^k as a polynomial in h(x)."""
    ends = h(np.array([0.0, 1.0]))

    def inverse(z: np.ndarray) -> np.ndarray:
        """By bisection, one bit at a time."""
        x = np.zeros_like(z)
        for step in 0.5 ** np.arange(1, np.finfo(float).nmant + 2):
            x = np.where((h(x + step) < z) == (ends[1] > ends[0]), x + step, x)
        return x

    def power(k: int, z: np.ndarray) -> np.ndarray:
        return inverse(z) ** k

    def table(polynomials: list[Polynomial]) -> np.ndarray:
        width = max(len(p.coef) for p in polynomials)
        return np.array([np.pad(p.coef, (0, width - len(p.coef))) for p in polynomials])

    grid = np.linspace(0, 1, 41)
    if method == "auto":
        for trial in range(1, _HIGHEST_EXACT + 1):
            fit = Polynomial.fit(h(grid), grid, trial).convert()
            if np.abs(fit(h(grid)) - grid).max() < _ROUND_OFF:
                return table([fit**k for k in range(highest + 1)])
    if method == "bernstein":
        share = Polynomial([-ends[0], 1.0]) / (ends[1] - ends[0])
        values = inverse(ends[0] + (ends[1] - ends[0]) * np.arange(degree + 1) / degree)
        # Forward differences give the monomial form without the binomials' cancellation.
        differences = [math.comb(degree, j) * np.diff(values, j)[0] for j in range(degree + 1)]
        fit = Polynomial(differences).trim(1e-7)(share)
        return table([fit**k for k in range(highest + 1)])
    series = [
        Chebyshev.interpolate(partial(power, k), degree, sorted(ends)) for k in range(highest + 1)
    ]
    return table([s.convert(kind=Polynomial) for s in series])


def solve_moments(moments: Tensor, base: Tensor, directions: Tensor) -> Tensor:
    """The system (3), for a drift over variance of `base + theta @ directions`, in powers of x.

    Under the invariant law E[2 f g + g'] = 0 for f that ratio and any g that vanishes at both ends;
    here g = x^k (1 - x).
    """
    size, width = directions.shape[-2:]
    k = torch.arange(1, size + 1, device=moments.device)
    places = k[:, None] + torch.arange(width, device=moments.device)
    products = 2 * (moments[..., places] - moments[..., places + 1])
    right = (
        (k + 1) * moments[..., k] - k * moments[..., k - 1] - (products @ base[..., None])[..., 0]
    )

    return torch.linalg.solve_ex(products @ directions.mT, right).result
