"""Sparse matrices in the fits."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from checks import assert_solved, least
from jax.experimental.sparse import BCOO

import multiscale_jax as msj

rng = np.random.default_rng(0)
POINTS = scipy.sparse.random_array((200, 1500), density=0.02, rng=rng).multiply(rng.lognormal(size=(200, 1))).tocsr()
SIGNS = np.where(rng.random(200) < 0.3, 1, -1)


@pytest.mark.parametrize("form", [scipy.sparse.csc_matrix, BCOO.from_scipy_sparse], ids=["scipy", "bcoo"])
def test_a_wide_margin_agrees_with_cvxpy(form, dtype):
    solution, w, b = msj.max_margin(form(POINTS.astype(dtype)), SIGNS, history=True), cp.Variable(1500), cp.Variable()
    assert_solved(solution, -(least(cp.sum_squares(w), cp.multiply(SIGNS, POINTS @ w + b) >= 1) ** -0.5))
    w, b = map(np.asarray, solution.x)
    assert w.dtype == dtype
    assert np.min(SIGNS * (POINTS @ w + b)) == pytest.approx(-float(solution.value), rel=1e-5)
    assert np.linalg.norm(np.asarray(solution.weights) * SIGNS @ POINTS) <= float(solution.gap - solution.value) * (
        1 + 1e-6
    )


def test_a_matrix_too_large_to_make_dense():
    points = scipy.sparse.eye_array(100_000, 5_000_000, format="csr")
    assert_solved(msj.max_margin(points, np.arange(100_000) % 2), -(100_000**-0.5))


def test_wide_classes_that_overlap_or_hold_a_nan():
    doubled = scipy.sparse.vstack([POINTS, POINTS[:1]]).tocsr()
    assert msj.max_margin(doubled, np.r_[SIGNS, -SIGNS[0]]).status == msj.Status.NOT_SEPARABLE
    doubled.data[0] = np.nan
    assert msj.max_margin(doubled, np.r_[SIGNS, SIGNS[0]]).status == msj.Status.NON_FINITE


def test_the_other_fits_take_a_bcoo():
    assert_solved(msj.enclosing_ball(BCOO.fromdense(np.r_[np.eye(3), -np.eye(3)])), 1.0)
