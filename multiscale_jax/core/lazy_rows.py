"""A centred table that is never stored, for data that may be larger than memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.numerics import norm, positive_or
from .control import record

_CACHED = 2**16  # numbers in a block of rows


def cached_blocks(table: Any) -> list[slice]:
    count = max(1, _CACHED // table.shape[1])
    return [slice(start, start + count) for start in range(0, table.shape[0], count)]


def for_each_row(fn: Callable[[Any], Any], table: Any) -> Any:
    """`fn(table)` on the host, for a function that takes each row to one number."""
    return np.concatenate([fn(table[rows]) for rows in cached_blocks(table)])


@record
class LazyRows:
    """(table − center)/unit. With `signs`, each row gains a last entry of one and is multiplied by its sign.

    Every block is centred before it is multiplied, which keeps the digits of data that lie far from the origin.
    """

    table: Any
    center: Any
    unit: Any
    signs: Any = None

    __array_ufunc__ = None  # so that NumPy leaves `weights @ rows` to this class

    @staticmethod
    def centring(table: Any) -> "LazyRows":
        """About the mean, in units of the longest offset."""
        sums = [(table[rows] - table[0]).sum(axis=0) for rows in cached_blocks(table)]
        center = table[0] + np.sum(sums, axis=0) / len(table)
        return LazyRows(table, center, positive_or(for_each_row(lambda rows: norm(rows - center), table).max()))

    def with_signs(self, signs: Any) -> "LazyRows":
        return dataclasses.replace(self, signs=signs)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table), self.center.size + (self.signs is not None)

    def __getitem__(self, rows: Any) -> Any:
        offsets = (self.table[rows] - self.center) / self.unit
        if self.signs is None:
            return offsets
        return np.concatenate([offsets, np.ones_like(offsets[:, :1])], axis=1) * self.signs[rows, None]

    def __matmul__(self, z: Any) -> Any:
        scores = for_each_row(lambda rows: (rows - self.center) @ z[: self.center.size], self.table) / self.unit
        return scores if self.signs is None else (scores + z[-1]) * self.signs

    def __rmatmul__(self, weights: Any) -> Any:
        weights = weights if self.signs is None else weights * self.signs
        blocks = [rows for rows in cached_blocks(self) if weights[rows].any()]
        total = sum((weights[rows] @ (self.table[rows] - self.center) for rows in blocks), 0 * self.center) / self.unit
        return total if self.signs is None else np.append(total, weights.sum())
