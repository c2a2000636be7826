"""Results and states as safetensors files. Nothing in one is ever executed.

The metadata hold `format`, `version`, `checksum`, and `content`: the JSON of a document, which
`documents.py` describes. In it `{"$tensor": key}` stands for one of the file's tensors.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialize
from torch import Tensor

from .._driver.algorithm import identity_of
from .._driver.rerun import Rerun
from .._model.base import StateSpaceModel, outputs_of
from .._model.checks import defines
from .._ops.nested import Tensors
from .._results.mixture import Mixture
from .._results.record import Record
from .._results.result import Result
from .._results.state import State
from . import format_1, format_2
from .atomic import write_whole
from .documents import read, written

FORMAT = "pyro-jackknife"
VERSION = 3
_UNREADABLE = (LookupError, TypeError, AttributeError, ValueError, RuntimeError, StopIteration)


def _checksum(content: str, tensors: Tensors) -> str:
    digest = hashlib.sha256(content.encode())
    for key, v in sorted(tensors.items()):
        digest.update(f"{key} {v.dtype} {tuple(v.shape)}".encode())
        digest.update(v.flatten().view(torch.uint8).numpy().data if v.numel() else b"")
    return digest.hexdigest()


def save(result_or_state: Result | State, path: str | os.PathLike) -> None:
    """Store a result or a state. The file is replaced whole or not at all."""
    if not isinstance(result_or_state, Result | State):
        raise TypeError(
            "pj.save takes a result or a state and then a path, not a "
            f"{type(result_or_state).__name__}."
        )
    tensors: Tensors = {}

    def reference(tensor: Tensor) -> dict[str, str]:
        key = str(len(tensors))
        tensors[key] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": key}

    content = json.dumps(written(result_or_state), default=reference)
    metadata = {"format": FORMAT, "version": str(VERSION), "content": content}
    metadata["checksum"] = _checksum(content, tensors)
    write_whole({Path(path): serialize(tensors, metadata)})


def _open(path: Path) -> tuple[int, str, Tensors]:
    """The file's version, content and tensors, once it is known to be whole and ours."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            # Copies, so that the file can be replaced while these are in use.
            tensors = {key: file.get_tensor(key).clone() for key in list(file.keys())}
    except (SafetensorError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a checkpoint ({error}). Use an earlier copy."
        ) from None
    if metadata.get("format") != FORMAT or not metadata.get("version", "").isdecimal():
        raise ValueError(f"{path} is damaged, or a safetensors file that pj.save did not write.")
    version = int(metadata["version"])
    content = metadata.get("content", "")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade pyro-jackknife."
        )
    if not version or metadata.get("checksum") != (
        _checksum(content, tensors) if version > 1 else None
    ):
        raise ValueError(f"{path} is damaged: its checksum does not match. Use an earlier copy.")
    return version, content, tensors


def _document(version: int, content: str, tensors: Tensors) -> dict[str, Any]:
    if version == VERSION:
        return json.loads(
            content, object_hook=lambda v: tensors[v["$tensor"]] if "$tensor" in v else v
        )
    tree = format_2.plain(json.loads(content), tensors)
    return format_2.upgrade(format_1.upgrade(tree) if version == 1 else tree)


def _difference(item: Record | State, model: StateSpaceModel) -> str | None:
    """What about a model is not as it was when it made a result or a state."""
    if isinstance(item, Record) and isinstance(item._origin, Mixture):
        return _difference(item._origin.parts, model)
    state = item if isinstance(item, State) else item._state
    if isinstance(item, Record):
        identity: dict[str, object] = {"model": item._info.model, "states": list(item._info.states)}
    identity = state._identity if state else identity
    own = {
        "model": type(model).__name__,
        "states": [*model.states],
        "observed": [*outputs_of(model)],
    }
    for name, value in own.items():
        if identity.get(name, value) != value:
            return f"its {name} is {identity[name]!r}, and not {value!r}"
    found = state._equations.fingerprint().difference(model) if state else None
    if not found and state and isinstance(item, Record) and isinstance(item._origin, Rerun):
        unknowns = identity_of(item._origin.method, item._origin.problem)["unknowns"]
        if unknowns != identity["unknowns"]:
            return f"its unknowns and their sizes are {identity['unknowns']}, and not {unknowns}"
    return found


def load(path: str | os.PathLike, model: StateSpaceModel | None = None) -> Any:
    """Restore what `save` stored, on the CPU. Smoothing and forecasting need the same `model`.

    A model whose equations or constants differ from those behind the checkpoint is refused.
    """
    if not isinstance(model, StateSpaceModel | None):
        raise TypeError(
            f"`model` must be an instance of a StateSpaceModel, not a {type(model).__name__}."
        )
    version, content, tensors = _open(Path(path))
    try:
        item = read(_document(version, content, tensors), model)
    except _UNREADABLE as error:
        raise ValueError(
            f"{path} is damaged, or names a method that is not imported: its description "
            f"cannot be read ({error!r}). Import that method, or use an earlier copy."
        ) from None
    if model is None:
        return item
    difference = _difference(item, model)
    if difference:
        raise ValueError(
            f"{path} is a checkpoint of another model: {difference}. Pass the model that made it."
        )
    if version < VERSION and isinstance(item, Result):  # those did not note the readings' law
        info = item._info
        info.gaussian_readings = info.gaussian_states and not defines(model, "observation_dist")
    return item
