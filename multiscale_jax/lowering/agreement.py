"""Whether what was read from a function has that function's values, to rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..kernels.numerics import clip, epsilon, generic_direction, namespace, positive_or
from ..reading.tracing import Traced
from ..reading.values import rounded_at, values_at

# Values that differ by no more than this many times their rounding agree.
_MARGIN = 64
# The other points lie at these multiples of one step. They are on both sides, so each kink is seen from both.
_STEPS = 0, 1, -4


def scale_of(x: Array) -> Array:
    """A length for each unknown: its own size, or the mean size if it is zero."""
    return positive_or(abs(x), positive_or(abs(x).sum() / x.size))


def points_about(x: Array, lower: Any, upper: Any) -> Array:
    """x, and then a few points within the bounds that are about as far from it as it is from zero."""
    step = scale_of(x) * generic_direction(x) * x.size**0.5
    return clip(x + np.array(_STEPS, x.dtype)[:, None] * step, lower, upper)


class Comparison(NamedTuple):
    """A function against its reading. Each field has a row for each point."""

    values: Array  # the function's own
    differs: Array  # where both are finite
    is_one_sided: Array  # where only one is


def compare(fn: Traced, points: Array, read: Array, errors: Callable[[], Array]) -> Comparison:
    """Compare `fn` with `read`, its reading's values at the points, whose rounding `errors()` bounds.

    On the host each bound is computed only if the values need it, since that of the function has to be compiled.
    """
    values = values_at(fn, points)
    xp, allowed = namespace(values, read), _MARGIN * epsilon(read) * abs(read)
    if xp is np and (is_close := (abs(values - read) <= allowed) & np.isfinite(read)).all():
        return Comparison(values, ~is_close, ~is_close)
    is_open = lambda: xp is not np or (np.isfinite(read) & ~(abs(values - read) <= allowed)).any()
    if is_open():
        allowed = allowed + _MARGIN * errors()
    if is_open():
        rounded, own_errors = rounded_at(fn, points)
        # That model takes the root of a square that is negative within its rounding for zero.
        values = xp.where(xp.isnan(values), rounded, values)
        allowed = allowed + _MARGIN * own_errors
    is_finite, is_read_finite = xp.isfinite(values), xp.isfinite(read)
    return Comparison(values, is_finite & is_read_finite & (abs(values - read) > allowed), is_finite != is_read_finite)
