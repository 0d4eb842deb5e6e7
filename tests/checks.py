"""Assertions that several test files share."""

import numpy as np


def assert_solved(solution, minimum, slack=0.0):
    """A success, within the default tolerance of the known minimum, and with a gap that is true."""
    value, gap = float(solution.value), float(solution.gap)
    rtol = 1e-6 if solution.value.dtype == np.float64 else 1e-3
    assert solution.success, solution
    assert abs(value - minimum) <= rtol * abs(minimum) + slack
    assert value - gap <= minimum + 1e-3 * rtol * abs(minimum)
