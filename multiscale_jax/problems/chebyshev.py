"""`chebyshev_fit`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.compiling import quick_jit
from ..core.control import held_fixed, when
from ..core.derivatives import with_envelope
from ..core.inputs import as_array
from ..core.solution import Solution, replace
from ..cutting.metric import DENSE_LIMIT
from ..kernels.blocks import fold_rows
from ..kernels.numerics import Scalar, epsilon, full_precision, positive_or
from ..minimax.entry import solve_max
from ..minimax.losses import largest
from .fitting import as_column, as_matrix, in_one_precision, restate, split_options

_SAMPLE = 8192


class _Fit(NamedTuple):
    basis: Array
    least_squares: Array
    rank_is_clear: Array


class _Whitened(NamedTuple):
    """The change of variables x = start + basis·z, under which A's columns are orthonormal in the mean."""

    basis: Array
    start: Array
    residuals: Array
    peaks: Array
    rank_is_clear: Array


def _apply(basis: Array, z: Array) -> Array:
    return basis @ z if basis.ndim == 2 else basis * z


def _residual(z: Array, row: tuple[Array, Array], basis: Array) -> Array:
    return jnp.abs(row[0] @ _apply(basis, z) - row[1])


def _plain_residual(x: Array, row: tuple[Array, Array]) -> Array:
    return jnp.abs(row[0] @ x - row[1])


def _spectrum(matrix: Array, basis: Array, block: int) -> tuple[Array, Array]:
    """Of the mean Gram matrix of the rows, taken in `basis`."""

    def accumulate(gram: Array, rows: Array, _: Array, fresh: Array) -> Array:
        rows = (rows @ basis if basis.ndim == 2 else rows * basis) * fresh[:, None]
        return gram + rows.T @ rows

    gram = fold_rows(accumulate, jnp.zeros((len(basis),) * 2, basis.dtype), matrix, block)
    return jnp.linalg.eigh(gram / len(matrix))


def _least_squares(matrix: Array, b: Array, basis: Array) -> Array:
    size = positive_or(jnp.max(jnp.abs(b)))
    return size * (basis @ ((b / (size * len(b))) @ matrix @ basis))


def _fit_all_rows(matrix: Array, b: Array, scale: Array, block: int) -> _Fit:
    """From the Gram matrix, taken a second time in the first one's basis if rounding could have hurt it."""
    eps = epsilon(matrix)
    values, vectors = _spectrum(matrix, scale, block)
    floor = 10 * eps * positive_or(values[-1])
    first = scale[:, None] * vectors * jax.lax.rsqrt(jnp.maximum(values, floor))

    def again(_: tuple[Array, Array]) -> tuple[Array, Array]:
        refined, rotation = _spectrum(matrix, first, block)
        dependent = refined <= 10 * eps
        # Columns that depend on one another leave a clear gap. A spectrum that fades into rounding does not.
        clear = ~jnp.any(dependent) | (jnp.all(dependent | (refined > 0.5)))
        return first @ rotation * jnp.where(dependent, 0, jax.lax.rsqrt(positive_or(refined))), clear

    basis, clear = when(values[0] < 100 * floor, again, (first, jnp.array(True)))
    return _Fit(basis, _least_squares(matrix, b, basis), clear)


def _fit(matrix: Array, b: Array, scale: Array, block: int) -> _Fit:
    """A sample of the rows will do if it sees every direction well: ‖Az‖∞ is at least the sample's rms."""
    stride = len(matrix) // max(_SAMPLE, 20 * scale.size)
    if stride < 4 or block >= len(matrix):
        return _fit_all_rows(matrix, b, scale, block)
    values, vectors = _spectrum(matrix[::stride], scale, len(matrix))
    basis = scale[:, None] * vectors * jax.lax.rsqrt(values)
    sampled = _Fit(basis, _least_squares(matrix[::stride], b[::stride], basis), jnp.array(True))
    return when(~(values[0] > 1e-3), lambda _: _fit_all_rows(matrix, b, scale, block), sampled)


@functools.partial(quick_jit, static_argnames="block")
def _whiten(matrix: Array, b: Array, atol: Any, block: int) -> tuple[_Whitened, Array, Array, Array]:
    """Also the inner start, a radius about it that holds a minimizer, and the inner atol."""
    widest = lambda peaks, rows, *_: jnp.maximum(peaks, jnp.max(jnp.abs(rows), axis=0))
    peaks = fold_rows(widest, jnp.zeros_like(matrix[0]), matrix, block)
    if peaks.size > DENSE_LIMIT:
        basis, start, clear = 1 / positive_or(peaks), jnp.zeros_like(peaks), jnp.array(True)
    else:
        basis, start, clear = _fit(matrix, b, 1 / positive_or(peaks), block)
    residuals = b - matrix @ start
    # Both fits are within max|r| of b, so they are within twice that of each other.
    radius = positive_or(2.1 * jnp.max(jnp.abs(residuals)))
    atol = jnp.nan_to_num(4 * _rounding(peaks, start, b), posinf=0) if atol is None else 0.9 * atol
    return (
        _Whitened(basis, start, residuals, peaks, clear),
        jnp.zeros_like(start),
        jnp.minimum(radius, jnp.finfo(b.dtype).max),
        atol,
    )


def _rounding(peaks: Array, x: Array, b: Array) -> Array:
    return epsilon(x) * (peaks @ jnp.abs(x) + jnp.max(jnp.abs(b)))


@quick_jit
def _finish(inner: Solution, whitened: _Whitened, matrix: Array, b: Array, rtol: Array, atol: Any) -> Solution:
    x = whitened.start + _apply(whitened.basis, inner.x)
    value = largest(jnp.abs(matrix @ x - b))
    rounding = jnp.maximum(_rounding(whitened.peaks, x, b), _rounding(whitened.peaks, whitened.start, b))
    gap = inner.gap + jnp.maximum(value - inner.value, 0) + rounding
    gap = jnp.minimum(jnp.where(whitened.rank_is_clear, gap, jnp.inf), value)  # no residual is below zero
    tolerance = (8 * rounding if atol is None else atol) + rtol * value
    solution = restate(inner, x, value, gap, tolerance, lambda value, gap: (value, jnp.minimum(gap, value)))
    if x.size <= DENSE_LIMIT:
        return solution
    # Without the Gram matrix the bound holds on a ball in scaled variables, which holds this one.
    return replace(
        solution,
        radius=inner.radius * jnp.min(whitened.basis),
        status=jnp.where(inner.success | (value <= tolerance), solution.status, inner.status),
    )


def _lagrangian(data: tuple[Array, Array], witness: tuple[Array, Array]) -> Array:
    x, signed_weights = witness
    return signed_weights @ (data[0] @ x - data[1])


@full_precision
def chebyshev_fit(A: Any, b: Any, *, radius: Scalar | None = None, **options: Any) -> Solution:
    """Minimize ‖Ax − b‖∞. The gap is global, and `weights` marks the rows that decide the fit.

    The solve starts from the least-squares fit, in variables that make the columns orthonormal. A is
    not copied. Add a column of ones for an intercept.

    Args:
        A: An N × d array, list, frame or sparse matrix.
        b: N targets.
        radius: Constrain ‖x‖ to this.
        **options: `method`, `rtol`, `atol`, `max_rounds`, `key`, `mesh`, `history` and `progress`, as
            for `minimize_max`.

    Examples:
        >>> fit = msj.chebyshev_fit([[1, 0], [1, 1], [1, 2]], [0, 2, 2])
        >>> fit.x.round(2).tolist(), float(fit.value.round(2))
        ([0.5, 1.0], 0.5)
    """
    matrix = as_matrix(A, "A")
    matrix, b = in_one_precision(matrix, as_column(as_array(b, "b"), "b", len(matrix), "A"))
    rtol, atol, block, rest = split_options(options, matrix)
    if radius is not None:
        return solve_max(_plain_residual, jnp.zeros_like(matrix[0]), (matrix, b), radius=radius, **options)
    data = held_fixed((matrix, b))
    whitened, start, known_radius, inner_atol = _whiten(*data, atol, block)
    bounds = {"radius": known_radius, "constrained": False} if start.size <= DENSE_LIMIT else {}
    rows = (data[0], whitened.residuals)
    inner = solve_max(_residual, start, rows, (whitened.basis,), rtol=0.9 * rtol, atol=inner_atol, **bounds, **rest)
    solution = _finish(inner, whitened, *data, rtol, atol)
    if data[0] is matrix and data[1] is b:
        return solution
    x, weights = vars(solution)["x"], vars(solution)["weights"]
    return with_envelope(solution, (matrix, b), (x, weights * jnp.sign(data[0] @ x - data[1])), _lagrangian)
