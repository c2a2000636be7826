"""How often `JackknifeFilter` says `ok`, and how well its intervals then cover.

Run `python -m benchmarks.calibration SEED [system or length ...]`. Each system meets each length.
The seed draws the data, and also each cell's noise, guesses, gaps and late starts.
"""

import math
import random
import sys
import warnings
from typing import NamedTuple

import torch

import pyro_jackknife as pj

from . import families
from .families import Family
from .noise_problems import Stepped, tensor, unknown

LENGTHS = (10, 20, 50, 200, 2000)
SERIES, COMPARED = 100, 20
"""In each cell; and how many of them maximum likelihood fits too."""
LEAST_COVERAGE, LEAST_OK, WIDEST = 0.85, 0.8, 1.5
DETERMINED = 0.5
"""Maximum likelihood determines a parameter if its standard error is under this share of it."""


class TwoExponentials(Stepped):
    states = ("fast", "slow")

    def drift(self, t, x):
        return -torch.stack([self.quick * x[0], self.late * x[1]])

    def observe(self, t, x):
        return x.sum()


class Driven(Stepped):
    """Both parameters may have either sign, so a guess may be zero."""

    states, inputs = ("x",), ("u",)

    def transition(self, t, x, u):
        return self.memory * x + self.gain * u

    def observe(self, t, x, u):
        return x


class Cascade(Stepped):
    """Six tanks in a row, of which every second is read."""

    states, observed = tuple("abcdef"), ("first", "third", "fifth")

    def transition(self, t, x):
        inflow = torch.cat([self.feed * (1 + torch.sin(t / 3))[None], self.passed * x[:-1]])
        return x * math.e**-self.loss + inflow

    def observe(self, t, x):
        return x[::2]


class Ring(Stepped):
    """Ten coupled cells, of which five are read. They share one Q and one R, and start alike."""

    states, observed = tuple("abcdefghij"), tuple("vwxyz")

    def transition(self, t, x):
        return x * math.e**-self.loss + self.coupling * x.roll(1).tanh()

    def observe(self, t, x):
        return x[::2]


SYSTEMS = families.FAMILIES | {
    TwoExponentials: Family(
        {"quick": (2.0,), "late": (0.22,)}, [2.4, 0.4], [0.002] * 2, [0.0025], 32, 0.25
    ),
    Driven: Family({"memory": (0.7,), "gain": (40.0,)}, [50], [25], [100], 200, 1.0),
    Cascade: Family(
        {"feed": (2.0,), "passed": (0.3,), "loss": (0.4,)}, [1] * 6, [0.01] * 6, [0.04] * 3, 200, 1
    ),
    Ring: Family({"coupling": (0.5,), "loss": (0.3,)}, [3] * 10, [0.05] * 10, [0.1] * 5, 200, 1),
}
TRANSIENT = (families.Enzyme, families.OralDose, families.Gompertz, TwoExponentials)
"""These run their course, so more rows mean closer ones."""


class Cell(NamedTuple):
    kind: type
    rows: int
    noise: float
    """A factor on the readings' standard deviation."""
    quiet: bool
    """Whether Q is zero."""
    factors: list
    """From the truth to each guess."""
    gaps: bool
    late: bool

    def __str__(self):
        guesses = " ".join(f"{factor:.2g}" for factor in self.factors)
        flags = {"Q = 0": self.quiet, "gaps": self.gaps, "late": self.late}
        parts = [f"noise x{self.noise:g}", *[f"guesses x {guesses}"] * bool(guesses)]
        return ", ".join(parts + [name for name, on in flags.items() if on])


def cells(seed):
    for kind, family in SYSTEMS.items():
        for rows in LENGTHS:
            draw = random.Random(f"{seed} {kind.__name__} {rows}")
            factors = [5 ** draw.uniform(-1, 1) for _ in family.parameters]
            if kind is Driven:
                factors = [draw.choice([0, min(factors[0], 1.3)]), draw.choice([0, factors[1]])]
            several = len(kind.observed) > 1 or bool(kind.inputs)
            quiet, gaps, late = (draw.random() < 0.5 for _ in range(3))
            noise, roomy = draw.choice([0.5, 1, 2]), rows > 10
            yield Cell(
                kind, rows, noise, quiet, factors, gaps and roomy, late and several and roomy
            )


def problem(cell, seed, known_dose=True):
    """The model as its user has it, the true values and states, and the arguments of `run`."""
    kind, (parameters, start, q, r, rows, gap) = cell.kind, SYSTEMS[cell.kind]
    steps = torch.arange(cell.rows, dtype=torch.float64)
    times = gap * steps * (rows / cell.rows if kind in TRANSIENT else 1)
    truth, onset = {k: v[0] for k, v in parameters.items()}, cell.late * 0.6 * cell.rows
    inputs = (steps / 2).sin() * (steps >= onset) if kind.inputs else None
    noise = {
        "initial_mean": tensor(start),
        "initial_cov": 0.0,
        "process_cov": tensor(q) * (not cell.quiet),
        "observation_cov": tensor(r) * cell.noise**2,
    }
    options = {"inputs": inputs, "batch": SERIES, "seed": seed, "on_failure": "ignore"}
    x, y = pj.simulate(kind(**noise, **truth), times, **options)
    if cell.gaps:
        y[torch.rand(y.shape, generator=torch.Generator().manual_seed(seed)) < 0.2] = math.nan
    if len(kind.observed) > 1:
        y[:, steps < onset, -1] = math.nan
    guesses = {
        k: unknown(v * factor, kind is not Driven)
        for (k, v), factor in zip(truth.items(), cell.factors, strict=True)
    }
    if kind is families.OralDose and known_dose:  # or its two rates could change places
        guesses |= {"initial_mean": tensor(start), "initial_cov": 0.0}
    if kind is Ring:
        guesses |= {"process_cov": unknown(0.2), "observation_cov": unknown(0.3)}
        guesses |= {"initial_mean": unknown(1.0, False), "initial_cov": 0.0}
    return kind(**guesses), truth, x, (y, times), inputs


def _intervals(fit, truth):
    """`(2, series, parameters)`, and the states. Two rates that can swap are put in order."""
    found, mean, std = fit.quantiles([0.025, 0.975]), fit.mean, fit.std
    bands = torch.stack([found[k] for k in truth], 2) if truth else mean.new_zeros(2, len(mean), 0)
    if "quick" in truth:
        swapped = (fit.params["quick"] < fit.params["late"])[:, None]
        bands = bands.flip(2).where(swapped, bands)
        mean, std = (v.flip(2).where(swapped[..., None], v) for v in (mean, std))
    return bands, mean, std


class Scores(NamedTuple):
    ok: float
    poor: float
    states: float
    parameters: float
    """Both are among the series that are `ok`."""
    determined: int
    """Of the compared series, those whose parameters maximum likelihood determines."""
    ok_there: int
    widths: torch.Tensor
    """The ratios of the parameters' intervals to maximum likelihood's, among those."""

    @property
    def width(self):
        return float(self.widths.median())

    def misses(self, rows):
        found = {
            "states": self.states < LEAST_COVERAGE,
            "parameters": self.parameters < LEAST_COVERAGE,
            "ok": self.ok_there < LEAST_OK * self.determined and self.determined >= COMPARED / 2,
            "width": rows >= 50 and self.width > WIDEST,
        }
        return [name for name, missed in found.items() if missed]


def score(cell, seed, known_dose=True):
    model, truth, x, (y, times), inputs = problem(cell, seed, known_dose)
    options = {"inputs": inputs, "on_failure": "ignore", "keep": ("mean", "std")}
    fit = pj.JackknifeFilter(model).run(y, times, **options)
    ok, values = torch.tensor([s == "ok" for s in fit.status]), tensor([*truth.values()])
    (low, high), mean, std = _intervals(fit, truth)
    best = pj.MaximumLikelihood(pj.EKF(model)).run(y[:COMPARED], times, **options)
    (under, over), *_ = _intervals(best, truth)
    sharp = (over - under < 2 * 1.96 * DETERMINED * values) & (under < values) & (values < over)
    determined = torch.tensor([s == "ok" for s in best.status]) & sharp.all(1)
    both = determined & ok[:COMPARED]
    return Scores(
        float(ok.double().mean()),
        fit.status.count("poor fit") / len(ok),
        float(((mean - x).abs() <= 1.96 * std)[ok].double().mean()),
        float(((low <= values) & (values <= high))[ok].double().mean()),
        int(determined.sum()),
        int(both.sum()),
        ((high - low)[:COMPARED] / (over - under))[both].flatten(),
    )


def main(seed, *only):
    warnings.simplefilter("ignore")
    print(
        "| System | Rows | Setting | ok | States | Parameters | ok where ML is | Width | Misses |"
    )
    print("|---" * 9 + "|")
    names, lengths = {*filter(str.isalpha, only)}, {*map(int, filter(str.isdigit, only))}
    found, widths = [], [tensor([])]
    for cell in cells(seed := int(seed)):
        if cell.kind.__name__ in (names or [cell.kind.__name__]) and cell.rows in (
            lengths or LENGTHS
        ):
            found.append((s := score(cell, seed))[:-1])
            widths += [s.widths] * (cell.rows >= 50)
            print(
                f"| {cell.kind.__name__} | {cell.rows} | {cell} | {s.ok:.2f} | {s.states:.2f} | "
                f"{s.parameters:.2f} | {s.ok_there}/{s.determined} | {s.width:.2f} | "
                f"{', '.join(s.misses(cell.rows))} |",
                flush=True,
            )
    ok, poor, states, parameters, determined, ok_there = tensor(found).T
    pooled = [(v * ok).nansum() / ok[~v.isnan()].sum() for v in (states, parameters)]
    print(
        f"\nOver all cells: {ok.mean():.2f} are ok, and {ok_there.sum() / determined.sum():.2f} "
        f"where ML determines the parameters. {poor.mean():.4f} are poor fits. "
        f"States are covered {pooled[0]:.3f} of the time, "
        f"and parameters {pooled[1]:.3f}. From 50 rows, the median width is "
        f"{torch.cat(widths).median():.2f} times ML's."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
