"""The default of `minimize_nonsmooth`, and what a round means."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solved

import multiscale_jax as msj
from bench import references
from bench.problems import l1_error, regression

OBJECTIVES = {
    "l1": lambda x, r: jnp.sum(jnp.abs(r)),
    "linf": lambda x, r: jnp.max(jnp.abs(r)),
    "l2": lambda x, r: jnp.linalg.norm(r),
    "hinge": lambda x, r: jnp.sum(jnp.maximum(r, 0)) + x @ x,
    "lasso": lambda x, r: r @ r + 30 * jnp.sum(jnp.abs(x)),
    "linear": lambda x, r: jnp.sum(r) + jnp.abs(x[0]),
    "concave": lambda x, r: jnp.abs(x[0]) - jnp.abs(x[1]),
    "wall": lambda x, r: jnp.abs(x[0] - 5) + 0 * jnp.sqrt(2 - x[0]),
}
DESIGN, Y = regression(60, 6)
MINIMUM = references.least_deviations(DESIGN, Y)


def objective(x, which, design, y, scale):
    return scale * jax.lax.switch(which, list(OBJECTIVES.values()), x, design @ x - y)


def solve(name, design=DESIGN, y=Y, x0=0.0, *, scale=1.0, dtype=np.float64, **options):
    x0, *arrays = (jnp.asarray(array, dtype) for array in (np.broadcast_to(x0, 6), design, y, scale))
    return msj.minimize_nonsmooth(objective, x0, (jnp.int32(list(OBJECTIVES).index(name)), *arrays), **options)


@pytest.mark.parametrize("name", list(OBJECTIVES)[:5])
@pytest.mark.parametrize("radius", [None, 0.5])
def test_it_matches_cvxpy(name, radius, dtype):
    x = cp.Variable(6)
    r = DESIGN @ x - Y
    forms = {
        "l1": cp.norm1(r),
        "linf": cp.norm_inf(r),
        "l2": cp.norm(r),
        "hinge": cp.sum(cp.pos(r)) + cp.sum_squares(x),
        "lasso": cp.sum_squares(r) + 30 * cp.norm1(x),
    }
    assert_solved(
        solve(name, radius=radius, dtype=dtype), references.solve(forms[name], [cp.norm(x) <= radius] if radius else [])
    )


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_rescaling_the_objective_changes_nothing(scale, dtype):
    assert_solved(solve("l1", scale=scale, dtype=dtype), scale * MINIMUM)


@pytest.mark.parametrize(
    "design",
    [DESIGN * np.geomspace(1e-3, 1e3, 6), DESIGN + 300 * DESIGN[:, :1], DESIGN[:, [0, 1, 2, 3, 3, 3]], 0 * DESIGN],
)
def test_unequal_mixed_and_repeated_columns(design):
    assert_solved(solve("l1", design), references.least_deviations(design, Y) if design.any() else np.abs(Y).sum())


def test_columns_that_differ_by_1e16():
    assert_solved(solve("l1", DESIGN * np.geomspace(1e-8, 1e8, 6)), MINIMUM)


@pytest.mark.parametrize("name", ["l1", "l2"])
@pytest.mark.parametrize(("y", "x0"), [(0 * Y, 0.0), (0 * Y, 1.0), (DESIGN @ np.ones(6), 0.0)])
def test_a_minimum_of_exactly_zero_is_a_success(name, y, x0, dtype):
    assert_solved(solve(name, y=y, x0=x0, dtype=dtype), 0.0, slack=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("name", "status"), [("linear", "UNBOUNDED"), ("concave", "NOT_CONVEX"), ("wall", "NON_FINITE")]
)
def test_a_broken_assumption_is_named(name, status, dtype):
    solution = solve(name, dtype=dtype)
    assert solution.status == msj.Status[status], solution
    assert np.isfinite(solution.x).all() and np.isfinite(solution.value)


def test_a_sum_of_maxima_of_quadratics_in_100_dimensions():
    rng = np.random.default_rng(0)
    factors, slopes, levels = (
        rng.normal(size=(20, 3, 10, 100)) / 10,
        rng.normal(size=(20, 3, 100)),
        rng.normal(size=(20, 3)),
    )
    fn = lambda x, factors, slopes, levels: jnp.sum(jnp.max(jnp.sum((factors @ x) ** 2, -1) + slopes @ x + levels, 1))
    x = cp.Variable(100)
    pieces = [
        [cp.sum_squares(factors[i, j] @ x) + slopes[i, j] @ x + levels[i, j] for j in range(3)] for i in range(20)
    ]
    minimum = references.solve(sum(cp.maximum(*group) for group in pieces))
    assert_solved(msj.minimize_nonsmooth(fn, jnp.zeros(100), (factors, slopes, levels)), minimum)


def test_past_a_thousand_unknowns():
    fn = lambda x, target: jnp.linalg.norm(x - target) + 0.5 * jnp.abs(x[0]) + 1
    solution = msj.minimize_nonsmooth(fn, jnp.zeros(1100), (jnp.ones(1100),), radius=50.0, atol=0.05)
    assert solution.success and solution.value - solution.gap <= 1.5 <= solution.value


def test_a_round_in_chunks_is_the_same_round_and_every_query_is_counted():
    calls = []

    def counted(x, design, y):
        jax.debug.callback(lambda _: calls.append(1), jax.lax.stop_gradient(x))
        return l1_error(x, design, y)

    options = {"method": msj.RandomizedSmoothing(batch_size=16), "radius": 5.0, "max_rounds": 9}
    whole = msj.minimize_nonsmooth(l1_error, jnp.zeros(6), (DESIGN, Y), **options)
    chunked = msj.minimize_nonsmooth(counted, jnp.zeros(6), (DESIGN, Y), chunk_size=5, **options)
    jax.effects_barrier()
    assert len(calls) == chunked.queries == whole.queries == 1 + 8 * 16
    assert chunked.rounds == whole.rounds == 9
    np.testing.assert_allclose(chunked.x, whole.x, atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [msj.ParallelBundle(32), msj.HighlyParallel(batch_size=32), msj.HighlyParallel(2.0, 32, "paper", candidates=3)],
)
def test_a_batched_oracle_is_called_once_a_round(method):
    batches = []

    def simulator(points, design, y):
        assert type(points["x"]) is np.ndarray
        batches.append(len(points["x"]))
        residuals = points["x"] @ design.T - y
        return np.abs(residuals).mean(axis=1), {"x": np.sign(residuals) @ design / len(y)}

    solution = msj.minimize_nonsmooth(
        msj.BatchedOracle(simulator), {"x": np.zeros(6)}, (DESIGN, Y), method=method, radius=4.0, atol=0.4
    )
    assert (len(batches), sum(batches)) == (solution.rounds, solution.queries)
    assert solution.success and solution.value - solution.gap <= MINIMUM / 60 <= solution.value
