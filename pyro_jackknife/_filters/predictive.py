"""Give `Predictive` the states behind a filter's site, in any Pyro model.

Drawing paths costs more than the likelihood, so it is done only where the whole model is masked, as
under `Predictive`. No code of ours runs at an observed site, so the hooks go on that mask's
handler, which lasts for one call.
"""

from typing import Any

import pyro
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.trace_messenger import TraceMessenger

from .._errors import ModelError
from .._ops.internals import handlers
from .distribution import FilterDistribution


def _traces() -> list[Any]:
    return [handler.trace for handler in handlers() if isinstance(handler, TraceMessenger)]


def _make_way(msg: Any) -> None:
    """A site of the user's own keeps its name."""
    for trace in [trace for trace in _traces() if msg["name"] in trace]:
        if trace.nodes[msg["name"]].get("infer", {}).get("_states"):
            trace.remove_node(msg["name"])


def _add_states(msg: Any) -> None:
    taken = {name for trace in _traces() for name in trace.nodes}
    states, msg["value"] = msg["fn"]._drawn_given(msg["value"])
    for trace in [trace for trace in _traces() if msg["name"] in trace]:
        trace.nodes[msg["name"]]["value"] = msg["value"]
    if names := [name for name in ("states", f"{msg['name']}_states") if name not in taken]:
        pyro.deterministic(names[0], states, event_dim=2)
        for trace in [trace for trace in _traces() if names[0] in trace]:
            trace.nodes[names[0]]["infer"]["_states"] = True


def _follow(msg: Any) -> None:
    if isinstance(msg["fn"], FilterDistribution) and msg["continuation"] is None:
        msg["continuation"] = _add_states


def check_first_series() -> None:
    """`pyro_model` has sites of fixed names, so a program can call it once."""
    sites = [trace.nodes["y"] for trace in _traces() if "y" in trace]
    # Either of these may keep a second call's names apart from the first's.
    apart = any(type(v).__name__ in ("ScopeMessenger", "BlockMessenger") for v in handlers())
    if not apart and any(isinstance(site.get("fn"), FilterDistribution) for site in sites):
        raise ModelError(
            "`pyro_model` was called twice in one program. For data sets that share the "
            "unknowns, call it once with lists: pyro_model([y1, y2], [times1, times2]). For "
            "two models, sample each with its filter's distribution(), under a name of its own."
        )


def offer_states() -> None:
    """The first filter's are the site `"states"`, and a later one's `"<its name>_states"`."""
    for handler in handlers():
        if isinstance(handler, MaskMessenger) and handler.mask is False:

            def process(msg: Any, handler: MaskMessenger = handler) -> None:
                MaskMessenger._process_message(handler, msg)
                _make_way(msg)

            vars(handler).update(_process_message=process, _pyro_post_sample=_follow)
            return
