"""Where the entries of a sparse map lie. It is known before any step, and so is all that follows from it alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges start, …, start + count − 1, joined."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if len(ends) else 0) + (starts - ends + counts).repeat(counts)


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys without repeats, and where each key is among them. Sorted runs are merged in linear time."""
    order = keys.argsort(kind="stable")
    keys, is_new, places = keys[order], np.ones(len(keys), bool), np.empty(len(keys), np.intp)
    is_new[1:] = keys[1:] != keys[:-1]
    places[order] = is_new.cumsum() - 1
    return keys[is_new], places


class Pattern:
    """Its entries are in the order of their rows, and then of their columns."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self._plans: dict[tuple, tuple] = {}

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> tuple["Pattern", np.ndarray | None]:
        """From entries in any order. Also the place of each, or `None` if each keeps its own."""
        keys = rows.astype(np.int64, copy=False) * shape[1] + columns
        if (keys[1:] > keys[:-1]).all():
            return Pattern(rows, columns, shape), None
        keys, places = distinct(keys)
        return Pattern(*np.divmod(keys, shape[1]), shape), places

    @staticmethod
    def full(shape: tuple[int, int]) -> "Pattern":
        return Pattern(*np.divmod(np.arange(shape[0] * shape[1]), shape[1]), shape)

    def planned(self, name: Any, others: Sequence["Pattern"], plan: Callable[[], T]) -> T:
        """`plan()`, made once for this pattern and those others. So every step of a solve meets the same objects."""
        key = (name, *map(id, others))
        if key not in self._plans:  # the others are held, so that their addresses are not used again
            self._plans[key] = plan(), [other for other in others if other is not self]
        return self._plans[key][0]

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
    def longest(self) -> int:
        return int(self.counts.max(initial=0))

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0], self.counts.cumsum()])

    @functools.cached_property
    def is_selection(self) -> bool:
        """Whether each row has one entry."""
        return len(self.rows) == self.shape[0] and self.longest <= 1

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return self.is_selection and self.shape[0] == self.shape[1] and bool((self.rows == self.columns).all())

    @functools.cached_property
    def width(self) -> int:
        """The farthest apart that two entries of one row lie."""
        return int((self.columns - self.columns[self.starts[self.rows]]).max(initial=0))

    @functools.cached_property
    def transposed(self) -> tuple["Pattern", np.ndarray]:
        """Also the entries in its order."""
        order = self.columns.argsort(kind="stable")
        return Pattern(self.columns[order], self.rows[order], self.shape[::-1]), order

    @functools.cached_property
    def longest_column(self) -> int:
        return int(np.bincount(self.columns).max(initial=0))

    def taken(self, rows: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """Of those rows, where −1 stands for an empty one. Also the entries that it holds."""
        counts = self.counts[rows] * (rows >= 0)
        entries = runs(self.starts[rows], counts)
        return Pattern(np.arange(len(rows)).repeat(counts), self.columns[entries], (len(rows), self.shape[1])), entries

    def pairs(self, other: "Pattern") -> tuple[np.ndarray, np.ndarray]:
        """Each of its entries with each of the other's in the same row."""
        counts = other.counts[self.rows]
        return np.arange(len(counts)).repeat(counts), runs(other.starts[self.rows], counts)
