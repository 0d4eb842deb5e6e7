"""The hard instance of Carmon et al., Thinking Inside the Ball (equation 12)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...core.inputs import as_key, check_count, check_number
from ...kernels.numerics import full_precision


def _link(x: Array, row: tuple[Array, Array, Array, Array]) -> Array:
    difference, offset, dead_zone, smoothness = row
    excess = jnp.maximum(jnp.abs(difference @ x - offset) - dead_zone, 0)
    bend = jnp.minimum(excess, 1 / smoothness)
    return smoothness * bend**2 / 2 + (excess - bend)


@full_precision
def zero_chain(
    length: int, num_losses: int, *, smoothness: float = 1e6, dimension: int | None = None, key: Array | None = None
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """`(loss, data)` for fᵢ(x) = ψ((xᵢ − xᵢ₋₁)/2), i ≤ `length`, among `num_losses` that are otherwise zero.

    The minimum is 0, at a point of norm 1, and a method must find the links in order. With a `key` the
    losses are permuted and the chain is rotated into `dimension` unknowns.

    Examples:
        >>> loss, data = msj.problems.zero_chain(4, 10)
        >>> float(jax.vmap(loss, (None, 0))(jnp.full(4, 0.5), data).max())
        0.0
    """
    check_count("num_losses", num_losses, 2**30)
    check_count("length", length, num_losses)
    check_count("dimension", dimension, 2**30, least=length)
    check_number("smoothness", smoothness)
    dimension = dimension or length
    order, frame = jnp.arange(num_losses), jnp.eye(length, dimension)
    if key is not None:
        first, second = jax.random.split(as_key(key))
        order, frame = (jax.random.permutation(first, num_losses), jax.random.orthogonal(second, length, m=dimension))
    links = (frame - jnp.pad(frame[:-1], ((1, 0), (0, 0)))) / 2
    differences = jnp.pad(links, ((0, 1), (0, 0)))[jnp.minimum(order, length)]
    ones = jnp.ones(num_losses, frame.dtype)
    return _link, (differences, ones * (order == 0) / (2 * length**0.5), ones / (4 * length**1.5), ones * smoothness)
