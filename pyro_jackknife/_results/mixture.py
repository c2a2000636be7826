"""Pool the runs of a filter at several draws of the unknowns.

This is how draws reach the states and readings, whether they are the user's, as in `mix()`, or an
estimator's own.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.data import Data
from .._model.layout import Block, ParameterLayout
from .._ops.batches import choose, for_each
from .._ops.factors import masked
from .._ops.gaussian import wrap
from .._ops.nested import Tensors
from .._ops.random import series_keys, uniform
from .._ops.resampling import pick, systematic, weighted_quantiles
from .._status import Status
from .checks import RANKED, quantile_residuals
from .info import Findings
from .posterior import DRAWS, Posterior
from .record import R, Record

_BISECTIONS = 40
"""These leave a quantile within 1e-12 of its bracket."""
_SLICES = 200
"""Each draw's particles enter a pooled quantile through so many of their own quantiles."""


@dataclass
class Mixture:
    """A `Source` that works on the draws, and pools what comes out. Failed draws are left out."""

    parts: Record
    """Its first batch axis holds the draws."""
    on_failure: str | None = None
    """What a draw that breaks down in a forecast does, if not what its filter says."""

    def _split(self, tensor: Tensor) -> Tensor:
        """`(series, draws, ...)`, from a row for each series of `parts`."""
        batch = self.parts._info.batch
        return for_each(tensor, batch.numel()).unflatten(0, (batch[0], -1)).transpose(0, 1)

    @property
    def _usable(self) -> Tensor:
        return ~self._split(self.parts.failed.flatten())

    def _average(self, tensor: Tensor) -> Tensor:
        """Over the draws, of `(series, draws, ...)`."""
        total = choose(~self._usable, 0.0, tensor).sum(1)
        return total / self._usable.sum(1).view(-1, *(1,) * (total.dim() - 1))

    def _mended(self, tensor: Tensor) -> Tensor:
        """`(series, draws, ...)`, with the usable draws in turn in place of the failed ones."""
        usable = self._usable
        turn = (~usable).cumsum(1) % usable.sum(1, keepdim=True).clamp(min=1)
        stand_ins = (~usable).byte().argsort(dim=1, stable=True).gather(1, turn)
        own = torch.arange(usable.shape[1], device=usable.device)
        return pick(tensor, own.where(usable, stand_ins))

    def _dealt(self, samples: Tensor, count: int, seed: int | None) -> Tensor:
        """`count` of the parts' `samples`, taken from the draws in one order for all series."""
        samples = self._mended(self._split(samples))
        draws = samples.shape[1]
        order = uniform(series_keys(seed, 1, 0, samples.device)[0], draws).argsort()
        slots = torch.arange(count, device=samples.device)
        return samples[:, order[slots % draws], slots // draws]

    def _each(self, count: int) -> int:
        """How many samples each draw has to give."""
        return -(-count // self.parts._info.batch[0])

    def _moment(self, name: str) -> Tensor:
        """By the law of total variance."""
        means = self._split(self.parts._flat("predicted" if "predicted" in name else "mean"))
        deviations = means - self._average(means)[:, None]
        own = self._split(self.parts._flat(name))
        if name.endswith("std"):
            return self._average(own**2 + deviations**2).sqrt()
        if name.endswith("cov"):
            return self._average(own + deviations[..., None] * deviations[..., None, :])
        return self._average(own)

    def _innovations(self) -> Tensor:
        """The prediction errors, standardised by the pooled covariance or by the pooled law."""
        y = self._split(self.parts._history["y"])[:, 0]
        if self.parts._origin is not None and self.run_of().by_rank:
            cells = torch.arange(y.shape[:2].numel(), device=y.device)
            draws = self.predicted_draws(self.parts, cells, RANKED)
            return quantile_residuals(y.flatten(0, 1), draws, cells % y.shape[1]).view_as(y)
        read = ~self._average(self._split(self.parts._flat("innovations"))).isnan()
        errors = y - self._moment("predicted")
        errors = wrap(errors.where(read, 0.0), self.parts._info.output_angles)
        cov = masked(self._moment("predicted_cov"), read.to(errors.dtype)).to(errors)
        lower = torch.linalg.cholesky_ex(cov).L
        standardized = torch.linalg.solve_triangular(lower, errors[..., None], upper=False)
        return standardized[..., 0].where(read, torch.nan)

    def _particles(self) -> Tensors:
        """As many as one draw has, resampled from those of all the draws."""
        particles, weights = (
            self._mended(self._split(self.parts._flat(name))).transpose(1, 2).flatten(2, 3)
            for name in ("particles", "weights")
        )
        count = weights.shape[2] // self.parts._info.batch[0]
        shares = weights.flatten(0, 1)
        parents = systematic(shares, torch.full_like(shares[:, :1], 0.5), count)
        return {
            "particles": pick(particles.flatten(0, 1), parents).unflatten(0, weights.shape[:2]),
            "weights": torch.full_like(weights[..., :count], 1 / count),
        }

    def recall(self, result: Record, name: str) -> Tensors:
        if name in ("mean", "std", "cov", "predicted", "predicted_std", "predicted_cov"):
            return {name: self._moment(name)}
        if name == "regime_probabilities":
            return {name: self._average(self._split(self.parts._flat(name)))}
        if name == "step_log_likelihood":
            steps = self._split(self.parts._flat(name))
            earlier = torch.nn.functional.pad(steps, (1, 0)).cumsum(2)[..., :-1]
            return {name: (earlier.log_softmax(1) + steps).logsumexp(1)}
        if name in ("particles", "weights"):
            return self._particles()
        return {name: self._innovations()} if name == "innovations" else {}

    def errors(self, result: Record) -> Tensors:
        with suppress(AttributeError):  # the parts may lack the history
            return {"innovations": result._flat("innovations").detach()}
        return {}

    def objections(self, result: Record) -> dict[str, Tensor]:
        return {}

    def state_quantiles(self, result: Record, levels: Tensor) -> Tensor:
        """Of Gaussian parts, by bisection on the distribution function from Chebyshev's bracket."""
        if not self.parts._info.gaussian_states:
            middles = (torch.arange(_SLICES, device=levels.device) + 0.5) / _SLICES
            slices = self.parts.state_quantiles(middles.tolist()).flatten(1, -3).transpose(0, 1)
            slices = self._mended(self._split(slices)).flatten(1, 2).transpose(1, 2)
            return weighted_quantiles(slices.flatten(0, 1), None, levels).unflatten(
                0, slices.shape[:2]
            )
        mean = self._split(self.parts._flat("mean"))[:, :, :, None]
        std = self._split(self.parts._flat("std"))[:, :, :, None]
        center = self._moment("mean")[:, :, None]
        tails = torch.minimum(levels, 1 - levels).clamp(min=2.0**-_BISECTIONS)
        width = self._moment("std")[:, :, None] / tails.sqrt()[:, None]
        for _ in range(_BISECTIONS):
            width = width / 2
            below = self._average(torch.special.ndtr(((center[:, None] - mean) / std).nan_to_num()))
            center = center + torch.where(below < levels[:, None], width, -width)
        return center

    def predicted_draws(self, result: Record, cells: Tensor, count: int) -> Tensor:
        rows = self.parts._history["y"].shape[1]
        series = self._split(torch.arange(self.parts.failed.numel(), device=cells.device))
        own = self._mended(series)[cells // rows] * rows + cells[:, None] % rows
        draws = self.parts._served.predicted_draws(self.parts, own.flatten(), self._each(count))
        return draws.unflatten(0, own.shape).flatten(1, 2)

    def paths(self, result: Record, count: int, seed: int | None) -> Tensor:
        paths = self.parts._served.paths(self.parts, self._each(count), seed)
        return self._dealt(paths, count, seed)

    def readings(self, result: Record, count: int, seed: int | None) -> Tensor:
        readings = self.parts._served.readings(self.parts, self._each(count), seed)
        return self._dealt(readings, count, seed)

    def _pooled(self, result: R, parts: Record) -> R:
        return result._with_states(replace(self, parts=parts).record())

    def smooth(self, result: R, at: Data | None) -> R:
        pooled = self._pooled(result, self.parts._served.smooth(self.parts, at))
        return replace(pooled, _state=result._state)

    def trajectory(self, result: R, at: Data | None) -> R:
        return self._pooled(result, self.parts._served.trajectory(self.parts, at))

    def forecast(self, result: R, later: Data, on_failure: str | None = None) -> R:
        parts = self.parts._served.forecast(self.parts, later, on_failure or self.on_failure)
        ahead = replace(self, parts=parts).record()
        findings = result._findings._replace(
            log_likelihood=ahead._findings.log_likelihood,
            status=result._findings.status.maximum(ahead._findings.status),
        )
        return replace(result._with_states(ahead), _findings=findings)

    def run_of(self) -> Any:
        return self.parts._source.run_of()

    def serving(self, result: Record) -> "Mixture":
        return self

    def portable(self, result: Record) -> "Mixture":
        """With only as much of the parts' history as gives bands, if the rest can be recomputed."""
        parts = replace(self.parts, _unjudged=False, _parent=None)
        if parts._origin is None or parts._info.kind != "filtered":
            return replace(self, parts=parts)
        history = {name: parts._history[name] for name in ("times", "y")}
        for name in ("mean", "std", "predicted", "predicted_std"):
            with suppress(AttributeError):
                history[name] = parts._flat(name)
        info = replace(parts._info, complete=True)
        return replace(self, parts=replace(parts, _info=info, _history=history))

    def record(self) -> Record:
        """The pooled states and likelihood, with no posterior."""
        parts = self.parts
        totals = self._split(parts._findings.log_likelihood)
        findings = Findings(
            totals.logsumexp(1) - totals.new_tensor(totals.shape[1]).log(),
            torch.where(self._usable.any(1), Status.OK, Status.DIVERGED),
        )
        info = replace(
            parts._info,
            batch=parts._info.batch[1:],
            complete=True,
            gaussian_states=False,
            gaussian_readings=False,
            whitened=False,
        )
        history = {
            name: v if len(v) == 1 else self._split(v)[:, 0]
            for name, v in parts._history.items()
            if name in ("times", "y")
        }
        return Record(
            info, history | {"mean": self._moment("mean")}, findings, Posterior(), None, self
        )

    def unknowns(self) -> tuple[Posterior, Tensors]:
        """The values that vary, over the draws or within each, and those that do not."""
        own = self.parts._posterior
        values = {name: v[:, None] for name, v in self.parts._findings.fixed.items()}
        each = 1
        if own.layout:
            each = self._each(DRAWS) if own.draws is None else own.draws.shape[1]
            values |= {name: v.transpose(0, 1) for name, v in own.sample(each, 0).items()}
        fixed: Tensors = {}
        varying: Tensors = {}
        for name, value in values.items():
            draws = self._mended(self._split(value.detach()))
            if name in own.layout.slices or (draws != draws[:, :1]).any():
                varying[name] = draws.expand(-1, -1, each, *draws.shape[3:]).flatten(1, 2)
            else:
                fixed[name] = value[:, 0] if len(value) == 1 else draws[:, 0, 0]
        if not varying:
            return Posterior(), fixed
        layout = ParameterLayout(Block(name, tuple(v.shape[2:])) for name, v in varying.items())
        draws = torch.cat([v.reshape(*v.shape[:2], -1).double() for v in varying.values()], 2)
        return Posterior.of_draws(layout, choose(~self._usable.any(1), torch.nan, draws)), fixed


def mix(parts: R) -> R:
    if not parts._info.batch:
        raise ValueError(
            "There is no batch axis to pool. Run with draws in params=, such as mcmc.get_samples()."
        )
    source = Mixture(parts)
    pooled = source.record()
    posterior, fixed = source.unknowns()
    findings = pooled._findings._replace(fixed=fixed)
    return type(parts)(pooled._info, pooled._history, findings, posterior, None, source, True)
