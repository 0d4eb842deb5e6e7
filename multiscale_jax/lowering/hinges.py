"""A function in pieces as atoms: a hinge for each jump in its slope, and a line or a spline for the rest.

Nothing is expanded about a far knot, such as that of max(u, −1e30), where the digits that matter would cancel.
"""

from typing import Any, NamedTuple

import numpy as np

from ..atoms.polyhedral import Hinge
from ..atoms.quadratic import Spline
from ..kernels.numerics import epsilon, finite_or, namespace
from .constants import is_false, is_zero
from .expression import Expression, Unreadable, applied, total
from .piecewise import SAME, Jet, Piecewise, Place, Stretches, stretches


class _Hinges(NamedTuple):
    """Each field has a row for each knot."""

    knots: Any
    lows: Any  # the slopes below the knots
    highs: Any

    def at(self, points: Any) -> Any:
        """Their sum at each row of `points`."""
        xp = namespace(points, *self)
        return sum(xp.where(points > knot, high, low) * (points - knot) for knot, low, high in zip(*self, strict=True))


def _jet(function: Piecewise, at: Any, toward: Any) -> Jet:
    """The function's jet, with each part as large as `at`, and a value that is zero to rounding set to zero."""
    xp = namespace(at, toward, *(jet := Place(at, toward).jet(function)))
    value, slope, half, size = (xp.broadcast_to(xp.asarray(part, at.dtype), at.shape) for part in jet)
    return Jet(xp.where(abs(value) < epsilon(at) * size, 0, value), slope, half, size)


def _is_continuous(own: Stretches, left: Jet, right: Jet, on: Any) -> Any:
    """Whether the pieces meet at each knot, and the function's value `on` it is theirs too."""
    allowed = SAME * (epsilon(on) * (left.size + right.size) + (abs(left.slope) + abs(right.slope)) * own.errors)
    return ~((abs(left.value - right.value) > allowed) | (abs(on - right.value) > allowed)).any()


def _hinges(own: Stretches, left: Jet, right: Jet) -> _Hinges:
    """A hinge for each knot.

    Each takes the falling part of its jump to its left and the rising part to its right, so none cancel.
    """
    xp, before = namespace(left.slope, right.slope), left.slope
    noise = SAME * (epsilon(before) * abs(before) + 2 * (abs(left.half) + abs(right.half)) * own.errors)
    after = xp.where(abs(right.slope - before) <= noise, before, right.slope)
    lows = xp.minimum(before, 0) - xp.minimum(after, 0)
    highs = xp.maximum(after, 0) - xp.maximum(before, 0)
    return _Hinges(own.knots, lows, highs)


def _with_line(function: Piecewise, hinges: _Hinges, left: Jet, right: Jet) -> tuple[_Hinges, Any, Any]:
    """The hinges of a function that is linear in pieces, and the slope and the constant of what is left."""
    xp, knots = namespace(*hinges, left.value), hinges.knots
    origin = 0 * knots[:1]
    at_origin = _jet(function, origin, origin).value
    slope = xp.maximum(left.slope[0], 0) + xp.minimum(right.slope[-1], 0)

    # The constant is taken where it cancels least: at a knot, or at zero.
    at_knots = xp.where(left.size < right.size, left.value, right.value)
    points, values = xp.concatenate([origin, knots]), xp.concatenate([at_origin, at_knots])
    of_hinges = hinges.at(points)
    best = (abs(values) + abs(of_hinges) + abs(slope * points)).argmin(axis=0)
    constant = xp.take_along_axis(values - of_hinges - slope * points, best[None], axis=0)[0]

    # Far above its least value, a function would be a huge hinge less a huge constant. There the hinges turn away
    # from zero. That hides the function's sign from the rules of convexity, so it waits for a quarter of the digits.
    jumps = hinges.highs - hinges.lows
    is_far = abs(constant) > epsilon(knots) ** -0.25 * (abs(at_origin[0]) + abs(jumps).sum(axis=0))
    lows = xp.where(is_far, -jumps * (knots < 0), hinges.lows)
    highs = xp.where(is_far, jumps * (knots >= 0), hinges.highs)
    slope = slope + (hinges.lows - lows).sum(axis=0)
    return _Hinges(knots, lows, highs), slope, xp.where(is_far, at_origin[0], constant)


def _spline(function: Piecewise, own: Stretches, hinges: _Hinges) -> Spline:
    """What the hinges leave. A piece is expanded about its vertex or about zero, whichever has the smaller value."""
    xp = namespace(*own, *hinges)
    stretch = np.arange(len(own.inside))[:, None]

    def about(centres: Any) -> tuple[Any, Any, Any]:
        value, slope, half, _ = _jet(function, centres, own.inside - centres)
        of_hinges = sum(
            xp.where(stretch > at, high, low) for at, (_, low, high) in enumerate(zip(*hinges, strict=True))
        )
        return value - hinges.at(centres), slope - of_hinges, 2 * half

    nearest = xp.clip(0 * own.inside, own.lower, own.upper)
    near_value, near_slope, curvature = about(nearest)
    lowest = nearest - finite_or(near_slope / xp.where(curvature == 0, np.inf, curvature))
    has_vertex = (curvature != 0) & (own.lower <= lowest) & (lowest <= own.upper)
    lowest = xp.clip(lowest, own.lower, own.upper)
    low_value, low_slope, _ = about(lowest)
    low_slope = xp.where(has_vertex, 0, low_slope)
    pick = lambda low, near: xp.where(abs(low_value) <= abs(near_value), low, near)
    jets = xp.stack([pick(low_value, near_value), pick(low_slope, near_slope), curvature], axis=1)
    return Spline(own.knots, pick(lowest, nearest), jets)


def as_atoms(function: Piecewise, root: Expression) -> Expression:
    """That function of `root`. Raises `Unreadable` if it is known to jump."""
    own = stretches(function)
    at_knots = lambda inside: _jet(function, own.knots, inside - own.knots)
    left, right = at_knots(own.inside[:-1]), at_knots(own.inside[1:])
    is_continuous = _is_continuous(own, left, right, at_knots(own.knots).value)
    if is_false(is_continuous):
        raise Unreadable

    hinges = _hinges(own, left, right)
    if function.degree == 2:
        del left, right  # each holds several numbers for each knot and entry
        rest = applied(_spline(function, own, hinges), root, is_sound=is_continuous)
    else:
        hinges, slope, constant = _with_line(function, hinges, left, right)
        rest = Expression({}, constant) if is_zero(slope) else root.scaled(slope).shifted(constant)
    parts = [
        applied(Hinge(namespace(low, high).stack([low, high])), root.shifted(-knot), is_sound=is_continuous)
        for knot, low, high in zip(*hinges, strict=True)
        if not is_zero((low != 0) | (high != 0))
    ]
    return total([*parts, rest])
