"""Take any posterior to the states and readings, by running the filter at draws from it.

Each draw of each series is a lane of one batch, and a `Mixture` pools them.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._driver.algorithm import identity_of
from .._driver.problem import Problem
from .._driver.rerun import mixture_of
from .._filters.base import Filter
from .._filters.sampled import SampledCarry
from .._model.layout import Auxiliary
from .._ops.batches import for_each, gather_steps
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold
from .._results.posterior import Posterior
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
    count = min(max(min(cheap, _MOST_DRAWS), least), posterior.draws.shape[1])
    return posterior.coordinates(count, 0)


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


def at_draws(
    method: Filter, problem: Problem, posterior: Posterior, carry: object = None
) -> Problem:
    """The filter's problem at draws from a posterior."""
    layout = posterior.layout
    psi = draws_for(method, problem, posterior).to(problem.settings.dtype)
    lanes = at_values(method, problem, layout.public.decode(psi), carry)
    if Auxiliary.OFFSET in layout.slices and carry is None:
        model = DifferentiatedFilter(method._step(problem.system), layout)
        first = lanes.apply((model, "first"), model.first, At(lanes.p, psi.flatten(0, 1)))
        lanes.carry = method._adopt(lanes, first.mean, first.factor)
    return lanes


def pooled_history(
    method: Filter, lanes: Problem, problem: Problem, keep: frozenset[str]
) -> Tensors:
    """The mixture's history, at all the rows of the `problem` that the `lanes` repeat."""
    wanted = (
        keep | {"mean"} | ({"predicted"} if any("predicted" in name for name in keep) else set())
    )
    wanted |= {"particles", "weights"} if keep & {"particles", "weights"} else set()
    mixture = mixture_of(method, lanes, wanted)
    recorded = mixture.parts._history.keys() | {"std", "cov"}
    recorded |= {"predicted_std"} if "predicted_cov" in recorded else set()
    history: Tensors = {}
    for name in keep & recorded:
        history |= mixture.recall(mixture.parts, name)
    own = problem.grid.own
    if own is None:
        return history
    rows = torch.arange(problem.rows.length, device=own.device).repeat(len(own), 1)
    places = torch.searchsorted(own.contiguous(), rows).clamp(max=own.shape[1] - 1)
    return {name: gather_steps(v, places) for name, v in history.items()}
