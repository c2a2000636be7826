"""Join results for consecutive pieces of a batch."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from .._data.rows import Position
from .._ops.batches import for_each
from .._ops.nested import Tensors, flatten, map_tensors, tensors_in, unflatten
from .posterior import DRAWS, Posterior
from .result import Result
from .state import State

T = TypeVar("T")


def _join(trees: list[T], counts: list[int]) -> T:
    """Along the axis of series. Zeros stand in for what a piece never needed."""
    groups = [flatten(tree) for tree in trees]
    joined = {}
    for key, like in {key: v for group in groups for key, v in group.items()}.items():
        parts = [g[key] if key in g else like.new_zeros(1, *like.shape[1:]) for g in groups]
        pairs = zip(parts, counts, strict=True)
        joined[key] = torch.cat([for_each(v, n) if len(v) == 1 else v for v, n in pairs])
    return unflatten(joined)


def _shared(whole: Tensor, parts: list[Tensor]) -> Tensor:
    """One row for all the series again, if every piece had just that one."""
    return whole[:1] if all(len(v) == 1 and torch.equal(v, parts[0]) for v in parts) else whole


def _padded_modes(modes: Tensors, most: int) -> Tensors:
    """A piece with fewer modes repeats its best, with no weight."""
    return {
        name: torch.cat([v, *[v[:, :1] * (name != "weight")] * (most - v.shape[1])], 1)
        for name, v in modes.items()
    }


def _padded_events(position: Position, most: int) -> Position:
    """With room for as many events, waiting or reached, as any piece has."""

    def padded(v: Tensor) -> Tensor:
        return torch.cat([v, v.new_full((len(v), most - v.shape[1], *v.shape[2:]), torch.nan)], 1)

    waiting, reached = map_tensors(
        lambda v: padded(v) if v.dim() > 1 else v, (position.waiting, position.reached)
    )
    return position._replace(waiting=waiting, reached=reached)


def _posterior(parts: list[Posterior], counts: list[int]) -> Posterior:
    """If any piece has draws, the Gaussian ones are drawn from."""
    if any(part.draws is not None for part in parts):
        parts = [
            part._replace(draws=part.coordinates(DRAWS, seed).transpose(0, 1))
            if part.draws is None
            else part
            for seed, part in enumerate(parts)
        ]
    return _join(parts, counts)._replace(layout=parts[0].layout)


def _state(states: list[State], counts: list[int], batch: torch.Size) -> State | None:
    """None if the pieces keep different numbers of modes, and so cannot go on as one stream."""
    lanes = {max(map(len, tensors_in(s._carry))) // n for s, n in zip(states, counts, strict=False)}
    if len(lanes) != 1:
        return None
    tables = tensors_in([(s._position.waiting, s._position.reached) for s in states])
    most = max([v.shape[1] for v in tables if v.dim() > 1], default=0)
    position, total, carry = _join(
        [(_padded_events(s._position, most), s._log_likelihood, s._carry) for s in states], counts
    )
    errors = _join([s._errors for s in states], counts) if states[0]._errors else ()
    return replace(
        states[0],
        _batch=batch,
        _position=position,
        _log_likelihood=total,
        _carry=carry,
        _errors=errors,
    )


def merge(pieces: list[Result]) -> Result:
    """Along the first batch axis. The result has no source."""
    counts = [piece._info.batch.numel() for piece in pieces]
    batch = torch.Size([sum(piece._info.batch[0] for piece in pieces), *pieces[0]._info.batch[1:]])
    notes = list(dict.fromkeys(note for piece in pieces for note in piece.notes))
    history = _join([piece._history for piece in pieces], counts)
    history["times"] = _shared(history["times"], [piece._history["times"] for piece in pieces])
    parts = [piece._findings for piece in pieces]
    most = max([v.shape[1] for part in parts for v in part.modes.values()], default=0)
    findings = _join([p._replace(modes=_padded_modes(p.modes, most)) for p in parts], counts)
    fixed = {k: _shared(v, [part.fixed[k] for part in parts]) for k, v in findings.fixed.items()}
    return Result(
        replace(pieces[0]._info, batch=batch, notes=notes),
        history,
        findings._replace(fixed=fixed),
        _posterior([piece._posterior for piece in pieces], counts),
        _state([piece._state for piece in pieces if piece._state is not None], counts, batch),
    )
