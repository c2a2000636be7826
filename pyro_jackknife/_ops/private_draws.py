"""Run any law's own `sample`, and leave torch's global generator alone.

Each sampler is built on a few random primitives of torch. Inside these modes, which hold only in
their own thread, those take their numbers from elsewhere.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import samplers
from .random import fold

RANDOM = {
    *("rand", "randn", "randint", "rand_like", "randn_like", "normal", "uniform", "bernoulli"),
    *("poisson", "multinomial", "exponential", "standard_gamma", "randperm", "cauchy"),
    *("binomial", "sample_dirichlet", "log_normal", "geometric", "random"),
}
"""The primitives, by their names without underscores."""


def _name(func: Callable) -> str:
    return getattr(func, "__name__", "").strip("_")


class OwnGenerator(TorchFunctionMode):
    """The draws are those that the global generator would give with this seed."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = seed
        self.generators: dict[torch.device, torch.Generator] = {}

    def _generator(self, args: tuple, kwargs: dict) -> torch.Generator:
        given = [v.device for v in args if isinstance(v, Tensor)]
        device = torch.device(kwargs.get("device") or [*given, torch.get_default_device()][0])
        if device not in self.generators:
            self.generators[device] = torch.Generator(device).manual_seed(self.seed)
        return self.generators[device]

    def __torch_function__(
        self, func: Callable, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = _name(func)
        if name not in RANDOM:
            return func(*args, **kwargs)
        if name.endswith("_like"):  # older releases give these no generator
            args = (torch.empty_like(*args, **kwargs),)
            func = Tensor.uniform_ if name == "rand_like" else Tensor.normal_
            kwargs = {}
        return func(*args, **kwargs | {"generator": self._generator(args, kwargs)})


_Each = Callable[..., Tensor]
"""`each(sampler, *parameters)`: one draw for each entry of the result, by its lane's key."""


def _uniform(each: _Each, _: object, low: float = 0.0, high: float = 1.0) -> Tensor:
    return low + (high - low) * each(samplers.uniforms)


def _normal(each: _Each, _: object, mean: float = 0.0, std: float = 1.0) -> Tensor:
    return mean + std * each(samplers.normals)


_KEYED: dict[Callable, Callable[..., Tensor]] = {
    torch.rand: lambda each, *_: each(samplers.uniforms),
    torch.rand_like: _uniform,
    Tensor.uniform_: _uniform,
    torch.randn: lambda each, *_: each(samplers.normals),
    torch.randn_like: _normal,
    Tensor.normal_: _normal,
    torch.normal: lambda each, mean, std, *_: _normal(each, None, mean, std),
    Tensor.exponential_: lambda each, _, rate=1.0: -each(samplers.uniforms).log() / rate,
    Tensor.cauchy_: lambda each, _, median=0.0, scale=1.0: (
        median + scale * (math.pi * (each(samplers.uniforms) - 0.5)).tan()
    ),
    torch.bernoulli: lambda each, chance, own=None: (
        each(samplers.uniforms) < (chance if own is None else own)
    ),
    torch.poisson: lambda each, rate: each(samplers.poisson, rate),
    torch.binomial: lambda each, total, chance: each(samplers.binomial, total, chance),
    torch._standard_gamma: lambda each, shape: each(samplers.log_gamma, shape).exp(),
    torch._sample_dirichlet: lambda each, shape: each(samplers.log_gamma, shape).softmax(-1),
}
"""Each takes `each`, and then the primitive's own arguments."""
_OF_THE_RESULT = {"dtype", "device", "layout", "requires_grad"}


class KeyedDraws(OwnGenerator):
    """For a law whose leading axes are those of `keys`. A lane's draw depends on its key alone."""

    def __init__(self, keys: Tensor) -> None:
        super().__init__(int(keys.long().sum()) % 2**52)
        self.keys = keys.flatten()
        self.calls = 0

    def _categories(self, chances: Tensor, count: int, replacement: bool = False) -> Tensor | None:
        if not (replacement or count == 1) or chances.shape[:-1].numel() % len(self.keys):
            return None
        totals = chances.cumsum(-1)
        like = chances.new_empty(*chances.shape[:-1], count)
        places = self._each(like)(samplers.uniforms) * totals[..., -1:]
        return torch.searchsorted(totals, places).clamp(max=chances.shape[-1] - 1)

    def _each(self, like: Tensor) -> _Each:
        self.calls += 1
        keys = fold(self.keys, self.calls).repeat_interleave(like.numel() // len(self.keys))
        keys = fold(
            keys, torch.arange(len(keys), device=keys.device) % (len(keys) // len(self.keys))
        )

        def each(sampler: Callable[..., Tensor], *parameters: Tensor) -> Tensor:
            flat = [
                v.double().expand_as(like).flatten() for v in parameters or (keys.view_as(like),)
            ]
            return torch.func.vmap(sampler)(keys, *flat).view_as(like)

        return each

    def __torch_function__(
        self, func: Callable, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if func is torch.multinomial and not kwargs:
            found = self._categories(*args)
            if found is not None:
                return found
        # The generator's own draw has the shape and the type, and stands for any other primitive.
        result = super().__torch_function__(func, types, args, kwargs)
        plain = (kwargs or {}).keys() <= _OF_THE_RESULT
        if func in _KEYED and plain and result.numel() and not result.numel() % len(self.keys):
            result.copy_(_KEYED[func](self._each(result), *args))
        return result
