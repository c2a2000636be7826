"""Look for other minima than the one in hand, and choose among them.

The penalty on a small process variance would be a bad judge: it favours whichever minimum hides the
noise best, such as one with a state that decays at once. So minima are compared without it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.objective import ROUGH, Objective
from ..._fitting.optima import ranked
from ..._fitting.readings import tally
from ..._fitting.short import data_cost
from ..._fitting.starts import scattered
from ..._fitting.summing import Totals
from ..._model.estimands import Estimands
from ..._ops.batches import assign, choose
from ..._ops.factors import diagonal, scaled_inverse, standard_errors
from ..._ops.least_squares import RIVAL, Fit
from ..._ops.nested import map_tensors
from .optima import UNDECIDED, Optima, disputed, left_open
from .timing import DOUBLING, Options

REFIT = ROUGH._replace(trials=30)
_SETTLE = ROUGH._replace(tolerance=1.0, trials=10)
LINEAR = 0.1
"""In scales. Over a standard error of less, the predictions are nearly linear in a parameter."""
_OPEN = 1.0
"""In scales. With so large a standard error, the fit may be on a plateau far from the minimum."""
ENTANGLED = 10.0
"""From this inflation of its variance, other unknowns can stand in for a parameter."""
_STARTS = 5
"""For a doubtful fit: the guess, and two opposite pairs about it."""
_CHANCE = 4.0
"""A quarter more rows move p estimates by about p / 4 squared standard errors, and seldom p + 4."""
_SAME = 0.1
"""Two fits whose costs differ by less than this have found the same minimum, or its mirror."""
_DISTINCT = 4.0
"""In standard errors. An exchange that moves no parameter so far has stayed on the fit's slopes."""
_QUIET = 4.0
"""An exchanged start lowers each log process variance so much. A hidden state's units change with
the exchange, and too much noise in it would let the search slide back."""


def kept_optima(options: Options) -> int:
    """One for each start, and always room for a rival."""
    return max(options.starts, 2)


class Searched(NamedTuple):
    psi: Tensor
    """The minimum that was chosen."""
    agreed: Tensor
    """Whether every start came to the same minimum or to a far worse one."""
    optima: Optima | None


@dataclass
class Rivals:
    """The search at one refit. `stage` counts the refits before it."""

    objective: Objective
    estimands: Estimands
    options: Options
    stage: int

    def search(self, fit: Fit, cold: Tensor, before: Searched | None) -> Searched:
        """Replace `fit`, in place, where another start leads to a better one.

        `before` is the last refit's search. The `cold` starts cost ten times as much as a refit.
        Once they have agreed, they are tried again only when the new rows move the estimate by
        more than chance would. A doubtful fit gets scattered starts too, each time that the data
        have doubled.
        """
        asked, agreed = self.options.starts, torch.zeros_like(fit.converged)
        earlier = map_tensors(Tensor.clone, before.optima) if before else None
        optima = earlier or Optima.only(fit, kept_optima(self.options))
        due = wide = agreed | (asked > 1)
        if self.stage % DOUBLING == 0:
            due = wide = wide | self._doubtful(fit)
        starts = [cold[:, :0]]
        if before is not None:
            move = fit.theta - before.psi
            distance = (move[:, None] @ fit.information @ move[..., None])[:, 0, 0]
            agreed = before.agreed & fit.converged & (distance < move.shape[1] + _CHANCE)
            due, starts = ~agreed | wide, [cold]
            if due.any() and (near := optima.within(RIVAL)).any():
                starts.append(choose(~near, torch.nan, optima.theta[:, 1:2]))
        exchanged = self._exchanged(fit, cold[:, 0], due | (before is None), wide)
        for start in exchanged:
            starts, due = [*starts, start[:, None]], due | ~start.isnan().any(1)
        if len(index := due.nonzero()[:, 0]):
            if wide[index].any():
                count, seed = max(asked, _STARTS), self.options.seed + self.stage
                more = scattered(self.estimands, self.objective.penalty, cold[:, :1], count, seed)
                starts.append(choose(~wide, torch.nan, more[:, 1:]))
            found, agreed[index] = self._compared(fit, index, torch.cat(starts, 1)[index])
            optima = assign(optima, index, found.first(kept_optima(self.options)), len(due))
        for start in exchanged:
            self._unreached(fit, start, optima)
        return Searched(fit.theta.clone(), agreed & (before is not None), optima)

    def search_again(self, fit: Fit, guess: Tensor, done: Searched) -> Searched:
        """Exchange the parameters anew, where they have moved far since the search was `done`."""
        far, optima = (fit.theta - done.psi).abs() > self.objective.penalty.scale, done.optima
        assert optima is not None
        due = (far & self.estimands.parameters(far)).any(1) & ~optima.disputed.any(1)
        if not (starts := self._exchanged(fit, guess, due, torch.zeros_like(due))):
            return done
        every = torch.stack(starts, 1)
        index = (~every.isnan().any(2)).any(1).nonzero()[:, 0]
        others = optima.theta.where(optima.new[..., None], torch.nan)[:, 1:]
        found = self._compared(fit, index, torch.cat([every, others], 1)[index])[0]
        optima = assign(optima, index, found.first(kept_optima(self.options)), len(due))
        return done._replace(optima=optima)

    def _unreached(self, fit: Fit, start: Tensor, optima: Optima) -> None:
        """Where an exchanged `start` led to no rival, let it dispute the fit itself, in place.

        The penalty on process variances can drive its search back, though the data would not.
        """
        objective, move = self.objective, (start - fit.theta) * self.estimands.parameters(start)
        apart = (move.abs() > _DISTINCT * standard_errors(fit.information)).any(1)
        alone = ~(optima.within(UNDECIDED) | optima.disputed.any(1))
        if not len(index := (apart & alone).nonzero()[:, 0]):
            return
        other = Fit(start[index], *objective.evaluate(start[index], index), fit.converged[index])
        both = map_tensors(lambda *v: torch.stack(v, 1), fit.take(index), other)
        both = both._replace(cost=both.cost - self._held_up(both.theta, index))
        new, parameters = both.cost.isfinite(), self.estimands.parameters(start)
        found = Optima(
            both.theta, both.cost, new, disputed(objective, index, both, new, parameters)
        )
        stands = found.disputed.any(1)
        for whole, part in zip(optima, found, strict=True):
            whole[index[stands], : part.shape[1]] = part[stands]

    def _held_up(self, theta: Tensor, index: Tensor) -> Tensor:
        """The penalty on the process variances of the points `(index, count, p)`."""
        penalty = map_tensors(lambda v: v[index, None], self.objective.penalty)
        process = self.estimands.layout.log_variances(theta, "process_cov")
        return (penalty.on_variances(theta) * process).sum(2).nan_to_num()

    def _doubtful(self, fit: Fit) -> Tensor:
        """The series whose fit is of a kind that often has a better one elsewhere."""
        objective, variances = self.objective, diagonal(scaled_inverse(fit.information))
        errors = variances.sqrt() / objective.penalty.scale
        entangled = (errors > LINEAR) & (variances * diagonal(fit.information) > ENTANGLED)
        parameters, wide_open = self.estimands.parameters(errors), errors > _OPEN
        suspect = (wide_open | ~parameters).all(1, keepdim=True) | ~fit.converged[:, None]
        if objective.has_hidden_states:
            suspect = suspect | entangled | wide_open
        worse_than_constant = (
            -data_cost(fit, objective.penalty) < tally(objective.rows.y).constant_score
        )
        return ((suspect | worse_than_constant[:, None]) & parameters).any(1)

    def _exchanged(self, fit: Fit, guess: Tensor, due: Tensor, wide: Tensor) -> list[Tensor]:
        """Starts at which parameters have changed places, as two rates behind a hidden state can.

        They take the order of their guesses, or if they have it already, the closest two change
        places. Unless the search is `wide`, the guesses must leave that open. Constrained
        parameters and the others each give one start.
        """
        if not (self.objective.has_hidden_states and due.any()):
            return []
        layout, parameters, starts = self.estimands.layout, self.estimands.parameters(guess), []
        transformed, initial = layout.transformed(guess), layout.initial_state(guess) & ~parameters
        quiet = fit.theta - _QUIET * layout.log_variances(guess, "process_cov")
        for kind in (transformed, ~transformed):
            if len(places := (parameters & kind).nonzero()[:, 0]) < 2:
                continue
            values, order = fit.theta[:, places].sort(dim=1, stable=True)
            guessed = guess[:, places].argsort(dim=1, stable=True)
            pair = values.diff(dim=1).argmin(1, keepdim=True) + torch.arange(2, device=guess.device)
            swapped = order.scatter(1, pair, order.gather(1, pair.flip(1)))
            wanted = choose((guessed == order).all(1), swapped, guessed)
            start = guess.where(initial, quiet).scatter(1, places[wanted], values)
            both = torch.stack([fit.theta, start], 1)
            plausible = left_open(both, self.objective.penalty, parameters)[:, 1]
            if len(index := (due & (wide | plausible)).nonzero()[:, 0]):
                found = self._settled(start[index], index, initial)
                starts.append((start * torch.nan).index_copy(0, index, found))
        return starts

    def _settled(self, start: Tensor, index: Tensor, free: Tensor) -> Tensor:
        """Fit only the `free` coordinates. Otherwise the parameters would slide back meanwhile."""

        def held(psi: Tensor, series: Tensor, weight: Tensor | None) -> Totals:
            cost, gradient, information = self.objective.evaluate(psi, series, weight)
            return Totals(cost, gradient * free, information * free * free[:, None])

        return self.objective.minimize(start[:, None], _SETTLE, series=index, evaluate=held).theta

    def _compared(self, fit: Fit, index: Tensor, starts: Tensor) -> tuple[Optima, Tensor]:
        """Fit the series of `index` from `starts`, which may be NaN, and put the choice into `fit`.

        Of minima that the data cannot tell apart, it is the nearest to the guesses. Also returns
        whether the starts agreed.
        """
        rows, places = (~starts.isnan().any(2)).nonzero().T
        found = self.objective.minimize(starts[rows, places, None], REFIT, series=index[rows])
        every = map_tensors(lambda v: v[index, None].repeat_interleave(1 + starts.shape[1], 1), fit)
        for whole, part in zip(every, found, strict=True):  # a missing start repeats the fit
            whole[rows, 1 + places] = part
        penalty = map_tensors(lambda v: v[index], self.objective.penalty)
        cost = every.cost - self._held_up(every.theta, index)
        same = (every.cost - every.cost[:, :1]).abs() < _SAME
        agreed = (same | (cost > cost[:, :1] + RIVAL)).all(1)
        # A search that has not ended may only be passing through small variances.
        ended = every.converged | (every.cost == every.cost.amin(1, keepdim=True))
        every = every._replace(cost=cost.where(ended, torch.inf))
        lanes = map_tensors(lambda v: v.flatten(0, 1), every)
        parameters = self.estimands.parameters(starts)
        every, new = ranked(lanes, penalty, parameters, UNDECIDED)
        best = every._replace(cost=every.cost + self._held_up(every.theta, index))
        fit.put(index, map_tensors(lambda v: v[:, 0], best))
        open_to_doubt = disputed(self.objective, index, every, new, parameters)
        return Optima(every.theta, every.cost, new, open_to_doubt), agreed
