"""A diagonal matrix with a border of dense rows, as a factor model gives. BLAS is many times as fast on it as qdldl."""

from typing import Any

import numpy as np

from .analysis import Analysis

# Past this share of nonzeros in the border, the products with its zeros cost less than a sparse factor.
_DENSE_SHARE = 1 / 4


class Bordered:
    """It eliminates the unknowns first, and solves with the inverse of what that leaves. Its calls are qdldl's."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.border = analysis, np.zeros((len(analysis.long_rows), analysis.primal))
        self.places = analysis.multipliers * analysis.primal + analysis.unknowns

    @staticmethod
    def suits(analysis: Analysis) -> bool:
        count, entries = len(analysis.long_rows), len(analysis.long)
        is_diagonal = len(analysis.entry_rows) == analysis.order + entries
        return is_diagonal and 0 < count < analysis.primal and entries >= _DENSE_SHARE * count * analysis.primal

    def update(self, values: Any, diagonal: Any) -> None:
        self.border.ravel()[self.places if len(values) < self.border.size else slice(None)] = values
        self.pivots, own = np.split(diagonal, [self.analysis.primal])
        schur = np.diag(own) - (self.border / self.pivots) @ self.border.T
        self.scales = abs(schur.diagonal()) ** -0.5
        try:
            self.inverse = np.linalg.inv(self.scales[:, None] * schur * self.scales)
        except np.linalg.LinAlgError:
            self.inverse = np.nan * schur

    def solve(self, b: Any) -> Any:
        first, last = b[: len(self.pivots)], b[len(self.pivots) :]
        y = self.scales * (self.inverse @ (self.scales * (last - self.border @ (first / self.pivots))))
        return np.concatenate([(first - y @ self.border) / self.pivots, y])

    def off_diagonal(self, v: Any) -> Any:
        return np.concatenate([v[len(self.pivots) :] @ self.border, self.border @ v[: len(self.pivots)]])
