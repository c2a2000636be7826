"""Guides that are fitted by the jackknife, or started from a result."""

import functools
from collections.abc import Callable
from typing import Any, cast

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_median
from torch import Tensor
from torch.distributions import biject_to
from torch.nn.functional import pad

from .._arguments import check_count, check_number, names_of
from .._errors import FilterError, FilterWarning, ModelError, warn
from .._fitting.subsets import at_least, delete_d, jackknife_cov
from .._model.sites import is_owned, own
from .._ops.factors import scaled_inverse, symmetric_factor
from .._ops.least_squares import Minimum
from .._ops.random import seeded
from .._results.result import Result
from .checks import shortfall
from .program import Program
from .target import Target, bfgs, is_data, modes, prior_trials

MOST_COORDINATES = 1000
"""Each costs two runs of the model for every Hessian."""
_STEP = 0.05
"""Of the central differences, in standard errors: above round-off, and well inside the bowl."""
_WHITE = (1e-2, 30)
"""The standard errors are good units once the Hessian's eigenvalues in them lie in this range."""
_GROUPS = 997
"""Terms are summed in at most so many groups. A prime keeps seasons from lining up with them."""
_SMALL = 1e-5
"""A step, in standard errors, over which the change to a site's coordinates is linear."""
_DRAWN_STARTS = 2
"""The best draws of the prior from which the mode is sought too. Each costs a whole search."""


def _refusal(reason: str) -> ModelError:
    return ModelError(f"AutoJackknife cannot serve this model: {reason}.")


def _set_gaussian(guide: AutoMultivariateNormal, loc: Tensor, cov: Tensor) -> None:
    """The guide stores a factor L as its diagonal, and L with its rows divided by that."""
    lower = torch.linalg.cholesky(cov + 1e-10 * torch.diag(cov.diagonal()))
    values = {
        "loc": loc,
        "scale": lower.diagonal(),
        "scale_tril": lower / lower.diagonal()[:, None],
    }
    with guide._pyro_context:
        # Reading a parameter binds it to Pyro's store, which would otherwise overrule it later.
        dtype = [getattr(guide, name) for name in values][0].dtype
    guide.loc.data.copy_(loc)
    guide.scale, guide.scale_tril = values["scale"].to(dtype), values["scale_tril"].to(dtype)


class _OwnNames(AutoMultivariateNormal):
    """A guide that never takes over another's values from Pyro's global store.

    It does take over those that were loaded from a file.
    """

    def __init__(self, model: Callable, init_loc_fn: Callable) -> None:
        super().__init__(model, init_loc_fn=init_loc_fn)
        self._bare = (model,)  # in a tuple, so that a module does not become part of the guide

    def _setup_prototype(self, *args: object, **kwargs: object) -> None:
        name = self._pyro_name
        number = 1
        while is_owned(f"{self._pyro_name}.loc"):
            number += 1
            self._pyro_name = f"{name}_{number}"
        super()._setup_prototype(*args, **kwargs)
        with seeded(0):
            moving = Program(self._bare[0], args, kwargs, whole=False).moving()
        if moving:
            self.prototype_trace = None
            raise ModelError(
                f"The support of {names_of(moving)} depends on other unknowns, which a Gaussian "
                "guide cannot follow. Use pj.SMC, or sample a share of the bound and multiply."
            )
        with poutine.block(), self._pyro_context:
            self.loc  # noqa: B018  # reading it puts it in the store
        if (held := pyro.get_param_store()._params.get(f"{self._pyro_name}.loc")) is not None:
            own(held)


class AutoJackknife(_OwnNames):
    """A Gaussian guide at the posterior mode, with a jackknife covariance. `fit` needs no SVI loop.

    It deletes the prediction-error terms of a filter's site, and the data points of any other
    observed site in a plate. No variance is below that of the Laplace approximation.

    Args:
        model: A Pyro model with continuous latent sites.
        members: The size of the jackknife ensemble.
        fraction: The share of the terms that each member keeps.
        init_loc_fn: Where the search for the mode starts.
        seed: Picks the subsets and the start.
    """

    def __init__(
        self,
        model: Callable,
        *,
        members: int = 1000,
        fraction: float = 0.8,
        init_loc_fn: Callable = init_to_median(num_samples=101),
        seed: int = 0,
    ) -> None:
        check_count("members", members, 2)
        check_number("fraction", fraction, 0, 0.99)
        super().__init__(model, init_loc_fn=init_loc_fn)
        self._members = members
        self._fraction = fraction
        self._seed = seed

    def _program(self, args: tuple, kwargs: dict) -> Program:
        """Refuse a model whose data points cannot be deleted one by one."""
        program = Program(self._bare[0], args, kwargs)
        sites = program.sites.values()
        if any(site["infer"].get("_population") for site in sites):
            raise _refusal(
                "the joint mode of a hierarchy misjudges its spreads. pj.Population has fitted it "
                "already: start SVI from that fit, with guide_from_result"
            )
        if not any(map(is_data, sites)):
            raise _refusal(
                "it has no observed site in a plate, so there are no data points to delete. Put "
                "the observations in a pyro.plate"
            )
        if len(program.start) + sum(v.numel() for v in program.leaves) > MOST_COORDINATES:
            raise _refusal(f"it has over {MOST_COORDINATES} unknown numbers. Use SVI")
        return program

    def fit(self, *args: object, **kwargs: object) -> "AutoJackknife":
        """Fit to the model's arguments. Its own parameters are set to their best values too.

        It checks itself by importance sampling, and if its intervals miss the posterior it warns,
        and its `status` is `"poor fit"`.
        """
        doubt = self._fit(args, kwargs)
        self.status = "poor fit" if doubt else "ok"
        if doubt:
            warn(f"AutoJackknife's {doubt}. Correct it with pj.SMC(model, guide).", FilterWarning)
        return self

    def _fit(self, args: tuple, kwargs: dict) -> str:
        with seeded(self._seed), poutine.block():
            program = self._program(args, kwargs)
            if self.prototype_trace is None:
                self(*args, **kwargs)
            target = Target(program, program.leaves)
            before = target.beside_parameters(self.loc)
            try:
                z, cov = self._estimate(target, self._mode(target))
            except BaseException:
                target.assign(before)
                raise
            _set_gaussian(self, target.assign(z), cov[: self.latent_dim, : self.latent_dim])
            return shortfall(program, self.get_posterior())

    def _mode(self, target: Target) -> Minimum:
        """From its own start, and from the best draws of the prior if those are better still."""
        own = self.loc.detach().double()
        trials = prior_trials(target.program, _DRAWN_STARTS)
        better = trials.starts[trials.log_density > target.program.log_density(own[None])]
        best = modes(target, [own, *better]).best
        if best.cost == torch.inf:
            raise FilterError(
                "The model's density is not finite at the start. Give a better one with "
                "init_loc_fn=."
            )
        return best

    def _estimate(self, target: Target, mode: Minimum) -> tuple[Tensor, Tensor]:
        z = mode.theta[0]
        here = target(z)
        inverse = scaled_inverse(mode.information[0])
        for _ in range(6):
            # Differences are taken in units of the standard errors as they are known so far.
            root = symmetric_factor(inverse)
            above, below = (
                [target(z + sign * _STEP * column, split=True) for column in root.T]
                for sign in (1, -1)
            )
            if any(point.cost == torch.inf for point in above + below):
                inverse = inverse / 100
                continue
            hessian, scores, prior = (
                torch.stack(
                    [getattr(a, k) - getattr(b, k) for a, b in zip(above, below, strict=True)]
                )
                / (2 * _STEP)
                for k in ("gradient", "terms", "prior_gradient")
            )
            hessian, prior = ((v @ root + (v @ root).T) / 2 for v in (hessian, prior))
            values, vectors = torch.linalg.eigh(hessian)
            whitened = vectors / values.abs().clamp(min=1e-6) @ vectors.T
            inverse = root @ whitened @ root.T
            if (
                values[0] > _WHITE[0]
                and values[-1] < _WHITE[1]
                and here.gradient @ inverse @ here.gradient < 1e-2
            ):
                break
            z, here, _ = bfgs(target, z, inverse, 1e-4, 100)
        else:
            raise _refusal(
                "its posterior has no clear mode, as when a hierarchy's scale collapses or an "
                "unknown is not identified. Reparameterise it, or use pj.SMC, pj.Population or NUTS"
            )
        scores = scores[:, here.terms != 0]
        n = scores.shape[1]
        if n < 3:
            raise _refusal(f"it has only {n} data points to delete")
        deleted = min(max(round((1 - self._fraction) * n), 1), n - 1)
        # Each member is one Newton step from the full fit.
        groups = torch.zeros(
            len(scores), min(n, _GROUPS), dtype=scores.dtype, device=z.device
        ).index_add(1, torch.arange(n, device=z.device) % _GROUPS, scores)
        deleted = max(deleted * groups.shape[1] // n, 1)
        kept = delete_d(groups.shape[1], deleted, self._members, self._seed, z.device).double()
        moves = (kept / kept.mean() - 1) @ groups.T @ whitened
        share = symmetric_factor(whitened @ prior @ whitened)
        cov = (
            root
            @ (jackknife_cov(moves, (groups.shape[1] - deleted) / deleted) + share @ share.T)
            @ root.T
        )
        return z - inverse @ here.gradient, at_least(cov, inverse) if n > len(z) else inverse


def _site_value(values: dict[str, Tensor], site: Any, lead: int = 0) -> Tensor | None:
    """A result's value for a sample site, in the site's shape; `lead` axes in front are draws."""
    name, shape = site["name"], site["fn"].batch_shape + site["fn"].event_shape
    value = values.get(name, values.get(name.partition(".")[2]))
    if value is None:
        return None
    if (
        name.endswith("_cov") and value.dim() - lead == 2 and len(shape) < 2
    ):  # an unset covariance is a matrix
        value = value.diagonal(dim1=-2, dim2=-1)
        value = value if shape else value.mean(-1)
    if value.shape[lead:].numel() != shape.numel():
        raise ValueError(
            f"The result's `{name}` has shape {tuple(value.shape[lead:])}, but the site has shape "
            f"{tuple(shape)}. Use the result of the same series."
        )
    return value.detach().reshape((*value.shape[:lead], *shape))


def _init(values: dict[str, Tensor], site: Any) -> Tensor:
    value, fallback = _site_value(values, site), init_to_median(site)
    if value is None:
        return fallback
    if not biject_to(site["fn"].support).inv(value.to(fallback)).isfinite().all():
        raise ValueError(
            f"The result's `{site['name']}` is not inside the support of its prior, or its fit "
            "failed. Widen the prior."
        )
    return value.to(fallback)


def init_to_result(result: Result) -> Callable:
    """An `init_strategy` for NUTS, or a guide's `init_loc_fn`. Other sites start at medians."""
    values = result.params
    if result._posterior.population is not None:
        values = result.population._method._hierarchy().start(result)
    return functools.partial(_init, {k: v.detach() for k, v in values.items()})


class _ResultGuide(_OwnNames):
    def __init__(self, model: Callable, result: Result) -> None:
        super().__init__(model, init_loc_fn=init_to_result(result))
        if result._posterior.population is not None:
            result = cast(Result, result.population._typical)
        posterior = result._posterior
        # Small steps along the errors' directions give the covariance in the sites' coordinates.
        steps = _SMALL * posterior.factor().permute(2, 0, 1)
        around = posterior.layout.decode(posterior.center + pad(steps, (0, 0, 0, 0, 1, 0)))
        self._around = {k: result._shaped(v, 1) for k, v in around.items()}
        self._names, self._series = tuple(result.params), result._info.batch.numel()

    def _setup_prototype(self, *args: object, **kwargs: object) -> None:
        super()._setup_prototype(*args, **kwargs)
        sites = [site for _, site in self.prototype_trace.iter_stochastic_nodes()]
        if not any(
            site["name"] in self._names or site["name"].partition(".")[2] in self._names
            for site in sites
        ):
            raise ValueError(
                f"The result has {names_of(self._names)}, and none of them is a latent site of "
                "the model."
            )
        count, rows = max([len(v) - 1 for v in self._around.values()], default=0), []
        for site in sites:
            if (value := _site_value(self._around, site, 1)) is None:
                size = self._unconstrained_shapes[site["name"]].numel()
                rows.append(self.loc.new_zeros(size, count, dtype=torch.float64))
            else:
                free = biject_to(site["fn"].support).inv(value.to(self.loc.device))
                free = free.reshape(len(value), -1)
                rows.append((free[1:] - free[0]).T / _SMALL)
        factor = torch.cat(rows).nan_to_num()
        variances = factor.square().sum(1)
        cov = factor @ factor.T if self._series == 1 else torch.diag(variances)
        floor = torch.where(variances > 0, 1e-6 * variances, self._init_scale**2)
        with poutine.block():
            _set_gaussian(self, self.loc.detach().clone(), cov + torch.diag(floor))


def guide_from_result(
    result: Result, pyro_model: Callable, *args: object, **kwargs: object
) -> AutoMultivariateNormal:
    """An `AutoMultivariateNormal` that starts at a result's estimates and covariance.

    Like any autoguide it is set up by its first call; given the model's arguments, it is set up at
    once.
    """
    guide = _ResultGuide(pyro_model, result)
    if args or kwargs:
        with poutine.block():
            guide(*args, **kwargs)
    return guide
