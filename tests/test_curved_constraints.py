"""Curved constraints, with answers planted through the optimality conditions."""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import multiscale_jax as msj
from multiscale_jax.interior import starting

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


def on_the_sphere(slack, dtype=np.float64):
    target, start = np.array([3, 4, 0], dtype), np.array([0, 0, 1 - slack], dtype)
    ball = msj.ConvexConstraint(lambda x: x @ x - 1)
    return msj.minimize(lambda x: jnp.sum((x - target) ** 2), start, constraints=ball)


@pytest.mark.parametrize("slack", [0, 1e-15, 1e-11, 1e-7, -1e-7, 1e-4])
def test_a_start_on_a_curved_boundary_is_not_taken_for_the_answer(slack, dtype):
    solution = on_the_sphere(slack, dtype)
    assert solution.success and math.dist(solution.x, [0.6, 0.8, 0]) <= float(solution.distance)


def test_a_short_step_under_a_huge_multiplier_proves_nothing():
    centred = starting._centred
    with mock.patch.object(starting, "_centred", lambda *args: centred(*args[:-1], [0 * args[-1][0]])):
        solution = on_the_sphere(1e-11)
    assert not solution.success or math.dist(solution.x, [0.6, 0.8, 0]) <= float(solution.distance)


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
