"""The smoother of Rauch, Tung and Striebel (1965) and its path sampler, with no matrix inverses.

The filter writes each state as x = m + L w, and gives the previous row's w as a + B w + C e.
Both passes run that relation backwards from the last row, where w is standard normal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engine import Recurrence, scan
from .._model.system import System
from .._ops.derivatives import identity
from .._ops.factors import triangularize
from .._ops.nested import Tensors
from .._ops.random import fold, normal, series_keys
from .gaussian import Belief, state_history

_KEPT = frozenset(["mean", "cov", "param_history"])
_FIRST_PATH = 2**40
"""Paths have random streams of their own, far from those of any series."""


class Link(NamedTuple):
    """One row of the filter's history for the smoother."""

    joint_mean: Tensor
    """m over a."""
    joint_factor: Tensor
    """L over B."""
    rest: Tensor
    """C."""


class _Draw(NamedTuple):
    white: Tensor
    key: Tensor


def _backwards(history: Tensors) -> Link:
    return Link(*(history[name].flip(1) for name in Link._fields))


def smooth(system: System, history: Tensors, engine: str, whole: bool = False) -> Tensors:
    """With `whole`, the mean and the factor are those of the tracked unknowns too."""
    size, like = system.size, history["rest"]

    def step(white: Belief, row: Link, p: None) -> tuple[Belief, Tensors]:
        mean = row.joint_mean + row.joint_factor @ white.mean
        factor = row.joint_factor @ white.factor.tril()
        earlier = Belief(mean[size:], triangularize(torch.cat([factor[size:], row.rest.tril()], 1)))
        if whole:
            return earlier, {"mean": mean[:size], "factor": factor[:size]}
        return earlier, state_history(system, _KEPT, mean[:size], factor[:size])

    last = Belief(like.new_zeros(1, size), identity(like)[None])
    recurrence = Recurrence(step, key=("smooth", system.n, system.tracked, whole))
    run = scan(recurrence, last, _backwards(history), None, engine=engine)
    outputs = {k: v.flip(1) for k, v in run.outputs.items()}
    return outputs | {"mean": _positive(system, outputs["mean"])}


def sample_paths(
    system: System, history: Tensors, count: int, seed: int | None, engine: str
) -> Tensor:
    """`(series, count, T, size)`."""
    size, like = system.size, history["rest"]
    keys = series_keys(seed, len(like) * count, _FIRST_PATH, like.device)

    def step(draw: _Draw, row: Link, p: None) -> tuple[_Draw, Tensors]:
        key, drawn = fold(draw.key, 0), row.joint_mean + row.joint_factor @ draw.white
        noise = row.rest.tril() @ normal(fold(key, -1), size).to(drawn.dtype)
        return _Draw(drawn[size:] + noise, key), {"state": drawn[:size]}

    last = _Draw(normal(fold(keys, -1), size).to(like.dtype), keys)
    recurrence = Recurrence(step, key="paths")
    run = scan(recurrence, last, _backwards(history), None, engine=engine)
    return _positive(system, run.outputs["state"].flip(1).unflatten(0, (len(like), count)))


def _positive(system: System, states: Tensor) -> Tensor:
    marks = torch.tensor(system.positive_states[: states.shape[-1]], device=states.device)
    return torch.where(marks, states.clamp(min=0), states)
