"""The sampler of `Bayes`, for any Pyro program."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from pyro import poutine
from torch import Tensor

from .._arguments import check_count
from .._errors import FilterError, FilterWarning, ModelError, require, warn
from .._ops.nested import Tensors
from .._ops.random import seeded, series_keys
from .._results.tables import array, tails
from .._sampling.smc import MOST_UNKNOWNS, Sampled, Sampler
from .._sampling.students import Students
from .program import Program
from .target import Target, modes, prior_trials

if TYPE_CHECKING:
    import pandas as pd

_STARTS = 6
"""Of the search for modes: so many good draws from the prior."""
_MODES = 4
"""The most that the sampler starts from, beside the guide."""
_GUIDE_DRAWS = 200
"""Four for each unknown at the most. The pilot mends what they miss."""


def labelled(draws: Tensors) -> dict[str, Tensor]:
    """The draws of each number, under names such as `rate[0,1]`."""
    found = {}
    for name, values in draws.items():
        for index in torch.ones(values.shape[1:]).nonzero().tolist():
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            found[label] = values[(slice(None), *index)].double()
    return found


def _assurance(run: Sampled) -> tuple[bool, float]:
    least = run.log_evidence - 2 * run.log_evidence_error
    return bool(run.converged), float(least.nan_to_num(-torch.inf))


class SMC:
    """The posterior and the evidence of a Pyro program, by sequential Monte Carlo.

    The program needs continuous latent sites, with at most 50 numbers in all, and no subsampling.
    Its `pyro.param` values are held fixed. It may hold any filter, even a particle filter.

    Args:
        model: A Pyro model.
        guide: A trained guide for it. The sampler starts there too, and so corrects it.
        num_samples: How many draws to keep.
        seed: Fixes them.
    """

    def __init__(
        self,
        model: Callable,
        guide: Callable | None = None,
        num_samples: int = 1000,
        *,
        seed: int = 0,
    ) -> None:
        check_count("num_samples", num_samples, 2)
        check_count("seed", seed, 0)
        if not (guide is None or callable(guide)):
            raise TypeError(f"`guide` must be a Pyro guide, not {guide!r}. Write num_samples=.")
        self._model = model
        self._guide = guide
        self._count = num_samples
        self._seed = seed
        self._found: Sampled | None = None
        self._samples: Tensors = {}
        self._effective: Tensors = {}

    @torch.no_grad()
    def _guide_draws(self, args: tuple, kwargs: dict) -> list[Any]:
        if self._guide is None:
            return []
        with poutine.block():
            traced = poutine.trace(self._guide)
            traces = [traced.get_trace(*args, **kwargs) for _ in range(_GUIDE_DRAWS)]
        return [{name: site["value"] for name, site in v.iter_stochastic_nodes()} for v in traces]

    def _sample(self, program: Program, drawn: list[Tensors]) -> Sampled:
        guided = torch.stack([*map(program.point_of, drawn)]) if drawn else None
        sampler = Sampler(lambda points, *_: program.log_density(points[0])[None])
        keys = series_keys(self._seed, 1, 0, program.start.device)
        return sampler.sample(self._start(program, guided), keys, self._count)

    def _start(self, program: Program, guided: Tensor | None) -> Students:
        """A Student about each mode, one in the guide's place, and one as wide as the prior."""
        center, scale, drawn, _ = prior_trials(program, _STARTS)
        centers = center.repeat(_MODES + 1, 1)
        covs = torch.diag(scale**2).repeat(_MODES + 1, 1, 1)
        log_mass = torch.full_like(centers[:, 0], -torch.inf)
        log_mass[0] = 0.0
        starts = [program.start, *drawn]
        starts += [] if guided is None else [guided.mean(0)]
        if not program.is_random:
            minima, distinct = modes(Target(program), starts)
            for slot, place in enumerate(distinct[0].nonzero()[:_MODES, 0]):
                information = minima.information[0, place]
                centers[slot] = minima.theta[0, place]
                covs[slot] = torch.linalg.pinv(information, hermitian=True)
                log_mass[slot] = -minima.cost[0, place] - information.logdet() / 2
        log_mass = log_mass.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        if guided is not None and (guided.std(0) > 0).all():
            slot = min(int(log_mass.isfinite().sum()), _MODES)
            centers[slot] = guided.mean(0)
            covs[slot] = guided.T.cov()
            log_mass[slot] = log_mass.max().nan_to_num(neginf=0.0)
        return Students.about(
            (center[None], 1.5 * scale[None]), centers[None], covs[None], log_mass[None]
        )

    def run(self, *args: object, **kwargs: object) -> Self:
        """Sample, given the model's arguments. A run that has not converged warns."""
        with seeded(self._seed):
            program = Program(self._model, args, kwargs)
            if len(program.start) > MOST_UNKNOWNS:
                raise ModelError(
                    f"This posterior has {len(program.start)} unknown numbers, and SMC takes at "
                    f"most {MOST_UNKNOWNS}. Use NUTS."
                )
            drawn = self._guide_draws(args, kwargs)
            # A hierarchy is a funnel in one form or in the other, by how much its data say. What a
            # run misses of a funnel's neck is missing from its evidence.
            forms = [form for form in (program, program.non_centred()) if form is not None]
            runs = {form: self._sample(form, drawn) for form in forms}
            program = max(runs, key=lambda form: _assurance(runs[form]))
            found = runs[program]
            if not found.log_evidence.isfinite():
                raise FilterError(
                    "The data are impossible at every value that was tried. Check that they lie in "
                    "their distributions' supports and hold no NaN, or give a trained guide."
                )
            self._samples = program.values(found.draws[0])
        self._found = found
        self._effective = {}
        for name, sizes in program.unpacked(found.effective_draws[0]).items():
            shape = program.latents[name].shape
            self._effective[name] = (sizes if sizes.shape == shape else sizes.min().expand(shape))[
                None
            ]
        if not self.converged:
            warn(
                "SMC has not converged: its islands disagree, so its draws are not to be trusted. "
                "Give more `num_samples`, tighter priors or a trained guide; or use NUTS.",
                FilterWarning,
            )
        return self

    @property
    def _sampled(self) -> Sampled:
        if self._found is None:
            raise RuntimeError("There are no draws yet. Call run() with the model's arguments.")
        return self._found

    @property
    def converged(self) -> bool:
        """Whether the independent islands of draws agree."""
        return bool(self._sampled.converged)

    @property
    def log_evidence(self) -> Tensor:
        """The logarithm of the marginal likelihood."""
        return self._sampled.log_evidence[0]

    @property
    def log_evidence_error(self) -> Tensor:
        """Its Monte Carlo standard error."""
        return self._sampled.log_evidence_error[0]

    def get_samples(self, num_samples: int | None = None, group_by_chain: bool = False) -> Tensors:
        """The draws by site, as `MCMC` gives them. With `num_samples`, they are resampled."""
        draws = self._sampled.draws[0]
        samples = dict(self._samples)
        if num_samples is not None:
            chosen = torch.randint(len(draws), (num_samples,), device=draws.device)
            samples = {name: v[chosen] for name, v in samples.items()}
        return {name: v[None] for name, v in samples.items()} if group_by_chain else samples

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A pandas table of medians, spreads, central intervals and effective sample sizes."""
        import pandas as pd

        effective = labelled(self._effective)
        rows = {}
        for label, values in labelled(self.get_samples()).items():
            middle, low, high = values.quantile(values.new_tensor([0.5, *tails(level)])).tolist()
            rows[label] = [middle, float(values.std()), low, high, float(effective[label].round())]
        columns = ["estimate", "sd", "lower", "upper", "ess"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")

    def to_arviz(self) -> Any:
        """The draws, as one chain. Needs the `arviz` extra."""
        arviz = require("arviz", "arviz")
        groups = {"posterior": {k: array(v) for k, v in self.get_samples(None, True).items()}}
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)
