"""Problems on which it is easy to claim the wrong thing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import assert_solved
from scipy import optimize

import multiscale_jax as msj
from bench.planted import plant
from bench.sweep import check

MILLISECONDS = 1.5e12 + 1500.0 * np.arange(30)
TREND = np.c_[MILLISECONDS, np.ones(30)]
CENTRED = np.c_[MILLISECONDS - MILLISECONDS[0], np.ones(30)]
READINGS = CENTRED @ [0.004, 7] + 0.1 * np.cos(np.arange(30))


def test_long_filter_is_no_worse_than_least_squares():
    frequencies = np.r_[np.linspace(0, 0.15, 1200), np.linspace(0.2, 0.5, 2400)]
    A, b = np.cos(2 * np.pi * frequencies[:, None] * np.arange(251)), 1.0 * (frequencies < 0.17)
    x = np.asarray(msj.chebyshev_fit(A, b).x)
    assert np.abs(A @ x - b).max() <= np.abs(A @ np.linalg.lstsq(A, b)[0] - b).max()


def test_a_far_start_does_not_widen_the_tolerance():
    solution = msj.minimize_max(lambda x, p: jnp.sum((x - p) ** 2), np.full(2, 1e15), np.r_[np.eye(2), -np.eye(2)])
    assert_solved(solution, 1.0)


@pytest.mark.parametrize("seed", [111, 130])
def test_a_slope_without_curvature_is_no_redundant_direction(seed, dtype):
    problem = plant("smooth", dtype, seed)  # a softplus loss, from so far out that its Hessian underflows
    outcome = check(problem, problem.solve(), dtype)
    assert not outcome.false_success
    assert not outcome.missed


@pytest.mark.parametrize("seed", [164, 306, 144, 194, 768])
def test_a_steep_wall_left_behind_sets_no_tolerance_and_its_overflow_is_no_reason(seed):
    assert_solved(plant("steep_maximum", np.float64, seed).solve(), 1.0)


def test_huber_on_timestamps():
    huber = lambda r: jnp.where(jnp.abs(r) <= 1, r**2 / 2, jnp.abs(r) - 0.5)
    solution = msj.minimize(lambda w: huber(TREND @ w - READINGS).sum(), np.zeros(2))
    assert solution.success
    assert solution.rounds < 200
    np.testing.assert_allclose(solution.x[0], np.linalg.lstsq(CENTRED, READINGS)[0][0], rtol=1e-6)


def test_absolute_errors_on_timestamps():
    solution = msj.minimize_nonsmooth(lambda w: jnp.abs(TREND @ w - READINGS).sum(), np.zeros(2), rtol=1e-4)
    dual = optimize.linprog(-READINGS, A_eq=CENTRED.T, b_eq=np.zeros(2), bounds=(-1, 1))
    assert solution.success
    np.testing.assert_allclose(solution.value, -dual.fun, rtol=1e-4)


@pytest.mark.parametrize("size", [1.0, 1e18])
def test_separable_logistic_has_no_minimizer(size):
    feature, sign = np.array([-size, size]), np.array([-1.0, 1.0])
    solution = msj.minimize(lambda w: jnp.logaddexp(0, -sign * (w[0] * feature + w[1])).sum(), np.zeros(2))
    assert solution.status == msj.Status.UNBOUNDED
    assert solution.rounds < 150


def test_softmax_with_redundant_intercepts():
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(150, 4)) * [1, 10, 100, 1000] + [5, 50, 500, 5000], rng.integers(0, 3, 150)

    def fn(W, intercepts):
        return (W**2).sum() / 2 - jax.nn.log_softmax(X @ W + intercepts[None])[np.arange(150), labels].sum()

    free = msj.minimize(lambda p: fn(*p), (np.zeros((4, 3)), np.zeros(3)))
    pinned = msj.minimize(lambda p: fn(p[0], jnp.append(p[1], 0.0)), (np.zeros((4, 3)), np.zeros(2)))
    assert free.success
    assert pinned.success
    np.testing.assert_allclose(free.value, pinned.value, rtol=1e-10)


def test_median_from_a_data_point():
    points = np.random.default_rng(0).normal(size=(25, 2))
    solution = msj.minimize(lambda x: jnp.linalg.norm(points - x[None], axis=1).sum(), points[0])
    offsets = points - np.asarray(solution.x)
    assert solution.success
    np.testing.assert_allclose((offsets / np.linalg.norm(offsets, axis=1)[:, None]).sum(0), 0, atol=1e-5)


def test_the_later_ordered_category_is_positive():
    labels = pd.Series(pd.Categorical(["low", "high"], categories=["low", "high"], ordered=True))
    assert msj.max_margin([[0.0], [2.0]], labels).x[0][0] == pytest.approx(1)


def test_a_smooth_success_states_its_distance():
    solution = msj.minimize(lambda x: jnp.sum(jnp.cosh(x - 2)), np.zeros(3))
    assert np.linalg.norm(solution.x - 2) <= solution.distance < 1e-5
    assert "inf" not in repr(solution)


def test_a_tail_that_is_followed_until_it_underflows_is_no_minimum(dtype):
    start = np.full(2, -np.log(np.finfo(dtype).tiny) - 3, dtype)
    solution = msj.minimize(lambda x: jnp.exp(-x).sum(), start)
    assert msj.Status(int(solution.status)) in (msj.Status.UNBOUNDED, msj.Status.FLAT)
