"""Counter-based random numbers: a draw is a pure function of a key and an index.

No generator is advanced, so a stream can be resumed or split into chunks, and the same code runs
on both engines. Keys are 52-bit integers held in float64. The mixer is the SplitMix64 finaliser
(Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators").
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .internals import tensors_are_plain
from .nested import tensors_in

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


_FEW = 4096
"""Up to so many keys, NumPy's smaller cost for each call decides the time."""
Bits = TypeVar("Bits", Tensor, np.ndarray)


def _shift(bits: Bits, by: int) -> Bits:
    """A logical shift to the right; that of signed numbers is arithmetic."""
    return (bits >> by) & (2 ** (64 - by) - 1)


def _mixed(key: Bits, index: Bits) -> Bits:
    bits = key + (index + 1) * _GOLDEN
    for by, multiplier in _ROUNDS:
        bits = (bits ^ _shift(bits, by)) * multiplier
    return _shift(bits ^ _shift(bits, 31), 12)


def fold(key: Tensor, index: Tensor | int) -> Tensor:
    """The key of the sub-stream `index` of `key`. The two broadcast."""
    if isinstance(index, int):
        index = torch.full((), index, dtype=torch.int64, device=key.device)
    key = key.long()
    index = index.long()
    plain = not torch.compiler.is_compiling() and type(key) is Tensor and tensors_are_plain()
    if plain and key.is_cpu and index.is_cpu and key.numel() * index.numel() <= _FEW:
        # With no axis at all, NumPy would warn of the overflow that is meant.
        bits = _mixed(key.numpy()[..., None], index.numpy()[..., None])
        return torch.from_numpy(bits[..., 0].astype(np.float64))
    return _mixed(key, index).double()


def uniform(key: Tensor, count: int) -> Tensor:
    """`(*key.shape, count)` draws strictly between 0 and 1."""
    return (fold(key[..., None], torch.arange(count, device=key.device)) + 0.5) * 2.0**-52


def normal(key: Tensor, count: int) -> Tensor:
    """`(*key.shape, count)` standard normal draws, by the Box-Muller transform."""
    pairs = (count + 1) // 2
    draws = uniform(key, 2 * pairs)
    radius = (-2 * draws[..., :pairs].log()).sqrt()
    angle = 2 * math.pi * draws[..., pairs:]
    return torch.cat([radius * angle.cos(), radius * angle.sin()], -1)[..., :count]


def series_keys(seed: int | None, count: int, first: int, device: torch.device) -> Tensor:
    """One key for each of the series `first`, `first + 1`, ...; no seed takes one from torch."""
    root = torch.tensor(float(resolve_seed(seed) % 2**52), dtype=torch.float64, device=device)
    return fold(fold(root, 0), torch.arange(first, first + count, device=device))


def content_keys(seed: int, data: object, count: int) -> Tensor:
    """A key for each series that depends on its own tensors, and not on its place in the batch."""
    tensors = tensors_in(data)
    keys = series_keys(seed, 1, 0, tensors[0].device).expand(count)
    for tensor in tensors:
        bits = tensor.detach().double().reshape(len(tensor), -1)
        places = torch.arange(bits.shape[1], device=bits.device)
        hashes = fold(fold(bits.nan_to_num().contiguous().view(torch.int64), 0), places)
        keys = fold(keys, hashes.long().sum(1))
    return keys


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a new one from torch's global generator."""
    return int(torch.randint(2**52, (), device="cpu")) if seed is None else seed


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed torch's generators inside the block, and restore them after it."""
    if seed is None:
        yield
        return
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=devices):
        torch.manual_seed(seed) if devices else torch.default_generator.manual_seed(seed)
        yield
