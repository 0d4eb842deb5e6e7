"""Derivatives of a solve: of the value from its multipliers, and of x from the active set."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.control import is_traced
from ..core.derivatives import Push, only_if_solved, with_envelope, with_tangent, without_derivative
from ..core.problem import Problem
from ..core.refusal import refuse_derivative
from ..core.solution import Solution, replace
from ..kernels.numerics import finite_or
from ..lowering.form import Form, evaluate
from . import finish
from .iterate import equality_residual
from .state import State
from .system import System

# Each gains a third of the digits.
_PASSES = 4


def lagrangian(problem: Problem, state: State) -> Array:
    form, done, bounds = problem.objective.form, state.finish, state.best.bounds
    point = evaluate(form, state.best.x, done.point.results)
    total = point.value + (done.y @ equality_residual(form, point.x) if form.equalities else 0)
    for at, (block, z) in enumerate(zip(form.blocks, done.z, strict=True)):
        if z is not None and at != form.bounds:
            total -= jnp.vdot(z, block.atom.slack(point.arguments[at], point.results[at]))
    for side, multipliers in ((form.lower, jnp.minimum(bounds, 0)), (form.upper, jnp.maximum(bounds, 0))):
        total -= 0 if side is None else multipliers @ finite_or(jnp.asarray(side))
    return total


def _x_rule(known: tuple, problem: Problem, push: Push) -> Array:
    """Passes on the active set contract to the minimizer, so their derivative contracts to the minimizer's."""
    state, fixed = refuse_derivative(without_derivative(known[2], problem)), lax.stop_gradient(problem.objective.form)

    def system_at(form: Form, done: finish.Finish) -> tuple[System, list, list]:
        z, scalings, zetas = finish.references(form, state.now, done)
        return System(form, done.point, z, scalings, state.weight), scalings, zetas

    solver = state.factor(system_at(fixed, state.finish)[0])[0]

    def minimizer(moved: Problem) -> Array:
        form, x = moved.objective.form, state.best.x
        x = x if form.is_free is None else jnp.where(form.is_free, x, form.lower)
        point = evaluate(form, x, state.finish.point.results)

        def one_pass(done: finish.Finish, _: None) -> tuple[finish.Finish, None]:
            system, scalings, zetas = system_at(form, done)
            return finish.advance(form, done, system, solver, scalings, zetas)[0], None

        first = state.finish._replace(point=point, closes=jnp.asarray(True), residual=equality_residual(form, x))
        return lax.scan(one_pass, first, length=_PASSES)[0].point.x[: form.count]

    return only_if_solved(known[1], push(minimizer))


def with_derivatives(solution: Solution, x: Array, problem: Problem, state: State) -> Solution:
    if is_traced(problem):
        x, state = jax.tree.map(jnp.asarray, (x, state))
        solution = with_envelope(solution, problem, state, lagrangian)
        solution = replace(
            solution, x=problem.layout.unravel(with_tangent((x, solution.success, state), problem, _x_rule))
        )
    return replace(solution, _x_has_derivative=True)
