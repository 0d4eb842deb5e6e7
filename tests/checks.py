"""Assertions that several test files share."""

import cvxpy as cp
import numpy as np

from multiscale_jax.core.variables import flat_layout
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering.assembly import assemble
from multiscale_jax.lowering.constraints import Constraints
from multiscale_jax.lowering.reader import Reader
from multiscale_jax.reading.tracing import trace


def assert_solved(solution, minimum, slack=0.0):
    """A success, within the default tolerance of the known minimum, and with a gap that is true."""
    value, gap = float(solution.value), float(solution.gap)
    rtol = 1e-6 if solution.value.dtype == np.float64 else 1e-3
    assert solution.success, solution
    assert abs(value - minimum) <= rtol * abs(minimum) + slack
    assert value - gap <= minimum + 1e-3 * rtol * abs(minimum)


def least(objective, *constraints):
    """The minimum according to Clarabel, at tolerances well below ours."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


@full_precision
def lowered(fn, size=6):
    """The standard form of a function of one vector."""
    start = np.zeros(size)
    objective = Reader(trace(fn, start, flat_layout(start), (), (), "fn")).result()
    return assemble(objective, [], Constraints.none(), size, 0)
