"""Bounds, and the limits of constraints, in every form that users give them."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from ..core.box import Box
from ..core.control import is_traced
from ..core.inputs import as_array, is_array
from ..core.variables import Layout, join_arrays, ravel
from ..kernels.numerics import namespace
from .constants import known


def as_numbers(value: Any, name: str, dtype: Any) -> Any:
    """An array that is `known`, if it can be, so that its signs and infinities can be seen."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if type(value) in (float, int) or (type(value) is np.ndarray and value.dtype == dtype):
        return np.asarray(value, dtype)
    with jax.ensure_compile_time_eval():
        array = as_array(value, name)
    with np.errstate(over="ignore"):
        return known(array).astype(dtype, copy=False)


def spread(side: Any, shape: tuple[int, ...], name: str, dtype: Any, default: float) -> Any:
    if isinstance(side, list | tuple):
        side = [default if entry is None else entry for entry in side]
    side = as_numbers(default if side is None else side, name, dtype)
    if side.shape != shape and side.size != 1 and (side.ndim != 1 or side.size != np.prod(shape)):
        try:
            return namespace(side).broadcast_to(side, shape).ravel() if len(shape) > 1 else np.broadcast_to(side, shape)
        except (ValueError, TypeError):
            raise ValueError(f"{name} must be a scalar or have shape {shape}, but has shape {side.shape}.") from None
    return namespace(side).broadcast_to(side.ravel(), (int(np.prod(shape)),))


def check_order(lower: Any, upper: Any, name: str) -> None:
    if not is_traced((lower, upper)) and not np.all(ordered := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        at = int(np.argmin(ordered))
        raise ValueError(
            f"{name} must have lower <= upper and no NaN, but entry {at} is ({lower[at]:g}, {upper[at]:g})."
        )


def _sides(bounds: Any, layout: Layout, size: int) -> tuple[Any, Any]:
    if isinstance(bounds, scipy.optimize.Bounds):
        return bounds.lb, bounds.ub
    is_number = lambda item: item is None or isinstance(item, numbers.Real) or (is_array(item) and np.ndim(item) == 0)
    is_pair = lambda item: (
        (isinstance(item, list | tuple) or (is_array(item) and np.ndim(item) == 1))
        and len(item) == 2
        and all(map(is_number, item))
    )
    is_sequence = isinstance(bounds, list | tuple) or (is_array(bounds) and np.ndim(bounds) > 0)
    if is_sequence and len(bounds) == size and all(map(is_pair, bounds)):
        # (array, array) is ours, and so is a pair of pytrees that are shaped like x0.
        is_ours = isinstance(bounds, tuple) and size == 2 and (all(map(is_array, bounds)) or len(layout.shapes) == 2)
        if size == 2 and not is_ours:
            raise ValueError(
                "bounds is ambiguous: for two unknowns, two pairs could be (lower, upper) or one (low, high) for each. "
                "Pass scipy.optimize.Bounds(lower, upper), or a tuple of two arrays."
            )
        if not is_ours:
            return [pair[0] for pair in bounds], [pair[1] for pair in bounds]
    if not is_sequence or len(bounds) != 2:
        raise ValueError(f"bounds must be (lower, upper), scipy.optimize.Bounds, or a list of {size} pairs.")
    return bounds[0], bounds[1]


def _bound(side: Any, layout: Layout, x: Array, default: float) -> Any:
    """One side, as a scalar, a flat array, or a pytree like x0 whose leaves or branches may be scalars or `None`."""
    places = join_arrays(
        range(len(layout.shapes)), (layout.frame[0], tuple(kept and (int, -1) for kept in layout.frame[1]))
    )
    is_flat = isinstance(side, list) and len(side) == x.size and not isinstance(places, list)
    if side is None or is_array(side) or is_flat or isinstance(places, int) or isinstance(side, numbers.Real):
        return spread(side, layout.shapes[0] if len(layout.shapes) == 1 else x.shape, "bounds", x.dtype, default)
    parts = {}

    def fill(value: Any, branch: Any) -> None:
        for at in jax.tree.leaves(branch):
            if at >= 0:
                parts[at] = spread(value, layout.shapes[at], "bounds", x.dtype, default)

    try:
        jax.tree.map(
            fill,
            side,
            places,
            is_leaf=lambda part: (
                part is None or (isinstance(part, list) and not isinstance(places, list) and np.ndim(part) > 0)
            ),
        )
    except ValueError as error:
        raise ValueError(f"bounds must be scalars or pytrees like x0: {error}") from None
    return ravel([parts[at] for at in range(len(layout.shapes))])


def read_bounds(bounds: Any, x: Any, layout: Layout) -> Box:
    """Flat, and `None` for a side that is known to be open."""
    if bounds is None:
        return Box(None, None)
    sides = _sides(bounds, layout, x.size)
    lower, upper = _bound(sides[0], layout, x, -np.inf), _bound(sides[1], layout, x, np.inf)
    check_order(lower, upper, "bounds")
    return Box(*(side if is_traced(side) or np.isfinite(side).any() else None for side in (lower, upper)))
