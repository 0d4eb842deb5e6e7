"""The evidence that a round of a bundle method leaves."""

import numpy as np
from jax import Array

from ..core.control import largest_indices
from ..core.problem import Problem, Report, report
from ..evidence.claims import ZERO_MARGIN, has_escaped, has_faded
from ..evidence.gap import zero_value
from ..evidence.planes import Planes
from ..kernels.numerics import epsilon, namespace, positive_or, tiny
from .bundle import FAR, Bundle

# The rounding of a maximum is read from this many of its highest losses.
_ROWS_READ = 7
_RECORD = 0.7


def _inspect(problem: Problem, bundle: Bundle, planes: Planes, values: Planes | None) -> tuple[Array, Array]:
    """The rounding of the value, and whether the objective lies under a tangent by more than rounding explains.

    `values` holds values of the whole objective. They test the bound, since tangents can agree even at a saddle.
    """
    xp, x, eps, bound = namespace(bundle.x), bundle.x, epsilon(bundle.x), bundle.proof.bound
    errors = planes.errors(x, bundle.value)
    # Slopes are taken to be good to half their digits, since their own rounding is not bounded.
    excess = -errors - 4 * eps * planes.magnitudes(x) - eps**0.5 * abs(planes.slopes * (x - planes.points)).sum(axis=1)
    excess = xp.where(planes.valid & xp.isfinite(excess), excess, -np.inf)
    suspects, at = planes, excess.argmax()
    if values is not None:
        offsets = values.points - bound.anchor
        allowed = 4 * eps * (bound.magnitude + abs(values.values)) + eps**0.5 * abs(offsets) @ abs(planes.slopes).max(
            axis=0
        )
        under = bound.height + offsets @ bound.slope - values.values - allowed - 2 * bundle.proof.noise
        suspects, excess = (
            planes.join(values),
            xp.concatenate([excess, xp.where(values.valid & xp.isfinite(under), under, -np.inf)]),
        )
        at = excess.argmax()
    count = min(_ROWS_READ, len(errors)) if values is None else 1
    highest = largest_indices(xp.where(planes.valid, -errors, -np.inf), count)
    rows = xp.concatenate([suspects.rows[at][None], planes.rows[highest]])
    noises = problem.objective.rounding(xp.concatenate([suspects.points[at][None], xp.tile(x, (count, 1))]), rows)
    # A loss that lies far below the maximum has no part in its rounding.
    matters = planes.valid[highest] & (errors[highest] <= errors[highest[0]] + FAR * noises[1:])
    noise, unseen = xp.where(matters, noises[1:], 0).max(), 0 * bundle.value
    if problem.objective.is_opaque:
        # Its terms are at least as large as its slopes show. Beyond that, tangents that poke above it measure them.
        unseen = eps**0.5 * (abs(bundle.first_value - bundle.value) + abs(bundle.value) + bundle.reach)
        noise += eps * (abs(bundle.value) + bound.slope_magnitude @ abs(x)) + xp.clip(excess[at], 0, unseen)
    return noise, excess[at] > 4 * (noises[0] + noise) + unseen


def conclude(
    problem: Problem,
    bundle: Bundle,
    planes: Planes,
    values: Planes | None,
    patience: int,
    queries: Array,
    rounds: Array | int,
    withholds: Array | bool = False,
) -> tuple[Bundle, Report]:
    """Report the round. The method is stuck after `patience` rounds that gain nothing."""
    xp, proof, radius, size = namespace(bundle.x), bundle.proof, bundle.radius(problem), abs(bundle.value)
    noise, not_convex = _inspect(problem, bundle, planes, values)
    steepness = bundle.weights @ abs(bundle.kept.slopes)
    zero_at = lambda slope: zero_value(xp.maximum(noise, epsilon(size) * slope @ abs(bundle.x)), slope)
    bundle = bundle._replace(noise=noise, zero=zero_at(steepness))
    # A value that collapses, as an exponential's does, takes the reach down to the size of its terms.
    shorter = xp.minimum(bundle.reach, positive_or(FAR * (size + noise / epsilon(size)), bundle.reach / FAR))
    # At an origin whose value is zero nothing has a size, and only tangents from very near can prove it.
    is_origin = (size == 0) & ~bundle.x.any() & (bundle.predicted < bundle.reach / FAR)
    shorter = xp.where(is_origin, xp.maximum(bundle.reach * epsilon(size), bundle.zero), shorter)
    reach = xp.where(bundle.collapsed | is_origin, xp.maximum(shorter, tiny(size) / epsilon(size)), bundle.reach)
    gap, doubt = proof.gap(problem, bundle.value, noise, radius), bundle.doubt(problem, proof)
    fell = doubt < _RECORD * bundle.mark
    idle = xp.where(fell, 0, bundle.idle + 1)

    floor = noise + proof.bound.rounding(radius)
    at_rounding = (gap <= ZERO_MARGIN * floor) | (bundle.predicted <= ZERO_MARGIN * (noise + epsilon(size) * size))
    stuck = (idle >= patience) | (at_rounding & (idle >= patience // 2))
    fades = has_faded(bundle.value, steepness, bundle.x, noise)
    unbounded = (has_escaped(problem, bundle.x, bundle.value) | fades) & (problem.radius is None)
    return bundle._replace(mark=xp.where(fell | (bundle.idle < 0), doubt, bundle.mark), idle=idle, reach=reach), report(
        bundle.x,
        bundle.value,
        gap=xp.where(not_convex, np.inf, gap),
        radius=xp.where(proof.bound.is_global & (problem.radius is None), np.inf, radius),
        error=xp.where(proof.is_level(problem) & ~unbounded & ~xp.asarray(withholds), gap, np.inf),
        scale=size,
        # The model's slopes may date from far up a wall. Those of a proof that is close enough do not.
        zero=zero_at(proof.steepness),
        not_convex=not_convex,
        unbounded=unbounded,
        non_finite=stuck & (bundle.clear < patience // 2) & ~(gap <= ZERO_MARGIN * floor),
        stuck=stuck,
        at_rounding=at_rounding,
        queries=queries,
        rounds=rounds,
    )
