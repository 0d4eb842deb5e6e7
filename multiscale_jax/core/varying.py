"""Solves inside `shard_map`, where by default each array's type says whether it varies from device to device.

A loop's state must vary from its start, and a solver's becomes so only along the way. So the solve runs with that check
off. It is sound, since everything that goes in and comes out is marked as varying if anything is.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType, PartitionSpec

from .closures import Closure, run
from .control import is_traced
from .variables import join_arrays

T = TypeVar("T")


def _axes_of(array: Any) -> frozenset:
    return array.aval.manual_axis_type.varying if is_traced(array) or ad.is_undefined_primal(array) else frozenset()


# An identity that changes only the mark. Unlike `lax.pcast` it can remove one, and its transpose sums nothing.
_mark = Primitive("mark_varying")
_mark.def_impl(lambda array, *, axes: array)
_mark.def_abstract_eval(lambda aval, *, axes: aval.update(manual_axis_type=ManualAxisType(varying=axes)))
mlir.register_lowering(_mark, lambda _, array, *, axes: [array])
ad.deflinear2(_mark, lambda cotangent, array, *, axes: [_mark.bind(cotangent, axes=_axes_of(array))])
batching.defvectorized(_mark)


def unmarked(tree: T) -> T:
    """`tree` with no array marked as varying, for use inside `on_each_device`."""
    return jax.tree.map(lambda leaf: _mark.bind(leaf, axes=frozenset()) if _axes_of(leaf) else leaf, tree)


def _unchecked(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` in a `shard_map` over the axes that are manual already, which splits nothing."""
    axes = set(jax.sharding.get_abstract_mesh().manual_axes)
    return jax.shard_map(fn, in_specs=PartitionSpec(), out_specs=PartitionSpec(), axis_names=axes, check_vma=False)


def on_each_device(solve: Callable[[], T]) -> T:
    """`solve()` inside a `shard_map`, for each device by itself."""
    closures: list[Closure] = []
    jax.eval_shape(_unchecked(lambda: closures.append(Closure.of(solve))))
    program, read, frame = closures[0]
    axes = frozenset().union(*map(_axes_of, read))
    # Without the check, JAX would give a sum over the devices the wrong derivative.
    if any(getattr(effect, "name", None) in axes for effect in program.effects):
        raise ValueError(
            "Inside shard_map each device solves its own problem, so the objective cannot use the mesh's axes, "
            "as psum does. To split one problem's rows, call the solver outside shard_map."
        )

    @jax.jit
    def marked_solve(*read: Array) -> list:
        # `pcast` comes first, so that the derivative of a shared array is summed over the devices.
        varying = [lax.pcast(array, tuple(axes - _axes_of(array)), to="varying") for array in read]
        results = _unchecked(lambda *args: run(program, *args))(*unmarked(varying))
        return [_mark.bind(array, axes=axes) for array in results]

    return join_arrays(marked_solve(*read), frame)
