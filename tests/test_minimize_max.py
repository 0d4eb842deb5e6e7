"""The default of `minimize_max`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved

import multiscale_jax as msj
from bench import references
from bench.problems import absolute_residual, regression
from multiscale_jax.solvers.maximum import solve_max

LOSSES = {
    "absolute": lambda x, a, y: jnp.abs(a @ x - y),
    "linear": lambda x, a, y: a @ x - y,
    "squared": lambda x, a, y: (a @ x - y) ** 2,
    "distance": lambda x, a, y: jnp.linalg.norm(x - a),
    "exp": lambda x, a, y: jnp.exp(a @ x - y),
    "logistic": lambda x, a, y: jnp.logaddexp(0.0, a @ x - y) + x @ x / 20,
    "concave": lambda x, a, y: a @ x - x @ x,
    "wall": lambda x, a, y: jnp.abs(x[0] - 5) + 0 * jnp.sqrt(2 - x[0]),
}
ROWS, SIZE = 1000, 5
DESIGN, Y = regression(ROWS, SIZE)
MINIMUM = references.chebyshev(DESIGN, Y)


def loss(x, row, which, scale, offset):
    return scale * jax.lax.switch(which, list(LOSSES.values()), x, *row) + offset


def solve(name, design=DESIGN, y=Y, x0=0.0, *, scale=1.0, offset=0.0, dtype=np.float64, **options):
    cast = lambda *arrays: tuple(jnp.asarray(array, dtype) for array in arrays)
    args = (jnp.int32(list(LOSSES).index(name)), *cast(scale, offset))
    return msj.minimize_max(loss, *cast(np.broadcast_to(x0, SIZE)), cast(design, y), args=args, **options)


def cvxpy_losses(name, x):
    return {
        "absolute": lambda: cp.max(cp.abs(DESIGN @ x - Y)),
        "linear": lambda: cp.max(DESIGN @ x - Y),
        "squared": lambda: cp.square(cp.max(cp.abs(DESIGN @ x - Y))),
        "distance": lambda: cp.max(cp.norm(DESIGN - x[None], axis=1)),
        "exp": lambda: cp.exp(cp.max(DESIGN @ x - Y)),
        "logistic": lambda: cp.logistic(cp.max(DESIGN @ x - Y)) + cp.sum_squares(x) / 20,
    }[name]()


@pytest.mark.parametrize("name", list(LOSSES)[:6])
@pytest.mark.parametrize("radius", [None, 0.3, 5.0])
def test_it_matches_cvxpy(name, radius, dtype):
    x = cp.Variable(SIZE)
    minimum = references.solve(cvxpy_losses(name, x), [cp.norm(x) <= radius] if radius else [])
    solution = solve(name, radius=radius, dtype=dtype)
    assert_solved(solution, minimum)
    assert np.linalg.norm(solution.x) <= float(solution.radius) * (1 + 1e-6 if radius else 0.5)


def test_the_weights_are_a_dual_solution():
    weights = np.asarray(solve("linear").weights)
    np.testing.assert_allclose(weights @ DESIGN, 0, atol=1e-6)
    assert -weights @ Y == pytest.approx(float(solve("linear").value), rel=2e-6)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_rescaling_the_objective_changes_nothing(scale, dtype):
    assert_solved(solve("absolute", scale=scale, dtype=dtype), scale * MINIMUM)


def test_a_large_offset_leaves_the_gap_true():
    solution = solve("absolute", offset=1e12, rtol=0.0, atol=0.01)
    assert solution.success and 0 <= solution.value - 1e12 - MINIMUM + 2e-4 <= solution.gap + 2e-4


@pytest.mark.parametrize("spread", [1e3, 1e8])
def test_unequal_columns(spread):
    assert_solved(solve("absolute", DESIGN * np.geomspace(1 / spread, spread, SIZE)), MINIMUM)


def test_a_weak_direction_that_leads_far_is_not_mistaken_for_a_minimum():
    design = DESIGN.copy()
    design[:, -1] = design[:, 0] + 1e-7 * design[:, -1]
    assert_solved(solve("absolute", design), MINIMUM)


@pytest.mark.parametrize(
    ("name", "design", "y", "x0"),
    [
        ("absolute", DESIGN, DESIGN @ np.ones(SIZE), 0.0),
        ("absolute", DESIGN, 0 * Y, 0.0),
        ("absolute", DESIGN, 0 * Y, 1.0),
        ("squared", DESIGN, DESIGN @ np.ones(SIZE), 0.0),
        ("absolute", 0 * DESIGN, 0 * Y, 0.0),
        ("absolute", DESIGN[[0] * ROWS], Y[[0] * ROWS], 0.0),
        ("distance", np.ones((ROWS, SIZE)), Y, 1.0),
    ],
)
def test_a_minimum_of_exactly_zero_is_a_success(name, design, y, x0, dtype):
    assert_solved(solve(name, design, y, x0, dtype=dtype), 0.0, slack=1e3 * np.finfo(dtype).eps)


def test_repeated_columns_heavy_tails_and_sorted_rows(dtype):
    rng = np.random.default_rng(0)
    design = rng.standard_t(2, size=(ROWS, SIZE))[:, [0, 1, 2, 3, 3]]
    y = np.sort(rng.standard_t(2, size=ROWS))
    assert_solved(solve("absolute", design, y, dtype=dtype), references.chebyshev(design, y))


def test_a_distant_start():
    assert_solved(solve("squared", x0=1e4), MINIMUM**2)


@pytest.mark.parametrize(
    ("name", "design", "status"),
    [
        ("linear", np.abs(DESIGN), "UNBOUNDED"),
        ("concave", DESIGN, "NOT_CONVEX"),
        ("concave", 0 * DESIGN, "NOT_CONVEX"),
        ("wall", DESIGN, "NON_FINITE"),
    ],
)
def test_a_broken_assumption_is_named(name, design, status, dtype):
    solution = solve(name, design, dtype=dtype)
    assert solution.status == msj.Status[status], solution
    assert np.isfinite(solution.x).all() and np.isfinite(solution.value)


def test_a_tolerance_below_the_precision_is_named():
    solution = solve("absolute", rtol=0.0, atol=0.0)
    assert solution.status == msj.Status.PRECISION_LIMIT and solution.gap < 1e-10


def test_one_loss():
    solution = msj.minimize_max(lambda x, a: jnp.sum(jnp.cosh(x - a)), jnp.zeros(3), jnp.ones((1, 3)))
    assert_solved(solution, 3.0)
    assert solution.weights.tolist() == pytest.approx([1.0])


def test_past_a_thousand_unknowns_no_square_matrix_is_formed():
    points = np.random.default_rng(0).normal(size=(60, 1203))
    solve = lambda points: msj.minimize_max(lambda x, p: jnp.sum((x - p) ** 2), jnp.zeros(1203), points)
    assert "1203x1203" not in jax.jit(solve).lower(points).as_text()
    assert_solved(solve(points), references.ball_radius(np.linalg.qr(points.T, mode="r").T) ** 2)


def test_queries_pass_two_to_the_32_without_64_bit_types():
    with jax.enable_x64(False):
        data = (jnp.asarray(DESIGN[:100], np.float32), jnp.asarray(Y[:100], np.float32))
        # Each loss counts as ten million, as in a worst-group fit with groups of that size.
        solution = solve_max(absolute_residual, jnp.zeros(SIZE), data, cost=10**7)
        assert solution.queries > 2**32 and solution.queries % 10**7 == 0
        assert jax.jit(lambda solution: solution.queries)(solution) == pytest.approx(solution.queries, rel=1e-6)
