"""Accelerated steps on the linearized maximum: a baseline of Table 1 in Thinking Inside the Ball."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.box import Region
from ...core.control import select
from ...core.problem import Problem, method
from ...cutting.dual_ascent import solve_dual
from ...cutting.losses import largest
from ...cutting.master import Ball, Walls, solve_master
from ...cutting.metric import DENSE_LIMIT
from ..certified import CertifiedMethod, Context, Probe
from ..envelope import Cuts


class _State(NamedTuple):
    x: Array
    y: Array
    momentum: Array
    length: Array  # L_f/L_g: the step that the steepest loss alone would take


@method
class LinearizedAGD(CertifiedMethod):
    """Nesterov's method for a maximum of smooth losses. It needs about R√(L_g/ε) steps of two passes.

    Each step minimizes maxᵢ fᵢ(y) + ∇fᵢ(y)·(x − y) + L_g‖x − y‖²/2 over all N losses, which holds their
    N × d Jacobian. L_g is found by backtracking.

    Examples:
        >>> options = dict(method=msj.LinearizedAGD(), radius=5.0, atol=0.01)
        >>> bool(msj.minimize_max(lambda x, y: (x - y) ** 2, 0.0, jnp.array([1.0, 3.0]), **options).success)
        True
    """

    solves = ("minimize_max",)
    default_rounds = 10_000
    least_rounds = 2

    def begin(self, problem: Problem, context: Context, key: Array) -> _State:
        return _State(context.x, context.x, jnp.zeros_like(context.value), context.radius)

    def iterate(self, problem: Problem, inner: _State, context: Context) -> tuple[_State, Probe]:
        losses, y, length = problem.objective, inner.y, inner.length
        planes = losses.tangents(y, jnp.arange(losses.count))
        top, unit = jnp.max(jnp.where(planes.valid, planes.values, -jnp.inf)), context.lipschitz * length
        model = planes.slopes / context.lipschitz, (top - planes.values) / unit, planes.valid
        offset, box = y - problem.x0, problem.box and problem.box.seen_from(y, length)
        if y.size <= DENSE_LIMIT:
            ball = Ball(offset / context.radius, jnp.eye(y.size, dtype=y.dtype) * length / context.radius)
            hint, walls = jnp.minimum(context.gap / unit, 1), box and Walls(*box.walls(0 * y))
            step, weights = solve_master(*model, ball, hint, 1e-3, walls)
            weights = weights[: losses.count]
        else:
            region = Region(box, -offset / length, context.radius / length)
            step, weights = solve_dual(*model, region.nearest, 0 * planes.values, 0.03, 1000)
        x = problem.region(context.radius).nearest(y + length * step)
        value = largest(losses.values(x))
        promised = top + unit * (
            jnp.max(jnp.where(planes.valid, model[0] @ step - model[1], -jnp.inf)) + step @ step / 2
        )
        # A little slack lets the same search serve losses with kinks (Nesterov's universal method).
        held = value <= promised + 0.1 * context.gap / (inner.momentum + 1)
        momentum = jnp.where((y - x) @ (x - inner.x) > 0, 0, inner.momentum + 1)
        ahead = problem.region(context.radius).nearest(x + (momentum - 1).clip(0) / (momentum + 2) * (x - inner.x))
        longer = jnp.minimum(2 * length, 10 * context.radius * (context.lipschitz * context.radius / context.gap))
        state = select(held, _State(x, ahead, momentum, longer), inner._replace(length=length / 4))
        cuts = Cuts.single(
            y, top - unit * (weights @ (model[1] * planes.valid)), weights @ planes.slopes, problem.x0, weights
        )
        mass = held * (momentum + 1) * length / context.radius
        return state, Probe(x, value, cuts, mass, losses.queries(2), rounds=2)
