"""The softmax of N losses: equation 2 of Carmon et al., Thinking Inside the Ball."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import subjaxprs

from .blocks import NARROW, cache_block, count_lanes, fold_rows, num_rows
from .numerics import PyTree, Scalar, full_precision, namespace

Loss = Callable[[PyTree, PyTree], Array]


class Sweep(NamedTuple):
    """How a pass goes over the rows."""

    block: int
    lanes: int = 1  # runs of a block's rows, whose gradients are added last
    holds_gradients: bool = False  # of all a block's rows, which a product then sums


def softmax_weights(losses: Array, temperature: Scalar, prior: Array | None = None) -> Array:
    """pᵢ ∝ priorᵢ·exp(fᵢ/T). The maximum is subtracted before dividing, so a small T is safe."""
    xp = namespace(losses, temperature)
    weights = xp.exp((losses - losses.max()) / temperature) * (1 if prior is None else prior)
    return weights / weights.sum()


def _widest(jaxpr: Any) -> int:
    sizes = [getattr(out.aval, "size", 1) for step in jaxpr.eqns for out in step.outvars]
    return max([0, *sizes, *map(_widest, subjaxprs(jaxpr))])


def _is_narrow(loss: Loss, x: PyTree, data: PyTree) -> bool:
    """Whether each step of the loss gives a number or two, as those of a curve of a·x do."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    return _widest(jax.make_jaxpr(loss)(x, row).jaxpr) <= NARROW


@full_precision
def softmax_value_and_grad(
    loss: Loss,
    x: PyTree,
    data: PyTree,
    temperature: Scalar,
    *,
    block_size: int | None = None,
    return_losses: bool = False,
) -> tuple[Any, ...]:
    """T·log Σ exp(loss(x, row)/T) and its gradient in `x`, in one pass over the data.

    Blocks of `block_size` rows are merged under a running maximum, so a CPU reads each row from memory
    once. A GPU's blocks outgrow its cache, and it reads them twice: for the losses, and for the gradient.
    By default a loss that keeps only a few numbers for each row needs no blocks. Pass `block_size=N`
    for data that is sharded over devices. With `return_losses`, the N losses come third.

    Examples:
        >>> value, gradient = msj.kernels.softmax_value_and_grad(jnp.dot, jnp.ones(2), jnp.eye(2), 1.0)
        >>> round(float(value), 3), gradient.tolist()
        (1.693, [0.5, 0.5])
    """
    data = jax.tree.map(jnp.asarray, data)
    lanes = count_lanes(data) if block_size is None and _is_narrow(loss, x, data) else 1
    block = num_rows(data) if lanes > 1 else block_size or cache_block(data)
    found = tilted_softmax(loss, x, data, None, temperature, Sweep(block, lanes), return_losses)
    peak, mass, gradient, *kept = found
    return peak + jnp.asarray(temperature, peak.dtype) * jnp.log(mass), gradient, *kept


def tilted_softmax(
    loss: Loss, x: PyTree, data: PyTree, prior: Array | None, temperature: Scalar, sweep: Sweep, return_losses: bool
) -> tuple[Any, ...]:
    """The largest loss m, the sum of the weights priorᵢ·exp((fᵢ − m)/T), and the mean gradient under them."""
    block, lanes, holds_gradients = sweep

    def losses_of(x: PyTree, rows: PyTree) -> Array:
        if lanes == 1:
            return jax.vmap(loss, (None, 0))(x, rows)
        copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lanes, *jnp.shape(leaf))), x)
        rows = jax.tree.map(lambda leaf: leaf.reshape(lanes, -1, *leaf.shape[1:]), rows)
        return jax.vmap(jax.vmap(loss, (None, 0)))(copies, rows).ravel()

    dtype = jax.eval_shape(losses_of, x, data).dtype
    temperature = jnp.asarray(temperature, dtype)

    def merge(sums: tuple[Array, Array, PyTree, list[Array]], rows: PyTree, start: Array, fresh: Array) -> tuple:
        old_peak, mass, gradient, kept = sums
        if holds_gradients:
            losses, gradients = jax.vmap(jax.value_and_grad(loss), (None, 0))(x, rows[0])
            pullback: Any = lambda weights: (weights @ gradients,)
        else:
            losses, pullback = jax.vjp(lambda point: losses_of(point, rows[0]), x)
        peak = jnp.maximum(old_peak, jnp.max(losses))
        weights = jnp.where(fresh, jnp.exp((losses - peak) / temperature) * (1 if prior is None else rows[1]), 0)
        decay = jnp.exp((old_peak - peak) / temperature)
        gradient = jax.tree.map(lambda old, new: decay.astype(new.dtype) * old + new, gradient, *pullback(weights))
        kept = [jax.lax.dynamic_update_slice_in_dim(whole, losses, start, 0) for whole in kept]
        return peak, decay * mass + jnp.sum(weights), gradient, kept

    lowest, kept = jnp.array(jnp.finfo(dtype).min, dtype), [jnp.zeros(num_rows(data), dtype)] if return_losses else []
    empty = (lowest, jnp.zeros((), dtype), jax.tree.map(jnp.zeros_like, x), kept)
    peak, mass, gradient, kept = fold_rows(merge, empty, (data, prior), block)
    return peak, mass, jax.tree.map(lambda g: g / mass.astype(g.dtype), gradient), *kept
