"""Models that a method would accept, and then answer wrongly."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._arguments import names_of
from .._errors import FilterWarning, ModelError, warn
from .._ops.nested import Tensors
from .._trace.laws import Site
from .._trace.trace import ModelTrace
from .system import Parameters, System

ADAPTIVE = ("dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun")
"""The solvers of torchdiffeq that control their own error."""
_SWAMPING = 1e28
"""A prediction whose variance is so many times the noise's loses the reading to round-off."""
_POINT, _MOVE = 0.6, 0.05
"""Where the model is probed, and by how much. Most models are defined between 0 and 1."""
ONLY_VARIANCE = (
    "{} moves only the variance of the readings, and this method learns from their mean alone, so "
    "its answer means nothing. Use BranchingFilter."
)
_unseen: WeakKeyDictionary[ModelTrace, list[str]] = WeakKeyDictionary()


def check_solver(system: System) -> None:
    name, _, longest = system.solver
    fixed = system.solver.external and name not in (*ADAPTIVE, "scipy_solver")
    if fixed and longest is None and system.kind == "drift":
        raise ValueError(
            f'solver="{name}" takes fixed steps, and nothing checks their error. Give max_step=, '
            "or leave `solver` unset."
        )


@dataclass
class Hazards:
    system: System
    p: Parameters
    inputs: int

    def _responses(self, output: str, x: Tensor, moves: Tensor) -> Tensor:
        """How far an output changes as each state moves, `(n, components)`."""
        t, u = x.new_full((), _POINT), x.new_full((self.inputs,), _POINT)

        def at(x: Tensor) -> Tensor:
            return self.system.evaluate(output, self.p, x=x, t=t, dt=t, u=u).detach().flatten()

        return (torch.stack([at(x + move) for move in moves.diag_embed()]) - at(x)).abs()

    def check_moments(self) -> None:
        """Refuse a draw that a method which takes means and variances cannot stand in for."""

        def vet(site: Site, parameters: list[Tensor]) -> Tensor:
            mean, variance = site.moments(*parameters)
            usable = all(v.isfinite().all() for v in parameters)
            if usable and not (mean + variance).isfinite().all():
                raise ModelError(
                    f"`{site.name}` is drawn from a {site.kind.__name__}, which here has no mean "
                    "and variance for this method to use. Use BranchingFilter or IteratedFilter."
                )
            return mean

        point = self.p.constants.new_full
        at = {"t": point((), _POINT), "x": point((self.system.n,), _POINT)}
        self.system.evaluate("transition", self.p, None, vet, u=point((self.inputs,), _POINT), **at)

    def check_first_spread(self, reserved: Tensors) -> None:
        """Refuse a start so vague that the first reading would be lost in its round-off."""
        if not {"initial_cov", "observation_cov"} <= reserved.keys():
            return
        first, noise = (reserved[k].detach() for k in ("initial_cov", "observation_cov"))
        if not 0 < _SWAMPING * float(noise.max()) < float(first.max()):
            return
        spread = (first.diagonal() if first.dim() == 2 else first).sqrt().expand(self.system.n)
        mean = reserved["initial_mean"].detach().expand(self.system.n)
        if (self._responses("observe", mean, spread).square() > _SWAMPING * noise.max()).any():
            raise ModelError(
                f"`initial_cov` is over {_SWAMPING:.0e} times the observation noise, so round-off "
                "would swallow the first readings. A start is as good as unknown at 1e12 times "
                "the noise; or leave it unset, for MaximumLikelihood."
            )

    def check_means_see_states(self) -> None:
        """Warn of states that move only the readings' variance. A Kalman gain for them is zero."""
        system = self.system
        if not system.noise_varies or "observe" not in system.trace:
            return
        if _unseen.get(system.trace, True):  # at other values, a lost state may be seen
            x = _POINT + _MOVE * torch.arange(system.n).to(self.p.constants) / system.n
            noise = (
                "observation_factor" if "observation_factor" in system.trace else "observation_cov"
            )
            seen, heard, drives = (
                self._responses(output, x, torch.full_like(x, _MOVE)) != 0
                for output in (
                    "observe",
                    noise,
                    "drift" if system.kind == "linear" else system.kind,
                )
            )
            seen, linked = seen.any(1), drives | drives.T
            for _ in range(system.n):
                seen = seen | (linked & seen).any(1)
            lost = (heard.any(1) & ~seen).tolist()
            _unseen[system.trace] = [s for s, hit in zip(system.states, lost, strict=True) if hit]
        if unseen_states(system):
            warn(ONLY_VARIANCE.format(names_of(unseen_states(system))), FilterWarning)


def unseen_states(system: System) -> list[str]:
    """Those that `check_means_see_states` last found."""
    return _unseen.get(system.trace, [])
