"""The first Newton steps on tall data, on the host. Their gradients are whole, and their Hessians those of a sample.

They show nothing of the problem. They only bring x near, so that one whole Hessian is enough.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.linear import inverse_cholesky, is_well_conditioned
from ..core.problem import Problem
from ..kernels.numerics import norm
from ..reading.scores import find_scores
from ..reading.shape import CURVED, degrees
from ..reading.smooth import Point, sampled_hessian
from .line_search import line_search

# With m rows for each unknown the Hessian is off by about 2/√m, so that a step gains a digit.
_ROWS_EACH = 400
# With fewer unknowns a Hessian costs about what a gradient does, and a sample that leaves out less saves too little.
_FEWEST, _LEAST_STRIDE = 16, 4
_MOST_STEPS = 12
_MOST_TRIALS: Any = np.int32(2)
# A step of this share of x hardly changes the curvature. After one of so many tolerances, a whole step is the last.
_SETTLED, _NEAR = 0.05, 256


class WarmUp(NamedTuple):
    point: Point
    diagonal: Any  # of the last Hessian, or `None`
    queries: int
    rounds: int


def _stride(problem: Problem) -> int:
    """Zero if sampling does not pay. A quadratic takes two whole Hessians at most."""
    program, size = problem.objective.program, problem.x0.size
    if size < _FEWEST or problem.objective.width < _LEAST_STRIDE * _ROWS_EACH * size:
        return 0
    found = find_scores(problem.objective)
    if found is None or degrees(program).get(program.graph.outputs[0]) != CURVED:
        return 0
    stride = program.size(found.result) // (_ROWS_EACH * size)
    return stride if stride >= _LEAST_STRIDE else 0


def warm_up(problem: Problem, point: Point) -> WarmUp:
    """It ends at the first sign that the sample misleads, as it does if it misses a rare column."""
    fn, stride, size = problem.objective, _stride(problem), point.x.size
    done, is_settled = WarmUp(point, None, 0, 0), False
    for _ in range(_MOST_STEPS if stride and point.finite and problem.max_rounds > 8 * _MOST_STEPS else 0):
        if not is_settled:
            hessian = sampled_hessian(fn, done.point.x, stride=stride)
            scale = hessian.diagonal() ** -0.5
            factor = inverse_cholesky(scale[:, None] * hessian * scale)
            done = done._replace(queries=done.queries + size, rounds=done.rounds + 1)
            if not is_well_conditioned(factor):
                break
        step = -scale * ((factor @ (scale * done.point.gradient)) @ factor)
        search = line_search(fn, done.point, step, _MOST_TRIALS, False)
        trials = int(search.queries)
        done = WarmUp(search.point, hessian.diagonal(), done.queries + trials, done.rounds + trials)
        if search.length < 1 or norm(step) <= _NEAR * problem.tolerance(norm(done.point.x)):
            break
        is_settled = bool(norm(step) <= _SETTLED * norm(done.point.x))
    return done
