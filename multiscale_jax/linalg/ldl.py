"""The sparse Newton system on the host: qdldl's factor of a regularized matrix, and a Krylov method on the true one.

qdldl does not pivot, so no pivot may be near zero. An unknown in a long row gets √ε of its typical curvature, and a
multiplier as much of its row's typical compliance. Then the rounding that one pivot causes stays under the next.
"""

import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .analysis import Analysis
from .bordered import Bordered

_EPSILON, _TINY = float(np.finfo(np.float64).eps), float(np.finfo(np.float64).tiny) ** 0.5
_REGULARIZATION = _EPSILON**0.5
# This share of the multipliers' regularization is meant. Without it they would run away where rows are dependent.
_PROXIMAL = 1e-2
# In roundings: the shift that keeps the pivots of a singular K positive, and the curvature under which rounding alone
# would move an unknown by a share of its size.
_SHIFT, _LOST = 8, 64
_ACCURACY, _MOST_PRODUCTS, _NEAR = 1e-5, 20, 4
# A row that is this many times as stiff as is typical turns the rounding of a move that it does not stop into a
# multiplier. The proximal term keeps such moves short enough for that to be rounding too.
STIFFEST = 1e6


def _factored(upper: Any) -> Any:
    """qdldl's factor of a matrix that is given by its upper triangle."""
    import qdldl  # nothing else needs it, so a checkout runs without it

    return qdldl.Solver(upper, upper=True)


class Numbers(NamedTuple):
    """All that a step puts into an `Analysis`."""

    values: Any
    weights: Any
    diagonal: Any  # of the unknowns, and then of each coupling's τ
    floor: Any  # the least curvature that an unknown is scaled as if it had
    typical: Any  # the curvature at which a move of its own size would change its slope by as much as its terms
    is_free: Any


class Factor:
    """Of the numbers that it was last given. The ordering and the elimination tree are kept for all of them."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.upper, self.lock = analysis, analysis.upper(), threading.Lock()
        self.lower = self.upper.T
        self.solver: Any = Bordered(analysis) if Bordered.suits(analysis) else None
        self.numbers: Any = None
        starts = analysis.multipliers.searchsorted(np.arange(len(analysis.long_rows) + 1))
        entries = np.zeros(len(analysis.long)), analysis.unknowns, starts
        self.squares = scipy.sparse.csr_array(entries, (len(analysis.long_rows), analysis.primal))  # of the long rows
        self.squares_by_unknown = self.squares.T

    def _holds(self, numbers: Numbers) -> bool:
        """The typical curvatures only size the regularization, so those of the pass before will do if they are near."""
        if self.numbers is None or self.numbers is numbers:
            return self.numbers is numbers
        old, new = self.numbers.typical, numbers.typical
        is_same = all(
            map(np.array_equal, self.numbers._replace(typical=None)[::-1], numbers._replace(typical=None)[::-1])
        )
        return is_same and bool((old <= _NEAR * new).all() and (new <= _NEAR * old).all())

    def _update(self, numbers: Numbers) -> None:
        plan, self.numbers, eps = self.analysis, numbers, float(np.finfo(numbers.floor.dtype).eps)
        values, weights = (part.astype(np.float64, copy=False) for part in numbers[:2])
        self.is_free = np.ones(plan.order, bool)
        if numbers.is_free is not None:
            self.is_free[: plan.size] = numbers.is_free
            values = values * self.is_free[plan.columns]
        entries = self.upper.data
        entries[:] = np.bincount(plan.of_pairs, plan.products(values, weights), len(entries))
        diagonal = entries[plan.on_diagonal]
        diagonal[: plan.primal] += numbers.diagonal
        sizes = abs(diagonal) + _TINY
        sizes[: plan.size] += numbers.floor
        self.values, self.weights, self.own = values, weights, np.zeros(plan.order)
        self.own[: plan.size] = _SHIFT * eps * numbers.floor
        self.excess = _SHIFT * _EPSILON * sizes
        diagonal += self.own + self.excess
        self.own[: plan.primal] += numbers.diagonal
        if len(plan.long_rows):
            values = values[plan.long]
            if not isinstance(self.solver, Bordered):
                entries[plan.of_long] = values
            self._regularize(diagonal, sizes, values, weights[plan.long_rows], eps)
        entries[plan.on_diagonal] = self.diagonal = np.where(self.is_free, diagonal, 1)
        if isinstance(self.solver, Bordered):
            return self.solver.update(values, self.diagonal)
        return self.refactor()

    def refactor(self) -> None:
        """Of `upper` as it stands. A pivot of zero leaves a wrong factor, and so a residual."""
        if self.solver is not None:
            return self.solver.update(self.upper, upper=True)
        try:
            self.solver = _factored(self.upper)
        except RuntimeError:  # only the first factorization raises, and an identity gives the same analysis
            self.solver = _factored(self.analysis.upper())

    def _regularize(self, diagonal: Any, sizes: Any, values: Any, weights: Any, eps: float) -> None:
        """Completes the diagonal. Also its `excess` over the true one, and the `metric` of a residual."""
        plan, first, is_equality = self.analysis, self.analysis.primal, weights == np.inf
        np.square(values, out=self.squares.data)
        by_row, by_unknown = (
            lambda curvatures: self.squares @ (1 / curvatures[:first]),
            self.squares_by_unknown.__matmul__,
        )
        typical = np.concatenate([self.numbers.typical, np.full(first - plan.size, np.inf)])
        compliance = by_row(typical)
        if first > plan.size:
            typical[plan.size :] = by_unknown(1 / np.where(compliance > 0, compliance, np.inf))[plan.size :]
        typical *= plan.is_in_a_long_row
        self.proximal = (STIFFEST * _SHIFT * _EPSILON + _LOST * eps) * typical
        diagonal[:first] += _REGULARIZATION * typical + self.proximal
        pivots = by_row(abs(diagonal))
        # Dependent rows may cancel exactly, and qdldl stops at a pivot of zero.
        slack = np.where(pivots > 0, _REGULARIZATION * compliance + 2 * _EPSILON * pivots, 1) * is_equality
        meant = (_PROXIMAL * _REGULARIZATION + _LOST * eps) * compliance * is_equality
        diagonal[first:] = -1 / np.where(weights == 0, _TINY, weights) - slack - meant
        self.excess = np.concatenate([_REGULARIZATION * typical, -slack * (pivots > 0)])
        sizes[:first] += by_unknown(np.where(is_equality, 0, abs(weights)))
        sizes[first:] = np.where(is_equality, np.where(pivots > 0, pivots, 1), abs(diagonal[first:]))
        self.metric = self.is_free / sizes

    def _product(self, v: np.ndarray) -> np.ndarray:
        plan = self.analysis
        if isinstance(self.solver, Bordered):
            return self.solver.off_diagonal(v) + (self.diagonal - self.excess) * v
        if len(plan.long_rows):
            return self.upper @ v + self.lower @ v - (self.diagonal + self.excess) * v
        # Row by row, heavy weights cannot drown the curvature that lies across them, as they do in K's entries.
        sums = np.bincount(plan.sides, self.values * v[plan.columns], 2 * len(self.weights))
        terms = self.values * self.weights[plan.rows] * sums[plan.partners]
        return np.bincount(plan.columns, terms, plan.order) + self.own * v

    def _refined(self, b: np.ndarray) -> tuple[np.ndarray, bool]:
        """Also whether it is accurate. Each new direction is made conjugate to all the earlier ones.

        A definite matrix gets conjugate gradients, and any other conjugate residuals (Eisenstat, Elman and Schultz).
        """
        x, is_definite = self.solver.solve(b), not len(self.analysis.long_rows)
        aim = _ACCURACY**2 * (abs(b @ x) if is_definite else b @ (self.metric * b))
        if is_definite and _ACCURACY * (self.excess * x) @ x <= aim:
            return x, True
        residual, found = b - self._product(x), list[tuple]()
        while len(found) < _MOST_PRODUCTS:
            if not is_definite and residual @ (self.metric * residual) <= aim:
                return x, True
            direction = self.solver.solve(residual)
            if is_definite and abs(direction @ residual) <= aim:
                return x, True
            image = self._product(direction)
            for old, old_image, old_probe in found:
                overlap = image @ old_probe
                direction, image = direction - overlap * old, image - overlap * old_image
            probe = direction if is_definite else self.metric * image
            if not (size := probe @ image) > 0:
                break
            found.append((direction, image, probe / size))
            step = residual @ probe / size
            x, residual = x + step * direction, residual - step * image
        return x, False

    def solve(self, numbers: Numbers, f: Any, g: Any) -> tuple[Any, Any, Any]:
        """dx, the change of the equalities' multipliers, and whether they are accurate."""
        plan = self.analysis
        with self.lock, np.errstate(all="ignore"):
            if not self._holds(numbers):
                self._update(numbers)
            b = np.zeros(plan.order)
            b[: plan.size], b[plan.order - plan.equalities :] = f, g
            x, is_accurate = self._refined(b if numbers.is_free is None else b * self.is_free)
            if len(plan.long_rows):  # a step that only the proximal term holds back is longer in truth
                is_accurate &= bool(4 * self.proximal @ x[: plan.primal] ** 2 <= abs(b) @ abs(x))
            return x[: plan.size].astype(f.dtype), x[plan.order - plan.equalities :].astype(f.dtype), is_accurate

    def downward(self, numbers: Numbers) -> Any:
        """The direction of the most negative pivot among the unknowns, for its size; or zeros."""
        plan = self.analysis
        with self.lock, np.errstate(all="ignore"):
            if not self._holds(numbers):
                self._update(numbers)
            if isinstance(solver := self.solver, Bordered):
                solver, self.upper.data[plan.of_long] = _factored(plan.upper()), self.values[plan.long]
                solver.update(self.upper, upper=True)
            factor, pivots, order = solver.factors()
            shares = np.where(order < plan.size, pivots / abs(self.diagonal[order]), 0)
            at, b = np.argmin(np.nan_to_num(shares)), np.zeros(plan.order)
            column = slice(*factor.indptr[at : at + 2])
            b[order[at]], b[order[factor.indices[column]]] = 1, factor.data[column]
            direction = solver.solve(b)[: plan.size]
            return np.nan_to_num(direction / abs(direction).max() * (shares[at] < 0)).astype(numbers.floor.dtype)
