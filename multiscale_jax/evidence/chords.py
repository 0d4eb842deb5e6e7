"""Witnesses that a function is not convex: three points on a line, of which the middle one lies above the chord."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.control import repeat, select
from ..kernels.numerics import namespace
from ..lowering.form import Form
from .certificate import Primal, assess

# Chords reach from 4⁻⁶ to 4⁶ times the direction, on both sides.
_REACHES = 4.0 ** np.arange(-6, 7)
CHORD_POINTS = 2 * len(_REACHES) + 1
# A value counts as above a chord if it is so by this many times their rounding.
_MARGIN = 8


class Witnessed(NamedTuple):
    """Whether some function was seen not to be convex, and which."""

    is_found: Array
    constraint: Array  # its place among the user's constraints, or −1 for the objective

    @staticmethod
    def nothing(like: Array) -> "Witnessed":
        xp = namespace(like)
        return Witnessed(xp.asarray(False), xp.asarray(-1, np.int32))

    @staticmethod
    def among(flags: Array, owners: Sequence[int], sizes: Sequence[int]) -> "Witnessed":
        """From a flag for each result of some functions. They have those `sizes`, and belong to those `owners`."""
        xp = namespace(flags)
        function = (flags.argmax() >= np.cumsum(sizes)[:-1]).sum()
        return Witnessed(flags.any(), xp.asarray(owners, np.int32)[function])


def above_a_chord(at: Callable[[Array], tuple[Array, Array]], x: Array, direction: Array, box: Any) -> Array:
    """For each of some functions, whether the line through x has a witness within the `box`'s bounds.

    `at` gives the functions' values at a point, and bounds on their rounding.
    """
    xp, low, high = namespace(x), -np.inf, np.inf
    for side, sign in ((box.lower, -1), (box.upper, 1)):
        if side is not None:
            room = abs(side - x) / abs(direction)
            high = xp.minimum(high, xp.where(sign * direction > 0, room, np.inf).min())
            low = xp.maximum(low, -xp.where(sign * direction < 0, room, np.inf).min())
    places = xp.clip(xp.asarray(np.r_[-_REACHES[::-1], 0, _REACHES], x.dtype), low, high)

    def further(index: Any, carry: tuple) -> tuple:
        (a, left, left_error), (b, middle, error), is_found = carry
        c, (right, right_error) = places[index], at(box.clip(x + places[index] * direction))
        share = (b - a) / (c - a)
        excess = middle - (1 - share) * left - share * right
        is_found = is_found | (excess > _MARGIN * (error + (1 - share) * left_error + share * right_error))
        return select(c == b, carry, (carry[1], (c, right, right_error), is_found))

    like = at(x)[0] if xp is np else jax.eval_shape(at, x)[0]
    blank = (np.nan * x[0], *[xp.full(like.shape, np.nan, x.dtype)] * 2)
    return repeat(len(places), further, (blank, blank, xp.zeros(like.shape, bool)))[2]


def witness_along(
    form: Form, x: Array, direction: Array, lengths: Array, counts: Callable[[Primal], Array] | None = None
) -> Witnessed:
    """Whether the objective or a constraint lies above one of its chords along `direction`.

    `counts` may say which of their results count at a point.
    """

    def at(x: Array) -> tuple[Array, Array]:
        xp = namespace(x)
        found = assess(form, form.rolled_out(x), lengths)
        values = xp.concatenate([found.point.value[None], *(found.point.arguments[at][0] for at in form.constraints)])
        errors = xp.concatenate([found.noise[None], *(found.errors[at][0] for at in form.constraints)])
        return values if counts is None else xp.where(counts(found), values, np.nan), errors

    sizes = [1, *(form.blocks[at].offset.size for at in form.constraints)]
    return Witnessed.among(above_a_chord(at, x, direction, form), [-1, *form.owners], sizes)
