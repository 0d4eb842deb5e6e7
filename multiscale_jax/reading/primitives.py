"""JAX's primitives by family, and NumPy's versions of the common ones, which need no compiling."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .program import Node, Program, is_float

# These move entries, or add them. Their float arguments are the entries.
MOVING = {"broadcast_in_dim", "concatenate", "copy", "copy_p", "dynamic_slice", "dynamic_update_slice", "expand_dims"}
MOVING |= {"gather", "pad", "reshape", "rev", "scatter", "slice", "split", "squeeze", "stack", "tile", "transpose"}
MOVING |= {"unstack", "device_put", "sharding_constraint", "optimization_barrier", "name"}
ADDING = {"add", "add_any", "reduce_sum", "cumsum", "scatter-add", "scatter_add", "reduce_window_sum"}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
# These are smooth, and work entry by entry.
CURVES = {"exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "sinh", "cosh", "sin", "cos", "tan", "asin"}
CURVES |= {"acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "digamma", "rsqrt", "cbrt", "pow"}
CURVES |= {"integer_pow", "square", "sqrt", "div", "log2", "log2p1", "exp2m1", "one_minus_square"}
CURVES |= {"sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi"}


def keeps_its_value(program: Program, cast: Node) -> bool:
    """Whether a cast is the identity, but for rounding. One to an integer or to half precision is a staircase."""
    before, after = (program.avals[name] for name in (cast.inputs[0], cast.outputs[0]))
    return is_float(before) and is_float(after) and after.dtype.itemsize >= min(before.dtype.itemsize, 4)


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


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if which.dtype == bool else np.choose(which, cases, mode="clip")


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: tuple, preferred_element_type: Any, **_: Any) -> Any:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    if preferred_element_type is not None:
        a, b = (side.astype(preferred_element_type, copy=False) for side in (a, b))
    if not a_batch and (*a_summed, *b_summed) == (a.ndim - 1, 0) and b.ndim <= 2:
        return a @ b
    if not a_batch:
        return np.tensordot(a, b, (a_summed, b_summed))
    # Axes are labelled by number, and a pair that is contracted or batched shares its label.
    shared = dict(zip((*b_summed, *b_batch), (*a_summed, *a_batch), strict=True))
    b_labels = [shared.get(axis, a.ndim + axis) for axis in range(b.ndim)]
    free = [label for label in (*range(a.ndim), *b_labels) if label not in shared.values()]
    return np.einsum(a, range(a.ndim), b, b_labels, [*a_batch, *free], optimize=True)


def _range_of(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _extreme(ufunc: np.ufunc) -> Callable[..., np.ndarray]:
    """The maximum or minimum over some axes. That of no entries is the value that never wins."""

    def reduce(a: np.ndarray, *, axes: tuple, **_: Any) -> np.ndarray:
        return ufunc.reduce(a, axis=tuple(axes), initial=_range_of(a.dtype)[ufunc is np.minimum])

    return reduce


def _accumulation(ufunc: np.ufunc) -> Callable[..., np.ndarray]:
    def accumulate(a: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        turned: Any = functools.partial(np.flip, axis=axis) if reverse else np.asarray
        return turned(ufunc.accumulate(turned(a), axis))

    return accumulate


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The quotient of integers rounds toward zero."""
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b


_UFUNCS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "max": np.maximum}
_UFUNCS |= {"min": np.minimum, "abs": np.abs, "sqrt": np.sqrt, "square": np.square, "sign": np.sign, "eq": np.equal}
_UFUNCS |= {"ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_UFUNCS |= {"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "is_finite": np.isfinite}
_UFUNCS |= {"pow": np.power, "cbrt": np.cbrt}
IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: lambda *args, fn=fn, **_: fn(*args) for name, fn in _UFUNCS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": lambda a, *, new_dtype, **_: a if np.dtype(new_dtype).kind in "bc" else a.real,
    "cummax": _accumulation(np.maximum),
    "cummin": _accumulation(np.minimum),
    "cumsum": _accumulation(np.add),
    "div": _divide,
    "dot_general": _dot,
    "integer_pow": lambda a, *, y: a**y,
    "iota": _iota,
    "pad": _pad,
    "reduce_max": _extreme(np.maximum),
    "reduce_min": _extreme(np.minimum),
    "reduce_sum": lambda a, *, axes, **_: a.sum(axis=tuple(axes)),
    "reshape": lambda a, *, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(new_sizes),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "select_n": _select,
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
}


def apply_in_numpy(program: Program, node: Node, args: list, dtype: Any = None) -> list[np.ndarray]:
    """The results of a node that is `IN_NUMPY`, in `dtype` if it is given."""
    results = IN_NUMPY[node.name](*args, **node.params)
    pairs = zip(results if node.primitive.multiple_results else [results], node.outputs, strict=True)
    return [np.asarray(result, dtype or program.avals[name].dtype) for result, name in pairs]
