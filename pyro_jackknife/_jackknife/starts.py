"""First guesses, scales and weak penalties, from the data and in the data's own units."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._engine import Recurrence, Tensors, scan
from .._errors import ModelError
from .._filters.open_loop import Trajectory
from .._model.base import StateSpaceModel
from .._model.coding import Block, Coding
from .._model.free import Free, guess_scale
from .._model.problem import Problem
from .._model.unknowns import as_tensor
from .._ops.batches import select
from .._ops.derivatives import value_and_jacobians
from .._ops.least_squares import levenberg_marquardt
from .objective import scan_lanes
from .tangent import Tangent

# Where to look for a state that matches the first reading. Ties go to the earliest.
_MAGNITUDES = (0.0, 1.0, -1.0, *(10.0**k for k in (-2, 2, -4, 4, -6, 6, -9, 9)))
_EARLY = 10
_PEAK = 1 + math.log(2)
"""Twice its start, a variance alone explains the jumps in the data. From there the pull fades."""


@dataclass
class Spread:
    """What the readings say about units."""

    samples: Tensor
    """The first reading and four later ones, `(series, 5, m)`."""
    size: Tensor
    """The standard deviation of the readings, `(series, m)`."""
    jump: Tensor
    """The variance of their successive differences."""


def spread_of(y: Tensor) -> Spread:
    present = ~y.isnan()
    order = (~present).byte().argsort(dim=1, stable=True)
    packed = y.gather(1, order)

    def variance(v: Tensor) -> Tensor:
        return (v - v.nanmean(1, keepdim=True)).square().nanmean(1).nan_to_num()

    first, size = packed[:, 0].nan_to_num(), variance(y).sqrt()
    # An output that never moves has no unit but its own size.
    size = torch.where(
        size > 1e-13 * first.abs(), size, torch.where(first == 0, 1.0, 1e-3 * first.abs())
    )
    jump = variance(packed.diff(dim=1))
    places = present.sum(1, keepdim=True) * torch.arange(5, device=y.device)[:, None] // 5
    return Spread(
        packed.gather(1, places).nan_to_num(),
        size,
        torch.where(jump > 1e-20 * size**2, jump, 1e-4 * size**2),
    )


def _hooked(
    model: StateSpaceModel, free: dict[str, Free], xs: Tensors, centers: Tensors, scales: Tensors
) -> dict[str, tuple[bool, bool]]:
    """Apply the model's `guess`. Returns, by name, whether it gave a value and a scale."""
    told: dict[str, tuple[bool, bool]] = {}
    if type(model).guess is StateSpaceModel.guess:
        return told
    for s, y in enumerate(xs["y"].double()):
        seen = ~y.isnan().all(1)
        if seen.sum() < 2:
            continue
        for name, value in model.guess(y[seen], xs["when"][s % len(xs["when"]), seen, 1]).items():
            if name not in free or free[name].prior or free[name].block.kind == "noise":
                continue
            value, scale = value if isinstance(value, tuple) else (value, None)
            block = free[name].block
            try:
                center = block.encode(as_tensor(value, y.device).expand(block.shape))
            except RuntimeError:
                raise ModelError(
                    f"`guess` gives `{name}` the wrong shape; it must be {block.shape}."
                ) from None
            size = (
                guess_scale(block, center)
                if scale is None
                else as_tensor(scale, y.device).expand_as(center)
            )
            usable = (center + size).isfinite() & (size > 0)
            centers[name][s] = torch.where(usable, center, centers[name][s])
            scales[name][s] = torch.where(usable, size, scales[name][s])
            told[name] = True, scale is not None
    return told


def _observed(
    problem: Problem, xs: Tensors, p: Tensors, x: Tensor, series: Tensor
) -> tuple[Tensor, Tensor]:
    """`observe` and its Jacobian at the first row, for states `(lanes, n)`."""
    system = problem.system

    def step(carry: Tensors, row: Tensors, p: Tensors) -> tuple[Tensors, Tensors]:
        value, (jacobian,) = value_and_jacobians(
            lambda x: system.observe(p, row["when"][1], x, row.get("input")), carry["x"]
        )
        return carry, {"value": value, "jacobian": jacobian}

    rows = select({k: v[:, :1] for k, v in xs.items() if k in ("when", "input")}, series)
    found = scan(
        Recurrence(step, key=("observe", system)),
        {"x": x},
        rows,
        select(p, series),
        engine=problem.settings.engine,
    ).outputs
    return found["value"][:, 0], found["jacobian"][:, 0]


def _matching_states(
    problem: Problem, xs: Tensors, p: Tensors, targets: Tensor, size: Tensor
) -> Tensor:
    """The states `(series, k, n)` whose `observe` is nearest each of `(series, k, m)` readings."""
    system, (count, k, _) = problem.system, targets.shape
    magnitudes = targets.new_tensor(_MAGNITUDES[:1] if system.affine("observe") else _MAGNITUDES)
    series = torch.arange(count, device=size.device).repeat_interleave(k * len(magnitudes))
    goals = targets.flatten(0, 1).repeat_interleave(len(magnitudes), 0)

    def evaluate(x: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, jacobian = _observed(problem, xs, p, x, series[lanes])
        residual = (value - goals[lanes]) / size[series[lanes]]
        jacobian = jacobian / size[series[lanes], :, None]
        information = jacobian.mT @ jacobian
        return (
            residual.square().sum(1) / 2,
            (residual[:, None] @ jacobian)[:, 0],
            information + torch.diag_embed(1e-9 * information.diagonal(dim1=1, dim2=2)),
        )

    starts = magnitudes.repeat(count * k)[:, None].repeat(1, system.n)
    fit = levenberg_marquardt(evaluate, starts, tolerance=1e-12, trials=40)
    best = fit._replace(cost=fit.cost.clamp(min=1e-4)).best_of(len(magnitudes))
    return best.theta.unflatten(0, (count, k))


def _path(problem: Problem, xs: Tensors, p: Tensors, x: Tensor | None) -> Tensors:
    """A noise-free path from `x` or from the model's own start, with its response to that."""
    system, count = replace(problem.system.integrated(), shaken=False), len(xs["y"])
    recursion = Tangent(
        Trajectory(system, frozenset()),
        Coding([Block("@offset" if x is None else "@state", (system.n,))]),
        keep=frozenset(["mean", "response"]),
    )
    zero = xs["y"].new_zeros(count, system.n)
    p = (
        p
        | dict.fromkeys(("@guess", "@stiffness", "@pull"), zero)
        | {"@psi": zero if x is None else x}
    )
    return scan_lanes(recursion, problem, None, xs, p, count).outputs


def _state_units(
    problem: Problem, xs: Tensors, p: Tensors, states: Tensor, spread: Spread
) -> tuple[Tensor, Tensor, Tensor]:
    """Each state's scale, its jump variance, and whether it is hidden from a single reading.

    `states` holds the first state of each series and perhaps later ones, `(series, k, n)`. Taking
    their median response guards against one that sits where `observe` is level.
    """
    x, series = states[:, 0], torch.arange(len(states), device=states.device)
    slopes = _observed(
        problem, xs, p, states.flatten(0, 1), series.repeat_interleave(states.shape[1])
    )[1]
    response = slopes.mT.abs().nan_to_num(0.0, 0.0).unflatten(0, states.shape[:2]).median(1).values
    hidden = (response == 0).all(2)
    if hidden.any():
        later = _path(problem, xs, p, x)["response"].abs().nan_to_num(0.0, 0.0)
        early = ((~xs["y"].isnan()).any(2).cumsum(1) <= max(_EARLY, 2 * x.shape[1]))[
            ..., None, None
        ]
        for found in ((later * early).amax(1), later.amax(1)):
            response = torch.where((response == 0).all(2, keepdim=True), found, response)
    scale = (spread.size[:, None] / response).amin(2)
    jump = (spread.jump[:, None] / response**2).amin(2)
    fallback = torch.where(x == 0, 1.0, x.abs())
    return (
        torch.where(scale.isfinite(), scale, fallback),
        torch.where(jump.isfinite(), jump, 1e-2 * fallback**2),
        hidden,
    )


def state_scales(problem: Problem, xs: Tensors, p: Tensors, x: Tensor) -> Tensor:
    """How far each state must move to shift the early outputs by their own spread."""
    return _state_units(problem, xs, p, x[:, None], spread_of(xs["y"]))[0]


def first_guesses(
    problem: Problem, free: dict[str, Free], xs: Tensors, p: Tensors, drifting: tuple[str, ...] = ()
) -> tuple[Tensors, Tensor]:
    """Penalties and bounds by name, each `(series, p)`, and the starts `(series, count, p)`.

    `xs["y"]` has one row for each series.
    """
    system, y = problem.system, xs["y"]
    count, coding, spread = len(y), Coding(v.block for v in free.values()), spread_of(y)
    centers, scales = (
        {k: get(v).to(y).repeat(count, 1) for k, v in free.items()}
        for get in (lambda v: v.center, lambda v: v.scale)
    )
    told = _hooked(problem.settings.model, free, xs, centers, scales)
    if "observation_cov" in free and free["observation_cov"].unset:
        which = free["observation_cov"].block.variances
        centers["observation_cov"][:, : len(which)] = (spread.jump[:, which] / 4).log()
    gaps = (
        xs["when"][..., 2]
        if system.kind == "transition"
        else xs["when"][..., 1] - xs["when"][..., 0]
    )
    step = (gaps.sum(1) / ((~y.isnan()).any(2).sum(1) - 1).clamp(min=1)).to(y.dtype)[:, None]
    step = torch.where(step > 0, step, 1.0)
    unset = [
        name
        for name in ("initial_mean", "@offset", "process_cov")
        if name in free and free[name].unset
    ]
    shifts, peaks = y.new_zeros(count, 1, coding.size), y.new_full((count, coding.size), _PEAK)
    if unset:
        p = p | {k: v.block.decode(centers[k]) for k, v in free.items() if k[0] != "@"}
        if "initial_mean" not in unset:
            states = _path(problem, {k: v[:, :1] for k, v in xs.items()}, p, None)["mean"]
        elif "initial_mean" in told:
            states = centers["initial_mean"][:, None]
        else:
            targets = spread.samples[:, :1] if system.affine("observe") else spread.samples
            states = _matching_states(problem, xs, p, targets, spread.size)
        x, (scale, jump, hidden) = states[:, 0], _state_units(problem, xs, p, states, spread)
        if "process_cov" in unset:
            which = free["process_cov"].block.variances
            centers["process_cov"][:, : len(which)] = (jump / (2 * step))[:, which].log()
            peaks[:, coding.slices["process_cov"]][:, : len(which)] *= ~hidden[:, which]
        if "@offset" in unset:
            scales["@offset"] = scale
        if "initial_mean" in unset:
            positive = torch.tensor(system.marks(system.positive), device=y.device)
            centers["initial_mean"] = torch.where(
                positive & (x <= 0), torch.where(hidden, 0.5, 0.05) * scale, x
            )
            if not told.get("initial_mean", (False, False))[1]:
                scales["initial_mean"] = scale
            if hidden.any() and "initial_mean" not in told:
                shifts = shifts.repeat(1, 3, 1)
                shifts[:, 1:, coding.slices["initial_mean"]] = torch.stack(
                    [hidden * scale, (hidden & ~positive) * -scale], 1
                )
    if drifting:
        sizes = torch.cat([scales[name] for name in drifting], 1)
        centers["@walk"] = ((0.1 * sizes) ** 2 / step).log()
    guess, scale = (torch.cat([group[k] for k in free], 1) for group in (centers, scales))
    return _penalties(free, coding, guess, scale, peaks), guess[:, None] + shifts


def _penalties(
    free: dict[str, Free], coding: Coding, guess: Tensor, scale: Tensor, peaks: Tensor
) -> Tensors:
    def marked(test: Any) -> Tensor:
        return guess.new_tensor(
            [bool(test(name, v)) for name, v in free.items() for _ in range(v.block.size)]
        ).expand_as(guess)

    prior = marked(lambda _, v: v.prior)
    variance = guess.new_tensor(coding.log_variances).expand_as(guess)
    # A pull of -log(variance) keeps a variance from collapsing. It turns round at a peak, or else
    # it would drive up a hidden state's noise, along with parameters that hide that state.
    pull = variance * marked(lambda name, _: name != "@walk")
    stiffness = (1 - prior) * (1 - pull) / (3 * scale) ** 2
    return {
        "@guess": guess + pull * peaks,
        "@scale": scale,
        "@stiffness": stiffness,
        "@pull": pull,
        "@prior": prior,
        "@curvature": stiffness + pull + prior / scale**2,
        "@low": torch.where(variance > 0, guess - 25, -torch.inf),
        "@high": torch.where(variance > 0, guess + 12, torch.inf),
    }


def with_offset(problem: Problem) -> dict[str, Free]:
    """The unknowns to estimate. A known initial mean with no covariance gets an unknown offset."""
    free = dict(problem.free)
    if (
        "initial_cov" not in problem.system.tape
        and not problem.system.tape.reads("initial_mean") & free.keys()
    ):
        zero = torch.zeros(problem.system.n, dtype=torch.float64, device="cpu")
        free["@offset"] = Free(Block("@offset", (problem.system.n,)), zero, zero + 1, unset=True)
    return free
