"""Where a solve runs, and where its results land. A second CPU device stands for the accelerator."""

import itertools
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import multiscale_jax as msj
from bench import large
from bench.problems import absolute_residual
from multiscale_jax.core.control import strided_loop
from multiscale_jax.solvers import driver

ACCELERATOR, CPU = large.Side(jax.devices("cpu")[1], True), large.Side(jax.devices("cpu")[0], False)
SIDES = (-1.0) ** np.arange(1000)
solver_of = lambda name: large.PROBLEMS[name].solve


@pytest.fixture(autouse=True)
def as_a_user_writes():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def lasso(design, y):
    return msj.minimize_nonsmooth(lambda x: jnp.mean((design @ x - y) ** 2) + 0.1 * abs(x).sum(), large.origin(design))


def with_limits_on_every_row(design, y):
    within = msj.LinearConstraint(design, ub=1 + abs(y))
    return msj.minimize(lambda x: jnp.sum((x - 1) ** 2), large.origin(design), constraints=within)


def worst_group(design, y):
    squared = lambda x, row: absolute_residual(x, row) ** 2
    return msj.worst_group_fit(squared, large.origin(design), (design, y), (y > 0).astype(int))


def weighted_quantile(design, y):
    return msj.quantile_fit(design, y, 0.3, sample_weight=(y > -1) * 2.0)


# A solve, its table's shape, and the share of the table's bytes that NumPy may hold at once.
LARGE = {
    "chebyshev": (msj.chebyshev_fit, (300_000, 4), 0.2),
    "ball": (solver_of("`enclosing_ball`"), (300_000, 4), 0.2),
    "margin": (solver_of("`max_margin`"), (300_000, 4), 0.2),
    "groups": (worst_group, (300_000, 4), 0.2),
    "maximum": (large.worst_row(), (300_000, 4), 0.2),
    "quantile": (weighted_quantile, (400_000, 4), 0.2),
    "tail": (large.worst_row(tail=0.001), (600_000, 4), 0.2),
    "deviations": (large.least_deviations(), (3000, 150), 0.5),
    "huber": (large.regression_by(large.huber), (2000, 300), 0.5),
    "constraints": (with_limits_on_every_row, (3000, 150), 0.5),
    "lasso": (lasso, (3000, 150), 0.2),
}


def watched(side, solve, data):
    """A warm call's solution, the methods that it ran, and the most bytes that NumPy held."""
    with side.in_use(), mock.patch.object(driver, "_may_use_host", wraps=driver._may_use_host) as decisions:
        data = jax.device_put(data, side.device)
        solve(*data)
        tracemalloc.start()
        solution = jax.block_until_ready(solve(*data))
        held = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    methods = [method for method, _ in itertools.groupby(call.args[0] for call in decisions.call_args_list)]
    return jax.device_get(solution), methods, held


@pytest.mark.parametrize("name", LARGE)
def test_a_large_table_stays_on_its_device_and_gets_the_cpus_methods(name, optimized):
    solve, shape, share = LARGE[name]
    data = large.table(shape)
    found, methods, held = watched(ACCELERATOR, solve, data)
    expected, cpu_methods, cpu_held = watched(CPU, solve, data)
    large.assert_agree(found, expected)
    assert methods == cpu_methods and found.queries <= 2 * expected.queries
    assert held < share * data[0].nbytes < cpu_held


def test_a_wide_ball_keeps_its_primal_dual_steps():
    data = large.table((300, 1001))
    found, methods, _ = watched(ACCELERATOR, solver_of("`enclosing_ball`"), data)
    expected, cpu_methods, _ = watched(CPU, solver_of("`enclosing_ball`"), data)
    large.assert_agree(found, expected)
    assert methods == cpu_methods and type(methods[0].methods[0]).__name__ == "PrimalDual"


@pytest.mark.parametrize("name", ["`chebyshev_fit`", "`quantile_fit`", "`minimize_nonsmooth`"])
def test_a_small_problem_compiles_nothing_beside_an_accelerator(name, compilations):
    with ACCELERATOR.in_use():
        assert solver_of(name)(*jax.device_put(large.table((77, 3)))).success
    assert not compilations


def test_a_sparse_factor_keeps_its_steps_on_the_host(compilations):
    size, y = 1000, np.random.default_rng(0).normal(size=1000)
    rows = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    solve = lambda: msj.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=msj.LinearConstraint(rows, lb=0))
    with ACCELERATOR.in_use(), large.at_small_sizes(), mock.patch.object(driver, "_run_in_slices") as compiled:
        found = jax.device_get(solve())
    large.assert_agree(found, solve())
    assert not compiled.called


@pytest.mark.parametrize(
    "fit",
    [msj.chebyshev_fit, msj.quantile_fit, lambda A, _: msj.enclosing_ball(A), lambda A, _: msj.max_margin(A, SIDES)],
    ids=["chebyshev", "quantile", "ball", "margin"],
)
def test_a_tall_sparse_table_is_fitted_on_the_host(fit, compilations):
    design, y = large.table((len(SIDES), 4))
    design = scipy.sparse.csr_array(np.c_[SIDES, design * (design > 1)])
    with ACCELERATOR.in_use(), large.at_small_sizes():
        found = jax.device_get(fit(design, y))
    assert not compilations
    assert found.success and found.value == jax.device_get(fit(design, y).value)


def test_a_costly_oracle_is_asked_only_what_is_counted():
    asked = []
    oracle = msj.BatchedOracle(lambda x: asked.append(len(x)) or (abs(x - 0.3).sum(axis=1), np.sign(x - 0.3)))
    with ACCELERATOR.in_use():
        solution = msj.minimize_nonsmooth(oracle, np.zeros(3), method=msj.Subgradient(), radius=2.0, max_rounds=43)
    assert solution.status == msj.Status.MAX_ROUNDS and sum(asked) == solution.queries == 43


@pytest.mark.parametrize("method", [msj.AcBSLS([(1, 2), (0.7e4, 1.3e4)]), msj.AcBSLS(), msj.BSLS()], ids=repr)
@pytest.mark.parametrize("max_rounds", [50, 10**5])
def test_steps_that_are_discarded_change_no_iterate_and_no_count(method, max_rounds):
    curvatures = np.array([1, 1.5, 2, 0.8e4, 1.2e4])
    results = []
    for side in ACCELERATOR, CPU:
        with side.in_use():
            fn = lambda x: jnp.sum(curvatures * (x - 1) ** 2) / 2
            results.append(jax.device_get(msj.minimize(fn, np.zeros(5), method=method, max_rounds=max_rounds)))
    found, expected = results
    assert (found.status, found.rounds, found.queries) == (expected.status, expected.rounds, expected.queries)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-9)


@jax.jit
def collatz_steps(start):
    step = lambda now: (jnp.where(now[0] % 2, 3 * now[0] + 1, now[0] // 2), now[1] + 1)
    return [strided_loop(lambda now: now[0] > 1, step, (start, 0 * start), stride) for stride in (1, 3, 4)]


@given(st.integers(1, 10**6))
def test_a_strided_loop_ends_where_a_plain_one_does(start):
    number, count = start, 0
    while number > 1:
        number, count = 3 * number + 1 if number % 2 else number // 2, count + 1
    assert jax.device_get(collatz_steps(start)) == [(1, count)] * 3


SMALL = [name for name in large.DEFAULTS if name != "`minimize`, Huber"]


@pytest.mark.parametrize("name", SMALL)
def test_results_land_beside_the_data(name):
    device = jax.devices()[-1]
    solution = solver_of(name)(*jax.device_put(large.table((60, 3)), device))
    assert solution.success and {device} == set().union(*(leaf.devices() for leaf in jax.tree.leaves(solution)))


@pytest.mark.parametrize(
    "solve",
    [
        lambda x0: msj.minimize(jnp.cosh, x0, progress=True),
        lambda x0: msj.minimize_nonsmooth(msj.BatchedOracle(lambda x: (abs(x), np.sign(x))), x0),
    ],
    ids=["progress", "BatchedOracle"],
)
def test_what_needs_the_cpu_backend_says_so(solve, request):
    local_devices = jax.local_devices

    def without_the_cpu(*args, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return local_devices(*args)

    jax.clear_caches()
    name = request.node.callspec.id
    with mock.patch("jax.local_devices", without_the_cpu), pytest.raises(RuntimeError, match=f"{name}.*=cuda,cpu"):
        jax.jit(solve).trace(1.0)


def test_a_checkout_runs_without_qdldl_and_tqdm():
    script = "import sys; sys.modules.update(qdldl=None, tqdm=None); import multiscale_jax as msj\n"
    script += "assert msj.quantile_fit([1, 1, 1], [1, 2, 9]).success"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent.parent)
