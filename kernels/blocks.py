"""Passes over the rows of a data set, one block at a time and without copying it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .devices import is_on_accelerator
from .numerics import PyTree, namespace

Carry = TypeVar("Carry")
# A loss whose steps hold at most so many numbers for each row can take all the rows at once.
NARROW = 2
# The least and most numbers in a lane.
_LANE = 50_000, 2**19


def num_rows(data: PyTree) -> int:
    """The length of the leading axis."""
    return jax.tree.leaves(data)[0].shape[0]


def take_rows(data: PyTree, indices: Array) -> PyTree:
    """The rows at `indices`, which must be in range."""
    take = lambda leaf: jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds")
    return jax.tree.map(lambda leaf: leaf[indices] if namespace(leaf, indices) is np else take(leaf), data)


def cache_block(data: PyTree) -> int:
    """Rows in a block: a share of the shared cache on a CPU, and enough to fill an accelerator."""
    row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(data)) // num_rows(data)
    block_bytes = 2**28 if is_on_accelerator(data) else 2**22
    return max(64, block_bytes // max(row_bytes, 1))


def count_lanes(data: PyTree) -> int:
    """Into how many equal runs to split the rows, or one if they do not divide so.

    XLA on a CPU sums weighted rows twice as fast in a batch of runs. Unlike a block, a run is not copied.
    """
    rows, numbers = num_rows(data), sum(leaf.size for leaf in jax.tree.leaves(data))
    counts = () if is_on_accelerator(data) else range(numbers // _LANE[0], numbers // _LANE[1], -1)
    return next((count for count in counts if rows % count == 0), 1)


def fold_rows(update: Callable[[Carry, PyTree, Array, Array], Carry], carry: Carry, data: PyTree, block: int) -> Carry:
    """Fold `update(carry, rows, start, fresh)` over blocks of equal size.

    The last block overlaps the one before; `fresh` marks the rows that no earlier block held.
    """
    total = num_rows(data)
    if namespace(*jax.tree.leaves((carry, data))) is np:
        for start in range(0, total, block):
            rows = jax.tree.map(lambda leaf, start=start: leaf[start : start + block], data)
            carry = update(carry, rows, start, np.ones(num_rows(rows), bool))  # type: ignore[arg-type]
        return carry
    if block >= total:
        return update(carry, data, jnp.zeros((), int), jnp.ones(total, bool))

    def visit(index: Array, carry: Carry) -> Carry:
        start = jnp.minimum(index * block, total - block)
        rows = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, block), data)
        return update(carry, rows, start, start + jnp.arange(block) >= index * block)

    return lax.fori_loop(0, -(-total // block), visit, carry)


def map_rows(fn: Callable[[PyTree], PyTree], data: PyTree, block: int) -> PyTree:
    """`vmap(fn)(data)`, holding the intermediate values of at most `block` rows at once."""
    if block >= num_rows(data):
        return jax.vmap(fn)(data)

    def write(out: PyTree, rows: PyTree, start: Array, _: Array) -> PyTree:
        place = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return jax.tree.map(place, out, jax.vmap(fn)(rows))

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(jax.vmap(fn), data))
    return fold_rows(write, blank, data, block)
