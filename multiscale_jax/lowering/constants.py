"""Running the primitives that do not depend on x. Known data stays in NumPy, where nothing is compiled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.control import is_staging, is_traced
from ..core.placement import stays_on_device
from ..reading.interpreter import Interpreter
from ..reading.program import Graph, Node, Program, is_float


def _broadcast(a: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    kept = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, a.shape, strict=True):
        kept[axis] = size
    return np.broadcast_to(a.reshape(kept), shape)


def _slice(a: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _iota(*, shape: tuple, dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=(dimension,))


def _pad(a: np.ndarray, fill: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + np.arange(a.shape[axis]) * (between + 1)
        size, a = before + after + max(a.shape[axis] * (between + 1) - between, 0), np.moveaxis(a, axis, 0)
        padded, is_kept = np.full((size, *a.shape[1:]), fill), (places >= 0) & (places < size)
        padded[places[is_kept]] = a[is_kept]
        a = np.moveaxis(padded, 0, axis)
    return a


_UFUNCS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "max": np.maximum}
_UFUNCS |= {"min": np.minimum, "abs": np.abs, "sqrt": np.sqrt, "square": np.square, "sign": np.sign, "eq": np.equal}
_UFUNCS |= {"ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: lambda *args, fn=fn, **_: fn(*args) for name, fn in _UFUNCS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": lambda a, **_: a,
    "iota": _iota,
    "pad": _pad,
    "reduce_sum": lambda a, *, axes, **_: a.sum(axis=tuple(axes)),
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(new_sizes),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "slice": _slice,
    "squeeze": lambda a, *, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
}


def known(array: Any) -> Any:
    """`array` in NumPy, unless it is traced, a random key, or large data that stays on its device.

    Integers always come to the host, since patterns are made of them.
    """
    if type(array) is np.ndarray or isinstance(array, jax.core.Tracer):
        return array
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    is_large_data = is_float(array) and stays_on_device(array) and not is_staging()
    return array if is_large_data or jnp.issubdtype(array.dtype, jax.dtypes.extended) else np.asarray(array)


def is_false(flags: Any) -> bool:
    """Whether it is known by now that they do not all hold."""
    return not is_traced(flags) and not np.all(flags)


def is_zero(array: Any) -> bool:
    return not is_traced(array) and not np.any(array)


def run_node(program: Program, node: Node, args: list, values: dict[int, Any], dtype: Any = None) -> list:
    """The node's results, in `dtype` if it is given. `values` has the constants that a loop or branch may read."""
    is_numpy = all(type(arg) is np.ndarray for arg in args)
    aval = program.avals[node.outputs[0]] if node.outputs else None
    fn = _IN_NUMPY.get(node.name, (lambda a, b: a / b) if node.name == "div" and is_float(aval) else None)
    if is_numpy and fn is not None:
        return [np.asarray(fn(*args, **node.params), dtype or aval.dtype)]  # type: ignore[union-attr]
    run = lambda: Interpreter(program, values).run(Graph(node.inputs, (node,), node.outputs), args)
    run = run if node.bodies else lambda: node.bind(*args)
    if is_traced(args) or node.bodies:
        return [known(out) for out in run()]
    with jax.ensure_compile_time_eval():
        return [known(out) for out in run()]
