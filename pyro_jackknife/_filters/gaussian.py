"""The Kalman recursion in square-root form, for any rule that carries a Gaussian through a map.

Equation numbers are those of Matzuka and others (2012), "Nonlinear Filtering Methodologies for
Parameter Estimation". A covariance P is held as a factor L with P = L L'. A sum of covariances is
then their factors side by side, which `triangularize` makes square again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.rows import Row
from .._integrate.advance import Map, Span, advance
from .._integrate.error import Probe
from .._integrate.loop import Update
from .._model.system import Parameters, System
from .._ops.censoring import whiten_censored
from .._ops.counts import counted
from .._ops.derivatives import identity, value_and_jacobians
from .._ops.factors import row_norms, safe_sqrt, triangularize
from .._ops.gaussian import (
    Gated,
    contradicts,
    dense,
    gated,
    jointly_beyond,
    prediction_error,
    whiten,
)
from .._ops.nested import Tensors
from .._status import Status
from .rules import Image, Rule, Target, linear_image

_ABOVE_ZERO = 1e-3
"""In standard deviations: where a positive state's mean is put back. At zero it could not move."""
_ABOVE_NONE = 0.4
"""In standard deviations: the mean of a count whose rate is as likely to be negative as not."""
PRIORS = frozenset(["prior", "some_prior"])
"""Either asks for the belief before each reading. The second needs only a few samples of it."""


class Belief(NamedTuple):
    mean: Tensor
    factor: Tensor
    surprises: Tensor | None = None
    """With a gate, each output's readings in a row that lay beyond it."""


class Conditioned(NamedTuple):
    """A belief after a reading, and how that reading was predicted."""

    belief: Belief
    predicted: Tensor
    spread: Tensor
    """A factor of the prediction's covariance."""
    lower: Tensor
    """Its triangular form, over the components that are present."""
    innovation: Tensor
    """The prediction error, standardised by that."""
    density: Tensor
    skipped: Tensor
    """1 for each output that a gate kept out."""
    vague: Tensor | None = None
    """With censored readings, the share of each error's variance that is left; else None."""
    dispersion: Tensor | None = None
    """Of counts, as in `Counted`."""
    gain: Tensor | None = None
    """On `innovation`, if it is to be kept."""

    @property
    def known(self) -> Tensor:
        """`innovation`, with zero for a censored reading."""
        return (
            self.innovation
            if self.vague is None
            else torch.where(self.vague > 0, 0.0, self.innovation)
        )

    def of_counts(self, y: Tensor, lift: Tensor | float, present: Tensor) -> "Conditioned":
        """With each count scored given those before it. `lift` raises a mean that is too low."""
        y = torch.where(present, y, 0.0)
        pivots = self.lower.diagonal()
        means = self.predicted + self.lower.tril(-1) @ self.innovation + lift
        found = counted(y, torch.where(present, means, 1.0), torch.where(present, pivots**2, 1.0))
        density = torch.where(present, found.log_probability, 0.0).sum()
        return self._replace(density=density, dispersion=found.dispersion)

    def after_gate(self, gate: Gated | None) -> "Conditioned":
        if gate is None:
            return self
        return self._replace(
            belief=self.belief._replace(surprises=gate.runs),
            density=self.density + gate.density,
            skipped=gate.skipped.to(self.density.dtype),
        )

    def history(self, keep: frozenset[str]) -> Tensors:
        unread = self.lower.diagonal() == 0
        unread = unread if self.vague is None else unread | (self.vague > 0)
        available = {
            "predicted": lambda: self.predicted,
            "predicted_std": lambda: row_norms(self.spread),
            "predicted_cov": lambda: self.spread @ self.spread.T,
            "innovations": lambda: torch.where(unread, torch.nan, self.innovation),
            "step_log_likelihood": lambda: self.density,
            **({} if self.belief.surprises is None else {"outliers": lambda: self.skipped.amax()}),
        }
        return {name: value() for name, value in available.items() if name in keep}

    def status(self, before: Belief) -> Tensor:
        """Whether all is well, or else which part of the step first lost its numbers."""
        mean, factor, _ = self.belief
        sound = _finite(mean, factor.diagonal(), self.density, self.predicted)
        predictable = _finite(self.predicted, self.lower.diagonal())
        cause = torch.where(predictable, Status.IMPOSSIBLE, Status.UNDEFINED)
        arrived = _finite(before.mean, before.factor.diagonal())
        return torch.where(sound, Status.OK, torch.where(arrived, cause, Status.DIVERGED))


def _pad(block: Tensor, rows: int) -> Tensor:
    return torch.cat([block, block.new_zeros(rows - len(block), block.shape[1])])


def _finite(*tensors: Tensor) -> Tensor:
    return torch.stack([v.sum() for v in tensors]).sum().abs() < torch.inf


def state_history(system: System, keep: frozenset[str], mean: Tensor, factor: Tensor) -> Tensors:
    """The history that describes a Gaussian with a lower-triangular factor."""
    n, size, outputs = system.n, system.size, {}
    if "mean" in keep:
        outputs["mean"] = mean[:n]
    if "cov" in keep:
        outputs["factor"] = factor[:n, :n]
    elif "std" in keep:
        outputs["std"] = row_norms(factor[:n])
    if "param_history" in keep and system.tracked:
        outputs |= {"param_history": mean[n:size], "param_std": row_norms(factor[n:size])}
    return outputs


@dataclass(frozen=True)
class Gaussian:
    """The filter's step.

    With `"smoother"` in `keep`, the previous row's state rides along below the present one, in
    whitened form. Its regression on the present state is all that a smoother needs.
    """

    system: System
    rule: Rule
    keep: frozenset[str] = frozenset()
    gate: float | None = None

    def start(self, p: Parameters) -> Belief:
        system = self.system
        if not (system.tracked and p.tracked):
            mean, factor = system.initial(p)
            return self.resume(self.bounded(Belief(mean, dense(factor))))

        def initial(theta: Tensor) -> tuple[Tensor, Tensor]:
            return system.initial(p.given(system.tracked.decode(theta)))

        theta, spread = p.tracked.center, dense(p.tracked.spread)
        (mean, own), inherited = initial(theta), theta.new_zeros(system.n, len(theta))
        if system.varies("initial_mean"):
            inherited = value_and_jacobians(lambda theta: initial(theta)[0], theta)[1][0] @ spread
        factor = torch.cat([_pad(dense(own), system.size), torch.cat([inherited, spread])], 1)
        return self.resume(self.bounded(Belief(torch.cat([mean, theta]), triangularize(factor))))

    def predict(self, belief: Belief, span: Span, p: Parameters) -> Belief:
        """(29) and (30): `move` and `add_noise`, in the order that the integrator calls them."""
        moved = advance(self.system, self, belief._replace(factor=belief.factor.tril()), span, p)
        return moved._replace(factor=triangularize(moved.factor))

    def move(self, belief: Belief, fn: Map, affine: bool) -> Belief:
        n, to = self.system.n, Target(self.system.state_angles, True)
        image, factor = self._image(fn, belief, affine, to)
        first = torch.cat([image.first, factor[n:]])
        # At least one more column, if only an empty one, marks the factor as no longer triangular.
        second = image.second if image.second.shape[1] else first.new_zeros(n, 1)
        mean = self.bounded(Belief(torch.cat([image.mean, belief.mean[n:]]), first)).mean
        return Belief(mean, torch.cat([first, _pad(second, len(first))], 1), belief.surprises)

    def add_noise(self, belief: Belief, source: Belief, gain: Map, varies: bool) -> Belief:
        noise = _pad(self._noise(gain, source, varies), len(belief.factor))
        return belief._replace(factor=torch.cat([belief.factor, noise], 1))

    def condition(self, belief: Belief, row: Row, p: Parameters) -> Conditioned:
        """(50) to (52), on the components of `y` that are present.

        The triangular factor of the reading and the state together holds a root C of the
        prediction's covariance, below it the gain times C, and beside that the updated factor.
        """
        system, m, present = self.system, len(row.y), row.y == row.y
        belief, to = (
            belief._replace(factor=belief.factor.tril()),
            Target(system.output_angles, False),
        )
        image, _ = self._image(
            lambda x: system.observe(p, row.time, x, row.input),
            belief,
            system.affine("observe"),
            to,
        )
        noise = self._noise(
            lambda x: system.noise(p, row.time, x, row.input), belief, system.noise_varies
        )
        spread = torch.cat([image.first, image.second, noise], 1)
        if system.counts:
            own = row_norms(torch.cat([image.first, image.second], 1))
            lift = (_ABOVE_NONE * own - image.mean.clamp(min=0)).clamp(min=0)
            spread = torch.cat([spread, dense(safe_sqrt(lift))], 1)
        error = prediction_error(row.y, image.mean, system.output_angles)
        gate = self.screened(belief, error, spread, present, row)
        if gate is not None:
            present = present & ~gate.skipped
            error = torch.where(present, error, 0.0)
        state = _pad(belief.factor.T, spread.shape[1]).T
        joint = triangularize(torch.cat([torch.where(present[:, None], spread, 0.0), state]))
        lower, gain, factor = joint[:m, :m], joint[m:, :m], joint[m:, m:]
        white, density = whiten(error, lower, present)
        density = torch.where(
            contradicts(error, lower, white, image.mean.abs()), -torch.inf, density
        )
        after = Belief(belief.mean + gain @ white, factor, belief.surprises)
        found = Conditioned(
            after, image.mean, spread, lower, white, density, torch.zeros_like(white)
        )
        found = found._replace(gain=gain if "gains" in self.keep else None)
        if (sides := system.sides(row.input)) is not None:
            white, density, shift, vague = whiten_censored(error, lower, present, sides)
            factor = triangularize(torch.cat([factor, gain * safe_sqrt(vague)], 1))
            after = Belief(belief.mean + gain @ shift, factor, belief.surprises)
            found = found._replace(belief=after, innovation=white, density=density, vague=vague)
        if system.counts:
            found = found.of_counts(row.y, lift - image.mean.clamp(max=0), present)
        found = found.after_gate(gate)
        return found._replace(belief=self.bounded(found.belief))

    def update(self, belief: Belief, row: Row, p: Parameters) -> Update[Belief]:
        found, size = self.condition(belief, row, p), self.system.size
        mean, factor, _ = found.belief
        outputs = state_history(self.system, self.keep, mean, factor) | found.history(self.keep)
        if "smoother" in self.keep:
            outputs |= {
                "joint_mean": mean,
                "joint_factor": factor[:, :size],
                "rest": factor[size:, size:],
            }
        if found.gain is not None:
            outputs |= {"gain": found.gain, "lower": found.lower}
        if self.keep & PRIORS:
            outputs["prior_mean"] = belief.mean[None, :size]
            outputs["prior_factor"] = belief.factor[:size, :size].tril()
        return Update(self.resume(found.belief), outputs, found.density, found.status(belief))

    def status(self, found: Conditioned, before: Belief) -> Tensor:
        return found.status(before)

    def probe(self, belief: Belief, p: Parameters) -> Probe:
        size = self.system.size
        reach = min(self.rule.reach(size), 1.0)
        return Probe(p, belief.mean[:size], belief.factor[:size, :size].tril(), reach)

    def resume(self, belief: Belief) -> Belief:
        """A belief in the form that this step carries, whichever step reached it."""
        (mean, factor, surprises), size = belief, self.system.size
        if "smoother" in self.keep:
            column = torch.cat([factor[:size, :size], identity(mean[:size])])
            mean = torch.cat([mean[:size], mean.new_zeros(size)])
            factor = torch.cat([column, torch.zeros_like(column)], 1)
        surprises = mean.new_zeros(len(self.system.observed)) if surprises is None else surprises
        return Belief(mean, factor, None if self.gate is None else surprises)

    def screened(
        self, belief: Belief, error: Tensor, spread: Tensor, present: Tensor, row: Row
    ) -> Gated | None:
        """Each reading is judged by itself; and the rest together, since they may disagree."""
        if self.gate is None or belief.surprises is None:
            return None
        std = row_norms(spread)
        sides = self.system.sides(row.input)
        judged = present & (std > 0) if sides is None else present & (std > 0) & (sides == 0)
        z = error / torch.where(judged, std, 1.0)
        beyond = judged & (z.abs() > self.gate)
        if len(error) > 1:
            rest = judged & ~beyond
            lower = triangularize(torch.where(rest[:, None], spread.detach(), 0.0))
            white = whiten(torch.where(rest, error.detach(), 0.0), lower, rest)[0]
            beyond = beyond | rest & jointly_beyond(white @ white, rest.to(z).sum(), self.gate)
        return gated(torch.where(judged, z, torch.nan), std, beyond, belief.surprises, self.gate)

    def bounded(self, belief: Belief) -> Belief:
        """Put the mean of a positive state back just above zero."""
        if not any(marks := self.system.positive_states):
            return belief
        mean = list(belief.mean)
        for i in [i for i, positive in enumerate(marks) if positive]:
            mean[i] = torch.where(mean[i] <= 0, _ABOVE_ZERO * row_norms(belief.factor[i]), mean[i])
        return belief._replace(mean=torch.stack(mean))

    def _image(self, fn: Map, belief: Belief, affine: bool, to: Target) -> tuple[Image, Tensor]:
        """The image of the belief, and the factor whose columns its `first` refers to."""
        size = self.system.size
        mean, factor = belief.mean[:size], belief.factor
        if affine and self.rule.square:
            first = torch.func.vmap(fn, 1, 1)(factor[:size]) - fn(torch.zeros_like(mean))[:, None]
            return linear_image(fn(mean), first), factor
        if self.rule.square and factor.shape[0] != factor.shape[1]:
            factor = triangularize(factor)
        width = size if self.rule.square else factor.shape[1]
        image = self.rule.image(self.system, fn, mean, factor[:size, :width], to)
        return image._replace(first=_pad(image.first.T, factor.shape[1]).T), factor

    def _noise(self, gain: Map, belief: Belief, varies: bool) -> Tensor:
        mean, factor = belief.mean[: self.system.size], belief.factor[: self.system.size]
        if not (varies and self.rule.square):
            return dense(gain(mean))
        return dense(self.rule.average_noise(self.system, gain, mean, triangularize(factor)))
