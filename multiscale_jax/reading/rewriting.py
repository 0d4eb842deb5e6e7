"""Primitives that a program holds as the simpler steps which they stand for."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def _applied_at(operand: Array, indices: Array, updates: Array, **params: Any) -> Array:
    """`operand.at[indices].apply(fn)`, for which JAX has no derivative."""
    scalar = jaxpr_as_fun(ClosedJaxpr(getattr(body := params["update_jaxpr"], "jaxpr", body), params["update_consts"]))
    fn = jnp.vectorize(lambda entry: scalar(entry, entry)[0])
    zeros, ones = jnp.zeros(operand.shape, jnp.int32), jnp.ones(updates.shape, jnp.int32)
    counts = lax.scatter_add(zeros, indices, ones, params["dimension_numbers"], mode=params["mode"])

    def again(done: Any, entries: Array) -> Array:
        # The other entries may lie where `fn` has no slope, so they never reach it.
        return jnp.where(counts > done, fn(jnp.where(counts > done, entries, 1)), entries)

    # An entry that is named twice gets the function twice.
    most = 1 if params["unique_indices"] else math.prod(indices.shape[:-1])
    return again(0, operand) if most == 1 else lax.fori_loop(0, most, again, operand)


def _by_horner(x: Array, *coefficients: Array, **_: Any) -> Array:
    """A polynomial, whose steps show that it is linear in its coefficients. The constant term comes first."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, (x, *coefficients)))
    return jnp.broadcast_to(functools.reduce(lambda rest, term: rest * x + term, coefficients[::-1]), shape)


def _multiply_add(a: Array, b: Array, c: Array, **_: Any) -> Array:
    return a * b + c


_RULES: dict[str, Callable[..., Array]] = {
    "scatter": _applied_at,
    "polynomial": _by_horner,
    "fma": _multiply_add,
    "fmuladd": _multiply_add,
}


def rewritten(step: Any) -> Any:
    """A jaxpr that computes the equation `step`; `None` if it stays as it is."""
    kind = step.primitive.name
    if kind not in _RULES or (kind == "scatter" and step.params["update_jaxpr"] is None):
        return None
    specs = (jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in step.invars)
    return jax.make_jaxpr(lambda *args: _RULES[kind](*args, **step.params))(*specs)
