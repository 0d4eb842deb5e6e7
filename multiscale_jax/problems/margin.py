"""`max_margin`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import quick_jit
from ..core.control import held_fixed, is_traced
from ..core.derivatives import with_envelope
from ..core.solution import Solution, replace
from ..core.status import Status
from ..kernels.blocks import fold_rows, map_rows
from ..kernels.numerics import epsilon, full_precision, norm, unit
from ..minimax.entry import solve_max
from .fitting import as_column, as_matrix, centre_and_spread, in_one_precision, restate, split_options
from .labels import encode_labels


def _penalized_score(z: Array, row: tuple[Array, Array], center: Array, spread: Array) -> Array:
    """The largest of these is least at w = margin·normal, where it is −margin²/2. No constraint is needed."""
    w, intercept = z[:-1], z[-1]
    return w @ w / 2 - row[1] * ((row[0] - center) @ (w / spread) + intercept)


def _signs(y: Any, rows: int, dtype: Any) -> Array:
    """+1 for the larger label and −1 for the smaller; NaN where a label is missing."""
    if is_traced(y):
        y = as_column(jax.lax.stop_gradient(jnp.asarray(y)), "y", rows, "X")
        signs = jnp.where(y == jnp.max(y), 1, jnp.where(y == jnp.min(y), -1, jnp.nan))
        return jnp.where(jnp.max(y) > jnp.min(y), signs, jnp.nan).astype(dtype)
    codes, count = encode_labels(y, "y", rows, "X")
    if count != 2:
        raise ValueError(f"y must hold exactly two distinct labels, but has {count}.")
    return jnp.asarray(np.where(codes < 0, np.nan, 2 * codes - 1).astype(dtype))


@functools.partial(quick_jit, static_argnames="block")
def _finish(
    inner: Solution, points: Array, signs: Array, center: Array, spread: Array, rtol: Array, atol: Any, block: int
) -> Solution:
    eps, positive = epsilon(points), signs > 0
    w = jnp.where(norm(inner.x[:-1]) > 0, unit(inner.x[:-1]), jnp.zeros_like(center).at[0].set(1))
    scores = map_rows(lambda point: (point - center) @ w, points, block)
    low, high = jnp.min(jnp.where(positive, scores, jnp.inf)), jnp.max(jnp.where(positive, -jnp.inf, scores))
    margin = jnp.where(jnp.all(jnp.isfinite(scores * signs)), (low - high) / 2, jnp.nan)
    # No margin is more than half the distance between a point of each class's hull.
    weights = jnp.asarray(inner.weights)
    weights = weights / (2 * jnp.where(positive, jnp.sum(weights * positive), jnp.sum(weights * ~positive)))
    mix = lambda total, rows, _, fresh: total + (rows[1] * fresh) @ (rows[0] - center)
    ceiling = norm(fold_rows(mix, jnp.zeros_like(center), (points, weights * signs), block))
    rounding = eps * (2 * spread + jnp.abs(center) @ jnp.abs(w))
    gap = jnp.maximum(ceiling - margin, 0) + rounding
    tolerance = jnp.where(margin > rounding, (16 * rounding if atol is None else atol) + rtol * margin, -1)

    def convert(value: Array, gap: Array) -> tuple[Array, Array]:
        reached = spread * jnp.sqrt(jnp.maximum(-2 * value, 0))
        return -reached, spread * jnp.sqrt(2 * jnp.maximum(gap - value, 0)) - reached

    solution = restate(inner, (w, -(low + high) / 2 - center @ w), -margin, gap, tolerance, convert)
    overlap = (margin <= rounding) & (ceiling <= eps**0.6 * spread)
    return replace(
        solution, weights=jnp.nan_to_num(weights), status=jnp.where(overlap, Status.NOT_SEPARABLE, solution.status)
    )


def _lagrangian(points: Array, witness: tuple[Array, Array, Array]) -> Array:
    w, weights, signs = witness
    return -(weights * signs) @ (points @ w)


@full_precision
def max_margin(X: Any, y: Any, **options: Any) -> Solution:
    """The hard-margin SVM with intercept: `x` is `(w, b)` with ‖w‖ = 1, and `value` is −margin.

    `X @ w + b` is positive on the larger of the two labels in `y`. The gap is global, and `weights` marks
    the support vectors. Classes that overlap end in `NOT_SEPARABLE`. Options are those of `chebyshev_fit`.

    Examples:
        >>> svm = msj.max_margin([[0, 0], [0, 1], [4, 0], [5, 1]], ["no", "no", "yes", "yes"])
        >>> w, b = svm.x
        >>> float(svm.value.round(2)), float(w[0].round(2))
        (-2.0, 1.0)
    """
    (points,) = in_one_precision(as_matrix(X, "X"))
    signs = _signs(y, len(points), points.dtype)
    rtol, atol, block, rest = split_options(options, points)
    fixed = held_fixed(points)
    center, spread = centre_and_spread(fixed, block)
    start = jnp.zeros(center.size + 1, center.dtype)
    # If the classes overlap, w shrinks without end. Below eps² that is no longer progress.
    bounds = {"radius": 1.5, "constrained": False, "rtol": 0.5 * rtol, "atol": epsilon(start) ** 2}
    # The margin is at least as accurate, relatively, as the inner value. `spread` bounds it.
    if atol is not None:
        bounds["rtol"] += jnp.nan_to_num(0.5 * atol / spread)
    inner = solve_max(_penalized_score, start, (fixed, signs), (center, spread), **bounds, **rest)
    solution = _finish(inner, fixed, signs, center, spread, rtol, atol, block)
    return with_envelope(solution, points, (vars(solution)["x"][0], vars(solution)["weights"], signs), _lagrangian)
