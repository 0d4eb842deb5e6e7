"""Sparse tables, which the fits keep on the host in SciPy's row format."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from ..kernels.numerics import namespace, norm, positive_or
from .inputs import as_array
from .variables import working_dtype

_BLOCK = 2**20  # numbers in a dense block of rows
CACHED = 2**16  # and in one that stays in the cache while it is worked on


def is_sparse(table: Any) -> bool:
    return isinstance(table, scipy.sparse.sparray)


def can_stay_sparse(value: Any, options: dict[str, Any]) -> bool:
    """Whether `value` is a sparse matrix, and a fit's `options` leave it to the default method on one device."""
    is_ours = scipy.sparse.issparse(value) or isinstance(value, sparse.BCOO | sparse.BCSR)
    is_default = options.get("method") is None and options.get("mesh") is None
    return is_ours and is_default and value.ndim == 2 and 0 not in value.shape


def in_row_format(value: Any, name: str) -> Any:
    if not scipy.sparse.issparse(value):
        value = (value.to_bcoo() if isinstance(value, sparse.BCSR) else value).update_layout(n_batch=0, n_dense=0)
        entries, places = np.asarray(value.data), np.asarray(value.indices)
        is_real = (places < value.shape).all(axis=1)  # padding points past the end
        value = scipy.sparse.coo_array((entries[is_real], places[is_real].T), value.shape)
    dtype = as_array(np.zeros(1, value.dtype), name).dtype
    table = scipy.sparse.csr_array(value, dtype=dtype if dtype.kind != "f" else working_dtype([np.zeros(1, dtype)]))
    # SciPy merges repeated entries in place, and the user's matrix must stay as it is.
    return table if table.has_canonical_format else table.tocoo().tocsr()


def dense_rows(table: Any, rows: Any) -> Any:
    return table[rows].toarray() if is_sparse(table) else table[rows]


def row_blocks(table: Any, numbers: int = _BLOCK) -> list[slice]:
    """Runs of rows that are small enough to be dense."""
    count = max(1, numbers // table.shape[1])
    return [slice(start, start + count) for start in range(0, table.shape[0], count)]


def for_each_row(fn: Callable[[Any], Any], table: Any) -> Any:
    """`fn(table)` on the host, for a function that takes each row of a dense table to one number."""
    return np.concatenate([fn(table[rows]) for rows in row_blocks(table, CACHED)])


def term_sizes(table: Any, sizes: Any) -> Any:
    """|table|·sizes, without a copy of a dense table."""
    if isinstance(table, Array):
        return (abs(table) * sizes).sum(axis=1)
    return np.concatenate(
        [abs(table[rows]) @ sizes for rows in ([slice(None)] if is_sparse(table) else row_blocks(table))]
    )


def column_term_sizes(table: Any, sizes: Any) -> Any:
    """sizes·|table| likewise."""
    if isinstance(table, Array):
        return (sizes[:, None] * abs(table)).sum(axis=0)
    return sum(sizes[rows] @ abs(table[rows]) for rows in ([slice(None)] if is_sparse(table) else row_blocks(table)))


def row_norms(table: Any) -> Any:
    if not is_sparse(table):
        return norm(table)
    peak = positive_or(abs(table.data).max(initial=0))
    return (peak * np.sqrt((table / peak).power(2).sum(axis=1))).astype(table.dtype)


def with_ones(table: Any) -> Any:
    """`table` with a last column for an intercept."""
    xp = namespace(table)
    ones = xp.ones((table.shape[0], 1), table.dtype)
    return scipy.sparse.hstack([table, ones], "csr") if is_sparse(table) else xp.concatenate([table, ones], axis=1)


def _less(table: Any, point: Any, columns: Any) -> Any:
    """`table` with `point` taken from each row, in those columns alone."""
    return table - scipy.sparse.csr_array(np.ones((table.shape[0], 1), table.dtype)) @ scipy.sparse.csr_array(
        (point * columns)[None]
    )


def _mostly_full(table: Any) -> Any:
    """Only such a column can have a mean that is larger than its spread."""
    return 2 * np.bincount(table.indices, minlength=table.shape[1]) > table.shape[0]


def without_offsets(table: Any) -> tuple[Any, Any]:
    """`table` less a central point, and that point. The entries at most double."""
    is_full = _mostly_full(table)
    center = (table.sum(axis=0, dtype=np.float64) / table.shape[0] * is_full).astype(table.dtype)
    return _less(table, center, is_full), center


def distances(table: Any, point: Any) -> Any:
    """Of each row from `point`."""
    if not is_sparse(table):
        offsets = lambda rows: norm(rows - point)
        return for_each_row(offsets, table) if namespace(table, point) is np else offsets(table)
    is_full = _mostly_full(table)
    offsets, rest = _less(table, point, is_full).astype(np.float64), (point * ~is_full).astype(np.float64)
    unit = positive_or(np.maximum(abs(offsets.data).max(initial=0), abs(rest).max()))
    offsets, rest = offsets / unit, rest / unit
    squares = offsets.power(2).sum(axis=1) - 2 * (offsets @ rest) + (rest**2).sum()
    return (unit * np.sqrt(np.maximum(squares, 0))).astype(table.dtype)
