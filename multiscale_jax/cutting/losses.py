"""The N losses of `minimize_max`, and the ways that methods query them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..core.compiling import query
from ..core.control import loop, record, select, static
from ..core.counting import tally
from ..evidence.planes import Planes
from ..kernels.blocks import NARROW, cache_block, count_lanes, fold_rows, map_rows, num_rows, take_rows
from ..kernels.numerics import PyTree, finite_or, namespace, norm
from ..kernels.softmax import Sweep, softmax_weights, tilted_softmax
from ..reading.smooth import hessian_product
from ..reading.tracing import Traced

# Numbers that one intermediate value of a batch of tangents may hold, so that several stay in the cache.
_CACHED = 2**20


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


class Tilted(NamedTuple):
    """One pass at a point: T·log Σ priorᵢ·exp(fᵢ/T), its gradient, and the losses."""

    x: Array
    value: Array
    gradient: Array
    losses: Array


def largest(losses: Array) -> Array:
    """The maximum; NaN if any loss is not finite."""
    return namespace(losses).where(namespace(losses).isfinite(losses).all(), losses.max(), np.nan)


class Scan(NamedTuple):
    """What one pass over all the losses keeps."""

    value: Array
    mean: Array
    worst: Array

    @staticmethod
    def of(losses: Array, count: int) -> "Scan":
        """`worst` is nearly the `count` largest, with no sort: the largest of each run of rows, and of each stride.

        Runs spread the choice over a fine grid, where the largest rows all sit on one peak. Strides spread
        it when the rows that matter are stored together.
        """
        xp, total, half = namespace(losses), losses.size, count // 2
        if count >= total:
            return Scan(largest(losses), losses.mean(), xp.arange(count, dtype=np.int32) % total)
        length = -(-total // half)
        padded = xp.concatenate([losses, xp.full(half * length - total, -np.inf, losses.dtype)])
        in_runs = padded.reshape(half, length).argmax(axis=1) + length * xp.arange(half)
        in_strides = half * padded.reshape(length, half).argmax(axis=0) + xp.arange(half)
        worst = xp.minimum(xp.concatenate([in_runs, in_strides]), total - 1).astype(np.int32)
        return Scan(largest(losses), losses.mean(), worst)


@record
class Losses:
    """`count` rows are the user's; a mesh may have added copies of the last. Each costs `cost` queries."""

    loss: Traced
    data: PyTree
    count: int = static()
    cost: Any
    mesh: Mesh | None = static()

    @property
    def _block(self) -> int:
        """Rows that one device may work on at once. Slicing rows that are split would gather them."""
        rows = num_rows(self.data)
        if self.mesh is not None or self.loss.row_width <= NARROW:
            return rows
        return min(cache_block(self.data), self.loss.row_limit)

    def _holds_gradients(self, x: Array) -> bool:
        """If each row holds an array of the size of x anyway, a product sums them far faster than a reduction."""
        return self.loss.row_width == self.loss.width == x.size > NARROW

    def queries(self, times: Array | int, rows: int | None = None) -> Array:
        """The count for `times` passes, or for `times` batches of `rows`."""
        rows = self.count if rows is None else rows
        return tally(times, namespace(self.cost).minimum(self.cost, np.uint32((2**32 - 1) // rows)) * np.uint32(rows))

    def values(self, x: Array) -> Array:
        return map_rows(lambda row: self.loss(x, row), self.data, self._block)[: self.count]

    def weighted_gradient(self, x: Array, weights: Array) -> Array:
        weights = jnp.pad(weights, (0, num_rows(self.data) - self.count))

        def accumulate(total: Array, rows: tuple[PyTree, Array], _: Array, fresh: Array) -> Array:
            if self._holds_gradients(x):
                return total + (rows[1] * fresh) @ jax.vmap(jax.grad(self.loss), (None, 0))(x, rows[0])
            return total + jax.grad(lambda x: self.mixture(x, rows[0], rows[1] * fresh))(x)

        return fold_rows(accumulate, jnp.zeros_like(x), (self.data, weights), self._block)

    @query
    def _tilted(self, x: Array, prior: Array | None, temperature: Array) -> tuple[Array, ...]:
        if copies := num_rows(self.data) - self.count:  # which a mesh has added, and must weigh nothing
            prior = jnp.pad(jnp.ones(self.count, x.dtype) if prior is None else prior, (0, copies))
        lanes = count_lanes(self.data) if self.mesh is None and self.loss.row_width <= NARROW else 1
        sweep = Sweep(self._block, lanes, self._holds_gradients(x))
        *sums, losses = tilted_softmax(self.loss, x, self.data, prior, temperature, sweep, return_losses=True)
        return *sums, losses[: self.count]

    def softmax(self, x: Array, temperature: Array, prior: Array | None = None) -> Softmax:
        _, _, gradient, losses = self._tilted(x, prior, temperature)
        return Softmax(x, losses, softmax_weights(losses, temperature, prior), gradient)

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

    # What `WorkingSet` asks.

    @property
    def is_opaque(self) -> bool:
        return self.loss.is_opaque

    @query
    def scan(self, x: Array, *, count: int) -> Scan:
        return Scan.of(self.values(x), count)

    @query
    def slopes(self, points: Array, rows: Array, offsets: Array, wanted: Array) -> tuple[Array, Array, Array, Array]:
        """For each row at its own point: the value, the gradient, the Hessian times the offset; and their number.

        Batches stop once the `wanted` are done, and leave NaN for the others. A group's loss costs a whole pass.
        """

        def tangent(point: Array, row: Array, offset: Array) -> tuple[Array, Array, Array]:
            row = take_rows(self.data, row)
            return *jax.value_and_grad(self.loss)(point, row), hessian_product(self.loss, point, row)(offset)

        total, size = len(rows), max(1, min(self.loss.batch_limit, _CACHED // self.loss.width))
        if total <= size:
            return *jax.vmap(tangent)(points, rows, offsets), jnp.int32(total)
        order = jnp.argsort(~wanted, stable=True)

        def batch(now: tuple) -> tuple:
            at = jax.lax.dynamic_slice_in_dim(order, now[3], size)
            found = jax.vmap(tangent)(points[at], rows[at], offsets[at])
            return *(whole.at[at].set(part) for whole, part in zip(now, found, strict=False)), now[3] + size

        blank = jnp.full_like(points, np.nan)
        return loop(lambda now: now[3] < wanted.sum(), batch, (blank[:, 0], blank, blank, jnp.int32(0)))

    @query
    def bends(self, x: Array, rows: Array, weights: Array, directions: Array) -> Array:
        """Products of the weighted losses' Hessian with each direction."""
        mixture = lambda x, rows: self.mixture(x, rows, weights)
        product = hessian_product(mixture, x, take_rows(self.data, rows), like=self.loss)
        return finite_or(map_rows(product, directions, max(1, self.loss.batch_limit // len(rows))))

    @query
    def rounding(self, points: Array, rows: Array) -> Array:
        return map_rows(
            lambda item: self.loss.rounding(*item), (points, take_rows(self.data, rows)), self.loss.batch_limit
        )

    # What `CooledSoftmax` asks.

    def tilted(self, x: Array, prior: Array, temperature: Array) -> Tilted:
        """At an infinite temperature it is Σ priorᵢ·fᵢ."""
        xp, (peak, mass, gradient, losses) = namespace(x), self._tilted(x, prior, temperature)
        drop = select(temperature < np.inf, temperature * xp.log(mass), prior @ (losses - peak))
        return Tilted(x, peak + drop, gradient, losses)

    @query
    def errors(self, x: Array) -> Array:
        return map_rows(lambda row: self.loss.rounding(x, row), self.data, self._block)[: self.count]

    # And what `PrimalDual` asks besides.

    pieces, pull = query(values), query(weighted_gradient)
