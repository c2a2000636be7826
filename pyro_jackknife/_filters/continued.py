"""The law of a series' later rows, given its first ones, as `pyro.contrib.forecast` asks for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

if TYPE_CHECKING:
    from .distribution import FilterDistribution


class Continued(TorchDistribution):
    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, whole: FilterDistribution, first: Tensor) -> None:
        rows, m = whole.event_shape
        self.first = first
        self.later = rows - first.shape[-2]
        self.whole = whole
        batch = torch.broadcast_shapes(whole.batch_shape, first.shape[:-2])
        super().__init__(batch, torch.Size([self.later, m]), validate_args=False)

    def _unread(self) -> Tensor:
        return torch.nn.functional.pad(self.first, (0, 0, 0, self.later), value=torch.nan)

    def sample(self, sample_shape: Sequence[int] = torch.Size()) -> Tensor:
        whole = self.whole.expand([*sample_shape, *self.batch_shape])
        return whole._drawn_given(self._unread())[1][..., -self.later :, :].to(self.first.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(self.batch_shape, value.shape[:-2])
        both = torch.cat([v.expand(*batch, -1, -1) for v in (self.first, value)], -2)
        return self.whole.step_log_prob(both)[..., -self.later :].sum(-1)
