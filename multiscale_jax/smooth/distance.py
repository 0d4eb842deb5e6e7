"""Bounding the distance to the minimizer without a matrix, before any method may claim success."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.control import first_of, when
from ..core.counting import tally
from ..core.problem import Report, report
from ..core.status import Status
from ..kernels.numerics import Scalar, epsilon, norm, positive_or, unit
from .krylov import conjugate_gradients
from .objective import Function, Point, evaluate, hessian_product
from .spectrum import survey

_ROOM = 30


class Verdict(NamedTuple):
    distance: Array  # inf where none could be shown
    mu: Array
    smallest: Array
    largest: Array
    status: Array  # what to report if the method cannot go on
    queries: Array
    rounds: Array

    @property
    def is_final(self) -> Array:
        """Whether more steps could not change the status."""
        return (self.status != Status.STALLED) & (self.status != Status.PRECISION_LIMIT)

    def report(self, point: Point, tolerance: Array, status: Array, **evidence: Any) -> Report:
        counts: dict[str, Any] = {"queries": tally(self.queries), "rounds": self.rounds}
        return report(
            point.x, point.value, error=self.distance, tolerance=tolerance, status=status, **counts, **evidence
        )


def no_verdict(like: Array) -> Verdict:
    zero, count = jnp.zeros((), like.dtype), jnp.int32(0)
    return Verdict(zero + jnp.inf, zero, zero, zero, jnp.int32(Status.RUNNING), count, count)


def gradient_noise(x: Array, lipschitz: Scalar) -> Array:
    """A gradient below this may be rounding alone."""
    return 30 * epsilon(x) * lipschitz * norm(x)


def check_distance(
    fn: Function, point: Point, tolerance: Array, key: Array, budget: Array, scale: Array | None = None
) -> Verdict:
    """Try to show that the minimizer is within `tolerance`. `scale` is a diagonal preconditioner.

    A random probe bounds the curvature from below, since a slow direction hardly shows in the
    gradient. Then ‖∇f‖/μ bounds the distance, or, if that nearly suffices or is only rounding, the Newton
    step does. Last, the slope must turn upward at the tolerance, which tests that the curvature holds.
    """
    scales = jnp.ones_like(point.x) if scale is None else scale
    hessian = hessian_product(fn, point.x)
    product = hessian if scale is None else lambda v: scales * hessian(scales * v)
    gradient = scales * point.gradient
    pull = jnp.max(scales) * norm(gradient)
    spectrum = survey(product, point.x, key, budget - 1, 1.25 * pull / positive_or(tolerance))
    mu = spectrum.mu
    bound = jnp.where(mu > 0, pull / mu, jnp.inf)
    is_noise = norm(gradient) <= gradient_noise(point.x / scales, spectrum.largest)
    refine = (bound > tolerance) & (mu > 0) & (is_noise | (bound <= 30 * tolerance))
    target = lambda _: mu * tolerance / (4 * jnp.max(scales))
    cg = conjugate_gradients(product, -gradient, target, jnp.where(refine, budget - 1 - spectrum.cg.steps, 0))
    refined = 2 * norm(scales * cg.solution) + jnp.max(scales) * cg.residual_norm / mu
    bound = jnp.where(refine, refined, bound)

    def slopes_turn_upward(_: Array) -> Array:
        slow, downhill = unit(scales * spectrum.cg.solution), unit(scales * jnp.where(refine, cg.solution, -gradient))
        # At a barrier the Newton step is short, and only the gradient itself points the way out.
        headings = jnp.stack([slow, -slow, downhill, unit(-point.gradient), slow / 2, -slow / 2])
        reach = jnp.minimum(tolerance, jnp.maximum(4 * bound, 1e3 * epsilon(bound) * norm(point.x)))
        reach = jnp.where(is_noise, tolerance, reach)
        probes = jax.vmap(lambda heading: evaluate(fn, point.x + reach * heading))(headings)
        rising = (jnp.sum(probes.gradient * headings, axis=1) > 0) | ~probes.finite | (norm(headings) == 0)
        # Half-way probes test for rounding, and can only do so where the bound is inside them.
        rising = rising | ((jnp.arange(6) >= 4) & ~is_noise)
        # Where the curvature falls off within the bound, as on a flat bottom, the bound needs room to spare.
        bends = jnp.sum(jax.vmap(hessian)(headings[:3]) * headings[:3], axis=1)
        gains = jnp.sum((probes.gradient - point.gradient) * headings, axis=1)[:3]
        holds = jnp.all(gains >= 0.7 * reach * bends) | (_ROOM * bound <= tolerance)
        return (jnp.all(rising) & holds) | (reach == 0)

    near = bound <= tolerance
    confirmed = when(near, slopes_turn_upward, jnp.array(False))
    steps = spectrum.cg.steps + cg.steps
    trouble = spectrum.trouble(budget - 1)
    status = first_of(
        (trouble != Status.RUNNING, trouble),
        (steps + 1 >= budget, Status.MAX_ROUNDS),
        (is_noise, Status.PRECISION_LIMIT),
        otherwise=Status.STALLED,
    ).astype(jnp.int32)
    distance = jnp.where(confirmed, bound, jnp.inf)
    return Verdict(distance, mu, spectrum.smallest, spectrum.largest, status, steps + 9 * near, steps + near)
