"""Check numerically that a model is a reflected diffusion with a polynomial drift, for `AMM`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._driver.problem import Problem
from .._errors import ModelError
from .._ops.nested import map_tensors
from .._trace.trace import Argument
from .moments import inverse_powers

_HIGHEST_DEGREE = 8
"""It is tested at eight times as many points, so that nothing else passes for a polynomial."""
_ROUND_OFF = 1e-8
"""The share of the drift by which it may miss one."""


class Family(NamedTuple):
    """The model, as the method sees it."""

    base: Tensor
    directions: Tensor
    inverse: Tensor
    """Maps the moments of the noise-free readings to those of the state."""
    variance: Tensor


def _refuse(reason: str) -> ModelError:
    return ModelError(f"AMM cannot serve this model: {reason}. PPEIM and Joint take any model.")


def _check_structure(problem: Problem, drift: str) -> None:
    system = problem.system
    trace = system.trace
    layout = problem.estimands.layout
    if system.n != 1 or len(system.observed) != 1 or problem.settings.model.inputs:
        raise _refuse("it needs one state, one output and no inputs")
    if not layout or any(not b.real for b in layout):
        raise _refuse("it needs unknowns, with no constraints, that are coefficients of the drift")
    timed = Argument.TIME in trace.reads(*trace.outputs)
    if timed or any(len(v) > 1 for v in problem.values.values()):
        raise _refuse("it must be the same at all times and for every series")
    fixed = [k for k in trace.outputs if k not in (drift, "flow", "initial_mean", "initial_cov")]
    if (
        "log_prob" in trace
        or system.noise_varies
        or system.gain_varies
        or not system.noisy_states
        or trace.reads(*fixed) & layout.slices.keys()
    ):
        raise _refuse(
            "its noise must be Gaussian, known and independent of the state, and only its drift "
            "may be unknown"
        )


def family_of(problem: Problem, method: str, degree: int) -> Family:
    """`method` and `degree` say how `observe` is inverted."""
    system = problem.system
    trace = system.trace
    layout = problem.estimands.layout
    drift = "transition" if system.kind == "transition" else "drift"
    _check_structure(problem, drift)
    p = map_tensors(lambda v: v[0].detach().double(), problem.p)

    def on(output: str, x: Tensor, psi: Tensor | None = None) -> Tensor:
        values = p if psi is None else p.given(layout.decode(psi))
        return torch.func.vmap(lambda x: system.evaluate(output, values, x=x[None]).reshape(()))(x)

    grid = torch.linspace(0, 1, 8 * _HIGHEST_DEGREE + 1, dtype=torch.float64, device=problem.device)
    if (
        drift not in trace
        or "project" not in trace
        or not torch.allclose(on("project", torch.cat([-grid, grid, 2 - grid])), grid.repeat(3))
    ):
        raise _refuse(
            "it needs a `drift` or `transition`, and a `project` that reflects into [0, 1]"
        )
    steps = on("observe", grid).diff()
    if not ((steps > 0).all() or (steps < 0).all()):
        raise _refuse("`observe` must rise or fall throughout [0, 1]")
    noise = system.gain(p, grid[0], grid.median()[None], None).square().sum()
    test = torch.arange(layout.size, device=grid.device).add(1.3).cos().double()
    points = torch.cat([test[None] * 0, torch.diag(torch.ones_like(test)), test[None]])
    ratios = (
        torch.stack(
            [on(drift, grid, psi) - (grid if drift == "transition" else 0) for psi in points]
        )
        / noise
    )
    ratios[1:] -= ratios[0].clone()
    slack = _ROUND_OFF * ratios.abs().max()
    if (ratios[-1] - test @ ratios[1:-1]).abs().max() > slack:
        raise _refuse("its drift is not linear in the unknowns")
    for width in range(1, _HIGHEST_DEGREE + 2):
        powers = torch.vander(grid, width, increasing=True)
        fitted = torch.linalg.lstsq(powers, ratios[:-1].T).solution
        if (powers @ fitted - ratios[:-1].T).abs().max() <= slack:
            break
    else:
        raise _refuse(f"its drift is not a polynomial of degree {_HIGHEST_DEGREE} or less")
    inverse = inverse_powers(
        lambda x: on("observe", torch.from_numpy(x).to(grid)).cpu().numpy(),
        layout.size + width,
        method,
        degree,
    )
    variance = system.noise(p, grid[0], grid.median()[None], None).square().sum()
    return Family(fitted[:, 0], fitted[:, 1:].T, torch.from_numpy(inverse).to(grid), variance)
