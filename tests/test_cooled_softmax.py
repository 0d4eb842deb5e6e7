"""The default of `minimize_max` for smooth losses in many unknowns."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved, least
from hypothesis import given
from hypothesis import strategies as st

import multiscale_jax as msj
from bench.problems import clusters, regression, softmax_loss
from multiscale_jax.smoothing.lbfgs import PAIRS, Memory

ROWS, FEATURES, CLASSES = 120, 12, 3
POINTS, LABELS = clusters(ROWS, FEATURES, CLASSES)
DESIGN, Y = regression(400, 40)
GROUPS = np.arange(400) % 5


def classify(penalty, dtype=np.float64, **options):
    start, data = jnp.zeros((FEATURES, CLASSES), dtype), (POINTS.astype(dtype), LABELS)
    return msj.minimize_max(softmax_loss, start, data, args=(penalty,), **{"rtol": 1e-3} | options)


def cvxpy_losses(penalty, has_intercept=False):
    weights = cp.Variable((FEATURES, CLASSES))
    scores = POINTS @ weights + has_intercept * np.ones((ROWS, 1)) @ cp.Variable((1, CLASSES))
    own = cp.sum(cp.multiply(scores, np.eye(CLASSES)[LABELS]), axis=1)
    return cp.log_sum_exp(scores, axis=1) - own + penalty * cp.sum_squares(weights) / 2


def assert_proven_by_passes(solution, minimum, losses=ROWS, rtol=1e-3):
    """`WorkingSet` would also have asked for single losses."""
    solution = jax.device_get(solution)
    assert solution.success and solution.queries == int(solution.rounds) * losses, solution
    assert solution.value - solution.gap <= minimum * (1 + 1e-8) and solution.value <= minimum / (1 - rtol)


@given(st.integers(1, 2 * PAIRS + 5), st.integers(0, 99))
def test_the_memory_is_the_bfgs_update_of_its_last_pairs(count, seed):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(count, 40))
    changes = steps * np.geomspace(1, 100, 40)
    memory, gradient = Memory.empty(steps[0], np.float64(1)), rng.normal(size=40)
    for step, change in zip(steps, changes, strict=True):
        memory = memory.including(step / np.sqrt(step @ change), change / np.sqrt(step @ change))
    inverse = np.eye(40) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps[-PAIRS:], changes[-PAIRS:], strict=True):
        left = np.eye(40) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(memory.solve(gradient), inverse @ gradient, atol=1e-10)


def test_the_worst_example_matches_cvxpy_and_the_weights_prove_it(dtype):
    losses = cvxpy_losses(0.01)
    solution = classify(dtype(0.01), dtype)
    assert_proven_by_passes(solution, least(cp.max(losses)))
    assert solution.x.dtype == solution.gap.dtype == dtype
    assert least(np.asarray(solution.weights, float) @ losses) >= float(solution.value - solution.gap)


def test_an_intercept_needs_no_penalty(dtype):
    def loss(model, row):
        return -jax.nn.log_softmax(row[0] @ model[0] + model[1])[row[1]] + 0.005 * jnp.sum(model[0] ** 2)

    start = np.zeros((FEATURES, CLASSES), dtype), np.zeros(CLASSES, dtype)
    solution = msj.minimize_max(loss, start, (POINTS.astype(dtype), LABELS), rtol=1e-3)
    assert_proven_by_passes(solution, least(cp.max(cvxpy_losses(0.01, has_intercept=True))))


def test_a_batch_under_jit_has_the_same_proofs_and_the_derivative_of_the_value(dtype):
    def value(penalty):
        solution = classify(penalty, dtype)
        return solution.value, solution

    penalties = np.array([0.01, 0.1], dtype)
    slopes, solutions = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(penalties)
    for at, penalty in enumerate(penalties.tolist()):
        solution = jax.tree.map(lambda leaf, at=at: leaf[at], solutions)
        assert_proven_by_passes(solution, least(cp.max(cvxpy_losses(penalty))))
        below, above = (least(cp.max(cvxpy_losses(penalty * factor))) for factor in (0.99, 1.01))
        assert float(slopes[at]) == pytest.approx((above - below) / (0.02 * penalty), rel=0.02)


def squared(x, row):
    return (row[0] @ x - row[1]) ** 2


def least_worst_group(design):
    x = cp.Variable(40)
    return least(cp.maximum(*(cp.sum_squares(design[k == GROUPS] @ x - Y[k == GROUPS]) / 80 for k in range(5))))


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_the_worst_group_to_five_digits_in_any_units(scale):
    loss = lambda x, row, scale: scale * squared(x, row)
    solution = msj.worst_group_fit(loss, np.zeros(40), (DESIGN, Y), GROUPS, args=(scale,), rtol=1e-5)
    assert_proven_by_passes(solution, scale * least_worst_group(DESIGN), losses=400, rtol=1e-5)


def test_a_weak_direction_that_leads_far_is_left_to_newton_steps():
    design = DESIGN.copy()
    design[:, -1] = design[:, 0] + 1e-7 * design[:, -1]
    solution = msj.worst_group_fit(squared, np.zeros(40), (design, Y), GROUPS, rtol=1e-3, history=True)
    assert solution.success and solution.value == pytest.approx(least_worst_group(DESIGN), rel=1e-3)
    history = solution.history
    assert (np.diff(history.value) <= 1e-9).all() and history.rounds[-1] == solution.rounds


@pytest.mark.parametrize("how", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_a_saddle_that_descent_never_leaves_is_not_a_success(how):
    loss = lambda x, point: jnp.sum((x[1:] - point[1:]) ** 2) - x[0] ** 2
    solution = how(lambda points: msj.minimize_max(loss, jnp.zeros(40), points, rtol=1e-3))(DESIGN)
    assert solution.status == msj.Status.NOT_CONVEX


@pytest.mark.parametrize(("sign", "status"), [(1, "SUCCESS"), (-1, "NOT_CONVEX")])
def test_a_start_with_no_slope_is_told_from_a_peak(sign, status, dtype):
    solution = msj.minimize_max(lambda x, a: a + sign * (x @ x), np.zeros(40, dtype), np.ones(3, dtype), rtol=1e-3)
    assert solution.status == msj.Status[status]


def test_a_penalty_that_the_rest_of_the_loss_uses_up_proves_nothing():
    """The loss is convex, but far flatter than its square alone."""
    loss = lambda x, shift: jnp.sum(x**2 / 2 + 0.999 * jnp.cos(x) - 0.999) + shift @ x + 1e-3
    shifts = np.full((2, 40), 1e-4) * [[1.0], [2.0]]
    entries = np.linspace(-0.3, 0, 10**6)
    minimum = 40 * (entries**2 / 2 + 0.999 * np.cos(entries) - 0.999 + 1e-4 * entries).min() + 1e-3
    assert_proven_by_passes(msj.minimize_max(loss, np.zeros(40), shifts, rtol=1e-3), minimum, losses=2)


def test_a_budget_too_short_for_the_softmax_goes_to_newton_steps():
    assert_solved(classify(0.01, max_rounds=100, rtol=1e-6), least(cp.max(cvxpy_losses(0.01))))


def test_newton_steps_do_not_take_a_groups_tangent_for_each_place():
    design, y = regression(20_000, 40)
    options = {"method": msj.WorkingSet(), "max_rounds": 2}
    solution = msj.worst_group_fit(squared, np.zeros(40), (design, y), np.arange(20_000) % 2, **options)
    assert solution.queries < solution.x.size * 20_000  # each of its 4d places for a plane would cost half a pass


def test_rows_that_are_split_unevenly_over_devices():
    mesh, data = jax.sharding.Mesh(jax.devices(), "devices"), (POINTS[:-1], LABELS[:-1])
    solution = msj.minimize_max(softmax_loss, np.zeros((FEATURES, CLASSES)), data, args=(0.01,), rtol=1e-3, mesh=mesh)
    assert_proven_by_passes(solution, least(cp.max(cvxpy_losses(0.01)[:-1])), losses=ROWS - 1)


def test_it_lowers_for_cuda():
    lowered = jax.jit(lambda penalty: classify(penalty, np.float32)).trace(np.float32(0.01))
    assert "callback" not in lowered.lower(lowering_platforms=("cuda",)).as_text()
