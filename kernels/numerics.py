"""Arithmetic that every kernel and solver shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree: TypeAlias = Any
Scalar: TypeAlias = Array | float
P = ParamSpec("P")
T = TypeVar("T")


def full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """Run `fn` with exact matrix products (CUDA defaults to TF32) and JAX's standard promotion."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            return fn(*args, **kwargs)

    return wrapped


def epsilon(like: Any) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    """The smallest normal number of an array's dtype."""
    return float(jnp.finfo(like.dtype).tiny)


def positive_or(value: Array, fallback: Scalar = 1.0) -> Array:
    """`value` where it is positive, else `fallback`: a divisor that is never zero."""
    return jnp.where(value > 0, value, fallback)


@functools.partial(jax.jit, static_argnames="axis", inline=True)
def norm(x: Array, axis: int = -1) -> Array:
    """Euclidean norm whose squares neither overflow nor underflow.

    It sums at three scales in one reduction (Blue's method), which compiles to a single kernel.
    """
    reach = jnp.finfo(x.dtype).maxexp * 5 // 8
    down, up, zero = 2.0**-reach, 2.0**reach, jnp.zeros((), x.dtype)
    # The minimum stops XLA from squaring the constant first, which would overflow.
    scaled = lambda factor: jnp.minimum(jnp.abs(x) * factor, jnp.finfo(x.dtype).max) ** 2
    add = lambda a, b: tuple(left + right for left, right in zip(a, b, strict=True))
    large, plain, small = jax.lax.reduce((scaled(down), x**2, scaled(up)), (zero,) * 3, add, (axis % x.ndim,))
    extreme = jnp.where(plain > 1, jnp.sqrt(large) * up, jnp.sqrt(small) * down)
    return jnp.where(jnp.isfinite(plain) & (plain > tiny(x) / epsilon(x)), jnp.sqrt(plain), extreme)


def unit(x: Array) -> Array:
    """`x` scaled to length one along its last axis; zero stays zero."""
    return x / positive_or(norm(x))[..., None]


def all_finite(value: Array, gradient: Array) -> Array:
    """Whether each value and its gradient are finite."""
    return jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient), axis=-1)


def generic_direction(like: Array) -> np.ndarray:
    """A fixed unit vector with no structure that data is likely to share."""
    direction = np.random.default_rng(0).normal(size=like.shape)
    return (direction / np.linalg.norm(direction)).astype(like.dtype)
