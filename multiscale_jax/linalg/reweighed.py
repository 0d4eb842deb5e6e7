"""A sparse system of which only the weights of some rows change, on the host. It is regularized, and not refined."""

from typing import Any

import numpy as np

from .bordered import Bordered
from .ldl import Factor, Numbers


class Reweighed:
    """`rows` are the last of the system, and end with its equalities. It borrows the `Factor`."""

    def __init__(self, factor: Factor, numbers: Numbers, rows: Any) -> None:
        plan, self.factor, factor.numbers = factor.analysis, factor, None
        values, weights = (part.astype(np.float64) for part in numbers[:2])
        self.is_held = np.zeros(0, np.intp) if numbers.is_free is None else np.flatnonzero(~numbers.is_free)
        first, self.long_values = len(weights) - rows.shape[0], values[plan.long]
        weights[first:] = 1
        products, changes = plan.products(values, weights), plan.pair_rows >= first
        self.fixed = np.bincount(plan.of_pairs[~changes], products[~changes], factor.upper.nnz).astype(np.float64)
        self.fixed[plan.of_long] = self.long_values
        self.products, self.places, self.owners = (
            products[changes],
            plan.of_pairs[changes],
            plan.pair_rows[changes] - first,
        )
        # The multipliers of long rows follow the unknowns. Those of the rows that change come last.
        constant, self.long = np.split(plan.long_rows, [plan.long_rows.searchsorted(first)])
        self.long, self.split = self.long - first, plan.size + len(constant)
        self.fixed[plan.on_diagonal[plan.size : self.split]] = -1 / np.where(weights == 0, 1e-150, weights)[constant]
        self.rows, self.transposed, self.b = rows, rows.T.tocsr(), np.zeros(plan.order)

    def update(self, weights: Any, damping: Any) -> None:
        factor, plan = self.factor, self.factor.analysis
        entries = factor.upper.data
        np.add(self.fixed, np.bincount(self.places, self.products * weights[self.owners], len(entries)), entries)
        diagonal = entries[plan.on_diagonal]
        diagonal[: plan.size] = diagonal[: plan.size] * (1 + 8 * np.finfo(float).eps) + damping
        diagonal[self.split :], diagonal[self.is_held] = -1 / weights[self.long], 1
        entries[plan.on_diagonal], self.weights = diagonal, weights
        if isinstance(factor.solver, Bordered):
            factor.solver.update(self.long_values, diagonal)
        else:
            factor.refactor()

    def solve(self, gradient: Any, u: Any) -> tuple[Any, Any]:
        """The dx at which gradient + K·dx + rowsᵀ·dy is zero, and dy = weights·(rows·dx + u)."""
        size, pushes = len(gradient), self.weights * u
        pushes[self.long] = 0
        self.b[:size], self.b[self.split :] = gradient + self.transposed @ pushes, u[self.long]
        self.b[self.is_held] = 0
        solution = -self.factor.solver.solve(self.b)
        dy = self.weights * (self.rows @ solution[:size] + u)
        dy[self.long] = solution[self.split :]
        return solution[:size], dy
