"""Splitting a leading axis over devices."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..kernels.blocks import num_rows
from ..kernels.numerics import PyTree
from .control import is_traced
from .device_types import automatic


def is_split(tree: PyTree) -> bool:
    """Whether any part of `tree` is on several devices, or names a mesh to go there."""
    has_mesh = lambda part: getattr(part, "mesh", None) is not None
    parts = jax.tree.leaves(tree, is_leaf=has_mesh)
    return any(has_mesh(part) or (isinstance(part, jax.Array) and len(part.sharding.device_set) > 1) for part in parts)


def find_mesh(mesh: Mesh | None, data: PyTree = ()) -> Mesh | None:
    """The given mesh, or the one that `data` is already split over."""
    if mesh is None:
        split = [
            leaf
            for leaf in jax.tree.leaves(data)
            if not is_traced(leaf) and not getattr(leaf, "is_fully_replicated", True)
        ]
        mesh = getattr(split[0].sharding, "mesh", None) if split else None
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return automatic(mesh)


def split_rows(data: PyTree, mesh: Mesh | None) -> PyTree:
    """`data` with its rows spread over the mesh. The last row is repeated until they divide evenly."""
    if mesh is None:
        return data
    extra = -num_rows(data) % mesh.size
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def place(leaf: jax.Array) -> jax.Array:
        leaf = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], extra, axis=0)]) if extra else leaf
        return jax.lax.with_sharding_constraint(leaf, sharding) if is_traced(leaf) else jax.device_put(leaf, sharding)

    return jax.tree.map(place, data)
