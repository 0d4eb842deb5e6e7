"""Atoms inside one another, at their tips and on their flat stretches, against CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved, least

import multiscale_jax as msj
from multiscale_jax import ConvexConstraint, LinearConstraint, Status

norm, relu = jnp.linalg.norm, jax.nn.relu
huber = lambda u: jnp.where(abs(u) <= 1, u * u, 2 * abs(u) - 1).sum()
ATOMS = [
    (lambda u: abs(u).sum(), cp.norm1),
    (norm, cp.norm2),
    (lambda u: norm(u, 3), lambda u: cp.pnorm(u, 3)),
    (lambda u: abs(u).max(), cp.norm_inf),
    (lambda u: u @ u, cp.sum_squares),
    (huber, lambda u: cp.sum(cp.huber(u))),
    (lambda u: (relu(u) ** 2).sum(), lambda u: cp.sum_squares(cp.pos(u))),
    (lambda u: (abs(u) ** 1.5).sum(), lambda u: cp.sum(cp.abs(u) ** 1.5)),
    (lambda u: abs(u).sum() ** 2, lambda u: cp.norm1(u) ** 2),
    (lambda u: relu(norm(u) - 1), lambda u: cp.pos(cp.norm2(u) - 1)),
    (lambda u: norm(relu(u)), lambda u: cp.norm2(cp.pos(u))),
]


def drawn_term(rng, x, dtype, may_nest=True):
    """A function, and the same in CVXPY. Its data are halves, so that rows vanish and kinks meet."""
    if may_nest and rng.random() < 0.3:
        (first, one), (second, other) = (drawn_term(rng, x, dtype, False) for _ in range(2))
        return lambda v: jnp.maximum(first(v), second(v)), cp.maximum(one, other)
    (ours, theirs), rows = ATOMS[rng.integers(len(ATOMS))], rng.choice([2, x.size, 3 * x.size])
    A, b = (np.round(2 * rng.normal(size=shape)).astype(dtype) / 2 for shape in ((rows, x.size), rows))
    return lambda v: ours(A @ v + b), theirs(A @ x + b)


def drawn_problem(seed, dtype):
    rng = np.random.default_rng(seed)
    x = cp.Variable(rng.choice([1, 3, 12]))
    (first, one), (second, other), (limited, third) = (drawn_term(rng, x, dtype) for _ in range(3))
    x.value = rng.normal(size=x.size)
    limit = float(np.ceil(third.value + 0.1))
    start = (rng.normal(size=x.size) * rng.choice([0, 30])).astype(dtype)
    solution = msj.minimize_nonsmooth(
        lambda v: 1 + first(v) + second(v), start, constraints=ConvexConstraint(lambda v: limited(v) - limit)
    )
    return solution, cp.Problem(cp.Minimize(1 + one + other), [third <= limit]).solve("CLARABEL")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_random_sums_and_maxima_of_atoms_get_a_global_gap(dtype):
    for seed in range(60):
        solution, minimum = drawn_problem(seed, dtype)
        assert solution.success and solution.radius == np.inf, seed
        assert float(solution.value) == pytest.approx(minimum, rel=2e-6 if dtype is np.float64 else 1e-3), seed
        # A gap under the last digit of the value would show that the solve ran in another precision.
        assert float(solution.gap) >= np.finfo(dtype).eps * minimum / 2, seed


def test_a_row_of_zeros_under_a_norm_of_hinges_is_read():
    A = np.array([[0.0, 0], [1, 0], [0, 1]])
    solution = msj.minimize_nonsmooth(lambda x: norm(relu(A @ x - 1)) + jnp.sum((x - 3) ** 2), np.zeros(2))
    assert solution.radius == np.inf
    assert_solved(solution, 2 * 2**0.5 - 1 / 4)


def test_a_p_norm_in_the_objective_does_not_hide_a_contradiction(dtype):
    rows = LinearConstraint(np.array([[1, 1], [1, 2]], dtype), [1, -np.inf], [np.inf, 0.5])
    solution = msj.minimize_nonsmooth(lambda x: norm(x - 3, 3), np.zeros(2, dtype), bounds=(0, None), constraints=rows)
    assert solution.status == Status.INFEASIBLE


@pytest.mark.parametrize("size", [5, 20])
def test_the_tip_of_a_p_norm(size):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, target = rng.normal(size=(size, 2 * size)), rng.normal(size=2 * size)
        # So heavy a norm is an exact penalty, and x is the projection on the null space.
        solution = msj.minimize_nonsmooth(
            lambda x, A, target: jnp.sum((x - target) ** 2) + 20 * norm(A @ x, 3), 0 * target, (A, target)
        )
        assert_solved(solution, np.sum((np.linalg.pinv(A) @ A @ target) ** 2))
        assert abs(A @ np.asarray(solution.x)).max() < 1e-12


def test_a_power_under_the_square_whose_argument_ends_at_zero(dtype):
    target = np.array([3, 2, 1, 0, 4], dtype)
    fn = lambda x: (abs(x - target) ** 1.5).sum() + relu(jnp.diff(x)).sum() * 1.5
    solution = jax.jit(lambda start: msj.minimize_nonsmooth(fn, start))(0 * target)
    assert_solved(solution, 2 + 1.5 * 2)  # the last two give way by one each


def test_huber_losses_from_far_out_on_their_linear_stretches():
    x = cp.Variable(3)
    for seed in range(10):
        target, start = np.random.default_rng(seed).normal(size=(2, 3)) * [[1], [30]]
        fn = lambda v, target: 5 * huber(jnp.diff(v)) + 5 * relu(norm(jnp.diff(v)) - 1) + huber(v - target) / 10
        solution, steps = msj.minimize_nonsmooth(fn, start, (target,)), cp.diff(x)
        reference = 5 * cp.sum(cp.huber(steps)) + 5 * cp.pos(cp.norm(steps) - 1) + cp.sum(cp.huber(x - target)) / 10
        assert_solved(solution, least(reference))
        assert solution.rounds < 50


def test_a_value_on_the_floor_that_its_signs_give_needs_no_multipliers(dtype):
    ones = np.ones(3, dtype)
    only_point = {"bounds": (0, 1), "constraints": LinearConstraint(ones, 3, 3)}
    for fn, minimum in ((lambda x: 0 * x.sum(), 0), (lambda x: (relu(x - 2) ** 2).sum(), 0), (lambda x: x @ x, 3)):
        solution = msj.minimize_nonsmooth(fn, 0 * ones, **only_point)
        assert_solved(solution, minimum)
        assert solution.rounds < 30


def test_a_floor_is_not_claimed_under_a_term_that_is_subtracted():
    solution = msj.minimize_nonsmooth(lambda x: 2 * x @ x - jnp.sum((x - 1) ** 2) + 1, np.zeros(1), bounds=(-0.5, 9))
    assert_solved(solution, -0.75)


def test_x_does_not_follow_its_minimizers_to_infinity():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, rows = (rng.normal(size=(count, 40)).astype(np.float32) for count in (2, 14))
        solution = msj.minimize_nonsmooth(
            lambda x, A: norm(A @ x - 1, 3), 0 * A[0], (A,), constraints=LinearConstraint(rows, ub=1)
        )
        assert_solved(solution, 0, slack=1e-4)


def test_an_idle_unknown_that_drifts_is_no_ray(dtype):
    limits = {"bounds": (np.array([-np.inf, 0], dtype), None), "constraints": LinearConstraint([0, 1e6], lb=0)}
    for idle in (1, 1e8, 1e12):
        assert_solved(msj.minimize(lambda x: jnp.exp(x[0]) - x[0], np.array([40, idle], dtype), **limits), 1)
