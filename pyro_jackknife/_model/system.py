"""A model as pure functions of one state vector and of plain tensors for its unknowns."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops.censoring import whiten_censored
from .._ops.derivatives import identity, value_and_jacobians
from .._ops.factors import safe_sqrt, triangularize
from .._ops.gaussian import dense, factorize, masked_log_density, prediction_error
from .._ops.nested import Tensors
from .._trace.laws import Site
from .._trace.trace import Argument, Draw, Marks, ModelTrace
from .layout import ParameterLayout

OWN_SOLVERS = ("rk4", "euler", "stiff")
OBSERVATION_NOISE = ("observation_cov", "observation_factor")
NUDGE = 1e-150
"""The root of an exact zero has no derivative. Adding this gives it one, and changes no value."""
_STAND_IN = 0.5
"""For a missing reading, whose density is dropped. It lies inside the usual supports."""


class Solver(NamedTuple):
    name: str | None = None
    rtol: float = 1e-6
    max_step: float | None = None

    @property
    def external(self) -> bool:
        """Whether it is one of torchdiffeq's."""
        return self.name is not None and self.name not in OWN_SOLVERS


class Tracked(NamedTuple):
    """The law of the coordinates that are part of the state."""

    center: Tensor
    spread: Tensor
    """A factor of their first covariance."""
    walk: Tensor | None = None
    """The variances of those that follow a random walk."""
    jitter: Tensor | None = None
    """The size of their steps at each reading, in iterated filtering."""


class Regime(NamedTuple):
    """The state that is a label."""

    place: int
    labels: int
    site: Site
    """The statement that draws it."""


class Parameters(NamedTuple):
    """The numbers that a system's functions take, beside the time, the state and the input."""

    constants: Tensor
    """Those that the model's code holds."""
    values: Tensors = {}
    """Of the unknowns, by name."""
    tracked: Tracked | None = None
    key: Tensor | None = None
    """The random stream of a sampled path."""
    label: Tensor | None = None
    """The regime that a transition is to take, where it does not draw one."""

    def given(self, values: Tensors) -> "Parameters":
        return self._replace(values=self.values | values) if values else self


def _at_its_mean(site: Site, parameters: list[Tensor]) -> Tensor:
    return site.moments(*parameters)[0]


def _normalised(chances: Tensor) -> Tensor:
    return torch.where(chances >= 0, chances / chances.sum(), torch.nan)


@dataclass(frozen=True)
class System:
    """Equal systems compute the same thing, so a system can key a kernel.

    The state is the model's own, followed by the coordinates of any `tracked` unknowns.
    """

    trace: ModelTrace
    kind: str
    """`"drift"`, `"flow"`, `"transition"`, or `"linear"` for a drift that is solved exactly."""
    _: KW_ONLY
    states: tuple[str, ...]
    observed: tuple[str, ...]
    angles: tuple[str, ...]
    positive: tuple[str, ...]
    noisy_states: bool
    """Whether the model's own states receive noise."""
    solver: Solver
    draws: bool = False
    """Whether some of that noise comes from sample statements."""
    accumulators: tuple[str, ...] = ()
    regime: Regime | None = None
    inputs: int = 0
    remarked: bool = False
    """Whether the input at a reading is followed by its standard errors and its sides."""
    tracked: ParameterLayout = ParameterLayout()
    walking: tuple[int, ...] = ()
    """The tracked coordinates that follow a random walk."""

    def tracking(self, layout: ParameterLayout, walking: tuple[int, ...]) -> "System":
        return replace(self.integrated(), tracked=layout, walking=walking)

    def untracked(self) -> "System":
        return replace(self, tracked=ParameterLayout(), walking=())

    def integrated(self) -> "System":
        """Without the exact linear solution, whose code is too long to repeat for each unknown."""
        return replace(self, kind="drift") if self.kind == "linear" else self

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def size(self) -> int:
        return self.n + self.tracked.size

    @property
    def has_hidden_states(self) -> bool:
        """Whether there are more states than one row can show."""
        return self.n > len(self.observed)

    @property
    def counts(self) -> bool:
        return "counts" in self.trace

    @property
    def noisy(self) -> bool:
        return self.noisy_states or bool(self.walking)

    @property
    def stepped(self) -> bool:
        """Whether a gap is crossed in substeps."""
        if self.kind == "flow" or (self.kind == "drift" and self.solver.external):
            return self.noisy or self.solver.max_step is not None
        return self.kind == "drift"

    @property
    def switches(self) -> bool:
        """Whether a series that RK4 cannot carry across a gap may go to the stiff solver."""
        return self.kind == "drift" and self.solver.name is None and self.solver.max_step is None

    @property
    def stiff(self) -> bool:
        return self.kind == "drift" and self.solver.name == "stiff"

    def _marks(self, names: tuple[str, ...]) -> tuple[bool, ...]:
        return (*(s in names for s in self.states), *(False,) * self.tracked.size)

    @property
    def state_angles(self) -> tuple[bool, ...]:
        return self._marks(self.angles)

    @property
    def positive_states(self) -> tuple[bool, ...]:
        return self._marks(self.positive)

    @property
    def output_angles(self) -> tuple[bool, ...]:
        return tuple(name in self.angles for name in self.observed)

    def varies(self, *outputs: str) -> bool:
        """Whether any of the outputs depends on the state, tracked unknowns included."""
        return not self.trace.reads(*outputs).isdisjoint((Argument.STATE, *self.tracked.slices))

    @property
    def gain_varies(self) -> bool:
        return self.noisy_states and (self.draws or self.varies("diffusion", "process_cov"))

    @property
    def noise_varies(self) -> bool:
        return self.varies(*OBSERVATION_NOISE)

    @property
    def linear_gaussian(self) -> bool:
        """Whether a Kalman filter's covariances would be the same whatever its means were."""
        maps = ("drift", "flow", "transition", "observe", "project", "on_event")
        affine = all(self.affine(name) for name in maps if name in self.trace)
        special = self.tracked or self.positive or self.angles or self.remarked or self.counts
        steady = not (self.draws or self.gain_varies or self.noise_varies)
        return affine and steady and not special and "other_law" not in self.trace

    def affine(self, output: str) -> bool:
        fixed = self.trace.reads(output).isdisjoint(self.tracked.slices)
        return fixed and self.trace.affine(output, Argument.STATE)

    def decode(self, layout: ParameterLayout, psi: Tensor) -> Tensors:
        """Values for the trace. Independent noises that no method reads stay a vector."""
        return {
            block.name: (
                block.decode_variances
                if block.diagonal and self.trace.only_returns(block.name)
                else block.decode
            )(psi[layout.slices[block.name]])
            for block in layout
        }

    def evaluate(
        self,
        output: str,
        p: Parameters,
        marks: Marks | None = None,
        draw: Draw | None = None,
        /,
        **arguments: Tensor | None,
    ) -> Tensor:
        """An output of the trace. The keywords are `t`, `dt`, `x`, `y`, `u` and `e`."""
        if self.remarked and (u := arguments.get("u")) is not None:
            arguments["u"] = u[: self.inputs]
        given = {k.value: v for k in Argument if (v := arguments.get(k.symbol)) is not None}
        if draw is None and self.regime is not None and output == "transition":
            draw = self._in_regime(p, _at_its_mean)
        return self.trace.run(output, p.constants, p.values | given, marks, draw)

    def _in_regime(self, p: Parameters, others: Draw) -> Draw:
        """Draws by which the regime is `p.label`, or else the first."""

        def draw(site: Site, parameters: list[Tensor]) -> Tensor:
            if self.regime is None or site is not self.regime.site:
                return others(site, parameters)
            return (p.constants.new_zeros(()) if p.label is None else p.label).expand(site.shape)

        return draw

    def regime_marks(self, like: Tensor) -> Tensor:
        """Which of the model's own states is the label."""
        assert self.regime is not None
        return torch.arange(self.n, device=like.device) == self.regime.place

    def initial_regime(self, p: Parameters) -> Tensor:
        assert self.regime is not None
        if "initial_regime" not in self.trace:
            return p.constants.new_full((self.regime.labels,), 1 / self.regime.labels)
        return _normalised(self.evaluate("initial_regime", p))

    def regime_chances(self, p: Parameters, t: Tensor, x: Tensor, u: Tensor | None) -> Tensor:
        """The probability of each label after a step from `x`."""
        found = []
        usual = self._in_regime(p, _at_its_mean)

        def draw(site: Site, parameters: list[Tensor]) -> Tensor:
            if self.regime is not None and site is self.regime.site:
                found.append(parameters[0].flatten())
            return usual(site, parameters)

        self.evaluate("transition", p, None, draw, t=t, x=x, u=u)
        chances = found[0]
        return _normalised(torch.cat([1 - chances, chances]) if len(chances) == 1 else chances)

    def split(self, p: Parameters, x: Tensor) -> tuple[Parameters, Tensor]:
        """The parameters with the tracked unknowns of a whole state, and the model's own states."""
        return (p.given(self.tracked.decode(x[self.n :])), x[: self.n]) if self.tracked else (p, x)

    def whole(self, own: Tensor, x: Tensor) -> Tensor:
        """New values of the model's states, followed by the tracked unknowns of `x`."""
        return torch.cat([own, x[self.n :]]) if self.tracked else own

    def call(self, output: str, p: Parameters, x: Tensor, **arguments: Tensor | None) -> Tensor:
        """`evaluate` at a whole state."""
        p, x = self.split(p, x)
        return self.evaluate(output, p, x=x, **arguments)

    def _factor(self, name: str, cov: Tensor, size: int) -> Tensor:
        """A covariance that is computed from unknowns keeps its derivative where it is zero."""
        sources = self.trace.reads(name)
        if sources - {name} and sources.isdisjoint(Argument):
            cov = cov + NUDGE * (identity(cov) if cov.dim() == 2 else 1)
        return factorize(cov, size)

    def initial(self, p: Parameters) -> tuple[Tensor, Tensor]:
        """The mean and a factor of the model's own first state."""
        if self.regime is not None and self.n == 1:
            return p.constants.new_zeros(1), p.constants.new_zeros(1)
        mean = self.evaluate("initial_mean", p).expand(self.n)
        if "initial_cov" not in self.trace:
            return mean, torch.zeros_like(mean)
        return mean, self._factor("initial_cov", self.evaluate("initial_cov", p), self.n)

    def _gain_of_draws(self, p: Parameters, t: Tensor, x: Tensor, u: Tensor | None) -> Tensor:
        """The response of the transition to one standard deviation of each draw."""
        (p, x), sites = self.split(p, x), self.trace.sites()
        sizes = [math.prod(site.shape) for site in sites]

        def step(white: Tensor) -> Tensor:
            parts = dict(zip(sites, white.split(sizes), strict=True))

            def draw(site: Site, parameters: list[Tensor]) -> Tensor:
                return site.standardized(parts[site].reshape(site.shape), *parameters)

            own = self._in_regime(p, draw)
            return self.evaluate("transition", p, None, own, t=t, x=x, u=u).reshape(self.n)

        return value_and_jacobians(step, x.new_zeros(sum(sizes)))[1][0]

    def gain(
        self, p: Parameters, t: Tensor, x: Tensor, u: Tensor | None, drawn: bool = False
    ) -> Tensor:
        """The factor of the process noise, per step or per unit time.

        If the sample statements are `drawn`, it is that of the rest.
        """
        if not (self.noisy_states and ("diffusion" in self.trace or "process_cov" in self.trace)):
            own = x.new_zeros(self.n, 0)
        elif "diffusion" in self.trace:
            own = self.call("diffusion", p, x, t=t, u=u)
        else:
            own = self._factor("process_cov", self.call("process_cov", p, x), self.n)
        if self.regime is not None:
            own = torch.where(self.regime_marks(own)[:, None], 0.0, dense(own))
        if self.draws and self.noisy_states and not drawn:
            own = torch.cat([dense(own), self._gain_of_draws(p, t, x, u)], 1)
        if not self.tracked:
            return own
        own, walk = dense(own), identity(x[self.n :])[:, list(self.walking)]
        if p.tracked and p.tracked.walk is not None:
            walk = walk @ dense(factorize(p.tracked.walk, len(self.walking)))
        top = torch.cat([own, own.new_zeros(self.n, walk.shape[1])], 1)
        return torch.cat([top, torch.cat([walk.new_zeros(len(walk), own.shape[1]), walk], 1)])

    def observe(self, p: Parameters, t: Tensor, x: Tensor, u: Tensor | None) -> Tensor:
        return self.call("observe", p, x, t=t, u=u).reshape(len(self.observed))

    def noise(self, p: Parameters, t: Tensor, x: Tensor, u: Tensor | None) -> Tensor:
        """The factor of the observation noise."""
        m = len(self.observed)
        if "observation_factor" in self.trace:
            own = self.call("observation_factor", p, x, t=t, u=u)
        else:
            cov = self.call("observation_cov", p, x, t=t, u=u)
            # A Gaussian's tail can give a count a negative rate, and so a negative variance.
            own = self._factor("observation_cov", cov.clamp(min=0) if self.counts else cov, m)
        if not self.remarked or u is None:
            return own
        known = u[-2 * m : -m]
        return (
            safe_sqrt(own * own + known * known)
            if own.dim() == 1
            else triangularize(torch.cat([own, dense(known)], 1))
        )

    def sides(self, u: Tensor | None) -> Tensor | None:
        """-1 or 1 for a reading that is known only to lie below or above its value, and else 0."""
        return u[-len(self.observed) :] if self.remarked and u is not None else None

    def log_prob(self, p: Parameters, t: Tensor, x: Tensor, u: Tensor | None, y: Tensor) -> Tensor:
        """The log density of the components of `y` that are present."""
        present = y == y
        if "log_prob" not in self.trace:
            mean = self.observe(p, t, x, u)
            error = prediction_error(y, mean, self.output_angles)
            if (sides := self.sides(u)) is not None:
                noise = torch.where(present[:, None], dense(self.noise(p, t, x, u)), 0.0)
                return whiten_censored(error, triangularize(noise), present, sides).density
            return masked_log_density(error, self.noise(p, t, x, u), present, mean.abs())
        terms = self.call("log_prob", p, x, t=t, u=u, y=torch.where(present, y, _STAND_IN))
        return torch.where(present if terms.dim() else present.all(), terms, 0.0).sum()
