"""Derivatives of a solve by `SmoothedNewton`: of the value from its multipliers, and of x from its Newton system."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.control import is_traced
from ..core.derivatives import Push, only_if_solved, with_envelope, with_tangent, without_derivative
from ..core.problem import Problem
from ..core.refusal import refuse_derivative
from ..core.solution import Solution, replace
from ..kernels.numerics import finite_or
from .iterate import KINK, RESULTS, ROWS, Iterate, Model
from .method import Certificate
from .path import system_at


def _linear_terms(model: Model, now: Iterate) -> Array:
    matrix, targets = model.equalities(now.x)
    total = now.prices @ (matrix @ now.x - targets)
    for block in model.of_source(ROWS, now.blocks):
        pieces, live = model.linear_pieces(ROWS, now.x)
        total += (live * block.mixture[0]) @ pieces
    return total


def lagrangian(problem: Problem, known: tuple[Certificate, Array]) -> Array:
    (certificate, x), posed = known, problem.objective
    model, now, bounds = posed.model, certificate.path.proof, certificate.bounds
    total = _linear_terms(model, now)
    for at, function in enumerate(model.functions):
        where = model.where(at, now)
        total += where.multipliers @ function.run(where)[0]
    for side, prices in ((model.limits.lower, jnp.minimum(bounds, 0)), (model.limits.upper, jnp.maximum(bounds, 0))):
        total -= 0 if side is None else prices @ finite_or(jnp.asarray(side))
    if posed.bundle is None:
        return total
    if certificate.planes is None or posed.is_limited:
        return total * jnp.where(certificate.by_planes, jnp.nan, 1).astype(total.dtype)
    planes = certificate.planes._replace(points=jnp.where(certificate.by_planes, certificate.planes.points, x))
    height = planes.height(lambda point, _: posed.round.fn(point), problem.follow(x))
    return jnp.where(certificate.by_planes, height, total)


def _x_rule(known: tuple, problem: Problem, push: Push) -> Array:
    """The optimality conditions, linearized. Constraints that bind are stiff in the barrier, and the others soft."""
    state = refuse_derivative(without_derivative(known[2].path, problem))
    model, now = lax.stop_gradient(problem.objective.model), state.proof
    system = system_at(model, state, now, model.view(now), 0 * state.first_gap)

    def conditions(moved: Problem) -> tuple:
        model = moved.objective.model
        linearized = [system.linearization(at) for at in range(len(model.functions))]
        total = lambda x: (
            _linear_terms(model, now._replace(x=x))
            + sum(f.lagrangian(*at)(x) for f, at in zip(model.functions, linearized, strict=True))
        )
        runs = [function.run(at) for function, (at, _) in zip(model.functions, linearized, strict=True)]
        pieces = [
            runs[slot.function][1][slot.kink]
            if slot.source == KINK
            else runs[slot.function][0]
            if slot.source == RESULTS
            else model.linear_pieces(slot.source, now.x)[0]
            for slot in model.slots
        ]
        matrix, targets = model.equalities(now.x)
        pinned = 0 * now.x if model.limits.lower is None else jnp.where(system.free, 0, model.limits.lower)
        return jax.grad(total)(now.x), pieces, matrix @ now.x - targets, pinned

    slope, pieces, misfit, step = push(conditions)
    prices = 0 * misfit
    for _ in range(2):  # the second pass refines the first
        changes = [own + change for own, change in zip(pieces, system.forward(step), strict=True)]
        pulls = [w * cone.bend(change) for w, cone, change in zip(system.weights, system.cones, changes, strict=True)]
        left = slope + system.curvature(step) + system.backward(pulls) + prices @ system.equalities
        more = system.solve(-left, -misfit * system.needed - system.equalities @ step, is_linear=True)
        step, prices = step + more[0], prices + more[1]
    return only_if_solved(known[1], step)


def with_derivatives(solution: Solution, x: Array, problem: Problem, certificate: Certificate) -> Solution:
    posed = problem.objective
    if is_traced(problem):
        x, certificate = jax.tree.map(
            lambda part: jnp.asarray(part.toarray() if hasattr(part, "toarray") else part), (x, certificate)
        )
    solution = with_envelope(solution, problem, None if posed.is_stand_in else (certificate, x), lagrangian)
    if not posed.by_distance:
        return solution
    if is_traced(problem):
        known = x, solution.success & ~certificate.by_planes, certificate
        solution = replace(solution, x=problem.layout.unravel(with_tangent(known, problem, _x_rule)))
    return replace(solution, _x_has_derivative=True)
