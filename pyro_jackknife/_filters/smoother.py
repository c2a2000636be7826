"""The Rauch-Tung-Striebel smoother and path sampler, with no matrix inverses.

The filter writes each state as x = m + L w, and gives the previous row's w as a + B w + C e.
Both passes run that relation backwards from the last row, where w is standard normal.
"""

import torch
from torch import Tensor

from .._engine import Recurrence, Tensors, scan
from .._model.system import System
from .._ops.factors import triangularize
from .._ops.random import fold, normal, series_keys
from .gaussian import state_outputs


def _backwards(history: Tensors) -> Tensors:
    return {k: history[k].flip(1) for k in ("joint_mean", "joint_factor", "rest")}


def smooth(system: System, history: Tensors, engine: str) -> Tensors:
    size, like = history["rest"].shape[-1], history["rest"]

    def step(carry: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors]:
        mean = row["joint_mean"] + row["joint_factor"] @ carry["mean"]
        factor = row["joint_factor"] @ carry["factor"].tril()
        earlier = {
            "mean": mean[size:],
            "factor": triangularize(torch.cat([factor[size:], row["rest"].tril()], 1)),
        }
        return earlier, state_outputs(
            system, frozenset(["mean", "cov", "param_history"]), mean[:size], factor[:size]
        )

    last = {
        "mean": like.new_zeros(1, size),
        "factor": torch.eye(size, dtype=like.dtype, device=like.device)[None],
    }
    run = scan(
        Recurrence(step, key=("smooth", system.n, system.tracked)),
        last,
        _backwards(history),
        {},
        engine=engine,
    )
    outputs = {k: v.flip(1) for k, v in run.outputs.items()}
    return outputs | {"mean": _positive(system, outputs["mean"])}


def sample_paths(
    system: System, history: Tensors, count: int, seed: int | None, engine: str
) -> Tensor:
    """`(series, count, T, n)`."""
    size, like = history["rest"].shape[-1], history["rest"]
    keys = series_keys(seed, len(like) * count, 2**40, like.device)

    def step(carry: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors]:
        key = fold(carry["key"], 0)
        drawn = row["joint_mean"] + row["joint_factor"] @ carry["white"]
        noise = row["rest"].tril() @ normal(fold(key, -1), size).to(drawn.dtype)
        return {"white": drawn[size:] + noise, "key": key}, {"state": drawn[: system.n]}

    last = {"white": normal(fold(keys, -1), size).to(like.dtype), "key": keys}
    run = scan(
        Recurrence(step, key=("paths", system.n)), last, _backwards(history), {}, engine=engine
    )
    return _positive(system, run.outputs["state"].flip(1).unflatten(0, (len(like), count)))


def _positive(system: System, states: Tensor) -> Tensor:
    marks = torch.tensor(system.marks(system.positive)[: system.n], device=states.device)
    return torch.where(marks, states.clamp(min=0), states)
