"""A fitted population as a source of new series, and as a Pyro model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from ..._arguments import Times
from ..._data.data import Data
from ..._driver.algorithm import pose_for
from ..._driver.problem import Problem, pose
from ..._driver.rerun import result_of
from ..._driver.simulate import draw
from ..._filters.base import Filter
from ..._filters.distribution import FilterDistribution
from ..._filters.predictive import offer_states
from ..._fitting.penalty import WIDTH
from ..._model.estimands import guess_scale
from ..._model.layout import Block, ParameterLayout
from ..._model.unknowns import ModelCopy, find_unknowns
from ..._model.values import is_set
from ..._ops.batches import as_batch
from ..._ops.factors import diagonal
from ..._ops.nested import Tensors
from ..._ops.random import normal, resolve_seed, series_keys
from ..._results.posterior import Posterior
from ..._results.record import Record
from ..._results.result import Result

_LEAST_SPREAD = 0.02
"""In scales: where a chain starts a spread that the fit put at zero."""


def _support(block: Block) -> constraints.Constraint:
    """Of an unknown's site. One that is not bounded entry by entry is sampled unconstrained."""
    if block.kind != "bounded":
        return constraints.positive if block.kind == "noise" else constraints.real
    low, high = block._bounds(torch.zeros((), dtype=torch.float64, device="cpu"))
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def _site_name(block: Block) -> str:
    return block.name if block.kind in ("bounded", "noise") else f"{block.name}_unconstrained"


@dataclass
class Hierarchy:
    filter: Filter
    typical: Posterior
    random: list[int]
    """The places of the coordinates that vary."""
    new_data: Callable[..., Data]
    """Reads the data of a new series, which begins when the fit's did."""

    @property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(self.typical.layout[:-1])

    def _values(self, mu: Tensor, lower: Tensor, effects: Tensor) -> Tensors:
        """Of series with standardised `effects`."""
        spread = torch.eye(mu.shape[-1], dtype=mu.dtype, device=mu.device)[:, self.random]
        values = self.layout.decode(mu + (spread @ lower @ effects[..., None])[..., 0])
        exact = not is_set(self.filter.model, "initial_cov")
        return values | {"initial_cov": mu.new_zeros(())} if exact else values

    def _drawn(self, phi: Tensor, batch: Sequence[int], seed: int) -> Tensors:
        """The values of a batch of new series, given the population's coordinates."""
        mu, entries = phi.tensor_split([self.layout.size], -1)
        keys = series_keys(seed, torch.Size(batch).numel(), -(2**41), phi.device)
        effects = normal(keys, len(self.random)).view(*batch, -1).to(phi)
        return self._values(mu, self.typical.layout[-1].root(entries), effects)

    def _posed(self, data: Data, params: Tensors, batch: Sequence[int], seed: int) -> Problem:
        """A batch of new series to simulate, with covariates in `params`."""
        needs = self.filter._needs._replace(density=True, draws=True)
        values = self._drawn(self.typical.center[0], batch, seed) | params
        return pose(self.filter, needs, data, values, batch=torch.Size(batch))

    def _read(
        self, times: Times, params: Any = None, **given: Any
    ) -> tuple[Data, Tensors, torch.Size]:
        """A new series' data, its covariates, and their batch shape."""
        data = self.new_data(None, times, **given)
        return data, dict(params or {}), self._posed(data, dict(params or {}), (), 0).batch

    def simulate(
        self, times: Times, batch: int | Sequence[int], seed: int | None, **given: Any
    ) -> tuple[Tensor, Tensor]:
        seed = resolve_seed(seed)
        data, params, own = self._read(times, **given)
        shape = torch.broadcast_shapes(own, [batch] if isinstance(batch, int) else batch)
        return draw(self._posed(data, params, shape, seed), seed)[:2]

    def replicates(self, fit: Record, count: int, seed: int | None) -> Tensor:
        """Readings `(count, series, T, m)` of the study's own design."""
        seed = resolve_seed(seed)
        problem = fit._source.run_of().problem
        params = as_batch(problem.values, problem.batch)
        y = draw(self._posed(problem.data, params, (count, *problem.batch), seed), seed)[1]
        return y.reshape(count, -1, *y.shape[-2:])

    def forecast(self, times: Times, count: int, seed: int | None, **given: Any) -> Result:
        """The draws carry the errors of the population's estimates too."""
        seed = resolve_seed(seed)
        data, params, own = self._read(times, **given)
        phi = self.typical.coordinates(count, seed).view(count, *(1,) * len(own), -1)
        problem = pose_for(self.filter, data, self._drawn(phi, (count, *own), seed) | params)
        return result_of(self.filter, problem, "all", "ignore").mix()

    def _scales(self) -> Tensor:
        center = self.typical.center[0]
        errors = diagonal(self.typical.cov[0]).sqrt()
        sizes = torch.cat([guess_scale(b, center[self.layout.slices[b.name]]) for b in self.layout])
        return torch.where(self.layout.transformed(sizes), 1.0, sizes.maximum(errors[: len(sizes)]))

    def start(self, fit: Record) -> Tensors:
        """The fit's value of each site of the Pyro model."""
        least = _LEAST_SPREAD * self._scales()[self.random]
        lower = torch.linalg.cholesky(self.typical.values["between_cov"][0] + torch.diag(least**2))
        sites = {
            "between_sd": lower.norm(dim=1),
            "between_corr": lower / lower.norm(dim=1, keepdim=True),
            "effects": fit.details["effects"].nan_to_num() @ torch.linalg.inv(lower).T,
        }
        for block in self.layout:
            free = self.typical.center[0, self.layout.slices[block.name]].view(block.free_shape)
            sites[_site_name(block)] = biject_to(_support(block))(free)
        return sites

    def program(self, fit: Record) -> Callable[[], Tensor]:
        problem = fit._source.run_of().problem
        if len(problem.batch) != 1:
            raise ValueError("The Pyro model has one plate, so `y` must have one batch axis.")
        layout = self.layout
        scales = self._scales()
        center = self.typical.center[0]
        size = len(self.random)
        known = as_batch(problem.values, problem.batch)
        declared = find_unknowns(self.filter.model)
        copy = ModelCopy(self.filter.model)

        def typical(block: Block) -> Tensor:
            """The coordinates of a typical value, from its own prior or from a wide one."""
            if block.name in declared and declared[block.name].leaf is None:
                prior = copy.prior(declared[block.name])
                return block.encode(pyro.sample(block.name, prior.to_event()).to(center))
            change = biject_to(_support(block))
            loc, scale = (
                v[layout.slices[block.name]].view(block.free_shape) for v in (center, scales)
            )
            wide = dist.TransformedDistribution(dist.Normal(loc, WIDTH * scale), [change])
            free = change.inv(pyro.sample(_site_name(block), wide.to_event()).to(center))
            return free.reshape(*free.shape[: free.dim() - len(block.free_shape)], -1)

        def hierarchy() -> Tensor:
            parts = [typical(block) for block in layout]
            lead = torch.broadcast_shapes(*[v.shape[:-1] for v in parts])
            mu = torch.cat([v.expand(*lead, -1) for v in parts], -1)
            lower = torch.diag_embed(
                pyro.sample("between_sd", dist.HalfNormal(scales[self.random]).to_event(1))
            )
            if self.typical.layout[-1].size > size:
                lower = lower @ pyro.sample(
                    "between_corr", dist.LKJCholesky(size, center.new_ones(()))
                )
            with pyro.plate("series", problem.count):
                standard = dist.Normal(center.new_zeros(size), 1.0).to_event(1)
                mark: Any = {"_population": True}  # for AutoJackknife, which refuses it
                effects = pyro.sample("effects", standard, infer=mark)
                law = FilterDistribution(
                    self.filter, problem.data, self._values(mu, lower, effects) | known
                )
                offer_states()
                return pyro.sample("y", law, obs=problem.data.y)

        return hierarchy
