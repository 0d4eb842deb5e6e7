"""`max_margin`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import host_or_jit
from ..core.control import is_traced
from ..core.derivatives import with_envelope
from ..core.entry import entry_point
from ..core.lazy_rows import LazyRows
from ..core.placement import beside
from ..core.solution import Solution, replace
from ..core.sparse import is_sparse, with_ones
from ..core.tiles import in_tiles
from ..cutting.affine import AffineLosses
from ..cutting.metric import DENSE_LIMIT
from ..kernels.numerics import epsilon, finite_or, namespace, norm, unit
from .fitting import (
    as_column,
    as_matrix,
    centred,
    in_one_precision,
    reads_rows_itself,
    restate,
    solve_affine,
    split_options,
    where_it_runs,
)
from .hulls import sparse_margin
from .labels import encode_labels
from .traced_sparse import keeps_sparse


@functools.partial(host_or_jit, static_argnums=2)
def _penalized_scores(points: Array, signs: Array, may_be_lazy: bool) -> tuple[AffineLosses, Array, Array]:
    """‖w‖²/2 − sign·(w·p + b). The largest is least at w = margin·normal, so no constraint is needed."""
    xp, (offsets, center, spread) = namespace(points), centred(points, may_be_lazy)
    if isinstance(offsets, LazyRows):
        design: Any = offsets.with_signs(-signs)
    elif is_sparse(offsets):
        design = with_ones(offsets).multiply(-signs[:, None]).tocsr()
    else:
        design = with_ones(offsets)
        design *= -signs[:, None]
    penalty = (xp.arange(center.size + 1) < center.size).astype(center.dtype)
    return AffineLosses(design, xp.zeros_like(signs), None, penalty, False), center, spread


def _signs(y: Any, rows: int, dtype: Any) -> Array:
    """+1 for the larger label and −1 for the smaller; NaN where a label is missing."""
    if is_traced(y):
        y = as_column(jax.lax.stop_gradient(jnp.asarray(y)), "y", rows, "X")
        signs = (y == jnp.max(y)).astype(dtype) - (y == jnp.min(y))
        return jnp.where(signs == 0, jnp.nan, signs)
    codes, count = encode_labels(y, "y", rows, "X")
    if count != 2:
        raise ValueError(f"y must hold exactly two distinct labels, but has {count}.")
    return jax.device_put(namespace(codes).where(codes < 0, np.nan, 2 * codes - 1).astype(dtype))


@host_or_jit
def _finish(
    inner: Solution, design: Array, signs: Array, center: Array, spread: Array, rtol: Array, atol: Any
) -> Solution:
    xp, eps, positive = namespace(signs), epsilon(signs), signs > 0
    w = xp.where(norm(inner.x[:-1]) > 0, unit(inner.x[:-1]), (xp.arange(center.size) == 0).astype(center.dtype))
    scores = -spread * signs * (design @ xp.append(w, 0 * spread))
    low, high = xp.where(positive, scores, np.inf).min(), xp.where(positive, -np.inf, scores).max()
    margin = xp.where(xp.isfinite(scores).all(), (low - high) / 2, np.nan)
    # No margin is more than half the distance between a point of each class's hull.
    weights = xp.asarray(inner.weights)
    weights = weights / (2 * xp.where(positive, (weights * positive).sum(), (weights * ~positive).sum()))
    ceiling = spread * norm((weights @ design)[:-1])
    rounding = eps * (2 * spread + abs(center) @ abs(w))
    gap, separates = xp.maximum(ceiling - margin, 0) + rounding, margin > rounding

    def convert(value: Array, gap: Array) -> tuple[Array, Array]:
        reached = spread * xp.sqrt(xp.maximum(-2 * value, 0))
        return -reached, spread * xp.sqrt(2 * xp.maximum(gap - value, 0)) - reached

    # The inner value is the margin squared, so hulls nearer than √eps cannot be told from hulls that meet.
    shown = {"error": xp.where(separates, gap, np.inf), "not_separable": ~separates & (ceiling <= eps**0.6 * spread)}
    x = (w, -(low + high) / 2 - center @ w)
    return replace(restate(inner, x, -margin, gap, (rtol, atol, 0 * gap), convert, **shown), weights=finite_or(weights))


def _lagrangian(points: Array, witness: tuple[Array, Array, Array]) -> Array:
    w, weights, signs = witness
    return -(weights * signs) @ (points @ w)


@entry_point
@keeps_sparse()
@in_tiles
def max_margin(X: Any, y: Any, **options: Any) -> Solution:
    """The hard-margin SVM with intercept: `x` is `(w, b)` with ‖w‖ = 1, and `value` is −margin.

    `X @ w + b` is positive on the larger of the two labels in `y`, or the later if they are ordered
    categories. The gap is global, and `weights` marks the support vectors.
    Classes that overlap end in `NOT_SEPARABLE`. Options are those of `chebyshev_fit`.

    Examples:
        >>> svm = msj.max_margin([[0, 0], [0, 1], [4, 0], [5, 1]], ["no", "no", "yes", "yes"])
        >>> w, b = svm.x
        >>> float(svm.value.round(2)), float(w[0].round(2))
        (-2.0, 1.0)
    """
    (points,) = in_one_precision(as_matrix(X, "X", options, y))
    return beside(points, lambda: _separate(points, _signs(y, points.shape[0], points.dtype), options))


def _separate(points: Any, signs: Array, options: dict[str, Any]) -> Solution:
    rtol, atol, _, rest = split_options(options, points)
    if is_sparse(points) and points.shape[1] >= DENSE_LIMIT:
        rest = {name: value for name, value in rest.items() if name not in ("method", "mesh")}
        return sparse_margin(points, np.asarray(signs), rtol=rtol, atol=atol, **rest)
    fixed, sides = where_it_runs((points, signs), options)
    losses, center, spread = _penalized_scores(fixed, sides, reads_rows_itself(**rest))
    # If the classes overlap, w shrinks without end. Below eps² that is no longer progress.
    bounds = {"radius": 1.5, "constrained": False, "rtol": 0.5 * rtol, "atol": epsilon(center) ** 2}
    # The margin is at least as accurate, relatively, as the inner value. `spread` bounds it.
    if atol is not None:
        bounds["rtol"] += finite_or(0.5 * atol / spread)
    solution = _finish(solve_affine(losses, **bounds, **rest), losses.design, sides, center, spread, rtol, atol)
    return with_envelope(solution, points, (vars(solution)["x"][0], vars(solution)["weights"], signs), _lagrangian)
