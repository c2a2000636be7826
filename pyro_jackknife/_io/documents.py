"""Checkpoint format 3: results and states as documents of dictionaries, lists and tensors.

| Document | Its entries |
|---|---|
| The file | `result` or `state` |
| A result | `info`, `history`, `findings`, `posterior`, `state`, and a `run` or mixed `parts` |
| A state | `identity`, `batch`, `position`, `log_likelihood`, `carry`, `calendar`, `fingerprint`, |
| | and the recent `errors` |
| A run | `method`, `data`, `state`, `params`, `keys`, `crossed` |

A record's entries are its fields. A position and a carry are flat tables, in which a name such as
`belief/mean` is a path of fields. So to rename any of those fields is to make a new format. A
method is its public name and its options. The model itself is not stored.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.data import Data
from .._data.dates import Calendar
from .._data.events import EventTable
from .._data.rows import Position
from .._driver.method import METHODS, Method
from .._driver.rerun import Rerun
from .._model.base import StateSpaceModel
from .._model.fingerprint import Fingerprint
from .._model.layout import Block, ParameterLayout
from .._ops.tables import as_table, from_table
from .._results.info import Findings, Info
from .._results.mixture import Mixture
from .._results.posterior import Posterior
from .._results.record import Record
from .._results.result import Result
from .._results.state import State, joined_errors

Document = dict[str, Any]


def _fields(value: Any) -> Any:
    """A record as a dictionary, and so on inwards."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {name: _fields(v) for name, v in value.items()}
    return [_fields(v) for v in value] if isinstance(value, list | tuple) else value


def _option(value: Any) -> Any:
    """A method's option. What is not plain gets a tag that says how to make it again."""
    if value is None or isinstance(value, str | int | float | Tensor):
        return value
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, StateSpaceModel):
        return {"$model": True}
    if isinstance(value, torch.dtype):
        return {"$dtype": str(value).removeprefix("torch.")}
    if isinstance(value, Posterior | Calendar):
        return {f"${type(value).__name__.lower()}": _fields(value)}
    if value in METHODS.values():
        return {"$class": value.__name__}
    if isinstance(value, Method) and dataclasses.is_dataclass(value):
        # `progress` belongs to the screen, and not to the result.
        names = [field.name for field in dataclasses.fields(value) if field.name != "progress"]
        return {"$method": type(value).__name__} | {k: _option(getattr(value, k)) for k in names}
    if isinstance(value, Mapping):
        return {name: _option(v) for name, v in value.items()}
    if isinstance(value, list | tuple):
        return [_option(v) for v in value]
    raise TypeError(
        f"The result's method cannot be stored: a {type(value).__name__} cannot be stored. Store "
        "`result.state`, or use plain options."
    )


def _written_state(state: State) -> Document:
    earlier = state._errors[:-1]
    latest = state._errors[-1:]
    return {
        "identity": state._identity,
        "batch": list(state._batch),
        "position": as_table(state._position),
        "log_likelihood": state._log_likelihood,
        "carry": as_table(state._carry),
        "calendar": _fields(state._calendar),
        "fingerprint": _fields(state._equations.fingerprint()),
        "errors": [joined_errors([*runs]) for runs in (earlier, latest) if runs],
    }


def _written_result(result: Record) -> Document:
    result._complete()
    document = {
        "info": _fields(result._info),
        "history": result._history,
        "findings": _fields(result._findings),
        "posterior": _fields(result._posterior),
        "state": result._state and _written_state(result._state),
    }
    origin = result._origin and result._origin.portable(result)
    if isinstance(origin, Mixture):
        document["parts"] = _written_result(origin.parts)
    elif isinstance(origin, Rerun):
        document["run"] = {
            "method": _option(origin.method),
            "data": _fields(origin.data),
            "state": origin.state and _written_state(origin.state),
            "params": origin.params,
            "keys": origin.keys,
            "crossed": list(origin.crossed),
        }
    return document


def written(item: Record | State) -> Document:
    if isinstance(item, State):
        return {"state": _written_state(item)}
    return {"result": _written_result(item)}


def _tuples(fields: Document) -> Document:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}


def _calendar(fields: Document | None) -> Calendar | None:
    return None if fields is None else Calendar(**fields)


def _posterior(fields: Document) -> Posterior:
    layout = ParameterLayout(Block(**_tuples(block)) for block in fields["layout"])
    population = fields["population"] and _posterior(fields["population"])
    return Posterior(**fields)._replace(layout=layout, population=population)


def _read_option(value: Any, model: StateSpaceModel) -> Any:
    if not isinstance(value, dict):
        return [_read_option(v, model) for v in value] if isinstance(value, list) else value
    makers: Document = {
        "$model": lambda _: model,
        "$dtype": {"float64": torch.float64, "float32": torch.float32}.__getitem__,
        "$posterior": _posterior,
        "$calendar": _calendar,
        "$class": METHODS.__getitem__,
    }
    for tag in makers.keys() & value.keys():
        return makers[tag](value[tag])
    options = {name: _read_option(v, model) for name, v in value.items() if name != "$method"}
    return METHODS[value["$method"]](**options) if "$method" in value else options


def _state(document: Document) -> State:
    """Its carry stays a table until a method takes it up."""
    return State(
        dict(document["identity"]),
        torch.Size(document["batch"]),
        from_table(Position, document["position"]),
        document["log_likelihood"],
        dict(document["carry"]),
        _calendar(document["calendar"]),
        Fingerprint(**_tuples(document["fingerprint"])),
        tuple(document["errors"]),
    )


def _run(document: Document, model: StateSpaceModel) -> Rerun:
    data = Data(**document["data"])
    data.calendar = _calendar(document["data"]["calendar"])
    data.events = data.events and EventTable(**document["data"]["events"])
    state = document["state"] and _state(document["state"])
    method = _read_option(document["method"], model)
    return Rerun(
        method, data, state, document["params"], document["keys"], tuple(document["crossed"])
    )


def _result(document: Document, model: StateSpaceModel | None) -> Result:
    info = document["info"]
    own: Document = {"batch": torch.Size(info["batch"]), "calendar": _calendar(info["calendar"])}
    own["notes"] = info["notes"]
    result = Result(
        Info(**_tuples(info) | own),
        document["history"],
        Findings(**document["findings"]),
        _posterior(document["posterior"]),
        document["state"] and _state(document["state"]),
    )
    if "parts" in document:
        result._origin = Mixture(_result(document["parts"], model))
    elif "run" in document and model is not None:
        result._origin = _run(document["run"], model)
    return result


def read(document: Document, model: StateSpaceModel | None) -> Result | State:
    return _state(document["state"]) if "state" in document else _result(document["result"], model)
