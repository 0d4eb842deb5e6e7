"""One round: the step from x to the minimizer, with a proximal term along the axes that have no curvature.

A round starts from the true residuals at x, and from the last round's face. So it also refines that round's answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.reductions import reduced
from ..evidence.quadratic import Rows
from ..kernels.numerics import epsilon, positive_or
from ..lowering.quadratic import Quadratic
from .metric import Metric
from .pivots import Face, Kind, Normals, Pivoted, Rules, pivot_to_optimum

# A residual within so many roundings of its terms is left alone, since to close it would only add noise.
_SETTLED = 4
# A result within so many roundings of the largest number that went into it stands for zero.
_NOISE = 16


class Space(NamedTuple):
    """The coordinates in which a round's Hessian is the identity."""

    axes: Array
    normals: Normals
    inverse_lengths: Array  # of the constraints' gradients there; 1 for those that are zero

    @staticmethod
    def of(program: Quadratic, metric: Metric, turned: Array, damping: Array) -> "Space":
        """`turned` are the constraints' rows along the axes, and `damping` is the curvature that a flat one gets."""
        stretch = jnp.where(metric.is_flat, lax.rsqrt(damping + metric.hidden), 1)
        scale = program.scale[program.first :]
        inverse = 1 / positive_or(abs(scale) * (abs(turned) @ stretch))
        return Space(metric.axes, Normals(scale * inverse, turned, stretch), inverse)

    def from_slope(self, slope: Array) -> Array:
        return self.normals.by_column * (self.axes @ slope)

    def to_x(self, move: Array) -> Array:
        return (self.normals.by_column * move) @ self.axes


class Round(NamedTuple):
    face: Face
    move: Array  # in the space's coordinates
    z: Array
    noise: Array  # of the move
    pivots: Array
    only_dropped: Array  # constraints whose multipliers turned negative. The move is then none.
    contradicts: Array


def on_face(space: Space, face: Face, slope: Array, excess: Array) -> tuple[Array, Array, Array]:
    """The move and the change of the multipliers that close a slope and the active constraints' excess.

    Also the larger of those two defects in each of the table's rows. All but the slope are in the space's coordinates.
    """
    slope, excess = space.from_slope(slope), face.by_row(excess)
    move = -(jnp.where(face.is_free, face.table @ slope, excess) @ face.table)
    return move, jnp.where(face.is_free, 0, -(face.table @ (slope + move))), jnp.maximum(abs(slope), abs(excess))


def take_round(
    program: Quadratic, space: Space, face: Face, rows: Rows, z: Array, terms: Array, weight: Array, doubt: Array
) -> Round:
    """With a `weight` of zero it only refines multipliers that show a contradiction. `terms` are the last slope's."""
    eps, inverse, seeks_minimum = epsilon(z), space.inverse_lengths, weight > 0
    u, errors, inequalities = rows.u[program.first :], rows.errors[program.first :], sum(program.counts[:-1])
    z = jnp.where(face.kinds >= Kind.CONTRADICTING.value, z, 0)
    slope = weight * program.slope + program.pull(program.duals(weight * rows.u, z))
    slope = jnp.where(abs(slope) <= _SETTLED * eps * terms, 0, slope)
    excess = jnp.where(abs(u) <= _SETTLED * errors, 0, weight * u * inverse)
    move, change, defects = on_face(space, face, slope, excess)
    move, multipliers = weight * move, face.by_row(z / inverse) + change

    # A multiplier that is on its way to zero gets there once it is negligible.
    largest, changed, heaviest = reduced(maxima=[defects, abs(change), abs(multipliers)])
    negligible = _NOISE * (eps * heaviest + weight * face.by_row(errors * inverse))
    negligible = jnp.where(seeks_minimum, jnp.clip(negligible, eps**0.75 * changed, changed / 8), negligible)
    multipliers = jnp.where(abs(multipliers) <= negligible, 0, multipliers)
    # A constraint with no part in a contradiction leaves too, or it would keep a part of the rounding.
    leaves = ~face.is_free & (face.owners < inequalities) & jnp.where(seeks_minimum, multipliers < 0, multipliers <= 0)
    multipliers, only_drops = jnp.where(leaves, -1, multipliers), leaves.any()

    tolerances = _SETTLED * errors * inverse + _NOISE * eps * (largest + jnp.maximum(excess, 0).max())
    rules = Rules(space.normals, inequalities, tolerances, doubt, only_drops)
    face = face._replace(kinds=jnp.where(face.kinds >= Kind.CONTRADICTING.value, face.kinds, Kind.INACTIVE.value))
    start = Pivoted(face, move, multipliers, jnp.zeros_like(weight), excess + space.normals.dot(move), np.int32(0))
    face, move, multipliers, joining, _, pivots = pivot_to_optimum(rules, start)

    is_contradicting = face.has(Kind.CONTRADICTING)
    z = jnp.where(
        is_contradicting, jnp.where(seeks_minimum, joining * inverse, z), face.by_constraint(multipliers) * inverse
    )
    noise, contradicts = _NOISE * eps * abs(move).max(), is_contradicting.any()
    return Round(face, jnp.where(only_drops, 0, move), z, noise, pivots, only_drops, contradicts)
