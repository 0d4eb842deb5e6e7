"""A function in plain NumPy, with its Jacobian, as one that JAX can trace and differentiate twice."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.numerics import epsilon

# What tracing raises when a function needs concrete numbers.
UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def from_numpy(
    fn: Callable[..., Any],
    jac: Callable[..., Any],
    shape: tuple[int, ...],
    inside: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Callable[[Array], Array]:
    """`fn` maps a vector to an array of `shape`. Curvature is a difference of `jac` at points moved `inside`."""

    def call(host: Callable[..., Any], out: tuple[int, ...], *arrays: Array) -> Array:
        dtype = arrays[0].dtype
        dense = lambda value: value.toarray() if hasattr(value, "toarray") else value
        cast = lambda *parts: np.asarray(dense(host(*map(np.array, parts))), dtype).reshape(out)
        return jax.pure_callback(cast, jax.ShapeDtypeStruct(out, dtype), *arrays, vmap_method="sequential")

    def difference(x: Any, move: Any) -> Any:
        length = epsilon(x) ** (1 / 3) / (
            np.max(np.abs(move) / np.maximum(np.abs(x), np.abs(x).max() * 1e-3 or 1)) or 1
        )
        ahead, behind = inside(x + length * move), inside(x - length * move)
        covered = (ahead - behind) @ move / (move @ move or 1)
        return (np.asarray(jac(ahead), float) - np.asarray(jac(behind), float)) / (covered or 1)

    slopes = jax.custom_jvp(lambda x: call(jac, (*shape, x.size), x))
    slopes.defjvp(lambda at, move: (slopes(*at), call(difference, (*shape, at[0].size), *at, *move)))
    traced = jax.custom_jvp(lambda x: call(fn, shape, x))
    traced.defjvp(lambda at, move: (traced(*at), jnp.dot(slopes(*at), *move)))
    return traced
