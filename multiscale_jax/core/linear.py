"""Dense linear algebra for either kind of array. A factorization that fails gives NaN, and never raises."""

import functools
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.linalg import blas, lapack

from ..kernels.numerics import epsilon, finite_or, full_precision, namespace, norm, positive_or
from .control import when
from .sparse import row_blocks
from .tiles import in_tiles

# SciPy's BLAS has its own threads, which fight NumPy's. Up to this order it starts none.
_UNTHREADED = 48


@functools.cache
def in_lapack(name: str, dtype: np.dtype) -> Any:
    return lapack.get_lapack_funcs(name, dtype=dtype)


def identity_like(matrix: Array) -> Array:
    return namespace(matrix).eye(matrix.shape[-1], dtype=matrix.dtype)


def cholesky(matrix: Any) -> Array:
    """The lower factor."""
    if namespace(matrix) is jnp:
        return in_tiles(lax.linalg.cholesky, len(matrix) ** 3)(matrix, symmetrize_input=False)
    if len(matrix) <= _UNTHREADED:
        factor, failure = in_lapack("potrf", matrix.dtype)(matrix.T)
        return matrix * np.nan if failure else factor.T
    try:
        return np.linalg.cholesky(matrix)  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return matrix * np.nan


def lower_solve(factor: Any, b: Any, transposed: bool = False) -> Array:
    """L⁻¹b or L⁻ᵀb, on the host."""
    return (blas.dtrsv if factor.dtype == np.float64 else blas.strsv)(factor.T, b, trans=not transposed)


@jax.custom_jvp
def _traced_solve(factor: Array, b: Array) -> Array:
    return in_tiles(jax.scipy.linalg.cho_solve, factor.size)((factor, True), b)


@_traced_solve.defjvp
@full_precision
def _solve_for_tangent(args: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the same solve, which so stays in tiles in reverse mode too."""
    (factor, b), product = args, lambda factor, x: factor @ (x @ factor)
    x = _traced_solve(factor, b)
    change = tangents[1] - jax.jvp(lambda factor: product(factor, x), (factor,), tangents[:1])[1]
    solve = lambda _, b: _traced_solve(factor, b)
    return x, lax.custom_linear_solve(functools.partial(product, factor), change, solve, symmetric=True)


def cholesky_solve(factor: Any, b: Array) -> Array:
    """(LLᵀ)⁻¹b for a vector b."""
    if namespace(factor, b) is jnp:
        return _traced_solve(factor, b)
    if len(factor) <= _UNTHREADED:
        return in_lapack("potrs", factor.dtype)(factor.T, b)[0]
    return lower_solve(factor, lower_solve(factor, b), transposed=True)


def left_divide(factor: Array, matrix: Array) -> Array:
    """L⁻¹·matrix."""
    if namespace(factor, matrix) is np:
        return invert_lower(factor) @ matrix
    return in_tiles(jax.scipy.linalg.solve_triangular, len(factor) * matrix.size)(factor, matrix, lower=True)


def invert_lower(factor: Any) -> Array:
    if namespace(factor) is jnp:
        return left_divide(factor, identity_like(factor))
    if len(factor) <= _UNTHREADED:
        return in_lapack("trtri", factor.dtype)(factor, lower=1)[0]
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    inverse[:half, :half], inverse[half:, half:] = (
        invert_lower(factor[:half, :half]),
        invert_lower(factor[half:, half:]),
    )
    inverse[half:, :half] = -inverse[half:, half:] @ factor[half:, :half] @ inverse[:half, :half]
    return inverse  # type: ignore[return-value]


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ for matrix = LLᵀ."""
    return invert_lower(cholesky(matrix))


def decomposed(name: str, matrix: Array, **options: Any) -> Any:
    """By the `linalg` function of that name. None takes more than about sixteen products' worth of work."""
    fn = getattr(namespace(matrix).linalg, name)
    return (fn if namespace(matrix) is np else in_tiles(fn, 16 * matrix.size * min(matrix.shape)))(matrix, **options)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, of the symmetric part. Non-finite entries count as zero."""
    return tuple(decomposed("eigh", finite_or(matrix / 2 + matrix.T / 2)))


def gram(rows: Any, weights: Array) -> Array:
    """rowsᵀ·diag(weights)·rows."""
    if scipy.sparse.issparse(rows):
        return (rows.T @ rows.multiply(weights[:, None])).toarray()
    if namespace(rows, weights) is jnp:
        return (rows.T * weights) @ rows
    if rows.size <= 2**14 or weights.min() < 0:
        return (rows.T * weights) @ rows
    total, roots = np.zeros((rows.shape[1],) * 2, rows.dtype), np.sqrt(weights)[:, None]
    block = max(512, 2**16 // max(rows.shape[1], 1))  # a scaled block stays in the cache
    for start in range(0, len(rows), block):
        scaled = rows[start : start + block] * roots[start : start + block]
        total += scaled.T @ scaled
    return total  # type: ignore[return-value]


def gram_in(basis: Array, rows: Any, weights: Any) -> Array:
    """The `gram` of rows·basisᵀ, which for sparse rows is never held whole. A vector stands for a diagonal basis."""
    if basis.ndim == 1:
        return gram(rows * basis, weights)
    if not scipy.sparse.issparse(rows):
        return gram(rows @ basis.T, weights)
    turned = lambda part: rows[part].T @ (weights[part, None] * (rows[part] @ basis.T))
    return basis @ sum(map(turned, row_blocks(rows)))


def is_well_conditioned(inverse_factor: Array) -> Array:
    """Whether a matrix with unit diagonal keeps a few digits in its inverse, for all the rounding in its entries."""
    # A weak direction that is spread over many unknowns hardly shows in a column, but fills a row.
    squares = inverse_factor**2
    return namespace(squares).maximum(squares.sum(axis=0).max(), squares.sum(axis=1).max()) * epsilon(squares) < 1e-3


def whitener(rows: Array, curvature: Array | None = None) -> Array:
    """W with W(rowsᵀrows + curvature)Wᵀ = I, whatever the scale of each column.

    Nearly dependent columns are resolved to the rounding of `rows`, not its square root. A direction that is
    dependent even so is left unstretched, since stretching it would turn rounding into slopes.
    """
    xp, eps, size = namespace(rows), epsilon(rows), rows.shape[1]
    lengths = norm(rows, axis=0)
    if curvature is not None:
        lengths = xp.hypot(lengths, xp.sqrt(xp.abs(xp.diag(curvature))))
    scale = 1 / positive_or(lengths, positive_or(lengths.max()))
    rows = rows * scale
    bend = 0 * identity_like(rows) if curvature is None else scale[:, None] * curvature * scale
    moment = rows.T @ rows + bend + xp.diag((lengths == 0).astype(rows.dtype))

    def resolve(_: Array) -> Array:
        values, vectors = eigh(moment)
        floor = 10 * eps * values[-1]
        first = vectors.T / xp.sqrt(xp.maximum(values, floor))[:, None]
        # Taken again in the first basis, the rows' moment is good to eps². The curvature's stays at eps.
        turned, bent = rows @ first.T, first @ bend @ first.T
        unsure = 4 * size**0.5 * eps * (first**2 @ xp.abs(xp.diag(bend)))
        refined, rotation = eigh(turned.T @ turned + bent + xp.diag(unsure + first**2 @ (lengths == 0)))
        basis = rotation.T @ first
        return basis / xp.where(refined > 10 * size * eps, xp.sqrt(refined), norm(basis))[:, None]

    quick = inverse_cholesky(moment)
    return when(~is_well_conditioned(quick), resolve, quick) * scale
