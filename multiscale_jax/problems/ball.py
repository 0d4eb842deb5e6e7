"""`enclosing_ball`."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.compiling import quick_jit
from ..core.control import held_fixed
from ..core.derivatives import with_envelope
from ..core.solution import Solution
from ..kernels.blocks import map_rows
from ..kernels.numerics import epsilon, full_precision, norm, positive_or
from ..minimax.entry import solve_max
from ..minimax.losses import largest
from .fitting import as_matrix, centre_and_spread, in_one_precision, restate, split_options


def _squared_distance(z: Array, point: Array, center: Array, spread: Array) -> Array:
    return jnp.sum((z - (point - center) * (1 / spread)) ** 2)


@functools.partial(quick_jit, static_argnames="block")
def _finish(
    inner: Solution, points: Array, center: Array, spread: Array, rtol: Array, atol: Any, block: int
) -> Solution:
    def convert(squared: Array, gap: Array) -> tuple[Array, Array]:
        return spread * jnp.sqrt(squared), spread * (jnp.sqrt(squared) - jnp.sqrt(jnp.maximum(squared - gap, 0)))

    x = center + spread * inner.x
    distances = map_rows(lambda point: _squared_distance(0 * x, point, x, spread), points, block)
    value = spread * jnp.sqrt(largest(distances))
    inner_value, inner_gap = convert(inner.value, inner.gap)
    gap = jnp.minimum(inner_gap + jnp.maximum(value - inner_value, 0) + 2 * epsilon(x) * value, value)
    tolerance = (2 * epsilon(x) * (norm(x) + 32 * value) if atol is None else atol) + rtol * value
    return restate(inner, x, value, gap, tolerance, convert)


def _lagrangian(points: Array, witness: tuple[Array, Array, Array]) -> Array:
    x, radius, weights = witness
    return weights @ jnp.sum(((points - x) / positive_or(radius)) ** 2, axis=1) * radius / 2


@full_precision
def enclosing_ball(points: Any, **options: Any) -> Solution:
    """The smallest ball that holds the rows of `points`: `x` is its centre and `value` its radius.

    The gap is global, and `weights` marks the points on the sphere. Options are those of `chebyshev_fit`.

    Examples:
        >>> ball = msj.enclosing_ball([[0, 0], [4, 0], [2, 1]])
        >>> float(ball.x[0].round(2)), float(ball.value.round(2))
        (2.0, 2.0)
    """
    (points,) = in_one_precision(as_matrix(points, "points"))
    rtol, atol, block, rest = split_options(options, points)
    fixed = held_fixed(points)
    center, spread = centre_and_spread(fixed, block)
    # The centre lies in the hull of the points, and so within `spread` of their mean.
    bounds = {"radius": 1.01, "constrained": False, "rtol": 1.5 * rtol}
    inner_atol = None if atol is None else jnp.nan_to_num(0.5 * atol / spread)
    inner = solve_max(
        _squared_distance, jnp.zeros_like(center), fixed, (center, spread), atol=inner_atol, **bounds, **rest
    )
    solution = _finish(inner, fixed, center, spread, rtol, atol, block)
    return with_envelope(
        solution, points, tuple(vars(solution)[name] for name in ("x", "value", "weights")), _lagrangian
    )
