"""Several devices and several processes."""

import os
import re
import socket
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import multiscale_jax as msj
from bench import references
from bench.problems import absolute_residual, l1_error, multiscale, regression, relative_error
from examples.many_machines import own_rows
from multiscale_jax.kernels.blocks import cache_block

MESH = Mesh(jax.devices("cpu"), "devices")
SPLIT = NamedSharding(MESH, PartitionSpec("devices"))


@pytest.mark.parametrize("method", [msj.WorkingSet(), msj.BallAcceleration()], ids=lambda m: type(m).__name__)
def test_rows_are_split_and_never_gathered(method):
    design, y = regression(4000, 7, unit_rows=True)
    solve = jax.jit(
        lambda data: msj.minimize_max(
            absolute_residual, jnp.zeros(7), data, method=method, mesh=MESH, radius=1.0, atol=0.01
        )
    )
    data = jax.device_put((design, y), SPLIT)
    compiled = solve.lower(data).compile()
    assert "f64[1000,7]" in compiled.as_text() and not re.search(r"f64\[(4000,7|7,4000)\]", compiled.as_text())
    solution = compiled(data)
    assert solution.success and solution.value - solution.gap <= references.chebyshev(design, y) <= solution.value


def test_rows_that_do_not_divide_evenly_give_the_same_answer():
    data = regression(4003, 7)
    data[1][-1] += 9  # the row that padding repeats carries weight
    alone, shared = (
        jax.device_get(msj.minimize_max(absolute_residual, np.zeros(7), data, mesh=mesh)) for mesh in (None, MESH)
    )
    assert shared.success and shared.weights.shape == (4003,) and shared.weights[-1] > 0.01
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-8)
    np.testing.assert_allclose(shared.weights, alone.weights, atol=1e-5)


@pytest.mark.parametrize(
    "mesh", [MESH, jax.make_mesh((4,), ("devices",), devices=jax.devices("cpu"))], ids=["auto", "explicit"]
)
def test_a_fit_follows_data_that_is_already_split(mesh):
    design, y = regression(4000, 7)
    solution = msj.chebyshev_fit(*jax.device_put((design, y), NamedSharding(mesh, PartitionSpec("devices"))))
    assert solution.success and solution.value == pytest.approx(references.chebyshev(design, y), rel=1e-6)


def test_the_copies_that_a_mesh_adds_weigh_nothing_in_the_softmax():
    data = regression(401, 3)
    data[1][-1] += 9
    options = {"method": msj.SoftmaxAGD(), "radius": 3.0, "max_rounds": 8}
    alone, shared = (msj.minimize_max(absolute_residual, np.zeros(3), data, mesh=m, **options) for m in (None, MESH))
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-10)


def test_a_quantile_fit_splits_its_rows():
    design, y = regression(401, 3)
    y[-1] += 9
    compiled = jax.jit(lambda *data: msj.quantile_fit(*data, 0.3, mesh=MESH)).lower(design, y).compile()
    shared = compiled(design, y)
    assert "f64[101,3]" in compiled.as_text()
    assert shared.success and shared.value == pytest.approx(float(msj.quantile_fit(design, y, 0.3).value), rel=2e-6)
    assert msj.quantile_fit(design, y, 0.3, mesh=MESH).value == pytest.approx(float(shared.value), rel=2e-6)


def test_the_queries_of_a_round_are_split():
    data, method = regression(90, 5), msj.RandomizedSmoothing(batch_size=62)
    solve = lambda data, mesh: msj.minimize_nonsmooth(
        l1_error, jnp.zeros(5), data, method=method, radius=4.0, max_rounds=20, mesh=mesh
    )
    compiled = jax.jit(lambda data: solve(data, MESH)).lower(data).compile()
    assert re.search(r"f64\[(16,90|90,16)\]", compiled.as_text()) and not re.search(
        r"f64\[(6[24],90|90,6[24])\]", compiled.as_text()
    )
    np.testing.assert_allclose(compiled(data).x, solve(data, None).x, atol=1e-10)


def test_a_batch_of_problems_is_split():
    posed = [multiscale(((1e-3, 2e-3), (1, 2)), 6, seed=seed) for seed in range(8)]
    batch = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *(args for _, args, _ in posed)), SPLIT)
    each = jax.vmap(lambda args: msj.minimize(posed[0][0], jnp.zeros(6), args))
    solve = jax.shard_map(
        each, mesh=MESH, in_specs=PartitionSpec("devices"), out_specs=PartitionSpec("devices"), check_vma=False
    )
    compiled = jax.jit(solve).lower(batch).compile()
    assert "all-gather" not in compiled.as_text()
    solutions = jax.device_get(compiled(batch))
    assert (
        solutions.success.all()
        and max(relative_error(x, item[2]) for x, item in zip(solutions.x, posed, strict=True)) <= 1e-6
    )


def test_two_processes_that_each_hold_their_own_rows():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    one_device = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=1"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"XLA_FLAGS": one_device, "JAX_PLATFORMS": "cpu", "PYTHONPATH": "."}
    command = [sys.executable, "examples/many_machines.py", address, "2"]
    children = [
        subprocess.Popen([*command, str(index)], stdout=subprocess.PIPE, text=True, env=environment)
        for index in range(2)
    ]
    try:
        printed = [child.communicate(timeout=600)[0].split()[-2:] for child in children]
    finally:
        for child in children:
            child.kill()
    minimum = references.chebyshev(*(np.concatenate(parts) for parts in zip(own_rows(0), own_rows(1), strict=True)))
    assert (
        printed[0] == printed[1]
        and printed[0][0] == "True"
        and float(printed[0][1]) == pytest.approx(minimum, rel=1e-6)
    )


def test_the_device_that_holds_the_data_decides_and_not_the_default_one():
    table = np.zeros((10, 8))
    with mock.patch("jax.default_backend", return_value="gpu"):
        for_the_cpu, for_the_default = cache_block(jax.device_put(table, jax.devices("cpu")[0])), cache_block(table)
    assert for_the_cpu == cache_block(table) < for_the_default
