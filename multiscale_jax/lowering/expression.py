"""An array that is linear in x and in the results of atoms."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..atoms.atom import Atom
from ..atoms.polyhedral import Hinge
from ..core.control import is_traced, sum_at
from ..kernels.numerics import namespace
from ..linalg.maps import Dense, Map, Sparse, add, as_sparse, compose, entries_of, identity, stacked, summing, zeros
from ..linalg.recurrence import Recurrence

# The most entries of a map that is made whole.
MOST_ENTRIES = 2**26
# A map with fewer entries or columns is cheap however it is written. A larger one is not multiplied out, if that would
# make it this many times as large as its factors.
_LARGE, _WIDE, _SWOLLEN = 2**18, 200, 8


class Unreadable(Exception):
    """The program computes something that the standard form cannot hold. Its text, if any, names that."""


@dataclasses.dataclass(eq=False)
class Term:
    """An atom and its argument, which is flat, piece after piece."""

    atom: Atom
    argument: "Expression"
    count: int  # of its results
    is_sound: Any = np.True_  # whether the atom is what the program computes, which may depend on traced data
    operation: str = ""  # of the program, that it stands for
    limits: Callable[[], tuple[Any, Any]] | None = None  # on its results, if its atom does not know them

    def results(self) -> "Expression":
        dtype = self.argument.offset.dtype
        return Expression({self: identity(self.count, dtype)}, np.zeros(self.count, dtype))

    @functools.cached_property
    def has_kinks(self) -> bool:
        return self.atom.cone is not None or self.argument.has_kinks

    @functools.cached_property
    def span(self) -> tuple[Any, Any]:
        """Limits on its results, whatever x is."""
        if self.limits is not None:
            return self.limits()
        return self.atom.span(*(side.reshape(self.atom.pieces, -1) for side in span(self.argument)))


@dataclasses.dataclass(eq=False)
class Latent:
    """Unknowns that the form adds to x. With a `drive` they are tied by equalities: to it, or to its `recurrence`."""

    count: int
    drive: Any = None  # an `Expression`
    recurrence: Any = None  # a `Recurrence`

    def expression(self, dtype: Any) -> "Expression":
        return Expression({self: identity(self.count, dtype)}, np.zeros(self.count, dtype))


@dataclasses.dataclass(eq=False)
class Expression:
    """offset + Σ map·source, flattened. The source `None` is x."""

    maps: dict[Term | Latent | None, Map]
    offset: Any

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def terms(self) -> list[Term]:
        return [source for source in self.maps if isinstance(source, Term)]

    @property
    def has_linear_part(self) -> bool:
        return len(self.terms) < len(self.maps)

    @property
    def has_kinks(self) -> bool:
        return any(term.has_kinks for term in self.terms)

    def _changed(self, change: Callable[[Map], Map], offset: Any) -> "Expression":
        return _without_cancelled_kinks({source: change(matrix) for source, matrix in self.maps.items()}, offset)

    def as_unknowns(self) -> "Expression":
        """The same, as unknowns of its own if it is affine."""
        if self.terms:
            return self
        once = Recurrence(zeros((self.size,) * 2, self.offset.dtype), 1)
        return Latent(self.size, self, once).expression(self.offset.dtype)

    def _before(self, count: int, entries: int, uses: Callable[[], np.ndarray]) -> "Expression":
        """Ready for a map of so many rows and entries, which `uses` each of its own so often.

        A long row that many others read, as in x − mean(x) or F·(Fᵀ·x), gets an unknown.
        """
        wide = [rows for rows in self.maps.values() if rows.shape[1] > _WIDE and count * rows.shape[1] > _LARGE]
        lengths = lambda rows: rows.pattern.counts if isinstance(rows, Sparse) else np.full(self.size, rows.shape[1])
        after = sum(min(uses() @ lengths(rows), count * rows.shape[1]) for rows in wide)
        is_swollen = after > max(_LARGE, _SWOLLEN * (entries + sum(map(entries_of, wide))))
        return self.as_unknowns() if is_swollen else self

    def scaled(self, factors: Any) -> "Expression":
        factors = namespace(factors).broadcast_to(factors, (self.size,)).astype(self.offset.dtype)
        return self._changed(lambda matrix: matrix.scaled(factors), self.offset * factors)

    def shifted(self, shifts: Any) -> "Expression":
        return Expression(self.maps, self.offset + shifts)

    def take(self, places: np.ndarray) -> "Expression":
        """−1 takes a zero."""
        if len(places) == self.size and np.array_equal(places, np.arange(self.size)):
            return self
        own = self._before(len(places), len(places), lambda: np.bincount(places[places >= 0], minlength=self.size))
        offset = namespace(own.offset).where(places < 0, 0, own.offset[places])
        return own._changed(lambda matrix: matrix.take(places), offset)

    def mapped(self, outer: Map) -> "Expression":
        is_dense, (count, inner) = isinstance(outer, Dense), outer.shape
        uses = lambda: np.full(inner, count) if is_dense else np.bincount(as_sparse(outer).pattern.columns, None, inner)
        own = self._before(count, entries_of(outer), uses)
        is_linear = namespace(own.offset) is np and not own.offset.any() and (is_dense or is_traced(outer))
        offset = np.zeros(count, own.offset.dtype) if is_linear else outer.dot(own.offset)
        return own._changed(lambda matrix: compose(outer, matrix), offset)

    def __neg__(self) -> "Expression":
        return self.scaled(-1)


def _without_cancelled_kinks(maps: dict, offset: Any) -> Expression:
    """While their weights are known to be zero. A traced factor would hide that."""
    for source, link in list(maps.items()):
        if isinstance(source, Term) and source.has_kinks:
            maps[source] = link = as_sparse(link) if isinstance(link, Sparse) or not is_traced(link) else link
            if not entries_of(link):
                del maps[source]
    return Expression(maps, offset)


def total(parts: Sequence[Expression]) -> Expression:
    sources = dict.fromkeys(source for part in parts for source in part.maps)
    maps = {source: add([part.maps[source] for part in parts if source in part.maps]) for source in sources}
    return _without_cancelled_kinks(maps, functools.reduce(lambda a, b: a + b, (part.offset for part in parts)))


def joined(parts: Sequence[Expression]) -> Expression:
    """One after another."""
    parts = [part for part in parts if part.size]
    sources = {source: matrix.shape[1] for part in parts for source, matrix in part.maps.items()}
    offsets = [part.offset for part in parts]
    empty = lambda part, width: zeros((part.size, width), part.offset.dtype)
    column = lambda source, width: stacked([part.maps.get(source) or empty(part, width) for part in parts])
    maps = {source: column(source, width) for source, width in sources.items()}
    return Expression(maps, namespace(*offsets).concatenate(offsets))


def unknowns(size: int, dtype: Any) -> Expression:
    return Expression({None: identity(size, dtype)}, np.zeros(size, dtype))


def summed(entries: Expression) -> Expression:
    return entries.mapped(summing(np.zeros(entries.size, int), 1, np.ones(entries.size, entries.offset.dtype)))


def applied(atom: Atom, argument: Expression, count: int | None = None, is_sound: Any = np.True_) -> Expression:
    """The results of `atom`."""
    return Term(atom, argument, argument.size // atom.pieces if count is None else count, is_sound).results()


def absolute(entries: Expression) -> Expression:
    return applied(Hinge(np.repeat([[-1], [1]], entries.size, 1).astype(entries.offset.dtype)), entries)


def span(expression: Expression) -> tuple[Any, Any]:
    """Limits on each entry, whatever x is."""
    low = high = expression.offset
    for source, matrix in expression.maps.items():
        if not isinstance(source, Term):
            is_moved = matrix.entrywise(abs).dot(np.ones(matrix.shape[1], low.dtype)) != 0
            reach = namespace(is_moved, low).where(is_moved, np.inf, 0 * expression.offset)
            low, high = low - reach, high + reach
            continue
        link = as_sparse(matrix)
        ends = [(side + np.zeros(source.count, low.dtype)).astype(low.dtype) for side in source.span]
        xp = namespace(link.values, *ends)
        ends = [xp.where(link.values == 0, 0, link.values * side[link.pattern.columns]) for side in ends]
        added = lambda entries, link=link: sum_at(expression.size, link.pattern.rows, entries)
        low, high = low + added(xp.minimum(*ends)), high + added(xp.maximum(*ends))
    return low, high


def places_of(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)
