"""Where a stream stopped."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.dates import Calendar
from .._data.rows import Position
from .._model.fingerprint import Equations, Fingerprint
from .._ops.nested import Tensors, map_tensors

_RECENT = 200
"""A stream is judged on about so many rows, or on all those of a longer run."""


def with_errors(earlier: tuple[Tensors, ...], errors: Tensors) -> tuple[Tensors, ...]:
    """What a stream keeps after a run. A short run's errors are not copied."""
    rows = errors["innovations"].shape[1]
    if rows > 2 * _RECENT:
        errors = map_tensors(lambda v: v[:, -_RECENT:].clone(), errors)
    if rows >= _RECENT:
        return (errors,)
    if len(earlier) * rows < _RECENT:
        return (*earlier, errors)
    return (*earlier[-(_RECENT // rows) :], errors)


def joined_errors(runs: list[Tensors]) -> Tensors:
    """Those that every run has."""
    names = [name for name in runs[-1] if all(name in run for run in runs)]
    return {name: torch.cat([run[name] for run in runs], 1) for name in names}


@dataclass(eq=False, repr=False)
class State:
    """All that an online method needs to go on. Pass it as `state=`, or store it with `save`.

    It holds no autograd graph, and its size is bounded.
    """

    _identity: dict[str, object]
    """The method, model and options that it belongs to."""
    _batch: torch.Size
    _position: Position
    _log_likelihood: Tensor
    _carry: object
    """The method's own record; or, from a checkpoint, that record as a flat table."""
    _calendar: Calendar | None
    _equations: Equations | Fingerprint
    """By which a checkpoint knows its model."""
    _errors: tuple[Tensors, ...] = ()
    """The prediction errors of the latest runs, by which the next ones are judged too."""

    def _shaped(self, tensor: Tensor) -> Tensor:
        return tensor.expand(self._batch.numel()).reshape(self._batch)

    @property
    def time(self) -> Tensor:
        """The time of the last row, `(*batch,)`."""
        return self._shaped(self._position.time)

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood of the whole stream so far, `(*batch,)`."""
        return self._shaped(self._log_likelihood)

    def _map(self, fn: Callable[[Tensor], Tensor]) -> "State":
        return replace(
            self,
            _position=map_tensors(fn, self._position),
            _log_likelihood=fn(self._log_likelihood),
            _carry=map_tensors(fn, self._carry),
            _errors=map_tensors(fn, self._errors),
        )

    def _to(self, device: torch.device) -> "State":
        return self if self._position.time.device == device else self._map(lambda v: v.to(device))

    def _check(self, identity: dict[str, object]) -> None:
        for name, value in identity.items():
            if self._identity.get(name) != value:
                raise ValueError(
                    f"`state` was made with {name} = {self._identity.get(name)!r}, but this run "
                    f"has {name} = {value!r}. Continue it with the method, model and params that "
                    "made it."
                )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_equations": self._equations.fingerprint()}

    def __repr__(self) -> str:
        return (
            f"<State of {self._identity['method']} on {self._identity['model']}: batch "
            f"{tuple(self._batch)}, after {int(self._position.rows.max())} rows>"
        )
