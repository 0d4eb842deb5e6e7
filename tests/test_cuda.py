"""Every method lowers for CUDA, and stays in float32."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import leaks
import numpy as np
import pytest
from jax.extend.source_info_util import summarize
from test_contract import BANDS, CASES, pose

import multiscale_jax as msj
from multiscale_jax.newton.progress import Progress


@pytest.fixture(autouse=True, scope="module")
def along_a_gpus_branches():
    jax.clear_caches()  # they hold programs that were traced along the CPU's
    with mock.patch("jax.default_backend", return_value="gpu"):
        yield


def check_cuda_program(solve, *args):
    """Of a solve in float32, with 64-bit types on."""
    traced = jax.jit(solve).trace(*args)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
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
    with pytest.raises(AssertionError, match="test_cuda.py|progress.py"):
        check_cuda_program(solve, np.zeros(2, np.float32))
    leaks.watch_the_driver(monkeypatch)
    jax.clear_caches()  # a trace that is kept would not run the watch
    for way in (solve, jax.jit(solve).trace):
        with pytest.raises(AssertionError, match="progress.step"):
            way(np.zeros(2, np.float32))
