"""Exact counts up to 2⁶⁴ that need no 64-bit type: pairs (high, low) of uint32."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.numerics import namespace
from .control import is_traced


def tally(times: Array | int, each: Array | int = 1) -> Array:
    """The count `times · each`. Both factors are below 2³²."""
    if namespace(times, each) is np:
        return np.array(divmod(int(times) * int(each), 2**32), np.uint32)  # type: ignore[return-value]
    a, b = (jnp.asarray(np.uint32(n) if isinstance(n, int) else n).astype(jnp.uint32) for n in (times, each))
    cross = (a >> 16) * (b & 0xFFFF) + ((a & 0xFFFF) * (b & 0xFFFF) >> 16)
    middle = (a & 0xFFFF) * (b >> 16) + (cross & 0xFFFF)
    return jnp.stack([(a >> 16) * (b >> 16) + (cross >> 16) + (middle >> 16), a * b])


def add(first: Array, *others: Array) -> Array:
    """The sum of counts."""
    if namespace(first, *others) is np:
        return tally(sum((high << 32) + low for high, low in (count.tolist() for count in (first, *others))))
    for other in others:
        low = first[1] + other[1]
        first = jnp.stack([first[0] + other[0] + (low < other[1]).astype(jnp.uint32), low])
    return first


def as_number(count: Array) -> Array | np.ndarray:
    """Counts as int64. While traced with 64-bit types off they are float32: rounded, never wrapped."""
    if not is_traced(count):
        limbs = np.asarray(count).astype(np.int64)
        return limbs[..., 0] * 2**32 + limbs[..., 1]
    if jax.dtypes.canonicalize_dtype(np.int64) == np.int64:
        return count[..., 0].astype(np.int64) * 2**32 + count[..., 1].astype(np.int64)
    return count[..., 0].astype(np.float32) * 2.0**32 + count[..., 1].astype(np.float32)
