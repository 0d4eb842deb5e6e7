"""Bounds on the unknowns, for the methods that work by projection or by cutting planes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..kernels.numerics import Scalar, clip, epsilon, namespace, norm, positive_or, unit
from ..kernels.projections import into_ball, project_two_balls
from .control import loop, when

_MOST_PULLS = 30


class Box(NamedTuple):
    """Either side may be `None`, and any entry infinite."""

    lower: Any
    upper: Any

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper)

    def seen_from(self, origin: Array, unit: Scalar) -> "Box":
        """The same box for (x − origin)/unit."""
        return Box(*(None if side is None else (side - origin) / unit for side in self))

    def _sides(self) -> list[tuple[int, Any]]:
        return [(sign, side) for sign, side in ((-1, self.lower), (1, self.upper)) if side is not None]

    def is_empty(self, center: Array, radius: Scalar | None) -> Array:
        """Whether the sides cross, or the box misses the ball."""
        inside = self.clip(center)
        is_crossed = False if self.lower is None else (inside < self.lower).any()
        return is_crossed | (norm(inside - center) > (np.inf if radius is None else radius * (1 + 4 * epsilon(center))))

    def walls(self, x: Array) -> tuple[Array, Array]:
        """The outward normals of all the sides as rows, and the distance from x to each."""
        xp = namespace(x)
        normals = [sign * xp.eye(x.size, dtype=x.dtype) for sign, _ in self._sides()]
        return xp.concatenate(normals), xp.concatenate([sign * (side - x) for sign, side in self._sides()])

    def facing(self, x: Array, multipliers: Array) -> Array:
        """The bounds that signed `multipliers` belong to, and x where they are zero."""
        for sign, side in self._sides():
            x = namespace(x, multipliers).where(sign * multipliers > 0, side, x)
        return x

    def share_in_ball(self, x: Array, center: Array, radius: Scalar) -> Array:
        """The t for which clip(center + t·(x − center)) is the point of the box and the ball nearest to x.

        Its squared distance is linear in pieces of t². Newton's method starts at zero with a slope that is never
        too low, so each iterate is in the ball. With the centre in the box it ends exactly. Leading axes are a batch.
        """
        xp, away = namespace(x, center, radius), x - center
        last = self.clip(xp.where(away == 0, center, center + xp.sign(away) * np.inf))

        def pull(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            share, _, count = now
            point = self.clip(center + share * away)
            used, speed = norm(point - center)[..., None] / radius, norm(xp.where(point == last, 0, away))[..., None]
            room = xp.sqrt(xp.maximum((1 - used) * (1 + used), 0)) * radius
            wider = xp.where(speed > 0, xp.minimum(xp.hypot(share, room / positive_or(speed)), 1), 1)
            return wider, (wider > share * (1 + 4 * epsilon(x))).any(), count + 1

        start = xp.zeros_like(away[..., :1]), xp.asarray(True), xp.zeros((), np.int32)
        return loop(lambda now: now[1] & (now[2] < _MOST_PULLS), pull, start)[0]


class Region(NamedTuple):
    """A box within a ball. Either may be missing."""

    box: Box | None
    center: Array
    radius: Scalar | None

    def clip(self, x: Array) -> Array:
        """Onto the box alone."""
        return x if self.box is None else self.box.clip(x)

    def holds(self, x: Array) -> Array:
        return (self.clip(x) == x).all(axis=-1) & (self.radius is None or norm(x - self.center) <= self.radius)

    def _pulled(self, x: Array) -> tuple[Array, Any]:
        """x, drawn towards the centre until the box's point nearest to it is in the ball; and the share left."""
        if self.box is None or self.radius is None:
            return x, 1.0
        share = self.box.share_in_ball(x, self.center, self.radius)
        return namespace(share).where(share < 1, self.center + share * (x - self.center), x), share

    def nearest(self, x: Array) -> Array:
        """The projection. Leading axes are a batch."""
        if self.box is None:
            return x if self.radius is None else into_ball(x, self.center, self.radius)
        return self.box.clip(self._pulled(x)[0])

    def multipliers(self, x: Array) -> Array:
        """Those of the bounds in that projection."""
        pulled, share = self._pulled(x)
        return 0 * x if self.box is None else (pulled - self.box.clip(pulled)) / positive_or(share)

    def nearest_within(self, x: Array, center: Array, radius: Scalar) -> Array:
        """The projection onto its part in a second ball, whose centre it holds.

        With a box it is exact unless both balls bind. It is then a point of that part, near the projection.
        """
        assert self.radius is not None
        if self.box is None:
            return project_two_balls(x, center, radius, self.center, self.radius)
        inner = Region(self.box, center, radius).nearest(x)
        return when(norm(inner - self.center) > self.radius, self.nearest, inner)

    def multipliers_of_lowest(self, slopes: Array) -> Array:
        """Those of the bounds where planes with these slopes are least."""
        assert self.radius is not None
        steepness, far = norm(slopes)[..., None], self.radius / epsilon(slopes) ** 0.5
        return self.multipliers(self.center - far * unit(slopes)) / far * steepness
