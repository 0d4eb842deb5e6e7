"""The least curvature of a Hessian."""

from typing import Any

import numpy as np
from jax import Array

from ..core.control import when
from ..core.linear import cholesky, cholesky_solve, eigh, identity_like
from ..kernels.numerics import epsilon, generic_direction, namespace, norm, positive_or, unit
from ..linalg.sparse import SparseSystem


def diagonal_of(hessian: Any) -> Any:
    if isinstance(hessian, SparseSystem):
        return sum(term.diagonal() for term in hessian.grams)
    return hessian if hessian.ndim == 1 else hessian.diagonal()


def _of_sparse(hessian: SparseSystem) -> tuple[Array, Array]:
    """By inverse iteration on the free unknowns, as for a dense one."""
    columns, diagonal = hessian.columns, diagonal_of(hessian)
    xp, unscaled = namespace(columns), 1 / positive_or(columns, np.inf)
    solve = lambda v: unscaled * hessian.response(unscaled * v, None)
    iterate = lambda _: 1 / norm(solve(unit(solve(generic_direction(columns)))))
    least, downward = when(((diagonal > 0) | (columns == 0)).all(), iterate, 0 * diagonal[0]), hessian.downward()
    is_positive = (least > 4 * _margin(columns)) & ~downward.any()
    return xp.where(is_positive, least * xp.where(columns > 0, diagonal, np.inf).min() / 4, 0), downward


def _margin(scales: Array) -> float:
    """The rounding of the eigenvalues of a matrix with a diagonal of one."""
    return 8 * len(scales) ** 0.5 * epsilon(scales)


def least_curvature(hessian: Any) -> tuple[Array, Array]:
    """An estimate of its least eigenvalue, zero if that is lost in rounding; and a direction in which it is negative.

    A vector stands for a matrix of which only the diagonal is known.
    """
    if isinstance(hessian, SparseSystem):
        return _of_sparse(hessian)
    xp, diagonal = namespace(hessian), diagonal_of(hessian)
    if hessian.ndim == 1:
        return xp.maximum(diagonal.min(), 0), (diagonal < 0) / positive_or(abs(diagonal)) ** 0.5
    scales = positive_or(abs(diagonal), positive_or(abs(hessian).max())) ** -0.5
    scaled, margin = scales[:, None] * hessian * scales, _margin(scales)
    factor = cholesky(scaled + margin * identity_like(scaled))
    least = 1 / norm(cholesky_solve(factor, unit(cholesky_solve(factor, generic_direction(scales) + 0 * scales))))

    def lowest(_: Any) -> Array:
        # Autodiff's rounding shows as asymmetry, and can make up all of a row.
        values, vectors = eigh(scaled + xp.diag(4 * abs(hessian - hessian.T).sum(axis=0) * scales**2))
        return xp.where(values[0] < -margin / 2, scales * vectors[:, 0], 0)

    downward = when(xp.isnan(least), lowest, 0 * scales)
    return xp.where(least > 4 * margin, least * diagonal.min() / 4, 0), downward
