"""Tangent planes, and the lower bound that a mixture of them proves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..kernels.numerics import all_finite, epsilon, generic_direction, norm


class Planes(NamedTuple):
    """A batch of tangents. `rows` names the loss that each came from, if there are several."""

    points: Array
    values: Array
    slopes: Array
    rows: Array
    valid: Array

    @staticmethod
    def of(points: Array, values: Array, slopes: Array, rows: Array | None = None) -> "Planes":
        """Tangents with a non-finite part are marked invalid and zeroed."""
        valid = all_finite(values, slopes) & jnp.all(jnp.isfinite(points), axis=-1)
        rows = jnp.zeros(len(values), jnp.int32) if rows is None else rows.astype(jnp.int32)
        clear = lambda part: jnp.where(valid[:, None], part, 0)
        return Planes(clear(points), jnp.where(valid, values, 0), clear(slopes), rows, valid)

    @staticmethod
    def empty(count: int, like: Array) -> "Planes":
        vectors = jnp.zeros((count, like.size), like.dtype)
        return Planes(vectors, vectors[:, 0], vectors, jnp.zeros(count, jnp.int32), jnp.zeros(count, bool))

    def join(self, other: "Planes") -> "Planes":
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)

    def take(self, indices: Array) -> "Planes":
        return jax.tree.map(lambda part: part[indices], self)

    def errors(self, x: Array, value: Array) -> Array:
        """How far each plane lies below `value` at `x`."""
        return value - self.values - jnp.sum(self.slopes * (x - self.points), axis=1)

    def without_repeats(self, errors: Array) -> "Planes":
        """Of planes with equal slopes only the highest stays valid. Copies would crowd out the memory."""
        signature = jnp.where(self.valid, jnp.sum(self.slopes * generic_direction(self.slopes[0]), axis=1), jnp.inf)
        order = jnp.lexsort((errors, signature))
        repeat = jnp.all(self.slopes[order[1:]] == self.slopes[order[:-1]], axis=1) & self.valid[order[:-1]]
        return self._replace(valid=self.valid.at[order[1:]].min(~repeat))

    def magnitudes(self, x: Array) -> Array:
        return height_magnitudes(self.points, self.values, self.slopes, x)


def height_magnitudes(points: Array, values: Array, slopes: Array, x: Array) -> Array:
    """The size of the terms behind each tangent's height at `x`, which sets its rounding."""
    return jnp.abs(values) + jnp.sum(jnp.abs(slopes) * (jnp.abs(points) + jnp.abs(x - points)), axis=-1)


class Bound(NamedTuple):
    """One plane under the objective, with what is needed to allow for its rounding."""

    anchor: Array
    height: Array
    slope: Array
    magnitude: Array
    slope_magnitude: Array

    @staticmethod
    def none(like: Array) -> "Bound":
        zero = jnp.zeros((), like.dtype)
        return Bound(like, zero - jnp.inf, 0 * like, zero, 0 * like)

    @staticmethod
    def mixing(planes: Planes, weights: Array, x: Array, value: Array, errors: Array, magnitudes: Array) -> "Bound":
        """Σ weights·planes. Working from `value` keeps the sum's rounding to that of the small errors."""
        mix = lambda part: weights @ jnp.where(planes.valid, part, 0)
        height = jnp.nan_to_num(value - mix(errors), nan=-jnp.inf, neginf=-jnp.inf)
        return Bound(x, height, weights @ planes.slopes, mix(magnitudes), weights @ jnp.abs(planes.slopes))

    def rounding(self, radius: Array) -> Array:
        return epsilon(self.height) * (2 * self.magnitude + radius * norm(self.slope_magnitude))

    def gap(self, value: Array, center: Array, radius: Array) -> Array:
        """`value` less the plane's minimum over the ball, rounded upward."""
        below = (value - self.height) + self.slope @ (self.anchor - center) + radius * norm(self.slope)
        return jnp.nan_to_num(jnp.maximum(below, 0) + self.rounding(radius), nan=jnp.inf, posinf=jnp.inf)


def contradicts_convexity(errors: Array, planes: Planes, magnitudes: Array, x: Array, scale: Array) -> Array:
    """Whether a tangent rises above the objective by more than rounding could explain.

    `scale` is a typical change of the objective. It allows for cancellation inside the function, which
    the magnitudes of the planes do not show.
    """
    eps = epsilon(errors)
    travel = jnp.sum(jnp.abs(planes.slopes * (x - planes.points)), axis=1)
    return jnp.any(planes.valid & (errors < -(300 * eps * (magnitudes + scale) + eps**0.5 * travel)))
