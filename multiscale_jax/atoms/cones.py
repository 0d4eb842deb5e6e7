"""The cones that slacks s and multipliers z live in. Axis 0 runs along one cone, and axis 1 over the cones."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core import cone as algebra
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or, tiny

# After a search, no product s∘z stays under this share of μ.
_OFF_CENTRE = 0.1


class Face(NamedTuple):
    """A guess at what binds, and the weights that hold a Newton step to it."""

    is_active: Any  # of a second-order cone: whether s is at its tip, and whether z is away from its own
    stiff: Any
    soft: Any


def _weights(weight: Array, slack_left: Array, dual_left: Array) -> tuple[Array, Array]:
    """A Newton step leaves about h/(h + weight) of a slack, where h is the curvature that the row meets.

    So those shares give h, and the weights above and below it at which a pass gains a third of the digits. A
    stiffer one would drown h in the rounding of the factorization.
    """
    xp, gain = namespace(weight), epsilon(weight) ** (-1 / 3)
    slack_left, dual_left = (xp.clip(abs(finite_or(left)), gain**-2, 1) for left in (slack_left, dual_left))
    curvature = weight * slack_left / dual_left
    return curvature * gain, xp.minimum(curvature / gain, weight)


class Orthant:
    """s ≥ 0, entry by entry. Its scaling is the weight z/s."""

    is_curved = False

    @staticmethod
    def degree(s: Array) -> int:
        return s.size

    @staticmethod
    def inverse(s: Array) -> Array:
        return 1 / s

    @staticmethod
    def scaling(s: Array, z: Array) -> Array:
        return z / s

    @staticmethod
    def weigh(scaling: Any, v: Array) -> Array:
        return scaling * v

    @staticmethod
    def centring(scaling: Any, s: Array, ds: Array, dz: Array, mu: Array) -> Array:
        """The z that a step aims at if s stays: μ/s, less Mehrotra's second-order term."""
        return (mu - ds * dz) / s

    @staticmethod
    def shrinkages(scaling: Any, s: Array, z: Array, ds: Array, dz: Array) -> tuple[Array, Array]:
        """1/α for the longest α that keeps s + α·ds in the cone, and likewise z. A curved cone gives one for both."""
        return -(ds / s).min(), -(dz / z).min()

    @staticmethod
    def at_least(s: Array, floor: Array) -> Array:
        return namespace(s, floor).maximum(s, floor)

    @staticmethod
    def recentred(s: Array, z: Array, mu: Array) -> Array:
        """z, but not far below μ/s, where the barrier would no longer warn a step of the boundary."""
        return namespace(s, z).maximum(z, _OFF_CENTRE * mu / s)

    @staticmethod
    def face(s: Array, z: Array, ds: Array, dz: Array) -> Face:
        """Tapia's indicator: a row binds if the predictor leaves less of its slack than of its multiplier."""
        slack_left, dual_left = 1 + ds / s, 1 + dz / z
        return Face(slack_left < dual_left, *_weights(z / s, slack_left, dual_left))

    @staticmethod
    def on_face(face: Face, slack: Array, z: Array) -> tuple[Array, Array, Array]:
        """The complementary s and z nearest those given, and the scaling there."""
        xp, is_active = namespace(slack, z), face.is_active
        return xp.where(is_active, 0, slack), xp.where(is_active, z, 0), xp.where(is_active, face.stiff, face.soft)

    @staticmethod
    def revised(face: Face, slack: Array, z: Array, noise: Array) -> Face:
        """A row leaves when its multiplier turns negative, and joins when it is broken by more than `noise`."""
        return face._replace(is_active=namespace(z).where(face.is_active, z >= 0, slack < -noise))


class SecondOrder:
    """s₀ ≥ ‖s₁‖, with the scaling of Nesterov and Todd."""

    is_curved = True
    scaling = staticmethod(algebra.Scaling.between)

    @staticmethod
    def degree(s: Array) -> int:
        return s.shape[1]

    @staticmethod
    def inverse(s: Array) -> Array:
        size = algebra.size(s)
        return algebra.reflect(s / size) / size

    @staticmethod
    def weigh(scaling: Any, v: Array) -> Array:
        axis = algebra.reflect(scaling.axis)
        return (2 * algebra.dot(axis, v) * axis - algebra.reflect(v)) / scaling.size**2

    @staticmethod
    def centring(scaling: Any, s: Array, ds: Array, dz: Array, mu: Array) -> Array:
        product = algebra.multiply(scaling.inverse(ds), scaling.forward(dz))
        return scaling.inverse(algebra.divide(algebra.join(mu - product[0], -product[1:]), scaling.inverse(s)))

    @staticmethod
    def shrinkages(scaling: Any, s: Array, z: Array, ds: Array, dz: Array) -> tuple[Array, Array]:
        join = namespace(s, z, ds, dz).concatenate
        return (algebra.shrinkage(join([s, z], axis=1), join([ds, dz], axis=1)).max(),) * 2

    @staticmethod
    def at_least(s: Array, floor: Array) -> Array:
        xp, length = namespace(s, floor), norm(s[1:], axis=0)
        margin = xp.maximum(floor[0] if np.ndim(floor) else floor, 4 * epsilon(s) * length)
        return algebra.join(xp.maximum(s[0], length + margin), s[1:])

    @staticmethod
    def recentred(s: Array, z: Array, mu: Array) -> Array:
        return z

    @staticmethod
    def face(s: Array, z: Array, ds: Array, dz: Array) -> Face:
        """Each eigenvalue v₀ ± ‖v₁‖ of s pairs with the opposite one of z, as a row's slack and multiplier do."""
        xp = namespace(s)
        ends = lambda v, sign: v[0] + sign * norm(v[1:], axis=0) * np.array([[1], [-1]], v.dtype)
        slacks, duals = xp.maximum(ends(s, 1), tiny(s)), xp.maximum(ends(z, -1), tiny(z))
        return Orthant.face(slacks, duals, ends(s + ds, 1) - slacks, ends(z + dz, -1) - duals)

    @staticmethod
    def on_face(face: Face, slack: Array, z: Array) -> tuple[Array, Array, Any]:
        xp = namespace(slack, z)
        at_tip, on_edge = face.is_active[0], face.is_active[1] & ~face.is_active[0]
        length = norm(xp.where(on_edge, slack[1:], 1), axis=0)
        ray = algebra.join(1.0, xp.where(on_edge, slack[1:] / positive_or(length), 0))
        s = xp.where(at_tip, 0, xp.where(on_edge, length * ray, slack))
        z = xp.where(at_tip, z, xp.where(on_edge, z[0] * algebra.reflect(ray), 0))
        # Along the edge the weight is the norm's own curvature, and across it the stiff one.
        along = xp.where(at_tip, face.stiff[0], xp.where(on_edge, z[0] / positive_or(length), face.soft[1]))
        along = xp.maximum(along, epsilon(z) * face.soft[0])
        boost = xp.sqrt(xp.where(on_edge, xp.maximum(face.stiff[1] / along, 1), 1))
        axis = algebra.join((boost + 1 / boost) / 2, (boost - 1 / boost) / 2 * ray[1:])
        return s, z, algebra.Scaling(axis, 1 / xp.sqrt(along))

    @staticmethod
    def revised(face: Face, slack: Array, z: Array, noise: Array) -> Face:
        xp, (at_tip, binds) = namespace(z), face.is_active
        has_crossed = binds & (slack[0] <= 0)
        at_tip = xp.where(at_tip, z[0] >= norm(z[1:], axis=0), has_crossed)
        binds = xp.where(binds, z[0] >= 0, slack[0] - norm(slack[1:], axis=0) < -noise[0])
        return face._replace(is_active=xp.stack([at_tip, binds]))
