"""Sort a model's unknowns into those that have a value and those to estimate."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments import Names, Params, as_tensor, check_choice, listed, names_of
from .._errors import ModelError
from .._ops.nested import Tensors
from .base import COVARIANCES, RESERVED, StateSpaceModel, outputs_of
from .checks import check_covariance_shape, defines
from .estimands import Estimand, Estimands, block_of, from_guess, from_prior, from_unset
from .unknowns import ModelCopy, Unknown, find_unknowns, known_attribute


class Needs(NamedTuple):
    """What a method asks of a model."""

    unknowns: bool = False
    """It estimates the declared unknowns that `params` does not fix."""
    unset: bool = False
    """It estimates the reserved attributes that are unset, too."""
    noise_free: bool = False
    """It ignores process noise and the initial covariance."""
    density: bool = False
    """It uses the exact density of an `observation_dist`."""
    correlated: tuple[str, ...] = ()
    """The unset covariances that get cross terms."""
    linear: bool = False
    """It solves a linear drift exactly, at any size."""
    draws: bool = False
    """It draws a transition's sample statements, where other methods take their moments."""
    events: int = 0
    """The number of values in each event, if there are events."""
    remarked: bool = False
    """The readings have errors or limits of their own."""
    only_draws: bool = False
    """Those statements are all the process noise, so an unset `process_cov` is none."""
    priors: bool = False
    """It samples the priors, and so keeps an unknown that only a prior reads."""


def correlated_names(option: Names | bool) -> tuple[str, ...]:
    for name in (names := listed(option, COVARIANCES[1:])):
        check_choice("correlated", name, COVARIANCES[1:])
    return names


def per_series(size: int) -> str:
    return f"write r[..., None, None] * torch.eye({size})"


def reserved_size(model: StateSpaceModel, name: str) -> int:
    return len(outputs_of(model) if name == "observation_cov" else model.states)


def used_attributes(model: StateSpaceModel, needs: Needs) -> list[str]:
    only_label = model.regime is not None and len(model.states) == 1
    quiet = needs.noise_free or only_label
    skipped = {
        "initial_mean": only_label,
        "initial_cov": quiet,
        "process_cov": quiet or needs.only_draws or defines(model, "diffusion"),
        "observation_cov": defines(model, "observation_dist"),
    }
    return [name for name in RESERVED if not skipped.get(name)]


def is_set(model: StateSpaceModel, name: str) -> bool:
    own = vars(model)
    if name in own:
        return own[name] is not None
    stores = (own["_buffers"], own["_pyro_samples"], own["_parameters"])
    return getattr(type(model), name, None) is not None or any(
        [s.get(name) is not None for s in stores]
    )


class Values:
    """Sorts every unknown into those with a value and those to estimate."""

    def __init__(
        self, model: StateSpaceModel, params: Params, needs: Needs, device: torch.device
    ) -> None:
        self.model, self.needs, self.device = model, needs, device
        self.given = {k: as_tensor(v, device) for k, v in params.items()}
        self.places: dict[str, Unknown] = {}
        self.known: Tensors = {}
        self.examples: Tensors = {}
        self.estimands = Estimands()
        self.moving: set[str] = set()
        """The unknowns whose priors have a bound that depends on other unknowns."""
        self.copy = ModelCopy(model)
        declared = find_unknowns(model)
        self.owned = {id(u.leaf) for u in declared.values() if u.leaf is not None}
        # A prior that is a function may read the other unknowns, so it comes last.
        for name in sorted(
            declared,
            key=lambda k: declared[k].leaf is None and not hasattr(declared[k].prior, "sample"),
        ):
            self._declared(name, declared[name])
        self.used = used_attributes(model, needs)
        for name in self.used:
            settled = not needs.unset and name not in self.given and is_set(model, name)
            if not (settled or name in self.places):
                self._reserved(name)
        for name in [k for k in self.given if k not in self.places]:
            self._override(name, declared)

    def _accept(self, name: str, place: Unknown, value: Tensor, shape: tuple[int, ...]) -> None:
        lead = value.dim() - len(shape)
        if lead < 0 and value.dim() == 0:
            value, lead = value.expand(shape), 0
        if lead < 0 or value.shape[lead:] != tuple(shape) or not value.numel():
            raise ValueError(
                f"params[{name!r}] has shape {tuple(value.shape)}, but `{name}` has shape "
                f"{tuple(shape)}. Batch axes go in front of that."
            )
        self.known[name] = value.clone()  # a result keeps it, whatever the caller does next
        self._place(name, place, value.detach()[(0,) * lead] if lead else value.detach())

    def _estimate(self, name: str, place: Unknown, estimand: Estimand) -> None:
        self.estimands[name] = estimand
        self._place(name, place, estimand.block.decode(estimand.center.to(self.device)))

    def _place(self, name: str, place: Unknown, example: Tensor) -> None:
        self.places[name], self.examples[name] = place, example
        self.copy.set(place, example)

    def _elsewhere(self) -> ModelCopy:
        """The model at other values of the unknowns so far, as far as they can have any."""
        copy = ModelCopy(self.model)
        for name, place in self.places.items():
            value = self.examples[name]
            if name in self.estimands:
                block, center, *_ = self.estimands[name]
                value = block.decode((center + self.estimands[name].scale / 100).to(self.device))
            elif name in self.known:
                value = self.known[name].detach().reshape(-1, *value.shape).mean(0)
            copy.set(place, value)
        return copy

    def _declared(self, name: str, unknown: Unknown) -> None:
        if unknown.leaf is not None:
            value = as_tensor(unknown.value(), self.device)
            if self.needs.unknowns and name not in self.given:
                return self._estimate(name, unknown, from_guess(name, value, unknown.constraint))
            return self._accept(name, unknown, self.given.get(name, value), value.shape)
        prior = self.copy.prior(unknown)
        if isinstance(prior, Tensor):  # a deterministic site, which the copy computes when read
            self.given.pop(name, None)
        elif name in self.given:
            self._accept(name, unknown, self.given[name], prior.batch_shape + prior.event_shape)
        elif self.needs.unknowns:
            moved = None if hasattr(unknown.prior, "sample") else self._elsewhere().prior(unknown)
            estimand = from_prior(name, prior, moved)
            if moved is not None and estimand.block != block_of(name, prior):
                self.moving.add(name)
            self._estimate(name, unknown, estimand)
        else:
            raise ModelError(
                f"`{name}` is a PyroSample and has no value. Give params={{{name!r}: ...}}, "
                "estimate it with JackknifeFilter, Joint or MaximumLikelihood, or sample it with "
                "pyro_model."
            )

    def _reserved(self, name: str) -> None:
        model, size, place = self.model, reserved_size(self.model, name), Unknown(self.model, name)
        value = self.given.get(name)
        if self.needs.unset and name in COVARIANCES[1:]:
            found = None if value is not None else known_attribute(model, name)
            partial = as_tensor(found[1], self.device) if found else value
            if partial is not None and partial.dim() <= 2 and partial.isnan().any():
                check_covariance_shape(name, partial.shape, size)
                return self._estimate(name, place, from_unset(name, size, partial, False))
        if value is not None:
            if isinstance(getattr(type(model), name, None), property):
                raise ValueError(
                    f"`{name}` is a property of the model, so params= cannot set it. Set what it "
                    "is computed from."
                )
            rank = 1 if name == "initial_mean" else min(value.dim(), 2)
            if name in COVARIANCES and rank and value.shape[-rank:] != (size,) * rank:
                raise ValueError(
                    f"params[{name!r}] has shape {tuple(value.shape)}, but a covariance here is a "
                    f"number, a diagonal ({size},) or a matrix ({size}, {size}). Batch axes go in "
                    f"front of the matrix: for a variance r of each series, {per_series(size)}."
                )
            self._accept(name, place, value, (size,) * rank)
        elif is_set(model, name):
            return
        elif model.regime is not None and name != "observation_cov":
            raise ModelError(
                f"With a `regime`, `{name}` is not estimated while it is unset. Give it a value, "
                "such as a wide `initial_cov`; or compute it from a PyroParam."
            )
        elif not self.needs.unset:
            lacking = [
                k
                for k in self.used
                if not (k in self.given or k in self.places or is_set(model, k))
            ]
            raise ModelError(
                f"{names_of(lacking)} {'is' if len(lacking) == 1 else 'are'} not set. Give a value "
                "on the model or in params=, or use JackknifeFilter or MaximumLikelihood to "
                "estimate what is unset."
            )
        elif name != "initial_cov":
            self._estimate(name, place, from_unset(name, size, None, name in self.needs.correlated))

    def _override(self, name: str, declared: Iterable[str]) -> None:
        if name in RESERVED or name in ("y", "states"):
            return  # unused by this method, or another site among a Pyro model's draws
        found = known_attribute(self.model, name)
        if found is None:
            raise ValueError(
                f"params has {name!r}, which the model lacks. Its unknowns are "
                f"{names_of(declared)}, and it may be given {names_of(RESERVED)}. To pick its own "
                "from a larger model's draws, use pj.params_for(model, draws)."
            )
        self._accept(name, found[0], self.given[name], as_tensor(found[1], self.device).shape)
