"""The tests of `make gpu`. They need only pytest beside JAX, Optax and SciPy.

Their tables are small, so the size from which an array counts as large is lowered.
"""

import functools
import gc

import jax
import numpy as np
import pytest

from bench import large

large.set_up_jax()
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 1000)  # tracing makes millions of objects


def pytest_addoption(parser):
    parser.addoption("--part", default="1/1", help="run only the Kth of N shares of the tests, given as K/N")


def pytest_collection_modifyitems(config, items):
    part, parts = map(int, config.getoption("--part").split("/"))
    items[:] = items[part - 1 :: parts]


@pytest.fixture(params=[np.float64, np.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


def _run_on(side, solve, *data, threshold=large.LOW_THRESHOLD):
    with side.in_use(), large.at_small_sizes(threshold):
        result = solve(*jax.device_put(data, side.device))
    assert all(leaf.devices() == {side.device} for leaf in jax.tree.leaves(result))
    return jax.device_get(result)


@pytest.fixture
def on_accelerator():
    """A function that gives `solve(*data)` on the accelerator, in NumPy arrays."""
    return functools.partial(_run_on, large.sides()[0])


@pytest.fixture
def on_both():
    """A function that gives `solve(*data)` on the accelerator and then on the CPU."""
    return lambda solve, *data, **options: [_run_on(side, solve, *data, **options) for side in large.sides()]


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    # Each compiled kernel is a memory mapping, and a process may hold only so many.
    yield
    jax.clear_caches()
