"""The course of one run of the jackknife filter: burn-in, online steps, and refits on all data.

Each series follows the timetable by its own count of observed rows. Rows are kept only until every
series has had its last refit. That is put off, up to a limit, while a parameter is loose, Q may
be zero, or an output or input has yet to begin.

Each function takes a `Progress` and gives the next. The history goes to a `Log` meanwhile.
"""

import itertools
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._data.rows import Row, window
from ..._driver.problem import Problem
from ..._fitting.derivatives import At
from ..._fitting.diffuse import diffuse
from ..._fitting.objective import Objective
from ..._fitting.readings import varied
from ..._fitting.summing import Summing
from ..._integrate.loop import Carry, first_carry
from ..._model.estimands import Estimands
from ..._ops.batches import put, select
from ..._ops.factors import diagonal, scaled_inverse, standard_errors
from ..._ops.nested import map_tensors
from ..._progress import progress
from ..._results.checks import Z95
from ..._results.record import AT_ONCE
from .bias import Bias, linearises
from .log import Log, Pass, online_pass
from .members import Terms, add_terms, empty_groups, member_cov
from .misfit import Misfit, misfit
from .online import Estimating, Online, lost, start_refuted
from .refit import Given, Refit, Refitter
from .timing import Timetable, begun, burning_in, rows_to_reach, timetable
from .tuning import Options

_BLOCK = 2**17
"""The most rows times series in one scan, which bounds the memory."""


class Progress(NamedTuple):
    carry: Carry[Estimating]
    refit: Refit
    misfit: Misfit
    groups: Terms
    """Of the jackknife. They are large, so each run adds to its own copy in place."""
    seen: Tensor
    """The count of observed rows."""
    refits: Tensor
    held: Row | None = None
    """The rows so far, while a refit is still to come."""
    bias: Bias | None = None
    """If the filter linearises the model."""


@dataclass(frozen=True)
class Schedule:
    options: Options
    problem: Problem
    estimands: Estimands
    online: Online
    earlier: Progress | None

    @cached_property
    def rows(self) -> Row:
        """Those that a stream has held, and then this run's."""
        return self.problem.each_rows(self.earlier and self.earlier.held)

    @cached_property
    def log(self) -> Log:
        return Log(self.problem, self.rows.length - self.problem.rows.length)

    @cached_property
    def number(self) -> Tensor:
        """Each series' count of observed rows, at each of those."""
        observed = ~self.rows.y.isnan().all(2)
        if self.earlier is None:
            return observed.cumsum(1)
        dropped = self.earlier.seen - observed[:, : self.log.offset].sum(1)
        return observed.cumsum(1) + dropped[:, None]

    @cached_property
    def timetable(self) -> Timetable:
        return timetable(self.options)

    @cached_property
    def summing(self) -> Summing:
        system = self.problem.system
        if system.n > self.options._tuning.states_each * len(system.observed):
            return diffuse(self.online.filter, self.estimands, True)
        return Summing(self.online.filter, True)

    def run(self) -> Progress:
        problem = self.problem
        stages = len(self.timetable.counts)
        position = torch.full_like(problem.everyone, self.log.offset)
        whole = self.earlier is None or self.log.offset > 0
        if self.earlier is None:  # the first refit fills the rest in
            groups = empty_groups(problem.count, self.estimands.layout.size, problem.rows.y)
            blank = cast(tuple[Carry, Refit, Misfit], (None, None, None))
            now = Progress(*blank, groups, position, position)
        else:
            now = self.earlier._replace(groups=map_tensors(Tensor.clone, self.earlier.groups))
        if not whole:  # the earlier rows are gone
            now = now._replace(refits=torch.full_like(position, stages))
        forecast = self.earlier is not None and problem.rows.y.isnan().all()
        if not forecast and (now.refits < stages).any():
            now, position = self._refits(now, position)
        end = torch.full_like(position, self.rows.length)
        now = self._advance(now, problem.everyone, position, end)
        finished = now.refits == stages
        return now._replace(
            held=None if finished.all() else self.rows, bias=self._bias(now, whole, finished)
        )

    def respite(self) -> int | None:
        """How many of a stream's next rows are sure to bring no refit. None if all are."""
        assert self.earlier is not None
        if self.earlier.held is None:
            return None
        counts = self.timetable.counts
        started = begun(self.rows)
        young = burning_in(started, self.number, counts[0])
        steady = started[:, -1].all(1) & ~young[:, -1] & varied(self.rows.y)[:, -1]
        if not (steady & (self.earlier.refits > 0)).all():
            return 0
        due = self.earlier.refits < len(counts)
        left = self.number.new_tensor(counts)[self.earlier.refits[due]] - self.earlier.seen[due]
        return max(int(left.min()) - 1, 0)

    def _refits(self, now: Progress, position: Tensor) -> tuple[Progress, Tensor]:
        """Take each series up to its last refit in these rows, and give the row that it is at."""
        counts, usual = self.timetable
        started = begun(self.rows)
        ready = self.number * (varied(self.rows.y) | (self.number >= self.options._tuning.patience))
        young = burning_in(started, self.number, counts[0])
        for stage, count in enumerate(progress(counts, "refits")):
            series = (now.refits == stage).nonzero()[:, 0]
            if not len(series):
                continue
            reached = ready[series, -1] >= count
            end = rows_to_reach(ready[series], count)
            # A late channel's burn-in is fitted together too, so its rows are reported once more.
            late = young & (self.number > counts[stage - 1]) & (stage > 0)
            due = reached | (stage == 0) | late[series, self.log.offset :].any(1)
            if stage:
                now = self._advance(now, series, position[series], end, summed=not reached.all())
            if due.any():
                now = self._refit(now, series[due], end[due], stage, late)
            position = position.index_copy(0, series, end)
            refits = stage + reached
            if stage + 1 >= usual and reached.any():
                waiting = ~started[series, end - 1].all(1) | young[series, end - 1]
                refits = refits.where(~reached | waiting | self._loose(now, series), len(counts))
            now = now._replace(refits=now.refits.index_copy(0, series, refits))
        return now, position

    def _loose(self, now: Progress, series: Tensor) -> Tensor:
        """Whether linearised steps could not yet follow the fit.

        That is so while a parameter is very uncertain or disputed, or the search is stuck. It is so
        too while there may be no process noise at all: its estimate then keeps falling, and the
        early rows gain in information.
        """
        refit = now.refit
        errors = standard_errors(now.carry.belief.information[series])
        parameters = self.estimands.parameters(errors)
        process = self.estimands.layout.log_variances(errors, "process_cov")
        loose = errors > self.options._tuning.linear * refit.penalty.scale[series]
        loose = ((loose | refit.optima.disputed[series]) & parameters).any(1)
        quiet = (Z95 * errors[:, process] > 1).all(1) & process.any() & parameters.any()
        steady = not self.online.system.tracked
        return (loose | quiet | refit.stuck[series]) & refit.fitted[series] & steady

    def _bias(self, now: Progress, whole: bool, finished: Tensor) -> Bias | None:
        """Check each long series once, on the early rows, which are kept until then."""
        problem = self.problem
        refit = now.refit
        bias = now.bias
        steady = self.options.forgetting is None and not self.online.system.tracked
        wanted = steady and linearises(self.online.filter) and finished.any()
        if not (wanted and self.estimands.parameters(refit.psi).any()):
            return bias  # while no series has finished, all the rows are held anyway
        if whole:
            end = rows_to_reach(self.number, self.timetable.counts[self.timetable.usual - 1])
            early = window(self.rows, torch.zeros_like(end), end).rows
            bias = (bias or Bias.unchecked(refit.psi))._replace(early=early)
        if bias is None or bias.early is None:
            return bias
        due = (finished & (now.seen >= self.options._tuning.long) & ~bias.checked).nonzero()[:, 0]
        if len(due):
            given = select((bias.early, problem.p, refit.penalty, refit.effort), due)
            found = Bias.measured(Objective(problem, self.summing, *given), refit.psi[due])
            bias = put(bias, due, found)
        return bias._replace(early=None) if bias.checked.all() else bias

    def _quickly(self) -> AbstractContextManager:
        """Inference mode saves a tenth of a small fit, but is not for running the user's code in.

        What is made in it must be copied into the `Progress`, as `put` does.
        """
        asked = self.problem.settings.engine in ("auto", "native") and self.rows.y.is_cpu
        return torch.inference_mode() if asked and self.log.engine == "native" else nullcontext()

    def _forgetting(self, series: Tensor) -> Tensor | None:
        factor = self.options.forgetting
        return None if factor is None else self.rows.y.new_full(series.shape, factor)

    def _scan(self, now: Progress, series: Tensor, first: Tensor, end: Tensor, adapt: bool) -> Pass:
        """The online step over some rows. Unless it is to `adapt`, it holds the estimates."""
        rows = select(self.rows, series) if len(series) < self.problem.count else self.rows
        given = (now.carry, now.refit, self._forgetting(series))
        found = online_pass(
            self.problem, self.online, series, window(rows, first, end), *given, adapt
        )
        self.log.engine = found.engine
        return found

    def _summed(self, now: Progress, found: Pass) -> Progress:
        """With a pass's terms added to the jackknife's groups."""
        series = found.series
        seen = ~found.window.rows.y.isnan().all(2)
        before = now.seen[series]
        add_terms(now.groups, series, before, seen, found.terms, self.options.forgetting)
        return now._replace(seen=now.seen.index_copy(0, series, before + seen.sum(1)))

    def _reported(self, now: Progress, found: Pass, earlier: Misfit | None) -> Progress:
        """With a pass's rows in the history, and their errors added to the `earlier` ones."""
        self.log.write(found)
        sums = misfit(found.outputs["innovations"], earlier)
        return now._replace(misfit=put(now.misfit, found.series, sums))

    def _advance(
        self, now: Progress, series: Tensor, first: Tensor, end: Tensor, summed: bool = True
    ) -> Progress:
        """Run the online steps. Their terms need not be `summed` if a refit is to replace them."""
        size = self.estimands.layout.size
        for _ in progress(itertools.count(), "blocks of rows"):
            series, first, end = (v[first < end] for v in (series, first, end))
            if not len(series):
                break
            rows = min(_BLOCK // max(len(series), 16), 4 * AT_ONCE // (len(series) * size**2))
            stop = torch.minimum(end, first + max(rows, 16))
            found = self._scan(now, series, first, stop, True)
            now = self._reported(now, found, select(now.misfit, series))
            now = now._replace(carry=put(now.carry, series, found.carry))
            now = self._summed(now, found) if summed else now
            first = stop
        return now

    def covariance(self, now: Progress, series: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse information, and how much the jackknife inflates each variance."""
        options = self.options
        used = max(int(now.seen.max()), 1)  # later groups are still empty
        groups = map_tensors(lambda v: v[:, :used], now.groups)
        groups = groups if len(series) == self.problem.count else select(groups, series)
        inverse = scaled_inverse(now.carry.belief.information[series])
        curvature = now.refit.penalty.curvature[series]
        common = torch.diag_embed(curvature) + now.refit.extra_curvature[series]
        cov = member_cov(groups, common, options, self.problem)
        cov = cov + inverse * curvature[:, None] @ inverse  # the penalty's share
        # The initial state rests on the first few terms, so deleting those says nothing about it.
        first = self.estimands.layout.initial_state(cov)
        ratio = torch.where(first, 1.0, diagonal(cov) / diagonal(inverse))
        return inverse, ratio.maximum(now.refit.least_inflation[series]).nan_to_num(1.0).clamp(
            min=1
        )

    def _restarted(self, now: Progress, series: Tensor, end: Tensor, stage: int) -> Progress:
        """Fit on the rows up to `end`, and put the filter back before the first of them."""
        problem = self.problem
        model = self.online.filter
        given = Given(
            rows=window(select(self.rows, series), torch.zeros_like(end), end).rows,
            known=select(problem.p, series),
            forgetting=self._forgetting(series),
            short=self.number[series, -1] < self.options.burn_in,
            last=select(now.refit, series) if stage else None,
            psi=now.carry.belief.psi[series] if stage else None,
        )
        with self._quickly():
            refitter = Refitter(self.options, problem, self.estimands, self.summing)
            refit, information = refitter(given, stage)
        start = problem.apply((model, "start"), model.start, At(given.known, refit.psi))
        surprises = torch.zeros_like(refit.psi[:, 0]) if model.system.tracked else None
        belief = Estimating(start, refit.psi, information, surprises)
        for sums in now.groups:
            sums.index_fill_(0, series, 0)
        return now._replace(
            carry=put(now.carry, series, first_carry(model.system, belief, end.shape)),
            refit=put(now.refit, series, refit, problem.count),
            seen=now.seen.index_fill(0, series, 0),
        )

    def _refit(
        self, before: Progress, series: Tensor, end: Tensor, stage: int, late: Tensor
    ) -> Progress:
        """Fit on the rows up to `end`, and run over them at the new estimates.

        That run gives the history of the burn-in, of the rows marked `late`, and of all the rows of
        a series whose earlier states it has shown to be wrong.
        """
        zero = torch.zeros_like(end)
        now = self._restarted(before, series, end, stage)
        with self._quickly():
            found = self._scan(now, series, zero, end, False)
        now = self._summed(now, found)
        with self._quickly():
            inflation = self.covariance(now, series)[1]
        now = now._replace(
            refit=now.refit._replace(inflation=put(now.refit.inflation, series, inflation))
        )
        wrong = zero == 0
        if stage:
            now, wrong = self._shown_wrong(before, now, found, end, late)
        partly = late[series].any(1) & ~wrong
        if partly.any():
            self.log.write(self._scan(now, series[partly], zero[partly], end[partly], False), late)
        if wrong.any():
            again = self._scan(now, series[wrong], zero[wrong], end[wrong], False)
            now = self._reported(now, again, None)
            self.log.revise(again, lost=stage > 0)
        return now._replace(carry=put(now.carry, series, found.carry))

    def _shown_wrong(
        self, before: Progress, now: Progress, found: Pass, end: Tensor, late: Tensor
    ) -> tuple[Progress, Tensor]:
        """The series of a pass that had been lost, or whose reported states a refit has refuted.

        Only a state that no reading showed can be refuted: a hidden one, or that of a late channel.
        A fit that was once sure of a wrong start is not trusted again until its last refit.
        """
        tuning = self.options._tuning
        layout = self.estimands.layout
        series = found.series
        earlier = select(before.carry, series)
        began_late = late[series].cummax(1).values.gather(1, end[:, None] - 1)[:, 0]
        unseen = began_late | self.online.system.has_hidden_states
        refuted = now.refit.refuted[series]
        if unseen.any():
            moved = start_refuted(earlier.belief, now.refit.psi[series], layout, tuning)
            refuted = refuted | moved & unseen
        wrong = lost(earlier, found.carry, now.refit.penalty.scale[series], layout, tuning)
        wrong |= refuted | began_late & now.misfit.exceeds(tuning.large_square)[series]
        refit = now.refit._replace(refuted=now.refit.refuted.index_copy(0, series, refuted))
        return now._replace(refit=refit), wrong
