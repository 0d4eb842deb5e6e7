"""What the ready-made fits share: reading tables, and restating a result in the user's units."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.compiling import quick_jit
from ..core.control import first_of
from ..core.inputs import as_array, check_number
from ..core.problem import default_rtol
from ..core.sharding import find_mesh
from ..core.solution import Solution, replace
from ..core.status import Status
from ..core.variables import working_dtype
from ..kernels.blocks import cache_block, fold_rows, map_rows, num_rows
from ..kernels.numerics import PyTree, positive_or

_OPTIONS = ("method", "rtol", "atol", "max_rounds", "key", "mesh", "history", "progress")


def as_matrix(value: Any, name: str) -> Array:
    """A table with at least one row and column. A vector is one column."""
    matrix = as_array(value, name)
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise ValueError(f"{name} must be a matrix that is not empty, but has shape {matrix.shape}.")
    return matrix if matrix.ndim == 2 else matrix[:, None]


def as_column(column: Any, name: str, rows: int, other: str) -> Any:
    """One entry for each row, from shape (N,) or (N, 1)."""
    if column.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one entry for each of the {rows} rows of {other}, but has shape {column.shape}."
        )
    return column if column.ndim == 1 else column[:, 0]


def in_one_precision(*arrays: Array) -> list[Array]:
    dtype = working_dtype(arrays)
    return [array if array.dtype == dtype and not array.weak_type else array.astype(dtype) for array in arrays]


def split_options(options: dict[str, Any], table: Array) -> tuple[Any, Any, int, dict[str, Any]]:
    """rtol, atol, the block size for passes over `table`, and the options that go to the solver as they are."""
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(f"Unknown option {name!r}. The options are {', '.join(_OPTIONS)}.")
    rest = dict(options)
    rtol, atol = rest.pop("rtol", None), rest.pop("atol", None)
    check_number("rtol", rtol, zero_allowed=True)
    check_number("atol", atol, zero_allowed=True)
    rest["mesh"] = find_mesh(rest.get("mesh"), table)
    block = num_rows(table) if rest["mesh"] else cache_block(table)
    return default_rtol(table) if rtol is None else rtol, atol, block, rest


def restate(
    inner: Solution,
    x: PyTree,
    value: Array,
    gap: Array,
    tolerance: Array,
    convert: Callable[[Array, Array], tuple[Array, Array]],
) -> Solution:
    """The solution with a global gap in the user's units, and success judged on those.

    `convert` takes the inner problem's value and gap to the user's, for the history.
    """
    status = first_of(
        (~jnp.isfinite(value), Status.NON_FINITE),
        (gap <= tolerance, Status.SUCCESS),
        (inner.success, Status.PRECISION_LIMIT),
        otherwise=inner.status,
    ).astype(jnp.int32)
    gap, history = jnp.where(jnp.isnan(gap), jnp.inf, gap), inner.history
    if history is not None:
        values, gaps = convert(history.value, history.gap)
        last = jnp.arange(values.size) >= history.length - 1
        history = dataclasses.replace(history, value=jnp.where(last, value, values), gap=jnp.where(last, gap, gaps))
    x = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), x)
    return replace(inner, x=x, value=value, gap=gap, radius=jnp.full_like(gap, jnp.inf), status=status, history=history)


@functools.partial(quick_jit, static_argnames="block")
def centre_and_spread(points: Array, block: int) -> tuple[Array, Array]:
    """The mean of the rows, and the largest distance from it (1 if that is 0)."""

    def accumulate(sums: tuple[Array, Array], rows: Array, _: Array, fresh: Array) -> tuple[Array, Array]:
        # Offsets from the first row keep their digits when the data is far from the origin.
        offsets = rows - points[0]
        shares = fresh.astype(rows.dtype) / len(points)
        return sums[0] + shares @ offsets, jnp.maximum(sums[1], jnp.abs(offsets).max(axis=0))

    shift, peaks = fold_rows(accumulate, (jnp.zeros_like(points[0]),) * 2, points, block)
    center, unit = points[0] + shift, positive_or(jnp.max(peaks))
    squares = map_rows(lambda point: jnp.sum(((point - center) * (1 / unit)) ** 2), points, block)
    return center, positive_or(unit * jnp.sqrt(jnp.max(squares)))
