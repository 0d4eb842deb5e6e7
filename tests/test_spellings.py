"""Unusual ways to write an ordinary problem. Each is solved, and its minimum is known in closed form or from CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from checks import assert_solved, least, lowered
from jax import lax
from jax.experimental.sparse import BCOO

import multiscale_jax as msj
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering.expression import Unreadable

rng = np.random.default_rng(0)
A, B, TARGET, x = rng.normal(size=(8, 3)), 3 * rng.normal(size=8), np.array([1.0, -2, 3]), cp.Variable(3)
IS_KNOWN = np.array([1, 1, 0, 1, 1, 1, 1, 0], bool)
GAPS, ROWS_WITH_GAPS = np.where(IS_KNOWN, B, np.nan), np.where(IS_KNOWN[:, None], A, np.nan)
KNOWN, FOURIER, KEPT = (A @ x - B)[IS_KNOWN], np.fft.fft(np.eye(3)), np.array([True, True, False])
SOME = np.array([np.inf, -3, np.inf])
l1, norm, relu = lambda u: jnp.abs(u).sum(), jnp.linalg.norm, jax.nn.relu
on_platform = lambda v: lax.platform_dependent(v, tpu=lambda v: 5 * v, cpu=lambda v: 2 * v, default=lambda v: 3 * v)
from_the_end = lambda dtype: BCOO((np.ones(2, dtype), np.array([[0, -1], [-1, 0]])), shape=(2, 3))

# Each takes v and a function that casts data to its precision.
SPELLINGS = {
    "masked_spectrum": (
        lambda v, _: jnp.sum(jnp.abs(jnp.where(KEPT, jnp.fft.fft(v) - 2j, 0)) ** 2),
        cp.sum_squares(cp.abs((FOURIER @ x - 2j)[KEPT])),
    ),
    "modulus_of_hinges": (lambda v, _: jnp.abs(relu(v[0]) + 1j * relu(v[2])), cp.norm(cp.pos(x[::2]))),
    "cast_to_a_flag": (lambda v, _: jnp.sum(v * relu(v).astype(bool)), cp.sum(cp.pos(x))),
    "sign_by_integers": (lambda v, _: jnp.sum(v * ((v > 0).astype(np.int32) - (v < 0))), cp.norm1(x)),
    "boolean_algebra": (lambda v, _: jnp.sum(jnp.where(((v > 0) != KEPT) ^ (v > 0), v, 0) ** 2), cp.sum_squares(x[:2])),
    "applied_twice": (lambda v, _: l1(v.at[np.array([0, 0, 1])].apply(lambda u: 2 * u)), [4, 2, 1] @ cp.abs(x)),
    "applied_kink": (lambda v, _: v.at[1:].apply(jnp.abs).sum(), x[0] + cp.norm1(x[1:])),
    "stopped_gradient": (lambda v, _: lax.stop_gradient(v.max() + v @ v), cp.max(x) + cp.sum_squares(x)),
    "own_softmax": (
        lambda v, _: l1(v) + jax.nn.logsumexp(shifted := v - lax.stop_gradient(v.max())) - shifted[0],
        cp.norm1(x) + cp.log_sum_exp(x) - x[0],
    ),
    "platforms": (lambda v, _: l1(on_platform(v)), 2 * cp.norm1(x)),
    "polynomial_fit": (lambda v, to: l1(jnp.polyval(v, to(A[:, 0])) - to(B)), cp.norm1(np.vander(A[:, 0], 3) @ x - B)),
    "base_two": (lambda v, _: l1(v) + jnp.log2(1 + jnp.exp(v)).sum(), cp.norm1(x) + cp.sum(cp.logistic(x)) / np.log(2)),
    "far_floor": (lambda v, _: jnp.maximum(v, -1e12).sum(), cp.sum(x)),
    "far_floor_by_where": (lambda v, _: jnp.where(v > -1e12, v, -1e12).sum(), cp.sum(x)),
    "far_beside_near": (lambda v, _: jnp.sum(jnp.maximum(v, -1e12) + 2 * jnp.abs(v)), cp.sum(x) + 2 * cp.norm1(x)),
    "far_crossing": (lambda v, _: jnp.maximum(-v, v - 1e12).sum(), -cp.sum(x)),
    "far_initial": (lambda v, _: -jnp.min(v, initial=np.finfo(v.dtype).max), cp.max(-x)),
    "far_threshold": (
        lambda v, to: l1(v) + optax.huber_loss(to(A) @ v, to(B), delta=1e8).sum(),
        cp.norm1(x) + cp.sum_squares(A @ x - B) / 2,
    ),
    "masked_targets": (lambda v, to: l1(jnp.where(IS_KNOWN, to(A) @ v - to(GAPS), 0)), cp.norm1(KNOWN)),
    "masked_rows": (lambda v, to: jnp.abs(to(ROWS_WITH_GAPS) @ v - to(B))[IS_KNOWN].sum(), cp.norm1(KNOWN)),
    "nansum": (lambda v, to: l1(v) + jnp.nansum((to(A) @ v - to(GAPS)) ** 2), cp.norm1(x) + cp.sum_squares(KNOWN)),
    "nansum_of_curves": (
        lambda v, to: l1(v) + jnp.nansum(jax.nn.softplus(to(A) @ v - to(GAPS))),
        cp.norm1(x) + cp.sum(cp.logistic(KNOWN)),
    ),
    "nanmax": (lambda v, to: jnp.nanmax(jnp.abs(to(A) @ v - to(GAPS))), cp.norm_inf(KNOWN)),
    "idle_limits": (lambda v, to: relu(v - to(SOME)).sum(), cp.pos(x[1] + 3)),
    "idle_floors": (lambda v, to: jnp.maximum(v, -to(SOME)).sum(), x[0] + cp.maximum(x[1], 3) + x[2]),
    "no_rows": (lambda v, _: l1(v) + norm(v[3:]) + jnp.sort(v[:0]).sum() + v[3:].max(initial=1), cp.norm1(x) + 1),
    "negative_indices": (lambda v, _: l1(from_the_end(v.dtype) @ v), cp.norm1(x[::2])),
    "norm_of_curves": (lambda v, _: norm(jax.nn.softplus(v), np.inf), cp.max(cp.logistic(x))),
    "hinge_of_a_square": (lambda v, _: jnp.where(v**2 > 1, v**2 - 1, 0).sum(), cp.sum(cp.pos(x**2 - 1))),
    "norm_of_hubers": (lambda v, _: norm(optax.huber_loss(v)), cp.norm(cp.huber(x)) / 2),
    "falling_spline_of_concave": (lambda v, _: relu(1 - v.min()) ** 2, cp.pos(1 - cp.min(x)) ** 2),
    "largest_of_negated_hinges": (lambda v, _: -jnp.sort(jnp.minimum(v, -v))[:2].sum(), cp.sum_largest(cp.abs(x), 2)),
}


def solve(name, dtype, one=None):
    """With `one` traced, so is all the data."""
    to = lambda data: data.astype(dtype) if one is None else one * data.astype(dtype)
    fn = full_precision(lambda v: SPELLINGS[name][0](v, to) + jnp.sum((v - to(TARGET)) ** 2) + 10)
    return msj.minimize_nonsmooth(fn, np.zeros(3, dtype))


def assert_read_and_solved(solution, name):
    assert_solved(solution, least(SPELLINGS[name][1] + cp.sum_squares(x - TARGET) + 10))
    assert "ParallelBundle" not in repr(solution)


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_is_read_and_solved(name, dtype):
    assert_read_and_solved(solve(name, dtype), name)


@pytest.mark.parametrize("name", ["far_floor", "masked_rows", "nanmax", "idle_floors", "norm_of_curves"])
def test_with_traced_data_in_float32(name):
    assert_read_and_solved(jax.jit(lambda one: solve(name, np.float32, one))(np.float32(1)), name)


@pytest.mark.parametrize(
    "fn",
    [
        lambda v: jnp.sum(jnp.abs(v) > 0),
        lambda v: jnp.where(v == 0, -1, jnp.abs(v)).sum(),
        lambda v: jnp.abs(jnp.sign(v)).sum(),
        lambda v: l1(v.astype(np.float16).astype(float)),
        lambda v: l1(v.astype(int)),
        lambda v: jnp.sum(jnp.sqrt(jnp.maximum(v, 2 * v) - 1) ** 2),
    ],
    ids=["count", "hole", "size_of_a_sign", "half", "integer", "squared_root"],
)
def test_jumps_casts_and_domains_are_not_read_away(fn):
    with pytest.raises(Unreadable):
        lowered(full_precision(fn))


def test_a_matrix_is_symmetric_only_if_each_entry_is():
    skewed = np.array([[1e18, 0, 0], [0, 9, 8], [0, -8, 9]])
    form = lowered(lambda v: -jnp.linalg.slogdet(jnp.diag(v) + skewed)[1], 3)
    assert [type(atom).__name__ for atom in form.atoms] == ["Remainder"]


def test_a_stopped_gradient_does_not_hide_a_slope_from_newtons_method():
    solution = msj.minimize(lambda v: jnp.sum((lax.stop_gradient(v) - TARGET) ** 2) + v @ v, np.zeros(3))
    assert solution.success and np.allclose(solution.x, TARGET / 2)


def test_missing_targets_do_not_reach_a_gradient():
    solution = msj.minimize(lambda v: jnp.nanmean((A @ v - GAPS) ** 2), np.zeros(3))
    assert solution.success and np.allclose(solution.x, np.linalg.lstsq(A[IS_KNOWN], B[IS_KNOWN])[0])


@pytest.mark.parametrize("jit", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_a_nan_that_no_mask_hides_ends_the_solve(jit):
    hinge = lambda labels: msj.minimize_nonsmooth(lambda v: relu(1 - labels * v)[1:].sum() + v @ v, np.zeros(3))
    assert jit(hinge)(np.array([1, np.nan, 1])).status == msj.Status.NON_FINITE


def test_a_start_at_which_the_objective_overflows_is_left():
    fn = lambda v: jnp.sum(jnp.exp(v) - 2 * v) + l1(v) / 2
    assert_solved(msj.minimize_nonsmooth(fn, np.full(1, 200, np.float32)), 1.5 - 1.5 * np.log(1.5))


def test_numpys_masks_are_missing_values():
    assert msj.chebyshev_fit(A, np.ma.masked_array(B, ~IS_KNOWN)).status == msj.Status.NON_FINITE
    assert msj.chebyshev_fit(A, np.ma.masked_array(B)).success
    assert msj.max_margin(A, np.ma.masked_array(A[:, 0] > 0, ~IS_KNOWN)).status == msj.Status.NON_FINITE


def test_an_indicator_stops_a_ray():
    fn = lambda v: jnp.where(v @ v <= 1, 0, jnp.inf) + TARGET @ v + l1(v) / 2
    assert msj.minimize_nonsmooth(fn, np.zeros(3)).status != msj.Status.UNBOUNDED


def nearest(*constraints, dtype=float):
    fn = lambda v: jnp.sum((v - TARGET.astype(dtype)) ** 2) + 1
    return msj.minimize(fn, np.zeros(3, dtype), constraints=list(constraints))


def test_a_constraint_may_return_a_pytree_no_rows_or_idle_rows():
    tree = msj.ConvexConstraint(lambda v: {"first": v[0] - 0.5, "rest": [jnp.abs(v[1:]) - np.array([np.inf, 1])]})
    found = nearest(msj.ConvexConstraint(lambda v: v[:0]), tree, msj.LinearConstraint(A[:0], ub=B[:0]))
    assert_solved(found, 0.5**2 + 2**2 + 1)
    assert [len(part) for part in found.multipliers.constraints] == [0, 3, 0]
    np.testing.assert_allclose(found.multipliers.constraints[1], [1, 0, 4], atol=1e-9)


def test_booleans_and_nan_limits_are_refused():
    with pytest.raises(TypeError, match="booleans"):
        nearest(msj.ConvexConstraint(lambda v: v @ v <= 1))
    with pytest.raises(ValueError, match="NaN"):
        nearest(scipy.optimize.NonlinearConstraint(lambda v: v @ v, -np.inf, np.nan))


def test_a_row_that_reads_nothing_may_be_broken_by_rounding_alone(dtype):
    rows = np.array([[0, 0, 0], [1, 1, 1]], dtype)
    solve = lambda first: nearest(msj.LinearConstraint(rows, ub=jnp.stack([first, dtype(1)])), dtype=dtype)
    slight = np.finfo(dtype).eps
    assert_solved(solve(-slight), 4 / 3)
    assert solve(-slight).violation >= slight
    found = jax.jit(jax.vmap(solve))(np.array([-slight, -1e-3], dtype))
    assert found.status.tolist() == [msj.Status.SUCCESS, msj.Status.INFEASIBLE]


def test_so_may_an_equality_or_a_function():
    assert_solved(nearest(msj.LinearConstraint([[0, 0, 0], [1, 1, 1]], [1e-17, 1], [1e-17, 1])), 4 / 3)
    assert_solved(nearest(msj.ConvexConstraint(lambda v: jnp.append(v.sum() - 0.7, 0.1 + 0.2) - 0.3)), 4 / 3)


def test_a_python_sum_of_many_norms_is_one_block():
    points = rng.normal(size=(300, 3))
    fn = lambda v: sum(norm(v - point) for point in points)
    assert len(lowered(fn, 3).blocks) == 1
    assert_solved(msj.minimize_nonsmooth(fn, np.zeros(3)), least(cp.sum(cp.norm(x[None] - points, axis=1))))


def test_a_sorted_sum_with_millions_of_hinges_is_not_built():
    penalty = lambda u: jnp.sort(jnp.abs(u)) @ np.arange(1.0, 2001)
    with pytest.raises(ValueError, match="hinges.*Round the weights"):
        msj.minimize_nonsmooth(penalty, np.zeros(2000))
    in_few = msj.minimize_nonsmooth(lambda v: penalty(v - np.linspace(0, 2, 2000)), 0.0)
    assert in_few.success and in_few.value == pytest.approx(float(penalty(np.linspace(-1, 1, 2000))), rel=1e-6)
    assert "sort with so many" in repr(in_few)


@pytest.mark.parametrize(
    ("fn", "blamed"),
    [
        (lambda v: l1(v[jnp.argsort(v)]), "sort"),
        (lambda v: jnp.exp(l1(v)) / 9, "exp"),
        (lambda v: 3 * l1(v) - l1(v[::-1]), "abs, which the rules do not show to be convex"),
    ],
)
def test_a_printed_black_box_names_what_was_not_read(fn, blamed):
    solution = msj.minimize_nonsmooth(lambda v: fn(v) + jnp.sum((v - TARGET) ** 2), np.zeros(3), max_rounds=2)
    assert f"method=ParallelBundle, not read={blamed})" in repr(solution) and blamed in solution._repr_html_()


def test_results_of_different_methods_have_one_structure():
    fn = lambda v: jnp.sum(jnp.cosh(v - 1))
    results = msj.minimize(fn, np.zeros(3)), msj.minimize(fn, np.zeros(3), method=msj.SmoothedNewton())
    assert "method=NewtonCG" in repr(results[0]) and "method=SmoothedNewton" in repr(results[1])
    assert jax.tree.map(lambda *leaves: np.stack(leaves), *results).success.all()


def test_a_success_by_the_gap_alone_says_that_x_is_not_determined():
    assert "x itself is not determined" in msj.minimize(lambda v: v[0], np.zeros(2), bounds=(0, 1)).message
    fn = lambda v, weak: v @ (1 + weak * np.eye(2, dtype=np.float32)) @ v - v.sum()
    solve = lambda weak: msj.minimize(fn, np.zeros(2, np.float32), (weak,), bounds=(-9, 9))
    found = jax.jit(jax.vmap(solve))(np.array([1, 1e-7], np.float32))
    assert found.success.all() and ["not determined" in text for text in found.message] == [False, True]
