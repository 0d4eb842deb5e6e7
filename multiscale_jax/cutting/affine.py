"""Losses whose derivatives are known in closed form, so that on the host there is nothing to trace or compile."""

from typing import Any

from jax import Array

from ..core.compiling import table_query
from ..core.control import record, static
from ..core.counting import tally
from ..core.sparse import column_term_sizes, dense_rows, term_sizes
from ..kernels.numerics import epsilon, namespace
from .losses import Scan


def in_basis(basis: Array | None, z: Array) -> Array:
    """basis·z for each row of z. A vector stands for a diagonal matrix."""
    return z if basis is None else z @ basis.T if basis.ndim == 2 else z * basis


def affine_loss(z: Array, row: tuple[Array, Array], basis: Array | None, penalty: Array, is_absolute: bool) -> Array:
    """The loss of one row, or of a batch of rows."""
    score = row[0] @ in_basis(basis, z) + row[1]
    return (abs(score) if is_absolute else score) + penalty @ z**2 / 2


@record
class AffineLosses:
    """design·basis·z + offsets, or its absolute value, plus Σ penalty·z²/2."""

    design: Any
    offsets: Array
    basis: Array | None
    penalty: Array
    is_absolute: bool = static()

    is_opaque = False

    @property
    def count(self) -> int:
        return len(self.offsets)

    def queries(self, times: Array | int, rows: int | None = None) -> Array:
        return tally(times, self.count if rows is None else rows)

    @table_query
    def scan(self, z: Array, *, count: int) -> Scan:
        return Scan.of(affine_loss(z, (self.design, self.offsets), self.basis, self.penalty, self.is_absolute), count)

    @table_query
    def slopes(self, points: Array, rows: Array, offsets: Array, wanted: Array) -> tuple[Array, Array, Array, int]:
        slopes = self._from_basis(dense_rows(self.design, rows))
        scores = (slopes * points).sum(axis=1) + self.offsets[rows]
        if self.is_absolute:
            scores, slopes = abs(scores), slopes * namespace(scores).sign(scores)[:, None]
        values = scores + points**2 @ self.penalty / 2
        return values, slopes + points * self.penalty, offsets * self.penalty, len(rows)

    @table_query
    def bends(self, z: Array, rows: Array, weights: Array, directions: Array) -> Array:
        return directions * self.penalty

    @table_query
    def rounding(self, points: Array, rows: Array) -> Array:
        terms = (abs(dense_rows(self.design, rows)) * self._sizes(points)).sum(axis=1)
        return epsilon(points) * (terms + abs(self.offsets[rows]) + points**2 @ self.penalty)

    @table_query
    def pieces(self, z: Array) -> Array:
        """The losses, before any absolute value."""
        return affine_loss(z, (self.design, self.offsets), self.basis, self.penalty, False)

    @table_query
    def pull(self, z: Array, weights: Array) -> Array:
        return self._from_basis(weights @ self.design) + weights.sum() * self.penalty * z

    @table_query
    def errors(self, z: Array) -> Array:
        return epsilon(z) * (term_sizes(self.design, self._sizes(z)) + abs(self.offsets) + z**2 @ self.penalty)

    @table_query
    def pull_sizes(self, z: Array, weights: Array) -> Array:
        """Of the terms that `pull` adds up."""
        sizes = column_term_sizes(self.design, abs(weights))
        return in_basis(None if self.basis is None else abs(self.basis.T), sizes) + self.penalty * abs(z)

    def _from_basis(self, slopes: Array) -> Array:
        return in_basis(None if self.basis is None else self.basis.T, slopes)

    def _sizes(self, points: Array) -> Array:
        return in_basis(None if self.basis is None else abs(self.basis), abs(points))
