"""Whether functions are convex, and how strictly."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.control import repeat, select, when
from ..core.linear import cholesky, cholesky_solve, eigh, identity_like
from ..kernels.numerics import epsilon, generic_direction, namespace, norm, positive_or, unit
from ..linalg.sparse import SparseSystem
from ..lowering.form import Form
from .certificate import assess

# Chords reach from 4⁻⁶ to 4⁶ times the direction, on both sides.
_REACHES = 4.0 ** np.arange(-6, 7)
CHORD_POINTS = 2 * len(_REACHES) + 1


def lies_above_a_chord(at: Callable[[Array], tuple[Array, Array]], x: Array, direction: Array, box: Any) -> Array:
    """Whether three points on the line, within the `box`'s bounds, witness that a function is not convex.

    `at` gives the functions' values at a point, and bounds on their rounding.
    """
    xp, low, high = namespace(x), -np.inf, np.inf
    for side, sign in ((box.lower, -1), (box.upper, 1)):
        if side is not None:
            room = abs(side - x) / abs(direction)
            high = xp.minimum(high, xp.where(sign * direction > 0, room, np.inf).min())
            low = xp.maximum(low, -xp.where(sign * direction < 0, room, np.inf).min())
    places = xp.clip(xp.asarray(np.r_[-_REACHES[::-1], 0, _REACHES], x.dtype), low, high)

    def further(index: Any, carry: tuple) -> tuple:
        (a, left, left_error), (b, middle, error), is_found = carry
        c, (right, right_error) = places[index], at(box.clip(x + places[index] * direction))
        share = (b - a) / (c - a)
        excess = middle - (1 - share) * left - share * right
        is_found |= (excess > 8 * (error + (1 - share) * left_error + share * right_error)).any()
        return select(c == b, carry, (carry[1], (c, right, right_error), is_found))

    like = at(x)[0] if xp is np else jax.eval_shape(at, x)[0]
    blank = (np.nan * x[0], *[xp.full(like.shape, np.nan, x.dtype)] * 2)
    return repeat(len(places), further, (blank, blank, xp.asarray(False)))[2]


def is_not_convex(form: Form, x: Array, direction: Array, lengths: Array) -> Array:
    """Whether the objective or a constraint lies above one of its chords along `direction`."""

    def at(x: Array) -> tuple[Array, Array]:
        found, join = assess(form, form.rolled_out(x), lengths), namespace(x).concatenate
        values, errors = ([rows[at][0] for at in form.constraints] for rows in (found.point.arguments, found.errors))
        return join([found.point.value[None], *values]), join([found.noise[None], *errors])

    return lies_above_a_chord(at, x, direction / abs(direction / lengths).max(), form)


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
