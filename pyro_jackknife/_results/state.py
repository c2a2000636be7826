"""Where a stream stopped."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.dates import Calendar
from .._data.rows import Position
from .._model.fingerprint import Equations, Fingerprint
from .._ops.nested import map_tensors


@dataclass(eq=False, repr=False)
class State:
    """All that an online method needs to go on. Pass it as `state=`, or store it with `save`.

    It holds no history and no autograd graph.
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
