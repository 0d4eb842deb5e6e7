"""Derivatives that are not supported. They raise when used, and cost nothing when they are not."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..kernels.numerics import PyTree
from .control import is_traced


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise NotImplementedError(
        "This derivative of a Solution is not supported. Differentiate x or value of minimize, or value "
        "(once) of minimize_max, the ready-made fits and ParallelBundle. To treat the rest as "
        "constant, apply jax.lax.stop_gradient to the Solution."
    )


def _poison(tangent: Array, *, read: bool) -> Array:
    # Eager forward mode computes every tangent, wanted or not, so only a field that is read may raise.
    return _refuse() if read else jnp.full_like(tangent, jnp.nan)


_unknown = Primitive("unsupported_derivative")
_unknown.def_impl(_poison)
_unknown.def_abstract_eval(lambda tangent, *, read: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_poison, multiple_results=False))
ad.deflinear2(_unknown, _refuse)
batching.defvectorized(_unknown)


def unknown_tangent(like: Array, tangents: PyTree) -> Array:
    """A tangent for `like` that depends on `tangents` in a way that is not known."""
    link = sum(jnp.sum(leaf).astype(like.dtype) for leaf in jax.tree.leaves(tangents))
    return _unknown.bind(jnp.broadcast_to(link, like.shape), read=False)


@jax.custom_jvp
def _guard(leaf: Array) -> Array:
    return leaf


_guard.defjvps(lambda tangent, _, __: _unknown.bind(tangent, read=True))


def refuse_derivative(tree: PyTree) -> PyTree:
    """`tree` itself, but differentiating through it raises."""
    return jax.tree.map(lambda leaf: _guard(leaf) if is_traced(leaf) else leaf, tree)
