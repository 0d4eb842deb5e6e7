"""Derivatives of a solve: of the value from its multipliers, and of x from the active set."""

import jax.numpy as jnp
from jax import Array, lax

from ..core.compiling import quick_jit
from ..core.derivatives import Push
from ..core.problem import Problem
from ..kernels.numerics import finite_or
from ..lowering.form import Form, evaluate
from . import finish
from .iterate import equality_residual
from .state import State
from .system import System

# Each gains a third of the digits.
_PASSES = 4


@quick_jit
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


@quick_jit
def _minimizer(form: Form, state: State) -> Array:
    """Passes on the active set contract to the minimizer, so their derivative contracts to the minimizer's."""

    def system_at(form: Form, done: finish.Finish) -> tuple[System, list, list]:
        z, scalings, zetas = finish.references(form, state.now, done, state.stiffest)
        return System(form, done.point, z, scalings, state.weight), scalings, zetas

    def one_pass(done: finish.Finish, _: None) -> tuple[finish.Finish, None]:
        system, scalings, zetas = system_at(form, done)
        return finish.advance(form, done, system, solver, scalings, zetas)[0], None

    state = state._replace(start=state.start._replace(choice=state.start.choice._replace(twins=None)))
    solver = state.factor(system_at(lax.stop_gradient(form), state.finish)[0])[0]
    x = state.best.x if form.is_free is None else jnp.where(form.is_free, state.best.x, form.lower)
    point = evaluate(form, x, state.finish.point.results)
    first = state.finish._replace(point=point, closes=jnp.asarray(True), residual=equality_residual(form, x))
    return lax.scan(one_pass, first, length=_PASSES)[0].point.x[: form.count]


def x_tangent(_: Problem, state: State, push: Push) -> Array:
    return push(lambda moved: _minimizer(moved.objective.form, state))
