"""Arithmetic that every kernel and solver shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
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


def norm(x: Array, axis: int = -1) -> Array:
    """Euclidean norm whose squares neither overflow nor underflow."""
    peak = positive_or(jnp.max(jnp.abs(x), axis=axis, keepdims=True))
    return jnp.squeeze(peak, axis) * jnp.sqrt(jnp.sum((x / peak) ** 2, axis=axis))


def unit(x: Array) -> Array:
    """`x` scaled to length one along its last axis; zero stays zero."""
    return x / positive_or(norm(x))[..., None]


def all_finite(value: Array, gradient: Array) -> Array:
    """Whether each value and its gradient are finite."""
    return jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient), axis=-1)
