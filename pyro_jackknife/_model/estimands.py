"""What is known about an unknown before any data are seen."""

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal
from torch.distributions.constraints import Constraint

from .._errors import ModelError
from .._ops.private_draws import OwnGenerator
from .layout import Block, ParameterLayout, make_block

_ONE_SIGMA = 0.15865525393145707
"""The probability below minus one standard deviation."""
_LOGITS = (-80.0, 15.9)
"""Pyro clamps a guess at or beyond the end of an interval to just outside these."""
_DRAWS = 2001
"""These give a prior's spread within a few percent, which is enough for a scale."""


class Estimand(NamedTuple):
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


class Estimands(dict[str, Estimand]):
    """All that a method is to estimate, by name."""

    @property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(v.block for v in self.values())

    def marks(self, like: Tensor, test: Callable[[Estimand], object]) -> Tensor:
        return self.layout.marks(like, lambda block: test(self[block.name]))

    def parameters(self, like: Tensor) -> Tensor:
        """Which coordinates are the model's parameters, and not its noise or initial state."""
        return self.marks(like, lambda v: not v.unset)

    def is_unset(self, name: str) -> bool:
        return name in self and self[name].unset

    def guesses(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and the scales of all the coordinates."""
        centers, scales = zip(
            *[(v.center.to(like), v.scale.to(like)) for v in self.values()], strict=True
        )
        return torch.cat(centers), torch.cat(scales)


def guess_scale(block: Block, center: Tensor) -> Tensor:
    """1 on a logarithmic scale; for a real number its own size, or 1 if it is zero."""
    return torch.where(center == 0, 1.0, center.abs()) if block.real else torch.ones_like(center)


def from_guess(name: str, value: Tensor, constraint: Constraint) -> Estimand:
    block = make_block(name, value.shape, constraint)
    center = block.encode(value.detach())
    stuck = bool(block.low and block.high) & ((center < _LOGITS[0]) | (center > _LOGITS[1]))
    if (stuck | ~center.isfinite()).any():
        raise ModelError(
            f"The guess for `{name}` is not strictly inside its constraint. Move it inside."
        )
    return Estimand(block, center, guess_scale(block, center))


def block_of(name: str, prior: Distribution) -> Block:
    return make_block(name, prior.batch_shape + prior.event_shape, cast(Constraint, prior.support))


def from_prior(name: str, prior: Distribution, moved: Distribution | None = None) -> Estimand:
    """The prior's median and central 68%, which are exact for normal and log-normal priors.

    `moved` is the same prior at other values of the unknowns that it reads. A bound that differs
    there is no constraint on the coordinates.
    """
    block = block_of(name, prior)
    shape = block.shape
    if moved is not None:
        other = block_of(name, moved)
        block = block._replace(
            low=block.low * (block.low == other.low), high=block.high * (block.high == other.high)
        )
    if isinstance(prior, ImproperUniform):  # it has no draws, so any start will do
        return placeholder(block)._replace(prior=True, unset=False)
    while isinstance(prior, Independent):
        prior = prior.base_dist
    if isinstance(prior, MultivariateNormal) and len(shape) == 1:
        return Estimand(
            block, prior.loc.detach().double(), prior.scale_tril.detach().double(), True
        )
    with torch.no_grad(), OwnGenerator(0):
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
            points = block.encode(prior.sample((_DRAWS,)).double()).nanquantile(levels, dim=0)
    return Estimand(block, points[1], (points[2] - points[0]).abs() / 2, True)


def _defined_together(cls: type, *names: str) -> bool:
    return all(
        base.__module__.startswith(("torch.", "pyro."))
        or names[0] in vars(base)
        or not any(name in vars(base) for name in names)
        for base in cls.__mro__
    )


def from_unset(name: str, size: int, partial: Tensor | None, correlated: bool) -> Estimand:
    """An unset reserved attribute, or a covariance whose NaN entries are to be estimated."""
    if name == "initial_mean":
        return placeholder(Block(name, (size,)))
    if partial is None:
        partial = torch.full((size, size) if correlated else (size,), torch.nan, device="cpu")
    if partial.dim() < 2:
        partial = torch.diag_embed(partial.expand(size))
    symmetric = torch.allclose(partial, partial.T, atol=0, equal_nan=True)
    if not symmetric or (partial.diagonal() < 0).any():
        raise ModelError(
            f"`{name}` must be symmetric, NaN entries included, with no negative variance."
        )
    entries = tuple(v if v == v else None for v in partial.flatten().tolist())
    return placeholder(Block(name, (size, size), "noise", entries))


def placeholder(block: Block) -> Estimand:
    """An unknown whose guess is to come from the data."""
    zeros = torch.zeros(block.size, dtype=torch.float64, device="cpu")
    return Estimand(block, zeros, zeros + 1, unset=True)
