"""Systems whose noise is to be estimated, and the scores of an estimator on them."""

from dataclasses import dataclass, field

import torch
from pyro.distributions import constraints
from pyro.nn import PyroParam

import pyro_jackknife as pj

F64 = torch.float64


def tensor(values):
    return torch.tensor(values, dtype=F64)


def unknown(guess, positive=True):
    return PyroParam(tensor(guess), constraints.positive if positive else constraints.real)


def rk4(slope, x, h, steps=1):
    for _ in range(steps):
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
    return x


class Stepped(pj.StateSpaceModel):
    """Keywords become attributes, and the first state is what is read."""

    observed = ("y",)

    def __init__(self, **attributes):
        super().__init__()
        for name, value in attributes.items():
            setattr(self, name, value)

    def observe(self, t, x):
        return x[:1]


def logistic_step(x, beta, capacity):
    growth = torch.exp(torch.as_tensor(beta * LogisticMap.dt))
    return x * growth / torch.clamp(1 + x * (growth - 1) / capacity, min=0.5)


class LogisticMap(Stepped):
    states, dt = ("x",), 80 / 199

    def transition(self, t, x):
        return logistic_step(x, self.beta, self.N)


class DriftingLogistic(Stepped):
    states = ("x", "beta", "N")

    def transition(self, t, x):
        return torch.stack([logistic_step(*x), x[1], x[2]])


class Level(Stepped):
    states, dt = ("level",), 1.0

    def transition(self, t, x):
        return x


class Oscillator(Stepped):
    states, dt = ("x", "v"), 0.4

    def transition(self, t, x):
        w, c = torch.as_tensor(self.w), torch.as_tensor(self.c)
        cos, sin = torch.cos(w * self.dt), torch.sin(w * self.dt) / w
        position = (cos + c * sin) * x[0] + sin * x[1]
        velocity = -(w**2 + c**2) * sin * x[0] + (cos - c * sin) * x[1]
        return torch.exp(-c * self.dt) * torch.stack([position, velocity])


class VanDerPol(Stepped):
    states, dt = ("x", "v"), 0.2

    def transition(self, t, x):
        return rk4(
            lambda x: torch.stack([x[1], self.mu * (1 - x[0] ** 2) * x[1] - x[0]]), x, self.dt
        )


@dataclass
class Problem:
    kind: type
    truth: dict
    guesses: dict
    start: list
    q: list
    """Per unit time."""
    r: float
    walk: dict = field(default_factory=dict)

    @property
    def process_cov(self):
        return tensor(self.q) * self.kind.dt

    def model(self, **known):
        """What the user has: the equations and rough guesses."""
        return self.kind(**{k: unknown(v, not self.walk) for k, v in self.guesses.items()} | known)

    def simulate(self, count, seed, steps=200):
        """True states, with any drifting parameters after them, and readings."""
        known = {"initial_cov": 0.0, "observation_cov": self.r}
        if self.walk:
            start, q = [*self.start, *self.truth.values()], [*self.q, *self.walk.values()]
            model = DriftingLogistic(
                initial_mean=tensor(start), process_cov=tensor(q) * self.kind.dt, **known
            )
        else:
            model = self.kind(
                initial_mean=tensor(self.start), process_cov=self.process_cov, **known, **self.truth
            )
        spare = 20 if self.kind is LogisticMap else 1
        x, y = pj.simulate(
            model, torch.arange(steps), batch=spare * count, seed=seed, on_failure="ignore"
        )
        sound = ((x[..., 0] > -25) & (x[..., 0] < 1000)).all(1) | (self.kind is not LogisticMap)
        return x[sound][:count], y[sound][:count]

    def oracle(self):
        """A joint EKF that is given the noise and the start, and the parameters to 10%."""
        model = self.kind(
            initial_mean=tensor(self.start),
            initial_cov=self.r,
            process_cov=self.process_cov,
            observation_cov=self.r,
            **{k: unknown(v, False) for k, v in self.truth.items()},
        )
        if not self.truth:
            return pj.EKF(model)
        walk = {k: v * self.kind.dt for k, v in self.walk.items()}
        return pj.Joint(
            pj.EKF(model), walk, spread={k: (0.1 * v) ** 2 for k, v in self.truth.items()}
        )

    def score(self, x, y, mean, std, params):
        """Median ratios of R, Q and the error; coverage; and the share of bad seeds."""
        error = (mean - x[..., : mean.shape[-1]])[:, 50:, 0]
        best = (self.oracle().run(y).mean[..., 0] - x[..., 0])[:, 50:]
        ratio = (error.square().mean(1) / best.square().mean(1)).sqrt().nan_to_num(torch.inf)
        noisy = max(range(len(self.q)), key=self.q.__getitem__)
        q = params["process_cov"][..., noisy, noisy] / self.kind.dt / (self.q[noisy] or 1)
        return {
            "R": (params["observation_cov"][..., 0, 0] / self.r).nanmedian().item(),
            "Q": q.nanmedian().item(),
            "error": ratio.median().item(),
            "coverage": (error.abs() <= 1.96 * std[:, 50:, 0]).double().mean().item(),
            "bad": (ratio > 2).double().mean().item(),
        }


_LOGISTIC = (LogisticMap, {"beta": 0.225, "N": 500.0}, {"beta": 0.1, "N": 1000.0}, [1.0])
PROBLEMS = {
    "L1": Problem(*_LOGISTIC, [15.0], 1.0, {"beta": 0.001, "N": 10.0}),
    "L2": Problem(*_LOGISTIC, [0.0], 1.0),
    "L3": Problem(*_LOGISTIC, [1.0], 4.0),
    "LL": Problem(Level, {}, {}, [0.0], [1.0], 4.0),
    "OSC": Problem(
        Oscillator, {"w": 1.0, "c": 0.1}, {"w": 1.5, "c": 0.3}, [5.0, 0.0], [0.0, 0.2], 0.25
    ),
    "VDP": Problem(VanDerPol, {"mu": 1.0}, {"mu": 0.4}, [2.0, 0.0], [0.0, 0.1], 0.04),
}


def covers(result, name, truth):
    """The share of series whose 95% interval for an unknown holds the truth, entry by entry."""
    low, high = result.quantiles([0.025, 0.975])[name]
    return ((low <= truth) & (truth <= high)).double().mean(0)
