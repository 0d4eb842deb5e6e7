"""Control flow and records for traced code."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels.numerics import PyTree

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a `record` that is part of the compiled program, not an argument of it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def select(condition: Array | bool, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The value of the first `(condition, value)` whose condition holds."""
    for condition, value in reversed(cases):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise


def cast_like(tree: T, like: T) -> T:
    """Give each leaf the strong dtype of its counterpart, as a loop's carry needs."""
    return jax.tree.map(lambda a, b: lax.convert_element_type(a, jnp.result_type(b)), tree, like)


def loop(keep_going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` whose carry keeps the dtypes that it starts with."""
    carry = cast_like(carry, carry)
    return lax.while_loop(keep_going, lambda now: cast_like(body(now), now), carry)


@jax.custom_batching.custom_vmap
def _for_any_member(condition: Array) -> Array:
    return condition


@_for_any_member.def_vmap
def _reduce_over_members(_size: int, _batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return _for_any_member(jnp.any(conditions)), False


def when(condition: Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if `condition`, else `carry`.

    Under `vmap`, `lax.cond` always runs both branches. This skips the work unless a member needs it.
    """
    carry = cast_like(carry, carry)
    updated = lambda: select(condition, cast_like(update(carry), carry), carry)
    return lax.cond(_for_any_member(condition), updated, lambda: carry)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_fixed(tree: PyTree) -> PyTree:
    """`tree` as a constant for differentiation. Concrete arrays are returned as they are."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
