"""Dense linear algebra for positive definite matrices."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..kernels.numerics import positive_or


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹ for matrix = LLᵀ; NaN if it is not positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def whitener(matrix: Array, ridge: Array | float) -> Array:
    """W with W(matrix + ridge·diag(matrix))Wᵀ = I, whatever the scale of each variable."""
    diagonal = jnp.diag(matrix)
    scale = lax.rsqrt(positive_or(diagonal, positive_or(jnp.max(diagonal))))
    added = jnp.diag(jnp.where(diagonal == 0, jnp.ones_like(diagonal), ridge))
    return inverse_cholesky(scale[:, None] * matrix * scale + added) * scale
