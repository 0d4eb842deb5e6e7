"""Problems of the kinds in CVXPY's gallery get CVXPY's answers, and a global gap."""

import jax
import numpy as np
import pytest
from checks import assert_solved

from bench.gallery import PROBLEMS

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_cvxpy(name):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        pair = PROBLEMS[name](np.random.default_rng(1), 0.3)
        solution, least = pair.ours(), pair.least(**TIGHT)
    assert_solved(solution, least + 1e-8 * abs(least))
    assert solution.radius == np.inf and solution.violation <= 1e-9
