"""Particle marginal Metropolis-Hastings: Andrieu, Doucet and Holenstein (2010), section 2.4.2."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.distributions import MultivariateStudentT
from pyro.infer.autoguide import init_to_median
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from .._errors import FilterError, FilterWarning, warn
from .._ops.factors import symmetric_factor
from .._ops.nested import Tensors
from .program import Program

_FIRST_STEP = 0.1
"""Of each unconstrained coordinate's size, or of one. The probes for its scale start there."""
_DROPS = (2.0, 30.0)
"""A probe has found the scale when it lowers the log posterior by between so much."""
_PROBES = 20
"""Each changes the step by up to four times, so that they span twelve orders of size."""
_WINDOW = 25
"""Warm-up steps between changes of the proposal."""
_SCALE = 2.38
"""Over the root of the dimension, the best step for a Gaussian posterior, in its own spreads."""
_AHEAD, _LANES = 8, 4096
"""Most proposals are refused, so several from one point are filtered together: at most so many,
and only while their particles are so few that a row's cost is mostly fixed."""
_JUMPS = 0.5
"""The share of proposals, after the warm-up, that come from a Student fitted to it."""
_TAILS = 5.0
"""Its degrees of freedom."""
_STICKY, _REPEATS = 1.7, 16
"""A chain sticks where the log-likelihood's spread, over so many runs, is above that."""


class _Proposal(NamedTuple):
    point: Tensor
    score: float
    correction: float
    """Hastings's, in logarithms."""


class ParticleMH(MCMCKernel):
    """A kernel for Pyro's `MCMC` that needs only an unbiased likelihood, as `BranchingFilter`'s is.

    It is a Gaussian random walk in unconstrained space, whose covariance adapts during the warm-up.
    After that, half the proposals are independent ones, from a Student fitted to the warm-up. Each
    proposal gets new random numbers, and the accepted point keeps its estimate.

    Args:
        model: A Pyro model with continuous latent sites, such as `filter.pyro_model`.
        init_strategy: Where each chain starts, such as `init_to_result(fit)`.
    """

    def __init__(self, model: Callable, *, init_strategy: Callable = init_to_median) -> None:
        self.model = model
        self._init_strategy = init_strategy
        # `MCMC` would apply fixed transforms, but a support may move. So it gets the sites' values.
        self.transforms: dict[str, Transform] = {}
        self._given: Tensors | None = None
        self._values: Tensors | None = None

    @property
    def initial_params(self) -> Tensors | None:
        """Set it to the start of the next chain, in unconstrained space."""
        return self._values or self._given

    @initial_params.setter
    def initial_params(self, params: Tensors | None) -> None:
        self._given = params

    @torch.no_grad()
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Find the latent sites, and score the start."""
        self._warmup = warmup_steps
        self._program = Program(self.model, args, kwargs, self._init_strategy)
        filters = self._program.filters
        self._particles = max([fn._method._samples for fn in filters], default=0)
        lanes = sum(max(fn._method._samples, 1) * fn.batch_shape.numel() for fn in filters)
        self._ahead = min(max(_LANES // max(lanes, 1), 1), _AHEAD)
        self._point = self._program.flat(self._given) if self._given else self._program.start
        self._values = self._program.values(self._point)
        self._score = self._scores(self._point.expand(self._ahead, -1))[0]
        if not self._score > -math.inf:
            self._score = next(
                (s for s in self._scores(self._point.expand(_REPEATS, -1)) if s > -math.inf),
                -math.inf,
            )
        if self._score == -math.inf:
            raise FilterError(
                "The data are impossible at the start of the chain. Start from a fit, with "
                "init_strategy=pj.init_to_result(fit), or use more particles."
            )
        self._factor = torch.diag(self._scales())
        self._student: MultivariateStudentT | None = None
        self._waiting: list[_Proposal] = []
        self._visited: list[Tensor] = []
        self._steps = 0
        self._accepted = 0
        self._noise = math.nan

    def _scores(self, points: Tensor) -> list[float]:
        """The log posterior at each point, up to a constant and with its Monte Carlo error."""
        return self._program.log_density(points).tolist()

    def _scales(self) -> Tensor:
        """The posterior's spread along each coordinate, from second differences about the start."""
        first = _FIRST_STEP * self._point.abs().clamp(1, 3)
        steps = first.clone()
        drops = torch.zeros_like(steps)
        unsettled = torch.arange(len(steps), device=steps.device)
        for _ in range(_PROBES):
            moves = torch.diag(steps)[unsettled]
            sides = self._program.log_density(
                self._point + torch.stack([moves, -moves]).flatten(0, 1)
            )
            drops[unsettled] = self._score - sides.view(2, -1).mean(0)
            unsettled = unsettled[(drops[unsettled] < _DROPS[0]) | (drops[unsettled] > _DROPS[1])]
            if not len(unsettled):
                break
            steps[unsettled] *= (
                (2 * _DROPS[0] / drops[unsettled].clamp(min=0)).sqrt().clamp(1 / 4, 4)
            )
        found = steps / (2 * drops).sqrt()
        # A coordinate with no curvature, as under a flat prior, keeps its first step.
        return found.maximum(steps / _DROPS[1]).where(drops >= _DROPS[0], first)

    def _fit_student(self) -> None:
        """To the later half of the warm-up, if that has moved often enough to show the shape."""
        size = len(self._point)
        recent = torch.stack([self._point, *self._visited[len(self._visited) // 2 :]])
        lower, failed = torch.linalg.cholesky_ex(recent.T.cov(correction=0).view(size, size))
        if not failed and (recent.diff(dim=0) != 0).any(1).sum() >= 10 * size:
            self._student = MultivariateStudentT(_TAILS, recent.mean(0), lower)

    def _proposals(self) -> list["_Proposal"]:
        """Some from the present point, filtered together."""
        white = torch.randn(
            self._ahead, len(self._point), dtype=torch.float64, device=self._point.device
        )
        points = self._point + white @ self._factor.T
        corrections = torch.zeros_like(white[:, 0])
        if self._student is not None:
            jumps = torch.rand_like(corrections) < _JUMPS
            points = self._student.sample(corrections.shape).where(jumps[:, None], points)
            densities = self._student.log_prob(torch.cat([self._point[None], points]))
            corrections = (densities[0] - densities[1:]) * jumps
        return [*map(_Proposal, points, self._scores(points), corrections.tolist())]

    def _adapt(self) -> None:
        """Blend the proposal with the spread of the later half of the warm-up so far."""
        recent, size = torch.stack(self._visited[len(self._visited) // 2 :]), len(self._point)
        moved = (recent.diff(dim=0) != 0).any(1)
        share = float(moved.sum()) / (float(moved.sum()) + 2 * size)
        seen = recent.T.cov().view(size, size) * _SCALE**2 / size
        cov = share * seen + (1 - share) * self._factor @ self._factor.T
        lately = float(moved[1 - _WINDOW :].double().mean())
        self._factor = symmetric_factor(cov) * (0.6 if not lately else 1.5 if lately > 0.4 else 1)

    def _measure_noise(self) -> None:
        scores = torch.tensor(self._scores(self._point.expand(_REPEATS, -1)), device="cpu")
        self._noise = float(scores.std().nan_to_num(math.inf, math.inf))
        if self._noise > _STICKY and self._particles:
            enough = self._particles * min(self._noise, 10) ** 2
            warn(
                f"The log-likelihood has a standard deviation of {self._noise:.2g} here, so the "
                f"chain will stick. About {float(f'{enough:.2g}'):.0f} particles would bring it "
                "to 1; a proposal may do so with fewer.",
                FilterWarning,
            )

    @torch.no_grad()
    def sample(self, params: Tensors) -> Tensors:
        """One step of the chain."""
        if self._steps == self._warmup:
            self._measure_noise()
            self._fit_student()
            self._waiting, self._accepted = [], 0
        self._waiting = self._waiting or self._proposals()
        point, score, correction = self._waiting.pop()
        if float(torch.rand((), device="cpu").log()) < score - self._score + correction:
            self._point = point
            self._score = score
            self._values = self._program.values(point)
            self._waiting = []
            self._accepted += 1
        self._steps += 1
        if self._steps <= self._warmup:
            self._visited.append(self._point)
            if self._steps % _WINDOW == 0:
                self._adapt()
        assert self._values is not None
        return self._values

    @property
    def _rate(self) -> float:
        return self._accepted / max(self._steps - self._warmup * (self._steps > self._warmup), 1)

    def logging(self) -> OrderedDict:
        """What the progress bar shows."""
        return OrderedDict([("acc. rate", f"{self._rate:.3f}")])

    def diagnostics(self) -> dict[str, object]:
        """The acceptance rate, and the log-likelihood's standard deviation after the warm-up."""
        return {"acceptance rate": self._rate, "log-likelihood sd": self._noise, "divergences": []}

    def cleanup(self) -> None:
        """The next chain finds its own start."""
        self._given = None
        self._values = None
