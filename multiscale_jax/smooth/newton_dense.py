"""A Newton step with the whole Hessian, and the evidence that ends such a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.control import loop
from ..core.problem import Problem
from ..kernels.numerics import epsilon, norm, positive_or, unit
from .curvature import Curvature
from .objective import Point, distance_tolerance, evaluate, zero_radius

_RANDOM_PAIRS = 3
PROBES = 2 * _RANDOM_PAIRS + 2


class Slope(NamedTuple):
    """The gradient along the directions that have no curvature."""

    downhill: Array
    size: Array
    noise: Array


def flat_slope(curvature: Curvature, point: Point) -> Slope:
    along = jnp.where(curvature.flat, curvature.basis @ point.gradient, 0)
    # A variable with no curvature at all has a gradient that no other variable's rounding enters.
    is_curved = curvature.diagonal != 0
    terms = norm(is_curved * point.x / curvature.scale) + norm(is_curved * point.gradient * curvature.scale)
    noise = 30 * epsilon(along) * (terms + jnp.sqrt(jnp.abs(point.value)))
    exposure = norm(is_curved * curvature.basis / curvature.scale)
    along = jnp.where(jnp.abs(along) > noise * exposure, along, 0)
    return Slope(unit(-unit(along) @ curvature.basis), norm(along), noise)


def confirm_distance(
    problem: Problem, curvature: Curvature, point: Point, unsettled: Array, tries: Array
) -> tuple[Array, Array]:
    """A distance within which the minimizer lies (inf if none is shown), and the rounds that it took.

    A short Newton step is not enough: rounding can make it short by chance, and so can a barrier or a
    flat bottom, whose curvature falls along the way. So one batch of probes surrounds the point, and
    from each the Newton step must lead back. `unsettled` marks variables whose curvature is moving.
    """
    step = -curvature.solve(point.gradient)
    noise = jax.random.normal(problem.key, (_RANDOM_PAIRS, step.size), step.dtype)
    random = jnp.where(curvature.flat, 0, noise) @ curvature.basis
    headings = unit(jnp.concatenate([random, -random, step[None], (unsettled * jnp.sign(step))[None]]))
    size = norm(point.x)
    tolerance, generous = (0.99 * distance_tolerance(problem, point.x, stalled) for stalled in (False, True))
    # The second length suits a zero minimizer, and curvature that is confined to less than the tolerance.
    short = jnp.minimum(100 * norm(step) + 100 * epsilon(size) * size, tolerance / 2)
    lengths = jnp.stack([tolerance, jnp.where(size <= zero_radius(problem), generous, short)])

    def probe(now: tuple[Array, Array]) -> tuple[Array, Array]:
        length = lengths[now[1]]
        probes = jax.vmap(lambda heading: evaluate(problem.objective, point.x + length * heading))(headings)
        rising = jnp.sum(probes.gradient * headings, axis=1) > 0
        leads_back = jnp.sum(curvature.solve(probes.gradient) * headings, axis=1) >= length / 2
        passed = (rising & leads_back.at[-1].set(True)) | ~probes.finite | (norm(headings) == 0)
        shown = (jnp.all(passed) | (length == 0)) & (4 * norm(step) <= length)
        return jnp.where(shown, length, jnp.inf), now[1] + 1

    return loop(lambda now: jnp.isinf(now[0]) & (now[1] < tries), probe, (size + jnp.inf, jnp.int32(0)))


def limit_length(step: Array, longest: Array) -> Array:
    """`step`, shortened to `longest` if need be."""
    return step * jnp.minimum(1, longest / positive_or(norm(step)))
