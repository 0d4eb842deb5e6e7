"""Solving K·dx + Eᵀ·dy = f and E·dx = g, where K is a sum of weighted Gram matrices."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.control import loop, on_host, when
from ..core.linear import cholesky, cholesky_solve, eigh, gram, identity_like, in_lapack, invert_lower, left_divide
from ..core.sparse import row_blocks
from ..kernels.numerics import epsilon, finite_or, generic_direction, namespace, norm, positive_or
from .maps import Dense, Map, Sparse, compose, transposed

# The most unknowns for which K is formed. With general constraints it always is.
MOST_DENSE = 2500
# A factorization that fails is tried again with this many times the shift.
_RAISE = 64
# An eigenvalue within this many roundings of zero has too few digits to steer by.
_LOST = 256
_WIDEST_BAND = 256
_MOST_PRODUCTS = 500


class Gram(NamedTuple):
    """sign·rowsᵀ·diag(weights)·rows. With `others` it is rowsᵀ·diag(weights)·others plus its transpose."""

    rows: Map
    weights: Array
    sign: int = 1
    others: Map | None = None

    def array(self) -> Array:
        if self.others is None:
            return self.rows.gram(self.weights) if self.sign > 0 else -self.rows.gram(self.weights)
        half = compose(transposed(self.rows.scaled(self.weights)), self.others).array()
        return half + half.T

    def in_basis(self, basis: Array) -> Array:
        """basis·self·basisᵀ, from the turned rows, which keeps the digits that `array` loses."""
        if not isinstance(self.rows, Sparse) or not on_host((self.rows, basis)):
            return self.sign * compose(self.rows, Dense(basis.T)).gram(self.weights)
        rows = self.rows.for_scipy()
        return self.sign * functools.reduce(
            operator.add, (gram(rows[part] @ basis.T, self.weights[part]) for part in row_blocks(rows))
        )

    def dot(self, x: Array) -> Array:
        if self.others is None:
            return self.sign * self.rows.transposed_dot(self.weights * self.rows.dot(x))
        one_way = self.rows.transposed_dot(self.weights * self.others.dot(x))
        return one_way + self.others.transposed_dot(self.weights * self.rows.dot(x))

    def diagonal(self) -> Array:
        """Of a product of two maps it is an upper bound."""
        of = lambda rows, weights: rows.gram_diagonal(weights)
        if self.others is None:
            return self.sign * of(self.rows, self.weights)
        return 2 * of(self.rows, abs(self.weights)) ** 0.5 * of(self.others, abs(self.weights)) ** 0.5


def shifted_cholesky(matrix: Array, roundings: float = 4) -> tuple[Array, Array]:
    """The factor of a matrix with a diagonal of about one, plus the least shift that lets it pass; and that shift."""
    xp, eye, shift = namespace(matrix), identity_like(matrix), matrix.dtype.type(roundings * epsilon(matrix) / _RAISE)
    again = lambda now: (cholesky(matrix + _RAISE * now[1] * eye), _RAISE * now[1])
    has_failed = lambda now: ~xp.isfinite(now[0][-1, -1]) & (now[1] < len(matrix))
    first = again((None, shift)) if xp is np else (np.nan * eye, shift)  # under jit the loop holds the only copy
    return loop(has_failed, again, first) if xp is not np or has_failed(first) else first


class Schur(NamedTuple):
    """E with rows of length one, and the factor of E·(K + EᵀE)⁻¹·Eᵀ with a diagonal of one."""

    rows: Array
    equalities: Array
    scales: Array
    factor: Array

    @staticmethod
    def of(rows: Array, equalities: Array, factor: Array) -> "Schur":
        half = left_divide(factor, equalities.T)
        scales = 1 / positive_or(norm(half, axis=0), np.inf)
        half = half * scales
        return Schur(rows, equalities, scales, shifted_cholesky(half.T @ half, _LOST)[0])


class DenseSystem(NamedTuple):
    """K + EᵀE and its factor, in a basis in which it is well scaled. `None` stands for the scaled unknowns."""

    columns: Array
    basis: Any
    matrix: Array
    factor: Array
    schur: Schur | None

    @staticmethod
    def of(
        grams: Sequence[Gram], given: Any, matrix: Array, diagonal: Array, is_free: Any, equalities: Any
    ) -> "DenseSystem":
        """`matrix` is the sum of `grams` and of a Hessian that is `given` whole, and `diagonal` the size of its terms.

        Unknowns that are not free do not move.
        """
        xp, eps = namespace(matrix, diagonal), epsilon(matrix)
        columns = diagonal**-0.5 if is_free is None else xp.where(is_free, diagonal**-0.5, 0)
        matrix = columns[:, None] * matrix * columns
        matrix = matrix if is_free is None else matrix + xp.diag((~is_free).astype(matrix.dtype))
        if equalities is not None:
            rows = 1 / positive_or(norm(equalities * columns), np.inf)
            grams = [*grams, Gram(Dense(equalities), rows**2)]
            equalities = rows[:, None] * equalities * columns
            matrix = matrix + equalities.T @ equalities
        factor, shift = shifted_cholesky(matrix)

        def resolved(_: Any) -> tuple[Array, Array, Array]:
            """The rows are read again in the basis of the first factor, as in shifted CholeskyQR."""
            first = invert_lower(factor)
            turned, unsure = 0 * matrix, (first**2) @ (columns == 0)
            for term in grams:
                part = term.in_basis(first * columns)
                turned, unsure = turned + part, unsure + (term.sign < 0) * 4 * eps * abs(part.diagonal())
            if given is not None:
                turned = turned + (first * columns) @ given @ (first * columns).T
                unsure = unsure + 4 * eps * (first * columns) ** 2 @ abs(given.diagonal())
            values, vectors = eigh(turned + xp.diag(unsure))
            # A direction that is lost even so keeps its shift, or rounding would drive x far along it.
            values = xp.where(values > _LOST * len(values) ** 0.5 * eps, values, 1)
            return (vectors / xp.sqrt(values)).T @ first, identity_like(matrix), identity_like(matrix)

        plain = (None if xp is np else identity_like(matrix), matrix, factor)
        # Pivots can hide a weak direction that is spread over many unknowns. A solve with a generic vector cannot.
        stretch = len(matrix) ** 0.5 * norm(cholesky_solve(factor, generic_direction(columns) + 0 * columns))
        is_lost = stretch * shift * _LOST > 1
        basis, matrix, factor = when(is_lost, resolved, plain)
        schur = (
            None
            if equalities is None
            else Schur.of(rows, equalities if basis is None else equalities @ basis.T, factor)
        )
        return DenseSystem(columns, basis, matrix, factor, schur)

    def _eliminated(self, f: Array, g: Array) -> tuple[Array, Array]:
        _, equalities, scales, factor = self.schur  # type: ignore[misc]
        dy = scales * cholesky_solve(factor, scales * (equalities @ cholesky_solve(self.factor, f) - g))
        return cholesky_solve(self.factor, f - dy @ equalities), dy

    def solve(self, f: Array, g: Any) -> tuple[Array, Any]:
        f, dy = self.columns * f if self.basis is None else self.basis @ (self.columns * f), None
        if self.schur is None:
            dx = cholesky_solve(self.factor, f)
        else:
            equalities, g = self.schur.equalities, self.schur.rows * g
            f = f + g @ equalities
            dx, dy = self._eliminated(f, g)
            # The Schur complement squares the condition of E. One refinement wins that back.
            more = self._eliminated(f - self.matrix @ dx - dy @ equalities, g - equalities @ dx)
            dx, dy = dx + more[0], self.schur.rows * (dy + more[1])
        return self.columns * (dx if self.basis is None else dx @ self.basis), dy


class BandedSystem(NamedTuple):
    """On the host, for rows that each read a few neighbouring unknowns, as differences do."""

    columns: Any
    factor: Any

    @staticmethod
    def of(grams: Sequence[Gram], floor: Any, is_free: Any) -> "BandedSystem | None":
        """`None` if K is not banded, or too ill-conditioned for its factor to steer by."""
        if not all(isinstance(term.rows, Sparse) and term.others is None and on_host(term[:2]) for term in grams):
            return None
        size, width = len(floor), max((term.rows.pattern.width for term in grams), default=0)  # type: ignore[union-attr]
        if 16 * width >= size or width > _WIDEST_BAND:
            return None
        bands, diagonal = np.zeros((width + 1, size), floor.dtype), floor
        for term in grams:
            part = term.rows.bands(term.weights, width)  # type: ignore[union-attr]
            bands, diagonal = bands + term.sign * part, diagonal + abs(part[0])
        columns = diagonal**-0.5 if is_free is None else np.where(is_free, diagonal**-0.5, 0)
        for below, band in enumerate(bands):
            band[: size - below] *= columns[below:] * columns[: size - below]
        bands[0] += 4 * epsilon(floor) + (columns == 0).astype(floor.dtype)
        factor, failure = in_lapack("pbtrf", bands.dtype)(bands, lower=1)
        is_lost = failure or (size <= MOST_DENSE and not factor[0].min() ** 2 >= _LOST * epsilon(floor))
        return None if is_lost else BandedSystem(columns, factor)

    def solve(self, f: Array, g: None) -> tuple[Array, None]:
        return self.columns * in_lapack("pbtrs", f.dtype)(self.factor, self.columns * f, lower=1)[0], None


class MatrixFreeSystem(NamedTuple):
    """Conjugate gradients, preconditioned by the diagonal."""

    products: Sequence[Callable[[Array], Array]]
    columns: Array
    accuracy: float  # of a solve. The next step, or the next pass on the active set, takes up the rest.

    def _product(self, v: Array) -> Array:
        return self.columns * sum(product(self.columns * v) for product in self.products) + 4 * epsilon(v) * v

    def _iterate(self, b: Array) -> Array:
        xp, length = namespace(b), positive_or(norm(b))

        def step(now: tuple) -> tuple:
            x, residual, direction, squares, count = now
            image = self._product(direction)
            alpha = finite_or(squares / positive_or(direction @ image, np.inf))
            residual = residual - alpha * image
            after = xp.where(alpha > 0, residual @ residual, 0)
            return x + alpha * direction, residual, residual + after / squares * direction, after, count + 1

        is_open = lambda now: (now[3] > self.accuracy**2) & (now[4] < _MOST_PRODUCTS)
        b = b / length
        return length * loop(is_open, step, (0 * b, b, b, b @ b, np.int32(0)))[0]

    def solve(self, f: Array, g: None) -> tuple[Array, None]:
        b = self.columns * f
        if namespace(b) is np:
            return self.columns * self._iterate(b), None
        solved = jax.lax.custom_linear_solve(self._product, b, lambda _, b: self._iterate(b), symmetric=True)
        return self.columns * solved, None
