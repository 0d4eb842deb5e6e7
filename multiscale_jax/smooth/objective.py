"""Queries of a smooth objective, and the tolerance on the distance to its minimizer."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ..core.problem import Problem
from ..kernels.numerics import all_finite, epsilon, norm, positive_or

Function: TypeAlias = Callable[[Array], Array]


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return all_finite(self.value, self.gradient)


def evaluate(fn: Function, x: Array) -> Point:
    """One query."""
    return Point(x, *jax.value_and_grad(fn)(x))


def hessian_product(fn: Function, x: Array) -> Function:
    """v ↦ ∇²f(x)v, by differences of gradients if the objective has no second derivative in JAX."""
    gradient = jax.grad(fn)
    try:
        return jax.linearize(gradient, x)[1]
    except (ValueError, TypeError, NotImplementedError):
        at_x = gradient(x)

    def difference(v: Array) -> Array:
        length = epsilon(x) ** 0.5 * (1 + norm(x)) / positive_or(norm(v))
        return (gradient(x + length * v) - at_x) / length

    return difference


def zero_radius(problem: Problem) -> Array:
    """Points this near the origin cannot be told from it by arithmetic on numbers the size of x0."""
    return 100 * epsilon(problem.x0) * norm(problem.x0)


def distance_tolerance(problem: Problem, x: Array, stalled: Array | bool = False) -> Array:
    """atol + rtol·‖x‖.

    The default atol exists for a minimizer at the origin. It takes its full size only once progress
    has stalled there, so that a distant start does not loosen the answer.
    """
    at_origin = stalled & (norm(x) <= zero_radius(problem))
    return problem.tolerance(norm(x), zero_radius(problem) * jnp.where(at_origin, 1, epsilon(x) ** 0.5 / 100))


def has_escaped(point: Point) -> Array:
    """Whether the iterate or its value is about to overflow on the way down."""
    largest = float(jnp.finfo(point.x.dtype).max)
    return (norm(point.x) > largest**0.5 / 100) | (point.value < -largest / 1e3)
