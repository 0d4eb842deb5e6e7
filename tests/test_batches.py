"""Batches: tiles, their memory, the accelerator's path, and what must not hang."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from checks import assert_solved
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import multiscale_jax as msj
from bench.batches import by_daqp, our_program, programs
from bench.problems import absolute_residual, regression, separable
from multiscale_jax.core import tiles
from multiscale_jax.core.reductions import inner_products
from multiscale_jax.solvers import rows, tail


def tiles_of(members):
    return mock.patch.dict(tiles.ROOM, cpu=tiles.ROOM["cpu"]._replace(members=members))


def member(found, at):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[at], found)


@given(st.integers(0, 7), st.integers(1, 4), st.integers(1, 5), st.sampled_from([(0, 0), (0, None), (None, 1)]))
def test_tiles_give_what_vmap_gives(inner, outer, members, axes):
    fn = lambda a, b: (jnp.cumsum(a) * (b @ b), b)
    rng = np.random.default_rng(0)
    a = rng.normal(size=(outer, 3) if axes[0] is None else (outer, inner, 3))
    b = rng.normal(size={0: (inner, 2), 1: (2, inner), None: (2,)}[axes[1]])
    nested = lambda fn: jax.jit(jax.vmap(jax.vmap(fn, axes), (0, None)))(a, b)
    with tiles_of(members):
        jax.tree.map(np.testing.assert_allclose, nested(tiles.in_tiles(fn)), nested(fn))


@pytest.mark.parametrize("terms", [0, 1, 8, 9])
def test_short_and_long_inner_products_are_a_matrix_product(terms):
    left, right = (np.random.default_rng(size).normal(size=(terms, size)) for size in (3, 5))
    np.testing.assert_allclose(inner_products(left, right), left.T @ right, atol=1e-14)


def test_a_slow_member_holds_up_only_its_tile():
    passes = []

    def count_down(steps):
        note = lambda steps: passes.append(0) or steps
        step = lambda left: jax.pure_callback(note, jax.typeof(left), left, vmap_method="expand_dims") - 1
        return jax.lax.while_loop(lambda left: left > 0, step, steps)

    with tiles_of(4):
        assert not np.any(jax.jit(jax.vmap(tiles.in_tiles(count_down)))(np.array([50, *[1] * 11])))
    assert len(passes) == 50 + 1 + 1


def test_what_a_batch_shares_is_computed_once():
    calls = []

    def fn(shared, own):
        note = lambda matrix: calls.append(0) or matrix
        square = lambda _, matrix: jax.pure_callback(note, jax.typeof(matrix), matrix @ matrix)
        return jax.jit(lambda matrix, own: jax.lax.fori_loop(0, 2, square, matrix) @ own)(shared, own)

    with tiles_of(2):
        found = jax.jit(jax.vmap(tiles.in_tiles(fn), (None, 0)))(2 * np.eye(3), np.ones((10, 3)))
    assert np.all(np.asarray(found) == 16) and len(calls) == 2


@pytest.mark.parametrize("axes", [(0, 0, 0, 0), (None, 0, None, 0)], ids=["own", "shared"])
def test_ten_times_the_batch_needs_no_more_memory_than_a_copy_of_its_results(axes):
    def working_bytes(count):
        shapes = [part.shape[axis is None :] for part, axis in zip(programs(1, 20, 40), axes, strict=True)]
        shapes = [shape if axis is None else (count, *shape[1:]) for shape, axis in zip(shapes, axes, strict=True)]
        lowered = jax.jit(jax.vmap(our_program, axes)).lower(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
        return lowered.compile().memory_analysis().temp_size_in_bytes

    with tiles_of(16):
        assert working_bytes(16_000) - working_bytes(1600) <= 1.1 * 14_400 * 20 * 8


def test_an_accelerator_takes_the_batch_whole_and_that_path_is_right():
    data, solve = programs(600, 4, 12), lambda: jax.jit(jax.vmap(lambda *data: our_program(*data)))
    text = lambda platform: solve().trace(*data).lower(lowering_platforms=(platform,)).as_text()
    on_cpu, on_gpu = text("cpu"), text("cuda")
    assert "<300x20x4xf64>" in on_cpu and "<600x20x4xf64>" not in on_cpu
    assert "<600x20x4xf64>" in on_gpu and "custom_call" not in on_gpu
    with mock.patch.dict(tiles.ROOM, cpu=tiles.ROOM[None]):
        assert "<600x20x4xf64>" in text("cpu")
        np.testing.assert_allclose(solve()(*data), by_daqp(data)[0], atol=1e-9)


def test_a_lasso_path_has_its_exact_zeros_and_a_nan_harms_no_other_member(dtype):
    design = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 6)))[0].astype(dtype)
    fitted, penalties = np.arange(1.0, 7, dtype=dtype), np.array([0.5, 2.5, np.nan, 4.5, 9], dtype)
    lasso = lambda x, l1: jnp.sum((design @ x - design @ fitted) ** 2) / 2 + l1 * jnp.abs(x).sum()
    with tiles_of(3):
        path = jax.device_get(jax.jit(jax.vmap(lambda l1: msj.minimize_nonsmooth(lasso, 0 * fitted, (l1,))))(penalties))
    is_sound, expected = ~np.isnan(penalties), np.maximum(fitted - penalties[:, None], 0)
    np.testing.assert_array_equal(path.success, is_sound)
    np.testing.assert_allclose(path.x[is_sound], expected[is_sound], rtol=1e-4 if dtype == np.float32 else 1e-9)


FITS = {
    "chebyshev": lambda A, b: msj.chebyshev_fit(A, b),
    "quantile": lambda A, b: msj.quantile_fit(A, b, 0.3),
    "ball": lambda A, b: msj.enclosing_ball(A),
    "margin": lambda A, b: msj.max_margin(A, b),
    "maximum": lambda A, b: msj.minimize_max(absolute_residual, np.zeros(3, A.dtype), (A, b)),
}


@pytest.mark.parametrize(("name", "dtype"), list(zip(FITS, [np.float32, np.float64] * 3, strict=False)))
def test_a_batch_of_fits_agrees_with_separate_ones(name, dtype):
    design, y = (np.asarray(part, dtype) for part in (separable if name == "margin" else regression)(200, 3))
    designs, targets = design.reshape(5, 40, 3).copy(), y.reshape(5, 40)
    designs[1, 7, 0] = np.nan
    with tiles_of(3):
        found = jax.jit(jax.vmap(FITS[name]))(designs, targets)
    assert member(found, 1).status == msj.Status.NON_FINITE
    for at in (0, 2, 3, 4):
        assert_solved(
            member(found, at), float(FITS[name](designs[at].astype(float), targets[at].astype(float)).value), 1e-9
        )


def test_a_tall_fit_under_jit_solves_a_band_and_the_whole_if_that_fails():
    """A sample misses the one row that decides the second coefficient, and is then no guide."""
    design, y = regression(80_000, 3)
    lopsided = np.c_[design[:, :2], np.eye(80_000, 1, -7) * 1e6 + design[:, 2:]]
    compiled = jax.jit(lambda design, y, most: msj.quantile_fit(design, y, 0.7, max_rounds=most))
    assert "f64[4678,3]" in str(compiled.trace(design, y, 3000).jaxpr)
    for data in (design, y), (lopsided, y + 50 * design[:, 2]):
        assert_solved(compiled(*data, 3000), float(msj.quantile_fit(*data, 0.7, rtol=1e-9).value))
    short = compiled(design, y, 9)
    assert short.status == msj.Status.MAX_ROUNDS and short.rounds <= 9


def test_a_tall_tail_under_jit_reads_few_rows_and_has_the_derivative_of_the_whole():
    design, y = regression(20_000, 3)
    fit = lambda y: msj.minimize_max(absolute_residual, np.zeros(3), (design, y), tail=0.01)
    found, expected = jax.jit(fit)(y), fit(y)
    assert_solved(found, float(expected.value), 1e-9)
    assert found.queries < 15 * 20_000
    signed = np.asarray(expected.weights) * np.sign(y - design @ np.asarray(expected.x))
    np.testing.assert_allclose(jax.grad(jax.jit(lambda y: fit(y).value))(y), signed, atol=1e-8)


def test_a_very_tall_tail_under_jit_exchanges_rows_and_reserves_no_memory_for_the_whole(monkeypatch):
    """Only three rows stop the loss from falling along the first axis, and a sample misses them."""
    monkeypatch.setattr(tail, "_MOST_RESERVED", 0)
    monkeypatch.setattr(rows, "_TRIES", 0)
    unbounded, y = regression(20_000, 10)
    unbounded[:, 0] = -abs(unbounded[:, 0]) - 0.1
    bounded = unbounded.copy()
    bounded[[5, 7000, 15_000], 0] = 5000
    signed = lambda x, row: row[0] @ x - row[1]
    fit = lambda *data: msj.minimize_max(signed, np.zeros(10), data, tail=0.002)
    lowered = jax.jit(fit).lower(bounded, y)
    assert "20000x11xf64" not in lowered.as_text()
    compiled = lowered.compile()
    assert "f64[20000,11]" not in compiled.as_text() and "f64[2048,11]" in compiled.as_text()
    assert_solved(compiled(bounded, y), float(fit(bounded, y).value))
    assert compiled(unbounded, y).status == msj.Status.UNBOUNDED


def test_a_very_tall_tail_under_jit_is_solved_though_it_repeats_a_few_rows(monkeypatch):
    """Each row has more copies than the small problem has room for."""
    monkeypatch.setattr(tail, "_MOST_RESERVED", 0)
    design, y = regression(8, 6)
    copied = np.random.default_rng(0).integers(8, size=20_000)
    deviation = lambda x, row: abs(row[0] @ x - row[1])
    fit = lambda *data: msj.minimize_max(deviation, np.zeros(6), data, tail=0.002, max_rounds=200)
    # The tail holds copies of the worst row alone, so this is a Chebyshev fit of the eight.
    limits = np.c_[np.r_[design, -design], -np.ones(16)]
    expected = scipy.optimize.linprog(np.eye(7)[6], limits, np.r_[y, -y], bounds=(None, None))
    assert_solved(jax.jit(fit)(design[copied], y[copied]), expected.fun)


def test_a_table_too_large_to_make_dense_stays_sparse_under_jit_or_is_refused(dtype):
    points = BCOO.from_scipy_sparse(scipy.sparse.eye_array(100_000, 5_000_000, dtype=dtype).tocoo())
    labels = np.stack([np.arange(100_000) % 2, np.zeros(100_000, int)])
    found = jax.jit(jax.vmap(msj.max_margin, (None, 0)))(points, labels)
    assert_solved(member(found, 0), -(100_000**-0.5))
    assert member(found, 1).status == msj.Status.NON_FINITE
    with pytest.raises(ValueError, match="is sparse, but this call needs it dense"):
        jax.jit(lambda points: msj.chebyshev_fit(points, labels[0], bounds=(0, 1)))(points)


def test_a_large_sparse_fit_has_a_derivative():
    groups = scipy.sparse.vstack([scipy.sparse.eye_array(50)] * 2000).tocsr()
    y = np.random.default_rng(0).normal(size=100_000)
    value = jax.jit(lambda y: msj.chebyshev_fit(groups, y, key=jax.random.key(1)).value)
    assert float(value(y)) == pytest.approx(np.ptp(y.reshape(-1, 50), axis=0).max() / 2, rel=1e-6)
    assert "callback" in str(value.trace(y).jaxpr)
    assert np.asarray(jax.grad(value)(y)) @ y == pytest.approx(float(value(y)), rel=1e-5)


TWO_BATCHES = """
import os
os.environ["XLA_FLAGS"] += " --xla_force_host_platform_device_count=1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, multiscale_jax as msj
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
roots, rows, y = rng.normal(size=(400, 40, 30)), rng.normal(size=(400, 5, 30)), rng.normal(size=(400, 40))

def fit(root, rows, y, is_limited):
    limits = {"bounds": (-1, 1), "constraints": msj.LinearConstraint(rows, 0.1, 0.1)} if is_limited else {}
    return msj.minimize(lambda x: jnp.sum((root @ x - y) ** 2), np.zeros(30), **limits).x.sum()

total = lambda y: sum(jax.vmap(fit, (0, 0, 0, None))(k * roots, rows, y, k > 2).sum() for k in (1, 2, 3))
slopes = jax.jit(jax.grad(total))
assert all(np.isfinite(slopes(y)).all() for _ in range(5))

from multiscale_jax.core.linear import cholesky, invert_lower
matrices = np.tile(np.eye(30), (1000, 1, 1))
for step in (cholesky, invert_lower):
    side_by_side = jax.jit(lambda *batches: sum(jax.vmap(step)(batch).sum() for batch in batches))
    assert all(side_by_side(*[matrices] * 4) == 120_000 for _ in range(30))
"""


def test_batches_side_by_side_with_equalities_and_derivatives_do_not_hang():
    subprocess.run([sys.executable, "-c", TWO_BATCHES], check=True, timeout=600, cwd=Path(__file__).parents[1])
