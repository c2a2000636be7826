"""Which history a run stores, and whether it will fit in memory."""

import os
import sys
from collections.abc import Collection, Iterable
from pathlib import Path

import torch

from .._arguments import CPU
from .._ops.nested import Tensors
from .._results.checks import RANKED
from .problem import Problem

Keep = str | Iterable[str]
KEEPABLE = (
    *("mean", "std", "cov", "predicted", "predicted_std", "predicted_cov", "innovations"),
    *("step_log_likelihood", "param_history", "outliers", "ess", "particles", "weights"),
    "regime_probabilities",
)
_LEAN = set(KEEPABLE) - {"cov", "predicted_cov", "particles", "weights", "regime_probabilities"}
_DENSE_STATES, _DENSE_OUTPUTS = 16, 4
"""Up to these sizes a whole covariance takes little more room than the rest of a row's history."""
_CARRIES = 3
"""Copies of each series' belief that a scan holds, whatever history it keeps."""
_BLOCK_BYTES = 2e9
"""Four times what the largest of a CPU's blocks takes, which is the sampler's."""
_TRIFLE = 1e4
"""Numbers that fit anywhere, and are not worth asking the system about."""


def default_keep(problem: Problem, names: Collection[str] = _LEAN) -> frozenset[str]:
    """Dense covariances are stored only when small; otherwise they are formed if asked for."""
    dense = {"std": "cov"} if problem.system.n <= _DENSE_STATES else {}
    dense |= (
        {"predicted_std": "predicted_cov"} if len(problem.system.observed) <= _DENSE_OUTPUTS else {}
    )
    regimes = ["regime_probabilities"] if problem.system.regime and names else []
    return frozenset([*map(dense.get, names, names), *regimes])


def chosen_keep(keep: Keep) -> frozenset[str] | None:
    """The names asked for, or None for the default."""
    if keep == "all":
        return None
    if not isinstance(keep, Iterable):
        raise ValueError(f'`keep` must be "all", "none" or some names, not {keep!r}.')
    names = frozenset(() if keep == "none" else [keep] if isinstance(keep, str) else keep)
    if strangers := names.difference(KEEPABLE):
        raise ValueError(
            f'`keep` has {sorted(strangers)}. Give "all", "none", or some of {", ".join(KEEPABLE)}.'
        )
    return names


def kept_history(history: Tensors, keep: frozenset[str]) -> Tensors:
    """What `keep` needs of a history that holds more."""
    serves = {
        "factor": {"cov", "std"},
        "param_std": {"param_history"},
        "param_skew": {"param_history"},
        "predicted_cov": {"predicted_std"},
        "prior_mean": {"prior", "some_prior"},
        "prior_factor": {"prior", "some_prior"},
    }
    return {k: v for k, v in history.items() if k in keep or not keep.isdisjoint(serves.get(k, ()))}


def memory_limit(device: torch.device = CPU) -> float:
    """The bytes at hand: `PYRO_JACKKNIFE_MEMORY`, or the least of the system's limits."""
    if "PYRO_JACKKNIFE_MEMORY" in os.environ:
        return float(os.environ["PYRO_JACKKNIFE_MEMORY"])
    if device.type == "cuda":  # what torch holds and does not use is at hand too
        spare = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return float(torch.cuda.mem_get_info(device)[0] + spare)
    limits = (
        [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
        if hasattr(os, "sysconf")
        else []
    )
    group = Path("/sys/fs/cgroup/memory.max")
    if group.exists() and (text := group.read_text().strip()).isdigit():
        limits.append(float(text))
    if sys.platform == "linux":
        import resource

        space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if space != resource.RLIM_INFINITY:
            mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            limits.append(float(space - mapped))
    return min(limits, default=float("inf"))


def widening(device: torch.device) -> int:
    """How many times larger than on a CPU a block of work is, since a device needs many lanes."""
    return 1 if device.type == "cpu" else max(int(memory_limit(device) / _BLOCK_BYTES), 1)


def check_room(numbers: float, what: str, remedy: str, device: torch.device = CPU) -> None:
    """Refuse so many numbers, if they cannot fit."""
    if numbers > _TRIFLE and 8 * numbers > memory_limit(device):
        raise MemoryError(
            f"{what} would take {8 * numbers / 1e9:.3g} GB, and there are "
            f"{memory_limit(device) / 1e9:.3g} GB. {remedy}"
        )


def check_members(members: int, numbers: int) -> None:
    """Refuse a jackknife ensemble that cannot fit, with so many numbers for each member."""
    remedy = "Lower `members`: a few hundred give the intervals to a few percent."
    check_room(members * numbers, f"{members} members", remedy)


def check_draws(problem: Problem, count: int, what: str, remedy: str) -> None:
    """Refuse so many paths of each series, with their random numbers and their readings."""
    width = problem.system.size + len(problem.system.observed)
    numbers = _CARRIES * count * problem.count * (problem.rows.length + 1) * width
    check_room(numbers, what, remedy, problem.device)


def check_memory(problem: Problem, keep: frozenset[str], samples: int = 0) -> None:
    """Refuse a run whose history cannot fit. `samples` is the number of members or particles."""
    n, m = problem.system.n, len(problem.system.observed)
    steps = problem.count * problem.grid.times.shape[1]
    if steps * (n + m) * (n + m + samples) < _TRIFLE:
        return
    remedy = "Use fewer particles or members."
    check_room(4 * samples * (n + m), f"{samples} particles or members", remedy, problem.device)
    sizes = {
        "mean": n,
        "std": n,
        "cov": n * n,
        "predicted_cov": m * m,
        "particles": samples * n,
        "weights": samples,
    }
    sizes |= dict.fromkeys(("predicted", "predicted_std", "innovations"), m)
    sizes |= {"smoother": 2 * samples * n + 3 * n * n, "param_history": 2 * len(problem.estimands)}
    sizes["prior"] = (samples or n) * n
    sizes["some_prior"] = (min(samples, RANKED) or n) * n
    needed = 8 * (
        steps * sum([sizes.get(name, 1) for name in keep]) + 4 * problem.count * samples * (n + m)
    )
    needed += 8 * _CARRIES * problem.count * (n + m) * (n + m + 2) * (not samples)
    if needed > (limit := memory_limit(problem.device)):
        raise MemoryError(
            f"This run would store {needed / 1e9:.3g} GB, and there are {limit / 1e9:.3g} GB. "
            'Store less with keep=("mean", "std") or keep="none", or split it with state= or '
            f"run_in_chunks: about {int(problem.count * limit / needed)} series fit at once."
        )
