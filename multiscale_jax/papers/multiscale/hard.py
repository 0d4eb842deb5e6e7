"""The hard instance of Kelner et al., Big-Step-Little-Step (Lemmas 27 to 32)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ...core.inputs import check_count
from .bands import Bands, check_bands


def _tridiagonal(x: Array, diagonal: Array, off_diagonal: Array) -> Array:
    return jnp.sum(diagonal * x**2) / 2 + jnp.sum(off_diagonal * x[1:] * x[:-1]) + x[0]


def tridiagonal_instance(bands: Bands, size: int) -> tuple[Callable[..., Array], tuple[Array, Array]]:
    """`(fn, args)` for f(x) = xᵀTx/2 + x₁, with T tridiagonal and its eigenvalues inside the bands.

    From x = 0 each query reveals one more coordinate. For k well below size/m, no gradient method gets
    ‖∇f‖ much under exp(−k·`optimal_rate(bands)`) in k queries.

    Examples:
        >>> fn, args = msj.problems.tridiagonal_instance([(1, 2), (10, 20)], 4)
        >>> jax.grad(fn)(jnp.zeros(4), *args).tolist()
        [1.0, 0.0, 0.0, 0.0]
    """
    bands = check_bands(bands)
    check_count("size", size, 10_000, least=max(2, len(bands)))
    counts = [len(part) for part in np.array_split(np.arange(size), len(bands))]
    nodes = [
        mu + (top - mu) * np.sin(np.pi * (np.arange(n) + 0.5) / (2 * n)) ** 2
        for (mu, top), n in zip(bands, counts, strict=True)
    ]
    # Lemma 31: tridiagonalize diag(nodes) in a basis whose first vector weighs every node equally.
    basis = np.linalg.qr(np.ones((size, 1)), mode="complete")[0]
    matrix = scipy.linalg.hessenberg(basis.T @ (np.concatenate(nodes)[:, None] * basis))
    return _tridiagonal, (jnp.asarray(np.diag(matrix)), jnp.asarray(np.diag(matrix, -1)))
