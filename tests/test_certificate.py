"""No verdict depends on a unit, an origin, the start or an idle bound, and each claim has its evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved
from scipy import optimize

import multiscale_jax as msj
from multiscale_jax import ConvexConstraint, LinearConstraint, Status
from multiscale_jax.core.variables import flat_layout
from multiscale_jax.evidence import quadratic as proof
from multiscale_jax.evidence.certificate import Duals, certify
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering import quadratic
from multiscale_jax.lowering.constraints import read_constraints
from multiscale_jax.lowering.reader import Reader
from multiscale_jax.reading.tracing import trace
from multiscale_jax.solvers.structured import pose_form

rng = np.random.default_rng(0)
A, ONES = rng.random((30, 4)), np.ones(3)
b = A @ rng.random(4) + 0.1 * rng.normal(size=30)
squares = lambda x: x @ x


@pytest.mark.parametrize("seed", range(6))
def test_the_certificate_of_stacked_rows_is_the_same(seed):
    """Both are shown a minimizer that is built to order, and then points and multipliers that are off."""
    draw, start = np.random.default_rng(seed), np.zeros(3)
    rows, x, z = draw.normal(size=(4, 3)), draw.normal(size=3), np.r_[draw.random(2), 0, 0]
    within = LinearConstraint(rows, ub=rows @ x + (z == 0))
    given = read_constraints(None, within, start, flat_layout(start))
    objective = Reader(trace(lambda x: -(z @ rows) @ x, start, flat_layout(start), (), (), "fn")).result()
    form = pose_form(objective, None, start, flat_layout(start), given, {}).problem.objective.form
    program, inward, one = quadratic.stacked(form), -np.linalg.lstsq(rows[:2], np.ones(2))[0], np.float64(1)
    gaps, certify_stacked = [], full_precision(proof.certify)
    for point, duals in (x, z), (x + 1e-3 * inward, z), (x - 1e-6 * inward, z), (x, z * (1 + 1e-10)):
        general = certify(form, point, Duals([duals[None]], [None], None, one), start + 1)
        stacked = certify_stacked(program, proof.rows_at(program, point), proof.Duals(0 * z, duals, one), 0 * z, 0 * z)
        assert (general.primal.is_feasible, general.bound.is_level) == (stacked.is_feasible, stacked.is_level)
        assert general.gap == pytest.approx(float(stacked.gap), rel=1e-6, abs=1e-14)
        gaps.append(general.gap)
    assert gaps == pytest.approx([0, 1e-3 * z.sum(), np.inf, np.inf], abs=1e-13)


def far_from_the_origin(seed, dtype):
    """A nearly linear program, whose data is the same in either precision."""
    draw = np.random.default_rng(seed)
    root, rows, origin = 0.02 * draw.normal(size=(8, 6)), draw.normal(size=(20, 6)), draw.uniform(100, 200, 6)
    rows *= draw.random(rows.shape) < 0.4
    data = root, root @ origin, draw.normal(size=6), rows, rows @ origin + draw.uniform(0.1, 1, 20), origin
    *args, rows, limits, origin = (part.astype(np.float32).astype(dtype) for part in data)
    fn = lambda x, root, targets, slope: jnp.sum((root @ x - targets) ** 2) / 2 + slope @ x
    within = {"bounds": (origin - 0.5, origin + 0.5), "constraints": LinearConstraint(rows, ub=limits)}
    return msj.minimize(fn, 0 * origin, tuple(args), **within)


@pytest.mark.parametrize("seed", [16, 194, 195])
def test_the_distance_holds_where_the_value_hides_a_loose_row(seed):
    """A row can have a multiplier and some slack, and still cost less than the value's rounding."""
    found, exact = (far_from_the_origin(seed, dtype) for dtype in (np.float32, np.float64))
    assert found.success and np.linalg.norm(np.asarray(found.x) - np.asarray(exact.x)) <= float(found.distance)


def test_a_minimum_far_behind_an_idle_bound():
    assert_solved(msj.minimize_nonsmooth(lambda x: jnp.sum((x - 1e8) ** 2), np.zeros(2), bounds=(0, None)), 0)
    assert_solved(msj.minimize(lambda x: jnp.sum(3e8 - 2 * x), np.zeros(2), bounds=(0, 1e8)), 2e8)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_the_targets_changes_nothing(unit, dtype):
    design, targets = A.astype(dtype), (unit * b).astype(dtype)
    solution = msj.minimize(lambda x: jnp.sum((design @ x - targets) ** 2), np.zeros(4, dtype), bounds=(0, None))
    assert_solved(solution, optimize.nnls(design.astype(float), targets.astype(float))[1] ** 2)


def test_units_starts_and_idle_bounds_in_one_batch(dtype):
    def solve(unit, cost, start, idle):
        simplex = LinearConstraint(1 / unit, dtype(1), dtype(1))
        fn = lambda x: cost * jnp.abs(x / unit - np.array([0.9, 0.5, -1], dtype)).sum()
        return msj.minimize_nonsmooth(fn, start * unit, bounds=(0 * unit, idle), constraints=simplex)

    units = np.array([ONES, 1e5 * ONES, [1e-3, 1, 1e3], ONES, ONES], dtype)
    costs, starts, idle = np.array([[1, 1e-9, 1e9, 1, 1], [0, 0, 0, 1e4, 0], [np.inf] * 4 + [1e20]], dtype)
    solutions = jax.jit(jax.vmap(solve))(units, costs, starts, idle)
    assert solutions.success.all() and (solutions.radius == np.inf).all()
    np.testing.assert_allclose(solutions.value / costs, 1.4, rtol=100 * np.finfo(dtype).eps)


def test_a_huge_cost_hides_no_small_one():
    costs, simplex = np.array([1, 2, 1e22]), LinearConstraint(ONES, 1, 1)
    assert_solved(msj.minimize(lambda x: costs @ x, 0 * ONES, bounds=(0, None), constraints=simplex), 1)


def test_ten_minutes_between_timestamps_are_ten_minutes():
    apart = LinearConstraint(np.diff(np.eye(3), axis=0), lb=600)
    solution = msj.minimize(lambda t: jnp.sum((t - 1.7e9) ** 2), 1.7e9 * ONES, constraints=apart)
    assert solution.success and np.abs(np.diff(solution.x) - 600).max() <= 4 * np.spacing(1.7e9)


@pytest.mark.parametrize("form", ["equalities", "inequalities"])
@pytest.mark.parametrize(("off", "status"), [(7e-9, Status.SUCCESS), (4e-7, Status.SUCCESS), (1e-4, Status.INFEASIBLE)])
def test_limits_that_contradict_by_a_hair_were_meant_to_agree(form, off, status):
    shares, total = np.array([0.1, 0.2, 0.7]), 1 - off
    rows = [LinearConstraint(np.eye(3), shares, shares), LinearConstraint(ONES, total, total)]
    if form == "inequalities":
        rows = [LinearConstraint(np.eye(3), lb=shares), LinearConstraint(ONES, ub=total)]
    solution = msj.minimize(squares, 0 * ONES, constraints=rows)
    assert solution.status == status and solution.violation > off / 5
    if status == Status.SUCCESS:
        assert solution.violation <= 2 * off and solution.value == pytest.approx(0.54, rel=1e-5)


def test_the_multipliers_of_an_infeasible_problem_are_its_certificate():
    rows, limits = np.array([[1.0, 1], [-1, 0], [0, -2], [1, -1]]), np.array([1.0, -1, -1, 9])
    solution = msj.minimize(squares, np.zeros(2), constraints=LinearConstraint(rows, ub=limits))
    (z,) = map(np.asarray, solution.multipliers.constraints)
    assert solution.status == Status.INFEASIBLE and z.min() >= 0 and z @ limits < 0
    np.testing.assert_allclose(z @ rows / z.max(), 0, atol=1e-13)


def test_far_constraints_are_not_infeasible(dtype):
    demand = ConvexConstraint(lambda x: 1e4 - x.sum())
    assert_solved(msj.minimize(squares, np.zeros(2, dtype), bounds=(0, None), constraints=demand), 5e7)
    ball = ConvexConstraint(lambda x: jnp.linalg.norm(x - 1e8) - 1e7)
    assert_solved(msj.minimize(squares, np.zeros(2, dtype), constraints=ball), (2**0.5 * 1e8 - 1e7) ** 2)


UNBOUNDED = {
    "along_an_equality": (lambda x: (x @ np.arange(1.0, 4)) ** 2 - x[0], {"constraints": LinearConstraint(ONES, 1, 1)}),
    "form": (lambda x: x @ np.outer(ONES, ONES) @ x - x[0], {"bounds": ([0, -np.inf, 0], None)}),
    "kinks": (lambda x: jnp.abs(x).sum() - 2 * x[0], {"bounds": (0, None)}),
    "cone": (lambda x: -x[0], {"constraints": ConvexConstraint(lambda x: jnp.linalg.norm(x[1:] - 1) - x[0])}),
    "logarithm": (lambda x: x[1:] @ x[1:] - jnp.log(x[0]), {"bounds": (1, None)}),
    "tail": (lambda x: jnp.logaddexp(0, -x @ np.arange(1.0, 4)), {"bounds": (0, None)}),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_no_minimizer_is_found_out_in_the_rounds_of_a_solve(name):
    solution = msj.minimize_nonsmooth(UNBOUNDED[name][0], ONES, **UNBOUNDED[name][1])
    assert solution.status == Status.UNBOUNDED and solution.rounds < 60


def test_a_ray_is_no_reason_where_nothing_is_feasible():
    rows = LinearConstraint([[1.0, -1], [-1, 1]], lb=[1, 0])
    assert msj.minimize(lambda x: -x.sum(), np.zeros(2), constraints=rows).status == Status.INFEASIBLE


def test_a_tail_in_a_box_is_bounded(dtype):
    solution = msj.minimize(lambda w: jnp.logaddexp(0, -w).sum(), np.zeros(1, dtype), bounds=(-100, 100))
    assert solution.success and np.exp(-float(solution.x[0])) <= np.exp(-100.0) * (1 + 1e-6) + np.finfo(dtype).tiny


def test_curvature_that_is_zero_but_for_rounding_is_no_witness():
    returns = np.c_[0.05 * rng.normal(size=(60, 2)), np.full(60, 0.007)]
    risk = lambda w: 5 * jnp.var(returns @ w) - returns.mean(0) @ w
    assert msj.minimize(risk, ONES / 3, bounds=(0, 1), constraints=LinearConstraint(ONES, 1, 1)).success


@pytest.mark.parametrize("outside", [lambda x: 1 - x @ x, lambda x: 1 - jnp.abs(x).sum()], ids=["smooth", "kinked"])
def test_a_constraint_that_is_not_convex_gives_no_local_minimum(outside):
    solution = msj.minimize(lambda x: jnp.sum((x - 0.3) ** 2), np.array([-2.0]), constraints=ConvexConstraint(outside))
    assert solution.status == Status.NOT_CONVEX


@pytest.mark.parametrize("options", [{}, {"bounds": (-9, 9)}], ids=["free", "bounded"])
def test_no_step_jumps_a_pole(options):
    fn = lambda x: 1 / x + (x + 5) ** 2
    expected = optimize.minimize_scalar(fn, bounds=(0.01, 9), options={"xatol": 1e-10}).x
    assert jax.jit(lambda x0: msj.minimize(fn, x0, **options).x)(1.0) == pytest.approx(expected, rel=1e-6)
    C = np.array([[-6.0, 2, 1], [2, 3, -4], [1, -4, 1]])
    fn, given = lambda X: jnp.sum((X - C) ** 2) / 2 - jnp.linalg.slogdet((X + X.T) / 2)[1], np.linalg.eigvalsh(C)
    solution = msj.minimize(fn, np.eye(3), **options)
    assert solution.success
    np.testing.assert_allclose(np.linalg.eigvalsh(solution.x), (given + np.sqrt(given**2 + 4)) / 2, rtol=1e-5)


PICKED = lambda x, weight=1: 1 / x[0] + weight * x[jnp.argmax(x)]
FAR, BEYOND, POSITIVE = np.array([30.0, 0]), np.array([-1.0, 0]), (np.array([-np.inf, 0]), None)
BESIDE_A_POLE = {
    "maximum": lambda x0: msj.minimize_max(lambda x, weight: 1 / x[0] + weight * x[0], x0[:1], np.array([1, 0.5])),
    "maximum_of_black_boxes": lambda x0: msj.minimize_max(PICKED, x0, np.array([1, 0.5]), bounds=POSITIVE),
    "unreadable_constraint": lambda x0: msj.minimize(
        lambda x: 1 / x[0] + x[0] + x[1] ** 2, x0, constraints=ConvexConstraint(lambda x: x[jnp.argmax(x)] - 50)
    ),
    "nearest_feasible_start": lambda _: msj.minimize_nonsmooth(
        PICKED, BEYOND, bounds=POSITIVE, constraints=LinearConstraint([1, 0], lb=0.5)
    ),
}


@pytest.mark.parametrize("name", BESIDE_A_POLE)
def test_nor_does_a_step_of_the_other_engines(name):
    assert_solved(BESIDE_A_POLE[name](FAR), 2)


def test_nor_under_jit():
    assert_solved(jax.jit(BESIDE_A_POLE["maximum"])(FAR), 2)


def test_a_zero_of_both_parts_of_a_quotient_is_no_pole():
    solution = msj.minimize(lambda x: jnp.sinh(x) / x + (x + 2) ** 2, 1.0)
    assert solution.success and solution.x < -1


def test_multipliers_come_from_the_active_set():
    solution = msj.minimize(
        lambda x: jnp.sum((np.eye(3, 2) @ x - np.array([1, -0.3, 1500])) ** 2) / 2, np.zeros(2), bounds=(0, None)
    )
    np.testing.assert_allclose(solution.multipliers.bounds, [0, -0.3], atol=1e-12)


def test_the_derivative_of_a_projection_beside_a_heavy_term(dtype):
    weights = np.array([1e10, 1, 1], dtype)
    project = lambda y: msj.minimize(lambda x: weights @ (x - y) ** 2, 0 * weights, bounds=(0, None)).x
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(project))(np.array([-1, 1, 0.01], dtype)),
        np.diag([0, 1, 1]),
        atol=1e-8 if dtype == np.float64 else 1e-4,
    )


def test_a_lasso_has_the_derivative_of_its_active_set(dtype):
    design, targets = (A - A.mean(0)).astype(dtype), b.astype(dtype)
    fit = lambda l1: (
        msj.minimize_nonsmooth(
            lambda x: jnp.sum((design @ x - targets) ** 2) / 2 + l1 * jnp.abs(x).sum(), 0 * design[0]
        ).x
    )
    x, found = jax.jvp(fit, (dtype(1),), (dtype(1),))
    used, expected = np.asarray(x) != 0, np.zeros(4)
    expected[used] = -np.linalg.solve(design[:, used].T @ design[:, used], np.sign(x)[used])
    assert 0 < used.sum() < 4
    np.testing.assert_allclose(found, expected, atol=1e3 * np.finfo(dtype).eps)


def test_a_group_penalty_has_the_derivative_of_its_shrinkage():
    target = np.array([[3.0, 4], [0.3, 0.4]])
    fn = lambda x, size: jnp.sum((x - target) ** 2) / 2 + size * jnp.linalg.norm(x, axis=1).sum()
    found = jax.jacfwd(lambda size: msj.minimize_nonsmooth(fn, target, (size,)).x)(1.0)
    np.testing.assert_allclose(found, [[-0.6, -0.8], [0, 0]], atol=1e-9)


def test_the_tip_of_a_root_and_an_exact_wide_fit():
    ball = ConvexConstraint(lambda x: jnp.sqrt(jnp.mean(x**2)) - 1)
    assert_solved(msj.minimize(lambda x: x[0] + 2 * x[1], np.zeros(2), constraints=ball), -(10**0.5))
    assert_solved(msj.quantile_fit(A.T, b[:4]), 0, slack=1e-12)


def test_an_equality_may_be_written_as_a_scan():
    end = lambda u: jax.lax.scan(lambda state, push: (0.9 * state + push, None), 0.0, u)[0] - 1
    solution = msj.minimize(squares, np.zeros(5), constraints={"type": "eq", "fun": end})
    assert_solved(solution, 1 / np.sum(0.81 ** np.arange(5)))


def test_a_long_chain_of_differences_needs_no_square_matrix():
    steps = np.repeat([0.0, 3.0], 10_000)
    solution = msj.minimize_nonsmooth(lambda x: jnp.sum((x - steps) ** 2) / 2 + 50 * jnp.abs(jnp.diff(x)).sum(), steps)
    assert_solved(solution, 150 - 50**2 / 10_000)
