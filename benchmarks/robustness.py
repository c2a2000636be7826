"""`JackknifeFilter` on data that misbehave. Run `python -m benchmarks.robustness`."""

import itertools
import math
import sys
import warnings

import torch

import pyro_jackknife as pj

from .noise_problems import PROBLEMS, Stepped, covers, rk4, tensor, unknown


def _draws(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def _inside(x, mean, std):
    return ((x - mean).abs() <= 1.96 * std).double()


def _rms(error):
    return error.square().mean((1, 2)).sqrt()


class Pendulum(Stepped):
    """Continuous time, and two cameras that each see a nonlinear function of the angle."""

    states, observed = ("angle", "velocity"), ("across", "height")

    def drift(self, t, x):
        return torch.stack([x[1], -self.stiffness * torch.sin(x[0]) - self.friction * x[1]])

    def observe(self, t, x):
        return torch.stack([torch.sin(x[0]), 1 - torch.cos(x[0])])


def two_outputs(count, seed):
    """Coverage with a nonlinear `observe`, irregular times and 20% of the readings missing."""
    generator = torch.Generator().manual_seed(seed)
    times = (0.05 + 0.3 * torch.rand(300, dtype=torch.float64, generator=generator)).cumsum(0)
    truth = {
        "stiffness": tensor(2.0),
        "friction": tensor(0.3),
        "observation_cov": tensor([0.01, 0.0025]),
    }
    model = Pendulum(
        initial_mean=tensor([1.0, 0.0]), initial_cov=0.0, process_cov=tensor([0.0, 0.1]), **truth
    )
    x, y = pj.simulate(model, times, batch=count, seed=seed)
    y[torch.rand(y.shape, generator=generator) < 0.2] = math.nan
    guessed = Pendulum(
        stiffness=unknown(1.0), friction=unknown(1.0), process_cov=tensor([0.0, math.nan])
    )
    fit = pj.JackknifeFilter(guessed).run(y, times)
    states = _inside(x, fit.mean, fit.std)[:, 50:].mean((0, 1))
    noise = covers(fit, "observation_cov", torch.diag(truth["observation_cov"])).diagonal()
    found = {name: covers(fit, name, truth[name]) for name in ("stiffness", "friction")}
    return {
        "angle": states[0],
        "velocity": states[1],
        **found,
        "R across": noise[0],
        "R height": noise[1],
    }


def heavy_tails(count, seed, name="LL"):
    """Coverage of R when 10% of the readings have four times the spread."""
    problem = PROBLEMS[name]
    x, _ = problem.simulate(count, seed)
    wide = _draws(seed + 1, count, 200, 1) > 1.281552
    y = x[..., :1] + problem.r**0.5 * _draws(seed + 2, count, 200, 1) * (1 + 3 * wide)
    return {
        "R coverage": covers(
            pj.JackknifeFilter(problem.model()).run(y), "observation_cov", 2.5 * problem.r
        )
    }


def _drift_coverage(fit, truths, start=50):
    bands = fit.param_history_quantiles([0.025, 0.975])
    return {
        name: ((bands[name][0] <= v) & (v <= bands[name][1]))[:, start:].double().mean()
        for name, v in truths.items()
    }


def drifting(count, seed):
    """How often the intervals hold the drifting parameters of L1."""
    problem = PROBLEMS["L1"]
    x, y = problem.simulate(count, seed)
    fit = pj.JackknifeFilter(problem.model(), drifting=("beta", "N")).run(y)
    return _drift_coverage(fit, {"beta": x[..., 1], "N": x[..., 2]})


def drifting_bound(count, seed):
    """The same for an exact Bayesian mixture of joint EKFs, over a grid of the two walks.

    It has the jackknife filter's prior on the walks, and it is given Q, R and the truth at the
    start.
    """
    problem = PROBLEMS["L1"]
    x, y = problem.simulate(count, seed)
    model, runs = problem.oracle().filter, []
    for a, b in itertools.product(range(-6, 7), range(-12, 3)):
        walk = {"beta": 1e-4 * math.exp(a), "N": 1e4 * math.exp(b)}
        fit = pj.Joint(model, walk, spread={"beta": 0.3**2, "N": 200.0**2}).run(y)
        mean, upper = fit.param_history_quantiles([0.5, 0.841345])["beta"].nan_to_num()
        score = fit.step_log_likelihood.cumsum(1).nan_to_num() - (a * a + b * b) / 18
        runs.append(torch.stack([mean, upper - mean, score]))
    means, stds, scores = torch.stack(runs, 1)
    weights = scores.softmax(0)
    mean = (weights * means).sum(0)
    std = (weights * (stds**2 + (means - mean) ** 2)).sum(0).sqrt()
    return {"beta": _inside(x[..., 1], mean, std)[:, 50:].mean()}


class Memory(Stepped):
    states = ("x",)

    def transition(self, t, x):
        return self.a * x + torch.sin(t / 3)


def drifting_memory(count, seed):
    """The same for a forced autoregression whose coefficient wanders."""
    a = 0.5 + 0.01 * _draws(seed, count, 300).cumsum(1)
    shocks, x = 0.3 * _draws(seed + 1, count, 300), [torch.zeros(count, dtype=torch.float64)]
    for k in range(299):
        x.append(a[:, k] * x[-1] + math.sin(k / 3) + shocks[:, k])
    y = torch.stack(x, 1)[..., None] + 0.3 * _draws(seed + 2, count, 300, 1)
    return _drift_coverage(
        pj.JackknifeFilter(Memory(a=unknown(0.8, False)), drifting="a").run(y), {"a": a}
    )


class Lorenz(Stepped):
    states, dt = ("x1", "x2", "x3"), 0.01

    def slope(self, x):
        return torch.stack(
            [
                self.sigma * (x[1] - x[0]),
                x[0] * (self.rho - x[2]) - x[1],
                x[0] * x[1] - self.beta * x[2],
            ]
        )

    def transition(self, t, x):
        return rk4(self.slope, x, self.dt)


class WholeLorenz(Lorenz):
    observed = Lorenz.states

    def observe(self, t, x):
        return x


LORENZ = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
CHANGED = {"sigma": 7.0, "rho": 21.0, "beta": 1.0}


def lorenz_truth(change):
    """2,000 noise-free steps from (0.9, 1, 1.1); with `change`, new parameters after 1,000."""
    start, parts = tensor([0.9, 1.0, 1.1]), []
    for values in (LORENZ, CHANGED if change else LORENZ):
        model = WholeLorenz(
            initial_mean=start, initial_cov=0.0, process_cov=0.0, observation_cov=0.0, **values
        )
        parts.append(pj.simulate(model, torch.arange(1, 1001), start_time=0)[0])
        start = parts[-1][-1]
    return torch.cat(parts)


def regime_change(count, seed):
    """Lorenz-63 whose parameters jump, with no noise level given."""
    x = lorenz_truth(True)
    model = WholeLorenz(sigma=unknown(5.0), rho=unknown(21.0), beta=unknown(1 / 3))
    fit = pj.JackknifeFilter(model, drifting=tuple(LORENZ)).run(
        x + 0.1 * _draws(seed, count, 2000, 3)
    )
    ssp = sum((fit.params[name] - value) ** 2 for name, value in CHANGED.items())
    return {"RMSE": _rms(fit.mean - x).median(), "SSP": ssp.median()}


def noise_jump(count, seed, name="LL"):
    """100 steps after R grows tenfold."""
    problem = PROBLEMS[name]
    x, _ = problem.simulate(count, seed, 420)
    variance = problem.r * torch.where(torch.arange(420) < 300, 1.0, 10.0)[:, None]
    fit = pj.JackknifeFilter(problem.model(), forgetting=0.98, on_failure="ignore").run(
        x[..., :1] + variance.sqrt() * _draws(seed + 1, count, 420, 1)
    )
    ratio = fit.param_history["observation_cov"][:, 400, 0, 0] / (10 * problem.r)
    return {
        "R ratio": ratio.median(),
        "coverage": _inside(x, fit.mean, fit.std)[:, 390:410, 0].mean(),
    }


def outliers(count, seed, name="LL"):
    """2% of the readings lie 10 standard deviations out."""
    problem = PROBLEMS[name]
    x, y = problem.simulate(count, seed, 400)
    hit = _draws(seed + 1, count, 400, 1) > 2.053749
    dirty = torch.where(
        hit, x[..., :1] + 10 * problem.r**0.5 * _draws(seed + 2, count, 400, 1).sign(), y
    )
    fit = pj.JackknifeFilter(problem.model(), gate=4).run(dirty)
    clean = pj.JackknifeFilter(problem.model()).run(y)
    ratio = (fit.params["observation_cov"] / clean.params["observation_cov"]).median()
    return {
        "R ratio": ratio,
        "flagged": fit.outliers[hit[..., 0]].double().mean(),
        "false flags": fit.outliers[~hit[..., 0]].double().mean(),
    }


class TwoSensors(Stepped):
    states, observed = ("x",), ("first", "second")

    def transition(self, t, x):
        return 0.9 * x

    def observe(self, t, x):
        return torch.cat([x, x + self.bias])


def sensors(count, seed):
    """Two sensors whose errors have a correlation of 0.7; the second has a bias of 0.5."""
    noise = tensor([[1.0, 1.4], [1.4, 4.0]])
    model = TwoSensors(
        bias=0.5, initial_mean=0.0, initial_cov=1.0, process_cov=1.0, observation_cov=noise
    )
    y = pj.simulate(model, torch.arange(1000), batch=count, seed=seed)[1]
    fit = pj.JackknifeFilter(
        TwoSensors(bias=unknown(0.0, False)), correlated="observation_cov"
    ).run(y)
    r = fit.params["observation_cov"]
    error = (r[:, 0, 1] / (r[:, 0, 0] * r[:, 1, 1]).sqrt() - 0.7).abs()
    return {
        "median error": error.median(),
        "within 0.1": (error < 0.1).double().mean(),
        "bias coverage": covers(fit, "bias", 0.5),
    }


def true_zero(count, seed, name="L2"):
    """How often the interval of a truly zero process variance reaches zero, at 1,000 points."""
    problem = PROBLEMS[name]
    fit = pj.JackknifeFilter(problem.model()).run(problem.simulate(count, seed, 1000)[1])
    return {
        "includes zero": (fit.quantiles([0.025])["process_cov"][0, :, 0, 0] == 0).double().mean()
    }


def hidden_lorenz(count, seed, refit_until=1000):
    """Stochastic Lorenz-63 seen through x1, with Q, R and the parameters unknown."""
    known = {
        "initial_mean": tensor([-5.0, -7.0, 20.0]),
        "initial_cov": 1.0,
        "process_cov": 0.02,
        "observation_cov": 0.25,
    }
    x, y = pj.simulate(Lorenz(**LORENZ, **known), torch.arange(2000), batch=count, seed=seed)
    oracle = pj.Joint(
        pj.UKF(Lorenz(**{k: unknown(v) for k, v in LORENZ.items()}, **known)), spread=0.01
    ).run(y)
    fit = pj.JackknifeFilter(
        Lorenz(sigma=unknown(7.0), rho=unknown(20.0), beta=unknown(2.0)),
        inner=pj.UKF,
        refit_until=refit_until,
    ).run(y)
    ratio = (_rms((fit.mean - x)[:, 500:]) / _rms((oracle.mean - x)[:, 500:])).nan_to_num(math.inf)
    return {
        "error ratio": ratio.median(),
        "under 2": (ratio < 2).double().mean(),
        "coverage": _inside(x, fit.mean, fit.std)[:, 500:].mean(),
    }


def flat_wells(count, seed):
    """The share of logistic fits to pure noise that are called "ok"."""
    y, model = 0.1 + 0.002 * _draws(seed, count, 104, 1), pj.models.Logistic(blank=None)
    return {
        "ok": pj.JackknifeFilter(model).run(y, torch.arange(104) / 6).status.count("ok") / count
    }


def handover(count, seed, name="OSC"):
    """The share of 500-point series that pass, under their own model and as a local level."""
    y = PROBLEMS[name].simulate(count, seed, 500)[1]
    models = {"right model": PROBLEMS[name].model(), "wrong model": PROBLEMS["LL"].model()}
    return {
        k: (pj.JackknifeFilter(model).run(y).details["handover_step"] >= 0).double().mean()
        for k, model in models.items()
    }


EXPERIMENTS = [
    (two_outputs, 200),
    *((heavy_tails, 200, k) for k in ("LL", "L3", "OSC", "VDP")),
    (drifting, 200),
    (drifting_bound, 200),
    (drifting_memory, 200),
    (regime_change, 10),
    *((f, 200, k) for f in (noise_jump, outliers) for k in ("LL", "OSC", "VDP")),
    (sensors, 200),
    *((true_zero, 2000, k) for k in ("L2", "OSC", "VDP")),
    *((hidden_lorenz, 100, last) for last in (200, 1000)),
    (flat_wells, 200),
    *((handover, 200, k) for k in ("OSC", "VDP", "L3")),
]


def main(seed=2026, *only):
    warnings.simplefilter("ignore", pj.FilterWarning)
    for experiment, count, *name in EXPERIMENTS:
        if not only or experiment.__name__ in only:
            figures = ", ".join(
                f"{k} {float(v):.3g}" for k, v in experiment(count, int(seed), *name).items()
            )
            print(
                f"{' '.join([experiment.__name__, *map(str, name)]):<18}{count:>4} series: "
                f"{figures}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
