"""`enclosing_ball`."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.compiling import host_or_jit
from ..core.derivatives import with_envelope
from ..core.entry import entry_point
from ..core.lazy_rows import LazyRows
from ..core.placement import beside
from ..core.solution import Solution
from ..core.sparse import distances, for_each_row
from ..core.tiles import in_tiles
from ..cutting.affine import AffineLosses
from ..cutting.losses import largest
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from .fitting import (
    as_matrix,
    centred,
    in_one_precision,
    reads_rows_itself,
    restate,
    solve_affine,
    split_options,
    where_it_runs,
)
from .traced_sparse import keeps_sparse


@functools.partial(host_or_jit, static_argnums=1)
def _squared_distances(points: Array, may_be_lazy: bool) -> tuple[AffineLosses, Array, Array]:
    """‖z − p‖² = ‖p‖² − 2p·z + ‖z‖², for the centred points."""
    offsets, center, spread = centred(points, may_be_lazy)
    squares = lambda rows: (rows * rows).sum(axis=1)
    levels = for_each_row(squares, offsets) if isinstance(offsets, LazyRows) else squares(offsets)
    twos = namespace(center).full_like(center, 2)
    return AffineLosses(offsets, levels, -twos, twos, False), center, spread


@host_or_jit
def _finish(inner: Solution, points: Array, center: Array, spread: Array, rtol: Array, atol: Any) -> Solution:
    xp, x = namespace(points), center + spread * inner.x

    def convert(squared: Array, gap: Array) -> tuple[Array, Array]:
        squared = xp.maximum(squared, 0)
        return spread * xp.sqrt(squared), spread * (xp.sqrt(squared) - xp.sqrt(xp.maximum(squared - gap, 0)))

    value = largest(distances(points, x))
    inner_value, inner_gap = convert(inner.value, inner.gap)
    gap = xp.minimum(inner_gap + xp.maximum(value - inner_value, 0) + 2 * epsilon(x) * value, value)
    return restate(inner, x, value, gap, (rtol, atol, 2 * epsilon(x) * norm(x)), convert)


def _lagrangian(points: Array, witness: tuple[Array, Array, Array]) -> Array:
    x, radius, weights = witness
    return weights @ jnp.sum(((points - x) / positive_or(radius)) ** 2, axis=1) * radius / 2


@entry_point
@keeps_sparse()
@in_tiles
def enclosing_ball(points: Any, **options: Any) -> Solution:
    """The smallest ball that holds the rows of `points`: `x` is its centre and `value` its radius.

    The gap is global, and `weights` marks the points on the sphere. Options are those of `chebyshev_fit`.

    Examples:
        >>> ball = msj.enclosing_ball([[0, 0], [4, 0], [2, 1]])
        >>> float(ball.x[0].round(2)), float(ball.value.round(2))
        (2.0, 2.0)
    """
    (points,) = in_one_precision(as_matrix(points, "points", options))
    return beside(points, lambda: _enclose(points, options))


def _enclose(points: Any, options: dict[str, Any]) -> Solution:
    rtol, atol, _, rest = split_options(options, points)
    fixed = where_it_runs(points, options)
    losses, center, spread = _squared_distances(fixed, reads_rows_itself(**rest))
    # The centre lies in the hull of the points, and so within `spread` of their mean.
    bounds = {"radius": 1.01, "constrained": False, "rtol": 1.5 * rtol}
    inner = solve_affine(losses, atol=None if atol is None else finite_or(0.5 * atol / spread), **bounds, **rest)
    solution = _finish(inner, fixed, center, spread, rtol, atol)
    return with_envelope(
        solution, points, tuple(vars(solution)[name] for name in ("x", "value", "weights")), _lagrangian
    )
