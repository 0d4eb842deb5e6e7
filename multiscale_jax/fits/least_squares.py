"""The least-squares fit that the linear fits start from, and variables in which the columns are orthonormal."""

from typing import NamedTuple

from jax import Array

from ..core.control import repeat, when
from ..core.linear import eigh
from ..cutting.affine import in_basis
from ..cutting.metric import DENSE_LIMIT
from ..kernels.blocks import fold_rows
from ..kernels.numerics import epsilon, namespace, positive_or

_SAMPLE = 8192
# A sample of the rows serves if its least eigenvalue, with each column's peak at one, is above this.
_WELL_SEEN = 1e-3


class Whitened(NamedTuple):
    """The change of variables x = start + basis·z, under which A's columns are orthonormal in the mean."""

    basis: Array
    start: Array
    misfit: Array  # A·start − b
    peaks: Array
    rank_is_clear: Array


def _spectrum(matrix: Array, basis: Array, block: int) -> tuple[Array, Array]:
    """Of the mean Gram matrix of the rows, taken in `basis`."""

    def accumulate(gram: Array, rows: Array, _: Array, fresh: Array) -> Array:
        rows = in_basis(basis.T, rows) * fresh[:, None]
        return gram + rows.T @ rows

    return eigh(
        fold_rows(accumulate, namespace(basis).zeros((len(basis),) * 2, basis.dtype), matrix, block) / len(matrix)
    )


def _correction(matrix: Array, misfit: Array, basis: Array) -> Array:
    size = positive_or(abs(misfit).max())
    return size * (basis @ ((misfit / (size * len(misfit))) @ matrix @ basis))


def _fit_all_rows(matrix: Array, b: Array, scale: Array, block: int) -> tuple[Array, Array, Array]:
    """From the Gram matrix, taken a second time in the first one's basis if rounding could have hurt it."""
    xp, eps = namespace(matrix), epsilon(matrix)
    values, vectors = _spectrum(matrix, scale, block)
    floor = 10 * eps * positive_or(values[-1])
    first = scale[:, None] * vectors / xp.sqrt(xp.maximum(values, floor))

    def again(_: tuple) -> tuple[Array, Array, Array]:
        refined, rotation = _spectrum(matrix, first, block)
        dependent = refined <= 10 * eps
        # Columns that depend on one another leave a clear gap. A spectrum that fades into rounding does not.
        clear = ~dependent.any() | (dependent | (refined > 0.5)).all()
        basis = first @ rotation * xp.where(dependent, 0, 1 / xp.sqrt(positive_or(refined)))
        # Each refinement gains what the condition number cost, up to the accuracy of a stable direct method.
        return basis, repeat(4, lambda _, x: x - _correction(matrix, matrix @ x - b, basis), 0 * scale), clear

    return when(values[0] < floor / eps**0.5, again, (first, _correction(matrix, b, first), xp.asarray(True)))


def _fit(matrix: Array, b: Array, scale: Array, block: int, may_sample: bool) -> tuple[Array, Array, Array]:
    """A sample of the rows will do if it sees every direction well: ‖Az‖∞ is at least the sample's rms."""
    xp, stride = namespace(matrix), len(matrix) // max(_SAMPLE, 20 * scale.size)
    if stride < 4 or not may_sample:
        return _fit_all_rows(matrix, b, scale, block)
    values, vectors = _spectrum(matrix[::stride], scale, len(matrix))
    basis = scale[:, None] * vectors / xp.sqrt(values)
    sampled = basis, _correction(matrix[::stride], b[::stride], basis), xp.asarray(True)
    return when(~(values[0] > _WELL_SEEN), lambda _: _fit_all_rows(matrix, b, scale, block), sampled)


def whiten(matrix: Array, b: Array, block: int, may_sample: bool) -> Whitened:
    """Past `DENSE_LIMIT` columns it only scales them, and starts from zero."""
    xp = namespace(matrix)
    widest = lambda peaks, rows, *_: xp.maximum(peaks, abs(rows).max(axis=0))
    peaks = fold_rows(widest, xp.zeros_like(matrix[0]), matrix, block)
    if peaks.size > DENSE_LIMIT:
        basis, start, clear = 1 / positive_or(peaks), xp.zeros_like(peaks), xp.asarray(True)
    else:
        basis, start, clear = _fit(matrix, b, 1 / positive_or(peaks), block, may_sample)
    return Whitened(basis, start, matrix @ start - b, peaks, clear)
