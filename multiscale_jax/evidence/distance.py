"""Bounding the distance to the minimizer without a matrix, before any method may claim success."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import query
from ..core.control import when
from ..core.counting import tally
from ..core.problem import Problem, Report, report
from ..kernels.numerics import Scalar, epsilon, namespace, norm, unit
from ..reading.smooth import Point, evaluate_many, hessian_product
from ..reading.tracing import Traced
from . import claims
from .krylov import conjugate_gradients
from .spectrum import Spectrum, survey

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
    return when(spectrum.cg.curves_downward, test, jnp.array(False))


def surveyed(problem: Problem, point: Point, spectrum: Spectrum, budget: Array) -> dict[str, Any]:
    """The evidence from a survey, for a method that cannot go on without a least curvature."""
    trouble = spectrum.trouble(budget)
    return trouble | {"stuck": trouble["flat"], "not_convex": _is_concave(problem.objective, point, spectrum)}


def check_at_best(problem: Problem, best: Point, stalled: Array, budget: Array) -> tuple[Point, Check]:
    """`check_distance` for a gradient method, at the origin if it has been closing in on that."""
    tries = claims.may_be_origin(problem, best.x) & (budget > 2)
    best, cost = claims.try_origin(problem.objective, best, tries), tries.astype(jnp.int32)
    check = check_distance(problem, best, stalled, budget - cost)
    return best, check._replace(queries=check.queries + cost, rounds=check.rounds + cost)


def check_distance(problem: Problem, point: Point, stalled: Array, budget: Array, scale: Array | None = None) -> Check:
    """Try to show that the minimizer is within the tolerance. `scale` is a diagonal preconditioner.

    A random probe bounds the curvature from below, since a slow direction hardly shows in the
    gradient. Then ‖∇f‖/μ bounds the distance, or, if that nearly suffices or is only rounding, the Newton
    step does. Last, the slope must turn upward at the tolerance, which tests that the curvature holds.
    """
    may_be_zero, tolerance = stalled & (problem.atol is None), problem.tolerance(norm(point.x))
    return _check(
        problem.objective, point, tolerance, may_be_zero, problem.normal(point.x.shape), budget.astype(np.int32), scale
    )


@query
def _check(
    fn: Traced, point: Point, tolerance: Array, may_be_zero: Array, probe: Array, budget: Array, scale: Array | None
) -> Check:
    scales = jnp.ones_like(point.x) if scale is None else scale
    hessian = hessian_product(fn, point.x)
    product = hessian if scale is None else lambda v: scales * hessian(scales * v)
    gradient = scales * point.gradient
    pull = jnp.max(scales) * norm(gradient)
    spectrum = survey(product, probe, budget - 1, jnp.where(pull > 0, 1.25 * pull / tolerance, 0))
    mu, noise = spectrum.mu, fn.rounding(point.x)
    bound = jnp.where(mu > 0, pull / mu, jnp.inf)
    zero = claims.zero_length(point.x, bound, noise, spectrum.largest / jnp.min(scales) ** 2)
    zero = jnp.where(may_be_zero & (norm(point.x) <= zero), zero, 0)
    tolerance = tolerance + zero
    is_noise = (norm(gradient) <= gradient_noise(point.x / scales, spectrum.largest)) | (zero > 0)
    refine = (bound > tolerance) & (mu > 0) & (is_noise | (bound <= _ROOM * tolerance))
    target = lambda _: mu * tolerance / (4 * jnp.max(scales))
    cg = conjugate_gradients(product, -gradient, target, jnp.where(refine, budget - 1 - spectrum.cg.steps, 0))
    bound = jnp.where(refine, 2 * norm(scales * cg.solution) + jnp.max(scales) * cg.residual_norm / mu, bound)
    reach = jnp.minimum(tolerance, jnp.maximum(4 * bound, _ROOM**2 * epsilon(bound) * norm(point.x)))
    reach = jnp.where(is_noise, tolerance, reach)

    def slopes_turn_upward(_: Array) -> Array:
        slow, downhill = unit(scales * spectrum.cg.solution), unit(scales * jnp.where(refine, cg.solution, -gradient))
        # At a barrier the Newton step is short, and only the gradient itself points the way out.
        headings = jnp.stack([slow, -slow, downhill, unit(-point.gradient), slow / 2, -slow / 2])
        probes = evaluate_many(fn, point.x + reach * headings)
        rising = (jnp.sum(probes.gradient * headings, axis=1) > 0) | ~probes.finite | (norm(headings) == 0)
        # Half-way probes test for rounding, and can only do so where the bound is inside them.
        rising = rising | ((jnp.arange(6) >= 4) & ~is_noise)
        # Where the curvature falls off within the bound, as on a flat bottom, the bound needs room to spare.
        bends = jnp.sum(jax.vmap(hessian)(headings[:3]) * headings[:3], axis=1)
        gains = jnp.sum((probes.gradient - point.gradient) * headings, axis=1)[:3]
        holds = jnp.all(gains >= _HOLDS * reach * bends) | (_ROOM * bound <= tolerance)
        return (jnp.all(rising) & holds) | (reach == 0)

    near, bends, no = bound <= tolerance, spectrum.cg.curves_downward, jnp.array(False)
    distance = jnp.where(
        when(near, slopes_turn_upward, no),
        jnp.minimum(0.99 * tolerance + bound / 100, jnp.maximum(reach, _ROOM * bound)),
        jnp.inf,
    )
    steps, probed = spectrum.cg.steps + cg.steps, (near | bends).astype(jnp.int32)
    trouble = spectrum.trouble(budget - 1)
    trouble["out_of_rounds"] |= steps + 1 >= budget
    found = (
        distance,
        zero,
        noise,
        mu,
        spectrum.smallest,
        spectrum.largest,
        steps + claims.LINE_PROBES * probed,
        steps + probed,
    )
    return Check(*found, not_convex=_is_concave(fn, point, spectrum, scales), at_rounding=is_noise, **trouble)
