"""Linear maps that keep their structure. Under `jit` the entries are traced, and the pattern is static."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..core.control import record, static, sum_at
from ..core.linear import gram
from ..kernels.numerics import namespace

# Past this share of nonzeros, a dense product is faster than gathering entries.
_DENSE_SHARE = 1 / 8
# Up to this many entries, the cost of a call outweighs that of the zeros.
_SMALL = 2**12


def _runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges start, …, start + count − 1, joined."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def _one_run(rows: np.ndarray) -> tuple[slice, tuple[int, int]] | None:
    """If `rows` are consecutive but for −1 at either end: those, and the counts of −1."""
    kept = np.flatnonzero(rows >= 0)
    if not len(kept) or not np.array_equal(rows[kept[0] : kept[-1] + 1], rows[kept[0]] + np.arange(len(kept))):
        return None
    return slice(rows[kept[0]], rows[kept[-1]] + 1), (int(kept[0]), int(len(rows) - 1 - kept[-1]))


class Pattern:
    """Where the entries of a sparse map lie, in the order of their rows and then their columns."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.shape, self.rows.tobytes(), self.columns.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Pattern)
            and self.shape == other.shape
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.rows, minlength=self.shape[0])

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.counts)])

    @functools.cached_property
    def is_selection(self) -> bool:
        """Whether each row has one entry."""
        return len(self.rows) == self.shape[0] and bool((self.counts == 1).all())

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return self.is_selection and self.shape[0] == self.shape[1] and np.array_equal(self.rows, self.columns)

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of entries that share a row, and the place of their product in the Gram matrix."""
        counts = self.counts[self.rows]
        left, right = np.repeat(np.arange(len(counts)), counts), _runs(self.starts[self.rows], counts)
        return left, right, self.columns[left] * self.shape[1] + self.columns[right]

    @functools.cached_property
    def width(self) -> int:
        """The farthest apart that two entries of one row lie."""
        return int((self.columns - self.columns[self.starts[self.rows]]).max(initial=0))

    @functools.cached_property
    def lower_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `pairs` on and under the diagonal, with their places in LAPACK's banded storage."""
        left, right = (side[self.pairs[0] >= self.pairs[1]] for side in self.pairs[:2])
        return left, right, (self.columns[left] - self.columns[right]) * self.shape[1] + self.columns[right]


@record
class Sparse:
    """Covers the identity, a diagonal and a selection of the unknowns too."""

    values: Any
    pattern: Pattern = static()

    @staticmethod
    def of(values: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Sparse":
        """From entries in any order. Those in one place add up."""
        places = rows.astype(np.int64) * shape[1] + columns
        if not (places[1:] > places[:-1]).all():
            places, order = np.unique(places, return_inverse=True)
            values, (rows, columns) = sum_at(len(places), order, values), np.divmod(places, shape[1])
        return Sparse(values, Pattern(rows, columns, shape))

    @staticmethod
    def selecting(columns: np.ndarray, size: int, values: Any) -> "Sparse":
        return Sparse(values, Pattern(np.arange(len(columns)), columns, (len(columns), size)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def _spread(self, by_row: Any) -> Array:
        return by_row if self.pattern.is_selection else by_row[self.pattern.rows]

    def dot(self, x: Any) -> Array:
        terms = self.values * (x if self.pattern.is_diagonal else x[self.pattern.columns])
        return terms if self.pattern.is_selection else sum_at(self.shape[0], self.pattern.rows, terms)

    def transposed_dot(self, y: Any) -> Array:
        terms = self.values * self._spread(y)
        return terms if self.pattern.is_diagonal else sum_at(self.shape[1], self.pattern.columns, terms)

    def entrywise(self, fn: Any) -> "Sparse":
        """With `abs` or a square applied to each entry."""
        return Sparse(fn(self.values), self.pattern)

    def scaled(self, by_row: Any) -> "Sparse":
        return Sparse(self.values * self._spread(by_row), self.pattern)

    def take(self, rows: np.ndarray) -> "Sparse":
        """Those rows. −1 stands for a row of zeros."""
        counts = np.where(rows < 0, 0, self.pattern.counts[rows])
        entries = _runs(self.pattern.starts[rows], counts)
        places = np.repeat(np.arange(len(rows)), counts), self.pattern.columns[entries]
        return Sparse(self.values[entries], Pattern(*places, (len(rows), self.shape[1])))

    def widened(self, size: int, first: int = 0) -> "Sparse":
        """As a map of `size` unknowns, of which its own start at `first`."""
        return Sparse(self.values, Pattern(self.pattern.rows, self.pattern.columns + first, (self.shape[0], size)))

    def array(self) -> Array:
        places = self.pattern.rows * self.shape[1] + self.pattern.columns
        return sum_at(self.shape[0] * self.shape[1], places, self.values).reshape(self.shape)

    def for_scipy(self) -> Any:
        return scipy.sparse.csr_array((self.values, self.pattern.columns, self.pattern.starts), self.shape)

    def gram(self, weights: Any) -> Array:
        """mapᵀ·diag(weights)·map."""
        size, counts = self.shape[1], self.pattern.counts
        if namespace(self.values, weights) is np and counts @ counts > 4 * _SMALL:
            return gram(self.for_scipy(), weights)
        if counts @ counts > self.shape[0] * size:
            return gram(self.array(), weights)
        left, right, places = self.pattern.pairs
        return sum_at(size**2, places, self.scaled(weights).values[left] * self.values[right]).reshape(size, size)

    def gram_diagonal(self, weights: Any) -> Array:
        return self.entrywise(lambda entry: entry * entry).transposed_dot(weights)

    def bands(self, weights: Any, width: int) -> Array:
        """The diagonal of its `gram`, and that many under it."""
        left, right, places = self.pattern.lower_pairs
        products = self.scaled(weights).values[left] * self.values[right]
        return sum_at((width + 1) * self.shape[1], places, products).reshape(width + 1, -1)


@record
class Dense:
    """diag(scale)·matrix. The scale stands apart so that the user's data is not copied."""

    matrix: Any
    scale: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def dot(self, x: Any) -> Array:
        return self.matrix @ x if self.scale is None else self.scale * (self.matrix @ x)

    def transposed_dot(self, y: Any) -> Array:
        return (y if self.scale is None else self.scale * y) @ self.matrix

    def entrywise(self, fn: Any) -> "Dense":
        return Dense(fn(self.matrix), None if self.scale is None else fn(self.scale))

    def scaled(self, by_row: Any) -> "Dense":
        return Dense(self.matrix, by_row if self.scale is None else self.scale * by_row)

    def take(self, rows: np.ndarray) -> "Dense":
        if len(rows) == self.shape[0] and np.array_equal(rows, np.arange(len(rows))):
            return self
        if namespace(self.matrix) is jnp and (run := _one_run(rows)):  # a gather costs more to compile, and to run
            part = lambda array: namespace(array).pad(array[run[0]], [run[1], (0, 0)][: array.ndim])
            return Dense(part(self.matrix), None if self.scale is None else part(self.scale))
        taken = Dense(self.matrix[rows], None if self.scale is None else self.scale[rows])
        return taken if (rows >= 0).all() else taken.scaled((rows >= 0).astype(self.matrix.dtype))

    def widened(self, size: int, first: int = 0) -> "Dense":
        after = size - first - self.shape[1]
        if first == after == 0:
            return self
        return Dense(namespace(self.matrix).pad(self.matrix, ((0, 0), (first, after))), self.scale)

    def array(self) -> Array:
        return self.matrix if self.scale is None else self.scale[:, None] * self.matrix

    def gram(self, weights: Any) -> Array:
        return gram(self.matrix, weights if self.scale is None else weights * self.scale * self.scale)

    def gram_diagonal(self, weights: Any) -> Array:
        weights = weights if self.scale is None else weights * self.scale * self.scale
        return namespace(weights, self.matrix).einsum("i,ij,ij->j", weights, self.matrix, self.matrix)


Map: TypeAlias = Dense | Sparse


def is_selection(matrix: Map | None) -> bool:
    return isinstance(matrix, Sparse) and matrix.pattern.is_selection


def in_best_form(matrix: Map) -> Map:
    """Dense where that is faster. A selection stays one, since its zeros can be hit exactly."""
    if isinstance(matrix, Dense) or is_selection(matrix):
        return matrix
    entries = matrix.shape[0] * matrix.shape[1]
    return Dense(matrix.array()) if entries <= max(_SMALL, len(matrix.values) / _DENSE_SHARE) else matrix


def as_sparse(matrix: Map) -> Sparse:
    """Without the entries that are known to be zero."""
    if isinstance(matrix, Dense):
        array = matrix.array()
        rows, columns = np.nonzero(array if namespace(array) is np else np.ones(array.shape, bool))
        return Sparse(array[rows, columns], Pattern(rows, columns, matrix.shape))
    if namespace(matrix.values) is jnp or (kept := matrix.values != 0).all():
        return matrix
    return Sparse(matrix.values[kept], Pattern(matrix.pattern.rows[kept], matrix.pattern.columns[kept], matrix.shape))


def add(maps: Sequence[Map]) -> Map:
    if len(maps) == 1:
        return maps[0]
    sparse = [one for one in maps if isinstance(one, Sparse)]
    if len(sparse) < len(maps):
        return Dense(functools.reduce(lambda a, b: a + b, (one.array() for one in maps)))
    values = [one.values for one in sparse]
    rows, columns = (np.concatenate([getattr(one.pattern, name) for one in sparse]) for name in ("rows", "columns"))
    return Sparse.of(namespace(*values).concatenate(values), rows, columns, maps[0].shape)


def compose(outer: Map, inner: Map) -> Map:
    """outer·inner."""
    if isinstance(outer, Sparse):
        pattern, count = outer.pattern, outer.shape[0]
        if pattern.is_selection:
            return (inner if pattern.is_diagonal else inner.take(pattern.columns)).scaled(outer.values)
        if isinstance(inner, Sparse):
            terms = inner.take(pattern.columns).scaled(outer.values)
            places = pattern.rows[terms.pattern.rows], terms.pattern.columns
            return Sparse.of(terms.values, *places, (count, inner.shape[1]))
        if count * outer.shape[1] > max(_SMALL, len(outer.values) / _DENSE_SHARE):
            if namespace(outer.values) is np and namespace(inner.matrix) is np and namespace(inner.array()) is np:
                return Dense(outer.for_scipy() @ inner.array())
            terms = outer.values[:, None] * inner.array()[pattern.columns]
            return Dense(jnp.zeros((count, inner.shape[1]), terms.dtype).at[pattern.rows].add(terms))
        outer = Dense(outer.array())
    if isinstance(inner, Dense):
        left = outer.matrix if inner.scale is None else outer.matrix * inner.scale
        return Dense(left @ inner.matrix, outer.scale)
    if inner.pattern.is_diagonal:
        is_identity = namespace(inner.values) is np and (inner.values == 1).all()
        return outer if is_identity else Dense(outer.matrix * inner.values, outer.scale)
    if len(np.unique(inner.pattern.columns)) < _DENSE_SHARE * inner.shape[1]:
        return compose(as_sparse(outer), inner)
    return Dense(compose(transposed(inner), Dense(outer.matrix.T)).array().T, outer.scale)


def transposed(matrix: Map) -> Map:
    if isinstance(matrix, Dense):
        return Dense(matrix.array().T)
    return Sparse.of(matrix.values, matrix.pattern.columns, matrix.pattern.rows, matrix.shape[::-1])


def summing(targets: np.ndarray, count: int, values: Any) -> Sparse:
    """The map that adds values·x into the entries `targets`. Those at −1 are left out."""
    order = np.argsort(targets, kind="stable")
    order = order[targets[order] >= 0]
    return Sparse(values[order], Pattern(targets[order], order, (count, len(targets))))


@functools.lru_cache(maxsize=16)
def _over_pieces(pieces: int, count: int) -> Pattern:
    places = np.arange(pieces * count)
    return Pattern(places // pieces, places.reshape(pieces, count).T.ravel(), (count, pieces * count))


def mixed(rows: Map, shares: Array) -> Map:
    """For rows that come piece after piece, the sum over the pieces of shares·rows."""
    if len(shares) == 1:
        return rows.scaled(shares[0])
    if isinstance(rows, Sparse):
        return in_best_form(compose(Sparse(shares.T.ravel(), _over_pieces(*shares.shape)), rows))
    shares = shares if rows.scale is None else shares * rows.scale.reshape(shares.shape)
    if shares.shape[1] == 1:
        return Dense(shares.T @ rows.matrix)
    return Dense(namespace(shares, rows.matrix).einsum("pg,pgn->gn", shares, rows.matrix.reshape(*shares.shape, -1)))
