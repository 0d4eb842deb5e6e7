"""Chebyshev's semi-iteration: the momentum that is optimal for a quadratic with a known band."""

import jax.numpy as jnp
from jax import Array

from .numerics import Scalar


def chebyshev_step(
    x: Array, memory: tuple[Array, Array], gradient: Array, lipschitz: Scalar, mu: Scalar
) -> tuple[Array, tuple[Array, Array]]:
    """x₊ = x₋ + ω(x − 2∇f(x)/(L + μ) − x₋). The memory is (x₋, last ω); it starts as (x, 0)."""
    previous, last = memory
    spread = (lipschitz - mu) / (lipschitz + mu)
    omega = 1 / (1 - spread**2 * last / 4)
    moved = x + (omega - 1) * (x - previous) - omega * 2 / (lipschitz + mu) * gradient
    return moved, (x, jnp.where(last == 0, 2, omega).astype(x.dtype))
