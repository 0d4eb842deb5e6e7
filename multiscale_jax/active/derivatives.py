"""Derivatives of a solve: of the value from its multipliers, and of x from the face that it ended on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.derivatives import Push
from ..core.problem import Problem
from ..kernels.numerics import epsilon
from ..lowering.quadratic import Quadratic, stacked
from .pivots import Face, Kind
from .rounds import Space, on_face

_MOST_PASSES = 64


class Witness(NamedTuple):
    z: Array
    face: Face
    space: Space


def _following_bounds(program: Quadratic, x: Array) -> Array:
    return x if program.is_free is None else jnp.where(program.is_free, x, program.lower)


def lagrangian(problem: Problem, known: tuple[Array, Witness]) -> Array:
    program = stacked(problem.objective.form)
    x = _following_bounds(program, known[0])
    u = program.linear(x) + program.offset
    return program.value(x, u) + known[1].z @ u[program.first :]


def _conditions(program: Quadratic, face: Face, x: Array, z: Array, share: float) -> tuple[Array, Array]:
    """What optimality sets to zero. With a `share` of zero it is their linear part alone."""
    u = program.linear(x) + program.offset if share else program.linear(program.free(x))
    slope = program.pull(program.duals(u, jnp.where(face.has(Kind.ACTIVE), z, 0)))
    return program.free(slope + program.slope if share else slope), jnp.where(
        face.has(Kind.ACTIVE), u[program.first :], 0
    )


def x_tangent(problem: Problem, known: tuple[Array, Witness], push: Push) -> Array:
    """The implicit function theorem. A pass of the solve takes up what the proximal term left of the last."""
    x, (z, face, space) = known
    program = lax.stop_gradient(stacked(problem.objective.form))

    def moved(problem: Problem) -> tuple:
        program = stacked(problem.objective.form)
        held = _following_bounds(program, x)
        return held, _conditions(program, face, held, z, 1)

    def solve(product: Any, b: tuple[Array, Array]) -> tuple[Array, Array]:
        def refine(now: tuple) -> tuple:
            (dx, dz), first, _, count = now
            slope, excess = (got - wanted for got, wanted in zip(product((dx, dz)), b, strict=True))
            move, change, _ = on_face(space, face, slope, excess * space.inverse_lengths)
            size = abs(move).max()
            found = dx + space.to_x(move), dz + face.by_constraint(change) * space.inverse_lengths
            return found, jnp.maximum(first, size), size, count + 1

        is_open = lambda now: (now[3] == 0) | ((now[2] > epsilon(x) ** (2 / 3) * now[1]) & (now[3] < _MOST_PASSES))
        zero = jnp.zeros((), x.dtype)
        return lax.while_loop(is_open, refine, ((jnp.zeros_like(x), jnp.zeros_like(z)), zero, zero, 0))[0]

    of_bounds, defects = push(moved)
    product = lambda changes: _conditions(program, face, changes[0], changes[1], 0)
    return of_bounds - lax.custom_linear_solve(product, defects, solve, symmetric=True)[0]
