"""When a mixture of tangents proves a gap.

Its minimum over a ball always bounds the objective there. Without a given ball that is not enough, since a weak
direction may lead far outside. Then the plane must be level in a metric that undoes the scale of the columns, or
the tangents must enclose the point, which bounds the objective everywhere.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, when
from ..core.linear import identity_like, whitener
from ..core.problem import Problem, default_rtol
from ..kernels.numerics import epsilon, namespace, norm, positive_or, tiny
from .claims import ZERO_MARGIN
from .planes import Bound, Planes, Witness

_MOST_CENTRING_STEPS = 16
# A value within this many times its rounding is zero. A proof of that needs a few times the rounding itself.
_ZERO_VALUE = 16


class Proof(NamedTuple):
    bound: Bound
    witness: Witness
    tilt: Array  # the bound's slope against that of a typical plane, in the worst direction
    noise: Array  # of the objective where the planes were taken
    steepness: Array  # the mixture of the slopes' sizes
    multipliers: Array  # of the bounds

    def gap(self, problem: Problem, value: Array, noise: Array, radius: Array) -> Array:
        return self.bound.gap(value, problem.x0, radius) + noise + namespace(noise).maximum(noise, self.noise)

    def is_level(self, problem: Problem) -> Array:
        return (self.tilt <= default_rtol(self.tilt) / 10) | (problem.radius is not None)


def zero_value(noise: Array, slope_magnitude: Array) -> Array:
    """The default atol of a gap. At the origin there is no rounding but underflow: of a value, or of x squared."""
    return _ZERO_VALUE * noise + tiny(noise) ** 0.5 * slope_magnitude.sum() + tiny(noise) / epsilon(noise)


def enclose(planes: Planes, errors: Array, weights: Array, tolerance: Array, count: int) -> tuple[Array, Array, Array]:
    """Weights near `weights` whose slopes cancel; whether they do so to rounding; and whether they do so exactly.

    The first `count` are tangents, whose weights add up to one. Any others are the walls of a box.

    Nearly dependent columns and very unequal weights may together be past resolving, so a second attempt undoes the
    columns first. The first does not, since that would magnify the rounding of columns that are truly dependent.
    """
    xp, slopes = namespace(errors), planes.slopes * planes.valid[:, None]

    def evening(_: Array) -> Array:
        return whitener(slopes / positive_or(norm(slopes / positive_or(abs(slopes).max(axis=0))))[:, None])

    def attempt(now: tuple) -> tuple:
        first = when(now[1] > 0, evening, identity_like(slopes))
        return _enclose_in(first, planes, errors, weights, tolerance, count), now[1] + 1

    no = xp.asarray(False)
    return loop(lambda now: ~now[0][1] & (now[1] < 2), attempt, ((weights, no, no), xp.zeros((), np.int32)))[0]


def _enclose_in(
    first: Array, planes: Planes, errors: Array, weights: Array, tolerance: Array, count: int
) -> tuple[Array, Array, Array]:
    """One attempt, in the basis `first`.

    The weights are the multipliers at the weighted analytic centre of {s: slopes·s ≤ errors + tolerance/4}. Each
    is positive, so if the slopes span the space, a change smaller than the weights cancels any rounding in them.
    """
    xp, slopes, valid, eps = namespace(errors), planes.slopes, planes.valid, epsilon(errors)
    shares = valid * (weights + 1 / valid.sum().astype(errors.dtype))
    slacks = xp.where(valid, errors / tolerance + 0.25, 1)

    columns = (abs(slopes) / slacks[:, None]).max(axis=0) * xp.where(valid, slacks, np.inf).min()
    evened = slopes @ first.T

    def centre(now: tuple) -> tuple:
        slacks, pulls, _, steps = now
        roots = xp.sqrt(pulls / slacks)
        second = whitener(evened * roots[:, None])
        basis, turned, full = second @ first, (evened * roots[:, None]) @ second.T, shares / slacks
        for _ in range(2):  # the second pass removes the first one's rounding
            full = full - roots * (turned @ (basis @ (full @ slopes)))
        closing = xp.where(valid, (full - shares / slacks) / roots**2, 0)
        moved = lambda old, change: old + change * 0.9 / xp.maximum(xp.where(valid, -change / old, 0).max(), 0.9)
        target, full = full, xp.maximum(full, 0)
        cancels = (abs(full @ slopes) <= ZERO_MARGIN * eps * columns * full.sum()).all()
        # Rounding in the slopes' sum, carried into the weights.
        doubt = roots * (abs(turned) @ (abs(basis) @ (2 * eps * abs(full) @ abs(slopes) + abs(full @ slopes))))
        spans = (norm(turned, axis=0) > 0.5).sum() == (slopes != 0).any(axis=0).sum()
        mass = full[:count].sum()
        is_close = (full + xp.minimum(doubt, full)) @ xp.where(valid, errors, 0) <= 0.75 * tolerance * mass
        found = full / mass, is_close & cancels, is_close & spans & (doubt <= full).all()
        finished = found[1] | found[2] | ~xp.isfinite(full).all()
        return (
            moved(slacks, -closing),
            moved(pulls, target - pulls),
            found,
            xp.where(finished, _MOST_CENTRING_STEPS, steps + 1),
        )

    no = xp.asarray(False)
    start = (slacks, shares / slacks, (shares, no, no), xp.zeros((), np.int32))
    full, cancels, exact = loop(lambda now: now[3] < _MOST_CENTRING_STEPS, centre, start)[2]
    return xp.where(cancels | exact, full, weights), cancels | exact, exact
