"""Establishing the distance to the minimizer when the Hessian is at hand.

A short Newton step is not enough: rounding can make it short by chance, and so can a barrier or a flat bottom,
whose curvature falls along the way. So one round of probes surrounds the point.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from ..core.control import loop, when
from ..kernels.numerics import epsilon, finite_or, namespace, norm, unit
from ..reading.smooth import Point, evaluate_many
from ..reading.tracing import Traced
from .claims import ZERO_MARGIN

PAIRS = 2
PROBES = 4 * PAIRS + 2
# The distance claimed is this many times the longest Newton step.
ROOM = 4


def confirm_distance(
    fn: Traced,
    solve: Callable[[Array], Array],
    point: Point,
    random: tuple[Array, Array],
    unsettled: Array,
    tolerance: Array,
    tries: Array,
) -> tuple[Array, Array]:
    """A distance within which the minimizer lies (inf if none is shown), and the rounds that it took.

    From each probe at that distance the Newton step must lead back. They lie along the first `random` directions,
    along the step, and along the `unsettled` unknowns, whose curvature is moving. The second shake x, so that only
    the rounding differs, and each opposite pair gives its own estimate of the step. In their sum the error of the
    solve cancels, and independent roundings grow by √2.
    """
    xp, eps, step = namespace(point.x), epsilon(point.x), -solve(point.gradient)
    headings = unit(xp.concatenate([random[0], -random[0], step[None], (unsettled * xp.sign(step))[None]]))
    shake = random[1] * xp.sqrt(eps * xp.abs(point.x))

    def probe(now: tuple) -> tuple:
        length = now[2]
        jitters = shake * xp.sqrt(xp.minimum(length / step.size, xp.abs(point.x) * eps**0.25))
        probes = evaluate_many(fn, point.x + xp.concatenate([length * headings, jitters, -jitters]))
        back, count = solve(probes.gradient), len(headings)
        rising = (probes.gradient[:count] * headings).sum(axis=1) > 0
        leads_back = ((back[:count] * headings).sum(axis=1) >= length / 2) | (np.arange(count) == count - 1)
        passed = (rising & leads_back) | (norm(headings) == 0)
        # Only a probe that fails needs its value. Asked for in a branch, it is not computed otherwise.
        is_outside = lambda: ~(probes if xp is np else evaluate_many(fn, probes.x)).finite[:count]
        # In a batch, a member with no tries passes through here too, and must not open the branch.
        passed = when(~passed.all() & (tries > 0), lambda passed: passed | is_outside(), passed)
        estimates = finite_or(norm(back[count:-PAIRS] + back[-PAIRS:]) / 2**0.5)
        longest = xp.maximum(norm(step), estimates.max())
        shown = (passed.all() | (length == 0)) & (ROOM * longest <= length)
        # The second length suits curvature that is confined to less than the tolerance.
        shorter = xp.minimum(ZERO_MARGIN * (longest + eps * norm(point.x)), length / 2)
        return xp.where(shown, length, np.inf), now[1] + 1, shorter

    return loop(
        lambda now: xp.isinf(now[0]) & (now[1] < tries), probe, (tolerance + np.inf, 0 * tries, 0.99 * tolerance)
    )[:2]
