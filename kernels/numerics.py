"""Arithmetic that every kernel and solver shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

PyTree: TypeAlias = Any
Scalar: TypeAlias = Array | float
P = ParamSpec("P")
T = TypeVar("T")
_HOST_TYPES = (np.generic, float, int, scipy.sparse.sparray)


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


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, else NumPy. Code written against it runs compiled or on the host."""
    for array in arrays:
        if type(array) is not np.ndarray and not isinstance(array, _HOST_TYPES):
            return jnp
    return np


@functools.cache
def _limits(dtype: Any) -> tuple[float, float, float]:
    info = jnp.finfo(dtype)
    return float(info.eps), float(info.tiny), float(info.max)


def epsilon(like: Any) -> float:
    """The rounding unit of an array's dtype."""
    return _limits(like.dtype)[0]


def tiny(like: Any) -> float:
    """The smallest normal number of an array's dtype."""
    return _limits(like.dtype)[1]


def huge(like: Any) -> float:
    """The largest finite number of an array's dtype."""
    return _limits(like.dtype)[2]


def _where_or(holds: Any, value: Any, fallback: Scalar) -> Array:
    # NumPy's `where` would turn a scalar into an array, on which each later operation costs ten times as much.
    if isinstance(value, np.floating) and isinstance(fallback, float | int | np.floating):
        return value if holds else type(value)(fallback)  # type: ignore[return-value]
    return namespace(value, fallback).where(holds, value, fallback)


def positive_or(value: Array | np.ndarray, fallback: Scalar = 1.0) -> Array:
    """`value` where it is positive, else `fallback`: a divisor that is never zero."""
    return _where_or(value > 0, value, fallback)


@functools.partial(jax.jit, static_argnames="axis", inline=True)
def _norm_in_one_kernel(x: Array, axis: int) -> Array:
    """Blue's method: it sums at three scales in one reduction."""
    reach = jnp.finfo(x.dtype).maxexp * 5 // 8
    down, up, zero = 2.0**-reach, 2.0**reach, jnp.zeros((), x.dtype)
    # The minimum stops XLA from squaring the constant first, which would overflow.
    scaled = lambda factor: jnp.minimum(jnp.abs(x) * factor, jnp.finfo(x.dtype).max) ** 2
    add = lambda a, b: tuple(left + right for left, right in zip(a, b, strict=True))
    large, plain, small = jax.lax.reduce((scaled(down), x**2, scaled(up)), (zero,) * 3, add, (axis % x.ndim,))
    is_plain, is_large = jnp.isfinite(plain) & (plain > tiny(x) / epsilon(x)), plain > 1
    root = jnp.sqrt(jnp.where(is_plain, plain, jnp.where(is_large, large, small)))
    return root * jnp.where(is_plain, 1, jnp.where(is_large, zero + up, zero + down))


def _squares(x: Any, axis: int) -> Any:
    """`vecdot` makes a call for each result, which costs more than a short column does."""
    return np.einsum("ij,ij->j", x, x) if axis == 0 and x.ndim == 2 else np.vecdot(x, x, axis=axis)  # type: ignore[call-overload]


def norm(x: Any, axis: int = -1) -> Array:
    """Euclidean norm whose squares neither overflow nor underflow."""
    if namespace(x) is jnp:
        return _norm_in_one_kernel(x, axis)
    eps, least, most = _limits(x.dtype)
    squares = _squares(x, axis)
    if (
        least / eps < squares < most
        if x.ndim == 1
        else squares.size and least / eps < squares.min() and squares.max() < most
    ):
        return np.sqrt(squares)
    peak = np.abs(x).max(axis=axis, keepdims=True, initial=0)
    scaled = x / np.where((peak > 0) & (peak < np.inf), peak, 1)
    return np.sqrt(_squares(scaled, axis)) * peak.squeeze(axis)


def unit(x: Array) -> Array:
    """`x` scaled to length one along its last axis; zero stays zero."""
    return x / positive_or(norm(x))[..., None]


def finite_or(x: Array, fallback: Scalar = 0.0) -> Array:
    return _where_or(namespace(x).isfinite(x), x, fallback)


def clip(x: Array, lower: Any, upper: Any) -> Array:
    """`x` within its bounds, of which either may be `None`."""
    x = x if lower is None else namespace(x, lower).maximum(x, lower)
    return x if upper is None else namespace(x, upper).minimum(x, upper)


def all_finite(value: Array, gradient: Array) -> Array:
    """Whether each value and its gradient are finite."""
    xp = namespace(value, gradient)
    return xp.isfinite(value) & xp.isfinite(gradient).all(axis=-1)


@functools.lru_cache(maxsize=16)
def _generic(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    direction = np.random.default_rng(0).normal(size=shape)
    return (direction / np.linalg.norm(direction)).astype(dtype)


def generic_direction(like: Array | np.ndarray) -> Any:
    """A fixed unit vector with no structure that data is likely to share."""
    return _generic(like.shape, like.dtype)
