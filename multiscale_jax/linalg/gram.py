"""The terms that a Newton matrix is a sum of."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import on_host
from ..core.linear import gram
from ..core.sparse import row_blocks
from ..kernels.numerics import positive_or
from .maps import Dense, Map, Sparse, compose, is_selection, mixed


class Coupling(NamedTuple):
    """What −weight·(slope·du)² takes from the rows of each result. They come piece after piece.

    It is what is left of Σ curvature·(du − levers·τ)² + radial/weight·τ² at the best τ.
    """

    slope: Array
    weight: Array
    radial: Any
    levers: Array


class Gram(NamedTuple):
    """sign·rowsᵀ·diag(weights)·rows, less its `coupling`.

    With `others` it is rowsᵀ·diag(weights)·others plus its transpose. Only `uncoupled` reads the coupling.
    """

    rows: Map
    weights: Array
    sign: int = 1
    others: Map | None = None
    coupling: Coupling | None = None

    def uncoupled(self) -> list["Gram"]:
        if self.coupling is None:
            return [self]
        (slope, weight, radial, levers), rows = self.coupling, self.rows
        results = mixed(rows, slope)
        if isinstance(rows, Sparse):
            return [Gram(results, weight, -1), Gram(rows, self.weights)]
        # Taken out of the rows, and not out of their Gram matrix, the coupling cancels without loss.
        shares = weight / (1 + radial**0.5) * levers
        centred = rows.array().reshape(*shares.shape, -1) - shares[..., None] * results.array()
        return [Gram(Dense(centred.reshape(rows.shape)), self.weights)]

    def array(self) -> Array:
        if self.others is None:
            return self.rows.gram(self.weights) if self.sign > 0 else -self.rows.gram(self.weights)
        half = compose(self.rows.scaled(self.weights).T, self.others).array()
        return half + half.T

    def in_basis(self, basis: Array) -> Array:
        """basis·self·basisᵀ, from the turned rows, which keeps the digits that `array` loses."""
        if not isinstance(self.rows, Sparse) or not on_host((self.rows, basis)):
            return self.sign * compose(self.rows, Dense(basis.T)).gram(self.weights)
        rows = self.rows.for_scipy
        return self.sign * functools.reduce(
            operator.add, (gram(rows[part] @ basis.T, self.weights[part]) for part in row_blocks(rows))
        )

    def dot(self, x: Array) -> Array:
        if self.others is None:
            return self.sign * self.rows.transposed_dot(self.weights * self.rows.dot(x))
        one_way = self.rows.transposed_dot(self.weights * self.others.dot(x))
        return one_way + self.others.transposed_dot(self.weights * self.rows.dot(x))

    @property
    def is_diagonal(self) -> bool:
        if not isinstance(self.rows, Sparse) or not is_selection(self.rows) or self.coupling is not None:
            return False
        if not isinstance(self.others, Sparse):
            return self.others is None
        own = np.full(self.rows.shape[0], -1)
        own[self.rows.pattern.rows] = self.rows.pattern.columns
        return np.array_equal(own[self.others.pattern.rows], self.others.pattern.columns)

    def diagonal(self) -> Array:
        """Of a product of two maps it is an upper bound."""
        of = lambda rows, weights: rows.gram_diagonal(weights)
        if self.others is None:
            return self.sign * of(self.rows, self.weights)
        return 2 * of(self.rows, abs(self.weights)) ** 0.5 * of(self.others, abs(self.weights)) ** 0.5


def levers_of(slope: Array, curvature: Array) -> Array:
    """The du that a pull along the slope would cause."""
    return slope / positive_or(curvature, float("inf"))
