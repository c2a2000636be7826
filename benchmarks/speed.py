"""Print races for docs/evidence.md. Run `make bench`, or name some parts as arguments."""

import platform
import re
import sys
from pathlib import Path

import torch

from . import against_jax, against_others, scaling

RACES = (
    against_jax.gaussian_filters,
    against_jax.shared_covariances,
    against_jax.other_libraries,
    against_jax.gradient,
    against_jax.nuts,
    against_jax.first_call,
    against_jax.large_chains,
    against_others.linear,
    against_others.ensemble,
    against_others.volatility,
    against_others.trajectories,
    against_others.local_levels,
    against_others.pelts,
    against_others.guide,
    against_others.engines,
)


def main(*only):
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*:\s*(.*)", info.read_text()) if info.exists() else None
    print(
        f"{name[1] if name else platform.machine()}, {torch.get_num_threads()} threads, torch "
        f"{torch.__version__}\n"
    )
    print("| Work | Peer | Ours | Theirs | Ratio |\n|---|---|---|---|---|")
    for part in (*RACES, scaling.fixed_costs, scaling.kernels, scaling.growth):
        for line in part() if not only or part.__name__ in only else ():
            print(line if part in RACES else f"- {line}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
