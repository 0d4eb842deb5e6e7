"""Derivatives of a smooth minimum, by the implicit function theorem."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.control import is_traced
from ..core.derivatives import Push, only_if_solved, with_tangent, without_derivative
from ..core.problem import Problem
from ..core.solution import OPAQUE_FIELDS, Solution, replace
from ..evidence.krylov import conjugate_gradients
from ..kernels.numerics import epsilon, norm
from ..reading.smooth import Function, hessian_product
from ..reading.tracing import Traced
from .curvature import measure_curvature

_DENSE_LIMIT = 1024
_MOST_CG_STEPS = 200_000


def _solve_with_hessian(fn: Traced, x: Array, b: Array) -> Array:
    def solve(product: Function, b: Array) -> Array:
        if x.size <= _DENSE_LIMIT:
            curvature = measure_curvature(*lax.stop_gradient((fn, x)), budget=3)
            first = curvature.solve(b)
            return first + curvature.solve(b - product(first))
        target = epsilon(b) * norm(b)
        cg = conjugate_gradients(product, b, lambda _: target, _MOST_CG_STEPS)
        return jnp.where(cg.residual_norm <= target, cg.solution, jnp.nan)

    return lax.custom_linear_solve(hessian_product(fn, x), b, solve, symmetric=True)


def with_implicit_derivatives(solution: Solution, x: Array, problem: Problem) -> Solution:
    """dx = −H⁻¹·∂∇f and d(value) = ∂f, where ∂ is with respect to whatever the objective reads."""
    solution = replace(solution, _x_has_derivative=True)
    fn = problem.objective
    if not is_traced(fn):
        return solution

    def x_rule(known: tuple, fn: Traced, push: Push) -> Array:
        x, success = known
        formula = lambda push: -_solve_with_hessian(fn, x, push(lambda moved: jax.grad(moved)(x)))
        return only_if_solved(success, push, formula)

    def value_rule(known: tuple, _: Traced, push: Push) -> Array:
        return only_if_solved(known[1], push, lambda push: push(lambda moved: moved(known[2])))

    solution, x = jax.tree.map(jnp.asarray, (solution, x))
    x = with_tangent((x, solution.success), fn, x_rule)
    value = with_tangent((solution.value, solution.success, x), fn, value_rule)
    opaque = without_derivative({name: vars(solution)[name] for name in OPAQUE_FIELDS}, fn)
    return replace(solution, x=problem.layout.unravel(x), value=value, **opaque)
