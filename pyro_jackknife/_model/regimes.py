"""Find the sample statement that draws a model's `regime`, and check that it does."""

import math

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from .._errors import ModelError
from .._trace.laws import Site
from .base import StateSpaceModel
from .system import Parameters, Regime, System


def regime_of(model: StateSpaceModel, system: System, p: Parameters) -> Regime:
    """`p` holds example values."""
    name = model.regime
    sites = [
        site
        for site in system.trace.sites()
        if site.kind in (Bernoulli, Categorical) and math.prod(site.shape) == 1
    ]
    sites = [site for site in sites if site.name == name] or sites
    if name not in system.states or len(sites) != 1:
        raise ModelError(
            f"`regime` is {name!r}. It must name a state, which `transition` draws by one "
            "pyro.sample from a Bernoulli or a Categorical. If there are several, name its site so."
        )
    index = system.states.index(name)
    count = 2
    zero = p.constants.new_zeros(())
    point = {"t": zero, "x": zero.expand(system.n), "u": zero.expand(system.inputs)}
    for label in (0.0, 1.0):

        def draw(site: Site, parameters: list[Tensor], label: float = label) -> Tensor:
            nonlocal count
            if site is sites[0] and site.kind is Categorical:
                count = parameters[0].shape[-1]
            return zero.new_full(site.shape, label if site is sites[0] else 0.5)

        with torch.no_grad():
            after = system.evaluate("transition", p, None, draw, **point).flatten()
        if after[index] != label:
            raise ModelError(
                f"`transition` must return the draw `{sites[0].name}` itself as the state `{name}`."
            )
    if "initial_regime" in system.trace:
        shape = system.evaluate("initial_regime", p).shape
        if shape != (count,):
            raise ModelError(
                f"`initial_regime` has shape {tuple(shape)}. Give a probability for each of the "
                f"{count} regimes."
            )
    return Regime(index, count, sites[0])
