"""The Newton system by products alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.control import loop
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or

MOST_PRODUCTS = 500


class MatrixFreeSystem(NamedTuple):
    """Conjugate gradients, preconditioned by the diagonal."""

    products: Sequence[Callable[[Array], Array]]
    columns: Array
    accuracy: float  # of a solve. The next step, or the next pass on the active set, takes up the rest.

    def _product(self, v: Array) -> Array:
        return self.columns * sum(product(self.columns * v) for product in self.products) + 4 * epsilon(v) * v

    def _iterate(self, b: Array) -> Array:
        xp, length = namespace(b), positive_or(norm(b))

        def step(now: tuple) -> tuple:
            x, residual, direction, squares, count = now
            image = self._product(direction)
            alpha = finite_or(squares / positive_or(direction @ image, np.inf))
            residual = residual - alpha * image
            after = xp.where(alpha > 0, residual @ residual, 0)
            return x + alpha * direction, residual, residual + after / squares * direction, after, count + 1

        is_open = lambda now: (now[3] > self.accuracy**2) & (now[4] < MOST_PRODUCTS)
        b = b / length
        return length * loop(is_open, step, (0 * b, b, b, b @ b, np.int32(0)))[0]

    def solve(self, f: Array, g: None) -> tuple[Array, None]:
        b = self.columns * f
        if namespace(b) is np:
            return self.columns * self._iterate(b), None
        solved = jax.lax.custom_linear_solve(self._product, b, lambda _, b: self._iterate(b), symmetric=True)
        return self.columns * solved, None

    def response(self, f: Array, g: None) -> Array:
        return self.solve(f, g)[0]
