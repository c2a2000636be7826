"""Join results for consecutive pieces of a batch."""

from dataclasses import replace

import torch

from .._engine import Tensors
from .estimates import Estimates
from .result import Result


def _join(groups: list[Tensors], counts: list[int]) -> Tensors:
    joined = {}
    for name in dict.fromkeys(name for group in groups for name in group):
        like = next(group[name] for group in groups if name in group)
        # Zeros stand in for what a piece never needed.
        parts = [
            group[name] if name in group else like.new_zeros(count, *like.shape[1:])
            for group, count in zip(groups, counts, strict=True)
        ]
        if name.startswith("mode."):  # a piece with fewer modes repeats its best, with no weight
            most = max(part.shape[1] for part in parts)
            parts = [
                torch.cat([v, *[v[:, :1] * (name != "mode.weight")] * (most - v.shape[1])], 1)
                for v in parts
            ]
        if name == "times" and all(len(v) == 1 and torch.equal(v, like) for v in parts):
            joined[name] = like
        else:
            joined[name] = torch.cat(
                [
                    v.expand(count, *v.shape[1:]) if len(v) == 1 else v
                    for v, count in zip(parts, counts, strict=True)
                ]
            )
    return joined


def merge(pieces: list[Result], stack: bool = False) -> Result:
    """Along the first batch axis, or with `stack` along a new one. The result has no source."""
    first, counts = pieces[0], [piece._info.batch.numel() for piece in pieces]
    own = first._info.batch
    batch = torch.Size(
        [len(pieces), *own] if stack else [sum(piece._info.batch[0] for piece in pieces), *own[1:]]
    )
    notes = list(dict.fromkeys(note for piece in pieces for note in piece.notes))
    estimates = [piece._estimates for piece in pieces]
    fixed = _join([e.fixed for e in estimates], counts)
    for name, value in fixed.items():
        if all(len(e.fixed[name]) == 1 for e in estimates) and (value == value[0]).all():
            fixed[name] = value[:1]
    merged = Estimates(fixed, first._estimates.coding)
    if merged.coding:
        merged.center, merged.cov = (
            torch.cat([getattr(e, k) for e in estimates]) for k in ("center", "cov")
        )
        if sizes := [e.draws.shape[1] for e in estimates if e.draws is not None]:
            merged.draws = torch.cat(
                [
                    e.coordinates(sizes[0], 0).transpose(0, 1) if e.draws is None else e.draws
                    for e in estimates
                ]
            )
    states, state = [piece._state for piece in pieces if piece._state is not None], None
    # Pieces that keep different numbers of modes cannot go on as one stream.
    if (
        states
        and len(
            {
                max(len(v) for v in s._carry.values()) // count
                for s, count in zip(states, counts, strict=True)
            }
        )
        == 1
    ):
        state = replace(
            states[0],
            _batch=batch,
            _position=_join([s._position for s in states], counts),
            _carry=_join([s._carry for s in states], counts),
        )
    history, series = (
        _join([getattr(piece, k) for piece in pieces], counts) for k in ("_history", "_series")
    )
    return Result(replace(first._info, batch=batch, notes=notes), history, series, merged, state)
