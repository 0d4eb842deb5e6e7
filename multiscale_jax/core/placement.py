"""Where a solve runs. This module alone decides, from the device and the size of the data.

On a CPU, and for small data anywhere, a method's algebra runs in NumPy, which compiles nothing. A large array that is
bound for an accelerator stays there, and passes over it are compiled. A method whose own state is large then runs
compiled too. Any other keeps its small algebra on the host.
"""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..kernels.devices import devices_of, is_on_accelerator
from ..kernels.numerics import PyTree
from .control import is_staging, is_traced
from .sharding import is_split

T = TypeVar("T")
# NumPy takes about as long over the arrays of a step, at this many numbers each, as launching its kernels would.
MOST_ON_HOST = 2**18
# Whether the current solve is of a SciPy sparse table, which lies on the host and keeps the rest there with it.
_is_of_sparse_table = contextvars.ContextVar("is_of_sparse_table", default=False)


def _belongs_on_device(size: int, array: Any = ()) -> bool:
    return size > MOST_ON_HOST and is_on_accelerator(array) and not _is_of_sparse_table.get()


def stays_on_device(array: Any) -> bool:
    """Whether `array` is large and bound for an accelerator, so that the host must not work on it."""
    return isinstance(array, Array | np.ndarray) and _belongs_on_device(array.size, array)


def _is_large(data: PyTree) -> bool:
    return any(map(stays_on_device, jax.tree.leaves(data)))


def suits_host(data: PyTree) -> bool:
    """Whether NumPy may work on all of `data`."""
    return not (is_traced(data) or is_staging() or is_split(data) or _is_large(data))


def steps_on_host(problem: PyTree, state_size: Callable[[], int]) -> bool:
    """Whether a method takes its steps in NumPy. `state_size()` counts the numbers in the largest array of a step."""
    return not is_split(problem) and not (_is_large(problem) and state_size() > MOST_ON_HOST)


def namespace_for(size: int) -> Any:
    """The module in which to make an array of so many numbers: NumPy, or `jax.numpy` if it belongs on the device.

    In a traced program it is NumPy's, so that its entries are known.
    """
    return jnp if _belongs_on_device(size) and not is_staging() else np


def large_to_device(tree: T) -> T:
    """`tree` with NumPy's large arrays on the accelerator, to which each call of a program would else copy them."""
    is_due = lambda leaf: isinstance(leaf, np.ndarray) and stays_on_device(leaf)
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if is_due(leaf) else leaf, tree)


def placed_like(array: Array, new: np.ndarray) -> Array:
    """`new` as a JAX array, on the device that `array` is committed to, if there is one."""
    return jax.device_put(new, array.sharding if array.committed else None)


def beside(data: PyTree, solve: Callable[[], T]) -> T:
    """`solve()`, run on the device that holds `data`, and with its results there as JAX's arrays."""
    devices = devices_of(data)
    device = next(iter(devices)) if len(devices) == 1 else None
    context = contextvars.copy_context()
    context.run(_is_of_sparse_table.set, any(map(scipy.sparse.issparse, jax.tree.leaves(data))))
    with jax.default_device(device) if device else contextlib.nullcontext():
        result = context.run(solve)
    leaves, structure = jax.tree.flatten(result)
    if is_traced(leaves):
        return result
    if is_split(leaves):
        return jax.tree.map(jnp.asarray, result)
    return jax.tree.unflatten(structure, jax.device_put(leaves, device))
