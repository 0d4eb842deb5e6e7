"""What the ready-made fits share: reading tables, and restating a result in the user's units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import to_host
from ..core.control import held_fixed, is_staging, is_traced, on_host
from ..core.inputs import as_array, check_number
from ..core.lazy_rows import LazyRows
from ..core.placement import placed_like, suits_host
from ..core.problem import Evidence, Method, check_method, default_rtol, tolerance_of
from ..core.sharding import find_mesh
from ..core.solution import Solution, replace
from ..core.sparse import can_stay_sparse, in_row_format, is_sparse, row_norms, without_offsets
from ..core.variables import flat_layout, working_dtype
from ..cutting.affine import AffineLosses, affine_loss
from ..cutting.working_set import WorkingSet
from ..evidence.verdict import judge, shown_by
from ..kernels.blocks import cache_block, num_rows
from ..kernels.numerics import PyTree, finite_or, namespace, positive_or
from ..solvers.maximum import solve_max
from ..solvers.worst import solve_worst

_OPTIONS = ("method", "rtol", "atol", "max_rounds", "key", "mesh", "history", "progress")
# A pass over a centred copy is faster, so a table of up to so many numbers gets one.
_MOST_COPIED = 2**24


def _viewed(array: Any, change: Callable[[Any], Any]) -> Any:
    """`change(array)`, without compiling it for this shape if that can be helped."""
    is_viewed = isinstance(array, Array) and suits_host(array)
    return placed_like(array, change(np.asarray(array))) if is_viewed else change(array)


def where_it_runs(tables: PyTree, options: PyTree) -> PyTree:
    """`tables` as constants, and on the host if the whole fit can run there. Then a new shape compiles nothing."""
    if is_sparse(jax.tree.leaves(tables)[0]):
        return to_host(tables)
    tables = held_fixed(tables)
    return to_host(tables) if suits_host(tables) and not is_traced(options) else jax.tree.map(jnp.asarray, tables)


def as_table(value: Any, name: str) -> Any:
    """`as_array`, but a NumPy array of floats that will be worked on where it lies is not copied."""
    value = np.asarray(value) if isinstance(value, np.memmap) else value
    is_ready = type(value) is np.ndarray and value.dtype in (np.float32, jax.dtypes.canonicalize_dtype(np.float64))
    return value if is_ready and suits_host(value) else as_array(value, name)


def as_dense_matrix(value: Any, name: str) -> Array:
    """A table with at least one row and column. A vector is one column."""
    matrix = as_table(value, name)
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise ValueError(f"{name} must be a matrix that is not empty, but has shape {matrix.shape}.")
    return matrix if matrix.ndim == 2 else _viewed(matrix, lambda array: array[:, None])


def as_matrix(value: Any, name: str, options: dict[str, Any], *others: PyTree) -> Any:
    """The same, but a sparse one stays so if the default method runs, and none of the fit's arguments is traced."""
    stays = can_stay_sparse(value, options) and not (is_staging() or is_traced((value, options, others)))
    return in_row_format(value, name) if stays else as_dense_matrix(value, name)


def as_column(column: Any, name: str, rows: int, other: str) -> Any:
    """One entry for each row, from shape (N,) or (N, 1)."""
    if column.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one entry for each of the {rows} rows of {other}, but has shape {column.shape}."
        )
    return column if column.ndim == 1 else _viewed(column, lambda array: array[:, 0])


def in_one_precision(*arrays: Array) -> list[Array]:
    dtype = working_dtype([array.data if is_sparse(array) else array for array in arrays])  # type: ignore[attr-defined]
    return [
        array
        if array.dtype == dtype and not getattr(array, "weak_type", False)
        else _viewed(array, lambda a: a.astype(dtype))
        for array in arrays
    ]


def split_options(options: dict[str, Any], table: Any) -> tuple[Any, Any, int, dict[str, Any]]:
    """rtol, atol, the block size for passes over `table`, and the options that go to the solver as they are."""
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(f"Unknown option {name!r}. The options are {', '.join(_OPTIONS)}.")
    rest = dict(options)
    rtol, atol = rest.pop("rtol", None), rest.pop("atol", None)
    check_number("rtol", rtol, zero_allowed=True)
    check_number("atol", atol, zero_allowed=True)
    rest["mesh"] = None if is_sparse(table) else find_mesh(rest.get("mesh"), table)
    block = num_rows(table) if rest["mesh"] or is_sparse(table) else cache_block(table)
    return default_rtol(table) if rtol is None else rtol, atol, block, rest


def reads_rows_itself(method: Method | None = None, mesh: Any = None, **_: Any) -> bool:
    """Whether `solve_affine` needs no traced loss, and so no plain array."""
    return isinstance(method, WorkingSet | None) and mesh is None


def solve_affine(
    losses: AffineLosses,
    *,
    method: Method | None = None,
    mesh: Any = None,
    history: bool = False,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """The largest of `losses`, minimized from zero. The result is on the host if they are."""
    start = namespace(losses.offsets).zeros_like(losses.penalty)
    check_method(method or WorkingSet(), "minimize_max")
    if reads_rows_itself(method, mesh):
        return solve_worst(losses, start, flat_layout(start), method, options, history, progress)[0]
    args = (losses.basis, losses.penalty, losses.is_absolute)
    more: dict[str, Any] = {"method": method, "mesh": mesh, "history": history, "progress": progress}
    solution = solve_max(affine_loss, start, (losses.design, losses.offsets), args, **more, **options)
    return to_host(solution) if on_host(losses) and mesh is None else solution


def restate(
    inner: Solution,
    x: PyTree,
    value: Array,
    gap: Array,
    tolerances: tuple[Any, Any, Array],
    convert: Callable[[Array, Array], tuple[Array, Array]],
    **shown: Any,
) -> Solution:
    """The solution with a global gap in the user's units, and judged again on those.

    `tolerances` is rtol, atol and the value that is zero to rounding. `convert` takes the inner problem's value and
    gap to the user's, for the history.
    """
    xp = namespace(value)
    gap, history = xp.where(xp.isnan(gap), np.inf, gap), inner.history
    evidence: Evidence = shown_by(inner.status)._replace(**{"error": gap, "non_finite": ~xp.isfinite(value)} | shown)
    status = judge(evidence, value, tolerance_of(*tolerances[:2], abs(value), tolerances[2]))
    if history is not None:
        values, gaps = convert(history.value, history.gap)
        last = xp.arange(values.size) >= history.length - 1
        history = dataclasses.replace(history, value=xp.where(last, value, values), gap=xp.where(last, gap, gaps))
    x = jax.tree.map(finite_or, x)
    return replace(inner, x=x, value=value, gap=gap, radius=xp.full_like(gap, np.inf), status=status, history=history)


def centred(points: Any, may_be_lazy: bool) -> tuple[Any, Array, Array]:
    """The rows' offsets from their mean, in units of the longest (1 if that is 0); the mean; and that unit.

    Of a sparse table only the columns that are mostly full are centred. A large dense one on the host is not copied.
    """
    if is_sparse(points):
        offsets, center = without_offsets(points)
    elif may_be_lazy and namespace(points) is np and points.size > _MOST_COPIED:
        lazy = LazyRows.centring(points)
        return lazy, lazy.center, lazy.unit
    else:
        # Offsets from the first row keep their digits when the data is far from the origin.
        center = points[0] + (points - points[0]).mean(axis=0)
        offsets = points - center
    spread = positive_or(row_norms(offsets).max())
    offsets /= spread
    return offsets, center, spread
