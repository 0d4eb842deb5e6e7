"""Taking the devices out of arrays' types, and putting them back.

On a mesh with explicit axes, an array's type says how it is split, and an operation on split arrays must say how its
result is. The solvers leave that to the compiler. So they work on the same mesh with automatic axes.
"""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from .control import is_staging, is_traced

T = TypeVar("T")
NO_MESH = AbstractMesh((), ())
# The axis types of each explicit array that the current call has been given, also in its objective's closure.
_given_types: contextvars.ContextVar[list] = contextvars.ContextVar("given_types")


def _automatic(types: tuple[AxisType, ...]) -> tuple[AxisType, ...]:
    return tuple(AxisType.Auto if kind is AxisType.Explicit else kind for kind in types)


def automatic(mesh: Mesh) -> Mesh:
    """`mesh` with automatic axes in place of its explicit ones."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=_automatic(mesh.axis_types))


def _mesh_of(array: Any) -> Any:
    sharding = getattr(jax.typeof(array) if is_traced(array) else array, "sharding", None)
    return getattr(sharding, "mesh", NO_MESH)


def _with_axis_types(array: Any, types: tuple[AxisType, ...]) -> Array:
    """`array` on its own mesh with those types of axis. A traced one that becomes explicit is replicated."""
    mesh = _mesh_of(array)
    if not is_traced(array):
        retyped = Mesh(mesh.devices, mesh.axis_names, axis_types=types)
        return jax.device_put(array, NamedSharding(retyped, array.sharding.spec))
    with jax.sharding.use_abstract_mesh(mesh.update_axis_types(dict(zip(mesh.axis_names, types, strict=True)))):
        return jax.sharding.reshard(array, PartitionSpec())


def without_explicit_axes(array: Array) -> Array:
    """The same shards, with the compiler deciding how results are split."""
    types = _mesh_of(array).axis_types
    if AxisType.Explicit not in types:
        return array
    _given_types.get([]).append(types)
    return _with_axis_types(array, _automatic(types))


def _outside_the_mesh() -> Any:
    """A context that undoes `jax.set_mesh`, under which every new array would be on all the mesh's devices."""
    if not is_staging():
        # Under `grad` or `vmap` alone no program is open, so the devices may change, unless the batch lies on them.
        with contextlib.suppress(ValueError), jax.core.eval_context():
            return jax.set_mesh(None)
    return jax.sharding.use_abstract_mesh(NO_MESH)


def with_automatic_axes(solve: Callable[[], T]) -> T:
    """`solve()`, outside any mesh that is set. Results on a mesh come back with the axis types that were given."""
    context = jax.sharding.get_abstract_mesh()
    given = [context.axis_types] if AxisType.Explicit in context.axis_types else []
    token = _given_types.set(given)
    try:
        with contextlib.nullcontext() if context.empty else _outside_the_mesh():
            result = solve()
    finally:
        _given_types.reset(token)
    restored = lambda leaf: leaf if _mesh_of(leaf).empty else _with_axis_types(leaf, given[0])
    return jax.tree.map(restored, result) if given else result
