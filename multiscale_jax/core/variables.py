"""The unknowns: any pytree for the user, one flat vector for the methods."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.numerics import PyTree, namespace
from .control import is_traced
from .inputs import as_array, as_leaves, is_array
from .placement import stays_on_device

Frame: TypeAlias = tuple[Any, tuple[tuple[type, Any] | None, ...]]


def split_arrays(tree: PyTree, is_dynamic: Callable[[Any], bool]) -> tuple[list, Frame]:
    """A tree's dynamic leaves, and a hashable frame that holds its structure and its other leaves."""
    leaves, structure = jax.tree.flatten(tree)
    fixed = tuple(None if is_dynamic(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, kept in zip(leaves, fixed, strict=True) if kept is None], (structure, fixed)


def join_arrays(arrays: Any, frame: Frame) -> PyTree:
    """The inverse of `split_arrays`."""
    remaining = iter(arrays)
    return jax.tree.unflatten(frame[0], [next(remaining) if kept is None else kept[1] for kept in frame[1]])


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector maps to the user's pytree."""

    frame: Frame
    shapes: tuple[tuple[int, ...], ...]

    def unravel_arrays(self, flat: Array) -> list[Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        parts = namespace(flat).split(flat, ends) if len(ends) else [flat]
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def unravel(self, flat: Array) -> PyTree:
        return join_arrays(self.unravel_arrays(flat), self.frame)


def flat_layout(x: Array | np.ndarray) -> Layout:
    """That of a plain vector."""
    return Layout((jax.tree.structure(0), (None,)), (x.shape,))


def ravel(arrays: list[Array]) -> Array:
    """The inverse of `Layout.unravel_arrays`."""
    if len(arrays) == 1 and arrays[0].ndim == 1:
        return arrays[0]
    return namespace(*arrays).concatenate([array.ravel() for array in arrays])


def working_dtype(*groups: PyTree) -> np.dtype:
    """The widest float type in the first group that has one; never below float32."""
    for group in groups:
        arrays = [
            leaf
            for leaf in jax.tree.leaves(group)
            if isinstance(leaf, Array | np.ndarray) and not getattr(leaf, "weak_type", False)
        ]
        sizes = [array.dtype.itemsize for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
        if sizes:
            return np.dtype(np.float64 if max(sizes) == 8 else np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def flatten_start(x0: PyTree, data: PyTree) -> tuple[Array, Layout]:
    """`x0` as one float vector, on the host if it can be. Integers and Python scalars take the precision of `data`."""
    is_number = lambda leaf: is_array(leaf) or (isinstance(leaf, int | float) and not isinstance(leaf, bool))
    leaves, frame = split_arrays(as_leaves(x0, "x0"), is_number)
    arrays = [as_array(leaf, "x0") for leaf in leaves]
    if not sum(array.size for array in arrays):
        raise ValueError("x0 is empty: it must hold at least one number, and has size 0.")
    dtype = working_dtype(arrays, data)
    if is_traced(arrays) or any(len(array.devices()) > 1 or stays_on_device(array) for array in arrays):
        flat = ravel([jnp.asarray(array, dtype) for array in arrays])
    else:
        flat = ravel([np.asarray(array, dtype) for array in arrays])  # type: ignore[misc]
    return flat, Layout(frame, tuple(array.shape for array in arrays))
