"""What is known about an unknown before any data are seen."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal

from .._errors import ModelError
from .._ops.random import seeded
from .coding import Block, make_block

_ONE_SIGMA = 0.15865525393145707


class Free(NamedTuple):
    """An unknown to estimate, with its guess and rough spread in unconstrained coordinates."""

    block: Block
    center: Tensor
    factor: Tensor
    """`(size, size)` for a correlated prior, and otherwise the scales `(size,)`."""
    prior: bool = False
    unset: bool = False
    """Whether the guess is a placeholder, to be replaced from the data."""

    @property
    def scale(self) -> Tensor:
        return self.factor if self.factor.dim() == 1 else self.factor.norm(dim=1)


def guess_scale(block: Block, center: Tensor) -> Tensor:
    """1 on a logarithmic scale; for a real number its own size, or 1 if it is zero."""
    if block.kind != "bounded" or block.low or block.high:
        return torch.ones_like(center)
    return torch.where(center == 0, 1.0, center.abs())


def free_parameter(name: str, value: Tensor, constraint: Any) -> Free:
    block = make_block(name, value.shape, constraint)
    center = block.encode(value.detach())
    if not center.isfinite().all():
        raise ModelError(
            f"The guess for `{name}` is not strictly inside its constraint. Move it inside."
        )
    return Free(block, center, guess_scale(block, center))


def free_sample(name: str, prior: Any) -> Free:
    """The prior's median and central 68%, which are exact for normal and log-normal priors."""
    shape = prior.batch_shape + prior.event_shape
    block = make_block(name, shape, prior.support)
    while isinstance(prior, Independent):
        prior = prior.base_dist
    if isinstance(prior, MultivariateNormal) and len(shape) == 1:
        return Free(block, prior.loc.detach().double(), prior.scale_tril.detach().double(), True)
    with torch.no_grad(), seeded(0):
        draws = prior.sample((1,))
        levels = torch.tensor(
            [_ONE_SIGMA, 0.5, 1 - _ONE_SIGMA], dtype=torch.float64, device=draws.device
        )
        try:
            # A subclass may change the law and inherit the quantile function, as a truncation does.
            if prior.event_shape or not _defined_together(type(prior), "icdf", "sample", "support"):
                raise NotImplementedError
            points = block.encode(
                prior.icdf(levels.reshape(3, *(1,) * len(shape))).expand(3, *shape)
            )
        except NotImplementedError:
            points = block.encode(prior.sample((2001,)).double()).nanquantile(levels, dim=0)
    return Free(block, points[1], (points[2] - points[0]).abs() / 2, True)


def _defined_together(cls: type, *names: str) -> bool:
    return all(
        base.__module__.startswith(("torch.", "pyro."))
        or names[0] in vars(base)
        or not any(name in vars(base) for name in names)
        for base in cls.__mro__
    )


def free_reserved(name: str, size: int, partial: Tensor | None, correlated: bool) -> Free:
    """An unset reserved attribute, or a covariance whose NaN entries are to be estimated."""
    if name == "initial_mean":
        block = Block(name, (size,))
    else:
        if partial is None:
            partial = torch.full((size, size) if correlated else (size,), torch.nan, device="cpu")
        if partial.dim() < 2:
            partial = torch.diag_embed(partial.expand(size))
        if (
            not torch.allclose(partial, partial.T, atol=0, equal_nan=True)
            or (partial.diagonal() < 0).any()
        ):
            raise ModelError(
                f"`{name}` must be symmetric, NaN entries included, with no negative variance."
            )
        block = Block(
            name,
            (size, size),
            "noise",
            tuple(v if v == v else None for v in partial.flatten().tolist()),
        )
    zeros = torch.zeros(block.size, dtype=torch.float64, device="cpu")
    return Free(block, zeros, zeros + 1, unset=True)
