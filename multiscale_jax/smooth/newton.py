"""The default method of `minimize`: Newton steps, with or without a matrix."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.control import first_of, when
from ..core.counting import tally
from ..core.inputs import check_count
from ..core.problem import Method, Problem, Report, Step, method, opening_report, report
from ..core.status import Status
from ..kernels.numerics import epsilon, norm, positive_or, tiny, unit
from .curvature import measure_curvature
from .distance import check_distance, no_verdict
from .krylov import Krylov, conjugate_gradients
from .line_search import Search, line_search
from .newton_dense import PROBES, confirm_distance, flat_slope, limit_length
from .objective import Function, Point, distance_tolerance, evaluate, has_escaped, hessian_product

_ALWAYS_DENSE = 128
_FIRST_CG_LIMIT = 1000
_PATIENCE = 5
_SWEEPS, _SWEEP_PROBES = 10, 8


class _Progress(NamedTuple):
    """Records that tell slow progress from rounding."""

    value: Array
    gradient: Array
    step: Array
    idle: Array
    creeping: Array  # consecutive steps that were no shorter than the one before
    last_step: Array


class _State(NamedTuple):
    point: Point
    progress: _Progress
    diagonal: Array  # of the last Hessian
    flat_slope: Array
    scale: Array  # the diagonal preconditioner of conjugate gradients
    forcing: Array
    mu: Array
    cg_limit: Array


def _track(old: _Progress, point: Point, step: Array, moving_on: Array) -> _Progress:
    gradient = norm(point.gradient)
    lower = point.value < old.value - 100 * epsilon(step) * jnp.abs(old.value)
    steeper, shorter = gradient < 0.7 * old.gradient, (step < 0.7 * old.step) & (step > 0)
    return _Progress(
        jnp.minimum(old.value, point.value),
        jnp.where(steeper, gradient, old.gradient),
        jnp.where(shorter, step, old.step),
        jnp.where(lower | steeper | shorter | moving_on, 0, old.idle + jnp.where(step > 0, 1, 3)),
        jnp.where(step > 0.9 * old.last_step, old.creeping + 1, jnp.where(step > 0, 0, old.creeping)),
        jnp.where(step > 0, step, old.last_step),
    )


def _reach(state: _State) -> Array:
    """How far to move where the curvature gives no length."""
    last = state.progress.last_step
    return jnp.where(jnp.isfinite(last), 4 * last, 1 + norm(state.point.x))


def _running_status(search: Search, progress: _Progress) -> Array:
    gradient = norm(search.point.gradient)
    fading = (gradient > 0) & (gradient < 1e3 * tiny(gradient)) & (progress.creeping >= 8)
    return first_of(
        (has_escaped(search.point) | fading, Status.UNBOUNDED),
        (search.met_non_finite & (progress.idle >= _PATIENCE), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )


def _bears_out_concavity(search: Search, stalled: Array) -> Array:
    """Far from a minimizer, cancellation can turn a convex objective's tiny curvature negative.

    So negative curvature counts only if the slope steepened along the step, or there is no way on.
    """
    return (search.slope > 1.01) | stalled


def _equilibrate(product: Function, scale: Array, key: Array) -> Array:
    """Scales that even out the norms of the Hessian's rows (Ruiz's sweeps, on random probes)."""

    def sweep(index: Array, scale: Array) -> Array:
        signs = jax.random.rademacher(jax.random.fold_in(key, index), (_SWEEP_PROBES, scale.size), scale.dtype)
        rows = norm(scale * jax.vmap(product)(scale * signs), axis=0)
        return scale * lax.rsqrt(positive_or(rows, positive_or(jnp.max(rows))))

    found = lax.fori_loop(0, _SWEEPS, sweep, scale)
    # Nearly even scales are mostly noise, and would only blur the clusters that CG feeds on.
    return jnp.where(jnp.max(found) > 10 * jnp.min(found), found / jnp.max(found), 1)


def _dense_step(problem: Problem, state: _State, budget: Array, phase: int) -> tuple[_State, Report]:
    start = state.point
    curvature = measure_curvature(problem.objective, start.x, budget - 1)
    slope = flat_slope(curvature, start)
    sliding = slope.size > 0
    newton = jnp.nan_to_num(-curvature.solve(start.gradient), posinf=1e30, neginf=-1e30)
    direction = limit_length(newton, 1e15 * _reach(state)) + _reach(state) * slope.downhill
    search = line_search(problem.objective, start, direction, budget - curvature.rounds, sliding)
    point = search.point
    progress = _track(state.progress, point, norm(point.x - start.x), sliding & (search.length >= 1))

    has_flat = jnp.any(curvature.flat)
    # A slope that sank into rounding only because x grew, or after a long creep, is still there.
    slope_hidden = has_flat & ~sliding & (state.flat_slope > 0) & (state.flat_slope < 10 * slope.noise)
    faded = has_flat & ~sliding & (state.progress.creeping >= 12)
    generous = distance_tolerance(problem, point.x, stalled=True)
    next_step = norm(curvature.solve(point.gradient))
    # The step measures the distance only once it shrinks as Newton's should, or has reached rounding.
    margin = jnp.where((next_step <= 0.05 * norm(newton)) | (progress.idle >= 2), 4, 100)
    worth_confirming = (
        (norm(newton) <= 100 * generous)
        & (margin * next_step <= generous)
        & (jnp.all(jnp.isfinite(state.diagonal)) | (norm(start.gradient) == 0))
        & (curvature.resolved & curvature.convex & ~sliding & ~slope_hidden & ~faded)
    )
    unsettled = jnp.abs(curvature.diagonal - state.diagonal) > 0.2 * curvature.diagonal
    used = curvature.rounds + search.queries
    tries = jnp.where(worth_confirming, jnp.minimum(2, budget - used), 0)
    distance, tried = confirm_distance(problem, curvature, point, unsettled, tries)

    stalled = progress.idle >= _PATIENCE
    status = _running_status(search, progress)
    blocked = norm(newton) > epsilon(distance) ** 0.25 * norm(point.x)
    status = first_of(
        (~curvature.convex & _bears_out_concavity(search, stalled), Status.NOT_CONVEX),
        (status != Status.RUNNING, status),
        ((slope_hidden | faded) & (norm(newton) <= norm(start.x)), Status.UNBOUNDED),
        (used + 2 > budget, Status.MAX_ROUNDS),
        (stalled & ~curvature.resolved, Status.FLAT),
        (stalled & (sliding | (blocked & (search.length < 0.1))), Status.STALLED),
        (stalled, Status.PRECISION_LIMIT),
        otherwise=Status.RUNNING,
    )
    last_slope = jnp.where(slope_hidden, state.flat_slope, slope.size)
    state = state._replace(point=point, progress=progress, diagonal=curvature.diagonal, flat_slope=last_slope)
    return state, report(
        point.x,
        point.value,
        error=distance,
        tolerance=distance_tolerance(problem, point.x, stalled),
        status=status,
        queries=tally(curvature.rounds * point.x.size + search.queries + PROBES * tried),
        rounds=used + tried,
        phase=phase,
    )


def _matrix_free_step(problem: Problem, state: _State, budget: Array, may_factor: bool) -> tuple[_State, Report]:
    fn, start, scale = problem.objective, state.point, state.scale
    hessian = hessian_product(fn, start.x)
    gradient = scale * start.gradient
    gradient_norm = norm(gradient)

    def target(cg: Krylov) -> Array:
        size = jnp.sqrt(jnp.sum((start.x + scale * cg.solution) ** 2))
        enough = jnp.where(cg.steps > 0, 0.15 * jnp.minimum(state.mu, cg.least) * problem.tolerance(size), 0)
        return jnp.maximum(state.forcing * gradient_norm, enough)

    limit = jnp.minimum(state.cg_limit, budget - 1)
    cg = conjugate_gradients(lambda v: scale * hessian(scale * v), -gradient, target, limit)
    slide = jnp.where(cg.broke_down, _reach(state) * unit(scale * jnp.nan_to_num(cg.direction)), 0)
    direction = limit_length(jnp.nan_to_num(scale * cg.solution), 1e15 * _reach(state)) + slide
    search = line_search(fn, start, direction, budget - cg.steps, cg.broke_down)
    point = search.point
    cut_short = cg.steps >= state.cg_limit
    progress = _track(
        state.progress, point, norm(point.x - start.x), cut_short | (cg.broke_down & (search.length >= 1))
    )
    # Eisenstat and Walker: solve as accurately as the last quadratic model turned out to be.
    mismatch = norm(scale * point.gradient + cg.residual_norm * cg.residual) / positive_or(gradient_norm)
    forcing = jnp.clip(jnp.nan_to_num(mismatch, nan=1.0) ** 1.5, epsilon(mismatch), 0.1)
    mu = jnp.where(cg.least > 0, jnp.minimum(state.mu, cg.least), state.mu)

    stalled = progress.idle >= _PATIENCE
    tolerance = distance_tolerance(problem, point.x, stalled)
    used = cg.steps + search.queries
    looks_done = norm(scale * point.gradient) <= 0.4 * jnp.minimum(mu, 1 / tiny(mu)) * tolerance
    checking = (looks_done | stalled) & (used + 2 <= budget)
    allowed = jnp.minimum(budget - used, 2 * state.cg_limit)
    check = lambda _: check_distance(fn, point, tolerance, problem.key, allowed, scale)
    verdict = when(checking, check, no_verdict(point.x))
    mu = jnp.where(verdict.mu > 0, jnp.minimum(verdict.mu, mu / 2), mu)
    used = used + verdict.rounds
    queries = used + verdict.queries - verdict.rounds
    too_slow = cut_short | (verdict.status == Status.MAX_ROUNDS)
    in_doubt = stalled | (verdict.status == Status.FLAT) | (verdict.status == Status.PRECISION_LIMIT)

    status = _running_status(search, progress)
    downward = cg.curves_downward | (verdict.status == Status.NOT_CONVEX)
    status = jnp.where(downward & _bears_out_concavity(search, stalled), Status.NOT_CONVEX, status)
    state = state._replace(point=point, progress=progress, forcing=forcing, mu=mu)
    dense = ((too_slow & (state.cg_limit >= scale.size)) | in_doubt | cg.broke_down) & may_factor
    state = state._replace(progress=progress._replace(idle=jnp.where(dense, 0, progress.idle)))
    if not may_factor or scale.size > _FIRST_CG_LIMIT:
        rescaling = (too_slow | (verdict.status == Status.FLAT)) & jnp.isinf(verdict.distance)
        rescaling &= ~dense & (used + _SWEEPS < budget)
        scale = when(rescaling, lambda old: _equilibrate(hessian_product(fn, point.x), old, problem.key), scale)
        used, queries = used + _SWEEPS * rescaling, queries + _SWEEPS * _SWEEP_PROBES * rescaling
        longer = scale.size if may_factor else 4 * jnp.minimum(state.cg_limit, 2**26)
        cg_limit = jnp.where(too_slow, longer, state.cg_limit)
        state = state._replace(scale=scale, mu=jnp.where(rescaling, jnp.inf, mu), cg_limit=cg_limit)
    if not may_factor:
        status = jnp.where((status == Status.RUNNING) & stalled & ~too_slow, verdict.status, status)
    status = jnp.where((status == Status.RUNNING) & (used + 2 > budget), Status.MAX_ROUNDS, status)
    return state, report(
        point.x,
        point.value,
        error=verdict.distance,
        tolerance=tolerance,
        status=status,
        queries=tally(queries),
        rounds=used,
        phase=dense,
    )


@method
class NewtonCG(Method):
    """Newton steps with a line search on slopes: the default of `minimize`. It needs no bands.

    Up to 128 unknowns each step factors the Hessian, taken as one batch of products. Above that it
    runs conjugate gradients, and turns to the factorization only when they have cost as much. After
    1,000 steps they first try a diagonal preconditioner.

    Args:
        dense_limit: The most unknowns for which a d × d matrix may be formed. Above it memory is O(d).
            0 never forms the matrix.

    Examples:
        >>> solution = msj.minimize(lambda x: jnp.sum(x - jnp.log(x)), jnp.full(2, 9.0), method=msj.NewtonCG())
        >>> solution.x.round(2).tolist()
        [1.0, 1.0]
    """

    dense_limit: int = 4096

    solves = ("minimize",)
    default_rounds = 200_000

    def __post_init__(self) -> None:
        check_count("dense_limit", self.dense_limit, 30_000, least=0)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        point = evaluate(problem.objective, problem.x0)
        size, inf = point.x.size, jnp.full_like(point.value, jnp.inf)
        may_factor = size <= self.dense_limit
        state = _State(
            point,
            _Progress(point.value, norm(point.gradient), inf, jnp.int32(0), jnp.int32(0), inf),
            diagonal=jnp.full(size * may_factor, inf),
            flat_slope=jnp.zeros_like(inf),
            scale=jnp.ones_like(point.x),
            forcing=jnp.full_like(inf, 0.1),
            mu=inf,
            cg_limit=jnp.int32(min(size, _FIRST_CG_LIMIT) if may_factor else _FIRST_CG_LIMIT),
        )
        return state, opening_report(point.x, point.value, point.finite)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        size = problem.x0.size
        if size > self.dense_limit:
            return (functools.partial(_matrix_free_step, may_factor=False),)
        if size <= _ALWAYS_DENSE:
            return (functools.partial(_dense_step, phase=0),)
        return functools.partial(_matrix_free_step, may_factor=True), functools.partial(_dense_step, phase=1)
