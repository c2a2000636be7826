"""From checkpoint format 2 to format 3, on plain dictionaries. It imports nothing of the product.

Format 2 is a tree of tagged values, in which each record has a class's name and its fields. What
such a file lacks is filled in with the value that has no effect.
"""

import re
from typing import Any

import torch
from torch import Tensor

Table = dict[str, Tensor]
_RENAMED = {
    r"\bslopes\b": "sensitivity",
    r"/stiffness$": "/precision",
    r"/bias/slope$": "/bias/gradient",
    r"/optima/new$": "/optima/distinct",
    r"/overstretched$": "/nonlinear",
    r"^lanes/q$": "lanes/process_cov",
}
"""In the paths of a carry."""


def plain(tree: Any, tensors: Table) -> Any:
    """A file's content without its tags. A record is a dictionary, with its class as `$record`."""
    if not isinstance(tree, dict):
        return [plain(v, tensors) for v in tree] if isinstance(tree, list) else tree
    tag, content = next(iter(tree.items()))
    if tag in ("result", "state"):
        return {name: plain(v, tensors) for name, v in tree.items()}
    if tag in ("class", "dict"):
        fields = tree["fields"] if tag == "class" else content
        entries = {name: plain(v, tensors) for name, v in fields.items()}
        return entries | ({"$record": content} if tag == "class" else {})
    if tag == "tensor":
        return tensors[content]
    if tag in ("size", "coding", "tuple"):
        return plain(content, tensors)
    name = {"type": "$class", "dtype": "$dtype", "model": "$model"}[tag]
    return {name: content.removeprefix("torch.") if tag == "dtype" else content}


def _untagged(value: Any) -> Any:
    if not isinstance(value, dict):
        return [_untagged(v) for v in value] if isinstance(value, list) else value
    return {name: _untagged(v) for name, v in value.items() if name != "$record"}


def _table(value: Any, path: str = "") -> Table:
    if isinstance(value, Tensor):
        return {path.removesuffix("/"): value.contiguous()}
    entries = value.items() if isinstance(value, dict) else ()
    return {k: v for name, part in entries for k, v in _table(part, f"{path}{name}/").items()}


def _jackknife(carry: Table) -> Table:
    """Factors on standard errors become factors on variances."""
    psi = carry["progress/refit/psi"]
    zero = torch.zeros_like(carry["readings/mean"])
    no = torch.zeros_like(psi, dtype=torch.bool)
    refit = {
        "inflation": carry.pop("progress/refit/stretch") ** 2,
        "least_inflation": carry.pop("progress/refit/least", torch.ones_like(psi)) ** 2,
        "skew": psi * torch.nan,
        "optima/theta": psi[:, None],
        "optima/cost": torch.zeros_like(psi[:, :1]),
        "optima/distinct": ~no[:, :1],
        "optima/disputed": no,
        "unread": carry["readings/readings"] == 0,
        **dict.fromkeys(("stuck", "refuted", "nonlinear"), no[:, 0].clone()),
    }
    lacking = {f"progress/refit/{name}": v for name, v in refit.items()}
    lacking |= {f"progress/misfit/{name}": zero for name in ("squares", "readings")}
    if "handover/frozen/center" in carry:
        lacking["handover/frozen/skew"] = carry["handover/frozen/center"] * torch.nan
    return lacking | carry


def _carry(tree: dict, outputs: int) -> Table:
    carry = _table(tree)
    if "psi" in carry:  # an offline fit now stores only its posterior
        return {"center": carry["psi"], "cov": carry["cov"]}
    for old, new in _RENAMED.items():
        carry = {re.sub(old, new, path): v for path, v in carry.items()}
    for path in carry.keys() - {"progress/carry/belief/surprises"}:  # a gate now judges each output
        if path.endswith("surprises"):
            carry[path] = carry[path][:, None].repeat(1, outputs)
    if "belief/scores" in carry and "belief/errors" not in carry:  # the sandwich stands in
        inverse = torch.linalg.pinv(carry["belief/information"].nan_to_num(), hermitian=True)
        seen = carry["belief/seen"].clamp(min=1)[:, None, None]
        carry["belief/errors"] = (inverse @ carry["belief/scores"] @ inverse / seen).repeat(1, 2, 2)
    return _jackknife(carry) if "progress/seen" in carry else carry


def _state(state: dict | None) -> dict | None:
    return state and {
        "identity": state["_identity"],
        "batch": state["_batch"],
        "position": {
            name.replace("latest", "reached/unrecorded"): v
            for name, v in _table(state["_position"]).items()
        },
        "log_likelihood": state["_log_likelihood"],
        "carry": _carry(state["_carry"], len(state["_identity"]["observed"])),
        "calendar": _untagged(state["_calendar"]),
        "fingerprint": {},
        "errors": [],
    }


def _posterior(estimates: dict) -> dict:
    population = estimates.get("population")
    return {
        "layout": _untagged(estimates["coding"]),
        "population": population and _posterior(population),
        **{name: estimates.get(name) for name in ("center", "cov", "draws", "skew")},
    }


def _option(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value.get("$record") == "Estimates":
        return {"$posterior": _posterior(value)}
    options = {k.replace("$record", "$method"): _option(v) for k, v in value.items()}
    return options | ({"shared": True} if options.get("shared") == "all" else {})


def _marks(state: dict, names: set[str]) -> list[bool]:
    """Which of the model's coordinates belong to some unknowns."""
    return [name in names for name, size in state["identity"]["unknowns"] for _ in range(size)]


def _shared(method: dict, unknowns: set[str]) -> set[str]:
    """The unknowns that were one number for all the series."""
    if "random" in method:
        return unknowns - set(method["random"])
    shared = method.get("shared") or []
    if shared is True:
        return unknowns - {"initial_mean"}
    return {shared} if isinstance(shared, str) else set(shared)


def _loadings(cov: Tensor, places: list[int]) -> Tensor:
    """Each coordinate's regression on the shared ones, in units of their standard errors."""
    root = torch.linalg.cholesky_ex(cov[:, places][:, :, places]).L
    loadings = torch.linalg.solve_triangular(root, cov[:, places], upper=False).mT
    loadings[:, places] = root[root.isfinite().all(2).all(1).byte().argmax()]
    return loadings


def _with_dependence(result: dict) -> None:
    """Add in place what format 2 left unsaid: the joint law, and which unknowns have a skew."""
    posterior = result["posterior"]
    state = result["state"]
    if posterior["draws"] is not None and "Jackknife" in result["info"]["method"]:
        # All series had the same random numbers.
        posterior["draws"] = torch.stack([v.roll(i, 0) for i, v in enumerate(posterior["draws"])])
    if posterior["skew"] is not None:
        blocks = [block for block in posterior["layout"] if block["kind"] == "bounded"]
        bounded = torch.tensor(_marks(state, {b["name"] for b in blocks if b["low"] or b["high"]}))
        for table, name in ((posterior, "skew"), (result["history"], "param_skew")):
            table.update({name: table[name].where(bounded, torch.nan)} if name in table else {})
    if "run" in result and state is not None:
        shared = _shared(result["run"]["method"], {block["name"] for block in posterior["layout"]})
        places = [i for i, mark in enumerate(_marks(state, shared)) if mark]
        if places:
            state["carry"]["loadings"] = _loadings(state["carry"]["cov"], places)
            posterior["loadings"] = state["carry"]["loadings"][:, : posterior["cov"].shape[1]]


def upgrade(tree: dict[str, Any]) -> dict[str, Any]:
    if "state" in tree:
        return {"state": _state(tree["state"])}
    info, history, findings, estimates, state = tree["result"]
    info = _untagged(info)
    info["gaussian_states"] = not info.pop("sampled")
    info |= dict.fromkeys(("gaussian_readings", "whitened", "noise_free"), False)
    result = {
        "info": info | {"output_angles": [False] * len(info["observed"])},
        "history": history,
        "findings": _untagged(findings) | {"fixed": estimates["fixed"]},
        "posterior": _posterior(estimates),
        "state": _state(state),
    }
    origin = tree.get("origin")
    if origin:
        result["run"] = {
            "method": _option(origin["method"]),
            "data": _untagged(origin["data"]),
            "state": _state(origin["state"]),
            "params": origin["params"],
            "keys": origin["keys"],
            "crossed": [],
        }
    _with_dependence(result)
    return {"result": result}
