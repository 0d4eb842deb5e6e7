"""Solves inside `shard_map`, where by default each array's type says whether it varies from device to device.

A loop's state must vary from its start, and a solver's becomes so only along the way. So a solve runs on arrays
without those marks. That is sound, since all that comes out is marked as varying wherever anything that went in was.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, use_abstract_mesh

from .closures import Closure, run
from .control import is_traced
from .device_types import NO_MESH
from .variables import join_arrays

T = TypeVar("T")


def _axes_of(array: Any) -> frozenset:
    return array.aval.manual_axis_type.varying if is_traced(array) or ad.is_undefined_primal(array) else frozenset()


def _marked_type(aval: Any, *, axes: frozenset) -> Any:
    on_the_mesh = NamedSharding(jax.sharding.get_abstract_mesh(), aval.sharding.spec)  # a constant has no mesh yet
    return aval.update(sharding=on_the_mesh, manual_axis_type=ManualAxisType(varying=axes))


# An identity that changes only the mark. Unlike `lax.pcast` it can remove one, and its transpose sums nothing.
_mark = Primitive("mark_varying")
_mark.def_impl(lambda array, *, axes: array)
_mark.def_abstract_eval(_marked_type)
mlir.register_lowering(_mark, lambda _, array, *, axes: [array])
ad.deflinear2(_mark, lambda cotangent, array, *, axes: [_mark.bind(cotangent, axes=_axes_of(array))])
batching.defvectorized(_mark)


def unmarked(tree: T) -> T:
    """`tree` with no array marked as varying, for use inside `on_each_device`."""
    return jax.tree.map(lambda leaf: _mark.bind(leaf, axes=frozenset()) if _axes_of(leaf) else leaf, tree)


def _traced_without_marks(solve: Callable[[], Any]) -> Closure:
    """`solve` traced with the check off, so that no mark spreads from what it closes over.

    Only a `shard_map` turns the check off. This one is over a mesh of its own, and is never run.
    """
    mesh, closures = jax.sharding.get_abstract_mesh(), []

    def trace_it() -> None:
        with use_abstract_mesh(NO_MESH), use_abstract_mesh(mesh):
            closures.append(Closure.of(solve))

    own_mesh = AbstractMesh((1,), ("unchecked",))
    with use_abstract_mesh(NO_MESH):
        jax.eval_shape(jax.shard_map(trace_it, mesh=own_mesh, in_specs=(), out_specs=None, check_vma=False))
    return closures[0]


def on_each_device(solve: Callable[[], T]) -> T:
    """`solve()` inside a `shard_map`, for each device by itself."""
    program, read, frame = _traced_without_marks(solve)
    axes = frozenset().union(*map(_axes_of, read))
    # Without the marks, JAX would give a sum over the devices the wrong derivative.
    if any(getattr(effect, "name", None) in axes for effect in program.effects):
        raise ValueError(
            "Inside shard_map each device solves its own problem, so the objective cannot use the mesh's axes, "
            "as psum does. To split one problem's rows, call the solver outside shard_map."
        )

    @jax.jit
    def marked_solve(*read: Array) -> list:
        # `pcast` comes first, so that the derivative of a shared array is summed over the devices.
        varying = [lax.pcast(array, tuple(axes - _axes_of(array)), to="varying") for array in read]
        return [_mark.bind(array, axes=axes) for array in run(program, *unmarked(varying))]

    return join_arrays(marked_solve(*read), frame)
