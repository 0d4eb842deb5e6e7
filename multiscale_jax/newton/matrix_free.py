"""A Newton step by conjugate gradients, in O(d) memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.compiling import query
from ..core.control import select, when
from ..core.problem import Problem, Report
from ..evidence.distance import Check, check_distance
from ..evidence.krylov import Krylov, conjugate_gradients
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or, tiny, unit
from ..reading.smooth import Point, hessian_product
from ..reading.tracing import Traced
from .line_search import line_search
from .progress import WITH_MATRIX, WITHOUT_MATRIX, State, limit_length, review

_FIRST_LIMIT = 1000
_SWEEPS, _SWEEP_PROBES = 10, 8
# The loosest that the Newton system is solved, relative to the gradient.
_MOST_FORCING = 0.1
# The share of the tolerance that ‖∇f‖/μ must reach before it is checked. The check's μ is a little lower than CG's.
_WORTH_CHECKING = 0.4


class Conjugate(NamedTuple):
    scale: Array  # the diagonal preconditioner
    forcing: Array
    mu: Array  # the least curvature seen
    limit: Array  # on the steps of one solve

    @staticmethod
    def start(x: Array, may_factor: bool) -> "Conjugate":
        xp, limit = namespace(x), min(x.size, _FIRST_LIMIT) if may_factor else _FIRST_LIMIT
        forcing, mu = xp.asarray([_MOST_FORCING, np.inf], x.dtype)
        return Conjugate(xp.ones_like(x), forcing, mu, xp.asarray(limit, np.int32))


@query
def _newton_system(fn: Traced, start: Point, known: Conjugate, tolerances: tuple[Array, Array], limit: Array) -> Krylov:
    hessian, scale = hessian_product(fn, start.x), known.scale
    loosest = known.forcing * norm(scale * start.gradient)

    def target(cg: Krylov) -> Array:
        # There is no need to go far past what the check asks for.
        tolerance = tolerances[0] + tolerances[1] * jnp.sqrt(jnp.sum((start.x + scale * cg.solution) ** 2))
        enough = _WORTH_CHECKING**2 * jnp.minimum(known.mu, cg.least) * tolerance
        return jnp.maximum(loosest, jnp.where(cg.steps > 0, enough, 0))

    return conjugate_gradients(lambda v: scale * hessian(scale * v), -scale * start.gradient, target, limit)


@query
def _equilibrate(fn: Traced, x: Array, scale: Array) -> Array:
    """Scales that even out the norms of the Hessian's rows (Ruiz's sweeps, on random probes)."""
    product = hessian_product(fn, x)

    def sweep(index: Array, scale: Array) -> Array:
        half = scale.dtype.type(0.5)  # `rademacher` would draw in float64
        signs = 2 * (jax.random.bernoulli(jax.random.key(index), half, (_SWEEP_PROBES, scale.size)) - half)
        rows = norm(scale * jax.vmap(product)(scale * signs), axis=0)
        return scale * lax.rsqrt(positive_or(rows, positive_or(jnp.max(rows))))

    found = lax.fori_loop(0, _SWEEPS, sweep, scale)
    # Nearly even scales are mostly noise, and would only blur the clusters that CG feeds on.
    return jnp.where(jnp.max(found) > 10 * jnp.min(found), found / jnp.max(found), 1)


def matrix_free_step(problem: Problem, state: State, budget: Array, may_factor: bool) -> tuple[State, Report]:
    xp, fn, start, known = namespace(state.point.x), problem.objective, state.point, state.krylov
    scale, tolerances = known.scale, (problem.tolerance(0 * problem.rtol), problem.rtol)
    cg = _newton_system(fn, start, known, tolerances, xp.minimum(known.limit, budget - 1).astype(np.int32))
    # Without positive curvature CG stops, and the step slides along its last direction.
    slide = xp.where(cg.broke_down, state.progress.reach(start.x) * unit(scale * finite_or(cg.direction)), 0)
    direction = limit_length(scale * cg.solution, state.progress, start.x) + slide
    search = line_search(fn, start, direction, budget - cg.steps, cg.broke_down)
    used, cut_short = cg.steps + search.queries, cg.steps >= known.limit
    seen = review(
        problem,
        state,
        search,
        budget - used,
        moving_on=cut_short | (cg.broke_down & (search.length >= 1)),
        downward=xp.where(cg.curves_downward, scale * cg.last_direction, 0),
        lost_curvature=cg.broke_down | (state.progress.idle >= 1),
    )
    point, stalled, used = seen.state.point, seen.state.progress.stalled, used + seen.rounds
    # Eisenstat and Walker: solve as accurately as the last quadratic model turned out to be.
    mismatch = norm(scale * point.gradient + cg.residual_norm * cg.residual) / positive_or(norm(scale * start.gradient))
    forcing = xp.clip(finite_or(mismatch, 1) ** 1.5, epsilon(mismatch), _MOST_FORCING)
    mu = xp.where(cg.least > 0, xp.minimum(known.mu, cg.least), known.mu)

    aim = _WORTH_CHECKING * xp.minimum(mu, 1 / tiny(mu)) * problem.tolerance(norm(point.x))
    checking = ((norm(scale * point.gradient) <= aim) | stalled) & (used + 2 <= budget)
    allowed = xp.minimum(budget - used, 2 * known.limit)
    check = when(checking, lambda _: check_distance(problem, point, stalled, allowed, scale), Check.none(point.x))
    known = known._replace(forcing=forcing, mu=xp.where(check.mu > 0, xp.minimum(check.mu, mu / 2), mu))

    too_slow, left = cut_short | check.out_of_rounds, budget - used - check.rounds
    in_doubt = stalled | check.flat | check.at_rounding | cg.broke_down
    factors = ((too_slow & (known.limit >= scale.size)) | in_doubt) & may_factor
    rescales = xp.asarray(False)
    if not may_factor or scale.size > _FIRST_LIMIT:
        rescales = (too_slow | check.flat) & xp.isinf(check.distance) & ~factors & (left > _SWEEPS)
        rescaled = lambda old: old._replace(scale=_equilibrate(fn, point.x, old.scale), mu=old.mu + np.inf)
        longer = scale.size if may_factor else 4 * xp.minimum(known.limit, 2**26)
        known = when(rescales, rescaled, known._replace(limit=xp.where(too_slow, longer, known.limit).astype(np.int32)))
    progress = seen.state.progress
    state = seen.state._replace(
        krylov=known, progress=select(factors, progress._replace(idle=0 * progress.idle), progress)
    )
    sweeps = _SWEEPS * rescales.astype(np.int32)
    return state, check._replace(
        queries=check.queries + used + seen.queries - seen.rounds + _SWEEP_PROBES * sweeps,
        rounds=check.rounds + used + sweeps,
    ).report(
        point,
        stuck=stalled & ~too_slow & ~factors,
        out_of_rounds=left - sweeps < 2,
        phase=xp.where(factors, WITH_MATRIX, WITHOUT_MATRIX if may_factor else 0),
        **seen.shown | {"not_convex": seen.shown["not_convex"] | check.not_convex},
    )
