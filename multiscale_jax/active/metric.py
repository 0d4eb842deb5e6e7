"""Axes in which the objective's Hessian is the identity, or zero."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import when
from ..core.reductions import at_largest, inner_products, reduced
from ..kernels.blocks import take_rows
from ..kernels.numerics import epsilon, positive_or
from ..lowering.quadratic import Quadratic

_EQUILIBRATION_PASSES = 4


class Metric(NamedTuple):
    """The rows of `axes` are conjugate. Along a curved one the curvature is one. A flat one is one long in `scales`."""

    axes: Array
    is_flat: Array
    hidden: Array  # the most curvature that rounding may hide along each flat axis
    diagonal: Array  # the size of the terms of the Hessian's diagonal
    scales: Array  # that compare the unknowns
    is_indefinite: Array


def _equilibrated(rows: Array) -> Array:
    """Sinkhorn's scales for the unknowns. A row with one entry says nothing of how they compare."""

    def balance(_: Array, scales: Array) -> Array:
        total, largest = reduced([sizes := abs(rows) * scales], [sizes])
        return 1 / positive_or(jnp.where(total > largest, 1 / total, 0) @ abs(rows))

    return lax.fori_loop(0, _EQUILIBRATION_PASSES, balance, np.ones(rows.shape[1], rows.dtype))


def _lost(like: Array) -> float:
    """A pivot below this share of its diagonal is rounding."""
    return 8 * (len(like) + 4) * epsilon(like)


def _eliminated(hessian: Array, diagonal: Array) -> tuple[Array, Array, Array]:
    """Cholesky's method with pivoting, as row operations. Returns the axes, which are flat, and if it is indefinite.

    It works in place: a column that has been eliminated holds the operations, and no longer the matrix.
    """
    size, lost = len(diagonal), _lost(diagonal)
    unit, places = lax.rsqrt(positive_or(diagonal)), np.arange(size, dtype=np.int32)
    is_diagonal = places[:, None] == places

    def eliminate(step: Array, now: tuple) -> tuple:
        table, left, order = now
        pivot, place = at_largest(jnp.where(order < size, -np.inf, left))
        row, goes = take_rows(table, place), pivot > lost
        shares = jnp.where(goes & (order == size) & (places != place), row / pivot, 0)
        table = table - shares[:, None] * jnp.where(places == place, row + 1, row)
        return table, left - shares * row, jnp.where(goes & (places == place), step.astype(np.int32), order)

    first = unit[:, None] * hessian * unit, hessian.diagonal() * unit**2, np.full(size, size, np.int32)
    table, left, order = lax.fori_loop(0, size, eliminate, first)
    is_flat = order == size
    axes = jnp.where(order < order[:, None], table, is_diagonal.astype(table.dtype))
    # What is left between flat axes has to be rounding.
    spans, rest = reduced([jnp.where(diagonal > 0, abs(axes), 0)], [jnp.where(is_flat, abs(table), 0)])
    widest, worst = reduced(maxima=[jnp.where(is_flat, spans, 0), jnp.where(is_flat, rest, 0)])
    return axes * unit * lax.rsqrt(jnp.where(is_flat, 1, left))[:, None], is_flat, worst > 8 * lost * widest**2


def _hessian(rows: Array, weights: Array, program: Quadratic) -> tuple[Array, Array]:
    """Also the size of the terms of its diagonal."""
    bent = weights[:, None] * program.paired(rows)
    return inner_products(rows, bent), abs(weights) @ abs(rows * program.paired(rows))


def metric_of(program: Quadratic) -> Metric:
    first, size, lost = program.first, program.slope.size, _lost(program.slope)
    if not first:
        scales = _equilibrated(program.matrix)
        axes, blank = jnp.diag(program.free(scales)), jnp.zeros_like(scales)
        return Metric(axes, program.free(scales) > 0, blank, blank, scales, jnp.asarray(False))
    rows, scale = program.free(program.matrix[:first]), program.scale[:first]
    weights = program.weights[:first] * scale * program.paired(scale)
    hessian, diagonal = _hessian(rows, weights, program)
    axes, is_flat, is_indefinite = _eliminated(hessian, diagonal)
    axes, hidden = program.free(axes), lost
    if all(pieces == 1 for pieces, _ in program.groups):
        # Squares can be read again along those axes, which resolves curvature down to the square of the rounding.
        def again(_: tuple[Array, Array]) -> tuple[Array, Array]:
            bends, own = _hessian(rows @ axes.T, weights, program)
            second, stays_flat = _eliminated(bends, own + lost * (axes**2 @ diagonal))[:2]
            return second @ axes, stays_flat

        axes, is_flat = when((is_flat & (diagonal > 0) & ~is_indefinite).any(), again, (axes, is_flat))
        hidden = lost**2
    scales = _equilibrated(jnp.concatenate([jnp.sqrt(diagonal)[None], program.matrix[first:]]))
    bends, lengths = reduced([axes**2 * diagonal], [abs(axes / scales)])
    is_flat, shrink = is_flat & (lengths > 0), 1 / jnp.where(is_flat, positive_or(lengths), 1)
    return Metric(axes * shrink[:, None], is_flat, size * hidden * bends * shrink**2, diagonal, scales, is_indefinite)
