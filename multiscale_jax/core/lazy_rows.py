"""A centred table that is never stored, for data that may be larger than memory."""

import dataclasses
from typing import Any

import numpy as np

from ..kernels.numerics import norm, positive_or
from .control import record
from .sparse import CACHED, for_each_row, row_blocks, with_ones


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
        sums = [(table[rows] - table[0]).sum(axis=0) for rows in row_blocks(table, CACHED)]
        center = table[0] + np.sum(sums, axis=0) / len(table)
        return LazyRows(table, center, positive_or(for_each_row(lambda rows: norm(rows - center), table).max()))

    def with_signs(self, signs: Any) -> "LazyRows":
        return dataclasses.replace(self, signs=signs)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table), self.center.size + (self.signs is not None)

    def __getitem__(self, rows: Any) -> Any:
        offsets = (self.table[rows] - self.center) / self.unit
        return offsets if self.signs is None else with_ones(offsets) * self.signs[rows, None]

    def __matmul__(self, z: Any) -> Any:
        scores = for_each_row(lambda rows: (rows - self.center) @ z[: self.center.size], self.table) / self.unit
        return scores if self.signs is None else (scores + z[-1]) * self.signs

    def __rmatmul__(self, weights: Any) -> Any:
        weights = weights if self.signs is None else weights * self.signs
        blocks = [rows for rows in row_blocks(self, CACHED) if weights[rows].any()]
        total = sum((weights[rows] @ (self.table[rows] - self.center) for rows in blocks), 0 * self.center) / self.unit
        return total if self.signs is None else np.append(total, weights.sum())
