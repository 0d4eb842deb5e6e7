"""Constrained problems that are far from quadratic, against planted answers, SciPy and CVXPY."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import assert_solved, least
from scipy.optimize import isotonic_regression

import multiscale_jax as msj

CURVES = {
    "logsumexp": jax.nn.logsumexp,
    "softplus": lambda u: jax.nn.softplus(u).mean(),
    "hyperbola": lambda u: jnp.sqrt(1 + u**2).mean(),
    "exponential": lambda u: jnp.exp(u / 8).mean(),
    "quartic": lambda u: (u**4).mean(),
}


def excess(x, rows, limit, curve):
    return CURVES[curve](rows @ x) - limit


def planted(curve, seed):
    """A constraint that binds at the answer, and its gradient there."""
    rng = np.random.default_rng(seed)
    rows, answer = rng.normal(size=(40, 6)) * rng.lognormal(size=6), rng.normal(size=6) * rng.choice([0.3, 1, 5])
    limit, outward = jax.value_and_grad(excess)(answer, rows, 0.0, curve)
    return msj.ConvexConstraint(excess, (rows, limit, curve)), answer, np.asarray(outward / np.linalg.norm(outward))


@pytest.mark.parametrize("curve", CURVES)
def test_a_linear_objective_does_not_run_away_under_a_constraint_that_flattens(curve):
    for seed in range(8):
        constraint, answer, outward = planted(curve, seed)
        solution = msj.minimize(lambda x, c: -c @ x, np.zeros(6), (outward,), constraints=constraint)
        assert solution.success, seed
        assert float(solution.value) == pytest.approx(-outward @ answer, rel=1e-6)


@pytest.mark.parametrize("curve", CURVES)
def test_a_projection_from_inside_from_outside_and_from_the_answer(curve):
    for seed in range(4):
        constraint, answer, outward = planted(curve, seed)
        for start in (0 * answer, -3 * answer, answer):
            target = answer + 5 * outward
            solution = msj.minimize(lambda x, y: jnp.sum((x - y) ** 2), start, (target,), constraints=constraint)
            assert solution.success and np.linalg.norm(solution.x - answer) <= solution.distance, seed


@pytest.mark.parametrize("far", [1e3, 1e5])
def test_a_small_ball_far_from_the_start(far):
    ball = msj.ConvexConstraint(lambda x: jnp.sum((x - far) ** 2) - 1)
    solution = msj.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(4), constraints=ball)
    assert solution.success and math.dist(solution.x, [far - 0.5] * 4) <= float(solution.distance)


def on_the_sphere(slack, dtype=np.float64):
    target, start = np.array([3, 4, 0], dtype), np.array([0, 0, 1 - slack], dtype)
    ball = msj.ConvexConstraint(lambda x: x @ x - 1)
    return msj.minimize(lambda x: jnp.sum((x - target) ** 2), start, constraints=ball)


@pytest.mark.parametrize("slack", [0, 1e-15, 1e-11, 1e-7, -1e-7, 1e-4])
def test_a_start_on_a_curved_boundary_is_not_taken_for_the_answer(slack, dtype):
    solution = on_the_sphere(slack, dtype)
    assert solution.success and math.dist(solution.x, [0.6, 0.8, 0]) <= float(solution.distance)


def test_a_batch_of_geometric_programs():
    problems = [planted("logsumexp", seed) for seed in range(3)]
    rows, limits = (np.stack([constraint.args[at] for constraint, _, _ in problems]) for at in (0, 1))
    answers, outwards = (np.stack([problem[at] for problem in problems]) for at in (1, 2))

    def solve(rows, limit, outward):
        constraint = msj.ConvexConstraint(excess, (rows, limit, "logsumexp"))
        return msj.minimize(lambda x: -outward @ x, jnp.zeros(6), constraints=constraint)

    solutions = jax.jit(jax.vmap(solve))(rows, limits, outwards)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.value, -(outwards * answers).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("curve", ["logsumexp", "hyperbola"])
def test_a_limit_below_the_least_value_is_infeasible(curve):
    half = np.random.default_rng(0).normal(size=(20, 6))
    rows = np.r_[half, -half]  # so the curve is least at zero
    constraint = msj.ConvexConstraint(excess, (rows, CURVES[curve](np.zeros(40)) - 0.1, curve))
    assert msj.minimize(lambda x: x.sum(), np.ones(6), constraints=constraint).status == msj.Status.INFEASIBLE


@pytest.mark.parametrize("form", ["bounds", "rows", "equality"])
def test_a_huber_fit_crosses_its_linear_stretches(form):
    x = cp.Variable(8)
    for seed, scale in enumerate([1, 10, 100] * 2):
        rng = np.random.default_rng(seed)
        design, rows = rng.normal(size=(80, 8)) * rng.lognormal(size=8), rng.normal(size=(12, 8))
        y = scale * (design @ rng.normal(size=8) + rng.standard_t(3, 80))
        limits, reference = {
            "bounds": ({"bounds": (0, None)}, x >= 0),
            "rows": ({"constraints": msj.LinearConstraint(rows, ub=scale)}, rows @ x <= scale),
            "equality": ({"constraints": msj.LinearConstraint(rows[0], 1, 1)}, rows[0] @ x == 1),
        }[form]
        fn = lambda x, design, y: optax.huber_loss(design @ x, y).mean()
        solution = msj.minimize(fn, 30 * rng.normal(size=8), (design, y), **limits)
        assert_solved(solution, least(cp.mean(cp.huber(design @ x - y)) / 2, reference))


WALLS = {"log": lambda u: u - jnp.log(u), "entropy": lambda u: u * jnp.log(u) - u, "root": lambda u: u - 2 * u**0.5}


@pytest.mark.parametrize("wall", WALLS)
def test_a_start_beside_a_wall_is_not_taken_for_the_answer(wall, dtype):
    fn, upper = lambda x: WALLS[wall](x[0]) + (x[1] - 3) ** 2, np.array([np.inf, 1], dtype)
    for start in (1e-8, 1e-13, 1e-18):
        solution = msj.minimize(fn, np.array([start, 0.5], dtype), bounds=(None, upper))
        assert solution.success and math.dist(solution.x, [1, 1]) <= float(solution.distance)


@pytest.mark.parametrize("size", [80, 300])
def test_a_long_monotone_fit_in_float32(size):
    rising = msj.LinearConstraint(np.diff(np.eye(size, dtype=np.float32), axis=0), 0)
    for seed in range(1, 20, 2):
        y = np.cumsum(np.random.default_rng(seed).normal(size=size)).astype(np.float32)
        solution = msj.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0 * y, (y,), constraints=rising)
        assert solution.success
        assert math.dist(solution.x, isotonic_regression(y.astype(float)).x) <= 1e-3 * math.hypot(*solution.x)


HIDDEN = {
    "where": (lambda x: jnp.where(x > 0, x, -2 * x).sum() - 2, lambda x: cp.sum(cp.maximum(x, -2 * x)) <= 2),
    "argsort": (lambda x: x[jnp.argsort(x)[-3:]].sum() - 1, lambda x: cp.sum_largest(x, 3) <= 1),
}


@pytest.mark.parametrize("kink", HIDDEN)
def test_a_constraint_whose_kinks_cannot_be_read(kink, dtype):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    design = rng.normal(size=(40, 10)).astype(dtype)
    y = design @ rng.normal(size=10).astype(dtype)
    constraint = msj.ConvexConstraint(HIDDEN[kink][0])
    solution = msj.minimize(lambda x: jnp.sum((design @ x - y) ** 2), np.zeros(10, dtype), constraints=constraint)
    assert_solved(solution, least(cp.sum_squares(design @ x - y), HIDDEN[kink][1](x)))
