"""From checkpoint format 1 to format 2, on plain dictionaries. It imports nothing of the product.

In format 1 a carry is one dictionary of tensors with short names, some with numbered columns.
"""

from typing import Any

from torch import Tensor

Table = dict[str, Tensor]
_CAUSES = (0, 6, 7, 8, 9)
"""The status for each code of a fault: none, diverged, impossible, stiff, undefined."""


def _within(prefix: str, table: Table) -> Table:
    return {k.removeprefix(prefix): v for k, v in table.items() if k.startswith(prefix)}


def _taken(table: Table, names: str) -> Table:
    """`names` holds `new=old` pairs, or names that stay."""
    return {name.split("=")[0]: table[name.split("=")[-1]] for name in names.split()}


def _columns(tensor: Tensor, axis: int, names: str) -> Table:
    return dict(zip(names.split(), tensor.unbind(axis), strict=True))


def _fault(c: Table) -> dict:
    fault = _columns(c["fault"], 1, "status row time")
    return fault | {"status": c["fault"].new_tensor(_CAUSES)[fault["status"].long()]}


def _belief(c: Table) -> dict:
    factor = c.get("factor", c["mean"][..., None][..., :0])
    return {"mean": c["mean"], "factor": factor, "surprises": c.get("run")}


def _differentiated(c: Table) -> dict:
    belief = _belief(c) if "factor" in c else _belief(c) | {"surprises": None}
    return {"belief": belief, "slopes": _belief(_within("d_", c))}


def _ensemble(c: Table) -> dict:
    members = {"state": c["state"], "slopes": c.get("d_state")}
    return {"members": members, "surprises": c["run"], "log_weights": c.get("log_weights")}


def _carry(c: Table, belief: dict) -> dict:
    clock = _columns(c["clock"], 1, "crossed step tries most_tries") if "clock" in c else None
    return {"belief": belief, "log_likelihood": c["total"], "fault": _fault(c), "clock": clock}


def _filter(c: Table) -> dict:
    one = _ensemble if "keys" in c else _differentiated if "d_mean" in c else _belief
    belief = one(c)
    if "theta" in c:
        belief = {"own": belief, "shadow": one(_within("shadow.", c)), "theta": c["theta"]}
    if "matrix" in c:
        names = "psi average information=matrix scores seen=count left_box=resets usual worst"
        belief = {"particles": belief, **_taken(c, names)}
    if "keys" in c:
        return {"belief": belief, "keys": c["keys"], "fault": _fault(c)}
    return _carry(c, belief)


def _rows(c: Table) -> Table:
    rows = _within("rows.", c)
    return _columns(rows.pop("when"), 2, "since time moves number") | rows


def _handover(c: Table) -> dict:
    after = _within("next.", c)
    if not after:
        return {"step": c["handover_step"]}
    values = _within("@", after)
    frozen = {"center": values.pop("param_history"), "factor": values.pop("param_factor")}
    return {
        "step": c["handover_step"],
        "frozen": frozen | {"values": values},
        "filter": _filter(after),
    }


def _jackknife(c: Table) -> dict:
    own = _within("@", c)
    totals = _within("#", c)
    penalty = "center=guess scale stiffness variance_penalty=pull prior curvature low high"
    refit = _taken(totals, "fitted flat") | {
        "penalty": _taken(own, penalty),
        "psi": c["psi"],
        "extra_curvature": c["information"].new_zeros(c["information"].shape),
        "stretch": own["stretch"],
        "agreed": totals["fitted"] & False,
        "effort": {"budget": totals.get("budget")},
    }
    belief = {"filter": _differentiated(c), "surprises": c.get("surprises")}
    progress = _taken(totals, "seen=count refits") | {
        "carry": _carry(c, belief | _taken(c, "psi information")),
        "refit": refit,
        "groups": {"gradient": totals["sums"][..., -1], "information": totals["sums"][..., :-1]},
        "held": _rows(c) if "rows.y" in c else None,
    }
    readings = _columns(
        totals["tallies"], 1, "readings repeats resolution low high last mean squares"
    )
    watch = {"errors": c["watch.recent"][..., :-1], "leverage": c["watch.recent"][..., -1]}
    return {
        "progress": progress,
        "readings": readings | {"high": -readings["high"]},
        "cov": totals["cov"],
        "watch": watch | _columns(c["watch.sums"], 1, "products pairs"),
        "handover": _handover(c),
    }


def _method(c: Table) -> dict:
    if "#tallies" in c:
        return _jackknife(c)
    if "members" in c:
        statistics = _taken(c, "members center cov rows bias square spread")
        lanes = _taken(c, "first first_cov fitted scale log_weight seen=count slid agreed q")
        return {
            "lanes": lanes | {"statistics": statistics},
            "window": _rows(c),
            "handover": _handover(c),
        }
    if "#rows" in c:
        return _taken(c, "sums=#sums rows=#rows") | {"filter": _filter(c) if "keys" in c else None}
    return _taken(c, "psi=#psi cov=#cov") if "#psi" in c else _filter(c)


def _state(state: dict | None) -> dict | None:
    if state is None:
        return None
    old = state["_position"]
    return state | {
        "_position": _taken(old, "time rows=row") | {"input": old.get("input")},
        "_log_likelihood": old["log_likelihood"],
        "_carry": _method(state["_carry"]),
    }


def upgrade(tree: dict[str, Any]) -> dict[str, Any]:
    if "state" in tree:
        return {"state": _state(tree["state"])}
    info, history, series, estimates, state = tree["result"]
    details = {name: v for name, v in series.items() if not name.startswith("mode.")}
    findings = {
        "log_likelihood": details.pop("log_likelihood"),
        "status": details.pop("status"),
        "unidentified": details.pop("weak", None),
        "details": details,
        "modes": _within("mode.", series),
    }
    origin = tree.get("origin")
    return {
        "result": [info, history, findings, estimates, _state(state)],
        "origin": origin and origin | {"state": _state(origin["state"])},
    }
