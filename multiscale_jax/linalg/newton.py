"""Solving K·dx + Eᵀ·dy = f and E·dx = g, where K is a sum of weighted Gram matrices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.control import loop
from ..core.linear import cholesky, cholesky_solve, identity_like, invert_lower
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from .maps import Map, compose, transposed

# The most unknowns for which K is formed. With general constraints it always is.
MOST_DENSE = 2500
# A factorization that fails is tried again with this many times the shift.
_RAISE = 64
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

    def dot(self, x: Array) -> Array:
        if self.others is None:
            return self.sign * self.rows.transposed_dot(self.weights * self.rows.dot(x))
        one_way = self.rows.transposed_dot(self.weights * self.others.dot(x))
        return one_way + self.others.transposed_dot(self.weights * self.rows.dot(x))

    def diagonal(self) -> Array:
        """Of a product of two maps it is an upper bound."""
        of = lambda rows: rows.entrywise(lambda entry: entry * entry).transposed_dot(abs(self.weights))
        if self.others is None:
            return self.sign * of(self.rows)
        return 2 * of(self.rows) ** 0.5 * of(self.others) ** 0.5


def shifted_cholesky(matrix: Array) -> Array:
    """The factor of a matrix with a diagonal of about one, plus the least shift that rounding calls for."""
    xp, eye = namespace(matrix), identity_like(matrix)
    again = lambda now: (cholesky(matrix + now[1] * eye), _RAISE * now[1])
    has_failed = lambda now: ~xp.isfinite(now[0][-1, -1]) & (now[1] < _RAISE * len(matrix))
    return loop(has_failed, again, (np.nan * eye, xp.asarray(4 * epsilon(matrix), matrix.dtype)))[0]


class Factored(NamedTuple):
    """In units in which K has a unit diagonal and E rows of length one, K + EᵀE and its Schur complement."""

    columns: Array
    factor: Array
    equalities: Any = None  # the scales of E's rows, E in those units, and the Schur complement's scales and factor

    @staticmethod
    def of(matrix: Array, diagonal: Array, is_free: Any, equalities: Array | None) -> "Factored":
        """`diagonal` is the size of K's terms. Unknowns that are not free do not move."""
        xp = namespace(matrix, diagonal)
        columns = 1 / xp.sqrt(diagonal)
        if is_free is not None:
            columns = xp.where(is_free, columns, 0)
        matrix = columns[:, None] * matrix * columns
        if equalities is None:
            return Factored(columns, shifted_cholesky(matrix))
        rows = 1 / positive_or(norm(equalities * columns), np.inf)
        equalities = rows[:, None] * equalities * columns
        factor = shifted_cholesky(matrix + equalities.T @ equalities)
        if xp is np:
            half = invert_lower(factor) @ equalities.T
        else:
            half = jax.scipy.linalg.solve_triangular(factor, equalities.T, lower=True)
        scales = 1 / positive_or(norm(half, axis=0), np.inf)
        half = half * scales
        return Factored(columns, factor, (rows, equalities, scales, shifted_cholesky(half.T @ half)))

    def solve(self, f: Array, g: Any) -> tuple[Array, Any]:
        if self.equalities is None:
            return self.columns * cholesky_solve(self.factor, self.columns * f), None
        rows, equalities, scales, schur = self.equalities
        f, g = self.columns * f + (rows * g) @ equalities, rows * g
        dy = scales * cholesky_solve(schur, scales * (equalities @ cholesky_solve(self.factor, f) - g))
        return self.columns * cholesky_solve(self.factor, f - dy @ equalities), rows * dy


class DenseSystem(NamedTuple):
    matrix: Array
    equalities: Any
    factored: Factored

    def solve(self, f: Array, g: Any) -> tuple[Array, Any]:
        dx, dy = self.factored.solve(f, g)
        if dy is None:
            return dx, None
        # The Schur complement squares the condition of E. One refinement wins that back.
        more = self.factored.solve(f - self.matrix @ dx - dy @ self.equalities, g - self.equalities @ dx)
        return dx + more[0], dy + more[1]


class MatrixFreeSystem(NamedTuple):
    """Conjugate gradients, preconditioned by the diagonal."""

    products: Sequence[Callable[[Array], Array]]
    columns: Array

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

        # Half the digits: the next step, or the next pass on the active set, takes up the rest.
        is_open = lambda now: (now[3] > epsilon(b)) & (now[4] < _MOST_PRODUCTS)
        b = b / length
        return length * loop(is_open, step, (0 * b, b, b, b @ b, np.int32(0)))[0]

    def solve(self, f: Array, g: None) -> tuple[Array, None]:
        b = self.columns * f
        if namespace(b) is np:
            return self.columns * self._iterate(b), None
        solved = jax.lax.custom_linear_solve(self._product, b, lambda _, b: self._iterate(b), symmetric=True)
        return self.columns * solved, None
