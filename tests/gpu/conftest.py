"""The tests of `make gpu`. They need only pytest beside JAX, Optax and SciPy.

Their tables are small, so the size from which an array counts as large is lowered.
"""

import jax
import numpy as np
import pytest

from bench import large

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Compiling is most of the time. A GPU gets the programs that users get, and a CPU in its place quicker ones.
jax.config.update("jax_disable_most_optimizations", jax.default_backend() == "cpu")


def pytest_addoption(parser):
    parser.addoption("--part", default="1/1", help="run only the Kth of N shares of the tests, given as K/N")


def pytest_collection_modifyitems(config, items):
    part, parts = map(int, config.getoption("--part").split("/"))
    items[:] = items[part - 1 :: parts]


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture
def on_both():
    """A function that gives `solve(*data)` on the accelerator and then on the CPU, each in NumPy arrays."""

    def run(solve, *data):
        results = []
        for side in large.sides():
            with side.in_use(), large.at_small_sizes():
                result = solve(*jax.device_put(data, side.device))
            assert all(leaf.devices() == {side.device} for leaf in jax.tree.leaves(result))
            results.append(jax.device_get(result))
        return results

    yield run
    jax.clear_caches()  # each compiled kernel is a memory mapping, and a process may hold only so many
