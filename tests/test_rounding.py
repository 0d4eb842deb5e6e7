"""The model of rounding bounds the error of float32, as float64 measures it, and is not far above it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from multiscale_jax.core.variables import flat_layout
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.reading.tracing import trace

COUNT = 2**17
ZEROS = np.zeros(COUNT, np.int32)
in_one_row = lambda v: BCOO((np.ones(COUNT, v.dtype), np.c_[ZEROS, np.arange(COUNT)]), shape=(1, COUNT)) @ v
hermitian = lambda V: V + V.T + 1j * (V - V.T)
SUMS = {
    "scatter": lambda v: jax.ops.segment_sum(v, ZEROS, 1),
    "sparse_product": in_one_row,
    "cumsum": jnp.cumsum,
    "convolution": lambda v: jnp.convolve(v, np.ones(COUNT - 2, v.dtype), "valid"),
    "fourier": lambda v: jnp.abs(jnp.fft.fft(v[:64] * jnp.exp(1j * v[:64])) / 3),
    "complex_eigenvalues": lambda v: jnp.linalg.eigvalsh(hermitian(v[:16].reshape(4, 4))),
}


@pytest.mark.parametrize("name", SUMS)
@full_precision
def test_the_bound_covers_the_error(name):
    x = (1.1 + np.random.default_rng(0).random(COUNT) / 1000).astype(np.float32)
    value, bound = trace(SUMS[name], x, flat_layout(x), (), (), "fn", is_scalar=False).rounded(jnp.asarray(x))
    exact = np.asarray(SUMS[name](jnp.asarray(x, float)))
    assert (abs(np.asarray(value) - exact) <= 2 * np.asarray(bound)).all()
    assert np.max(bound) <= abs(exact).max() / 100
