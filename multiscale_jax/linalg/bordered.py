"""A diagonal matrix with a border of dense rows, as a factor model gives. BLAS is many times as fast on it as qdldl."""

from typing import Any

import numpy as np

from ..kernels.numerics import positive_or
from .analysis import Analysis

# Past this share of nonzeros in the border, the products with its zeros cost less than a sparse factor.
_DENSE_SHARE = 1 / 4
# An unknown with next to no curvature would drown the others in the Schur complement. One that makes up more than
# this share of a row's compliance, summed over the rows, is not eliminated. So at most four are kept for each row.
_MOST_LEVERAGE = 1 / 4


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
        pivots, own = np.split(diagonal, [self.analysis.primal])
        shares = abs(self.border / pivots * self.border)
        leverages = (1 / positive_or(shares.sum(axis=1))) @ shares
        self.kept = np.flatnonzero(leverages > _MOST_LEVERAGE)
        self.inverses = np.where(leverages > _MOST_LEVERAGE, 0, 1 / pivots)
        schur, columns = np.diag(own) - (self.border * self.inverses) @ self.border.T, self.border[:, self.kept]
        scales = abs(schur.diagonal()) ** -0.5
        self.scales = np.concatenate([(abs(pivots[self.kept]) + scales**2 @ columns**2) ** -0.5, scales])
        small = np.block([[np.diag(pivots[self.kept]), columns.T], [columns, schur]]) if len(self.kept) else schur
        try:
            self.inverse = np.linalg.inv(self.scales[:, None] * small * self.scales)
        except np.linalg.LinAlgError:
            self.inverse = np.nan * small

    def solve(self, b: Any) -> Any:
        first, last = b[: len(self.inverses)], b[len(self.inverses) :]
        pull = np.concatenate([first[self.kept], last - self.border @ (first * self.inverses)])
        found = self.scales * (self.inverse @ (self.scales * pull))
        y = found[len(self.kept) :]
        x = (first - y @ self.border) * self.inverses
        x[self.kept] = found[: len(self.kept)]
        return np.concatenate([x, y])

    def off_diagonal(self, v: Any) -> Any:
        return np.concatenate([v[len(self.inverses) :] @ self.border, self.border @ v[: len(self.inverses)]])
