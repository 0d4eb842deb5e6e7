"""How far a certified point may be from the minimizer, which is what `minimize` promises."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import when
from ..core.reductions import inner_products, reduced
from ..evidence.claims import ZERO_MARGIN
from ..evidence.quadratic import Certificate, Rows
from ..kernels.numerics import epsilon, positive_or
from ..lowering.quadratic import Quadratic
from .pivots import Face
from .rounds import Space

# On the root mean square of what rounding moves x by.
_MARGIN = 8
# The sum of all later steps, if each is as much as half the one before.
_STEPS_LEFT = 2


def distance_bound(
    program: Quadratic, space: Space, face: Face, rows: Rows, proof: Certificate, dx: Array, stiffest: Array
) -> tuple[Array, Array, Array]:
    """The bound, the length of x, and the length that is zero to rounding. `dx` is the step that x still lacks.

    It adds the face's response to errors of independent signs in the slope and in the rows.
    """
    eps = epsilon(dx)
    # Squares are taken in roundings, and in units of x, where they neither overflow nor underflow.
    unit, force = reduced(maxima=[jnp.maximum(abs(rows.x), abs(dx)), proof.terms])
    unit, errors = positive_or(unit), rows.errors / eps

    def respond(_: Array) -> Array:
        moves = inner_products(face.table.T, space.normals.by_column[:, None] * space.axes)
        along = jnp.where(face.is_free[:, None], moves, 0)
        pushes = along * (abs(program.free(proof.slope)) / eps + proof.terms)
        if program.is_square.any():  # the errors of a product's factors are among the slope's terms already
            pulls = (program.scale * program.weights * errors)[program.is_square]
            pushes = jnp.concatenate(
                [pushes, inner_products(along.T, program.matrix[program.is_square].T) * pulls], axis=1
            )
        across = face.by_row(errors[program.first :] * space.inverse_lengths)[:, None] * (moves / unit)
        return reduced([jnp.concatenate([inner_products(pushes, moves / unit), across]) ** 2], axis=0)[0]

    response = when(proof.gap < np.inf, respond, jnp.full_like(dx, np.inf))
    length, step, response = unit * jnp.sqrt(jnp.stack(reduced([(rows.x / unit) ** 2, (dx / unit) ** 2, response])))
    # At the origin nothing has a size, but there the gap may be exactly zero.
    distance = jnp.where(proof.gap == 0, 0, _STEPS_LEFT * step + _MARGIN * eps * (response + length))
    zero = jnp.where(length <= distance, ZERO_MARGIN**2 * eps * force / stiffest, 0)
    return distance, length, zero
