"""`minimize_max` with more unknowns than a Newton step can take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved

import multiscale_jax as msj


def distance(x, point):
    return jnp.linalg.norm(x - point)


def test_twenty_thousand_unknowns_end_in_a_proven_gap(dtype):
    """The least ball about 30 orthonormal points has its centre at their mean."""
    points = np.linalg.qr(np.random.default_rng(0).normal(size=(20_000, 30)))[0].T
    points = np.r_[points, (points[:10] + points[10:20]) / 2].astype(dtype)
    solution = msj.minimize_max(distance, np.ones(20_000, dtype), points)
    assert_solved(solution, (29 / 30) ** 0.5)
    np.testing.assert_allclose(solution.weights, np.r_[np.full(30, 1 / 30), np.zeros(10)], atol=2e-3)


@pytest.mark.parametrize("tilt", [0, 1e-12])
def test_losses_that_start_level(tilt, dtype):
    """By symmetry the first 50 entries of x are equal, and the rest are zero."""
    loss = lambda x, row: jax.nn.softplus(row[0] @ x) + x @ x + row[1]
    data = 10 * np.eye(50, 1200, dtype=dtype), (tilt * np.arange(50)).astype(dtype)
    entries = np.linspace(-0.1, 0, 10**6)
    minimum = (np.logaddexp(0, 10 * entries) + 50 * entries**2).min()
    assert_solved(msj.minimize_max(loss, np.zeros(1200, dtype), data), minimum)


def test_a_kink_inside_a_loss():
    loss = lambda x, level: abs(x[0] - level) + 3 * abs(x[0]) + ((x[1:] - 1) ** 2).sum()
    assert_solved(msj.minimize_max(loss, np.full(1100, 0.5), np.array([1.0, 2.0, 3.0])), 3.0)


@pytest.mark.parametrize("most", [3, 10, 60])
def test_a_short_budget_is_kept_and_leaves_a_true_gap(most):
    points = np.eye(30, 1200) * np.arange(1, 31)[:, None]
    minimum = float(msj.enclosing_ball(points[:, :30], rtol=1e-10).value)
    solution = msj.minimize_max(distance, np.ones(1200), points, radius=100.0, max_rounds=most)
    assert solution.status == msj.Status.MAX_ROUNDS and solution.rounds <= most
    assert solution.value - solution.gap <= minimum <= solution.value


def test_wide_losses_without_a_minimum_do_not_succeed():
    rows = np.random.default_rng(0).normal(size=(20, 1200))
    assert not msj.minimize_max(lambda x, row: row @ x, np.zeros(1200), rows, max_rounds=3000).success
    assert not msj.minimize_max(lambda x, row: jnp.exp(row @ x), np.zeros(1200), rows, max_rounds=3000).success
