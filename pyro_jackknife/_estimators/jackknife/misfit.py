"""Running sums of the prediction errors, which say whether a filter has lost its series."""

from typing import NamedTuple

from torch import Tensor


class Misfit(NamedTuple):
    """Each field is `(series, m)`."""

    squares: Tensor
    readings: Tensor

    def exceeds(self, mean_square: float) -> Tensor:
        return self.squares.sum(1) > mean_square * self.readings.sum(1)


def misfit(errors: Tensor, earlier: Misfit | None) -> Misfit:
    """Of errors `(series, T, m)`, and the `earlier` ones."""
    own = Misfit(errors.square().nansum(1), (~errors.isnan()).sum(1).to(errors))
    return own if earlier is None else Misfit(*map(Tensor.add, earlier, own))
