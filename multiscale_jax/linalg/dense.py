"""Solving K·dx + Eᵀ·dy = f and E·dx = g, with K as a dense matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, when
from ..core.linear import cholesky, cholesky_solve, eigh, identity_like, invert_lower, left_divide
from ..kernels.numerics import epsilon, generic_direction, namespace, norm, positive_or
from .gram import Gram
from .maps import Dense

# The most unknowns for which K is formed, if products would do instead.
MOST_DENSE = 2500
# A factorization that fails is tried again with this many times the shift.
_RAISE = 64
# An eigenvalue within this many roundings of zero has too few digits to steer by.
_LOST = 256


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

    def response(self, f: Array, g: Any) -> Array:
        return self.solve(f, g)[0]
