"""The laws that `pyro.sample` may draw from inside a transition, and a draw's place in a trace."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from .._errors import ModelError
from .._ops import samplers
from .._ops.factors import safe_sqrt, solve_lower
from .._ops.gaussian import LOG_TWO_PI
from .._ops.internals import refuse_tracing
from .._ops.private_draws import KeyedDraws
from .._ops.random import fold
from .._ops.samplers import log_gamma, normals, uniforms


class Law(NamedTuple):
    """Each function takes the `parameters` last."""

    parameters: tuple[str, ...]
    sample: Callable[..., Tensor]
    moments: Callable[..., tuple[Tensor, Tensor]] | None = None
    """The mean and variance, where torch's own would not serve."""
    pathwise: bool = False
    """Whether a draw is a smooth function of the parameters, at a fixed key."""


def _student(key: Tensor, df: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    shrink = (df / 2).sqrt() * (-log_gamma(fold(key, 1), df / 2) / 2).exp()
    return loc + scale * shrink * normals(fold(key, 0), df)


def _laplace(key: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    u = uniforms(key, loc) - 0.5
    return loc - scale * u.sign() * (-2 * u.abs()).log1p()


def _negative_binomial(key: Tensor, total: Tensor, logits: Tensor) -> Tensor:
    return samplers.poisson(fold(key, 0), (log_gamma(fold(key, 1), total) + logits).exp())


_PLACED = ("loc", "scale")
NATIVE: dict[type, Law] = {
    dist.Normal: Law(_PLACED, lambda k, m, s: m + s * normals(k, m), pathwise=True),
    dist.MultivariateNormal: Law(
        ("loc", "scale_tril"),
        lambda k, m, lower: m + (lower * normals(k, m)[..., None, :]).sum(-1),
        lambda m, lower: (m, lower.square().sum(-1)),
        True,
    ),
    dist.LogNormal: Law(_PLACED, lambda k, m, s: (m + s * normals(k, m)).exp(), pathwise=True),
    dist.Laplace: Law(_PLACED, _laplace, pathwise=True),
    dist.Exponential: Law(("rate",), lambda k, r: -uniforms(k, r).log() / r, pathwise=True),
    dist.Uniform: Law(("low", "high"), lambda k, a, b: a + (b - a) * uniforms(k, a), pathwise=True),
    dist.StudentT: Law(
        ("df", *_PLACED), _student, lambda df, m, s: (m, s * s * df / (df - 2).clamp(min=0))
    ),
    dist.Gamma: Law(("concentration", "rate"), lambda k, a, r: log_gamma(k, a).exp() / r),
    dist.Beta: Law(
        ("concentration1", "concentration0"),
        lambda k, a, b: (log_gamma(fold(k, 0), a) - log_gamma(fold(k, 1), b)).sigmoid(),
    ),
    dist.Bernoulli: Law(("probs",), lambda k, p: (uniforms(k, p) < p) + 0 * p),
    dist.Categorical: Law(("probs",), samplers.categorical),
    dist.Binomial: Law(("total_count", "probs"), samplers.binomial),
    dist.Multinomial: Law(
        ("total_count", "probs"),
        samplers.multinomial,
        lambda n, p: (n[..., None] * p, torch.nan * p),  # its parts are far from independent
    ),
    dist.Poisson: Law(("rate",), samplers.poisson),
    dist.NegativeBinomial: Law(
        ("total_count", "logits"),
        _negative_binomial,
        lambda n, logits: (n * logits.exp(), n * logits.exp() * (1 + logits.exp())),
    ),
}
_NOT_NEGATIVE = (
    "scale",
    "rate",
    "df",
    "probs",
    "concentration",
    "concentration1",
    "concentration0",
)
SHIFTED = (dist.Normal, dist.MultivariateNormal, dist.Laplace, dist.StudentT)
"""A draw from these is its `loc` plus something that does not depend on that."""


class _Foreign(torch.autograd.Function):
    """torch's own sampler, for all lanes at once, on random numbers from their keys."""

    @staticmethod
    def forward(site: "Site", key: Tensor, *parameters: Tensor) -> Tensor:
        refuse_tracing(
            f"`{site.name}` is drawn from a {site.kind.__name__}, which has no native sampler",
            f"These have one: {', '.join(kind.__name__ for kind in NATIVE)}.",
        )
        with KeyedDraws(key):
            return site.distribution(*parameters).sample().to(torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        """There is no derivative."""

    @staticmethod
    def vmap(info: Any, axes: tuple, site: "Site", *args: Tensor) -> tuple[Tensor, int]:
        lanes = [
            v.expand(info.batch_size, *v.shape) if axis is None else v.movedim(axis, 0)
            for v, axis in zip(args, axes[1:], strict=True)
        ]
        return _Foreign.apply(site, *lanes), 0


@dataclass(frozen=True)
class Site:
    """A sample statement. In a trace it is a call, whose arguments are the law's parameters."""

    name: str
    kind: type
    parameters: tuple[str, ...]
    shape: tuple[int, ...]

    def __call__(self, *parameters: Tensor) -> Tensor:
        """A value to record the code that follows at. Every run replaces it."""
        return parameters[0].new_full(self.shape, 0.0 if self.kind is dist.Categorical else 0.5)

    def distribution(self, *parameters: Tensor) -> Any:
        return self.kind(**dict(zip(self.parameters, parameters, strict=True)), validate_args=False)

    @property
    def gaussian(self) -> bool:
        return self.kind in (dist.Normal, dist.MultivariateNormal)

    @property
    def pathwise(self) -> bool:
        return self.kind in NATIVE and NATIVE[self.kind].pathwise

    def sample(self, key: Tensor, *parameters: Tensor) -> Tensor:
        dtype = parameters[0].dtype
        given = [(v if self.pathwise else v.detach()).double() for v in parameters]
        law = NATIVE.get(self.kind)
        value = law.sample(key, *given) if law else _Foreign.apply(self, key, *given)
        return value.where(self._defined(*given), torch.nan).to(dtype)

    def _defined(self, *parameters: Tensor) -> Tensor:
        """Whether there is such a law. A scale of zero gives a sure value, and so passes."""
        given = dict(zip(self.parameters, parameters, strict=True))
        tests = [v.sum() == v.sum() for v in parameters[:1]]
        tests += [(v >= 0).all() for name, v in given.items() if name in _NOT_NEGATIVE]
        if self.kind is dist.Categorical:
            tests.append((given["probs"].sum(-1) > 0).all())
        elif "probs" in given:
            tests.append((given["probs"] <= 1).all())
        if self.kind is dist.Uniform:
            tests.append((given["low"] <= given["high"]).all())
        return torch.stack(tests).all()

    def moments(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """NaN or infinite where the law has none."""
        law, none = NATIVE.get(self.kind), parameters[0].new_full(self.shape, torch.nan)
        if law and law.moments:
            return law.moments(*parameters)
        try:
            found = self.distribution(*parameters)
            # Of a joint law torch gives the variances alone, and not how the parts go together.
            return (none, none) if found.event_shape else (found.mean, found.variance)
        except NotImplementedError:
            return none, none

    def standardized(self, white: Tensor, *parameters: Tensor) -> Tensor:
        """The value at so many standard deviations from the mean."""
        mean, variance = self.moments(*parameters)
        if self.kind is dist.MultivariateNormal:
            return mean + (parameters[1] * white[..., None, :]).sum(-1)
        # A Gaussian method's count can be slightly negative, and its variance with it.
        spread = parameters[1] if self.gaussian else safe_sqrt(variance.clamp(min=0))
        return mean + spread * white

    def log_prob(self, value: Tensor, *parameters: Tensor) -> Tensor:
        if self.kind is dist.MultivariateNormal and value.dim() == 1:
            white = solve_lower(parameters[1], value - parameters[0])
            return -(white * white / 2 + parameters[1].diagonal().log() + LOG_TWO_PI / 2).sum()
        if self.kind is dist.Categorical:
            places = torch.arange(parameters[0].shape[-1], device=value.device)
            return (parameters[0] * (places == value[..., None])).sum(-1).log().sum()
        if self.kind is dist.StudentT:  # torch's would check its arguments, which no kernel can
            df, loc, scale = parameters
            height = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2
            return (
                height - scale.log() - (df + 1) / 2 * (((value - loc) / scale) ** 2 / df).log1p()
            ).sum()
        if self.kind is dist.Multinomial:
            total, chances = parameters[0].round(), parameters[1]
            terms = (torch.xlogy(value, chances) - (value + 1).lgamma()).sum(-1)
            possible = (value.sum(-1) == total) & (value >= 0).all(-1)
            return torch.where(possible, (total + 1).lgamma() + terms, -torch.inf).sum()
        if self.kind is dist.Bernoulli:
            chance = torch.where(value == 1, parameters[0], (1 - parameters[0]) * (value == 0))
            return chance.log().sum()
        if self.kind is dist.Binomial:
            parameters = parameters[0].round().clamp(min=0), parameters[1]
        law = self.distribution(*parameters)
        return torch.where(law.support.check(value), law.log_prob(value), -torch.inf).sum()


@contextmanager
def tensor_totals() -> Iterator[None]:
    """Inside the block a Multinomial takes a tensor for its total, which torch would refuse."""
    build = dist.Multinomial.__init__

    def lenient(law: Any, total_count: Any = 1, *args: Any, **kwargs: Any) -> None:
        build(law, 1 if isinstance(total_count, Tensor) else total_count, *args, **kwargs)
        law.total_count = total_count

    dist.Multinomial.__init__ = lenient  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        dist.Multinomial.__init__ = build  # type: ignore[method-assign]


def _native_kind(kind: type) -> type | None:
    """torch's class behind one of Pyro's. A user's subclass may have changed the law."""
    if not kind.__module__.startswith(("torch.", "pyro.")):
        return None
    return next((base for base in NATIVE if base.__name__ == kind.__name__), None)


def site_of(name: str, law: dist.Distribution) -> tuple[Site, list[Tensor]]:
    """The site of a sample statement, and its parameters."""
    while isinstance(law, dist.Independent):
        law = law.base_dist
    if kind := _native_kind(type(law)):
        names = NATIVE[kind].parameters
    else:
        kind = type(law)
        names = tuple(
            k
            for k, v in inspect.signature(kind).parameters.items()
            if k != "validate_args" and (v.default is v.empty or k in vars(law))
        )
    values: list[Any] = [getattr(law, k, None) for k in names]
    if kind is dist.Multinomial and isinstance(values[0], int):
        values[0] = torch.tensor(float(values[0]))
    if not (values and all(isinstance(v, Tensor) for v in values)):
        raise ModelError(
            f"`{name}` is drawn from a {type(law).__name__}, which is not built from tensors "
            "alone. Draw from its base distribution, and transform the value in torch."
        )
    return Site(name, kind, names, tuple(law.batch_shape + law.event_shape)), values
