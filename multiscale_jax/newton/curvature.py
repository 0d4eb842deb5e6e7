"""The Hessian as a matrix, factored so that the scale of each variable does not matter."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, when
from ..core.linear import eigh, inverse_cholesky, is_well_conditioned
from ..kernels.numerics import epsilon, namespace, norm, positive_or
from ..reading.smooth import hessian_images, whole_hessian
from ..reading.tracing import Traced

# An eigenvalue this many times the rounding of the matrix is clearly apart from the zeros.
_CLEAR_GAP = 100


class Curvature(NamedTuple):
    """The rows of `basis` that are not `flat` are orthonormal in the Hessian's inner product."""

    basis: Array
    flat: Array
    diagonal: Array
    scale: Array
    downward: Array  # a direction of negative curvature, or zero
    exactly_flat: Array  # the flat rows are unknowns that have no curvature at all
    has_gap: Array  # the spectrum stops short of the flat rows, and does not fade into them
    rounds: Array

    def solve(self, gradient: Array) -> Array:
        return solve_in(self.basis, self.flat, gradient)


def solve_in(basis: Array, flat: Array, gradient: Array) -> Array:
    """H⁺·gradient."""
    return namespace(gradient).where(flat, 0, gradient @ basis.T) @ basis


def measure_curvature(fn: Traced, x: Array, budget: Array | int) -> Curvature:
    """One round of d Hessian-vector products, and two more if the Hessian is nearly singular."""
    xp, size, eps = namespace(x), x.size, epsilon(x)
    hessian = whole_hessian(fn, x)
    diagonal = xp.diag(hessian)
    scale = 1 / xp.sqrt(positive_or(xp.abs(diagonal), positive_or(diagonal.max())))
    scaled = scale[:, None] * hessian * scale
    factor = inverse_cholesky(scaled)
    trusted, yes = is_well_conditioned(factor), xp.asarray(True)
    quick = Curvature(factor * scale, xp.zeros(size, bool), diagonal, scale, 0 * x, yes, yes, xp.asarray(1, np.int32))

    def resolve_small_curvature(_: Curvature) -> Curvature:
        # Products taken along the eigenvectors themselves are accurate to eps² for a sum of squares,
        # where the entries of the matrix are accurate only to eps.
        values, vectors = eigh(scaled)
        floor = 10 * eps * positive_or(xp.abs(values).max())
        basis = vectors.T / xp.sqrt(xp.maximum(xp.abs(values), floor))[:, None] * scale
        second = hessian_images(fn, x, basis) @ basis.T
        refined, rotation = eigh(second)
        # Rounding shows as asymmetry, and as disagreement between two products that should be equal.
        rotated = rotation.T @ basis
        again = (hessian_images(fn, x, 0.7 * rotated) * rotated).sum(axis=1) / 0.7
        small = rotation * (xp.abs(refined) < 0.5)
        noise = xp.abs(again - refined) + norm(small.T @ (second - second.T) @ small)
        flat = refined <= xp.maximum(100 * eps, 4 * noise)
        length = xp.where(flat, norm(rotated / scale), xp.sqrt(xp.abs(refined)))
        return Curvature(
            rotated / length[:, None],
            flat,
            diagonal,
            scale,
            xp.where(values[0] < -_CLEAR_GAP * floor, vectors[:, 0] * scale, 0),
            flat.sum() == (hessian == 0).all(axis=0).sum(),
            (values > _CLEAR_GAP * floor).sum() >= (~flat).sum(),
            quick.rounds + 2,
        )

    unknown = quick._replace(basis=0 * hessian, flat=~quick.flat, exactly_flat=~yes, has_gap=~yes)
    return when(~trusted & (budget >= 3), resolve_small_curvature, select(trusted, quick, unknown))
