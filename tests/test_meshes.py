"""Solves on meshes with explicit axes, inside `shard_map`, under `disable_jit`, and in exported programs."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import multiscale_jax as msj
from bench import references
from bench.problems import regression

MESH = jax.make_mesh((4,), ("devices",), devices=jax.devices("cpu"))
SPLIT, SHARED = PartitionSpec("devices"), PartitionSpec()
POINTS, (DESIGN, Y) = np.random.default_rng(0).normal(size=(8, 3)), regression(40, 3)
split = lambda *arrays: jax.device_put(arrays, NamedSharding(MESH, SPLIT))
eagerly_and_jitted = pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])


@pytest.fixture(params=[False, True], ids=["", "set_mesh"])
def with_and_without_set_mesh(request):
    with jax.set_mesh(MESH) if request.param else contextlib.nullcontext():
        yield


def nearest(point, **options):
    return msj.minimize(lambda x: jnp.sum((x - point) ** 2), jnp.zeros(3), bounds=(0, None), **options)


def on_each_device(fn, in_specs=SPLIT):
    return jax.jit(jax.shard_map(fn, mesh=MESH, in_specs=in_specs, out_specs=SPLIT))


@eagerly_and_jitted
def test_a_batch_on_an_explicit_mesh_stays_split(transform, with_and_without_set_mesh):
    (points,) = split(POINTS)
    solutions = transform(jax.vmap(nearest))(points)
    assert solutions.x.sharding.is_equivalent_to(points.sharding, 2)
    np.testing.assert_allclose(solutions.x - points, -POINTS.clip(None, 0), atol=1e-12)


def test_so_does_one_whose_convexity_is_tested(with_and_without_set_mesh):
    (points,) = split(POINTS)
    solve = lambda point: msj.minimize(lambda x: jnp.sum(jnp.cosh(x - point)), jnp.zeros(3), bounds=(0, None))
    np.testing.assert_allclose(jax.vmap(solve)(points).x - points, -POINTS.clip(None, 0), atol=1e-6)


@eagerly_and_jitted
def test_a_fit_of_split_rows_can_be_used_with_them(transform, with_and_without_set_mesh):
    design, y = split(DESIGN, Y)
    fit = transform(msj.chebyshev_fit)(design, y)
    assert fit.success
    assert np.abs(design @ fit.x - y).max() == pytest.approx(references.chebyshev(DESIGN, Y), rel=1e-6)


@eagerly_and_jitted
def test_an_objective_may_close_over_split_rows(transform, with_and_without_set_mesh):
    def fitted(design, y):
        return design @ msj.minimize(lambda x: jnp.logaddexp(design @ x - y, y - design @ x).sum(), jnp.zeros(3)).x

    residuals = np.asarray(transform(fitted)(*split(DESIGN, Y))) - Y
    np.testing.assert_allclose(np.tanh(residuals) @ DESIGN, 0, atol=1e-4)


def test_under_set_mesh_a_small_solve_stays_on_the_host(compilations):
    with jax.set_mesh(MESH):
        fit = msj.chebyshev_fit(DESIGN, Y)
    assert fit.success and not compilations


@pytest.mark.parametrize("transform", [jax.grad, lambda fn: jax.jit(jax.grad(fn))], ids=["eager", "jit"])
def test_a_derivative_under_set_mesh(transform):
    with jax.set_mesh(MESH):
        gradient = transform(lambda point: nearest(point).value)(jnp.asarray(POINTS[0]))
    np.testing.assert_allclose(gradient, 2 * POINTS[0].clip(None, 0), atol=1e-9)


def test_shard_map_at_its_defaults_sums_the_derivative_of_what_is_shared():
    values = on_each_device(jax.vmap(lambda point, scale: nearest(scale * point).value, (0, None)), (SPLIT, SHARED))
    with jax.set_mesh(MESH):
        of_points, of_scale = jax.grad(lambda *args: values(*args).sum(), (0, 1))(*split(POINTS), 1.0)
    np.testing.assert_allclose(of_points, 2 * POINTS.clip(None, 0), atol=1e-9)
    assert of_scale == pytest.approx(2 * np.sum(POINTS.clip(None, 0) ** 2))


def test_inside_shard_map_the_start_the_arguments_and_the_key_may_vary():
    def solve(points):
        key = jax.random.fold_in(jax.random.key(0), jax.lax.axis_index("devices"))
        return msj.minimize(lambda x, targets: jnp.cosh(x - targets).sum(), 0 * points, (points,), key=key).x

    np.testing.assert_allclose(on_each_device(solve)(*split(POINTS)), POINTS, atol=1e-5)


def test_inside_shard_map_an_objective_may_close_over_varying_data_in_a_custom_rule():
    def residuals(design, y):
        fit = msj.minimize(lambda x: jnp.logaddexp(design @ x - y, y - design @ x).sum(), jnp.zeros(3))
        return (jnp.tanh(design @ fit.x - y) @ design)[None]

    np.testing.assert_allclose(on_each_device(residuals)(*split(DESIGN, Y)), 0, atol=1e-4)


def test_inside_shard_map_an_objective_that_sums_over_devices_is_refused():
    solve = lambda y: msj.minimize(lambda x: jax.lax.psum(jnp.sum((x - y) ** 2), "devices"), jnp.zeros(1)).x
    with pytest.raises(ValueError, match="each device solves its own problem"):
        on_each_device(solve)(*split(Y))


def test_under_disable_jit():
    with jax.disable_jit():
        solutions = jax.vmap(nearest)(POINTS)
        smooth = msj.minimize(lambda x: jnp.cosh(x - 1).sum(), np.zeros(2), method=msj.AGD())
    np.testing.assert_allclose(solutions.x, POINTS.clip(0), atol=1e-12)
    np.testing.assert_allclose(smooth.x, 1, atol=1e-5)


def test_an_exported_solve_is_stored_and_gives_a_whole_solution():
    def solve(point):
        return msj.minimize(lambda x: jnp.sum((x["w"] - point) ** 2), {"w": 0 * point}, bounds=(0, None), history=True)

    stored = jax.export.export(jax.jit(solve))(POINTS[0]).serialize()
    solution = jax.export.deserialize(stored).call(POINTS[1])
    assert solution.success and solution.history.value[-1] == solution.value
    np.testing.assert_allclose(solution.x["w"], POINTS[1].clip(0), atol=1e-12)
    np.testing.assert_allclose(solution.multipliers.bounds, 2 * POINTS[1].clip(None, 0), atol=1e-9)
