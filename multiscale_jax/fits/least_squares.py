"""The least-squares fit that the linear fits start from, and variables in which the columns are orthonormal."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import when
from ..core.linear import decomposed, eigh, gram_in
from ..core.sparse import is_sparse
from ..cutting.affine import in_basis
from ..cutting.metric import DENSE_LIMIT
from ..kernels.blocks import fold_rows
from ..kernels.numerics import epsilon, finite_or, namespace, positive_or

_SAMPLE = 8192
# A sample of the rows serves if its least eigenvalue, with each column's peak at one, is above this.
_WELL_SEEN = 1e-3


class Whitened(NamedTuple):
    """The change of variables x = start + basis·z, under which A's columns are orthonormal in the mean."""

    basis: Array
    start: Array
    residuals: Array  # A·start − b
    peaks: Array
    rank_is_clear: Array


def _spectrum(matrix: Any, basis: Array, block: int) -> tuple[Array, Array]:
    """Of the mean Gram matrix of the rows, taken in `basis`."""

    def accumulate(gram: Array, rows: Array, _: Array, fresh: Array) -> Array:
        rows = in_basis(basis.T, rows) * fresh[:, None]
        return gram + rows.T @ rows

    count = matrix.shape[0]
    if is_sparse(matrix):
        return eigh(gram_in(basis.T, matrix, np.full(count, 1 / count, basis.dtype)))
    return eigh(fold_rows(accumulate, namespace(basis).zeros((len(basis),) * 2, basis.dtype), matrix, block) / count)


def _correction(matrix: Array, residuals: Array, basis: Array) -> Array:
    size = positive_or(abs(residuals).max())
    return size * (basis @ ((residuals / (size * len(residuals))) @ matrix @ basis))


def _fit_by_qr(matrix: Array, b: Array, scale: Array, block: int) -> tuple[Array, Array, Array]:
    """The stable way, for columns that are dependent or nearly so."""
    xp, size, eps, unit = namespace(matrix), scale.size, epsilon(matrix), positive_or(abs(b).max())

    def absorb(triangle: Array, rows: tuple[Array, Array], _: Array, fresh: Array) -> Array:
        new = xp.concatenate([rows[0] * scale, rows[1][:, None] / unit], axis=1) * fresh[:, None]
        return decomposed("qr", xp.concatenate([triangle, finite_or(new)]), mode="r")

    triangle = fold_rows(absorb, xp.zeros((size + 1, size + 1), matrix.dtype), (matrix, b), max(block, 4 * size))
    left, values, right = decomposed("svd", triangle[:size, :size])
    kept = values > 4 * size**0.5 * eps * values[0]
    basis = scale[:, None] * right.T * xp.where(kept, 1 / positive_or(values), 0)
    # Columns that depend on one another leave a clear gap. A spectrum that fades into rounding does not.
    clear = (~kept | (values > eps**0.75 * values[0])).all()
    return basis * len(b) ** 0.5, unit * (basis @ (triangle[:size, size] @ left)), clear


def _fit_all_rows(matrix: Array, b: Array, scale: Array, block: int, is_whole: bool) -> tuple[Array, Array, Array]:
    """From the Gram matrix, taken a second time in the first one's basis if rounding could have hurt it."""
    xp, eps = namespace(matrix), epsilon(matrix)
    values, vectors = _spectrum(matrix, scale, block)
    floor = 10 * eps * positive_or(values[-1])
    first = scale[:, None] * vectors / xp.sqrt(xp.maximum(values, floor))

    def again(_: tuple) -> tuple[Array, Array, Array]:
        refined, rotation = _spectrum(matrix, first, block)
        dependent = refined <= 10 * eps
        clear = ~dependent.any() | (dependent | (refined > 0.5)).all()
        basis = first @ rotation * xp.where(dependent, 0, 1 / xp.sqrt(positive_or(refined)))
        start = _correction(matrix, b, basis)
        found = basis, start - _correction(matrix, matrix @ start - b, basis), clear
        # A QR factorization would gather rows that are split over devices.
        return when((refined[0] < 0.5) & is_whole, lambda _: _fit_by_qr(matrix, b, scale, block), found)

    return when(values[0] < 100 * floor, again, (first, _correction(matrix, b, first), xp.asarray(True)))


def _fit(matrix: Array, b: Array, scale: Array, block: int, is_whole: bool) -> tuple[Array, Array, Array]:
    """A sample of the rows will do if it sees every direction well: ‖Az‖∞ is at least the sample's rms."""
    xp, stride = namespace(matrix), matrix.shape[0] // max(_SAMPLE, 20 * scale.size)
    if stride < 4 or not is_whole:
        return _fit_all_rows(matrix, b, scale, block, is_whole)
    values, vectors = _spectrum(matrix[::stride], scale, len(matrix))
    basis = scale[:, None] * vectors / xp.sqrt(values)
    sampled = basis, _correction(matrix[::stride], b[::stride], basis), xp.asarray(True)
    return when(~(values[0] > _WELL_SEEN), lambda _: _fit_all_rows(matrix, b, scale, block, is_whole), sampled)


def whiten(matrix: Any, b: Array, block: int, is_whole: bool) -> Whitened:
    """Past `DENSE_LIMIT` columns it only scales them, and starts from zero."""
    xp = namespace(matrix)
    widest = lambda peaks, rows, *_: xp.maximum(peaks, abs(rows).max(axis=0))
    if is_sparse(matrix):  # a sample would miss its rare columns, and a QR factorization fill it in
        peaks, is_whole = abs(matrix).max(axis=0).toarray().ravel(), False
    else:
        peaks = fold_rows(widest, xp.zeros_like(matrix[0]), matrix, block)
    if peaks.size > DENSE_LIMIT:
        basis, start, clear = 1 / positive_or(peaks), xp.zeros_like(peaks), xp.asarray(True)
    else:
        basis, start, clear = _fit(matrix, b, 1 / positive_or(peaks), block, is_whole)
    return Whitened(basis, start, matrix @ start - b, peaks, clear)
