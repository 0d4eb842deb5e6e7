"""The large problems and batches by which the library is judged on an accelerator."""

import contextlib
import os
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench.problems import absolute_residual, l1_error
from multiscale_jax.core import placement

IN_A_BALL = {"radius": 2.0, "atol": 1e-2}
# Sizes past which an array counts as large. By the first, a problem of its `small_shape` takes the path that it takes
# at full size. By the second, nearly every method runs all its steps on the device.
SCALED_THRESHOLD, LOW_THRESHOLD = 2**12, 2**9


class Problem(NamedTuple):
    solve: Callable  # of a table and its targets
    shape: tuple[int, ...]  # of the table
    small_shape: tuple[int, ...]


def table(shape, dtype=np.float64):
    """Gaussian rows, and targets that a vector of about unit length fits to within one."""
    rng = np.random.default_rng(1)
    design = rng.standard_normal(shape, dtype)
    truth = rng.standard_normal(shape[-1], dtype) / shape[-1] ** 0.5
    return design, design @ truth + rng.uniform(-1, 1, shape[:-1]).astype(dtype)


def origin(design):
    return np.zeros(design.shape[-1], design.dtype)


def two_bands(design, y, bands=((1.0, 2.0), (0.7e4, 1.3e4))):
    """One unknown for each row. Moves along the table's columns are 10,000 times as stiff as the others."""

    def cost(x):
        strain = (x - y) ** 2 / 2 + jnp.sqrt(1 + (x - y) ** 2)
        return strain.sum() + 1e4 / len(y) * jnp.sum((x @ design) ** 2) / 2

    return msj.minimize(cost, jnp.zeros_like(y), method=msj.AcBSLS(bands))


def worst_row(**options):
    return lambda design, y: msj.minimize_max(absolute_residual, origin(design), (design, y), **options)


def least_deviations(**options):
    return lambda design, y: msj.minimize_nonsmooth(l1_error, origin(design), (design, y), **options)


def regression_by(loss, **options):
    return lambda design, y: msj.minimize(lambda x: loss(design @ x - y).mean(), origin(design), **options)


def huber(residuals):
    clipped = jnp.minimum(abs(residuals), 0.5)
    return clipped * (abs(residuals) - clipped / 2)


def widest_margin(design, y):
    sides = jnp.sign(y)
    return msj.max_margin(design.at[:, 0].set(sides * (1 + abs(design[:, 0]))), sides)


def onto_a_polytope(design, y):
    within = msj.LinearConstraint(design, ub=abs(y))
    return msj.minimize(lambda x: jnp.sum((x - 1) ** 2), origin(design), constraints=within)


def shortest_residual(design, y):
    return msj.minimize_nonsmooth(lambda x: jnp.linalg.norm(design @ x - y), origin(design), bounds=(0, None))


PAPERS = {
    "`AcBSLS`": Problem(two_bands, (2_000_000, 8), (2000, 4)),
    "`BallAcceleration`": Problem(worst_row(method=msj.BallAcceleration(), **IN_A_BALL), (500_000, 100), (4000, 10)),
    "`HighlyParallel`": Problem(
        least_deviations(method=msj.HighlyParallel(batch_size=1024), **IN_A_BALL), (40_000, 100), (500, 10)
    ),
}
DEFAULTS = {
    "`ParallelBundle`": Problem(least_deviations(method=msj.ParallelBundle()), (200_000, 50), (500, 5)),
    "`minimize`": Problem(regression_by(jnp.cosh), (1_000_000, 100), (2000, 10)),
    "`minimize`, Huber": Problem(regression_by(huber), (50_000, 300), (1000, 130)),
    "`minimize`, bounds": Problem(regression_by(jnp.cosh, bounds=(0, None)), (50_000, 300), (1000, 10)),
    "`minimize_nonsmooth`": Problem(least_deviations(), (50_000, 300), (1000, 10)),
    "`minimize_max`": Problem(worst_row(), (8_000_000, 20), (5000, 5)),
    "`minimize_max`, `tail`": Problem(worst_row(tail=0.05), (2_000_000, 10), (8000, 4)),
    "`chebyshev_fit`": Problem(msj.chebyshev_fit, (8_000_000, 20), (5000, 5)),
    "`quantile_fit`": Problem(lambda *data: msj.quantile_fit(*data, 0.8), (8_000_000, 10), (100_000, 3)),
    "`enclosing_ball`": Problem(lambda design, _: msj.enclosing_ball(design), (8_000_000, 20), (5000, 5)),
    "`max_margin`": Problem(widest_margin, (4_000_000, 20), (5000, 5)),
}
BATCHES = {
    "batch of QPs": Problem(jax.jit(jax.vmap(onto_a_polytope)), (16_384, 60, 30), (64, 20, 10)),
    "batch of cone programs": Problem(jax.jit(jax.vmap(shortest_residual)), (4096, 40, 20), (16, 10, 5)),
}
PROBLEMS = PAPERS | DEFAULTS | BATCHES


class Side(NamedTuple):
    """A device, and whether the accelerator's path is forced on it."""

    device: jax.Device
    is_forced: bool

    @contextlib.contextmanager
    def in_use(self):
        forced = {"MULTISCALE_JAX_DEVICE_PATH": str(int(self.is_forced))}
        with jax.default_device(self.device), mock.patch.dict(os.environ, forced):
            yield


def set_up_jax():
    """Give JAX float64, and the devices that `sides` needs. Call it before JAX has started."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    # A GPU gets the programs that users get. A CPU in its place gets ones that compile sooner.
    jax.config.update("jax_disable_most_optimizations", jax.default_backend() == "cpu")


def sides():
    """The accelerator and the CPU. Without an accelerator, a second CPU device takes its path."""
    cpus = jax.devices("cpu")
    accelerator = Side(cpus[1], True) if jax.default_backend() == "cpu" else Side(jax.devices()[0], False)
    return accelerator, Side(cpus[0], False)


def at_small_sizes(threshold=LOW_THRESHOLD):
    """A context in which a small table takes a large one's path."""
    return mock.patch.object(placement, "MOST_ON_HOST", threshold)


def assert_agree(found, expected):
    """Both solutions say success, and they are no farther apart than their own bounds allow."""
    assert np.all(found.success) and np.all(expected.success), (found, expected)
    rounding = 100 * np.finfo(found.value.dtype).eps * abs(expected.value)
    assert np.all(abs(found.value - expected.value) <= found.gap + expected.gap + rounding), (found, expected)
    if np.all(np.isfinite(found.distance + expected.distance)):
        assert np.all(np.linalg.norm(found.x - expected.x, axis=-1) <= found.distance + expected.distance)
