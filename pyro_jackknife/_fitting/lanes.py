"""Take any posterior to the states and readings, by running the filter at draws from it.

Each draw of each series is a lane of one batch, and a `Mixture` pools them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._data.rows import Row
from .._driver.algorithm import identity_of
from .._driver.keep import widening
from .._driver.problem import Problem
from .._driver.rerun import mixture_of
from .._filters.base import Filter
from .._filters.sampled import SampledCarry
from .._model.layout import Auxiliary
from .._ops.batches import for_each, gather_steps, select
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold
from .._results.posterior import Posterior
from .._results.record import AT_ONCE
from .derivatives import At, DifferentiatedFilter

_MOST_DRAWS = 256
"""These give a band within a twentieth of its width. Balanced draws need a quarter as many."""
_BUDGET = 4e6
"""Of particles times rows times draws for each series, which take about a second."""


def draws_for(method: Filter, problem: Problem, posterior: Posterior) -> Tensor:
    """Coordinates `(count, series, p)`: as many as are cheap, and enough to span the unknowns."""
    cheap = int(_BUDGET / (max(method._samples, 1) * problem.grid.times.shape[1]))
    least = 4 * posterior.layout.size + 4
    if posterior.draws is None:
        pairs = max(min(cheap, _MOST_DRAWS // 4), least) // 2
        return posterior.tamed().balanced(pairs, problem.streams.first)
    stored = posterior.draws.shape[1]
    count = min(max(min(cheap, _MOST_DRAWS), least), stored)
    middles = (2 * torch.arange(count, device=problem.device) + 1) * stored // (2 * count)
    return posterior.draws[:, middles].transpose(0, 1)


def at_values(method: Filter, problem: Problem, values: Tensors, carry: object = None) -> Problem:
    """The filter's problem at values `(count, series, ...)`, from its `carry` in a stream."""
    count = len(next(iter(values.values())))
    series = problem.everyone.repeat(count)
    values = {name: v.flatten(0, 1) for name, v in values.items()}
    if "initial_cov" not in problem.system.trace:  # each lane has its own start, exactly
        values["initial_cov"] = problem.rows.time.new_zeros(1)
    lanes = problem.repeated(count).fixing(values)
    carry = map_tensors(lambda v: for_each(v, problem.count)[series], carry)
    if method._samples:
        keys = carry.keys if isinstance(carry, SampledCarry) else None
        if keys is None:
            keys = problem.random_keys(getattr(method, "seed", None))[series]
        lanes.streams.keys = fold(
            keys, torch.arange(len(keys), device=keys.device) // problem.count
        )
        if isinstance(carry, SampledCarry):
            carry = carry._replace(keys=lanes.streams.keys)
    lanes.carry = carry
    if problem.state is not None:
        state = replace(problem.state, _carry=None)._map(lambda v: v[series % len(v)])
        identity = identity_of(method, lanes)
        lanes.state = replace(state, _identity=identity, _batch=lanes.batch, _carry=carry)
    return lanes


def after_rows(method: Filter, problem: Problem, earlier: Row | None) -> Problem:
    """The problem, with the carry that some `earlier` rows leave."""
    if earlier is None:
        return problem
    rows = map_tensors(lambda v: v if len(v) == 1 else v[problem.everyone % len(v)], earlier)
    before = replace(problem, rows=rows, grid=problem.grid._replace(own=None))
    carry = method._solve(before, frozenset()).carry
    return replace(
        problem, carry=carry, state=problem.state and replace(problem.state, _carry=carry)
    )


def at_draws(
    method: Filter,
    problem: Problem,
    posterior: Posterior,
    carry: object = None,
    earlier: Row | None = None,
) -> Problem:
    """The filter's problem at a posterior's draws, after a stream's `carry` or `earlier` rows."""
    layout = posterior.layout
    psi = draws_for(method, problem, posterior).to(problem.settings.dtype)
    lanes = at_values(method, problem, layout.public.decode(psi), carry)
    if Auxiliary.OFFSET in layout.slices and carry is None:
        model = DifferentiatedFilter(method._step(problem.system), layout)
        first = lanes.apply((model, "first"), model.first, At(lanes.p, psi.flatten(0, 1)))
        lanes.carry = method._adopt(lanes, first.mean, first.factor)
    return after_rows(method, lanes, earlier)


def pooled_history(
    method: Filter,
    problem: Problem,
    posterior: Posterior,
    earlier: Row | None,
    keep: frozenset[str],
) -> Tensors:
    """The mixture's history at all the problem's rows, from a block of series at a time."""
    wanted = keep | {"mean"} | ({"predicted"} if any("predicted" in k for k in keep) else set())
    wanted |= {"particles", "weights"} if keep & {"particles", "weights"} else set()
    system = problem.system
    each = _MOST_DRAWS * problem.rows.length * (system.n + len(system.observed)) ** 2
    blocks = []
    for series in problem.everyone.split(max(4 * AT_ONCE * widening(problem.device) // each, 1)):
        own, before = select((posterior._replace(population=None), earlier), series)
        mixture = mixture_of(
            method, at_draws(method, problem.part(series), own, None, before), wanted
        )
        recorded = mixture.parts._history.keys() | {"std", "cov"}
        recorded |= {"predicted_std"} if "predicted_cov" in recorded else set()
        blocks.append({k: mixture.recall(mixture.parts, k)[k] for k in sorted(keep & recorded)})
    history = map_tensors(lambda *v: torch.cat(v), *blocks)
    if problem.grid.own is None:
        return history
    rows = torch.arange(problem.rows.length, device=problem.device).repeat(len(problem.grid.own), 1)
    places = torch.searchsorted(problem.grid.own.contiguous(), rows)
    return {k: gather_steps(v, places.clamp(max=v.shape[1] - 1)) for k, v in history.items()}
