"""One round of a bundle's algebra: keep the useful planes, prove what they can, and propose the next trial."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.box import Region
from ..core.control import largest_indices, select, set_at, when
from ..core.problem import Problem
from ..evidence.claims import may_be_origin
from ..evidence.gap import Proof, enclose
from ..evidence.planes import Bound, Planes, Witness
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from .bundle import Bundle
from .dual_ascent import solve_dual
from .master import Ball, Walls, solve_master
from .metric import Metric, adapt_metric, build_metric
from .walls import onto_walls, with_walls

# After a non-finite value.
_WARY_ROUNDS = 8
# The master problem past `DENSE_LIMIT` unknowns.
_DUAL_ITERATIONS, _DUAL_ACCURACY = 2000, 0.03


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
        count, rows = len(weights), with_walls(problem.box, x, planes, lowered, weights, multipliers)
        found, cancels, exact = enclose(*rows, tolerance, count)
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
    region = problem.region(problem.radius if problem.constrained else None)
    trial = region.nearest(x + metric.steps(step))
    below = weights @ lowered + (0 if problem.box is None else multipliers @ (problem.box.facing(x, multipliers) - x))
    predicted = below + held_back
    if problem.constrained and problem.radius is not None:
        predicted = xp.maximum(below - proof.bound.slope @ (trial - x), 0)
    trial = onto_walls(region, x, trial, multipliers, planes.slopes, predicted)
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
