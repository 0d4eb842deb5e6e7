"""Claims about a smooth objective. Each rests on values that differ by more than their rounding.

Curvatures and slopes only raise the suspicion, since cancellation can give them any sign.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, when
from ..core.problem import Problem
from ..kernels.numerics import Scalar, epsilon, finite_or, huge, namespace, norm, positive_or, tiny, unit
from ..reading.smooth import Point, evaluate, evaluate_many, rounding
from ..reading.tracing import Traced

LINE_PROBES = 9
# A value or a length within this many times its rounding is zero.
ZERO_MARGIN = 64


class Probes(NamedTuple):
    """One round of points about a centre, which is the first of them."""

    offsets: Array
    points: Point
    noise: Array

    @property
    def rises(self) -> Array:
        return self.points.value - self.points.value[0]


def probe(fn: Traced, x: Array, offsets: Array) -> Probes:
    points = x + namespace(x).concatenate([0 * x[None], offsets])
    return Probes(points - x, evaluate_many(fn, points), rounding(fn, points))


def _ladder(direction: Array, ratio: float, first: int) -> Array:
    return (ratio ** np.arange(first, first + LINE_PROBES - 1.0)).astype(direction.dtype)[:, None] * direction


def across_a_bend(point: Point, direction: Array) -> Array:
    """Offsets for `falls_below_tangent`: downhill, from a millionth of x to a hundred times it."""
    downhill = namespace(direction).where(point.gradient @ direction > 0, -direction, direction)
    return _ladder(unit(finite_or(downhill)) * positive_or(norm(point.x)), 16.0, -5)


def falls_below_tangent(found: Probes) -> Array:
    xp, slope = namespace(found.noise), found.points.gradient[0]
    # The slope is taken to be good to half its digits, since its own rounding is not bounded.
    allowed = 2 * (found.noise + found.noise[0]) + epsilon(slope) ** 0.5 * (xp.abs(found.offsets) @ xp.abs(slope))
    return (found.offsets @ slope - found.rises > allowed).any()


def along_a_tail(step: Array) -> Array:
    """Offsets for `levels_off`. A Newton step on an exponential divides it by e, so these pass its underflow."""
    return _ladder(step, 4.0, 0)


def _falls(found: Probes) -> tuple[Array, Array]:
    values = found.points.value
    return values[:-1] - values[1:], 2 * (found.noise[:-1] + found.noise[1:])


def levels_off(found: Probes) -> Array:
    """Whether the objective falls along the ray to a level that it then keeps."""
    xp, (falls, allowed) = namespace(found.noise), _falls(found)
    gradients = found.points.gradient[1:]
    # Behind a large constant the values show nothing, and a gradient that points back along the ray still does.
    turned_back = unit(gradients) @ unit(found.offsets[1]) > 0.5
    never_rose = xp.cumsum(~(falls >= -allowed) | turned_back) == 0
    return (never_rose & (falls <= allowed))[3:].any()


def still_falls(found: Probes) -> Array:
    falls, allowed = _falls(found)
    return (falls > allowed).all() & found.points.finite[-1]


def is_redundant(found: Probes, lengths: Array) -> Array:
    """Whether the objective is constant along directions with no curvature, probed at `lengths` of size/√eps.

    Lengths are in units in which the Hessian has a unit diagonal. Along a redundant direction only rounding grows,
    in proportion to the length. Curvature that was merely lost, at about eps, shows as its square.
    """
    eps = epsilon(lengths)
    allowed = 4 * found.noise[0] / eps**0.5 + (eps**0.75 * lengths) ** 2
    return (abs(found.rises[1:]) <= allowed).all()


def has_escaped(problem: Problem, x: Array, value: Array) -> Array:
    """Whether descent has carried x or the value to the edge of overflow."""
    return ((norm(x) > huge(x) ** 0.5 / 100) & (norm(x) > 100 * norm(problem.x0))) | (value < -huge(x) / 1e4)


def has_faded(value: Array, slope: Array, x: Array, noise: Array) -> Array:
    """Whether a positive value is about to underflow on a tail, with no minimizer ahead.

    Near a minimum of zero the value is far less than slope times x, or x is itself about to underflow.
    """
    eps = epsilon(value)
    is_tiny = (value > 0) & (value < 100 * tiny(value) / eps) & (noise < eps**0.5 * value)
    return (
        is_tiny
        & (value > eps**0.5 * (slope @ abs(x)))
        & (abs(x).max() > tiny(value) ** 0.25)
        & (slope @ abs(x) > 16 * value)
    )


def zero_length(x: Array, step: Array, noise: Array, curvature: Array) -> Array:
    """The default atol of a distance: what rounding in the objective's terms moves its stiffest direction by.

    It counts only where x is no longer than the steps that rounding makes Newton's method take.
    """
    xp = namespace(x)
    length = ZERO_MARGIN * xp.sqrt(epsilon(x) * noise) / xp.sqrt(positive_or(curvature, np.inf))
    return xp.where(norm(x) <= ZERO_MARGIN * step, finite_or(length), 0)


def zero_by_differences(x: Array, bias: Scalar) -> Array:
    """The same where differences misplace the minimizer by `bias`. They take an unknown's scale to be at least 1."""
    xp = namespace(x)
    length = xp.minimum(ZERO_MARGIN * xp.asarray(bias, x.dtype), epsilon(x) ** 0.5)
    return xp.where(norm(x) <= length, length, 0)


def may_be_origin(problem: Problem, x: Array) -> Array:
    """Whether x has shrunk so far that the origin is worth one query. This steers, and excuses nothing."""
    return (norm(x) <= epsilon(x) ** 0.5 * norm(problem.x0)) & (norm(x) > 0)


def try_origin(fn: Traced, point: Point, worth_it: Array) -> Point:
    """A minimizer of exactly zero has no relative tolerance, so it has to be hit."""

    def better(point: Point) -> Point:
        origin = evaluate(fn, 0 * point.x)
        no_higher = origin.value <= point.value + ZERO_MARGIN * epsilon(point.x) * abs(point.value)
        return select(origin.finite & no_higher & (norm(origin.gradient) <= norm(point.gradient)), origin, point)

    return when(worth_it, better, point)
