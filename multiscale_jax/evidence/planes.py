"""Tangent planes, and the lower bound that a mixture of them proves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.box import Box
from ..core.control import set_at
from ..kernels.numerics import all_finite, epsilon, generic_direction, namespace, norm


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
        xp = namespace(points, values, slopes)
        valid = all_finite(values, slopes) & xp.isfinite(points).all(axis=-1)
        rows = xp.zeros(len(values), np.int32) if rows is None else rows.astype(np.int32)
        clear = lambda part: xp.where(valid[:, None], part, 0)
        return Planes(clear(points), xp.where(valid, values, 0), clear(slopes), rows, valid)

    @staticmethod
    def empty(count: int, like: Array) -> "Planes":
        xp = namespace(like)
        vectors = xp.zeros((count, like.size), like.dtype)
        return Planes(vectors, vectors[:, 0], vectors, xp.zeros(count, np.int32), xp.zeros(count, bool))

    def join(self, other: "Planes") -> "Planes":
        return Planes(*(namespace(a, b).concatenate([a, b]) for a, b in zip(self, other, strict=True)))

    def take(self, indices: Array | slice) -> "Planes":
        return Planes(*(part[indices] for part in self))

    def errors(self, x: Array, value: Array) -> Array:
        """How far each plane lies below `value` at `x`."""
        return value - self.values - (self.slopes * (x - self.points)).sum(axis=1)

    def without_repeats(self, errors: Array) -> "Planes":
        """Of planes with equal slopes only the highest stays valid. Copies would crowd out the memory."""
        xp = namespace(errors)
        signature = xp.where(self.valid, (self.slopes * generic_direction(self.slopes[0])).sum(axis=1), np.inf)
        order = xp.lexsort((errors, signature))
        repeat = (self.slopes[order[1:]] == self.slopes[order[:-1]]).all(axis=1) & self.valid[order[:-1]]
        return self._replace(valid=set_at(self.valid, order[1:], self.valid[order[1:]] & ~repeat))

    def magnitudes(self, x: Array) -> Array:
        return height_magnitudes(self.points, self.values, self.slopes, x)


def height_magnitudes(points: Array, values: Array, slopes: Array, x: Array) -> Array:
    """The size of the terms behind each tangent's height at `x`, which sets its rounding."""
    return abs(values) + (abs(slopes) * (abs(points) + abs(x - points))).sum(axis=-1)


class Bound(NamedTuple):
    """One plane under the objective, with what is needed to allow for its rounding."""

    anchor: Array
    height: Array
    slope: Array
    magnitude: Array
    slope_magnitude: Array

    @staticmethod
    def none(like: Array) -> "Bound":
        zero = namespace(like).zeros((), like.dtype)
        return Bound(like, zero - np.inf, 0 * like, zero, 0 * like)

    @staticmethod
    def mixing(planes: Planes, weights: Array, x: Array, value: Array, errors: Array, magnitudes: Array) -> "Bound":
        """Σ weights·planes. Working from `value` keeps the sum's rounding to that of the small errors."""
        xp = namespace(weights)
        mix = lambda part: weights @ xp.where(planes.valid, part, 0)
        height = value - mix(errors)
        height = xp.where(planes.valid.any() & (weights.sum() > 0.5) & xp.isfinite(height), height, -np.inf)
        return Bound(x, height, weights @ planes.slopes, mix(magnitudes), weights @ abs(planes.slopes))

    def within(self, box: Box | None, multipliers: Array) -> "Bound":
        """Plus Σ multipliers·(x − bounds), which is nowhere positive in the box."""
        if box is None:
            return self
        drops = multipliers * (self.anchor - box.facing(self.anchor, multipliers))
        sizes = self.magnitude + abs(drops).sum(), self.slope_magnitude + abs(multipliers)
        return Bound(self.anchor, self.height + drops.sum(), self.slope + multipliers, *sizes)

    @property
    def is_global(self) -> Array:
        """Whether the plane is exactly level, so that it bounds the objective everywhere."""
        return (self.slope_magnitude == 0).all() & (self.height > -np.inf)

    def rounding(self, radius: Array) -> Array:
        return epsilon(self.height) * (self.magnitude + radius * norm(self.slope_magnitude))

    def gap(self, value: Array, center: Array, radius: Array) -> Array:
        """`value` less the plane's minimum over the ball, rounded upward.

        A plane that lies above the value has measured more rounding than was allowed for, and that counts too.
        """
        below = (value - self.height) + self.slope @ (self.anchor - center) + radius * norm(self.slope)
        gap = abs(below) + self.rounding(radius)
        return namespace(gap).where(gap >= 0, gap, np.inf)


class Witness(NamedTuple):
    """The planes behind a bound: where each was taken, from which loss, and its weight."""

    points: Array
    rows: Array
    weights: Array

    def height(self, fn: Callable[[Array, Array], Array], x: Array) -> Array:
        """The mixture of tangents at x, with `fn(point, row)` asked afresh so that it can be differentiated."""
        # Unused slots hold the origin, where the objective may not be defined.
        heaviest = jnp.argmax(self.weights)
        points = jnp.where(self.weights[:, None] > 0, self.points, jnp.asarray(self.points)[heaviest])
        rows = jnp.where(self.weights > 0, self.rows, jnp.asarray(self.rows)[heaviest])
        values, slopes = jax.vmap(jax.value_and_grad(fn))(points, rows)
        return self.weights @ (values + jnp.sum(slopes * (x - points), axis=1))


class Mixture(NamedTuple):
    """Weights on all the losses, and a point where their weighted sum has a level tangent."""

    point: Array
    weights: Array
