"""Sorts, running maxima and matrix atoms: their values, answers, multipliers and derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved, least, lowered
from hypothesis import given, strategies
from scipy.optimize import NonlinearConstraint

import multiscale_jax as msj
from multiscale_jax.atoms.matrices import LargestEigenvalue, NuclearNorm
from multiscale_jax.core.variables import flat_layout
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering.expression import Unreadable
from multiscale_jax.lowering.form import evaluate
from multiscale_jax.lowering.implied import deciding_rows
from multiscale_jax.reading.tracing import trace

rng = np.random.default_rng(0)
TARGET, RISING = 2 * rng.normal(size=9), np.linspace(0.1, 2, 9)
norm, eigvalsh, svdvals, lax = jnp.linalg.norm, jnp.linalg.eigvalsh, jnp.linalg.svdvals, jax.lax
x = cp.Variable(9)
X, WIDE = cp.reshape(x, (3, 3), order="C"), cp.reshape(x[:8], (2, 4), order="C")
S, matrix = (X + X.T) / 2, lambda v: v.reshape(3, 3)
# Positive definite at the start.
shifted, SHIFTED = lambda v: (matrix(v) + matrix(v).T) / 2 + np.eye(3, dtype=v.dtype), S + np.eye(3)

SPELLINGS = {
    "top_k": (lambda v: lax.top_k(v, 3)[0].sum(), cp.sum_largest(x, 3)),
    "sorted_tail": (lambda v: 4 * jnp.sort(v)[-4:].mean(), cp.sum_largest(x, 4)),
    "sorted_head": (lambda v: -jnp.sort(v)[:2].sum(), -cp.sum_smallest(x, 2)),
    "descending": (lambda v: jnp.sort(v, descending=True)[:2].sum(), cp.sum_largest(x, 2)),
    "sorted_weights": (lambda v: (RISING - 1) @ jnp.sort(v), cp.dotsort(x, RISING - 1)),
    "slope": (lambda v: RISING @ jnp.sort(jnp.abs(v)), cp.dotsort(cp.abs(x), RISING)),
    "smallest_of_concave": (lambda v: -jnp.sort(1 - jnp.abs(v))[:3].sum(), cp.sum_largest(cp.abs(x) - 1, 3)),
    "each_column": (
        lambda v: jnp.sort(matrix(v), axis=0)[1:].sum(axis=0).max(),
        cp.maximum(*(cp.sum_largest(X[:, k], 2) for k in range(3))),
    ),
    "squared_top": (lambda v: lax.top_k(jnp.abs(v), 2)[0].sum() ** 2, cp.sum_largest(cp.abs(x), 2) ** 2),
    "cummax": (lambda v: lax.cummax(v).sum(), cp.sum(cp.cummax(x))),
    "cummin_backward": (
        lambda v: -lax.cummin(matrix(v), axis=1, reverse=True).sum(),
        cp.sum(cp.cummax(-X[:, ::-1], axis=1)),
    ),
    "drawdown": (lambda v: 5 * (jnp.maximum.accumulate(v) - v).max(), 5 * cp.max(cp.cummax(x) - x)),
    "largest_eigenvalue": (lambda v: 6 * eigvalsh(matrix(v))[-1], 6 * cp.lambda_max(S)),
    "least_eigenvalue": (lambda v: -6 * eigvalsh(matrix(v)).min(), -6 * cp.lambda_min(S)),
    "spread": (lambda v: 3 * jnp.ptp(eigvalsh(matrix(v))), 3 * (cp.lambda_max(S) - cp.lambda_min(S))),
    "spectral_radius": (lambda v: 6 * jnp.abs(eigvalsh(matrix(v))).max(), 6 * cp.sigma_max(S)),
    "stacked_eigenvalues": (
        lambda v: eigvalsh(v[:8].reshape(2, 2, 2))[:, -1].sum(),
        sum(cp.lambda_max((M + M.T) / 2) for M in (cp.reshape(x[k : k + 4], (2, 2), order="C") for k in (0, 4))),
    ),
    "spectral_norm": (lambda v: 5 * norm(v[:8].reshape(2, 4), 2), 5 * cp.sigma_max(WIDE)),
    "first_singular_value": (lambda v: svdvals(matrix(v))[0] ** 2, cp.sigma_max(X) ** 2),
    "nuclear_norm": (lambda v: 3 * norm(matrix(v), "nuc"), 3 * cp.normNuc(X)),
    "singular_values": (lambda v: jnp.sum(2 * svdvals(v[:8].reshape(2, 4))), 2 * cp.normNuc(WIDE)),
    "sizes_of_eigenvalues": (lambda v: jnp.abs(eigvalsh(matrix(v))).sum(), cp.normNuc(S)),
    "slogdet": (lambda v: -jnp.linalg.slogdet(shifted(v))[1], -cp.log_det(SHIFTED)),
    "cholesky": (lambda v: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(shifted(v)))).sum(), -cp.log_det(SHIFTED)),
    "logarithms": (lambda v: -jnp.log(eigvalsh(shifted(v))).sum(), -cp.log_det(SHIFTED)),
}
FAMILIES = ["slope", "drawdown", "largest_eigenvalue", "nuclear_norm", "slogdet"]


def nearest(name, target):
    fn = lambda v: SPELLINGS[name][0](v) + jnp.sum((v - target) ** 2)
    return msj.minimize_nonsmooth(fn, jnp.zeros(9, target.dtype), method=msj.SmoothedNewton())


def expected(name, target=TARGET):
    return least(SPELLINGS[name][1] + cp.sum_squares(x - target))


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_form_computes_the_function_with_no_remainder(name):
    fn, form = SPELLINGS[name][0], lowered(SPELLINGS[name][0], 9)
    assert not any(type(atom).__name__ in ("Remainder", "Curve") for atom in form.atoms)
    for point in 0.2 * np.random.default_rng(1).normal(size=(3, form.slope.size)):
        assert evaluate(form, point).value == pytest.approx(
            float(full_precision(fn)(jnp.asarray(point[:9]))), rel=1e-12
        )


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gets_a_global_gap(name, dtype):
    minimum = expected(name)
    with jax.enable_x64(dtype is np.float64):
        solution = nearest(name, TARGET.astype(dtype))
    assert_solved(solution, minimum + 1e-8 * abs(minimum))
    assert solution.radius == np.inf and solution.rounds < 60


@pytest.mark.parametrize("name", FAMILIES)
def test_a_compiled_batch(name):
    targets = np.stack([TARGET, TARGET[::-1]]).astype(np.float32)
    with jax.enable_x64(False):
        solutions = jax.jit(jax.vmap(lambda target: nearest(name, target)))(targets)
    for at, target in enumerate(targets):
        assert_solved(jax.tree.map(lambda leaf, at=at: leaf[at], solutions), expected(name, target))


@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_match_differences(name):
    direction, both = rng.normal(size=9), lambda target: ((found := nearest(name, target)).x, found.value)
    slopes = jax.jvp(both, (jnp.asarray(TARGET),), (jnp.asarray(direction),))[1]
    ahead, behind = both(TARGET + 1e-5 * direction), both(TARGET - 1e-5 * direction)
    for slope, more, less in zip(slopes, ahead, behind, strict=True):
        np.testing.assert_allclose(slope, (more - less) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["top_k", "cummax", "least_eigenvalue", "spectral_norm", "nuclear_norm"])
def test_as_a_constraint_it_has_cvxpys_multiplier(name):
    limit = SPELLINGS[name][1] <= 1
    minimum, within = (
        least(cp.sum_squares(x - TARGET), limit),
        msj.ConvexConstraint(lambda v: SPELLINGS[name][0](v) - 1),
    )
    solution = msj.minimize(lambda v: jnp.sum((v - TARGET) ** 2), np.zeros(9), constraints=within)
    assert_solved(solution, minimum + 1e-8 * minimum)
    assert solution.multipliers.constraints[0][0] == pytest.approx(float(np.ravel(limit.dual_value)[0]), rel=1e-4)
    assert np.linalg.norm(solution.x - x.value) <= 1e-4


def test_the_nearest_semidefinite_matrix_drops_the_negative_eigenvalues():
    given = matrix(TARGET) + matrix(TARGET).T
    values, vectors = np.linalg.eigh(given)
    cone = msj.ConvexConstraint(lambda M: -eigvalsh(M)[0])
    solution = msj.minimize(lambda M: jnp.sum((M - given) ** 2), np.eye(3), constraints=cone)
    assert solution.success
    assert np.linalg.norm(solution.x - (vectors * np.maximum(values, 0)) @ vectors.T) <= solution.distance < 1e-5


def clipped_spectrum(given, lowest, highest):
    values, vectors = np.linalg.eigh(given)
    return (vectors * values.clip(lowest, highest)[..., None, :]) @ vectors.mT


ALL_OF_A_SPECTRUM = {  # the constraint, the range that it allows, and the row that decides
    "semidefinite": (msj.ConvexConstraint(lambda M: -eigvalsh(M)), (0, None), 0),
    "above_a_level": (msj.ConvexConstraint(lambda M, t: t - eigvalsh(M) / 2, (0.25,)), (0.5, None), 0),
    "turned_twice": (msj.ConvexConstraint(lambda M: -3 * (np.ones(3) - eigvalsh(M))), (None, 1), 2),
    "singular_values": (msj.ConvexConstraint(lambda M: svdvals(M) - 1), (-1, 1), 0),
    "scipy": (NonlinearConstraint(lambda v: eigvalsh(matrix(v)), np.zeros(3), np.inf), (0, None), 0),
}


@pytest.mark.parametrize("name", ALL_OF_A_SPECTRUM)
def test_one_limit_on_a_whole_spectrum_clips_it(name, dtype):
    (limit, allowed, row), given = ALL_OF_A_SPECTRUM[name], (matrix(TARGET) + matrix(TARGET).T).astype(dtype)
    with jax.enable_x64(dtype is np.float64):
        solution = msj.minimize(lambda M: jnp.sum((M - given) ** 2), np.eye(3, dtype=dtype), constraints=limit)
    right = clipped_spectrum(given.astype(float), *allowed)
    assert_solved(solution, ((right - given) ** 2).sum())
    assert np.linalg.norm(np.asarray(solution.x) - right) <= float(solution.distance)
    assert (
        np.sign(solution.multipliers.constraints[0]).tolist() == (np.eye(3)[row] * (-1) ** (name == "scipy")).tolist()
    )


def test_each_matrix_of_a_compiled_batch_may_have_its_own_floor():
    halves = np.stack([matrix(TARGET)[:2, :2], matrix(TARGET)[1:, 1:]]).astype(np.float32)
    given, floors = halves + halves.mT, np.array([[[0], [1]], [[2], [-1]]], np.float32)

    def solve(floor):
        above = msj.ConvexConstraint(lambda M: floor - eigvalsh(M))
        return msj.minimize(lambda M: jnp.sum((M - given) ** 2), 0 * given, constraints=above)

    with jax.enable_x64(False):
        solutions = jax.jit(jax.vmap(solve))(floors)
    for at, floor in enumerate(floors):
        minimum = ((clipped_spectrum(given.astype(float), floor, None) - given) ** 2).sum()
        assert_solved(jax.tree.map(lambda leaf, at=at: leaf[at], solutions), minimum)


STEPS = {
    "negated": lambda u, v: -u,
    "scaled": lambda u, v: -2 * u,
    "divided": lambda u, v: u / 3,
    "less_an_unknown": lambda u, v: u - v[0],
    "from_a_column": lambda u, v: v[:2, None] - u,
    "scaled_unevenly": lambda u, v: u * np.array([[1.0, 9, 1]]),
    "scaled_both_ways": lambda u, v: u * np.array([[1.0], [-1]]),
    "scaled_by_an_unknown": lambda u, v: u * v[0],
    "shifted_unevenly": lambda u, v: u + np.array([[0.0, 9, 0]]),
    "less_a_row": lambda u, v: u - 9 * v[None, :3],
    "inverted": lambda u, v: 1 / u,
    "as_flags": lambda u, v: u.astype(int).astype(bool).astype(float),
}
KEEP_THE_ORDER = set(list(STEPS)[:5])


@pytest.mark.parametrize("spectrum", [eigvalsh, svdvals])
@pytest.mark.parametrize("name", STEPS)
def test_a_row_is_dropped_only_if_another_is_always_as_large(name, spectrum):
    fn, points = lambda v: STEPS[name](spectrum(v.reshape(2, 3, 3)), v), np.random.default_rng(2).normal(size=(4, 18))
    rows = deciding_rows(trace(fn, points[0], flat_layout(points[0]), (), (), "fn", is_scalar=False))
    assert (rows is not None) == (name in KEEP_THE_ORDER)
    for values in map(fn, points if name in KEEP_THE_ORDER else ()):
        np.testing.assert_array_equal(values.ravel()[rows], values.max(axis=1))


def test_a_semidefinite_program_that_reads_only_the_symmetric_part_keeps_x_symmetric():
    cost = matrix(TARGET) + matrix(TARGET).T
    limits = [msj.LinearConstraint(np.eye(3).ravel(), 1, 1), msj.ConvexConstraint(lambda M: -eigvalsh(M)[0])]
    solution = msj.minimize(lambda M: jnp.sum(cost * M), np.eye(3), constraints=limits)
    assert_solved(solution, np.linalg.eigvalsh(cost)[0])
    np.testing.assert_array_equal(solution.x, solution.x.T)


def test_a_semidefinite_matrix_with_a_negative_trace_is_infeasible():
    limits = [msj.LinearConstraint(np.eye(3).ravel(), ub=-1), msj.ConvexConstraint(lambda M: -eigvalsh(M)[0])]
    assert msj.minimize(lambda M: jnp.sum(M**2), np.eye(3), constraints=limits).status == msj.Status.INFEASIBLE


@pytest.mark.parametrize(
    "fn",
    [
        lambda v: jnp.sort(v)[4],
        lambda v: RISING[::-1] @ jnp.sort(v),
        lambda v: -lax.cummax(v).sum(),
        lambda v: lax.top_k(-jnp.abs(v), 2)[0].sum(),
        lambda v: v[jnp.argsort(v)[-1]],
        lambda v: eigvalsh(matrix(v))[0],
        lambda v: eigvalsh(matrix(v))[1],
        lambda v: svdvals(matrix(v))[-1],
        lambda v: svdvals(matrix(v)).min(),
        lambda v: eigvalsh(jnp.abs(matrix(v)))[-1],
        lambda v: -norm(matrix(v), "nuc"),
    ],
)
def test_what_is_not_convex_by_the_rules_is_not_read(fn):
    with pytest.raises(Unreadable):
        lowered(fn, 9)


def test_the_determinant_of_a_matrix_that_is_not_symmetric_stays_a_remainder():
    (atom,) = lowered(lambda v: -jnp.linalg.slogdet(matrix(v) + np.eye(3))[1], 9).atoms
    assert type(atom).__name__ == "Remainder"


def test_traced_weights_that_fall_toward_the_largest_give_no_success():
    fn = lambda v, weights: weights @ jnp.sort(v) + v @ v
    solve = jax.vmap(lambda weights: msj.minimize_nonsmooth(fn, np.arange(3.0), (weights,)).success)
    assert solve(np.array([[1.0, 2, 3], [3, 2, 1]])).tolist() == [True, False]


@given(strategies.integers(0, 10_000), strategies.sampled_from([LargestEigenvalue(25), NuclearNorm(25, 2)]))
def test_any_matrix_gives_a_subgradient_that_lies_under_the_atom(seed, atom):
    draw = np.random.default_rng(seed)
    z, u = ((M + M.T).reshape(25, 1) for M in draw.normal(size=(2, 5, 5)))
    y = atom.subgradient(z, np.array([0.7]))[0]
    for point in (u, y, -np.eye(5).reshape(25, 1), z):
        assert (y * point).sum() <= 0.7 * atom.value(point)[0] + 1e-12
