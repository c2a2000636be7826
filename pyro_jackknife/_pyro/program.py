"""Any Pyro program as a density over one flat, unconstrained vector, scored at many points at once.

Each site's constraint is found afresh at each point, since a prior's bound may be another unknown.
"""

import copy
import functools
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask, sum_rightmost
from pyro.infer.autoguide import init_to_median
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, distributions
from torch.distributions import AffineTransform, ComposeTransform, biject_to

from .._context import Holding
from .._driver.algorithm import solve
from .._driver.problem import Streams
from .._errors import ModelError
from .._filters.distribution import FRESH, FilterDistribution
from .._ops.batches import for_each
from .._ops.nested import Tensors, map_tensors
from .._ops.random import series_keys

Site = Any
Choice = Callable[[Site], Tensor | None]
"""A latent site's value, as an `init_strategy` gives it. With None it is drawn from its prior."""
_ENTRIES = 2**22
"""Of the largest site, over all the points that are scored together. It bounds the memory."""
_TRIAL_POINTS = 13
"""On which a vectorised run is checked. Few models have an axis that this could be taken for."""


class Latent(NamedTuple):
    shape: torch.Size
    free_shape: torch.Size
    batch_rank: int
    like: Tensor


class Run(NamedTuple):
    """What one run of the program did. Its tensors have an axis of points if it was vectorised."""

    sites: dict[str, Site]
    free: Tensors
    log_jacobians: Tensors
    parameters: list[Tensor]


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not (site["is_observed"] or site_is_subsample(site))


def is_filter(site: Site) -> bool:
    return isinstance(site["fn"], FilterDistribution)


def is_overflow(error: Exception) -> bool:
    """Whether a wild value has left a matrix with no factor, or failed a law's own validation."""
    refused = any(word in str(error) for word in ("support", "constraint"))
    return isinstance(error, torch.linalg.LinAlgError) or refused


def _standardising(law: Any) -> list[AffineTransform]:
    """From a standard variable to a law's unconstrained one, if it has a location and a scale."""
    if isinstance(law, distributions.Independent):
        return _standardising(law.base_dist)
    if isinstance(law, distributions.MultivariateNormal):
        return [AffineTransform(law.loc, law.stddev)]
    located = (distributions.Normal, distributions.LogNormal, distributions.StudentT)
    if isinstance(law, (*located, distributions.Cauchy, distributions.Laplace)):
        return [AffineTransform(law.loc, law.scale)]
    return []


class _Placing(Messenger):
    """Sets each latent site, from its unconstrained value if that is given, or else by a choice."""

    def __init__(self, free: Tensors, choice: Choice, standardised: Collection[str]) -> None:
        super().__init__()
        self.standardised = standardised
        self.free = dict(free)
        self.choice = choice
        self.log_jacobians: Tensors = {}

    def _pyro_sample(self, site: Site) -> None:
        name = site["name"]
        law = site["fn"]
        if not _is_latent(site) or site["done"]:
            return
        if law.support.is_discrete:
            raise ModelError(
                f"The latent site {name!r} is discrete. Marginalise it, draw it inside a model's "
                "`transition`, or use SVI with enumeration."
            )
        transform = biject_to(law.support)
        if name in self.standardised:
            transform = ComposeTransform([*_standardising(law), transform])
        if name in self.free:
            value = transform(self.free[name])
        else:
            try:
                value = self.choice(site)
                value = law.sample() if value is None else value
            except NotImplementedError:  # an improper prior; Stan starts in this range too
                value = transform(4 * torch.rand(transform.inverse_shape(law.shape())) - 2)
            self.free[name] = transform.inv(value.detach())
        self.log_jacobians[name] = transform.log_abs_det_jacobian(self.free[name], value)
        site["value"] = value


def weighted(site: Site, density: Tensor | None = None) -> Tensor:
    """A site's log density under its scale and mask. It is -inf outside its support."""
    law = site["fn"]
    value = site["value"]
    if density is None:
        density = law.log_prob(value)
        if site["is_observed"] and not is_filter(site):
            # A NaN is masked, or else has spoilt the density already.
            missing = sum_rightmost(value.isnan(), law.event_dim) > 0
            outside = sum_rightmost(
                ~law.support.check(value), law.event_dim - law.support.event_dim
            )
            density = torch.where((outside == 0) | missing, density, -torch.inf)
    return scale_and_mask(density, site["scale"], site["mask"]).double()


def _together(sites: list[Site]) -> list[Tensor]:
    """The log densities of one filter site in several runs, from one batch if they allow it."""
    method = sites[0]["fn"]._method
    problems = [site["fn"]._problem(site["value"]) for site in sites]
    first = problems[0]
    count = first.count
    if any(
        (p.system, p.batch, p.rows.length) != (first.system, first.batch, first.rows.length)
        for p in problems
    ):
        return [_together([site])[0] for site in sites]

    def stacked(*parts: Tensor) -> Tensor:
        same = len(parts[0]) == 1 and all(torch.equal(v, parts[0]) for v in parts[1:])
        return parts[0] if same else torch.cat(for_each(list(parts), count))

    p, rows = map_tensors(stacked, *[(problem.p, problem.rows) for problem in problems])
    keys = series_keys(None, count * len(sites), 0, first.device)
    grid = first.grid._replace(own=None)
    whole = replace(first, p=p, rows=rows, grid=grid, batch=keys.shape, streams=Streams(keys=keys))
    return list(solve(method, whole).outcome.log_likelihood.view(len(sites), *first.batch))


class Program:
    """The coordinates are those of Pyro's autoguides: each latent site's, in their order."""

    def __init__(
        self,
        model: Callable,
        args: tuple,
        kwargs: dict,
        choice: Choice = init_to_median,
        whole: bool = True,
    ) -> None:
        """Unless it must be `whole`, it may subsample; its density is then of no use."""
        self._whole = whole
        self._standardised: list[str] = []
        self.call = functools.partial(model, *args, **kwargs)
        first = self._run({}, choice)
        self.sites = first.sites
        leaves = [getattr(v, "unconstrained", lambda v=v: v)() for v in first.parameters]
        self.leaves = [leaf for leaf in leaves if leaf.requires_grad]
        self.latents = {}
        for name, free in first.free.items():
            site = first.sites[name]
            rank = site["value"].dim() - site["fn"].event_dim
            self.latents[name] = Latent(site["value"].shape, free.shape, rank, free)
        if not self.latents:
            raise ModelError(
                "The model has no latent site. Give the unknowns priors, or use MaximumLikelihood."
            )
        self.start = self.flat(first.free)
        self.filters = [site["fn"] for site in self.sites.values() if is_filter(site)]
        self._nesting = max(
            max(len(site["fn"].batch_shape), site["value"].dim() - site["fn"].event_dim)
            for site in self.sites.values()
        )
        frames = [frame for site in self.sites.values() for frame in site["cond_indep_stack"]]
        self._nesting = max([self._nesting, *(-f.dim for f in frames if f.vectorized)])

    # Running it.

    def _run(self, free: Tensors, choice: Choice, count: int | None = None) -> Run:
        """With a `count`, inside a plate of so many points. Wild values must raise no error."""
        with poutine.block():  # a plate announces itself when it is made
            plate = pyro.plate("_points", count, dim=-1 - self._nesting) if count else nullcontext()
        placing = _Placing(free, choice, self._standardised)
        with (
            poutine.block(),
            pyro.validation_enabled(False),
            poutine.trace() as tracing,
            placing,
            plate,
        ):
            self.call()
        nodes: list[Site] = list(tracing.trace.nodes.values())
        sites = {
            site["name"]: site
            for site in nodes
            if site["type"] == "sample"
            and not (site_is_subsample(site) or site["infer"].get("_deterministic"))
        }
        if free and placing.log_jacobians.keys() != free.keys():
            raise ModelError(
                f"The latent site {min(placing.log_jacobians.keys() ^ free.keys())!r} is in some "
                "runs of the model and not in others. Sample it always, and use it or not."
            )
        for site in filter(site_is_subsample, nodes):
            if self._whole and site["fn"].subsample_size not in (None, site["fn"].size):
                raise ModelError(
                    f"The plate {site['name']!r} subsamples. Give it all the data, or use SVI."
                )
        parameters = [site["value"] for site in nodes if site["type"] == "param"]
        return Run(sites, placing.free, placing.log_jacobians, parameters)

    def flat(self, free: Tensors, *lead: int) -> Tensor:
        return torch.cat([free[name].reshape(*lead, -1).double() for name in self.latents], -1)

    def unpacked(self, points: Tensor) -> Tensors:
        """Each site's part of one point, or of several, in the shape that a plate gives them."""
        parts = points.split([v.free_shape.numel() for v in self.latents.values()], -1)
        found = {}
        for (name, latent), part in zip(self.latents.items(), parts, strict=True):
            lead = [len(points)] + [1] * (self._nesting - latent.batch_rank)
            shape = [*(lead if points.dim() > 1 else []), *latent.free_shape]
            found[name] = part.reshape(shape).to(latent.like)
        return found

    def at(self, points: Tensor) -> Run:
        count = len(points) if points.dim() > 1 else None
        return self._run(self.unpacked(points), init_to_median, count)

    def point_of(self, values: Tensors) -> Tensor:
        """Sites that are left out are drawn from their priors."""
        return self.flat(self._run({}, lambda site: values.get(site["name"])).free)

    # Its density.

    @staticmethod
    def _total(run: Run, lead: tuple[int, ...], skipped: Callable[[Site], bool]) -> Tensor:
        with pyro.validation_enabled(False):
            terms = [weighted(site) for site in run.sites.values() if not skipped(site)]
        terms += run.log_jacobians.values()
        sums = [term.reshape(*lead, -1).sum(-1).double() for term in terms]
        return torch.stack([v.to(sums[-1].device) for v in sums]).sum(0)

    def _in_plate(self, points: Tensor, skipped: Callable[[Site], bool]) -> Tensor:
        return self._total(self.at(points), (len(points),), skipped)

    def _mapped(self, points: Tensor, skipped: Callable[[Site], bool]) -> Tensor:
        return torch.vmap(lambda point: self._total(self.at(point), (), skipped))(points)

    def _in_turn(self, points: Tensor, skipped: Callable[[Site], bool]) -> Tensor:
        """The program runs once for each point, but each filter runs once for them all."""
        runs = [self.at(point) for point in points]
        totals = torch.stack([self._total(run, (), is_filter) for run in runs])
        for name, site in self.sites.items():
            if is_filter(site) and not skipped(site):
                own = [run.sites[name] for run in runs]
                totals += torch.stack([v.sum() for v in map(weighted, own, _together(own))]).to(
                    totals
                )
        return totals

    @property
    def is_random(self) -> bool:
        """Whether its density is an estimate, from particles or an ensemble."""
        return any(law._method._sampled for law in self.filters)

    @functools.cached_property
    def _way(self) -> Callable[[Tensor, Callable[[Site], bool]], Tensor]:
        """The quickest that agrees with running it point by point. Few programs broadcast."""

        def random(site: Site) -> bool:
            return is_filter(site) and site["fn"]._method._sampled

        shifts = torch.arange(_TRIAL_POINTS * len(self.start), device=self.start.device).sin()
        points = self.start + 0.05 * shifts.view(_TRIAL_POINTS, -1)
        right = self._in_turn(points, random)
        for way in (self._in_plate, self._mapped)[: 1 if self.filters else 2]:
            try:
                found = way(points, random)
            except Exception:  # the user's code, given shapes that it was not written for
                continue
            # The tolerance is that of single precision.
            if torch.allclose(found, right, rtol=1e-5, atol=1e-4, equal_nan=True):
                return way
        return self._in_turn

    @property
    def is_vectorised(self) -> bool:
        with torch.no_grad():
            return self._way != self._in_turn

    def _blocks(self, points: Tensor) -> tuple[Tensor, ...]:
        sizes = [site["value"].numel() for site in self.sites.values()]
        sizes += [law.batch_shape.numel() * law._method._samples * 8 for law in self.filters]
        return points.split(max(_ENTRIES // max(sizes), 1))

    def _guarded(self, points: Tensor, way: Callable) -> Tensor:
        """A wild value spoils only its own point."""
        try:
            return way(points, lambda site: False).to(points)
        except (torch.linalg.LinAlgError, ValueError) as error:
            if not is_overflow(error):
                raise
            if len(points) == 1:
                return points.new_full((1,), -torch.inf)
            return torch.cat([self._guarded(half, way) for half in points.chunk(2)])

    @torch.no_grad()
    def log_density(self, points: Tensor) -> Tensor:
        """Of `(count, d)`. A sampled filter takes new numbers from torch's generator each time."""
        with Holding(FRESH, True):
            found = torch.cat([self._guarded(block, self._way) for block in self._blocks(points)])
        return found.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    # Between the coordinates and the sites' own values.

    @torch.no_grad()
    def values(self, points: Tensor) -> Tensors:
        def of(points: Tensor) -> Tensors:
            sites = self.at(points).sites
            shapes = {k: (*points.shape[:-1], *v.shape) for k, v in self.latents.items()}
            return {name: sites[name]["value"].reshape(shape) for name, shape in shapes.items()}

        if points.dim() == 1:
            return of(points)
        if self._way == self._in_plate:
            return map_tensors(lambda *v: torch.cat(v), *map(of, self._blocks(points)))
        return map_tensors(lambda *v: torch.stack(v), *map(of, points))

    @torch.no_grad()
    def prior_draws(self, count: int) -> Tensor:
        if self._way != self._in_plate:
            return torch.stack([self.point_of({}) for _ in range(count)])
        sizes = map(len, self._blocks(torch.empty(count, 0)))
        return torch.cat([self.flat(self._run({}, lambda _: None, n).free, n) for n in sizes])

    @torch.no_grad()
    def moving(self) -> list[str]:
        """The latent sites whose supports depend on other unknowns."""
        shifted = self.at(self.start + 0.3)
        found = []
        for name in self.latents:
            fixed = biject_to(self.sites[name]["fn"].support)(shifted.free[name])
            if not torch.allclose(fixed, shifted.sites[name]["value"], equal_nan=True):
                found.append(name)
        return found

    @torch.no_grad()
    def non_centred(self) -> "Program | None":
        """The same, with each site whose scale is unknown measured in that scale; if any is."""
        sites = (self.sites, self.at(self.start + 0.3).sites)
        names = []
        for name in self.latents:
            scales = [part.scale for run in sites for part in _standardising(run[name]["fn"])]
            if scales and not torch.equal(*map(torch.as_tensor, scales)):
                names.append(name)
        if not names:
            return None
        other = copy.copy(self)
        vars(other).pop("_way", None)
        other._standardised = names
        other.start = other.point_of(self.values(self.start))
        return other
