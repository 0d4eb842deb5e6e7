"""Turning what users pass into JAX arrays, and refusing what cannot work."""

import functools
import numbers
import warnings
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from ..kernels.numerics import PyTree
from .control import is_traced
from .device_types import without_explicit_axes
from .memory import check_fits_dense


@functools.cache
def _warn_about_float64() -> None:
    warnings.warn(
        "float64 input is solved in float32, because JAX's 64-bit types are off. To keep float64, call "
        'jax.config.update("jax_enable_x64", True) at start-up.',
        stacklevel=2,
    )


def is_array(value: Any) -> bool:
    """Whether `value` is a JAX or NumPy array or scalar."""
    return isinstance(value, Array | np.ndarray | np.generic)


def _is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy") or scipy.sparse.issparse(value)


def _is_number_list(value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Real) for item in value):
        return True
    return all(_is_number_list(item) and len(item) == len(value[0]) for item in value)


def _to_numpy(value: Any, name: str) -> np.ndarray:
    try:
        if scipy.sparse.issparse(value):
            return value.toarray()
        if np.ma.is_masked(value):
            return np.ma.filled(value.astype(np.result_type(value, np.float32)), np.nan)
        array = np.asarray(value)
        if array.dtype.kind in "OSU":
            if hasattr(value, "to_numpy"):
                value = value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
            return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    return array


def as_array(value: Any, name: str) -> Array:
    """A dense JAX array from an array, list, frame or sparse matrix. Missing and masked values become NaN."""
    if isinstance(value, sparse.JAXSparse) or scipy.sparse.issparse(value):
        check_fits_dense(value, name)
    if isinstance(value, sparse.JAXSparse):
        value = value.todense()  # type: ignore[attr-defined]
    if not isinstance(value, Array) and not is_traced(value) and type(value) not in (int, float):
        is_list = isinstance(value, list | tuple)
        value = _to_numpy(value, name)
        narrowed = jax.dtypes.canonicalize_dtype(value.dtype)
        if value.dtype == np.float64 and narrowed != value.dtype and value.ndim and not is_list:
            _warn_about_float64()
        if value.dtype.kind in "iu" and narrowed != value.dtype and np.any(value.astype(narrowed) != value):
            value = value.astype(np.float32)  # rounding beats wrapping around
    # Unlike `jnp.asarray`, placing an array compiles nothing for a new shape.
    place = jax.device_put if isinstance(value, np.ndarray | int | float) else jnp.asarray
    array = value if isinstance(value, Array) else place(value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, not {array.dtype}.")
    return without_explicit_axes(array)


def as_leaves(tree: PyTree, name: str) -> PyTree:
    """`tree` with its NumPy arrays, frames, sparse matrices and lists of numbers as JAX arrays."""

    def convert(leaf: Any) -> Any:
        numeric = is_array(leaf) and not (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "SU")
        return as_array(leaf, name) if numeric or _is_table(leaf) or _is_number_list(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def as_args(args: Any) -> tuple:
    """Extra arguments of an objective. Sparse matrices stay sparse; a lone argument needs no tuple."""

    def keep_sparse(leaf: Any) -> Any:
        if not scipy.sparse.issparse(leaf):
            return leaf
        from jax.experimental.sparse import BCOO  # slow to import, and seldom needed

        return BCOO.from_scipy_sparse(leaf)

    args = args if isinstance(args, tuple) else (args,)
    return as_leaves(jax.tree.map(keep_sparse, args, is_leaf=_is_number_list), "args")


def as_rows(data: PyTree, name: str = "data") -> PyTree:
    """A pytree of arrays that share a leading axis which is not empty."""
    data = as_leaves(data, name)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    try:
        chex.assert_tree_shape_prefix(data, (shapes[0][:1] or (0,)) if shapes else ())
    except AssertionError:
        raise ValueError(f"{name} must hold arrays with the same number of rows, but has shapes {shapes}.") from None
    if not shapes or shapes[0][0] == 0:
        raise ValueError(f"{name} is empty: it has 0 rows (shapes {shapes}).")
    return data


@functools.cache
def _fixed_key() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)), impl="threefry2x32")


def as_key(key: Any) -> Array:
    """A typed random key from a typed key, a raw key or `None`, which means a fixed seed."""
    if key is None:
        return _fixed_key()
    if is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if is_array(key) and key.dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one key from jax.random.key or jax.random.PRNGKey, not {key!r}.")


def check_number(name: str, value: Any, *, zero_allowed: bool = False) -> None:
    """Refuse anything but `None` or a finite positive scalar. The sign of a traced value is not known."""
    if value is None:
        return
    if not (is_array(value) or isinstance(value, numbers.Real)) or np.ndim(value):
        raise TypeError(f"{name} must be a scalar, not {value!r}.")
    if not is_traced(value) and not (0 < float(value) < np.inf or (zero_allowed and float(value) == 0)):
        raise ValueError(f"{name} must be finite and {'at least 0' if zero_allowed else 'positive'}, not {value}.")


def check_count(name: str, value: Any, most: int, least: int = 1) -> None:
    """Refuse anything but `None` or a whole number in range."""
    if value is not None and not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")


def check_choice(name: str, value: Any, *choices: str) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
