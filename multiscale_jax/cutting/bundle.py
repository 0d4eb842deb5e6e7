"""The proximal bundle iteration behind `WorkingSet` and `ParallelBundle`.

The caller supplies new planes and a candidate point each round. This module keeps the useful planes,
proposes the next trial, and turns the master problem's dual weights into the certified gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.control import first_of, select
from ..core.problem import Problem, Report, default_rtol, report
from ..core.status import Status
from ..kernels import project_ball
from ..kernels.numerics import epsilon, norm, positive_or, tiny
from .dual_ascent import solve_dual
from .interior_point import Ball, solve_master
from .metric import Metric, adapt_metric, build_metric
from .planes import Bound, Planes, contradicts_convexity

_DUAL_ITERATIONS = 2000


class Witness(NamedTuple):
    """The planes behind the bound: where each was taken, from which loss, and its weight."""

    points: Array
    rows: Array
    weights: Array

    def height(self, fn: Callable[[Array, Array], Array], x: Array) -> Array:
        """The mixture of tangents at x, with `fn(point, row)` asked afresh so that it can be differentiated."""
        # Unused slots hold the origin, where the objective may not be defined.
        heaviest = jnp.argmax(self.weights)
        points = jnp.where(self.weights[:, None] > 0, self.points, self.points[heaviest])
        rows = jnp.where(self.weights > 0, self.rows, self.rows[heaviest])
        tangent = lambda point, row: sum(jax.jvp(lambda y: fn(y, row), (point,), (x - point,)))
        return self.weights @ jax.vmap(tangent)(points, rows)


class _Proof(NamedTuple):
    bound: Bound
    witness: Witness
    tilt: Array  # the bound's slope against that of a typical plane, in the worst direction
    size: Array  # of the objective when the bound was found


class Bundle(NamedTuple):
    x: Array
    value: Array
    lowest: Array  # x may move to a value that is higher than this by rounding, to flatten the bound
    kept: Planes
    weights: Array
    trial: Array
    predicted: Array  # the decrease that the model promises at the trial
    damping: Array  # the share of it that the proximal term holds back
    reach: Array
    first_value: Array
    first_reach: Array
    first_length: Array
    smallness: Array  # |value| against the terms of the centre's own tangent; tiny only near a minimum of zero
    proof: _Proof
    mark: Array  # the gap when it last fell
    idle: Array
    blocked: Array  # rounds since a non-finite value
    convex: Array


def start_bundle(x: Array, value: Array, reach: Array, length: Array, kept: int, fresh: int) -> Bundle:
    """`reach` and `length` are first guesses of how far the value and x must move."""
    planes, inf = Planes.empty(kept + fresh, x), value * 0 + jnp.inf
    proof = _Proof(Bound.none(x), Witness(planes.points, planes.rows, planes.values), inf, jnp.abs(value))
    weights = jnp.full(kept, 1 / kept, x.dtype)
    return Bundle(
        x=x,
        value=value,
        lowest=value,
        kept=Planes.empty(kept, x),
        weights=weights,
        trial=x,
        predicted=inf,
        damping=0 * reach,
        reach=reach,
        first_value=value,
        first_reach=reach,
        first_length=length,
        smallness=jnp.abs(jnp.sign(value)),
        proof=proof,
        mark=inf,
        idle=jnp.int32(0),
        blocked=jnp.int32(2**20),
        convex=jnp.array(True),
    )


def _radius(problem: Problem, bundle: Bundle) -> Array:
    if problem.radius is not None:
        return problem.radius
    return 2 * norm(bundle.x - problem.x0) + bundle.first_length


def _rounding(bundle: Bundle) -> Array:
    return 4 * epsilon(bundle.value) * jnp.maximum(jnp.abs(bundle.value), bundle.proof.bound.magnitude)


def offer(problem: Problem, bundle: Bundle, x: Array, value: Array, least_ratio: Array | float) -> Bundle:
    """Move to `x` if it is no worse, and set the reach by how well the model foresaw its value.

    A gain below `least_ratio` times the promised one shortens the next step.
    """
    finite = jnp.isfinite(value)
    gain = jnp.where(finite, bundle.value - value, -jnp.inf)
    ratio = gain / positive_or(bundle.predicted)
    rounding = _rounding(bundle)
    tolerance = problem.tolerance(jnp.abs(bundle.value)) + rounding
    factor = first_of(
        (~finite, 0.05),
        (jnp.isinf(bundle.predicted), 1.0),
        # With nothing left to gain nearby, only a longer step can flatten the bound.
        ((bundle.predicted <= tolerance) & (gain > -1e3 * tolerance), 10.0),
        ((ratio > 0.5) & (bundle.damping > 0.1), 8.0),
        (ratio > 0.4, 2.0),
        (ratio < -100, 0.1),
        (ratio < least_ratio, 0.4),
        otherwise=1.0,
    ).astype(value.dtype)
    # A reach far beyond the steps being taken would need many rounds to come down.
    limit = jnp.where(finite & (ratio > -100), jnp.inf, bundle.predicted / epsilon(value) ** 0.5 + tolerance)
    # A value that is collapsing, as an exponential's does, takes the reach down with it.
    limit = jnp.where((gain > 0.3 * jnp.abs(bundle.value)) & ~_is_vanishing(bundle), 100 * gain, limit)
    reach = jnp.clip(
        jnp.minimum(bundle.reach * factor, limit), tiny(value) / epsilon(value), jnp.finfo(value.dtype).max / 1e3
    )
    x, value = select(finite & (value <= bundle.lowest + rounding), (x, value), (bundle.x, bundle.value))
    progressed = gain > 0.1 * tolerance + 4 * rounding
    blocked = jnp.where(finite, bundle.blocked + 1, 0)
    return bundle._replace(
        x=x,
        value=value,
        lowest=jnp.minimum(bundle.lowest, value),
        reach=reach,
        idle=jnp.where(progressed, -1, bundle.idle),
        blocked=blocked,
    )


def _minimize_model(
    problem: Problem, bundle: Bundle, planes: Planes, errors: Array, metric: Metric, accuracy: float
) -> tuple[Array, Array]:
    slopes, errors = metric.slopes(planes.slopes), errors / bundle.reach
    valid = planes.valid & jnp.isfinite(errors)
    offset, radius = bundle.x - problem.x0, problem.radius if problem.constrained else None
    if metric.is_dense:
        identity = jnp.eye(offset.size, dtype=offset.dtype)
        ball = None if radius is None else Ball(offset / radius, metric.steps(identity).T / radius)
        guess = jnp.maximum(bundle.predicted, _rounding(bundle)) / bundle.reach
        return solve_master(slopes, errors, valid, ball, jnp.clip(guess, epsilon(guess) ** 2, 1), accuracy)
    length = metric.steps(jnp.ones_like(offset))[0]
    project = lambda step: step if radius is None else project_ball(step, -offset / length, radius / length)
    warm = jnp.zeros_like(errors).at[: len(bundle.weights)].set(bundle.weights)
    return solve_dual(slopes, errors, valid, project, warm, 0.03, _DUAL_ITERATIONS)


def _doubt(problem: Problem, bundle: Bundle, proof: _Proof) -> tuple[Array, Array]:
    """The certified gap, and what might still be gained beyond a ball that the solver chose itself."""
    gap = proof.bound.gap(bundle.value, problem.x0, _radius(problem, bundle))
    if problem.radius is not None:
        return gap, jnp.zeros_like(gap)
    # A small column makes a slope that is small in the ball and yet leads far. In the metric it shows.
    level = proof.tilt <= default_rtol(gap) / 10
    return gap, jnp.where(
        level, 0, 100 * proof.tilt * (jnp.abs(bundle.value) + bundle.first_value - bundle.value + bundle.first_reach)
    )


def _is_vanishing(bundle: Bundle) -> Array:
    return bundle.smallness <= epsilon(bundle.value) ** 0.4


def _has_collapsed(bundle: Bundle) -> Array:
    """Whether the value has fallen to another scale since the proof, as an exponential's does."""
    return (jnp.abs(bundle.value) < 0.1 * bundle.proof.size) & ~_is_vanishing(bundle)


def _follow_scale(problem: Problem, bundle: Bundle, planes: Planes) -> tuple[Bundle, Planes, Array]:
    """Suit the reach and the planes to the objective's size at the centre. Also marks the planes typical of it.

    A tangent from far up a steep wall would swamp the metric and the master problem's arithmetic.
    """
    kept, size, steepness = len(bundle.weights), jnp.abs(bundle.value), norm(planes.slopes)
    at_centre = planes.valid & jnp.all(planes.points == bundle.x, axis=1)
    top = jnp.argmax(jnp.where(at_centre, planes.values, -jnp.inf))
    # A minimizer at the origin has no size of its own, so a little of the start's stands in.
    extent = jnp.abs(bundle.x) + epsilon(size) ** 0.5 * (jnp.abs(problem.x0) + bundle.first_length)
    terms = size + jnp.abs(planes.slopes[top]) @ extent
    known = at_centre[top] | (size == 0)
    bundle = bundle._replace(smallness=jnp.where(known, size / positive_or(terms), bundle.smallness))
    collapsed = _has_collapsed(bundle) & known
    reach = jnp.minimum(bundle.reach, 10 * (terms + jnp.abs(planes.slopes[top]) @ jnp.abs(bundle.x - problem.x0)))
    bundle = bundle._replace(reach=jnp.where(collapsed, reach, bundle.reach))

    active = planes.valid & jnp.pad(bundle.weights > 0.1 / kept, (0, len(steepness) - kept))
    usual = jnp.where(collapsed, steepness[top], jnp.max(active * steepness))
    rise = jnp.where(
        (steepness > 1e3 * positive_or(usual, jnp.inf)) & ~_is_vanishing(bundle), planes.values - bundle.value, 0
    )
    typical = (active | (planes.valid & (jnp.arange(len(steepness)) >= kept))) & (rise <= size)
    return bundle, planes._replace(valid=planes.valid & (rise <= 1e3 * (size + bundle.reach))), typical


def replan(
    problem: Problem,
    bundle: Bundle,
    fresh: Planes,
    hessian: Array | None,
    accuracy: float,
    aggregate: bool = False,
    learned: Metric | None = None,
) -> tuple[Bundle, Metric, Array]:
    """Add `fresh` planes and minimize the model. Also returns the metric and the step in its coordinates.

    With `aggregate` the mixture itself is kept as a plane, which a memory of fewer than d planes needs.
    """
    planes, kept = bundle.kept.join(fresh), len(bundle.weights)
    errors, magnitudes = planes.errors(bundle.x, bundle.value), planes.magnitudes(bundle.x)
    convex = ~contradicts_convexity(errors, planes, magnitudes, bundle.x, bundle.first_reach)
    bundle, planes, current = _follow_scale(problem, bundle, planes)
    planes = planes.without_repeats(errors)
    metric = build_metric(planes, current, bundle.reach, bundle.first_reach, hessian, isotropic=problem.constrained)
    convex &= jnp.all(jnp.isfinite(metric.factor)) | (hessian is None)
    yardstick = metric
    if learned is not None:
        metric = adapt_metric(learned, planes, current, bundle.reach, first=jnp.isinf(bundle.predicted))
    step, weights = _minimize_model(problem, bundle, planes, jnp.maximum(errors, 0), metric, accuracy)
    step, weights = jnp.nan_to_num(step), jnp.nan_to_num(weights)
    trial = bundle.x + metric.steps(step)
    if problem.constrained and problem.radius is not None:
        trial = project_ball(trial, problem.x0, problem.radius)
    bound = Bound.mixing(planes, weights, bundle.x, bundle.value, errors, magnitudes)
    # A plane that pokes above the objective measures the objective's own rounding.
    noise = jnp.max(jnp.where(planes.valid, -errors - 4 * epsilon(errors) * magnitudes, 0), initial=0)
    height = jnp.where(jnp.any(planes.valid), bound.height, -jnp.inf)
    bound = bound._replace(height=height, magnitude=bound.magnitude + noise / epsilon(noise))
    slope_rounding = 4 * epsilon(noise) * bound.slope_magnitude
    real_slope = bound.slope - jnp.clip(bound.slope, -slope_rounding, slope_rounding)
    tilt = jnp.minimum(norm(yardstick.slopes(real_slope)), norm(yardstick.slopes(bound.slope)))
    proof = _Proof(bound, Witness(planes.points, planes.rows, weights), tilt, jnp.abs(bundle.value))
    stronger = sum(_doubt(problem, bundle, proof)) <= sum(_doubt(problem, bundle, bundle.proof))

    held_back = bundle.reach * (step @ step)
    predicted = jnp.maximum(bundle.value - bound.height, 0) + held_back
    if problem.constrained:
        predicted = jnp.maximum(bundle.value - bound.height - bound.slope @ (trial - bundle.x), 0)
    # An idle plane's weight is the reciprocal of its slack. With its steepness, that ranks it by distance.
    steepness = norm(metric.slopes(planes.slopes))
    rank = jnp.where(planes.valid, weights * (steepness + jnp.sum(weights * steepness)), -1)
    nearest = lax.top_k(rank.astype(jnp.float32), kept)[1]
    weights, survivors = weights[nearest], planes.take(nearest)
    if aggregate:
        mixture = Planes.of(bundle.x[None], bound.height[None], bound.slope[None])
        survivors = survivors.take(jnp.arange(kept - 1)).join(mixture)
        weights = weights.at[-1].set(jnp.maximum(1 - jnp.sum(weights[:-1]), 0))
    bundle = bundle._replace(
        kept=survivors,
        weights=weights,
        trial=trial,
        predicted=predicted,
        damping=held_back / positive_or(predicted),
        proof=select(stronger | _has_collapsed(bundle), proof, bundle.proof),
        convex=convex,
    )
    return bundle, metric, step


def challenge(bundle: Bundle, points: Array, values: Array) -> Bundle:
    """Test the bound itself against known values. Tangents can agree at the centre even at a saddle."""
    bound, eps = bundle.proof.bound, epsilon(values)
    offsets = points - bound.anchor
    rounding = 300 * eps * (bound.magnitude + jnp.abs(values) + bundle.first_reach)
    allowed = rounding + eps**0.5 * jnp.abs(offsets) @ bound.slope_magnitude
    return bundle._replace(convex=bundle.convex & ~jnp.any(bound.height + offsets @ bound.slope - values > allowed))


def _default_atol(problem: Problem, bundle: Bundle, radius: Array, settled: Array) -> tuple[Array, Array]:
    """The rounding of the bound, and the tolerance that it justifies. That waits until the gap has `settled`."""
    eps, bound, size = epsilon(radius), bundle.proof.bound, jnp.abs(bundle.value)
    # The ball's share is capped, since unequal columns or a distant start inflate it without limit.
    travelled = bound.slope_magnitude @ jnp.abs(bundle.x - problem.x0) + bundle.first_reach
    of_ball = 32 * eps * jnp.minimum(radius * norm(bound.slope_magnitude), 30 * travelled)
    at_point = 32 * eps * bound.magnitude
    # Values know a curved minimum's slope only to √eps, and at a minimum of zero rtol leaves no room. Only
    # then does the scale at the start count: a value that is merely far below its first is not zero.
    is_lost = bundle.smallness <= 100 * eps
    is_zero = is_lost | (_is_vanishing(bundle) & (size <= 30 * _rounding(bundle)))
    return at_point + of_ball, first_of(
        (_has_collapsed(bundle), 0),
        (settled & is_zero, at_point + of_ball + eps**0.5 * bundle.first_reach),
        (settled, at_point + jnp.minimum(of_ball, 10 * default_rtol(size) * size)),
        otherwise=is_lost * eps**2 * bundle.first_reach,
    )


def conclude(
    problem: Problem, bundle: Bundle, patience: int, queries: Array, rounds: Array | int
) -> tuple[Bundle, Report]:
    """Report the round. The solve stalls after `patience` rounds that gain nothing."""
    eps, bound, radius = epsilon(bundle.value), bundle.proof.bound, _radius(problem, bundle)
    gap, beyond = _doubt(problem, bundle, bundle.proof)
    error = jnp.maximum(gap, beyond)
    fell = error < 0.7 * bundle.mark
    idle = jnp.where(fell, 0, bundle.idle + 1)
    mark = jnp.where(fell | (bundle.idle < 0), error, bundle.mark)

    floor, atol = _default_atol(problem, bundle, radius, settled=idle >= patience // 4)
    tolerance = problem.tolerance(jnp.abs(bundle.value), atol)
    near_floor = (gap <= 1e3 * bound.rounding(radius) + 30 * floor) | (bundle.predicted <= 100 * _rounding(bundle))

    stalled = (idle >= patience) | (near_floor & (idle >= patience // 2))
    fall = (bundle.first_value - bundle.value) * eps**1.5
    largest = jnp.finfo(gap.dtype).max
    escaped = fall > bundle.first_reach + jnp.abs(bundle.first_value)
    escaped |= (norm(bundle.x) > largest**0.5) | (bundle.value < -largest / 1e4)
    status = first_of(
        (~bundle.convex, Status.NOT_CONVEX),
        (escaped & (problem.radius is None), Status.UNBOUNDED),
        (stalled & ((bundle.blocked < patience) | jnp.isinf(gap)), Status.NON_FINITE),
        (stalled & near_floor, Status.PRECISION_LIMIT),
        (stalled, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    gap, error = select(bundle.convex, (gap, error), (jnp.inf, jnp.inf))
    figures = {"gap": gap, "radius": radius, "error": error, "tolerance": tolerance, "status": status}
    account = report(bundle.x, bundle.value, queries=queries, rounds=rounds, **figures)
    return bundle._replace(mark=mark, idle=idle), account
