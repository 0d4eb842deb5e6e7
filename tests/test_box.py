"""Bounds in the bundle's master problem, and by projection in the papers' methods."""

from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from checks import assert_solved, least
from hypothesis import given
from hypothesis import strategies as st

import multiscale_jax as msj
from bench.problems import absolute_residual, cover_dual, regression, set_cover, worst_error
from multiscale_jax.core.box import Box, Region
from multiscale_jax.cutting import master

seeds = st.integers(0, 10**6)


def random_region(rng, size=6):
    """Some sides are missing and one unknown is fixed. The centre is in the box."""
    lower, upper = -rng.exponential(size=size), rng.exponential(size=size)
    lower[0], upper[1], lower[2], upper[2], lower[3] = -np.inf, np.inf, 0, 0, 0
    center = rng.normal(size=size)
    return Region(Box(center + lower, center + upper), center, rng.uniform(0.2, 3))


def within(x, lower, upper):
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    return x[has_lower] >= lower[has_lower], x[has_upper] <= upper[has_upper]


@given(seeds)
def test_the_projection_and_the_least_of_a_plane_match_cvxpy(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    region, (point, slope) = random_region(rng), 2 * rng.normal(size=(2, 6))
    inside = *within(x, *region.box), cp.norm(x - region.center) <= region.radius
    nearest = region.nearest(point)
    assert (region.clip(nearest) == nearest).all()
    assert np.linalg.norm(nearest - region.center) <= region.radius * (1 + 1e-12)
    assert np.linalg.norm(nearest - point) == pytest.approx(least(cp.norm(x - point), *inside), abs=1e-6)
    multipliers = region.multipliers_of_lowest(slope)
    drop = multipliers @ (region.center - region.box.facing(region.center, multipliers))
    bound = slope @ region.center + drop - region.radius * np.linalg.norm(slope + multipliers)
    assert bound == pytest.approx(least(slope @ x, *inside), abs=1e-6)


@given(seeds)
def test_the_master_problem_with_walls_matches_cvxpy(seed):
    rng, step = np.random.default_rng(seed), cp.Variable(6)
    region, slopes, errors = random_region(rng), rng.normal(size=(9, 6)) + 1, rng.exponential(size=9)
    box = region.box.seen_from(region.center, 1.0)
    walls = master.Walls(*box.walls(np.zeros(6)))
    found, weights = master.solve_master(slopes, errors, errors < np.inf, None, np.float64(1), 1e-9, walls)
    least(cp.max(slopes @ step - errors) + cp.sum_squares(step) / 2, *within(step, *box))
    np.testing.assert_allclose(found, step.value, atol=1e-3)
    np.testing.assert_allclose(weights @ np.r_[slopes, walls.normals], -found, atol=1e-3)


COVER = set_cover(60, 300, density=0.06)
RELAXED = scipy.optimize.linprog(COVER[0], -COVER[1], -np.ones(60), bounds=(0, 1))


def solve_dual(batch_size=256, dtype=np.float64, **options):
    def oracle(multipliers):
        assert (multipliers >= 0).all()
        return cover_dual(multipliers, *COVER)

    method = msj.ParallelBundle(batch_size)
    start = np.full(60, -1, dtype)
    return msj.minimize_nonsmooth(msj.BatchedOracle(oracle), start, bounds=(0, None), method=method, **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_lagrangian_dual_has_one_verdict_for_every_key_and_the_same_answer_each_time(seed, dtype):
    first, second = (solve_dual(dtype=dtype, key=jax.random.key(seed)) for _ in range(2))
    assert_solved(first, -RELAXED.fun)
    assert first.rounds == second.rounds <= 40 and (first.x == second.x).all()


def test_the_multipliers_of_a_black_box_are_those_of_its_bounds():
    oracle = msj.BatchedOracle(lambda x: (abs(x - [2, -1, 0.5]) @ [1, 2, 3], np.sign(x - [2, -1, 0.5]) * [1, 2, 3]))
    solution = msj.minimize_nonsmooth(oracle, np.full(3, 0.3), bounds=(0, 1))
    assert_solved(solution, 3.0)
    np.testing.assert_allclose(solution.multipliers.bounds, [1, -2, 0], atol=1e-4)
    assert solution.x[:2].tolist() == [1, 0]


def test_rounds_fall_as_they_grow_wider():
    narrow, middling, wide = (solve_dual(size) for size in (4, 32, 256))
    assert narrow.success and middling.success and wide.success
    assert int(narrow.rounds) > 1.3 * int(middling.rounds) > 1.3**2 * int(wide.rounds)


def test_a_warm_start_saves_iterations_of_the_master_problem():
    def iterations_a_round():
        with mock.patch.object(master, "_iterate", wraps=master._iterate) as counted:
            rounds = int(solve_dual().rounds)
        return counted.call_count / rounds

    warm = iterations_a_round()
    with mock.patch.object(master, "_WARM", 0.0):
        assert warm < 0.9 * iterations_a_round()


DESIGN, Y = regression(200, 6, unit_rows=True)
LOWER, UPPER = np.array([0, 0, -np.inf, 0.1, -0.05, -1e30]), np.array([np.inf, 0.05, 0, 0.1, 0.05, np.inf])


def least_in_the_box(radius, upper=UPPER):
    x, ball = cp.Variable(6), lambda x: [] if radius is None else [cp.norm(x) <= radius]
    return least(cp.norm_inf(DESIGN @ x - Y), *within(x, np.where(LOWER < -1, -np.inf, LOWER), upper), *ball(x))


def solve_in_the_box(entry, method, dtype, upper=UPPER, **options):
    """The objective is NaN outside the bounds, so that a query there would end the solve."""
    bounds = LOWER.astype(dtype), upper.astype(dtype)
    outside = lambda x: jnp.where(((x >= bounds[0]) & (x <= bounds[1])).all(), 0, jnp.nan)
    fn = absolute_residual if entry == "minimize_max" else worst_error
    data = DESIGN.astype(dtype), Y.astype(dtype)
    guarded = lambda x, *data: fn(x, *data) * (1 + outside(x))
    return getattr(msj, entry)(guarded, jnp.zeros(6, dtype), data, method=method, bounds=bounds, **options)


def assert_in_the_box(solution, radius, atol, upper=UPPER):
    solution, minimum = jax.device_get(solution), least_in_the_box(radius, upper)
    x = solution.x
    assert solution.success, solution
    assert (x >= LOWER.astype(x.dtype)).all() and (x <= upper.astype(x.dtype)).all()
    assert np.linalg.norm(x) <= float(solution.radius) * (1 + 1e-6)
    assert solution.value - solution.gap <= minimum + 1e-8 and minimum - 1e-6 <= solution.value <= minimum + atol


METHODS = [
    *(("minimize_max", msj.BallAcceleration(oracle)) for oracle in ("sgd", "katyusha")),
    *(("minimize_max", method) for method in (msj.SoftmaxAGD(), msj.LinearizedAGD(), msj.Subgradient())),
    *(("minimize_nonsmooth", msj.RandomizedSmoothing(constants=name)) for name in ("paper", "tuned")),
    *(("minimize_nonsmooth", method) for method in (msj.HighlyParallel(), msj.ParallelBundle())),
]


@pytest.mark.parametrize(("entry", "method"), METHODS, ids=str)
def test_the_gap_is_over_the_box_within_the_ball(entry, method, dtype):
    assert least_in_the_box(0.2) > least_in_the_box(2.0) + 0.01  # so the smaller ball binds
    for radius in (0.2, 2.0):
        solution = solve_in_the_box(entry, method, dtype, radius=radius, atol=0.003, rtol=0.0)
        assert_in_the_box(solution, radius, 0.003)
    assert solve_in_the_box(entry, method, dtype, radius=0.05, atol=0.003).status == msj.Status.INFEASIBLE


@pytest.mark.parametrize(("entry", "method"), [METHODS[1], *METHODS[-2:]], ids=str)
def test_a_batch_of_traced_bounds_with_no_radius(entry, method):
    uppers = np.stack([UPPER, UPPER + 0.1, UPPER - 0.1])
    solve = lambda upper: solve_in_the_box(entry, method, np.float32, upper, atol=0.003, rtol=0.0)
    *feasible, crossed = (
        jax.tree.map(lambda leaf, at=at: leaf[at], solutions)
        for solutions in [jax.jit(jax.vmap(solve))(uppers)]
        for at in range(3)
    )
    for solution, upper in zip(feasible, uppers, strict=False):
        assert_in_the_box(solution, None, 0.003, upper)
    assert crossed.status == msj.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("entry", "method", "atol"),
    [
        ("minimize_max", msj.BallAcceleration(lipschitz=1.0, constants="paper"), 0.1),
        ("minimize_nonsmooth", msj.HighlyParallel(1.0, 64, "paper"), 0.03),
    ],
    ids=str,
)
def test_the_papers_own_constants_keep_to_the_bounds(entry, method, atol):
    assert_in_the_box(solve_in_the_box(entry, method, np.float64, radius=0.3, atol=atol, rtol=0.0), 0.3, atol)


@pytest.mark.parametrize("method", [msj.ParallelBundle(), msj.RandomizedSmoothing(constants="tuned")], ids=str)
@pytest.mark.parametrize("radius", [None, 30.0])
def test_bounds_on_more_unknowns_than_a_matrix_can_hold(method, radius):
    target = np.resize([1.0, -1.0], 1100)
    fn = lambda x: jnp.linalg.norm(x - target)
    solution = msj.minimize_nonsmooth(fn, np.zeros(1100), bounds=(0, None), method=method, radius=radius, rtol=0.01)
    assert solution.x.min() >= 0 and solution.value - solution.gap <= 550**0.5 <= solution.value <= 550**0.5 / 0.99
    assert solution.success


def test_constraints_beyond_bounds_are_refused():
    rows = msj.LinearConstraint(np.ones(6), ub=1.0)
    with pytest.raises(ValueError, match="takes bounds, but no constraints"):
        solve_in_the_box("minimize_max", msj.SoftmaxAGD(), np.float64, constraints=rows)


@pytest.mark.parametrize(("entry", "method"), [METHODS[1], *METHODS[-2:]], ids=str)
def test_bounds_lower_for_cuda(entry, method):
    traced = jax.jit(lambda upper: solve_in_the_box(entry, method, np.float32, upper, radius=1.0)).trace(UPPER)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
