"""Derivatives of a solve: of the value from its multipliers, and of x from the active set."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.compiling import quick_jit
from ..core.derivatives import Push, not_a_number
from ..core.problem import Problem
from ..kernels.numerics import epsilon, finite_or, generic_direction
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
def _minimizer(form: Form, state: State, start: Array) -> Array:
    """Passes on the active set contract to the minimizer, so their derivative contracts to the minimizer's."""

    def system_at(form: Form, done: finish.Finish) -> tuple[System, list, list]:
        z, scalings, zetas = finish.references(form, state.now, done, state.stiffest)
        return System(form, done.point, z, scalings, state.weight), scalings, zetas

    def one_pass(done: finish.Finish, _: None) -> tuple[finish.Finish, None]:
        system, scalings, zetas = system_at(form, done)
        return finish.advance(form, done, system, solver, scalings, zetas)[0], None

    state = state._replace(start=state.start._replace(choice=state.start.choice._replace(twins=None)))
    solver = state.factor(system_at(lax.stop_gradient(form), state.finish)[0])[0]
    x = start if form.is_free is None else jnp.where(form.is_free, start, form.lower)
    point = evaluate(form, x, state.finish.point.results)
    first = state.finish._replace(point=point, closes=jnp.asarray(True), residual=equality_residual(form, x))
    return lax.scan(one_pass, first, length=_PASSES)[0].point.x[: form.count]


def x_tangent(problem: Problem, state: State, push: Push) -> Array:
    """The tangent of x. It is NaN where x is not determined, as at a tie of a linear program."""
    form, x, lengths = lax.stop_gradient(problem.objective.form), state.best.x, state.start.lengths
    tangent = push(lambda moved: _minimizer(moved.objective.form, state, x))
    # The passes forget where they started, but for the part of a move that leads to other minimizers.
    move = lengths * generic_direction(x) * x.size**0.5
    drift = jax.jvp(lambda start: _minimizer(form, state, start), (x,), (move,))[1]
    allowed = epsilon(x) ** 0.25 * lengths[: form.count]
    is_undefined = lambda cotangent: abs(cotangent @ drift) > (abs(cotangent) * allowed).max()
    return tangent + not_a_number(tangent, push, is_undefined, abs(drift) > allowed)
