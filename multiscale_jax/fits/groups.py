"""`worst_group_fit`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import is_traced
from ..core.entry import entry_point
from ..core.inputs import as_args, as_rows, check_count
from ..core.placement import placed_like, stays_on_device
from ..core.sharding import is_split
from ..core.solution import Solution
from ..core.tiles import in_tiles
from ..kernels.blocks import cache_block, fold_rows, num_rows
from ..kernels.numerics import PyTree, namespace
from ..reading.interpreter import BATCH_BUDGET
from ..solvers.maximum import solve_max
from .fitting import as_column
from .labels import encode_labels

# A masked sum rounds far less than a scatter, but costs a pass for each group.
_MOST_MASKED_GROUPS = 64
# Up to this many numbers, the data is padded to a power of two rows, so that the folds of a search share a program.
_MOST_PADDED = 2**20


def _padded(data: PyTree, codes: np.ndarray, no_group: int) -> tuple[PyTree, np.ndarray]:
    leaves, extra = jax.tree.leaves(data), 2 ** (len(codes) - 1).bit_length() - len(codes)
    if (
        is_traced(data)
        or is_split(data)
        or any(map(stays_on_device, leaves))
        or sum(leaf.size for leaf in leaves) > _MOST_PADDED
    ):
        return data, codes
    order = np.minimum(np.arange(len(codes) + extra), len(codes) - 1)
    return jax.tree.map(lambda leaf: placed_like(leaf, np.asarray(leaf)[order]), data), np.pad(
        codes, (0, extra), constant_values=no_group
    )


def _group_mean(
    x: PyTree,
    group: Array,
    loss: Callable[..., Array],
    data: PyTree,
    codes: Array,
    sizes: Array,
    block: int,
    *args: Any,
) -> Array:
    def add(sums: Array, rows: tuple[PyTree, Array], _: Array, fresh: Array) -> Array:
        losses, codes = jax.vmap(lambda row: loss(x, row, *args))(rows[0]), rows[1]
        if jnp.shape(losses) != codes.shape:
            raise ValueError(f"loss must return a scalar, but returned shape {jnp.shape(losses)[1:]}.")
        losses, codes = jnp.where(codes >= 0, losses, jnp.nan), jnp.where(fresh, codes, sizes.size)
        if sizes.size <= _MOST_MASKED_GROUPS:
            return sums + jnp.sum(losses * (codes == group))
        return sums + jax.ops.segment_sum(losses, codes, sizes.size + 1, mode="clip")[group]

    return fold_rows(add, 0.0, (data, codes), block) / sizes[group]  # type: ignore[arg-type]


@entry_point
@in_tiles
def worst_group_fit(
    loss: Callable[..., Array],
    x0: PyTree,
    data: PyTree,
    groups: Any,
    *,
    args: tuple = (),
    num_groups: int | None = None,
    **options: Any,
) -> Solution:
    """Minimize the largest of the groups' mean losses. `weights` has one entry a group, in sorted order.

    Args:
        loss: `loss(x, row, *args)`, as for `minimize_max`.
        x0: The start: any pytree.
        data: Any pytree of arrays with N rows.
        groups: N labels of any kind. The groups may differ in size.
        num_groups: Needed only when `groups` is traced. The labels must then be 0, ..., num_groups − 1.
        **options: Those of `minimize_max`.

    Examples:
        >>> fit = msj.worst_group_fit(lambda x, y: (x - y) ** 2, 0.0, [0.0, 0.0, 0.0, 4.0], ["a", "a", "a", "b"])
        >>> float(fit.x.round(2)), fit.weights.round(2).tolist()
        (2.0, [0.5, 0.5])
    """
    data = as_rows(data)
    rows = num_rows(data)
    check_count("num_groups", num_groups, rows)
    codes: Any
    if not is_traced(groups):
        codes, num_groups = encode_labels(groups, "groups", rows, "data")
        num_groups = max(num_groups, 1)
        xp = namespace(codes)
        sizes: Any = xp.bincount(xp.maximum(codes, 0), minlength=num_groups).astype(np.int32)
        members: Any = np.arange(num_groups, dtype=np.int32)
        data, codes = _padded(data, codes, num_groups)
    elif num_groups is None:
        raise TypeError("num_groups must be given when groups is traced by jit or vmap.")
    else:
        codes = as_column(jnp.asarray(groups), "groups", rows, "data").astype(jnp.int32)
        codes = jnp.where(codes < num_groups, codes, -1)
        sizes = jnp.bincount(codes, length=num_groups)
        members = jnp.where(sizes > 0, jnp.arange(num_groups), jnp.argmax(sizes))  # an empty group has no mean
    is_large = sum(leaf.size for leaf in jax.tree.leaves(data)) > BATCH_BUDGET and not is_split(data)
    extras = (loss, data, codes, sizes, cache_block(data) if is_large else len(codes), *as_args(args))
    return solve_max(_group_mean, x0, members, extras, cost=-(-rows // num_groups), **options)
