"""Queries of a smooth objective."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ..core.compiling import query
from ..core.variables import flat_layout
from ..kernels.blocks import map_rows
from ..kernels.numerics import all_finite, epsilon, finite_or, namespace, norm, positive_or
from .estimates import ESTIMATE
from .excerpt import Excerpt
from .scores import find_scores, split_hessian
from .tracing import Traced, trace

Function: TypeAlias = Callable[[Array], Array]


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return all_finite(self.value, self.gradient)


@query
def _slope(fn: Function, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(fn)(x)


@query
def _slopes(fn: Traced, points: Array) -> tuple[Array, Array]:
    return map_rows(jax.value_and_grad(fn), points, fn.batch_limit)


def evaluate(fn: Function, x: Array) -> Point:
    """One query."""
    return Point(x, *_slope(fn, x))


def evaluate_many(fn: Traced, points: Array) -> Point:
    """One round."""
    return Point(points, *_slopes(fn, points))


@query
def rounding(fn: Traced, x: Array) -> Array:
    """A bound on the error of the value at x, or at each of a batch of points."""
    return fn.rounding(x) if x.ndim == 1 else map_rows(fn.rounding, x, fn.batch_limit)


def estimated_slope_errors(fn: Function, x: Array) -> Array:
    """Bounds on the error of a gradient that comes from differences. Zero for any other."""
    slope = trace(jax.grad(fn), x, flat_layout(x), (), (), "fn", is_scalar=False)
    return slope.rounding(x) if ESTIMATE in slope.program.kinds else jnp.zeros_like(x)


_slope_errors = query(estimated_slope_errors)


def slope_errors(fn: Traced, x: Array) -> Array:
    """The same, with nothing to compile for a function that has no callback."""
    return _slope_errors(fn, x) if fn.is_opaque else namespace(x).zeros_like(x)


def hessian_product(fn: Callable[..., Array], x: Array, *row: Any, like: Traced | Excerpt | None = None) -> Function:
    """v ↦ ∇²f(x)v, by differences of gradients if the objective has no second derivative in JAX.

    `like` is the traced function behind `fn`, if that is not one itself.
    """
    gradient, traced = (lambda x: jax.grad(fn)(x, *row)), like or fn
    with contextlib.suppress(ValueError, TypeError, NotImplementedError):
        # Reverse mode also passes a `custom_vjp`, and the Hessian is its own transpose.
        if isinstance(traced, Traced | Excerpt) and "custom_vjp_call" not in traced.program.kinds:
            return jax.linearize(gradient, x)[1]
        pullback = jax.vjp(gradient, x)[1]
        jax.eval_shape(pullback, x)
        return lambda v: pullback(v)[0]
    at_x = gradient(x)

    def difference(v: Array) -> Array:
        length = epsilon(x) ** 0.5 * (1 + norm(x)) / positive_or(norm(v))
        return (gradient(x + length * v) - at_x) / length

    return difference


def scaled_product(fn: Traced, x: Array, scale: Array | None) -> Function:
    """`hessian_product`, with a diagonal preconditioner on both sides."""
    product = hessian_product(fn, x)
    return product if scale is None else lambda v: scale * product(scale * v)


@query
def hessian_images(fn: Traced, x: Array, rows: Array) -> Array:
    """One round of products with the Hessian. An entry that is not finite counts as no curvature."""
    return finite_or(map_rows(hessian_product(fn, x), rows, fn.batch_limit))


def _hessian(fn: Traced, x: Array, stride: int) -> Array:
    axes, found = jnp.eye(x.size, dtype=x.dtype), find_scores(fn)
    if found is None:
        return hessian_images(fn, x, axes)
    of_scores, rest = split_hessian(fn, found, x, stride)
    return finite_or(of_scores + map_rows(hessian_product(rest, x, like=fn), axes, fn.batch_limit))


@query
def whole_hessian(fn: Traced, x: Array) -> Array:
    """The images of all d axes."""
    return _hessian(fn, x, 1)


@query
def sampled_hessian(fn: Traced, x: Array, stride: int) -> Array:
    """The same, with one in `stride` of the scores standing for all of them."""
    return _hessian(fn, x, stride)
