"""The Hessian as a matrix, factored so that the scale of each variable does not matter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.control import when
from ..core.linear import inverse_cholesky
from ..core.tracing import Traced
from ..kernels.blocks import map_rows
from ..kernels.numerics import epsilon, norm, positive_or
from .objective import hessian_product


class Curvature(NamedTuple):
    """The rows of `basis` that are not `flat` are orthonormal in the Hessian's inner product."""

    basis: Array
    flat: Array
    diagonal: Array
    scale: Array
    resolved: Array  # whether the flat rows have no curvature at all, not just none that can be seen
    convex: Array
    rounds: Array

    def solve(self, gradient: Array) -> Array:
        """H⁺·gradient."""
        return jnp.where(self.flat, 0, gradient @ self.basis.T) @ self.basis


def measure_curvature(fn: Traced, x: Array, budget: Array | int) -> Curvature:
    """One round of d Hessian-vector products, and a second if the Hessian is nearly singular."""
    size, eps = x.size, epsilon(x)
    product = hessian_product(fn, x)
    images = lambda rows: jnp.nan_to_num(map_rows(product, rows, fn.batch_limit), nan=0, posinf=0, neginf=0)
    hessian = images(jnp.eye(size, dtype=x.dtype))
    diagonal = jnp.diag(hessian)
    scale = jax.lax.rsqrt(positive_or(jnp.abs(diagonal), positive_or(jnp.max(diagonal))))
    scaled = scale[:, None] * hessian * scale
    factor = inverse_cholesky(scaled)
    trusted = jnp.max(jnp.sum(factor**2, axis=0)) * eps < 0.02
    yes = jnp.array(True)
    quick = Curvature(factor * scale, jnp.zeros(size, bool), diagonal, scale, yes, yes, jnp.int32(1))

    def resolve_small_curvature(_: Curvature) -> Curvature:
        # Products taken along the eigenvectors themselves are accurate to eps² for a sum of squares,
        # where the entries of the matrix are accurate only to eps.
        values, vectors = jnp.linalg.eigh(scaled)
        floor = 10 * eps * positive_or(jnp.max(jnp.abs(values)))
        basis = vectors.T * jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor))[:, None] * scale
        second = images(basis) @ basis.T
        refined, rotation = jnp.linalg.eigh(second)
        # Rounding shows as asymmetry, and as disagreement between two products that should be equal.
        rotated = rotation.T @ basis
        again = jnp.sum(images(0.7 * rotated) * rotated, axis=1) / 0.7
        small = rotation * (jnp.abs(refined) < 0.5)
        noise = jnp.abs(again - refined) + norm(small.T @ (second - second.T) @ small)
        none = jnp.abs(refined) <= 100 * eps
        flat = none | (refined <= 4 * noise)
        exactly_zero = jnp.sum(flat) == jnp.sum(jnp.all(hessian == 0, axis=0))
        # Dependent columns leave a clear gap above the zeros; a spectrum that fades out does not.
        clear_gap = jnp.all(jnp.where(flat, none & (noise <= 100 * eps), values > 1e3 * floor)) & (eps < 1e-10)
        length = jnp.where(flat, norm(rotated / scale), jnp.sqrt(jnp.abs(refined)))
        resolved = ~jnp.any(flat) | exactly_zero | clear_gap
        return Curvature(
            rotated / length[:, None], flat, diagonal, scale, resolved, values[0] > -30 * floor, jnp.int32(3)
        )

    unknown = quick._replace(basis=jnp.zeros_like(hessian), flat=~quick.flat, resolved=~yes)
    start = jax.tree.map(lambda a, b: jnp.where(trusted, a, b), quick, unknown)
    return when(~trusted & (budget >= 3), resolve_small_curvature, start)
