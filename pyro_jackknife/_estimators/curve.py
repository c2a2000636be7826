"""Jackknife least squares for a plain function."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arguments import Numbers, as_tensor, check_choice, check_count, device_of, names_of
from .._errors import FilterError, FilterWarning, ModelError, warn
from .._fitting.identifiability import collinear
from .._fitting.subsets import delete_d, jackknife_cov
from .._ops.batches import choose_each
from .._ops.derivatives import forward_mode
from .._ops.factors import diagonal, scaled_inverse
from .._ops.least_squares import Evaluate, Minimum, Search, levenberg_marquardt
from .._ops.nested import map_tensors, tensors_in
from .._results.record import AT_ONCE
from .._trace.recorder import stacked

_SEARCH = Search(tolerance=1e-19, trials=1500, relative=True)
"""To the last digits, and with trials enough for the narrowest valleys of NIST's problems."""
_LOST = 1e3
"""A parameter whose standard error is this multiple of its size has no effect where it landed."""


@dataclass(frozen=True)
class CurveFit:
    """What `curve_fit` found. Tensors have the batch axes of `y` in front."""

    theta: Tensor
    """The least-squares estimate from all the data, `(p,)`."""
    cov: Tensor
    """Its Gauss-Newton covariance, `(p, p)`."""
    jackknife_cov: Tensor
    """Its covariance from the members that converged, which does not assume equal noise."""
    members: Tensor
    """The estimate from each subset, `(members, p)`."""
    members_converged: Tensor
    """Which of them converged, `(members,)`."""
    converged: Tensor
    """Whether the fit to all the data did."""
    sigma: Tensor
    """The noise's standard deviation: as given, or estimated from the residuals."""
    unidentified: Tensor
    """Which parameters the data cannot determine, `(p,)`."""


class _KeepDerivatives(TorchFunctionMode):
    """Makes `torch.tensor([theta[0], ...])` a stack, and refuses to detach."""

    def __torch_function__(
        self, func: Callable, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if func is torch.tensor and tensors_in(args[0]):
            return stacked(args[0], tensors_in(args[0])[0].device)
        if func is Tensor.detach:
            raise ModelError(
                "`fn` detaches a tensor, which would lose its derivative. Remove .detach()."
            )
        return func(*args, **(kwargs or {}))


def _evaluator(
    predict: Callable[[Tensor], Tensor], y: Tensor, weights: Callable[[Tensor], Tensor]
) -> Evaluate:
    """Derivatives are taken forwards, since there are few parameters and many points."""

    def both(theta: Tensor) -> tuple[Tensor, Tensor]:
        value = predict(theta).flatten()
        return value, value

    linearize = torch.func.vmap(torch.func.jacfwd(both, has_aux=True))

    def evaluate(theta: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with forward_mode():
            jacobian, value = linearize(theta)
        w = weights(lanes)
        residual = torch.where(w > 0, (value - y[lanes]) * w, 0.0)
        jacobian = torch.where(w[..., None] > 0, jacobian * w[..., None], 0.0)
        return (
            residual.square().sum(1) / 2,
            (residual[:, None] @ jacobian)[:, 0],
            jacobian.mT @ jacobian,
        )

    return evaluate


def _full_fit(evaluate: Evaluate, starts: Tensor) -> Minimum:
    """A bold first step can land where a parameter has no effect; then try again in short steps."""
    fit = levenberg_marquardt(evaluate, starts, _SEARCH)
    spread = diagonal(scaled_inverse(fit.information)) * fit.cost[:, None]
    lost = spread > (_LOST * torch.maximum(fit.theta.abs(), starts.abs())) ** 2
    if (fit.converged & ~(lost | collinear(fit.information)).any(1)).all():
        return fit
    limit = torch.where(starts == 0, torch.inf, starts.abs() / 2)
    again = levenberg_marquardt(evaluate, starts, _SEARCH, limit=limit)
    return choose_each(again.cost < fit.cost * (1 - _SEARCH.tolerance**0.5), again, fit)


def curve_fit(
    fn: Callable[[Tensor, Tensor], Tensor],
    x: Numbers,
    y: Numbers,
    start: Numbers,
    sigma: Numbers | None = None,
    *,
    deleted: int = 1,
    members: int | None = 250,
    center: str = "members",
    seed: int = 0,
) -> CurveFit:
    """Fit `fn(x, theta)` to `y` by least squares, and again on delete-d subsets of the points.

    Args:
        fn: A torch function of all of `x` and one parameter vector, giving `(n,)` or `(n, m)`.
        x: Whatever `fn` takes; numbers are converted to a float64 tensor.
        y: Shaped as `fn`'s value, after any batch axes. NaN is missing.
        start: The first guess, `(p,)`.
        sigma: The noise's standard deviation, one number or one for each of `y`. Default:
            estimated.
        deleted: How many points each member leaves out.
        members: If there are more subsets than this, so many are sampled. None fits them all, as
            deleting one point always does.
        center: Measure the members' spread about their own mean, `"members"`, or the full `"fit"`.
        seed: Picks the sampled subsets.
    """
    check_count("deleted", deleted, 1)
    check_choice("center", center, ("members", "fit"))
    device = device_of(y)
    x, y, start = (as_tensor(v, device).detach() for v in (x, y, start))
    start = start.reshape(1) if start.dim() == 0 else start
    if start.dim() != 1 or not start.isfinite().all():
        raise ValueError(
            f"`start` must be a vector of finite numbers, not of shape {tuple(start.shape)}."
        )
    if y.isinf().any() or not x.isfinite().all():
        raise ValueError("`x` must be finite, and `y` finite or NaN. Drop the other points.")

    def predict(theta: Tensor) -> Tensor:
        with _KeepDerivatives():
            return fn(x, theta)

    try:
        shape = torch.func.vmap(predict)(start[None]).shape[1:]
    except (RuntimeError, ValueError, TypeError) as error:
        raise ModelError(
            f"`fn` must be plain torch code, with no math, NumPy, .item() or `if` on theta: {error}"
        ) from error
    if not shape or y.shape[max(y.dim() - len(shape), 0) :] != shape:
        raise ValueError(
            f"`fn` gives shape {tuple(shape)}, but `y` has shape {tuple(y.shape)}. They must "
            "end alike."
        )
    batch = y.shape[: y.dim() - len(shape)]
    n = shape[0]
    p = len(start)
    scale = torch.ones_like(y) if sigma is None else as_tensor(sigma, device).expand_as(y)
    if not ((scale > 0) & scale.isfinite() | y.isnan()).all():
        raise ValueError("`sigma` must be positive and finite.")
    weights = torch.where(y.isnan(), 0.0, 1 / scale).reshape(-1, shape.numel())
    y = y.reshape(-1, shape.numel()).nan_to_num()
    count = (weights > 0).sum(1)
    if count.min() < p + (sigma is None):
        raise ValueError(
            f"`y` has too few points for {p} parameters: {int(count.min())}. Give more, or fix "
            "some parameters."
        )
    fit = _full_fit(_evaluator(predict, y, weights.__getitem__), start.repeat(len(y), 1))
    if not fit.cost.isfinite().any():
        raise FilterError("`fn` or its derivative is not finite at `start`. Choose another start.")
    if deleted >= n:
        raise ValueError(f"`deleted` is {deleted}, but there are only {n} points. Delete fewer.")
    kept = delete_d(n, deleted, None if deleted == 1 else members, seed, device).repeat_interleave(
        shape.numel() // n, 1
    )
    m = len(kept)
    parts = []
    size = max(AT_ONCE // 2 // (shape.numel() * p), 1)
    for lanes in torch.arange(len(y) * m, device=device).split(size):

        def masked(which: Tensor, lanes: Tensor = lanes) -> Tensor:
            return weights[lanes[which] // m] * kept[lanes[which] % m]

        evaluate = _evaluator(predict, y[lanes // m], masked)
        parts.append(
            levenberg_marquardt(evaluate, fit.theta[lanes // m], _SEARCH._replace(trials=100))
        )
    thetas, *_, converged = map_tensors(lambda *v: torch.cat(v).unflatten(0, (-1, m)), *parts)
    # Deleting a point that is missing anyway gives no member.
    present = (weights > 0).unflatten(1, (n, -1)).any(2)
    real = present if deleted == 1 else torch.ones_like(converged)
    ratio = (present.sum(1) - 1).to(y.dtype) if deleted == 1 else (n - deleted) / deleted
    variance = 2 * fit.cost / (count - p) if sigma is None else torch.ones_like(fit.cost)
    weak = collinear(fit.information)
    _warn(fit.converged, converged, weak)
    found = {
        "theta": fit.theta,
        "cov": scaled_inverse(fit.information) * variance[:, None, None],
        "jackknife_cov": jackknife_cov(
            thetas, ratio, converged & real, fit.theta if center == "fit" else None
        ),
        "members": thetas,
        "members_converged": converged,
        "converged": fit.converged,
        "unidentified": weak,
    }
    noise = variance.sqrt().reshape(batch) if sigma is None else as_tensor(sigma, device)
    return CurveFit(sigma=noise, **{k: v.reshape((*batch, *v.shape[1:])) for k, v in found.items()})


def _warn(converged: Tensor, members: Tensor, weak: Tensor) -> None:
    messages = []
    if not converged.all():
        messages.append("The fit did not converge. Try another `start`.")
    elif not members.all():
        messages.append(
            f"{int((~members).sum())} of {members.numel()} members did not converge, and are left "
            "out of `jackknife_cov`."
        )
    if weak.any():
        names = names_of([f"theta[{i}]" for i in weak.any(0).nonzero()[:, 0].tolist()])
        messages.append(f"The data cannot identify {names}. Fix one of them, or merge them.")
    for message in messages:
        warn(message, FilterWarning)
