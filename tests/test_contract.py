"""What holds for every method, checked on one problem of each kind."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import multiscale_jax as msj
from bench import references
from bench.problems import absolute_residual, multiscale, regression, relative_error, worst_error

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


@functools.cache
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
