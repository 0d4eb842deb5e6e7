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
# Passes that end with more than this share of their largest step have found no solution.
_LEFT_AT_A_TIE = 1e-2


class Witness(NamedTuple):
    z: Array
    face: Face
    space: Space


class _Passes(NamedTuple):
    solution: Array
    largest: Array  # of their steps
    last: Array
    count: Any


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

    # One vector holds both, since JAX cannot transpose a solve with a part that no input moves.
    split = lambda both: (both[: x.size], both[x.size :])

    def moved(problem: Problem) -> tuple[Array, Array]:
        program = stacked(problem.objective.form)
        held = _following_bounds(program, x)
        return held, jnp.concatenate(_conditions(program, face, held, z, 1))

    def solve(product: Any, b: Array) -> Array:
        def refine(now: _Passes) -> _Passes:
            slope, excess = split(product(now.solution) - b)
            move, change, _ = on_face(space, face, slope, excess * space.inverse_lengths)
            step = jnp.concatenate([space.to_x(move), face.by_constraint(change) * space.inverse_lengths])
            size = abs(move).max()
            return _Passes(now.solution + step, jnp.maximum(now.largest, size), size, now.count + 1)

        is_open = lambda now: (now.last > epsilon(x) ** (2 / 3) * now.largest) & (now.count < _MOST_PASSES)
        zero = jnp.zeros((), x.dtype)
        end = lax.while_loop(is_open, refine, _Passes(jnp.zeros_like(b), zero, zero + jnp.inf, 0))
        # At a tie the passes never shrink: the least change would move x by a finite step, and it has no derivative.
        return jnp.where(end.last > _LEFT_AT_A_TIE * end.largest, jnp.nan, end.solution)

    of_bounds, defects = push(moved)
    product = lambda changes: jnp.concatenate(_conditions(program, face, *split(changes), share=0))
    return of_bounds - split(lax.custom_linear_solve(product, defects, solve, symmetric=True))[0]
