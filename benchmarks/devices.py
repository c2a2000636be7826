"""Users' jobs on a device, against our CPU engine on all cores, dynamax and NumPyro.

Run `python -m benchmarks.devices [cuda|cpu] [folder]`. With `cpu` the fused engine runs on LLVM.
Every series is a growth curve with parameters of its own, and all is in float64. Each side of each
job is a process with a limit on its time. It takes ever larger sizes while there is time left, so a
slow side stops early, and the ratios are of series a second. Data are on the device, and code is
compiled, before the clock starts. It stops when an answer is back on the host.
"""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

import pyro_jackknife as pj

from .timing import once, seconds

ROWS = 100
START = 0.2
START_COV = 1e-4
PRIORS = {
    "rate": (math.log(0.08), 0.3),
    "capacity": (0.0, 0.3),
    "process_cov": (math.log(5e-5), 0.5),
    "observation_cov": (math.log(4e-4), 0.5),
}
"""The mean and the standard deviation of each logarithm."""
PARTICLES = 10_000
SIDE_SECONDS = 28
"""Of one process. The ten of them and the CUDA tests then fit in eight minutes."""


class Growth(pj.StateSpaceModel):
    states = ("x",)
    initial_mean = START
    initial_cov = START_COV

    def __init__(self):
        super().__init__()
        for name, prior in PRIORS.items():
            setattr(self, name, PyroSample(dist.LogNormal(*prior)))

    def transition(self, t, x):
        return x + self.rate * x * (1 - x / self.capacity)


def parameters(count):
    """Drawn from the priors. A smaller count gives the first of a larger one."""
    columns = [
        torch.rand(count, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        for seed in range(len(PRIORS))
    ]
    return {
        name: (mean + sd * torch.special.ndtri(column)).exp()
        for (name, (mean, sd)), column in zip(PRIORS.items(), columns, strict=True)
    }


def curves(count):
    return pj.simulate(Growth(), torch.arange(ROWS), params=parameters(count), seed=0)[1]


def draws_and_curves(lanes):
    """As a sampler asks for them: a thousand values for each series, `(series, 1000)`."""
    values = {k: v.view(-1, 1000) for k, v in parameters(lanes).items()}
    return values, curves(lanes // 1000)


# Each side takes a size, and returns a call that gives one number, to compare with the others'.


def likelihood(lanes, place, engine):
    values, y = draws_and_curves(lanes)
    params = {k: v.to(place) for k, v in values.items()}
    y = y[:, None].to(place)
    method = pj.EKF(Growth(), engine=engine, on_failure="ignore")
    return lambda: method.run(y, params=params, keep="none").log_likelihood[0].median().item()


def bayes(count, place, engine):
    y = curves(count).to(place)
    method = pj.Bayes(pj.EKF(Growth(), engine=engine, on_failure="ignore"))
    return lambda: method.run(y, keep="none").params["rate"][:10].mean().item()


def jackknife(count, place, engine):
    y = curves(count).to(place)
    method = pj.JackknifeFilter(Growth(), engine=engine, on_failure="ignore")
    return lambda: method.run(y).params["rate"][:10].mean().item()


def particles(count, place, engine):
    y = curves(count).to(place)
    params = {k: v.to(place) for k, v in parameters(count).items()}
    method = pj.BranchingFilter(Growth(), PARTICLES, seed=0, engine=engine, on_failure="ignore")
    return lambda: method.run(y, params=params, keep="none").log_likelihood[0].item()


def jax_likelihood():
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    jax.config.update("jax_enable_x64", True)

    def of(p, y):
        model = ParamsNLGSSM(
            initial_mean=jnp.full(1, START),
            initial_covariance=jnp.full((1, 1), START_COV),
            dynamics_function=lambda x: x + p["rate"] * x * (1 - x / p["capacity"]),
            dynamics_covariance=p["process_cov"].reshape(1, 1),
            emission_function=lambda x: x,
            emission_covariance=p["observation_cov"].reshape(1, 1),
        )
        return extended_kalman_filter(model, y, output_fields=[]).marginal_loglik

    return jax, of


def dynamax(lanes, place, engine):
    jax, of = jax_likelihood()
    values, y = jax.device_put(jax.tree.map(torch.Tensor.numpy, draws_and_curves(lanes)))
    run = jax.jit(jax.vmap(jax.vmap(of, (0, None))))
    return lambda: torch.tensor(run(values, y).block_until_ready()[0].tolist()).median().item()


def numpyro(count, place, engine):
    """One chain for each series, under `vmap`: 200 steps of warm-up, and 1,000 draws."""
    jax, _ = jax_likelihood()
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    means, sds = jnp.array(list(PRIORS.values())).T

    def potential(logs, y):
        """A scalar EKF written by hand, which is several times quicker than dynamax's."""
        rate, capacity, q, r = jnp.exp(logs)

        def row(belief, reading):
            mean, variance = belief
            spread = variance + r
            cost = (jnp.log(spread) + (reading - mean) ** 2 / spread) / 2
            x = mean + variance / spread * (reading - mean)
            slope = 1 + rate * (1 - 2 * x / capacity)
            return (x + rate * x * (1 - x / capacity), slope**2 * variance * r / spread + q), cost

        costs = jax.lax.scan(row, (START, START_COV), y[:, 0])[1]
        return costs.sum() + (((logs - means) / sds) ** 2).sum() / 2

    def chain(key, y):
        start, step = hmc(lambda logs: potential(logs, y), algo="NUTS")
        first = start(means, 200, rng_key=key, inverse_mass_matrix=sds**2)
        logs = jax.lax.scan(lambda s, _: (s := step(s), s.z[0]), first, length=1200)[1]
        return jnp.exp(jnp.median(logs[200:]))

    run = jax.jit(jax.vmap(chain))
    given = jax.random.split(jax.random.PRNGKey(0), count), jnp.asarray(curves(count).numpy())
    return lambda: float(run(*given).block_until_ready()[:10].mean())


JOBS = {
    "EKF likelihood, lanes": (likelihood, [10**3, 10**5, 10**6, 10**7], [dynamax], 1e-5),
    "`Bayes`, series": (bayes, [10, 100, 1000, 10_000], [numpyro], 0.01),
    "`JackknifeFilter`, series": (jackknife, [10, 1000, 10_000, 100_000], [], 1e-4),
    f"{PARTICLES:,} particles, series": (particles, [1, 10, 100, 1000], [], 0.01),
}
"""Our side, the sizes, the peers, and the relative tolerance within which all must agree."""


def run_side(job, side, place):
    """Print a line for each size, while the next one is likely to end in time."""
    ends = time.perf_counter() + SIDE_SECONDS
    ours, sizes, peers, _ = JOBS[job]
    prepare = {peer.__name__: peer for peer in peers}.get(side, ours)
    pace = 0.0
    for size in sizes:
        if time.perf_counter() + pace * size > ends:
            return
        call = prepare(size, "cpu" if side == "native" else place, side)
        if size == sizes[0] or prepare is not ours:  # JAX compiles again for each size
            call()
        value, taken = once(call)
        if taken < 1:
            taken = min(taken, once(call)[1])
        print(json.dumps([size, taken, value]), flush=True)
        on_cpu = place == "cpu" or side == "native"  # an idle device takes more at no cost
        pace = taken / size if taken > 1 and on_cpu else 0.0


def measured(job, side, place):
    words = [sys.executable, "-m", "benchmarks.devices", "--side", job, side, place]
    jax = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_PLATFORMS": place}
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=os.environ | jax) as child:
        try:
            child.wait(SIDE_SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
        return [json.loads(line) for line in child.stdout]


def race(place):
    """The lines of a table. The last column is the fused engine's best pace over that side's."""
    card = torch.cuda.get_device_name() if place == "cuda" else "LLVM"
    yield f"{card}, {len(os.sched_getaffinity(0))} cores, torch {torch.__version__}\n"
    yield "| Job | Side | Size: time | Ratio |\n|---|---|---|---|"
    for job, (_, _, peers, tolerance) in JOBS.items():
        fused = measured(job, "fused", place)
        for side in ["fused", "native", *(peer.__name__ for peer in peers)]:
            rows = fused if side == "fused" else measured(job, side, place)
            cells = "; ".join(f"{size:,}: {seconds(taken)}" for size, taken, _ in rows)
            verdict = "did not finish"
            if rows and fused:
                paces = [max(size / taken for size, taken, _ in v) for v in (fused, rows)]
                agree = math.isclose(rows[0][2], fused[0][2], rel_tol=tolerance)
                verdict = f"{paces[0] / paces[1]:.3g}" if agree else "**the answers differ**"
            yield f"| {job} | {side} | {cells} | {verdict} |"


def main(place="cuda", folder="output/gpu"):
    if place == "cuda" and not torch.cuda.is_available():
        sys.exit("There is no CUDA device. For the LLVM back end: make bench-gpu DEVICE=cpu")
    Path(folder).mkdir(parents=True, exist_ok=True)
    with open(Path(folder) / "race.md", "w") as table:
        for line in race(place):
            print(line, flush=True)
            print(line, file=table, flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--side"]:
        run_side(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
