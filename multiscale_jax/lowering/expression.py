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
from ..linalg.maps import Map, Sparse, add, as_sparse, compose, summing


class Unreadable(Exception):
    """The program computes something that the standard form cannot hold."""


@dataclasses.dataclass(eq=False)
class Term:
    """An atom and its argument, which is flat, piece after piece."""

    atom: Atom
    argument: "Expression"
    count: int  # of its results
    is_sound: Any = np.True_  # whether the atom is what the program computes, which may depend on traced data

    @functools.cached_property
    def has_kinks(self) -> bool:
        return self.atom.cone is not None or self.argument.has_kinks


@dataclasses.dataclass(eq=False)
class Expression:
    """offset + Σ map·source, flattened. The source `None` is x."""

    maps: dict[Term | None, Map]
    offset: Any

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def terms(self) -> list[Term]:
        return [source for source in self.maps if source is not None]

    @property
    def has_kinks(self) -> bool:
        return any(term.has_kinks for term in self.terms)

    def _changed(self, change: Callable[[Map], Map], offset: Any) -> "Expression":
        return Expression({source: change(matrix) for source, matrix in self.maps.items()}, offset)

    def scaled(self, factors: Any) -> "Expression":
        factors = namespace(factors).broadcast_to(factors, (self.size,)).astype(self.offset.dtype)
        return self._changed(lambda matrix: matrix.scaled(factors), self.offset * factors)

    def shifted(self, shifts: Any) -> "Expression":
        return Expression(self.maps, self.offset + shifts)

    def take(self, places: np.ndarray) -> "Expression":
        """−1 takes a zero."""
        if len(places) == self.size and np.array_equal(places, np.arange(self.size)):
            return self
        offset = namespace(self.offset).where(places < 0, 0, self.offset[places])
        return self._changed(lambda matrix: matrix.take(places), offset)

    def mapped(self, outer: Map) -> "Expression":
        is_linear = namespace(self.offset) is np and not self.offset.any() and is_traced(outer)
        offset = np.zeros(outer.shape[0], self.offset.dtype) if is_linear else outer.dot(self.offset)
        return self._changed(lambda matrix: compose(outer, matrix), offset)

    def __neg__(self) -> "Expression":
        return self.scaled(-1)


def total(parts: Sequence[Expression]) -> Expression:
    sources = dict.fromkeys(source for part in parts for source in part.maps)
    maps = {source: add([part.maps[source] for part in parts if source in part.maps]) for source in sources}
    return Expression(maps, functools.reduce(lambda a, b: a + b, (part.offset for part in parts)))


def joined(parts: Sequence[Expression]) -> Expression:
    """One after another."""
    ends = np.cumsum([part.size for part in parts])
    every = np.arange(ends[-1])
    places = lambda part, end: np.where((every >= end - part.size) & (every < end), every - (end - part.size), -1)
    return total([part.take(places(part, end)) for part, end in zip(parts, ends, strict=True) if part.size])


def identity(size: int, dtype: Any) -> Sparse:
    return Sparse.selecting(np.arange(size), size, np.ones(size, dtype))


def unknowns(size: int, dtype: Any) -> Expression:
    return Expression({None: identity(size, dtype)}, np.zeros(size, dtype))


def summed(entries: Expression) -> Expression:
    return entries.mapped(summing(np.zeros(entries.size, int), 1, np.ones(entries.size, entries.offset.dtype)))


def applied(atom: Atom, argument: Expression, count: int | None = None, is_sound: Any = np.True_) -> Expression:
    """The results of `atom`."""
    count, dtype = argument.size // atom.pieces if count is None else count, argument.offset.dtype
    return Expression({Term(atom, argument, count, is_sound): identity(count, dtype)}, np.zeros(count, dtype))


def absolute(entries: Expression) -> Expression:
    return applied(Hinge(np.repeat([[-1], [1]], entries.size, 1).astype(entries.offset.dtype)), entries)


def span(expression: Expression) -> tuple[Any, Any]:
    """Limits on each entry, whatever x is."""
    low = high = expression.offset
    for source, matrix in expression.maps.items():
        if source is None:
            is_moved = matrix.entrywise(abs).dot(np.ones(matrix.shape[1], low.dtype)) != 0
            reach = namespace(is_moved, low).where(is_moved, np.inf, 0 * expression.offset)
            low, high = low - reach, high + reach
            continue
        link, limits = as_sparse(matrix), (side.reshape(source.atom.pieces, -1) for side in span(source.argument))
        ends = [(side + np.zeros(source.count, low.dtype)).astype(low.dtype) for side in source.atom.span(*limits)]
        xp = namespace(link.values, *ends)
        ends = [xp.where(link.values == 0, 0, link.values * side[link.pattern.columns]) for side in ends]
        added = lambda entries, link=link: sum_at(expression.size, link.pattern.rows, entries)
        low, high = low + added(xp.minimum(*ends)), high + added(xp.maximum(*ends))
    return low, high


def places_of(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)
