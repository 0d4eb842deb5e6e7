"""Sparse structure is kept from the program to the factor."""

import tracemalloc
from unittest import mock

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.optimize
import scipy.sparse
from checks import assert_solved, least, lowered
from hypothesis import given, strategies
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse.linalg import spsolve
from sklearn.linear_model import Lasso, LogisticRegression

import multiscale_jax as msj
from multiscale_jax.interior import proximal
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.linalg import analysis, bordered, fill, maps, pattern
from multiscale_jax.linalg.gram import Coupling, Gram, levers_of
from multiscale_jax.linalg.sparse import Factors, SparseSystem
from multiscale_jax.lowering.form import evaluate

N, rng = 6000, np.random.default_rng(0)
BAND = scipy.sparse.diags_array([1.0, -2, 3], offsets=[0, 1, 5], shape=(N, N)).tocsr()
PICKS, F, TURN = rng.integers(N, size=N), rng.normal(size=(N, 3)), np.array([[0.9, 0.3], [-0.3, 0.9]])
GAINS, DENSE_BAND = rng.uniform(0.5, 1, N // 2), BAND[:1500, :1500].toarray()


def counted(carry, push):
    step, state = carry
    return (step + 1, state := 0.5 * state + jnp.asarray(GAINS)[step] * push), state


MAPS = {
    "diff": lambda v: jnp.diff(v, 2),
    "gather": lambda v: v[PICKS] - v[::-1],
    "axis_sum": lambda v: jnp.concatenate([v.reshape(60, -1).sum(axis) for axis in (0, 1)]),
    "segment_sum": lambda v: jax.ops.segment_sum(v, PICKS, N),
    "pad_and_roll": lambda v: jnp.pad(v, 2)[1:-3] + jnp.roll(v, 3),
    "diag": lambda v: jnp.diag(v[:4900].reshape(70, 70)),
    "bcoo": lambda v: BCOO.from_scipy_sparse(BAND) @ v,
    "bcoo_on_the_right": lambda v: v.reshape(2, -1) @ BCOO.from_scipy_sparse(BAND[: N // 2]),
    "bcsr": lambda v: BCSR.from_scipy_sparse(BAND) @ v,
    "mostly_zeros": lambda v: DENSE_BAND @ v[:1500],
    "cumsum": lambda v: jnp.cumsum(v.reshape(-1, 2), axis=0),
    "centred": lambda v: v - v.mean(),
    "low_rank": lambda v: F @ (F.T @ v),
    "scan": lambda v: jax.lax.scan(lambda s, u: (TURN @ s + u,) * 2, v[:2], v.reshape(-1, 2))[1],
    "scan_backward": lambda v: jax.lax.scan(
        lambda s, u: ((s[1] + u[0], u[1] * s[0]), s[1]), (1.0, 2.0), (v[::2], GAINS), reverse=True
    )[1],
    "scan_with_a_counter": lambda v: jax.lax.scan(counted, (0, 0.0), v[::2])[1],
}


@pytest.mark.parametrize("name", MAPS)
def test_lowering_keeps_a_map_sparse_in_linear_memory(name):
    fn = lambda v: jnp.abs(MAPS[name](v) - 1).sum()
    lowered(fn, N)  # JAX's own caches are not the subject
    tracemalloc.start()
    form, peak = lowered(fn, N), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    entries = sum(maps.entries_of(part.matrix) for part in (*form.blocks, form.equalities) if part)
    assert entries <= 12 * N and peak <= 2000 * N
    point = np.random.default_rng(1).normal(size=form.slope.size)
    value = evaluate(form, form.rolled_out(point)).value
    assert value == pytest.approx(float(full_precision(fn)(jnp.asarray(point[:N]))), rel=1e-11)


def monotone(y, rows, **options):
    within = msj.LinearConstraint(rows, lb=0)
    return msj.minimize(lambda v: jnp.sum((v - y) ** 2), jnp.zeros_like(y), constraints=within, **options)


def differences(size):
    return scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(size - 1, size))


@pytest.mark.parametrize("form", [scipy.sparse.csc_array, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse])
def test_a_sparse_constraint_has_no_limit_on_its_unknowns(form):
    y = np.linspace(0, 200, 30_000) + np.random.default_rng(0).normal(size=30_000)
    solution, answer = monotone(y, form(differences(len(y)))), scipy.optimize.isotonic_regression(y).x
    assert solution.success and np.linalg.norm(solution.x - answer) <= solution.distance + 1e-11
    np.testing.assert_allclose(solution.multipliers.constraints[0], 2 * np.cumsum(answer - y)[:-1], atol=1e-7)


def test_a_tridiagonal_system_needs_no_callback_under_jit():
    ys = (np.linspace(0, 300, 1200) + np.random.default_rng(0).normal(size=(2, 1200))).astype(np.float32)
    with jax.enable_x64(False):
        program = jax.jit(jax.vmap(lambda y: monotone(y, differences(1200).astype(y.dtype)))).lower(ys)
        solutions = program.compile()(ys)
    assert "callback" not in program.as_text() and solutions.success.all()
    for x, distance, y in zip(solutions.x, solutions.distance, ys, strict=True):
        assert np.linalg.norm(np.asarray(x) - scipy.optimize.isotonic_regression(y).x) <= float(distance)


def steer(target, transition=TURN, **options):
    roll = lambda U: jax.lax.scan(lambda s, u: (transition @ s + u,) * 2, jnp.zeros(2, U.dtype), U)[1]
    cost = lambda U: jnp.sum((roll(U) - target) ** 2) + jnp.sum(U**2)
    return msj.minimize(cost, jnp.zeros_like(target), bounds=(-0.5, 0.5), **options), cost


def steered(target):
    U, X = cp.Variable(target.shape), cp.Variable((len(target) + 1, 2))
    cost = cp.sum_squares(X[1:] - target) + cp.sum_squares(U)
    return least(cost, X[0] == 0, X[1:] == X[:-1] @ TURN.T + U, cp.abs(U) <= 0.5)


TARGETS = 2 * rng.normal(size=(2, 400, 2))


def test_a_long_scan_in_a_compiled_batch_with_traced_dynamics(dtype):
    with jax.enable_x64(dtype is np.float64):
        solve = jax.jit(jax.vmap(lambda *data: steer(*data)[0], (0, None)))
        solutions = solve(TARGETS.astype(dtype), TURN.astype(dtype))
    for at, target in enumerate(TARGETS):
        assert_solved(jax.tree.map(lambda leaf, at=at: leaf[at], solutions), steered(target))


def test_derivatives_through_a_sparse_factor_match_differences():
    outcome = lambda transition: jnp.sum((found := steer(TARGETS[0], transition)[0]).x ** 2) + found.value
    direction = rng.normal(size=(2, 2))
    difference = float(outcome(TURN + 1e-7 * direction) - outcome(TURN - 1e-7 * direction)) / 2e-7
    assert np.sum(np.asarray(jax.grad(outcome)(TURN)) * direction) == pytest.approx(difference, rel=1e-5)


def test_the_value_is_that_of_the_users_own_scan_so_wild_dynamics_give_no_success():
    solution, cost = steer(TARGETS[0], max_rounds=4)
    assert not solution.success and solution.value == pytest.approx(float(full_precision(cost)(solution.x)), rel=1e-9)
    solution, _ = steer(TARGETS[0] / 100, 1.3 * TURN, max_rounds=60)
    assert not solution.success and solution.value > 1e6


def test_limits_on_every_state_have_cvxpys_multipliers():
    price, u = np.random.default_rng(0).normal(size=400), cp.Variable(400)
    sides = cp.cumsum(u) >= -1, cp.cumsum(u) <= 2
    minimum, level = least(price @ u + cp.sum_squares(u), *sides), scipy.optimize.NonlinearConstraint(jnp.cumsum, -1, 2)
    solution = msj.minimize(lambda v: price @ v + v @ v, np.zeros(400), constraints=level)
    assert_solved(solution, minimum)
    np.testing.assert_allclose(
        solution.multipliers.constraints[0], sides[1].dual_value - sides[0].dual_value, atol=1e-5
    )


@pytest.mark.parametrize(
    "risk",
    [lambda w, F: jnp.sum((w @ F) ** 2), lambda w, F: (w @ F) @ np.eye(20) @ (w @ F), lambda w, F: w @ (F @ (w @ F))],
    ids=["squares", "form", "nested"],
)
def test_a_factor_model_and_a_budget_fill_nothing(risk):
    draw = np.random.default_rng(0)
    F, mean, budget = draw.normal(size=(12_000, 20)), draw.random(12_000), msj.LinearConstraint(np.ones(12_000), 1, 1)
    solution = msj.minimize(lambda w: risk(w, F) + w @ w - mean @ w, 0 * mean, constraints=budget)
    inverse = lambda v: v - F @ np.linalg.solve(np.eye(20) + F.T @ F, F.T @ v)
    free, level = inverse(mean / 2), inverse(np.ones(12_000))
    answer = free + level * (1 - free.sum()) / level.sum()
    assert solution.success and np.linalg.norm(solution.x - answer) <= 1e-6 * np.linalg.norm(answer)


ONE_SIDED = {
    "impact": lambda v: v @ jnp.cumsum(v),
    "entry_by_entry": lambda v: jnp.sum(v * (v - v.mean())),
    "spread": lambda v: (v - v.mean()) @ v + 1e-3 * v @ v,
}


@pytest.mark.parametrize("name", ONE_SIDED)
@pytest.mark.parametrize("run", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_a_product_with_states_in_one_factor(name, run):
    price, x = np.random.default_rng(0).normal(size=600), cp.Variable(600)
    convex = (cp.sum_squares(x) + cp.sum(x) ** 2) / 2 if name == "impact" else cp.sum_squares(x - cp.sum(x) / 600)
    minimum = least(convex + (name == "spread") * 1e-3 * cp.sum_squares(x) + price @ x, cp.abs(x) <= 1)
    solve = lambda price: msj.minimize(lambda v: ONE_SIDED[name](v) + price @ v, np.zeros(600), bounds=(-1, 1))
    assert_solved(run(solve)(price), minimum)


def grid_flow(side, **options):
    eye, step = scipy.sparse.eye_array(side), differences(side)
    rows = scipy.sparse.vstack([scipy.sparse.kron(step, eye), scipy.sparse.kron(eye, step)]).T
    cost, flow = np.random.default_rng(0).random((2, rows.shape[1]))
    supply = rows @ flow + options.pop("surplus", 0)
    within = msj.LinearConstraint(rows, supply, supply)
    solution = msj.minimize(lambda f: cost @ f, 0 * cost, constraints=within, **options)
    return solution, lambda: scipy.optimize.linprog(cost, A_eq=rows, b_eq=supply, bounds=(0, 1)).fun


def test_the_pattern_is_analysed_once(monkeypatch):
    made, solver = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *args, **options: made.append(1) or solver(*args, **options))
    solution, minimum = grid_flow(30, bounds=(0, 1))
    assert_solved(solution, minimum())
    assert len(made) == 1


@given(strategies.integers(0, 10_000))
def test_the_quick_path_of_a_sparse_quadratic_program_arrives(seed):
    """With long rows, repeated ones, and unknowns that are free or fixed, all in units of their own."""
    draw, size = np.random.default_rng(seed), 400
    point, units, x = draw.random(size), 10 ** draw.uniform(-3, 3, size), cp.Variable(size)
    band = scipy.sparse.diags_array(list(draw.normal(size=(3, size))), offsets=[0, 1, 2], shape=(size - 2, size))
    rows = scipy.sparse.vstack([band, band.tocsr()[:5], draw.random((2, size))]).tocsr()
    room, kinds = draw.choice([0, 0.1, 1], rows.shape[0]), draw.choice([0, 1, 1, 1, np.inf], size)
    lower, upper, cost = rows @ point - room, rows @ point + room, draw.normal(size=size)
    curved, is_bounded = (draw.random(size) < 0.5) | np.isinf(kinds), kinds < np.inf
    fn = lambda v: jnp.sum(1.0 * curved * (v * units) ** 2) + cost * units @ v
    within = msj.LinearConstraint(rows * units, lower, upper)
    with mock.patch("multiscale_jax.interior.proximal.Arrival", wraps=proximal.Arrival) as arrival:
        box = (point - kinds) / units, (point + kinds) / units
        solution = msj.minimize(fn, np.zeros(size), bounds=box, constraints=within)
    limits = cp.abs(rows @ (x - point)) <= room, cp.abs(x - point)[is_bounded] <= kinds[is_bounded]
    assert arrival.called and solution.success
    assert float(solution.value) == pytest.approx(least(cp.sum_squares(x[curved]) + cost @ x, *limits), rel=1e-6)


def test_the_quick_path_takes_uneven_hinges_beside_bounds_and_an_equality(dtype):
    y, x = np.cumsum(np.random.default_rng(0).normal(size=700)).astype(dtype), cp.Variable(700)
    fn = lambda v: jnp.sum((v - y) ** 2) + jnp.maximum(3 * jnp.diff(v), -jnp.diff(v)).sum()
    level = msj.LinearConstraint(np.ones(700, dtype), -700, -700)
    with mock.patch("multiscale_jax.interior.proximal.Arrival", wraps=proximal.Arrival) as arrival:
        solution = msj.minimize_nonsmooth(fn, 0 * y, bounds=(-9, 9), constraints=level)
    objective = cp.sum_squares(x - y) + cp.sum(cp.maximum(3 * cp.diff(x), -cp.diff(x)))
    assert_solved(solution, least(objective, cp.abs(x) <= 9, cp.sum(x) == -700))
    assert arrival.called


def test_a_sparse_problem_proves_a_contradiction_and_a_ray():
    assert grid_flow(20, bounds=(0, 1), surplus=0.01)[0].status == msj.Status.INFEASIBLE
    assert grid_flow(20, bounds=(0, 0.05))[0].status == msj.Status.INFEASIBLE
    assert grid_flow(20, bounds=(None, None))[0].status == msj.Status.UNBOUNDED


@pytest.mark.parametrize("beside, last", [(0.51, 1), (0, -1)])
def test_a_sparse_quadratic_form_that_is_not_convex_is_found_out(beside, last):
    form = scipy.sparse.diags_array([beside, np.r_[np.ones(499), last], beside], offsets=[-1, 0, 1], shape=(500, 500))
    form = form.tocsr()
    form.eliminate_zeros()
    solution = msj.minimize(lambda v, P: v @ (P @ v), np.zeros(500), (form,), bounds=(-1, 1))
    assert solution.status == msj.Status.NOT_CONVEX


def test_too_large_a_factor_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.delattr(qdldl, "Solver")
    ends = np.random.default_rng(0).integers(30_000, size=(30_000, 8))
    rows = scipy.sparse.csr_array((np.ones(ends.size), ends.ravel(), np.arange(0, ends.size + 1, 8)), (30_000,) * 2)
    with pytest.raises(ValueError, match="factor of the Newton matrix.*30,000 unknowns"):
        msj.minimize(lambda v: v @ v, np.zeros(30_000), constraints=msj.LinearConstraint(rows, lb=1))


@given(strategies.integers(0, 10_000))
def test_the_count_of_a_factors_entries_is_qdldls(seed):
    half = scipy.sparse.random(60, 60, 0.03, rng=np.random.default_rng(seed))
    matrix = scipy.sparse.csc_matrix(half + half.T + 60 * scipy.sparse.eye(60))
    factor, _, order = qdldl.Solver(matrix).factors()
    np.testing.assert_array_equal(fill.column_counts(matrix, order.argsort()), np.diff(factor.indptr))


@given(strategies.integers(0, 10_000))
def test_a_sparse_system_is_solved_as_its_matrix_is(seed):
    draw, size = np.random.default_rng(seed), 40
    rows = lambda count, share: maps.Sparse.from_scipy(scipy.sparse.random(count, size, share, rng=draw))
    curvature, slope = draw.uniform(1, 2, (2, 6, 2))
    levers = levers_of(slope, curvature)
    coupling = Coupling(slope, 0.7 / (slope * levers).sum(axis=0), 0.3, levers)
    product = lambda share: Gram(rows(3, share), draw.random(3) / 100, others=rows(3, share))
    grams = [Gram(maps.identity(size, float), 1 + draw.random(size)), Gram(rows(4, 0.8), draw.random(4)), product(0.9)]
    if seed % 2:
        grams += [Gram(rows(30, 0.1), draw.random(30)), product(0.1)]
        grams += [Gram(rows(12, draw.choice([0.1, 0.6])), curvature.ravel(), coupling=coupling)]
    equalities, is_free, f, g = rows(3, 0.6), draw.random(size) > 0.1, draw.normal(size=size), draw.normal(size=3)
    diagonals = None, np.full(size, 1e-9), lambda: np.ones(size)
    system = SparseSystem.of(Factors(), grams, equalities, diagonals, is_free, fill.Fill(np.inf, np.inf))[0]
    K, E = sum(part.array() for gram in grams for part in gram.uncoupled())[is_free][:, is_free], equalities.array()
    answer = np.linalg.solve(np.block([[K, E.T[is_free]], [E[:, is_free], np.zeros((3, 3))]]), np.r_[f[is_free], g])
    dx, dy = system.solve(f, g)
    np.testing.assert_allclose(np.r_[dx[is_free], dy], answer, atol=1e-4 * np.linalg.norm(answer))
    assert not dx[~is_free].any()


def test_a_border_of_dense_rows_keeps_its_digits_beside_an_unknown_with_no_curvature():
    draw, full = np.random.default_rng(0), pattern.Pattern.full
    border, diagonal = draw.normal(size=(4, 40)), np.r_[1e-15, np.ones(39), np.full(4, -1e-9)]
    solver = bordered.Bordered(analysis.Analysis([analysis.Term(full(border.shape))], 40, 4, None))
    solver.update(border.ravel(), diagonal)
    matrix, b = np.diag(diagonal) + np.block([[np.zeros((40, 40)), border.T], [border, np.zeros((4, 4))]]), np.ones(44)
    np.testing.assert_allclose(solver.solve(b), np.linalg.solve(matrix, b), atol=1e-10)


def test_minimize_factors_a_sparse_hessian_on_which_conjugate_gradients_are_slow():
    y, second = np.cumsum(rng.normal(size=N)), differences(N - 1) @ differences(N)
    solution = msj.minimize(lambda v: jnp.sum((v - y) ** 2) + 1e5 * jnp.sum(jnp.diff(v, 2) ** 2), 0 * y)
    answer = spsolve((scipy.sparse.eye_array(N) + 1e5 * second.T @ second).tocsc(), y)
    assert solution.success and solution.rounds < 150 and np.linalg.norm(solution.x - answer) <= solution.distance


def test_minimize_claims_no_distance_where_the_factor_is_singular():
    y = rng.normal(size=199)
    solution = msj.minimize(lambda v: jnp.sum((jnp.diff(v) - y) ** 2) + 1, np.zeros(200))
    assert solution.success and np.abs(np.diff(solution.x) - y).max() <= 1e-6 * np.linalg.norm(solution.x)


@pytest.mark.parametrize("shape", [(300, 60), (50, 400)])
def test_a_lasso_takes_a_few_pivots(shape, dtype):
    draw = np.random.default_rng(0)
    A = draw.normal(size=shape)
    b = A[:, :5] @ np.arange(1, 6) + 3 + draw.normal(size=len(A))
    peer = Lasso(1.0, tol=1e-12).fit(A, b)
    fn = lambda p, A, b: jnp.mean((A @ p[0] + p[1] - b) ** 2) / 2 + jnp.abs(p[0]).sum()
    with jax.enable_x64(dtype is np.float64):
        solution = msj.minimize_nonsmooth(fn, (np.zeros(shape[1], dtype), 0.0), (A.astype(dtype), b.astype(dtype)))
    assert_solved(solution, float(fn((peer.coef_, peer.intercept_), A, b)))
    assert solution.rounds <= 8 and ((np.asarray(solution.x[0]) == 0) == (peer.coef_ == 0)).all()


def test_a_lasso_that_pivots_cannot_solve_goes_on_to_the_path():
    A, b, x = np.repeat(rng.normal(size=(10, 30)), 2, axis=1), rng.normal(size=10), cp.Variable(60)
    solution = msj.minimize_nonsmooth(lambda v: jnp.sum((A @ v - b) ** 2) + 0.01 * jnp.abs(v).sum(), np.zeros(60))
    assert_solved(solution, least(cp.sum_squares(A @ x - b) + 0.01 * cp.norm1(x)))


@pytest.mark.parametrize("has_a_rare_column", [False, True])
def test_tall_data_takes_one_whole_hessian_unless_the_sample_misleads(has_a_rare_column, monkeypatch):
    draw, whole, hessian = np.random.default_rng(0), [], msj.newton.curvature.whole_hessian
    A = draw.normal(size=(40_000, 16))
    A[5:, 0] *= not has_a_rare_column
    signs = np.sign(A @ draw.normal(size=16) / 3 + draw.logistic(size=len(A)))
    monkeypatch.setattr(msj.newton.curvature, "whole_hessian", lambda *args: whole.append(1) or hessian(*args))
    solution = msj.minimize(lambda v: jnp.logaddexp(0, -signs * (A @ v)).sum() + v @ v / 2, np.zeros(16))
    answer = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-12).fit(A, signs).coef_[0]
    assert solution.success and np.linalg.norm(solution.x - answer) <= solution.distance
    assert has_a_rare_column or len(whole) == 1


def test_a_curve_behind_guards_has_a_diagonal_hessian():
    prior = rng.dirichlet(np.ones(N))
    divergence = lambda p: jax.scipy.special.rel_entr(p, prior).sum() + PICKS / N @ p
    solution = msj.minimize(divergence, prior, bounds=(0, None), constraints=msj.LinearConstraint(np.ones(N), 1, 1))
    assert_solved(solution, -np.log(prior @ np.exp(-PICKS / N)))
    assert solution.queries < N
