"""Atoms that are the largest of some linear pieces."""

from typing import Any, Self

import numpy as np
from jax import Array

from ..core.control import record, static
from ..kernels.numerics import namespace, positive_or
from .atom import ConicAtom, Model
from .cones import Orthant


def _mixture(z: Array, weight: Array) -> Array:
    """z without its negative entries, scaled to add up to `weight`."""
    xp = namespace(z, weight)
    z = xp.maximum(z, 0)
    total = z.sum(axis=0)
    return weight * xp.where(total > 0, z / positive_or(total), 1 / len(z))


@record
class Hinge(ConicAtom):
    """slopes[0]·u below zero and slopes[1]·u above: an absolute value, a hinge or a pinball loss."""

    slopes: Any

    cone = Orthant
    listing = (
        "linear in pieces",
        "any mix of `abs`, `maximum`, `minimum`, `relu`, `clip`, `sign`, `where` and `select` of one array",
    )

    def value(self, u: Array) -> Array:
        return namespace(u, self.slopes).where(u[0] > 0, self.slopes[1], self.slopes[0]) * u[0]

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        xp, (left, right) = namespace(low, high, self.slopes), self.slopes
        at = lambda u: xp.where(xp.where(u[0] > 0, right, left) == 0, 0, self.value(u))
        corners = xp.stack([at(low), at(high), at(xp.clip(xp.zeros_like(low), low, high))])
        return corners.min(axis=0), corners.max(axis=0)

    def rising(self, low: Array, high: Array) -> tuple["Hinge", Any, Any]:
        xp, (left, right) = namespace(low, high, self.slopes), self.slopes
        left = xp.where(low[0] >= 0, right, left)
        right = xp.where(high[0] <= 0, left, right)
        slopes, falls = xp.stack([left, right]), left < 0
        return Hinge(xp.where(falls, -slopes[::-1], slopes)), xp.where(falls, -1, 1), ~falls | (right <= 0)

    def times(self, weights: Array) -> tuple["Hinge", None, Any]:
        slopes = self.slopes * weights
        return Hinge(slopes), None, ~(slopes[1] < slopes[0])

    def slack(self, u: Array, t: Any) -> Array:
        return t - self.slopes * u

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        pieces = self.slopes * z
        return pieces[:1] + pieces[1:], z[0] + z[1]

    def model(self, scaling: Array) -> Model:
        compliance = 1 / (scaling[0] + scaling[1])
        shares = scaling * compliance
        curvature = (self.slopes[1:] - self.slopes[:1]) ** 2 * shares[0] * scaling[1]
        return Model(curvature, self.adjoint(shares)[0], None, compliance)

    def subgradient(self, z: Array, weight: Array) -> tuple[Array, Array]:
        sizes = weight * namespace(z, self.slopes).maximum(-self.slopes[:1], self.slopes[1:])
        return self.adjoint(_mixture(z, weight))[0], sizes

    def error(self, u: Array, errors: Array) -> Array:
        return (abs(self.slopes) * errors - abs(self.slopes * u - self.value(u))).max(axis=0)

    def zeros(self, is_active: Any) -> Any:
        return is_active[:1] & is_active[1:] & (self.slopes[0] != self.slopes[1])


@record
class Maximum(ConicAtom):
    pieces: int = static()

    cone = Orthant
    listing = "largest", "`max` or `min` over an axis or of two arrays, the ∞-norm"

    def value(self, u: Array) -> Array:
        return u.max(axis=0)

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return low.max(axis=0), high.max(axis=0)

    def rising(self, low: Array, high: Array) -> tuple[Self, Any, Any]:
        return self, 1, np.True_

    def slack(self, u: Array, t: Any) -> Array:
        return t - u

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        return z, z.sum(axis=0)

    def model(self, scaling: Array) -> Model:
        total = scaling.sum(axis=0)
        return Model(scaling, scaling / total, total, 1 / total)

    def subgradient(self, z: Array, weight: Array) -> tuple[Array, Array]:
        y = _mixture(z, weight)
        return y, y

    def error(self, u: Array, errors: Array) -> Array:
        return (u - self.value(u) + errors).max(axis=0)


@record
class Nonpositive(ConicAtom):
    """The constraint u ≤ 0. It has no result."""

    cone = Orthant

    def rising(self, low: Array, high: Array) -> tuple[Self, Any, Any]:
        return self, 1, np.True_

    def slack(self, u: Array, t: None) -> Array:
        return -u

    def adjoint(self, z: Array) -> tuple[Array, None]:
        return z, None

    def model(self, scaling: Array) -> Model:
        return Model(scaling)

    def subgradient(self, z: Array, weight: None) -> tuple[Array, Array]:
        y = namespace(z).maximum(z, 0)
        return y, y

    def zeros(self, is_active: Any) -> Any:
        return is_active
