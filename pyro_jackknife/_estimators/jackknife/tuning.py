"""The jackknife filter's options, and the constants behind its schedule, search, step and width.

A length "in scales" is in units of a coordinate's scale: 1 for a logarithm, and for a real number
the size of its guess.
"""

import math
from typing import NamedTuple, Protocol


class Tuning(NamedTuple):
    """To vary one in a benchmark, set `_tuning` on the method."""

    # Words that all the parts use.
    linear: float = 0.1
    """In scales. Over a smaller standard error, predictions are nearly linear in a parameter."""
    far: float = 3.0
    """In standard errors. More data seldom move an estimate so far, and online steps cannot."""
    beyond_doubt: float = 4.0
    """In standard deviations. Chance never puts a run of readings, or a parameter, so far out."""

    # The schedule.
    growth: float = 1.25
    """Of the data between refits. The online steps keep up with the minimum over so much."""
    memories: float = 1.5
    """With forgetting, a later refit has no more data, and may leave a good minimum."""
    overtime: int = 25
    """A series that has not settled goes on being refitted up to this multiple of `refit_until`."""
    patience: int = 1000
    """A series that is still flat after this many readings is not waited for."""
    states_each: int = 3
    """With more states than this for each output, the initial state uses up enough readings to bias
    the variances, and refits take the diffuse likelihood. With fewer it would double their cost."""
    wild: float = 10.0
    """In scales. A state that a refit moves so far had nothing to do with the readings."""
    large_square: float = 2.0
    """A mean square of standardised innovations that chance does not reach over a burn-in."""

    # The search.
    starts: int = 5
    """For a doubtful fit: the guess, and two opposite pairs about it."""
    same: float = 0.1
    """Two fits whose costs differ by less have found the same minimum, or its mirror image."""

    # The online step.
    vague: float = 0.1
    """The variance of a log variance from which it is no longer nearly Gaussian."""
    most_doubt: float = 1.5
    """Beyond this, a log-normal's variance comes from a tail that no interval reaches."""

    # The width.
    readings_each: int = 10
    """With more for each unknown, one mode and its curvature describe the fit."""
    lightened: tuple[float, ...] = (0.25, 0.02)
    """Weights of the penalty on small process variances. The last leaves them to the data."""
    silent: float = 6.0
    """A second start has process variances so much lower in their logarithm: a four-hundredth."""
    temper: float = 0.25
    """The weight of a fit's lower likelihood against it. Few readings often favour no process noise
    by chance, and at full weight the intervals cover only 0.75 to 0.89 of the time."""
    pull: float = 0.25
    """In standard errors. A smaller bias costs a 95% interval under a hundredth of its coverage."""
    many: float = 40.0
    """With more degrees of freedom, Student's interval is within 3% of the normal's."""
    long: int = 400
    """In rows. A shorter series seldom shows the EKF's bias, whose check needs a new kernel."""
    loss_each: float = 0.1
    """The log-likelihood that the cubature rule may lose on each reading. A bias costs far less."""

    # The verdict.
    hint: float = 0.1
    """The p-value of a drift from which it is worth one more pass over the rows."""
    overflowed: float = 1e-40
    """No data leave so small a share of a prior's variance: the sensitivities have exploded."""
    at_bound: float = 0.01
    """A log variance so near its bound was stopped by it."""
    near_budget: float = 0.8
    """A fit that needs this share of the substeps it is allowed was probably stopped by that."""

    @property
    def doubling(self) -> int:
        """The data double in so many refits."""
        return round(math.log(2, self.growth))


class Options(Protocol):
    members: int
    burn_in: int
    refit_until: int
    fraction: float
    forgetting: float | None
    gate: float | None
    seed: int
    starts: int
    _tuning: Tuning
