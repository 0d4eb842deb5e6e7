"""The bounds of a box, as a bundle meets them."""

import numpy as np
from jax import Array

from ..core.box import Box, Region
from ..evidence.planes import Planes
from ..kernels.numerics import epsilon, namespace, norm, positive_or, unit


def onto_walls(region: Region, x: Array, trial: Array, multipliers: Array, slopes: Array, predicted: Array) -> Array:
    """The master stays just off its walls. A trial that has all but reached one moves onto it.

    The moves together may cost a tenth of the `predicted` gain, by the planes' `slopes`.
    """
    if region.box is None:
        return trial
    walls = region.box.facing(trial, multipliers)
    has_arrived = (walls == x) | (abs(walls - trial) <= abs(walls - x) / 10)
    is_cheap = abs(walls - trial) * abs(slopes).max(axis=0) <= predicted / (10 * trial.size)
    return region.nearest(namespace(trial).where(has_arrived & is_cheap, walls, trial))


def with_walls(
    box: Box | None, x: Array, planes: Planes, errors: Array, weights: Array, multipliers: Array
) -> tuple[Planes, Array, Array]:
    """The planes, their errors at x and their weights; with each wall as one more, as steep as they are that way."""
    if box is None:
        return planes, errors, weights
    xp, (normals, distances) = namespace(x), box.walls(x)
    normals = normals * abs(planes.slopes).max(axis=0)
    drops, shares = distances * norm(normals), xp.maximum(unit(normals) @ multipliers, 0) / positive_or(norm(normals))
    # A wall so far away that the planes are lost in its rounding is left out.
    walls = Planes.of(0 * normals, xp.where(drops * epsilon(x) <= errors.max(), 0 * drops, np.nan), normals)
    more = xp.where(walls.valid, drops, 0), shares
    return planes.join(walls), xp.concatenate([errors, more[0]]), xp.concatenate([weights, more[1]])
