"""Euclidean projections of vectors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .numerics import Scalar, full_precision, namespace, norm, positive_or, unit


def into_ball(x: Array, center: Array, radius: Scalar) -> Array:
    """`project_ball` for either kind of array."""
    distance = norm(x - center)[..., None]
    return namespace(distance, radius).where(
        distance > radius, center + (x - center) * (radius / positive_or(distance)), x
    )


@full_precision
def project_ball(x: Array, center: Array, radius: Scalar) -> Array:
    """The point of the ball nearest to `x`. Leading axes of `x` are a batch.

    Examples:
        >>> msj.kernels.project_ball(jnp.array([0.0, 4.0]), jnp.zeros(2), 1.0).tolist()
        [0.0, 1.0]
    """
    return into_ball(jnp.asarray(x), center, radius)


@full_precision
def project_two_balls(x: Array, center_a: Array, radius_a: Scalar, center_b: Array, radius_b: Scalar) -> Array:
    """The point nearest to `x` in the intersection of two balls that meet.

    Examples:
        >>> left, right = jnp.array([-3.0, 0.0]), jnp.array([3.0, 0.0])
        >>> msj.kernels.project_two_balls(jnp.array([0.0, 9.0]), left, 5.0, right, 5.0).round(3).tolist()
        [0.0, 4.0]
    """
    on_a, on_b = project_ball(x, center_a, radius_a), project_ball(x, center_b, radius_b)
    between = jnp.asarray(center_b) - center_a
    apart, axis = norm(between), unit(between)
    # When neither projection serves, the answer is on the circle where the spheres cross.
    along = (apart + (radius_a - radius_b) * (radius_a + radius_b) / positive_or(apart)) / 2
    along = jnp.clip(along, -radius_a, radius_a)
    outward = unit(x - center_a - ((x - center_a) @ axis) * axis)
    on_both = center_a + along * axis + jnp.sqrt((radius_a - along) * (radius_a + along)) * outward
    a_serves = (norm(on_a - center_b) <= radius_b) | (apart + radius_a <= radius_b)
    b_serves = (norm(on_b - center_a) <= radius_a) | (apart + radius_b <= radius_a)
    return jnp.where(a_serves, on_a, jnp.where(b_serves, on_b, on_both))


def project_simplex(scores: Array) -> Array:
    """The probability vector nearest to `scores`, by Michelot's iteration, which needs no sort."""
    xp, scores = namespace(scores), scores - scores.max()

    def raise_cutoff(cutoffs: tuple[Array, Array]) -> tuple[Array, Array]:
        above = scores > cutoffs[1]
        return cutoffs[1], (xp.where(above, scores, 0).sum() - 1) / above.sum().astype(scores.dtype)

    rising, one = (lambda cutoffs: cutoffs[1] > cutoffs[0]), xp.ones((), scores.dtype)
    cutoffs = (-2 * one, -one) if xp is not jnp else lax.while_loop(rising, raise_cutoff, (-2 * one, -one))
    while xp is not jnp and rising(cutoffs):
        cutoffs = raise_cutoff(cutoffs)
    return xp.maximum(scores - cutoffs[1], 0)


def project_simplex_scaled(scores: Any, scales: Any) -> Any:
    """The same on the host, in the metric 1/`scales`. Each pass drops the entries that cannot stay positive."""
    top = (scores / scales).argmax()
    scores = scores - scales * (scores[top] / scales[top])
    shift = -1 / scales[top]
    is_kept = scores > shift * scales
    kept, kept_scales = scores[is_kept], scales[is_kept]
    while len(kept) and (raised := (kept.sum() - 1) / kept_scales.sum()) > shift:
        shift, is_kept = raised, kept > raised * kept_scales
        kept, kept_scales = kept[is_kept], kept_scales[is_kept]
    weights = np.maximum(scores - shift * scales, 0)
    return weights / weights.sum()
