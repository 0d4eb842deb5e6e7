"""A bounded memory of cutting planes, which gives any method a certified gap over a ball."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.box import Region
from ..core.control import largest_indices, set_at
from ..core.linear import decomposed
from ..cutting.master import Ball, Walls, solve_master
from ..evidence.planes import Bound, height_magnitudes
from ..kernels.numerics import namespace, norm, positive_or

_AVERAGE, _MIXTURE, _RESERVED = 0, 1, 2


class Cuts(NamedTuple):
    """Planes as heights at x0 and slopes. `duals` are their weights on the losses, where there are any."""

    heights: Array
    slopes: Array
    magnitudes: Array
    duals: Array

    @staticmethod
    def through(points: Array, values: Array, slopes: Array, x0: Array, duals: Array | None = None) -> "Cuts":
        heights = values + jnp.sum(slopes * (x0 - points), axis=-1)
        magnitudes = height_magnitudes(points, values, slopes, x0)
        duals = jnp.zeros((*values.shape, 0), values.dtype) if duals is None else duals
        return Cuts(heights, slopes, magnitudes, duals)

    @staticmethod
    def single(point: Array, value: Array, slope: Array, x0: Array, dual: Array | None) -> "Cuts":
        """One plane, as a batch of one."""
        return jax.tree.map(lambda part: part[None], Cuts.through(point, value, slope, x0, dual))


def _with_mixture(part: Array, weights: Array) -> Array:
    """One field of the cuts, with their weighted sum in the mixture's slot."""
    return set_at(part, _MIXTURE, namespace(weights, part).tensordot(weights, part, 1))


def _fall(slopes: Array, region: Region) -> Array:
    """Of planes, from zero to their least values in a box within the unit ball."""
    if region.box is None:
        return norm(slopes)
    multipliers = region.multipliers_of_lowest(slopes)
    return norm(slopes + multipliers) + (multipliers * region.box.facing(0 * slopes, multipliers)).sum(axis=-1)


class Envelope(NamedTuple):
    """One slot holds the running average that the methods' proofs use, and one the best mixture so far.

    New planes go round the `spare` slots: the half that weighed least in that mixture.
    """

    cuts: Cuts
    valid: Array
    mass: Array
    spare: Array
    cursor: Array
    weights: Array  # of the last mixture. Its duals may be large, and wait for `with_duals`, which is compiled.

    @staticmethod
    def empty(slots: int, like: Cuts) -> "Envelope":
        cuts = jax.tree.map(lambda part: jnp.zeros((slots + _RESERVED, *part.shape[1:]), part.dtype), like)
        spare = _RESERVED + jnp.arange(slots // 2, dtype=jnp.int32)
        valid, mass = jnp.zeros(slots + _RESERVED, bool), jnp.zeros_like(like.heights[0])
        return Envelope(cuts, valid, mass, spare, jnp.int32(0), jnp.zeros_like(cuts.heights))

    def with_duals(self) -> "Envelope":
        """The envelope with the last mixture's duals in their slot. This must come between `tighten` and `add`."""
        return self._replace(cuts=self.cuts._replace(duals=_with_mixture(self.cuts.duals, self.weights)))

    def add(self, new: Cuts, mass: Array) -> "Envelope":
        """Store `new`, and give their mean the weight `mass` in the running average."""
        count = len(new.heights)
        slots = self.spare[(self.cursor + jnp.arange(count)) % self.spare.size]
        share = mass / positive_or(self.mass + mass)

        def store(old: Array, part: Array) -> Array:
            # Updates that never read `old` outside themselves let XLA write in place.
            return (
                old.at[slots]
                .set(part)
                .at[_AVERAGE]
                .multiply(1 - share)
                .at[_AVERAGE]
                .add(share * jnp.mean(part, axis=0))
            )

        valid = self.valid.at[slots].set(True).at[_AVERAGE].set(self.mass + mass > 0)
        cuts = jax.tree.map(store, self.cuts, new)
        return self._replace(cuts=cuts, valid=valid, mass=self.mass + mass, cursor=self.cursor + count)

    def multipliers(self, region: Region) -> Array:
        """Those of the bounds, for the best mixture."""
        return region.multipliers_of_lowest(self.cuts.slopes[_MIXTURE])

    def bound(self, region: Region) -> Bound:
        """A plane that lies under the objective in the box, and whose minimum over the ball is that over the region."""
        xp, cuts = namespace(region.center), self.cuts
        height = xp.where(self.valid[_MIXTURE], cuts.heights[_MIXTURE], -np.inf)
        # Mixtures of mixtures pile up rounding, which the factor allows for.
        magnitude = 8 * cuts.magnitudes[_MIXTURE]
        plane = Bound(region.center, height, cuts.slopes[_MIXTURE], magnitude, xp.abs(cuts.slopes).max(axis=0))
        return plane if region.box is None else plane.within(region.box, self.multipliers(region))

    @property
    def dual(self) -> Array:
        return self.weights @ self.cuts.duals

    def _solve(self, slopes: Array, errors: Array, region: Region, guess: Array) -> Array:
        """The weights, in units in which the region's ball is the unit ball about zero."""
        xp, box = namespace(errors), region.box
        if slopes.shape[1] > len(slopes):
            if box is not None:
                # So many walls would cost too much. The unknowns that the last mixture held at one stay there.
                held = region.multipliers_of_lowest(slopes[_MIXTURE])
                errors, slopes = errors - slopes @ box.facing(0 * held, held), xp.where(held == 0, slopes, 0)
            slopes, box = decomposed("qr", slopes.T, mode="r").T, None  # the same geometry, in the span of the planes
        # With the ball this small the master's proximal term is a hundredth of the gap.
        size, origin = 0.02 * guess, xp.zeros_like(slopes[0])
        ball = Ball(origin, xp.eye(origin.size, dtype=slopes.dtype) / size)
        walls = box and Walls(*box.seen_from(origin, 1 / size).walls(origin))
        return solve_master(slopes, errors * size, self.valid, ball, guess * size, 1e-2, walls)[1][: len(errors)]

    def tighten(self, value: Array, region: Region, gap: Array) -> "Envelope":
        """Find the mixture whose minimum over the region is highest. `gap` is the last one known."""
        (box, center, radius), xp = region, namespace(value)
        assert radius is not None
        steepest = positive_or(xp.max(norm(self.cuts.slopes)))
        slopes, errors = self.cuts.slopes / steepest, (value - self.cuts.heights) / (steepest * radius)
        region = Region(box and box.seen_from(center, radius), 0 * center, xp.ones_like(value))
        weights = self._solve(slopes, errors, region, xp.clip(gap / (steepest * radius), 1e-12, 1))
        # Never do worse than the best single plane, which may be the average or the old mixture.
        floors = xp.where(self.valid, errors + _fall(slopes, region), np.inf)
        solved = weights @ errors + _fall(weights @ slopes, region) < xp.min(floors)
        weights = xp.where(solved, weights, xp.arange(floors.size) == xp.argmin(floors))
        lightest = largest_indices(xp.where(self.valid, -weights, 1)[_RESERVED:], self.spare.size).astype(np.int32)
        heights, slopes, magnitudes = (_with_mixture(part, weights) for part in self.cuts[:-1])
        cuts = Cuts(heights, slopes, magnitudes, self.cuts.duals)
        valid = set_at(self.valid, _MIXTURE, self.valid.any())
        return Envelope(cuts, valid, self.mass, _RESERVED + lightest, 0 * self.cursor, weights)
