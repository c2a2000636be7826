"""The starts from which a refit looks for other optima than the one in hand, and its choice.

The penalty on a small process variance would be a bad judge: it favours whichever minimum hides the
noise best, such as one with a state that decays at once. So minima are compared without it,
and without the penalty about the guesses, which are no evidence.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._fitting.approach import exchanged_starts, with_free_start
from ..._fitting.identifiability import ENTANGLED
from ..._fitting.objective import Objective
from ..._fitting.readings import tally
from ..._fitting.search import ROUGH, Optima, descend, ranked
from ..._fitting.starts import scattered
from ..._fitting.ties import UNDECIDED
from ..._model.estimands import Estimands
from ..._ops.batches import choose, put
from ..._ops.factors import diagonal, scaled_inverse, standard_errors
from ..._ops.least_squares import REJECTED, Minimum
from ..._ops.nested import map_tensors
from .optima import Remembered
from .tuning import Options
from .width import data_cost

REFIT = ROUGH._replace(trials=30)
"""A refit starts near its minimum, and the next one goes on from where it stops."""


class Searched(NamedTuple):
    minimum: Minimum
    """The chosen one."""
    optima: Remembered
    agreed: Tensor
    """Whether every start came to the same minimum or to a far worse one."""


class Previous(NamedTuple):
    """The search at the refit before."""

    psi: Tensor
    optima: Remembered
    agreed: Tensor


@dataclass(frozen=True)
class Searcher:
    """The search at one refit. `stage` counts the refits before it."""

    objective: Objective
    estimands: Estimands
    options: Options
    stage: int

    @property
    def _kept(self) -> int:
        """An optimum for each start, and always room for a second."""
        return max(self.options.starts, 2)

    def search(self, fit: Minimum, cold: Tensor, before: Previous | None) -> Searched:
        """The `cold` starts cost ten times as much as a refit.

        Once they have agreed, they are tried again only when the new rows move the estimate by more
        than chance would. A doubtful fit gets scattered starts too, each time the data double.
        """
        tuning = self.options._tuning
        optima = before.optima if before else Remembered.only(fit.theta, fit.cost)
        now = Searched(fit, optima.resized(self._kept), torch.zeros_like(fit.converged))
        wide = now.agreed | (self.options.starts > 1)
        if self.stage % tuning.doubling == 0:
            wide = wide | self._doubtful(fit)
        due = wide
        starts = [cold[:, :0]]
        if before is not None:
            # A quarter more rows move p estimates by about p / 4 squared standard errors.
            move = fit.theta - before.psi
            distance = (move[:, None] @ fit.information @ move[..., None])[:, 0, 0]
            steady = distance < move.shape[1] + tuning.beyond_doubt
            now = now._replace(agreed=before.agreed & fit.converged & steady)
            due = wide | ~now.agreed
            second = now.optima.within(REJECTED)
            starts = [
                choose(~due, torch.nan, cold),
                choose(~second, torch.nan, now.optima.theta[:, 1:2]),
            ]
        swapped = self._exchanged(fit, cold[:, 0], due | (before is None))
        starts += [start[:, None] for start in swapped]
        for start in swapped:
            due = due | ~start.isnan().any(1)
        if wide.any():
            count = max(self.options.starts, tuning.starts)
            seed = self.options.seed + self.stage
            more = scattered(self.estimands, self.objective.penalty, cold[:, :1], count, seed)
            starts.append(choose(~wide, torch.nan, more[:, 1:]))
        now = self._compared(now, due, torch.cat(starts, 1))
        for start in swapped:
            now = now._replace(optima=self._with_unreached(now, start))
        return now._replace(agreed=now.agreed & (before is not None))

    def search_again(self, done: Searched, fit: Minimum, guess: Tensor) -> Searched:
        """Exchange the parameters once more, where `fit` has moved far from a search's choice."""
        optima = done.optima
        far = (fit.theta - done.minimum.theta).abs() > self.objective.penalty.scale
        due = (far & self.estimands.parameters(far)).any(1) & ~optima.disputed.any(1)
        now = done._replace(minimum=fit)
        swapped = self._exchanged(fit, guess, due)
        if not swapped:
            return now
        starts = torch.stack(swapped, 1)
        others = optima.theta.where(optima.distinct[..., None], torch.nan)[:, 1:]
        due = (~starts.isnan().any(2)).any(1)
        return self._compared(now, due, torch.cat([starts, others], 1))._replace(agreed=done.agreed)

    def _with_unreached(self, now: Searched, start: Tensor) -> Remembered:
        """Where an exchanged `start` led to no second optimum, seek one under a lighter penalty.

        The penalty on process variances can drive its search back, though the data would not.
        """
        fit = now.minimum
        tuning = self.options._tuning
        parameters = self.estimands.parameters(start)
        move = ((start - fit.theta) * parameters).abs()
        apart = (move > tuning.beyond_doubt * standard_errors(fit.information)).any(1)
        index = (apart & ~now.optima.undecided).nonzero()[:, 0]
        if not len(index):
            return now.optima
        both = torch.stack([fit.theta[index], start[index]], 1)
        costs = torch.stack([fit.cost[index], self.objective.evaluate(start[index], index).cost], 1)
        near = (costs - self._held_up(both, index)).diff(dim=1)[:, 0] < 2 * REJECTED
        index = index[near]
        if not len(index):
            return now.optima
        penalty = self.objective.penalty
        process = self.estimands.layout.log_variances(start, "process_cov")
        weights = penalty.variance_penalty * torch.where(process, tuning.lightened[-1], 1.0)
        free = self.estimands.layout.initial_state(start) & ~parameters
        lighter = with_free_start(penalty, free)._replace(variance_penalty=weights.to(start))
        light = replace(self, objective=replace(self.objective, penalty=lighter))
        ends = descend(light.objective.density, both[near], REFIT, series=index)
        ends = ends._replace(cost=ends.cost - light._held_up(ends.theta, index))
        optima = Optima(ends, ends.cost.isfinite())
        found = Remembered.of(self.objective, index, optima, parameters)
        stands = found.disputed.any(1)
        found = map_tensors(lambda v: v[stands], found.resized(self._kept))
        return put(now.optima, index[stands], found)

    def _held_up(self, theta: Tensor, index: Tensor) -> Tensor:
        """The penalties on process variances and about guesses, at points `(index, count, p)`."""
        penalty = map_tensors(lambda v: v[index, None], self.objective.penalty)
        process = self.estimands.layout.log_variances(theta, "process_cov")
        about_guesses = penalty.precision * (theta - penalty.center) ** 2 / 2
        return (penalty.on_variances(theta) * process + about_guesses).sum(2).nan_to_num()

    def _doubtful(self, fit: Minimum) -> Tensor:
        """The series whose fit is of a kind that often has a better one elsewhere.

        With a standard error of over a scale, it may be on a plateau far from the minimum.
        """
        objective = self.objective
        variances = diagonal(scaled_inverse(fit.information))
        errors = variances.sqrt() / objective.penalty.scale
        parameters = self.estimands.parameters(errors)
        suspect = ((errors > 1) | ~parameters).all(1) | ~fit.converged
        suspect |= -data_cost(fit, objective.penalty) < tally(objective.rows.y).constant_score
        doubtful = suspect[:, None]
        if objective.summing.system.has_hidden_states:
            entangled = variances * diagonal(fit.information) > ENTANGLED
            doubtful = doubtful | (errors > 1) | entangled & (errors > self.options._tuning.linear)
        return (doubtful & parameters).any(1)

    def _exchanged(self, fit: Minimum, guess: Tensor, due: Tensor) -> list[Tensor]:
        """Exchanged starts, which are NaN for a series that is not `due`."""
        if not due.any():
            return []
        index = due.nonzero()[:, 0]
        found = exchanged_starts(
            self.objective, self.estimands, fit.theta[index], guess[index], index
        )
        return [(fit.theta * torch.nan).index_copy(0, index, start) for start in found]

    def _compared(self, now: Searched, due: Tensor, starts: Tensor) -> Searched:
        """With the series that are `due` fitted from their `starts`, of which some may be NaN.

        Of minima that the data cannot tell apart, the nearest to the guesses is chosen.
        """
        index = due.nonzero()[:, 0]
        if not len(index):
            return now
        tuning = self.options._tuning
        density = self.objective.density
        rows, places = (~starts[index].isnan().any(2)).nonzero().T
        found = descend(density, starts[index[rows], places, None], REFIT, series=index[rows])
        every = map_tensors(  # a missing start repeats the fit
            lambda own, new: (
                own[index, None]
                .repeat_interleave(1 + starts.shape[1], 1)
                .index_put((rows, 1 + places), new[:, 0])
            ),
            now.minimum,
            found,
        )
        cost = every.cost - self._held_up(every.theta, index)
        same = (every.cost - every.cost[:, :1]).abs() < tuning.same
        agreed = (same | (cost > cost[:, :1] + REJECTED)).all(1)
        # A search that has not ended may only be passing through small variances.
        ended = every.converged | (every.cost == every.cost.amin(1, keepdim=True))
        own = map_tensors(lambda v: v[index], density.penalty)
        parameters = self.estimands.parameters(starts)
        optima = ranked(
            every._replace(cost=cost.where(ended, torch.inf)), own, parameters, UNDECIDED
        )
        best = optima.best
        best = best._replace(cost=best.cost + self._held_up(best.theta[:, None], index)[:, 0])
        remembered = Remembered.of(self.objective, index, optima, parameters)
        return put(now, index, Searched(best, remembered.resized(self._kept), agreed))
