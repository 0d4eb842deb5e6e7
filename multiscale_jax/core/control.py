"""Control flow and records. Each works on NumPy arrays as plain Python, and on JAX's as a traced program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..kernels.devices import is_on_accelerator
from ..kernels.numerics import PyTree, namespace

T = TypeVar("T")
_FLAGS = (bool, np.bool_)
# A longer stride would spare few more waits, and discard more steps.
_STRIDE = 4


def static(**options: Any) -> Any:
    """A field of a `record` that is part of the compiled program, not an argument of it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def on_host(tree: PyTree) -> bool:
    """Whether no leaf is a JAX array."""
    return namespace(*jax.tree.leaves(tree)) is np


def select(condition: Array | bool, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`where` over pytrees, for one condition."""
    if namespace(condition) is np:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def switch(index: Array, cases: Sequence[Callable[[], T]]) -> T:
    """`cases[index]()`. Under a transformation all of them run."""
    if namespace(index) is np:
        return cases[int(index)]()
    return jax.tree.map(lambda *leaves: lax.select_n(index, *leaves), *(case() for case in cases))


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The value of the first `(condition, value)` whose condition holds."""
    if isinstance(otherwise, int) and all(isinstance(value, int) and type(flag) in _FLAGS for flag, value in cases):
        return np.int64(next((value for condition, value in cases if condition), otherwise))  # type: ignore[return-value]
    for condition, value in reversed(cases):
        otherwise = namespace(condition, value, otherwise).where(condition, value, otherwise)
    return otherwise


def set_at(array: Any, index: Any, value: Any) -> Array:
    """A copy of `array` with `value` at `index`."""
    if namespace(array, value) is jnp or not (isinstance(index, slice) or on_host(index)):
        return jnp.asarray(array).at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def sum_at(size: int, indices: Any, values: Array) -> Array:
    """The vector whose entry i is the sum of the `values` with index i."""
    if namespace(indices, values) is jnp:
        return jnp.zeros(size, values.dtype).at[indices].add(values)
    return np.bincount(indices, values, size).astype(values.dtype)  # type: ignore[return-value]


def largest_indices(scores: Array, count: int) -> Array:
    """The places of the `count` largest scores, in descending order."""
    if namespace(scores) is jnp:
        # XLA finds `top_k` as a sort and a slice. A caller's slice would merge with that one, and leave a full sort.
        return lax.optimization_barrier(lax.top_k(scores.astype(jnp.float32), count)[1])
    return np.argsort(-scores, kind="stable")[:count]  # type: ignore[return-value]


def cast_like(tree: T, like: T) -> T:
    """Give each leaf the strong dtype of its counterpart, as a loop's carry needs."""
    if on_host((tree, like)):
        return jax.tree.map(lambda a, b: np.asarray(a, np.result_type(b))[()], tree, like)
    return jax.tree.map(lambda a, b: lax.convert_element_type(a, jnp.result_type(b)), tree, like)


def loop(keep_going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` whose carry keeps the dtypes that it starts with."""
    if on_host(carry):
        while keep_going(carry):
            carry = body(carry)
        return carry
    carry = cast_like(carry, carry)
    return lax.while_loop(keep_going, lambda now: cast_like(body(now), now), carry)


def steps_per_test() -> int:
    """How many steps a loop should take between two tests for its end. On an accelerator each waits for the host."""
    return _STRIDE if is_on_accelerator() else 1


def strided_loop(keep_going: Callable[[T], Any], body: Callable[[T], T], carry: T, stride: int | None = None) -> T:
    """`loop` with a test every `stride` steps, by default `steps_per_test()`. It ends at the same carry.

    The steps past the end are taken and discarded, so `body` must be cheap, and safe on a carry that has ended.
    """
    stride = stride or steps_per_test()
    if stride == 1 or on_host(carry):
        return loop(keep_going, body, carry)
    masked = lambda _, now: select(keep_going(now), cast_like(body(now), now), now)
    return loop(keep_going, lambda now: lax.fori_loop(0, stride, masked, now), carry)


def repeat(count: int, body: Callable[[Any, T], T], carry: T) -> T:
    """`lax.fori_loop` from zero."""
    return loop(lambda now: now[0] < count, lambda now: (now[0] + 1, body(*now)), (np.int32(0), carry))[1]


@jax.custom_batching.custom_vmap
def for_any_member(condition: Array) -> Array:
    """`condition`, which under `vmap` is not mapped, and holds if it does for any member."""
    return condition


@for_any_member.def_vmap
def _reduce_over_members(_size: int, _batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return for_any_member(jnp.any(conditions)), False


@jax.custom_batching.custom_vmap
def for_each_member(tree: T) -> T:
    """`tree`, of which under `vmap` every leaf is mapped if one is.

    JAX traces a loop's body again each time that more of its carry turns out to be mapped.
    """
    return tree


@for_each_member.def_vmap
def _spread_over_members(size: int, batched: list, tree: T) -> tuple[T, T]:
    spread = lambda leaf, is_mapped: leaf if is_mapped else lax.broadcast(leaf, (size,))
    return jax.tree.map(spread, tree, batched[0]), jax.tree.map(lambda _: True, tree)


def when(condition: Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if `condition`, else `carry`.

    Under `vmap`, `lax.cond` always runs both branches. This skips the work unless a member needs it.
    """
    if namespace(condition) is np:
        return update(carry) if condition else carry
    carry = cast_like(carry, carry)
    updated = lambda: select(condition, cast_like(update(carry), carry), carry)
    return lax.cond(for_any_member(condition), updated, lambda: carry)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a program is being traced, in which even a new constant is."""
    return is_traced(checkpoint_name(np.int8(0), "probe"))  # an operation that launches nothing


def held_fixed(tree: PyTree) -> PyTree:
    """`tree` as a constant for differentiation. Concrete arrays are returned as they are."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
