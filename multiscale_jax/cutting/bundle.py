"""The proximal bundle iteration behind `WorkingSet` and `ParallelBundle`.

The caller supplies new planes and a candidate point each round. This module keeps the useful planes and proposes
the next trial. Nothing here decides a status: the numbers only steer, and a poor one costs rounds.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.box import Box, Region
from ..core.control import first_of, largest_indices, select, set_at, when
from ..core.problem import Problem
from ..evidence.claims import may_be_origin
from ..evidence.gap import Proof, enclose
from ..evidence.planes import Bound, Planes, Witness
from ..kernels.numerics import epsilon, finite_or, huge, namespace, norm, positive_or, tiny, unit
from .dual_ascent import solve_dual
from .master import Ball, Walls, solve_master
from .metric import Metric, adapt_metric, build_metric

# A change of value this many times the objective's present scale belongs to another scale.
FAR = 1e3
RETREAT = 0.4
# After a non-finite value.
_WARY_ROUNDS = 8
# The master problem past `DENSE_LIMIT` unknowns.
_DUAL_ITERATIONS, _DUAL_ACCURACY = 2000, 0.03


class Bundle(NamedTuple):
    x: Array
    value: Array
    noise: Array  # the rounding of that value
    zero: Array  # and the value that cannot be told from zero
    lowest: Array  # x may move to a value that is higher than this by rounding, to flatten the bound
    kept: Planes
    weights: Array
    multipliers: Array  # of the bounds, in the last master problem
    trial: Array
    predicted: Array  # the decrease that the model promises at the trial
    damping: Array  # the share of it that the proximal term holds back
    reach: Array
    length: Array  # a first guess of how far x must move
    first_value: Array
    proof: Proof
    mark: Array  # the doubt when it last fell
    idle: Array
    clear: Array  # rounds since a non-finite value
    tried_origin: Array
    collapsed: Array  # whether the last move took a large share of the value

    @staticmethod
    def start(x: Array, value: Array, reach: Array, length: Array, kept: int, fresh: int) -> "Bundle":
        """`reach` and `length` are first guesses of how far the value and x must move."""
        xp, planes = namespace(x), Planes.empty(kept + fresh, x)
        zero, count = xp.zeros((), x.dtype), xp.zeros((), np.int32)
        witness = Witness(planes.points, planes.rows, planes.values)
        proof = Proof(Bound.none(x), witness, zero + np.inf, zero, xp.zeros_like(x), xp.zeros_like(x))
        model = Planes.empty(kept, x), xp.full(kept, 1 / kept, x.dtype), xp.zeros_like(x), x, zero + np.inf, zero
        return Bundle(
            x,
            value,
            zero,
            zero,
            value,
            *model,
            reach,
            length,
            value,
            proof,
            zero + np.inf,
            count,
            count + 2**20,
            count > 0,
            count > 0,
        )

    def radius(self, problem: Problem) -> Array:
        """The ball about x0 that a gap refers to."""
        return 2 * norm(self.x - problem.x0) + self.length if problem.radius is None else problem.radius

    def tolerance(self, problem: Problem) -> Array:
        """The change of value that is too small to matter or to see."""
        return problem.tolerance(abs(self.value), self.zero) + 2 * self.noise + 2 * epsilon(self.x) * abs(self.value)

    def doubt(self, problem: Problem, proof: Proof) -> Array:
        """The gap, and what a plane that is not level might still give outside the ball."""
        beyond = namespace(self.x).where(proof.is_level(problem), 0, FAR * proof.tilt * (abs(self.value) + self.reach))
        return proof.gap(problem, self.value, self.noise, self.radius(problem)) + beyond


def offer(
    problem: Problem,
    bundle: Bundle,
    x: Array,
    value: Array,
    least_ratio: Array | float,
    blocked: Array,
    retreat: float = RETREAT,
) -> Bundle:
    """Move to `x` if it is no worse, and set the reach by how well the model foresaw its value.

    A gain below `least_ratio` times the promised one shortens the next step by `retreat`. `blocked` says that a
    non-finite value was met on the way.
    """
    xp, tolerance = namespace(x), bundle.tolerance(problem)
    gain = finite_or(bundle.value - value, -np.inf)
    ratio = gain / positive_or(bundle.predicted)
    factor = first_of(
        (gain == -np.inf, 1 / 16),
        (bundle.predicted == np.inf, 1.0),
        # With nothing left to gain nearby, only a longer step can flatten the bound.
        (
            (bundle.predicted <= tolerance) & (gain > -FAR * tolerance),
            xp.where(bundle.damping > epsilon(x) ** 0.5, 8.0, 1.0),
        ),
        ((ratio > 0.5) & (bundle.damping > 0.1), 8.0),
        (ratio > 0.4, 2.0),
        (ratio < -100, 1 / 8),
        (ratio < least_ratio, retreat),
        otherwise=1.0,
    ).astype(value.dtype)
    rounding = 2 * bundle.noise + 4 * epsilon(x) * abs(bundle.value)
    x, value = select((gain > -np.inf) & (value <= bundle.lowest + rounding), (x, value), (bundle.x, bundle.value))
    return bundle._replace(
        x=x,
        value=value,
        collapsed=gain > abs(value) / 2,
        lowest=xp.minimum(bundle.lowest, value),
        reach=xp.clip(bundle.reach * factor, tiny(x) / epsilon(x), huge(x) / FAR),
        idle=xp.where(gain > tolerance / 10 + 2 * rounding, -1, bundle.idle),
        clear=xp.where(blocked | (gain == -np.inf), 0, bundle.clear + 1),
    )


def _minimize_model(
    problem: Problem, bundle: Bundle, planes: Planes, errors: Array, metric: Metric, accuracy: float
) -> tuple[Array, Array, Array]:
    """The step, the planes' weights and the bounds' multipliers, starting from those of the last round."""
    xp, slopes, errors = namespace(errors), metric.slopes(planes.slopes), errors / bundle.reach
    offset, radius = bundle.x - problem.x0, problem.radius if problem.constrained else None
    box, warm = problem.box, set_at(xp.zeros_like(errors), slice(len(bundle.weights)), bundle.weights)
    if metric.is_dense:
        moves, walls = metric.steps(xp.eye(offset.size, dtype=offset.dtype)).T, None
        ball = None if radius is None else Ball(offset / radius, moves / radius)
        guess = xp.maximum(bundle.predicted, bundle.noise + epsilon(offset) * abs(bundle.value)) / bundle.reach
        if box is not None:
            normals, distances = box.walls(bundle.x)
            walls = Walls(normals @ moves, distances)
            warm = xp.concatenate([warm, xp.maximum(normals @ bundle.multipliers, 0) / bundle.reach])
        hint = xp.clip(guess, epsilon(guess), 1)
        step, weights = solve_master(slopes, errors, planes.valid, ball, hint, accuracy, walls, warm)
        multipliers = 0 * offset if box is None else weights[len(errors) :] * bundle.reach @ normals
        return step, weights[: len(errors)], multipliers
    lengths = metric.steps(xp.ones_like(offset))
    # A ball comes with an isotropic metric, and a box stays one in a diagonal metric.
    region = Region(
        box and box.seen_from(bundle.x, lengths),
        -offset / lengths,
        None if radius is None else radius / lengths[0],
    )
    step, weights = solve_dual(slopes, errors, planes.valid, region.nearest, warm, _DUAL_ACCURACY, _DUAL_ITERATIONS)
    return step, weights, region.multipliers(-(weights @ slopes)) * (bundle.reach / lengths)


def _onto_walls(problem: Problem, trial: Array, multipliers: Array, metric: Metric, accuracy: float) -> Array:
    """The master stays off its walls. Those whose slack is far below their multiplier, in its units, are active."""
    if problem.box is None or not metric.is_dense:
        return trial
    lengths = norm(metric.factor, axis=0) * (metric.value_unit / metric.slope_unit)
    walls = problem.box.facing(trial, multipliers)
    is_active = abs(walls - trial) / lengths < accuracy * abs(multipliers) * (lengths / metric.value_unit)
    return problem.region(problem.radius).nearest(namespace(trial).where(is_active, walls, trial))


def _with_walls(box: Box, planes: Planes, errors: Array, x: Array) -> tuple[Planes, Array]:
    """The walls as further planes, each as steep as the tangents are that way; and the errors of all."""
    xp, (normals, distances), steepest = namespace(x), box.walls(x), abs(planes.slopes).max(axis=0)
    normals = normals * steepest
    drops = distances * abs(normals).sum(axis=1)
    walls = Planes.of(0 * normals, xp.where(drops * epsilon(x) <= errors.max(), 0 * drops, np.nan), normals)
    return planes.join(walls), xp.concatenate([errors, xp.where(walls.valid, drops, 0)])


def _metric_without_flat_planes(slopes: Array, nearness: Array, reach: Array, hessian: Array | None) -> Metric:
    """Planes that are all but flat stretch their directions out to where the losses overflow."""
    pulls = norm(slopes) * nearness
    felt = nearness * (pulls > epsilon(slopes) ** 0.5 * pulls.max())
    held = felt @ abs(slopes) > 0
    bend = None if hessian is None else namespace(slopes).where(held[:, None] & held, hessian, 0)
    return build_metric(slopes, felt, reach, bend, isotropic=False)


class Plan(NamedTuple):
    bundle: Bundle
    metric: Metric
    step: Array  # in the metric's coordinates
    planes: Planes  # all that were known, old and fresh
    needs_surrounding: Array  # the model has nothing left to gain, and yet proves nothing


def replan(
    problem: Problem,
    bundle: Bundle,
    fresh: Planes,
    hessian: Array | None,
    accuracy: float,
    aggregate: bool = False,
    learned: Metric | None = None,
) -> Plan:
    """Add `fresh` planes and minimize the model.

    With `aggregate` the mixture itself is kept as a plane, which a memory of fewer than d planes needs.
    """
    xp, x, eps, known = namespace(bundle.x), bundle.x, epsilon(bundle.x), bundle.kept.join(fresh)
    errors, magnitudes = known.errors(x, bundle.value), known.magnitudes(x)
    # Each plane is lowered by its rounding, so that one taken far away gives way to one taken here.
    lowered = abs(errors) + eps * magnitudes
    planes = known._replace(valid=known.valid & (lowered * eps < bundle.reach)).without_repeats(lowered)
    lowered = xp.where(planes.valid, lowered, 0)
    # As in Dikin's ellipsoid, a plane counts less the farther it lies below. One from up a steep wall hardly does.
    nearness = planes.valid / (1 + lowered / bundle.reach)
    planes = planes._replace(slopes=xp.where(planes.valid[:, None], planes.slopes, 0))
    yardstick = metric = build_metric(planes.slopes, nearness, bundle.reach, hessian, isotropic=problem.constrained)
    if learned is not None:
        # Only the fresh planes are a fair sample, so all the kept ones count as one. They spread as far as the last
        # step promised to go.
        old, is_first = len(bundle.weights), bundle.predicted == np.inf
        counts = np.where(np.arange(len(errors)) < old, old**-0.5, 1).astype(x.dtype) * planes.valid
        counts = counts / (1 + lowered / (bundle.reach + finite_or(bundle.predicted)))
        metric = adapt_metric(
            learned, planes.slopes, counts, len(errors) - old, bundle.multipliers, bundle.reach, is_first
        )
    elif metric.is_dense and not problem.constrained:
        without = lambda _: _metric_without_flat_planes(planes.slopes, nearness, bundle.reach, hessian)
        metric = when(bundle.clear < _WARY_ROUNDS, without, metric)
    step, weights, multipliers = map(finite_or, _minimize_model(problem, bundle, planes, lowered, metric, accuracy))
    if metric.is_dense and not problem.constrained:
        # The master also backs away from idle planes. If they are all but flat that is far, and may end in overflow.
        active = xp.where(weights > accuracy**0.5 * weights.max(), weights, 0)
        step = select(bundle.clear == 0, -metric.slopes(active @ planes.slopes + multipliers), step)

    def proof_from(weights: Array, multipliers: Array) -> Proof:
        bound = Bound.mixing(planes, weights, x, bundle.value, abs(errors), magnitudes).within(problem.box, multipliers)
        rounding = 4 * eps * bound.slope_magnitude
        real_slope = bound.slope - xp.clip(bound.slope, -rounding, rounding)
        tilt = xp.minimum(norm(yardstick.slopes(real_slope)), norm(yardstick.slopes(bound.slope)))
        witness = Witness(planes.points, planes.rows, weights)
        return Proof(bound, witness, tilt, bundle.noise, weights @ abs(planes.slopes), multipliers)

    def enclosed(old: Proof) -> Proof:
        count, rows, guess = len(weights), (planes, lowered), weights
        if problem.box is not None:
            rows = _with_walls(problem.box, planes, lowered, x)
            normals = rows[0].slopes[count:]
            guess = xp.concatenate([weights, xp.maximum(unit(normals) @ multipliers, 0) / positive_or(norm(normals))])
        found, cancels, exact = enclose(*rows, guess, tolerance, count)
        proof = proof_from(found[:count], found[count:] @ rows[0].slopes[count:])
        # Slopes that cancel only to rounding count as level if their columns are clearly dependent, or clearly not.
        stretch = abs(yardstick.factor) @ norm(planes.slopes * nearness[:, None], axis=0) / yardstick.slope_unit
        exact |= cancels & (stretch.max() < eps**-0.75 * norm(nearness))
        leftover = abs(proof.bound.slope) @ abs(x) / eps
        level = proof.bound._replace(slope=0 * x, slope_magnitude=0 * x, magnitude=proof.bound.magnitude + leftover)
        return stronger(
            proof._replace(bound=select(exact, level, proof.bound), tilt=xp.where(cancels, 0, proof.tilt)), old
        )

    stronger = lambda new, old: select(bundle.doubt(problem, new) <= bundle.doubt(problem, old), new, old)
    proof, held_back = proof_from(weights, multipliers), bundle.reach * (step @ step)
    trial = problem.region(problem.radius if problem.constrained else None).nearest(x + metric.steps(step))
    trial = _onto_walls(problem, trial, multipliers, metric, accuracy)
    below = weights @ lowered + (0 if problem.box is None else multipliers @ (problem.box.facing(x, multipliers) - x))
    predicted = below + held_back
    if problem.constrained and problem.radius is not None:
        predicted = xp.maximum(below - proof.bound.slope @ (trial - x), 0)
    tolerance, proof = problem.tolerance(abs(bundle.value), bundle.zero), stronger(proof, bundle.proof)
    unproven = lambda proof: (below + held_back <= tolerance / 2) & (bundle.doubt(problem, proof) > tolerance)
    # The master's weights never quite leave the other planes, so one that is level by itself is tried alone.
    level = xp.where(planes.valid & ~planes.slopes.any(axis=1), lowered, np.inf)
    alone = lambda old: stronger(proof_from((xp.arange(level.size) == level.argmin()).astype(x.dtype), 0 * x), old)
    proof = when(level.min() <= tolerance, alone, proof)
    if metric.is_dense:
        proof = when(unproven(proof), enclosed, proof)
    tries_origin = may_be_origin(problem, x) & ~bundle.tried_origin
    tries_origin &= (problem.box is None) or ~problem.box.clip(0 * x).any()
    tries_origin &= (problem.radius is None) or norm(problem.x0) <= problem.radius

    # An idle plane's weight is the reciprocal of its slack. With its steepness, that ranks it by distance.
    steepness, kept = norm(metric.slopes(planes.slopes)), len(bundle.weights)
    nearest = largest_indices(xp.where(planes.valid, weights * (steepness + weights @ steepness), -1), kept)
    survivors, kept_weights = planes.take(nearest), weights[nearest]
    if aggregate:
        mixture = Planes.of(x[None], (bundle.value - weights @ lowered)[None], (weights @ planes.slopes)[None])
        survivors = survivors.take(slice(kept - 1)).join(mixture)
        kept_weights = set_at(kept_weights, -1, xp.maximum(1 - kept_weights[:-1].sum(), 0))
    moved = bundle._replace(
        kept=survivors,
        weights=kept_weights,
        multipliers=multipliers,
        trial=xp.where(tries_origin, 0, trial),
        predicted=predicted,
        damping=held_back / positive_or(predicted),
        proof=proof,
        tried_origin=bundle.tried_origin | tries_origin,
    )
    return Plan(moved, metric, step, known, unproven(proof))
