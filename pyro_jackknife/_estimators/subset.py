"""Rank a model's unknowns by how well the data can identify them."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._arguments import Numbers, Params, Times, as_tensor, check_number
from .._data.data import Inputs, read_data
from .._data.events import Events
from .._driver.outcome import describe_faults
from .._driver.problem import pose
from .._driver.settings import Settings
from .._errors import FilterError
from .._fitting.derivatives import noise_free
from .._fitting.objective import Objective
from .._fitting.readings import spread_of
from .._fitting.starts import first_guesses
from .._fitting.summing import Summing
from .._model.base import StateSpaceModel
from .._model.layout import ParameterLayout
from .._model.unknowns import find_unknowns
from .._model.values import Needs

_PARTNER = 0.05
"""An unknown that supplies a smaller share of another's sensitivity is not named with it."""


@dataclass(frozen=True, repr=False)
class SubsetSelection:
    """The unknowns in order of what each adds to those before it."""

    ranking: list[str]
    """Best first."""
    scores: dict[str, float]
    """The part of each sensitivity that earlier ones cannot imitate, relative to the first."""
    identifiable: list[str]
    """Those whose score is above the tolerance."""
    confounded: list[tuple[str, ...]]
    """Groups that cannot be told apart. A group of one has no effect on the outputs."""
    sensitivities: Tensor
    """`(readings, unknowns)`, for a change of one in a logarithm, or of a real number's size."""

    def __repr__(self) -> str:
        lines = [
            f"{name:<24}{self.scores[name]:10.2e}"
            + "  not identifiable" * (name not in self.identifiable)
            for name in self.ranking
        ]
        notes = [
            f"{' and '.join(g)} cannot be told apart."
            if len(g) > 1
            else f"{g[0]} has no effect on the outputs."
            for g in self.confounded
        ]
        return "\n".join(lines + notes)


def subset_selection(
    model: StateSpaceModel,
    y: Numbers | None = None,
    times: Times | None = None,
    *,
    inputs: Numbers | Inputs | None = None,
    params: Params | None = None,
    start_time: Times | None = None,
    events: Events | None = None,
    at: Params | None = None,
    tolerance: float = 1e-4,
    **options: Any,
) -> SubsetSelection:
    """Pivoted QR of the outputs' sensitivities along the noise-free trajectory.

    Args:
        model: Its unknowns are ranked, and so is an unset initial state.
        y: Says which readings exist, and gives first guesses. Without it, all of `times` count.
        times: As in `run`, like `inputs`, `params` and `start_time`. A batch is pooled.
        at: Values at which to take the sensitivities, in place of the guesses.
        tolerance: The score below which an unknown counts as not identifiable.
        options: `engine`, `solver`, `rtol` or `max_step`.
    """
    check_number("tolerance", tolerance, 0, 1)
    at = at or {}
    data = read_data(model, y, times, inputs, start_time, events=events)
    needs = Needs(unknowns=True, unset=True, noise_free=True)
    problem = pose(Settings(model, **options), needs, data, params)
    problem = replace(problem, system=problem.system.integrated())
    estimands = problem.estimands
    layout = estimands.layout
    rows = problem.each_rows()
    if y is None and estimands.is_unset("initial_mean") and "initial_mean" not in at:
        raise ValueError(
            "`initial_mean` is not set, and there is no `y` to guess it from. Give one of them."
        )
    ranked = ParameterLayout(b for b in layout if b.kind != "noise" and b.name != "observation_cov")
    if not ranked:
        raise ValueError(
            "The model has no unknown to rank. Declare some as PyroParam or PyroSample."
        )
    with torch.no_grad():
        penalty = first_guesses(problem, estimands, rows, problem.p).penalty
        psi = penalty.center.clone()
        summing = Summing(noise_free(problem.system, layout))
        for block in [block for block in ranked if block.name in at]:
            psi[:, layout.slices[block.name]] = block.encode(as_tensor(at[block.name], psi.device))
        objective = Objective(problem, summing, rows, problem.p, penalty)
        carry, path, *_ = objective.history(
            psi, problem.everyone, "predicted", "sensitivity", "spread"
        )
    if not path["sensitivity"].isfinite().all():
        faults = describe_faults(problem.locate(carry.fault), problem.batch)
        raise FilterError(f"At these values {faults} Give others in `at`.")
    unit = path["spread"].norm(dim=-1)
    if "observation_cov" in estimands or not (unit > 0).all():
        unit = spread_of(path["predicted"]).size[:, None]
    scaled = path["sensitivity"].mT * penalty.scale[:, None, None] / unit[..., None]
    matrix, seen = problem.grid.restrict({"matrix": scaled, "seen": ~rows.y.isnan()}).values()
    readings = (matrix.flatten(0, 2) if y is None else matrix[seen])[
        :, layout.places(ranked.slices)
    ]
    unused = [k for k in find_unknowns(model) if k in problem.values and k not in (params or ())]
    names = ranked.labels({"initial_mean": problem.system.states}) + unused
    return _rank(torch.nn.functional.pad(readings, (0, len(unused))), names, tolerance)


def _rank(matrix: Tensor, names: list[str], tolerance: float) -> SubsetSelection:
    """By Gram-Schmidt on the columns, taking the longest remainder each time."""
    rest = matrix.clone()
    order: list[int] = []
    scores: list[float] = []
    for _ in names:
        norms = rest.norm(dim=0)
        norms[order] = -1
        best = int(norms.argmax())
        order.append(best)
        scores.append(float(norms[best]))
        if scores[-1] > 0:
            direction = rest[:, best] / scores[-1]
            rest = rest - direction[:, None] * (direction @ rest)
    scores = [score / (scores[0] or 1) for score in scores]
    good = [i for i, score in zip(order, scores, strict=True) if score > tolerance]
    norms = matrix.norm(dim=0)
    groups = []
    for i in order[len(good) :]:
        partners = []
        if norms[i] > tolerance * norms.max():
            shares = torch.linalg.lstsq(
                matrix[:, good] / norms[good], matrix[:, i : i + 1] / norms[i]
            ).solution[:, 0]
            partners = [
                j for j, share in zip(good, shares.abs().tolist(), strict=True) if share > _PARTNER
            ]
        groups.append(tuple(names[j] for j in sorted([*partners, i])))
    ranking = [names[i] for i in order]
    return SubsetSelection(
        ranking, dict(zip(ranking, scores, strict=True)), ranking[: len(good)], groups, matrix
    )
