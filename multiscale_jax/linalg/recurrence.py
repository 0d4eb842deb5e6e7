"""States that follow from those of the step before."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.linalg import spsolve_triangular

from ..core.control import record, static, sum_at
from ..kernels.numerics import namespace
from .maps import Sparse


@record
class Recurrence:
    """states = feedback·states + drive, where each of `steps` equal runs of states reads only the run before it."""

    feedback: Sparse
    steps: int = static()

    @functools.cached_property
    def _triangle(self) -> Any:
        eye = scipy.sparse.eye_array(self.feedback.shape[0], dtype=self.feedback.values.dtype)
        triangle = (eye - self.feedback.for_scipy).tocsc()
        triangle.indices, triangle.indptr = triangle.indices.astype(np.int32), triangle.indptr.astype(np.int32)
        return triangle

    def states(self, drive: Any) -> Array:
        """For a drive, or for each column of a matrix of them."""
        pattern, values = self.feedback.pattern, self.feedback.values
        if not len(values):
            return drive
        if namespace(values, drive) is np:
            return spsolve_triangular(self._triangle, drive, unit_diagonal=True)
        if drive.ndim == 2:
            return jax.vmap(self.states, 1, 1)(jnp.asarray(drive))
        width = len(drive) // self.steps
        starts = pattern.starts[::width]
        places = starts[:-1, None] + np.arange(np.diff(starts).max())
        is_real, places = places < starts[1:, None], np.minimum(places, len(values) - 1)
        each = jnp.where(is_real, values[places], 0), pattern.rows[places] % width, pattern.columns[places] % width

        def step(state: Array, own: tuple) -> tuple[Array, Array]:
            (entries, rows, columns), push = own
            return (sum_at(width, rows, entries * state[columns]) + push,) * 2

        return lax.scan(step, jnp.zeros(width, drive.dtype), (each, drive.reshape(self.steps, width)))[1].ravel()
