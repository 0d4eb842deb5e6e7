"""Bad arguments raise at once and name the argument. Odd ones that make sense are accepted."""

import gc
import signal
import subprocess
import sys
import textwrap
import time
import warnings

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import multiscale_jax as msj
from multiscale_jax.core import inputs
from multiscale_jax.core.control import when
from multiscale_jax.core.history import CAPACITY
from multiscale_jax.reading import program
from multiscale_jax.solvers import driver

X, A, B = np.zeros(3), np.ones((5, 3)), np.ones(5)
BAND = [(1, 2)]
square = lambda x: jnp.sum((x - 1) ** 2)
row_loss = lambda x, row: row[0] @ x - row[1]

BAD_CALLS = [
    (lambda: msj.minimize(lambda x: x, X), r"fn must return a scalar.*\(3,\)"),
    (lambda: msj.minimize(lambda x: (x[0], x[1]), X), "fn must return a scalar"),
    (lambda: msj.minimize(lambda x: x[0].astype(np.float32), X), "float32.*float64"),
    (lambda: msj.minimize(3, X), "fn must be a function"),
    (lambda: msj.minimize(square, np.zeros(0)), "x0 is empty"),
    (lambda: msj.minimize(square, X + 1j), "x0 must be real"),
    (lambda: msj.minimize(lambda x, a: jnp.sum(a @ x), np.zeros(4), (A,)), r"x0 of size 4.*\(5, 3\)"),
    (lambda: msj.minimize(square, X, rtol=-1), "rtol"),
    (lambda: msj.minimize(square, X, atol=np.nan), "atol"),
    (lambda: msj.minimize(square, X, max_rounds=0), "max_rounds"),
    (lambda: msj.minimize(square, X, max_rounds=10**10), "max_rounds"),
    (lambda: msj.minimize(square, X, key=3), "key"),
    (lambda: msj.minimize(square, X, method=msj.WorkingSet()), "WorkingSet belongs to minimize_max"),
    (lambda: msj.minimize(square, X, method=msj.GD), r"GD\(\)"),
    (lambda: msj.minimize(square, X, method="newton"), "method"),
    (lambda: msj.minimize_max(row_loss, X, (A, B), method=msj.BSLS()), "BSLS belongs to minimize,"),
    (lambda: msj.minimize_max(row_loss, X, (A, B[:4])), r"data.*\(5, 3\), \(4,\)"),
    (lambda: msj.minimize_max(row_loss, X, (A[:0], B[:0])), "data is empty"),
    (lambda: msj.minimize_max(row_loss, X, (A, np.ones((5, 1)))), r"loss must return a scalar.*\(1,\)"),
    (lambda: msj.minimize_max(row_loss, X, (A, B), radius=0), "radius"),
    (lambda: msj.minimize_max(row_loss, X, (A, B), method=msj.BallAcceleration(constants="paper")), "radius"),
    (lambda: msj.minimize_nonsmooth(square, np.zeros(10**4), method=msj.ParallelBundle(10**6)), "batch_size"),
    (lambda: msj.minimize_stochastic(square, X, 3, method=msj.StochBSLS(BAND)), "sample"),
    (lambda: msj.BSLS([(1, 3), (2, 4)]), "bands must not overlap"),
    (lambda: msj.AcBSLS([(-1, 3)]), "bands must be finite and positive"),
    (lambda: msj.BSLS([(3, 1)]), "mu <= L"),
    (lambda: msj.BSLS((1, 2)), "bands must be pairs"),
    (lambda: msj.BSLS([(10**i, 2 * 10**i) for i in range(13)]), "from 1 to 12"),
    (lambda: msj.BSLS(BAND, steps=(1, 2)), "steps must hold 1"),
    (lambda: msj.BSLS(steps=(1, 2)), "steps needs bands"),
    (lambda: msj.BSLS([(1, 2), (5, 6)], steps=(10**6, 10**6)), "the limit is"),
    (lambda: msj.AcBSLS(constants="fast"), "constants"),
    (lambda: msj.BallAcceleration("adam"), "oracle"),
    (lambda: msj.Optax("adam"), "optimizer"),
    (lambda: msj.estimate_bands(lambda x: -square(x), X), "not convex"),
    (lambda: msj.chebyshev_fit(A, B[:4]), r"b must have one entry for each of the 5 rows of A.*\(4,\)"),
    (lambda: msj.chebyshev_fit([[1, 2], [3]], [1, 2]), "A must be a rectangular array"),
    (lambda: msj.chebyshev_fit(A, B, tol=1), "tol"),
    (lambda: msj.enclosing_ball([]), "points"),
    (lambda: msj.max_margin(A, [1, 2, 3, 1, 2]), "two distinct labels, but has 3"),
    (lambda: msj.worst_group_fit(row_loss, X, (A, B), [1, 2]), "groups must have one entry"),
    (lambda: msj.problems.shielded_nemirovski(16, 400, constant=12), "constant"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS, ids=[message for _, message in BAD_CALLS])
def test_a_bad_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=f"(?s){message}"):
        call()


@pytest.mark.parametrize("x0", [[0, 0, 0], [0.5, 2.0, 3], np.arange(3), jnp.arange(3)])
def test_integers_and_lists_serve_as_a_start(x0):
    solution = msj.minimize(square, x0, key=jax.random.PRNGKey(0))
    assert solution.success and solution.x.dtype == np.float64
    resumed = msj.minimize(square, solution.x)
    assert resumed.success and resumed.queries <= solution.queries


def test_a_python_scalar_takes_the_precision_of_the_data():
    solution = msj.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0, (np.float32([1, 3]),))
    assert solution.x.dtype == np.float32 and solution.x == pytest.approx(2)


def test_float64_input_with_64_bit_types_off_warns_once():
    inputs._warn_about_float64.cache_clear()
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solutions = [msj.minimize(square, X) for _ in range(2)]
    assert [str(warning.message).count("jax_enable_x64") for warning in caught] == [1]
    assert solutions[0].success and solutions[0].x.dtype == np.float32


def test_equinox_and_flax_parameters_serve_as_a_start():
    inputs = np.random.default_rng(0).normal(size=(20, 3))
    targets = inputs @ [1, 2, 3] + 4
    model = eqx.nn.MLP(3, "scalar", width_size=1, depth=0, key=jax.random.key(0))
    solve = jax.jit(
        lambda targets: msj.minimize(lambda model: jnp.sum((jax.vmap(model)(inputs) - targets) ** 2), model)
    )
    np.testing.assert_allclose(solve(targets).x(jnp.ones(3)), 10)
    layer = nn.Dense(1, param_dtype=np.float64)
    fit = msj.minimize(
        lambda p: jnp.sum((layer.apply(p, inputs)[:, 0] - targets) ** 2), layer.init(jax.random.key(0), inputs)
    )
    np.testing.assert_allclose(fit.x["params"]["kernel"][:, 0], [1, 2, 3])


QUICK = msj.GD([(2, 2)], steps=1)  # exact for ‖x − y‖², and quick to compile
target = None


def test_what_an_objective_closes_over_is_never_stale():
    global target
    fn = lambda x: jnp.sum((x - target) ** 2)
    for target in (1, 2.5, np.full(3, 4.0), jnp.full(3, 5.0)):
        np.testing.assert_allclose(msj.minimize(fn, X, method=QUICK).x, target)
    target = np.zeros(3)
    msj.minimize(fn, X, method=QUICK)
    target += 7
    np.testing.assert_allclose(msj.minimize(fn, X, method=QUICK).x, 7)


def test_data_is_an_argument_of_the_program_even_when_closed_over(monkeypatch):
    large, texts = np.random.default_rng(0).normal(size=(50_000, 3)), []

    def spy(programs, problem, run, _):
        texts.append(jax.jit(programs.advance, static_argnums=0).lower(0, problem, run, np.int32(1)).as_text())
        return run

    monkeypatch.setattr(driver, "_run_in_slices", spy)
    msj.minimize(lambda x: jnp.mean((large @ x - 1) ** 2), X, method=QUICK)
    assert "tensor<50000x3xf64>" in texts[0] and len(texts[0]) < large.size


def test_seldom_needed_work_is_skipped_unless_a_member_of_the_batch_needs_it():
    calls = []

    def update(x):
        jax.debug.callback(lambda: calls.append(None))
        return x + 1

    batched = jax.jit(jax.vmap(jax.vmap(lambda x: when(x > 5, update, x))))
    assert batched(jnp.array([[1, 2]])).tolist() == [[1, 2]] and not calls
    assert batched(jnp.array([[1, 7]])).tolist() == [[1, 8]] and calls


def test_each_call_traces_once_and_fresh_objectives_do_not_pile_up(compilations):
    traces = []

    def fn(x, y):
        traces.append(1)
        return jnp.sum((x - y) ** 2)

    live = []
    for value in range(5):
        assert msj.minimize(fn, X, (np.full(3, float(value)),), method=QUICK).x[0] == value
        gc.collect()
        live.append((len(jax.live_arrays()), len(compilations)))
    assert len(traces) == 5 and live[-1] == live[1]
    for power in range(3, 40):
        jax.eval_shape(lambda power=power: msj.minimize(lambda x: square(x) ** power, X, method=QUICK))
    assert len(program._programs.items) <= 32 and driver._programs.cache_info().currsize <= 32


def test_a_long_history_is_thinned_evenly():
    history = msj.minimize(square, X, method=msj.GD([(1, 1e4)], steps=5000), history=True).history
    rounds = np.asarray(history.rounds[: history.length], float)
    assert history.value.shape == (CAPACITY,) and CAPACITY // 2 <= history.length <= CAPACITY
    assert (rounds[0], rounds[-1]) == (1, 5001) and set(np.diff(rounds)) == {8}
    np.testing.assert_allclose(history.value[: history.length], 3 * (1 - 2e-4) ** (2 * (rounds - 1)))


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_the_progress_bar_shows_rounds_value_and_gap(wrap, capsys):
    wrap(lambda x: msj.minimize(square, x, method=msj.GD([(1, 4)], steps=6), progress=True))(X)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "7 rounds" in shown and "value=0.00073" in shown and "gap=inf" in shown


def test_ctrl_c_stops_a_long_solve():
    script = """
        import signal, multiscale_jax as msj
        signal.signal(signal.SIGINT, signal.default_int_handler)
        fn, method = lambda x: (x - 1) ** 2, msj.GD([(1e-9, 1e9)], steps=9 * 10**8)
        msj.minimize(fn, 0.0, method=method, max_rounds=3)
        print("compiled", flush=True)
        msj.minimize(fn, 0.0, method=method, max_rounds=10**9)
    """
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script)], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()
