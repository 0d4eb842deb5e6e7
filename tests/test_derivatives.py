"""Derivatives through a solve, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import multiscale_jax as msj

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(8, 3)), RNG.normal(size=8)


def ridge(x, b, penalty):
    return jnp.sum((A @ x - b) ** 2) + penalty * x @ x


def test_x_and_value_of_minimize_in_both_modes_and_twice():
    solve = lambda b, penalty: msj.minimize(ridge, jnp.zeros(3), (b, penalty))
    inverse = np.linalg.inv(A.T @ A + 0.5 * np.eye(3))
    x = inverse @ A.T @ B
    np.testing.assert_allclose(jax.jacrev(lambda b: solve(b, 0.5).x)(B), inverse @ A.T, atol=1e-9)
    np.testing.assert_allclose(jax.jacfwd(lambda penalty: solve(B, penalty).x)(0.5), -inverse @ x, atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda b: solve(b, 0.5).value)(B), 2 * (B - A @ x), atol=1e-9)
    np.testing.assert_allclose(
        jax.hessian(lambda penalty: solve(B, penalty).value)(0.5), -2 * x @ inverse @ x, atol=1e-9
    )


def test_closed_over_values_pytrees_and_many_unknowns_under_jit():
    def total(rate):
        fn = lambda x: jnp.sum(jnp.exp(x["many"]) - rate * x["many"]) + (x["one"] - rate) ** 2
        x = msj.minimize(fn, {"many": jnp.zeros(1500), "one": 0.0}, method=msj.NewtonCG(dense_limit=0)).x
        return jnp.mean(x["many"]) + x["one"]

    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(1 / 2 + 1, rel=1e-5)


def test_the_derivative_of_a_failed_solve_is_nan():
    assert np.isnan(jax.grad(lambda p: msj.minimize(ridge, jnp.zeros(3), (B, p), max_rounds=1).value)(0.5))


def distance(x, y):
    return jnp.abs(x - y)


POINTS = jnp.array([1.0, 2.0, 7.0])


def test_the_value_of_minimize_max_in_the_data_and_the_ball():
    np.testing.assert_allclose(
        jax.grad(lambda y: msj.minimize_max(distance, 0.0, y).value)(POINTS), [-0.5, 0, 0.5], atol=1e-5
    )
    np.testing.assert_allclose(
        jax.jacfwd(lambda y: msj.minimize_max(distance, 0.0, y).value)(POINTS), [-0.5, 0, 0.5], atol=1e-5
    )
    constrained = lambda x0, radius: msj.minimize_max(distance, x0, POINTS, radius=radius).value
    np.testing.assert_allclose(jax.grad(constrained, (0, 1))(0.0, 1.0), [-1, -1], atol=1e-5)


def test_the_value_of_minimize_nonsmooth_at_a_kink():
    # The minimizer sits on the median, whose own weight no single subgradient gives.
    value = lambda y, weight: msj.minimize_nonsmooth(lambda x: jnp.sum(jnp.abs(x - y) * weight), 0.0).value
    by_point, by_weight = jax.grad(value, (0, 1))(POINTS, jnp.array([1.0, 2.0, 1.5]))
    np.testing.assert_allclose(by_point, [-1, -0.5, 1.5], atol=1e-4)
    np.testing.assert_allclose(by_weight, [1, 0, 5], atol=1e-4)


def test_the_values_of_the_fits():
    by_a, by_b = jax.grad(lambda a, b: msj.chebyshev_fit(a, b).value, (0, 1))(jnp.ones((3, 1)), POINTS)
    np.testing.assert_allclose(by_b, [-0.5, 0, 0.5], atol=1e-5)
    np.testing.assert_allclose(by_a[:, 0], [2, 0, -2], atol=1e-4)
    plane = jnp.array([[0.0, 0.0], [6.0, 8.0], [-1.0, 5.0]])
    expected = np.array([[-0.3, -0.4], [0.3, 0.4], [0, 0]])
    np.testing.assert_allclose(jax.grad(lambda p: msj.enclosing_ball(p).value)(plane), expected, atol=1e-4)
    np.testing.assert_allclose(
        jax.grad(lambda p: msj.max_margin(p, [0, 1, 0]).value)(plane.at[2].set(-3.0)), -expected, atol=1e-4
    )
    groups = lambda y: msj.worst_group_fit(lambda x, y: (x - y) ** 2, 0.0, y, [0, 1, 1]).value
    np.testing.assert_allclose(jax.grad(groups)(jnp.array([0.0, 4.0, 4.0])), [-2, 1, 1], atol=1e-4)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(lambda y: msj.minimize_max(distance, 0.0, y).x),
        jax.jacfwd(lambda y: msj.minimize_max(distance, 0.0, y).x),
        jax.jit(jax.jacfwd(lambda y: msj.minimize_max(distance, 0.0, y).gap)),
        jax.grad(lambda y: msj.minimize_max(distance, 0.0, y).weights[0]),
        jax.hessian(lambda y: msj.minimize_max(distance, 0.0, y).value),
        jax.grad(lambda y: msj.chebyshev_fit(jnp.ones((3, 1)), y).x[0]),
        jax.grad(lambda y: msj.minimize_max(distance, 0.0, y, method=msj.Subgradient(), radius=9.0, atol=1.0).value),
    ],
)
def test_a_derivative_that_is_not_supported_raises(derivative):
    with pytest.raises(NotImplementedError, match="not supported"):
        derivative(POINTS)


def test_a_whole_solution_may_ride_along_with_a_gradient():
    def value(y):
        solution = msj.minimize_max(distance, 0.0, y)
        return solution.value, solution

    gradient, solution = jax.grad(value, has_aux=True)(POINTS)
    assert solution.x == pytest.approx(4) and gradient[2] == pytest.approx(0.5, abs=1e-5)


SIMPLEX = {"bounds": (0, None), "constraints": msj.LinearConstraint(np.ones(3), 1, 1)}
METHODS = pytest.mark.parametrize("method", [None, msj.SmoothedNewton()], ids=["active_set", "interior"])


def test_a_quadratic_program_in_its_linear_cost_alone():
    layer = lambda q: msj.minimize(lambda x: x @ (A.T @ A) @ x / 2 + q @ x, jnp.zeros(3), bounds=(-9, 9)).x
    np.testing.assert_allclose(jax.jit(jax.jacrev(layer))(B[:3]), -np.linalg.inv(A.T @ A), atol=1e-9)


@METHODS
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_a_tie_has_no_huge_derivative_and_a_vertex_has_none_at_all(method, mode):
    vertex = lambda c: msj.minimize(lambda x: c @ x, jnp.zeros(3), method=method, **SIMPLEX).x
    slopes = jax.jit(jax.vmap(mode(vertex)))(np.array([[1.0, 1, 2], [1, 2, 3]]))
    assert not (abs(slopes[0]) > 1e-6).any()
    np.testing.assert_allclose(slopes[1], 0, atol=1e-6)


def test_what_all_minimizers_share_keeps_its_derivative():
    twice = np.c_[A, A[:, 0]]
    fitted = lambda b: twice[0] @ msj.minimize(lambda x: jnp.sum((twice @ x - b) ** 2), jnp.zeros(4), bounds=(-9, 9)).x
    np.testing.assert_allclose(jax.grad(fitted)(B), A[0] @ np.linalg.pinv(A), atol=1e-6)


@METHODS
def test_a_failed_member_spoils_a_gradient_only_if_it_is_used(method, dtype):
    def solve(shift, total):
        budget = msj.LinearConstraint(np.ones(2, dtype), total, total)
        fn = lambda x: jnp.sum((x - shift * np.arange(2, dtype=dtype)) ** 2)
        return msj.minimize(fn, np.zeros(2, dtype), bounds=(0, 1), constraints=budget, method=method)

    def loss(shift, is_used):
        found = jax.vmap(solve, (None, 0))(shift, np.array([1, 5], dtype))  # the second is infeasible
        return jnp.where(is_used, found.x[:, 1] + found.value, 0).sum()

    slope = jax.jit(jax.grad(loss))
    # x₁ is (1 + shift)/2, and the value (1 − shift)²/2.
    assert slope(dtype(0.25), np.array([True, False])) == pytest.approx(0.5 - 0.75, rel=1e-3)
    assert np.isnan(slope(dtype(0.25), np.array([True, True])))


def test_the_same_without_constraints():
    def loss(penalty):
        found = jax.vmap(lambda b: msj.minimize(ridge, jnp.zeros(3), (b, penalty)))(np.stack([B, np.nan * B]))
        return jnp.where(found.success, found.x[:, 0], 0).sum()

    inverse = np.linalg.inv(A.T @ A + 0.5 * np.eye(3))
    assert jax.grad(loss)(0.5) == pytest.approx(-(inverse @ inverse @ A.T @ B)[0])
