"""Batches and derivatives on the accelerator, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import multiscale_jax as msj
from bench import large

STATUSES = [msj.Status.SUCCESS, msj.Status.NON_FINITE, msj.Status.INFEASIBLE, msj.Status.SUCCESS]


def onto_a_slice_of_the_cube(distance):
    def solve(point, total):
        plane = msj.LinearConstraint(np.ones(3, point.dtype), total, total)
        return msj.minimize_nonsmooth(
            lambda x: distance(x - point), 0 * total + np.zeros(3, point.dtype), bounds=(0, 1), constraints=plane
        )

    return solve


@pytest.mark.parametrize("distance", [lambda r: r @ r, jnp.linalg.norm], ids=["quadratic", "cone"])
def test_a_nan_and_an_infeasible_member_leave_the_others_alone(distance, dtype, on_accelerator):
    points = np.array([[2, 2, -1], [np.nan, 0, 0], [0, 0, 0], [0, 0, 0]], dtype)
    totals = np.array([1, 1, 5, 1.5], dtype)
    solutions = on_accelerator(jax.jit(jax.vmap(onto_a_slice_of_the_cube(distance))), points, totals)
    assert solutions.status.tolist() == STATUSES
    np.testing.assert_allclose(solutions.x[::3], [[0.5, 0.5, 0], [0.5, 0.5, 0.5]], atol=1e-3)


def test_a_nan_member_leaves_the_other_chains_alone(on_accelerator):
    """CUDA solves a batch's tridiagonal systems together, and without pivots."""
    signals = np.repeat([[0.0, 3.0]], 3, axis=0).repeat(150, axis=1)
    signals[1, 0] = np.nan

    def denoise(signal):
        return msj.minimize_nonsmooth(
            lambda x: jnp.sum((x - signal) ** 2) / 2 + 15 * abs(jnp.diff(x)).sum(), np.zeros(300)
        )

    solutions = on_accelerator(jax.jit(jax.vmap(denoise)), signals)
    assert solutions.success.tolist() == [True, False, True]
    np.testing.assert_allclose(solutions.x[::2], np.tile(np.repeat([0.1, 2.9], 150), (2, 1)), atol=1e-6)


def test_the_derivative_of_a_smooth_minimizer(dtype, on_both):
    design, y = large.table((600, 4), dtype)
    fitted = lambda y, design: msj.minimize(lambda x: jnp.sum((design @ x - y) ** 2), large.origin(design)).x[0]
    for gradient in on_both(jax.grad(fitted), y, design):
        np.testing.assert_allclose(gradient, np.linalg.pinv(design)[0], atol=1e-6)


def test_the_derivative_of_a_projection(dtype, on_accelerator):
    project = lambda point: onto_a_slice_of_the_cube(lambda r: r @ r)(point, dtype(1)).x
    jacobian = on_accelerator(jax.jit(jax.jacrev(project)), np.array([0.6, 0.8, -1], dtype))
    np.testing.assert_allclose(jacobian, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize("solve", [msj.chebyshev_fit, large.least_deviations()], ids=["maximum", "sum"])
def test_the_derivative_of_a_value(solve, dtype, on_both):
    """The value is homogeneous in the targets, so by Euler's theorem it is their product with its gradient."""
    design, y = large.table((600, 4), dtype)
    for value, gradient in on_both(jax.value_and_grad(lambda y, design: solve(design, y).value), y, design):
        assert gradient @ y == pytest.approx(value, rel=1e-6 if dtype == np.float64 else 1e-3)
