"""Tensors with one leading axis of series, whose length is 1 when all series share them."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._arguments import CPU
from .nested import Tensors, flatten, map_tensors, unflatten

T = TypeVar("T")


def as_series(tensor: Tensor, batch: torch.Size, rank: int) -> Tensor:
    """One leading axis in place of the batch axes of a tensor that has `rank` axes of its own."""
    if tensor.dim() == rank:
        return tensor.unsqueeze(0)
    own = tensor.shape[tensor.dim() - rank :]
    if tensor.shape[: tensor.dim() - rank].numel() == 1:
        return tensor.reshape(1, *own)
    return tensor.expand(*batch, *own).reshape(batch.numel(), *own)


def as_batch(tensors: Tensors, batch: torch.Size) -> Tensors:
    """The batch axes again. A shared tensor gets none."""
    return {k: v[0] if len(v) == 1 else v.reshape(*batch, *v.shape[1:]) for k, v in tensors.items()}


def for_each(tree: T, count: int) -> T:
    """With a row for each series, in the shared tensors too."""
    return map_tensors(lambda v: v.expand(count, *v.shape[1:]), tree)


def join(*parts: Tensor) -> Tensor:
    """Concatenate along the second axis, which is that of time."""
    return torch.cat(for_each(list(parts), max([len(part) for part in parts])), 1)


def select(tree: T, index: Tensor) -> T:
    """The rows of some series; shared tensors stay shared."""
    return map_tensors(lambda v: v if v.shape[0] == 1 else v.index_select(0, index), tree)


def put(whole: T | None, index: Tensor, part: T, count: int | None = None) -> T:
    """A copy with new rows for some series, whose `index` is in order.

    A tensor that `whole` lacks has `count` rows, of which the others are zero.
    """
    flat = flatten(whole)
    for key, v in flatten(part).items():
        own = flat[key] if key in flat else v.new_zeros(count or len(v), *v.shape[1:])
        flat[key] = v.clone() if len(own) == len(index) else own.index_copy(0, index, v)
    return unflatten(flat)


def gather_steps(tensor: Tensor, steps: Tensor) -> Tensor:
    """`tensor[s, steps[s, j]]`, where either may be shared by all series."""
    if len(steps) == 1:
        return tensor.index_select(1, steps[0])
    series = torch.arange(len(steps), device=steps.device)[:, None] % len(tensor)
    return tensor[series, steps]


def choose(mask: Tensor, yes: Tensor | float, no: Tensor) -> Tensor:
    """`torch.where`, with the mask on the leading axes and not the trailing ones."""
    return torch.where(mask.reshape(mask.shape + (1,) * (no.dim() - mask.dim())), yes, no)


def choose_each(mask: Tensor, yes: T, no: T) -> T:
    """`choose` for each tensor of two records."""
    return map_tensors(lambda a, b: a if a is b else choose(mask, a, b), yes, no)


def series_label(index: int, batch: torch.Size) -> str:
    """How a message names one series of a batch."""
    place = tuple(int(i) for i in np.unravel_index(index, batch)) if batch else ()
    return f"series {place[0] if len(place) == 1 else place}" if place else "the series"


def on_host(tensor: Tensor) -> np.ndarray:
    """The values, for checks and bookkeeping: on a few numbers NumPy is many times quicker."""
    try:
        return tensor.numpy(force=tensor.requires_grad or not tensor.is_cpu)
    except RuntimeError:  # inside torch.func, tensors have no storage
        return np.array(tensor.tolist()).reshape(tensor.shape)


def from_host(values: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(values)
    return tensor if device == CPU else tensor.to(device)


def surely_all(mask: Tensor) -> bool:
    """For a short cut. On a device it is false, since to ask would be to wait."""
    return mask.is_cpu and bool(mask.all())


def any_of(tensor: Tensor) -> bool:
    """Whether any entry is not zero."""
    return bool(np.count_nonzero(on_host(tensor)) if tensor.is_cpu else tensor.count_nonzero())
