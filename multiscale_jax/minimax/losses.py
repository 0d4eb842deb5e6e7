"""The N losses of `minimize_max`, and the ways that methods query them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..core.control import record, static
from ..core.counting import tally
from ..core.tracing import Traced
from ..cutting.planes import Planes
from ..kernels.blocks import cache_block, fold_rows, map_rows, num_rows, take_rows
from ..kernels.numerics import PyTree, norm
from ..kernels.softmax import softmax_weights


class Softmax(NamedTuple):
    """One pass at a point: the losses, their softmax weights, and the weighted gradient."""

    x: Array
    losses: Array
    weights: Array
    gradient: Array

    @property
    def value(self) -> Array:
        return largest(self.losses)

    @property
    def height(self) -> Array:
        """Σpᵢfᵢ, whose tangent lies under the maximum everywhere."""
        return self.value - self.weights @ (self.value - self.losses)


def largest(losses: Array) -> Array:
    """The maximum; NaN if any loss is not finite."""
    return jnp.where(jnp.all(jnp.isfinite(losses)), jnp.max(losses), jnp.nan)


@record
class Losses:
    """`count` rows are the user's; a mesh may have added copies of the last. Each costs `cost` queries."""

    loss: Traced
    data: PyTree
    count: int = static()
    cost: int = static()
    mesh: Mesh | None = static()

    @property
    def _block(self) -> int:
        """Rows that one device may work on at once. Slicing rows that are split would gather them."""
        rows = num_rows(self.data)
        if self.mesh is not None or self.loss.row_width <= 2:
            return rows
        return min(cache_block(self.data), self.loss.batch_limit)

    def queries(self, times: Array | int, rows: int | None = None) -> Array:
        """The count for `times` passes, or for `times` batches of `rows`."""
        return tally(times, min((self.count if rows is None else rows) * self.cost, 2**32 - 1))

    def values(self, x: Array) -> Array:
        return map_rows(lambda row: self.loss(x, row), self.data, self._block)[: self.count]

    def weighted_gradient(self, x: Array, weights: Array) -> Array:
        weights = jnp.pad(weights, (0, num_rows(self.data) - self.count))

        def accumulate(total: Array, rows: tuple[PyTree, Array], _: Array, fresh: Array) -> Array:
            return total + jax.grad(lambda x: self.mixture(x, rows[0], rows[1] * fresh))(x)

        return fold_rows(accumulate, jnp.zeros_like(x), (self.data, weights), self._block)

    def softmax(self, x: Array, temperature: Array) -> Softmax:
        losses = self.values(x)
        weights = softmax_weights(losses, temperature)
        return Softmax(x, losses, weights, self.weighted_gradient(x, weights))

    def first(self, x: Array) -> tuple[Array, Array]:
        """The value at the start, and the steepest slope of any loss there."""
        return largest(self.values(x)), self.steepest(x)

    def steepest(self, x: Array) -> Array:
        slopes = map_rows(
            lambda row: norm(jax.grad(self.loss)(x, row)),
            self.data,
            num_rows(self.data) if self.mesh else cache_block(self.data),
        )
        return jnp.max(jnp.where(jnp.isfinite(slopes), slopes, 0))

    def subgradient(self, x: Array) -> tuple[Array, Array, Array]:
        """The maximum, the gradient of a loss that attains it, and that loss as weights."""
        values = self.values(x)
        top = jnp.argmax(values)
        slope = jax.grad(self.loss)(x, take_rows(self.data, top))
        return largest(values), slope, (jnp.arange(self.count) == top).astype(x.dtype)

    def mixture(self, x: Array, rows: PyTree, weights: Array) -> Array:
        return weights @ jax.vmap(self.loss, (None, 0))(x, rows)

    def tangents(self, x: Array, indices: Array) -> Planes:
        tangent = lambda row: jax.value_and_grad(self.loss)(x, row)
        values, slopes = map_rows(tangent, take_rows(self.data, indices), self.loss.batch_limit)
        return Planes.of(jnp.broadcast_to(x, slopes.shape), values, slopes, indices)
