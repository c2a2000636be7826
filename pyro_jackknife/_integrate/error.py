"""Judge whether a substep is short enough for the mean, for the spread and for the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.system import Parameters, System
from .._ops.gaussian import color, wrap
from .._ops.nested import Tensors
from .advance import Span, moved
from .pulses import pulse_error

_UNEVEN = 0.382
"""Where a closed-form flow is cut. An even cut would miss an oscillation that fits the step."""
_ROUND_OFF = 64
"""A difference of up to so many units in the last place is no error."""
_SIMPSON = 11.0
"""Simpson's rule errs by about the square of the response's relative bend, over this."""
_ROUGH = 100.0
"""Noise that is sampled, or estimated anyway, may be so many times less accurate than the mean."""
_COARSE = 3000.0
"""A particle may err by so many times `rtol` of its noise: by default, 0.3% of each step's."""
_TAIL, _TAIL_ERROR = 3.0, 0.03
"""A draw of so many standard deviations must be followed to within this share of one. Among
thousands of paths, one that a steep drift throws far off would spoil the spread of them all."""
_GAIN_CHANGE = 0.1
"""The share by which a noise gain that depends on the state may change within a step."""
_STEPS_FOR_INHERITED, _STEPS_FOR_NOISE = 8, 64
"""Errors that no step removes, such as the bend of a state that only inherits its noise or a gain
that starts at zero, are harmless with so many steps in a gap."""


class Probe(NamedTuple):
    """Where a belief is, for the error estimate."""

    parameters: Parameters
    mean: Tensor
    factor: Tensor | None = None
    """None for a single draw."""
    reach: float = 1.0
    """The share of a standard deviation at which the belief feels the dynamics."""
    rough: bool = False
    """Whether the noise is being estimated, and so need not be exact."""
    coarse: bool = False
    """Whether it is a particle, whose errors count only beside its noise."""


def _typical(factor: Tensor) -> Tensor:
    """A deviation of typical size, in an arbitrary direction that no symmetry should spare."""
    count = factor.shape[-1]
    weights = torch.arange(count, dtype=factor.dtype, device=factor.device).mul(2.4).add(0.7).cos()
    return color(factor, weights * (2 / count) ** 0.5)


def step_error(system: System, probe: Probe, span: Span, gap: Tensor) -> Tensor:
    """The estimated error of a substep, as a multiple of what is allowed."""
    (p, x, factor, reach, rough, coarse), (t, h, u, *_) = probe, span
    rtol, angles = system.solver.rtol, system.state_angles
    integrated = system.kind == "drift" and not system.solver.external
    cut = 0.5 if integrated else _UNEVEN

    def go(points: Tensors, start: float, end: float) -> Tensors:
        """Move some states together, which takes far fewer operations than each alone."""

        def one(x: Tensor) -> Tensor:
            length = (end - start) * h if end - start < 1 else h
            return system.whole(moved(system, p, t + start * h if start else t, x, length, u), x)

        states = list(points.values())
        ends = torch.func.vmap(one)(torch.stack(states)) if len(states) > 1 else [one(*states)]
        return dict(zip(points, ends, strict=True))

    def kick(x: Tensor, when: float) -> Tensor:
        return reach * h.sqrt() * _typical(system.gain(p, t + when * h, x, u(t + when * h)))

    def worst(miss: Tensor, allowed: Tensor) -> Tensor:
        """Probes may stray where the model is undefined; only the mean has to be finite."""
        ratio = (miss.abs() / allowed)[: system.n]
        return torch.where(ratio == ratio, ratio, 0.0).amax()

    def up_to(steps: int, error: Tensor) -> Tensor:
        """An error that passes once the gap has so many steps."""
        return torch.where(h <= gap / steps, error.clamp(max=0.5), error)

    first = kick(x, 0) if system.noisy else torch.zeros_like(x)
    offset = first if factor is None else first + reach * _typical(factor)
    simpson, starts = system.noisy and not system.stiff, {"mean": x}
    if integrated and (factor is not None or (system.noisy and not coarse)):
        starts["offset"] = x + offset
    tails = {}
    if integrated and factor is None and system.noisy:
        tails = {"above": x + _TAIL * first, "below": x - _TAIL * first}
    starts |= tails
    kicked = {"early": x + first} if system.noisy else {}
    kicked |= {"mirrored": x - first} if system.noisy and system.stiff else {}
    middles = go(starts | kicked, 0, cut)
    ends = go(middles | ({"late": middles["mean"] + kick(x, cut)} if simpson else {}), cut, 1)
    end, fed = ends["mean"], first != 0
    size = torch.maximum(x.abs(), end.abs())
    least = _ROUND_OFF * torch.finfo(x.dtype).eps * size + torch.finfo(x.dtype).tiny
    spread = torch.zeros_like(x) if factor is None else (factor * factor).sum(1).sqrt()
    noise = torch.zeros_like(x)
    if system.noisy:  # a state's own, or what it inherits; a step that blew up must not inflate it
        noise = torch.where(fed, first.abs(), (ends["early"] - end).abs().minimum(x.abs()))
    slack = least + _COARSE * rtol * noise if coarse else least
    errors = [end.sum() - end.sum()]  # zero, or NaN where the mean has overflowed
    if integrated:  # one whole step against two halves
        direct = go(starts, 0, 1)
        miss = end - direct["mean"]
        errors += [miss.sum() - miss.sum(), worst(miss, rtol * (size + spread) + slack)]
        for name, start in tails.items():
            off = ends[name] - direct[name] - miss
            excess = worst(off, _TAIL_ERROR * noise + rtol * size + least)
            errors.append(excess * (excess > 1))  # it refuses a step, and does not size the next
            defined = system.call("drift", p, start, t=t, u=u(t)).sum().abs() < torch.inf
            overflowed = defined & ~(off.sum().abs() < torch.inf)
            errors.append(up_to(_STEPS_FOR_NOISE, torch.where(overflowed, torch.inf, 0.0).to(x)))
        if "offset" in starts:
            response = ends["offset"] - end
            scale = offset.abs() + response.abs() + (size if factor is None else reach * spread)
            miss = response - (direct["offset"] - direct["mean"])
            errors.append(worst(miss, rtol * scale + least))
            if system.stiff:  # there, a probe that is lost has overflowed in the exponential
                lost = torch.where(miss.sum().abs() < torch.inf, 0.0, torch.inf)
                errors.append(up_to(_STEPS_FOR_NOISE, lost.to(x)))
        if system.trace.pulses("drift"):
            errors.append(pulse_error(system, p, x, span))
    if simpson:
        last = kick(x if system.gain_varies else end, 1)
        early, late = (wrap(ends[name] - end, angles) for name in ("early", "late"))
        bend = (late - (1 - cut) * early - cut * last) / (2 * cut * (1 - cut))
        scale = torch.maximum(torch.maximum(early.abs(), late.abs()), last.abs()) + reach * spread
        leeway = _COARSE if coarse else _ROUGH if rough or factor is None else 1
        allowed = (_SIMPSON * leeway * rtol) ** 0.5 * scale
    elif system.noisy:
        # The stiff step holds the gain at its middle value, and takes the response as linear.
        tolerance = (_ROUGH * rtol) ** 0.5
        change = worst(kick(x, 1) - first, tolerance * first.abs() + least)
        errors.append(up_to(_STEPS_FOR_NOISE, change**2))
        up, down = (wrap(ends[name] - end, angles) for name in kicked)
        bend, allowed = up + down, tolerance * (first.abs() + (up - down).abs() + reach * spread)
    if system.noisy:
        own = worst(torch.where(fed, bend, 0.0), allowed + least) ** 2
        inherited = worst(torch.where(fed, 0.0, bend), allowed + least) ** 2
        errors.append(up_to(_STEPS_FOR_NOISE, own) if system.gain_varies else own)
        errors.append(up_to(_STEPS_FOR_INHERITED, inherited))
    if system.gain_varies:
        # A step's variance errs by about a quarter of the square of that share.
        share = (_SIMPSON * _COARSE * rtol) ** 0.5 if coarse else _GAIN_CHANGE
        change = worst(kick(end + first, 0) - first, share * first.abs() + least)
        errors.append(up_to(_STEPS_FOR_NOISE, change**2))
    return torch.stack(errors).amax()
