"""NumPyro's NUTS on the hare and lynx posterior, in a process of its own.

Run `python benchmarks/numpyro_pelts.py tuned|stock RUNS`. It prints, as JSON, each run's seconds
and its means of the logarithms. The first run compiles. Tuned, it has a dense mass matrix, four
fixed Runge-Kutta steps a year, a start near the mode's basin, and loops that XLA compiles whole.
"""

import json
import os
import sys
import time
from pathlib import Path

TUNED = sys.argv[1] == "tuned"
if TUNED:
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
    )

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpyro  # noqa: E402
import numpyro.distributions as dist  # noqa: E402
from jax.experimental.ode import odeint  # noqa: E402
from numpyro.infer import NUTS, init_to_value  # noqa: E402

WARMUP, DRAWS = 500, 4000 if TUNED else 500
STOCK = {"rtol": 1e-6, "atol": 1e-5, "mxstep": 1000}
"""As in NumPyro's own example of this model."""
FILE = Path(__file__).parents[2] / "shared" / "data" / "posteriordb.json"


def slope(x, t, rates):
    return x * jnp.array([rates[0] - rates[1] * x[1], rates[3] * x[0] - rates[2]])


def year(x, rates, h=0.25):
    for _ in range(4):
        a = slope(x, 0, rates)
        b = slope(x + h / 2 * a, 0, rates)
        c = slope(x + h / 2 * b, 0, rates)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, 0, rates))
    return x, x


def pelts(y):
    centers, spreads = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    rates = numpyro.sample("rates", dist.TruncatedNormal(centers, spreads, low=0.0))
    start = numpyro.sample("start", dist.LogNormal(jnp.log(10.0), 1).expand([2]))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.0, 1).expand([2]))
    if TUNED:
        later = jax.lax.scan(lambda x, _: year(x, rates), start, length=len(y) - 1)[1]
        path = jnp.concatenate([start[None], later])
    else:
        path = odeint(slope, start, jnp.arange(float(len(y))), rates, **STOCK)
    numpyro.sample("y", dist.LogNormal(jnp.log(path), sigma), obs=y)


def main(runs):
    numpyro.enable_x64()
    every = json.loads(FILE.read_text())["posteriors"]
    data = next(v for k, v in every.items() if "lynx_hare" in k)["data"]
    y = jnp.array([data["y_init"], *data["y"]])
    began = time.process_time()
    near = {"rates": jnp.array([0.6, 0.03, 0.8, 0.03]), "start": y[0], "sigma": jnp.full(2, 0.4)}
    kernel = NUTS(pelts, dense_mass=TUNED, init_strategy=init_to_value(values=near))
    first = kernel.init(jax.random.PRNGKey(0), WARMUP, None, (y,), {})

    @jax.jit
    def chain(key):
        def step(state, _):
            state = kernel.sample(state, (y,), {})  # its `z` holds the logarithms
            return state, jnp.concatenate([state.z[k] for k in ("rates", "start", "sigma")])

        return jax.lax.scan(step, first._replace(rng_key=key), length=WARMUP + DRAWS)[1][WARMUP:]

    found = []
    for run in range(runs):
        means = chain(jax.random.PRNGKey(run)).mean(0).tolist()
        found.append({"seconds": time.process_time() - began, "means": means})
        began = time.process_time()
    print(json.dumps(found))


if __name__ == "__main__":
    main(int(sys.argv[2]))
