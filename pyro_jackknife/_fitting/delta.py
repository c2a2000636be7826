"""Take a Gaussian posterior to the states and readings, by the delta method.

The filter runs at the estimates. Its sensitivities, times a factor of the estimates' covariance,
are further columns of each state's factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._driver.outcome import Outcome
from .._driver.problem import Problem
from .._filters import smoother
from .._filters.base import Filter
from .._filters.gaussian import Belief
from .._filters.kalman import noise_free_from
from .._integrate.loop import Carry, first_carry
from .._integrate.switching import Filtered
from .._model.layout import Auxiliary
from .._model.system import Parameters
from .._ops.batches import for_each
from .._ops.factors import row_norms, symmetric_factor
from .._ops.nested import Tensors, flatten, unflatten
from .._ops.random import resolve_seed
from .._results.posterior import STEP, Posterior
from .derivatives import At, Differentiated, DifferentiatedFilter
from .objective import scan_lanes

SCORES = frozenset(["step_log_likelihood", "innovations", "outliers", "ess", "some_prior"])
"""The history that belongs to the filter at the estimates alone, as its likelihood does."""
_FORWARD_STEP = 1e-2
"""Of the smoother's differences, in standard errors: far above an integrator's error."""
_FACTORS = 2**20
"""Entries of the factors that are smoothed at once. The smoother holds some nine times as many."""


@dataclass
class Delta:
    problem: Problem
    model: DifferentiatedFilter
    posterior: Posterior
    start: Carry[Differentiated] | None = None
    """Where the filter had got to, at the posterior's centre, if these rows follow others."""

    @cached_property
    def root(self) -> Tensor:
        """`(series, p, k)`."""
        return self.posterior.tamed().factor()

    def scan(self, *keep: str) -> Filtered[Differentiated]:
        problem = self.problem
        given = (
            self.start and self.start.resumed(),
            problem.rows,
            At(problem.p, self.posterior.center),
        )
        return scan_lanes(problem, replace(self.model, keep=frozenset(keep)), given, problem.count)

    def _response(self, sensitivity: Tensor) -> Tensor:
        """To each column of `root`, `(series, T, n, k)` from `(series, T, p, n)`."""
        return sensitivity.mT @ self.root[:, None]

    def filtered(self, keep: frozenset[str]) -> Outcome:
        """The history in `keep`. Its spreads include that of the unknowns."""
        bands = ["mean", "own_factor", "state_sensitivity", "predicted", "sensitivity", "spread"]
        after, history, engine, _ = self.scan(*SCORES, *bands, "scores")
        state = [history.pop("own_factor"), self._response(history.pop("state_sensitivity"))]
        spread = torch.cat([history.pop("spread"), self._response(history.pop("sensitivity"))], -1)
        history["predicted_cov"] = spread @ spread.mT
        history["factor"] = torch.cat(state, -1)
        if "cov" not in keep:
            history["std"] = row_norms(history.pop("factor"))
        total = after.log_likelihood.to(self.root.dtype)
        return Outcome(history, after, total, after.fault, engine)

    def _joint(self, mean: Tensor, factor: Tensor, response: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and a factor of the model's states and unknowns together, at each row."""
        rows = mean.shape[1]
        center = self.posterior.center[:, None].expand(-1, rows, -1)
        root = pad(self.root, (factor.shape[-1], 0))[:, None].expand(-1, rows, -1, -1)
        whole = torch.cat([torch.cat([factor, response], 3), root], 2)
        places = self.model.reported
        return torch.cat([mean, center], 2)[:, :, places], whole[:, :, places]

    def predictive(self) -> Tensors:
        """As `Algorithm._predictive`."""
        names = ("prior_state", "prior_own_factor", "prior_sensitivity")
        mean, factor, sensitivity = map(self.scan(*names).outputs.__getitem__, names)
        mean, factor = self._joint(mean, factor, self._response(sensitivity))
        return {"prior_mean": mean[:, :, None], "prior_factor": factor}

    def links(self, moves: Tensor) -> Tensors:
        """The smoother's input, at some moves `(series, count, p)` from the centre."""
        problem = self.problem
        model = self.model
        lanes = moves.shape[:2].numel()
        step = replace(model.inner, keep=frozenset(["smoother", "innovations"]))
        belief = None
        if self.start is not None:
            before, sensitivity = self.start.belief
            mean = before.mean[:, None] + moves @ sensitivity.mean
            belief = Belief(mean.flatten(0, 1), before.factor)

        def begin(given: tuple[At, Belief | None]) -> tuple[Carry[Belief], Parameters]:
            at, belief = given
            first = step.resume(belief or model.first(at))
            return first_carry(step.system, first), model.values(at)

        at = At(problem.p, (self.posterior.center[:, None] + moves).flatten(0, 1))
        carry, p = problem.apply((model, "smoother"), begin, (at, belief), lanes)
        p = p._replace(constants=problem.p.constants)
        return problem.scan(step, carry, problem.rows, p, lanes).outputs

    def _hindsight(self) -> tuple[Tensor, Tensor, Tensor]:
        """The whole state's smoothed mean, its factor, and its response to the unknowns."""
        if self.model.noise_free:
            path = self.scan("mean", "own_factor", "state_sensitivity").outputs
            return path["mean"], path["own_factor"], self._response(path["state_sensitivity"])
        engine = self.problem.settings.engine

        def smoothed(moves: Tensor) -> tuple[Tensor, Tensor]:
            found = smoother.smooth(self.model.system, self.links(moves), engine, whole=True)
            mean, factor = (found[k].unflatten(0, moves.shape[:2]) for k in ("mean", "factor"))
            return mean, factor[:, 0]

        moves = pad(_FORWARD_STEP * self.root.mT, (0, 0, 1, 0))
        each = len(moves) * self.problem.rows.length * self.model.system.size**2
        first, *rest = moves.split(max(_FACTORS // each, 1), 1)
        mean, factor = smoothed(first)
        mean = torch.cat([mean, *(smoothed(block)[0] for block in rest)], 1)
        return mean[:, 0], factor, (mean[:, 1:] - mean[:, :1]).movedim(1, -1) / _FORWARD_STEP

    def smoothed(self) -> Tensors:
        mean, factor, response = self._hindsight()
        n = self.model.system.n
        return {"mean": mean[:, :, :n], "factor": torch.cat([factor, response], 3)[:, :, :n]}

    def paths(self, count: int, seed: int | None) -> Tensor:
        """As `Algorithm._paths`. Each path goes with its own draw of the unknowns."""
        seed = resolve_seed(seed)
        mean, _, response = self._hindsight()
        paths = mean[:, None]
        if not self.model.noise_free:
            links = self.links(torch.zeros_like(self.posterior.center[:, None]))
            engine = self.problem.settings.engine
            paths = smoother.sample_paths(self.model.system, links, count, seed, engine)
        paths = paths + torch.einsum(
            "stnk,sck->sctn", response, self.posterior.normals(count, seed)
        )
        return self.posterior.beside(paths, seed)[..., self.model.reported]

    def noise_free(self) -> tuple[Filter, Problem]:
        """As `Algorithm._noise_free`."""
        mean, factor = self._joint(*(v[:, :1] for v in self._hindsight()))
        return noise_free_from(self.problem, self.model.layout.public, mean[:, 0], factor[:, 0])


def initial_cov(problem: Problem, posterior: Posterior) -> Tensor:
    """What stands for an unset `initial_cov`: the mean square of the fitted start's error."""
    layout, psi, cov, *_ = posterior
    if Auxiliary.OFFSET in layout.slices:
        at = layout.slices[Auxiliary.OFFSET]
        return cov[:, at, at] + psi[:, at, None] * psi[:, None, at]
    if problem.estimands.is_unset("initial_mean"):
        at = layout.slices["initial_mean"]
        return cov[:, at, at]

    def mean(psi: Tensor, p: Tensors) -> Tensor:
        return problem.system.initial(unflatten(p).given(layout.decode(psi)))[0]

    means = torch.func.vmap(torch.func.vmap(mean, (0, None)))
    steps = STEP * symmetric_factor(cov).mT
    p = flatten(for_each(problem.p, len(psi)))
    response = (means(psi[:, None] + steps, p) - means(psi[:, None] - steps, p)) / (2 * STEP)
    return response.mT @ response
