"""Pairs of unknowns that a problem reads only through their sum, as a symmetric part reads Xᵢⱼ and Xⱼᵢ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..kernels.numerics import epsilon, generic_direction
from .gram import Gram
from .maps import Dense, Map, Sparse, compose


class Twins(NamedTuple):
    """One of each pair is `kept` in the Newton matrix, which both would make singular. They share its step."""

    kept: np.ndarray
    places: np.ndarray  # of each unknown among those
    shares: np.ndarray

    @staticmethod
    def among(pairs: np.ndarray, maps: Sequence[Map], is_free: Any) -> "Twins | None":
        """Those of the two rows of `pairs` whose columns agree in every map, but for rounding."""
        size = maps[0].shape[1]
        pairs = pairs[:, (np.bincount(pairs.ravel(), minlength=size)[pairs] == 1).all(axis=0)]
        pairs = pairs if is_free is None else pairs[:, is_free[pairs].all(axis=0)]
        for rows in maps:
            probe = generic_direction(np.empty(rows.shape[0], rows.dtype))
            sums, sizes = rows.transposed_dot(probe)[pairs], rows.entrywise(abs).transposed_dot(abs(probe))[pairs]
            pairs = pairs[:, abs(sums[0] - sums[1]) <= 4 * epsilon(probe) * sizes[0]]
        if not pairs.size:
            return None
        owners = np.arange(size)
        owners[pairs[1]] = pairs[0]
        kept, places, counts = np.unique(owners, return_inverse=True, return_counts=True)
        return Twins(kept, places, (1 / counts[places]).astype(maps[0].dtype))

    def rows(self, rows: Map) -> Map:
        if isinstance(rows, Dense):
            return Dense(rows.matrix[:, self.kept], rows.scale)
        return compose(rows, Sparse.selecting(self.kept, len(self.places), np.ones(len(self.kept), rows.dtype)).T)

    def gram(self, term: Gram) -> Gram:
        return term._replace(rows=self.rows(term.rows), others=term.others and self.rows(term.others))


class SharedSystem(NamedTuple):
    twins: Twins
    inner: Any

    @property
    def columns(self) -> Array:
        return self.inner.columns[self.twins.places]

    def solve(self, f: Array, g: Any) -> tuple[Array, Any]:
        dx, dy = self.inner.solve(np.bincount(self.twins.places, f * self.twins.shares).astype(f.dtype), g)
        return dx[self.twins.places] * self.twins.shares, dy

    def response(self, f: Array, g: Any) -> Array:
        """The minimizers are many, so no distance is claimed."""
        return f + np.inf
