"""The default of `minimize` on hard and on broken problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import multiscale_jax as msj
from bench.problems import multiscale, quadratic, relative_error
from bench.references import linear_solve

TERMS = {
    "square": lambda r: r**2,
    "quartic": lambda r: r**4,
    "huber": lambda r: jnp.where(jnp.abs(r) < 1, r**2 / 2, jnp.abs(r) - 0.5),
    "logistic": lambda r: jnp.logaddexp(0.0, r),
    "exp": lambda r: jnp.exp(r) - r,
    "barrier": lambda r: r - jnp.log(r),
    "entropy": lambda r: r * jnp.log(r) - r,
    "linear": lambda r: r,
    "minus log": lambda r: -jnp.log(r),
    "concave": lambda r: -(r**2),
    "wall": lambda r: (r - 5) ** 2 + 0 * jnp.sqrt(2 - r),
}
ROWS, SIZE = 12, 4
RNG = np.random.default_rng(0)
DESIGN, ANSWER = RNG.normal(size=(ROWS, SIZE)), RNG.normal(size=SIZE)
IDENTITY = np.tile(np.eye(SIZE), (3, 1))
METHODS = [msj.NewtonCG(), msj.NewtonCG(dense_limit=0)]


def objective(x, term, design, y, scale, offset):
    return scale * jnp.sum(jax.lax.switch(term, list(TERMS.values()), design @ x - y)) + offset


def solve(term, design, y, x0=0.0, *, scale=1.0, offset=0.0, dtype=np.float64, **options):
    arrays = (jnp.asarray(a, dtype) for a in (design, np.broadcast_to(y, ROWS), scale, offset))
    args = (jnp.int32(list(TERMS).index(term)), *arrays)
    return msj.minimize(objective, jnp.asarray(np.broadcast_to(x0, SIZE), dtype), args, **options)


def assert_solved(solution, answer):
    assert solution.success, solution
    assert relative_error(solution.x, answer) <= (1e-6 if solution.x.dtype == np.float64 else 1e-3)


@pytest.mark.parametrize("method", METHODS, ids=["dense", "matrix-free"])
class TestBothKindsOfStep:
    @pytest.mark.parametrize("term", ["square", "huber", "exp"])
    @pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e25, 0), (1e-25, 0), (1, 1e12)])
    def test_rescaling_the_objective_changes_nothing(self, method, dtype, term, scale, offset):
        assert_solved(
            solve(term, DESIGN, DESIGN @ ANSWER, scale=scale, offset=offset, dtype=dtype, method=method), ANSWER
        )

    @pytest.mark.parametrize("x0", [ANSWER, 1e8])
    def test_it_starts_at_the_optimum_or_very_far_from_it(self, method, dtype, x0):
        assert_solved(solve("square", DESIGN, DESIGN @ ANSWER, x0, dtype=dtype, method=method), ANSWER)

    @pytest.mark.parametrize(("term", "x0"), [("square", 0.0), ("square", 3.0), ("exp", 1.0)])
    def test_a_minimizer_of_exactly_zero_is_a_success(self, method, dtype, term, x0):
        solution = solve(term, DESIGN, 0.0, x0, dtype=dtype, method=method)
        assert solution.success and np.abs(solution.x).max() < 1e3 * np.finfo(dtype).eps

    @pytest.mark.parametrize("term", ["barrier", "entropy"])
    @pytest.mark.parametrize("x0", [1e3, (1e-12, 1, 1, 1), (1e-30, 2, 1, 1)])
    def test_it_stays_in_the_domain_and_is_not_fooled_at_its_edge(self, method, term, x0):
        assert_solved(solve(term, IDENTITY, 0.0, x0, method=method), np.ones(SIZE))

    @pytest.mark.parametrize(
        ("term", "design", "x0", "status"),
        [
            ("barrier", IDENTITY, -1.0, "NON_FINITE"),
            ("wall", IDENTITY, 0.0, "NON_FINITE"),
            ("linear", DESIGN, 0.0, "UNBOUNDED"),
            ("minus log", IDENTITY, 1.0, "UNBOUNDED"),
            ("logistic", np.abs(DESIGN), 0.0, "UNBOUNDED"),
            ("concave", DESIGN, 0.0, "NOT_CONVEX"),
            ("concave", DESIGN, 1.0, "NOT_CONVEX"),
        ],
    )
    def test_a_broken_assumption_is_named(self, method, dtype, term, design, x0, status):
        solution = solve(term, design, 0.0, x0, dtype=dtype, method=method)
        assert solution.status == msj.Status[status], solution
        assert np.isfinite(solution.x).all()

    def test_a_tolerance_below_the_precision_is_named(self, method, dtype):
        y = np.random.default_rng(1).normal(size=ROWS)
        solution = solve("square", DESIGN, y, dtype=dtype, rtol=1e-20, method=method)
        assert solution.status == msj.Status.PRECISION_LIMIT
        assert relative_error(solution.x, np.linalg.lstsq(DESIGN, y)[0]) < 100 * np.finfo(dtype).eps


def test_columns_that_differ_by_1e16():
    columns = np.array([1e-8, 1, 1e4, 1e8])
    assert_solved(solve("square", DESIGN * columns, DESIGN @ ANSWER), ANSWER / columns)


def eighth_powers(x, design, y):
    return jnp.sum((design @ x - y) ** 8)


@pytest.mark.parametrize("seed", range(4))
def test_curvature_that_falls_off_within_the_tolerance_gives_no_false_success(seed, dtype):
    rng = np.random.default_rng(seed)
    design, answer = np.round(16 * rng.normal(size=(280, 140))) / 64, np.round(16 * rng.normal(size=140)) / 16
    args = design.astype(dtype), (design @ answer).astype(dtype)
    assert_solved(msj.minimize(eighth_powers, jnp.zeros(140, dtype), args), answer)


def test_a_flat_bottom(dtype):
    assert_solved(solve("quartic", DESIGN, DESIGN @ ANSWER, dtype=dtype), ANSWER)


def test_a_start_where_there_is_no_curvature(dtype):
    assert_solved(solve("huber", DESIGN, DESIGN @ ANSWER, 1e3, dtype=dtype), ANSWER)


@pytest.mark.parametrize("design", [0 * DESIGN, DESIGN[:, [0, 1, 2, 2]], DESIGN[[0] * ROWS], DESIGN * [1, 1, 0, 1]])
def test_a_minimizer_that_is_not_unique(design):
    y = np.random.default_rng(1).normal(size=ROWS)
    solution = solve("square", design, y)
    assert solution.success, solution
    np.testing.assert_allclose(design @ np.asarray(solution.x), design @ np.linalg.lstsq(design, y)[0], atol=1e-9)


def test_logistic_regression_matches_scipy():
    y = np.random.default_rng(2).normal(size=ROWS)
    design = np.r_[DESIGN[:6], -DESIGN[:6]] * [1, 10, 100, 1000]
    gradient = lambda x: design.T @ scipy.special.expit(design @ x - y)
    assert_solved(solve("logistic", design, y), scipy.optimize.root(gradient, np.zeros(SIZE), tol=1e-14).x)


@pytest.mark.parametrize("slow", [1e-3, 1e-4, 1e-9, 1e-12, 1e-15])
def test_a_slow_band_is_solved_or_owned_up_to(slow, dtype):
    fn, args, _ = multiscale(((slow, 2 * slow), (0.5, 1.0)), 200, dtype=dtype)
    solution = msj.minimize(fn, jnp.zeros(200, dtype), args)
    answer = lambda: linear_solve(*(np.asarray(a, float) for a in args))  # past the edge the matrix is not definite
    rounding, rtol = np.finfo(dtype).eps / slow, 1e-6 if dtype == np.float64 else 1e-3
    if rounding < rtol / 2:
        assert_solved(solution, answer())
    elif rounding < 2 * rtol:  # the point is in reach, and the last bits decide whether the check can confirm it
        assert solution.status in (msj.Status.SUCCESS, msj.Status.PRECISION_LIMIT), solution
        assert relative_error(solution.x, answer()) <= rtol
    else:
        assert solution.status in (msj.Status.FLAT, msj.Status.PRECISION_LIMIT), solution


def test_one_hidden_slow_direction_is_found_without_a_matrix():
    curvatures = jnp.linspace(1, 2, 5000).at[7].set(1e-12)
    assert_solved(msj.minimize(lambda x, c: jnp.sum(c * (x - 1) ** 2), jnp.zeros(5000), (curvatures,)), np.ones(5000))


def test_a_large_sparse_problem_with_unscaled_columns_needs_no_matrix():
    size, rng = 20_000, np.random.default_rng(0)
    columns, answer = scipy.sparse.diags(10 ** rng.uniform(-3, 3, size)), rng.normal(size=size)
    matrix = (columns @ scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (size, size)) @ columns).tocsr()
    answer = answer / columns.diagonal()
    assert_solved(msj.minimize(quadratic, np.zeros(size), (matrix, matrix @ answer)), answer)


def test_an_objective_with_no_second_derivative_in_jax():
    @jax.custom_vjp
    def fn(x):
        return jnp.sum(jnp.cosh(x - 1))

    slope = lambda x: jax.pure_callback(lambda x: np.sinh(np.asarray(x) - 1), x, x, vmap_method="expand_dims")
    fn.defvjp(lambda x: (fn(x), x), lambda x, cotangent: (cotangent * slope(x),))
    assert_solved(msj.minimize(fn, jnp.zeros(3)), np.ones(3))
