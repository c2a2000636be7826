"""Join results for consecutive pieces of a batch."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from .._data.rows import Position
from .._ops.batches import for_each
from .._ops.nested import Tensors, flatten, map_tensors, tensors_in, unflatten
from .estimates import Estimates
from .result import Result

T = TypeVar("T")


def _join(trees: list[T], counts: list[int]) -> T:
    """Zeros stand in for what a piece never needed."""
    groups, joined = [flatten(tree) for tree in trees], {}
    for key, like in {k: v for group in groups for k, v in group.items()}.items():
        parts = [g[key] if key in g else like.new_zeros(1, *like.shape[1:]) for g in groups]
        pairs = zip(parts, counts, strict=True)
        joined[key] = torch.cat([for_each(v, n) if len(v) == 1 else v for v, n in pairs])
    return unflatten(joined)


def _shared(whole: Tensor, parts: list[Tensor]) -> Tensor:
    """One row for all the series again, if every piece had just that one."""
    return whole[:1] if all(len(v) == 1 and torch.equal(v, parts[0]) for v in parts) else whole


def _padded(modes: Tensors, most: int) -> Tensors:
    """A piece with fewer modes repeats its best, with no weight."""
    return {
        k: torch.cat([v, *[v[:, :1] * (k != "weight")] * (most - v.shape[1])], 1)
        for k, v in modes.items()
    }


def _waiting(position: Position, most: int) -> Position:
    """With room for as many waiting events as any piece has."""

    def padded(v: Tensor) -> Tensor:
        return torch.cat([v, v.new_full((len(v), most - v.shape[1], *v.shape[2:]), torch.nan)], 1)

    return position._replace(waiting=map_tensors(padded, position.waiting))


def _estimates(parts: list[Estimates], counts: list[int]) -> Estimates:
    fixed = _join([e.fixed for e in parts], counts)
    fixed = {k: _shared(v, [e.fixed[k] for e in parts]) for k, v in fixed.items()}
    merged = Estimates(fixed, parts[0].layout)
    if merged.layout:
        merged.center, merged.cov = _join([(e.center, e.cov) for e in parts], counts)
    if any(e.skew is not None for e in parts):
        skews = [torch.zeros_like(e.center) if e.skew is None else e.skew for e in parts]
        merged.skew = _join(skews, counts)
    if sizes := [e.draws.shape[1] for e in parts if e.draws is not None]:
        merged.draws = torch.cat(
            [
                e.coordinates(sizes[0], 0).transpose(0, 1) if e.draws is None else e.draws
                for e in parts
            ]
        )
    return merged


def merge(pieces: list[Result], stack: bool = False) -> Result:
    """Along the first batch axis, or with `stack` along a new one. The result has no source."""
    first, counts = pieces[0], [piece._info.batch.numel() for piece in pieces]
    own = first._info.batch
    batch = torch.Size(
        [len(pieces), *own] if stack else [sum(piece._info.batch[0] for piece in pieces), *own[1:]]
    )
    notes = list(dict.fromkeys(note for piece in pieces for note in piece.notes))
    states, state = [piece._state for piece in pieces if piece._state is not None], None
    lanes = {max(map(len, tensors_in(s._carry))) // n for s, n in zip(states, counts, strict=False)}
    if len(lanes) == 1:  # pieces that keep different numbers of modes cannot go on as one stream
        most = max([w.times.shape[1] for s in states if (w := s._position.waiting)], default=0)
        position, total, carry = _join(
            [(_waiting(s._position, most), s._log_likelihood, s._carry) for s in states], counts
        )
        state = replace(
            states[0], _batch=batch, _position=position, _log_likelihood=total, _carry=carry
        )
    history = _join([piece._history for piece in pieces], counts)
    history["times"] = _shared(history["times"], [piece._history["times"] for piece in pieces])
    findings = [piece._findings for piece in pieces]
    most = max([v.shape[1] for f in findings for v in f.modes.values()], default=0)
    return Result(
        replace(first._info, batch=batch, notes=notes),
        history,
        _join([f._replace(modes=_padded(f.modes, most)) for f in findings], counts),
        _estimates([piece._estimates for piece in pieces], counts),
        state,
    )
