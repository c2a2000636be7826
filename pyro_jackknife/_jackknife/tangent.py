"""A filter that carries its derivatives with respect to the unknowns, by forward-mode autograd.

Each row then gives a term of the prediction-error objective: its cost, gradient and information.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine import Tensors
from .._filters.gaussian import Conditioned, Gaussian, fault_code, row_outputs
from .._filters.open_loop import Trajectory
from .._model.advance import Probe, Span
from .._model.coding import Coding
from .._model.system import System
from .._ops.derivatives import push_forward
from .._ops.factors import cholesky, row_norms, solve_lower, triangularize


class Term(NamedTuple):
    found: Conditioned
    slopes: Conditioned
    """Its derivatives, with the unknowns on the first axis."""
    gradient: Tensor
    root: Tensor
    """The information is `root @ root.T`."""
    leverage: Tensor
    """The part of `root` that comes from the prediction's mean."""


@dataclass(frozen=True)
class Tangent:
    """Sums the terms at fixed coordinates `p["@psi"]`, weighted by a row's `"weight"` if it has
    one.

    Beside the model's unknowns the coding may hold an `"@offset"` to the initial state, a
    `"@state"` in its place, and the `"@walk"` of unknowns that drift.
    """

    inner: Gaussian | Trajectory
    coding: Coding
    priors: bool = False
    keep: frozenset[str] = frozenset()

    @property
    def system(self) -> System:
        return self.inner.system

    @property
    def varied(self) -> tuple[str, ...]:
        return ("mean", "factor") if isinstance(self.inner, Gaussian) else ("mean",)

    def psi(self, belief: Tensors, p: Tensors) -> Tensor:
        return p["@psi"]

    def values(self, psi: Tensor, p: Tensors) -> Tensors:
        values = p | self.coding.decode(psi)
        if tracked := self.system.tracked:
            center = torch.cat([psi[self.coding.slices[block.name]] for block in tracked])
            values |= {
                "@center": center,
                "@spread": torch.zeros_like(center),
                "@walk": values["@walk"].diagonal(),
            }
        return values

    def penalty(self, psi: Tensor, p: Tensors) -> tuple[Tensor, Tensor]:
        """The cost of the priors and weak penalties, and its gradient."""

        def cost(psi: Tensor) -> Tensor:
            total = (
                p["@stiffness"] * (psi - p["@guess"]) ** 2 / 2 - p["@pull"] * (psi - p["@guess"])
            ).sum()
            if self.priors and "log_prior" in self.system.tape:
                total = total - self.system.tape.run("log_prior", p | self.coding.decode(psi))
                for block in [block for block in self.coding if block.kind != "noise"]:
                    at = self.coding.slices[block.name]
                    total = total - p["@prior"][at.start] * block.log_jacobian(psi[at])
            return total

        return push_forward(cost, (psi,), (_identity(psi),))

    def _push(self, fn: Callable, belief: Tensors, p: Tensors) -> tuple:
        psi = self.psi(belief, p)
        own = {k: belief[k] for k in self.varied}
        slopes = {k: belief[f"d_{k}"] for k in self.varied}
        return push_forward(
            lambda own, psi: fn({**belief, **own}, self.values(psi, p)),
            (own, psi),
            (slopes, _identity(psi)),
        )

    def first(self, psi: Tensor, p: Tensors) -> Tensors:
        """The inner filter's first belief."""
        values = self.values(psi, p)
        belief = self.inner.start(values)
        own = (
            values["@state"]
            if "@state" in values
            else belief["mean"][: self.system.n] + values.get("@offset", 0)
        )
        return belief | {"mean": self.system.whole(own, belief["mean"])}

    def start(self, p: Tensors) -> Tensors:
        psi = p["@psi"]
        belief, slopes = push_forward(lambda psi: self.first(psi, p), (psi,), (_identity(psi),))
        cost, gradient = self.penalty(psi, p)
        sums = {"gradient": torch.zeros_like(psi), "information": psi.new_zeros(len(psi), len(psi))}
        return (
            belief
            | {f"d_{k}": slopes[k] for k in self.varied}
            | sums
            | {"penalty": torch.cat([cost[None], gradient])}
        )

    def predict(self, belief: Tensors, span: Span, p: Tensors) -> Tensors:
        moved, slopes = self._push(lambda b, values: self.inner.predict(b, span, values), belief, p)
        return moved | {f"d_{k}": v for k, v in slopes.items()}

    def probe(self, belief: Tensors, p: Tensors) -> tuple[Probe, Tensors]:
        probe, values = self.inner.probe(belief, self.values(self.psi(belief, p), p))
        return probe._replace(rough=True), values

    def term(self, belief: Tensors, row: Tensors, p: Tensors) -> Term:
        """With S = C C' and A = C^-1 dC, the information of the method note is a sum of squares."""
        found, slopes = (
            Conditioned(*v)
            for v in self._push(
                lambda b, values: tuple(self.inner.condition(b, row, values)), belief, p
            )
        )
        a = torch.func.vmap(solve_lower, (None, 0))(found.lower, slopes.lower)
        used, m = 1 - found.skipped, len(found.white)
        leverage = (slopes.white + a @ found.white) * used
        spreads = [
            a[:, i, j] * (2**0.5 if i == j else 1) * used for i in range(m) for j in range(i + 1)
        ]
        return Term(
            found,
            slopes,
            -slopes.density,
            torch.cat([leverage, torch.stack(spreads, 1)], 1),
            leverage,
        )

    def _after(self, belief: Tensors, term: Term) -> Tensors:
        after = {k: getattr(term.found, k) for k in (*self.varied, "run") if k in belief}
        return belief | after | {f"d_{k}": getattr(term.slopes, k) for k in self.varied}

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        term = self.term(belief, row, p)
        weight, decay = row.get("weight", 1), _decay(row, p) if "@forgetting" in p else 1
        sums = {
            "total": term.found.density,
            "gradient": term.gradient,
            "information": term.root @ term.root.T,
        }
        after = self._after(belief, term) | {
            k: decay * belief[k] + weight * v for k, v in sums.items()
        }
        outputs = row_outputs(self.keep, term.found, False)
        available = {
            "mean": term.found.mean,
            "state_response": term.slopes.mean,
            "response": term.slopes.predicted,
            "spread": term.found.spread,
        }
        return (
            after,
            outputs | {k: v for k, v in available.items() if k in self.keep},
            fault_code(belief, term.found),
        )


def _identity(psi: Tensor) -> Tensor:
    return torch.eye(len(psi), dtype=psi.dtype, device=psi.device)


def _decay(row: Tensors, p: Tensors) -> Tensor:
    """Old terms fade only when a new one arrives."""
    return torch.where((row["y"] == row["y"]).any(), p["@forgetting"], 1.0)


@dataclass(frozen=True)
class Online(Tangent):
    """Moves the coordinates by one Gauss-Newton step at each row, or holds them if `p["@adapt"]`
    is 0.
    """

    def psi(self, belief: Tensors, p: Tensors) -> Tensor:
        return belief["psi"]

    def update(self, belief: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors, Tensor]:
        term, psi, n = self.term(belief, row, p), belief["psi"], self.system.n
        found, adapt, gradient, information = (
            term.found,
            p["@adapt"],
            term.gradient,
            belief["information"],
        )
        if "@forgetting" in p:
            lost = adapt * (1 - _decay(row, p))
            information = information - lost * (information - torch.diag(p["@curvature"]))
            gradient = gradient + lost * self.penalty(psi, p)[1]
        information = information + adapt * (term.root @ term.root.T)
        inverse = solve_lower(cholesky(information), _identity(psi))
        delta = -adapt * (inverse.T @ (inverse @ gradient))
        variance = torch.tensor(self.coding.log_variances, device=psi.device)
        delta = torch.where(variance, delta.clamp(-0.5, 0.5), delta)
        delta = delta / torch.where(variance, 1.0, 2 * delta.abs() / p["@scale"]).amax().clamp(
            min=1
        )
        delta = (psi + delta).clamp(p["@low"], p["@high"]) - psi
        if "process_cov" in self.coding.slices and "@forgetting" not in p:
            # What the data say about a variance near zero is fixed in that variance's own units,
            # not in its logarithm's.
            at = range(self.coding.size)[self.coding.slices["process_cov"]]
            vague = torch.tensor([i in at for i in range(len(psi))], device=psi.device) & variance
            change = torch.where(
                vague, delta * (inverse.square().sum(0) / 0.1).clamp(max=1) ** 2, 0.0
            ).exp()
            prior = torch.diag(p["@curvature"])
            information = prior + (information - prior) * change * change[:, None]
        mean = self.inner.bounded(found.mean + delta @ term.slopes.mean, found.factor)  # type: ignore[union-attr]
        after = self._after(belief, term) | {
            "mean": mean,
            "psi": psi + delta,
            "information": information,
        }
        # A factor of V: the inverse information, stretched as the jackknife last asked.
        root = p["@stretch"][:, None] * inverse.T
        spread = torch.cat([found.spread, term.slopes.predicted.T @ root], 1)
        outputs = row_outputs(self.keep, found._replace(spread=spread), self.inner.gate is not None)
        whole = torch.cat([found.factor, term.slopes.mean.T @ root], 1)
        center, factor = current(self.system, self.coding, psi + delta, mean, root, whole)
        available = {
            "mean": lambda: mean[:n],
            "factor": lambda: triangularize(whole[:n]),
            "std": lambda: row_norms(whole[:n]),
            "param_history": lambda: center,
            "param_std": lambda: row_norms(factor),
            "param_factor": lambda: factor,
        }
        outputs |= {name: value() for name, value in available.items() if name in self.keep}
        outputs |= {
            "gradient": term.gradient,
            "root": term.root,
            "leverage": (inverse @ term.leverage).square().sum() / len(found.white),
        }
        return after, outputs, fault_code(belief, found._replace(mean=mean))


def current(
    system: System, coding: Coding, psi: Tensor, mean: Tensor, root: Tensor, whole: Tensor
) -> tuple[Tensor, Tensor]:
    """The coordinates of the model's unknowns now, and their factor: a drifting one is in the
    state.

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
