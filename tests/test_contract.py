"""What holds for every method, checked on one problem of each kind."""

import pickle
import re
from unittest import mock

import jax
import jax.numpy as jnp
import leaks
import numpy as np
import optax
import pytest
from jax.extend.source_info_util import summarize

import multiscale_jax as msj
from bench import references
from bench.problems import absolute_residual, multiscale, regression, relative_error, worst_error
from multiscale_jax.newton.progress import Progress

BANDS = ((0.01, 0.02), (1.0, 4.0))
SMOOTH = [
    msj.NewtonCG(),
    msj.NewtonCG(dense_limit=0),
    msj.SmoothedNewton(),
    msj.GD(),
    msj.AGD(),
    msj.BSLS(BANDS),
    msj.AcBSLS(),
    msj.BandSearch(),
    msj.Optax(optax.lbfgs()),
]
MAX = [
    msj.WorkingSet(),
    msj.SmoothedNewton(),
    msj.BallAcceleration("sgd"),
    msj.BallAcceleration("katyusha"),
    msj.SoftmaxAGD(),
    msj.LinearizedAGD(),
    msj.Subgradient(),
]
NONSMOOTH = [
    msj.SmoothedNewton(),
    msj.ParallelBundle(),
    msj.HighlyParallel(),
    msj.RandomizedSmoothing(),
    msj.Subgradient(),
]
CASES = (
    [("minimize", m) for m in SMOOTH]
    + [("minimize_max", m) for m in MAX]
    + [("minimize_nonsmooth", m) for m in NONSMOOTH]
)
every_method = pytest.mark.parametrize(("entry", "method"), CASES, ids=[f"{e}-{type(m).__name__}" for e, m in CASES])


def pose(entry, dtype, seed):
    """The objective, its data, the options and the right answer."""
    if entry == "minimize":
        fn, data, answer = multiscale(BANDS, 10, curved=True, seed=seed, dtype=dtype)
        return fn, data, {}, answer
    design, y = regression(2000 if entry == "minimize_max" else 100, 10, seed=seed, unit_rows=True)
    data = (jnp.asarray(design, dtype), jnp.asarray(y, dtype))
    fn = absolute_residual if entry == "minimize_max" else worst_error
    return fn, data, {"radius": 1.0, "atol": 0.02}, references.chebyshev(design, y)


@every_method
def test_contract(entry, method, dtype, compilations):
    x0 = jnp.zeros(10, dtype)

    def solve(seed=0, damage=lambda data: data, **more):
        fn, data, options, answer = pose(entry, dtype, seed)
        data = damage(data)
        before = len(compilations)
        return (
            jax.device_get(getattr(msj, entry)(fn, x0, data, method=method, history=True, **options | more)),
            data,
            answer,
            len(compilations) - before,
        )

    for seed in range(3):
        solution, data, answer, _ = solve(seed)
        assert solution.success, solution
        assert solution.x.dtype == solution.value.dtype == solution.gap.dtype == dtype
        assert solution.queries >= solution.rounds > 0
        if entry == "minimize":
            assert relative_error(solution.x, answer) <= (1e-6 if dtype == np.float64 else 1e-3)
        else:
            assert solution.value == pytest.approx(float(worst_error(solution.x, *data)), rel=1e-5)
            assert solution.value - solution.gap <= answer <= solution.value + 1e-6
            assert solution.gap <= 0.02 + 1e-3 * solution.value
            assert np.linalg.norm(solution.x) <= 1 + 1e-6 and solution.radius == 1
        if entry == "minimize_max":
            assert solution.weights.shape == (2000,) and solution.weights.min() >= 0
            assert solution.weights.sum() == pytest.approx(1, abs=1e-4)
        history = solution.history
        assert (history.value[-1], history.queries[-1], history.rounds[-1]) == (
            solution.value,
            solution.queries,
            solution.rounds,
        )
        assert np.all(np.diff(history.rounds) >= 0)

    again, _, _, compiled = solve(seed=2)
    assert compiled == 0
    np.testing.assert_array_equal(again.x, solution.x)
    assert repr(pickle.loads(pickle.dumps(solution))) == repr(solution)

    short, _, answer, compiled = solve(max_rounds=2)
    assert short.status == msj.Status.MAX_ROUNDS and "max_rounds" in short.message and compiled == 0
    assert short.rounds <= (4 if isinstance(method, msj.Optax | msj.SmoothedNewton) else 2) and np.isfinite(short.value)

    spoiled = solve(damage=lambda data: (data[0].at[3, 3].set(np.nan), *data[1:]))[0]
    assert spoiled.status == msj.Status.NON_FINITE and "NaN" in spoiled.message
    np.testing.assert_array_equal(spoiled.x, x0)


def check_cuda_program(solve, *args):
    """Of a solve in float32, with 64-bit types on."""
    jax.clear_caches()  # they hold programs that were traced along the CPU's branches
    with mock.patch("jax.default_backend", return_value="gpu"):
        traced = jax.jit(solve).trace(*args)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    jax.clear_caches()
    assert "callback" not in text
    assert not [summarize(equation.source_info) for equation in leaks.in_program(traced.jaxpr.jaxpr)]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("entry", "method"),
    [
        *CASES,
        ("minimize_max", None),
        ("minimize", msj.AcBSLS(BANDS, steps=(3, 4))),
        ("minimize", msj.TaylorDescent(3)),
        ("minimize", msj.ProximalPoint()),
        ("minimize_max", msj.BallAcceleration("sgd", 1.0, "paper")),
        ("minimize_max", msj.BallAcceleration("katyusha", 1.0, "paper")),
        ("minimize_nonsmooth", msj.HighlyParallel(1.0, 64, "paper")),
    ],
    ids=lambda item: item if isinstance(item, str) else type(item).__name__,
)
def test_a_float32_solve_lowers_for_cuda_with_exact_products_no_float64_and_no_callback(entry, method):
    fn, data, options, _ = pose(entry, np.float32, 0)
    x0, options = np.zeros(10, np.float32), options and options | {"atol": 0.9}
    with jax.enable_x64(not isinstance(method, msj.Optax)):  # whose line search would use them
        check_cuda_program(lambda data: getattr(msj, entry)(fn, x0, data, method=method, **options), data)


def test_the_stochastic_method_and_the_fits_lower_for_cuda():
    table, sample = jnp.ones((50, 3), np.float32), lambda key: jax.random.normal(key, (3,), np.float32)
    method = msj.StochBSLS(BANDS)
    check_cuda_program(lambda x: msj.minimize_stochastic(lambda x, a: (a @ x) ** 2, x, sample, method=method), table[0])
    fits = lambda a: (msj.chebyshev_fit(a, a[:, 0]), msj.enclosing_ball(a), msj.max_margin(a, a[:, 0]))
    check_cuda_program(fits, table)


def test_a_leak_of_float64_is_seen(monkeypatch):
    """One that the result's dtype hides."""
    after = Progress.after
    leaking = lambda *given: (new := after(*given))._replace(step=new.step * np.ones((), np.float64))
    monkeypatch.setattr(Progress, "after", leaking)
    solve = lambda x0: msj.minimize(lambda x: jnp.cosh(x - 0.7).sum(), x0)
    with pytest.raises(AssertionError, match="progress.py|test_contract.py"):
        check_cuda_program(solve, np.zeros(2, np.float32))
    leaks.watch_the_driver(monkeypatch)
    for way in (solve, jax.jit(solve).trace):
        with pytest.raises(AssertionError, match="progress.step"):
            way(np.zeros(2, np.float32))


@pytest.mark.parametrize(
    ("entry", "method"),
    [
        ("minimize", None),
        ("minimize", msj.AcBSLS(BANDS)),
        ("minimize_max", None),
        ("minimize_max", msj.SoftmaxAGD()),
        ("minimize_nonsmooth", None),
        ("minimize", msj.BandSearch()),
        ("minimize_max", msj.BallAcceleration("katyusha")),
        ("minimize_nonsmooth", msj.HighlyParallel()),
    ],
)
def test_under_jit_and_vmap_on_a_pytree_one_nan_problem_leaves_the_others_alone(entry, method):
    posed = [pose(entry, np.float64, seed) for seed in range(3)]
    flat_fn, options = posed[0][0], posed[0][2]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(item[1] for item in posed))
    batch = (batch[0].at[1, 0, 0].set(np.nan), *batch[1:])
    flatten = lambda x: jnp.concatenate([x["w"].ravel(), x["b"][None]])
    fn, x0 = lambda x, *rest: flat_fn(flatten(x), *rest), {"w": jnp.zeros((3, 3)), "b": 0.0}
    solutions = jax.jit(jax.vmap(lambda data: getattr(msj, entry)(fn, x0, data, method=method, **options)))(batch)
    assert solutions.success.tolist() == [True, False, True]
    assert "NaN" in solutions.message[1] and "2 succeeded" in repr(solutions)
    for member in (0, 2):
        if entry == "minimize":
            assert relative_error(jax.vmap(flatten)(solutions.x)[member], posed[member][3]) <= 1e-6
        else:
            assert 0 <= solutions.value[member] - posed[member][3] + 1e-9 <= solutions.gap[member] + 1e-9
