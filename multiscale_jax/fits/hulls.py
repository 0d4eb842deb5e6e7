"""`max_margin` for wide sparse data, through its dual: the nearest points of the two classes' hulls.

A round is one product with the data and one with its transpose, so time and memory grow with the number of entries.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from ..core.control import record, select, static
from ..core.counting import tally
from ..core.problem import Dual, Method, Problem, Report, method, opening_report, pose, report
from ..core.solution import Solution, replace
from ..core.sparse import row_norms
from ..core.variables import flat_layout
from ..kernels.numerics import epsilon, finite_or, norm, positive_or, unit
from ..kernels.projections import project_simplex_scaled
from ..solvers.driver import solve

# Rounds without a smaller gap that count as a stall, beside as many again as it took to get there.
_PATIENCE = 200


@record
class _Classes:
    """The points times their signs, with the `count` positive ones first."""

    signed: Any
    transposed: Any
    lengths: Any
    count: int = static()

    @property
    def sides(self) -> tuple[slice, slice]:
        return slice(self.count), slice(self.count, None)

    def project(self, weights: Any, scales: Any) -> Any:
        """The nearest weights that sum to 1/2 in each class, in the metric 1/`scales`."""
        return np.concatenate([project_simplex_scaled(2 * weights[side], scales[side]) / 2 for side in self.sides])


class _Mixture(NamedTuple):
    weights: Any
    normal: Any  # weights·signed: half the vector between a point of each hull
    scores: Any

    @staticmethod
    def of(classes: _Classes, weights: Any) -> "_Mixture":
        normal = classes.transposed @ weights
        return _Mixture(weights, normal, classes.signed @ normal)


class _State(NamedTuple):
    now: _Mixture
    ahead: _Mixture
    momentum: int
    lipschitz: Any
    best: tuple[Any, Any]  # the widest margin so far, and its normal
    nearest: _Mixture
    steps: int
    improved_at: int


@method
class _NearestHulls(Method):
    """Accelerated projected gradient on ‖weights·signed‖²/2, scaled by the rows' lengths, with restarts."""

    solves = ()
    default_rounds = 100_000
    needs_host = True

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def init(self, problem: Problem) -> tuple[_State, Report]:
        classes = problem.objective
        first = _Mixture.of(classes, classes.project(0 * classes.lengths, 1 + 0 * classes.lengths))
        best = self._margin(classes, first)
        state = _State(first, first, 0, np.ones_like(best[0]), best, first, 0, 0)
        return state, opening_report(best[1], -best[0], np.isfinite(first.scores).all(), tally(len(first.weights)))

    def _margin(self, classes: _Classes, mixture: _Mixture) -> tuple[Any, Any]:
        least = sum(mixture.scores[side].min() for side in classes.sides) / 2
        return least / positive_or(norm(mixture.normal)), mixture.normal

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        classes, (now, ahead, momentum, lipschitz) = problem.objective, state[:4]
        scales = 1 / positive_or(classes.lengths, positive_or(classes.lengths.max())) ** 2 / lipschitz
        new = _Mixture.of(classes, classes.project(ahead.weights - scales * ahead.scores, scales))
        moved, eps = new.weights - ahead.weights, epsilon(new.weights)
        turned = norm(new.normal - ahead.normal) - 4 * eps * new.weights @ classes.lengths
        if max(turned, 0) ** 2 <= moved @ (moved / scales):
            momentum = 0 if moved @ ((new.weights - now.weights) / scales) < 0 else momentum + 1
            ahead = _Mixture(*(a + momentum / (momentum + 3) * (a - b) for a, b in zip(new, now, strict=True)))
            state = state._replace(now=new, ahead=ahead, momentum=momentum, lipschitz=0.95 * lipschitz)
        else:
            state = state._replace(lipschitz=2 * lipschitz)

        found, steps = self._margin(classes, new), state.steps + 1
        is_wider, is_nearer = found[0] > state.best[0], norm(new.normal) < norm(state.nearest.normal)
        best, nearest = select(is_wider, found, state.best), select(is_nearer, new, state.nearest)
        improved_at = steps if is_wider or is_nearer else state.improved_at
        # No margin is more than half the distance between a point of each class's hull.
        ceiling, size = norm(nearest.normal), nearest.weights @ classes.lengths
        rounding = 2 * eps * classes.lengths.max()
        gap, separates = np.maximum(ceiling - best[0], 0) + rounding, best[0] > rounding
        return state._replace(best=best, nearest=nearest, steps=steps, improved_at=improved_at), report(
            best[1],
            -best[0],
            gap=gap,
            error=gap if separates else np.inf,
            scale=abs(best[0]),
            not_separable=not separates and ceiling <= eps**0.6 * size,
            stuck=steps > 2 * improved_at + _PATIENCE,
            at_rounding=gap <= eps**0.5 * size,
            queries=tally(len(moved)),
            rounds=1,
        )

    def dual(self, problem: Problem, state: _State) -> Dual:
        return Dual(finite_or(state.nearest.weights))


def sparse_margin(points: Any, signs: Any, history: bool = False, progress: bool = False, **options: Any) -> Solution:
    order, count = np.argsort(-signs, kind="stable"), int((signs > 0).sum())
    signed = scipy.sparse.csr_array(points.multiply(signs[:, None]))[order]
    lengths = row_norms(signed)
    classes, start = _Classes(signed, signed.T.tocsr(), lengths, count), np.zeros(points.shape[1], points.dtype)
    problem = pose(None, jax.device_put(start), flat_layout(start), _NearestHulls(), **options)
    solution = solve(_NearestHulls(), dataclasses.replace(problem, objective=classes), history, progress)[0]
    w = unit(solution.x) if norm(solution.x) > 0 else (np.arange(start.size) == 0).astype(start.dtype)
    scores, weights = signed @ w, np.empty_like(signs)
    weights[order] = solution.weights
    intercept = finite_or((scores[count:].min() - scores[:count].min()) / 2)
    return replace(solution, x=(w, intercept), weights=weights)
