"""Linear algebra on small matrices, in plain arithmetic so that it unrolls and batches.

The functions take NumPy's arrays or JAX's, with any leading axes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxlik.numerics.loops import repeat
from jaxlik.numerics.shapes import Mask, Matrix, Number, Vector, namespace

# A pivot this small against its own diagonal entry is rounding error.
_SINGULAR = 1e-13

# Up to this size, XLA does better with products and sums, which it fuses, than with `@`.
LARGEST_SMALL = 8

# So it does with so few multiplications in all, since a call of `@` splits a search's one routine.
_FEW_PRODUCTS = 4000

# Beyond this size a step is too large to be one routine, and LAPACK factorises 15 times as fast.
_LARGEST_BY_LOOP = 63

# OpenBLAS shares a larger solve out among threads, whose waiting can cost far more than the work.
_LARGEST_INVERTED = 64


def product(left: Matrix, right: Matrix) -> Any:
    """The matrix product."""
    is_long = left.shape[-1] > LARGEST_SMALL and left.size * right.shape[-1] > _FEW_PRODUCTS
    if is_long or namespace(left, right) is np:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def symmetric(matrix: Matrix) -> Any:
    """The upper triangle mirrored, so that the lower one need not be computed."""
    return namespace(matrix).where(_lower_triangle(matrix.shape[-1]), matrix.mT, matrix)


def diagonal(matrix: Matrix) -> Any:
    """The diagonal; in JAX by masking, since a gather would not fuse."""
    if (xp := namespace(matrix)) is np:
        return matrix.diagonal(0, -2, -1)
    return xp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(axis=-1)


def submatrix(matrix: Matrix, keep: Mask) -> Any:
    """The rows and columns in `keep`, padded with the identity so that the shape stays fixed."""
    kept = keep[..., None] & keep[..., None, :]
    return namespace(matrix, keep).where(kept, matrix, _identity(keep.shape[-1]))


class Factors(NamedTuple):
    """`upper.T @ diag(pivots) @ upper`, where `upper` is stored without its unit diagonal."""

    upper: Matrix
    pivots: Vector
    negligible: Vector  # pivots below this size are rounding error

    @property
    def singular(self) -> Mask:
        return namespace(self.pivots).abs(self.pivots) <= self.negligible


def factor(matrix: Matrix, *, repair: bool = False, negligible: Vector | None = None) -> Factors:
    """LDL' of a symmetric matrix, unchanged by a rescaling of its variables.

    With `repair`, each pivot eliminates by its absolute value, as `solve` will use it. A pivot that
    is `negligible`, by default to rounding error, eliminates nothing.
    """
    xp, size = namespace(matrix), matrix.shape[-1]
    if negligible is None:
        negligible = _SINGULAR * xp.abs(diagonal(matrix))
    if xp is np and (definite := _by_cholesky(matrix, negligible)):
        return definite
    if xp is np or size <= _LARGEST_BY_LOOP or matrix.ndim > 2:
        return _by_elimination(matrix, negligible, repair)
    root = lax.linalg.cholesky(xp.asarray(matrix).T, symmetrize_input=False).T
    sizes = xp.diagonal(root)
    return lax.cond(
        xp.all(sizes * sizes > negligible),
        lambda: Factors(xp.triu(root / sizes[:, None], 1), sizes * sizes, negligible),
        lambda: _by_elimination(matrix, negligible, repair),
    )


def _by_elimination(matrix: Matrix, negligible: Vector, repair: bool) -> Factors:
    xp, size = namespace(matrix), matrix.shape[-1]
    index = xp.arange(size)

    def eliminate(k: Any, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        rest, upper = carry
        row, pivot = xp.where(index > k, rest[..., k, :], 0.0), rest[..., k, k]
        scale = 1 / (xp.abs(pivot) if repair else pivot)
        ratios = row * xp.where(xp.abs(pivot) > negligible[..., k], scale, 0.0)[..., None]
        upper = xp.where(index[:, None] == k, ratios[..., None, :], upper)
        return rest - ratios[..., None] * row[..., None, :], upper

    rest, upper = _loop(xp)(size - 1, eliminate, (matrix, xp.zeros_like(matrix)))
    return Factors(upper, diagonal(rest), negligible)


def _by_cholesky(matrix: Matrix, negligible: Vector) -> Factors | None:
    """The same factors in one call, for a matrix that is clearly positive definite."""
    if (root := _clear_root(matrix)) is None:
        return None
    if ((sizes := diagonal(root)) ** 2 <= negligible).any():
        return None
    return Factors(root / sizes[..., None] - _identity(sizes.shape[-1]), sizes * sizes, negligible)


def _clear_root(matrix: Matrix) -> np.ndarray | None:
    try:
        root = np.linalg.cholesky(matrix, upper=True)
    except np.linalg.LinAlgError:
        return None
    return root if (diagonal(root) ** 2 > _SINGULAR * diagonal(matrix)).all() else None


def log_determinant(matrix: Matrix) -> Any:
    """Of a symmetric matrix; NaN where the determinant is not positive and finite."""
    xp = namespace(matrix)
    if xp is np and (root := _clear_root(matrix)) is not None:
        return 2 * np.log(diagonal(root)).sum(axis=-1)
    factors = factor(matrix)
    log_size = xp.log(xp.abs(factors.pivots)).sum(axis=-1)
    positive = (xp.sign(factors.pivots).prod(axis=-1) > 0) & ~factors.singular.any(axis=-1)
    return xp.where(positive & xp.isfinite(log_size), log_size, np.nan)


def solve(factors: Factors, vector: Vector, fallback: Any = 0.0) -> Any:
    """Solve with the pivots' absolute values; `fallback` stands in for a pivot that is all 0."""
    xp, upper, last = namespace(factors.upper), factors.upper, vector.shape[-1] - 1
    vector = _loop(xp)(last, lambda k, v: v - upper[..., k, :] * v[..., k][..., None], vector)
    pivots = xp.maximum(xp.abs(factors.pivots), factors.negligible)
    pivots = xp.where(pivots > 0, pivots, fallback)
    vector = xp.where(pivots > 0, vector / pivots, 0.0)
    return _loop(xp)(
        last, lambda k, v: v - upper[..., last - k] * v[..., last - k][..., None], vector
    )


def inverse(factors: Factors) -> Any:
    """`solve` for each column of the identity."""
    upper, pivots, negligible = factors
    if namespace(upper) is np and (pivots > negligible).all() and np.isfinite(upper).all():
        half = _triangular_inverse(upper + _identity(upper.shape[-1]))
        return (half / pivots[..., None, :]) @ half.mT
    identity = namespace(upper).broadcast_to(np.eye(upper.shape[-1]), upper.shape)
    each = Factors(upper[..., None, :, :], pivots[..., None, :], negligible[..., None, :])
    return solve(each, identity)


def _triangular_inverse(upper: Matrix) -> np.ndarray:
    """Of upper triangular matrices, by halves."""
    if (size := upper.shape[-1]) <= _LARGEST_INVERTED:
        return np.linalg.inv(upper)
    head, tail, found = slice(size // 2), slice(size // 2, size), np.zeros(upper.shape)
    first = found[..., head, head] = _triangular_inverse(upper[..., head, head])
    second = found[..., tail, tail] = _triangular_inverse(upper[..., tail, tail])
    found[..., head, tail] = -first @ upper[..., head, tail] @ second
    return found


@np.errstate(all="ignore")
def inverse_or_nan(matrix: Matrix) -> np.ndarray:
    """The inverse of a symmetric matrix, in NumPy; NaN unless it is positive definite."""
    if not matrix.shape[-1]:
        return np.zeros(matrix.shape)
    factors = factor(np.asarray(matrix))
    is_definite = np.all(factors.pivots > factors.negligible, axis=-1)
    return np.where(is_definite[..., None, None], inverse(factors), np.nan)


def determinant(matrix: Matrix) -> tuple[Number, Number]:
    """Sign and logarithm of a general determinant.

    In JAX it is by Householder reflections. They are stable without row exchanges, which would
    not vectorise over a batch.
    """
    xp, size = namespace(matrix), matrix.shape[-1]
    if xp is np:
        return np.linalg.slogdet(matrix)
    index = xp.arange(size)

    def reflect(k: Any, rest: Matrix) -> Matrix:
        column = xp.where(index >= k, rest[..., k], 0.0)
        length = xp.sqrt((column * column).sum(axis=-1)) * xp.where(column[..., k] < 0, -1.0, 1.0)
        normal = xp.where(index == k, column + length[..., None], column)
        weight = xp.where(length == 0, 0.0, 1 / (length * normal[..., k]))[..., None, None]
        along = (normal[..., None] * rest).sum(axis=-2, keepdims=True)
        return rest - normal[..., None] * (along * weight)

    pivots = diagonal(repeat(size - 1, reflect, matrix))
    sign = (-1.0) ** (size - 1) * xp.sign(pivots).prod(axis=-1)
    return sign, xp.log(xp.abs(pivots)).sum(axis=-1)


@functools.cache
def _identity(size: int) -> np.ndarray:
    return np.eye(size)


@functools.cache
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def _loop(xp: Any) -> Callable[..., Any]:
    if xp is not np:
        return repeat
    return lambda count, body, first: functools.reduce(lambda c, k: body(k, c), range(count), first)
