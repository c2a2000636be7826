"""Where a stream stopped."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine import Tensors
from .._model.data import Calendar


@dataclass(eq=False, repr=False)
class State:
    """All that an online method needs to go on. Pass it as `state=`, or store it with `save`.

    It holds no history and no autograd graph.
    """

    _identity: dict[str, Any]
    _batch: torch.Size
    _position: Tensors
    _carry: Tensors
    _calendar: Calendar | None = None

    def _shaped(self, tensor: Tensor) -> Tensor:
        return tensor.expand(self._batch.numel()).reshape(self._batch)

    @property
    def time(self) -> Tensor:
        """The time of the last row, `(*batch,)`."""
        return self._shaped(self._position["time"])

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood of the whole stream so far, `(*batch,)`."""
        return self._shaped(self._position["log_likelihood"])

    def _check(self, identity: dict[str, Any]) -> None:
        for name, value in identity.items():
            if self._identity.get(name) != value:
                raise ValueError(
                    f"`state` was made with {name} = {self._identity.get(name)!r}, but this run "
                    f"has {name} = {value!r}. Continue it with the method, model and params that "
                    "made it."
                )

    def __repr__(self) -> str:
        rows = int(self._position["row"].max())
        return (
            f"<State of {self._identity['method']} on {self._identity['model']}: batch "
            f"{tuple(self._batch)}, after {rows} rows>"
        )
