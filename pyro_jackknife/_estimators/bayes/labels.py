"""Labels of a regime that merely swap are one answer, so its posterior is kept to one order.

Labels are ordered by the first thing that tells them apart: the readings' means, their noise, or
where a step takes the other states.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._data.rows import Row
from ..._model.system import Parameters
from ..._ops.batches import select
from ..._ops.factors import row_norms
from ..._ops.gaussian import dense
from ..._ops.nested import map_tensors
from .density import Posed, Scores

_ALIKE = 3.0
"""Two orders fit alike if their likeliest draws are within so much in log-likelihood."""


def orders(posed: Posed, psi: Tensor, series: Tensor) -> Tensor:
    """A number for the order of the labels, at each of the coordinates `(series, count, p)`."""
    system = posed.problem.system
    layout = posed.prior.layout
    assert system.regime is not None
    count = system.regime.labels

    def traits(given: tuple[Parameters, Row, Tensor]) -> Tensor:
        known, row, psi = given
        p = known.given(system.decode(layout, psi))
        found = []
        for label in torch.arange(count, device=psi.device).to(psi.dtype):
            own = system.regime_marks(psi)
            x = torch.where(own, label, system.initial(p)[0] + 1)
            at = (p._replace(label=label), row.time, x, row.input)
            after = system.evaluate("transition", at[0], t=row.time, x=x, u=row.held).flatten()
            parts = [after * ~own, row_norms(dense(system.gain(*at)))]
            if "observe" in system.trace:
                parts = [system.observe(*at), row_norms(dense(system.noise(*at))), *parts]
            found.append(torch.cat(parts))
        return torch.stack(found)

    last = map_tensors(lambda v: v[:, -1], posed.rows)
    points = psi.flatten(0, 1).to(posed.problem.settings.dtype)
    given = (*select((posed.problem.p, last), series), points)
    found = posed.problem.apply(("labels", system, layout), traits, given, len(points))
    first = (found != found[:, :1]).any(1).byte().argmax(1)
    ranks = found.gather(2, first[:, None, None].expand(-1, count, 1))[..., 0].argsort(stable=True)
    return (ranks * count ** torch.arange(count, device=psi.device)).sum(1).view(psi.shape[:2])


@dataclass(frozen=True)
class Ordered(Posed):
    order: Tensor
    """That of each series, or -1 to allow any."""

    def __call__(self, psi: Tensor, series: Tensor, keys: Tensor) -> Scores:
        scores = super().__call__(psi, series, keys)
        wanted = self.order[series, None]
        allowed = (wanted < 0) | (orders(self, psi, series) == wanted)
        return scores._replace(log_likelihood=scores.log_likelihood.where(allowed, -torch.inf))


def in_one_order(posed: Posed, draws: Tensor) -> Ordered | None:
    """If some series' draws have orders that fit alike. The guesses' is kept if it is one."""
    everyone = posed.problem.everyone
    found = orders(posed, draws, everyone)
    scores = posed(draws, everyone, draws[..., 0]).log_likelihood.nan_to_num(-torch.inf)
    top, at = scores.max(1, keepdim=True)
    good = scores > top - _ALIKE
    best = found.gather(1, at)
    swaps = (good & (found != best)).any(1)
    if not swaps.any():
        return None
    guessed = orders(posed, posed.spread.center[:, None], everyone)
    kept = guessed.where((good & (found == guessed)).any(1, keepdim=True), best)[:, 0]
    return Ordered(**vars(posed), order=kept.where(swaps, -1))
