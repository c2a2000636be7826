"""Rank a model's unknowns by how well the data can identify them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._errors import FilterError
from .._filters.open_loop import Trajectory
from .._jackknife.objective import Objective
from .._jackknife.starts import first_guesses
from .._jackknife.tangent import Tangent
from .._jackknife.units import spread_of
from .._model.arguments import check_number
from .._model.base import StateSpaceModel
from .._model.coding import Coding
from .._model.problem import Settings, pose
from .._model.resolver import Needs
from .._model.stepping import describe_faults
from .._model.unknowns import as_tensor, find_unknowns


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
    y: Any = None,
    times: Any = None,
    *,
    inputs: Any = None,
    params: Mapping[str, Any] | None = None,
    start_time: Any = None,
    at: Mapping[str, Any] | None = None,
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
    problem = pose(
        Settings(model, **options), Needs(True, True, True), y, times, inputs, params, start_time
    )
    problem = replace(problem, system=problem.system.integrated())
    if (
        y is None
        and "initial_mean" in problem.free
        and problem.free["initial_mean"].unset
        and "initial_mean" not in at
    ):
        raise ValueError(
            "`initial_mean` is not set, and there is no `y` to guess it from. Give one of them."
        )
    xs = problem.xs
    coding = problem.coding
    ranked = Coding(b for b in coding if b.kind != "noise" and b.name != "observation_cov")
    if not ranked:
        raise ValueError(
            "The model has no unknown to rank. Declare some as PyroParam or PyroSample."
        )
    with torch.no_grad():
        start, _ = first_guesses(problem, problem.free, xs, problem.p)
        psi = start["@guess"].clone()
        for block in [block for block in ranked if block.name in at]:
            psi[:, coding.slices[block.name]] = block.encode(
                as_tensor(at[block.name], psi.device).to(psi.dtype)
            )
        objective = Objective(
            problem, Tangent(Trajectory(problem.system, frozenset()), coding), xs, problem.p, start
        )
        run = objective.run(
            psi,
            torch.arange(problem.count, device=psi.device),
            keep=frozenset(["predicted", "response", "spread"]),
        )
    if not run.outputs["response"].isfinite().all():
        raise FilterError(
            "At these values "
            f"{describe_faults(problem.rows.locate(run.carry['fault']), problem.batch)} Give "
            "others in `at`."
        )
    known = "observation_cov" not in problem.free and bool(
        (run.outputs["spread"].norm(dim=-1) > 0).all()
    )
    unit = (
        run.outputs["spread"].norm(dim=-1)
        if known
        else spread_of(run.outputs["predicted"]).size[:, None]
    )
    columns = [i for b in ranked for i in range(coding.size)[coding.slices[b.name]]]
    matrix = problem.rows.restrict(
        {
            "": run.outputs["response"].mT * start["@scale"][:, None, None] / unit[..., None],
            "y": xs["y"],
        }
    )
    readings = matrix[""].flatten(0, 2) if y is None else matrix[""][~matrix["y"].isnan()]
    unused = [
        name
        for name in find_unknowns(model)
        if name in problem.values and name not in (params or ())
    ]
    names = ranked.labels({"initial_mean": problem.system.states}) + unused
    return _rank(torch.nn.functional.pad(readings[:, columns], (0, len(unused))), names, tolerance)


def _rank(matrix: Tensor, names: list[str], tolerance: float) -> SubsetSelection:
    rest = matrix.clone()
    order: list[int] = []
    scores: list[float] = []
    for _ in names:
        norms = rest.norm(dim=0)
        norms[order] = -1
        order.append(best := int(norms.argmax()))
        scores.append(float(norms[best]))
        if scores[-1] > 0:
            direction = rest[:, best] / scores[-1]
            rest = rest - direction[:, None] * (direction @ rest)
    scores = [score / (scores[0] or 1) for score in scores]
    good = [i for i, score in zip(order, scores, strict=True) if score > tolerance]
    norms, groups = matrix.norm(dim=0), []
    for i in order[len(good) :]:
        partners = []
        if norms[i] > tolerance * norms.max():
            shares = torch.linalg.lstsq(
                matrix[:, good] / norms[good], matrix[:, i : i + 1] / norms[i]
            ).solution[:, 0]
            partners = [
                j for j, share in zip(good, shares.abs().tolist(), strict=True) if share > 0.05
            ]
        groups.append(tuple(names[j] for j in sorted([*partners, i])))
    ranking = [names[i] for i in order]
    return SubsetSelection(
        ranking, dict(zip(ranking, scores, strict=True)), ranking[: len(good)], groups, matrix
    )
