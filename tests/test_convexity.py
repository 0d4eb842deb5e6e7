"""A global claim comes after a test of convexity, which names the function at fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved

import multiscale_jax as msj

cubic = lambda v: jnp.sum(v**3 - 3 * v)


def test_a_local_minimum_in_a_box_is_no_success(dtype):
    solve = lambda lower: msj.minimize(cubic, np.full(2, 2, dtype), bounds=(lower, 3))
    assert solve(-3).status == msj.Status.NOT_CONVEX and solve(-3).gap == np.inf
    assert_solved(solve(0), -4)
    found = jax.jit(jax.vmap(solve))(np.array([-3, 0], dtype))
    assert found.status.tolist() == [msj.Status.NOT_CONVEX, msj.Status.SUCCESS]


def test_one_bad_unknown_is_found_among_many_good_ones():
    is_bad = np.arange(200) == 77
    fn = lambda v: jnp.sum(jnp.where(is_bad, v**3 - 3 * v, 50 * v**4 + v**2))
    assert msj.minimize(fn, np.full(200, 2.0), bounds=(-3, 3)).status == msj.Status.NOT_CONVEX


@pytest.mark.parametrize(
    "fn",
    [
        lambda v: jnp.sum((v**2 - 1) ** 2 + 0.3 * v + jnp.abs(v) / 100),
        lambda v: jnp.sum((v - 1) ** 2 - 3 * jax.nn.relu(v - 2) ** 2) + jnp.abs(v).sum() / 100,
    ],
    ids=["double_well", "spline"],
)
def test_without_bounds_too(fn):
    assert msj.minimize_nonsmooth(fn, np.ones(1)).status == msj.Status.NOT_CONVEX


def test_a_constraint_may_keep_x_where_the_objective_is_convex():
    assert_solved(msj.minimize(cubic, np.full(2, 2.0), constraints=msj.LinearConstraint(np.eye(2), 0)), -4)


def test_a_constraint_that_the_proof_does_not_use_need_not_be_convex():
    idle = msj.ConvexConstraint(lambda v: v**3 - 1000)
    assert_solved(msj.minimize(lambda v: jnp.sum((v - 1) ** 2) + 1, np.ones(2) / 2, constraints=idle), 1)


@pytest.mark.parametrize(
    "hidden", [lambda v: 2 * v.mean() ** 2 * v.size, lambda v: 0.3 * jnp.sum(jnp.diff(v) ** 2)], ids=["dense", "sparse"]
)
def test_a_large_quadratic_is_tested_along_more_than_its_axes(hidden):
    solution = msj.minimize_nonsmooth(lambda v: v @ v - hidden(v) + jnp.abs(v).sum() / 1000 + 1, np.zeros(3000))
    assert solution.status == msj.Status.NOT_CONVEX


@pytest.mark.parametrize(
    "faulty",
    [lambda v: 2 - jnp.abs(v).sum(), lambda v: 9 - 8 * v[0] ** 2, lambda v: jnp.sin(v[0]) + v[0] / 9 + 0.5],
    ids=["black_box", "at_the_answer", "far_from_it"],
)
def test_the_constraint_that_is_not_convex_is_named(faulty):
    sound = [msj.LinearConstraint(np.ones(2), ub=99), msj.ConvexConstraint(lambda v: v @ v - 999)]
    limits = [*sound, msj.ConvexConstraint(faulty)]
    solution = msj.minimize(lambda v: jnp.sum((v - 0.1) ** 2), np.array([-1.0, 0]), constraints=limits)
    assert solution.status == msj.Status.NOT_CONVEX and solution.message.startswith("constraints[2] is not convex")
