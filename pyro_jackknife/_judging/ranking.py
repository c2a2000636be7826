"""Rank fits to the same data by their evidence, or by information criteria."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arguments import listed, names_of
from .._driver.rerun import Rerun
from .._estimators.base import Estimator
from .._ops.batches import for_each
from .._results.mixture import Mixture
from .._results.result import Result
from .._results.tables import array

if TYPE_CHECKING:
    import pandas as pd


class Scored(NamedTuple):
    log_likelihood: Tensor
    own: int
    """The unknown numbers that each series has to itself."""
    shared: int
    start: str
    evidence: Tensor | None = None
    """Its logarithm and the error of that, `(series, 2)`, if every prior is the user's own."""


def scored(name: str, fit: Result) -> Scored:
    if not isinstance(fit, Result) or fit._info.kind != "filtered":
        raise TypeError(f"`{name}` must be the result of a run, and not smoothed or a forecast.")
    if isinstance(fit._source, Mixture):
        raise TypeError(f"`{name}` is a pool of draws, which has no maximum to penalise.")
    run: Rerun = fit._source.run_of()
    problem = run.problem
    method = run.method
    if run.state is not None or any(getattr(method, k, None) for k in ("drifting", "forgetting")):
        raise ValueError(
            f"`{name}` continues a stream, or lets its unknowns change, so it has no one "
            "likelihood to penalise. Compare its forecasts with pj.backtest."
        )
    total = fit._findings.log_likelihood.detach()
    if method._online and fit._posterior.layout:  # its own is a sum over changing estimates
        values = {k: v.nan_to_num(1.0)[None] for k, v in fit.params.items()}
        total = (
            run.filtered_at(values)
            .log_likelihood.flatten()
            .where(~fit.failed.flatten(), -torch.inf)
        )
    trace = problem.system.trace
    layout = (
        method._estimands(problem) if isinstance(method, Estimator) else problem.estimands
    ).layout
    start = "known"
    if layout != problem.estimands.layout or trace.reads("initial_mean") & problem.estimands.keys():
        start = "estimated"
    elif "initial_cov" in trace and not trace.reads("initial_cov") & problem.estimands.keys():
        values = {k: v[0] for k, v in problem.p.values.items()}
        if trace.run("initial_cov", problem.p.constants[0], values).any():
            start = "given a distribution"
    population = fit._posterior.population
    if population is not None:
        free = [block.size for block in population.layout if block.name not in problem.held]
        return Scored(total, 0, sum(free), start)
    names = listed(getattr(method, "shared", ()), layout.public.slices.keys() - {"initial_mean"})
    shared = len(layout.places(names))
    details = fit._findings.details
    evidence = None
    if "log_evidence" in details:
        total = details["best_log_likelihood"].fmax(total).where(~fit.failed.flatten(), -torch.inf)
        if all(v.prior for v in problem.estimands.values()) and layout == problem.estimands.layout:
            evidence = torch.stack([details["log_evidence"], details["log_evidence_error"]], 1)
    return Scored(total, layout.size - shared, shared, start, evidence)


def _check_alike(fits: Mapping[str, Result], scores: dict[str, Scored]) -> None:
    def data(fit: Result) -> list[Tensor]:
        remarks, parts = (
            fit._source.run_of().data.remarks,
            [fit._history[k] for k in ("y", "times")],
        )
        sides = (
            torch.zeros_like(parts[0])
            if remarks is None
            else remarks.chunk(2, -1)[1].reshape(parts[0].shape)
        )
        return [v.cpu().nan_to_num(torch.pi) for v in for_each([*parts, sides], fit.failed.numel())]

    (first, fit), *others = fits.items()
    for name, other in others:
        if not all(map(torch.equal, data(fit), data(other))):
            raise ValueError(
                f"`{first}` and `{name}` were fitted to different readings or times, so their "
                "likelihoods cannot be compared. Fit both to the same rows, in the same units."
            )
    kinds = {
        kind: [k for k, v in scores.items() if v.start == kind]
        for kind in ("estimated", "given a distribution")
    }
    if all(kinds.values()) and any(v.evidence is None for v in scores.values()):
        raise ValueError(
            f"The start is estimated in {names_of(kinds['estimated'])}, and is given a "
            f"distribution in {names_of(kinds['given a distribution'])}, whose width counts in the "
            "likelihood. Leave `initial_mean` and `initial_cov` unset in all, or set them in all."
        )


def _criteria(total: np.ndarray, unknowns: int, readings: np.ndarray) -> dict[str, np.ndarray]:
    room = readings - unknowns - 1.0
    correction = np.where(room > 0, 2 * unknowns * (unknowns + 1) / np.maximum(room, 1), np.inf)
    return {
        "log_likelihood": total,
        "unknowns": np.full(total.shape, unknowns),
        "aicc": 2 * (unknowns - total) + correction,
        "bic": unknowns * np.log(np.maximum(readings, 1)) - 2 * total,
    }


def _passes(fit: Result) -> np.ndarray:
    try:
        return fit.diagnostics().ok.flatten().cpu().numpy().astype(float)
    except AttributeError:  # no prediction errors were kept
        return np.full(fit.failed.numel(), np.nan)


def rank(fits: Mapping[str, Result], *, by_series: bool = False) -> "pd.DataFrame":
    """A pandas table that compares fits to the same data, the best first.

    Its columns are the `log_likelihood`, the number of `unknowns`, AIC with its small-sample
    correction (`aicc`), `bic`, the excess of `aicc` over the best (`delta`), and the share of
    series that pass the `diagnostics`. For a batch it adds up the series on which no fit failed,
    and counts those that each fit is `best_for` and has `failed`. `by_series` ranks within each
    series instead.

    If all are fits by `Bayes` whose every unknown has a prior of your own, they are ranked by
    `log_evidence` instead. `delta` is then twice the log Bayes factor against each.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('`fits` must map names to results, as in {"logistic": fit}.')
    return ranking_of(fits, {name: scored(name, fit) for name, fit in fits.items()}, by_series)


def ranking_of(
    fits: Mapping[str, Result], scores: dict[str, Scored], by_series: bool
) -> "pd.DataFrame":
    import pandas as pd

    if not all(isinstance(name, str) for name in fits):  # pandas would take a tuple for levels
        names = {repr(name): name for name in fits}
        table = ranking_of(
            {text: fits[name] for text, name in names.items()},
            {text: scores[name] for text, name in names.items()},
            by_series,
        )
        if by_series:
            own = pd.Index(map(names.get, table.index.levels[1]), tupleize_cols=False)
            return table.set_axis(table.index.set_levels([table.index.levels[0], own]))
        return table.set_axis(
            pd.Index(map(names.get, table.index), tupleize_cols=False, name="model")
        )
    _check_alike(fits, scores)
    first = next(iter(fits.values()))
    readings = (
        for_each(~first._history["y"].isnan(), first.failed.numel()).sum((1, 2)).cpu().numpy()
    )
    by_evidence = all(v.evidence is not None for v in scores.values())
    tables = {}
    for name, v in scores.items():
        tables[name] = pd.DataFrame(_criteria(array(v.log_likelihood), v.own, readings))
        if v.evidence is not None and by_evidence:
            tables[name][["log_evidence", "log_evidence_error"]] = array(v.evidence)
        tables[name]["diagnostics"] = _passes(fits[name])
    each = pd.concat(tables, names=["model", "series"])

    def loss(table: pd.DataFrame) -> pd.Series:
        return -2 * table["log_evidence"] if by_evidence else table["aicc"]

    pooled = [name for name, v in scores.items() if v.shared]
    if by_series:
        if pooled:
            raise ValueError(f"In {names_of(pooled)} the series share unknowns. Drop by_series.")
        each.insert(4, "delta", loss(each) - loss(each).groupby("series").transform("min"))
        return each.swaplevel().sort_values(["series", "delta"], kind="stable")
    sound = np.isfinite(each["log_likelihood"])
    common = sound.groupby("series").all().to_numpy()
    if by_evidence and pooled and not common.all():
        raise ValueError("A pool's evidence is of all its series. Leave out those that fail.")
    if not common.any():
        raise ValueError(
            "There is no series on which every fit succeeded. Leave out those that fail."
        )
    rows = {}
    for name, v in scores.items():
        own = each.loc[name][common]
        unknowns = v.shared + v.own * len(own)
        whole = _criteria(own["log_likelihood"].sum(), unknowns, readings[common].sum())
        # Series that are fitted apart each have their own correction.
        rows[name] = {k: (u if pooled else own[k].sum()).item() for k, u in whole.items()}
        if by_evidence:
            own = own[:1] if v.shared else own  # a pool has one evidence for all its series
            rows[name]["log_evidence"] = own["log_evidence"].sum()
            rows[name]["log_evidence_error"] = np.linalg.norm(own["log_evidence_error"])
        rows[name]["diagnostics"] = each.loc[name]["diagnostics"].mean()
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    table.insert(4, "delta", loss(table) - loss(table).min())
    if first._info.batch and not pooled:
        winners = loss(each).unstack("model")[list(fits)][common].idxmin(axis=1)
        table["best_for"] = winners.value_counts().reindex(table.index, fill_value=0)
    if first._info.batch:
        table["failed"] = (~sound).groupby("model").sum()
    return table.sort_values("delta", kind="stable")
