"""Square roots of covariances that stay exact, and differentiable, when they are singular.

A *factor* of a covariance P is any matrix L with P = L L'. torch's own QR and Cholesky have
derivatives only at full rank, and zero noise makes singular covariances routine.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._errors import UnsupportedError

_ROUNDED = 1e-5
"""Singular matrices often arrive rounded to float32, so a pivot may be negative by this share."""


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with derivative 0 at 0. A negative number gives NaN."""
    zero = x == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).sqrt())


def row_norms(factor: Tensor) -> Tensor:
    """The standard deviations `(..., n)` that a factor `(..., n, k)` implies."""
    return safe_sqrt((factor * factor).sum(-1))


Orthogonalize = Callable[[Tensor, float], tuple[Tensor, Tensor]]
"""`(rows, floor) -> (lower, remainders)`: all of `triangularize`, and what is left of each row."""
ORTHOGONALIZE: ContextVar[Orthogonalize | None] = ContextVar("orthogonalize", default=None)
"""Set while tracing for an engine that has this as a single instruction."""


def _pivot_floor(dtype: torch.dtype) -> float:
    """The share of a row's squared length that is mere round-off."""
    return (4 * torch.finfo(dtype).eps) ** 2


def triangularize(rows: Tensor) -> Tensor:
    """The lower-triangular `(n, n)` factor of the same covariance as the factor `rows` `(n, k)`.

    This is modified Gram-Schmidt. A row that only repeats earlier rows, to round-off, gets a zero
    column.
    """
    if ORTHOGONALIZE.get() is not None and len(rows) > 2:  # two rows take fewer operations so
        return _Orthogonalize.apply(rows)[0]
    n, floors = len(rows), (rows * rows).sum(-1).detach() * _pivot_floor(rows.dtype)
    if not n:
        return rows.new_zeros(0, 0)
    eye, infinite = torch.eye(n, dtype=rows.dtype, device=rows.device), rows.new_full((), torch.inf)
    squares, empty, shares = [], [], []
    # An overflow must not pass as a zero pivot.
    for j, floor in enumerate(torch.where(floors < torch.inf, floors, -1.0)):
        head, rows = rows[0], rows[1:]
        square = head @ head
        empty.append(square <= floor)
        squares.append(torch.where(empty[j], infinite, square))
        share = (rows @ head) * squares[j].reciprocal()
        rows = rows - share[:, None] * head
        shares += [eye[j, : j + 1], share]
    pivots = torch.where(torch.stack(empty), 0.0, torch.stack(squares).sqrt())
    return torch.cat(shares).view(n, n).T * pivots


def _reciprocal(x: Tensor) -> Tensor:
    """Zero at zero."""
    zero = x == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, x).reciprocal())


class _Orthogonalize(torch.autograd.Function):
    """A = L Q, whose first derivative is three matrix products.

    With B = dA Q' and U the strict upper triangle of L^-1 B, dL is the lower triangle of
    B - L (U - U'). That holds at a zero pivot too, if its rows of Q and of L^-1 are zero.
    """

    @staticmethod
    def forward(rows: Tensor) -> tuple[Tensor, Tensor]:
        instruction = ORTHOGONALIZE.get()
        assert instruction is not None
        lower, remainders = instruction(rows, _pivot_floor(rows.dtype))
        return lower, remainders * _reciprocal(lower.diagonal(dim1=-2, dim2=-1))[..., None]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def vmap(info: Any, axes: tuple, rows: Tensor) -> tuple[Any, tuple[int, int]]:
        return _Orthogonalize.apply(rows.movedim(axes[0], 0)), (0, 0)

    @staticmethod
    def _parts(ctx: Any) -> tuple[Tensor, Tensor, Tensor]:
        """L, its inverse, and Q, which a second pass makes orthogonal to round-off."""
        lower, basis = ctx.saved_tensors
        eye = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
        return lower, solve_lower(lower, eye), _Orthogonalize.apply(basis)[1]

    @staticmethod
    def jvp(ctx: Any, d_rows: Tensor) -> tuple[Tensor, Tensor]:
        lower, inverse, basis = _Orthogonalize._parts(ctx)
        along = d_rows @ basis.T
        upper = (inverse @ along).triu(1)
        return (along - lower @ (upper - upper.T)).tril(), torch.zeros_like(basis)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_basis: Tensor | None) -> Tensor:
        if grad_basis is not None:
            raise UnsupportedError("the native engine takes no second derivative of a factor")
        lower, inverse, basis = _Orthogonalize._parts(ctx)
        turn = lower.T @ grad.tril()
        return (grad.tril() + inverse.T @ (turn.T - turn).triu(1)) @ basis


def cholesky(cov: Tensor) -> Tensor:
    """The lower factor of a positive semi-definite `(n, n)` matrix; NaN if it is indefinite."""
    variances = cov.diagonal().detach()
    eps = torch.finfo(cov.dtype).eps
    columns = []
    for j in range(cov.shape[0]):
        square = cov[0, 0]
        empty = (
            (square <= 4 * eps * variances[j])
            & (square >= -_ROUNDED * variances[j])
            & (square < torch.inf)
        )
        pivot = torch.where(empty, 1.0, square).sqrt()
        column = torch.where(empty, 0.0, (cov[:, 0] + cov[0]) / (2 * pivot))
        cov = cov[1:, 1:] - column[1:, None] * column[1:]
        columns.append(torch.cat([column.new_zeros(j), column]))
    return torch.stack(columns, 1)


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    """Solve `lower @ x = right`, for `right` `(n,)` or `(n, k)`. A zero pivot gives a zero."""
    solution, scales = [], _reciprocal(lower.diagonal())
    for j in range(lower.shape[0]):
        x = right[0] * scales[j]
        column = lower[j + 1 :, j]
        right = right[1:] - (column if right.dim() == 1 else column[:, None]) * x
        solution.append(x)
    return torch.stack(solution)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve `matrix @ x = right` `(n, k)` without pivoting, so that units do not matter.

    It suits positive definite matrices and those near the identity.
    """
    n = matrix.shape[0]
    table = torch.cat([matrix, right], 1)
    for j in range(n):
        row = table[j, 1:] * table[j, 0].reciprocal()
        table = table[:, 1:] - table[:, :1] * row
        table = torch.cat([table[:j], row[None], table[j + 1 :]])
    return table


def scaled_inverse(matrix: Tensor) -> Tensor:
    """Invert a batch of information matrices `(..., p, p)`, scaled to a unit diagonal first.

    Directions with no information get an enormous variance, and never a zero one.
    """
    limits = torch.finfo(matrix.dtype)
    scale = diagonal(matrix).clamp(min=limits.tiny**0.5).rsqrt()
    outer = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    matrix = matrix * outer
    root, failed = torch.linalg.cholesky_ex(matrix)  # several times quicker than eigenvectors
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    half = torch.linalg.solve_triangular(root, eye, upper=False)
    inverse = half.mT @ half
    if not (sound := (failed == 0) & (diagonal(inverse).sum(-1) < limits.eps**-0.5)).all():
        inverse[~sound] = _floored_inverse(matrix[~sound])
    return inverse * outer


def _floored_inverse(matrix: Tensor) -> Tensor:
    """The inverse once no eigenvalue is below round-off. NaN for a matrix that is not finite."""
    finite = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    values, vectors = torch.linalg.eigh(torch.where(finite, matrix, 0.0))
    values = values.clamp(min=torch.finfo(matrix.dtype).eps)
    return torch.where(finite, (vectors / values[..., None, :]) @ vectors.mT, torch.nan)


def standard_errors(information: Tensor) -> Tensor:
    """`(..., p)`, from a batch of information matrices."""
    return diagonal(scaled_inverse(information)).sqrt()


def symmetric_factor(cov: Tensor) -> Tensor:
    """A factor of each of a batch of covariances; negative eigenvalues are set to zero."""
    finite = cov.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    cov = torch.where(finite, cov, 0.0)
    scale = cov.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    values, vectors = torch.linalg.eigh(cov / scale[..., :, None] / scale[..., None, :])
    root = (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mT
    return torch.where(finite, scale[..., :, None] * root, torch.nan)


class _Shrinkage(torch.autograd.Function):
    """Its divided differences have a closed form, which survives repeated eigenvalues."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor) -> tuple[Tensor, Tensor]:
        roots, vectors, result = _spectral_shrinkage(gram)
        ctx.save_for_backward(roots, vectors)
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, grad_log: Tensor) -> Tensor:
        roots, vectors = ctx.saved_tensors
        a, b = roots[..., :, None], roots[..., None, :]
        inner = vectors.mT @ grad @ vectors * (a + b + 1) / -((a + b) * a * (a + 1) * b * (b + 1))
        return (
            vectors @ (inner + torch.diag_embed(grad_log[..., None] / (2 * roots**2))) @ vectors.mT
        )


def _spectral_shrinkage(gram: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    values, vectors = torch.linalg.eigh(gram.nan_to_num(0.0, 0.0, 0.0))
    values = values.clamp(min=0) + 1
    roots = values.sqrt()
    return (
        roots,
        vectors,
        ((vectors / (values + roots).unsqueeze(-2)) @ vectors.mT, roots.log().sum(-1)),
    )


def shrinkage(gram: Tensor) -> tuple[Tensor, Tensor]:
    """For G = S S': F such that (I + G)^(-1/2) = I - F G, and half of log det (I + G)."""
    return _Shrinkage.apply(gram) if gram.requires_grad else _spectral_shrinkage(gram)[2]


def diagonal(matrix: Tensor) -> Tensor:
    """Of each of a batch of matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def inflated(cov: Tensor, inflation: Tensor) -> Tensor:
    """Covariances `(..., p, p)` with each variance times a factor, and the same correlations."""
    root = inflation.sqrt()
    return cov * root[..., None] * root[..., None, :]


def masked(cov: Tensor, present: Tensor) -> Tensor:
    """Covariances `(..., m, m)` with the identity's rows and columns where `present` is 0."""
    return cov * present[..., None] * present[..., None, :] + torch.diag_embed(1 - present)
