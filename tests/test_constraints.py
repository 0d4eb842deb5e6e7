"""Bounds and constraints, against CVXPY, SciPy and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved, least
from hypothesis import given, strategies
from scipy import optimize, special

import multiscale_jax as msj
from multiscale_jax import ConvexConstraint, LinearConstraint

rng = np.random.default_rng(0)
A, G, h = rng.normal(size=(100, 10)), rng.normal(size=(15, 10)), 0.3 * rng.random(15)
b = A[:, :4] @ rng.normal(size=4) + rng.normal(size=100)
x, START, ONES = cp.Variable(10), np.zeros(10), np.ones(10)
squares, SQUARES = lambda v: jnp.sum((A @ v - b) ** 2), cp.sum_squares(A @ x - b)
linear = lambda v: A[0] @ v
SIMPLEX = {"bounds": (0, None), "constraints": [LinearConstraint(ONES, 1, 1)]}
ON_SIMPLEX = x >= 0, cp.sum(x) == 1
SCALES = 10.0 ** np.arange(-7, 8)

SOLVES = {
    "rows": (lambda: msj.minimize(squares, START, constraints=LinearConstraint(G, ub=h)), SQUARES, G @ x <= h),
    "repeated_and_scaled": (
        lambda: msj.minimize(squares, START, constraints=[LinearConstraint(SCALES[:, None] * G, ub=SCALES * h)] * 2),
        SQUARES,
        G @ x <= h,
    ),
    "linear_program": (
        lambda: msj.minimize(linear, START + 9, bounds=(-1, 1), constraints=LinearConstraint(G, ub=h)),
        A[0] @ x,
        G @ x <= h,
        cp.abs(x) <= 1,
    ),
    "l1_ball": (
        lambda: msj.minimize(squares, START, constraints=ConvexConstraint(lambda v: jnp.abs(v).sum() - 1)),
        SQUARES,
        cp.norm1(x) <= 1,
    ),
    "cone": (
        lambda: msj.minimize(linear, START, constraints=ConvexConstraint(lambda v: jnp.linalg.norm(A @ v - b) - 15)),
        A[0] @ x,
        cp.norm(A @ x - b) <= 15,
    ),
    "with_radius": (
        lambda: msj.minimize_nonsmooth(lambda v: jnp.abs(A @ v - b).sum(), START, radius=0.5, **SIMPLEX),
        cp.norm1(A @ x - b),
        cp.norm(x) <= 0.5,
        *ON_SIMPLEX,
    ),
    "black_box": (
        lambda: msj.minimize_nonsmooth(lambda v: jnp.where(A @ v > b, A @ v - b, b - A @ v).sum(), START, **SIMPLEX),
        cp.norm1(A @ x - b),
        *ON_SIMPLEX,
    ),
    "maximum": (lambda: msj.minimize_max(lambda v, a: -a @ v, START, A, **SIMPLEX), cp.max(-A @ x), *ON_SIMPLEX),
    "tail": (
        lambda: msj.minimize_max(lambda v, a: -a @ v, START, A, tail=0.1, **SIMPLEX),
        cp.sum_largest(-A @ x, 10) / 10,
        *ON_SIMPLEX,
    ),
    "chebyshev": (lambda: msj.chebyshev_fit(A, b, **SIMPLEX), cp.norm_inf(A @ x - b), *ON_SIMPLEX),
    "quantile": (lambda: msj.quantile_fit(A, b, 0.5, **SIMPLEX), cp.norm1(A @ x - b) / 200, *ON_SIMPLEX),
    "groups": (
        lambda: msj.worst_group_fit(
            lambda v, row: (row[0] @ v - row[1]) ** 2, START, (A, b), np.arange(100) // 50, **SIMPLEX
        ),
        cp.maximum(*(cp.sum_squares(A[part] @ x - b[part]) / 50 for part in (slice(50), slice(50, None)))),
        *ON_SIMPLEX,
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_against_cvxpy(name):
    solve, objective, *constraints = SOLVES[name]
    solution, minimum = solve(), least(objective, *constraints)
    assert solution.success
    assert solution.value == pytest.approx(minimum, rel=1e-6)
    x.value = np.asarray(solution.x)
    assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-5


@given(strategies.integers(0, 10_000))
def test_nonnegative_least_squares_sits_on_its_bounds(seed):
    target = np.random.default_rng(seed).normal(size=100)
    solution = msj.minimize(lambda v: jnp.sum((A @ v - target) ** 2), START - 1, bounds=(0, None))
    expected = optimize.nnls(A, target)[0]
    assert solution.success
    np.testing.assert_array_equal(np.asarray(solution.x) == 0, expected == 0)
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)


def test_multipliers_balance_the_gradient():
    rows = [LinearConstraint(G, ub=h), LinearConstraint(ONES, 0.1, 0.1)]
    solution = msj.minimize(squares, START, bounds=(-0.2, 0.2), constraints=rows)
    prices = jax.tree.map(np.asarray, solution.multipliers)
    pull = prices.bounds + prices.constraints[0] @ G + prices.constraints[1] * ONES
    np.testing.assert_allclose(jax.grad(squares)(solution.x), -pull, atol=1e-4)
    assert solution.violation < 1e-9


def test_entropy_is_never_asked_outside_the_bounds(dtype):
    costs = A[0].astype(dtype)
    solution = msj.minimize(lambda p: p @ jnp.log(p) + costs @ p, START.astype(dtype), **SIMPLEX)
    assert solution.success
    np.testing.assert_allclose(solution.x, special.softmax(-costs), atol=1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": optimize.Bounds(0, [1, 1, 0.5])},
        {"bounds": [(0, 1), (None, 1), (0, 0.5)]},
        {"constraints": optimize.LinearConstraint(np.eye(3), ub=[1, 1, 0.5])},
        {"constraints": optimize.NonlinearConstraint(lambda v: v**2, -np.inf, [1, 1, 0.25])},
        {"constraints": {"type": "ineq", "fun": lambda v, top: top - v, "args": (np.array([1, 1, 0.5]),)}},
        {"constraints": {"type": "eq", "fun": lambda v: v - np.array([1, 1, 0.5])}},
        {
            "constraints": {
                "type": "ineq",
                "fun": lambda v: [1, 1, 0.25] - np.asarray(v) ** 2,
                "jac": lambda v: -2 * np.diag(v),
            }
        },
    ],
)
def test_scipys_forms(limits):
    solution = msj.minimize(lambda v: jnp.sum((v - 2) ** 2), np.zeros(3), **limits)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 1, 0.5], rtol=1e-6)


def test_bounds_on_a_pytree():
    fn = lambda p: jnp.sum((p["w"] + 1) ** 2) + (p["c"] + 1) ** 2
    solution = msj.minimize(fn, {"w": np.ones(2), "c": 1.0}, bounds=({"w": 0.0, "c": -np.inf}, None))
    assert solution.x["w"].tolist() == [0, 0]
    assert solution.x["c"] == pytest.approx(-1)


def test_bounds_need_no_matrix():
    target = np.random.default_rng(1).normal(size=100_000)
    solution = msj.minimize(lambda v: jnp.sum(jnp.cosh(v - target)), 0 * target, bounds=(0, 1))
    assert solution.success
    np.testing.assert_allclose(solution.x, target.clip(0, 1), atol=1e-4)


def test_a_wide_lasso_needs_no_square_matrix():
    target = np.random.default_rng(1).normal(size=20_000)
    solution = msj.minimize_nonsmooth(lambda v: jnp.sum((v - target) ** 2) / 2 + jnp.abs(v).sum(), 0 * target)
    assert_solved(solution, special.huber(1, target).sum())


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": (0, None), "constraints": LinearConstraint(ONES, ub=-1)},
        {"constraints": [LinearConstraint(G[:2], 1, 1), LinearConstraint(G[0] + G[1], 3, 3)]},
        {"constraints": [ConvexConstraint(lambda v: v @ v - 1), LinearConstraint(ONES, lb=5)]},
        {"constraints": [LinearConstraint(G, ub=h), LinearConstraint(G.sum(0), lb=h.sum() + 0.01)]},
    ],
)
def test_conflicting_constraints(limits):
    solution = msj.minimize(squares, START, **limits)
    assert solution.status == msj.Status.INFEASIBLE
    assert solution.violation > 0


def test_an_unbounded_linear_program():
    assert msj.minimize(linear, START, constraints=LinearConstraint(G[:3], ub=h[:3])).status == msj.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("words", "size", "options"),
    [
        ("bounds", 3, {"bounds": (1, 0)}),
        ("bounds", 3, {"bounds": (np.zeros(4), None)}),
        ("two", 2, {"bounds": [(0, 1), (2, 3)]}),
        ("column", 3, {"constraints": LinearConstraint(np.ones((2, 4)), ub=1)}),
        ("affine", 3, {"constraints": {"type": "eq", "fun": lambda v: v @ v - 1}}),
        ("factor", 50_000, {"constraints": ConvexConstraint(jax.nn.logsumexp)}),
        ("takes no bounds", 3, {"bounds": (0, 1), "method": msj.BandSearch()}),
    ],
)
def test_refusals_say_why(words, size, options):
    with pytest.raises(ValueError, match=words):
        msj.minimize(lambda v: v @ v, np.zeros(size), **options)


def onto_simplex(point, total):
    budget = LinearConstraint(jnp.ones(4, point.dtype), total, total)
    return msj.minimize(lambda v: jnp.sum((v - point) ** 2) / 2, 0 * point, bounds=(0, None), constraints=budget)


def test_a_batch_of_solves_is_a_layer(dtype):
    points, totals = np.array([[0.9, 0.5, -1, 0.3]] * 3, dtype), np.array([1, 0.2, -1], dtype)

    def layer(point, total):
        solution = onto_simplex(point, total)
        return (solution.x, solution.value), solution

    (of_x, of_value), solutions = jax.jit(jax.vmap(jax.jacrev(layer, (0, 1), has_aux=True)))(points, totals)
    assert solutions.status.tolist() == [msj.Status.SUCCESS, msj.Status.SUCCESS, msj.Status.INFEASIBLE]
    tolerance = 1e-5 if dtype == np.float64 else 5e-3
    for at, free in enumerate(np.array([[1, 1, 0, 1], [1, 0, 0, 0]])):
        shift = (totals[at] - free @ points[at]) / free.sum()
        np.testing.assert_allclose(solutions.x[at], free * (points[at] + shift), atol=tolerance)
        np.testing.assert_allclose(of_x[0][at], np.diag(free) - np.outer(free, free) / free.sum(), atol=tolerance)
        np.testing.assert_allclose(of_x[1][at], free / free.sum(), atol=tolerance)
        np.testing.assert_allclose(of_value[1][at], shift, atol=tolerance)


def test_the_derivative_through_a_curved_constraint():
    target = np.array([3.0, 4.0])
    inside = lambda size: ConvexConstraint(lambda v: v @ v - size**2)
    nearest = lambda size: msj.minimize(lambda v: jnp.sum((v - target) ** 2), np.zeros(2), constraints=inside(size)).x
    np.testing.assert_allclose(jax.jacfwd(nearest)(2.0), target / 5, rtol=1e-5)


def test_lowers_for_cuda():
    lowered = jax.jit(onto_simplex).trace(np.ones(4), 1.0).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
