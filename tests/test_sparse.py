"""Sparse matrices in the fits."""

import cvxpy as cp
import jax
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


def table(rows, columns, seed=0):
    """Five entries a row, in rows of unequal size and columns of unequal frequency; and targets."""
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(rows), 5), (columns * rng.random(5 * rows) ** 2).astype(int)
    entries = rng.normal(size=5 * rows) * np.repeat(rng.lognormal(size=rows, sigma=0.5), 5)
    return scipy.sparse.coo_array((entries, places), (rows, columns)), rng.normal(size=rows)


def one_hot(rows=600):
    """Two factors beside an intercept, so that the columns are dependent, and a column with a large offset."""
    rng = np.random.default_rng(0)
    parts = [np.eye(levels)[rng.integers(levels, size=rows)] for levels in (12, 30)]
    return scipy.sparse.csr_array(np.c_[*parts, np.ones(rows), 64 + rng.normal(size=rows)]), rng.normal(size=rows)


def pinball(residuals, quantile):
    return cp.sum(cp.pos(residuals) - (1 - quantile) * residuals) / residuals.size


@pytest.fixture
def never_dense(monkeypatch):
    """Fails a test that makes a whole table of 600 rows or more dense."""

    def guard(plain):
        def guarded(self, *args, **options):
            assert self.shape[0] < 600
            return plain(self, *args, **options)

        return guarded

    for kind in (scipy.sparse.csr_array, scipy.sparse.coo_array, BCOO):
        for name in {"toarray", "todense"} & set(dir(kind)):
            monkeypatch.setattr(kind, name, guard(getattr(kind, name)))


@pytest.mark.parametrize("form", [scipy.sparse.coo_array, BCOO.from_scipy_sparse], ids=["scipy", "bcoo"])
@pytest.mark.parametrize("problem", [table(2000, 40), one_hot()], ids=["scattered", "one-hot"])
def test_tall_fits_stay_sparse(problem, form, dtype, never_dense):
    A, b = (part.astype(dtype) for part in problem)
    given, A, x = form(A), A.tocsr().astype(float), cp.Variable(A.shape[1])
    assert_solved(msj.chebyshev_fit(given, b), least(cp.norm_inf(A @ x - b)))
    assert_solved(msj.quantile_fit(given, b, 0.3), least(pinball(b - A @ x, 0.3)))
    assert_solved(msj.quantile_fit(given, b, 0.3, l1=0.003), least(pinball(b - A @ x, 0.3) + 0.003 * cp.norm1(x)))


@pytest.mark.parametrize("problem", [table(2000, 40), one_hot()], ids=["scattered", "one-hot"])
def test_a_sparse_ball_and_margin_agree_with_dense_ones(problem, dtype):
    points = problem[0].astype(dtype).tocsr()
    scores = points @ np.cos(np.arange(points.shape[1]))
    kept = np.flatnonzero(abs(scores - np.median(scores)) > 0.2)
    points, labels, dense = points[kept], scores[kept] > np.median(scores), points[kept].toarray().astype(float)
    assert_solved(msj.enclosing_ball(points), float(msj.enclosing_ball(dense, rtol=1e-10).value))
    assert_solved(msj.max_margin(points, labels), float(msj.max_margin(dense, labels, rtol=1e-10).value))


def test_wide_fits_agree_with_cvxpy(dtype, never_dense):
    A, b = (part.astype(dtype) for part in table(3000, 2600))
    rows, x = A.tocsr().astype(float), cp.Variable(2600)
    solution = msj.quantile_fit(A, b, 0.3, l1=4e-4)
    assert_solved(solution, least(pinball(b - rows @ x, 0.3) + 4e-4 * cp.norm1(x)))
    assert solution.x.dtype == dtype
    assert (np.asarray(solution.x) == 0).sum() >= 0.98 * (abs(x.value) < 1e-7).sum() > 1000
    assert_solved(
        msj.enclosing_ball(A), least(cp.max(rows.power(2).sum(axis=1) - 2 * rows @ x) + cp.sum_squares(x)) ** 0.5
    )


def test_a_wide_chebyshev_fit_halves_the_range_of_each_group(dtype):
    """Dense, these 200,000 rows and 20,000 columns would take 32 GB."""
    b = np.random.default_rng(0).normal(size=(10, 20_000)).astype(dtype)
    design = scipy.sparse.vstack([scipy.sparse.eye_array(20_000, dtype=dtype)] * 10)
    assert_solved(msj.chebyshev_fit(design, b.ravel()), np.ptp(b.astype(float), axis=0).max() / 2)


@pytest.mark.parametrize("columns", [40, 2600])
@pytest.mark.parametrize("fit", [msj.chebyshev_fit, msj.quantile_fit, lambda A, _: msj.enclosing_ball(A)])
def test_a_missing_entry_is_named(fit, columns):
    A, b = table(700, columns)
    A.data[3] = np.nan
    assert fit(A, b).status == msj.Status.NON_FINITE


def test_integers_and_repeated_entries_are_read_and_left_alone():
    A = scipy.sparse.csr_array(([1, 1, 1], [0, 0, 0], [0, 2, 3]), (2, 1))
    assert_solved(msj.chebyshev_fit(A, [1.0, 2.0]), 1.0)
    assert A.nnz == 3


def test_a_sparse_table_under_jit_or_with_bounds_is_made_dense():
    A, b = table(50, 4)
    expected = float(msj.chebyshev_fit(A, b, rtol=1e-10).value)
    assert_solved(jax.jit(lambda b: msj.chebyshev_fit(BCOO.from_scipy_sparse(A), b))(b), expected)
    assert_solved(msj.chebyshev_fit(A, b, bounds=(-100, 100)), expected)
