"""The jackknife filter's step at each new row: filter it, and then move the estimates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.gaussian import Conditioned, Gaussian, fault_code, row_outputs
from .._model.coding import Coding
from .._model.system import System
from .._ops.factors import cholesky, row_norms, solve_lower, triangularize
from .._ops.gaussian import gate_decision
from .tangent import Tangent, Term, decay, identity

_JUMP = 4.0
"""Three readings in a row, each this many standard deviations out, announce a jump."""


@dataclass(frozen=True)
class Online(Tangent):
    """Moves the coordinates by one Gauss-Newton step a row, unless `p["@adapt"]` is 0."""

    inner: Gaussian

    def psi(self, belief: Tensors, p: Tensors) -> Tensor:
        return belief["psi"]

    def _variances(self, like: Tensor, name: str | None = None) -> Tensor:
        """Which coordinates are log variances: all of them, or those of one unknown."""
        marks = [
            i < len(block.variances) and name in (None, block.name)
            for block in self.coding
            for i in range(block.size)
        ]
        return torch.tensor(marks, device=like.device)

    def _gather(
        self, belief: Tensors, term: Term, row: Tensors, p: Tensors
    ) -> tuple[Tensor, Tensor]:
        """The gradient to step along, and the information with this row's."""
        gradient, information = term.gradient, belief["information"]
        if "@forgetting" in p:
            lost = p["@adapt"] * (1 - decay(row, p))
            information = information - lost * (information - torch.diag(p["@curvature"]))
            # Against a short memory the whole pull would inflate the noise of hidden states.
            penalty = self.penalty(belief["psi"], p | {"@pull": p["@pull"] / 2})[1]
            gradient = gradient + lost * penalty
        return gradient, information + p["@adapt"] * (term.root @ term.root.T)

    def _limited(self, psi: Tensor, delta: Tensor, p: Tensors) -> Tensor:
        variance = self._variances(psi)
        delta = torch.where(variance, delta.clamp(-0.5, 0.5), delta)
        excess = torch.where(variance, 1.0, 2 * delta.abs() / p["@scale"]).amax().clamp(min=1)
        return (psi + delta / excess).clamp(p["@low"], p["@high"]) - psi

    def _rescaled(self, information: Tensor, inverse: Tensor, delta: Tensor, p: Tensors) -> Tensor:
        """Information on a process variance near zero is fixed in its units, not its log's."""
        if "@forgetting" in p:
            return information
        vague = (inverse.square().sum(0) / 0.1).clamp(max=1) ** 2
        change = torch.where(self._variances(delta, "process_cov"), delta * vague, 0.0).exp()
        prior = torch.diag(p["@curvature"])
        return prior + (information - prior) * change * change[:, None]

    def _after_jump(self, belief: Tensors, found: Conditioned, row: Tensors, p: Tensors) -> Tensors:
        """A quiet stretch teaches that nothing drifts, so a jump has the walks learned afresh."""
        psi = belief["psi"]
        count = (row["y"] == row["y"]).to(psi.dtype).sum()
        run = gate_decision(found.white @ found.white, count, belief["surprises"], _JUMP)[1]
        reset = self._variances(psi, "@walk") & (run * p["@adapt"] >= 3)
        return {
            "surprises": run,
            "psi": torch.where(reset, torch.maximum(p["@guess"], psi), psi),
            "information": torch.where(
                reset | reset[:, None], torch.diag(p["@curvature"]), belief["information"]
            ),
        }

    def _outputs(self, term: Term, psi: Tensor, mean: Tensor, root: Tensor) -> Tensors:
        """The row's history, whose spreads include that of the estimates, `root @ root.T`."""
        found, slopes, n = term.found, term.slopes, self.system.n
        spread = torch.cat([found.spread, slopes.predicted.T @ root], 1)
        whole = state_factor(self.system, found.factor, slopes.mean, slopes.factor, root)
        center, factor = current(self.system, self.coding, psi, mean, root, whole)
        available = {
            "mean": lambda: mean[:n],
            "factor": lambda: triangularize(whole[:n]),
            "std": lambda: row_norms(whole[:n]),
            "param_history": lambda: center,
            "param_std": lambda: row_norms(factor),
            "param_factor": lambda: factor,
        }
        outputs = row_outputs(self.keep, found._replace(spread=spread), self.inner.gate is not None)
        return outputs | {name: value() for name, value in available.items() if name in self.keep}

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        term, psi = self.term(belief, row, p), belief["psi"]
        gradient, information = self._gather(belief, term, row, p)
        inverse = solve_lower(cholesky(information), identity(psi))
        delta = self._limited(psi, -p["@adapt"] * (inverse.T @ (inverse @ gradient)), p)
        mean = self.inner.bounded(term.found.mean + delta @ term.slopes.mean, term.found.factor)
        after = self._after(belief, term) | {
            "mean": mean,
            "total": belief["total"] + term.found.density,
            "psi": psi + delta,
            "information": self._rescaled(information, inverse, delta, p),
        }
        if self.system.tracked:
            after |= self._after_jump(after, term.found, row, p)
        # V is the inverse information, stretched as the jackknife last asked.
        outputs = self._outputs(term, psi + delta, mean, p["@stretch"][:, None] * inverse.T) | {
            "term": torch.cat([term.root @ term.root.T, term.gradient[:, None]], 1),
            "leverage": (inverse @ term.leverage).square().sum() / len(term.found.white),
        }
        return after, outputs, fault_code(belief, term.found._replace(mean=mean))


def state_factor(
    system: System, factor: Tensor, d_mean: Tensor, d_factor: Tensor, root: Tensor
) -> Tensor:
    """A factor of the state's covariance, given a factor `root` of that of the coordinates.

    By the law of total variance it is the filter's own, averaged over the coordinates, plus what
    they do to the mean. The average matters for a drifting unknown, whose spread rests on a walk
    that the data pin down only roughly; that spread is taken to be log-normal.
    """
    if system.tracked:
        own, tracked = factor[..., : system.n, :], factor[..., system.n :, :]
        variance = tracked.square().sum(-1)[..., None, :]
        slopes = (d_factor[..., system.n :, :] * tracked[..., None, :, :]).sum(-1)
        slopes = slopes / torch.where(variance > 0, variance, 1.0)
        # Beyond this limit the log-normal's variance comes from a tail that no interval reaches.
        doubt = (slopes.mT @ root).square().sum(-1, keepdim=True).clamp(max=1.5)
        factor = torch.cat([own, tracked * doubt.exp()], -2)
    return torch.cat([factor, d_mean.mT @ root], -1)


def current(
    system: System, coding: Coding, psi: Tensor, mean: Tensor, root: Tensor, whole: Tensor
) -> tuple[Tensor, Tensor]:
    """The model's unknowns now, and their factor. One that drifts is part of the state.

    `root` is a factor of the covariance of `psi`, and `whole` of the state, ending in those
    columns.
    """
    root = torch.nn.functional.pad(root, (whole.shape[-1] - root.shape[-1], 0))
    centers, factors = [psi[..., :0]], [root[..., :0, :]]
    for block in coding:
        if block.name in system.tracked.slices:
            at = system.tracked.slices[block.name]
            centers.append(mean[..., system.n :][..., at])
            factors.append(whole[..., system.n :, :][..., at, :])
        elif not block.name.startswith("@"):
            centers.append(psi[..., coding.slices[block.name]])
            factors.append(root[..., coding.slices[block.name], :])
    return torch.cat(centers, -1), torch.cat(factors, -2)
