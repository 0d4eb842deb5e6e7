"""Bounding the distance to the minimizer without a matrix, before any method may claim success."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.compiling import query
from ..core.control import when
from ..core.counting import tally
from ..core.problem import Problem, Report, report
from ..kernels.numerics import Scalar, epsilon, namespace, norm, unit
from ..reading.smooth import Point, evaluate_many, hessian_images, rounding, scaled_product, slope_errors
from ..reading.tracing import Traced
from . import claims
from .krylov import conjugate_gradients
from .spectrum import Spectrum, survey_at

# How much ‖∇f‖/μ may overstate the distance and still be worth refining, or understate it on a flat bottom.
_ROOM = 30
# Curvature holds along a probe if the slope gains this share of what the Hessian foretells.
_HOLDS = 0.7


class Check(NamedTuple):
    distance: Array  # inf where none could be shown
    zero: Array
    noise: Array  # of the value
    mu: Array
    smallest: Array
    largest: Array
    queries: Array
    rounds: Array
    not_convex: Array
    non_finite: Array
    out_of_rounds: Array
    flat: Array
    at_rounding: Array

    @staticmethod
    def none(like: Array) -> "Check":
        xp = namespace(like)
        zero, count = xp.zeros((), like.dtype), xp.zeros((), np.int32)
        return Check._make([zero + np.inf, *[zero] * 5, count, count, *[count > 0] * 5])

    @property
    def is_final(self) -> Array:
        """Whether more steps of a gradient method could not change the outcome."""
        return self.not_convex | self.non_finite | self.out_of_rounds | self.flat

    def report(self, point: Point, **more: Any) -> Report:
        # By convexity, f(x) − f* ≤ ‖∇f(x)‖·‖x − x*‖.
        gap = namespace(self.distance).where(
            self.distance < np.inf, norm(point.gradient) * self.distance + self.noise, np.inf
        )
        names = ("distance", "zero", "rounds", "not_convex", "non_finite", "out_of_rounds", "flat", "at_rounding")
        shown = {name: getattr(self, name) for name in names} | more
        return report(
            point.x,
            point.value,
            gap=gap,
            error=self.distance,
            scale=norm(point.x),
            queries=tally(self.queries),
            **shown,
        )


def aim(problem: Problem, x: Array) -> Array:
    """The distance that a gradient method steers for. The start's share only ends an approach to the origin."""
    return problem.tolerance(norm(x)) + epsilon(x) ** 1.5 * norm(problem.x0)


def gradient_noise(x: Array, lipschitz: Scalar) -> Array:
    """A gradient below this may be rounding alone."""
    return _ROOM * epsilon(x) * lipschitz * norm(x)


def _is_concave(fn: Traced, point: Point, spectrum: Spectrum, scales: Scalar = 1.0) -> Array:
    offsets = claims.across_a_bend(point, scales * spectrum.cg.last_direction)
    test = lambda _: claims.falls_below_tangent(claims.probe(fn, point.x, offsets))
    return when(spectrum.cg.curves_downward, test, namespace(point.x).asarray(False))


def surveyed(problem: Problem, point: Point, spectrum: Spectrum, budget: Array) -> dict[str, Any]:
    """The evidence from a survey, for a method that cannot go on without a least curvature."""
    trouble = spectrum.trouble(budget)
    return trouble | {"stuck": trouble["flat"], "not_convex": _is_concave(problem.objective, point, spectrum)}


def check_at_best(problem: Problem, best: Point, stalled: Array, budget: Array) -> tuple[Point, Check]:
    """`check_distance` for a gradient method, at the origin if it has been closing in on that."""
    tries = claims.may_be_origin(problem, best.x) & (budget > 2)
    best, cost = claims.try_origin(problem.objective, best, tries), tries.astype(np.int32)
    check = check_distance(problem, best, stalled, budget - cost)
    return best, check._replace(queries=check.queries + cost, rounds=check.rounds + cost)


@query
def _newton_step(fn: Traced, x: Array, scale: Array | None, gradient: Array, target: Array, budget: Array) -> tuple:
    """By conjugate gradients: the step, the norm of its residual, and the count of products."""
    cg = conjugate_gradients(scaled_product(fn, x, scale), -gradient, lambda _: target, budget)
    return cg.solution, cg.residual_norm, cg.steps


def _slopes_turn_upward(
    fn: Traced, point: Point, slow: Array, downhill: Array, reach: Array, is_noise: Array, has_room: Array
) -> Array:
    """At `reach` from the point, along the slowest direction and the way down."""
    xp, slow = namespace(point.x), unit(slow)
    # At a barrier the Newton step is short, and only the gradient itself points the way out.
    headings = xp.stack([slow, -slow, unit(downhill), unit(-point.gradient), slow / 2, -slow / 2])
    probes = evaluate_many(fn, point.x + reach * headings)
    rising = ((probes.gradient * headings).sum(axis=1) > 0) | ~probes.finite | (norm(headings) == 0)
    # Half-way probes test for rounding, and can only do so where the bound is inside them.
    rising |= (np.arange(6) >= 4) & ~is_noise

    def curvature_holds(_: Array) -> Array:
        bends = (hessian_images(fn, point.x, headings[:3]) * headings[:3]).sum(axis=1)
        return (((probes.gradient - point.gradient) * headings).sum(axis=1)[:3] >= _HOLDS * reach * bends).all()

    # Where the curvature falls off within the bound, as on a flat bottom, the bound needs room to spare.
    return (rising.all() & when(~has_room, curvature_holds, has_room)) | (reach == 0)


def check_distance(problem: Problem, point: Point, stalled: Array, budget: Array, scale: Array | None = None) -> Check:
    """Try to show that the minimizer is within the tolerance. `scale` is a diagonal preconditioner.

    A random probe bounds the curvature from below, since a slow direction hardly shows in the
    gradient. Then ‖∇f‖/μ bounds the distance, or, if that nearly suffices or is only rounding, the Newton
    step does. Last, the slope must turn upward at the tolerance, which tests that the curvature holds.
    """
    xp, fn, length, budget = namespace(point.x), problem.objective, norm(point.x), budget.astype(np.int32)
    scales, tolerance = xp.ones_like(point.x) if scale is None else scale, problem.tolerance(length)
    gradient, widest = scales * point.gradient, scales.max()
    bias = widest * norm(scales * slope_errors(fn, point.x)) if fn.is_opaque else 0
    pull = widest * norm(gradient) + bias
    enough = xp.where(pull > 0, 1.25 * pull / tolerance, 0)
    spectrum = survey_at(fn, point.x, problem.normal(point.x.shape), budget - 1, enough, scale)
    mu, noise = spectrum.mu, rounding(fn, point.x)
    bound = xp.where(mu > 0, pull / mu, np.inf)
    zero = claims.zero_length(point.x, bound, noise, spectrum.largest / scales.min() ** 2)
    zero = xp.where(stalled & (problem.atol is None) & (length <= zero), zero, 0)
    tolerance = tolerance + zero
    is_noise = (norm(gradient) <= gradient_noise(point.x / scales, spectrum.largest)) | (zero > 0)

    def refined(_: tuple) -> tuple:
        target, left = mu * tolerance / (4 * widest), budget - 1 - spectrum.cg.steps
        step, residual, steps = _newton_step(fn, point.x, scale, gradient, target, left)
        return 2 * norm(scales * step) + (widest * residual + bias) / mu, step, spectrum.cg.steps + steps

    refines = (bound > tolerance) & (mu > 0) & (is_noise | (bound <= _ROOM * tolerance))
    bound, downhill, steps = when(refines, refined, (bound, -gradient, spectrum.cg.steps))
    reach = xp.where(is_noise, tolerance, xp.minimum(tolerance, xp.maximum(4 * bound, _ROOM**2 * epsilon(mu) * length)))
    is_near, ways = bound <= tolerance, (scales * spectrum.cg.solution, scales * downhill)
    test = lambda _: _slopes_turn_upward(fn, point, ways[0], ways[1], reach, is_noise, _ROOM * bound <= tolerance)
    distance = xp.minimum(0.99 * tolerance + bound / 100, xp.maximum(reach, _ROOM * bound))
    distance = xp.where(when(is_near, test, xp.asarray(False)), distance, np.inf)

    probed, trouble = (is_near | spectrum.cg.curves_downward).astype(np.int32), spectrum.trouble(budget - 1)
    trouble["out_of_rounds"] |= steps + 1 >= budget
    found = distance, zero, noise, mu, spectrum.smallest, spectrum.largest
    costs = steps + claims.LINE_PROBES * probed, steps + probed
    return Check(*found, *costs, not_convex=_is_concave(fn, point, spectrum, scales), at_rounding=is_noise, **trouble)
