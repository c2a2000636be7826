"""The branching particle filter, with a fixed target population: evolve, weigh, branch.

It is that of Kouritzin and others (2003), "Non-recursive and recursive methods for parameter
estimation in filtering problems", section 2.1, with the offspring numbers normalised.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._arguments import check_choice, check_count, check_number
from .._driver.keep import default_keep
from .._driver.problem import Problem
from .._errors import ModelError
from .._integrate.sampled import Particle, Sampled
from .._model.values import Needs
from .._ops.factors import triangularize
from .._ops.gaussian import dense
from .._ops.nested import Tensors, map_tensors
from .._ops.random import fold, series_keys, uniform
from .._ops.resampling import systematic
from .._results.record import Record
from .._status import Status
from .backward import backward_paths, has_density
from .mover import Assimilation
from .proposals import Guided
from .sampled import SampledFilter
from .summaries import describe_smoothed
from .sweep import Sweeping

_LINES = 30
"""The smoother looks no further ahead than where so many lines of descent, or 1%, are left."""
_LEAST_LAG = 4
"""But it always looks so many rows ahead, which give most of the gain."""


@dataclass(eq=False, repr=False)
class BranchingFilter(SampledFilter):
    """A particle filter for any `observation_dist`, `diffusion` and `project`.

    Its likelihood is unbiased. The gradient of that likelihood is a stop-gradient estimate, which
    suits SVI and not NUTS.
    """

    particles: int = 1000
    """The target population."""
    _: KW_ONLY
    branching: str = "coupled"
    """`"coupled"` keeps the population fixed; with `"independent"` each particle branches alone."""
    threshold: float = 1.0
    """Branch only when the effective sample size falls below this share of the population."""
    jitter: float = 0.0
    """Move copies apart by this multiple of Scott's bandwidth. It biases the likelihood."""

    proposal: str | None = "model"
    """What guides the particles: the model's `proposal`, if it has one; `"gaussian"`, which suits
    precise Gaussian readings; or None, for the transition itself."""

    _command = "branching"
    _needs = Needs(density=True, draws=True)
    _cause = Status.IMPOSSIBLE

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("particles", self.particles, 2)
        check_choice("branching", self.branching, ("coupled", "independent"))
        check_number("threshold", self.threshold, 0, 1, closed=True)
        check_number("jitter", self.jitter, 0, closed=True)
        check_choice("proposal", self.proposal, ("model", "gaussian", None))

    def _particle(self, problem: Problem, outputs: tuple[str, ...]) -> Sampled:
        system = problem.system
        proposal = (
            None if self.proposal == "model" and "proposal" not in system.trace else self.proposal
        )
        rough = system.draws and not all(site.pathwise for site in system.trace.sites())
        scored = rough and problem.differentiated and torch.is_grad_enabled()
        if not (proposal or scored) or not system.noisy_states:
            return Particle(system, outputs)
        if proposal == "gaussian" and (system.stepped or "observe" not in system.trace):
            raise ModelError(
                'proposal="gaussian" needs readings with a mean and a variance, and a '
                "`transition` or a linear `drift`. Leave it out, or use UKF."
            )
        if (proposal and self.gate is not None) or problem.rows.happens is not None:
            raise ValueError(
                "A proposal goes with neither `gate` nor `events`, and the gradient of a count "
                "not with `events`. Give proposal=None, and run under torch.no_grad()."
            )
        return Guided(system, outputs, proposal, scored, problem.carry is None)

    @property
    def _samples(self) -> int:
        """With independent branching, room for far more offspring than chance will give."""
        return self.particles if self.branching == "coupled" else 2 * self.particles + 16

    def _default_keep(self, problem: Problem) -> frozenset[str]:
        return default_keep(
            problem, ("mean", "std", "step_log_likelihood", "ess", "param_history", "outliers")
        )

    def _prepare(self, problem: Problem) -> Problem:
        if problem.system.regime and (self.jitter or self.proposal == "gaussian"):
            raise ValueError('A `regime` goes with neither `jitter` nor proposal="gaussian".')
        trace, name = problem.system.trace, "observation_cov"
        plain = "log_prob" not in trace and not problem.system.remarked
        if plain and name in trace and trace.reads(name) <= problem.values.keys():
            cov = problem.system.evaluate(name, map_tensors(lambda v: v[0].detach(), problem.p))
            singular = torch.linalg.cholesky_ex(cov).info > 0 if cov.dim() == 2 else cov == 0
            if singular.any() and (problem.count == 1 or not trace.reads(name)):
                raise ModelError(
                    "`observation_cov` is zero or singular, so every particle would get no "
                    "weight. Give it some noise, or use UKF."
                )
        return problem

    def _assimilation(self, problem: Problem, keep: frozenset[str], keys: Tensor) -> Assimilation:
        return Sweeping(self, problem, keep, keys)

    def _smooth(self, problem: Problem, result: Record) -> Tensors:
        """By backward sampling, if the transition has a density. Otherwise, weigh each row's
        particles by their descendants, as far ahead as enough lines survive.
        """
        history = self._solve(problem, frozenset(["smoother"])).history
        if self._samples_backwards(problem):
            paths = self._drawn_paths(problem, history, self.particles, self.seed or 0)
            return describe_smoothed(problem, paths, None)
        filtered, parents = history["weights"], history["parents"]
        smoothed = filtered.clone()

        def back(weights: Tensor, start: int, end: int) -> Tensor:
            for k in range(start - 1, end - 1, -1):
                weights = torch.zeros_like(weights).scatter_add(1, parents[:, k], weights)
            return weights

        horizon = filtered.shape[1] - 1
        weights = filtered[:, horizon]
        enough = min(max(_LINES, self.particles / 100), self.particles / 4)
        for k in range(horizon - 1, -1, -1):
            weights = back(weights, k + 1, k)
            if horizon - k > _LEAST_LAG and (1 / weights.square().sum(1)).nanmedian() < enough:
                horizon = k + (horizon - k + 1) // 2
                weights = back(filtered[:, horizon], horizon, k)
            smoothed[:, k] = weights
        return describe_smoothed(problem, history["after"], smoothed)

    def _samples_backwards(self, problem: Problem) -> bool:
        """With noise that is singular no path could leave its ancestor."""
        system = problem.system
        if self.jitter or problem.estimands or system.regime or not has_density(system):
            return False
        if system.draws or system.kind == "linear":
            return True
        p, row = map_tensors(lambda v: v[0].detach(), (problem.p, problem.rows.during(0, 1)))
        u = None if row.input is None else row.input[0]
        gain = system.gain(p, row.time[0], system.initial(p)[0], u)
        return bool((triangularize(dense(gain)).diagonal() > 0).all())

    @torch.no_grad()
    def _drawn_paths(
        self, problem: Problem, history: Tensors, count: int, seed: int | None
    ) -> Tensor:
        keys = series_keys(seed, problem.count, problem.streams.first, problem.device)
        draws = uniform(keys, count + 1)
        last = systematic(history["weights"][:, -1], draws[:, :1], count)
        last, moving = last.gather(1, draws[:, 1:].argsort(1)), self._samples_backwards(problem)
        return backward_paths(problem, history, last, fold(keys, -1) if moving else None)

    def _sample_paths(self, problem: Problem, count: int, seed: int | None) -> Tensor:
        history = self._solve(problem, frozenset(["smoother"])).history
        return self._drawn_paths(problem, history, count, seed).transpose(1, 2)
