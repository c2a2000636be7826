"""The course of one run of the jackknife filter: burn-in, online steps, and refits on all data.

Each series follows the schedule by its own count of observed rows. Rows are kept only until every
series has had its last refit. That is put off, up to a limit, while a parameter is loose, Q may
be zero, or an output or input has yet to begin.
"""

import itertools
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._data.rows import Row, window
from ..._driver.problem import Problem
from ..._fitting.derivatives import At
from ..._fitting.diffuse import Diffuse, unknown_start
from ..._fitting.misfit import Misfit, misfit
from ..._fitting.objective import Objective, scan_lanes
from ..._fitting.readings import varied
from ..._fitting.summing import Summing
from ..._integrate.loop import Carry, first_carry
from ..._integrate.switching import Effort
from ..._model.estimands import Estimands
from ..._ops.batches import assign, select
from ..._ops.factors import diagonal, scaled_inverse, standard_errors
from ..._ops.nested import Tensors, map_tensors
from ..._progress import progress
from ..._results.diagnostics import Z95
from .bias import LONG, Bias, linearises
from .members import Terms, add_terms, empty_groups, member_cov
from .online import Estimating, Online, OnlineParameters, lost, start_refuted
from .refit import Earlier, Given, Refit, Refitter
from .rivals import LINEAR, kept_optima
from .timing import Options, begun, burning_in, refit_counts, rows_to_reach

_BLOCK, _TERMS = 2**17, 2**24
"""The most rows times series in one scan, and numbers in their terms. They bound the memory."""
_PATIENCE = 1000
"""A series that is still flat after this many readings is not waited for."""
_STATES_EACH = 3
"""With more states than this for each output, the initial state uses up enough readings to bias the
variances, and refits take the diffuse likelihood. With fewer it would only double their cost."""


class Progress(NamedTuple):
    carry: Carry[Estimating]
    refit: Refit
    groups: Terms
    seen: Tensor
    """The count of observed rows."""
    refits: Tensor
    held: Row | None = None
    misfit: Misfit | None = None
    bias: Bias | None = None


class Schedule:
    """Holds the parts of a `Progress`, and updates them in place for the series in hand."""

    def __init__(
        self,
        options: Options,
        problem: Problem,
        estimands: Estimands,
        online: Online,
        earlier: Progress | None,
    ) -> None:
        self.options, self.problem, self.estimands, self.online = (
            options,
            problem,
            estimands,
            online,
        )
        self.summing, self.engine, system = Summing(online.filter, True), "native", problem.system
        if system.n > _STATES_EACH * len(system.observed) and (name := unknown_start(estimands)):
            self.summing = Diffuse(online.filter, True, name)
        if earlier is None:  # the first refit gives the carry
            none, size = torch.zeros_like(problem.everyone), estimands.layout.size
            groups = empty_groups(problem.count, size, problem.rows.y)
            earlier = Progress(cast(Carry, None), cast(Refit, None), groups, none, none.clone())
        else:
            earlier = map_tensors(Tensor.clone, earlier)
        self.carry, self.last, self.groups = earlier.carry, earlier.refit, earlier.groups
        self.seen, self.refits, held = earlier.seen, earlier.refits, earlier.held
        self.misfit, self.bias = earlier.misfit, earlier.bias
        if self.last and self.last.optima and self.last.optima.new.shape[1] != kept_optima(options):
            self.last = self.last._replace(optima=None)  # `starts` has changed in mid-stream
        self.rows, self.offset = problem.each_rows(held), held.length if held else 0
        observed = ~self.rows.y.isnan().all(2)
        self.number = observed.cumsum(1) + (self.seen - observed[:, : self.offset].sum(1))[:, None]
        self.history: Tensors = {}
        self.revised = self.rows.y.new_full((problem.count,), torch.nan)
        """The log-likelihood of the held rows, where the burn-in has been fitted anew."""
        self.restarted = torch.zeros_like(problem.everyone, dtype=torch.bool)
        """The series that were lost, and whose earlier rows a refit has run over again."""

    def run(self) -> Progress:
        (counts, usual), length = refit_counts(self.options), self.rows.length
        everyone, done = self.problem.everyone, self.refits
        position = torch.full_like(everyone, self.offset)
        if not (whole := self.last is None or self.offset > 0):
            done.fill_(len(counts))  # the earlier rows are gone
        forecast = self.last is not None and self.problem.rows.y.isnan().all()
        if not forecast and (done < len(counts)).any():
            self._refits(counts, usual, position)
        self._advance(everyone, position, torch.full_like(position, length))
        self.history = {k: v[:, :-1] for k, v in self.history.items()}
        held = self.rows if (done < len(counts)).any() else None
        bias = self._bias(counts[usual - 1] if whole else None, done == len(counts))
        return Progress(
            self.carry, self.last, self.groups, self.seen, done, held, self.misfit, bias
        )

    def _bias(self, early: int | None, finished: Tensor) -> Bias | None:
        """Check each long series once, on so many `early` rows, or on those that were kept."""
        bias, problem, last = self.bias, self.problem, self.last
        steady = self.options.forgetting is None and not self.online.system.tracked
        wanted = steady and linearises(self.online.filter) and finished.any()
        if not (wanted and self.estimands.parameters(last.psi).any()):
            return bias  # while no series has finished, all the rows are held anyway
        if early is not None:
            end = rows_to_reach(self.number, early)
            rows = window(self.rows, torch.zeros_like(end), end).rows
            bias = (bias or Bias.unchecked(last.psi))._replace(early=rows)
        if bias is None or bias.early is None:
            return bias
        if len(due := problem.everyone[finished & (self.seen >= LONG) & ~bias.checked]):
            given = select((bias.early, problem.p, last.penalty, last.effort), due)
            found = Bias.measured(Objective(problem, self.summing, *given), last.psi[due])
            bias = assign(bias, due, found, problem.count)
        return bias._replace(early=None) if bias.checked.all() else bias

    def _refits(self, counts: list[int], usual: int, position: Tensor) -> None:
        """Take each series up to its last refit in these rows, and move its `position` there."""
        done, started = self.refits, begun(self.rows)
        ready = self.number * (varied(self.rows.y) | (self.number >= _PATIENCE))
        young = None if started[:, 0].all() else burning_in(started, self.number, counts[0])
        for stage, count in enumerate(progress(counts, "refits")):
            if not len(series := self.problem.everyone[done == stage]):
                continue
            reached = ready[series, -1] >= count
            end = rows_to_reach(ready[series], count)
            due, again = reached | (stage == 0), None
            if stage:
                self._advance(series, position[series], end, summed=not reached.all())
            if stage and young is not None:
                again = young & (self.number > counts[stage - 1])
                due = due | again[series, self.offset :].any(1)
            if due.any():
                self._refit(series[due], end[due], stage, again)
            position[series], done[series] = end, stage + reached
            if stage + 1 >= usual and reached.any():
                series, last = series[reached], end[reached] - 1
                waiting = ~started[series, last].all(1) | self._loose(series)
                waiting = waiting if young is None else waiting | young[series, last]
                done[series[~waiting]] = len(counts)

    def _loose(self, series: Tensor) -> Tensor:
        """Whether linearised steps could not yet follow the fit.

        That is so while a parameter is very uncertain or disputed, or the search is stuck. It is so
        too while there may be no process noise at all: its estimate then keeps falling, and the
        early rows gain in information.
        """
        errors = standard_errors(self.carry.belief.information[series])
        loose = errors > LINEAR * self.last.penalty.scale[series]
        parameters = self.estimands.parameters(errors)
        process = self.estimands.layout.log_variances(errors, "process_cov")
        quiet = (Z95 * errors[:, process] > 1).all(1) & process.any() & parameters.any()
        if self.last.optima:
            loose = loose | self.last.optima.disputed[series]
        steady, unfinished = not self.online.system.tracked, (loose & parameters).any(1) | quiet
        if self.last.stuck is not None:
            unfinished = unfinished | self.last.stuck[series]
        return unfinished & self.last.fitted[series] & steady

    def _quickly(self) -> AbstractContextManager:
        """Inference mode saves a tenth of a small fit, but is not for running the user's code in.

        What is made in it must be copied into the `Progress`, and not kept there.
        """
        asked = self.problem.settings.engine in ("auto", "native") and self.rows.y.is_cpu
        return torch.inference_mode() if asked and self.engine == "native" else nullcontext()

    def _forgetting(self, series: Tensor) -> Tensor | None:
        factor = self.options.forgetting
        return None if factor is None else self.rows.y.new_full(series.shape, factor)

    def _scan(
        self, series: Tensor, first: Tensor, end: Tensor, adapt: bool, record: Tensor | bool
    ) -> tuple[Carry[Estimating], Terms, Tensor]:
        """Run the online step. Returns its carry, the rows' terms, and which were observed.

        `record` says whether the rows go into the history, or which, `(all series, T)`.
        """
        count, last = self.problem.count, self.last
        rows, steps, real = window(
            select(self.rows, series) if len(series) < count else self.rows, first, end
        )
        given = self.carry, last.penalty, last.stretch, last.effort.stiff
        carry, penalty, stretch, stiff = map_tensors(lambda v: v.index_select(0, series), given)
        known, moving = select(self.problem.p, series), rows.y.new_full(series.shape, adapt)
        p = OnlineParameters(known, penalty, stretch, moving, self._forgetting(series))
        carry, outputs, self.engine, _ = scan_lanes(
            self.problem, self.online, (carry, rows, p), len(series), Effort(stiff=stiff)
        )
        terms, spare = (
            Terms(outputs.pop("gradient"), outputs.pop("information")),
            self.problem.rows.length,
        )
        if last.skew is not None and (estimates := outputs.get("param_history")) is not None:
            outputs["param_skew"] = last.skew[series, None, : estimates.shape[2]].expand_as(
                estimates
            )
        if record is True:
            before = select(self.misfit, series) if adapt and self.misfit else None
            sums = misfit(outputs["innovations"], self.options.gate, before, end - first)
            self.misfit = assign(self.misfit, series, sums, count)
            if not adapt:
                held = real & (steps < self.offset)
                self.revised[series] = (outputs["step_log_likelihood"] * held).sum(1)
        elif isinstance(record, Tensor):
            real = real & record[series[:, None], steps]
        places = torch.where(real & (steps >= self.offset), steps - self.offset, spare)
        for name, v in outputs.items() if record is not False else ():
            if name not in self.history:  # a spare row takes what is not this run's
                self.history[name] = v.new_full((count, spare + 1, *v.shape[2:]), torch.nan)
            self.history[name][series[:, None], places] = v
        return carry, terms, ~rows.y.isnan().all(2)

    def _add(self, series: Tensor, terms: Terms, seen: Tensor) -> None:
        whole, forgetting = len(series) == self.problem.count, self.options.forgetting
        groups = self.groups if whole else select(self.groups, series)
        groups = add_terms(groups, self.seen[series], seen, terms, forgetting)
        self.groups = groups if whole else assign(self.groups, series, groups, self.problem.count)
        self.seen[series] += seen.sum(1)

    def _advance(self, series: Tensor, first: Tensor, end: Tensor, summed: bool = True) -> None:
        """Run the online steps. Their terms need not be `summed` if a refit is to replace them."""
        size = self.estimands.layout.size
        for _ in progress(itertools.count(), "blocks of rows"):
            if not len(series := series[busy := first < end]):
                break
            first, end = first[busy], end[busy]
            rows = min(_BLOCK // max(len(series), 16), _TERMS // (len(series) * size**2))
            stop = torch.minimum(end, first + max(rows, 16))
            carry, terms, seen = self._scan(series, first, stop, True, True)
            assign(self.carry, series, carry, self.problem.count)
            if summed:
                self._add(series, terms, seen)
            first = stop

    def covariance(self, series: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse information, and how much the jackknife stretches each coordinate."""
        options, used = self.options, max(int(self.seen.max()), 1)  # later groups are still empty
        groups = map_tensors(lambda v: v[:, :used], self.groups)
        groups = groups if len(series) == self.problem.count else select(groups, series)
        inverse = scaled_inverse(self.carry.belief.information[series])
        curvature = self.last.penalty.curvature[series]
        common = torch.diag_embed(curvature) + self.last.extra_curvature[series]
        cov = member_cov(
            groups, common, options.members, options.fraction, options.seed, self.problem
        )
        cov = cov + inverse * curvature[:, None] @ inverse  # the penalty's share
        # The initial state rests on the first few terms, so deleting those says nothing about it.
        first = self.estimands.layout.initial_state(cov)
        ratio = torch.where(first, 1.0, diagonal(cov) / diagonal(inverse))
        if self.last.least is not None:
            ratio = torch.maximum(ratio, self.last.least[series] ** 2)
        return inverse, ratio.nan_to_num(1.0).clamp(min=1).sqrt()

    def _refit(self, series: Tensor, end: Tensor, stage: int, again: Tensor | None) -> None:
        """Fit on rows up to `end`, and run over them at the new estimates.

        That run gives the history of the burn-in, of the rows marked `again`, and of all the rows
        of a series that the filter had lost.
        """
        problem, model, zero = self.problem, self.online.filter, torch.zeros_like(end)
        earlier = map_tensors(lambda v: v.index_select(0, series), self.carry) if stage else None
        given = Given(
            window(select(self.rows, series), zero, end).rows,
            select(problem.p, series),
            self._forgetting(series),
            self.number[series, -1] < self.options.burn_in,
            Earlier(select(self.last, series), earlier.belief.psi) if earlier else None,
        )
        with self._quickly():
            refitter = Refitter(self.options, problem, self.estimands, self.summing)
            refit, information = refitter(given, stage)
        start = problem.apply((model, "start"), model.start, At(given.known, refit.psi))
        surprises = torch.zeros_like(refit.psi[:, 0]) if model.system.tracked else None
        carry = first_carry(
            model.system, Estimating(start, refit.psi, information, surprises), end.shape
        )
        self.carry, self.last = assign(
            (self.carry, self.last), series, (carry, refit), problem.count
        )
        for sums in (*self.groups, self.seen):
            sums.index_fill_(0, series, 0)
        with self._quickly():
            carry, terms, seen = self._scan(series, zero, end, False, False)
        self._add(series, terms, seen)
        with self._quickly():
            self.last.stretch[series] = self.covariance(series)[1]
        afresh = zero == 0
        if earlier is not None:
            afresh = lost(earlier, carry, refit.penalty, model.layout)
            afresh |= self._overturned(series, end, earlier.belief, again)
        if again is not None and (young := again[series].any(1) & ~afresh).any():
            self._scan(series[young], zero[young], end[young], False, again)
        if afresh.any():
            self._scan(series[afresh], zero[afresh], end[afresh], False, True)
            self.restarted[series[afresh]] = stage > 0
        assign(self.carry, series, carry, problem.count)

    def _overturned(
        self, series: Tensor, end: Tensor, before: Estimating, again: Tensor | None
    ) -> Tensor:
        """The series whose earlier rows were reported with states that a refit has shown wrong.

        Only a state that no reading showed can be so: a hidden one, or that of a late channel. A
        fit that was once sure of a wrong start is not trusted again until its last refit.
        """
        assert self.misfit is not None and self.last.refuted is not None
        late = torch.zeros_like(end, dtype=torch.bool)
        if again is not None:
            late = again[series].cummax(1).values.gather(1, end[:, None] - 1)[:, 0]
        if not (unseen := late | self.online.system.has_hidden_states).any():
            return self.last.refuted[series]
        moved = start_refuted(before, self.last.psi[series], self.estimands.layout)
        self.last.refuted[series] |= moved & unseen
        return self.last.refuted[series] | late & self.misfit.too_large()[series]
