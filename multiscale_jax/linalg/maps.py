"""Linear maps that keep their structure. Under `jit` the entries are traced, and the pattern is static."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..core.control import is_traced, record, static, sum_at
from ..core.linear import gram
from ..kernels.numerics import namespace, norm, positive_or
from .pattern import Pattern

# Past this share of nonzeros, a dense product is faster than gathering entries.
_DENSE_SHARE = 1 / 8
# Up to this many entries, the cost of a call outweighs that of the zeros.
_SMALL = 2**12
# The rounding of a running sum grows as the root of its length. Past this, it exceeds what a certificate allows.
_LONG_SUM = 128


def _one_run(rows: np.ndarray) -> tuple[slice, tuple[int, int]] | None:
    """If `rows` are consecutive but for −1 at either end: those, and the counts of −1."""
    kept = np.flatnonzero(rows >= 0)
    if not len(kept) or not np.array_equal(rows[kept[0] : kept[-1] + 1], rows[kept[0]] + np.arange(len(kept))):
        return None
    return slice(rows[kept[0]], rows[kept[-1]] + 1), (int(kept[0]), int(len(rows) - 1 - kept[-1]))


def _is_better_dense(shape: tuple[int, int], entries: Any) -> bool:
    return shape[0] * shape[1] <= max(_SMALL, entries / _DENSE_SHARE)


def _placed(values: Any, pattern: Pattern, places: np.ndarray | None) -> "Sparse":
    return Sparse(values if places is None else sum_at(len(pattern.rows), places, values), pattern)


@record
class Sparse:
    """Covers the identity, a diagonal and a selection of the unknowns too."""

    values: Any
    pattern: Pattern = static()

    @staticmethod
    def of(values: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Sparse":
        """From entries in any order. Those in one place add up."""
        return _placed(values, *Pattern.of(rows, columns, shape))

    @staticmethod
    def from_scipy(matrix: Any) -> "Sparse":
        entries = matrix.tocoo()
        return Sparse.of(entries.data, entries.row.astype(np.intp), entries.col.astype(np.intp), matrix.shape)

    @staticmethod
    def selecting(columns: np.ndarray, size: int, values: Any) -> "Sparse":
        return Sparse(values, Pattern(np.arange(len(columns)), columns, (len(columns), size)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def _spread(self, by_row: Any) -> Array:
        return by_row if self.pattern.is_selection else by_row[self.pattern.rows]

    def _is_large_on_host(self, vector: Any) -> bool:
        return len(self.values) > _SMALL / 4 and namespace(self.values, vector) is np

    def dot(self, x: Any) -> Array:
        pattern = self.pattern
        if pattern.is_selection:
            return self.values * (x if pattern.is_diagonal else x[pattern.columns])
        if pattern.longest <= _LONG_SUM and self._is_large_on_host(x):
            return self.for_scipy @ x
        terms = self.values * x[pattern.columns]
        if pattern.longest <= _LONG_SUM or namespace(terms) is jnp:
            return sum_at(self.shape[0], pattern.rows, terms)
        sums, has_entries = np.zeros(self.shape[0], terms.dtype), pattern.counts > 0
        sums[has_entries] = np.add.reduceat(terms, pattern.starts[:-1][has_entries])  # which adds in pairs
        return sums  # type: ignore[return-value]

    def transposed_dot(self, y: Any) -> Array:
        if self.pattern.is_diagonal:
            return self.values * y
        if self._is_large_on_host(y):
            return self._for_scipy_transposed @ y if self.pattern.longest_column <= _LONG_SUM else self.T.dot(y)
        return sum_at(self.shape[1], self.pattern.columns, self.values * self._spread(y))

    @functools.cached_property
    def T(self) -> "Sparse":
        pattern, order = self.pattern.transposed
        return Sparse(self.values[order], pattern)

    @functools.cached_property
    def for_scipy(self) -> Any:
        return scipy.sparse.csr_array((self.values, self.pattern.columns, self.pattern.starts), self.shape)

    @functools.cached_property
    def _for_scipy_transposed(self) -> Any:
        return self.for_scipy.T

    def entrywise(self, fn: Any) -> "Sparse":
        """With `abs` or a square applied to each entry."""
        return Sparse(fn(self.values), self.pattern)

    def scaled(self, by_row: Any) -> "Sparse":
        return Sparse(self.values * self._spread(by_row), self.pattern)

    def take(self, rows: np.ndarray) -> "Sparse":
        """Those rows. −1 stands for a row of zeros."""
        pattern, entries = self.pattern.taken(rows)
        return Sparse(self.values[entries], pattern)

    def halves(self) -> tuple["Sparse", "Sparse"]:
        split = lambda: [self.pattern.taken(rows)[0] for rows in np.arange(self.shape[0]).reshape(2, -1)]
        first, second = self.pattern.planned("halves", (), split)
        return Sparse(self.values[: len(first.rows)], first), Sparse(self.values[len(first.rows) :], second)

    def widened(self, size: int, first: int = 0) -> "Sparse":
        """As a map of `size` unknowns, of which its own start at `first`."""
        return Sparse(self.values, Pattern(self.pattern.rows, self.pattern.columns + first, (self.shape[0], size)))

    def array(self) -> Array:
        places = self.pattern.rows * self.shape[1] + self.pattern.columns
        return sum_at(self.shape[0] * self.shape[1], places, self.values).reshape(self.shape)

    @property
    def whole(self) -> Array:
        """`array()`, which on the host is made once."""
        return self._kept_array if namespace(self.values) is np else self.array()

    _kept_array = functools.cached_property(array)

    def gram(self, weights: Any) -> Array:
        """mapᵀ·diag(weights)·map."""
        size, pattern = self.shape[1], self.pattern
        if not pattern.is_selection:
            products = pattern.counts @ pattern.counts
            if namespace(self.values, weights) is np and products > 4 * _SMALL:
                return gram(self.for_scipy, weights)
            if products > self.shape[0] * size:
                return gram(self.array(), weights)

        def plan() -> tuple[np.ndarray, ...]:
            left, right = pattern.pairs(pattern)
            return left, right, pattern.rows[left], pattern.columns[left] * size + pattern.columns[right]

        left, right, rows, places = pattern.planned("gram", (), plan)
        return sum_at(size**2, places, self.values[left] * weights[rows] * self.values[right]).reshape(size, size)

    def gram_diagonal(self, weights: Any) -> Array:
        return sum_at(self.shape[1], self.pattern.columns, self.values * self._spread(weights) * self.values)

    def row_lengths(self) -> Array:
        sums = positive_or(sum_at(self.shape[0], self.pattern.rows, abs(self.values)))
        return sums * sum_at(self.shape[0], self.pattern.rows, self.scaled(1 / sums).values ** 2) ** 0.5


@record
class Dense:
    """diag(scale)·matrix. The scale stands apart so that the user's data is not copied."""

    matrix: Any
    scale: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def dot(self, x: Any) -> Array:
        return self.matrix @ x if self.scale is None else self.scale * (self.matrix @ x)

    def transposed_dot(self, y: Any) -> Array:
        return (y if self.scale is None else self.scale * y) @ self.matrix

    @property
    def T(self) -> "Dense":
        return Dense(self.array().T)

    def entrywise(self, fn: Any) -> "Dense":
        return Dense(fn(self.matrix), None if self.scale is None else fn(self.scale))

    def scaled(self, by_row: Any) -> "Dense":
        return Dense(self.matrix, by_row if self.scale is None else self.scale * by_row)

    def _rows(self, rows: Any) -> "Dense":
        return Dense(self.matrix[rows], None if self.scale is None else self.scale[rows])

    def take(self, rows: np.ndarray) -> "Map":
        if len(rows) == self.shape[0] and np.array_equal(rows, np.arange(len(rows))):
            return self
        is_kept = rows >= 0
        if not _is_better_dense((len(rows), self.shape[1]), np.count_nonzero(is_kept) * self.shape[1]):
            return as_sparse(self._rows(rows[is_kept])).take(np.where(is_kept, is_kept.cumsum() - 1, -1))
        if namespace(self.matrix) is jnp and (run := _one_run(rows)):  # a gather costs more to compile, and to run
            part = lambda array: namespace(array).pad(array[run[0]], [run[1], (0, 0)][: array.ndim])
            return Dense(part(self.matrix), None if self.scale is None else part(self.scale))
        return self._rows(rows) if is_kept.all() else self._rows(rows).scaled(is_kept.astype(self.matrix.dtype))

    def halves(self) -> tuple["Dense", "Dense"]:
        return self._rows(slice(self.shape[0] // 2)), self._rows(slice(self.shape[0] // 2, None))

    def widened(self, size: int, first: int = 0) -> "Map":
        after = size - first - self.shape[1]
        if first == after == 0:
            return self
        if not _is_better_dense((self.shape[0], size), self.matrix.size):
            return as_sparse(self).widened(size, first)
        return Dense(namespace(self.matrix).pad(self.matrix, ((0, 0), (first, after))), self.scale)

    def array(self) -> Array:
        return self.matrix if self.scale is None else self.scale[:, None] * self.matrix

    whole = property(array)

    def gram(self, weights: Any) -> Array:
        return gram(self.matrix, weights if self.scale is None else weights * self.scale * self.scale)

    def gram_diagonal(self, weights: Any) -> Array:
        weights = weights if self.scale is None else weights * self.scale * self.scale
        return namespace(weights, self.matrix).einsum("i,ij,ij->j", weights, self.matrix, self.matrix)

    def row_lengths(self) -> Array:
        return norm(self.array())


Map: TypeAlias = Dense | Sparse


def identity(size: int, dtype: Any) -> Sparse:
    return Sparse.selecting(np.arange(size), size, np.ones(size, dtype))


def zeros(shape: tuple[int, int], dtype: Any) -> Sparse:
    return Sparse(np.zeros(0, dtype), Pattern(np.zeros(0, np.intp), np.zeros(0, np.intp), shape))


def is_selection(matrix: Map | None) -> bool:
    return isinstance(matrix, Sparse) and matrix.pattern.is_selection


def entries_of(matrix: Map) -> int:
    return matrix.matrix.size if isinstance(matrix, Dense) else len(matrix.values)


def in_best_form(matrix: Map) -> Map:
    """Dense where that is faster. A selection stays one, since its zeros can be hit exactly."""
    if isinstance(matrix, Dense) or is_selection(matrix):
        return matrix
    return Dense(matrix.array()) if _is_better_dense(matrix.shape, len(matrix.values)) else matrix


def from_array(array: Any) -> Map:
    """Sparse if it is known to be mostly zeros. Most arrays show in a few rows that they are not."""
    is_sparse = lambda part: 2 * int(namespace(part).count_nonzero(part)) < _DENSE_SHARE * part.size
    is_known = not is_traced(array) and array.size > _SMALL
    if is_known and is_sparse(array[:: max(1, len(array) // 16)][-15:]) and is_sparse(array):
        return as_sparse(Dense(array))
    return Dense(array)


def as_sparse(matrix: Map) -> Sparse:
    """Without the entries that are known to be zero."""
    if isinstance(matrix, Dense):
        array = matrix.array().ravel()
        if is_traced(array):
            return Sparse(array, Pattern.full(matrix.shape))
        kept = np.asarray(namespace(array).flatnonzero(array != 0), np.intp)
        return Sparse(array[kept], Pattern(*np.divmod(kept, matrix.shape[1]), matrix.shape))
    if is_traced(matrix.values) or (kept := np.asarray(matrix.values != 0)).all():
        return matrix
    return Sparse(matrix.values[kept], Pattern(matrix.pattern.rows[kept], matrix.pattern.columns[kept], matrix.shape))


def add(maps: Sequence[Map]) -> Map:
    if len(maps) == 1:
        return maps[0]
    sparse = [one for one in maps if isinstance(one, Sparse)]
    if len(sparse) < len(maps):
        return Dense(functools.reduce(lambda a, b: a + b, (one.array() for one in maps)))
    values, patterns = [one.values for one in sparse], [one.pattern for one in sparse]
    joined = lambda name: np.concatenate([getattr(pattern, name) for pattern in patterns])
    plan = patterns[0].planned("add", patterns, lambda: Pattern.of(joined("rows"), joined("columns"), maps[0].shape))
    return _placed(namespace(*values).concatenate(values), *plan)


def stacked(maps: Sequence[Map]) -> Map:
    """The rows of one after those of another."""
    shape = sum(one.shape[0] for one in maps), maps[0].shape[1]
    if len(maps) == 1:
        return maps[0]
    if any(isinstance(one, Dense) for one in maps) and _is_better_dense(shape, sum(map(entries_of, maps))):
        arrays = [one.array() for one in maps]
        return Dense(namespace(*arrays).concatenate(arrays))
    sparse, firsts = list(map(as_sparse, maps)), np.cumsum([0, *(one.shape[0] for one in maps)])
    rows = np.concatenate([one.pattern.rows + first for one, first in zip(sparse, firsts, strict=False)])
    values, columns = [one.values for one in sparse], np.concatenate([one.pattern.columns for one in sparse])
    return Sparse(namespace(*values).concatenate(values), Pattern(rows, columns, shape))


def _product_plan(outer: Pattern, inner: Pattern) -> tuple:
    terms, entries = inner.taken(outer.columns)
    shape = outer.shape[0], inner.shape[1]
    return terms.rows, entries, *Pattern.of(outer.rows[terms.rows], terms.columns, shape)


def compose(outer: Map, inner: Map) -> Map:
    """outer·inner."""
    if isinstance(outer, Sparse):
        pattern, count = outer.pattern, outer.shape[0]
        if pattern.is_diagonal:
            return inner.scaled(outer.values)
        if isinstance(inner, Sparse):
            if inner.pattern.is_diagonal:
                return Sparse(outer.values * inner.values[pattern.columns], pattern)
            plan = inner.pattern.planned("compose", [pattern], lambda: _product_plan(pattern, inner.pattern))
            return _placed(outer.values[plan[0]] * inner.values[plan[1]], *plan[2:])
        if pattern.is_selection:
            return inner.take(pattern.columns).scaled(outer.values)
        if not _is_better_dense((count, inner.shape[1]), np.count_nonzero(pattern.counts) * inner.shape[1]):
            return compose(outer, as_sparse(inner))
        if not _is_better_dense(outer.shape, len(outer.values)):
            if namespace(outer.values) is np and namespace(inner.matrix) is np and namespace(inner.array()) is np:
                return Dense(outer.for_scipy @ inner.array())
            terms = outer.values[:, None] * inner.array()[pattern.columns]
            return Dense(jnp.zeros((count, inner.shape[1]), terms.dtype).at[pattern.rows].add(terms))
        outer = Dense(outer.array())
    if isinstance(inner, Dense):
        left = outer.matrix if inner.scale is None else outer.matrix * inner.scale
        return Dense(left @ inner.matrix, outer.scale)
    if inner.pattern.is_diagonal:
        is_identity = namespace(inner.values) is np and (inner.values == 1).all()
        return outer if is_identity else Dense(outer.matrix * inner.values, outer.scale)
    is_read = np.bincount(inner.pattern.columns, minlength=inner.shape[1]) > 0
    if is_read.sum() >= _DENSE_SHARE * inner.shape[1]:
        return Dense(compose(inner.T, Dense(outer.matrix.T)).array().T, outer.scale)
    read, shape = np.flatnonzero(is_read), (outer.shape[0], inner.shape[1])
    narrow = as_sparse(Dense(compose(inner.T.take(read), Dense(outer.matrix.T)).array().T, outer.scale))
    return Sparse(narrow.values, Pattern(narrow.pattern.rows, read[narrow.pattern.columns], shape))


def summing(targets: np.ndarray, count: int, values: Any) -> Sparse:
    """The map that adds values·x into the entries `targets`. Those at −1 are left out."""
    order = np.argsort(targets, kind="stable")
    order = order[targets[order] >= 0]
    return Sparse(values[order], Pattern(targets[order], order, (count, len(targets))))


def mixed(rows: Map, shares: Array) -> Map:
    """For rows that come piece after piece, the sum over the pieces of shares·rows."""
    if len(shares) == 1:
        return rows.scaled(shares[0])
    if isinstance(rows, Sparse):
        pattern, count = rows.pattern, shares.shape[1]
        plan = lambda: Pattern.of(pattern.rows % count, pattern.columns, (count, rows.shape[1]))
        terms = rows.scaled(shares.ravel()).values
        return in_best_form(_placed(terms, *pattern.planned(("mixed", count), (), plan)))
    shares = shares if rows.scale is None else shares * rows.scale.reshape(shares.shape)
    if shares.shape[1] == 1:
        return Dense(shares.T @ rows.matrix)
    return Dense(namespace(shares, rows.matrix).einsum("pg,pgn->gn", shares, rows.matrix.reshape(*shares.shape, -1)))
