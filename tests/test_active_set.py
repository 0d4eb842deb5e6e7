"""Quadratic programs under `jit` and `vmap`, against CVXPY, closed forms and the method that runs outside `jit`."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import least
from hypothesis import given
from hypothesis import strategies as st

import multiscale_jax as msj
from multiscale_jax import Status

SIZE, ROWS = 5, 10
CURVATURES = ["full", "low rank", "some unknowns", "none"]
LIMITS = ["plain", "degenerate", "equalities", "repeated", "box", "fixed", "contradiction", "few"]


def program(seed, curvature="full", limits="plain"):
    """‖root·x − targets‖²/2 + slope·x, with low ≤ rows·x ≤ high and lower ≤ x ≤ upper."""
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(SIZE + 2, SIZE)), rng.normal(size=(ROWS, SIZE))
    targets, slope, inside = rng.normal(size=SIZE + 2), rng.normal(size=SIZE), rng.normal(size=SIZE)
    root[2:] *= curvature != "low rank"
    root[:, 2:] *= curvature != "some unknowns"
    root *= curvature != "none"
    low, high = np.full(ROWS, -np.inf), rows @ inside + rng.uniform(0.1, 1, ROWS) * (limits != "degenerate")
    lower, upper = np.full(SIZE, -np.inf), np.full(SIZE, np.inf)
    if curvature == "low rank" and limits != "few":  # farther out, float32 cannot hold three digits of xᵀPx
        lower, upper = inside - 30, inside + 30
    if limits in ("equalities", "repeated"):
        rows[2] = rows[0] - rows[1] if limits == "repeated" else rows[2]
        low[:3] = high[:3] = rows[:3] @ inside
    if limits in ("box", "fixed"):
        lower, upper = inside - rng.random(SIZE), inside + rng.random(SIZE)
        lower[0], upper[0] = (inside[0],) * 2 if limits == "fixed" else (lower[0], upper[0])
    if limits == "contradiction":
        rows[3], high[3] = -rows[:3].sum(axis=0), -high[:3].sum() - 0.1
    high[1:] = np.inf if limits == "few" else high[1:]
    return root, targets, slope, rows, low, high, lower, upper


def solve(root, targets, slope, rows, low, high, lower, upper, as_product=False, **options):
    hessian, pull = root.T @ root, slope - targets @ root
    fn = lambda x: (
        x @ hessian @ x / 2 + pull @ x + targets @ targets / 2
        if as_product
        else jnp.sum((root @ x - targets) ** 2) / 2 + slope @ x
    )
    limits = {"bounds": (lower, upper), "constraints": msj.LinearConstraint(rows, low, high)}
    return msj.minimize(fn, np.zeros(SIZE, root.dtype), **limits, **options)


@functools.cache
def batched(as_product):
    return jax.jit(jax.vmap(functools.partial(solve, as_product=as_product)))


def solve_all(programs, dtype=np.float64, as_product=False):
    """Padded to one size of batch, so that the tests share what is compiled."""
    columns = zip(*(programs * 64)[:64], strict=True)
    found = jax.device_get(batched(as_product)(*(np.stack(column).astype(dtype) for column in columns)))
    return [jax.tree.map(lambda leaf, at=at: leaf[at], found) for at in range(len(programs))]


@functools.cache
def by_cvxpy(*name):
    if name[2] == "contradiction":  # Clarabel may name a ray, though there is no point to start it from
        return np.inf
    root, targets, slope, rows, low, high, lower, upper = program(*name)
    x, matrix, low, high = cp.Variable(SIZE), np.r_[rows, np.eye(SIZE)], np.r_[low, lower], np.r_[high, upper]
    limits = [row @ x == a for row, a, b in zip(matrix, low, high, strict=True) if a == b]
    limits += [row @ x >= a for row, a, b in zip(matrix, low, high, strict=True) if -np.inf < a < b]
    limits += [row @ x <= b for row, a, b in zip(matrix, low, high, strict=True) if a < b < np.inf]
    return least(cp.sum_squares(root @ x - targets) / 2 + slope @ x, *limits)


@pytest.mark.parametrize("as_product", [False, True], ids=["squares", "product"])
def test_every_kind_of_program_in_one_batch_agrees_with_cvxpy(as_product, dtype):
    names = [(seed, curvature, limits) for seed in range(2) for curvature in CURVATURES for limits in LIMITS]
    programs, rtol = [program(*name) for name in names], 1e-8 if dtype == np.float64 else 1e-3
    solutions = solve_all(programs, dtype, as_product)
    assert {int(solution.status) for solution in solutions} == {Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED}
    for name, (root, targets, slope, rows, low, high, lower, upper), found in zip(
        names, programs, solutions, strict=True
    ):
        minimum, (z,), bounds = by_cvxpy(*name), found.multipliers.constraints, found.multipliers.bounds
        assert found.status == {np.inf: Status.INFEASIBLE, -np.inf: Status.UNBOUNDED}.get(minimum, Status.SUCCESS), name
        if found.status == Status.INFEASIBLE:
            assert abs(z @ rows).max() <= rtol * (abs(z) @ abs(rows)).max() and z[z != 0] @ high[z != 0] < 0 <= z.min()
        if found.success:
            assert abs(found.value - minimum) <= rtol * (1 + abs(minimum)), name
            assert np.all((lower.astype(dtype) <= found.x) & (found.x <= upper.astype(dtype)))
            assert np.all((low - rtol <= rows @ found.x) & (rows @ found.x <= high + rtol))
            gradient = (root @ found.x - targets) @ root + slope
            assert abs(gradient + z @ rows + bounds).max() <= rtol * (1 + abs(z).sum()), name


@given(st.integers(0, 10**6), st.sampled_from(CURVATURES), st.sampled_from(LIMITS))
def test_other_units_change_neither_the_status_nor_the_value(seed, curvature, limits):
    plain = root, targets, slope, rows, low, high, lower, upper = program(seed, curvature, limits)
    rng = np.random.default_rng(seed)
    units, weights, price = 10 ** rng.uniform(-4, 4, SIZE), 10 ** rng.uniform(-8, 8, ROWS), 10 ** rng.uniform(-5, 5)
    objective = price * root / units, price * targets, price**2 * slope / units
    limits = weights[:, None] * rows / units, weights * low, weights * high, lower * units, upper * units
    first, second = solve_all([plain, (*objective, *limits)])
    assert first.status == second.status and first.status in (Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED)
    if first.success:
        assert abs(first.value - second.value / price**2) <= first.gap + second.gap / price**2


def test_the_distance_and_the_gap_hold_in_float32():
    """The reference is the same data in float64, solved outside `jit` by the other method."""
    programs = [[part.astype(np.float32) for part in program(seed, "full", "box")] for seed in range(24)]
    for data, found in zip(programs, solve_all(programs, np.float32), strict=True):
        exact = solve(*(part.astype(float) for part in data))
        assert found.success and np.linalg.norm(found.x - np.asarray(exact.x)) <= found.distance
        assert found.value - found.gap <= float(exact.value)
        is_held = np.asarray(exact.multipliers.bounds) != 0
        np.testing.assert_array_equal(found.x[is_held], np.asarray(exact.x)[is_held])


def test_limits_that_contradict_by_a_hair_are_eased_and_by_more_are_not():
    def with_excess(share):
        root, targets, slope, rows, low, high, lower, upper = program(0, "full", "repeated")
        low[2] = high[2] = high[2] * (1 + share)
        return root, targets, slope, rows, low, high, lower, upper

    exact, hair, wide = solve_all([with_excess(share) for share in (0, 1e-8, 1e-3)])
    assert exact.success and hair.success and wide.status == Status.INFEASIBLE
    assert 1e-11 < hair.violation < 1e-7 and np.linalg.norm(hair.x - exact.x) < 1e-6


def test_squares_keep_curvature_that_their_hessian_loses():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    root = np.eye(SIZE + 2, SIZE) * np.geomspace(1, 1e-8, SIZE) @ turn
    (found,) = solve_all(
        [(root, root @ np.ones(SIZE), np.zeros(SIZE), *program(0)[3:5], np.full(ROWS, 1e3), *program(0)[6:])]
    )
    assert found.success and np.linalg.norm(found.x - 1) <= found.distance


@pytest.mark.parametrize("fault", ["nan", "crossed bounds"])
def test_a_faulty_member_is_named_and_changes_no_bit_of_another(fault, dtype):
    sound = [program(seed, "full", limits) for seed, limits in enumerate(LIMITS)]
    faulty = [part.copy() for part in sound[0]]
    faulty[3 if fault == "nan" else 6][1] = np.nan if fault == "nan" else 2.0
    faulty[7][1] = 1.0
    before, after = solve_all(sound, dtype), solve_all([faulty, *sound[1:]], dtype)
    assert after[0].status == (Status.NON_FINITE if fault == "nan" else Status.INFEASIBLE)
    jax.tree.map(np.testing.assert_array_equal, before[1:], after[1:])


def test_saddles_the_origin_and_a_short_budget(dtype):
    box = lambda hessian, slope, most: msj.minimize(
        lambda x: x @ hessian @ x + slope @ x, np.ones(2, dtype), bounds=(0, 2), max_rounds=most, history=True
    )
    hessians = np.array([[[1, 2], [2, 1]], [[0, 1], [1, 0]], [[2, 1], [1, 2]], [[2, 1], [1, 2]], np.eye(2)], dtype)
    slopes = np.array([[0, 0], [0, 0], [0, 0], [1, 3], [-1, -1]], dtype)
    found = jax.device_get(jax.jit(jax.vmap(box))(hessians, slopes, np.array([99, 99, 99, 99, 2])))
    assert found.status.tolist() == [*[Status.NOT_CONVEX] * 2, *[Status.SUCCESS] * 2, Status.MAX_ROUNDS]
    assert not found.x[2:4].any() and found.rounds[4] == 2
    np.testing.assert_array_equal(found.history.value[:, -1], found.value)


@pytest.mark.parametrize(
    "name", [(3, "full", "fixed"), (1, "full", "equalities"), (5, "some unknowns", "box")], ids=str
)
def test_derivatives_with_respect_to_all_the_data_match_differences(name):
    data, rng = program(*name), np.random.default_rng(0)
    moves = [np.where(np.isfinite(part) & (part != 0), rng.normal(size=part.shape), 0) for part in data]
    for low, high in ((4, 5), (6, 7)):
        moves[low] = np.where(data[low] == data[high], moves[high], moves[low])
    ahead, behind = solve_all(
        [[part + step * move for part, move in zip(data, moves, strict=True)] for step in (1e-6, -1e-6)]
    )
    along = lambda slopes: sum(np.tensordot(slope, move, move.ndim) for slope, move in zip(slopes, moves, strict=True))
    of_x, of_value = JACOBIAN(*data)
    np.testing.assert_allclose(along(of_x), (ahead.x - behind.x) / 2e-6, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(along(of_value), (ahead.value - behind.value) / 2e-6, rtol=1e-5)


JACOBIAN = jax.jit(jax.jacrev(lambda *data: ((found := solve(*data)).x, found.value), range(8)))


def test_naming_the_interior_point_method_rules_out_pivots():
    text = lambda **options: str(jax.make_jaxpr(functools.partial(solve, **options))(*program(0)))
    assert "cholesky" not in text() and "cholesky" in text(method=msj.SmoothedNewton())


@pytest.mark.parametrize("bounds", [None, (None, None)])
def test_the_interior_point_method_needs_no_constraints(bounds):
    found = msj.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), np.zeros(2), method=msj.SmoothedNewton(), bounds=bounds)
    assert found.success and np.linalg.norm(found.x - np.log(2)) <= found.distance <= 1e-6


def test_a_start_within_the_tolerance_still_ends_exactly_on_its_bound():
    nearest = lambda start: msj.minimize(lambda x: jnp.sum((x - np.array([-1e-3, 5])) ** 2), start, bounds=(0, None))
    found = jax.jit(nearest)(np.array([1e-9, 5]))
    assert found.success and found.x[0] == 0
