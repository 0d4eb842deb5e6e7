"""The objective is read on every call, and compiled once for each structure."""

import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from checks import assert_solved

import multiscale_jax as msj
from multiscale_jax.core.variables import flat_layout
from multiscale_jax.reading.tracing import trace


def test_a_changed_setting_is_seen():
    settings = types.ModuleType("settings")
    fn = lambda x: (x - settings.target) ** 2
    for settings.target in (1.0, 5.0):
        assert msj.minimize(fn, 0.0).x == pytest.approx(settings.target)


def test_a_changed_column_is_seen():
    table = pd.DataFrame({"y": [1.0, 2.0, 3.0]})
    fn = lambda x: jnp.sum((x - table["y"].to_numpy()) ** 2)
    assert msj.minimize(fn, 0.0).x == pytest.approx(2)
    table["y"] = [7.0, 8.0, 9.0]
    assert msj.minimize(fn, 0.0).x == pytest.approx(8)


def test_an_array_changed_in_place_is_seen():
    target = np.ones(3)
    fn = lambda x: jnp.sum((x - target) ** 2)
    msj.minimize(fn, np.zeros(3))
    target *= 4
    np.testing.assert_allclose(msj.minimize(fn, np.zeros(3)).x, 4)


def test_a_sweep_in_fresh_lambdas_compiles_once(compilations):
    target = np.array([3.0, -4.0])
    ridge = lambda price: msj.minimize(lambda x: jnp.sum((x - target) ** 2) + price * jnp.sum(x**2), np.zeros(2))
    ridge(0.5)
    compilations.clear()
    answers = {price: np.asarray(ridge(price).x) for price in (0.25, 3.0)}
    assert not compilations
    for price, x in answers.items():
        np.testing.assert_allclose(x, target / (1 + price))


def test_callbacks_are_part_of_a_programs_identity():
    def pulled_to(target):
        shift = lambda: jax.pure_callback(lambda: np.float64(target), jax.ShapeDtypeStruct((), np.float64))
        return msj.minimize(lambda x: (x - shift()) ** 2, 0.0).x

    assert [float(pulled_to(1.0)), float(pulled_to(2.0))] == pytest.approx([1, 2])


def _pieces(x):
    return jnp.stack([3 * x[0] + x[1], x[1] - 3 * x[0], x @ x + 4 * x[1]])


SPELLINGS = {
    "max": lambda x: jnp.max(_pieces(x)),
    "min": lambda x: -jnp.min(-_pieces(x)),
    "sort": lambda x: jnp.sort(_pieces(x))[-1],
    "top_k": lambda x: jax.lax.top_k(_pieces(x), 1)[0][0],
    "jit": jax.jit(lambda x: jnp.max(_pieces(x))),
    "scan": lambda x: jax.lax.scan(lambda top, new: (jnp.maximum(top, new), None), _pieces(x)[0], _pieces(x)[1:])[0],
}


@pytest.mark.parametrize("method", [None, msj.ParallelBundle()], ids=["default", "bundle"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_maximum(spelling, method):
    assert_solved(msj.minimize_nonsmooth(SPELLINGS[spelling], np.ones(2), method=method), -3.0)


def test_a_maximum_keeps_its_slope_when_the_compiler_optimizes():
    # Fused multiply-adds round two copies of one piece differently. This suite's own flags turn them off.
    script = """
import jax, jax.numpy as jnp, multiscale_jax as msj
jax.config.update("jax_enable_x64", True)
fn = lambda x: jnp.max(jnp.stack([3 * x[0] + x[1], x[1] - 3 * x[0], x @ x + 4 * x[1]]))
for method in (None, msj.ParallelBundle()):
    solution = msj.minimize_nonsmooth(fn, jnp.ones(2), method=method)
    assert solution.success and abs(solution.value + 3) <= 3e-6, solution
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"XLA_FLAGS": ""})


def test_logaddexp_keeps_its_slopes_digits_far_from_zero(dtype):
    """Taken from the value, as JAX takes it, a slope of this pair would be off by thousands of roundings."""
    x = np.array([1e5, 1e5 + 1], dtype)
    fn = trace(lambda x: jnp.logaddexp(x[0], x[1]), x, flat_layout(x), (), (), "fn")
    low, high = scipy.special.expit([-1, 1])
    np.testing.assert_allclose(jax.grad(fn)(x), [low, high], rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(
        jax.hessian(fn)(x), low * high * np.array([[1, -1], [-1, 1]]), rtol=16 * np.finfo(dtype).eps
    )


def test_a_reverse_rule_works_in_every_solver():
    @jax.custom_vjp
    def square(r):
        return r**2

    square.defvjp(lambda r: (square(r), r), lambda r, weight: (2 * r * weight,))
    points = np.r_[np.eye(6), -np.eye(6), 0.1 * np.random.default_rng(0).normal(size=(5000, 6))]
    assert_solved(msj.minimize_max(lambda x, point: square(x - point).sum(), np.ones(6), points), 1.0)
    assert_solved(msj.minimize_nonsmooth(lambda x: square(x - 2).sum() + jnp.abs(x).sum(), np.ones(2)), 3.5)
    np.testing.assert_allclose(msj.minimize(lambda x: square(x - 2).sum(), np.ones(2)).x, 2)
